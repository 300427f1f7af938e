"""Dense algebra on the diagonal blocks of sparse matrices."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from .linalg import Array

Sparse = Any  # SciPy's sparse arrays have no type annotations


class BlockPattern:
    """The entries of a square matrix whose row and column have the same label.

    Such a matrix is block diagonal, once its rows are sorted by label. It can be held
    in three ways: as a sparse matrix, as a flat vector of those entries, or as stacks
    of dense blocks, with one stack for each size of block.

    Attributes
    ----------
    indices : list of ndarray
        For each stack, the rows of its blocks, (blocks, size).
    first, second : ndarray
        The row and the column of each entry of the flat vector.
    """

    def __init__(self, label: Array) -> None:
        size = np.bincount(label)[label]
        order = np.lexsort((label, size))
        sizes, starts = np.unique(size[order], return_index=True)
        pieces = zip(np.split(order, starts[1:]), sizes, strict=False)
        self.indices = [rows.reshape(-1, n) for rows, n in pieces]
        self._start, self._place = np.empty((2, len(label)), int)
        self._start[order] = np.cumsum(size[order]) - size[order]
        for rows in self.indices:
            self._place[rows] = np.arange(rows.shape[1])
        self.first = np.repeat(order, size[order])
        columns = [rows.repeat(rows.shape[1], axis=0).ravel() for rows in self.indices]
        self.second = np.concatenate([order[:0], *columns])

    def flat(self, matrix: Sparse) -> Array:
        """Return the entries of a sparse matrix that has none outside the blocks."""
        entries = sparse.coo_array(matrix)
        at = self._start[entries.row] + self._place[entries.col]
        return np.bincount(at, entries.data, len(self.first)).astype(float, copy=False)

    def sparse(self, flat: Array) -> Sparse:
        """Return the sparse matrix with these entries."""
        shape = (len(self._start),) * 2
        return sparse.csr_array((flat, (self.first, self.second)), shape)

    def stacks(self, flat: Array) -> list[Array]:
        """Return the dense blocks, as an array (blocks, size, size) for each size."""
        shapes = [(*rows.shape, rows.shape[1]) for rows in self.indices]
        pieces = np.split(flat, np.cumsum([np.prod(shape) for shape in shapes])[:-1])
        return [a.reshape(shape) for a, shape in zip(pieces, shapes, strict=False)]

    def apply(self, function: Any, *flats: Array) -> Array:
        """Apply a function of stacks of matrices, such as ``np.matmul``, by block."""
        stacks = zip(*map(self.stacks, flats), strict=True)
        return np.concatenate([flats[0][:0], *(function(*a).ravel() for a in stacks)])

    def traces(self, left: list[Array], right: list[Array]) -> Array:
        """Return the trace of the product of each left with each right matrix."""
        mirrored = self._start[self.second] + self._place[self.first]
        return np.array(left) @ np.array(right)[:, mirrored].T
