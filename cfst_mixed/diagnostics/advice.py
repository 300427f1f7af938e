"""The ways out of a failed check, each tried against the model before it is given."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np

from ..core import fitter
from ..core.likelihood.packed import PackedData
from ..fitted.definition import ModelDefinition
from ..fitted.fitted_model import FittedModel
from ..fitted.model_choice import choice_of
from ..fitted.transformation import find_transformation
from .mean_evidence import SHAPE, Evidence, is_censored
from .variants import (
    gaussian,
    group_variables,
    main_effects,
    scale_formula,
    with_spread,
    with_strata,
)

_CLEAR_Z = 2.5  # a column with a larger z is taken to change the spread
_MOST_TERMS = 4
_OUTWEIGHS = 2.0  # a column with this many times the arm's z is the main cause
_SUGGESTIVE = 0.1  # a test of shape with a smaller p-value points to its variable
# With more groups than this, the trial fit of a scale model would be a noticeable wait
# in every call of fit, so it is left to check_mean.
_MOST_GROUPS_TO_TRY = 1000
_LOGGED = re.compile(r"(?<![A-Za-z])([Ll]og|LOG|[Ll]n|LN)|(?<=[a-z])Log")


def gaussian_keywords(fitted: FittedModel) -> str:
    """Say how to get the fit that estimates the mean whatever the distribution."""
    unwanted = _options_in_use(fitted)
    return "family='normal'" + f" with no {' or '.join(unwanted)}" * bool(unwanted)


def _options_in_use(fitted: FittedModel) -> list[str]:
    """Name the options of a fit that can move it from the Gaussian estimates."""
    scale = "scale_formula" if fitted.design.formulas else "exog_scale"
    options = {
        "error_tails": fitted.layout.error_tails is not None,
        "error_skew": fitted.spec.error_skew,
        scale: fitted.design.scale_columns,
    }
    return [name for name, used in options.items() if used]


def spread_model(fitted: FittedModel, found: Evidence) -> ModelDefinition | None:
    """Return the model with a spread for the terms that seem to change it."""
    design = fitted.design
    sizes = {
        term: np.abs(found.by_column[design.term_slices[term]]).max(initial=0)
        for term in main_effects(design)
    }
    order = sorted(sizes, key=lambda term: -sizes[term])
    terms = [term for term in order[:_MOST_TERMS] if sizes[term] > _CLEAR_Z]
    return with_spread(fitted.definition, terms or order[:1])


def _scale_advice(fitted: FittedModel, found: Evidence) -> str | None:
    """Offer a scale model if a fit with it, started from this one, passes the check."""
    spread = np.nan_to_num(found.pvalues[:2], nan=1.0).min()
    if not found.failed[:2].any() or found.pvalues[SHAPE] < spread:
        return None
    if (definition := spread_model(fitted, found)) is None:
        return None
    packed, params = definition.packed, fitted.fit.params
    gamma = params.more.get("log_scale", np.zeros((1, 0)))
    more = len(definition.design.scale_columns) - gamma.size
    start = params.set(log_scale=np.pad(gamma, [(0, 0), (0, more)]))
    options = fitter.Options(starts="none", given=(start,), cov_type="observed")
    tried = FittedModel(definition, fitter.fit(packed, options))
    if not tried.fit.converged or Evidence.of(tried).failed.any() or no_mean(tried):
        return None
    return f"set {scale_formula(definition.design)}, which passes this check"


def no_mean(fitted: FittedModel) -> float | None:
    """Return ν if it is so near 1 that skewed random effects hardly have a mean."""
    own = [s.params for s in fitted.strata if s.params.Delta.any()]
    nu = min((float(params.nu[0]) for params in own), default=np.inf)
    return nu if fitted.layout.nu is None and nu < 1.5 else None


def _log_advice(fitted: FittedModel) -> str | None:
    """Offer the logarithm if even a Gaussian fit of it has a better AIC than this."""
    design, rows = fitted.design, fitted.packed.rows
    written = find_transformation(design)
    plain = written is not None and written.kind == "identity"
    if not plain or _LOGGED.search(design.y_name) or rows.response.min() <= 0:
        return None
    base, logged = gaussian(fitted.packed), np.log(rows.response)
    on_log = replace(base.rows, y=logged)
    if rows.lower is not None and rows.upper is not None:
        lower, upper = np.log(rows.lower.clip(0)), np.log(rows.upper)
        on_log = replace(on_log, lower=lower, upper=upper)
    packed = PackedData.of(on_log, base.layout)
    fit = fitter.fit(packed, fitter.Options(cov_type=None))
    llf = fit.llf - logged[rows.censored == 0].sum()
    if (
        fitted.spec.reml
        or llf - packed.layout.size <= fitted.fit.llf - fitted.layout.size
    ):
        return None
    limited = " and of the limits" * is_censored(fitted)
    return (
        f"fit the log of {design.y_name}{limited}, which suits these data better and "
        "gives effects as ratios"
    )


def suspect(fitted: FittedModel, found: Evidence) -> Any:
    """Return the column that the evidence points to as ``strata``, if there is one."""
    design, names = fitted.design, list(group_variables(fitted.design))
    suspects = [n for n in names if str(n) == found.arm]
    suspects *= bool(found.pvalues[SHAPE] < _SUGGESTIVE)
    suspects += [
        name
        for term, at in design.term_slices.items()
        if found.apart[at].any()
        for factor in term.factors
        for name in factor.columns
        if name in names
    ]
    for name in dict.fromkeys(suspects * (not fitted.layout.normal)):
        if with_strata(fitted.definition, name) is not None:
            return name
    return None


def _strata_advice(fitted: FittedModel, found: Evidence) -> str | None:
    """Offer strata, unless the spread changes mainly with something else."""
    if (name := suspect(fitted, found)) is None:
        return None
    sizes = np.nan_to_num(np.abs(found.by_column))
    of_arm = np.zeros(len(sizes), bool)
    for term, at in fitted.design.term_slices.items():
        of_arm[at] = any(name in factor.columns for factor in term.factors)
    elsewhere = sizes[~of_arm].max(initial=0) > _OUTWEIGHS * sizes[of_arm].max(
        initial=1
    )
    if found.failed[0] and elsewhere and found.pvalues[0] < found.pvalues[SHAPE]:
        return None
    return f'add strata="{name}", which gives each level its own shape'


def _left_for_later(fitted: FittedModel, found: Evidence) -> bool:
    many = len(fitted.design.sizes) > _MOST_GROUPS_TO_TRY
    return many and bool(found.failed[:2].any()) and choice_of(fitted.fit) is None


def slow_advice(fitted: FittedModel, found: Evidence) -> str:
    """Try the scale model that `ways_out` leaves out on large data."""
    if fitted.design.rows is None or not _left_for_later(fitted, found):
        return ""
    with np.errstate(all="ignore"):
        way = _scale_advice(fitted, found)
    return (
        f" Or {way}." if way else " No scale_formula that was tried passes this check."
    )


def ways_out(fitted: FittedModel, found: Evidence) -> str:
    """Say what to do about a failed check, beginning with what always ends it."""
    if "advice" not in fitted.stored:
        fitted.stored["advice"] = np.array([_ways_out(fitted, found)])
    return str(fitted.stored["advice"][0])


def _ways_out(fitted: FittedModel, found: Evidence) -> str:
    if fitted.design.formulas is None or fitted.design.rows is None:
        return (
            f"Use {gaussian_keywords(fitted)}, or give a formula to "
            "cfst_mixed.auto_mixedlm, which also considers strata."
        )
    spec = fitted.spec
    held = ["family"] * (spec.family not in ("skew-t", "normal")) + ["nu"] * (
        spec.nu is not None
    )
    held += _options_in_use(fitted)
    if (choice := choice_of(fitted.fit)) is not None:
        if choice.target == "prediction":
            return (
                "The model was chosen for prediction. For means, use target='effects'."
            )
        listed = " and ".join(held) or "family and skew"
        return f"Leave out {listed}, so that another model can be chosen."
    first = "Call cfst_mixed.auto_mixedlm in place of mixedlm"
    first += f", with no {' or '.join(held)}," * bool(held)
    with np.errstate(all="ignore"):
        others = [_strata_advice(fitted, found), _log_advice(fitted)]
        if not (others[-1] or _left_for_later(fitted, found)):
            others.append(_scale_advice(fitted, found))
    text = f"{first} to get a model that suits these data."
    return text + "".join(f" Or {way}." for way in others if way)
