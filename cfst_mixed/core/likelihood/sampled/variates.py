"""Draws of single variables, with their derivatives.

`Mixing` draws a gamma mixing variable, from a logistic proposal for its log.

`TruncatedNormal` draws the others, from a normal distribution whose last variables are
positive. Its log density is -z' P z / 2, where the very last entry of z is given. One
Cholesky factor of P yields the integral over the others, the positive variables by the
sequential method of Geweke, Hajivassiliou and Keane (GHK), and then the unbounded
ones. P holds the effects' prior precision, so D and Δ may be singular.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp, zeta

from ...numerics.families import stirling_error
from ...numerics.linalg import Array, dot
from .integrals import quantiles

# A proposal is this much wider than the distribution given the data, since one that is
# too narrow costs far more than one that is too wide.
_WIDER = 1.1
_SERIES_FROM = 1e3  # With more degrees of freedom, exp(x) - 1 - x needs its series.

_LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)
_UNDERFLOW = -30.0  # Below this, a normal probability is handled through its log.


def mixing_proposal(df: Array, count: Array, squares: Array, variance: Array) -> Array:
    """Return the proposal (integrals, 3) for a variable given some normal terms.

    If it is the precision of ``count`` terms whose squares add up to ``squares``, it is
    Gamma((df + count) / 2, (df + squares) / 2). The squares are themselves uncertain,
    and ``variance`` is that of the log of this rate.
    """
    shape = (df + count) / 2
    width = _WIDER * np.sqrt(shape * (zeta(2, shape) + variance))
    return np.column_stack([count, squares, width])


def _placed(df: Array, proposal: Array) -> tuple[Array, Array]:
    """Return the mean and the standard deviation of the proposed log."""
    count, squares, width = proposal.T
    # This form of the log of a ratio is accurate both near 1 and near 0.
    gap = count - squares
    log = np.sign(gap) * np.log1p(np.abs(gap) / (df + np.minimum(count, squares)))
    return log - 1 / (df + count), width * np.sqrt(2 / (df + count))


def log_proposed(df: Array, proposal: Array, log: Array) -> Array:
    """Return the proposal's log density of logs (runs, points), up to a constant."""
    centre, spread = _placed(df, proposal)
    far = np.abs(log - centre[:, None]) * (np.pi / np.sqrt(3) / spread[:, None])
    return -far - 2 * np.log1p(np.exp(-far)) - np.log(spread)[:, None]


class Mixing:
    """Draws (runs, points) of a Gamma(df / 2, df / 2) variable.

    The proposal follows df as a gamma posterior would, so that it closes in on 1 as
    df grows. The weight includes the variable to the power ``rank / 2``.
    """

    def __init__(self, df: Array, rank: Array, proposal: Array, points: Array) -> None:
        self._df, self._rank, self._proposal = df, rank, proposal
        centre, spread = _placed(df, proposal)
        self._step = spread[:, None] * quantiles().logistic[points]
        log = self._step + centre[:, None]
        self.value = np.exp(log)
        self._excess = self.value - 1 - log
        if (large := df > _SERIES_FROM).any():
            small = log[large]
            series = small * small * (0.5 + small / 6)
            exact = np.expm1(small) - small
            self._excess[large] = np.where(np.abs(small) < 1e-6, series, exact)
        error, self._error_slope = stirling_error(df / 2)
        constant = 0.5 * np.log(df * spread**2 / (4 * np.pi)) - error
        self.log_weight = log * (rank / 2)[:, None] - self._excess * (df / 2)[:, None]
        self.log_weight += constant[:, None] - quantiles().logistic_density[points]
        self._log = log

    def pullback(self, weight: Array, on_log: Array) -> Array:
        """Return the derivative in df, given that of the other terms in the log."""
        df, (count, squares, _) = self._df, self._proposal.T
        own = self._rank[:, None] - df[:, None] * (self._excess + self._log)
        on_log = on_log + 0.5 * weight * own
        centre = (squares - count) / (df + squares) + 1 / (df + count)
        moved = centre * on_log.sum(axis=1) - _sum(on_log, self._step) / 2
        direct = self._error_slope + _sum(weight, self._excess)
        return (moved + count / (2 * df)) / (df + count) - direct / 2


def _sum(a: Array, b: Array) -> Array:
    return np.einsum("lm,lm->l", a, b)


@lru_cache(maxsize=64)
def packing(size: int) -> tuple[Array, Array]:
    """Return the rows and columns of a lower triangle, column after column."""
    columns, rows = np.triu_indices(size)
    return rows, columns


def _columns(packed: Array, size: int) -> list[Array]:
    starts = [j * size - j * (j - 1) // 2 for j in range(size)]
    return [packed[start : start + size - j] for j, start in enumerate(starts)]


class _Truncated:
    """Draws of N(centre, 1) above 0, from a proposal that is shifted by ``tilt``."""

    def __init__(self, centre: Array, tilt: Array, uniform: Array) -> None:
        self._tilt, self._uniform = tilt, uniform
        self._centre = centre = centre + tilt
        mass = ndtr(centre)
        self._log_mass, self._below = np.log(mass), ndtri(uniform * mass)
        if (deep := centre < _UNDERFLOW).any():
            self._log_mass[deep] = log = log_ndtr(centre[deep])
            self._below[deep] = ndtri_exp(log + np.log(uniform[deep]))
        self.value = centre - self._below
        self.log_weight = self._log_mass + tilt * (self._below - tilt / 2)

    def slopes(self) -> tuple[Array, Array]:
        """Return the derivatives of the value and the log weight in the centre."""
        # The exponents are capped, since a draw of no weight must not give inf times 0.
        half = -0.5 * self._centre**2
        follow = self._uniform * np.exp(np.minimum(half + 0.5 * self._below**2, 30))
        hazard = np.exp(np.minimum(half - self._log_mass - _LOG_ROOT_2PI, 30))
        return 1 - follow, hazard + self._tilt * follow


class TruncatedNormal:
    """The draws z, (k + 1, twins, runs, points). Twins share the positive variables.

    Parameters
    ----------
    packed : (entries, runs, points or 1)
        The lower triangle of P, which is overwritten. If it is the same at all the
        points of a run, it is factored only once.
    floors : list
        For each variable, the value below which only rounding can take its pivot.
    last : (runs, points or 1)
        The given entry of z.
    normal : (unbounded variables, twins, runs, points)
    uniform : (positive variables, runs, points)
    tilt : (runs, positive variables)
    """

    def __init__(
        self,
        packed: Array,
        floors: list[Array | float],
        last: Array,
        normal: Array,
        uniform: Array,
        tilt: Array,
    ) -> None:
        q, k = len(normal), len(floors)
        self._q, self._packed, self._last = q, packed, last
        self._factor = factor = _columns(packed, k + 1)
        volume = np.ones(packed.shape[1:])
        for j, column in enumerate(factor[:k]):
            np.sqrt(np.maximum(column[0], floors[j]), out=column[0])
            column[1:] /= column[0]
            volume *= column[0]
            for i in range(1, len(column)):
                factor[j + i] -= column[i:] * column[i]
        self.log_weight = factor[k][0] * (-0.5 * last * last) - np.log(volume)
        self.z = z = np.empty((k + 1, *normal.shape[1:]))
        z[k] = last
        self._positive: dict[int, _Truncated] = {}
        for j in reversed(range(k)):
            column, first = factor[j], max(j + 1, q)
            centre = -dot(column[first - j :], z[first:, 0])
            if j >= q:
                drawn = _Truncated(centre, tilt[:, j - q, None], uniform[j - q])
                self._positive[j], value = drawn, drawn.value
                self.log_weight = self.log_weight + drawn.log_weight
            else:
                value = centre + normal[j]
                if j + 1 < q:
                    value -= dot(column[1 : q - j, None], z[j + 1 : q])
            np.divide(value, column[0], out=z[j])

    def tilts(self) -> Array:
        """Return how the probabilities of later draws pull on each positive variable.

        The mean of that pull is about the best shift of its proposal.
        """
        q, factor = self._q, self._factor
        pull = np.zeros((len(self._positive), *self.z.shape[2:]))
        pivots = np.array([column[0] for column in factor[q:-1]])
        for j in range(len(pull) - 1):
            follow, slope = self._positive[q + j].slopes()
            on_centre = slope + follow * pull[j]
            pull[j + 1 :] -= on_centre * (factor[q + j][1:-1] / pivots[j + 1 :])
        return pull

    def _for_factor(self, values: Array) -> Array:
        """Add up the derivatives of the points that share a factor."""
        return values.sum(-1, keepdims=True) if self._packed.shape[2] == 1 else values

    def pullback(self, weight: Array, on_z: Array | None) -> tuple[Array, Array]:
        """Return the slopes of Σ (weight log_weight + on_z z) in P and ``last``."""
        q, factor, z = self._q, self._factor, self.z
        k, out = len(z) - 1, np.zeros(self._packed.shape)
        on_factor = _columns(out, k + 1)
        on_rest = np.zeros((k + 1 - q, *weight.shape))  # the positive ones and the last
        if on_z is not None:
            on_rest += on_z[q:].sum(axis=1)
            for j in range(q):
                own = on_z[j] / -factor[j][0]
                both = own.sum(axis=0)
                within = np.einsum("itlm,tlm->ilm", z[j:q], own)
                on_factor[j][: q - j] = self._for_factor(within)
                on_factor[j][q - j :] = self._for_factor(z[q:, 0] * both)
                on_z[j + 1 : q] += factor[j][1 : q - j, None] * own
                on_rest += factor[j][q - j :] * both
        for j in range(q, k):
            follow, slope = self._positive[j].slopes()
            own = on_rest[j - q] / -factor[j][0]
            minus_centre = own * follow - weight * slope
            on_factor[j][0] = self._for_factor(own * z[j, 0])
            on_factor[j][1:] = self._for_factor(z[j + 1 :, 0] * minus_centre)
            on_rest[j + 1 - q :] += factor[j][1:] * minus_centre
        on_last = weight * self._last
        on_factor[k][0] = self._for_factor(on_last * (-0.5 * self._last))
        on_last = on_rest[-1] - on_last * factor[k][0]
        weight = self._for_factor(weight)
        for j in reversed(range(k)):
            column, bar = factor[j], on_factor[j]
            for i in range(1, len(column)):
                bar[i:] -= on_factor[j + i] * column[i]
                bar[i] -= dot(on_factor[j + i], column[i:])
            bar[1:] /= column[0]
            bar[0] -= weight / column[0] + dot(bar[1:], column[1:])
            bar[0] /= 2 * column[0]
        return out, on_last
