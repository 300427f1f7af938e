"""Pictures of a fit. matplotlib loads only when one is drawn."""

from .diagnostic import (
    plot_acf,
    plot_diagnostics,
    plot_healy,
    plot_mahalanobis,
    plot_residuals,
    plot_weights,
)
from .effect_density import plot_random_effects
from .qq import plot_qq
from .trajectories import plot_trajectories

__all__ = [
    "plot_acf",
    "plot_diagnostics",
    "plot_healy",
    "plot_mahalanobis",
    "plot_qq",
    "plot_random_effects",
    "plot_residuals",
    "plot_trajectories",
    "plot_weights",
]
