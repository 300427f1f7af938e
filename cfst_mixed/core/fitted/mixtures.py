"""Mixtures of the distributions of new responses: their quantiles and probabilities."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from ..data.rows import Rows
from ..numerics.linalg import Array
from ..parts.layout import Layout
from ..parts.parameters import Parameters
from .new_response import NewResponse, normal_density
from .predictive import solve_in_tail

# A smaller probability is reported as this one. In the short tail of a skewed
# distribution it would be lost in rounding, and its derivatives sooner still.
_LEAST = 1e-12


@dataclass(frozen=True, eq=False)
class Mixtures:
    """Several mixtures, each of some rows from new groups. One with no rows is NaN."""

    layout: Layout  # of one stratum
    params: Parameters  # the estimates, in the caller's units
    rows: Rows
    unseen: Array  # times the components' variances, what new subgroups add to a row
    mixture: Array  # the number of each row's mixture
    share: Array  # and the row's weight in it
    size: int

    @cached_property
    def _strata(self) -> list[tuple[int, Array, Rows]]:
        """Each stratum that has rows, with their places and the rows themselves."""
        rows = self.rows
        code = np.zeros(len(rows.y), int) if rows.stratum is None else rows.stratum
        places = {int(s): np.flatnonzero(code == s) for s in np.unique(code)}
        return [(s, at, rows.take(at, rows.group[at])) for s, at in places.items()]

    def _under(self, params: Parameters) -> list[tuple[Array, NewResponse]]:
        return [
            (
                at,
                NewResponse.of(self.layout, params.in_stratum(s), own, self.unseen[at]),
            )
            for s, at, own in self._strata
        ]

    @cached_property
    def _fitted(self) -> list[tuple[Array, NewResponse]]:
        return self._under(self.params)

    @property
    def points(self) -> int:
        """The number of points at which one probability of each mixture is summed."""
        return sum(len(at) * own.points for at, own in self._fitted)

    def _mean(self, values: Array) -> Array:
        """Average a value of each row over each mixture."""
        sums = np.bincount(self.mixture, self.share * values, self.size)
        return np.where(np.bincount(self.mixture, minlength=self.size), sums, np.nan)

    def _tails(
        self, under: list[tuple[Array, NewResponse]], y: Array, side: Array
    ) -> tuple[Array, Array]:
        """Return each mixture's tail beyond its y, and each row's density there."""
        out = np.empty((2, len(self.mixture)))
        with np.errstate(all="ignore"):
            for at, own in under:
                out[:, at] = own.tail(y[self.mixture[at]], side[self.mixture[at]])
        return self._mean(out[0]), out[1]

    def quantile(self, level: float) -> Array:
        """Return the value that has this probability below it, for each mixture."""
        bulk = np.empty((2, len(self.mixture)))
        for at, own in self._fitted:
            bulk[:, at] = own.bulk
        middle = self._mean(bulk[0])
        unit = self._mean(np.hypot(bulk[1], bulk[0] - middle[self.mixture]))
        side, goal = (
            np.full(self.size, 1 if level <= 0.5 else -1),
            min(level, 1 - level),
        )
        t = np.full(self.size, ndtri(goal))

        def miss(at: Array, ids: Array) -> tuple[Array, Array]:
            t[ids] = at
            tail, density = self._tails(self._fitted, middle + side * t * unit, side)
            tail = tail + 1e-300
            return np.log(tail / goal)[ids], (unit * self._mean(density) / tail)[ids]

        return middle + side * solve_in_tail(miss, t, 1e-9) * unit

    def normal_scores(
        self, y: Array, others: Parameters
    ) -> tuple[Array, Array, Array, Array]:
        """Return the normal quantile that has each mixture's probability below its y.

        The further results are its derivative in y, its derivatives in the fixed
        effects, and its changes (mixtures, points) under other points of parameters.
        """
        # The nearer tail keeps its digits.
        side = np.where(
            self._tails(self._fitted, y, np.ones(self.size))[0] > 0.5, -1, 1
        )

        def score(tail: Array) -> Array:
            return side * ndtri(np.clip(tail, _LEAST, 1 - _LEAST))

        tail, density = self._tails(self._fitted, y, side)
        found = score(tail)
        slopes = density * ((tail > _LEAST) / normal_density(found))[self.mixture]
        on_beta = [-self._mean(slopes * column) for column in self.rows.X.T]
        moved = [
            score(self._tails(self._under(others[j]), y, side)[0]) - found
            for j in range(len(others))
        ]
        by_beta, changes = (np.reshape(a, (-1, self.size)).T for a in (on_beta, moved))
        return found, self._mean(slopes), by_beta, changes

    def misfit(self, y: Array, mean: Array, cov: Array, stratum: Array | None) -> Array:
        """Estimate the bias in each normal score, if the effects have another shape.

        ``mean`` and ``cov`` are the moments of each group's effects given its data. If
        the model is right, these distributions average to the fitted one, even with
        dropout at random. So the probability below y is found both ways, with the same
        normal error added, and the difference is returned on the scale of the scores.
        """
        smooth = [(at, own.with_normal_errors()) for at, own in self._fitted]
        of_groups = np.empty(len(self.mixture))
        for (code, at, rows), (_, own) in zip(self._strata, smooth, strict=True):
            params = self.params.in_stratum(code)
            Z = rows.Z * np.reshape(self.layout.spread(params, rows), (-1, 1))
            # The centre holds the shift that gives the fitted effects a mean of 0.
            gap = y[self.mixture[at]] - own.centre
            gap += params.centring[0] * own.loading.sum(axis=0)
            groups = slice(None) if stratum is None else stratum == code
            m, C = mean[groups], cov[groups]
            for row, z, own_gap, noise in zip(at, Z, gap, own.outer, strict=True):
                of_groups[row] = ndtr(
                    (own_gap - m @ z) / np.sqrt(C @ z @ z + noise)
                ).mean()
        both = self._mean(of_groups), self._tails(smooth, y, np.ones(self.size))[0]
        # The larger density keeps the result small where no group reaches so far.
        density = normal_density(ndtri(np.clip(both, _LEAST, 1 - _LEAST))).max(axis=0)
        return (both[1] - both[0]) / density
