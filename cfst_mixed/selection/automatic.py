"""`auto_mixedlm`: one call that chooses a model, fits it, and says why."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ..caller import environment
from ..core import fitter
from ..diagnostics import mean_check
from ..diagnostics.notes import warn_about
from ..fitted.fitted_model import FittedModel
from ..fitted.model_choice import Choice, with_choice
from ..fitted.progress import progress_bar
from ..inputs import options
from ..model import CFSTMixedLM
from ..results import CFSTMixedLMResults
from .candidates import FOR_EFFECTS, Candidates, Decision, for_effects, for_prediction

# With fewer groups the simplest model is taken. For effects the limit is higher, since
# the tests that guard a robust fit need more groups than its estimates do.
FEWEST_GROUPS = {"effects": 30, "prediction": 20}
# The share of the squared distance from the simplest model's estimate that is added to
# a variance. A known bias widens a 95% interval about as much as this.
WIDENING = 0.7
_SLOW = 2.0  # seconds, after which the progress bar appears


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
    # For these, None is the default of mixedlm and so leaves the choice open.
    given = {
        name: value
        for name, value in keywords.items()
        if value is not None or name in ("scale_formula", "strata")
    }
    if given.get("error_skew") or "nu_error" in given:
        given.setdefault("error_tails", "rows")  # which both of them allow
    base = CFSTMixedLM.from_formula(
        *(formula, data, re_formula, vc_formula, subset, use_sparse, missing),
        **{"family": _simplest_family(given), **given},
    )._definition
    delay = _SLOW if progress is None else 0
    with progress_bar(
        progress, desc="Choosing a model", unit=" fits", delay=delay
    ) as bar:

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
    simplest = candidates.fit(candidates.families(*FOR_EFFECTS[:1])[0])
    count, kind = len(simplest.fitted.design.sizes), mean_check.kind_of(simplest.fitted)
    if count < FEWEST_GROUPS[target]:
        reason = f"{count} groups are too few to learn the shape of their distribution"
        return Decision(simplest, reason)
    if kind.coded_rows or kind.two_valued or kind.counts:
        reason = "no skewed or heavy-tailed distribution suits such a response"
        return Decision(simplest, reason, uneven=True)
    return (for_effects if target == "effects" else for_prediction)(candidates)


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
