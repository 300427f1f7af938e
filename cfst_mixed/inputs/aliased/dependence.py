"""Columns that the ones before them explain."""

from __future__ import annotations

import numpy as np

from ...core.numerics.linalg import Array, triangle

_COLLINEAR = 1e-10  # what is left of a column of length 1 beside the ones before it
_CLEAR = 1e-2  # with this much left of every column, X'X loses no digit that matters
_NO_SHARE = 1e-9  # a smaller part of one column of length 1 in another is rounding
_BLOCK = 64  # columns that are made orthogonal to the earlier ones at a time


def factorise(matrix: Array) -> Array:
    """Return the R of a QR; from X'X, which is quicker, where that is safe."""
    with np.errstate(all="ignore"):
        gram = matrix.T @ matrix
        size = np.sqrt(np.diag(gram))
        try:
            upper = np.linalg.cholesky(gram / np.outer(size, size)).T
        except np.linalg.LinAlgError:
            return triangle(matrix)
    return upper * size if (np.diag(upper) > _CLEAR).all() else triangle(matrix)


def first_dependent(upper: Array) -> int | None:
    """Return the first column of a QR's R that the ones before it explain."""
    lost = np.abs(np.diag(upper)) <= _COLLINEAR * np.linalg.norm(upper, axis=0)
    return int(lost.argmax()) if lost.any() else None


def tied_columns(upper: Array) -> list[int]:
    """Return the first dependent column of a QR's R, and those that explain it."""
    if (j := first_dependent(upper)) is None:
        return []
    size = np.linalg.norm(upper, axis=0)
    if size[j] == 0:
        return [j]
    shares = np.linalg.solve(upper[:j, :j] / size[:j], upper[:j, j] / size[j])
    return [j, *np.flatnonzero(np.abs(shares) > 1e-7)]


def dependencies(upper: Array) -> tuple[Array, Array]:
    """Mark the columns of a QR's R that the ones before them do not explain.

    The second result (kept, others) gives each other column from the kept ones. R's
    diagonal shows only the first of those others, so the columns are made orthogonal
    again, with each dependent one left out.
    """
    size = np.linalg.norm(upper, axis=0)
    unit = upper / np.where(size > 0, size, 1)
    basis, kept, rank = np.zeros_like(unit), np.zeros(len(size), bool), 0
    for start in range(0, len(size), _BLOCK):
        block, before = unit[:, start : start + _BLOCK].T, rank
        for j, column in enumerate(_apart_from(basis[:rank], block), start):
            left = _apart_from(basis[before:rank], column)
            if (length := np.linalg.norm(left)) > _COLLINEAR:
                basis[rank], kept[j], rank = left / length, True, rank + 1
    inside = basis[:rank] @ unit
    shares = np.linalg.solve(np.triu(inside[:, kept]), inside[:, ~kept])
    shares[np.abs(shares) < _NO_SHARE] = 0
    return kept, shares * size[~kept] / size[kept, None]


def _apart_from(basis: Array, rows: Array) -> Array:
    """Take the span of orthonormal rows out of others; twice, for the rounding."""
    for _ in range(2):
        rows = rows - rows @ basis.T @ basis
    return rows
