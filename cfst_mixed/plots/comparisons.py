"""Marginal estimates and their contrasts, with their intervals."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.numerics.linalg import Array
from ..tables import text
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
_GAP = 12  # between the columns of a forest plot, in points
_TEXT_SHARE = 0.7  # of a caller's axes, that those columns may take
_SMALLEST = 0.6  # the share of their usual size at which they can still be read


def plot_means(
    table: Array, along: pd.Index, series: pd.Index, words: tuple[str, str], ax: Any
) -> Figure:
    """Draw estimates and the ends of their intervals, (series, along, 3).

    ``series`` is empty if there is only one, and ``words`` are the y label and a note.
    If the series have several levels, the first makes families, such as one for each
    quantile. The families share their colours, and differ in their lines and markers.
    """
    names = list(map(text, series))
    families = series.levshape[0] if series.nlevels > 1 else 1
    if len(table) > _MOST_SERIES:
        raise ValueError(
            f"The figure would have {len(table):,} series, and the limit is "
            f"{_MOST_SERIES}. Ask for fewer levels with at=."
        )
    ax = canvas.axes(ax, 6.4 if names else 5.6, 4.2)
    numeric = along.dtype.kind in "iuf"
    x = along.to_numpy(float) if numeric else np.arange(len(along), dtype=float)
    order = np.argsort(x)
    x, table, ticks = x[order], table[:, order], list(map(text, along[order]))
    gap = np.diff(x).min() if len(x) > 1 else 1.0
    dense = numeric and len(x) > 15
    # Side by side, so that no interval hides another.
    count = len(table) // families
    abreast = count if count > 1 else len(table)
    step = min(0.5 * gap / abreast, 0.025 * (np.ptp(x) + gap))
    for j, (mean, lower, upper) in enumerate(table.transpose(0, 2, 1)):
        place, kind = j % abreast, j // count if families > 1 else j
        colour = _COLOURS[place % len(_COLOURS)]
        style: dict[str, Any] = {"color": colour, "gid": "mean"}
        style["label"] = f" {names[j]}" if names else None  # '_' would hide it
        if dense:
            ax.fill_between(x, lower, upper, color=colour, alpha=0.18, lw=0)
            ax.plot(x, mean, linestyle=_LINES[kind % 4], **style)
            continue
        own = x + step * (place - (abreast - 1) / 2)
        ax.vlines(own, lower, upper, color=colour, lw=1.3, gid="interval")
        line = _LINES[kind % 4 * (families > 1)] if names or numeric else "none"
        marker = _MARKERS[kind % len(_MARKERS)]
        ax.plot(own, mean, marker=marker, ms=5, linestyle=line, lw=0.9, **style)
    if not dense:
        _name_levels(ax, x, ticks, gap)
    canvas.label(ax, "" if along.name is None else str(along.name), words[0])
    if names:
        beside = {"loc": "upper left", "bbox_to_anchor": (1, 1), "alignment": "left"}
        title, columns = text(tuple(series.names)), 1 + (len(names) > 15)
        canvas.legend(ax, title=title, title_fontsize="small", ncols=columns, **beside)
        ax.get_legend().get_title().set(**canvas.VERBATIM)
    canvas.note(ax, words[1].replace("Bars", "Bands") if dense else words[1])
    if lacking := np.isnan(table[..., 0]).sum():
        canvas.note(ax, f"{lacking} of the values cannot be estimated.")
    return canvas.figure_of(ax)


def _name_levels(ax: Axes, x: Array, ticks: list[str], gap: float) -> None:
    every, margin = -(-len(x) // _MOST_TICKS), max(gap / 2, np.ptp(x) / 25)
    ax.set_xlim(x[0] - margin, x[-1] + margin)
    room = canvas.inches(ax)[0] * gap * every / (np.ptp(x) + gap)
    crowded = 0.085 * max(map(len, ticks)) > room
    slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    style = canvas.VERBATIM | (slant if crowded else {})
    ax.set_xticks(x[::every], ticks[::every], **style)


class Forest(NamedTuple):
    """The contents of a forest plot: a line for each contrast in each block."""

    table: Array  # the contrasts and the ends of their intervals, (blocks, names, 3)
    blocks: list[str]
    names: list[str]
    heading: str  # of the column that gives the table in figures
    counts: list[list[str]]  # columns, each with its heading and a cell for each line
    counted: str  # a note on what they count
    interactions: Array  # a p-value for each of some equal runs of blocks


def plot_forest(
    forest: Forest, nulls: tuple[float, ...], ratio: bool, words: list[str], ax: Any
) -> Figure:
    """Draw contrasts and their intervals, between columns of text.

    ``nulls`` are the values that they are tested against, and ratios get a log axis.
    ``words`` are the x label, and then notes.
    """
    blocks, names = forest.blocks, forest.names
    headed = len(names) > 1 and any(blocks)
    lines = len(blocks) * (len(names) + headed)
    if lines > _MOST_LINES:
        raise ValueError(
            f"The figure would have {lines:,} lines, and the limit is {_MOST_LINES}. "
            "Compare with a control, or ask for fewer levels with at=."
        )
    ticks, label = names, words[0]
    if headed:
        ticks = [tick for block in blocks for tick in (block, *names)]
    elif any(blocks):  # one contrast in every block is named only once
        ticks, label = blocks, f"{label}\n{names[0]}"
    ticks = [_wrapped(tick, 40) for tick in ticks]
    y = np.arange(lines).reshape(len(blocks), -1)[:, int(headed) :].ravel()
    estimate, *ends = (table := forest.table.reshape(-1, 3)).T
    columns = [[_wrapped(own[0], 14), *own[1:]] for own in forest.counts]
    columns.append([_wrapped(forest.heading, 26), *_in_figures(table)])
    if len(forest.interactions):
        columns.append(["p for\ninteraction", *map(_pvalue, forest.interactions)])
    widths = np.array(list(map(_width, [ticks, *columns])))
    line, given = 0.27 + 0.16 * max(tick.count("\n") for tick in ticks), ax is not None
    ax = canvas.axes(ax, 3.4 + widths.sum() / 72, 1.9 + line * lines)
    size = _TEXT_SHARE * 72 * canvas.inches(ax)[0] / widths.sum() if given else 1.0
    ax.tick_params(axis="y", length=0)
    ax.set_yticks(range(lines), ticks, **canvas.VERBATIM)
    if size < _SMALLEST:
        words = [*words, "Wider axes would add the numbers."]
    else:
        words = words + [forest.counted] * bool(forest.counts)
        _write_columns(ax, columns, widths, len(forest.counts), y, min(size, 1))
    no_effect = float(ratio)
    ax.set_xscale("log" if ratio else "linear")
    ax.axvline(no_effect, color="0.6", lw=0.8, zorder=1)
    for null in set(nulls) - {no_effect}:
        ax.axvline(null, color=canvas.FLAG, lw=1, linestyle="--", gid="null")
        words = [*words, "A dashed line marks a margin of the tests."]
    ax.plot(estimate, y, "s", ms=5, color=canvas.MODEL, gid="estimate", zorder=3)
    _draw_intervals(ax, y, np.array(ends), [*estimate, *nulls, no_effect], ratio)
    ax.set_ylim(lines - 0.4, -0.6)
    for heading in ax.get_yticklabels()[:: len(names) + 1] if headed else ():
        heading.set_fontweight("bold")
    canvas.label(ax, _wrapped(label, 70), "")
    ax.spines["left"].set_visible(False)
    canvas.note(ax, *(_wrapped(note, 90) for note in words[1:]))
    return canvas.figure_of(ax)


def _wrapped(words: str, letters: int) -> str:
    return "\n".join(textwrap.fill(line, letters) for line in words.split("\n"))


def _width(cells: list[str]) -> float:
    """Return the points that a column needs, with room for bold type and a gap."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    size = text_to_path.get_text_width_height_descent
    font, lines = FontProperties(weight="bold"), {*"\n".join(cells).split("\n")}
    return _GAP + max(size(line, font, ismath=False)[0] for line in lines)


def _write_columns(
    ax: Axes, columns: list[list[str]], widths: Array, left: int, y: Array, size: float
) -> None:
    """Write ``left`` columns between the labels and the axes, and the rest beyond.

    ``widths`` begins with that of the labels, and ``size`` shrinks all the text.
    """
    from matplotlib import rcParams
    from matplotlib.transforms import offset_copy

    figure, edges = canvas.figure_of(ax), size * np.cumsum([0, *widths])
    edges, font = edges - edges[left + 1], size * rcParams["font.size"]
    if figure.get_layout_engine() is None and figure.axes == [ax]:  # so make room
        margins = edges[[0, -1]] / 72 / figure.get_figwidth()
        x0, x1 = ax.get_position().intervalx - margins
        figure.subplots_adjust(left=x0, right=x1)
    ax.tick_params(axis="y", pad=-edges[0], labelsize=font)
    for tick in ax.get_yticklabels():
        tick.set_horizontalalignment("left")
    for j, (heading, *cells) in enumerate(columns):
        side, middle = int(j >= left), edges[j + 1 : j + 3].mean()
        at = offset_copy(ax.get_yaxis_transform(), figure, middle, units="points")
        style = {"transform": at, "ha": "center", "size": font, **canvas.VERBATIM}
        ax.text(side, -0.6, heading, va="bottom", weight="bold", **style)
        for lines, cell in zip(np.split(y, len(cells)), cells, strict=True):
            if len(lines) > 1:  # a rule marks the lines that a p-value compares
                ends = [lines[0] - 0.2, lines[-1] + 0.2]
                ax.plot([1, 1], ends, color="0.7", lw=0.8, transform=at, clip_on=False)
                style["backgroundcolor"] = figure.get_facecolor()
            ax.text(side, lines.mean(), cell, va="center_baseline", **style)


def _in_figures(table: Array) -> list[str]:
    """Write estimates and intervals, with two digits of the narrowest half-width."""
    with np.errstate(invalid="ignore"):
        halves = np.abs(table[:, 1:] - table[:, :1])
    half = halves[halves > 0].min(initial=np.inf)
    decimals = max(1 - int(np.floor(np.log10(half))), 2) if half < np.inf else 2

    def written(value: float) -> str:
        plain = decimals <= 6 and abs(value) < 1e6
        found = f"{value:.{decimals}f}" if plain else f"{value:.3g}"
        return found.replace("inf", "∞")

    def cell(estimate: float, lower: float, upper: float) -> str:
        ends = "" if np.isnan(lower) else f" ({written(lower)} to {written(upper)})"
        return "cannot be estimated" if np.isnan(estimate) else written(estimate) + ends

    return [cell(*row) for row in table]


def _pvalue(p: float) -> str:
    return "no test" if np.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}"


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
