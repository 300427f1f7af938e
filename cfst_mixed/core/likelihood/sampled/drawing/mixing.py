"""Draws of a gamma mixing variable, from a logistic proposal for its log."""

from __future__ import annotations

import numpy as np
from scipy.special import zeta

from ....numerics.families import stirling_error
from ....numerics.linalg import Array
from .points import quantiles

# A proposal is this much wider than the distribution given the data, since one that is
# too narrow costs far more than one that is too wide.
_WIDER = 1.1
_SERIES_FROM = 1e3  # With more degrees of freedom, exp(x) - 1 - x needs its series.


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
            self._excess[large] = np.where(
                np.abs(small) < 1e-6, series, np.expm1(small) - small
            )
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
