"""A free covariance of the errors over the visits.

Of all the ways to fill them in, one has the largest determinant. Its inverse is 0 at
the unknown entries, so that those pairs of variables are independent given the rest
(Dempster, 1972). ``known`` is a symmetric mask throughout, with a true diagonal.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from ...data.blocks import Block
from ...data.rows import Rows
from ...numerics.linalg import Array, each, flip
from .structure import Correlation, Whitened, whiten_by_pattern, with_slopes

_MOST_STEPS = 500  # a matrix that can be completed takes some dozens

# At a maximum the covariance is near the residuals' own. Once the ratio of the two has
# a root whose least singular value is this share of the largest, the fit is running to
# a singular matrix.
_SINGULAR = 3e-3


def completed(cov: Array, known: Array) -> Array:
    """Return that matrix, or NaN if no positive definite one has the known entries.

    Its inverse K maximises log det K - tr(K cov). Newton's method, damped as below,
    keeps K positive definite and always converges on such a function.
    """
    i, j = np.nonzero(np.tril(known))
    sd, half = np.sqrt(np.diag(cov)), np.where(i == j, 0.5, 1.0)
    wanted, inverse = cov[i, j] / (sd[i] * sd[j]), np.eye(len(cov))
    for _ in range(_MOST_STEPS * bool((np.abs(wanted[i != j]) < 1).all())):
        try:
            S = np.linalg.inv(inverse)
            gradient = 2 * half * (S[i, j] - wanted)
            hessian = S[i][:, i] * S[j][:, j] + S[i][:, j] * S[j][:, i]
            step = np.linalg.solve(2 * hessian * np.outer(half, half), gradient)
        except np.linalg.LinAlgError:
            break
        size = np.sqrt(abs(step @ gradient))
        inverse[i, j] = inverse[j, i] = inverse[i, j] + step / (1 + size)
        if size < 1e-7:
            return np.where(known, cov, np.linalg.inv(inverse) * np.outer(sd, sd))
    return np.full(cov.shape, np.nan)


def with_zeros(factor: Array, known: Array) -> Array:
    """Fill in lower triangles A (batch, m, m), so that A'A is 0 where not ``known``."""
    out = factor.copy()
    for i, j in np.argwhere(np.tril(~known))[::-1]:
        below = (out[:, i + 1 :, i] * out[:, i + 1 :, j]).sum(axis=1)
        out[:, i, j] = -below / out[:, i, i]
    return out


class Unstructured(Correlation):
    """A free covariance over the visits in ``time``: the MMRM of clinical trials.

    ``sigma2`` is the scale of the first visit, ``var_ratio[visit]`` that of each
    other visit over it, and ``corr[a,b]`` the correlation of two visits. It leaves no
    room for the random effects' scale D, which is held at 0; the skewed families keep
    their skewness. There may be up to 20 visits, and a subject may miss any of them.

    If no subject has both of two visits, their correlation is not a parameter. A
    prediction that needs it takes the two to be independent given the other visits.
    """

    by_visit = True
    needs_distances = False
    bound = ("visits", "base", "apart")
    visits: tuple[str, ...] = ()
    # The covariance over σ² is B M M' B'. The optimiser moves the lower triangle M,
    # which starts as the identity matrix.
    base: Array = np.ones((1, 1))  # B, from the least-squares residuals
    apart: tuple[tuple[int, int], ...] = ()  # the visits that no subject has together

    def bind(self, rows: Rows, visits: tuple[str, ...] = ()) -> Unstructured:
        """Return a copy that knows the visits, and roughly their covariance."""
        assert rows.time is not None
        bound, place = copy.copy(self), (rows.group, rows.time.astype(int))
        X = rows.X / np.linalg.norm(rows.X, axis=0)
        e = rows.y - X @ np.linalg.lstsq(X, rows.y, rcond=None)[0]
        table, seen = np.zeros((2, len(rows.sizes), len(visits)))
        # This is only a start. Outliers are clipped, and a ridge keeps it regular.
        reach = 3 * np.quantile(np.abs(e), 0.9) or np.inf
        table[place], seen[place] = np.clip(e, -reach, reach), 1.0
        together = seen.T @ seen
        cov = table.T @ table / np.maximum(together, 1)
        sd = np.sqrt(np.diag(cov) + 1e-4 * np.diag(cov).mean())
        corr, known = cov / sd / sd[:, None], together > 0
        corr[~known] = np.tril(corr, -1).sum() / max(np.tril(known, -1).sum(), 1)
        values, axes = np.linalg.eigh(corr)
        values = np.maximum(values, 0) + 0.01 + len(visits) / len(table) / 10
        corr = axes * values @ axes.T
        bound.apart = tuple((i, j) for i, j in np.argwhere(np.tril(~known)).tolist())
        corr = completed(corr, known) if bound.apart else corr
        base = sd[:, None] * np.linalg.cholesky(corr)
        bound.visits, bound.base = visits, base / base[0, 0]
        return bound

    @property
    def estimated(self) -> Array:
        """Which entries of the covariance over the visits the data determine."""
        return _estimated(len(self.visits), self.apart)

    @property
    def _pairs(self) -> tuple[Array, ...]:
        return _pairs(len(self.visits), tuple(map(tuple, self.apart)))

    @property
    def names(self) -> list[str]:
        visits, pairs = self.visits, zip(*self._pairs, strict=True)
        ratios = [f"var_ratio[{visit}]" for visit in visits[1:]]
        return ratios + [f"corr[{visits[i]},{visits[j]}]" for i, j in pairs]

    @property
    def signed(self) -> Any:  # type: ignore[override]
        return np.arange(len(self.names)) >= len(self.visits) - 1

    @property
    def _step(self) -> float:
        """The factor that gives a parameter about one unit of information a row."""
        return len(self.visits) ** 0.5

    def starts(self) -> Array:
        return np.zeros((1, len(self.visits) - 1 + len(self._pairs[0])))

    def _triangle(self, psi: Array) -> Array:
        """Return M. The parameters are the logs of its diagonal, and the entries below.

        If some visits are never together, they describe the inverse of M instead, whose
        other entries follow from the zeros in the inverse of the covariance.
        """
        m, (i, j) = len(self.visits), self._pairs
        out = np.zeros((len(psi), m, m), psi.dtype)
        out[:, i, j], out[:, 0, 0] = self._step * psi[:, m - 1 :], 1.0
        np.einsum("bii->bi", out)[:, 1:] = np.exp(self._step * psi[:, : m - 1])
        if not self.apart:
            return out
        back = np.linalg.inv(self.base)
        return back @ each(np.linalg.inv, with_zeros(out @ back, self.estimated))

    def _matrices(self, psi: Array) -> Array:
        root = self.base @ self._triangle(psi)
        return root @ flip(root)

    def matrix(self, psi: Array) -> Array:
        """Return the covariance over the visits, divided by σ², for one fit."""
        return self._matrices(np.atleast_2d(psi))[0]

    def natural(self, psi: Array) -> Array:
        return self.of_matrices(self._matrices(psi))

    def of_matrices(self, matrices: Array) -> Array:
        """Return the parameters that users see, from covariances over σ²."""
        ratios, (i, j) = np.einsum("bii->bi", matrices), self._pairs
        sd = np.sqrt(ratios)
        return np.hstack([ratios[:, 1:], matrices[:, i, j] / (sd[:, i] * sd[:, j])])

    def working(self, values: Array) -> Array:
        m, (i, j) = len(self.visits), self._pairs
        corr = np.tile(np.eye(m), (len(values), 1, 1))
        corr[:, i, j] = corr[:, j, i] = values[:, m - 1 :]
        sd = np.sqrt(np.insert(values[:, : m - 1], 0, 1.0, axis=1))[:, :, None]
        if self.apart:
            corr = np.array([completed(own, self.estimated) for own in corr])
        root, back = sd * each(np.linalg.cholesky, corr), np.linalg.inv(self.base)
        own = self._inverse_triangle(root, back) if self.apart else back @ root
        logs = np.log(np.einsum("bii->bi", own)[:, 1:])
        return np.hstack([logs, own[:, i, j]]) / self._step

    def _inverse_triangle(self, root: Array, back: Array) -> Array:
        """Return the T for which T B⁻¹ equals root⁻¹ wherever a pair is estimated."""
        wanted, out = each(np.linalg.inv, root), np.zeros(root.shape)
        for i, free in enumerate(np.tril(self.estimated)):
            out[:, i, free] = wanted[:, i, free] @ np.linalg.inv(back[free][:, free])
        return out

    def correlation(self, psi: Array, lags: Array) -> Array:
        raise TypeError("An unstructured covariance is not a function of the lag.")

    def between(self, psi: Array, first: Array, second: Array) -> Array:
        return self.matrix(psi)[first.astype(int), second.astype(int)]

    def variance(self, psi: Array, time: Array | None) -> Array | float:
        assert time is not None
        return self.between(psi, time, time)

    def collapsed(self, psi: Array) -> Array:
        sizes = np.linalg.svd(np.nan_to_num(self._triangle(psi)), compute_uv=False)
        return sizes[:, -1] < _SINGULAR * sizes[:, 0]

    def lost_in_rounding(self, psi: Array) -> bool:
        return False

    def _factors(self, psi: Array, block: Block) -> tuple[Array, Array, Array]:
        """Return each pattern's rows of B and Cholesky factor, and each group's."""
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

        def score(inverse: Array, white: Array, bar: Array) -> Array:
            M, left = self._triangle(psi)[:, None], inverse @ rows
            middle = bar @ flip(white) + np.eye(white.shape[2])
            # Minus the derivative in M.
            slope = flip(left)[:, pattern] @ (middle @ (left @ M)[:, pattern])
            return -self._on_psi(psi, M, slope).transpose(2, 0, 1)

        return whiten_by_pattern(lower, pattern, columns, score)

    def over_visits(
        self, psi: Array, time: Array | None, together: Array
    ) -> tuple[Array, Callable[[Array], Array]]:
        assert time is not None
        rows, M = self.base[time.astype(int)], self._triangle(psi)
        root = rows @ M

        def pullback(on_matrices: Array) -> Array:
            slope = 2 * rows.T @ on_matrices @ root
            return self._on_psi(psi, M[:, None], slope[:, None])[:, 0]

        return root @ flip(root), pullback

    def _on_psi(self, psi: Array, M: Array, slope: Array) -> Array:
        """Turn derivatives (batch, groups, m, m) in M into (batch, groups, k) in ψ."""
        if self.apart:
            on_psi = with_slopes(self._triangle, psi)[1]
            return np.einsum("bgij,kbij->bgk", slope, on_psi, optimize=True)
        (i, j), later = self._pairs, np.arange(1, M.shape[2])
        on_logs = slope[..., later, later] * M[..., later, later]
        return np.concatenate([on_logs, slope[..., i, j]], axis=2) * self._step


def _estimated(visits: int, apart: tuple[tuple[int, int], ...]) -> Array:
    out = np.ones((visits, visits), bool)
    for i, j in apart:
        out[i, j] = out[j, i] = False
    return out


@lru_cache(maxsize=64)
def _pairs(visits: int, apart: Any) -> tuple[Array, ...]:
    """Return the later and the earlier visit of each correlation."""
    return np.nonzero(np.tril(_estimated(visits, apart), -1))


def _patterns(block: Block) -> tuple[Array, Array]:
    """Return the distinct lists of visits, with -1 as padding, and each group's."""
    assert block.time is not None
    visits = np.where(block.present, block.time, -1).astype(int).T
    # As strings of bytes, which sort far faster than the rows of a matrix.
    lists = np.ascontiguousarray(visits + 2, np.uint8).view(f"S{visits.shape[1]}")
    _, first, pattern = np.unique(lists[:, 0], return_index=True, return_inverse=True)
    return visits[first], pattern
