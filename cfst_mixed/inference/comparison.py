"""Tables of criteria, and likelihood-ratio tests between nested fits."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from ..base.estimates import Estimates
from ..base.progress import replicate
from ..caller import warn
from ..core.fitted.simulate import simulate
from ..core.likelihood.packed import PackedData
from ..core.numerics.linalg import triangle
from ..core.parts.parameters import Parameters
from ..diagnostics import laplace
from ..inputs import options
from ..reporting.frames import TextSafeFrame
from .nesting import irregularities, warm_start
from .resampling import refit, warn_of_failures
from .wald import warn_if_few

# The models of statsmodels whose likelihoods and parameters are counted as ours are.
_FOREIGN = ("MixedLM", "OLS", "WLS")


def _check_comparable(fits: Mapping[Any, Any]) -> None:
    """Refuse fits whose likelihoods are not of the same data."""
    seen: dict[Any, Any] = {}
    for name, fit in fits.items():
        if not hasattr(fit, "llf"):
            raise ValueError(
                f"{name!r} is a {type(fit).__name__}, not a fitted result. Call fit()."
            )
        if not isinstance(fit, Estimates) and _label(fit) not in _FOREIGN:
            raise ValueError(
                f"{name!r} is a fit of {_label(fit)}. Only fits of this package, "
                f"{', '.join(_FOREIGN)} can be compared."
            )
        if _penalised(fit):
            raise ValueError(
                f"{name!r} is a penalised fit, so it is not at the maximum of its "
                "likelihood. Refit it without the penalty."
            )
        if fit.model.endog is None:
            raise ValueError(
                f"{name!r} has had its data removed, so its rows cannot be checked."
            )
        y, side = _seen(fit)
        first, other = next(iter(seen.items()), (name, y))
        if len(y) != len(other) or not np.allclose(y, other, rtol=1e-13, atol=0):
            how = (
                f"{len(other)} and {len(y)} rows"
                if len(y) != len(other)
                else "the responses differ"
            )
            raise ValueError(
                f"{first!r} and {name!r} are fits to different rows ({how}). Drop the "
                "rows with missing values first, and use one response."
            )
        if not np.array_equal(side, _seen(fits[first])[1]):
            raise ValueError(
                f"{first!r} and {name!r} censor different rows, so one likelihood has "
                "probabilities where the other has densities. Give both the same "
                "limits."
            )
        seen[name] = y
        _check_method(first, fits[first], name, fit)


def _warn_of_laplace(fits: Mapping[Any, Any]) -> None:
    """Warn if the fits' approximations differ by more than a parameter's worth."""
    off = {
        name: laplace.errors(fit._fitted).sum() if isinstance(fit, Estimates) else 0.0
        for name, fit in fits.items()
    }
    if np.ptp(list(off.values())) > 1:
        each = ", ".join(f"{-e:+.1f} for {name!r}" for name, e in off.items() if e)
        warn(f"Laplace's approximation distorts the criteria. Add to llf {each}.")


def _seen(fit: Any) -> tuple[Any, Any]:
    """Return the sorted response as the likelihood sees it, and the censored sides."""
    if not isinstance(fit, Estimates):
        y = np.sort(np.asarray(fit.model.endog, float))
        return y, np.zeros(len(y))
    rows = fit._fitted.design.require_rows()
    order = np.lexsort((rows.censored, rows.response))
    return rows.response[order], rows.censored[order]


def _penalised(fit: Any) -> bool:
    model = fit.model
    if _label(fit) == "MixedLM":
        # fit_regularized leaves out the attribute that fit sets last.
        penalties = (fit.cov_pen, getattr(model, "fe_pen", None))
        return any(a is not None for a in penalties) or not hasattr(fit, "freepat")
    return bool(getattr(fit, "regularized", False))


def _check_method(first: Any, a: Any, name: Any, b: Any) -> None:
    """Refuse REML beside ML, and beside REML with other fixed effects."""
    reml = [bool(getattr(fit, "reml", False)) for fit in (a, b)]
    if reml[0] != reml[1]:
        raise ValueError(
            f"{(name, first)[reml[0]]!r} was fitted by REML, whose likelihood cannot "
            "be compared with that of a fit by ML. Refit with reml=False."
        )
    if reml[0] and a is not b and not _same_mean(a.model, b.model):
        raise ValueError(
            f"{first!r} and {name!r} were fitted by REML with different fixed effects, "
            "or another coding of them, so their likelihoods cannot be compared. Refit "
            "both with reml=False."
        )


def _same_mean(a: Any, b: Any) -> bool:
    """Whether two X have one span and one volume, whatever the order of the rows."""
    if a.exog.shape != b.exog.shape:
        return False
    uppers = [triangle(np.column_stack([m.exog, m.endog])) for m in (a, b)]
    # The last entry is what X leaves of y, which tells one span from another.
    sizes = [(np.log(np.diag(R)[:-1]).sum(), np.log(R[-1, -1])) for R in uppers]
    return bool(np.allclose(sizes[0], sizes[1], rtol=0, atol=1e-9))


def _label(fit: Any) -> str:
    if not isinstance(fit, Estimates):
        return type(fit.model).__name__
    spec = fit._fitted.spec
    more = [repr(spec.cov_struct)] * (spec.cov_struct is not None)
    more += [f"tails by {spec.error_tails}"] * (spec.error_tails != "shared")
    return ", ".join([spec.label, *more])


def _count(fit: Any) -> int:
    """Count the parameters, with the scale that statsmodels leaves out of params."""
    if isinstance(fit, Estimates):
        return fit.df_modelwc
    if hasattr(fit, "freepat"):
        free = fit.freepat
        held = 0 if free is None else np.sum(free.get_packed(False, True) == 0)
        return int(len(fit.params) - held + 1)
    return round(fit.nobs - fit.df_resid) + 1


def compare(results: Any, *more: Any) -> pd.DataFrame:
    """Tabulate fits to the same rows by their information criteria.

    Parameters
    ----------
    results : list or dict
        Fits of this package, MixedLM, OLS or WLS. The keys of a dict name the rows.
    *more
        Further fits, so that ``compare(a, b)`` works too.

    Returns
    -------
    DataFrame
        ``npar``, ``llf``, ``aic``, ``bic`` and ``converged``, in the order given.

    Raises
    ------
    ValueError
        If the fits are to different rows, or one is penalised. REML fits compare
        only with one another, and with the same fixed effects.
    """
    if isinstance(results, Mapping):
        if more:
            raise ValueError("Give compare a dict of fits, or fits, but not both.")
        fits = dict(results)
    else:
        fits = {}
        for fit in [results, *more] if more or hasattr(results, "llf") else results:
            label = _label(fit) if hasattr(fit, "llf") else str(len(fits))
            fits[f"{label} [{len(fits)}]" if label in fits else label] = fit
    if not fits:
        raise ValueError("compare needs at least one fit.")
    _check_comparable(fits)
    _warn_of_laplace(fits)
    rows = [
        (_count(f), f.llf, f.nobs, bool(getattr(f, "converged", True)))
        for f in fits.values()
    ]
    npar, llf, nobs, converged = map(np.array, zip(*rows, strict=True))
    table = {
        "npar": npar,
        "llf": llf,
        "aic": 2 * (npar - llf),
        "bic": np.log(nobs) * npar - 2 * llf,
        "converged": converged,
    }
    return TextSafeFrame(table, pd.Index(list(fits), name="model", tupleize_cols=False))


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
        head = (
            f"LRTestResult(lr_stat={self[0]:.4f}, p_value={self[1]:.4g}, "
            f"df_diff={self[2]:g})"
        )
        if self.method == "chi2":
            return f"{head}\np-value from the chi-squared distribution."
        source = (
            f"a parametric bootstrap ({len(self.draws)} draws, {self.n_failed} failed)"
        )
        return (
            f"{head}\np-value from {source}."
            + f" Not chi-squared: {self.reason}." * bool(self.reason)
        )


def _as_ours(self: Estimates, other: Any) -> Estimates:
    """Refit a MixedLM, OLS or WLS result as the normal family."""
    if isinstance(other, Estimates):
        return other
    model = other.model
    if hasattr(other, "freepat"):
        ours = type(self.model)(
            model.endog,
            model.exog,
            model.groups,
            model.exog_re,
            model.exog_vc,
            family="normal",
        )
        return ours.fit(reml=other.reml, free=other.freepat)
    none = np.zeros((len(model.endog), 0))
    weights = model.weights if _label(other) == "WLS" else None
    return type(self.model)(
        model.endog,
        model.exog,
        self.model.groups,
        none,
        family="normal",
        weights=weights,
    ).fit()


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
    full = refit(
        larger.with_response(y), warm_start(larger, smaller, null.params), integer[0]
    )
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
    an infinite ν, or fewer variances. The p-value then comes from a parametric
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
    _check_comparable({"this fit": self, "restricted": restricted})
    null = _as_ours(self, restricted)
    reasons = irregularities(self, null)
    statistic, df = 2 * (self.llf - null.llf), float(self.df_modelwc - null.df_modelwc)
    if df <= 0:
        raise ValueError(
            "restricted must have fewer parameters than this fit. Call the method on "
            "the larger model."
        )
    errors = [fit._fitted.fit.integration_error for fit in (self, null)]
    slack = 0.2 + 6 * max(errors) if any(errors) else 1e-3
    if not (self.converged and null.converged) or statistic < -slack:
        warn(
            "A fit is not at its maximum, so the test is not valid. Refit it, with "
            "starts=100."
        )
    statistic = max(statistic, 0.0)
    if method == "auto" and not reasons:
        if null.k_fe < self.k_fe:
            advice = "Use f_test, or method='bootstrap'."
            warn_if_few(
                self._fitted, np.arange(self.k_fe), "The chi-squared test", advice
            )
        return LRTestResult((statistic, float(chdtrc(df, statistic)), df))
    integer = [fit._fitted.spec.nu == "integer" for fit in (self, null)]
    task = partial(
        _null_statistic,
        self._fitted.packed,
        null._fitted.packed,
        null._fitted.fit.params,
        integer,
    )
    draws = np.array(
        replicate(
            task,
            options.count(nrep, "nrep", 1, options.MAX_REFITS),
            rng,
            n_jobs,
            progress,
            "Bootstrap test",
        )
    )
    draws = draws[np.isfinite(draws)]
    warn_of_failures(nrep - len(draws), nrep)
    above = int(np.sum(draws >= statistic - 1e-6))
    p_value = (1 + above) / (1 + len(draws)) if len(draws) else np.nan
    out = LRTestResult((statistic, p_value, df))
    out.method, out.reason = "bootstrap", "; ".join(reasons)
    out.draws, out.n_failed = draws, nrep - len(draws)
    return out
