"""Which `Conditional` a problem has."""

from __future__ import annotations

from ..likelihood.problem import Problem
from ..parts.parameters import Parameters
from .conditional import Conditional
from .outer import GivenOuter
from .sampled.conditional import SampledConditional


def conditional_of(problem: Problem, params: Parameters) -> Conditional:
    """Return what one member of inner parameters says, given these rows."""
    if problem.layout.outer:
        return GivenOuter(problem, params)
    return (SampledConditional if problem.sampled else Conditional)(problem, params)
