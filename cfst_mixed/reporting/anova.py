"""An F test for each term of the fixed effects."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import stats

from ..base.estimates import Estimates
from ..core.numerics.linalg import Array
from ..inputs.design import Design
from ..inputs.formulas.bars import take_bars
from ..inputs.formulas.factors import Factor
from ..inputs.reading.table import Table
from .frames import ReportFrame
from .hypotheses import Hypotheses
from .linear import Coefficients
from .marginal.contrasts import text
from .predictors import fixed_coding

_TYPES = {"2": "II", "II": "II", "3": "III", "III": "III"}
_LACKING = (
    "NaN marks a term that cannot be tested, because the covariance of its effects is "
    "singular or unknown, or the groups are too few."
)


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
    table = np.reshape([_test(coefficients, rows[term]) for term in terms], (-1, 4)).T
    notes = [f"Type {kind} tests.", *coefficients.notes]
    for term in terms:
        notes += _notes(found, term, kind, design, len(rows[term]))
    return ReportFrame.of(
        {
            "F": table[0],
            "df_num": table[1].astype(int),
            "df_denom": table[2],
            "pvalue": table[3],
        },
        pd.Index([term.name() for term in terms], name="term"),
        notes + [_LACKING] * bool(np.isnan(table[:, table[1] > 0]).any()),
    )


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


def _test(coefficients: Coefficients, rows: Array) -> tuple[Any, ...]:
    cov, count = coefficients.cov(rows), len(rows)
    if not (count and np.isfinite(cov).all() and (np.diag(cov) > 0).all()):
        return np.nan, count, np.nan, np.nan
    # As correlations, so that the rank does not depend on the units.
    sd = np.sqrt(np.diag(cov))
    values, axes = np.linalg.eigh(cov / sd / sd[:, None])
    if values[0] < 1e-13 * values[-1]:
        return np.nan, count, np.nan, np.nan
    wald = ((coefficients.values(rows) / sd @ axes) ** 2 / values).sum()
    scale, df = coefficients.uncertainty.joint(coefficients.fitted_part(rows))
    F = scale * wald / count
    pvalue = (
        stats.chi2.sf(count * F, count) if np.isinf(df) else stats.f.sf(F, count, df)
    )
    return F, count, df, pvalue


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
