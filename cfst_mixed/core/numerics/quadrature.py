"""The fixed one-dimensional rules behind the t probabilities.

The constants of each change of variable minimise the worst relative error over
a grid of limits and of degrees of freedom from 2 to infinity.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import leggauss

from .linalg import Array


@dataclass(frozen=True)
class Rule:
    """Nodes and weights on (0, inf)."""

    powers: Array  # (nodes, 2): τ and τ², for tails from Gaussian to τ^-3
    weights: Array
    decay: Array  # (nodes, 1): v, graded toward 0, for integrals against exp(-v)
    decay_weights: Array


def _mapped(n: int, c: float, d: float, power: int) -> tuple[Array, Array]:
    """Return a Gauss-Legendre rule mapped by τ = c x + d x^power / (1 - x)."""
    x, w = leggauss(n)
    x, w = (x + 1) / 2, w / 2
    far = d * x**power / (1 - x)
    return c * x + far, w * (c + far * (power / x + 1 / (1 - x)))


def _graded(n: int, c: float, d: float, power: int) -> tuple[Array, Array]:
    """Return a rule for exp(-v) dv that resolves thin layers at v = 0."""
    x, w = leggauss(n)
    x, w = (x + 1) / 2, w / 2
    near, far = c * x**2, d * x**power
    root = near + far
    return root**2, w * 2 * root * (2 * near + power * far) / x * np.exp(-(root**2))


def _double_exponential(step: float) -> tuple[Array, Array]:
    """Return the exp-sinh rule, which copes with a tail of any power."""
    t = np.arange(-3.75, 3.75 + step, step)
    nodes = np.exp(np.pi / 2 * np.sinh(t))
    return nodes, step * np.pi / 2 * np.cosh(t) * nodes


def _rule(
    tail: tuple[Array, Array], decay: tuple[Array, Array], kind: type = float
) -> Rule:
    powers = np.column_stack([tail[0], tail[0] ** 2])
    return Rule(powers.astype(kind), tail[1].astype(kind), decay[0][:, None], decay[1])


# Every reported number uses FINE. COARSE only steers the search between starts, so
# single precision is enough for it.
FINE = _rule(_mapped(24, 8.25, 5.0, 6), _graded(40, 0.6, 4.9, 6))
COARSE = _rule(_mapped(10, 4.5, 0.7, 4), _graded(12, 1.5, 2.1, 4), np.float32)
# Predictions and the moments of b can need fewer than 2 degrees of freedom.
WIDE = _rule(_double_exponential(1 / 16), _graded(120, 0.6, 4.9, 6))


def rule_for(df: Array) -> Rule:
    """Return the cheapest rule that is accurate at these degrees of freedom."""
    return FINE if df.min() >= 2 else WIDE
