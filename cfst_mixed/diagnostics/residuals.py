"""Checks of a fit: distances, outliers, residuals and their autocorrelation.

Predicted effects are shrunk, and residuals are correlated, even under a correct model.
So a check compares them with the same quantities in simulated data, which are not
refitted.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from time import thread_time
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..caller import warn
from ..core.conditional import distance
from ..core.conditional import sampled_effects as sampled
from ..core.conditional.simulate import simulate
from ..core.conditional.whole_model import conditional_of
from ..core.likelihood.packed import PackedData
from ..core.numerics.linalg import Array
from ..fitted.estimates import Estimates, StratumEstimates
from ..fitted.fitted_model import FittedModel, groups_of_strata
from ..inputs import options
from ..inputs.checks.times import warn_of_order
from ..inputs.reading import columns, visits
from ..tables import TextSafeFrame
from .approximations import simulated_reference

LONG_SECONDS = 300  # a simulation that will take longer says so when it starts


class Envelope(NamedTuple):
    """A statistic's observed values, and their quantiles in the simulations."""

    observed: Array
    lower: Array
    median: Array
    upper: Array


def _completed(fitted: FittedModel) -> PackedData:
    """Return the data without limits, with a drawn value for each censored row."""
    packed = fitted.packed
    y = np.array(packed.rows.y)
    with np.errstate(all="ignore"):
        for _, at, own in fitted.conditional.pieces():
            if isinstance(own, sampled.SampledConditional):
                y[at] += own.completed.rows.y - own.packed.rows.y
    rows = replace(packed.rows, lower=None, upper=None)
    return replace(packed, rows=rows).with_response(y)


@dataclass(frozen=True, eq=False)
class Simulations:
    """The groups that a check uses, with a drawn value for each censored row."""

    fitted: FittedModel
    packed: PackedData
    rows: Array  # their row numbers in the fit
    rng: np.random.Generator

    @classmethod
    def of(
        cls, fitted: FittedModel, rng: Any, most: float, least: int = 1
    ) -> Simulations:
        """Take at most so many groups at random, if possible of ``least`` rows."""
        rows, packed = fitted.design.require_rows(), fitted.packed
        index, rng = np.arange(len(rows.y)), np.random.default_rng(rng)
        if rows.lower is not None:
            packed = _completed(fitted)
        if packed.n_groups > most:
            order = np.argsort(rng.random(packed.n_groups) + (rows.sizes < least))
            index = np.flatnonzero(np.isin(rows.group, order[: int(most)]))
            codes = np.unique(rows.group[index], return_inverse=True)[1]
            taken = packed.rows.take(index, codes)
            packed = PackedData.of(taken, packed.layout, packed.rescaling)
        return cls(fitted, packed, index, rng)

    def residuals(self, data: PackedData) -> Array:
        """Return the standardised residuals; with separate tails, by EM for speed."""
        out = np.empty(data.n_rows)
        for _, at, own in conditional_of(data, self.fitted.inner).pieces():
            if own.packed.sampled:
                out[at] = sampled.quick_residuals(own.packed, own.params)
            else:
                out[at] = own.standardised_residuals()
        return out

    def effects(self, data: PackedData) -> Array:
        """Return the predicted effects (effects, groups), found as for `residuals`."""
        out = np.empty((data.layout.q, data.n_groups))
        for at, _, own in conditional_of(data, self.fitted.inner).pieces():
            if own.packed.sampled:
                mean = sampled.quick_effects(own.packed, own.params)[0]
            else:
                mean = own.effects().mean
            out[:, at] = mean[:, : len(out)].T
        return out

    def envelope(
        self, statistic: Callable[[PackedData], Any], nrep: int, alpha: float
    ) -> Envelope:
        """Return a statistic with a band of level 1 - alpha for each of its entries."""
        with np.errstate(all="ignore"):
            start = thread_time()
            observed = np.asarray(statistic(self.packed), float)
            if (seconds := nrep * (thread_time() - start)) > LONG_SECONDS:
                warn(
                    f"nrep={nrep:,} simulations will take about {seconds / 60:,.0f} "
                    "minutes. A few hundred are enough for a band."
                )
            draws = np.empty((nrep, *observed.shape))
            for draw in draws:
                y = simulate(self.packed, self.fitted.fit.params, self.rng)
                draw[...] = statistic(self.packed.with_response(y))
        # The k-th of n draws has k / (n + 1) below it. The default rule covers less.
        levels = [alpha / 2, 0.5, 1 - alpha / 2]
        return Envelope(observed, *np.quantile(draws, levels, 0, method="weibull"))


def mahalanobis(self: Estimates, alpha: float = 0.01) -> pd.DataFrame:
    """Return each group's squared Mahalanobis distance from the fitted location.

    A group with n rows has a distance that is distributed as n times an F(n, nu)
    variable, or as chi-squared for the normal families. With two or more columns of
    skewness, the distribution depends on those and on the group's design too. The
    cut-offs and p-values take the estimates as the true parameters. If the errors
    have their own tails the distribution is simulated, and a p-value has a relative
    error of about 5%, down to 1e-6.

    A censored row counts with one value drawn from its distribution given the data.
    The draw is the same at each call, and keeps the p-values uniform under the model.

    Parameters
    ----------
    alpha : float
        The share of groups that the model expects above the cut-off.

    Returns
    -------
    DataFrame
        ``size``, ``distance``, ``cutoff``, ``pvalue`` and ``weight`` (the group's
        entry of `mixing_weights`), with a row for each group. With censored rows,
        ``censored`` counts them, and with strata, ``stratum`` names the group's.
    """
    fitted, alpha = self._fitted, options.level(alpha)
    if fitted.layout.error_tails is not None:
        chance, cutoff = simulated_reference(fitted, alpha)
    else:
        chance = pvalues(self)
        cutoff = _by_stratum(fitted, lambda _, *own: distance.upper_point(alpha, *own))
    table = {
        "size": fitted.design.sizes,
        "distance": fitted.per_group("distance"),
        "cutoff": cutoff,
        "pvalue": chance,
        "weight": fitted.per_group("weight"),
    }
    if (rows := fitted.design.rows) is not None and rows.censored.any():
        table["censored"] = np.bincount(rows.group, rows.censored != 0).astype(int)
    if (strata := fitted.design.strata) is not None:
        table["stratum"] = strata[fitted.design.group_strata]
    return TextSafeFrame(table, fitted.groups)


def pvalues(self: Estimates) -> Array:
    """Return the chance of a distance beyond each group's own."""
    fitted = self._fitted
    if fitted.layout.error_tails is not None:
        return simulated_reference(fitted, 0.01)[0]
    seen = fitted.per_group("distance")
    return _by_stratum(fitted, lambda at, *own: distance.survival(seen[at], *own))


def _by_stratum(fitted: FittedModel, compute: Callable[..., Array]) -> Array:
    """Call ``compute`` on each stratum's groups, their sizes, ν, and the paper's Λ."""
    sizes, Lambda = fitted.design.sizes, fitted.per_group("Lambda")
    out = np.empty(len(sizes))
    for stratum, at in zip(fitted.strata, groups_of_strata(fitted), strict=True):
        nu = StratumEstimates(fitted, stratum).nu
        out[at] = compute(at, sizes[at], nu, Lambda[at])
    return out


def outliers(self: Estimates, alpha: float = 0.01) -> pd.DataFrame:
    """List the groups whose distance is above its cut-off, the most extreme first.

    Heavy tails expect large distances, so these are the groups that surprise even
    the fitted model. `mixing_weights` shows the ones that it discounts.

    Parameters
    ----------
    alpha : float
        As for `mahalanobis`.

    Returns
    -------
    DataFrame
        Those rows of `mahalanobis`.
    """
    table = mahalanobis(self, alpha)
    return table.iloc[beyond_cutoff(table)]


def beyond_cutoff(table: pd.DataFrame) -> Array:
    """Return the places of the outliers in `mahalanobis`, the most extreme first."""
    excess = (table["distance"] / table["cutoff"]).to_numpy()
    # Far out in normal tails the p-values all round to 0.
    order = np.lexsort((-excess, table["pvalue"]))
    return order[excess[order] > 1]


def residuals(self: Estimates, kind: str = "conditional") -> Any:
    """Return residuals, in the caller's row order.

    Parameters
    ----------
    kind : {"conditional", "marginal", "standardised"}
        ``"conditional"`` is the response less `fittedvalues`, and ``"marginal"`` is
        the response less the fixed part alone. ``"standardised"`` takes the errors'
        scale, correlation and heavy tails out of the conditional residuals. Their
        spread is under 1, because a group's effects are fitted to its own rows. With
        ``error_tails="rows"`` they are normal scores of the errors' distribution. A
        censored row has its mean given the data in the first two kinds, and a value
        drawn given the data in the third.

    Returns
    -------
    Series or ndarray
    """
    kind = "standardised" if kind == "standardized" else kind
    options.choice(kind, ("conditional", "marginal", "standardised"), "kind")
    rows = self._fitted.design.require_rows()
    if kind == "conditional":
        return self.resid.copy()
    if kind == "marginal":
        fixed = rows.X @ self._fitted.fit.params.beta[0]
        return self._fitted.by_row(response(self) - fixed)
    with np.errstate(all="ignore"):
        return self._fitted.by_row(self._fitted.conditional.standardised_residuals())


def response(self: Estimates) -> Array:
    """Return y, with its mean given the data in place of a censored row."""
    with np.errstate(all="ignore"):
        return self._fitted.conditional.response()


def variable(self: Estimates, values: Any, what: str) -> pd.Series:
    """Return a value for each row of the fit, given as such or as a column name."""
    design, rows = self._fitted.design, self._fitted.design.require_rows()
    frame = design.frame
    if frame is None:
        index = range(self.nobs) if design.index is None else design.index
        frame = pd.DataFrame(index=index)
    if isinstance(values, str) and not columns.has_column(frame, values):
        for names, matrix in ((design.x_names, rows.X), (design.z_names, rows.Z)):
            if values in names:
                return pd.Series(matrix[:, names.index(values)], name=values)
        if design.frame is None:
            raise ValueError(
                f"{what}={values!r} names a column, but the model has no data frame. "
                "Give the values."
            )
    longer = isinstance(values, pd.Series) and len(values) > len(frame)
    if longer and (index := design.index) is not None and values.index.is_unique:
        kept = index.isin(values.index).all()  # some rows were left out of the fit
        values = values.loc[index] if kept else values
    return columns.lookup(frame, values, what)


def residual_acf(
    self: Estimates,
    nlags: int | None = None,
    time: Any = None,
    nrep: int = 200,
    alpha: float = 0.05,
    rng: Any = 0,
) -> pd.DataFrame:
    """Return the autocorrelation of the standardised residuals within groups.

    Predicted random effects make residuals correlate even under a correct model,
    so the bands come from data simulated from the fit, and need not hold 0. Each
    holds for one lag. The simulated data are not refitted, so a band is too wide at
    the lags that the model's own parameters can follow. With separate tails the
    effects are found by EM, in the data and in the simulations alike.

    Parameters
    ----------
    nlags : int, optional
        The longest lag, counted in rows. The default is up to 10.
    time : str or array_like, optional
        What orders a group's rows. The default is the model's ``time``, and else
        the order of the data, which must then be that of time.
    nrep : int
        The number of simulated data sets, at most a million.
    alpha : float
        Each band has level 1 - alpha.
    rng : int or numpy.random.Generator
        The seed.

    Returns
    -------
    DataFrame
        ``acf``, ``lower``, ``upper`` and ``pairs``, with a row for each lag.
    """
    return acf_table(self, nlags, time, nrep, alpha, rng, self.model.n_groups)


def acf_table(
    self: Estimates,
    nlags: int | None,
    time: Any,
    nrep: int,
    alpha: float,
    rng: Any,
    most: int,
) -> pd.DataFrame:
    """Return `residual_acf` from at most this many groups, taken at random."""
    rows = self._fitted.design.require_rows()
    nlags = 10 if nlags is None else options.count(nlags, "nlags")
    nrep, alpha = options.replicates(nrep, "nrep"), options.level(alpha)
    if time is not None:
        rows = replace(rows, time=visits.times(variable(self, time, "time")))
    elif "time" not in self._fitted.design.given:
        warn_of_order(self._fitted.design, rows, "residual_acf", serial=False)
    if rows.time is not None and (gaps := np.isnan(rows.time).sum()):
        raise ValueError(
            f"time has {gaps} missing value(s), so those rows have no place in their "
            "groups. Give a complete time."
        )
    simulations = Simulations.of(self._fitted, rng, most, least=2)  # to have pairs
    rows = rows.take(simulations.rows, simulations.packed.rows.group)
    lags = np.arange(1, min(nlags, rows.sizes.max() - 1) + 1)
    order, group = rows.order, rows.group[rows.order]
    pairs = [group[lag:] == group[:-lag] for lag in lags]

    def acf(data: PackedData) -> list[float]:
        e = simulations.residuals(data)[order]
        variance = (e * e).mean()
        return [
            (e[lag:] * e[:-lag])[same].mean() / variance
            for lag, same in zip(lags, pairs, strict=True)
        ]

    found = simulations.envelope(acf, nrep, alpha)
    table = {
        "acf": found.observed,
        "lower": found.lower,
        "upper": found.upper,
        "pairs": [same.sum() for same in pairs],
    }
    return TextSafeFrame(table, pd.Index(lags, name="lag"))
