"""Data that no model of this shape can be fitted to, each with its way out."""

from ..aliased.dependence import first_dependent
from .rows import check_rows
from .times import check_times

__all__ = ["check_rows", "check_times", "first_dependent"]
