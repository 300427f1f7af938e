"""How much each level varies: the table of variances, R² and the ICC."""

from __future__ import annotations

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import EstimationWarning

from ..caller import warn
from ..core.data.rows import Rows
from ..core.numerics.linalg import Array
from ..fitted.estimates import Estimates
from ..fitted.fitted_model import FittedModel, rows_of_strata
from ..inference.coefficients import cautions
from ..prediction.levels import Covariances, Level
from ..tables import ReportFrame

# The keys under which results keep these without the data.
_MEAN_VARIANCES, _TYPICAL_SPREAD = "variances", "typical_spread"


def _typical_spread(fitted: FittedModel) -> float | None:
    """Return the scale model's factor at the mean of its columns.

    Unlike the factor 1 at columns of 0, it does not depend on a covariate's origin
    or on the order of a factor's levels. It is None for results that an earlier
    version saved without their data.
    """
    rows = fitted.design.rows
    if not fitted.layout.spreads:
        return 1.0
    if rows is not None:
        spread = fitted.layout.spread(fitted.fit.params, rows)
        fitted.stored[_TYPICAL_SPREAD] = np.exp([np.log(spread).mean()])
    found = fitted.stored.get(_TYPICAL_SPREAD)
    return None if found is None else float(found[0])


def _missing(fitted: FittedModel) -> list[str]:
    """Say why a variance does not exist."""
    return [why for own in Covariances.of(fitted) for why in own.why_missing()]


def reading_notes(fitted: FittedModel) -> list[str]:
    """Say to which rows the variances apply, and why any are missing."""
    notes, design = _missing(fitted), fitted.design
    if "weights" in design.given:
        notes.append("The residual variance is that of a row with weight 1.")
    for part in fitted.layout.error_factors:
        notes.append(
            f"The residual variance is sigma2's, before {part.keyword} gives each row "
            "its own factor."
        )
    if fitted.layout.spreads:
        where = "0" if _typical_spread(fitted) is None else "at their means"
        notes.append(
            f"The variances apply where the scale model's columns are {where}. The "
            "standard deviations of a group's effects and errors are multiplied by "
            "exp(log_scale) for each unit by which a column is higher."
        )
    if design.outer and design.strata is not None:
        shared = ", ".join(factor.name for factor in design.outer)
        notes.append(f"The variances of {shared} are the same in every stratum.")
    return notes


def variance_table(self: Estimates) -> pd.DataFrame:
    """The variances of each level's effects and of the errors.

    A data frame indexed by ``level`` and ``term``, and first by ``stratum`` if the
    model has strata. It has the columns ``variance`` and ``sd``, and in ``corr[x]``
    the correlation with an earlier term x of the same level. These are variances,
    and not scale parameters. A t distribution with 2 or fewer degrees of freedom has
    none; they are then NaN, and ``attrs["notes"]`` says why. With a scale model they
    apply at the means of its columns.
    """
    fitted = self._fitted
    labels, rows, notes = [], [], []
    for own in Covariances.of(fitted):
        for level in own.levels(_typical_spread(fitted) or 1.0):
            labels += [(own.stratum.label, level.name, term) for term in level.terms]
            rows += level.rows()
        notes += own.serial_note()
    index = pd.MultiIndex.from_tuples(labels, names=["stratum", "level", "term"])
    if fitted.design.strata is None:
        index = index.droplevel("stratum")
    return ReportFrame.of(rows, index, reading_notes(fitted) + notes + cautions(fitted))


def _mean_square(Z: Array, level: Level) -> Array:
    """Return the variance that a level adds to each row.

    The columns of a group's subgroups stand side by side in ``Z``.
    """
    Z = Z.reshape(len(Z), -1, len(level.cov))
    return np.einsum("nsk,nsk->n", Z @ level.cov, Z)


def _row_variances(own: Covariances, rows: Rows) -> Array:
    """Return the variances (2, rows) of the effects and errors of a stratum's rows."""
    inside = sum(_mean_square(rows.Z, level) for level in own.groups())
    start = 0
    for part, level in zip(own.fitted.design.components, own.nested(), strict=True):
        V = rows.V[:, start : (start := start + part.width)]
        inside = inside + _mean_square(V, level)
    pairs = zip(rows.outer, own.outer(), strict=True)
    outside = sum(_mean_square(factor.Z, level) for factor, level in pairs)
    spread = own.stratum.layout.spread(own.stratum.params, rows)
    spread = np.square(spread) * np.ones(len(rows.X))
    return np.array([spread * inside + outside, spread * own.error_variance(rows)])


def mean_variances(self: Estimates) -> Array:
    """Return the variances of the fixed part, the random effects and the errors.

    The last two are averages over the rows. This also stores all that the table of
    variances needs once the data are removed.
    """
    fitted = self._fitted
    _typical_spread(fitted)
    if _MEAN_VARIANCES not in fitted.stored:
        rows = fitted.design.require_rows()
        pairs = zip(Covariances.of(fitted), rows_of_strata(fitted, rows), strict=True)
        random = [_row_variances(own, rows.take(at)) for own, at in pairs]
        fixed = np.var(rows.X @ np.asarray(self.fe_params), ddof=1)
        fitted.stored[_MEAN_VARIANCES] = np.r_[fixed, np.hstack(random).mean(axis=1)]
    return fitted.stored[_MEAN_VARIANCES].copy()


def _parts(self: Estimates, name: str, split: bool = True) -> Array:
    """Return `mean_variances`; ``split`` asks to tell the effects from the errors."""
    design, reasons = self._fitted.design, _missing(self._fitted)
    if split and design.visits is not None and not (design.outer or design.components):
        reasons.append(
            "an unstructured covariance does not tell effects from errors. Its "
            "correlations are in variance_table."
        )
    if reasons:
        warn(f"{name} is NaN: {reasons[0]}", EstimationWarning)
        return np.full(3, np.nan)
    return mean_variances(self)


def rsquared_marginal(self: Estimates) -> float:
    """The share of the variance that the fixed effects explain.

    It is Nakagawa and Schielzeth's R², with each variance averaged over the rows
    as Johnson proposed. It is NaN, with a warning, if the tails are too heavy to
    have a variance.
    """
    parts = _parts(self, "rsquared_marginal", split=False)
    return float(parts[0] / parts.sum())


def rsquared_conditional(self: Estimates) -> float:
    """The share of the variance that the fixed and the random effects explain."""
    parts = _parts(self, "rsquared_conditional")
    return float(parts[:2].sum() / parts.sum())


def icc(self: Estimates) -> float:
    """The random effects' share of the variance that the fixed effects leave."""
    parts = _parts(self, "icc")
    return float(parts[1] / parts[1:].sum())
