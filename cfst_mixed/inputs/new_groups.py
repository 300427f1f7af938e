"""A data frame read as groups that the fit has not seen.

`NewRows` codes the covariates as in the fit. Here the rows also get groups, subgroups
and outer levels of their own, so that they have a likelihood and can be simulated.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.data.rows import Outer, Rows
from ..core.numerics.linalg import Array
from ..core.parts.errors import ridge
from ..core.parts.layout import Layout
from . import columns
from .assembly import censoring, keywords
from .checks import check_times
from .design import Design
from .effects import components
from .effects.grouping import Grouping, owners
from .effects.subgroups import Subgroups
from .formulas.matrices import new_matrix
from .new_rows import NewRows
from .reading.precision import at_limits
from .reading.table import Table


class NewGroups(NamedTuple):
    """The complete rows of new groups, and the fit's model adapted to them."""

    rows: Rows
    layout: Layout  # the fit's, with the new numbers of subgroups and outer levels
    labels: pd.Index  # of the groups, sorted
    outer_labels: list[pd.Index]  # of the levels of each outer factor
    complete: Array  # which rows of the frame were kept
    index: pd.Index  # of all rows of the frame


def read_groups(
    design: Design, layout: Layout, data: Any, given: dict[str, Any], response: bool
) -> NewGroups:
    """Read new groups from a frame, and leave out the rows with a missing value.

    ``given`` holds keywords such as ``groups`` and ``limits``, for values that are
    not in the columns that the fit used. Without ``response``, ``rows.y`` is 0.
    """
    if design.formulas is None:
        raise ValueError(
            "New groups are read through the model's formula, and this model was made "
            "from arrays. Build it with mixedlm()."
        )
    if data is None:
        raise ValueError("data must be a data frame of the new groups' rows.")
    given = dict(given)
    limits, new = given.pop("limits", None), NewRows(design, data, True, given)
    assert new.table is not None
    table, (rows, coded, _) = new.table, new.rows(False, None, scales=True)
    y = _response(design, table) if response else np.zeros(len(table))
    by_bar = design.formulas.unit if "groups" not in new.given else None
    labels = None if by_bar else new.column("groups")
    groupings = [by_bar, *(factor.grouping for factor in design.outer)]
    groupings += [getattr(part, "grouping", None) for part in design.components]
    keep = coded & ~np.isnan(y) & (labels is None or ~columns.gaps(labels))
    for part in (f for grouping in groupings if grouping for f in grouping.factors):
        keep &= part.new_value(table)[1]
    if not keep.any():
        raise ValueError("No row of data has all the values that the model needs.")

    kept = Table(table.frame[keep])
    if by_bar is not None:
        unit, group = _regrouped(by_bar, kept)
        names = unit.labels
    else:
        group, names = keywords.group_codes(columns.take(labels, keep))
    rows = replace(rows.take(keep[coded], group), y=y[keep])
    factor = design.formulas.response if response else None
    from_single = factor is not None and factor.reads_single(table)
    rows = _with_limits(rows, design, limits, table, keep, from_single)
    rows, layout = _with_components(rows, layout, design, kept)
    outer = [_regrouped(f.grouping, kept) for f in design.outer if f.grouping]
    pairs = zip(rows.outer, outer, strict=True)
    rows = replace(rows, outer=tuple(Outer(own.Z, code) for own, (_, code) in pairs))
    counts = zip(layout.outer, outer, strict=True)
    layout = layout.swapped(*(replace(p, levels=len(g.labels)) for p, (g, _) in counts))

    serial = layout.errors.correlation
    if serial is not None and design.visits is None:
        time = rows.place
        if serial.uses_time and "time" in design.given:
            time = new.times()[keep]
        rows = replace(rows, time=time)
    named = replace(design, rows=rows, labels=names, index=kept.index, frame=kept.frame)
    _check(named, rows)
    if serial is not None:
        check_times(named, rows, serial)
    return NewGroups(
        rows, layout, names, [own.labels for own, _ in outer], keep, table.index
    )


def _response(design: Design, table: Table) -> Array:
    """Return the response of the new rows, with NaN where it is missing."""
    assert design.formulas is not None
    if (factor := design.formulas.response) is None:
        raise ValueError(
            "These results were saved by an earlier release, which did not keep how "
            "the response is computed. Refit the model."
        )
    y, (value, present) = np.full(len(table), np.nan), factor.new_value(table)
    if value is not None:
        y[present] = value.numbers(f"The response {factor.code!r}")[:, 0]
    return y


def _regrouped(grouping: Grouping, table: Table) -> tuple[Grouping, Array]:
    """Return a grouping factor with the levels of these rows, and each row's level."""
    every = np.ones(len(table), bool)
    labels = [f.value(table, every).labels(f.code) for f in grouping.factors]
    return Grouping.of(grouping.factors, [columns.codes(own) for own in labels])


def _with_limits(
    rows: Rows,
    design: Design,
    limits: Any,
    table: Table,
    keep: Array,
    from_single: bool,
) -> Rows:
    sides = design.limits if limits is None else censoring.split(limits)
    if not sides:
        return rows
    if any(source is None for source in sides.values()):
        raise ValueError(
            "The fit's limits were given as a value for each row. Give those of the "
            "new rows with the keyword limits=(lower, upper)."
        )
    found = {
        side: columns.take(keywords.look_up(table, source, side), keep)
        for side, source in sides.items()
    }
    lower, upper = censoring.bounds(found, len(rows.y))
    y = at_limits(rows.y, lower, upper, from_single)
    return replace(rows, y=y, lower=lower, upper=upper)


def _with_components(
    rows: Rows, layout: Layout, design: Design, table: Table
) -> tuple[Rows, Layout]:
    """Give the new groups' own subgroups their columns of the variance components."""
    if (fitted := layout.errors.components) is None:
        return rows, layout
    pieces, every = [], np.ones(len(table), bool)
    for part in design.components:
        assert part.info is not None
        if isinstance(part, Subgroups):
            grouping, level = _regrouped(part.grouping, table)
            if (owner := owners(level, rows.group)) is None:
                raise ValueError(
                    f"{grouping.name} is nested in the groups of the fit, but in these "
                    "data one of its levels lies in several groups. Correct its labels."
                )
            own = Subgroups.of(part.info, part.picked, grouping, owner)
            pieces.append(own.spread(new_matrix(part.info, table), level))
        else:
            values = {f.code: f.value(table, every) for f in part.info.factor_infos}
            terms = list(part.info.terms)
            pieces.append(
                components.from_terms(part.name, terms, values, rows.group)[1]
            )
    V = np.hstack(pieces)
    owner = np.repeat(np.arange(len(pieces)), [own.shape[1] for own in pieces])
    resized = replace(fitted, owner=owner, width=0)
    if (
        fitted.width
        and (width := ridge.widest(V, rows.group, resized.sets)) <= ridge.FEW
    ):
        resized = replace(resized, width=width)
    return replace(rows, V=V), layout.swapped(
        replace(layout.errors, components=resized)
    )


def _check(design: Design, rows: Rows) -> None:
    """Refuse what would give a likelihood of NaN, or one for the wrong stratum."""
    for name, values in ((design.y_name, rows.y), ("time", rows.time)):
        if values is not None and not (finite := np.isfinite(values)).all():
            raise ValueError(
                f"{name} is missing or infinite in {design.where(int(finite.argmin()))}"
                ". Correct the value, or drop the row."
            )
    if rows.stratum is not None:
        mixed = rows.stratum != rows.stratum[rows.first_rows][rows.group]
        if mixed.any():
            raise ValueError(
                "strata must be constant within a group, but it changes at "
                f"{design.where(int(mixed.argmax()))}. Correct the data."
            )
