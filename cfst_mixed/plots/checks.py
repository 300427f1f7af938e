"""Pictures of the distances, the weights and the residuals."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from .. import diagnostics
from ..core.linalg import Array
from ..estimates import Estimates
from . import canvas
from .trajectories import profile

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DISTANCE = "Squared Mahalanobis distance"
_NAMED = 6
_STEPS = 2000  # of the Healy plot, which is finer than print
_ACF_GROUPS = 2000  # the bands take two passes over the groups for each data set


def plot_mahalanobis(
    self: Estimates, alpha: float = 0.01, ax: Axes | None = None
) -> Figure:
    """Draw each group's distance with its cut-off, and name the worst `outliers`.

    The cut-off grows with a group's size, so groups of unequal size stand by size.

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
    table, ax = diagnostics.mahalanobis(self, alpha), canvas.axes(ax)
    size, distance, cutoff = table[["size", "distance", "cutoff"]].to_numpy().T
    sizes, first = np.unique(size, return_index=True)
    if len(sizes) == 1:
        x, name = np.arange(1.0, len(size) + 1), "Group, in sorted order"
        line = [0.5, len(size) + 0.5], cutoff[:2]
    else:
        spread = np.random.default_rng(0).uniform(-0.3, 0.3, len(size))
        x, name = size + spread, "Rows in the group"
        line = (sizes[:, None] + [-0.5, 0.5]).ravel(), np.repeat(cutoff[first], 2)
    canvas.cloud(ax, x, distance)
    text = f"Cut-off for {100 * alpha:g}% of groups"
    ax.plot(*line, "--", color=canvas.MODEL, linewidth=1.3, label=text, gid="cutoff")
    _stretch(ax.set_yscale, np.r_[distance, cutoff.max()])
    if sizes[-1] > 50 * np.median(size):
        ax.set_xscale("log")
    else:
        ax.locator_params(axis="x", integer=True)
    _flag(ax, table, x, distance)
    ax.set_ylim(bottom=0)
    canvas.label(ax, name, _DISTANCE)
    canvas.legend(ax)
    return canvas.figure_of(ax)


def _stretch(set_scale: Any, distance: Array) -> None:
    """Turn to a log scale above 1, if a linear one would flatten most distances."""
    if distance.max() > 15 * max(np.median(distance), 1):
        set_scale("symlog", linthresh=1, linscale=0.4)


def _flag(ax: Axes, table: pd.DataFrame, x: Array, y: Array) -> None:
    """Mark the outliers, and name the worst."""
    worst = diagnostics.beyond_cutoff(table)
    if len(worst) == 0:
        return
    ax.plot(
        x[worst],
        y[worst],
        "^",
        color=canvas.FLAG,
        markersize=5 if len(worst) < 100 else 2,
        label=f"Above the cut-off: {len(worst):,} of {len(table):,}",
        gid="outliers",
    )
    ax.margins(0.08)
    ax.autoscale_view()
    places = (ax.transScale + ax.transLimits).transform(np.c_[x, y][worst[:_NAMED]])
    taken: list[Array] = []
    for at, place in zip(worst, places, strict=False):
        # A name goes on the first side where it covers no other.
        for side in (-1, 1) if place[0] > 0.85 else (1, -1):
            spot = place + np.array([0.04 * side, 0])
            if all((np.abs(spot - other) > [0.07, 0.04]).any() for other in taken):
                taken.append(spot)
                ax.annotate(
                    str(table.index[at]),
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
    seen = np.sort(1 - diagnostics.mahalanobis(self)["pvalue"].to_numpy())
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
    canvas.label(ax, "Nominal probability", "Fitted probability of the distance")
    canvas.legend(ax, loc="upper left")
    return canvas.figure_of(ax)


def plot_weights(self: Estimates, ax: Axes | None = None) -> Figure:
    """Draw each group's mixing weight, E[U | y], against its distance.

    The fit discounts the groups with small weights. `outliers` are marked.

    Parameters
    ----------
    ax : Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    Figure
    """
    table, ax = diagnostics.mahalanobis(self), canvas.axes(ax)
    distance, weight = table[["distance", "weight"]].to_numpy().T
    canvas.cloud(ax, distance, weight)
    ax.axhline(1, color=canvas.MODEL, ls="--", linewidth=1, label="Gaussian weight")
    ax.update_datalim([(0, 0), (0, 1.25)])
    _stretch(ax.set_xscale, distance)
    _flag(ax, table, distance, weight)
    ax.set_xlim(left=0)
    ax.set_ylim(bottom=0)
    canvas.label(ax, _DISTANCE, "Mixing weight")
    if np.isinf(self.nu):
        canvas.note(ax, "The fitted tails are normal, so every weight is 1.")
    canvas.legend(ax)
    return canvas.figure_of(ax)


def plot_residuals(
    self: Estimates, kind: str = "standardised", ax: Axes | None = None
) -> Figure:
    """Draw residuals against fitted values, with their means in bins.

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
    resid, ax = np.asarray(diagnostics.residuals(self, kind)), canvas.axes(ax)
    if kind == "marginal":
        x, part = self._design.require_rows().X @ self._fit.params.beta[0], "fixed part"
    else:
        x, part = np.asarray(self.fittedvalues), "with random effects"
    canvas.cloud(ax, x, resid)
    ax.axhline(0, color="black", linewidth=0.7)
    means = profile(x, resid)
    ax.plot(*means, "s-", color=canvas.MODEL, ms=3.5, label="Mean in bins", gid="mean")
    canvas.label(
        ax, f"Fitted {self._design.y_name}, {part}", f"{kind.capitalize()} residual"
    )
    canvas.legend(ax)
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
    table = diagnostics.acf_table(self, nlags, time, nrep, alpha, rng, _ACF_GROUPS)
    ax, lag = canvas.axes(ax), table.index.to_numpy()
    acf, lower, upper = table[["acf", "lower", "upper"]].to_numpy().T
    ax.use_sticky_edges = False
    name = f"{100 * (1 - alpha):g}% band under the model"
    ax.bar(
        lag, upper - lower, 0.6, lower, color=canvas.BAND, ec="0.55", lw=0.5, label=name
    )
    ax.axhline(0, color="black", linewidth=0.7)
    out = (acf < lower) | (acf > upper)
    ax.plot(lag, acf, "o-", color="0.2", ms=4, lw=0.8, label="Observed", gid="data")
    if out.any():
        style = {"color": canvas.FLAG, "markersize": 9, "gid": "outside"}
        ax.plot(lag[out], acf[out], "^", label="Outside the band", **style)
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    timed = time is not None or "time" in self._design.given
    order = "in order of time" if timed else "in the data's order"
    canvas.label(ax, f"Lag, in rows {order}", "Residual autocorrelation")
    if (count := self.model.n_groups) > _ACF_GROUPS:
        canvas.note(ax, f"From {_ACF_GROUPS:,} of {count:,} groups, at random.")
    canvas.legend(ax)
    return canvas.figure_of(ax)
