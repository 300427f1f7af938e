"""Marginal estimates and their contrasts, with their intervals."""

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
_LINES = ("-", "--", "-.", ":")
_MOST_SERIES = 30
_MOST_TICKS = 30
_MOST_LINES = 150  # of a forest plot, which is then over a metre high


def plot_means(
    table: Array,
    along: pd.Index,
    ticks: list[str],
    series: list[str],
    title: str,
    words: tuple[str, str],
    ax: Any,
    families: int = 1,
) -> Figure:
    """Draw estimates and the ends of their intervals, (series, along, 3).

    ``title`` heads the names of the series, and ``words`` are the y label and a note.
    The series may come in ``families``, such as one for each quantile. The families
    then share their colours, and differ in their lines and markers.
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
    count = len(table) // families
    abreast = count if count > 1 else len(table)
    step = min(0.5 * gap / abreast, 0.025 * (np.ptp(x) + gap))
    for j, (mean, lower, upper) in enumerate(table.transpose(0, 2, 1)):
        place, kind = j % abreast, j // count if families > 1 else j
        style: dict[str, Any] = {
            "color": _COLOURS[place % len(_COLOURS)],
            "gid": "mean",
        }
        style["label"] = f" {series[j]}" if series else None  # '_' would hide it
        if dense:
            ax.fill_between(x, lower, upper, color=style["color"], alpha=0.18, lw=0)
            ax.plot(x, mean, linestyle=_LINES[kind % 4], **style)
            continue
        own = x + step * (place - (abreast - 1) / 2)
        ax.vlines(own, lower, upper, color=style["color"], lw=1.3, gid="interval")
        line = _LINES[kind % 4 * (families > 1)] if series or numeric else "none"
        marker = _MARKERS[kind % len(_MARKERS)]
        ax.plot(own, mean, marker=marker, ms=5, linestyle=line, lw=0.9, **style)
    if not dense:
        _name_levels(ax, x, ticks, gap)
    canvas.label(ax, "" if along.name is None else str(along.name), words[0])
    if series:
        beside = {"loc": "upper left", "bbox_to_anchor": (1, 1), "alignment": "left"}
        columns = 1 + (len(series) > 15)
        canvas.legend(ax, title=title, title_fontsize="small", ncols=columns, **beside)
        ax.get_legend().get_title().set(**canvas.VERBATIM)
    lacking = int(np.isnan(table[..., 0]).sum())
    canvas.note(
        ax,
        words[1].replace("Bars", "Bands") if dense else words[1],
        *[f"{lacking} of the values cannot be estimated."] * bool(lacking),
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


def plot_forest(
    table: Array,
    blocks: list[str],
    names: list[str],
    nulls: tuple[float, ...],
    ratio: bool,
    words: list[str],
    ax: Any,
) -> Figure:
    """Draw contrasts and the ends of their intervals, (blocks, names, 3), in lines.

    ``nulls`` are the values that they are tested against, and ratios get a log axis.
    ``words`` are the x label, and then notes.
    """
    headed = len(names) > 1 and any(blocks)
    lines = len(blocks) * (len(names) + headed)
    if lines > _MOST_LINES:
        raise ValueError(
            f"The figure would have {lines:,} lines, and the limit is {_MOST_LINES}. "
            "Compare with a control, or ask for fewer levels with at=."
        )
    if headed:
        ticks = [tick for block in blocks for tick in (block, *names)]
    else:
        ticks = [f"{b}:  {name}" if b else name for b in blocks for name in names]
    ax = canvas.axes(ax, 5.2 + 0.07 * min(max(map(len, ticks)), 80), 1.4 + 0.27 * lines)
    y = np.arange(lines).reshape(len(blocks), -1)[:, int(headed) :].ravel()
    estimate, *ends = table.reshape(-1, 3).T
    no_effect = float(ratio)
    ax.set_xscale("log" if ratio else "linear")
    ax.axvline(no_effect, color="0.6", lw=0.8, zorder=1)
    for null in set(nulls) - {no_effect}:
        ax.axvline(null, color=canvas.FLAG, lw=1, linestyle="--", gid="null")
        words = [*words, "A dashed line marks a margin of the tests."]
    ax.plot(estimate, y, "s", ms=5, color=canvas.MODEL, gid="estimate", zorder=3)
    _draw_intervals(ax, y, np.array(ends), [*estimate, *nulls, no_effect], ratio)
    for line in y[np.isnan(estimate)]:
        place = {"transform": ax.get_yaxis_transform(), "va": "center"}
        ax.text(0.02, line, "cannot be estimated", size="small", color="0.4", **place)
    ax.set_ylim(lines - 0.4, -0.6)
    ax.set_yticks(range(lines), ticks, **canvas.VERBATIM)
    for heading in ax.get_yticklabels()[:: len(names) + 1] if headed else ():
        heading.set_fontweight("bold")
    ax.tick_params(axis="y", length=0)
    canvas.label(ax, words[0], "")
    ax.spines["left"].set_visible(False)
    canvas.note(ax, *words[1:])
    return canvas.figure_of(ax)


def _draw_intervals(
    ax: Axes, y: Array, ends: Array, others: list[float], ratio: bool
) -> None:
    """Fit the x axis to the intervals and others; an open end becomes an arrow."""
    from matplotlib.ticker import MaxNLocator, NullLocator, StrMethodFormatter

    scale = ax.xaxis.get_transform()
    values = np.append(ends, others)
    values = scale.transform(values[np.isfinite(values) & ((values > 0) | (not ratio))])
    margin = 0.08 * np.ptp(values) or 1.0
    reach = scale.inverted().transform([values.min() - margin, values.max() + margin])
    ax.set_xlim(*reach)
    drawn = np.clip(ends, *reach)
    ax.hlines(y, *drawn, color=canvas.MODEL, lw=1.3, gid="interval")
    for marker, end, shown in zip("<>", ends, drawn, strict=True):
        open_ended = (end != shown) & ~np.isnan(end)
        style: dict[str, Any] = {"ms": 5, "color": canvas.MODEL, "clip_on": False}
        ax.plot(shown[open_ended], y[open_ended], marker, gid="open", **style)
    if ratio:  # powers of ten would leave most such axes with one tick
        if reach[1] / reach[0] < 5:
            ax.xaxis.set_major_locator(MaxNLocator(8, steps=[1, 2, 2.5, 5, 10]))
        elif reach[1] / reach[0] < 300:
            ax.xaxis.get_major_locator().set_params(subs=(1, 2, 5))  # type: ignore[call-arg]
        ax.xaxis.set_minor_locator(NullLocator())
        ax.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
