"""What a fit must tell its reader: its warnings, and the notes under its tables."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning, EstimationWarning

from ..caller import warn
from ..core.numerics.families import NORMAL_DF
from ..core.numerics.linalg import Array
from ..fitted.fitted_model import FittedModel
from ..fitted.model_choice import choice_of
from ..inputs.reading.text import few
from . import approximations, mean_check
from .mean_evidence import CONTRAST, LEVELS, MATTERS, Evidence, adjusted, difference_z

FEWEST_GROUPS = 10  # for a skewed or heavy-tailed distribution, or for a sandwich
_FEW_FOR_Z = 30  # groups, or degrees of freedom, below which z tests are too liberal
_FEW_FREEDOM = 60  # below this, a p-value of 0.05 from a z test is a tenth too small
_MANY_UNITS = 200  # these nearly always give more, and the count would slow the summary
_ROUNDED = (
    "phi1 is the correlation one unit of time apart, and rounds to 0 or 1. Rescale "
    "time so that a usual gap is near 1."
)
_WIDENED = (
    "The standard errors of the fixed effects are widened to allow for the choice of "
    "model."
)


def _checked(fitted: FittedModel) -> bool:
    """Whether the check of the mean is stored, or can still be made."""
    return fitted.design.rows is not None or "mean_tests" in fitted.stored


def _thin_visit(fitted: FittedModel) -> str | None:
    """Name a visit that has too few subjects to estimate its covariances, if any."""
    rows, visits = fitted.design.rows, fitted.design.visits
    if rows is None or rows.time is None or visits is None:
        return None
    counts = np.bincount(rows.time.astype(int), minlength=len(visits))
    if counts.min() >= min(2 * len(visits), counts.max()):
        return None
    return (
        f"Only {counts.min()} subjects have the visit {few(visits[[counts.argmin()]])}"
        ". Drop that visit, or use a simpler cov_struct."
    )


def failure(fitted: FittedModel) -> str:
    """Say why a fit did not converge."""
    fit = fitted.fit
    cause = mean_check.response_fault(fitted) if _checked(fitted) else None
    if fit.exact_groups:
        advice = "Drop those groups or a random effect, or hold nu at a larger value."
        return (
            "The fit did not converge: the likelihood is unbounded, because "
            f"{fit.exact_groups} groups can be fitted exactly and the error variance "
            f"sigma2 can fall to 0. {cause or advice}"
        )
    collapsed = (s.layout.errors.collapsed(s.params.psi)[0] for s in fitted.strata)
    if cause is None and any(collapsed):
        advice = (
            "These data cannot support both skewness and so free a covariance. Use "
            "family='t', or a random intercept with AR(1) errors."
            if fitted.layout.r
            else "There are too few subjects. Use a simpler cov_struct."
        )
        advice = _thin_visit(fitted) or advice
        return (
            "The fit did not converge: the likelihood has no maximum, and rises as the "
            f"covariance over the visits becomes singular. {advice}"
        )
    if fit.method == "ecme":
        return (
            "The fit did not converge: ECME ran out of iterations before its stopping "
            "rule was met. Raise maxiter, or use method='auto'."
        )
    if cause is None and approximations.laplace_failed(fitted):
        cause = approximations.laplace_cause(fitted)
    advice = cause or (
        "Raise maxiter, add starts=20, or simplify the model if a variance is falling "
        "to 0."
    )
    return f"The fit did not converge: these estimates are not at a maximum. {advice}"


def warn_about(fitted: FittedModel, prefix: str = "") -> None:
    """Warn if the estimates of a fit cannot be taken as they are."""
    if not fitted.fit.converged:
        warn(prefix + failure(fitted), ConvergenceWarning)
        return
    choice = choice_of(fitted.fit)
    # A model that was chosen for prediction makes no promise about its fixed effects,
    # so only its summary and tables say that they may not be means.
    quiet = choice is not None and choice.target == "prediction"
    first = mean_check.response_fault(fitted, True) if quiet else _mean_fault(fitted)
    for message in filter(None, [first, *_other_cautions(fitted)]):
        warn(prefix + message, EstimationWarning)


def _mean_fault(fitted: FittedModel) -> str | None:
    return mean_check.fault(fitted) if _checked(fitted) else None


def _other_cautions(fitted: FittedModel) -> list[str]:
    """Say what else misleads although the likelihood is at its maximum."""
    layout, count = fitted.layout, len(fitted.design.sizes)
    found = approximations.numerical_cautions(fitted)
    if any(s.layout.errors.lost_in_rounding(s.params.psi) for s in fitted.strata):
        found.append(_ROUNDED)
    if count < FEWEST_GROUPS and (layout.r or layout.nu is None):
        found.append(
            "The shape of the distribution of the random effects cannot be learned "
            f"from {count} groups. Use family='normal', and fit(reml=True, "
            "cov_type='satterthwaite')."
        )
    if fitted.fit.cov_type == "sandwich" and (units := _units(fitted)) < FEWEST_GROUPS:
        found.append(
            f"The sandwich standard errors are far too small with {units} independent "
            "units. Use cov_type='auto' or 'jackknife'."
        )
    return found


def under_tables(fitted: FittedModel) -> list[str]:
    """Return what marginal means, contrasts and ANOVA must repeat about their fit."""
    if not fitted.fit.converged:
        return ["The fit did not converge."]
    choice, said = choice_of(fitted.fit), _mean_fault(fitted)
    if said is not None and said.startswith(mean_check.OFF):
        # The warning quotes a coefficient, which may have no bearing on the table.
        said = f"{mean_check.OFF}: see check_mean()."
    widened = choice is not None and choice.widened
    return [_WIDENED] * widened + ([said] if said else [])


class GaussianEstimates(NamedTuple):
    """The fixed effects of a fit and of its Gaussian counterpart, for contrasts.

    A contrast can differ between the two although no single coefficient does.
    """

    estimate: Array
    gaussian: Array  # NaN if the two cannot be compared
    difference_cov: Array

    @classmethod
    def of(cls, fitted: FittedModel) -> GaussianEstimates:
        """Take them from the check of the mean."""
        p = fitted.layout.p
        other, cov = np.full(p, np.nan), np.zeros((p, p))
        if fitted.fit.converged and _checked(fitted):
            other = Evidence.of(fitted).gaussian
            cov = fitted.stored.get("difference_cov", cov)
        return cls(fitted.fit.vector[:p], other, cov)

    def notes(self, rows: Array, se: Array, labels: list[str]) -> list[str]:
        """Quote the contrast that clearly differs most in the Gaussian fit, if any.

        ``rows`` holds the contrasts of the estimated fixed effects, and ``se`` their
        standard errors on the same scale.
        """
        own, other = rows @ self.estimate, rows @ self.gaussian
        z = difference_z(own - other, (rows @ self.difference_cov * rows).sum(1), se)
        with np.errstate(all="ignore"):
            distance = np.abs(own - other) / se
        clear = [adjusted(each, len(z)) < LEVELS[CONTRAST] for each in z]
        if not (apart := np.where(clear, distance, 0) > MATTERS).any():
            return []
        j = int(np.where(apart, distance, 0).argmax())
        return [
            f"On the scale of the model, {labels[j]} is {own[j]:.4g} in this fit and "
            f"{other[j]:.4g} in the Gaussian one, which is {distance[j]:.1f} standard "
            "errors away. Only the Gaussian fit estimates a difference of means when "
            "the arms differ in spread or shape: see compare_gaussian() and "
            "auto_mixedlm."
        ]


def _units(fitted: FittedModel) -> int:
    """Return the number of levels of the grouping factor that has fewest."""
    design = fitted.design
    return min([len(design.sizes), *(len(f.labels) for f in design.outer)])


def _few_for_z(fitted: FittedModel) -> list[str]:
    if fitted.fit.freedom is not None or not (p := fitted.layout.p):
        return []
    few = f"{_units(fitted)} units"
    if _units(fitted) >= _FEW_FOR_Z:
        if _units(fitted) >= _MANY_UNITS:
            return []
        # The tables of a default normal fit have t tests, and would disagree.
        if not (df := fitted.table_uncertainty.df(np.eye(p)).min()) < _FEW_FREEDOM:
            return []
        few = f"as few as {df:.0f} degrees of freedom"
    way = "cov_type='auto'"
    if fitted.layout.normal and not fitted.design.is_censored:
        way = "fit(reml=True, cov_type='satterthwaite')"
    elif fitted.layout.normal:
        way = "cov_type='small-sample'"
    return [f"With {few}, z tests reject too often: use {way}."]


def _nu(fitted: FittedModel, key: str) -> list[float]:
    """Return ν, or the errors' own, in each stratum."""
    each = (s.params.more.get(key, s.params.nu)[0] for s in fitted.strata)
    return [float(nu) if nu < NORMAL_DF else np.inf for nu in each]


def _boundary(fitted: FittedModel) -> str:
    fit, design = fitted.fit, fitted.design
    words = {
        "D": "D, the scale matrix of the random effects, is singular",
        "Delta": "a column of Delta, their skewness, is 0",
        "delta_error": "the errors are as skewed as a skew-t can be",
    }
    for key in {"nu", "nu_error"} & set(fit.on_boundary):
        values = _nu(fitted, key)
        words[key] = f"{key} is {min(values):.2g}"
        if np.isinf(max(values)):
            words[key] = f"{key} is infinite, which gives normal tails"
    for name in [f.name for f in design.outer] + [c.name for c in design.components]:
        words[name] = f"the covariance of {name} is singular"
    found = [words.get(k, f"{k} is at the end of its range") for k in fit.on_boundary]
    no_mean = any(s.params.nu[0] < 1.01 and s.params.Delta.any() for s in fitted.strata)
    where = " in at least one stratum" * fitted.layout.stratified
    ordinary = " This is an ordinary result." * (fit.converged and not no_mean)
    return f"On the boundary{where}: {'; '.join(found)}.{ordinary}"


def _levels(fitted: FittedModel) -> list[str]:
    """Say which factor gives the groups, and how the others stand to it."""
    design, layout = fitted.design, fitted.layout
    if design.unit is None or not (design.outer or design.components):
        return []
    which = "" if layout.normal else ", whose effects may be skewed or heavy-tailed,"
    found = [f"The groups{which} are {design.unit}."]
    for factor in design.outer:
        how = "is crossed with them" if factor.crossed else "stands above them"
        found.append(f"{factor.name} ({len(factor.labels)} levels) {how}.")
    if design.outer and (not layout.normal or design.is_censored):
        found.append(approximations.laplace_note(fitted))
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


def _about_the_model(fitted: FittedModel) -> list[str]:
    """Return the reason for an automatic choice, and the verdict on the mean."""
    found, fit = list[str | None](), fitted.fit
    if (choice := choice_of(fit)) is not None:
        found.append(choice.reason + f" {_WIDENED}" * choice.widened)
    if not fit.converged:
        found.append(failure(fitted))
    elif _checked(fitted):
        found.append(mean_check.fault(fitted) or mean_check.remark(fitted))
    return [note for note in found if note]


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - 6} more" * (len(names) > 8)
    return ", ".join(names[:6] if more else names) + more


def notes(fitted: FittedModel) -> list[str]:
    """Return the lines under the summary."""
    fit, spec, layout = fitted.fit, fitted.spec, fitted.layout
    lacking = np.isnan(np.diag(fit.cov))
    names = [name for name, lacks in zip(fitted.names, lacking, strict=True) if lacks]
    short = fit.method == "ecme" and fit.converged and fit.gain > 0.01
    by_ml = fit.cov_type == "satterthwaite" and not spec.reml
    dropped = fitted.design.n_dropped
    found: list[tuple[object, str]] = [
        (dropped, f"Rows dropped for missing values: {dropped}."),
        (isinstance(spec.nu, float), f"nu is held at {_nu(fitted, 'nu')[0]:g}."),
        (spec.nu_error, f"nu_error is held at {_nu(fitted, 'nu_error')[0]:g}."),
        (fit.on_boundary, _boundary(fitted)),
        (names, f"No standard error can be given for {_listed(names)}."),
        (
            by_ml and fitted.df.min() < _FEW_FOR_Z,
            "With so few degrees of freedom, maximum likelihood gives standard errors "
            "that are too small: use reml=True.",
        ),
        (short, "Plain ECME has stopped short of the maximum: use method='auto'."),
        (
            layout.q,
            "Wald intervals suit only the fixed effects. For the other parameters use "
            "conf_int(method='profile').",
        ),
    ]
    return [
        *_about_the_model(fitted),
        *_other_cautions(fitted),
        *_few_for_z(fitted),
        *_levels(fitted),
        *_common_gap(fitted),
        *approximations.sampling_notes(fitted),
        *(note for applies, note in found if applies),
        *_intercept(fitted),
        *["r is the number of columns of Delta: the directions of skewness."]
        * (layout.r > 1),
    ]
