"""`auto_mixedlm`: one call that chooses a model, fits it, and says why.

For effects, a robust fit is taken if it describes the data better than the Gaussian
one, and nothing suggests that its assumption of one spread and shape fails. The tests
are more liberal than those that warn, because a false alarm costs only some precision.

For prediction it adds one feature at a time: a family, a spread that follows the main
effects, a shape for each arm, and then heavy-tailed and skewed errors. Each stays if it
lowers the BIC.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from ..caller import environment
from ..core import fitter
from ..core.numerics.linalg import Array
from ..diagnostics import mean_check
from ..diagnostics.mean_evidence import CONTRAST, SHAPE, Evidence, no_mean
from ..diagnostics.notes import warn_about
from ..fitted.definition import ModelDefinition
from ..fitted.fitted_model import FittedModel
from ..fitted.model_choice import Choice, with_choice
from ..fitted.progress import progress_bar
from ..inputs import options
from ..inputs.assembly.design import Design
from ..model import CFSTMixedLM
from ..results import CFSTMixedLMResults
from .candidates import (
    CLEAR_Z,
    Candidate,
    Candidates,
    changed,
    main_effects,
    with_spread,
    with_suspected_spread,
    with_suspected_strata,
)

# With fewer groups the simplest model is taken. For effects the limit is higher, since
# the tests that guard a robust fit need more groups than its estimates do.
FEWEST_GROUPS = {"effects": 30, "prediction": 20}
# The share of the squared distance from the simplest model's estimate that is added to
# a variance. A known bias widens a 95% interval about as much as this.
WIDENING = 0.7
_SLOW = 2.0  # seconds, after which the progress bar appears
_ALL_FLAWED = "every model that was tried has a flaw, and it is the simplest"

_FOR_EFFECTS = (("normal", None), ("t", None), ("skew-t", None))
# In the order of ``mean_evidence.TESTS``. The contrast has its own rule below. If the
# arms share a shape, these give up the robust fit in about one sample of six.
_LEVELS = np.array([0.02, 0.05, 0.0, 0.05])
_FEW_GROUPS = 80  # below this the tests are weak, and their levels are doubled
# A coefficient counts against the robust fit if its difference from the Gaussian one
# has a z above the first number, and is more standard errors than the second.
_Z, _DISTANCE = 2.5, 0.5
# For a treatment effect a smaller z is enough, if a test of spread or shape also has a
# p-value below the second number. Two such hints seldom coincide when the arms share a
# shape, and the tests alone often miss a dose or a subgroup that changes it.
_HINT_Z, _HINT_LEVEL = 1.5, 0.2

_FOR_PREDICTION = (("normal", None), ("t", None), ("skew-t", 1), ("skew-t", None))
# A smaller gain in BIC over the simplest model is not "strong evidence" (Kass and
# Raftery, 1995), and is often lost again on new groups.
_MARGIN = 6.0
# The errors' own tails and skewness need slow, sampled fits. They are tried only if the
# residuals' kurtosis or skewness is this many standard errors from a normal sample's.
_RESIDUAL_Z = 3.0
_Models = Iterator[ModelDefinition | None]  # None stands for one that is refused


@dataclass(frozen=True)
class Decision:
    """The model to return, and why."""

    chosen: Candidate
    reason: str  # the end of a sentence that begins "... was chosen, because"
    uneven: bool = False  # whether the spread seems to differ between rows


def auto_mixedlm(
    formula: str,
    data: Any,
    re_formula: str | None = None,
    vc_formula: dict[str, str] | None = None,
    subset: Any = None,
    use_sparse: bool = False,
    missing: str = "drop",
    *,
    target: str = "effects",
    progress: bool | None = None,
    **keywords: Any,
) -> CFSTMixedLMResults:
    """Choose a distribution for the data, fit the model, and return the results.

    The formulas, the random effects and the correlation of the errors stay as you give
    them. The choice is among ``family``, ``skew``, ``scale_formula``, ``strata``,
    ``error_tails`` and ``error_skew``, except those that you give. It uses no random
    numbers.

    Parameters
    ----------
    formula, data, re_formula, vc_formula, subset, use_sparse, missing, **keywords
        As for `mixedlm`, with lme4's terms or with ``groups``.
    target : {"effects", "prediction"}
        ``"effects"`` aims at unbiased fixed effects with honest intervals. It takes the
        t or the skew-t family if that fits clearly better and the arms seem to share
        one spread and shape. Otherwise, and with fewer than 30 groups, it takes the
        Gaussian fit by REML. ``"prediction"`` aims at the best distribution for new
        groups, and chooses by BIC from 20 groups up.
    progress : bool, optional
        Whether to show a progress bar. By default one appears in a terminal or a
        notebook after two seconds.

    Returns
    -------
    CFSTMixedLMResults
        The chosen fit. Its ``selection`` holds the models that were tried and the
        reason for the choice. If it is not the simplest of them, the standard errors of
        the fixed effects are widened to allow for the choice, in every test and table.

    Examples
    --------
    >>> import cfst_mixed as cm
    >>> data = cm.datasets.study1(rng=0)
    >>> res = cm.auto_mixedlm("y ~ x + (x | id)", data)
    >>> res.selection.chosen
    'skew-t (r=2)'
    """
    options.choice(target, tuple(FEWEST_GROUPS), "target")
    progress = options.optional_flag(progress, "progress")
    if fitting := sorted({"reml", "cov_type"} & set(keywords)):
        raise ValueError(
            f"auto_mixedlm chooses {fitting[0]} by itself. To set it, use "
            f"mixedlm(...).fit({fitting[0]}=...)."
        )
    keywords["eval_env"] = environment(keywords.get("eval_env"))
    # None is the default of mixedlm and so leaves a choice open, except for these.
    ruled_out = ("scale_formula", "strata")
    given = {k: v for k, v in keywords.items() if v is not None or k in ruled_out}
    if given.get("error_skew") or "nu_error" in given:
        given.setdefault("error_tails", "rows")  # which both of them allow
    base = CFSTMixedLM.from_formula(
        *(formula, data, re_formula, vc_formula, subset, use_sparse, missing),
        **{"family": _simplest_family(given), **given},
    )._definition
    delay = _SLOW if progress is None else 0
    look: dict[str, Any] = {"desc": "Choosing a model", "unit": " fits", "delay": delay}
    with progress_bar(progress, **look) as bar:

        def announce(name: str) -> None:
            bar.set_postfix_str(name, refresh=False)
            bar.update()

        candidates = Candidates(base, given, announce)
        decision = _decide(candidates, target)
        fitted = _finished(candidates, decision, target)
    model = CFSTMixedLM._of(fitted.definition)
    results = CFSTMixedLMResults(model, fitted.fit, fitted.stored)
    warn_about(results._fitted)
    return results


def _simplest_family(given: dict[str, Any]) -> str:
    """Return the first family that the caller's ``skew`` and ``nu`` allow."""
    if np.any(given.get("skew", 0)) or isinstance(given.get("skew"), str):
        return "skew-t"
    return "t" if "nu" in given else "normal"


def _decide(candidates: Candidates, target: str) -> Decision:
    simplest = candidates.fit(candidates.families(*_FOR_EFFECTS[:1])[0])
    count, kind = len(simplest.fitted.design.sizes), mean_check.kind_of(simplest.fitted)
    if count < FEWEST_GROUPS[target]:
        reason = f"{count} groups are too few to learn the shape of their distribution"
        return Decision(simplest, reason)
    if kind.coded_rows or kind.two_valued or kind.counts:
        reason = "no skewed or heavy-tailed distribution suits such a response"
        return Decision(simplest, reason, uneven=True)
    return (_for_effects if target == "effects" else _for_prediction)(candidates)


def _finished(candidates: Candidates, decision: Decision, target: str) -> FittedModel:
    """Give the chosen fit its standard errors, and the record of the choice."""
    chosen, simplest = decision.chosen, candidates.tried[0]
    fitted, count = chosen.fitted, len(candidates.base.design.sizes)
    if fitted.layout.normal:
        # Prediction needs a density, which maximum likelihood estimates.
        reml = target == "effects" or count < FEWEST_GROUPS[target]
        fitted = _gaussian(fitted, reml, decision.uneven)
    fit, p = fitted.fit, fitted.layout.p
    if widened := chosen is not simplest and bool(simplest.fitted.fit.converged):
        gap, cov = fit.vector[:p] - simplest.fitted.fit.vector[:p], fit.cov.copy()
        cov[:p, :p] += WIDENING * np.outer(gap, gap)
        fit = replace(fit, cov=cov)
    how = ", fitted by REML," * fitted.spec.reml
    reason = f"The {chosen.phrase}{how} was chosen, because {decision.reason}."
    if fit.cov_type in ("cr2", "sandwich"):
        reason += " Its standard errors allow for an unequal spread."
    if not fit.converged:
        reason = f"No suitable model converged. The {chosen.phrase} is returned, but "
        reason += "its estimates should not be reported."
    tried = candidates.table(chosen)
    choice = Choice(target, chosen.name, chosen.keywords, reason, widened, tried)
    return replace(fitted, fit=with_choice(fit, choice, count))


def _gaussian(fitted: FittedModel, reml: bool, uneven: bool) -> FittedModel:
    """Refit a normal model with t tests, and a sandwich if the spread is uneven."""
    definition, kinds = fitted.definition, ["small-sample"]
    if fitted.packed.gaussian_rows:
        definition = definition.restricted(reml)
        # The sandwich needs many independent units, and centres are seldom many.
        robust = bool(uneven) and not fitted.layout.outer
        kinds = [*["cr2", "sandwich"] * robust, "satterthwaite"]
    for kind in kinds:
        chosen = fitter.Options(given=(fitted.fit.params,), cov_type=kind)
        with suppress(ValueError):  # the data are too large for this method
            options.check_suits(chosen, definition.likelihood)
            break
    return FittedModel(definition, fitter.fit(definition.packed, chosen))


def best(candidates: list[Candidate], key: Callable[[Candidate], float]) -> Candidate:
    """Return the lowest without a flaw, or the first if all have one."""
    usable = (own for own in candidates if not own.flaw)
    return min(usable, key=key, default=candidates[0])


def _significant(found: Evidence, groups: int) -> Array:
    return found.pvalues < _LEVELS * (2 if groups < _FEW_GROUPS else 1)


def _treatment_effects(design: Design) -> Array:
    """Mark the highest terms that hold a variable of whole groups, such as the arm."""
    between, terms = design.group_variables, design.term_slices
    out = np.zeros(len(design.x_names), bool)
    for term, at in terms.items():
        highest = not any(set(term.factors) < set(other.factors) for other in terms)
        names = (name for factor in term.factors for name in factor.columns)
        out[at] = highest and any(name in between for name in names)
    return out


def _doubt(fitted: FittedModel) -> str | None:
    """Say why a fit's fixed effects may not be means, or return None."""
    found = Evidence.of(fitted)
    if (nu := no_mean(fitted)) is not None:
        return (
            f"the tails are so heavy (nu = {nu:.2f}) that the data hardly show a mean"
        )
    seen = _significant(found, len(fitted.design.sizes)) | found.failed
    if (said := mean_check.finding(fitted, found, seen)) is not None:
        return said
    apart = (found.z > _Z) & (found.distance > _DISTANCE)
    if (found.pvalues[[0, SHAPE]] < _HINT_LEVEL).any():
        apart |= (found.z > _HINT_Z) & _treatment_effects(fitted.design)
    apart |= found.apart & found.failed[CONTRAST]
    if not apart.any():
        return None
    j, own, other = mean_check.furthest(fitted, found, apart)
    return (
        f"the estimates of {fitted.design.x_names[j]} differ between the two "
        f"({own}, against the Gaussian {other})"
    )


def _for_effects(candidates: Candidates) -> Decision:
    """Fit the normal, the t and the skew-t family, and choose among them."""
    fits = [candidates.fit(own) for own in candidates.families(*_FOR_EFFECTS)]
    simplest, base = fits[0].fitted, candidates.base.design
    # Hannan and Quinn's penalty lies between AIC's, which often takes the noise of a
    # Gaussian sample for skewness, and BIC's, which misses it in 40 groups.
    penalty = 2 * np.log(np.log(len(base.sizes)))
    leader = best(fits, lambda own: own.criterion(penalty))
    for own in fits:
        larger = own.fitted.layout.size > leader.fitted.layout.size
        how = "not clearly better" if larger else "fits worse"
        own.passed_over = f"{how} than {leader.name}"
    safe = simplest.layout.normal and not (base.is_censored or fits[0].flaw)
    if leader is fits[0] and safe:
        # The normal family has no tests of its own, so those of the widest one serve.
        widest = Evidence.of(fits[-1].fitted)
        reason = "no usable skewed or heavy-tailed model fits clearly better"
        if len(fits) == 1:
            reason = "the options that were given leave no other"
        uneven = bool(_significant(widest, len(base.sizes)).any())
        return Decision(leader, reason, uneven)
    if (doubt := _doubt(leader.fitted)) is None:
        reason = "of the usable models it fits best"
        if len(fits) == 1:
            reason = "its family was given"
        elif leader.flaw:
            reason = _ALL_FLAWED
        if not leader.fitted.layout.normal:
            reason += ", and nothing suggests that the arms differ in spread or shape"
        return Decision(leader, reason)
    leader.flaw = leader.flaw or "may be biased"
    for own in fits:  # A doubt about the best is not settled by taking the next best.
        own.passed_over += f", which {leader.flaw}"
    if safe:
        reason = f"the {leader.phrase} may be biased: {doubt}"
        return Decision(fits[0], reason, uneven=True)
    return _mended(candidates, leader, doubt)


def _mended(candidates: Candidates, leader: Candidate, doubt: str) -> Decision:
    """Give the arms their own shape or spread, where a Gaussian fit is no way out.

    That is so if the caller has fixed the family, and with censored rows.
    """
    fitted, wider = leader.fitted, []
    found = Evidence.of(fitted)
    if candidates.is_open("strata"):
        wider.append(with_suspected_strata(fitted))
    if candidates.is_open("scale_formula", "exog_scale") and found.seen[:2].any():
        wider.append(with_suspected_spread(fitted))
    if not found.seen[SHAPE]:
        wider.reverse()
    for own in (candidates.fit(each) for each in wider if each is not None):
        if own.flaw:
            continue
        if not (Evidence.of(own.fitted).failed.any() or no_mean(own.fitted)):
            reason = f"without that addition the fit may be biased: {doubt}"
            return Decision(own, reason)
        own.flaw = "may be biased"
    reason = f"the options that were given leave no better one, although {doubt}"
    return Decision(leader, reason)


def _for_prediction(candidates: Candidates) -> Decision:
    """Follow the path of models, and return the one with the lowest BIC."""
    families = [candidates.fit(own) for own in candidates.families(*_FOR_PREDICTION)]
    simplest = families[0]

    def leader() -> Candidate:
        for own in candidates.tried:
            if not own.flaw and no_mean(own.fitted) is not None:
                own.flaw = "hardly has a mean"
        return best(candidates.tried, lambda c: c.bic - _MARGIN * (c is simplest))

    for step in (_spreads, _strata, _errors):
        for definition in filter(None, step(candidates, leader().fitted)):
            candidates.fit(definition)
    chosen = leader()
    for own in candidates.tried:
        close = f"its BIC is lower by less than {_MARGIN:g}"
        own.passed_over = close if own.bic < chosen.bic else "its BIC is higher"
    if len(candidates.tried) == 1:
        return Decision(chosen, "the options that were given leave no other")
    if chosen.flaw:
        return Decision(chosen, _ALL_FLAWED)
    if chosen is simplest:
        return Decision(chosen, "no other usable model has a clearly lower BIC")
    gain = simplest.bic - chosen.bic  # which may be negative if that one has a flaw
    gap = f"{abs(gain):.1f} {'below' if gain > 0 else 'above'}"
    reason = "it has the lowest BIC of the usable models"
    return Decision(chosen, f"{reason}, {gap} that of the {simplest.phrase}")


def _spreads(candidates: Candidates, fitted: FittedModel) -> _Models:
    """Yield scale models: of all the main effects, and of those that then matter."""
    if not candidates.is_open("scale_formula", "exog_scale"):
        return
    terms = main_effects(fitted.design)
    if (whole := with_spread(fitted.definition, terms)) is None:
        return
    tried, simplest = candidates.fit(whole).fitted, candidates.tried[0].fitted
    at = tried.layout.at["log_scale"]
    with np.errstate(all="ignore"):
        z = np.abs(tried.fit.vector[at]) / np.sqrt(np.diag(tried.fit.cov)[at])
    clear = set(compress(whole.design.scale_columns, z > CLEAR_Z))
    names, slices = fitted.design.x_names, fitted.design.term_slices
    if terms := [term for term in terms if clear.intersection(names[slices[term]])]:
        yield with_spread(fitted.definition, terms)
        # What looked like heavy tails may have been an unequal spread.
        yield with_spread(simplest.definition, terms)


def _strata(candidates: Candidates, fitted: FittedModel) -> _Models:
    """Yield a shape for each level of a variable, if the test of shape asks for it."""
    if not candidates.is_open("strata"):
        return
    robust = [c for c in candidates.tried if not c.fitted.layout.normal and not c.flaw]
    if not robust or not fitted.design.group_variables:
        return
    tested = best(robust, lambda own: own.bic).fitted
    if Evidence.of(tested).seen[SHAPE]:
        yield with_suspected_strata(tested)


def _residual_shape(fitted: FittedModel) -> tuple[float, float]:
    """Return the z statistics of the skewness and the kurtosis of the residuals."""
    rows, params = fitted.packed.rows, fitted.fit.params
    left = rows.response - rows.X @ params.beta[0] - fitted.random_part(rows)
    left /= fitted.layout.spread(params, rows)
    left /= fitted.layout.error_spread(params, rows)
    left = (left * np.sqrt(rows.known_weights))[rows.censored == 0]
    left = (left - left.mean()) / left.std()
    # A bounded odd function stands for the cube, which heavy tails would dominate.
    bent = np.tanh(2 * left)
    bent -= left * np.mean(bent * left)
    kurtosis = (np.mean(left**4) - 3) * np.sqrt(len(left) / 24)
    return -bent.sum() / np.linalg.norm(bent), kurtosis


def _errors(candidates: Candidates, fitted: FittedModel) -> _Models:
    """Yield errors with tails of their own, and skewed ones if the residuals are.

    Skew-t errors include t errors, so one of these slow fits is enough.
    """
    if candidates.given.get("error_tails", "rows") != "rows":
        return
    skewness, kurtosis = _residual_shape(fitted)
    if candidates.is_open("error_skew") and abs(skewness) > _RESIDUAL_Z:
        yield changed(fitted.definition, error_tails="rows", error_skew=True)
    elif candidates.is_open("error_tails") and kurtosis > _RESIDUAL_Z:
        yield changed(fitted.definition, error_tails="rows")
