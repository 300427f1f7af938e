"""The fitted law of the random effects, with their empirical Bayes estimates."""

from __future__ import annotations

from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np

from ..core.linalg import Array
from ..distributions import cfust
from ..estimates import Estimates
from . import canvas
from .regions import PROBABILITIES, regions

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_POINTS = "Empirical Bayes"
_FAR = 2  # widths of the widest region; a point further off would flatten the picture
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
    law, points, names = self.re_distribution, self._per_group("mean"), _names(self)
    if q > 2:
        _pairs(ax, law, points, names)
        return canvas.figure_of(ax)
    if q == 1:
        _density(ax, law, points[:, :1])
    else:
        _contours(ax, law, points[:, :2])
    canvas.label(ax, *[*names, "Density"][:2])
    canvas.legend(ax)
    return canvas.figure_of(ax)


def _names(self: Estimates) -> list[str]:
    """Name the effects; MixedLM calls the intercept after the groups."""
    design = self._design
    intercept = ("Group Var", design.sources.get("groups", "Group"))
    return [
        "Random intercept" if name in intercept else f"Random effect of {name}"
        for name in design.z_names
    ]


def _view(ax: Axes, widest: Array, points: Array) -> tuple[Array, Array]:
    """Return the corners of a view that holds the region and all but far points."""
    low, high = widest.min(axis=0), widest.max(axis=0)
    reach = np.where(high > low, _FAR * (high - low), np.inf)
    near = ((points >= low - reach) & (points <= high + reach)).all(axis=1)
    if not near.all():
        canvas.note(ax, f"Out of view: {(~near).sum():,} of {len(near):,} groups.")
    shown = np.vstack([widest, points[near]])
    margin = np.where(high > low, 0.06 * np.ptp(shown, axis=0), 1.0)
    return shown.min(axis=0) - margin, shown.max(axis=0) + margin


def _density(ax: Axes, law: cfust, points: Array) -> None:
    widest = regions(law)[-1]
    (low,), (high,) = _view(ax, widest, points)
    ax.set_xlim(low, high)
    if len(widest) == 1:
        ax.axvline(law.loc[0], color=canvas.MODEL, label="Fitted law")
        ax.set_yticks([])
        canvas.note(ax, "The fitted effect does not vary, so it has no density.")
        return
    bins = int(np.clip(2.5 * len(points) ** (1 / 3) + 2, 6, 80))
    counts, edges = np.histogram(points, bins, (low, high))
    heights = counts / (len(points) * np.diff(edges))
    ax.stairs(heights, edges, fill=True, color="0.82", label=_POINTS, gid="data")
    if len(points) <= _RUG:
        foot = ax.get_xaxis_transform()
        ax.vlines(points[:, 0], 0, 0.03, color="0.25", linewidth=0.6, transform=foot)
    x = np.linspace(low, high, 1000)
    ax.plot(x, law.pdf(x), color=canvas.MODEL, label="Fitted density", gid="density")


def _contours(ax: Axes, law: cfust, points: Array) -> None:
    edges = regions(law)
    canvas.cloud(ax, points[:, 0], points[:, 1], _POINTS)
    if edges.shape[1] == 1:
        ax.plot(*law.loc, "+", color=canvas.MODEL, markersize=14, label="Fitted law")
        canvas.note(ax, "The fitted law is one point, so it has no density.")
    else:
        styles = [{"linestyle": s, "linewidth": 1.4} for s in ("-", "--", ":")]
        if edges.shape[1] == 2:
            canvas.note(ax, "The fitted law lies on a line, so it has no contours.")
            bar = {"solid_capstyle": "butt", "alpha": 0.4, "zorder": 1}
            styles = [{"linewidth": width, **bar} for width in (13, 7, 2)]
        for edge, share, style in zip(edges, PROBABILITIES, styles, strict=True):
            name = f"{share:.0%} of fitted law"
            ax.plot(*edge.T, color=canvas.MODEL, label=name, gid="region", **style)
    low, high = _view(ax, edges[-1], points)
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))


def _pairs(host: Axes, law: cfust, points: Array, names: list[str]) -> None:
    """Fill the lower triangle of a grid inside the host with each pair's contours."""
    side, panels, remarks = law.dim - 1, {}, []
    host.set_axis_off()
    for i, j in combinations(range(law.dim), 2):
        ax = host.inset_axes((i / side, 1 - j / side, 0.93 / side, 0.93 / side))
        _contours(ax, law.marginal([i, j]), points[:, [i, j]])
        canvas.label(ax, names[i] * (j == side), names[j] * (i == 0))
        ax.tick_params(labelbottom=j == side, labelleft=i == 0)
        remarks += [(ax, text) for text in ax.texts]
        panels[i, j] = ax
    # Inner panels have no tick labels, so an effect needs one range throughout.
    ranges: list[list[float]] = [[] for _ in names]
    for (i, j), ax in panels.items():
        ranges[i] += ax.get_xlim()
        ranges[j] += ax.get_ylim()
    limits = [(min(ends), max(ends)) for ends in ranges]
    for (i, j), ax in panels.items():
        ax.set(xlim=limits[i], ylim=limits[j])
    handles = {line.get_label(): line for ax in panels.values() for line in ax.lines}
    canvas.legend(host, handles=list(handles.values()), loc="upper right")
