"""Columns of the fixed effects that were dropped, and what can still be estimated."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass
from math import prod

import numpy as np
import patsy

from ...core.numerics.linalg import Array

# A combination may miss the span of the data's rows by this share of its size, which
# is far above rounding and far below the weight of any cell in a mean.
_ESTIMABLE = 1e-8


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
