"""Errors for collinear columns, which name the terms that a formula can drop."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...core.numerics.linalg import Array
from ..aliased.dependence import factorise, tied_columns
from ..columns import few


def check_rank(matrix: Array, names: Sequence[str], what: str) -> None:
    """Refuse collinear columns; ``names`` gives the term that each belongs to."""
    refuse_tied(factorise(matrix), names, what)


def refuse_tied(upper: Array, names: Sequence[str], what: str) -> None:
    """Refuse collinear columns, given the R of their QR."""
    if not (tied := tied_columns(upper)):
        return
    name, said = names[tied[0]], f"The {what} are collinear:"
    others = list(dict.fromkeys(names[j] for j in tied[1:] if names[j] != name))
    if list(names).count(name) > 1:
        beside = f", beside {few(others, 10)}" * bool(others)
        raise ValueError(
            f"{said} the term {name!r} has more columns than these rows can "
            f"determine{beside}. Drop a term, merge levels of a factor, or give a "
            "spline fewer degrees of freedom."
        )
    if not others:
        raise ValueError(f"{said} {name!r} is zero in every row. Drop it.")
    raise ValueError(
        f"{said} {name!r} is a linear combination of {few(others, 10)}. Drop one of "
        "them, or centre a covariate that is far from 0."
    )


def with_constant(matrix: Array, names: Sequence[str]) -> tuple[Array, list[str]]:
    """Return a matrix and its names, after a column of ones."""
    return np.column_stack([np.ones(len(matrix)), matrix]), ["the constant", *names]
