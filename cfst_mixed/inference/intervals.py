"""Wald and profile-likelihood intervals."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import ndtri
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..caller import warn
from ..core import fitter
from ..core.estimation.reparameterisation import Reparameterisation
from ..core.numerics.linalg import Array
from ..core.parts.layout import Layout
from ..core.parts.parameters import Parameters
from ..core.uncertainty.freedom import critical
from ..core.uncertainty.profile import Ends, Profiles, Quantity, find_ends, profile_at
from ..fitted.estimates import Estimates
from ..fitted.fitted_model import FittedModel
from ..fitted.model_choice import warn_of_choice
from ..inputs import options
from .wald import warn_if_few

# An interval is unbounded once it reaches this many standard errors. A fixed effect is
# given up sooner, since it runs off as ν falls to 1, where the effects have no mean.
_REACH, _REACH_OF_BETA = 1e7, 300.0
# A log-likelihood this far above the fit's is beyond the error of computing it.
_HIGHER, _HIGHER_IF_SAMPLED = 0.01, 0.5


def conf_int(
    self: Estimates, alpha: float = 0.05, cols: Any = None, method: str = "wald"
) -> Any:
    """Return confidence intervals.

    Parameters
    ----------
    alpha : float
        The intervals have level 1 - alpha.
    cols : str, int or list of them, optional
        The parameters, by name or position. The default is all.
    method : {"wald", "profile"}
        Wald intervals hold their level for the fixed effects, but not for the random
        effects' scale and skewness. Profile intervals invert the likelihood-ratio
        test, and may end at 0 or infinity.

    Returns
    -------
    DataFrame or ndarray
        The lower ends in column 0 and the upper ends in column 1.
    """
    fitted, z = self._fitted, float(-ndtri(options.level(alpha) / 2))
    keys = range(len(fitted.names)) if cols is None else cols
    keys = keys if np.ndim(keys) else [keys]
    at = np.array([fitted.place(key) for key in keys], int)
    if options.choice(method, ("wald", "profile"), "method") == "wald":
        half = np.asarray(self.bse)[at] * critical(alpha, fitted.df[at])
        ends = fitted.fit.vector[at, None] + np.outer(half, [-1, 1])
    else:
        warn_if_few(fitted, at, "A profile interval", "Use method='wald'.")
        if (at < self.k_fe).any():
            warn_of_choice(fitted.fit, "A profile interval")
        with np.errstate(all="ignore"):
            ends = _profile_intervals(fitted, at, z)
    return fitted.square(ends, [fitted.names[j] for j in at], [0, 1])


def _maxima(
    fitted: FittedModel, depth: float
) -> tuple[Reparameterisation, Parameters, float]:
    """Return the coordinates, the local maxima to start from, and the log-likelihood.

    Those are the fit, and any lower maximum that lies within ``depth`` of it.
    """
    packed, fit = fitted.packed, fitted.fit
    if fit.converged and (fit.method == "ecme" or fitted.spec.whole_nu):
        from_fit = fitter.Options(starts="none", given=(fit.params,), cov_type=None)
        fit = fitter.fit(packed, from_fit)
    if not fit.converged:
        raise ValueError(
            "A profile starts from the maximum, and this fit did not converge."
        )
    maxima = packed.to_inner(Parameters.join([fit.params, fit.rivals]))
    likelihood = fitted.definition.likelihood.adapted(maxima)
    reparam = Reparameterisation.around(likelihood, maxima)
    # The columns of Δ must mean the same at every maximum.
    align, metric = packed.layout.skewness.align, reparam.scaling.whitener
    maxima = maxima.each_stratum(lambda own: align(own, own.Delta[0], metric))
    values = reparam.evaluate(reparam.coordinates(maxima)).value
    # A sampled profile is compared with its own estimate of the maximum.
    llf = float(values[0]) if packed.sampled else fit.llf
    return reparam, maxima[np.union1d([0], np.flatnonzero(values > llf - depth))], llf


def _entries(is_nu: Array) -> Quantity:
    """Return the quantity that picks one entry of the vector.

    For degrees of freedom it is -1/ν, so that the normal limit is a finite point.
    """

    def entry(vectors: Array, which: Array) -> tuple[Array, Array]:
        value = vectors[np.arange(len(which)), which]
        slope = np.where(is_nu[which], value**-2.0, 1.0)
        gradient = np.eye(vectors.shape[1])[which] * slope[:, None]
        return np.where(is_nu[which], -1 / value, value), gradient

    return entry


def _marked(layout: Layout, *keys: str) -> Array:
    return np.any([layout.marked(key) for key in keys if key in layout.at], axis=0)


def _range_ends(layout: Layout, profiles: Profiles, ends: Ends) -> Array:
    """Return the ends, with those at the limit of a parameter's range made exact.

    The optimiser only comes near such a limit. It is 0 for a scale, infinite for a
    fixed effect, and a whole number from -2 to 2 for the other parameters.
    """
    which, value = profiles.which, ends.value
    other = ~_marked(layout, "beta", "sigma2", "D", "Delta")[which]
    limit = np.where(other & (np.abs(value) < 2.1), np.rint(value) + 0.0, 0.0)
    near = np.abs(value - limit) < 0.01 * profiles.se + 2e-4 * np.abs(limit)
    value = np.where(ends.at_limit & near, limit, value)
    return np.where(ends.at_limit & (which < layout.p), profiles.sign * np.inf, value)


def _profile_intervals(fitted: FittedModel, at: Array, z: float) -> Array:
    """Return the intervals that span the profiles from every local maximum."""
    reparam, maxima, llf = _maxima(fitted, z * z / 2)
    layout, is_nu = fitted.layout, _marked(fitted.layout, "nu", "nu_error")
    grid = np.meshgrid(np.arange(len(maxima)), at, [-1.0, 1.0], indexing="ij")
    start, which, sign = (a.ravel() for a in grid)
    profiles = Profiles(reparam, maxima, start, _entries(is_nu), which, sign)
    reach = np.where(which < layout.p, _REACH_OF_BETA, _REACH)
    ends = find_ends(profiles, llf, z, reach)
    lower, upper = _range_ends(layout, profiles, ends).reshape(len(maxima), -1, 2).T
    out = np.array([np.fmin.reduce(lower, axis=1), np.fmax.reduce(upper, axis=1)]).T
    out[np.isnan([lower[:, 0], upper[:, 0]]).T] = np.nan
    out[is_nu[at]] = np.where(out > -2e-7, np.inf, -1 / out)[is_nu[at]]
    if np.isnan(out).any():
        failed = [fitted.names[j] for j in at[np.isnan(out).any(axis=1)]]
        warn(
            f"The profile of {failed} did not reach its end, which is NaN.",
            ConvergenceWarning,
        )
    if ends.top > llf + (_HIGHER_IF_SAMPLED if reparam.packed.sampled else _HIGHER):
        warn(
            f"The profile found a higher log-likelihood, {ends.top:.3f}. Refit with "
            "starts=100.",
            ConvergenceWarning,
        )
    return out


def profile_re(
    self: Estimates,
    re_ix: int | str,
    vtype: str,
    num_low: int = 5,
    dist_low: float = 1.0,
    num_high: int = 5,
    dist_high: float = 1.0,
    **fit_kwargs: Any,
) -> Array:
    """Profile the likelihood of a random effect's variance or a variance component.

    Parameters
    ----------
    re_ix : int or str
        The position of a random effect, or the name of a variance component.
    vtype : {"re", "vc"}
        Whether to profile a diagonal entry of `cov_re` or an entry of `vcomp`.
    num_low, num_high : int
        The number of points below and above the estimate.
    dist_low, dist_high : float
        How far the points reach below and above it.
    **fit_kwargs
        MixedLM's optimiser settings. They have no effect.

    Returns
    -------
    ndarray
        The values in column 0, and the profile log-likelihood in column 1.
    """
    fitted = self._fitted
    unknown = {k: v for k, v in fit_kwargs.items() if k not in ("method", "maxiter")}
    options.accept_mixedlm(None, None, unknown)
    quantity, place = _variance(fitted, re_ix, vtype)
    with np.errstate(all="ignore"):
        centre = float(quantity(fitted.fit.vector[None], np.array([place]))[0][0])
    if np.isnan(centre):
        raise ValueError(
            f"nu = {self.nu:.2f} leaves the random effects no variance. Use "
            "conf_int(method='profile') for D."
        )
    if centre - dist_low <= 0 and num_low:
        raise ValueError(
            f"dist_low is too large: the estimate is {centre:g}, and a variance must "
            "be positive."
        )
    below = options.count(num_low, "num_low", 0, options.MAX_POINTS)
    above = options.count(num_high, "num_high", 0, options.MAX_POINTS)
    values = np.append(
        np.linspace(centre - dist_low, centre, below, endpoint=False),
        np.linspace(centre, centre + dist_high, above + 1),
    )
    with np.errstate(all="ignore"):
        reparam, maxima, _ = _maxima(fitted, np.inf)
        start = np.repeat(np.arange(len(maxima)), len(values))
        which, sign = np.full(len(start), place), np.ones(len(start))
        profiles = Profiles(reparam, maxima, start, quantity, which, sign)
        llf = profile_at(profiles, np.tile(values, len(maxima)))
    return np.column_stack([values, np.fmax.reduce(llf.reshape(len(maxima), -1))])


def _variance(fitted: FittedModel, re_ix: Any, vtype: str) -> tuple[Quantity, int]:
    """Return the variance that `profile_re` was asked for, as a quantity and entry."""
    layout = fitted.layout
    if layout.stratified:
        raise ValueError(
            "With strata, each stratum has its own variances, so profile_re does not "
            "apply. Use conf_int(method='profile'), with their names in cols."
        )
    known: list[Any] = [part.name for part in fitted.design.components]
    if options.choice(vtype, ("re", "vc"), "vtype") == "re":
        known = list(range(layout.q))
    if re_ix not in known:
        raise ValueError(
            f"re_ix must be one of {known} for vtype={vtype!r}, not {re_ix!r}."
        )
    j = known.index(re_ix)
    if vtype == "vc":
        return _entries(np.zeros(layout.size, bool)), fitted.vc_places[j]

    def variance(vectors: Array, which: Array) -> tuple[Array, Array]:
        values, slopes = zip(*map(layout.effect_variance, vectors), strict=True)
        return np.array(values)[:, j, j], np.array(slopes)[:, :, j, j]

    return variance, 0
