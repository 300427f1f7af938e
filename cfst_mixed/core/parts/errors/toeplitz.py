"""A free correlation for each lag between visits."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...data.rows import Rows
from ...numerics.linalg import Array
from .correlation import STARTS, autoregression
from .structure import Correlation

MAX_LAGS = 50
# The fit is running to a singular matrix once the earlier visits leave no more than
# this share of an error's variance unexplained.
_SINGULAR = 1e-9


class Toeplitz(Correlation):
    """A free correlation for each lag, counted in visits.

    The visits are the distinct values of ``time``, in order, as in SAS and R's mmrm. So
    weeks 1, 2, 4 and 6 have three lags, and a subject may miss any of them. The
    parameters ``phi1``, ``phi2``, ... are the correlations at lags 1, 2, ..., up to 50.

    It leaves no room for a random intercept, so give ``re_formula="0"``. For a variance
    at each visit (SAS's TOEPH), give the same column as ``var_groups``.
    """

    signed = True
    needs_distances = False
    covers_intercept = True
    times: Array = np.zeros(0)  # of the visits
    lags: int = 0  # the most visits from a group's first row to its last
    bound = (*Correlation.bound, "times", "lags")

    def contains(self, other: Correlation, positive: bool) -> bool:
        # It counts visits, and those that use the time measure the gaps between them.
        even = np.ptp(gaps := np.diff(self.times)) <= 1e-9 * gaps.max()
        return not other.uses_time or (bool(even) and not other.by_visit)

    def bind(self, rows: Rows, visits: tuple[str, ...] = ()) -> Correlation:
        assert rows.time is not None
        times, visit = np.unique(rows.time, return_inverse=True)
        bound = super().bind(replace(rows, time=visit))
        assert isinstance(bound, Toeplitz)
        bound.times = times
        bound.lags = int((visit - visit[rows.first_rows][rows.group]).max())
        if bound.lags > MAX_LAGS:
            raise ValueError(
                f"time has {len(times):,} distinct values, which give Toeplitz() "
                f"{bound.lags:,} lags, and the limit is {MAX_LAGS}. Give the scheduled "
                "visit as time, or use AR(p) or CAR1()."
            )
        return bound

    @property
    def names(self) -> list[str]:
        return [f"phi{j + 1}" for j in range(self.lags)]

    def starts(self) -> Array:
        # The partial autocorrelations of exchangeable errors.
        return np.arctanh(STARTS[:, None] / (1 + np.outer(STARTS, range(self.lags))))

    def natural(self, psi: Array) -> Array:
        # Through the partial autocorrelations, so that the matrix is positive definite.
        return autoregression(np.tanh(psi))[1][:, 1:]

    def working(self, values: Array) -> Array:
        partial = values[:, :1]
        for j in range(1, self.lags):
            phi, rho = autoregression(partial)
            known = (phi * rho[:, :0:-1]).sum(axis=1)
            last = (values[:, j] - known) / (1 - partial**2).prod(axis=1)
            partial = np.column_stack([partial, last])
        return np.arctanh(partial)

    def positions(self, time: Array) -> Array:
        if not (known := np.isin(time, self.times)).all():
            raise ValueError(
                "Toeplitz() has correlations only between the visits in its data, and "
                f"the time {time[~known][0]:g} is not one of them. To predict "
                "at other times, use AR(p) or CAR1()."
            )
        return np.searchsorted(self.times, time).astype(float)

    def correlation(self, psi: Array, lags: Array) -> Array:
        if lags.max(initial=0) > self.lags:
            raise ValueError(
                f"Toeplitz() has no correlation at lag {lags.max():g}, because no "
                "group in its data has visits so far apart. Use AR(p) or CAR1()."
            )
        return self.natural(psi)[:, np.rint(lags).astype(int) - 1]

    def collapsed(self, psi: Array) -> Array:
        return (1 - np.tanh(psi) ** 2).prod(axis=1) < _SINGULAR

    def lost_in_rounding(self, psi: Array) -> bool:
        return False
