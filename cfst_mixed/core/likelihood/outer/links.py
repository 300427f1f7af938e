"""Which groups and outer levels hang together, and algebra within each such unit.

All outer effects stand in one vector: factor after factor, and within a factor level
after level. Their curvature matrix has a diagonal block for each unit.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components

from ...data.rows import Rows
from ...numerics.linalg import Array, flip

MAX_LINKED = 8000  # effects in one unit, whose curvature is a dense matrix
_LARGE = 48  # from this size, blocks are factored one at a time


class Bucket(NamedTuple):
    """The units of one size."""

    units: Array
    columns: Array  # (units, size)
    cells: slice  # of the flat storage of all blocks


class Links:
    """The units: sets of groups that share no outer level with the rest."""

    def __init__(self, rows: Rows) -> None:
        count = len(rows.sizes)
        self.levels = [int(factor.code.max()) + 1 for factor in rows.outer]
        self.widths = [factor.Z.shape[1] for factor in rows.outer]
        nodes = count + np.cumsum([0, *self.levels])
        ends = np.concatenate(
            [f.code + n for f, n in zip(rows.outer, nodes, strict=False)]
        )
        edges = (np.tile(rows.group, len(rows.outer)), ends)
        graph = sparse.coo_matrix((np.ones(len(ends), bool), edges), (nodes[-1],) * 2)
        self.count, unit = connected_components(graph, directed=False)
        self.of_group: Array = unit[:count]
        self.of_column: Array = np.repeat(
            unit[count:], np.repeat(self.widths, self.levels)
        )
        self.first = np.cumsum([0, *np.multiply(self.levels, self.widths)])
        self.size = int(self.first[-1])
        self.sizes = np.bincount(self.of_column, minlength=self.count)

    def joined(self) -> Links:
        """Return the same effects as one unit, in their own order."""
        out = object.__new__(Links)
        out.levels, out.widths, out.first = self.levels, self.widths, self.first
        out.of_group, out.of_column = 0 * self.of_group, 0 * self.of_column
        out.count, out.size, out.sizes = 1, self.size, np.array([self.size])
        return out

    @cached_property
    def buckets(self) -> list[Bucket]:
        """The units, by size."""
        order = np.lexsort((self.of_column, self.sizes[self.of_column]))
        out, column, cell = [], 0, 0
        for size, count in zip(*np.unique(self.sizes, return_counts=True), strict=True):
            columns = order[column : (column := column + size * count)].reshape(
                count, size
            )
            cells = slice(cell, cell := cell + count * size * size)
            out.append(Bucket(self.of_column[columns[:, 0]], columns, cells))
        return out

    @property
    def cells(self) -> int:
        """The length of the flat storage."""
        return int(self.buckets[-1].cells.stop)

    @cached_property
    def _places(self) -> Array:
        out = np.empty((2, self.size), np.int64)
        for _, columns, cells in self.buckets:
            size = columns.shape[1]
            out[0, columns.ravel()] = cells.start + size * np.arange(columns.size)
            out[1, columns] = np.arange(size)
        return out

    def cell(self, row: Array, column: Array) -> Array:
        """Return where entries of one unit's block stand in the flat storage."""
        return self._places[0, row] + self._places[1, column]

    def columns(self, factor: int) -> Array:
        """Return the places (levels, k) of a factor's effects."""
        own = np.arange(self.first[factor], self.first[factor + 1])
        return own.reshape(self.levels[factor], -1)


def sum_by(index: Array, values: Array, count: int) -> Array:
    """Add up values (batch, *index.shape) by their index, into (batch, count)."""
    batch = len(values)
    spread = index.ravel() + count * np.arange(batch)[:, None]
    return np.bincount(spread.ravel(), values.ravel(), batch * count).reshape(
        batch, count
    )


class Factored:
    """I + A for block-diagonal matrices A in flat storage, (batch, cells).

    A block that is not positive definite counts as I, and ``valid`` says so.
    """

    def __init__(self, links: Links, flat: Array) -> None:
        self.links, self.batch = links, len(flat)
        self.logs = np.zeros((len(flat), links.size))  # of the factors' diagonals
        self.valid = np.ones((len(flat), links.count), bool)
        self.lowers = []
        for units, columns, cells in links.buckets:
            size = columns.shape[1]
            blocks = flat[:, cells].reshape(len(flat), len(units), size, size)
            lower, self.valid[:, units] = _cholesky(blocks)
            self.logs[:, columns] = np.log(np.einsum("...ii->...i", lower))
            self.lowers.append(lower)

    @cached_property
    def inverses(self) -> list[Array]:
        """Each bucket's inverses, (batch, units, size, size)."""
        return [_inverse(lower) for lower in self.lowers]

    @cached_property
    def inverse(self) -> Array:
        """The inverses in flat storage."""
        flat = [a.reshape(self.batch, -1) for a in self.inverses]
        return flat[0] if len(flat) == 1 else np.concatenate(flat, axis=1)

    def solve(self, vectors: Array) -> Array:
        """Apply the inverse to vectors (..., batch, size)."""
        out = np.empty(vectors.shape)
        for j, (_, columns, _) in enumerate(self.links.buckets):
            own, lower = vectors[..., columns], self.lowers[j]
            if columns.shape[1] < _LARGE or vectors.ndim > 2:
                out[..., columns] = (self.inverses[j] @ own[..., None])[..., 0]
                continue
            for b, u in np.ndindex(lower.shape[:2]):
                out[b, columns[u]] = lapack.dpotrs(lower[b, u].T, own[b, u])[0]
        return out


def _cholesky(blocks: Array) -> tuple[Array, Array]:
    size = blocks.shape[-1]
    blocks, valid = blocks + np.eye(size), np.ones(blocks.shape[:2], bool)
    if size >= _LARGE:
        for at in np.ndindex(valid.shape):
            upper, failed = lapack.dpotrf(blocks[at].T, clean=True, overwrite_a=True)
            valid[at] = not failed and np.isfinite(np.diag(upper)).all()
            blocks[at] = upper.T if valid[at] else np.eye(size)
        return blocks, valid
    valid &= np.isfinite(blocks).all(axis=(2, 3))
    blocks[~valid] = np.eye(size)
    try:
        return np.linalg.cholesky(blocks), valid
    except np.linalg.LinAlgError:
        values = np.linalg.eigvalsh(blocks)
        valid &= values[..., 0] > 1e-14 * values[..., -1]
        blocks[~valid] = np.eye(size)
        return np.linalg.cholesky(blocks), valid


def _inverse(lower: Array) -> Array:
    if lower.shape[-1] < _LARGE:
        half = np.linalg.inv(lower)
        return flip(half) @ half
    out = np.empty(lower.shape)
    for at in np.ndindex(lower.shape[:2]):
        half = lapack.dpotri(lower[at].T)[0]
        np.add(half, half.T, out=out[at])
        np.einsum("ii->i", out[at])[...] /= 2
    return out
