"""Which likelihood a problem has."""

from __future__ import annotations

from .base import Likelihood
from .closed import ClosedForm
from .gaussian.normal import Normal
from .gaussian.plain import PlainNormal
from .outer.laplace import Laplace
from .problem import Problem
from .sampled.likelihood import Sampled


def likelihood_of(problem: Problem) -> Likelihood:
    """Return the likelihood of these rows under these parts."""
    layout = problem.layout
    if layout.outer:
        return Laplace(problem)
    if problem.sampled:
        return Sampled(problem)
    if not layout.normal:
        return ClosedForm(problem)
    plain = not layout.errors.size and problem.rows.W is None
    return PlainNormal(problem) if plain else Normal(problem)
