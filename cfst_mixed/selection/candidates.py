"""The models that `auto_mixedlm` may try, and the record of their fits.

Each model is made from an earlier one by changing its family or adding one option.
"""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import patsy

from ..core import fitter
from ..core.numerics.linalg import triangle
from ..core.parts.row_factors import LogScale
from ..diagnostics.approximations import numerical_cautions
from ..diagnostics.mean_evidence import MOST_LEVELS, SHAPE, Evidence
from ..fitted.definition import ModelDefinition
from ..fitted.fitted_model import FittedModel
from ..inputs.assembly.collinearity import first_dependent
from ..inputs.assembly.design import Design, PartColumns
from ..inputs.reading import columns
from ..inputs.reading.table import Table

CLEAR_Z = 2.5  # a column with a larger z is taken to change the spread
# A longer scale model is slow, and follows the noise.
_MOST_SPREAD_TERMS, _MOST_SPREAD_COLUMNS = 4, 15
_SUGGESTIVE = 0.1  # a test of shape with a smaller p-value points to its variable
_LEAST_IN_STRATUM = 15  # groups; with fewer, a stratum's shape is mostly noise


@dataclass(eq=False)
class Candidate:
    """A model that was fitted by maximum likelihood."""

    fitted: FittedModel
    name: str
    keywords: str  # those that were chosen for it, as a caller would write them
    flaw: str | None  # why it cannot be chosen, if so
    passed_over: str = ""  # why it is not chosen, if it has no flaw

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
            family = self.given.get("family", family)
            skew = self.given.get("skew", skew)
            with suppress(ValueError):  # such as nu=4 with the normal family
                spec = self.base.spec.with_family(family, skew, self.given.get("nu"))
                if spec.label not in found:
                    found[spec.label] = ModelDefinition.of(self.base.design, spec)
        return list(found.values()) or [self.base]

    def fit(self, definition: ModelDefinition) -> Candidate:
        """Fit a model as ``mixedlm(...).fit()`` would, without its warnings."""
        name, keywords = self._describe(definition)
        for earlier in self.tried:
            if earlier.keywords == keywords:
                return earlier
        self.announce(name)
        options = fitter.Options(integer=definition.spec.whole_nu)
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
            terms = list(dict.fromkeys(design.columns[LogScale.key].terms))
            text = " + ".join(terms)
            listed = text if len(terms) < 3 else f"{len(terms)} terms"
            names.append(f"spread by {listed}")
            quoted = repr(f"~ {text}") if '"' in text else f'"~ {text}"'
            keywords.append(f"scale_formula={quoted}")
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
        return {
            own.name: {
                "npar": int(own.fitted.layout.size),
                "llf": float(own.fitted.fit.llf),
                "aic": float(own.criterion(2)),
                "bic": float(own.bic),
                "converged": bool(own.fitted.fit.converged),
                "outcome": "chosen" if own is chosen else own.flaw or own.passed_over,
            }
            for own in self.tried
        }


def changed(
    like: ModelDefinition, design: Design | None = None, **options: Any
) -> ModelDefinition | None:
    """Return a model with another design or other options, or None if it is refused."""
    try:
        return ModelDefinition.of(design or like.design, replace(like.spec, **options))
    except ValueError:  # the model cannot be identified, or its options clash
        return None


def main_effects(design: Design) -> list[patsy.Term]:
    """Return the formula's terms of one factor, except those with aliased columns."""
    assert design.formulas is not None
    whole = design.formulas.fixed.term_slices
    return [
        term
        for term, at in design.term_slices.items()
        if len(term.factors) == 1
        and at.stop - at.start == whole[term].stop - whole[term].start
    ]


def with_spread(
    like: ModelDefinition, terms: list[patsy.Term]
) -> ModelDefinition | None:
    """Give a model that has no ``scale_formula`` one of these main effects.

    A term is passed over if it is collinear with those before it. The result is None if
    no term is left.
    """
    design, rows = like.design, like.design.require_rows()
    assert design.formulas is not None
    fixed = design.formulas.fixed
    for_scale, names = np.ones((len(rows.y), 1)), ["Intercept"]
    codings = OrderedDict({patsy.INTERCEPT: [patsy.SubtermInfo((), {}, 1)]})
    for term in terms:
        at = design.term_slices[term]
        wider = np.hstack([for_scale, rows.X[:, at]])
        fits = wider.shape[1] <= _MOST_SPREAD_COLUMNS + 1
        if fits and first_dependent(triangle(wider)) is None:
            for_scale, names = wider, names + design.x_names[at]
            codings[term] = fixed.term_codings[term]
    if len(names) == 1:
        return None
    factors = {f: fixed.factor_infos[f] for term in codings for f in term.factors}
    info = patsy.DesignInfo(names, factors, codings)
    scale = PartColumns(LogScale(tuple(names[1:])), info)
    return changed(like, design.with_columns(scale, for_scale[:, 1:]))


def with_suspected_spread(fitted: FittedModel) -> ModelDefinition | None:
    """Return the model with a spread for the terms that seem to change it."""
    design, z = fitted.design, np.abs(Evidence.of(fitted).by_column)
    slices = design.term_slices
    sizes = {term: z[slices[term]].max(initial=0) for term in main_effects(design)}
    order = sorted(sizes, key=lambda term: -sizes[term])
    terms = [term for term in order[:_MOST_SPREAD_TERMS] if sizes[term] > CLEAR_Z]
    return with_spread(fitted.definition, terms or order[:1])


def with_suspected_strata(fitted: FittedModel) -> ModelDefinition | None:
    """Return the model with ``strata`` by the first suspect variable that can be one.

    The suspects are the variable that the test of shape points to, and then those whose
    coefficients are far from the Gaussian ones.
    """
    design, found = fitted.design, Evidence.of(fitted)
    if fitted.layout.normal:
        return None
    usable = {
        name
        for name, code in design.group_variables.items()
        if code.max() < MOST_LEVELS and np.bincount(code).min() >= _LEAST_IN_STRATUM
    }
    suspects = [found.arm] if found.pvalues[SHAPE] < _SUGGESTIVE else []
    for term, at in design.term_slices.items():
        if found.apart[at].any():
            suspects += [name for factor in term.factors for name in factor.columns]
    for name in (name for name in suspects if name in usable):
        stratum, labels = columns.codes(Table(design.frame)[name], keep_order=True)
        stratified = replace(
            design,
            rows=replace(design.require_rows(), stratum=stratum),
            strata=labels,
            given=(*design.given, "strata"),
            sources=design.sources | {"strata": name},
        )
        if (definition := changed(fitted.definition, stratified)) is not None:
            return definition
    return None
