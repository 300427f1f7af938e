"""Times and visits that an error structure cannot use."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ...caller import warn
from ...core.data.rows import Rows
from ...core.numerics.linalg import Array, triangle
from ...core.parts.errors.structure import MAX_DENSE_ROWS, Correlation
from ..assembly.collinearity import first_dependent
from ..assembly.design import Design
from ..assembly.grouping import Component, Subgroups
from ..reading.text import few
from ..reading.visits import evenly_spaced

_TIME = re.compile(r"(C\()?(t|age|(time|visit|hour|day|week|month|year)s?)\b.*", re.I)


def check_times(design: Design, rows: Rows, structure: Correlation) -> None:
    """Refuse times and group sizes that a correlation structure cannot use."""
    assert rows.time is not None
    labels = design.time_levels
    if structure.needs_distances and labels is not None:
        raise ValueError(
            f"{structure!r} needs the distances between the times, but time holds only "
            f"the labels {few(labels, 3)}. Give numbers or dates, or use AR(1) or "
            "Toeplitz(), which count the visits."
        )
    in_doubt = labels is not None and not design.time_ordered
    if in_doubt and structure.whole_times and not evenly_spaced(labels):
        warn(
            f"{structure!r} takes the visits {few(labels, 8)} to be one step apart. To "
            "count their distances, give time as numbers. To count visits without "
            "this warning, make it an ordered Categorical."
        )
    if structure.uses_time:
        _check_distinct(design, rows, repr(structure))
        _warn_of_series(design, rows, repr(structure))
        if "time" not in design.given:
            warn_of_order(design, rows, repr(structure), serial=True)
    if structure.covers_intercept:
        _refuse_intercept(rows, structure)
    if structure.dense and rows.sizes.max() > MAX_DENSE_ROWS:
        raise ValueError(
            f"Group {few(design.labels[[rows.sizes.argmax()]])} has "
            f"{rows.sizes.max()} rows, but {structure!r} needs dense algebra and "
            f"allows at most {MAX_DENSE_ROWS} in a group. AR(1) and CAR1() have no "
            "limit."
        )
    order = rows.order
    gaps, same = np.diff(rows.time[order]), np.diff(rows.group[order]) == 0
    broken = same & ((np.abs(gaps - np.rint(gaps)) > 1e-8) | (gaps < 0.5))
    if structure.whole_times and broken.any():
        row = order[1:][broken.argmax()]
        raise ValueError(
            f"{structure!r} needs whole-number times, but {design.where(row)} has "
            f"the fractional time {rows.time[row]:g}. Give visit numbers, or use "
            "CAR1()."
        )


def _refuse_intercept(rows: Rows, structure: Correlation) -> None:
    with_ones = np.column_stack([rows.Z, np.ones(len(rows.y))])
    if first_dependent(triangle(with_ones)) is not None:
        raise ValueError(
            f"{structure!r} errors cannot be identified beside a random intercept, "
            "which gives the same correlation. Drop the intercept, with re_formula='0' "
            "or, to keep a slope, re_formula='0 + t'."
        )


def warn_of_order(design: Design, rows: Rows, user: str, serial: bool) -> None:
    """Warn if the order of a group's rows, which stands for time, looks like none.

    That is so if no column rises or falls all through each group, although one is
    named as a time is, or the groups are known to be ``serial`` and their rows are
    scattered over the data.
    """
    order = rows.order
    same, names = np.diff(rows.group[order]) == 0, [*design.x_names, *design.z_names]
    mixed = []
    for name, column in zip(names, [*rows.X.T, *rows.Z.T], strict=True):
        steps = np.diff(column[order])[same]
        up, down = (steps > 0).sum(), (steps < 0).sum()
        if up and down:
            mixed.append(name)
        elif up or down:
            return
    named = [name for name in mixed if _TIME.fullmatch(name)]
    # In data that are sorted by visit, the rows of each visit keep the groups' order.
    moves = np.diff(rows.group)
    turns = min((moves > 0).sum(), (moves < 0).sum())
    if named or (serial and mixed and turns > max(len(rows.sizes), 0.4 * len(moves))):
        warn(
            f"{user} takes the order of a group's rows as their order in time, but "
            f"{(named or mixed)[0]!r} goes up and down within the groups. Give time=."
        )


def check_visits(design: Design, rows: Rows) -> None:
    """Check the visits of a free covariance, and warn of pairs that are never seen."""
    assert rows.time is not None
    assert design.visits is not None
    _check_distinct(design, rows, "Unstructured()")
    seen = np.zeros((len(rows.sizes), len(design.visits)))
    seen[rows.group, rows.time.astype(int)] = 1
    apart = seen.T @ seen == 0
    if rows.stratum is not None and design.strata is not None:
        for code, label in enumerate(design.strata):
            own = seen[rows.stratum[rows.first_rows] == code]
            if (lacking := (own.T @ own == 0) & ~apart).any():
                raise ValueError(
                    f"No subject of the stratum {few([label])} has "
                    f"{_said(design.visits, lacking)}, so Unstructured() cannot "
                    "estimate the stratum's own covariance. Merge or drop visits, "
                    "leave out strata, or use Toeplitz() or AR(1)."
                )
    if apart.any():
        warn(
            f"No subject has {_said(design.visits, apart)}, so the covariance of those "
            "visits is not estimated. The likelihood does not depend on it. A "
            "prediction that needs it takes the two to be independent given the rest."
        )


def _said(visits: pd.Index, lacking: Array) -> str:
    """Name the visits, or else the first few pairs of visits, that a mask marks."""
    if lacking.diagonal().any():
        return f"the visit {few(visits[lacking.diagonal()])}"
    pairs = np.argwhere(np.triu(lacking))
    named = [f"{few(visits[[i]])} and {few(visits[[j]])}" for i, j in pairs[:5]]
    more = f" (or {len(pairs) - 5} more pairs)" if len(pairs) > 5 else ""
    return f"both of the visits {', or '.join(named)}{more}"


def _repeats(series: Array, time: Array, order: Array | None = None) -> Array:
    """Return the rows whose time came before in their series."""
    order = np.lexsort((time, series)) if order is None else order
    return order[1:][(np.diff(series[order]) == 0) & (np.diff(time[order]) == 0)]


def _check_distinct(design: Design, rows: Rows, structure: str) -> None:
    assert rows.time is not None
    if not len(repeated := _repeats(rows.group, rows.time, rows.order)):
        return
    row, time = repeated[0], rows.time[repeated[0]]
    if design.visits is None:
        said = f"time {time:g} is repeated in {design.where(row)}, and {structure} "
        said += "needs distinct times in a group."
    else:
        said = f"The visit {few(design.visits[[int(time)]])} is repeated in "
        said += f"{design.where(row)}, and {structure} allows one row for each visit."
    found = [(len(_repeats(s, rows.time)), part) for part, s in subgroups(design, rows)]
    left, part = min(found, key=lambda pair: pair[0], default=(len(repeated), None))
    if part is not None and 2 * left < len(repeated):
        raise ValueError(f"{said} {_several(design, part)}")
    if 3 * len(repeated) > len(rows.y):
        raise ValueError(
            f"{said} So many repeats suggest that a group holds several series, such "
            "as the subjects of a centre. Make the series the unit: leave out groups, "
            "and write (1 | centre/id) in the formula. If they are replicates, average "
            "them."
        )
    raise ValueError(f"{said} Drop or average the duplicate.")


def subgroups(design: Design, rows: Rows) -> Iterator[tuple[Component, Array]]:
    """Yield each component that divides the groups, with the rows' subgroups."""
    for part, V in design.by_component(rows):
        own = V.any(axis=2)
        if own.shape[1] > 1 and (own.sum(axis=1) == 1).all():
            yield part, rows.group * own.shape[1] + own.argmax(axis=1)


def _warn_of_series(design: Design, rows: Rows, structure: str) -> None:
    """Warn of subjects inside a group, whose rows would be taken as one series."""
    assert rows.time is not None
    for part, series in subgroups(design, rows):
        count = len(np.unique(series))
        if count == len(rows.sizes) or len(series) < 1.5 * count:
            continue
        # Periods follow one another, and two sides of a body may well alternate.
        stretches = 1 + np.count_nonzero(np.diff(series[rows.order]))
        mingled, many = stretches > 1.5 * count, count > 2 * len(rows.sizes)
        if "time" in design.given:
            doubtful, way = mingled and (many or _own_labels(part)), ""
        else:
            doubtful = not mingled or many or _own_labels(part)
            way = " If a group is one series, give its time=."
        if doubtful:
            warn(
                f"{structure} runs through all the rows of a group, from one subgroup "
                f"into the next. {_several(design, part)}{way}"
            )
            return


def _own_labels(part: Component) -> bool:
    """Whether the groups have different subgroups, as centres have subjects."""
    if isinstance(part, Subgroups):
        return len(part.grouping.levels[-1]) > 2 * part.width
    return any(len(n.levels) > 2 * part.width for n in (part.nestings or {}).values())


def _several(design: Design, part: Component) -> str:
    outer = design.unit or design.sources.get("groups", "centre")
    if isinstance(part, Subgroups):
        inner = [f.code for f in part.grouping.factors if f.code != outer]
    else:
        infos = part.info.factor_infos.items() if part.info else ()
        inner = [str(n) for f, about in infos if about.categories for n in f.columns]
    names = [str(outer), *(inner or ["id"])]
    outer, *inner = (n if n.isidentifier() or "(" in n else f"Q({n!r})" for n in names)
    return (
        f"A group holds several series, one for each level of {part.name!r}. To give "
        f"each its own, write (1 | {outer}/{':'.join(inner)}) as the formula's first "
        "term with a bar, and leave out groups, re_formula and that component."
    )
