"""Tables of criteria, and likelihood-ratio tests between nested fits."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from ..caller import warn
from ..core.conditional.simulate import simulate
from ..core.likelihood.packed import PackedData
from ..core.parts.parameters import Parameters
from ..diagnostics.approximations import laplace_error
from ..fitted.estimates import Estimates
from ..fitted.fitted_model import FittedModel
from ..fitted.model_choice import warn_of_choice
from ..fitted.progress import replicate
from ..inputs import options
from ..tables import TextSafeFrame
from . import comparable
from .bootstrap import warn_of_failures
from .heldout import cross_validate
from .nesting import irregularities, warm_start
from .refitting import refit
from .wald import warn_if_few


def _warn_of_laplace(fits: Mapping[Any, Any]) -> None:
    """Warn if the fits' approximations differ by more than a parameter's worth."""
    off = dict.fromkeys(fits, 0.0)
    for name, fit in fits.items():
        if isinstance(fit, Estimates):
            off[name] = laplace_error(fit._fitted).sum()
    if np.ptp(list(off.values())) > 1:
        each = ", ".join(f"{-e:+.1f} for {name!r}" for name, e in off.items() if e)
        warn(f"Laplace's approximation distorts the criteria. Add to llf {each}.")


def _count(fit: Any) -> int:
    """Count the parameters, with the scale that statsmodels leaves out of params."""
    if isinstance(fit, Estimates):
        return fit.df_modelwc
    if hasattr(fit, "freepat"):
        free = fit.freepat
        held = 0 if free is None else np.sum(free.get_packed(False, True) == 0)
        return int(len(fit.params) - held + 1)
    return round(fit.nobs - fit.df_resid) + 1


def _named(results: Any, more: tuple[Any, ...]) -> dict[Any, Any]:
    """Return the fits by the names of their rows in the table."""
    if isinstance(results, Mapping):
        if more:
            raise ValueError("Give compare a dict of fits, or fits, but not both.")
        fits = dict(results)
    else:
        listed = [results, *more] if more or hasattr(results, "llf") else list(results)
        for place, fit in enumerate(listed):
            comparable.check_kind(place, fit)
        fits, several = {}, comparable.common_scale(dict(enumerate(listed))) is not None
        for fit in listed:
            label = f"{fit.model.endog_names}: " * several + comparable.label_of(fit)
            fits[f"{label} [{len(fits)}]" if label in fits else label] = fit
    if not fits:
        raise ValueError("compare needs at least one fit.")
    return fits


def compare(
    results: Any,
    *more: Any,
    folds: int | None = None,
    rng: Any = 0,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Tabulate fits to the same rows by their information criteria.

    Fits of a response, of its logarithm and of its square root may be mixed. The
    Jacobian of each transformation is then added to its log-likelihood, so that all
    columns are on the scale of the untransformed response.

    Parameters
    ----------
    results : list or dict
        Fits of this package, MixedLM, OLS or WLS. The keys of a dict name the rows.
    *more
        Further fits, so that ``compare(a, b)`` works too.
    folds : int, optional
        Also cross-validate: deal the groups into this many folds, refit each model
        without each fold, and score it on that fold. Groups that share a centre stay
        together. A fit from `auto_mixedlm` keeps the model that was chosen.
    rng : int or numpy.random.Generator
        The seed that deals the groups. The default gives the same folds each time.
    progress : bool, optional
        Whether to show a progress bar for the refits. By default it is shown in a
        terminal or a notebook.

    Returns
    -------
    DataFrame
        ``npar``, ``llf``, ``aic``, ``bic`` and ``converged``, in the order given.
        With ``folds`` there follow ``cv_llf``, the cross-validated log-likelihood,
        of which more is better; ``cv_diff``, its difference from the best model's;
        and ``cv_se``, the standard error of that difference.

    Raises
    ------
    ValueError
        If the fits are to different rows, or one is penalised. REML fits compare
        only with one another, and with the same fixed effects.
    """
    fits, progress = _named(results, more), options.optional_flag(progress, "progress")
    comparable.check_comparable(fits, transformed=True)
    _warn_of_laplace(fits)
    offsets, notes = [np.zeros(int(fit.nobs)) for fit in fits.values()], []
    if (scales := comparable.common_scale(fits)) is not None:
        pairs = zip(fits.items(), scales, strict=True)
        offsets = [comparable.jacobian_terms(*named, own) for named, own in pairs]
        notes.append(
            f"The log-likelihoods and criteria are all on the scale of "
            f"{scales[0].response}: the Jacobian of each transformation has been added."
        )
    rows = [
        (_count(f), f.llf + own.sum(), f.nobs, bool(getattr(f, "converged", True)))
        for f, own in zip(fits.values(), offsets, strict=True)
    ]
    npar, llf, nobs, converged = map(np.array, zip(*rows, strict=True))
    table = {
        "npar": npar,
        "llf": llf,
        "aic": 2 * (npar - llf),
        "bic": np.log(nobs) * npar - 2 * llf,
        "converged": converged,
    }
    if folds is not None:
        table |= cross_validate(_refittable(fits), offsets, folds, rng, progress)
        notes.append(
            f"cv_llf is the log-likelihood of held-out groups, in {folds} folds. "
            "cv_diff is its difference from the best, with standard error cv_se."
        )
    index = pd.Index(list(fits), name="model", tupleize_cols=False)
    return TextSafeFrame.of(table, index, notes)


def _refittable(fits: Mapping[Any, Any]) -> dict[Any, FittedModel]:
    """Return the fits as models of this package, which can be refitted to folds."""
    ours = next((fit for fit in fits.values() if isinstance(fit, Estimates)), None)
    if ours is None:
        raise ValueError(
            "folds needs at least one fit of this package. Use family='normal' in "
            "place of MixedLM."
        )
    y, censored = ours.model.endog, ours._fitted.design.is_censored
    for name, fit in fits.items():
        own = np.asarray(fit.model.endog)
        # Every transformation keeps the order of the values.
        if (np.diff(own[np.lexsort((own, y))]) < 0).any() and not censored:
            raise ValueError(
                f"{name!r} has its rows in another order than the other fits, so they "
                "cannot be given the same folds. Fit all to one data frame."
            )
    return {name: _as_ours(ours, fit)._fitted for name, fit in fits.items()}


class LRTestResult(tuple):
    """The tuple ``(lr_stat, p_value, df_diff)``, as in statsmodels.

    Attributes
    ----------
    lr_stat, p_value, df_diff : float
        The statistic, its p-value, and the difference in parameters.
    method : {"chi2", "bootstrap"}
        Where the p-value comes from.
    reason : str
        Why the statistic is not chi-squared, or an empty string.
    draws : ndarray
        The bootstrap's statistics.
    n_failed : int
        The bootstrap samples that are left out because a refit failed.
    """

    method = "chi2"
    reason = ""
    draws = np.zeros(0)
    n_failed = 0
    lr_stat = property(lambda self: self[0])
    p_value = property(lambda self: self[1])
    df_diff = property(lambda self: self[2])

    def __repr__(self) -> str:
        numbers = f"lr_stat={self[0]:.4f}, p_value={self[1]:.4g}, df_diff={self[2]:g}"
        head = f"LRTestResult({numbers})"
        if self.method == "chi2":
            return f"{head}\np-value from the chi-squared distribution."
        counts = f"{len(self.draws)} draws, {self.n_failed} failed"
        why = f" Not chi-squared: {self.reason}." if self.reason else ""
        return f"{head}\np-value from a parametric bootstrap ({counts}).{why}"


def _as_ours(self: Estimates, other: Any) -> Estimates:
    """Refit a MixedLM, OLS or WLS result as the normal family."""
    if isinstance(other, Estimates):
        return other
    model, ours = other.model, self.model
    normal = partial(ours.__class__, model.endog, model.exog, family="normal")
    if hasattr(other, "freepat"):
        mixed = normal(model.groups, model.exog_re, model.exog_vc)
        return mixed.fit(reml=other.reml, free=other.freepat)
    no_effects = np.zeros((len(model.endog), 0))
    weights = model.weights if comparable.label_of(other) == "WLS" else None
    return normal(ours.groups, no_effects, weights=weights).fit()


def _null_statistic(
    larger: PackedData,
    smaller: PackedData,
    params: Parameters,
    integer: list[bool],
    rng: np.random.Generator,
) -> float:
    y = simulate(smaller, params, rng)
    null = refit(smaller.with_response(y), (params,), integer[1])
    if null is None:
        return np.nan
    starts = warm_start(larger, smaller, null.params)
    full = refit(larger.with_response(y), starts, integer[0])
    return np.nan if full is None else max(2 * (full.llf - null.llf), 0.0)


def compare_lr_test(
    self: Estimates,
    restricted: Any,
    *,
    method: str = "auto",
    nrep: int = 199,
    n_jobs: int | None = None,
    rng: Any = None,
    progress: bool | None = None,
) -> LRTestResult:
    """Test a restricted model against this one by the likelihood ratio.

    The statistic is not chi-squared when the restricted model has less skewness,
    normal tails, or fewer variances. The p-value then comes from a parametric
    bootstrap, and the result's ``method`` and printed form say so.

    Parameters
    ----------
    restricted : results
        A fit to the same rows that is nested in this one: ours, MixedLM's, OLS or
        WLS. If one is by REML, both must be, with the same fixed effects.
    method : {"auto", "bootstrap"}
        ``"bootstrap"`` uses it even where chi-squared holds.
    nrep, n_jobs, rng, progress
        As for `bootstrap`.

    Returns
    -------
    LRTestResult
        The tuple ``(lr_stat, p_value, df_diff)``.
    """
    options.choice(method, ("auto", "bootstrap"), "method")
    comparable.check_comparable({"this fit": self, "restricted": restricted})
    null = _as_ours(self, restricted)
    reasons = irregularities(self, null)
    statistic, df = 2 * (self.llf - null.llf), float(self.df_modelwc - null.df_modelwc)
    if df <= 0:
        raise ValueError(
            "restricted must have fewer parameters than this fit. Call the method on "
            "the larger model."
        )
    big, small = self._fitted, null._fitted
    errors = big.fit.integration_error, small.fit.integration_error
    slack = 0.2 + 6 * max(errors) if any(errors) else 1e-3
    if not (self.converged and null.converged) or statistic < -slack:
        warn(
            "A fit is not at its maximum, so the test is not valid. Refit it, with "
            "starts=100."
        )
    statistic = max(statistic, 0.0)
    if null.k_fe < self.k_fe:
        warn_of_choice(big.fit, "A likelihood-ratio test")
    if method == "auto" and not reasons:
        if null.k_fe < self.k_fe:
            advice = "Use f_test, or method='bootstrap'."
            warn_if_few(big, np.arange(self.k_fe), "The chi-squared test", advice)
        return LRTestResult((statistic, float(chdtrc(df, statistic)), df))
    integer = [big.spec.whole_nu, small.spec.whole_nu]
    task = partial(_null_statistic, big.packed, small.packed, small.fit.params, integer)
    count = options.replicates(nrep, "nrep")
    draws = np.array(replicate(task, count, rng, n_jobs, progress, "Bootstrap test"))
    draws = draws[np.isfinite(draws)]
    warn_of_failures(nrep - len(draws), nrep)
    above = int(np.sum(draws >= statistic - 1e-6))
    p_value = (1 + above) / (1 + len(draws)) if len(draws) else np.nan
    out = LRTestResult((statistic, p_value, df))
    out.method, out.reason = "bootstrap", "; ".join(reasons)
    out.draws, out.n_failed = draws, nrep - len(draws)
    return out
