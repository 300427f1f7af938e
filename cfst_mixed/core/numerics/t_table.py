"""Functions of the t and skew-t distributions at very many points, from tables.

Each function is tabulated once for its parameters, as a cubic spline in asinh x. The
error is about 1e-6, and is relative in the far tail. The derivatives are the spline's
own, so they agree with its values to rounding.

The skew-t variable here is ``(slant |A| + B) / √V``, where A and B are standard normal
and V is Gamma(df / 2, df / 2). It is the paper's distribution in one dimension.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np
from scipy.interpolate import CubicSpline

from .families import log_t_constant
from .linalg import Array
from .orthant import Orthant, orthant
from .quadrature import rule_for

# The knots for each unit of asinh x, which set the error, and the last knot. Beyond it
# a table goes on in a straight line, as the log of a t tail does.
_PER_UNIT, _REACH = 12, 12
_PIECES = 2 * _PER_UNIT * _REACH
_KNOTS = np.sinh(np.linspace(-_REACH, _REACH, _PIECES + 1))

# Takes the degrees of freedom and the slant. Returns the cubics of a function, and then
# those of its derivatives in the parameters.
Table = Callable[[float, float], Array]


def _cubics(value: Array, slope: Array) -> Array:
    """Return the coefficients (4, pieces + 2), with a straight piece at each end."""
    rise, left, right = np.diff(value), slope[:-1], slope[1:]
    inner = [value[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise]
    first = [value[0] - slope[0], slope[0], 0, 0]
    return np.column_stack([first, np.array(inner), [value[-1], slope[-1], 0, 0]])


@cache
def _slopes_from_values() -> Array:
    """Return the matrix that gives a spline's slopes at the knots from its values."""
    knots = np.arange(_PIECES + 1)
    return CubicSpline(knots, np.eye(len(knots)))(knots, 1)


def _splines(*functions: Array) -> Array:
    return np.array([_cubics(f, _slopes_from_values() @ f) for f in functions])


def _t_below(x: Array, df: float) -> Orthant:
    each = np.full(len(x), df)
    return orthant(x[None], np.ones((1, 1, len(x))), each, rule_for(each))


def _log_t(x: Array, df: float) -> tuple[Array, Array]:
    """Return the log density of the t distribution, and its derivative in df."""
    constant, slope = log_t_constant(df, 1.0)
    log = np.log1p(x * x / df)
    slope = slope + ((df + 1) / df * x * x / (df + x * x) - log) / 2
    return constant - np.log(2 * np.pi) / 2 - (df + 1) / 2 * log, slope


@lru_cache(maxsize=128)
def t_probability(df: float, slant: float = 0.0) -> Array:
    """Tabulate log P(T <= x) for the t distribution, which has no slant."""
    found = _t_below(_KNOTS, df)
    slope = found.d_limits[0] * np.hypot(1, _KNOTS) / _PER_UNIT
    cross = slope * (_log_t(_KNOTS, df)[1] - found.d_df)
    return np.array([_cubics(found.logp, slope), _cubics(found.d_df, cross)])


@lru_cache(maxsize=128)
def skew_t_probability(df: float, slant: float) -> Array:
    """Tabulate log P(T <= x), which is twice a bivariate t probability."""
    width, each = np.hypot(1, slant), np.full(len(_KNOTS), df)
    z, corr = _KNOTS / width, np.ones((2, 2, len(_KNOTS)))
    corr[0, 1] = corr[1, 0] = -slant / width
    found = orthant(np.array([z, 0 * z]), corr, each, rule_for(each))
    on_slant = -found.d_limits[0] * z * slant / width**2 - found.d_corr[0, 1] / width**3
    return _splines(np.log(2) + found.logp, found.d_df, on_slant)


@lru_cache(maxsize=128)
def skew_t_density(df: float, slant: float) -> Array:
    """Tabulate the log density, which is twice a t density times a t probability."""
    width = np.hypot(1, slant)
    z = _KNOTS / width
    weight = (df + 1) / (df + z * z)
    limit = slant * z * np.sqrt(weight)
    (value, on_df), found = _log_t(z, df), _t_below(limit, df + 1)
    on_limit = found.d_limits[0]
    on_df += found.d_df + on_limit * limit * (1 - weight) / (2 * (df + 1))
    on_log_z = on_limit * limit * df / (df + z * z) - weight * z * z
    on_slant = on_limit * z * np.sqrt(weight) - (1 + on_log_z) * slant / width**2
    return _splines(np.log(2 / width) + value + found.logp, on_df, on_slant)


class Interpolated:
    """A tabulated function at x (..., sets, points), with parameters for each set."""

    def __init__(
        self, table: Table, x: Array, df: Array, slant: Array | float = 0.0
    ) -> None:
        distinct, which = np.unique(df + 1j * slant, return_inverse=True)
        tables = [table(float(pair.real), float(pair.imag)) for pair in distinct]
        self._tables = np.concatenate(tables, axis=2)
        self._root = np.sqrt(1 + x * x)
        place = np.copysign(np.log(np.abs(x) + self._root), x) * _PER_UNIT
        place += _PIECES / 2 + 1
        piece = np.fmin(np.fmax(place, 0), _PIECES + 1).astype(np.intp)
        self._t, self._piece = place - piece, piece + (_PIECES + 2) * which[:, None]
        a, b, c, d = self._tables[0].take(self._piece, axis=1)
        d *= self._t
        c += d
        b += c * self._t
        self.value = a + b * self._t
        self._slope = b + (c + d) * self._t

    @property
    def slope(self) -> Array:
        """The derivative in x."""
        return self._slope * _PER_UNIT / self._root

    def derivative(self, parameter: int) -> Array:
        """Return the derivative in df (parameter 0) or in the slant (parameter 1)."""
        a, b, c, d = self._tables[1 + parameter].take(self._piece, axis=1)
        return a + self._t * (b + self._t * (c + self._t * d))
