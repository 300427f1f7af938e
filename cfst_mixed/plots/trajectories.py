"""Each group's responses over time, with the observed and fitted mean profiles."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..base.estimates import Estimates
from ..core.numerics.linalg import Array
from ..diagnostics.tables import response, variable
from ..inputs import columns
from . import canvas, marks
from .time_axis import series_of, time_axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MARKERS = "os^Dv<>pPXh*"
_DASHES = ("-", "--", "-.", ":")
_LINES = 300  # of one level; more would be a solid patch
_BINS = 12
_TIMES = 200
_MARKS = ("censored", "discounted")
_UNJOINED = "Times repeat within the groups, so the rows are not joined."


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
    t, y, low = axis.t, rows.response, marks.discounted(self)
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
        marks.mark_censored(panel, t[own], y[own], rows.censored[own])
        marks.mark_discounted(panel, t[own], y[own], low[own])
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
    marked = (
        line for panel in panels for line in panel.lines if line.get_gid() in _MARKS
    )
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
    level[timed], labels = columns.codes(values[timed], keep_order=True)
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
    ax.add_collection(
        LineCollection(paths, colors=grey, linewidths=0.6, zorder=1, gid="data")
    )
    alone = np.bincount(group)[group] == 1  # one row makes no line
    ax.plot(t[alone], y[alone], ".", color=grey, markersize=3, zorder=1)


def _means(ax: Axes, means: list[Array], k: int, title: str) -> None:
    """Draw the observed profile and the fitted ones, in the k-th style."""
    at, seen, fixed, *own = means
    colour, of = (
        canvas.COLOURS[k % len(canvas.COLOURS)],
        f", {title}" if title else " mean",
    )
    ax.plot(
        at,
        seen,
        _MARKERS[k],
        color=colour,
        markerfacecolor="white",
        markersize=5 if len(at) <= 30 else 3,
        markeredgewidth=1.2,
        label=f"Observed{of}",
        gid="observed",
        zorder=3,
    )
    line: dict[str, Any] = {
        "color": colour,
        "marker": "_" if len(at) == 1 else "",
        "markersize": 14,
    }
    dashes = _DASHES[k % len(_DASHES)]
    ax.plot(at, fixed, ls=dashes, lw=2, label=f"Fitted{of}", gid="fitted", **line)
    for mean in own:
        ax.plot(at, mean, ls="--", lw=1, label="With random effects", gid="own", **line)
