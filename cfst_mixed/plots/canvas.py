"""What the pictures share: axes, colours, text, clouds of points and marks on rows."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.numerics.linalg import Array
from ..fitted.estimates import Estimates

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The model is dark and the data are light, so that they differ in grey too.
MODEL, DATA, BAND, FLAG = "#08427b", "0.5", "#d3e0ee", "#a32b00"
COLOURS = (MODEL, "#d95f02", "black", "#1b9e77", "#7b3294", "#8c6d1f")  # of levels
# A caller's name may hold $, _ or %, which TeX would read as commands.
VERBATIM: dict[str, Any] = {"parse_math": False, "usetex": False}
VECTOR_POINTS = 5000  # more are rasterised
DISCOUNTED = 0.25  # a row with a smaller weight is marked
_SIDES = {-1: ("v", "Below the limit"), 1: ("^", "Above the limit")}


def new_figure(width: float = 5.6, height: float = 4.2) -> Figure:
    """Return an empty pyplot figure of this many inches."""
    import matplotlib.pyplot as plt

    return plt.figure(figsize=(width, height), layout="constrained")


def axes(ax: Any, *size: float) -> Axes:
    """Return the caller's axes, or those of a new figure."""
    from matplotlib.axes import Axes

    if ax is None:
        return new_figure(*size).add_subplot()
    if not isinstance(ax, Axes):
        raise ValueError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    return ax


def panels(ax: Any, count: int, what: str, shared: bool = False) -> list[Any]:
    """Return so many axes, the caller's or new ones, which may share their scales."""
    if ax is None and count > 1:
        down = -(-count // 4)
        across = -(-count // down)
        fig = new_figure(1 + (3.1 if shared else 3.5) * across, 0.6 + 3.2 * down)
        first = fig.add_subplot(down, across, 1)
        like = {"sharex": first, "sharey": first} if shared else {}
        rest = (fig.add_subplot(down, across, k + 1, **like) for k in range(1, count))
        return [first, *rest]
    if np.size(ax) != count:
        raise ValueError(
            f"ax holds {np.size(ax)} axes. Give one for each of the {count} {what}."
        )
    return [axes(each) for each in np.ravel(np.array(ax, object))]


def figure_of(ax: Axes) -> Figure:
    """Return the whole figure, also for axes in a subfigure."""
    return ax.figure.figure  # type: ignore[return-value]


def inches(ax: Axes) -> Array:
    """Return the width and the height of the axes."""
    return np.array(ax.bbox.size) / ax.figure.dpi


def label(ax: Axes, x: str, y: str) -> None:
    """Name the two axes."""
    ax.set_xlabel(x, **VERBATIM)
    ax.set_ylabel(y, **VERBATIM)
    ax.spines[["top", "right"]].set_visible(False)


def legend(ax: Axes, **options: Any) -> None:
    """Add a small legend."""
    style = {"fontsize": "small", "frameon": False, "columnspacing": 1.2}
    for text in ax.legend(**style | options).get_texts():
        text.set(**VERBATIM)


def legend_on_top(ax: Axes, **options: Any) -> None:
    """Add a legend in a strip above the data, where it hides nothing."""
    width, height = inches(ax)
    names = ax.get_legend_handles_labels()[1]
    across = 2 if 0.07 * sum(sorted(map(len, names))[-2:]) < width else 1
    share = min(0.17 * -(-len(names) // across) / height, 0.4)
    # Through the data limits, so that axes which share their scales still can.
    scale = ax.yaxis.get_transform()
    low, high = scale.transform(np.array(ax.dataLim.intervaly))
    top = scale.inverted().transform([low + (high - low) / (1 - share)])[0]
    ax.update_datalim([(ax.dataLim.x0, top)])
    ax.autoscale_view()
    legend(ax, loc="upper left", ncols=across, borderaxespad=0.1, **options)


def note(ax: Axes, *lines: str, below: Axes | None = None) -> None:
    """Add lines of small print under the x label of these axes, or of others."""
    for earlier in [text for text in ax.texts if text.get_gid() == "note"]:
        lines = (*earlier.get_text().split("\n"), *lines)
        earlier.remove()
    if not lines:
        return
    ax.annotate(
        "\n".join(dict.fromkeys(lines)),
        (0.5, 0),
        (0, -3),
        xycoords=("axes fraction", (below or ax).xaxis.label),
        textcoords="offset points",
        ha="center",
        va="top",
        fontsize="x-small",
        color="0.3",
        gid="note",
        zorder=6,  # after inset axes, whose labels find their place as they are drawn
        **VERBATIM,
    )


def cloud(
    ax: Axes, x: Array, y: Array, name: str | None = None, colour: str = DATA
) -> list[str]:
    """Draw every point, smaller the more there are. Return what is to be noted."""
    many = len(x) > VECTOR_POINTS
    ax.plot(
        x,
        y,
        "o",
        color=colour,
        markersize=np.clip(14 / max(len(x), 1) ** 0.22, 1.5, 5),
        markeredgewidth=0,
        alpha=0.4 if many else 0.7,
        rasterized=many,
        label=name,
        gid="data",
        zorder=1.5,
    )
    return ["The points are rasterised; none is thinned out."] * many


def discounted(self: Estimates) -> Array:
    """Mark the rows of small weight, if the errors have their own tails."""
    if self._fitted.layout.error_tails is None:
        return np.zeros(self.nobs, bool)
    return self.row_weights.to_numpy() < DISCOUNTED


def drawn_note(self: Estimates) -> list[str]:
    """Return the note for a picture in which censored rows have drawn values."""
    censored = self._fitted.design.is_censored
    return ["A censored row counts with a value drawn from the fit."] * censored


def _mark(ax: Axes, x: Array, y: Array, marker: str, **style: Any) -> None:
    """Draw a marker on each point, smaller the more there are."""
    if count := len(x):
        size, many = np.clip(9 / count**0.15, 2, 6), count > VECTOR_POINTS
        ax.plot(x, y, marker, markersize=size, rasterized=many, **style)


def mark_censored(ax: Axes, x: Array, y: Array, side: Array) -> None:
    """Draw triangles that point to where the true values lie."""
    hollow = {"color": "0.15", "markerfacecolor": "white", "markeredgewidth": 0.7}
    for code, (marker, name) in _SIDES.items():
        own = side == code
        _mark(ax, x[own], y[own], marker, label=name, gid="censored", **hollow)


def mark_discounted(ax: Axes, x: Array, y: Array, own: Array) -> None:
    """Draw crosses on the marked points."""
    name = f"Weight under {DISCOUNTED}"
    _mark(ax, x[own], y[own], "x", color=FLAG, label=name, gid="discounted")
