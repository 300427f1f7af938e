"""The models that `auto_mixedlm` may try, and the record of those that it has tried."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..base.definition import ModelDefinition
from ..base.fitted_model import FittedModel
from ..core import fitter
from ..diagnostics.mean import variants
from ..reporting.notes import numerical_cautions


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
        if design.w_names != self.base.design.w_names:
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
