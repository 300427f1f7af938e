"""The choice for ``target="effects"``: unbiased fixed effects with honest intervals.

A robust fit is taken if it describes the data better than the Gaussian one, and nothing
suggests that its assumption of one spread and shape fails. The tests here are more
liberal than those that warn, because a false alarm costs only some precision.
"""

from __future__ import annotations

import numpy as np

from ..core.fitter import Fit
from ..diagnostics.mean import advice, check, variants
from ..diagnostics.mean.evidence import CONTRAST, SHAPE, Evidence, is_censored
from ..inputs.design import Design
from .candidates import Candidate, Candidates, Decision, best

FAMILIES = (("normal", None), ("t", None), ("skew-t", None))
# In the order of ``evidence.TESTS``. The contrast has its own rule below. In trials
# whose arms share a shape, these give up the robust fit in about one sample of six.
_LEVELS = np.array([0.02, 0.05, 0.0, 0.05])
_FEW_GROUPS = 80  # below this the tests are weak, and their levels are doubled
# A coefficient counts against the robust fit if its difference from the Gaussian one
# has a z above the first number, and is more standard errors than the second.
_Z, _DISTANCE = 2.5, 0.5
# For a treatment effect a smaller z is enough, if a test of spread or shape also has a
# p-value below the second number. Two such hints seldom coincide when the arms share a
# shape, and the tests alone often miss a dose or a subgroup that changes it.
_HINT_Z, _HINT_LEVEL = 1.5, 0.2


def _significant(found: Evidence, groups: int) -> np.ndarray:
    return found.pvalues < _LEVELS * (2 if groups < _FEW_GROUPS else 1)


def _treatment_effects(design: Design) -> np.ndarray:
    """Mark the highest terms that hold a variable of whole groups, such as the arm."""
    between, terms = variants.group_variables(design), design.term_slices
    out = np.zeros(len(design.x_names), bool)
    for term, at in terms.items():
        highest = not any(set(term.factors) < set(other.factors) for other in terms)
        names = (name for factor in term.factors for name in factor.columns)
        out[at] = highest and any(name in between for name in names)
    return out


def _doubt(candidate: Candidate, gaussian: Fit | None) -> str | None:
    """Say why a fit's fixed effects may not be means, or return None."""
    fitted = candidate.fitted
    found = Evidence.of(fitted, gaussian)
    if (nu := advice.no_mean(fitted)) is not None:
        return (
            f"the tails are so heavy (nu = {nu:.2f}) that the data hardly show a mean"
        )
    seen = _significant(found, len(fitted.design.sizes)) | found.failed
    if (said := check.finding(found, seen)) is not None:
        return said
    apart = (found.z > _Z) & (found.distance > _DISTANCE)
    if (found.pvalues[[0, SHAPE]] < _HINT_LEVEL).any():
        apart |= (found.z > _HINT_Z) & _treatment_effects(fitted.design)
    apart |= found.apart & found.failed[CONTRAST]
    if not apart.any():
        return None
    j = check.furthest(fitted, found, apart)
    own, other = check.told_apart(found.estimate[j], found.gaussian[j])
    return (
        f"the estimates of {fitted.design.x_names[j]} differ between the two "
        f"({own}, against the Gaussian {other})"
    )


def for_effects(candidates: Candidates) -> Decision:
    """Fit the normal, the t and the skew-t family, and choose among them."""
    fits = [candidates.fit(own) for own in candidates.families(*FAMILIES)]
    simplest, base = fits[0].fitted, candidates.base.design
    # Hannan and Quinn's penalty lies between AIC's, which often takes the noise of a
    # Gaussian sample for skewness, and BIC's, which misses it in 40 groups.
    penalty = 2 * np.log(np.log(len(base.sizes)))
    leader = best(fits, lambda own: own.criterion(penalty))
    plain = simplest.layout.normal and not base.w_names and base.strata is None
    gaussian = simplest.fit if plain else None
    safe = simplest.layout.normal and not (is_censored(simplest) or fits[0].flaw)
    if leader is fits[0] and safe:
        # The normal family has no tests of its own, so those of the widest one serve.
        widest = Evidence.of(fits[-1].fitted, gaussian)
        reason = "no skewed or heavy-tailed model fits these data clearly better"
        if len(fits) == 1:
            reason = "the options that were given leave no other"
        uneven = bool(_significant(widest, len(base.sizes)).any())
        return Decision(leader, reason, uneven)
    if (doubt := _doubt(leader, gaussian)) is None:
        reason = "it fits best" if len(fits) > 1 else "its family was given"
        if not leader.fitted.layout.normal:
            reason += ", and nothing suggests that the arms differ in spread or shape"
        return Decision(leader, reason)
    leader.flaw = leader.flaw or "may be biased"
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
    if candidates.is_open("strata") and (name := advice.suspect(fitted, found)):
        wider.append(variants.with_strata(fitted.definition, name))
    if candidates.is_open("scale_formula", "exog_scale") and found.seen[:2].any():
        wider.append(advice.spread_model(fitted, found))
    if not found.seen[SHAPE]:
        wider.reverse()
    for own in (candidates.fit(each) for each in wider if each is not None):
        if not own.flaw and check.fails(own.fitted):
            own.flaw = "may be biased"
        if not own.flaw:
            return Decision(
                own, f"without that addition the fit may be biased: {doubt}"
            )
    return Decision(
        leader, f"the options that were given leave no better one, although {doubt}"
    )
