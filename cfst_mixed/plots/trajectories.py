"""Each group's responses over time, with the observed and fitted mean profiles."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.numerics.linalg import Array
from ..diagnostics.residuals import response, variable
from ..fitted.estimates import Estimates
from ..inputs.assembly.design import Design
from ..inputs.checks.times import subgroups
from ..inputs.reading import columns
from ..inputs.reading.visits import level_codes, times, visit_codes
from . import canvas
from .canvas import discounted, mark_censored, mark_discounted

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_EPOCH = (3e8, 4.2e9)  # seconds from 1970 to the years 1979 and 2103
_MOST_TICKS = 15
_MARKERS = "os^Dv<>pPXh*"
_DASHES = ("-", "--", "-.", ":")
_LINES = 300  # of one level; more would be a solid patch
_BINS = 12
_TIMES = 200
_MARKS = ("censored", "discounted")
_UNJOINED = "Times repeat within the groups, so the rows are not joined."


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
            locator = ax.xaxis.get_major_locator()
            ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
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


def _of_numbers(t: Array, name: str) -> TimeAxis:
    known = t[np.isfinite(t)]
    for unit in (1.0, 1e3, 1e6, 1e9) if len(known) else ():
        if _EPOCH[0] < known.min() / unit and known.max() / unit < _EPOCH[1]:
            return TimeAxis(t / unit / 86_400, f"{name}, as dates", dates=True)
    return TimeAxis(t, name)


def _of_values(values: pd.Series, group: Array) -> TimeAxis:
    name = "Time" if values.name is None else str(values.name)
    categorical = isinstance(values.dtype, pd.CategoricalDtype)
    plain = values.cat.categories if categorical else values
    if pd.api.types.infer_dtype(plain) != "string":
        t, dates = times(values), plain.dtype.kind == "M"
        return TimeAxis(t, name, dates) if dates else _of_numbers(t, name)
    code, labels = visit_codes(values, name, required=False)
    if len(np.unique(group * (len(labels) + 1) + code)) == group.max() + 1:
        raise ValueError(
            f"time must be numbers or dates, or labels of visits, but {name!r} never "
            "changes within a group. Give it as by= instead."
        )
    place = np.where(code < 0, np.nan, code)
    return TimeAxis(place, name, visits=tuple(map(str, labels)))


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
    nested = (series for _, series in subgroups(design, rows))
    series = max(nested, key=np.ptp, default=rows.group)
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
    pairs = (pd.DataFrame({"series": series, "t": t})[known] for series in options)
    repeats = [own.duplicated().mean() for own in pairs]
    best = 0 if repeats[0] < 0.1 else int(np.argmin(repeats))
    return options[best] if repeats[best] <= 1 / 3 else None


def plot_trajectories(
    self: Estimates, time: Any = None, by: Any = None, ax: Any = None
) -> Figure:
    """Draw each group's responses over time, with the mean profiles.

    The observed profile is the mean response at each time, or in bins of equal
    counts if the times are irregular. The fitted one is the mean of the fixed part
    over the same rows. Where groups drop out because of their response, the two part
    even under a correct model. So a level that has its own axes also gets the mean
    of `fittedvalues`, which follows the groups that remain.

    A censored row is a triangle at its limit, and counts in the observed profile with
    its mean given the data. With separate tails, crosses mark the discounted rows.

    Parameters
    ----------
    time : str or array_like, optional
        Numbers, dates or labels of visits. The default is the model's ``time``, else
        the column behind the first random effect that varies within groups, else a
        fixed factor whose levels never repeat in a group, else the order of the rows.
        Counts of seconds since 1970 are shown as dates, and times that grow by
        factors get a log scale.
    by : str or array_like, optional
        Labels, such as the treatment, with at most 12 levels. Each gets its profiles.
    ax : Axes or sequence of Axes, optional
        One for all levels, or one for each. The default is a new figure with a panel
        for each level.

    Returns
    -------
    Figure
    """
    rows = self._fitted.design.require_rows()
    axis = time_axis(self, time)
    t, y, low = axis.t, rows.response, discounted(self)
    series = series_of(self._fitted.design, t)
    level, titles = _levels(self, by, np.isfinite(t))
    known = level >= 0
    if not known.any():
        raise ValueError("No row has a value for both time and by.")
    panels = _panels(ax, len(titles))
    shared = len(set(panels)) < len(panels)
    values = [response(self), rows.X @ self._fitted.fit.params.beta[0]]
    if not shared:
        values.append(np.asarray(self.fittedvalues))
    regular = len(np.unique(t[known])) <= min(2 * rows.sizes.max(), _TIMES)
    for k, (panel, title) in enumerate(zip(panels, titles, strict=True)):
        own = np.flatnonzero(known & (level == k))
        if series is None:
            canvas.note(panel, _UNJOINED, *canvas.cloud(panel, t[own], y[own]))
        else:
            own = own[np.lexsort((t[own], series[own]))]
            _lines(panel, t[own], y[own], series[own], title * shared)
        means = profile(t[own], *(each[own] for each in values), regular=regular)
        _means(panel, means, k * shared, title * shared)
        if not shared and title:
            panel.set_title(title, fontsize="medium", **canvas.VERBATIM)
    for panel in dict.fromkeys(panels):
        own = np.flatnonzero(np.append([p is panel for p in panels], False)[level])
        mark_censored(panel, t[own], y[own], rows.censored[own])
        mark_discounted(panel, t[own], y[own], low[own])
        axis.draw(panel)
        inner = ax is None and not panel.get_subplotspec().is_first_col()
        canvas.label(panel, axis.name, "" if inner else self._fitted.design.y_name)
    if rows.censored.any():
        canvas.note(panels[0], "The observed means impute the censored rows.")
    if not regular:
        canvas.note(panels[0], "The times are irregular, so the means are in bins.")
    if not known.all():
        canvas.note(panels[0], f"Rows left out for a missing value: {(~known).sum():,}")
    handles = panels[0].get_legend_handles_labels()[0]
    named = {line.get_label() for line in handles}
    marked = (a for panel in panels for a in panel.lines if a.get_gid() in _MARKS)
    handles += {a.get_label(): a for a in marked if a.get_label() not in named}.values()
    handles.sort(key=lambda line: line.get_gid() != "observed")  # a column of each
    canvas.legend_on_top(panels[0], handles=handles)
    return canvas.figure_of(panels[0])


def _levels(self: Estimates, by: Any, timed: Array) -> tuple[Array, list[str]]:
    """Return each row's level, or -1 for no level or no time, and the titles."""
    if by is None:
        return np.where(timed, 0, -1), [""]
    values = variable(self, by, "by")
    level = np.full(self.nobs, -1)
    level[timed], labels = level_codes(values[timed])
    if len(labels) > len(_MARKERS):
        raise ValueError(
            f"by has {len(labels):,} levels, but at most {len(_MARKERS)} can be told "
            "apart. Merge some, for example with pd.qcut."
        )
    prefix = "" if values.name is None else f"{values.name} = "
    return level, [f"{prefix}{text}" for text in labels]


def _panels(ax: Any, count: int) -> list[Any]:
    """Return the axes for each level. One that is given serves them all."""
    if ax is not None and np.ndim(ax) == 0:
        return [canvas.axes(ax)] * count
    return canvas.panels(ax, count, "level(s) of by", shared=True)


def profile(x: Array, *values: Array, regular: bool = False) -> list[Array]:
    """Return the means of x and of the values, at each x or in bins of equal counts."""
    ends = np.unique(x)
    if not regular:
        # Bin by bin, so that many ties at one x leave no thin bin after them.
        ordered, size = np.sort(x), max(len(x) // _BINS, 10)
        start, found = 0, []
        while start + 1.5 * size < len(x):
            found.append(ordered[start + size - 1])
            start = int(np.searchsorted(ordered, found[-1], "right"))
        ends = np.array(found)
    place = np.searchsorted(ends, x)
    return [np.bincount(place, each) / np.bincount(place) for each in (x, *values)]


def _lines(ax: Axes, t: Array, y: Array, group: Array, title: str) -> None:
    """Draw a thin line for each group, from rows sorted by group and time."""
    from matplotlib.collections import LineCollection

    present = np.unique(group)
    if len(present) > _LINES:
        chosen = np.random.default_rng(0).choice(present, _LINES, replace=False)
        t, y, group = (each[np.isin(group, chosen)] for each in (t, y, group))
        text = f"Lines: {_LINES} of {len(present):,} groups, at random. Means: all."
        canvas.note(ax, f"{title}. {text}" if title else text)
    paths = np.split(np.c_[t, y], np.flatnonzero(np.diff(group)) + 1)
    grey = "0.78" if len(paths) > 60 else "0.68"
    lines = LineCollection(paths, colors=grey, linewidths=0.6, zorder=1, gid="data")
    ax.add_collection(lines)
    alone = np.bincount(group)[group] == 1  # one row makes no line
    ax.plot(t[alone], y[alone], ".", color=grey, markersize=3, zorder=1)


def _means(ax: Axes, means: list[Array], k: int, title: str) -> None:
    """Draw the observed profile and the fitted ones, in the k-th style."""
    at, seen, fixed, *own = means
    colour = canvas.COLOURS[k % len(canvas.COLOURS)]
    of, size = f", {title}" if title else " mean", 5 if len(at) <= 30 else 3
    hollow: dict[str, Any] = {"color": colour, "mfc": "white", "mew": 1.2, "ms": size}
    label = f"Observed{of}"
    ax.plot(at, seen, _MARKERS[k], label=label, gid="observed", zorder=3, **hollow)
    line: dict[str, Any] = {"color": colour, "marker": "_" * (len(at) == 1), "ms": 14}
    dashes = _DASHES[k % len(_DASHES)]
    ax.plot(at, fixed, ls=dashes, lw=2, label=f"Fitted{of}", gid="fitted", **line)
    for mean in own:
        ax.plot(at, mean, ls="--", lw=1, label="With random effects", gid="own", **line)
