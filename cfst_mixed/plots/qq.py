"""Q-Q plots of the residuals and the random effects against the fitted model."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtr, ndtri

from ..core.likelihood.packed import PackedData
from ..core.numerics.linalg import Array
from ..diagnostics.residuals import Envelope, Simulations
from ..fitted.estimates import Estimates
from ..inputs import options
from ..prediction.levels import effect_names
from . import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_GROUPS = 2000  # each simulated data set takes a pass over the groups
_POINTS = 500  # more would only overlap
_MOST_REPLICATES = 10_000  # every draw of every point is held in memory


def plot_qq(
    self: Estimates,
    kind: str = "residuals",
    nrep: int = 100,
    alpha: float = 0.05,
    rng: Any = 0,
    ax: Any = None,
) -> Figure:
    """Draw a Q-Q plot of the residuals or the random effects against the fitted model.

    Predicted effects and residuals spread less than the true ones do. So the expected
    quantiles are those of the same predictions in data simulated from the fit, and
    under a correct model the points follow the diagonal, whatever the family. The
    band holds for one point at a time. Of more than 2,000 groups the plot takes 2,000
    at random, and says so.

    Parameters
    ----------
    kind : {"residuals", "effects"}
        The standardised `residuals`, or each column of `random_effects_frame` in a
        panel of its own.
    nrep : int
        The number of simulated data sets, at most 10,000.
    alpha : float
        The band has level 1 - alpha.
    rng : int or numpy.random.Generator
        The seed.
    ax : Axes or sequence of Axes, optional
        Where to draw, with one for each effect. The default is a new figure.

    Returns
    -------
    Figure
    """
    options.choice(kind, ("residuals", "effects"), "kind")
    nrep = options.replicates(nrep, "nrep", most=_MOST_REPLICATES)
    alpha, names = options.level(alpha), ["Standardised residual"]
    simulations = Simulations.of(self._fitted, rng, _GROUPS)
    values, count = simulations.residuals, simulations.packed.n_rows
    if kind == "effects":
        values, count = simulations.effects, simulations.packed.n_groups
        names = [f"Random effect: {name}" for name in effect_names(self._fitted.design)]
    if not names:
        raise ValueError(
            "The groups have no random effects to draw. Use kind='residuals'."
        )
    panels, ranks = canvas.panels(ax, len(names), "effect(s)"), _ranks(count)

    def quantiles(data: PackedData) -> Array:
        return np.sort(np.atleast_2d(values(data)))[:, ranks]

    found = simulations.envelope(quantiles, nrep, alpha)
    for panel, name, *own in zip(panels, names, *found, strict=True):
        _draw(panel, Envelope(*own), name, alpha)
    if (groups := len(self._fitted.design.sizes)) > _GROUPS:
        canvas.note(panels[0], f"From {_GROUPS:,} of {groups:,} groups, at random.")
    if len(ranks) < count:
        canvas.note(panels[0], f"Drawn at {len(ranks):,} of {count:,} ranks.")
    if len(self._fitted.strata) > 1:
        canvas.note(panels[0], "The strata are pooled, here and in the simulations.")
    canvas.note(panels[0], *canvas.drawn_note(self))
    canvas.legend(panels[0], loc="upper left")
    return canvas.figure_of(panels[0])


def _ranks(count: int) -> Array:
    """Return all ranks, or some that are evenly spaced in a normal Q-Q plot."""
    if count <= _POINTS:
        return np.arange(count)
    end = ndtri(0.5 / count)
    return np.unique((count * ndtr(np.linspace(end, -end, _POINTS))).astype(int))


def _draw(ax: Axes, found: Envelope, name: str, alpha: float) -> None:
    x, band = found.median, f"{100 * (1 - alpha):g}% pointwise band"
    canvas.cloud(ax, x, found.observed, "Observed")
    ax.plot(x, x, "--", color=canvas.MODEL, linewidth=1, label="Model")
    ax.autoscale_view()
    # Heavy tails make the band's ends so wide that they would flatten the points.
    low, high = ax.get_ylim()
    ends = found.lower, found.upper
    ax.fill_between(x, *ends, color=canvas.BAND, label=band, zorder=1)
    reach = 0.25 * (high - low)
    ax.set_ylim(*np.clip(ax.get_ylim(), low - reach, high + reach))
    if np.ptp(x) == 0:
        canvas.note(ax, "This effect has no variance in the fit.")
    canvas.label(ax, "Expected under the fitted model", name)
