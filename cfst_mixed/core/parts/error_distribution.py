"""The distribution of one row's error, given the random effects.

In units of its scale σ, an error is ``slant (|A| / √V + b) + B / √V``. Here A and B are
standard normal, V is Gamma(df / 2, df / 2), the slant is ``delta_error / σ``, and the
paper's b(df) makes the mean 0. With no slant it is a t variable, and with infinite df
as well it is normal. The likelihood, prediction, simulation and the residuals all take
the distribution from here.

The functions work on the *standard* error ``y = (error - location) / spread``, whose
bulk has about the same place and width for any slant and df. With no slant, y is the
error itself. Arrays of y end in (sets, points), with parameters for each set.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import log_ndtr, ndtri_exp, stdtr, stdtrit

from ..numerics import t_table
from ..numerics.families import HALF_NORMAL_VARIANCE, centring, log_t_constant, variance
from ..numerics.linalg import Array
from ..numerics.t_table import Interpolated
from .parameters import Parameters

_HALF_NORMAL_MEAN = np.sqrt(2 / np.pi)
_ROWS_IN_A_PRODUCT = 12  # One log serves so many rows, whose product seldom overflows.
_NEARLY_NORMAL = 1e3  # With more degrees of freedom, that product would lose digits.


@dataclass(frozen=True, eq=False)
class ErrorDistribution:
    """A normal, t or skew-t distribution for each of several sets of errors."""

    df: Array
    slant: Array | None = None

    @classmethod
    def of(cls, params: Parameters) -> ErrorDistribution:
        """Return the marginal distribution of an error under each parameter set."""
        return cls(params.more.get("nu_error", params.nu), params.more.get("slant"))

    def __getitem__(self, sets: Array) -> ErrorDistribution:
        slant = None if self.slant is None else self.slant[sets]
        return ErrorDistribution(self.df[sets], slant)

    @property
    def slants(self) -> Array:
        """The slant, which is 0 for symmetric errors."""
        return np.zeros(len(self.df)) if self.slant is None else self.slant

    @property
    def spread(self) -> Array:
        """The standard deviation that an error would have if V were 1."""
        return np.sqrt(1 + HALF_NORMAL_VARIANCE * self.slants**2)

    @property
    def location(self) -> Array:
        """The mean of an error whose V is 1. Heavy tails pull it away from 0."""
        if self.slant is None:
            return self.slants
        return (centring(self.df)[0] + _HALF_NORMAL_MEAN) * self.slant

    @property
    def mode(self) -> Array:
        """The most likely standard error."""
        if self.slant is None:
            return self.slants
        return np.array([*map(_mode, self.df.tolist(), self.slant.tolist())])

    @property
    def variance(self) -> float:
        """The variance over σ² under the first set; NaN if df is 2 or less."""
        return float(variance(np.ones((1, 1)), self.slants[:1, None], self.df[0])[0, 0])

    def scores(
        self, on_shape: Array, on_location: Array, on_spread: Array
    ) -> dict[str, Array]:
        """Return the scores of its parameters, from derivatives (..., sets, groups).

        ``on_shape`` holds those in df and the slant while the standard error is held.
        """
        if self.slant is None:
            return {"nu_error": on_shape[:1]}
        (b, b_slope), slant = centring(self.df[:, None]), self.slant[:, None]
        on_slant = on_shape[1] + on_location * (b + _HALF_NORMAL_MEAN)
        on_slant += on_spread * HALF_NORMAL_VARIANCE * slant / self.spread[:, None]
        on_df = on_shape[0] + on_location * b_slope * slant
        return {"nu_error": on_df[None], "delta_error": on_slant[None]}

    def given_mixing(self, stretch: Array, half_normal: Array | float) -> Array:
        """Return the first set's mean error, given draws of 1 / √V and of |A|.

        The error is normal about that mean, with the standard deviation ``stretch``.
        """
        if self.slant is None:
            return np.zeros(np.shape(stretch))
        return self.slant[0] * (half_normal * stretch + centring(self.df[0])[0])

    def uncentred(self, y: Array) -> Array:
        """Return ``(slant |A| + B) / √V`` at the standard errors y."""
        if self.slant is None:
            return y
        return y * self.spread[:, None] + _HALF_NORMAL_MEAN * self.slant[:, None]

    def log_density(self, y: Array, observed: Array) -> TDensity | Tabulated:
        """Return the log density in units of σ, summed over the first axis of y.

        ``observed`` (rows, sets) marks the rows that count. The others must be 0 in y.
        """
        if self.slant is None:
            return TDensity(self.df, y, observed.sum(axis=0))
        return Tabulated(self, t_table.skew_t_density, y, observed=observed)

    def log_probability(self, y: Array, side: Array) -> Tabulated:
        """Return log P(Y <= y) where a set's side is 1, and log P(Y >= y) for -1."""
        if self.slant is None:
            return Tabulated(self, t_table.t_probability, y, side)
        return Tabulated(self, t_table.skew_t_probability, y, side)

    def weight(self, y: Array, slope: Array, observed: Array) -> Array:
        """Return E[V] given a row, from the slope of its log density or probability.

        The formula holds for any variable that is divided by the root of a gamma one.
        """
        on_log = self.uncentred(y) * slope / self.spread[:, None]
        return 1 + (observed + on_log) / self.df[:, None]

    def mean_beyond(self, y: Array, side: Array) -> Array:
        """Return the mean of Y, given that it lies beyond y on this side.

        If a symmetric error has no variance, that mean is far out or infinite. The mean
        weighted by V takes its place.
        """
        df, found = self.df[:, None], self.log_probability(y, side)
        if self.slant is None:
            factor = 1 / self.weight(y, found.slope, np.zeros(1))
            return -found.slope * np.where(df > 2, (df + y * y) / (df - 1), factor)
        slant, u = self.slant[:, None], self.uncentred(y)
        width2, side = 1 + slant**2, side[:, None]

        def share(x: Array, log_factor: Array | float) -> Array:
            limit = x * np.sqrt(1 - 1 / df)
            below = Interpolated(t_table.t_probability, limit, self.df - 1)
            return np.exp(below.value + log_factor - found.value)

        ratio = u * u / width2 / df
        log_t = log_t_constant(df, 1.0)[0] - (df - 1) / 2 * np.log1p(ratio)
        limit = slant * u / np.sqrt(width2 * (1 + ratio))
        symmetric = share(limit, log_t) * df / (df - 1)
        mean = -side * _HALF_NORMAL_MEAN * np.sqrt(width2) * symmetric
        mean -= centring(df)[0] * slant * share(side * u, 0.0)
        return (mean - _HALF_NORMAL_MEAN * slant) / self.spread[:, None]

    def draw_beyond(self, y: Array, side: Array, uniform: Array) -> Array:
        """Return draws of Y beyond y, for vectors y and side under the first set."""
        df, gap = self.df[0], side * y
        if self.slant is None:
            out = ndtri_exp(log_ndtr(gap) + np.log(uniform))
            if df < 10 * _NEARLY_NORMAL:
                level = uniform * stdtr(df, gap)
                out = np.where(level > 1e-100, stdtrit(df, level), out)
            return side * np.minimum(out, gap)
        own, out = self[np.zeros(1, int)], np.empty(len(y))
        grid = np.sinh(np.linspace(-12, 12, 20_001))
        for sign in (1, -1):
            at = side == sign
            log = own.log_probability(sign * grid[None], np.array([sign])).value[0]
            log = np.maximum.accumulate(log)
            level = np.interp(gap[at], grid, log) + np.log(uniform[at])
            out[at] = np.interp(level, log, grid)
        return side * np.minimum(out, gap)

    def normal_scores(self, errors: Array) -> Array:
        """Return the normal quantile with each error's probability, under one set."""
        y = ((errors - self.location) / self.spread)[None]
        sides = np.array([[1], [-1]])
        below, above = (self.log_probability(y, side).value[0] for side in sides)
        return np.copysign(ndtri_exp(np.minimum(below, above)), below - above)


@lru_cache(maxsize=128)
def _mode(df: float, slant: float) -> float:
    """Find where the slope of the log density changes sign."""
    own = ErrorDistribution(np.array([df]), np.array([slant]))
    y = np.linspace(-2, 2, 801)
    slope = Tabulated(own, t_table.skew_t_density, y[None]).slope[0]
    j = max(int(np.argmax(slope < 0)), 1)
    return float(y[j] - slope[j] * (y[j] - y[j - 1]) / (slope[j] - slope[j - 1]))


def _sum_by_set(weight: Array, values: Array) -> Array:
    """Add up the products over every axis but that of the sets."""
    sets = values.shape[-2]
    return np.einsum("...m,...m->...", weight, values).reshape(-1, sets).sum(axis=0)


class Tabulated:
    """A log probability, or a sum of skew-t log densities, with its derivatives."""

    def __init__(
        self,
        distribution: ErrorDistribution,
        table: t_table.Table,
        y: Array,
        side: Array | None = None,
        observed: Array | None = None,
    ) -> None:
        self._distribution, self._y = distribution, y
        self._side = np.ones(1) if side is None else side
        u = distribution.uncentred(y)
        u = u if side is None else u * side[:, None]
        slant = self._side * distribution.slants
        self._found = Interpolated(table, u, distribution.df, slant)
        self.value = self._found.value
        self._counted: Array | float = 1.0
        if observed is not None:
            self._counted = observed[:, None, :, None]
            self.value = np.einsum("ntsm,ns->tsm", self.value, observed.astype(float))

    @property
    def slope(self) -> Array:
        """The derivative in each y."""
        factor = (self._side * self._distribution.spread)[:, None] * self._counted
        return self._found.slope * factor

    def pullback(self, weight: Array) -> tuple[Array, Array]:
        """Return the derivatives of Σ weight value in y, and in df and the slant."""
        own, counted = self._distribution, weight * self._counted
        on_y, on_shape = weight * self.slope, np.zeros((2, len(own.df)))
        on_shape[0] = _sum_by_set(counted, self._found.derivative(0))
        if own.slant is not None:
            # The slant also moves the point at which the table is read.
            widening = HALF_NORMAL_VARIANCE * own.slant / own.spread
            moved = widening * _sum_by_set(on_y, self._y)
            moved += _HALF_NORMAL_MEAN * _sum_by_set(np.ones(on_y.shape[-1]), on_y)
            on_shape[1] = self._side * _sum_by_set(counted, self._found.derivative(1))
            on_shape[1] += moved / own.spread
        return on_y, on_shape


class TDensity:
    """A sum of t log densities, with the interface of `Tabulated`."""

    def __init__(self, df: Array, y: Array, count: Array) -> None:
        self._df, self._y, self._count = df, y, count
        self._squares = y * y
        self._squares += df[:, None]
        self._logs = np.zeros(y.shape[1:]) - len(y) * np.log(df)[:, None]
        for start in range(0, len(y), _ROWS_IN_A_PRODUCT):
            rows = self._squares[start : start + _ROWS_IN_A_PRODUCT]
            with np.errstate(over="ignore"):
                self._logs += np.log(rows.prod(axis=0))
        careful = (df > _NEARLY_NORMAL) | ~np.isfinite(self._logs).all(axis=(0, 2))
        if careful.any():
            ratios = y[:, :, careful] ** 2 / df[careful, None]
            self._logs[:, careful] = np.log1p(ratios).sum(axis=0)
        constant, self._constant_slope = log_t_constant(df, 1.0)
        self.value = self._logs * (-(df + 1) / 2)[:, None]
        self.value += (count * (constant - np.log(2 * np.pi) / 2))[:, None]

    @property
    def slope(self) -> Array:
        """The derivative in each y."""
        return self._y / self._squares * -(self._df + 1)[:, None]

    def pullback(self, weight: Array) -> tuple[Array, Array]:
        """Return the derivatives in y and in df. A set's weights must add up to 1."""
        on_y = self._y / self._squares
        on_y *= weight * -(self._df + 1)[:, None]
        on_df = self._count * self._constant_slope - _sum_by_set(weight, self._logs) / 2
        on_df -= _sum_by_set(on_y, self._y) / (2 * self._df)
        return on_y, np.array([on_df, 0 * on_df])
