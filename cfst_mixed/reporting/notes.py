"""What a fit must tell its reader: warnings, and the notes under the summary."""

from __future__ import annotations

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning, EstimationWarning

from ..base.view import View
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


def _checked(view: View) -> bool:
    """Whether the check of the mean is stored, or can still be made."""
    return view.design.rows is not None or "mean_tests" in view.stored


def failure(view: View) -> str:
    """Say why a fit did not converge."""
    fit = view.fit
    cause = mean.response_fault(view) if _checked(view) else None
    if fit.exact_groups:
        advice = "Drop those groups or a random effect, or hold nu at a larger value."
        return (
            "The fit did not converge: the likelihood is unbounded, because "
            f"{fit.exact_groups} groups can be fitted exactly and sigma2 can fall to "
            f"0. {cause or advice}"
        )
    if cause is None and view.layout.errors.collapsed(fit.params.psi)[0]:
        advice = (
            "Delta takes all of the spread in one direction. Use family='t', or a "
            "random intercept with AR(1) errors."
            if view.layout.r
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
    if cause is None and laplace.has_failed(view):
        cause = laplace.cause(view)
    advice = cause or (
        "Raise maxiter, add starts=20, or simplify the model if a scale is falling "
        "to 0."
    )
    return f"The fit did not converge: these estimates are not at a maximum. {advice}"


def warn_about(view: View, prefix: str = "") -> None:
    """Warn if the estimates of a fit cannot be taken as they are."""
    if not view.fit.converged:
        warn(prefix + failure(view), ConvergenceWarning)
        return
    for message in cautions(view):
        warn(prefix + message, EstimationWarning)


def cautions(view: View) -> list[str]:
    """Say which estimates mislead although the likelihood is at its maximum."""
    layout, count = view.layout, len(view.design.sizes)
    found = [mean.fault(view) if view.fit.converged and _checked(view) else None]
    found += [sampling.caution(view), laplace.caution(view)]
    if layout.errors.lost_in_rounding(view.fit.params.psi):
        found.append(_ROUNDED)
    if count < FEWEST_GROUPS and (layout.r or layout.nu is None):
        found.append(
            f"The shape of the random effects' law cannot be learned from {count} "
            "groups. Use family='normal', and fit(reml=True, cov_type='satterthwaite')."
        )
    if view.fit.cov_type == "sandwich" and (units := _units(view)) < FEWEST_GROUPS:
        found.append(
            f"The sandwich is far too narrow with {units} independent units. Use "
            "cov_type='auto' or 'jackknife'."
        )
    return [message for message in found if message]


def _units(view: View) -> int:
    """Return the levels of the factor that has fewest."""
    return min([len(view.design.sizes), *(len(f.labels) for f in view.design.outer)])


def _few_for_z(view: View) -> list[str]:
    if view.fit.freedom is not None or not view.layout.p or _units(view) >= _FEW_FOR_Z:
        return []
    way = "cov_type='auto'"
    if view.layout.normal and not any(view.design.censored or ()):
        way = "fit(reml=True, cov_type='satterthwaite')"
    elif view.layout.normal:
        way = "cov_type='small-sample'"
    return [f"With {_units(view)} units, z tests reject too often: use {way}."]


def _nu(view: View, key: str) -> float:
    params = view.fit.params
    nu = float(params.more.get(key, params.nu)[0])
    return nu if nu < NORMAL_DF else np.inf


def _boundary(view: View) -> str:
    fit = view.fit
    words = {"D": "D is singular", "Delta": "a column of Delta is 0"}
    for key in {"nu", "nu_error"} & set(fit.on_boundary):
        nu = _nu(view, key)
        words[key] = f"{key} is {'infinite' if np.isinf(nu) else f'{nu:.2g}'}"
    design = view.design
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


def _levels(view: View) -> list[str]:
    """Say which factor is the robust unit, and how the others stand to it."""
    design, layout = view.design, view.layout
    if design.unit is None:
        return []
    found = [
        f"The groups{'' if layout.normal else ', the robust unit,'} are {design.unit}."
    ]
    for factor in design.outer:
        how = "is crossed with them" if factor.crossed else "stands above them"
        found.append(f"{factor.name} ({len(factor.labels)} levels) {how}.")
    if design.outer and not layout.normal:
        found.append(laplace.note(view))
    return [" ".join(found)]


def _intercept(view: View) -> list[str]:
    """Explain D[id,id], which is MixedLM's name for the intercept's entry."""
    design, terms = view.design, view.layout.effects.terms
    known = {"Group", design.unit, design.sources.get("groups")}
    shown = view.layout.effects.size or view.layout.r
    own = [term for term in terms[:1] if term in known and shown]
    return [f"In D and Delta, {term} stands for the random intercept." for term in own]


def _common_gap(view: View) -> list[str]:
    step = getattr(view.layout.errors.correlation, "step", 1)
    if step == 1:
        return []
    return [
        f"All gaps in time are multiples of {step}, and the coefficients are for a gap "
        f"of 1. Divide time by {step} to have them from one visit to the next."
        + " Their sign cannot be told, and phi1 is taken as positive."
        * (step % 2 == 0)
    ]


def notes(view: View) -> list[str]:
    """Return the lines under the summary."""
    fit, spec, layout = view.fit, view.spec, view.layout
    lacking = np.isnan(np.diag(fit.cov))
    names = [name for name, lacks in zip(view.names, lacking, strict=True) if lacks]
    short = fit.method == "ecme" and fit.converged and fit.gain > 0.01
    narrow = fit.cov_type == "satterthwaite" and not spec.reml and view.df.min() < 30
    dropped = view.design.n_dropped
    untested = fit.converged and _checked(view) and mean.untested(view)
    found: list[tuple[object, str]] = [
        (dropped, f"Rows dropped for missing values: {dropped}."),
        (isinstance(spec.nu, float), f"nu is held at {_nu(view, 'nu'):g}."),
        (spec.nu_error, f"nu_error is held at {_nu(view, 'nu_error'):g}."),
        (untested, str(untested)),
        (fit.on_boundary, _boundary(view)),
        (names, f"No standard error can be given for {', '.join(names)}."),
        (
            narrow,
            "With so few degrees of freedom, ML's errors are too small: use reml=True.",
        ),
        (short, "Plain ECME has stopped short of the maximum: use method='auto'."),
        (layout.q, "Wald intervals suit only the fixed effects. " + _USE_PROFILE),
    ]
    return [
        *([] if fit.converged else [failure(view)]),
        *cautions(view),
        *_few_for_z(view),
        *_levels(view),
        *_common_gap(view),
        *sampling.notes(view),
        *(note for applies, note in found if applies),
        *_intercept(view),
    ]
