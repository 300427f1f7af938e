"""A `Design`, from the complete rows of its matrices and keywords."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...core.data.rows import Outer, Rows
from ...core.numerics.linalg import Array
from .. import columns, sizes
from ..design import ROLES, Design, OuterFactor, distinct
from ..effects.components import Component
from ..reading import precision
from ..reading.labels import check_labels
from . import censoring


def assemble(
    matrices: tuple[Array, Array, Array, Array],
    groups: tuple[Array, pd.Index],
    roles: dict[str, pd.Series],
    by_visit: bool,
    from_single: bool = False,
    **names: Any,
) -> Design:
    """Gather y, X, Z and the scale model's matrix; ``names`` are more fields.

    ``from_single`` says that y was computed from a column in single precision.
    """
    (y, X, Z, for_scale), (group, labels) = matrices, groups
    # These are copies, so that the caller's later changes do not reach the model.
    more, levels = dict[str, Any](), None
    if by_visit:
        more["time"], names["visits"] = _visits(roles["time"])
    elif "time" in roles:
        more["time"] = np.array(columns.times(roles["time"]))
        names["time_levels"] = columns.time_levels(roles["time"])
    if "weights" in roles:
        more["weights"] = np.array(columns.numbers(roles["weights"], "weights"))
    if "var_groups" in roles:
        more["level"], levels = columns.codes(roles["var_groups"], keep_order=True)
        sizes.VAR_GROUPS.check(len(levels), "var_groups")
        check_labels(levels, "var_groups")
    if "strata" in roles:
        more["stratum"], names["strata"] = _strata(roles["strata"], group, labels)
    if limited := roles.keys() & censoring.SIDES:
        more["lower"], more["upper"] = censoring.bounds(roles, len(y))
        y = precision.at_limits(y, more["lower"], more["upper"], from_single)
    if for_scale.shape[1]:
        more["scale_design"] = np.array(for_scale)
    rows = Rows(np.array(y), X, Z, np.zeros((len(y), 0)), group, **more)
    if limited:
        names["censored"] = tuple(int((rows.censored == s).sum()) for s in (-1, 1))
    _warn_of_sas_zeros(rows, names["y_name"])
    given = tuple(role for role in ROLES if role == "groups" or role in roles)
    return Design(
        rows, labels=labels, sizes=rows.sizes, levels=levels, given=given, **names
    )


def _warn_of_sas_zeros(rows: Rows, y_name: str) -> None:
    """Warn of weights and limits that act otherwise than with a true 0."""
    if rows.weights is not None and (at := rows.weights == precision.SAS_ZERO).any():
        harm = "Such a row has no weight, but counts as observed: drop it."
        precision.warn_of_sas_zero("weights", at.sum(), harm)
    if rows.lower is None:
        return
    if (at := (rows.y == precision.SAS_ZERO) & (rows.lower == 0)).any():
        harm = "The lower limit of 0 does not censor those rows."
        precision.warn_of_sas_zero(y_name, at.sum(), harm)


def _visits(time: pd.Series) -> tuple[Array, pd.Index]:
    place, visits = columns.codes(time, keep_order=True)
    sizes.VISITS.check(len(visits), "For Unstructured(), time")
    check_labels(visits, "time")
    return np.where(place < 0, np.nan, place), visits


def _strata(
    values: pd.Series, group: Array, labels: pd.Index
) -> tuple[Array, pd.Index]:
    """Return each row's stratum and the strata's labels; a group has only one."""
    stratum, strata = columns.codes(values, keep_order=True)
    check_labels(strata, "strata")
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
    return stratum, strata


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
