"""Which likelihood a problem has."""

from __future__ import annotations

from .base import Likelihood
from .closed import ClosedForm
from .problem import Problem


def likelihood_of(problem: Problem) -> Likelihood:
    """Return the likelihood of these rows under these parts."""
    return ClosedForm(problem)
