"""The choice for ``target="prediction"``: the best distribution for new groups.

It adds one feature at a time: a family, a spread that follows the main effects, a shape
for each arm, and then heavy-tailed and skewed errors. Each stays if it lowers the BIC.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..base.definition import ModelDefinition
from ..base.fitted_model import FittedModel
from ..diagnostics.mean import advice, variants
from ..diagnostics.mean.evidence import SHAPE, Evidence
from .candidates import Candidate, Candidates, Decision, best

FAMILIES = (("normal", None), ("t", None), ("skew-t", 1), ("skew-t", None))
# A smaller gain in BIC over the simplest model is not "strong evidence" (Kass and
# Raftery, 1995), and is often lost again on new groups.
_MARGIN = 6.0
_KEPT_Z = 2.5  # a term of the scale model with a smaller z is tried without
# The errors' own tails and skewness need slow, sampled fits. They are tried only if the
# residuals' kurtosis or skewness is this many standard errors from a normal sample's.
_RESIDUAL_Z = 3.0


def for_prediction(candidates: Candidates) -> Decision:
    """Follow the path of models, and return the one with the lowest BIC."""
    families = [candidates.fit(own) for own in candidates.families(*FAMILIES)]
    simplest = families[0]

    def leader() -> Candidate:
        for own in candidates.tried:
            if not own.flaw and advice.no_mean(own.fitted) is not None:
                own.flaw = "hardly has a mean"
        return best(candidates.tried, lambda c: c.bic - _MARGIN * (c is simplest))

    for step in (_spreads, _strata, _errors):
        for definition in step(candidates, leader().fitted):
            if definition is not None:
                candidates.fit(definition)
    chosen = leader()
    if len(candidates.tried) == 1:
        return Decision(chosen, "the options that were given leave no other")
    if chosen is simplest:
        return Decision(chosen, "no other model has a clearly lower BIC")
    return Decision(
        chosen,
        f"it has the lowest BIC of the usable models, {simplest.bic - chosen.bic:.1f} "
        f"below that of the {simplest.phrase}",
    )


def _spreads(
    candidates: Candidates, fitted: FittedModel
) -> Iterator[ModelDefinition | None]:
    """Yield scale models: of all the main effects, and of those that then matter."""
    if not candidates.is_open("scale_formula", "exog_scale"):
        return
    terms = variants.main_effects(fitted.design)
    if (whole := variants.with_spread(fitted.definition, terms)) is None:
        return
    tried, simplest = candidates.fit(whole).fitted, candidates.tried[0].fitted
    at = tried.layout.at["log_scale"]
    with np.errstate(all="ignore"):
        z = np.abs(tried.fit.vector[at]) / np.sqrt(np.diag(tried.fit.cov)[at])
    clear = {
        name for name, own in zip(whole.design.w_names, z, strict=True) if own > _KEPT_Z
    }
    names, slices = fitted.design.x_names, fitted.design.term_slices
    if terms := [term for term in terms if clear.intersection(names[slices[term]])]:
        yield variants.with_spread(fitted.definition, terms)
        # What looked like heavy tails may have been an unequal spread.
        yield variants.with_spread(simplest.definition, terms)


def _strata(
    candidates: Candidates, fitted: FittedModel
) -> Iterator[ModelDefinition | None]:
    """Yield a shape for each level of a variable, if the test of shape asks for it."""
    if not candidates.is_open("strata"):
        return
    robust = [c for c in candidates.tried if not c.fitted.layout.normal and not c.flaw]
    if not robust or not variants.group_variables(fitted.design):
        return
    tested = best(robust, lambda own: own.bic).fitted
    found = Evidence.of(tested)
    if found.seen[SHAPE] and (name := advice.suspect(tested, found)) is not None:
        yield variants.with_strata(tested.definition, name)


def _residual_shape(fitted: FittedModel) -> tuple[float, float]:
    """Return the z statistics of the skewness and the kurtosis of the residuals."""
    rows, params = fitted.packed.rows, fitted.fit.params
    left = rows.response - rows.X @ params.beta[0] - fitted.random_part(rows)
    left = left / fitted.layout.spread(params, rows)
    left = left if rows.weights is None else left * np.sqrt(rows.weights)
    left = left[rows.censored == 0]
    left = (left - left.mean()) / left.std()
    # A bounded odd function stands for the cube, which heavy tails would dominate.
    bent = np.tanh(2 * left)
    bent -= left * np.mean(bent * left)
    return (
        -bent.sum() / np.linalg.norm(bent),
        (np.mean(left**4) - 3) * np.sqrt(len(left) / 24),
    )


def _errors(
    candidates: Candidates, fitted: FittedModel
) -> Iterator[ModelDefinition | None]:
    """Yield errors with tails of their own, and skewed ones if the residuals are.

    Skew-t errors include t errors, so one of these slow fits is enough.
    """
    if candidates.given.get("error_tails", "rows") != "rows":
        return
    skewness, kurtosis = _residual_shape(fitted)
    if candidates.is_open("error_skew") and abs(skewness) > _RESIDUAL_Z:
        yield candidates.changed(fitted.definition, error_tails="rows", error_skew=True)
    elif candidates.is_open("error_tails") and kurtosis > _RESIDUAL_Z:
        yield candidates.changed(fitted.definition, error_tails="rows")
