"""Each group's responses over time, with the observed and fitted mean profiles."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.linalg import Array
from ..diagnostics import variable
from ..estimates import Estimates
from ..inputs import columns
from . import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLOURS = (canvas.MODEL, "#d95f02", "black", "#1b9e77", "#7b3294", "#8c6d1f")
_MARKERS = "os^Dv<>pPXh*"
_DASHES = ("-", "--", "-.", ":")
_LINES = 300  # of one level; more would be a solid patch
_BINS = 12
_TIMES = 200


def plot_trajectories(
    self: Estimates, time: Any = None, by: Any = None, ax: Any = None
) -> Figure:
    """Draw each group's responses over time, with the mean profiles.

    The observed profile is the mean response at each time, or in bins of equal
    counts if the times are irregular. The fitted one is the mean of the fixed part
    over the same rows. The two part where groups drop out because of their response,
    even under a correct model.

    Parameters
    ----------
    time : str or array_like, optional
        Numbers or dates. The default is the model's ``time``, else the first random
        effect's column that varies within groups, else the order of a group's rows.
    by : str or array_like, optional
        Labels, such as the treatment, with at most 12 levels. Each gets its profiles.
    ax : Axes or sequence of Axes, optional
        One for all levels, or one for each. The default is a new figure with a panel
        for each level.

    Returns
    -------
    Figure
    """
    rows = self._design.require_rows()
    t, t_name, dates = _time(self, time)
    level, titles = _levels(self, by)
    known = np.isfinite(t) & (level >= 0)
    if not known.any():
        raise ValueError("No row has a value for both time and by.")
    panels = _panels(ax, len(titles))
    shared = len(set(panels)) < len(panels)
    fixed = rows.X @ self._fit.params.beta[0]
    regular = len(np.unique(t[known])) <= min(2 * rows.sizes.max(), _TIMES)
    for k, (panel, title) in enumerate(zip(panels, titles, strict=True)):
        own = np.flatnonzero(known & (level == k))
        own = own[np.lexsort((t[own], rows.group[own]))]
        _lines(panel, t[own], rows.y[own], rows.group[own], title * shared)
        at, seen, fitted = profile(t[own], rows.y[own], fixed[own], regular=regular)
        _means(panel, at, seen, fitted, k * shared, f", {title}" * shared)
        if not shared and title:
            panel.set_title(title, fontsize="medium", **canvas.VERBATIM)
    for panel in dict.fromkeys(panels):
        inner = ax is None and not panel.get_subplotspec().is_first_col()
        canvas.label(panel, t_name, "" if inner else self._design.y_name)
        if dates:
            panel.xaxis_date()
            panel.tick_params(axis="x", labelrotation=30)
    if not regular:
        canvas.note(panels[0], "The times are irregular, so the means are in bins.")
    if not known.all():
        canvas.note(panels[0], f"Rows left out for a missing value: {(~known).sum():,}")
    canvas.legend(panels[0])
    return canvas.figure_of(panels[0])


def _time(self: Estimates, time: Any) -> tuple[Array, str, bool]:
    """Return each row's time, its name, and whether it counts days from 1970."""
    design, rows = self._design, self._design.require_rows()
    if time is None and design.frame is not None:
        time = design.sources.get("time")
    if time is not None:
        values = variable(self, time, "time")
        name = "Time" if values.name is None else str(values.name)
        return columns.times(values), name, values.dtype.kind == "M"
    if rows.time is not None:
        return rows.time, str(design.sources.get("time", "Time")), False
    first = rows.order[rows.first][rows.group]
    for column, name in zip(rows.Z.T, design.z_names, strict=True):
        if (column != column[first]).any():
            return column, name, False
    place = np.empty(len(first))
    place[rows.order] = np.arange(len(first)) - np.repeat(rows.first, rows.sizes)
    return place + 1, "Row within group", False


def _levels(self: Estimates, by: Any) -> tuple[Array, list[str]]:
    """Return each row's level, or -1 if it has none, and the levels' titles."""
    if by is None:
        return np.zeros(self.nobs, int), [""]
    values = variable(self, by, "by")
    level, labels = columns.codes(values, keep_order=True)
    if len(labels) > len(_MARKERS):
        raise ValueError(
            f"by has {len(labels):,} levels, but at most {len(_MARKERS)} can be told "
            "apart. Merge some, for example with pd.qcut."
        )
    prefix = "" if values.name is None else f"{values.name} = "
    return level, [f"{prefix}{text}" for text in labels]


def _panels(ax: Any, count: int) -> list[Any]:
    """Return the axes for each level."""
    if ax is None and count > 1:
        down = -(-count // 4)
        across = -(-count // down)
        fig = canvas.new_figure(1 + 3.1 * across, 0.6 + 3.2 * down)
        first = fig.add_subplot(down, across, 1)
        rest = [
            fig.add_subplot(down, across, k + 1, sharex=first, sharey=first)
            for k in range(1, count)
        ]
        return [first, *rest]
    if np.ndim(ax) == 0:
        return [canvas.axes(ax)] * count
    if np.size(ax) != count:
        raise ValueError(
            f"ax holds {np.size(ax)} axes. Give one, or one for each of the {count} "
            "level(s) of by."
        )
    return [canvas.axes(each) for each in np.ravel(ax)]


def profile(x: Array, *values: Array, regular: bool = False) -> list[Array]:
    """Return the means of x and of the values, at each x or in bins of equal counts."""
    key = x
    if not regular and len(x):
        bins = int(np.clip(len(x) // 10, 2, _BINS))
        key = np.searchsorted(np.quantile(x, np.arange(1, bins) / bins), x)
    cell = np.unique(key, return_inverse=True)[1]
    return [np.bincount(cell, each) / np.bincount(cell) for each in (x, *values)]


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


def _means(ax: Axes, at: Array, seen: Array, fitted: Array, k: int, of: str) -> None:
    """Draw the two profiles in the k-th style."""
    colour = _COLOURS[k % len(_COLOURS)]
    ax.plot(
        at,
        seen,
        _MARKERS[k],
        color=colour,
        markerfacecolor="white",
        markersize=5 if len(at) <= 30 else 3,
        markeredgewidth=1.2,
        label=f"Observed mean{of}",
        gid="observed",
        zorder=3,
    )
    ax.plot(
        at,
        fitted,
        _DASHES[k % len(_DASHES)],
        color=colour,
        marker="_" if len(at) == 1 else "",
        linewidth=2,
        label=f"Fitted mean{of}",
        gid="fitted",
    )
