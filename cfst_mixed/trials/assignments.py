"""The assignments that a randomization could have made, and sums over the treated."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from math import comb, prod

import numpy as np

from ..core.numerics.linalg import Array

_DRAWS_AT_ONCE = 1_000_000  # units times assignments, which bounds the memory
TIE = 1e-9  # values of z that differ by less are equal but for rounding


@dataclass(frozen=True, eq=False)
class Assignments:
    """Every way to treat as many units of each stratum as were treated.

    If there are more than ``nperm``, so many are drawn at random. They are the same
    at every call, and the observed one then comes first.
    """

    treated: Array  # for each unit, which is a subject or a cluster
    stratum: Array  # codes from 0
    nperm: int
    seed: int

    @cached_property
    def _strata(self) -> list[tuple[Array, int]]:
        """The units of each stratum that has both arms, and how many were treated."""
        order = np.argsort(self.stratum, kind="stable")
        each = np.split(order, np.cumsum(np.bincount(self.stratum))[:-1])
        counted = ((units, int(self.treated[units].sum())) for units in each)
        return [(units, count) for units, count in counted if 0 < count < len(units)]

    @cached_property
    def possible(self) -> int:
        """The number of different assignments."""
        return prod(comb(len(units), count) for units, count in self._strata)

    @property
    def enumerated(self) -> bool:
        """Whether all of them are used."""
        return self.possible <= self.nperm

    @property
    def idle(self) -> int:
        """The number of units in strata with one arm, which cannot change theirs."""
        return len(self.treated) - sum(len(units) for units, _ in self._strata)

    def least_pvalue(self, two_sided: bool) -> float:
        """Return the smallest p-value that any data could give."""
        # With equal arms in every stratum, swapping them only changes the sign.
        twin = two_sided and all(2 * k == len(units) for units, k in self._strata)
        return (1 + twin) / self.possible if self.enumerated else 1 / (self.nperm + 1)

    def standardised(self, values: Array) -> Array:
        """Scale each column (units, k), so that its sum over the treated is a z."""
        out, variance = np.zeros(values.shape), np.zeros(values.shape[1])
        for units, count in self._strata:
            out[units] = own = values[units] - values[units].mean(axis=0)
            share = count * (len(units) - count) / (len(units) * (len(units) - 1))
            variance += share * (own**2).sum(axis=0)
        # Values that differ only by rounding tell nothing.
        varies = variance > 1e-20 * (values**2).sum(axis=0)
        return out * varies / np.sqrt(np.where(varies, variance, 1))

    def z(self, values: Array) -> tuple[Array, Array]:
        """Return each column's observed z (k,), and those (assignments, k) of all."""
        values = self.standardised(values)
        observed = values[self.treated].sum(axis=0)
        if self.enumerated:
            return observed, self._all_sums(values)
        return observed, np.vstack([observed, self._random_sums(values)])

    def _all_sums(self, values: Array) -> Array:
        sums = np.zeros((1, values.shape[1]))
        for units, count in self._strata:
            # The values add to 0, so it is enough to list the smaller arm.
            fewer, sign = min((count, 1), (len(units) - count, -1))
            own = sign * values[np.array(list(combinations(units, fewer)))].sum(axis=1)
            sums = (sums[:, None] + own).reshape(-1, values.shape[1])
        return sums

    def _random_sums(self, values: Array) -> Array:
        """Treat each unit in turn with the share of places that are left for it."""
        rng, step = np.random.default_rng(self.seed), _DRAWS_AT_ONCE // self.nperm + 1
        sums = np.zeros((self.nperm, values.shape[1]))
        for units, count in self._strata:
            places = np.full(self.nperm, count, np.float32)
            for start in range(0, len(units), step):
                own = units[start : start + step]
                picks = rng.random((len(own), self.nperm), np.float32)
                for left, row in zip(
                    range(len(units) - start, 0, -1), picks, strict=False
                ):
                    # 1 - row is above 0, so the last units fill the last places.
                    row[:] = (1 - row) * np.float32(left) <= places
                    places -= row
                sums += picks.T @ values[own]
        return sums


def extremity(z: Array, alternative: str) -> Array:
    """Return a statistic that is large where z speaks for the alternative."""
    return (
        np.abs(z)
        if alternative == "two-sided"
        else z * (-1) ** (alternative != "larger")
    )


def pvalue(observed: Array | float, every: Array) -> Array:
    """Return the share of the assignments that are as extreme, ties included."""
    return (every >= observed - TIE).mean(axis=0)
