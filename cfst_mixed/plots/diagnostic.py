"""Pictures of the distances, the weights and the residuals, and a page of them all."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from ..core.numerics.families import NORMAL_DF
from ..core.numerics.linalg import Array
from ..diagnostics import residuals
from ..fitted.estimates import Estimates, StratumEstimates
from . import canvas
from .canvas import discounted, drawn_note, mark_censored, mark_discounted
from .effect_density import plot_random_effects
from .qq import plot_qq
from .trajectories import plot_trajectories, profile

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DISTANCE = "Squared Mahalanobis distance"
_NAMED = 6
_STEPS = 2000  # of the Healy plot, which is finer than print
_ACF_GROUPS = 2000  # the bands take two passes over the groups for each data set

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_mahalanobis(
    self: Estimates, alpha: float = 0.01, ax: Axes | None = None
) -> Figure:
    """Draw each group's distance with its cut-off, and name the worst `outliers`.

    The cut-off grows with a group's size, so groups of unequal size stand by size.
    Where it also differs with their designs or strata, a band spans it and the line
    is its median.

    Parameters
    ----------
    alpha : float
        The share of groups that the model expects above the cut-off.
    ax : Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    Figure
    """
    table, ax = residuals.mahalanobis(self, alpha), canvas.axes(ax)
    size, distance = table[["size", "distance"]].to_numpy().T
    cutoffs = table.groupby("size")["cutoff"].agg(["min", "median", "max"])
    sizes, (low, middle, high) = (
        cutoffs.index.to_numpy(),
        cutoffs.to_numpy().repeat(2, 0).T,
    )
    if len(sizes) == 1:
        x, name = np.arange(1.0, len(size) + 1), "Group, in sorted order"
        steps = np.array([0.5, len(size) + 0.5])
    else:
        spread = np.random.default_rng(0).uniform(-0.3, 0.3, len(size))
        x, name = size + spread, "Rows in the group"
        steps = (sizes[:, None] + [-0.5, 0.5]).ravel()
    canvas.note(ax, *canvas.cloud(ax, x, distance), *drawn_note(self))
    text = f"{100 * (1 - alpha):g}% cut-off"
    ax.fill_between(steps, low, high, color=canvas.BAND, linewidth=0)
    ax.plot(steps, middle, "--", color=canvas.MODEL, lw=1.3, label=text, gid="cutoff")
    _stretch(ax, "y", np.r_[distance, high.max()])
    if sizes[-1] > 50 * np.median(size):
        ax.set_xscale("log")
    else:
        ax.locator_params(axis="x", integer=True, steps=[1, 2, 5, 10])
    _flag(ax, table, x, distance)
    canvas.label(ax, name, _DISTANCE)
    canvas.legend_on_top(ax)
    ax.set_ylim(bottom=max(ax.get_ylim()[0], 0))
    return canvas.figure_of(ax)


def _stretch(ax: Axes, side: str, distance: Array) -> None:
    """Turn to a log scale above 1, if a linear one would flatten most distances."""
    if distance.max() > 10 * max(np.median(distance), 1):
        getattr(ax, f"set_{side}scale")("symlog", linthresh=1, linscale=0.4)
        if distance.max() < 1e5:
            getattr(ax, f"{side}axis").set_major_formatter("{x:g}")


def _flag(ax: Axes, table: pd.DataFrame, x: Array, y: Array) -> None:
    """Mark the outliers, and name the worst."""
    worst = residuals.beyond_cutoff(table)
    if len(worst) == 0:
        return
    ax.plot(
        x[worst],
        y[worst],
        "^",
        color=canvas.FLAG,
        markersize=5 if len(worst) < 100 else 2,
        label=f"Outliers: {len(worst):,} of {len(table):,}",
        gid="outliers",
    )
    ax.margins(0.08)
    _name(ax, table.index, x, y, worst)


def _name(ax: Axes, names: pd.Index, x: Array, y: Array, worst: Array) -> None:
    """Write the names of the first few of these points."""
    ax.autoscale_view()
    worst, size = worst[:_NAMED], 72 * canvas.inches(ax)  # in points
    places = size * (ax.transScale + ax.transLimits).transform(np.c_[x, y][worst])
    taken: list[tuple[float, float, float]] = []
    for at, (across, up) in zip(worst, places, strict=True):
        name = str(names[at])
        # A name goes on the first side where it covers no other.
        for side in (-1, 1) if across > 0.85 * size[0] else (1, -1):
            low, high = sorted([across, across + side * (6 + 5 * len(name))])
            if all(high < a or low > b or abs(up - c) > 10 for a, b, c in taken):
                taken.append((low, high, up))
                ax.annotate(
                    name,
                    (x[at], y[at]),
                    (4 * side, 2),
                    textcoords="offset points",
                    ha="left" if side > 0 else "right",
                    fontsize="x-small",
                    **canvas.VERBATIM,
                )
                break


def plot_healy(self: Estimates, ax: Axes | None = None) -> Figure:
    """Draw Healy's plot: the distances' fitted probabilities against even steps.

    The curve follows the diagonal if the family's tails suit the data. The band
    holds 95% at each point for known parameters, and so is a little wide for a fit.

    Parameters
    ----------
    ax : Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    Figure
    """
    seen = np.sort(1 - residuals.pvalues(self))
    count, ax = len(seen), canvas.axes(ax, 4.6, 4.2)
    rank = np.linspace(1, count, min(count, _STEPS)).round().astype(int)
    even = rank / (count + 1)
    band = stats.beta.ppf([[0.025], [0.975]], rank, count + 1 - rank)
    ax.fill_between(even, *band, color=canvas.BAND, label="95% pointwise band")
    ax.plot([0, 1], [0, 1], "--", color=canvas.MODEL, linewidth=1, label="Model")
    style = "o" if count <= 100 else "-"
    ax.plot(even, seen[rank - 1], style, color="0.1", ms=3, label="Groups", gid="data")
    if count > _STEPS:
        canvas.note(ax, f"Drawn at {_STEPS:,} even ranks of {count:,} groups.")
    canvas.note(ax, *drawn_note(self))
    canvas.label(ax, "Nominal probability", "Fitted probability of the distance")
    canvas.legend(ax, loc="upper left")
    return canvas.figure_of(ax)


def plot_weights(self: Estimates, ax: Axes | None = None) -> Figure:
    """Draw each group's mixing weight against its distance.

    The fit discounts the groups with small weights. `outliers` are marked. Under
    ``error_tails="groups"`` the errors' weights are drawn too. Under ``"rows"`` the
    picture is of `row_weights` against the residuals, and names the smallest by the
    data's index.

    Parameters
    ----------
    ax : Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    Figure
    """
    tails, ax = self._fitted.layout.error_tails, canvas.axes(ax)
    if tails is not None and tails.by_row:
        return _plot_row_weights(self, ax)
    table = residuals.mahalanobis(self)
    distance, weight = table[["distance", "weight"]].to_numpy().T
    name = None if tails is None else "Of the effects"
    canvas.note(ax, *canvas.cloud(ax, distance, weight, name), *drawn_note(self))
    if tails is not None:
        own = self.row_weights.to_numpy()[self._fitted.design.require_rows().first_rows]
        style: dict[str, Any] = {"ms": 5 if len(own) < 500 else 2, "gid": "errors"}
        ax.plot(distance, own, "+", color=canvas.MODEL, label="Of the errors", **style)
    ax.axhline(1, color=canvas.MODEL, ls="--", linewidth=1, label="Gaussian weight")
    ax.update_datalim([(distance.min(), 0), (distance.min(), 1.25)])
    _stretch(ax, "x", distance)
    _flag(ax, table, distance, weight)
    canvas.label(ax, _DISTANCE, "Mixing weight")
    strata = (StratumEstimates(self._fitted, own) for own in self._fitted.strata)
    if all(np.isinf([own.nu, own.nu_error]).all() for own in strata):
        canvas.note(ax, "The fitted tails are normal, so every weight is 1.")
    canvas.legend_on_top(ax)
    ax.set(xlim=(max(ax.get_xlim()[0], 0), None), ylim=(0, None))
    return canvas.figure_of(ax)


def _plot_row_weights(self: Estimates, ax: Axes) -> Figure:
    weights, resid = self.row_weights, np.asarray(self.resid)
    weight, low = weights.to_numpy(), discounted(self)
    side = self._fitted.design.require_rows().censored
    canvas.note(ax, *canvas.cloud(ax, resid[side == 0], weight[side == 0]))
    ax.axhline(1, color=canvas.MODEL, ls="--", linewidth=1, label="Gaussian weight")
    mark_censored(ax, resid, weight, side)
    mark_discounted(ax, resid, weight, low)
    ax.update_datalim([(0, 0), (0, 1.25)])
    canvas.label(ax, "Conditional residual", "Row weight")
    canvas.legend_on_top(ax)
    ax.set_ylim(bottom=0)
    worst = np.argsort(weight, kind="stable")[: low.sum()]
    _name(ax, weights.index, resid, weight, worst)
    return canvas.figure_of(ax)


def plot_residuals(
    self: Estimates, kind: str = "standardised", ax: Axes | None = None
) -> Figure:
    """Draw residuals against fitted values, with their means in bins.

    The random effects are shrunk, so under a correct model the means of all but
    the marginal residuals rise a little from left to right. Triangles mark censored
    rows, and crosses the rows that separate tails discount.

    Parameters
    ----------
    kind : {"standardised", "conditional", "marginal"}
        As for `residuals`. Marginal ones are drawn against the fixed part.
    ax : Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    Figure
    """
    resid, ax = np.asarray(residuals.residuals(self, kind)), canvas.axes(ax)
    if kind == "marginal":
        x, part = (
            self._fitted.design.require_rows().X @ self._fitted.fit.params.beta[0],
            "fixed part",
        )
    else:
        x, part = np.asarray(self.fittedvalues), "with random effects"
    side = self._fitted.design.require_rows().censored
    canvas.note(ax, *canvas.cloud(ax, x[side == 0], resid[side == 0]))
    mark_censored(ax, x, resid, side)
    mark_discounted(ax, x, resid, discounted(self))
    if side.any():
        mean = "A censored row counts with its mean given the data."
        canvas.note(ax, *(drawn_note(self) if kind.startswith("standard") else [mean]))
    ax.axhline(0, color="black", linewidth=0.7)
    means = profile(x, resid)
    ax.plot(*means, "s-", color=canvas.MODEL, ms=3.5, label="Mean in bins", gid="mean")
    canvas.label(
        ax,
        f"Fitted {self._fitted.design.y_name}, {part}",
        f"{kind.capitalize()} residual",
    )
    canvas.legend_on_top(ax)
    return canvas.figure_of(ax)


def plot_acf(
    self: Estimates,
    nlags: int | None = None,
    time: Any = None,
    nrep: int = 200,
    alpha: float = 0.05,
    rng: Any = 0,
    ax: Axes | None = None,
) -> Figure:
    """Draw the residuals' autocorrelation, with bands simulated from the fit.

    Of more than 2,000 groups it takes 2,000 at random, and says so.

    Parameters
    ----------
    nlags, time, nrep, alpha, rng
        As for `residual_acf`.
    ax : Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    Figure
    """
    table = residuals.acf_table(self, nlags, time, nrep, alpha, rng, _ACF_GROUPS)
    ax, lag = canvas.axes(ax), table.index.to_numpy()
    acf, lower, upper = table[["acf", "lower", "upper"]].to_numpy().T
    ax.use_sticky_edges = False
    name = f"{100 * (1 - alpha):g}% simulated band"
    ax.bar(
        lag, upper - lower, 0.6, lower, color=canvas.BAND, ec="0.55", lw=0.5, label=name
    )
    ax.axhline(0, color="black", linewidth=0.7)
    out = (acf < lower) | (acf > upper)
    ax.plot(lag, acf, "o-", color="0.2", ms=4, lw=0.8, label="Observed", gid="data")
    if out.any():
        name = "Outside the band"
        ax.plot(lag[out], acf[out], "^", c=canvas.FLAG, ms=8, label=name, gid="outside")
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    timed = time is not None or "time" in self._fitted.design.given
    order = "time" if timed else "the data's"
    canvas.label(ax, f"Lag (rows, in {order} order)", "Residual autocorrelation")
    if (count := self.model.n_groups) > _ACF_GROUPS:
        canvas.note(ax, f"From {_ACF_GROUPS:,} of {count:,} groups, at random.")
    canvas.legend_on_top(ax)
    return canvas.figure_of(ax)


def plot_diagnostics(self: Estimates, fig: Figure | None = None) -> Figure:
    """Draw six checks on one page.

    They are `plot_random_effects` (or `plot_trajectories`, if there are none),
    `plot_residuals`, `plot_acf`, `plot_mahalanobis`, `plot_healy` and `plot_weights`
    (or `plot_qq`, if the tails are normal), each with its defaults.

    Parameters
    ----------
    fig : Figure, optional
        An empty figure to draw on. The default is a new one.

    Returns
    -------
    Figure
    """
    self._fitted.design.require_rows()
    layout, spec = self._fitted.layout, self._fitted.spec
    last = {"Weights": plot_weights, "Q-Q plot": plot_qq}
    first = {"Random effects": plot_random_effects, "Trajectories": plot_trajectories}
    panels: list[tuple[str, Any]] = [
        list(first.items())[not (layout.effects.size or layout.r)],
        ("Residuals", plot_residuals),
        ("Serial correlation", plot_acf),
        ("Outlying groups", plot_mahalanobis),
        ("Tails (Healy plot)", plot_healy),
        list(last.items())[spec.held_nu == NORMAL_DF and not layout.error_tails],
    ]
    fig = canvas.new_figure(12.5, 7.6) if fig is None else fig
    for ax, (title, draw) in zip(fig.subplots(2, 3).flat, panels, strict=True):
        draw(self, ax=ax)
        ax.set_title(title, loc="left", fontsize="medium", fontweight="bold")
    return fig
