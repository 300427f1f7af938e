"""Unconstrained coordinates in which the optimiser works.

They are the parts' free coordinates laid end to end, with β sheared so that it
places the bulk of the law.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..likelihood.base import Evaluation, Likelihood
from ..likelihood.packed import PackedData
from ..numerics.linalg import Array, flip, matrix_power
from ..parts.layout import Layout
from ..parts.parameters import Parameters
from ..parts.part import Geometry, Values

_ROOT_2_OVER_PI = np.sqrt(2 / np.pi)


@dataclass(frozen=True, eq=False)
class Reparameterisation:
    """A likelihood, with a map from coordinates (batch, size) to inner parameters."""

    likelihood: Likelihood
    geometry: Geometry

    @classmethod
    def around(cls, likelihood: Likelihood, params: Parameters) -> Reparameterisation:
        """Scale the coordinates to suit the first member of ``params``."""
        packed, first = likelihood.packed, params[0]
        count = packed.n_groups
        on_beta = likelihood.beta_information(first)[0] / count
        noise = first.sigma2[0] * matrix_power(_on_effects(packed, first), -1.0)
        geometry = Geometry(
            units=packed.units,
            n_groups=count,
            n_rows=packed.n_rows,
            centre=first,
            to_beta=matrix_power(on_beta, -0.5),
            spread=first.total_scale[0] + noise,
            noise=noise,
            d_mask=packed.layout.effects.mask,
        )
        return cls(likelihood, geometry)

    @property
    def packed(self) -> PackedData:
        """The data and the model."""
        return self.likelihood.packed

    @property
    def layout(self) -> Layout:
        """The model's parts."""
        return self.likelihood.packed.layout

    def drift(self, params: Parameters) -> tuple[Array, Array]:
        """Return b(ν) - b(∞), and the β that moves the mean as Z Δ 1 does.

        As ν nears 1 the mean runs off while the location stays, so β's
        coordinates leave out their product.
        """
        along = params.Delta.sum(axis=2) @ self.geometry.units.z_on_x.T
        return params.centring[0][:, None] + _ROOT_2_OVER_PI, along

    def parameters(self, x: Array) -> Parameters:
        """Return the parameters at these coordinates."""
        values: Values = {}
        for part, at in self.layout.placed:
            values |= part.place(self.geometry, x[:, at])
        params = Parameters.of(values)
        if self.layout.r:
            shift, along = self.drift(params)
            params.beta[...] -= shift * along
        return params

    def coordinates(self, params: Parameters) -> Array:
        """Invert ``parameters``."""
        if self.layout.r:
            shift, along = self.drift(params)
            params = params.set(beta=params.beta + shift * along)
        pieces = [p.coordinates(self.geometry, params) for p, _ in self.layout.free]
        return np.concatenate(pieces, axis=1)

    def folded(self, x: Array, least: float = 0.0) -> Array:
        """Choose one of the points that mean the same."""
        pieces = [
            p.folded(self.geometry, x[:, at], least) for p, at in self.layout.free
        ]
        return np.concatenate(pieces, axis=1)

    def lifted(self, x: Array) -> Array:
        """Move points a little off any limit, where the gradient is always zero."""
        return self.folded(x, min(0.02, 0.3 / np.sqrt(self.geometry.n_groups)))

    def pull(self, x: Array, params: Parameters, scores: Array) -> Array:
        """Turn scores (batch, rows, size) into gradients in the coordinates."""
        layout, geometry = self.layout, self.geometry
        if layout.r:
            on_mean = scores[..., : layout.p] @ geometry.units.z_on_x
            (b, slope), scores = params.centring, scores.copy()
            shift = (b + _ROOT_2_OVER_PI)[:, None, None]
            scores[..., layout.at["Delta"]] -= (
                shift * on_mean[..., layout.skewness.index[0]]
            )
            if layout.nu is None:
                along = params.Delta.sum(axis=2) * slope[:, None]
                scores[..., layout.at["nu"]] -= on_mean @ along[..., None]
        pieces = [
            part.pull(geometry, x[:, at], params, scores[..., at])
            for part, at in layout.free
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
        params = self.parameters(x)
        value, score, squares = self.likelihood.evaluate(
            params, rough, products, weights
        )
        gradient = self.pull(x, params, score[:, None])[:, 0]
        if products:
            squares = self.pull(x, params, flip(self.pull(x, params, squares)))
        if not (finite := np.isfinite(value + gradient.sum(axis=1))).all():
            value[~finite], gradient[~finite], squares[~finite] = -np.inf, 0.0, 0.0
        return Evaluation(value, gradient, squares)


def _on_effects(packed: PackedData, params: Parameters) -> Array:
    """Return the mean over groups of Z'Ω⁻¹Z σ²."""
    errors, out = packed.layout.errors, np.zeros((packed.layout.q,) * 2)
    for block in packed.blocks:
        Z = block.Z[:, None]
        Z = errors.whiten(params.psi, block, Z).columns if errors.size else Z
        Z = Z.reshape(len(Z), Z.shape[2] * Z.shape[3])
        out += Z @ Z.T
    return out / packed.n_groups
