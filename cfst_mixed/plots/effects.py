"""The fitted law of the random effects, with their empirical Bayes estimates."""

from __future__ import annotations

from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np

from ..base.estimates import Estimates
from ..core.numerics.linalg import Array
from ..distributions import cfust
from . import canvas
from .regions import PROBABILITIES, regions

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_POINTS = "Empirical Bayes"
_FAR = 2  # widths of the widest region; a point further off would flatten the picture
_ONE_POINT = "A law that is one point has no density."
_RUG = 1000


def plot_random_effects(self: Estimates, ax: Axes | None = None) -> Figure:
    """Draw the fitted law of the random effects, with each group's estimate.

    Two effects get the contours that enclose 50%, 80% and 95% of the law, and more
    get them for each pair. One effect gets its density over a histogram. The
    estimates are shrunk toward 0, so they spread less than the law does. Variance
    components are not drawn.

    Parameters
    ----------
    ax : Axes, optional
        Where to draw. The default is a new figure. Pairs are drawn inside it.

    Returns
    -------
    Figure
    """
    q = self.k_re
    ax = canvas.axes(ax, *((2.9 * q - 2.3, 2.5 * q - 2) if q > 2 else ()))
    if q == 0:
        ax.set_axis_off()
        ax.text(0.5, 0.5, "The model has no effects from re_formula.", ha="center")
        return canvas.figure_of(ax)
    law, points = self.re_distribution, self._fitted.per_group("mean")[:, :q]
    # MixedLM names the random intercept after the groups.
    intercept = ("Group Var", self._fitted.design.sources.get("groups", "Group"))
    names = ["Intercept" if n in intercept else n for n in self._fitted.design.z_names]
    if q > 2:
        _pairs(ax, law, points, names)
        return canvas.figure_of(ax)
    canvas.note(ax, *(_density if q == 1 else _contours)(ax, law, points))
    canvas.label(ax, *[*(f"Random effect: {name}" for name in names), "Density"][:2])
    canvas.legend_on_top(ax)
    return canvas.figure_of(ax)


def _near(widest: Array, points: Array) -> tuple[Array, list[str]]:
    """Return the points that are not far from the region, and a note of the rest."""
    low, high = widest.min(axis=0), widest.max(axis=0)
    reach = np.where(high > low, _FAR * (high - low), np.inf)
    near = ((points >= low - reach) & (points <= high + reach)).all(axis=1)
    text = f"Too far out to be shown: {(~near).sum():,} of {len(near):,} groups."
    return points[near], [] if near.all() else [text]


def _density(ax: Axes, law: cfust, points: Array) -> list[str]:
    """Draw one effect. Return what is to be noted."""
    widest = regions(law)[-1]
    if len(widest) == 1:
        ax.plot([law.loc[0]] * 2, [0, 1], color=canvas.MODEL, label="Fitted law")
        ax.set_yticks([])
        return [_ONE_POINT]
    near, notes = _near(widest, points)
    shown = np.r_[widest, near]
    low, high = [shown.min(), shown.max()] + np.ptp(shown) * np.array([-0.1, 0.1])
    bins = int(np.clip(3 * len(points) ** (1 / 3) + 2, 6, 80))
    counts, edges = np.histogram(near, bins, (low, high))
    heights = counts / (len(points) * np.diff(edges))
    ax.stairs(heights, edges, fill=True, color="0.82", label=_POINTS, gid="data")
    if len(points) <= _RUG:
        ax.vlines(near[:, 0], 0, 0.04 * heights.max(), color="0.25", linewidth=0.6)
    x = np.linspace(low, high, 1000)
    ax.plot(x, law.pdf(x), color=canvas.MODEL, label="Fitted density", gid="density")
    return notes


def _contours(ax: Axes, law: cfust, points: Array) -> list[str]:
    """Draw two effects. Return what is to be noted."""
    edges = regions(law)
    near, notes = _near(edges[-1], points)
    notes += canvas.cloud(ax, near[:, 0], near[:, 1], _POINTS)
    if edges.shape[1] == 1:
        ax.plot(*law.loc, "+", color=canvas.MODEL, markersize=14, label="Fitted law")
        return [*notes, _ONE_POINT]
    what = "of the law"
    styles: list[dict[str, Any]] = [{"ls": s, "lw": 1.4} for s in ("-", "--", ":")]
    if edges.shape[1] == 2:
        notes.append("A law that lies on a line has bars in place of contours.")
        bar = {"solid_capstyle": "butt", "alpha": 0.35, "zorder": 1}
        what, styles = "on the line", [{"lw": width, **bar} for width in (11, 6, 2)]
    for edge, share, style in zip(edges, PROBABILITIES, styles, strict=True):
        name = f"{share:.0%} {what}"
        ax.plot(*edge.T, color=canvas.MODEL, label=name, gid="region", **style)
    return notes


def _pairs(host: Axes, law: cfust, points: Array, names: list[str]) -> None:
    """Fill the lower triangle of a grid inside the host with each pair's contours."""
    side, notes = law.dim - 1, []
    panels: dict[tuple[int, int], Axes] = {}
    host.set_axis_off()
    for i, j in combinations(range(law.dim), 2):
        ax = panels[i, j] = host.inset_axes(
            (i / side, 1 - j / side, 0.93 / side, 0.93 / side),
            sharex=panels.get((i, i + 1)),
            sharey=panels.get((0, j)),
        )
        notes += _contours(ax, law.marginal([i, j]), points[:, [i, j]])
        canvas.label(ax, names[i] * (j == side), names[j] * (i == 0))
        ax.tick_params(labelbottom=j == side, labelleft=i == 0)
        ax.xaxis.offsetText.set_visible(j == side)
        ax.yaxis.offsetText.set_visible(i == 0)
    handles = {line.get_label(): line for ax in panels.values() for line in ax.lines}
    canvas.legend(host, handles=list(handles.values()), loc="upper right")
    canvas.note(host, *notes, below=panels[0, side])
