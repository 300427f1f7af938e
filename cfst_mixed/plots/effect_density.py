"""The fitted distribution of the random effects, with each group's estimate.

A skew-t vector is a linear image of a t vector cut to an orthant, so the sets where
its density passes a level are convex. Their outlines are found along rays from a point
inside. Unlike a grid, that keeps the straight walls that a singular D gives.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.numerics.linalg import Array
from ..distributions import cfust
from ..fitted.estimates import Estimates, StratumEstimates
from ..fitted.fitted_model import groups_of_strata
from ..prediction.levels import effect_names
from . import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PROBABILITIES = (0.5, 0.8, 0.95)
_DRAWS = 20_000  # so a region's probability has a standard error below 0.004
_RAYS = 360
_HALVINGS = 14
_FLAT = 1e-6  # a width over a length; rounding in a singular D leaves about 1e-8
_FAR = 2  # widths of the widest region; a point further off would flatten the picture
_ONE_POINT = "The distribution is one point, so it has no density."
_RUG = 1000


def span(fitted: cfust) -> Array:
    """Return B (dim, rank): x - loc = B w, for a w with the identity as its scale."""
    spread = fitted.scale + fitted.shape @ fitted.shape.T
    unit = np.sqrt(np.diag(spread))
    safe = np.where(unit > 0, unit, 1.0)
    values, vectors = np.linalg.eigh(spread / safe / safe[:, None])
    kept = values > _FLAT**2
    return unit[:, None] * vectors[:, kept] * np.sqrt(values[kept])


def regions(fitted: cfust) -> Array:
    """Return the outline of the region for each of `PROBABILITIES`, (3, points, dim).

    It is a closed curve; the two ends, if the distribution lies on a line; or a point.
    """
    basis = span(fitted)
    rank = basis.shape[1]
    if rank == 0:
        return np.tile(fitted.loc, (len(PROBABILITIES), 1, 1))
    unit = np.linalg.norm(basis, axis=1)
    unit[unit == 0] = 1.0
    whiten = np.linalg.pinv(basis / unit[:, None]) / unit
    return fitted.loc + _outlines(fitted.affine(whiten, -whiten @ fitted.loc)) @ basis.T


def _outlines(fitted: cfust) -> Array:
    """Return `regions` for a distribution with a density and a scale near 1."""
    draws = fitted.rvs(_DRAWS, rng=0).reshape(-1, fitted.dim)
    height = fitted.logpdf(draws)
    levels = np.quantile(height, 1 - np.array(PROBABILITIES))
    centre = draws[height >= levels[0]].mean(axis=0)
    angle = np.linspace(0, 2 * np.pi, _RAYS + 1)
    circle = np.c_[np.cos(angle), np.sin(angle)]
    rays = circle if fitted.dim == 2 else np.c_[[-1.0, 1.0]]
    radius = np.linalg.norm(draws - centre, axis=1)
    step = np.array([radius[height >= level].max() for level in levels])[:, None]
    reach = np.zeros((len(levels), len(rays)))
    for _ in range(_HALVINGS):
        trial = centre + (reach + step)[..., None] * rays
        reach += step * (fitted.logpdf(trial) >= levels[:, None])
        step = step / 2
    return centre + reach[..., None] * rays


@dataclass(frozen=True, eq=False)
class _Layer:
    """The distribution and the estimates of one stratum."""

    fitted: cfust
    points: Array  # (groups, effects)
    name: str
    place: int | None = None  # among the strata that share its axes; None if alone

    @property
    def colour(self) -> str:
        return canvas.COLOURS[(self.place or 0) % len(canvas.COLOURS)]

    @property
    def points_label(self) -> str:
        return "Empirical Bayes" if self.place is None else self.name

    def label(self, text: str) -> str:
        """Name a line in the legend, where the first stratum's stands for all."""
        return "_" + text if self.place else text

    def pair(self, i: int, j: int) -> _Layer:
        pair = self.fitted.marginal([i, j])
        return replace(self, fitted=pair, points=self.points[:, [i, j]])


def plot_random_effects(self: Estimates, ax: Any = None) -> Figure:
    """Draw the fitted distribution of the random effects, with each group's estimate.

    Two effects get the contours that enclose 50%, 80% and 95% of the distribution,
    and more get them for each pair. One effect gets its density over a histogram.
    The estimates are shrunk toward 0, so they spread less than the distribution does.
    Variance components are not drawn.

    Parameters
    ----------
    ax : Axes or sequence of Axes, optional
        Where to draw. The default is a new figure. Pairs are drawn inside the axes.
        With strata, give one for each, or one in which they differ by colour.

    Returns
    -------
    Figure
    """
    fitted, q = self._fitted, self.k_re
    if q == 0:
        ax = canvas.axes(ax)
        ax.set_axis_off()
        ax.text(0.5, 0.5, "The model has no effects from re_formula.", ha="center")
        return canvas.figure_of(ax)
    points, names = fitted.per_group("mean")[:, :q], effect_names(fitted.design)
    strata = fitted.strata, groups_of_strata(fitted), fitted.layout.strata or [""]
    layers = [
        _Layer(StratumEstimates(fitted, own).re_distribution, points[at], name)
        for own, at, name in zip(*strata, strict=True)
    ]
    if ax is None and q > 2:
        ax = canvas.axes(None, 2.9 * q - 2.3, 2.5 * q - 2)
    if len(layers) > 1 and ax is not None and np.ndim(ax) == 0:
        together = [replace(layer, place=k) for k, layer in enumerate(layers)]
        _draw(canvas.axes(ax), together, names)
        return canvas.figure_of(ax)
    panels = canvas.panels(ax, len(layers), "strata", shared=True)
    for panel, layer in zip(panels, layers, strict=True):
        _draw(panel, [layer], names, legend=panel is panels[0])
        if layer.name:
            panel.set_title(layer.name, fontsize="medium", **canvas.VERBATIM)
    return canvas.figure_of(panels[0])


def _draw(
    ax: Axes, layers: list[_Layer], names: list[str], legend: bool = True
) -> None:
    if len(names) > 2:
        _pairs(ax, layers, names)
        return
    for layer in layers:
        canvas.note(ax, *(_density if len(names) == 1 else _contours)(ax, layer))
    canvas.label(ax, *[*(f"Random effect: {name}" for name in names), "Density"][:2])
    if legend:
        canvas.legend_on_top(ax)


def _near(widest: Array, points: Array) -> tuple[Array, list[str]]:
    """Return the points that are not far from the region, and a note of the rest."""
    low, high = widest.min(axis=0), widest.max(axis=0)
    reach = np.where(high > low, _FAR * (high - low), np.inf)
    near = ((points >= low - reach) & (points <= high + reach)).all(axis=1)
    text = f"Too far out to be shown: {(~near).sum():,} of {len(near):,} groups."
    return points[near], [] if near.all() else [text]


def _density(ax: Axes, layer: _Layer) -> list[str]:
    """Draw one effect. Return what is to be noted."""
    fitted, points, colour = layer.fitted, layer.points, layer.colour
    widest = regions(fitted)[-1]
    if len(widest) == 1:
        name = layer.name or "Fitted distribution"
        ax.plot([fitted.loc[0]] * 2, [0, 1], color=colour, label=name)
        ax.set_yticks([])
        return [_ONE_POINT]
    near, notes = _near(widest, points)
    shown = np.r_[widest, near]
    low, high = [shown.min(), shown.max()] + np.ptp(shown) * np.array([-0.1, 0.1])
    bins = int(np.clip(3 * len(points) ** (1 / 3) + 2, 6, 80))
    counts, edges = np.histogram(near, bins, (low, high))
    heights = counts / (len(points) * np.diff(edges))
    alone = layer.place is None
    fill: Any = {"color": "0.82"} if alone else {"color": colour, "alpha": 0.2}
    ax.stairs(heights, edges, fill=True, label=layer.points_label, gid="data", **fill)
    if len(points) <= _RUG:
        top = 0.04 * heights.max()
        ax.vlines(near[:, 0], 0, top, color="0.25" if alone else colour, linewidth=0.6)
    x, name = np.linspace(low, high, 1000), layer.label("Fitted density")
    ax.plot(x, fitted.pdf(x), color=colour, label=name, gid="density")
    return notes


def _contours(ax: Axes, layer: _Layer) -> list[str]:
    """Draw two effects. Return what is to be noted."""
    outlines, colour = regions(layer.fitted), layer.colour
    near, notes = _near(outlines[-1], layer.points)
    of_points = canvas.DATA if layer.place is None else colour
    notes += canvas.cloud(ax, near[:, 0], near[:, 1], layer.points_label, of_points)
    if outlines.shape[1] == 1:
        name = layer.label("Fitted distribution")
        ax.plot(*layer.fitted.loc, "+", color=colour, markersize=14, label=name)
        return [*notes, _ONE_POINT]
    what = "region"
    styles: list[dict[str, Any]] = [{"ls": s, "lw": 1.4} for s in ("-", "--", ":")]
    if outlines.shape[1] == 2:
        notes.append("The distribution lies on a line, so bars replace its contours.")
        bar = {"solid_capstyle": "butt", "alpha": 0.35, "zorder": 1}
        what, styles = "on the line", [{"lw": width, **bar} for width in (11, 6, 2)]
    for outline, share, style in zip(outlines, PROBABILITIES, styles, strict=True):
        name = layer.label(f"{share:.0%} {what}")
        ax.plot(*outline.T, color=colour, label=name, gid="region", **style)
    return notes


def _pairs(host: Axes, layers: list[_Layer], names: list[str]) -> None:
    """Fill the lower triangle of a grid inside the host with each pair's contours."""
    side, notes = len(names) - 1, []
    panels: dict[tuple[int, int], Axes] = {}
    host.set_axis_off()
    for i, j in combinations(range(len(names)), 2):
        ax = panels[i, j] = host.inset_axes(
            (i / side, 1 - j / side, 0.93 / side, 0.93 / side),
            sharex=panels.get((i, i + 1)),
            sharey=panels.get((0, j)),
        )
        for layer in layers:
            notes += _contours(ax, layer.pair(i, j))
        canvas.label(ax, names[i] * (j == side), names[j] * (i == 0))
        ax.tick_params(labelbottom=j == side, labelleft=i == 0)
        ax.xaxis.offsetText.set_visible(j == side)
        ax.yaxis.offsetText.set_visible(i == 0)
    handles: dict[str, Any] = {}
    for ax in panels.values():
        lines, labels = ax.get_legend_handles_labels()
        handles.update(zip(labels, lines, strict=True))
    canvas.legend(host, handles=list(handles.values()), loc="upper right")
    canvas.note(host, *notes, below=panels[0, side])
