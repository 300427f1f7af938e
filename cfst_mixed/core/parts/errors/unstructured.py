"""A free covariance of the errors over the visits."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from ...data.blocks import Block
from ...data.rows import Rows
from ...numerics.linalg import Array, each, flip
from .correlation import Correlation
from .stage import Whitened


class Unstructured(Correlation):
    """A free covariance over the visits in ``time``: the MMRM of clinical trials.

    ``sigma2`` is the scale of the first visit, ``var_ratio[visit]`` that of each
    other visit over it, and ``corr[a,b]`` the correlation of two visits. It leaves no
    room for D, which is held at 0; the skewed families keep Δ. There may be up to 20
    visits, and a subject may miss any of them.
    """

    by_visit = True
    bound = ("visits", "base")
    visits: tuple[str, ...] = ()
    # Ω / σ² is B M M' B', where M is triangular and ψ says how far it is from I.
    base: Array = np.ones((1, 1))  # B, from the least-squares residuals

    def bind(self, rows: Rows, visits: tuple[str, ...] = ()) -> Unstructured:
        """Return a copy that knows the visits, and about what covariance they have."""
        assert rows.time is not None
        bound, place = copy.copy(self), (rows.group, rows.time.astype(int))
        X = rows.X / np.linalg.norm(rows.X, axis=0)
        e = rows.y - X @ np.linalg.lstsq(X, rows.y, rcond=None)[0]
        table, seen = np.zeros((2, len(rows.sizes), len(visits)))
        reach = 3 * np.quantile(np.abs(e), 0.9) or np.inf
        table[place], seen[place] = np.clip(e, -reach, reach), 1.0
        cov = table.T @ table / (seen.T @ seen)
        sd = np.sqrt(np.diag(cov) + 1e-4 * np.diag(cov).mean())
        values, axes = np.linalg.eigh(cov / sd / sd[:, None])
        values = np.maximum(values, 0) + 0.01 + len(visits) / len(table) / 10
        base = sd[:, None] * np.linalg.cholesky(axes * values @ axes.T)
        bound.visits, bound.base = visits, base / base[0, 0]
        return bound

    @property
    def _pairs(self) -> tuple[Array, ...]:
        return np.tril_indices(len(self.visits), -1)

    @property
    def names(self) -> list[str]:
        visits = self.visits
        pairs = (
            f"corr[{visits[i]},{visits[j]}]" for i, j in zip(*self._pairs, strict=True)
        )
        return [*(f"var_ratio[{visit}]" for visit in visits[1:]), *pairs]

    @property
    def signed(self) -> Any:  # type: ignore[override]
        return np.arange(len(self.names)) >= len(self.visits) - 1

    @property
    def _step(self) -> float:
        """What gives ψ a unit of information a row, as other error parameters have."""
        return float(np.sqrt(len(self.visits)))

    def starts(self) -> Array:
        return np.zeros((1, len(self.names)))

    def _triangle(self, psi: Array) -> Array:
        m, (i, j) = len(self.visits), self._pairs
        out = np.zeros((len(psi), m, m), psi.dtype)
        out[:, i, j], out[:, 0, 0] = self._step * psi[:, m - 1 :], 1.0
        out[:, range(1, m), range(1, m)] = np.exp(self._step * psi[:, : m - 1])
        return out

    def _matrices(self, psi: Array) -> Array:
        root = self.base @ self._triangle(psi)
        return root @ flip(root)

    def matrix(self, psi: Array) -> Array:
        """Return Ω / σ² over the visits, for one ψ (1, k)."""
        return self._matrices(np.atleast_2d(psi))[0]

    def natural(self, psi: Array) -> Array:
        matrices, (i, j) = self._matrices(psi), self._pairs
        ratios = np.einsum("bii->bi", matrices)
        sd = np.sqrt(ratios)
        return np.hstack([ratios[:, 1:], matrices[:, i, j] / (sd[:, i] * sd[:, j])])

    def working(self, values: Array) -> Array:
        m, (i, j) = len(self.visits), self._pairs
        corr = np.tile(np.eye(m), (len(values), 1, 1))
        corr[:, i, j] = corr[:, j, i] = values[:, m - 1 :]
        sd = np.sqrt(np.insert(values[:, : m - 1], 0, 1.0, axis=1))[:, :, None]
        own = np.linalg.inv(self.base) @ (sd * each(np.linalg.cholesky, corr))
        logs = np.log(np.einsum("bii->bi", own)[:, 1:])
        return np.hstack([logs, own[:, i, j]]) / self._step

    def correlation(self, psi: Array, lags: Array) -> Array:
        raise TypeError("An unstructured covariance is no function of the lag.")

    def between(self, psi: Array, first: Array, second: Array) -> Array:
        return self.matrix(psi)[first.astype(int), second.astype(int)]

    def variance(self, psi: Array, time: Array | None) -> Array | float:
        assert time is not None
        return self.between(psi, time, time)

    def collapsed(self, psi: Array) -> Array:
        # B has about the data's covariance, so M is well conditioned at any maximum.
        sizes = np.linalg.svd(np.nan_to_num(self._triangle(psi)), compute_uv=False)
        return sizes[:, -1] < 3e-3 * sizes[:, 0]

    def lost_in_rounding(self, psi: Array) -> bool:
        return False

    def _factors(self, psi: Array, block: Block) -> tuple[Array, Array, Array]:
        """Return each pattern's rows of B and its Cholesky factor, and the patterns."""
        visits, pattern = block.remember("visits", _patterns)
        rows = np.vstack([self.base, 0 * self.base[:1]])[visits]
        root = rows @ self._triangle(psi)[:, None]
        padding = np.eye(visits.shape[1]) * (visits < 0)[:, None]
        return rows, each(np.linalg.cholesky, root @ flip(root) + padding), pattern

    def colour(self, psi: Array, block: Block, noise: Array) -> Array:
        _, lower, pattern = self._factors(psi, block)
        return np.einsum("gij,jg->ig", lower[0, pattern], noise)

    def whiten(self, psi: Array, block: Block, columns: Array) -> Whitened:
        rows, lower, pattern = self._factors(psi, block)
        inverse = each(np.linalg.inv, lower)
        own = inverse[:, pattern]
        out = own @ columns.transpose(1, 3, 2, 0)  # (batch, groups, rows, columns)

        def pullback(bar: Array) -> tuple[Array, Array]:
            bar, M = bar.transpose(1, 3, 2, 0), self._triangle(psi)[:, None]
            left = inverse @ rows
            middle = bar @ flip(out) + np.eye(out.shape[2])
            slope = flip(left)[:, pattern] @ (middle @ (left @ M)[:, pattern])
            (i, j), later = self._pairs, np.arange(1, M.shape[2])
            on_logs = slope[..., later, later] * M[..., later, later]
            d_psi = np.concatenate([on_logs, slope[..., i, j]], axis=2) * -self._step
            return (flip(own) @ bar).transpose(3, 0, 2, 1), d_psi.transpose(2, 0, 1)

        logdet = 2 * np.log(np.einsum("btii->bti", lower)).sum(axis=2)[:, pattern]
        return Whitened(
            np.ascontiguousarray(out.transpose(3, 0, 2, 1)), logdet, pullback
        )


def _patterns(block: Block) -> tuple[Array, Array]:
    """Return the distinct lists of visits, with -1 as padding, and each group's."""
    assert block.time is not None
    visits = np.where(block.present, block.time, -1).astype(int).T
    distinct, pattern = np.unique(visits, axis=0, return_inverse=True)
    return distinct, pattern.ravel()
