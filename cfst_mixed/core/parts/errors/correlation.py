"""Autoregressive, damped exponential, exchangeable and Toeplitz errors.

Programs and pickles import `Correlation`, the base class, from this module too.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import product
from numbers import Integral
from typing import Any, ClassVar

import numpy as np

from ...data.blocks import Block
from ...data.rows import Rows
from ...numerics.linalg import Array, over_rows
from .structure import (
    NEAR_ZERO,
    Correlation,
    Whitened,
    gaps_within_groups,
    with_slopes,
    zero_at_edge,
)

__all__ = ["AR", "CAR1", "DEC", "Correlation", "Exchangeable", "Toeplitz"]

MAX_ORDER = 24
# A weak and a strong correlation at the usual gap. The likelihood can have a maximum
# near each, since a strong correlation competes with the random intercept.
STARTS = np.array([0.2, 0.75])
# If more than this share of the gaps skip a time, every sign is tried as a start.
_MANY_SKIPS = 0.25

MAX_LAGS = 50
# The fit is running to a singular matrix once the earlier visits leave no more than
# this share of an error's variance unexplained.
_SINGULAR = 1e-9


def autoregression(partial: Array) -> tuple[Array, Array]:
    """Return the coefficients, and the correlations at lags 0 to p, of an AR(p).

    This is the Durbin-Levinson recursion. Any partial autocorrelations (batch, p)
    between -1 and 1 give a stationary process.
    """
    phi, rho, innovation = partial[:, :0], np.ones_like(partial[:, :1]), 1.0
    for j in range(partial.shape[1]):
        last = partial[:, j : j + 1]
        known = (phi * rho[:, :0:-1]).sum(axis=1, keepdims=True)
        rho = np.hstack([rho, known + last * innovation])
        phi = np.hstack([phi - last * phi[:, ::-1], last])
        innovation = innovation * (1 - last * last)
    return phi, rho


class AR(Correlation):
    """Autoregressive errors of order p.

    The times are whole numbers, with any gaps, or labels of visits, which count one
    step each. The parameters ``phi1`` to ``phip`` are the autoregressive coefficients.
    They are found through the partial autocorrelations, so the fit is stationary.

    Parameters
    ----------
    p : int
        The order, up to 24. Above 1, a group may have at most 1,000 rows.
    """

    p: int
    whole_times = True
    needs_distances = False
    signed = True
    step = 1  # the common factor of all gaps, set by ``bind``
    bound = (*Correlation.bound, "step")

    def __init__(self, p: int = 1) -> None:
        if isinstance(p, bool) or not isinstance(p, Integral) or p < 1:
            raise ValueError(f"AR needs a whole order p of at least 1, not {p!r}.")
        if p > MAX_ORDER:
            raise ValueError(
                f"AR({p}) is above the limit of order {MAX_ORDER}. For a free "
                "covariance over the visits, use Unstructured()."
            )
        self.p = int(p)

    def contains(self, other: Correlation, positive: bool) -> bool:
        return _first_order(other) or (isinstance(other, AR) and other.p < self.p)

    @property
    def arguments(self) -> tuple[int, ...]:
        return (self.p,)

    @property
    def names(self) -> list[str]:
        return [f"phi{j + 1}" for j in range(self.p)]

    @property
    def markov(self) -> bool:
        return self.p == 1

    def bind(self, rows: Rows, visits: tuple[str, ...] = ()) -> Correlation:
        bound = super().bind(rows)
        assert isinstance(bound, AR)
        gaps = np.rint(gaps_within_groups(rows)).astype(np.int64)
        bound.step = int(np.gcd.reduce(gaps))
        return bound

    def folded(self, psi: Array) -> Array:
        # With only even gaps, changing the sign of every other error changes no
        # correlation. The first coefficient is then taken to be positive.
        if self.step % 2:
            return psi
        return psi * np.where(psi[:, :1] < 0, -1.0, 1.0) ** np.arange(1, self.p + 1)

    def starts(self) -> Array:
        first = STARTS ** (1 / self.typical)
        partial = first[:, None] * np.eye(self.p)[0]
        # Long gaps hide the signs of the correlations, and each sign has a maximum.
        if self.skipping > _MANY_SKIPS:
            signs = np.array(list(product([1, -1], repeat=min(self.p, 3))))
            more = np.pad(0.6 * signs, [(0, 0), (0, self.p - signs.shape[1])])
            partial = np.vstack([partial, more if self.p > 1 else -partial[1:]])
        return np.arctanh(partial)

    def natural(self, psi: Array) -> Array:
        return autoregression(np.tanh(psi))[0]

    def working(self, values: Array) -> Array:
        psi = np.empty(values.shape)
        for j in reversed(range(self.p)):
            last, rest = values[:, j:], values[:, :j]
            psi[:, j] = np.arctanh(last[:, 0])
            values = (rest + last * rest[:, ::-1]) / (1 - last * last)
        return psi

    def correlation(self, psi: Array, lags: Array) -> Array:
        # Powers of the companion matrix by squaring, so that long gaps are cheap.
        phi, rho = autoregression(np.tanh(psi))
        step = np.tile(np.eye(self.p, k=1, dtype=phi.dtype), (len(psi), 1, 1))
        step[:, -1] = phi[:, ::-1]
        state = np.repeat(rho[:, :-1, None], len(lags), axis=2)
        left = np.rint(lags).astype(np.int64)
        while left.any():
            state = np.where(left & 1, step @ state, state)
            step, left = step @ step, left >> 1
        return state[:, 0]


class _Decaying(Correlation):
    """A positive correlation that decays with the gap.

    It is tanh²ψ at the shortest gap in the data, so that the fit does not depend on the
    unit of time, and a correlation of 0 can be reached.
    """

    def starts(self) -> Array:
        return self._from_log(np.log(STARTS) * self.shortest / self.typical)[:, None]

    @staticmethod
    def _log(psi: Array) -> Array:
        return np.log(np.tanh(psi) ** 2)

    @staticmethod
    def _from_log(log: Array) -> Array:
        return np.maximum(np.arctanh(np.exp(log / 2)), NEAR_ZERO)


class CAR1(_Decaying):
    """Continuous-time autoregressive errors, with correlation φ^|t - s|.

    The times may be any distinct numbers. The parameter ``phi1`` is the
    correlation one unit of time apart, from 0 to 1.
    """

    names: ClassVar[list[str]] = ["phi1"]
    markov = True

    def contains(self, other: Correlation, positive: bool) -> bool:
        return _first_order(other) and positive

    def natural(self, psi: Array) -> Array:
        return zero_at_edge(np.exp(self._log(psi) / self.shortest), psi)

    def working(self, values: Array) -> Array:
        return self._from_log(np.log(values) * self.shortest)

    def range_ends(self, psi: Array) -> Array:
        return np.full(psi.shape, NEAR_ZERO)

    def correlation(self, psi: Array, lags: Array) -> Array:
        log = self._log(psi)
        lags = lags / self.shortest
        # A complex exponential is slow, and the imaginary part is only a tiny step.
        value = np.exp(log.real * lags)
        return value + 1j * (value * lags * log.imag) if log.imag.any() else value


class DEC(_Decaying):
    """Damped exponential errors, with correlation φ1^(|t - s|^φ2).

    ``phi1`` lies from 0 to 1 and ``phi2`` from 0 (exchangeable) through 1 (CAR1)
    to 2 (Gaussian decay). A group may have at most 1,000 rows.
    """

    names: ClassVar[list[str]] = ["phi1", "phi2"]

    def contains(self, other: Correlation, positive: bool) -> bool:
        return (_first_order(other) or isinstance(other, Exchangeable)) and positive

    def starts(self) -> Array:
        return super().starts() * [1.0, 0.0]

    def natural(self, psi: Array) -> Array:
        power = 1 + np.sin(psi[:, 1:])
        first = np.exp(self._log(psi[:, :1]) / self.shortest**power)
        return np.hstack([zero_at_edge(first, psi[:, :1]), power])

    def working(self, values: Array) -> Array:
        first, power = values[:, :1], values[:, 1:]
        log = np.log(first) * self.shortest**power
        return np.hstack([self._from_log(log), np.arcsin(power - 1)])

    def range_ends(self, psi: Array) -> Array:
        turn = np.pi * (np.floor(psi[:, 1:] / np.pi) + 0.5)
        return np.hstack([np.full_like(turn, NEAR_ZERO), turn])

    def correlation(self, psi: Array, lags: Array) -> Array:
        stretched = np.exp((1 + np.sin(psi[:, 1:])) * np.log(lags / self.shortest))
        return np.exp(self._log(psi[:, :1]) * stretched)


class Exchangeable(Correlation):
    """One correlation, ``phi1``, between any two errors of a group.

    It may be negative, down to -1 / (n - 1) for the longest group. A random
    intercept does the same job, so the model must not have one.
    """

    names: ClassVar[list[str]] = ["phi1"]
    signed = True
    uses_time = needs_distances = False
    covers_intercept = True
    dense = False

    def starts(self) -> Array:
        return self.working(np.array([[0.3]]))

    def natural(self, psi: Array) -> Array:
        ratio = np.exp(psi)  # of the two eigenvalues, in the longest group
        return (ratio - 1) / (ratio + self.longest - 1)

    def working(self, values: Array) -> Array:
        return np.log((1 + (self.longest - 1) * values) / (1 - values))

    def correlation(self, psi: Array, lags: Array) -> Array:
        return self.natural(psi) + 0 * lags

    def _parts(self, rho: Array, block: Block, columns: Array) -> Any:
        """Split columns into group means and deviations, with the variance of each."""
        mean = (columns.sum(axis=-2) / block.size)[..., None, :] * block.present
        rho = rho[..., None]
        return mean, columns - mean, 1 + (block.size - 1) * rho, 1 - rho

    def colour(self, psi: Array, block: Block, noise: Array) -> Array:
        mean, rest, along, across = self._parts(self.natural(psi), block, noise)
        return (mean * np.sqrt(along) + rest * np.sqrt(across))[0]

    def whiten(self, psi: Array, block: Block, columns: Array) -> Whitened:
        rho, slope = with_slopes(self.natural, psi)
        mean, rest, along, across = self._parts(rho, block, columns)
        mean, rest = mean / np.sqrt(along), rest / np.sqrt(across)
        others = block.size - 1

        def pullback(bar: Array) -> tuple[Array, Array]:
            on_mean = (over_rows(bar, mean).sum(axis=0) + 1) * others / along[:, 0]
            on_rest = (over_rows(bar, rest).sum(axis=0) + others) / across[:, 0]
            bar_mean, bar_rest = self._parts(rho, block, bar)[:2]
            back = bar_mean / np.sqrt(along) + bar_rest / np.sqrt(across)
            return back, slope * (on_rest - on_mean) / 2

        logdet = np.log(along[:, 0]) + others * np.log(across[:, 0])
        return Whitened(mean + rest, logdet, pullback)


def _first_order(structure: Correlation) -> bool:
    """Whether it is AR(1) or CAR1, which agree at whole times if φ is positive."""
    return isinstance(structure, CAR1) or structure == AR(1)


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
