"""An F test for each term of the fixed effects."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import stats

from ..base.estimates import Estimates
from ..core.numerics.linalg import Array, triangle
from ..inputs.formulas.bars import take_bars
from .frames import ReportFrame
from .hypotheses import Hypotheses
from .linear import Coefficients
from .predictors import fixed_coding

_TYPES = {"2": "II", "II": "II", "3": "III", "III": "III"}
_LACKING = "NaN marks a term whose effects have no covariance of full rank."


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
        the intercept, in the formula's order.
    """
    if (kind := _TYPES.get(str(typ))) is None:
        raise ValueError(f"typ must be 2 or 3, not {typ!r}.")
    design, coefficients = self._fitted.design, Coefficients.of(self._fitted)
    found = Hypotheses(fixed_coding(design, "anova"))
    terms = _as_written(found.info, self.model.data.formula)
    if kind == "II":
        rows = found.second(lambda: triangle(design.require_rows().X))
    else:
        rows = {term: found.third(term) for term in terms}
    table = np.reshape([_test(coefficients, rows[term]) for term in terms], (-1, 4)).T
    notes = [f"Type {kind} tests.", *coefficients.notes]
    notes += [n for term in terms for n in _notes(found, term, kind)]
    return ReportFrame.of(
        {
            "F": table[0],
            "df_num": table[1].astype(int),
            "df_denom": table[2],
            "pvalue": table[3],
        },
        pd.Index([term.name() for term in terms], name="term"),
        notes + [_LACKING] * bool(np.isnan(table).any()),
    )


def _as_written(info: patsy.DesignInfo, formula: str) -> list[patsy.Term]:
    """Undo patsy's sorting of the terms by their covariates."""
    written = patsy.ModelDesc.from_formula(take_bars(formula)[0]).rhs_termlist
    keys = [{factor.code for factor in term.factors} for term in written]
    terms = [term for term in info.terms if term.factors and info.term_codings[term]]
    return sorted(terms, key=lambda term: keys.index({f.code for f in term.factors}))


def _test(coefficients: Coefficients, rows: Array) -> tuple[Any, ...]:
    cov, count = coefficients.cov(rows), len(rows)
    if not (np.isfinite(cov).all() and (np.diag(cov) > 0).all()):
        return np.nan, count, np.nan, np.nan
    # As correlations, so that the rank does not depend on the units.
    sd = np.sqrt(np.diag(cov))
    values, axes = np.linalg.eigh(cov / sd / sd[:, None])
    if values[0] < 1e-13 * values[-1]:
        return np.nan, count, np.nan, np.nan
    wald = ((rows @ coefficients.beta / sd @ axes) ** 2 / values).sum()
    df = coefficients.uncertainty.joint_df(rows)
    if np.isinf(df):
        return wald / count, count, df, stats.chi2.sf(wald, count)
    return wald / count, count, df, stats.f.sf(wald / count, count, df)


def _notes(found: Hypotheses, term: patsy.Term, kind: str) -> list[str]:
    """Say where a test is not the one that a reader would expect."""
    notes, name = [], term.name()
    left_out = found.containing(term) if kind == "II" else []
    beside = {
        factor.code: None
        for other in found.above(term)
        for factor in other.factors
        if other not in left_out
        and factor in found.covariates(other) - found.covariates(term)
    }
    if beside:
        notes.append(f"{name} is tested at {', '.join(f'{n} = 0' for n in beside)}.")
    parts = found.info.term_codings[term]
    shapes = [c.matrix.shape for c in parts[0].contrast_matrices.values()]
    if not found.covariates(term) and all(a == b for a, b in shapes):
        notes.append(
            f"With no intercept, the test of {name} is that all its means are 0, and "
            "not that they are equal."
        )
    return notes
