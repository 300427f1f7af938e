"""log P(T <= x) for one t law at very many x, from a cubic spline in asinh x.

Its error is about 1e-6, relative in the far tail. The derivatives are the spline's
own, so they agree with its values to rounding.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from .families import log_t_constant
from .linalg import Array
from .orthant import orthant
from .quadrature import rule_for

_PER_UNIT, _REACH = 12, 12
_PIECES = 2 * _PER_UNIT * _REACH


def _cubics(value: Array, slope: Array) -> Array:
    """Return the coefficients (4, pieces + 2), with a straight piece at each end."""
    rise, left, right = np.diff(value), slope[:-1], slope[1:]
    inner = [value[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise]
    first = [value[0] - slope[0], slope[0], 0, 0]
    return np.column_stack([first, np.array(inner), [value[-1], slope[-1], 0, 0]])


@lru_cache(maxsize=128)
def _spline(df: float) -> Array:
    """Return the cubics of the log probability, and of its derivative in df."""
    grid = np.linspace(-_REACH, _REACH, _PIECES + 1)
    x, m = np.sinh(grid), np.full(len(grid), df)
    found = orthant(x[None], np.ones((1, 1, len(x))), m, rule_for(m))
    slope = found.d_limits[0] * np.cosh(grid) / _PER_UNIT
    on_density = (df + 1) / df * x * x / (df + x * x) - np.log1p(x * x / df)
    on_density = on_density / 2 + log_t_constant(df, 1.0)[1]
    cross = slope * (on_density - found.d_df)
    return np.array([_cubics(found.logp, slope), _cubics(found.d_df, cross)])


class LogCdf:
    """The log probabilities of x (..., cells, points), with a df for each cell."""

    def __init__(self, x: Array, df: Array) -> None:
        distinct, which = np.unique(df, return_inverse=True)
        self._tables = np.concatenate([_spline(float(m)) for m in distinct], axis=2)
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

    @property
    def d_df(self) -> Array:
        """The derivative in the degrees of freedom."""
        a, b, c, d = self._tables[1].take(self._piece, axis=1)
        return a + self._t * (b + self._t * (c + self._t * d))
