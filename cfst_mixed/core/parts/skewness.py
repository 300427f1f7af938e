"""The skewness matrix of the random effects, Δ."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import permutations

import numpy as np

from ..data.rescaling import Rescaling
from ..numerics.families import HALF_NORMAL_VARIANCE
from ..numerics.linalg import Array, flip, masked_power, symmetric_root
from .parameters import Parameters
from .part import CoordinateScaling, Limit, Loglike, Part, Trials, Values, nearest_first


@dataclass(frozen=True, eq=False)
class Skewness(Part):
    """The free entries of Δ, by columns: the paper's δ."""

    terms: tuple[str, ...]
    mask: Array  # (q, r): the free entries
    key = "Delta"
    heading = "Delta: skewness of the random effects"
    has_cm_step = True

    @cached_property
    def index(self) -> tuple[Array, ...]:
        """Rows and columns of the free entries."""
        return np.nonzero(self.mask.T)[::-1]

    @property
    def names(self) -> list[str]:
        pairs = zip(*self.index, strict=True)
        return [f"Delta[{self.terms[i]},{j + 1}]" for i, j in pairs]

    @property
    def powers(self) -> Array:
        return np.ones(self.size)

    def free(self, matrices: Array) -> Array:
        """Return the free entries of (..., q, r) matrices."""
        return matrices[..., self.index[0], self.index[1]]

    def full(self, entries: Array) -> Array:
        """Return the q x r matrices with these free entries."""
        out = np.zeros((*entries.shape[:-1], *self.mask.shape))
        out[..., self.index[0], self.index[1]] = entries
        return out

    def pack(self, params: Parameters) -> Array:
        return self.free(params.Delta)

    def unpack(self, values: Array, before: Values) -> Values:
        return {"Delta": self.full(values)}

    def to_user(self, rescaling: Rescaling, params: Parameters) -> Values:
        return {"Delta": rescaling.scale * rescaling.to_z @ params.Delta}

    def to_inner(self, rescaling: Rescaling, params: Parameters) -> Values:
        return {"Delta": rescaling.from_z @ params.Delta / rescaling.scale}

    def jacobians(self, rescaling: Rescaling, inner: Parameters) -> tuple[Array, Array]:
        each = self.full(np.eye(self.size))
        return (
            self.free(rescaling.scale * rescaling.to_z @ each).T,
            self.free(rescaling.from_z / rescaling.scale @ each).T,
        )

    def _axes(self, scaling: CoordinateScaling) -> Array:
        precision, out = scaling.whitener @ scaling.whitener, np.eye(self.size)
        for j, rows in enumerate(self.mask.T):
            own = np.ix_(*[self.index[1] == j] * 2)
            root = masked_power(precision, np.outer(rows, rows), -0.5)
            out[own] = root[np.ix_(rows, rows)]
        return out

    def axes(self, scaling: CoordinateScaling) -> Array:
        """Return the map from the free coordinates to the free entries."""
        return scaling.once(self.key, self._axes)

    def from_free(self, scaling: CoordinateScaling, x: Array) -> Values:
        return {"Delta": self.full(x @ self.axes(scaling))}

    def coordinates(self, scaling: CoordinateScaling, params: Parameters) -> Array:
        return np.linalg.solve(self.axes(scaling), self.free(params.Delta).T).T

    def free_gradient(
        self, scaling: CoordinateScaling, x: Array, params: Parameters, scores: Array
    ) -> Array:
        return scores @ self.axes(scaling)

    def folded(self, scaling: CoordinateScaling, x: Array, least: float = 0.0) -> Array:
        gone = np.linalg.norm(self.full(x), axis=1) < least
        return x + least * gone[:, self.index[1]]

    def directions(self, scaling: CoordinateScaling, params: Parameters) -> Array:
        return self.axes(scaling)

    def moved(self, params: Parameters, steps: Array) -> Values:
        return {"Delta": params.Delta + self.full(steps)}

    def starts(self) -> Values:
        return {"Delta": np.zeros((1, *self.mask.shape))}

    def limits(self, scaling: CoordinateScaling, params: Parameters) -> Trials:
        sizes = np.linalg.norm(scaling.whitener @ params.Delta[0], axis=0)
        for gone in nearest_first(sizes):
            lost = params.Delta * gone
            D = params.D + HALF_NORMAL_VARIANCE * lost @ flip(lost)
            trial = replace(params, Delta=params.Delta - lost)
            yield trial
            yield replace(trial, root=symmetric_root(D * scaling.d_mask))

    def at_limit(
        self, scaling: CoordinateScaling, params: Parameters, loglike: Loglike
    ) -> Limit:
        gone = ~params.Delta[0].any(axis=0)
        return Limit(("Delta",) * bool(gone.any()), gone[self.index[1]])

    def holds(self, mask: Array) -> list[int] | None:
        """Return columns that have room for this pattern, if there are any."""
        choices = map(list, permutations(range(self.mask.shape[1]), mask.shape[1]))
        return next((c for c in choices if (self.mask[:, c] >= mask).all()), None)

    @cached_property
    def relabellings(self) -> Array:
        """The orders of the columns that leave the model as it is, (orders, r)."""
        r = self.mask.shape[1]
        orders = [list(order) for order in permutations(range(r))]
        same = [o for o in orders if (self.mask[:, o] == self.mask).all()]
        return np.array(same, dtype=int).reshape(len(same), r)

    def align(self, params: Parameters, target: Array, metric: Array) -> Parameters:
        """Order each point's columns to lie nearest to ``target`` (q, r)."""
        options = np.moveaxis(params.Delta[:, :, self.relabellings], 2, 1)
        misses = ((metric @ (options - target)) ** 2).sum(axis=(2, 3))
        best = options[np.arange(len(params)), misses.argmin(axis=1)]
        return replace(params, Delta=best)

    def sort(self, params: Parameters, metric: Array) -> Parameters:
        """Order one point's columns by decreasing length under ``metric``."""

        def ordered(own: Parameters) -> Parameters:
            length = ((metric @ own.Delta[0]) ** 2).sum(axis=0)
            order = max(self.relabellings, key=lambda o: tuple(length[o]))
            return replace(own, Delta=own.Delta[:, :, order])

        return params.each_stratum(ordered)
