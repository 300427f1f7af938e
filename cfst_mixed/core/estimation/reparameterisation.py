"""The unconstrained coordinates in which the optimiser works.

They are the parts' free coordinates laid end to end, with one change. As ν nears 1,
the mean of skewed effects diverges from the bulk of their distribution. So the
coordinates of β describe where most of the data lie, and not their mean.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..likelihood.base import Evaluation, Likelihood
from ..likelihood.packed import PackedData, tail_shift, tail_shift_scores
from ..numerics.linalg import Array, flip, matrix_power
from ..parts.layout import Layout
from ..parts.parameters import Parameters
from ..parts.part import CoordinateScaling, Values


@dataclass(frozen=True, eq=False)
class Reparameterisation:
    """A likelihood, with a map from coordinates (batch, size) to inner parameters."""

    likelihood: Likelihood
    scaling: CoordinateScaling

    @classmethod
    def around(cls, likelihood: Likelihood, params: Parameters) -> Reparameterisation:
        """Scale the coordinates to suit the first point of ``params``."""
        packed, first = likelihood.packed, params[0]
        on_beta = likelihood.beta_information(first)[0] / packed.n_groups
        to_beta, each = matrix_power(on_beta, -0.5), []
        for stratum, own in enumerate(first.by_stratum):
            on_effects = _on_effects(packed, own, stratum)
            noise = own.sigma2[0] * matrix_power(on_effects, -1.0)
            scaling = CoordinateScaling(
                rescaling=packed.rescaling,
                n_groups=packed.n_groups,
                n_rows=packed.n_rows,
                centre=own,
                to_beta=to_beta,
                spread=own.total_scale[0] + noise,
                noise=noise,
                d_mask=packed.layout.effects.mask,
            )
            each.append(scaling)
        return cls(likelihood, replace(each[0], others=tuple(each[1:])))

    @property
    def packed(self) -> PackedData:
        """The data and the model."""
        return self.likelihood.packed

    @property
    def layout(self) -> Layout:
        """The model's parts."""
        return self.likelihood.packed.layout

    def parameters(self, x: Array) -> Parameters:
        """Return the parameters at these coordinates."""
        values: Values = {}
        for part, at in self.layout.placed:
            values |= part.from_free(self.scaling, x[:, at])
        params = Parameters.of(values)
        if self.layout.r:
            params.beta[...] -= tail_shift(self.packed, params)
        return params

    def coordinates(self, params: Parameters) -> Array:
        """Invert ``parameters``."""
        if self.layout.r:
            params = params.set(beta=params.beta + tail_shift(self.packed, params))
        pieces = [p.coordinates(self.scaling, params) for p, _ in self.layout.free]
        return np.concatenate(pieces, axis=1)

    def near(self, x: Array) -> Reparameterisation:
        """Return the same coordinates, for differences around one point only."""
        return replace(self, likelihood=self.likelihood.near(self.parameters(x[None])))

    def folded(self, x: Array, least: float = 0.0) -> Array:
        """Choose one of the points that give the same model."""
        pieces = [p.folded(self.scaling, x[:, at], least) for p, at in self.layout.free]
        return np.concatenate(pieces, axis=1)

    def lifted(self, x: Array) -> Array:
        """Move points a little off any limit, where the gradient is always zero."""
        return self.folded(x, min(0.02, 0.3 / np.sqrt(self.scaling.n_groups)))

    def free_gradient(self, x: Array, params: Parameters, scores: Array) -> Array:
        """Turn scores (batch, rows, size) into gradients in the coordinates."""
        if self.layout.r:
            on_beta = scores[..., : self.layout.p]
            scores = scores - tail_shift_scores(self.packed, params, on_beta)
        pieces = [
            part.free_gradient(self.scaling, x[:, at], params, scores[..., at])
            for part, at in self.layout.free
        ]
        return np.concatenate(pieces, axis=2)

    def evaluate(
        self,
        x: Array,
        rough: bool = False,
        products: bool = False,
        weights: Array | None = None,
    ) -> Evaluation:
        """Return the log-likelihood and its gradient; -inf where they fail."""
        likelihood, params = self.likelihood, self.parameters(x)
        value, score, squares = likelihood.evaluate(params, rough, products, weights)
        gradient = self.free_gradient(x, params, score[:, None])[:, 0]
        if products:
            one_side = self.free_gradient(x, params, squares)
            squares = self.free_gradient(x, params, flip(one_side))
        if not (finite := np.isfinite(value + gradient.sum(axis=1))).all():
            value[~finite], gradient[~finite], squares[~finite] = -np.inf, 0.0, 0.0
        return Evaluation(value, gradient, squares)


def _on_effects(packed: PackedData, params: Parameters, stratum: int) -> Array:
    """Return the mean of Z'Ω⁻¹Z σ² over the groups of a stratum."""
    errors, out, count = packed.layout.errors, np.zeros((packed.layout.q,) * 2), 0
    # The MMRM has no random effect to scale.
    matters = errors.size and (packed.layout.effects.size or not packed.layout.normal)
    for block in packed.blocks:
        if block.stratum == stratum:
            Z = block.Z[:, None]
            Z = errors.whiten(params.psi, block, Z).columns if matters else Z
            Z = Z.reshape(len(Z), Z.shape[2] * Z.shape[3])
            out, count = out + Z @ Z.T, count + len(block.size)
    return out / max(count, 1)
