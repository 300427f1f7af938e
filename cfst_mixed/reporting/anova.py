"""An F test of each term's type II or type III hypothesis, whatever its coding.

An F statistic depends only on the span of its rows, but Satterthwaite's degrees of
freedom depend a little on the rows themselves. These are always differences from the
level that sorts first, as under R's default coding.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, reduce
from math import prod

import numpy as np
import pandas as pd
import patsy
from scipy.linalg import khatri_rao

from ..core.numerics.linalg import Array
from ..fitted.estimates import Estimates
from ..inference.coefficients import Coefficients, f_table
from ..inputs.assembly.collinearity import Aliasing, dependencies
from ..inputs.assembly.design import Design
from ..inputs.formulas.factors import Factor
from ..inputs.formulas.matrices import matrix
from ..inputs.formulas.syntax import take_bars
from ..inputs.formulas.values import Category
from ..inputs.reading import columns
from ..inputs.reading.table import Table
from ..marginal.predictors import fixed_coding
from ..tables import ReportFrame, text

_ZERO = 1e-7  # among weights of order 1, anything smaller is rounding

_TYPES = {"2": "II", "II": "II", "3": "III", "III": "III"}
_LACKING = (
    "NaN marks a term that cannot be tested, because the covariance of its effects is "
    "singular or unknown, or the groups are too few."
)


class Hypotheses:
    """The combinations of the fixed effects, aliased ones too, that test each term."""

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
        plain = {f for f in about if about[f].num_columns == 1} - set(term.factors)
        return [other for other in self.above(term) if plain.isdisjoint(other.factors)]

    def above(self, term: patsy.Term) -> list[patsy.Term]:
        """Return the terms that have all of a term's factors, and more."""
        own = set(term.factors)
        return [other for other in self.info.terms if own < set(other.factors)]

    def third(self, term: patsy.Term) -> Array:
        """Test a term averaged over other factors' levels, with covariates at 0."""
        return self._effects(term, lambda levels: levels.mean(axis=0, keepdims=True))

    def second(self, term: patsy.Term, upper: Array) -> Array:
        """Test a term after all the terms that do not contain it.

        ``upper`` is the R of the design's QR decomposition, with any aliased columns.
        """
        at, places = self.info.term_slices, np.arange(upper.shape[1])
        last = np.concatenate([places[at[t]] for t in (term, *self.containing(term))])
        order = np.append(np.delete(places, last), places[at[term]])
        standard = (upper @ self._from_standard)[:, order]
        independent = _independent(standard)
        basis, triangle = np.linalg.qr(standard[:, independent])
        return (basis / np.diag(triangle)).T[np.isin(order[independent], last)] @ upper

    @cached_property
    def _from_standard(self) -> Array:
        """The matrix that turns the design into that of R's default coding."""
        rows = [self._effects(t, lambda levels: levels[:1]) for t in self.info.terms]
        return np.linalg.inv(np.vstack(rows))

    def estimable_third(self, term: patsy.Term, aliasing: Aliasing) -> Array:
        """Return SAS's type III hypothesis, which allows for aliased columns.

        Give every level of every term a parameter. The hypothesis holds the estimable
        functions of the term and of those that contain it, made orthogonal to the
        estimable functions of the latter alone.
        """
        basis = np.eye(len(aliasing.kept))[aliasing.kept]
        basis[:, ~aliasing.kept] = aliasing.shares
        basis *= aliasing.sizes[aliasing.kept, None]
        on = {t: basis @ matrix for t, matrix in self._to_indicators.items()}
        own = self.covariates(term)
        above = [t for t in self.above(term) if self.covariates(t) == own]
        # In units of each term's covariates, so that rounding can be told from 0.
        unit = {t: on[t] / (np.abs(on[t]).max() or 1.0) for t in on}
        others = [unit[t] for t in on if t != term and t not in above]
        found = _left_null(np.hstack([basis[:, :0], *others]))
        alone = _left_null(found @ unit[term]) @ found
        joint = np.hstack([on[t] for t in (term, *above)])
        if len(alone):
            found = found - found @ joint @ np.linalg.pinv(alone @ joint) @ alone
        # As in lmerTest, each row stands for one of the term's default coefficients.
        levels = (found @ unit[term])[:, self._default_first(term)]
        levels[np.abs(levels) < _ZERO] = 0
        if not levels.any():
            return basis[:0]
        return np.linalg.pinv(levels[:, _independent(levels)]) @ found @ basis

    def _sizes(self, term: patsy.Term) -> list[int]:
        about = [self.info.factor_infos[factor] for factor in term.factors]
        return [own.num_columns or len(own.categories) for own in about]

    def _default_first(self, term: patsy.Term) -> Array:
        """Order a term's indicators so that those of reference levels come last."""
        sizes, part = self._sizes(term), self.info.term_codings[term][-1]
        levels = np.unravel_index(np.arange(prod(sizes)), sizes, order="F")
        reference = np.zeros(prod(sizes), bool)
        for factor, size, own in zip(term.factors, sizes, levels, strict=True):
            if (coding := part.contrast_matrices.get(factor)) is not None:
                reference |= (own == 0) & (coding.matrix.shape[1] < size)
        return np.argsort(reference, kind="stable")

    @cached_property
    def _to_indicators(self) -> dict[patsy.Term, Array]:
        """For each term, the matrix that turns the design into a column for each level.

        It is solved for on made-up rows: every combination of one term's levels, with
        the other factors at their first level and the other covariates at 0.
        """
        about, terms = self.info.factor_infos, self.info.terms
        ends = np.cumsum([prod(self._sizes(term)) for term in terms])
        count = int(ends[-1])
        level = {f: np.full(count, 0 if f in self._sorted else -1) for f in about}
        for term, end in zip(terms, ends, strict=True):
            sizes = self._sizes(term)
            for factor, own in zip(term.factors, np.indices(sizes), strict=True):
                level[factor][end - own.size : end] = own.ravel()
        ones, coded = {}, dict[str, Array | Category]()
        for factor, own in level.items():
            size = about[factor].num_columns or len(about[factor].categories)
            coded[factor.code] = ones[factor] = 1.0 * (own[:, None] == np.arange(size))
            if factor in self._sorted:
                codes = self._sorted[factor].argmax(axis=1)[own]
                coded[factor.code] = Category(codes, None)
        inverse = np.linalg.pinv(matrix(self.info, coded, count))
        start = np.ones((1, count))
        return {
            t: inverse
            @ reduce(khatri_rao, [ones[f].T for f in t.factors[::-1]], start).T
            for t in terms
        }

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
            if (coding := source.contrast_matrices.get(factor)) is None:
                pieces.append(left.sum(axis=1, keepdims=True))
            else:
                pieces.append(left @ coding.matrix)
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


def _left_null(matrix: Array) -> Array:
    """Return orthonormal rows whose products with a matrix of order 1 vanish."""
    if not matrix.size:
        return np.eye(len(matrix))
    left, values, _ = np.linalg.svd(matrix, full_matrices=len(matrix) > matrix.shape[1])
    return left.T[np.sum(values > _ZERO) :]


def _independent(matrix: Array) -> Array:
    """Mark the columns that the ones before them do not explain."""
    size = max(matrix.shape)
    square = np.pad(matrix, [(0, size - own) for own in matrix.shape])
    return dependencies(square)[0][: matrix.shape[1]]


def anova(self: Estimates, typ: int | str = 3) -> pd.DataFrame:
    """Test each term of the fixed effects, whatever the coding of its factors.

    Parameters
    ----------
    typ : {3, 2}
        Type III tests a term averaged equally over the levels of the factors that
        it interacts with, where the covariates that it interacts with are 0. Type
        II tests it after all the terms that do not contain it; as in SAS and lmerTest,
        ``arm:x`` contains ``x`` but not ``arm``.

    Returns
    -------
    DataFrame
        ``F``, ``df_num``, ``df_denom`` and ``pvalue``, with a row for each term but
        the intercept, in the formula's order. If columns were dropped as aliased,
        ``df_num`` counts only the part of a term that can be estimated.
    """
    if (kind := _TYPES.get(str(typ))) is None:
        raise ValueError(f"typ must be 2 or 3, not {typ!r}.")
    design, coefficients = self._fitted.design, Coefficients.of(self._fitted)
    found = Hypotheses(fixed_coding(design, "anova"))
    terms = _as_written(found.info, self.model.data.formula)
    rows = {term: _hypothesis(found, term, kind, design) for term in terms}
    table = f_table([coefficients.f_test(rows[term]) for term in terms])
    notes = [f"Type {kind} tests.", *coefficients.notes]
    for term in terms:
        notes += _notes(found, term, kind, design, len(rows[term]))
    notes += [_LACKING] * bool(np.isnan(table["pvalue"][table["df_num"] > 0]).any())
    names = pd.Index([term.name() for term in terms], name="term")
    return ReportFrame.of(table, names, notes)


def _as_written(info: patsy.DesignInfo, formula: str) -> list[patsy.Term]:
    """Undo patsy's sorting of the terms by their covariates."""
    written = patsy.ModelDesc.from_formula(take_bars(formula)[0]).rhs_termlist
    keys = [{factor.code for factor in term.factors} for term in written]
    terms = [term for term in info.terms if term.factors and info.term_codings[term]]
    return sorted(terms, key=lambda term: keys.index({f.code for f in term.factors}))


def _hypothesis(
    found: Hypotheses, term: patsy.Term, kind: str, design: Design
) -> Array:
    """Return the estimable combinations of all columns that test a term."""
    aliasing = design.aliasing
    if kind == "II" and found.containing(term):
        upper = design.fixed_triangle
        if aliasing is not None:
            whole = np.empty((len(upper), len(aliasing.kept)))
            whole[:, aliasing.kept] = upper
            whole[:, ~aliasing.kept] = upper @ aliasing.shares
            upper = whole
        return found.second(term, upper)
    rows = found.third(term)  # the types agree for a term that no other contains
    if aliasing is None or aliasing.estimable(rows).all():
        return rows
    return found.estimable_third(term, aliasing)


def _notes(
    found: Hypotheses, term: patsy.Term, kind: str, design: Design, count: int
) -> list[str]:
    """Say where a test of ``count`` effects is not the one that a reader expects."""
    notes, name = [], term.name()
    if not count:
        return [
            f"{name} has no test, because other terms explain all of it. If a factor b "
            "is nested in a, write a / b."
        ]
    if count < (full := len(rows := found.third(term))):
        notes.append(f"Only {count} of the {full} effects of {name} can be estimated.")
    elif kind == "III" and not design.estimable(rows).all():
        notes.append(
            "Some combinations of levels have no rows. As in SAS, the tests then use "
            "the combinations that occur, so their weights depend on which are missing."
        )
    left_out = found.containing(term) if kind == "II" else []
    beside = {
        factor: None
        for other in found.above(term)
        for factor in other.factors
        if other not in left_out
        and factor in found.covariates(other) - found.covariates(term)
    }
    if beside:
        places = [_origin(factor, found.info, design) for factor in beside]
        notes.append(f"{name} is tested {' and '.join(places)}.")
        if not all(factor.is_column for factor in beside):
            notes.append("To test it at other values, use marginal_means with at=.")
    parts = found.info.term_codings[term]
    shapes = [c.matrix.shape for c in parts[0].contrast_matrices.values()]
    if not found.covariates(term) and all(a == b for a, b in shapes) and count == full:
        notes.append(
            f"With no intercept, the test of {name} is that all its means are 0, and "
            "not that they are equal."
        )
    return notes


def _origin(factor: Factor, info: patsy.DesignInfo, design: Design) -> str:
    """Say at what value of the data a covariate's columns are all 0."""
    if info.factor_infos[factor].num_columns == 1:
        return f"at {factor.code} = 0"
    where = f"where all the columns of {factor.code} are 0"
    if design.frame is None or len(factor.columns) != 1 or factor.outside:
        return where
    table, name = Table(design.frame), factor.columns[0]
    value, keep = factor.new_value(table)
    sizes = np.abs(value.numbers(factor.code)).max(axis=1) if value else np.zeros(0)
    zero = table[name][keep][sizes <= 1e-12 * sizes.max(initial=0)].unique().tolist()
    if len(zero) == 1:
        return f"at {name} = {text(zero[0])}, {where}"
    return where if zero else f"{where}, which is at no value of {name} in the data"
