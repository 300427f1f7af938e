"""What the pictures share: axes, colours, text and clouds of points."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.linalg import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The model is dark and the data are light, so that they differ in grey too.
MODEL, DATA, BAND, FLAG = "#08427b", "0.5", "#d3e0ee", "#a32b00"
# A caller's name may hold $, _ or %, which TeX would read as commands.
VERBATIM: dict[str, Any] = {"parse_math": False, "usetex": False}
_VECTOR_POINTS = 5000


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


def figure_of(ax: Axes) -> Figure:
    """Return the whole figure, also for axes in a subfigure."""
    return ax.figure.figure  # type: ignore[return-value]


def label(ax: Axes, x: str, y: str) -> None:
    """Name the two axes."""
    ax.set_xlabel(x, **VERBATIM)
    ax.set_ylabel(y, **VERBATIM)
    ax.spines[["top", "right"]].set_visible(False)


def legend(ax: Axes, **options: Any) -> None:
    """Add a small legend."""
    style = {"loc": "best", "fontsize": "small", "edgecolor": "none"}
    for text in ax.legend(**style | options).get_texts():
        text.set(**VERBATIM)


def note(ax: Axes, text: str) -> None:
    """Add a line of small print below the axes, under any that is there."""
    earlier = [t for t in ax.texts if t.get_gid() == "note"]
    if earlier:
        earlier[0].set_text(f"{earlier[0].get_text()}\n{text}")
        return
    ax.annotate(
        text,
        (0.5, 0),
        (0, -3),
        xycoords=("axes fraction", ax.xaxis.label),
        textcoords="offset points",
        ha="center",
        va="top",
        fontsize="x-small",
        color="0.3",
        gid="note",
        **VERBATIM,
    )


def cloud(ax: Axes, x: Array, y: Array, name: str | None = None) -> None:
    """Draw every point: the more there are, the smaller, and at last as pixels."""
    many = len(x) > _VECTOR_POINTS
    ax.plot(
        x,
        y,
        "o",
        color=DATA,
        markersize=np.clip(14 / max(len(x), 1) ** 0.22, 1.5, 5),
        markeredgewidth=0,
        alpha=0.4 if many else 0.7,
        rasterized=many,
        label=name,
        gid="data",
        zorder=1.5,
    )
    if many:
        note(ax, f"All {len(x):,} points are drawn, rasterised.")
