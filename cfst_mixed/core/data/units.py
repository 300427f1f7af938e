"""The change to inner units, in which the data are well conditioned.

Inside, y is a robust regression's residual over its spread, X has orthogonal
columns, and so has Z unless fixed zeros tie the model to its columns.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from ..numerics.linalg import Array, triangle, upper_inverse
from ..parts.parameters import Layout, Parameters
from ..parts.stage import with_slopes
from .rows import Rows


@dataclass(frozen=True, eq=False)
class Units:
    """Inner data are (y - X origin) / scale, X @ to_x and Z @ to_z."""

    origin: Array
    scale: float
    to_x: Array
    to_z: Array
    from_x: Array
    from_z: Array
    z_size: Array  # (q, q): |z_size b| is the root mean square of inner Z b
    z_on_x: Array  # (p, q): the regression of inner Z on inner X

    @classmethod
    def of(cls, rows: Rows, masked: bool) -> Units:
        """Choose the units for these rows."""
        n = len(rows.y)
        from_x, z_size = triangle(rows.X) / np.sqrt(n), triangle(rows.Z) / np.sqrt(n)
        from_z = np.diag(np.linalg.norm(z_size, axis=0)) if masked else z_size
        to_x, to_z = upper_inverse(from_x), upper_inverse(from_z)
        origin, scale = _robust_fit(rows.y, rows.X, to_x)
        if rows.weights is not None:
            scale *= np.sqrt(np.median(rows.weights))
        z_on_x = to_x.T @ (rows.X.T @ (rows.Z @ to_z)) / n
        return cls(origin, scale, to_x, to_z, from_x, from_z, z_size @ to_z, z_on_x)

    def response(self, rows: Rows) -> Array:
        """Return the inner y."""
        return (rows.y - rows.X @ self.origin) / self.scale

    def to_user(self, inner: Parameters) -> Parameters:
        """Return the parameters in the caller's units."""
        return replace(
            inner,
            beta=self.origin + self.scale * inner.beta @ self.to_x.T,
            sigma2=self.scale**2 * inner.sigma2,
            root=self.scale * self.to_z @ inner.root,
            Delta=self.scale * self.to_z @ inner.Delta,
        )

    def to_inner(self, user: Parameters) -> Parameters:
        """Invert ``to_user``."""
        return replace(
            user,
            beta=(user.beta - self.origin) @ self.from_x.T / self.scale,
            sigma2=user.sigma2 / self.scale**2,
            root=self.from_z @ user.root / self.scale,
            Delta=self.from_z @ user.Delta / self.scale,
        )

    def _linear(self, layout: Layout, x: Array, z: Array) -> Array:
        d = layout.full_d(np.eye(len(layout.d_index[0])))
        skew = layout.full_skew(np.eye(len(layout.skew_index[0])))
        rest = np.eye(layout.size - layout.at["errors"].start)
        on_d, on_skew = layout.free_d(z @ d @ z.T).T, layout.free_skew(z @ skew).T
        return block_diag(x, 1.0, on_d, on_skew, rest)

    def _curved(self, layout: Layout, inner: Parameters) -> tuple[Array, Array]:
        """Return the places of σ² and the error parameters, and their Jacobian."""
        every = np.arange(layout.size)
        places = np.r_[every[layout.at["sigma2"]], every[layout.at["errors"]]]

        def natural(z: Array) -> Array:
            sigma2 = self.scale**2 * np.exp(z[:, 0])
            return np.column_stack([sigma2, layout.errors.natural(z[:, 1:], sigma2)])

        working = np.column_stack([np.log(inner.sigma2), inner.psi])
        return places, with_slopes(natural, working)[1].transpose(1, 2, 0)

    def jacobian(self, layout: Layout, inner: Parameters) -> Array:
        """Return d(user's vector) / d(score coordinates), (batch, size, size).

        The score's coordinates are the inner β, log σ², D, Δ, ψ and ν.
        """
        linear = self._linear(layout, self.scale * self.to_x, self.scale * self.to_z)
        out = np.tile(linear, (len(inner), 1, 1))
        places, curved = self._curved(layout, inner)
        out[:, places[:, None], places] = curved
        return out

    def user_scores(self, layout: Layout, inner: Parameters, scores: Array) -> Array:
        """Turn scores (batch, rows, size) into those for the user's vector."""
        out = scores @ self._linear(
            layout, self.from_x / self.scale, self.from_z / self.scale
        )
        places, curved = self._curved(layout, inner)
        # A correlation that has underflowed to 0 has no slope, and so no score.
        stuck = np.abs(curved).sum(axis=2) == 0
        curved += stuck[:, :, None] * np.eye(len(places))
        solved = scores[:, :, places] @ np.linalg.inv(curved)
        out[:, :, places] = np.where(stuck[:, None], np.nan, solved)
        return out


def _robust_fit(y: Array, X: Array, to_x: Array) -> tuple[Array, float]:
    """Regress on clipped residuals until their spread settles."""
    beta, left, spread = np.zeros(X.shape[1]), y, np.inf
    for _ in range(20):
        step = np.clip(left, -4 * spread, 4 * spread) @ X / len(y)
        beta = beta + to_x @ (to_x.T @ step)
        left, before = y - X @ beta, spread
        size = np.abs(left)
        # Not a median: over half of the rows may be fitted exactly.
        place = int(0.8 * (len(y) - 1))
        spread = float(np.partition(size, place)[place])
        if spread < 1e-12 * size.max():
            return beta, float(size.mean())
        if spread >= 0.8 * before:
            break
    return beta, spread / 1.28 or 1.0
