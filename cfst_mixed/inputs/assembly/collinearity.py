"""Columns that the ones before them explain.

An error names the terms that a formula can drop. Where aliased columns of the fixed
effects were dropped instead, `Aliasing` says what can still be estimated.
"""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import prod

import numpy as np
import patsy

from ...core.numerics.linalg import Array, triangle
from ..reading.text import few

_COLLINEAR = 1e-10  # what is left of a column of length 1 beside the ones before it
_NO_SHARE = 1e-9  # a smaller part of one column of length 1 in another is rounding
_BLOCK = 64  # columns that are made orthogonal to the earlier ones at a time

# A combination may miss the span of the data's rows by this share of its size, which
# is far above rounding and far below the weight of any cell in a mean.
_ESTIMABLE = 1e-8


def factorise(matrix: Array) -> Array:
    """Return the R of a QR; from X'X, which is quicker, where that is safe."""
    return triangle(matrix, quick=True)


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


@dataclass(frozen=True, eq=False)
class Aliasing:
    """How the dropped columns depend on the kept ones, in the rows of the fit."""

    names: list[str]  # of all columns
    kept: Array  # marks the columns that the fit holds
    shares: Array  # (kept, dropped): X[:, ~kept] equals X[:, kept] @ shares
    sizes: Array  # the root mean square of each column; 1 for a column of zeros

    @property
    def dropped(self) -> list[str]:
        """The names of the columns that were dropped."""
        return [self.names[j] for j in np.flatnonzero(~self.kept)]

    @property
    def null(self) -> Array:
        """A basis (columns, dropped) of coefficients that change no fitted value."""
        basis = np.empty((len(self.kept), self.shares.shape[1]))
        basis[self.kept], basis[~self.kept] = -self.shares, np.eye(basis.shape[1])
        return basis

    def estimable(self, rows: Array) -> Array:
        """Mark the combinations of all columns that the data determine."""
        null = self.null / self.sizes[~self.kept]
        size = np.abs(rows / self.sizes).max(axis=-1, keepdims=True)
        with np.errstate(invalid="ignore"):
            allowed = _ESTIMABLE * (size + np.abs(rows) @ np.abs(null))
            return ~(np.abs(rows @ null) > allowed).any(axis=-1)

    def coding(self, info: patsy.DesignInfo) -> patsy.DesignInfo:
        """Return a coding from which patsy builds the kept columns alone.

        patsy cannot leave out part of a spline. Then only the names are given, so that
        another package fails instead of pairing columns with the wrong coefficients.
        """
        names = [self.names[j] for j in np.flatnonzero(self.kept)]
        codings: OrderedDict[patsy.Term, list[patsy.SubtermInfo]] = OrderedDict()
        start = 0
        for term, parts in info.term_codings.items():
            codings[term] = []
            for part in parts:
                kept = self.kept[start : start + part.num_columns]
                codings[term] += [part] if kept.all() else _pieces(part, kept)
                start += part.num_columns
        if sum(p.num_columns for own in codings.values() for p in own) != len(names):
            return patsy.DesignInfo(names)
        return patsy.DesignInfo(names, info.factor_infos, codings)


def _pieces(part: patsy.SubtermInfo, kept: Array) -> Iterator[patsy.SubtermInfo]:
    """Yield a subterm for each kept column, if no covariate has several columns."""
    contrasts = part.contrast_matrices
    factors = [factor for factor in part.factors if factor in contrasts]
    shape = [contrasts[factor].matrix.shape[1] for factor in factors]
    for column in np.flatnonzero(kept) if prod(shape) == len(kept) else ():
        places = np.unravel_index(column, shape, order="F")
        own = {
            f: patsy.ContrastMatrix(
                contrasts[f].matrix[:, [j]], [contrasts[f].column_suffixes[j]]
            )
            for f, j in zip(factors, places, strict=True)
        }
        yield patsy.SubtermInfo(part.factors, own, 1)
