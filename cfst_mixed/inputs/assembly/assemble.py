"""A `Design`, from the complete rows of its matrices and keywords.

Aliased columns of the fixed effects are dropped, as lme4 drops them.

Empty cells, nested factors and columns of zeros follow from the layout, and often no
formula avoids them. Covariates that repeat one another are a mistake, and are refused.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy.linalg import khatri_rao

from ...caller import warn
from ...core.data.rows import Outer, Rows
from ...core.numerics.linalg import Array
from ..formulas.values import Value
from ..reading import columns, sizes, visits
from ..reading.labels import SAS_ZERO, at_limits, check_labels, warn_of_sas_zero
from ..reading.text import few
from . import keywords
from .collinearity import Aliasing, check_rank, dependencies, first_dependent
from .design import FIELDS, ROLES, Design, OuterFactor, PartColumns, distinct
from .grouping import Component


def assemble(
    matrices: tuple[Array, Array, Array],
    of_parts: list[tuple[Array, PartColumns]],
    groups: tuple[Array, pd.Index],
    roles: dict[str, pd.Series],
    by_visit: bool,
    from_single: bool = False,
    **names: Any,
) -> Design:
    """Gather y, X, Z and the parts' columns; ``names`` are more fields of the design.

    ``from_single`` says that y was computed from a column in single precision.
    """
    (y, X, Z), (group, labels) = matrices, groups
    levels = {r: _levels(r, roles[r], by_visit) for r in FIELDS if r in roles}
    more: dict[str, Any] = {
        FIELDS[role]: keywords.coded(role, roles[role], own)
        for role, own in levels.items()
    }
    names["visits" if by_visit else "time_levels"] = levels.get("time")
    names["time_ordered"] = "time" not in roles or visits.is_ordered(roles["time"])
    names |= {"levels": levels.get("var_groups"), "strata": levels.get("strata")}
    if "strata" in roles:
        _check_strata(more["stratum"], names["strata"], group, labels)
    of_parts = [(matrix, own) for matrix, own in of_parts if matrix.shape[1]]
    more["columns"] = {own.part.key: np.array(matrix) for matrix, own in of_parts}
    names["columns"] = {own.part.key: own for _, own in of_parts}
    if limited := roles.keys() & keywords.SIDES:
        more["lower"], more["upper"] = keywords.bounds(roles, len(y))
        y = at_limits(y, more["lower"], more["upper"], from_single)
    rows = Rows(np.array(y), X, Z, np.zeros((len(y), 0)), group, **more)
    if limited:
        names["censored"] = tuple(int((rows.censored == s).sum()) for s in (-1, 1))
    _warn_of_sas_zeros(rows, names["y_name"])
    given = tuple(role for role in ROLES if role == "groups" or role in roles)
    return Design(rows, labels=labels, sizes=rows.sizes, given=given, **names)


def _warn_of_sas_zeros(rows: Rows, y_name: str) -> None:
    """Warn of weights and limits that act otherwise than with a true 0."""
    if rows.weights is not None and (at := rows.weights == SAS_ZERO).any():
        harm = "Such a row has no weight, but counts as observed: drop it."
        warn_of_sas_zero("weights", at.sum(), harm)
    if rows.lower is None:
        return
    if (at := (rows.y == SAS_ZERO) & (rows.lower == 0)).any():
        harm = "The lower limit of 0 does not censor those rows."
        warn_of_sas_zero(y_name, at.sum(), harm)


def _levels(role: str, values: pd.Series, by_visit: bool) -> pd.Index | None:
    """Return the levels of a keyword, or None if its values are numbers."""
    if role == "weights" or (role == "time" and not by_visit):
        return visits.time_levels(values) if role == "time" else None
    levels = columns.codes(values, keep_order=True)[1]
    if role == "time":
        sizes.VISITS.check(len(levels), "For Unstructured(), time")
        levels = visits.visit_codes(values, role, required=False)[1]
    elif role == "var_groups":
        sizes.VAR_GROUPS.check(len(levels), role)
        levels = visits.level_codes(values)[1]
    check_labels(levels, role)
    return levels


def _check_strata(
    stratum: Array, strata: pd.Index, group: Array, labels: pd.Index
) -> None:
    """Refuse strata that change within a group, or that are too many."""
    of_group = np.empty(len(labels), np.int64)
    of_group[group] = stratum
    if len(mixed := np.unique(group[of_group[group] != stratum])):
        own = strata[np.unique(stratum[group == mixed[0]])]
        raise ValueError(
            "strata must be constant within a group, but group "
            f"{columns.few(labels[mixed[:1]])} has the values {columns.few(own)} "
            f"(it varies in {len(mixed)} of {len(labels)} groups). Correct the data, "
            "or use var_groups or scale_formula for a spread that changes within a "
            "group."
        )
    sizes.STRATA.check(len(strata), "strata")


def with_components(design: Design, found: list[tuple[Component, Array]]) -> Design:
    """Return the design with these variance components and their columns."""
    if not found:
        return design
    sizes.COMPONENTS.check(len(found), "The model")
    sizes.CELLS.check(sum(V.size for _, V in found), "The variance components' design")
    rows = replace(design.require_rows(), V=np.hstack([V for _, V in found]))
    names = distinct([part.name for part, _ in found])
    parts = (replace(part, name=n) for (part, _), n in zip(found, names, strict=True))
    return replace(design, rows=rows, components=tuple(parts))


def with_outer(design: Design, found: list[tuple[OuterFactor, Outer]]) -> Design:
    """Return the design with these factors above or across its groups."""
    if not found:
        return design
    rows = replace(design.require_rows(), outer=tuple(own for _, own in found))
    return replace(design, rows=rows, outer=tuple(factor for factor, _ in found))


def without_aliased(design: Design, values: Mapping[str, Value] | None) -> Design:
    """Drop the columns that the layout explains; ``values`` are a formula's factors."""
    rows, upper = design.require_rows(), design.fixed_triangle
    with np.errstate(all="ignore"):
        sizes = np.linalg.norm(upper, axis=0) / np.sqrt(len(rows.y))
    # Values that are not finite have a check of their own.
    if not np.isfinite(sizes).all() or first_dependent(upper) is None:
        return design
    kept, shares = dependencies(upper)
    aliasing = Aliasing(design.x_names, kept, shares, np.where(sizes > 0, sizes, 1))
    ties = [np.flatnonzero(direction) for direction in aliasing.null.T]
    ties = [tied for tied in ties if len(tied) > 1]
    if design.formulas is not None and values is not None:
        _check_covariates(design.formulas.fixed, values, ties, len(rows.y))
    else:
        _check_indicators(rows.X, design.x_names, ties)
    dropped = aliasing.dropped
    warn(
        f"The fixed effects are rank deficient, so {len(dropped)} aliased "
        f"{'column was' if len(dropped) == 1 else 'columns were'} dropped: "
        f"{few(dropped, 30)}. The cause is the layout of the data, such as a "
        "combination of levels with no rows, or one factor nested in another. "
        + "The remaining coefficients take up their effects. " * bool(ties)
        + "Means, contrasts and predictions that cannot be estimated are NaN."
    )
    return replace(
        design,
        rows=replace(rows, X=np.ascontiguousarray(rows.X[:, kept])),
        x_names=[design.x_names[j] for j in np.flatnonzero(kept)],
        aliasing=aliasing,
    )


def _is_indicator(numbers: Array) -> bool:
    return bool(((numbers == 0) | (numbers == 1)).all())


def _check_indicators(X: Array, names: list[str], ties: list[Array]) -> None:
    """Refuse collinear columns of an array, unless they code the levels of factors."""
    for tied in ties:
        if len(tied) == 2 or not _is_indicator(X[:, tied]):
            check_rank(X[:, tied], [names[j] for j in tied], "fixed effects")


def _check_covariates(
    info: patsy.DesignInfo, values: Mapping[str, Value], ties: list[Array], count: int
) -> None:
    """Refuse a tie among columns whose covariates are collinear by themselves."""
    numbers = {
        factor.code: values[factor.code].numbers(factor.code)
        for factor, about in info.factor_infos.items()
        if about.type == "numerical"
    }
    indicators = {code for code, own in numbers.items() if _is_indicator(own)}
    of_column: list[list[tuple[str, ...]]] = []
    for term, at in info.term_slices.items():
        codes = [factor.code for factor in term.factors if factor.code in numbers]
        # In a product, a covariate of zeros and ones picks rows as a factor does.
        parts = [(code,) for code in codes if code in indicators]
        product = tuple(code for code in codes if code not in indicators)
        of_column += [parts + [product] * bool(product)] * (at.stop - at.start)
    involved = (
        {frozenset(part): part for j in tied for part in of_column[j]} for tied in ties
    )
    for covariates in dict.fromkeys(tuple(own.values()) for own in involved):
        blocks, names = [np.ones((count, 1))], ["Intercept"]
        for part in covariates:
            block = reduce(khatri_rao, (numbers[code].T for code in part)).T
            blocks.append(block[:, block.any(axis=0)])
            names += [":".join(part)] * blocks[-1].shape[1]
        check_rank(np.hstack(blocks), names, "fixed effects")
