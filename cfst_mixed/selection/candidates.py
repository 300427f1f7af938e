"""The models that `auto_mixedlm` may try, and its choice among them for each target.

A robust fit is taken if it describes the data better than the Gaussian one, and nothing
suggests that its assumption of one spread and shape fails. The tests here are more
liberal than those that warn, because a false alarm costs only some precision.

It adds one feature at a time: a family, a spread that follows the main effects, a shape
for each arm, and then heavy-tailed and skewed errors. Each stays if it lowers the BIC.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..core import fitter
from ..core.fitter import Fit
from ..diagnostics import mean_check, variants
from ..diagnostics.advice import no_mean, spread_model, suspect
from ..diagnostics.mean_evidence import CONTRAST, SHAPE, Evidence, is_censored
from ..diagnostics.notes import numerical_cautions
from ..fitted.definition import ModelDefinition
from ..fitted.fitted_model import FittedModel
from ..inputs.assembly.design import Design

FOR_EFFECTS = (("normal", None), ("t", None), ("skew-t", None))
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

FOR_PREDICTION = (("normal", None), ("t", None), ("skew-t", 1), ("skew-t", None))
# A smaller gain in BIC over the simplest model is not "strong evidence" (Kass and
# Raftery, 1995), and is often lost again on new groups.
_MARGIN = 6.0
_KEPT_Z = 2.5  # a term of the scale model with a smaller z is tried without
# The errors' own tails and skewness need slow, sampled fits. They are tried only if the
# residuals' kurtosis or skewness is this many standard errors from a normal sample's.
_RESIDUAL_Z = 3.0


@dataclass(eq=False)
class Candidate:
    """A model that was fitted by maximum likelihood."""

    fitted: FittedModel
    name: str
    keywords: str  # those that were chosen for it, as a caller would write them
    flaw: str | None  # why it cannot be chosen, if so

    @property
    def phrase(self) -> str:
        """The name as a sentence would have it."""
        family, *more = self.name.split("; ")
        return f"{family} model" + f" with {' and '.join(more)}" * bool(more)

    def criterion(self, penalty: float) -> float:
        """Return -2 log-likelihood plus a penalty for each parameter."""
        return penalty * self.fitted.layout.size - 2 * self.fitted.fit.llf

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the log of the number of rows."""
        return self.criterion(float(np.log(self.fitted.design.sizes.sum())))


@dataclass(frozen=True)
class Decision:
    """The model to return, and why."""

    chosen: Candidate
    reason: str  # the end of a sentence that begins "... was chosen, because"
    uneven: bool = False  # whether the spread seems to differ between rows


@dataclass(eq=False)
class Candidates:
    """The models that the caller's keywords leave open, and their fits so far."""

    base: ModelDefinition
    given: dict[str, Any]  # the caller's keywords
    announce: Callable[[str], None]  # is told the name of each model before its fit
    tried: list[Candidate] = field(default_factory=list)

    def is_open(self, *keywords: str) -> bool:
        """Whether the caller has left out all of these keywords."""
        return not any(keyword in self.given for keyword in keywords)

    def families(self, *wanted: tuple[str, int | None]) -> list[ModelDefinition]:
        """Return the models of these families and skews that suit the caller's own."""
        found: dict[str, ModelDefinition] = {}
        for family, skew in wanted:
            family, skew = (
                self.given.get("family", family),
                self.given.get("skew", skew),
            )
            with suppress(ValueError):  # such as nu=4 with the normal family
                spec = self.base.spec.with_family(family, skew, self.given.get("nu"))
                if spec.label not in found:
                    found[spec.label] = ModelDefinition.of(self.base.design, spec)
        return list(found.values()) or [self.base]

    def changed(self, like: ModelDefinition, **fields: Any) -> ModelDefinition | None:
        """Return a model with other options, or None if they do not go together."""
        try:
            return ModelDefinition.of(like.design, replace(like.spec, **fields))
        except ValueError:
            return None

    def fit(self, definition: ModelDefinition) -> Candidate:
        """Fit a model as ``mixedlm(...).fit()`` would, without its warnings."""
        name, keywords = self._describe(definition)
        for earlier in self.tried:
            if earlier.keywords == keywords:
                return earlier
        self.announce(name)
        options = fitter.Options(integer=definition.spec.nu == "integer")
        fitted = FittedModel(definition, fitter.fit(definition.packed, options))
        flaw = None
        if not fitted.fit.converged:
            flaw = "did not converge"
        elif np.isnan(np.diag(fitted.fit.cov)[: fitted.layout.p]).any():
            flaw = "has no standard errors"
        elif numerical_cautions(fitted):
            flaw = "is not accurate enough"
        self.tried.append(Candidate(fitted, name, keywords, flaw))
        return self.tried[-1]

    def _describe(self, definition: ModelDefinition) -> tuple[str, str]:
        """Return a model's name, and the keywords that were chosen for it."""
        design, spec = definition.design, definition.spec
        names, keywords = [spec.label], []
        if self.is_open("family"):
            keywords.append(f'family="{spec.family}"')
        if self.is_open("skew") and 0 < definition.layout.r < min(len(spec.d_mask), 2):
            keywords.append(f"skew={definition.layout.r}")
        if design.scale_columns != self.base.design.scale_columns:
            terms = variants.scale_terms(design)
            listed = " + ".join(terms) if len(terms) < 3 else f"{len(terms)} terms"
            names.append(f"spread by {listed}")
            keywords.append(variants.scale_formula(design))
        if design.strata is not None and self.is_open("strata"):
            names.append(f"strata by {design.sources['strata']}")
            keywords.append(f'strata="{design.sources["strata"]}"')
        if spec.error_tails != self.base.spec.error_tails:
            keywords.append(f'error_tails="{spec.error_tails}"')
        if spec.error_skew:
            names.append("skew-t errors")
            keywords += ["error_skew=True"] * self.is_open("error_skew")
        elif spec.error_tails != "shared":
            names.append(f"t errors by {spec.error_tails[:-1]}")
        return "; ".join(names), ", ".join(keywords)

    def table(self, chosen: Candidate) -> dict[str, dict[str, Any]]:
        """Return a row of plain values for each model that was tried."""

        def passed_over(own: Candidate) -> str:
            beaten = any(other.bic < own.bic for other in self.tried)
            return "another fits better" if beaten else "not clearly better"

        return {
            own.name: {
                "npar": int(own.fitted.layout.size),
                "llf": float(own.fitted.fit.llf),
                "aic": float(own.criterion(2)),
                "bic": float(own.bic),
                "converged": bool(own.fitted.fit.converged),
                "outcome": "chosen" if own is chosen else own.flaw or passed_over(own),
            }
            for own in self.tried
        }


def best(candidates: list[Candidate], key: Callable[[Candidate], float]) -> Candidate:
    """Return the lowest without a flaw, or the first if all have one."""
    return min(
        (own for own in candidates if not own.flaw), key=key, default=candidates[0]
    )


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
    if (nu := no_mean(fitted)) is not None:
        return (
            f"the tails are so heavy (nu = {nu:.2f}) that the data hardly show a mean"
        )
    seen = _significant(found, len(fitted.design.sizes)) | found.failed
    if (said := mean_check.finding(found, seen)) is not None:
        return said
    apart = (found.z > _Z) & (found.distance > _DISTANCE)
    if (found.pvalues[[0, SHAPE]] < _HINT_LEVEL).any():
        apart |= (found.z > _HINT_Z) & _treatment_effects(fitted.design)
    apart |= found.apart & found.failed[CONTRAST]
    if not apart.any():
        return None
    j = mean_check.furthest(fitted, found, apart)
    own, other = mean_check.told_apart(found.estimate[j], found.gaussian[j])
    return (
        f"the estimates of {fitted.design.x_names[j]} differ between the two "
        f"({own}, against the Gaussian {other})"
    )


def for_effects(candidates: Candidates) -> Decision:
    """Fit the normal, the t and the skew-t family, and choose among them."""
    fits = [candidates.fit(own) for own in candidates.families(*FOR_EFFECTS)]
    simplest, base = fits[0].fitted, candidates.base.design
    # Hannan and Quinn's penalty lies between AIC's, which often takes the noise of a
    # Gaussian sample for skewness, and BIC's, which misses it in 40 groups.
    penalty = 2 * np.log(np.log(len(base.sizes)))
    leader = best(fits, lambda own: own.criterion(penalty))
    plain = simplest.layout.normal and not base.scale_columns and base.strata is None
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
    if candidates.is_open("strata") and (name := suspect(fitted, found)):
        wider.append(variants.with_strata(fitted.definition, name))
    if candidates.is_open("scale_formula", "exog_scale") and found.seen[:2].any():
        wider.append(spread_model(fitted, found))
    if not found.seen[SHAPE]:
        wider.reverse()
    for own in (candidates.fit(each) for each in wider if each is not None):
        if not own.flaw and mean_check.fails(own.fitted):
            own.flaw = "may be biased"
        if not own.flaw:
            return Decision(
                own, f"without that addition the fit may be biased: {doubt}"
            )
    return Decision(
        leader, f"the options that were given leave no better one, although {doubt}"
    )


def for_prediction(candidates: Candidates) -> Decision:
    """Follow the path of models, and return the one with the lowest BIC."""
    families = [candidates.fit(own) for own in candidates.families(*FOR_PREDICTION)]
    simplest = families[0]

    def leader() -> Candidate:
        for own in candidates.tried:
            if not own.flaw and no_mean(own.fitted) is not None:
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
        name
        for name, own in zip(whole.design.scale_columns, z, strict=True)
        if own > _KEPT_Z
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
    if found.seen[SHAPE] and (name := suspect(tested, found)) is not None:
        yield variants.with_strata(tested.definition, name)


def _residual_shape(fitted: FittedModel) -> tuple[float, float]:
    """Return the z statistics of the skewness and the kurtosis of the residuals."""
    rows, params = fitted.packed.rows, fitted.fit.params
    left = rows.response - rows.X @ params.beta[0] - fitted.random_part(rows)
    left /= fitted.layout.spread(params, rows) * fitted.layout.error_spread(
        params, rows
    )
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
