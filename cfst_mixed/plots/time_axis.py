"""Where a row stands along the time axis, and in which series."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ..base.estimates import Estimates
from ..core.numerics.linalg import Array
from ..diagnostics.tables import variable
from ..inputs import columns
from ..inputs.checks.times import subgroups
from ..inputs.design import Design
from . import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EPOCH = (3e8, 4.2e9)  # seconds from 1970 to the years 1979 and 2103
_MOST_TICKS = 15


class TimeAxis(NamedTuple):
    """Each row's time, and how to show it."""

    t: Array
    name: str
    dates: bool = False  # whether it counts days from 1970
    visits: tuple[str, ...] = ()  # if it counts places among these

    def draw(self, ax: Axes) -> None:
        """Set the scale and the ticks, unless the caller has chosen a scale."""
        from matplotlib.dates import ConciseDateFormatter

        distinct = np.unique(self.t[np.isfinite(self.t)])
        if self.dates:
            ax.xaxis_date()
            ax.xaxis.set_major_formatter(
                ConciseDateFormatter(ax.xaxis.get_major_locator())
            )
        elif self.visits:
            every = -(-len(self.visits) // _MOST_TICKS)
            names = self.visits[::every]
            slant: dict[str, Any] = {"rotation": 45, "ha": "right"}
            crowded = 0.09 * len(names) * max(map(len, names)) > canvas.inches(ax)[0]
            style = canvas.VERBATIM | (slant if crowded else {})
            ax.set_xticks(range(0, len(self.visits), every), names, **style)
        elif ax.get_xscale() == "linear" and _geometric(distinct):
            if distinct[0] > 0:
                ax.set_xscale("log")
            else:
                ax.set_xscale("symlog", linthresh=distinct[1], linscale=0.3)
            ax.xaxis.set_major_formatter("{x:g}")


def _geometric(distinct: Array) -> bool:
    """Whether a linear axis would put half of the times in a tenth of its length."""
    if len(distinct) < 5 or distinct[0] < 0:
        return False
    return bool(10 * np.median(distinct) < distinct[-1])


def _natural(label: Any) -> list[Any]:
    """Sort 'week 2' before 'week 10'."""
    pieces = re.split(r"(\d+(?:\.\d+)?)", str(label))
    return [float(piece) if j % 2 else piece for j, piece in enumerate(pieces)]


def _of_numbers(t: Array, name: str) -> TimeAxis:
    known = t[np.isfinite(t)]
    for unit in (1.0, 1e3, 1e6, 1e9) if len(known) else ():
        if _EPOCH[0] < known.min() / unit and known.max() / unit < _EPOCH[1]:
            return TimeAxis(t / unit / 86_400, f"{name}, as dates", dates=True)
    return TimeAxis(t, name)


def _of_values(values: pd.Series, group: Array) -> TimeAxis:
    name = "Time" if values.name is None else str(values.name)
    ordered = isinstance(values.dtype, pd.CategoricalDtype)
    plain = values.cat.categories if ordered else values
    if pd.api.types.infer_dtype(plain) != "string":
        t = columns.times(values)
        return (
            TimeAxis(t, name, True) if plain.dtype.kind == "M" else _of_numbers(t, name)
        )
    code, labels = columns.codes(values, keep_order=True)
    if len(np.unique(group * (len(labels) + 1) + code)) == group.max() + 1:
        raise ValueError(
            f"time must be numbers or dates, or labels of visits, but {name!r} never "
            "changes within a group. Give it as by= instead."
        )
    order = list(range(len(labels)))
    if not ordered:
        order.sort(key=lambda j: _natural(labels[j]))
    t = np.append(np.argsort(order), np.nan)[code]
    return TimeAxis(t, name, visits=tuple(str(labels[j]) for j in order))


def _factors(design: Design, infos: Any) -> Iterator[tuple[Any, Any, bool]]:
    """Yield the design, the factor and its kind, for factors of one data column."""
    for info in infos if design.frame is not None else ():
        for factor, about in info.factor_infos.items():
            if len(getattr(factor, "columns", ())) == 1:
                yield info, factor, about.type == "categorical"


def _behind(design: Design, name: str) -> Any:
    """Return the column of the data that a random effect is made from, or None."""
    infos = () if design.formulas is None else design.formulas.random
    for info, factor, _ in _factors(design, infos):
        for term, at in info.term_slices.items():
            if term.factors == (factor,) and name in info.column_names[at]:
                return factor.columns[0]
    return None


def time_axis(self: Estimates, time: Any) -> TimeAxis:
    """Return the caller's time, or the one that the model suggests."""
    design, rows = self._fitted.design, self._fitted.design.require_rows()
    if time is None and design.visits is not None and rows.time is not None:
        name = str(design.sources.get("time", "Visit"))
        if design.visits.dtype.kind not in "iufM":
            return TimeAxis(rows.time, name, visits=tuple(map(str, design.visits)))
        values = pd.Series(design.visits[rows.time.astype(int)], name=name)
        return _of_values(values, rows.group)
    if time is None and design.frame is not None:
        time = design.sources.get("time")
    if time is not None:
        return _of_values(variable(self, time, "time"), rows.group)
    if rows.time is not None:
        return _of_numbers(rows.time, str(design.sources.get("time", "Time")))
    first = rows.first_rows[rows.group]
    for column, name in zip(rows.Z.T, design.z_names, strict=True):
        if (column != column[first]).any():
            if (source := _behind(design, name)) is None:
                return _of_numbers(column, name)
            found = _of_values(variable(self, source, "time"), rows.group)
            # A change of units is the caller's choice. A log or a dummy is not a time.
            linear = abs(np.corrcoef(found.t, column)[0, 1]) > 1 - 1e-9
            plain = linear and not (found.dates or found.visits)
            return TimeAxis(column, name) if plain else found
    series = max(
        (s for _, s in subgroups(design, rows)), key=np.ptp, default=rows.group
    )
    fixed = () if design.formulas is None else [design.formulas.fixed]
    for _, factor, categorical in _factors(design, fixed):
        values = variable(self, factor.columns[0], "time")
        pairs = pd.DataFrame({"series": series, "visit": columns.codes(values)[0]})
        if categorical and rows.sizes.max() > 1 and not pairs.duplicated().any():
            return _of_values(values, rows.group)
    place = pd.Series(series).groupby(series).cumcount().to_numpy()
    return TimeAxis(place + 1.0, "Row within group")


def series_of(design: Design, t: Array) -> Array | None:
    """Return the codes of the series to join by lines; None if they are not known.

    A group whose times repeat holds several, which a variance component may name.
    """
    rows, known = design.require_rows(), np.isfinite(t)
    options = [rows.group, *(series for _, series in subgroups(design, rows))]
    repeats = [
        pd.DataFrame({"s": s, "t": t})[known].duplicated().mean() for s in options
    ]
    best = 0 if repeats[0] < 0.1 else int(np.argmin(repeats))
    return options[best] if repeats[best] <= 1 / 3 else None
