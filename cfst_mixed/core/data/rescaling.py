"""The change to inner units, in which the data are well conditioned.

The inner y is the residual of a robust regression, divided by a robust scale. X has
orthogonal columns. So has Z, unless D or Δ has fixed zeros, which rotation would lose.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..numerics.linalg import Array, triangle, upper_inverse
from .rows import Rows


class Centring(NamedTuple):
    """The map of some columns W to (W - centre) to_inner, and that matrix's inverse."""

    centre: Array
    to_inner: Array
    back: Array

    @classmethod
    def of(cls, columns: Array) -> Centring:
        """Return the map that centres these columns and makes them orthogonal."""
        centre = columns.mean(axis=0)
        return cls(centre, *_axes(columns - centre)[:2])


@dataclass(frozen=True, eq=False)
class Rescaling:
    """The maps between the caller's units and the inner ones.

    The inner response is (y - X origin) / scale, and the inner designs are X to_x and
    Z to_z.
    """

    origin: Array
    scale: float
    to_x: Array
    to_z: Array
    from_x: Array
    from_z: Array
    z_size: Array  # (q, q): |z_size b| is the root mean square of inner Z b
    z_on_x: Array  # (p, q): the regression of inner Z on inner X
    columns: dict[str, Centring]  # for the parts whose columns are centred, by key
    outer: tuple[tuple[Array, Array], ...]  # to_z and from_z of each outer factor
    strata: tuple[Array, ...] = ()  # z_on_x, with Z set to 0 outside each stratum

    @classmethod
    def of(
        cls, rows: Rows, masked: tuple[bool, ...], centred: Iterable[str]
    ) -> Rescaling:
        """Choose the units; ``masked`` is for Z, and then for each outer Z."""
        n = len(rows.y)
        to_x, from_x, _ = _axes(rows.X)
        to_z, from_z, z_size = _axes(rows.Z, masked[0])
        origin, scale = _robust_fit(rows.response, rows.X, to_x)
        if rows.weights is not None:
            scale *= np.sqrt(np.median(rows.weights))

        def on_x(index: Array | slice) -> Array:
            return to_x.T @ (rows.X[index].T @ (rows.Z[index] @ to_z)) / n

        z_on_x, codes = on_x(slice(None)), rows.stratum
        strata = () if codes is None else range(codes.max() + 1)
        outer = zip(rows.outer, masked[1:], strict=True)
        return cls(
            *(origin, scale, to_x, to_z, from_x, from_z, z_size @ to_z, z_on_x),
            {key: Centring.of(rows.columns[key]) for key in centred},
            tuple(_axes(factor.Z, own)[:2] for factor, own in outer),
            tuple(on_x(np.asarray(codes == stratum)) for stratum in strata),
        )

    def z_on_x_in(self, stratum: int) -> Array:
        """Return ``z_on_x``, with Z counted only in the rows of one stratum."""
        return self.strata[stratum] if self.strata else self.z_on_x

    def inner_columns(self, rows: Rows) -> dict[str, Array]:
        """Return the parts' columns in inner units."""
        return rows.columns | {
            key: (rows.columns[key] - own.centre) @ own.to_inner
            for key, own in self.columns.items()
            if key in rows.columns
        }

    def response(self, rows: Rows) -> Array:
        """Return the inner y, with a censored row at its limit."""
        return (rows.response - rows.X @ self.origin) / self.scale


def _axes(matrix: Array, masked: bool = False) -> tuple[Array, Array, Array]:
    """Return the map to inner columns, its inverse, and the QR factor R over √n."""
    upper = triangle(matrix) / np.sqrt(len(matrix))
    back = np.diag(np.linalg.norm(upper, axis=0)) if masked else upper
    return upper_inverse(back), back, upper


def _robust_fit(y: Array, X: Array, to_x: Array) -> tuple[Array, float]:
    """Regress on clipped residuals until their spread settles."""
    beta, left, spread = np.zeros(X.shape[1]), y, np.inf
    for _ in range(20):
        step = np.clip(left, -4 * spread, 4 * spread) @ X / len(y)
        beta = beta + to_x @ (to_x.T @ step)
        left, before = y - X @ beta, spread
        size = np.abs(left)
        # The 80% quantile of |residual| is 1.28 σ for normal errors. A median would be
        # 0 if over half of the rows were fitted exactly.
        place = int(0.8 * (len(y) - 1))
        spread = float(np.partition(size, place)[place])
        if spread < 1e-12 * size.max():
            return beta, float(size.mean())
        if spread >= 0.8 * before:
            break
    return beta, spread / 1.28 or 1.0
