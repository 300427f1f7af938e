"""Models of the same rows that differ from a given one in a single option."""

from __future__ import annotations

from collections import OrderedDict
from dataclasses import replace
from typing import Any

import numpy as np
import patsy

from ..core.likelihood.packed import PackedData
from ..core.numerics.linalg import Array, triangle
from ..core.parts.row_factors import LogScale
from ..fitted.definition import ModelDefinition
from ..inputs.assembly.design import Design, PartColumns
from ..inputs.checks import first_dependent
from ..inputs.reading import columns
from ..inputs.reading.table import Table

_GAUSSIAN_PARTS = ("beta", "sigma2", "D", "Delta", "errors", "nu")
_MOST_SPREAD_COLUMNS = 15  # a longer scale model is slow, and follows the noise
_MOST_LEVELS = 8  # a variable with more values is tested for a trend instead
_LEAST_IN_STRATUM = 15  # groups; with fewer, a stratum's shape is mostly noise


def gaussian(packed: PackedData) -> PackedData:
    """Return the Gaussian model that estimates the mean whatever the distribution.

    It keeps the random effects and the error structure. It has no strata, and no scale
    model, whose weights can magnify a mistake in the formula for the mean.
    """
    own = packed.gaussian()
    layout = own.layout.within
    extra = [p for p in layout.parts if p.key not in _GAUSSIAN_PARTS]
    layout = layout.without(
        p for p in extra if p not in (*layout.outer, *layout.error_factors)
    )
    if not (packed.layout.spreads or packed.layout.strata):
        return replace(own, layout=layout)
    rows = replace(packed.rows, stratum=None)
    return replace(PackedData.of(rows, layout), reml=packed.reml)


def group_variables(design: Design) -> dict[Any, Array]:
    """Return the predictors that are constant in each group, with a code by group.

    The codes number a variable's values in order. A variable counts even if the formula
    has it only in an interaction, as the arm is in a trial with a common baseline.
    """
    rows = design.require_rows()
    if design.formulas is None or design.frame is None:
        coded = {
            name: np.unique(x, return_inverse=True)[1]
            for name, x in zip(design.x_names, rows.X.T, strict=True)
            if (x == x[rows.first_rows][rows.group]).all()
        }
    else:
        table, factors = Table(design.frame), design.formulas.fixed.factor_infos
        names = dict.fromkeys(name for factor in factors for name in factor.columns)
        for term, at in design.term_slices.items():
            # Reading a column is slow, so first rule out those that X shows to vary.
            read, x = [n for f in term.factors for n in f.columns], rows.X[:, at]
            if len(read) == 1 and (x != x[rows.first_rows][rows.group]).any():
                names.pop(read[0], None)
        coded = {
            name: columns.codes(table[name], keep_order=True)[0]
            for name in names
            if name in table
        }
    own = {name: code[rows.first_rows] for name, code in coded.items()}
    return {
        name: code
        for name, code in own.items()
        if code.min() == 0 < code.max() and (code[rows.group] == coded[name]).all()
    }


def as_covariate(code: Array) -> Array:
    """Return a variable's indicators, or its ranks if it has many values."""
    if code.max() < _MOST_LEVELS:
        return np.eye(code.max() + 1)[code, 1:]
    counts = np.bincount(code)
    return (np.cumsum(counts) - counts / 2)[code, None]


def with_strata(definition: ModelDefinition, name: Any) -> ModelDefinition | None:
    """Return the model with ``strata=name``, or None if that would not do."""
    design = definition.design
    code = group_variables(design).get(name)
    if code is None or design.frame is None or design.strata is not None:
        return None
    if code.max() >= _MOST_LEVELS or np.bincount(code).min() < _LEAST_IN_STRATUM:
        return None
    stratum, labels = columns.codes(Table(design.frame)[name], keep_order=True)
    design = replace(
        design,
        rows=replace(design.require_rows(), stratum=stratum),
        strata=labels,
        given=(*design.given, "strata"),
        sources=design.sources | {"strata": name},
    )
    return _defined(design, definition)


def main_effects(design: Design) -> list[patsy.Term]:
    """Return the formula's terms of one factor, except those with aliased columns."""
    if design.formulas is None:
        return []
    whole = design.formulas.fixed.term_slices
    return [
        term
        for term, at in design.term_slices.items()
        if len(term.factors) == 1
        and at.stop - at.start == whole[term].stop - whole[term].start
    ]


def with_spread(
    definition: ModelDefinition, terms: list[patsy.Term]
) -> ModelDefinition | None:
    """Return the model with these main effects added to its ``scale_formula``.

    A term is passed over if it is collinear with those before it. The result is None if
    no term is left, or if the model cannot be identified.
    """
    design, rows = definition.design, definition.design.require_rows()
    if (formulas := design.formulas) is None:
        return None
    for_scale, names = np.ones((len(rows.y), 1)), ["Intercept", *design.scale_columns]
    codings = OrderedDict({patsy.INTERCEPT: [patsy.SubtermInfo((), {}, 1)]})
    factors = {}
    if (own := design.columns.get(LogScale.key)) is not None:
        if own.info is None:  # it was given as an array
            return None
        for_scale = np.hstack([for_scale, rows.columns[LogScale.key]])
        codings = OrderedDict(own.info.term_codings)
        factors = dict(own.info.factor_infos)
    for term in terms:
        at = design.term_slices[term]
        wider = np.hstack([for_scale, rows.X[:, at]])
        fits = wider.shape[1] <= _MOST_SPREAD_COLUMNS + 1
        if fits and first_dependent(triangle(wider)) is None:
            for_scale, names = wider, names + design.x_names[at]
            codings[term] = formulas.fixed.term_codings[term]
            factors |= {f: formulas.fixed.factor_infos[f] for f in term.factors}
    if len(names) == len(design.scale_columns) + 1:
        return None
    info = patsy.DesignInfo(names, factors, codings)
    own = PartColumns(LogScale(tuple(names[1:])), info)
    design = design.with_columns(own, for_scale[:, 1:])
    return _defined(design, definition)


def scale_terms(design: Design) -> list[str]:
    """Return the terms of the model's ``scale_formula``."""
    return list(dict.fromkeys(design.columns[LogScale.key].terms))


def scale_formula(design: Design) -> str:
    """Write that keyword as a caller would."""
    text = "~ " + " + ".join(scale_terms(design))
    return "scale_formula=" + (repr(text) if '"' in text else f'"{text}"')


def _defined(design: Design, like: ModelDefinition) -> ModelDefinition | None:
    try:
        return ModelDefinition.of(design, like.spec)
    except ValueError:  # the model cannot be identified, or its options clash
        return None
