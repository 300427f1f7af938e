"""Predictions for new rows, with intervals."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..base.estimates import Estimates
from ..core.fitted import predictive
from ..core.numerics.linalg import Array
from ..core.uncertainty.freedom import critical
from ..inputs import options
from ..inputs.new_rows import NewRows
from ..reporting.frames import TextSafeFrame


def _labelled(values: Array, new: NewRows) -> Any:
    return values if new.index is None else pd.Series(values, new.index)


def predict(
    self: Estimates,
    exog: Any = None,
    transform: bool = True,
    *,
    random_effects: bool = False,
    **columns: Any,
) -> Any:
    """Predict the response.

    Parameters
    ----------
    exog : DataFrame or array_like, optional
        New rows: data for a formula's model, and else a design matrix. The
        default is the rows of the fit.
    transform : bool
        False takes ``exog`` as a design matrix even for a formula's model.
    random_effects : bool
        False gives the fixed part, as MixedLM does. True adds each known group's
        effects and what its residuals say of a correlated error, and adds 0 for a
        new group.
    **columns
        ``groups``, ``exog_re``, ``time``, ``weights`` and ``var_groups`` for the
        new rows, where the model did not take them from named columns.

    Returns
    -------
    Series or ndarray
        With the index of ``exog``, and NaN where a row has a missing value.
    """
    new = NewRows(self._fitted.design, exog, transform, columns)
    fixed = new.X @ self._fitted.fit.params.beta[0]
    if not random_effects:
        return _labelled(fixed, new)
    if exog is None:
        return self.fittedvalues.copy()
    serial = self._fitted.layout.errors.correlation
    rows, complete, _ = new.rows(True, serial, scales=serial is not None)
    out = np.full(len(fixed), np.nan)
    if serial is None:
        out[complete] = fixed[complete] + self._fitted.random_part(rows)
    else:
        with np.errstate(all="ignore"):
            out[complete] = self._fitted.conditional.law(rows).mean
    return _labelled(out, new)


@dataclass(frozen=True, eq=False)
class PredictionResults:
    """Predictions with their uncertainty.

    For a known group the mean is that group's own, and its interval allows for
    what is not known of the group's effects. Otherwise it is the population's.
    Intervals allow for the error in β, and take the other parameters as known.

    Attributes
    ----------
    row_labels : Index or None
        The index of the new rows.
    """

    row_labels: pd.Index | None
    _law: predictive.Law
    _variance: Array  # of the place of each law, from the error in β
    _of_mean: Array  # the variance of the population's estimated mean
    _known: Array
    _complete: Array
    _df: Array | float = np.inf  # of those variances
    _outer: Array | float = 0.0  # what Gaussian outer effects add to each law

    def _all_rows(self, values: Array) -> Array:
        out = np.full((len(self._complete), *values.shape[1:]), np.nan)
        out[self._complete] = values
        return out

    @property
    def predicted_mean(self) -> Array:
        """The predictions."""
        return self._all_rows(self._law.mean)

    @property
    def se_mean(self) -> Array:
        """The standard errors of the means."""
        variance = np.where(self._known, self._variance + self._outer, self._of_mean)
        if self._known.any():
            with np.errstate(all="ignore"):
                variance[self._known] += self._law[self._known].variance()
        return self._all_rows(np.sqrt(variance))

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        """Return intervals (rows, 2) for the mean, or with ``obs`` for a new value.

        Each tail holds alpha / 2, so a skewed law gives a lopsided interval.
        """
        levels = np.array([options.level(alpha) / 2, 1 - alpha / 2])
        wider = (critical(alpha, self._df) / ndtri(levels[1])) ** 2
        sd = np.sqrt(np.where(self._known | obs, np.nan, wider * self._of_mean))
        ends = self._law.mean[:, None] + np.outer(sd, ndtri(levels))
        exact = (self._known | obs) & np.isfinite(self._variance)
        # A law scales the variance added to it by its t; outer effects are Gaussian.
        narrower = (ndtri(levels[1]) / critical(alpha, self._law.m)) ** 2
        added = wider * self._variance + narrower * self._outer
        if exact.any():
            with np.errstate(all="ignore"):
                found = [
                    self._law[exact].quantile(p, added[exact], obs) for p in levels
                ]
            ends[exact] = np.column_stack(found)
        return self._all_rows(ends)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the means and both intervals, in the columns that OLS uses."""
        values = [
            self.predicted_mean,
            self.se_mean,
            self.conf_int(False, alpha),
            self.conf_int(True, alpha),
        ]
        names = [
            "mean",
            "mean_se",
            "mean_ci_lower",
            "mean_ci_upper",
            "obs_ci_lower",
            "obs_ci_upper",
        ]
        return TextSafeFrame(np.column_stack(values), self.row_labels, names)


def get_prediction(
    self: Estimates,
    exog: Any = None,
    transform: bool = True,
    *,
    random_effects: bool = False,
    **columns: Any,
) -> PredictionResults:
    """Predict the response, with intervals for the mean and for a new observation.

    Parameters
    ----------
    exog, transform, **columns
        As for `predict`.
    random_effects : bool
        False treats every row as from a new group. True conditions on the data of
        each known group.

    Returns
    -------
    PredictionResults
    """
    new = NewRows(self._fitted.design, exog, transform, columns)
    rows, complete, unseen = new.rows(
        random_effects, self._fitted.layout.errors.correlation, scales=True
    )
    packed, given, known = (
        self._fitted.packed,
        self._fitted.conditional,
        rows.group >= 0,
    )
    cov = predictive.bulk_covariance(
        packed, self._fitted.fit.params, self._fitted.fit.cov
    )
    variance, of_mean = (
        np.einsum("np,np->n", rows.X @ each, rows.X)
        for each in (cov, self._fitted.fit.cov[: self.k_fe, : self.k_fe])
    )
    with np.errstate(all="ignore"):
        law = given.law(rows)
        if (seen := rows.seen).any() and np.isfinite(cov).all():
            own = rows.take(seen, rows.group[seen])
            variance[seen] = given.estimation_variance(own, law.mean[seen], cov)
        of_known, of_unseen = given.outer_variance(rows, law.mean)
    of_mean = np.where(seen, variance + of_known, of_mean)
    layout = self._fitted.layout
    entries = self._fitted.fit.vector[layout.at["errors"]][layout.errors.relative]
    spread = rows.spread(self._fitted.fit.params.more.get("log_scale"))
    law = replace(law, noise=law.noise + unseen @ entries * spread**2)
    df = self._fitted.uncertainty.df(rows.X)
    return PredictionResults(
        new.index, law, variance, of_mean, known, complete, df, of_known + of_unseen
    )
