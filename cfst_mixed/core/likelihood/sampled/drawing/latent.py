"""Draws of x = (W, S) from a normal law with S > 0, and their derivatives.

The log density is -x̃' P x̃ / 2, where x̃ is x with a 1 appended. One Cholesky
factor of P gives the integral, S by the sequential method of Geweke, Hajivassiliou
and Keane, and W given S. P is at least U I, so D and Δ may be singular.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

from ....numerics.linalg import Array, dot

_LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)


@lru_cache(maxsize=32)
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
        if (deep := centre < -30).any():
            self._log_mass[deep] = log = log_ndtr(centre[deep])
            self._below[deep] = ndtri_exp(log + np.log(uniform[deep]))
        self.value = centre - self._below
        self.log_weight = self._log_mass + tilt * (self._below - tilt / 2)

    def slopes(self) -> tuple[Array, Array]:
        """Return the derivatives of the value and the log weight in the centre."""
        # Capped, since a draw of no weight must not give inf times 0.
        half = -0.5 * self._centre**2
        follow = self._uniform * np.exp(np.minimum(half + 0.5 * self._below**2, 30))
        hazard = np.exp(np.minimum(half - self._log_mass - _LOG_ROOT_2PI, 30))
        return 1 - follow, hazard + self._tilt * follow


class Latent:
    """The draws x̃, (k + 1, twins, lanes, points). Twins share S.

    Parameters
    ----------
    packed : (entries, lanes, points)
        The lower triangle of P, which is overwritten.
    floor : (lanes, points)
        U, below which only rounding can take a pivot.
    normal : (q, twins, lanes, points)
    uniform : (r, lanes, points)
    tilt : (lanes, r)
    """

    def __init__(
        self, packed: Array, floor: Array, normal: Array, uniform: Array, tilt: Array
    ) -> None:
        q, k = len(normal), len(normal) + len(uniform)
        self._q, self._packed = q, packed
        self._factor = factor = _columns(packed, k + 1)
        volume = np.ones(floor.shape)
        for j, column in enumerate(factor[:k]):
            np.sqrt(np.maximum(column[0], floor), out=column[0])
            column[1:] /= column[0]
            volume *= column[0]
            for i in range(1, len(column)):
                factor[j + i] -= column[i:] * column[i]
        self.log_weight = -0.5 * factor[k][0] - np.log(volume / 2 ** (k - q))
        self.x = x = np.empty((k + 1, *normal.shape[1:]))
        x[k] = 1.0
        self._skewing: dict[int, _Truncated] = {}
        for j in reversed(range(k)):
            column, first = factor[j], max(j + 1, q)
            centre = -column[-1]
            for i in range(first, k):
                centre -= column[i - j] * x[i, 0]
            if j >= q:
                drawn = _Truncated(centre, tilt[:, j - q, None], uniform[j - q])
                self._skewing[j], value = drawn, drawn.value
                self.log_weight += drawn.log_weight
            else:
                value = centre + normal[j]
                for i in range(j + 1, q):
                    value -= column[i - j] * x[i]
            np.divide(value, column[0], out=x[j])

    def tilts(self) -> Array:
        """Return how the later draws' masses pull on each S, (r, lanes, points)."""
        q, factor = self._q, self._factor
        pull = np.zeros((len(self._skewing), *self.log_weight.shape))
        for j in range(q, q + len(pull) - 1):
            follow, slope = self._skewing[j].slopes()
            on_centre = slope + follow * pull[j - q]
            for i in range(j + 1, q + len(pull)):
                pull[i - q] -= on_centre * factor[j][i - j] / factor[i][0]
        return pull

    def pullback(self, weight: Array, x_bar: Array | None) -> Array:
        """Return the derivative in ``packed`` of Σ weight log_weight + x_bar x."""
        q, factor, x = self._q, self._factor, self.x
        k, out = len(x) - 1, np.zeros(self._packed.shape)
        bars = _columns(out, k + 1)
        s_bar = np.zeros((k - q, *weight.shape))
        if x_bar is not None:
            s_bar += x_bar[q:k].sum(axis=1)
            for j in range(q):
                own = x_bar[j] / factor[j][0]
                both = own.sum(axis=0)
                bars[j][: q - j] = -np.einsum("itlm,tlm->ilm", x[j:q], own)
                bars[j][q - j :] = x[q:, 0] * -both
                x_bar[j + 1 : q] -= factor[j][1 : q - j, None] * own
                s_bar -= factor[j][q - j : -1] * both
        for j in range(q, k):
            follow, slope = self._skewing[j].slopes()
            own = s_bar[j - q] / factor[j][0]
            on_centre = own * follow + weight * slope
            bars[j][0] = -own * x[j, 0]
            bars[j][1:] = x[j + 1 :, 0] * -on_centre
            s_bar[j + 1 - q :] -= factor[j][1:-1] * on_centre
        bars[k][0] = -0.5 * weight
        for j in reversed(range(k)):
            column, bar = factor[j], bars[j]
            for i in range(1, len(column)):
                bar[i:] -= bars[j + i] * column[i]
                bar[i] -= dot(bars[j + i], column[i:])
            bar[1:] /= column[0]
            bar[0] -= weight / column[0] + dot(bar[1:], column[1:])
            bar[0] /= 2 * column[0]
        return out
