"""Wald and profile-likelihood intervals."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import ndtri
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..base.estimates import Estimates
from ..caller import warn
from ..core import fitter
from ..core.fitting.reparameterisation import Reparameterisation
from ..core.numerics.linalg import Array
from ..core.parts.parameters import Parameters
from ..core.uncertainty.freedom import critical
from ..core.uncertainty.profile import Quantity, Tracks, find_ends, profile_at
from ..inputs import options
from .wald import warn_if_few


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
        Wald intervals hold their level for β, and not for D and Δ. Profile
        intervals invert the likelihood-ratio test, and may end at 0 or infinity.

    Returns
    -------
    DataFrame or ndarray
        The lower ends in column 0 and the upper ends in column 1.
    """
    z = float(-ndtri(options.level(alpha) / 2))
    keys = (
        range(len(self._fitted.names))
        if cols is None
        else [cols]
        if np.ndim(cols) == 0
        else cols
    )
    at = np.array([self._fitted.place(key) for key in keys], int)
    if options.choice(method, ("wald", "profile"), "method") == "wald":
        half = np.asarray(self.bse)[at] * critical(alpha, self._fitted.df[at])
        ends = self._fitted.fit.vector[at, None] + np.outer(half, [-1, 1])
    else:
        warn_if_few(self._fitted, at, "A profile interval", "Use method='wald'.")
        with np.errstate(all="ignore"):
            ends = _profile_intervals(self, at, z)
    return self._fitted.square(ends, [self._fitted.names[j] for j in at], [0, 1])


def _modes(
    self: Estimates, depth: float
) -> tuple[Reparameterisation, Parameters, float]:
    """Return the maximum and the rivals within ``depth`` of it, and its height."""
    packed, fit = self._fitted.packed, self._fitted.fit
    if fit.converged and (fit.method == "ecme" or self._fitted.spec.nu == "integer"):
        fit = fitter.fit(
            packed, fitter.Options(starts="none", given=(fit.params,), cov_type=None)
        )
    if not fit.converged:
        raise ValueError(
            "A profile starts from the maximum, and this fit did not converge."
        )
    modes = packed.to_inner(Parameters.join([fit.params, fit.rivals]))
    reparam = Reparameterisation.around(
        self._fitted.definition.likelihood.adapted(modes), modes
    )
    modes = packed.layout.skewness.align(
        modes, modes.Delta[0], reparam.geometry.whitener
    )
    values = reparam.evaluate(reparam.coordinates(modes)).value
    # A sampled profile falls from its own estimate of the height.
    llf = float(values[0]) if packed.sampled else fit.llf
    return reparam, modes[np.union1d([0], np.flatnonzero(values > llf - depth))], llf


def _entries(tails: Array) -> Quantity:
    """Return the quantity that picks an entry of the vector, with -1/ν for tails."""

    def entry(vectors: Array, which: Array) -> tuple[Array, Array]:
        value = vectors[np.arange(len(which)), which]
        is_nu = np.isin(which, tails)
        slope = np.where(is_nu, value**-2.0, 1.0)
        return np.where(is_nu, -1 / value, value), np.eye(vectors.shape[1])[
            which
        ] * slope[:, None]

    return entry


def _profile_intervals(self: Estimates, at: Array, z: float) -> Array:
    reparam, modes, llf = _modes(self, z * z / 2)
    layout = self._fitted.layout
    tails = np.arange(layout.at["nu"].start, layout.size)
    grid = np.meshgrid(np.arange(len(modes)), at, [-1.0, 1.0], indexing="ij")
    mode, which, sign = (a.ravel() for a in grid)
    tracks = Tracks(reparam, modes, mode, _entries(tails), which, sign)
    # β runs off as ν falls to 1, where the random effects have no mean.
    ends = find_ends(tracks, llf, z, np.where(which < layout.p, 300.0, 1e7))
    # Ranges end at whole numbers, which a climb only comes near.
    whole = np.rint(ends.value) * (
        (which >= layout.at["errors"].start) & (np.abs(ends.value) < 2.1)
    )
    value = np.where(
        ends.at_limit
        & (np.abs(ends.value - whole) < 0.01 * tracks.se + 2e-4 * np.abs(whole)),
        whole + 0.0,
        ends.value,
    )
    value = np.where(ends.at_limit & (which < layout.p), sign * np.inf, value).reshape(
        len(modes), -1, 2
    )
    out = np.column_stack(
        [np.fmin.reduce(value[..., 0]), np.fmax.reduce(value[..., 1])]
    )
    out[np.isnan(value[0])] = np.nan
    is_nu = np.isin(at, tails)
    out[is_nu] = np.where(out[is_nu] > -2e-7, np.inf, -1 / out[is_nu])
    if np.isnan(out).any():
        failed = [self._fitted.names[j] for j in at[np.isnan(out).any(axis=1)]]
        warn(
            f"The profile of {failed} did not reach its end, which is NaN.",
            ConvergenceWarning,
        )
    if ends.top > llf + (0.5 if reparam.packed.sampled else 0.01):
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
    options.accept_mixedlm(
        None,
        None,
        {k: v for k, v in fit_kwargs.items() if k not in ("method", "maxiter")},
    )
    layout, is_re = (
        self._fitted.layout,
        options.choice(vtype, ("re", "vc"), "vtype") == "re",
    )
    known: list[Any] = (
        list(range(self.k_re))
        if is_re
        else [part.name for part in self._fitted.design.components]
    )
    if re_ix not in known:
        raise ValueError(
            f"re_ix must be one of {known} for vtype={vtype!r}, not {re_ix!r}."
        )

    def variance(vectors: Array, which: Array) -> tuple[Array, Array]:
        found = [layout.effect_variance(v) for v in vectors]
        j = known.index(re_ix)
        return np.array([v[j, j] for v, _ in found]), np.array(
            [s[:, j, j] for _, s in found]
        )

    quantity = variance if is_re else _entries(np.zeros(0))
    place = np.array([0 if is_re else self._fitted.vc_places[known.index(re_ix)]])
    with np.errstate(all="ignore"):
        centre = float(quantity(self._fitted.fit.vector[None], place)[0][0])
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
    low = np.linspace(
        centre - dist_low,
        centre,
        options.count(num_low, "num_low", 0, options.MAX_POINTS) + 1,
    )[:-1]
    values = np.r_[
        low,
        np.linspace(
            centre,
            centre + dist_high,
            options.count(num_high, "num_high", 0, options.MAX_POINTS) + 1,
        ),
    ]
    with np.errstate(all="ignore"):
        reparam, modes, _ = _modes(self, np.inf)
        mode = np.repeat(np.arange(len(modes)), len(values))
        tracks = Tracks(
            reparam, modes, mode, quantity, place.repeat(len(mode)), np.ones(len(mode))
        )
        llf = profile_at(tracks, np.tile(values, len(modes)))
    return np.column_stack([values, np.fmax.reduce(llf.reshape(len(modes), -1))])
