"""The type II and type III hypothesis of each term, whatever the factors' coding.

An F statistic depends only on the span of its rows, but Satterthwaite's degrees of
freedom depend a little on the rows themselves. These are always differences from the
level that sorts first, as under R's default coding.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
import patsy

from ..core.numerics.linalg import Array, triangle
from ..inputs import columns
from ..inputs.formulas.factors import Factor


class Hypotheses:
    """Rows that test the terms of one coding of the fixed effects."""

    def __init__(self, info: patsy.DesignInfo) -> None:
        self.info, about = info, info.factor_infos
        # Each categorical factor's levels, as rows that pick them in sorted order.
        self._sorted = {
            factor: _sorting(own.categories)
            for factor, own in about.items()
            if own.type == "categorical"
        }

    def covariates(self, term: patsy.Term) -> frozenset[Factor]:
        """Return a term's numerical factors."""
        return frozenset(f for f in term.factors if f not in self._sorted)

    def containing(self, term: patsy.Term) -> list[patsy.Term]:
        """Return the terms above one that add only factors or splines to it.

        As in SAS and lmerTest, ``arm:x`` contains ``x`` but not ``arm``.
        """
        about = self.info.factor_infos
        return [
            other
            for other in self.above(term)
            if all(
                about[f].num_columns != 1 for f in {*other.factors} - {*term.factors}
            )
        ]

    def above(self, term: patsy.Term) -> list[patsy.Term]:
        """Return the terms that have all of a term's factors, and more."""
        own = set(term.factors)
        return [other for other in self.info.terms if own < set(other.factors)]

    def third(self, term: patsy.Term) -> Array:
        """Test a term averaged over other factors' levels, with covariates at 0."""
        return self._effects(term, lambda levels: levels.mean(axis=0, keepdims=True))

    def second(self, X: Callable[[], Array]) -> dict[patsy.Term, Array]:
        """Test each term after all that do not contain it; ``X`` gives its QR's R."""
        own = {t: self._effects(t, lambda levels: levels[:1]) for t in self.info.terms}
        if not any(self.containing(term) for term in own if term.factors):
            return own
        standard, at = np.vstack(list(own.values())), self.info.term_slices
        upper, places = np.linalg.solve(standard.T, X().T).T, np.arange(len(standard))
        for term in (term for term in own if term.factors):
            if above := self.containing(term):
                last = np.concatenate([places[at[t]] for t in (term, *above)])
                order = np.append(np.delete(places, last), last)
                rows = triangle(upper[:, order])[-len(last) :, -len(last) :]
                rows = (rows / np.diag(rows)[:, None])[: len(own[term])]
                own[term] = rows @ standard[last]
        return own

    def _effects(self, term: patsy.Term, across: Callable[[Array], Array]) -> Array:
        """Return a term's effects, with other factors taken ``across`` their levels."""
        out = []
        for part in self.info.term_codings[term]:
            tested = {
                f: self._differences(f, c.matrix)
                for f, c in part.contrast_matrices.items()
            }
            blocks = [
                self._block(part, source, tested, across)
                if self.covariates(other) == self.covariates(term)
                else np.zeros((part.num_columns, source.num_columns))
                for other, sources in self.info.term_codings.items()
                for source in sources
            ]
            out.append(np.hstack(blocks))
        return np.vstack([np.zeros((0, len(self.info.column_names))), *out])

    def _differences(self, factor: Factor, coding: Array) -> Array:
        """Return the combinations of a factor's levels that its columns stand for."""
        levels = self._sorted[factor]
        if coding.shape[1] == len(levels):
            return levels
        if coding.shape[1] == len(levels) - 1:
            return levels[1:] - levels[0]
        return np.linalg.pinv(coding - coding.mean(axis=0))  # a few chosen contrasts

    def _block(
        self,
        part: patsy.SubtermInfo,
        source: patsy.SubtermInfo,
        tested: dict[Factor, Array],
        across: Callable[[Array], Array],
    ) -> Array:
        """Return what the columns of ``source`` add to the effects of ``part``."""
        factors, pieces = list(dict.fromkeys((*part.factors, *source.factors))), []
        for factor in factors:
            if factor not in self._sorted:
                pieces.append(np.eye(self.info.factor_infos[factor].num_columns))
                continue
            left = tested[factor] if factor in tested else across(self._sorted[factor])
            coding = source.contrast_matrices.get(factor)
            pieces.append(
                left.sum(axis=1, keepdims=True)
                if coding is None
                else left @ coding.matrix
            )
        if not all(piece.any() for piece in pieces):
            return np.zeros((part.num_columns, source.num_columns))
        # As in patsy's columns, the first factor varies fastest.
        out: Array = np.ones((1, 1))
        for piece in pieces:
            out = np.kron(piece, out)
        out = out.reshape(len(out), *(piece.shape[1] for piece in pieces[::-1]))
        order = dict.fromkeys((*source.factors, *factors))
        axes = [len(factors) - factors.index(factor) for factor in order]
        return out.transpose(0, *axes[::-1]).reshape(len(out), -1)


def _sorting(levels: tuple[object, ...]) -> Array:
    rank = columns.codes(pd.Series(list(levels), dtype=object))[0]
    return np.eye(len(levels))[np.argsort(rank)]
