"""Which `Conditional` a problem has."""

from __future__ import annotations

from ..likelihood.problem import Problem
from ..parts.parameters import Parameters
from .conditional import Conditional


def conditional_of(problem: Problem, params: Parameters) -> Conditional:
    """Return what one member of inner parameters says, given these rows."""
    return Conditional(problem, params)
