"""All the checks on one page."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ..base.estimates import Estimates
from . import canvas, checks
from .effects import plot_random_effects
from .trajectories import plot_trajectories

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_diagnostics(self: Estimates, fig: Figure | None = None) -> Figure:
    """Draw six checks on one page.

    They are `plot_random_effects` (or `plot_trajectories`, if there are none),
    `plot_residuals`, `plot_acf`, `plot_mahalanobis`, `plot_healy` and
    `plot_weights`, each with its defaults.

    Parameters
    ----------
    fig : Figure, optional
        An empty figure to draw on. The default is a new one.

    Returns
    -------
    Figure
    """
    self._fitted.design.require_rows()
    first = {"Random effects": plot_random_effects, "Trajectories": plot_trajectories}
    panels: list[tuple[str, Any]] = [
        list(first.items())[self.k_re == 0],
        ("Residuals", checks.plot_residuals),
        ("Serial correlation", checks.plot_acf),
        ("Outlying groups", checks.plot_mahalanobis),
        ("Tails (Healy plot)", checks.plot_healy),
        ("Weights", checks.plot_weights),
    ]
    fig = canvas.new_figure(12.5, 7.6) if fig is None else fig
    for ax, (title, draw) in zip(fig.subplots(2, 3).flat, panels, strict=True):
        draw(self, ax=ax)
        ax.set_title(title, loc="left", fontsize="medium", fontweight="bold")
    return fig
