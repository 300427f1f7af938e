"""The independent units of data with outer factors, and linear algebra within them.

All the outer effects stand in one vector: factor after factor, and within a factor
level after level. Their curvature matrix has a diagonal block for each unit, and is
stored as the entries of those blocks, laid end to end.
"""

from __future__ import annotations

from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack, solve_triangular
from scipy.sparse.csgraph import connected_components

from ...data.rows import Rows
from ...numerics.linalg import Array, flip

# From this size, LAPACK on one block at a time is faster than NumPy on all of them.
_LARGE_BLOCK = 48


class EqualUnits(NamedTuple):
    """The units that have the same number of effects."""

    units: Array
    effects: Array  # (units, size): their places in the vector of effects
    stored: slice  # where their blocks are stored


class Links:
    """The units, which are sets of groups that share no outer level with the rest."""

    def __init__(self, rows: Rows) -> None:
        n_groups = len(rows.sizes)
        self.levels = [int(factor.code.max()) + 1 for factor in rows.outer]
        widths = [factor.Z.shape[1] for factor in rows.outer]
        self._first = np.cumsum([0, *np.multiply(self.levels, widths)])
        self.size = int(self._first[-1])  # the number of effects
        # The graph has a node for each group and each level, and an edge for each row.
        nodes = n_groups + np.cumsum([0, *self.levels])
        ends = np.concatenate([f.code + nodes[j] for j, f in enumerate(rows.outer)])
        edges = (np.tile(rows.group, len(rows.outer)), ends)
        graph = sparse.coo_matrix((np.ones(len(ends), bool), edges), (nodes[-1],) * 2)
        self.count, unit = connected_components(graph, directed=False)
        self.of_group: Array = unit[:n_groups]
        self.of_effect: Array = unit[n_groups:].repeat(np.repeat(widths, self.levels))
        self.sizes = np.bincount(self.of_effect, minlength=self.count)

    def joined(self) -> Links:
        """Return the same effects as one unit. Call it before any block is stored."""
        out = copy(self)
        out.of_group, out.of_effect = 0 * self.of_group, 0 * self.of_effect
        out.count, out.sizes = 1, np.array([self.size])
        return out

    @cached_property
    def by_size(self) -> list[EqualUnits]:
        """The units, from the smallest to the largest."""
        order = np.lexsort((self.of_effect, self.sizes[self.of_effect]))
        out, start = [], 0
        for size in np.unique(self.sizes):
            effects = order[self.sizes[self.of_effect[order]] == size].reshape(-1, size)
            stored = slice(start, start := start + size * effects.size)
            out.append(EqualUnits(self.of_effect[effects[:, 0]], effects, stored))
        return out

    @property
    def n_entries(self) -> int:
        """The number of entries in all the blocks."""
        return int(self.sizes @ self.sizes)

    @cached_property
    def _row_and_column(self) -> Array:
        out = np.empty((2, self.size), np.int64)
        for _, effects, stored in self.by_size:
            size = effects.shape[1]
            out[0, effects.ravel()] = stored.start + size * np.arange(effects.size)
            out[1, effects] = np.arange(size)
        return out

    @property
    def place_in_unit(self) -> Array:
        """The number of each effect within its unit, from 0."""
        return self._row_and_column[1]

    def entry(self, row: Array, column: Array) -> Array:
        """Return where the entry for two effects of the same unit is stored."""
        return self._row_and_column[0, row] + self.place_in_unit[column]

    def effects_of(self, factor: int) -> Array:
        """Return the places (levels, k) of a factor's effects."""
        places = np.arange(self._first[factor], self._first[factor + 1])
        return places.reshape(self.levels[factor], -1)

    def sum_groups(self, values: Array) -> Array:
        """Add up values (batch, groups) within each unit."""
        return sum_by(self.of_group, values, self.count)

    def sum_effects(self, values: Array) -> Array:
        """Add up values (batch, effects) within each unit."""
        return sum_by(self.of_effect, values, self.count)


def sum_by(index: Array, values: Array, count: int) -> Array:
    """Add up values (batch, *index.shape) by their index, into (batch, count)."""
    batch = len(values)
    places = index.ravel() + count * np.arange(batch)[:, None]
    sums = np.bincount(places.ravel(), values.ravel(), batch * count)
    return sums.reshape(batch, count)


class BlockCholesky:
    """The factorisation L L' of I + A, from the stored entries (batch, entries) of A.

    The entries are overwritten. A block that is not positive definite is replaced by
    I, and is false in ``valid`` (batch, units).
    """

    def __init__(self, links: Links, entries: Array) -> None:
        self.links, batch = links, len(entries)
        self.log_diagonal = np.zeros((batch, links.size))
        self.valid = np.ones((batch, links.count), bool)
        self._lowers = []
        for units, effects, stored in links.by_size:
            blocks = entries[:, stored].reshape(batch, *effects.shape, -1)
            lower, self.valid[:, units] = _cholesky(blocks)
            self.log_diagonal[:, effects] = np.log(np.einsum("...ii->...i", lower))
            self._lowers.append(lower)

    @cached_property
    def _inverses(self) -> list[Array]:
        return [_inverse(lower) for lower in self._lowers]

    @cached_property
    def inverse(self) -> Array:
        """The stored entries of the inverse."""
        entries = [a.reshape(len(a), -1) for a in self._inverses]
        return entries[0] if len(entries) == 1 else np.concatenate(entries, axis=1)

    def solve(self, vectors: Array) -> Array:
        """Apply the inverses to vectors (..., batch, effects); one may serve all."""
        out = np.empty(vectors.shape)
        for j, (_, effects, _) in enumerate(self.links.by_size):
            own, lower = vectors[..., effects], self._lowers[j]
            if effects.shape[1] < _LARGE_BLOCK:
                out[..., effects] = (self._inverses[j] @ own[..., None])[..., 0]
                continue
            for b, u in np.ndindex(own.shape[-3:-1]):
                upper = lower[b % len(lower), u].T
                out[..., b, effects[u]] = lapack.dpotrs(upper, own[..., b, u, :].T)[0].T
        return out

    def correlate(self, white: Array) -> Array:
        """Give white noise (draws, effects) the first inverse as its covariance."""
        out = np.empty(white.shape)
        for j, (_, effects, _) in enumerate(self.links.by_size):
            own, lower = np.moveaxis(white[:, effects], 0, 2), self._lowers[j]
            if effects.shape[1] < _LARGE_BLOCK:
                own = np.linalg.solve(flip(lower[0]), own)
            else:
                own = np.array(list(map(solve_triangular, flip(lower[0]), own)))
            out[:, effects] = np.moveaxis(own, 2, 0)
        return out


def _cholesky(blocks: Array) -> tuple[Array, Array]:
    size, valid = blocks.shape[-1], np.asarray(np.isfinite(blocks).all(axis=(2, 3)))
    np.einsum("...ii->...i", blocks)[...] += 1
    if size >= _LARGE_BLOCK:
        for at in np.ndindex(valid.shape):
            upper, failed = lapack.dpotrf(blocks[at].T, clean=True, overwrite_a=True)
            valid[at] &= not failed
            blocks[at] = upper.T if valid[at] else np.eye(size)
        return blocks, valid
    blocks[~valid] = np.eye(size)
    try:
        return np.linalg.cholesky(blocks), valid
    except np.linalg.LinAlgError:
        values = np.linalg.eigvalsh(blocks)
        valid &= values[..., 0] > 1e-14 * values[..., -1]
        blocks[~valid] = np.eye(size)
        return np.linalg.cholesky(blocks), valid


def _inverse(lower: Array) -> Array:
    if lower.shape[-1] < _LARGE_BLOCK:
        half = np.linalg.inv(lower)
        return flip(half) @ half
    out = np.empty(lower.shape)
    for at in np.ndindex(lower.shape[:2]):
        half = lapack.dpotri(lower[at].T)[0]
        np.add(half, half.T, out=out[at])
        np.einsum("ii->i", out[at])[...] /= 2
    return out
