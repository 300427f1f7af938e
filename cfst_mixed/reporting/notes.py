"""What a fit must tell its reader: warnings, and the notes under the summary."""

from __future__ import annotations

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning, EstimationWarning

from ..base.fitted_model import FittedModel
from ..caller import warn
from ..core.numerics.families import NORMAL_DF
from ..diagnostics import laplace, mean, sampling

FEWEST_GROUPS = 10
_FEW_FOR_Z = 30
_ROUNDED = (
    "phi1 is the correlation one unit of time apart, and rounds to 0 or 1. Rescale "
    "time so that a usual gap is near 1."
)
_USE_PROFILE = "For the rest use conf_int(method='profile')."


def _checked(fitted: FittedModel) -> bool:
    """Whether the check of the mean is stored, or can still be made."""
    return fitted.design.rows is not None or "mean_tests" in fitted.stored


def failure(fitted: FittedModel) -> str:
    """Say why a fit did not converge."""
    fit = fitted.fit
    cause = mean.response_fault(fitted) if _checked(fitted) else None
    if fit.exact_groups:
        advice = "Drop those groups or a random effect, or hold nu at a larger value."
        return (
            "The fit did not converge: the likelihood is unbounded, because "
            f"{fit.exact_groups} groups can be fitted exactly and sigma2 can fall to "
            f"0. {cause or advice}"
        )
    if cause is None and fitted.layout.errors.collapsed(fit.params.psi)[0]:
        advice = (
            "Delta takes all of the spread in one direction. Use family='t', or a "
            "random intercept with AR(1) errors."
            if fitted.layout.r
            else "There are too few subjects. Use a simpler cov_struct."
        )
        return (
            "The fit did not converge: the likelihood has no maximum, and rises as the "
            f"covariance over the visits becomes singular. {advice}"
        )
    if fit.method == "ecme":
        return (
            "The fit did not converge: ECME stopped before its rule was met. Raise "
            "maxiter, or use method='auto'."
        )
    if cause is None and laplace.has_failed(fitted):
        cause = laplace.cause(fitted)
    advice = cause or (
        "Raise maxiter, add starts=20, or simplify the model if a scale is falling "
        "to 0."
    )
    return f"The fit did not converge: these estimates are not at a maximum. {advice}"


def warn_about(fitted: FittedModel, prefix: str = "") -> None:
    """Warn if the estimates of a fit cannot be taken as they are."""
    if not fitted.fit.converged:
        warn(prefix + failure(fitted), ConvergenceWarning)
        return
    for message in cautions(fitted):
        warn(prefix + message, EstimationWarning)


def cautions(fitted: FittedModel) -> list[str]:
    """Say which estimates mislead although the likelihood is at its maximum."""
    layout, count = fitted.layout, len(fitted.design.sizes)
    found = [mean.fault(fitted) if fitted.fit.converged and _checked(fitted) else None]
    found += [sampling.caution(fitted), laplace.caution(fitted)]
    if layout.errors.lost_in_rounding(fitted.fit.params.psi):
        found.append(_ROUNDED)
    if count < FEWEST_GROUPS and (layout.r or layout.nu is None):
        found.append(
            f"The shape of the random effects' law cannot be learned from {count} "
            "groups. Use family='normal', and fit(reml=True, cov_type='satterthwaite')."
        )
    if fitted.fit.cov_type == "sandwich" and (units := _units(fitted)) < FEWEST_GROUPS:
        found.append(
            f"The sandwich is far too narrow with {units} independent units. Use "
            "cov_type='auto' or 'jackknife'."
        )
    return [message for message in found if message]


def _units(fitted: FittedModel) -> int:
    """Return the levels of the factor that has fewest."""
    return min(
        [len(fitted.design.sizes), *(len(f.labels) for f in fitted.design.outer)]
    )


def _few_for_z(fitted: FittedModel) -> list[str]:
    if (
        fitted.fit.freedom is not None
        or not fitted.layout.p
        or _units(fitted) >= _FEW_FOR_Z
    ):
        return []
    way = "cov_type='auto'"
    if fitted.layout.normal and not any(fitted.design.censored or ()):
        way = "fit(reml=True, cov_type='satterthwaite')"
    elif fitted.layout.normal:
        way = "cov_type='small-sample'"
    return [f"With {_units(fitted)} units, z tests reject too often: use {way}."]


def _nu(fitted: FittedModel, key: str) -> float:
    params = fitted.fit.params
    nu = float(params.more.get(key, params.nu)[0])
    return nu if nu < NORMAL_DF else np.inf


def _boundary(fitted: FittedModel) -> str:
    fit = fitted.fit
    words = {"D": "D is singular", "Delta": "a column of Delta is 0"}
    for key in {"nu", "nu_error"} & set(fit.on_boundary):
        nu = _nu(fitted, key)
        words[key] = f"{key} is {'infinite' if np.isinf(nu) else f'{nu:.2g}'}"
    design = fitted.design
    for name in [f.name for f in design.outer] + [c.name for c in design.components]:
        words[name] = f"the covariance of {name} is singular"
    found = [words.get(k, f"{k} is at the end of its range") for k in fit.on_boundary]
    ordinary = fit.converged and not (
        fit.params.nu[0] < 1.01 and fit.params.Delta.any()
    )
    return (
        f"On the boundary: {'; '.join(found)}."
        + " This is an ordinary result." * ordinary
    )


def _levels(fitted: FittedModel) -> list[str]:
    """Say which factor is the robust unit, and how the others stand to it."""
    design, layout = fitted.design, fitted.layout
    if design.unit is None:
        return []
    found = [
        f"The groups{'' if layout.normal else ', the robust unit,'} are {design.unit}."
    ]
    for factor in design.outer:
        how = "is crossed with them" if factor.crossed else "stands above them"
        found.append(f"{factor.name} ({len(factor.labels)} levels) {how}.")
    if design.outer and not layout.normal:
        found.append(laplace.note(fitted))
    return [" ".join(found)]


def _intercept(fitted: FittedModel) -> list[str]:
    """Explain D[id,id], which is MixedLM's name for the intercept's entry."""
    design, terms = fitted.design, fitted.layout.effects.terms
    known = {"Group", design.unit, design.sources.get("groups")}
    shown = fitted.layout.effects.size or fitted.layout.r
    own = [term for term in terms[:1] if term in known and shown]
    return [f"In D and Delta, {term} stands for the random intercept." for term in own]


def _common_gap(fitted: FittedModel) -> list[str]:
    step = getattr(fitted.layout.errors.correlation, "step", 1)
    if step == 1:
        return []
    return [
        f"All gaps in time are multiples of {step}, and the coefficients are for a gap "
        f"of 1. Divide time by {step} to have them from one visit to the next."
        + " Their sign cannot be told, and phi1 is taken as positive."
        * (step % 2 == 0)
    ]


def notes(fitted: FittedModel) -> list[str]:
    """Return the lines under the summary."""
    fit, spec, layout = fitted.fit, fitted.spec, fitted.layout
    lacking = np.isnan(np.diag(fit.cov))
    names = [name for name, lacks in zip(fitted.names, lacking, strict=True) if lacks]
    short = fit.method == "ecme" and fit.converged and fit.gain > 0.01
    narrow = fit.cov_type == "satterthwaite" and not spec.reml and fitted.df.min() < 30
    dropped = fitted.design.n_dropped
    untested = fit.converged and _checked(fitted) and mean.untested(fitted)
    found: list[tuple[object, str]] = [
        (dropped, f"Rows dropped for missing values: {dropped}."),
        (isinstance(spec.nu, float), f"nu is held at {_nu(fitted, 'nu'):g}."),
        (spec.nu_error, f"nu_error is held at {_nu(fitted, 'nu_error'):g}."),
        (untested, str(untested)),
        (fit.on_boundary, _boundary(fitted)),
        (names, f"No standard error can be given for {', '.join(names)}."),
        (
            narrow,
            "With so few degrees of freedom, ML's errors are too small: use reml=True.",
        ),
        (short, "Plain ECME has stopped short of the maximum: use method='auto'."),
        (layout.q, "Wald intervals suit only the fixed effects. " + _USE_PROFILE),
    ]
    return [
        *([] if fit.converged else [failure(fitted)]),
        *cautions(fitted),
        *_few_for_z(fitted),
        *_levels(fitted),
        *_common_gap(fitted),
        *sampling.notes(fitted),
        *(note for applies, note in found if applies),
        *_intercept(fitted),
    ]
