"""Marginal means with their intervals."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..core.numerics.linalg import Array
from . import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Their markers differ too, for readers in grey.
_COLOURS = (canvas.MODEL, "#d55e00", "#009e73", "#cc79a7", "#56b4e9", "#e69f00", "0.3")
_MARKERS = "osD^vPX<>*"
_MOST_SERIES = 30
_MOST_TICKS = 30


def plot_means(
    table: Array,
    along: pd.Index,
    ticks: list[str],
    series: list[str],
    title: str,
    words: tuple[str, str],
    ax: Any,
) -> Figure:
    """Draw (series, along, 3) means with their ends.

    ``title`` heads the names of the series, and ``words`` are the y label and a note.
    """
    if len(table) > _MOST_SERIES:
        raise ValueError(
            f"The figure would have {len(table):,} series, and the limit is "
            f"{_MOST_SERIES}. Ask for fewer levels with at=."
        )
    ax = canvas.axes(ax, 6.4 if series else 5.6, 4.2)
    numeric = along.dtype.kind in "iuf"
    x = along.to_numpy(float) if numeric else np.arange(len(along), dtype=float)
    order = np.argsort(x)
    x, table, ticks = x[order], table[:, order], [ticks[j] for j in order]
    gap = np.diff(x).min() if len(x) > 1 else 1.0
    dense = numeric and len(x) > 15
    # Side by side, so that no interval hides another.
    step = min(0.5 * gap / len(table), 0.025 * (np.ptp(x) + gap))
    for j, (mean, lower, upper) in enumerate(table.transpose(0, 2, 1)):
        style: dict[str, Any] = {"color": _COLOURS[j % len(_COLOURS)], "gid": "mean"}
        style["label"] = f" {series[j]}" if series else None  # '_' would hide it
        if dense:
            ax.fill_between(x, lower, upper, color=style["color"], alpha=0.18, lw=0)
            ax.plot(x, mean, linestyle=("-", "--", "-.", ":")[j % 4], **style)
            continue
        own = x + step * (j - (len(table) - 1) / 2)
        ax.vlines(own, lower, upper, color=style["color"], lw=1.3, gid="interval")
        line = "-" if series or numeric else "none"
        marker = _MARKERS[j % len(_MARKERS)]
        ax.plot(own, mean, marker=marker, ms=5, linestyle=line, lw=0.9, **style)
    if not dense:
        _name_levels(ax, x, ticks, gap)
    canvas.label(ax, "" if along.name is None else str(along.name), words[0])
    if series:
        place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "alignment": "left"}
        columns = 1 + (len(series) > 15)
        canvas.legend(ax, title=title, title_fontsize="small", ncols=columns, **place)
        ax.get_legend().get_title().set(**canvas.VERBATIM)
    lacking = int(np.isnan(table[..., 0]).sum())
    canvas.note(
        ax,
        words[1].replace("Bars", "Bands") if dense else words[1],
        *[f"{lacking} of the means cannot be estimated."] * bool(lacking),
    )
    return canvas.figure_of(ax)


def _name_levels(ax: Axes, x: Array, ticks: list[str], gap: float) -> None:
    every = -(-len(x) // _MOST_TICKS)
    ax.set_xlim(
        x[0] - max(gap / 2, np.ptp(x) / 25), x[-1] + max(gap / 2, np.ptp(x) / 25)
    )
    room = canvas.inches(ax)[0] * gap * every / (np.ptp(x) + gap)
    crowded = 0.085 * max(map(len, ticks)) > room
    slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    style = canvas.VERBATIM | (slant if crowded else {})
    ax.set_xticks(x[::every], ticks[::every], **style)
