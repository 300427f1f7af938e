"""Data that no model of this shape can be fitted to, each with its way out."""

from ..assembly.collinearity import first_dependent
from .covariances import check_covariances, redundant_effects
from .responses import check_rows
from .times import check_times

__all__ = [
    "check_covariances",
    "check_rows",
    "check_times",
    "first_dependent",
    "redundant_effects",
]
