"""Pictures of a fit. matplotlib loads only when one is drawn."""

from .checks import plot_acf, plot_healy, plot_mahalanobis, plot_residuals, plot_weights
from .effects import plot_random_effects
from .page import plot_diagnostics
from .quantiles import plot_qq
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
