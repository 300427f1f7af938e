"""Unconstrained coordinates in which the optimiser works.

Each has about one unit of information a group, whatever the data's units. Every
limit of the model is an interior point where the map turns round: D = C S² C'
with S symmetric, and 1/ν = sin² s. A maximum on the boundary is then an
ordinary maximum, with a zero gradient and a negative definite Hessian.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from ..likelihood.posterior import posteriors
from ..likelihood.problem import Problem
from ..likelihood.score import Evaluation, evaluate
from ..numerics.families import HALF_NORMAL_VARIANCE, MAX_DF, MIN_DF
from ..numerics.linalg import Array, flip, matrix_power, symmetric_root
from ..numerics.quadrature import FINE, Rule
from ..parts.parameters import Parameters

_SPAN = 1 / MIN_DF - 1 / MAX_DF


def total_scale(params: Parameters) -> Array:
    """Return the D of a symmetric model with about the same spread of b."""
    return params.D + HALF_NORMAL_VARIANCE * params.Delta @ flip(params.Delta)


def _masked_root(precision: Array, mask: Array) -> Array:
    """Return precision^(-1/2) on each diagonal block of the mask."""
    # The identity fills rows outside the mask, at the size of the others.
    filler = np.diag(~mask.diagonal() * precision.diagonal())
    return matrix_power(precision * mask + filler, -0.5) * mask


@dataclass(frozen=True, eq=False)
class Chart:
    """A map from coordinates (batch, size) to inner parameters."""

    problem: Problem
    origin: Array  # (p,)
    to_beta: Array  # (p, p)
    spread: Array  # (q, q): the scale of b, plus the noise in a group's own estimate
    noise: Array  # (q, q): that noise

    @classmethod
    def around(cls, problem: Problem, params: Parameters) -> Chart:
        """Scale the coordinates to suit the first member of ``params``."""
        first, count = params[0], problem.n_groups
        total = total_scale(first)
        plain = replace(first.symmetric(), root=symmetric_root(total), sign=None)
        on_beta, on_effects = 0.0 * np.eye(problem.layout.p), 0.0 * total[0]
        for _, post in posteriors(problem.symmetric(), plain):
            on_beta += post.beta_information(marginal=True)[0] / count
            on_effects += np.einsum("kibg,kjbg->ij", post.R, post.R) / count
        noise = first.sigma2[0] * matrix_power(on_effects, -1.0)
        to_beta = matrix_power(on_beta, -0.5)
        return cls(problem, first.beta[0], to_beta, total[0] + noise, noise)

    @cached_property
    def whitener(self) -> Array:
        """The matrix that gives the random effects a unit spread."""
        return matrix_power(self.spread, -0.5)

    @cached_property
    def to_root(self) -> Array:
        """C in D = C S² C'."""
        return _masked_root(self.whitener @ self.whitener, self.problem.layout.d_mask)

    @cached_property
    def to_skew(self) -> Array:
        """The map from coordinates to the free entries of Δ."""
        precision, columns = (
            self.whitener @ self.whitener,
            self.problem.layout.skew_mask.T,
        )
        roots = [_masked_root(precision, np.outer(c, c))[np.ix_(c, c)] for c in columns]
        return block_diag(np.zeros((0, 0)), *roots)

    @cached_property
    def _d_slopes(self) -> Array:
        """The Jacobian of D's free entries is this tensor times the coordinates."""
        layout = self.problem.layout
        count = len(layout.d_index[0])
        roots = self.to_root @ layout.full_d(np.eye(count))
        products = roots[:, None] @ flip(roots)
        slopes = layout.free_d(products + flip(products))
        return flip(slopes).reshape(count, count * count)

    @property
    def _row_step(self) -> float:
        """The step for parameters that every row informs."""
        return float(np.sqrt(self.problem.n_groups / self.problem.n_rows))

    def drift(self, params: Parameters) -> tuple[Array, Array]:
        """Return b(ν) - b(∞), and the β that moves the mean as Z Δ 1 does.

        As ν nears 1 the mean runs off while the location stays, so β's
        coordinates leave out their product.
        """
        along = params.Delta.sum(axis=2) @ self.problem.units.z_on_x.T
        return params.centring[0][:, None] + np.sqrt(2 / np.pi), along

    def parameters(self, x: Array) -> Parameters:
        """Return the parameters at these coordinates."""
        layout, at = self.problem.layout, self.problem.layout.at
        if layout.nu is None:
            nu = 1 / (1 / MAX_DF + _SPAN * np.sin(x[:, -1]) ** 2)
        else:
            nu = np.full(len(x), layout.nu)
        params = Parameters(
            beta=self.origin + x[:, at["beta"]] @ self.to_beta,
            sigma2=np.exp(2 * self._row_step * x[:, layout.p]),
            root=self.to_root @ layout.full_d(x[:, at["D"]]),
            Delta=layout.full_skew(x[:, at["Delta"]] @ self.to_skew),
            psi=self._row_step * x[:, at["errors"]],
            nu=nu,
        )
        shift, along = self.drift(params)
        params.beta[...] -= shift * along
        return params

    def coordinates(self, params: Parameters) -> Array:
        """Invert ``parameters``."""
        layout = self.problem.layout
        inverse_nu = np.clip((1 / params.nu - 1 / MAX_DF) / _SPAN, 0, 1)
        shift, along = self.drift(params)
        root = np.linalg.solve(self.to_root, params.root)
        parts = [
            np.linalg.solve(
                self.to_beta, (params.beta + shift * along - self.origin).T
            ).T,
            np.log(params.sigma2)[:, None] / (2 * self._row_step),
            layout.free_d(symmetric_root(root @ flip(root) * layout.d_mask)),
            np.linalg.solve(self.to_skew, layout.free_skew(params.Delta).T).T,
            params.psi / self._row_step,
            np.arcsin(np.sqrt(inverse_nu))[:, None],
        ]
        return np.concatenate(parts, axis=1)[:, : layout.size]

    def d_axes(self, params: Parameters) -> tuple[Array, Array]:
        """Return the eigenvalues and eigenvectors of the first member's S²."""
        whitened = np.linalg.solve(self.to_root, params.root[0])
        return np.linalg.eigh(whitened @ whitened.T * self.problem.layout.d_mask)

    def root_along(self, sizes: Array, axes: Array) -> Array:
        """Return the root of D, as a batch of one, whose S has these eigenvalues."""
        return (self.to_root @ (axes * sizes @ axes.T * self.problem.layout.d_mask))[
            None
        ]

    def lifted(self, x: Array) -> Array:
        """Move points a little off any limit, where the gradient is always zero."""
        layout, at, x = self.problem.layout, self.problem.layout.at, x.copy()
        least = min(0.02, 0.3 / np.sqrt(self.problem.n_groups))
        values, axes = np.linalg.eigh(layout.full_d(np.nan_to_num(x[:, at["D"]])))
        x[:, at["D"]] = layout.free_d(
            axes * np.maximum(np.abs(values), least)[:, None] @ flip(axes)
        )
        gone = np.linalg.norm(layout.full_skew(x[:, at["Delta"]]), axis=1) < least
        x[:, at["Delta"]] += least * gone[:, layout.skew_index[1]]
        edges = (
            layout.errors.edges(self._row_step * x[:, at["errors"]]) / self._row_step
        )
        near = np.abs(x[:, at["errors"]] - edges) < least
        x[:, at["errors"]] = np.where(near, edges + least, x[:, at["errors"]])
        x[:, at["nu"]] = np.clip(np.arcsin(np.abs(np.sin(x[:, at["nu"]]))), least, None)
        return x

    def pull(self, x: Array, params: Parameters, scores: Array) -> Array:
        """Turn scores (batch, rows, size) into gradients in the coordinates."""
        layout, at = self.problem.layout, self.problem.layout.at
        shift, along = self.drift(params)
        on_beta, count = scores[..., at["beta"]], len(self._d_slopes)
        on_mean = on_beta @ self.problem.units.z_on_x[:, layout.skew_index[0]]
        d_slopes = (x[:, at["D"]] @ self._d_slopes).reshape(len(x), count, count)
        parts = [
            on_beta @ self.to_beta,
            scores[..., at["sigma2"]] * (2 * self._row_step),
            scores[..., at["D"]] @ d_slopes,
            (scores[..., at["Delta"]] - shift[..., None] * on_mean) @ self.to_skew,
            scores[..., at["errors"]] * self._row_step,
        ]
        if layout.nu is None:
            drift = on_beta @ (along * params.centring[1][:, None])[..., None]
            slope = -(params.nu**2) * _SPAN * np.sin(2 * x[:, -1])
            parts.append((scores[..., -1:] - drift) * slope[:, None, None])
        return np.concatenate(parts, axis=2)

    def evaluate(
        self, x: Array, rule: Rule = FINE, products: bool = False
    ) -> Evaluation:
        """Return the log-likelihood and its gradient; -inf where they fail."""
        params = self.parameters(x)
        value, score, squares = evaluate(self.problem, params, rule, products)
        gradient = self.pull(x, params, score[:, None])[:, 0]
        if products:
            squares = self.pull(x, params, flip(self.pull(x, params, squares)))
        failed = ~np.isfinite(value + gradient.sum(axis=1))
        value[failed], gradient[failed], squares[failed] = -np.inf, 0.0, 0.0
        return Evaluation(value, gradient, squares)
