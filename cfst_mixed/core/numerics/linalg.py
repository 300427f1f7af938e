"""Algebra on many small matrices at once.

The matrix axes come first and the batch and group axes last, so that every
NumPy call runs over long contiguous rows.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
_WIDE = 100  # columns
_CLEAR = 1e-2  # with this much left of every column, X'X loses no digit that matters


def mm(a: Array, b: Array) -> Array:
    """Return ``a @ b`` over the two leading axes."""
    return np.einsum("ij...,jk...->ik...", a, b)


def mv(a: Array, v: Array) -> Array:
    """Return ``a @ v`` over the leading axes."""
    return np.einsum("ij...,j...->i...", a, v)


def dot(u: Array, v: Array) -> Array:
    """Return the inner product over the leading axis."""
    return np.einsum("i...,i...->...", u, v)


def transpose(a: Array) -> Array:
    """Return the transpose (not the trace) over the two leading axes."""
    return a.swapaxes(0, 1)


def outer(u: Array, v: Array) -> Array:
    """Return the outer product over the leading axis."""
    return u[:, None] * v[None]


def diagonal(a: Array) -> Array:
    """Return a writable view of the diagonal over the two leading axes."""
    return np.einsum("ii...->i...", a)


def ridge_factor(a: Array, sign: Array | None = None) -> tuple[Array, Array, Array]:
    """Factor ``I + a diag(sign) a' = C C'`` without forming the product.

    Gram-Schmidt on the rows of ``[a, I]`` loses half as many digits as a
    Cholesky factorisation would, and leaves the inverse as a by-product.

    Returns
    -------
    C^-1, C^-1 a and log|C|.
    """
    k, j = a.shape[:2]
    rows = np.zeros((k, j + k, *a.shape[2:]))
    rows[:, :j] = a
    diagonal(rows[:, j:])[...] = 1.0
    logdet = np.zeros(a.shape[2:])
    for i in range(k):
        row = rows[i]
        dual = row if sign is None else np.concatenate([row[:j] * sign, row[j:]])
        norm2 = dot(row, dual)
        logdet += 0.5 * np.log(norm2)
        for later in rows[i + 1 :]:
            later -= dot(later, dual) / norm2 * row
        row /= np.sqrt(norm2)
    return rows[:, j:], rows[:, :j], logdet


def over_rows(a: Array, b: Array) -> Array:
    """Return the inner product over the row axis of (..., rows, groups) arrays."""
    return np.einsum("...ng,...ng->...g", a, b)


def group_qr(columns: Array) -> tuple[Array, Array]:
    """Factor each group's columns (k, batch, rows, groups) as Q R.

    A column that adds nothing gets a zero column of Q and a zero row of R.
    """
    k, batch, _, groups = columns.shape
    basis = columns.copy()
    upper = np.zeros((k, k, batch, groups))
    for i in range(k):
        norm = np.sqrt(over_rows(basis[i], basis[i]))
        if i:
            norm *= norm > 1e-11 * np.abs(upper[:i, i]).max(axis=0)
        upper[i, i] = norm
        basis[i] *= (1.0 / np.where(norm > 0, norm, np.inf))[:, None]
        for j in range(i + 1, k):
            upper[i, j] = over_rows(basis[i], basis[j])
            basis[j] -= upper[i, j][:, None] * basis[i]
    return basis, upper


def symmetric_root(matrix: Array) -> Array:
    """Return the symmetric square roots of (..., k, k) semidefinite matrices."""
    values, vectors = np.linalg.eigh(np.where(np.isfinite(matrix), matrix, 0.0))
    return (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ flip(vectors)


def flip(a: Array) -> Array:
    """Return the transpose over the two trailing axes."""
    return a.swapaxes(-1, -2)


def each(function: Any, matrices: Array) -> Array:
    """Apply a NumPy factorisation to a batch, with NaN for the matrices that fail."""
    try:
        return function(matrices)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full_like(matrices, np.nan)
        return np.concatenate([each(function, m[None]) for m in matrices])


def along_last(record: Any, index: Any) -> dict[str, Any]:
    """Index the last axis of each of a record's arrays, and return them by name."""
    items = vars(record).items()
    return {name: a[..., index] for name, a in items if isinstance(a, np.ndarray)}


def triangle(matrix: Array, quick: bool = False) -> Array:
    """Return the square R of a tall matrix's QR, a few rows at a time.

    If the matrix is wide, or with ``quick``, R comes from X'X where that is safe.
    """
    k = matrix.shape[1]
    if quick or k > _WIDE:
        with np.errstate(all="ignore"):
            gram = matrix.T @ matrix
            size = np.sqrt(np.diag(gram))
            upper = each(np.linalg.cholesky, (gram / np.outer(size, size))[None])[0].T
        if (np.diag(upper) > _CLEAR).all():
            return upper * size
    upper = np.zeros((k, k))
    step = max(200_000 // max(k, 1), 4 * k)
    for start in range(0, len(matrix) if k else 0, step):
        stacked = np.vstack([upper, matrix[start : start + step]])
        upper = np.asarray(np.linalg.qr(stacked, "r"))
    return upper * np.where(np.diag(upper) < 0, -1.0, 1.0)[:, None]


def upper_inverse(upper: Array) -> Array:
    """Invert a triangular matrix whose columns may have very unequal sizes."""
    size = np.linalg.norm(upper, axis=0)
    return np.linalg.inv(upper / size) / size[:, None]


def matrix_power(matrix: Array, power: float) -> Array:
    """Raise (..., k, k) positive definite matrices to a power."""
    values, vectors = np.linalg.eigh(matrix)
    values = np.maximum(values, 1e-15 * values[..., -1:] + 1e-150)
    return (vectors * values[..., None, :] ** power) @ flip(vectors)


def masked_power(precision: Array, mask: Array, power: float) -> Array:
    """Raise each diagonal block of ``precision`` that the mask marks to a power."""
    # The identity fills rows outside the mask, at the size of the others.
    filler = np.diag(~mask.diagonal() * precision.diagonal())
    return matrix_power(precision * mask + filler, power) * mask
