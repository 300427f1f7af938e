"""The figure of a tipping-point analysis."""

from __future__ import annotations

from itertools import cycle
from typing import TYPE_CHECKING, Any

from ..core.numerics.linalg import Array
from ..plots import canvas

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The lines differ too, for readers in grey.
_STYLES = ((canvas.MODEL, "-"), ("#d55e00", "--"), ("#009e73", "-."), ("#cc79a7", ":"))


def plot_against_delta(
    delta: Array,
    curves: Array,
    tipping: Array,
    arms: list[str],
    labels: tuple[str, str],
    note: str,
    ax: Any,
) -> Figure:
    """Draw ``curves`` (3, arms, deltas): the estimates, and the intervals' ends."""
    ax = canvas.axes(ax)
    ax.axhline(0, color="0.3", lw=0.8, gid="zero")
    each = zip(arms, *curves, tipping, cycle(_STYLES), strict=False)
    for arm, estimate, lower, upper, point, (colour, line) in each:
        name = f" {arm}"  # a leading '_' would hide it
        ax.fill_between(delta, lower, upper, color=colour, alpha=0.16, lw=0, gid="band")
        if delta[0] <= point <= delta[-1]:
            name += f", tipping point {point:.3g}"
            ax.axvline(point, color=colour, lw=0.8, linestyle=":", ymax=0.85)
            ax.plot([point], [0], "o", color=colour, ms=6, gid="tipping_point")
        else:
            name += ", no tipping point in this range"
        ax.plot(delta, estimate, line, color=colour, label=name, gid="estimate")
    ax.set_xlim(delta[0], delta[-1])
    canvas.label(ax, *labels)
    canvas.legend_on_top(ax)
    canvas.note(ax, note)
    return canvas.figure_of(ax)
