"""Predictions for new rows, with intervals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..core.conditional import predictive
from ..core.data.rows import Rows
from ..core.numerics.linalg import Array
from ..core.parts.row_variance import RowVariance
from ..core.uncertainty.freedom import critical
from ..fitted.estimates import Estimates, StratumEstimates
from ..fitted.fitted_model import FittedModel, rows_of_strata
from ..inputs import options
from ..inputs.new_rows import NewRows
from ..tables import TextSafeFrame
from .levels import KnownFactors


def _labelled(values: Array, new: NewRows) -> Any:
    return values if new.index is None else pd.Series(values, new.index)


def predict(
    self: Estimates,
    exog: Any = None,
    transform: bool = True,
    *,
    random_effects: bool | str | Sequence[str] = False,
    **columns: Any,
) -> Any:
    """Predict the response.

    Parameters
    ----------
    exog : DataFrame or array_like, optional
        The new rows: a data frame if the model has a formula, and else a design
        matrix. The default is the rows of the fit.
    transform : bool
        False takes ``exog`` as a design matrix even if the model has a formula.
    random_effects : bool, str or list of str
        False gives the fixed part, as MixedLM does. True adds the predicted effects
        of every grouping factor, and 0 for a level that the fit has not seen. The
        name of a factor, or a list of names, adds the effects of those alone. Under
        a ``cov_struct``, a known group also adds what its residuals say about the
        new error.
    **columns
        ``groups``, ``exog_re``, ``exog_scale``, ``time``, ``weights``, ``var_groups``
        and ``strata`` for the new rows, where the model did not take them from named
        columns.

    Returns
    -------
    Series or ndarray
        With the index of ``exog``, and NaN where a row has a missing value. If the
        fit dropped aliased columns, a row whose mean cannot be estimated is NaN too,
        with a warning.
    """
    fitted = self._fitted
    known = KnownFactors.of(fitted.design, random_effects)
    new = NewRows.of(fitted.design, exog, options.flag(transform, "transform"), columns)
    fixed = new.X @ np.asarray(self.fe_params)
    if not (known.groups or known.named):
        return _labelled(fixed, new)
    if exog is None and not known.named:
        return self.fittedvalues.copy()
    serial = fitted.layout.errors.correlation
    timed = serial is not None and known.groups and exog is not None
    serial = serial if timed else None
    rows, complete, _ = new.rows(known.by_group, serial, timed, known.others)
    rows, out = known.restrict(fitted.design, rows), np.full(len(fixed), np.nan)
    if serial is None:
        out[complete] = fixed[complete] + fitted.random_part(rows)
    else:
        with np.errstate(all="ignore"):
            out[complete] = fitted.conditional.predictive(rows).mean
    return _labelled(out, new)


@dataclass(frozen=True, eq=False)
class PredictionResults:
    """Predictions with their uncertainty.

    For a known group the mean is that group's own, and its interval allows for the
    uncertainty of the group's effects. Otherwise it is the population's mean. The
    intervals allow for the error of the fixed effects, and take the other
    parameters as known.

    Attributes
    ----------
    row_labels : Index or None
        The index of the new rows.
    """

    row_labels: pd.Index | None
    _distribution: predictive.Predictive
    _variance: Array  # that the error of the fixed effects adds to each row
    _of_mean: Array  # the variance of the population's estimated mean
    _known: Array
    _complete: Array
    _df: Array | float = np.inf  # of those variances
    _outer: Array | float = 0.0  # the variance that Gaussian outer effects add
    _left_out: Array | float = 0.0  # and that other Gaussian effects add to y alone
    _error_df: Array | None = None  # of the new errors, if they have their own tails

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickles of earlier releases hold the distribution under another name.
        vars(self).update({"_distribution": state.pop("_law", None)} | state)

    def _all_rows(self, values: Array) -> Array:
        out = np.full((len(self._complete), *values.shape[1:]), np.nan)
        out[self._complete] = values
        return out

    @property
    def predicted_mean(self) -> Array:
        """The predictions."""
        return self._all_rows(self._distribution.mean)

    @property
    def se_mean(self) -> Array:
        """The standard errors of the means."""
        variance = np.where(self._known, self._variance + self._outer, self._of_mean)
        if self._known.any():
            with np.errstate(all="ignore"):
                variance[self._known] += self._distribution[self._known].variance()
        return self._all_rows(np.sqrt(variance))

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        """Return intervals (rows, 2) for the mean, or with ``obs`` for a new value.

        Each tail holds alpha / 2, so a skewed distribution gives a lopsided interval.
        """
        obs = options.flag(obs, "obs")
        levels = np.array([options.level(alpha) / 2, 1 - alpha / 2])
        wider = (critical(alpha, self._df) / ndtri(levels[1])) ** 2
        sd = np.sqrt(np.where(self._known | obs, np.nan, wider * self._of_mean))
        ends = self._distribution.mean[:, None] + np.outer(sd, ndtri(levels))
        exact = (self._known | obs) & np.isfinite(self._variance)
        # `quantile` gives an added variance the tails of a t, but these are Gaussian.
        if self._error_df is None:
            df: Array | float = self._distribution.m
        else:
            df = self._error_df if obs else np.inf
        narrower = (ndtri(levels[1]) / critical(alpha, df)) ** 2
        added = wider * self._variance + narrower * (self._outer + obs * self._left_out)
        if exact.any():
            own = self._distribution[exact]
            with np.errstate(all="ignore"):
                found = [own.quantile(p, added[exact], obs) for p in levels]
            ends[exact] = np.column_stack(found)
        return self._all_rows(ends)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the means and both intervals, in the columns that OLS uses."""
        table = {"mean": self.predicted_mean, "mean_se": self.se_mean}
        for name, obs in (("mean", False), ("obs", True)):
            lower, upper = self.conf_int(obs, alpha).T
            table |= {f"{name}_ci_lower": lower, f"{name}_ci_upper": upper}
        return TextSafeFrame(table, self.row_labels)


def get_prediction(
    self: Estimates,
    exog: Any = None,
    transform: bool = True,
    *,
    random_effects: bool | str | Sequence[str] = False,
    **columns: Any,
) -> PredictionResults:
    """Predict the response, with intervals for the mean and for a new observation.

    Parameters
    ----------
    exog, transform, **columns
        As for `predict`.
    random_effects : bool, str or list of str
        False treats every row as from a new group. True conditions on the data of
        each known group, and of each known level of the other factors. Names
        condition on those factors alone: the others add nothing to the mean, and
        add their variance to the interval for a new observation.

    Returns
    -------
    PredictionResults
    """
    fitted, design = self._fitted, self._fitted.design
    known = KnownFactors.of(design, random_effects)
    new = NewRows.of(design, exog, options.flag(transform, "transform"), columns)
    serial = fitted.layout.errors.correlation
    whole, complete, unseen = new.rows(known.by_group, serial, True, known.others)
    left_out = _left_out_variance(fitted, known, whole)
    unseen = unseen + known.left_out_subgroups(design, whole)
    rows, given = known.restrict(design, whole), fitted.conditional
    cov = predictive.bulk_covariance(fitted.packed, fitted.fit.params, fitted.fit.cov)
    variance, of_mean = (
        np.einsum("np,np->n", rows.X @ each, rows.X)
        for each in (cov, fitted.fit.cov[: self.k_fe, : self.k_fe])
    )
    with np.errstate(all="ignore"):
        predicted = given.predictive(rows)
        if (seen := rows.seen).any() and np.isfinite(cov).all():
            own = rows.take(seen)
            variance[seen] = given.estimation_variance(own, predicted.mean[seen], cov)
        of_known, of_unseen = given.outer_variance(rows, predicted.mean)
    of_subgroups = _subgroup_scale(fitted, rows, unseen)
    if fitted.spec.error_tails == "rows":  # under which the subgroups are Gaussian
        left_out += of_subgroups
    else:
        predicted = predicted.noisier(of_subgroups)
    return PredictionResults(
        new.index,
        predicted,
        variance,
        np.where(seen, variance + of_known, of_mean),
        rows.group >= 0,
        complete,
        fitted.uncertainty.df(rows.X),
        of_known + of_unseen,
        left_out,
        _error_df(fitted, rows),
    )


def _error_df(fitted: FittedModel, rows: Rows) -> Array | None:
    """Return the new errors' degrees of freedom, given the draws of separate tails."""
    if fitted.layout.error_tails is None:
        return None
    out = np.full(len(rows.X), np.inf)
    for stratum, own in zip(fitted.strata, rows_of_strata(fitted, rows), strict=True):
        if fitted.layout.error_tails.by_row:
            out[own & (rows.group >= 0)] = StratumEstimates(fitted, stratum).nu_error
    return out


def _subgroup_scale(fitted: FittedModel, rows: Rows, unseen: Array) -> Array:
    """Return the squared scale that new subgroups add to each row."""
    out = np.zeros(len(rows.X))
    for stratum, own in zip(fitted.strata, rows_of_strata(fitted, rows), strict=True):
        layout = stratum.layout
        entries = fitted.fit.vector[stratum.places][layout.at["errors"]]
        out[own] = unseen[own] @ entries[layout.errors.relative]
    return out * fitted.layout.spread(fitted.fit.params, rows) ** 2


def _left_out_variance(fitted: FittedModel, known: KnownFactors, rows: Rows) -> Array:
    """Return the variance of the Gaussian effects that the caller did not name."""
    out, (_, layout, params, _) = np.zeros(len(rows.X)), fitted.strata[0]
    if not known.named:
        return out
    variances = RowVariance(layout, params, rows).outer
    for factor, variance in zip(fitted.design.outer, variances, strict=True):
        out += variance * (factor.name not in known.outer)
    if known.groups or not known.by_group:
        return out
    if not layout.normal or layout.errors.correlation is not None:
        raise ValueError(
            f"random_effects names a factor nested in {fitted.design.group_name!r}, "
            "but not that factor itself. Intervals for that need family='normal' and "
            "no cov_struct. Name both factors, or use predict for the means alone."
        )
    for stratum, at in zip(fitted.strata, rows_of_strata(fitted, rows), strict=True):
        own = RowVariance(layout, stratum.params, rows)
        out[at] += (own.effects * own.spread**2)[at]
    return out
