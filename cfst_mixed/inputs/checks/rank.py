"""Columns that the ones before them explain."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...core.numerics.linalg import Array, triangle
from ..columns import few

_COLLINEAR = 1e-10  # what is left of a column of length 1 beside the ones before it
_CLEAR = 1e-2  # with this much left of every column, X'X loses no digit that matters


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


def check_rank(matrix: Array, names: list[str], what: str) -> Array:
    """Refuse collinear columns, and return the R of their QR."""
    upper = factorise(matrix)
    if not (tied := tied_columns(upper)):
        return upper
    j, others = tied[0], [names[i] for i in tied[1:]]
    if not others:
        raise ValueError(
            f"The {what} are collinear: column {names[j]!r} is zero in every row. "
            "Drop it."
        )
    raise ValueError(
        f"The {what} are collinear: {names[j]!r} is a linear combination of "
        f"{few(others, 10)}. Drop one of them, or centre a covariate that is far from "
        "0."
    )


def with_constant(matrix: Array, names: Sequence[str]) -> tuple[Array, list[str]]:
    """Return a matrix and its names, after a column of ones."""
    return np.column_stack([np.ones(len(matrix)), matrix]), ["the constant", *names]
