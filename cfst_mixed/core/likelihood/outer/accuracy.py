"""The error of Laplace's approximation, by numerical integration about its mode."""

from __future__ import annotations

from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import ndtri
from scipy.stats import qmc

from ...numerics.linalg import Array
from .mode import DensityAt

# Gauss-Hermite nodes along each axis, by the number of effects in a unit. Each node
# costs a pass over the data, so that none of these rules has more than 64.
NODES = {1: 15, 2: 7, 3: 4}
_PAIRS = 128  # of opposite points, for importance sampling in a larger unit
# With more effects in a unit, the weights vary too much for so few points.
MOST_SAMPLED = 256


class LaplaceErrors(NamedTuple):
    """Each unit's Laplace value less its integral, and the standard error of that."""

    value: Array
    error: Array


def _rule(size: int) -> tuple[Array, Array]:
    """Return nodes (count, size), and their weights for the standard normal."""
    if size not in NODES:
        half = ndtri(qmc.Sobol(size, seed=0).random(_PAIRS))
        return np.vstack([half, -half]), np.full(2 * _PAIRS, 0.5 / _PAIRS)
    nodes, weights = hermegauss(NODES[size])
    grid = np.array(list(product(range(len(nodes)), repeat=size)))
    return nodes[grid], (weights / weights.sum())[grid].prod(axis=1)


def laplace_errors(mode: DensityAt) -> LaplaceErrors | None:
    """Return the errors at one point, or None if some unit is too large.

    All the units move at once, because they are independent.
    """
    links = mode.links
    if links.sizes.max() > MOST_SAMPLED:
        return None
    rules = [_rule(own.effects.shape[1]) for own in links.by_size]
    count = max(len(weights) for _, weights in rules)
    white, weight = np.zeros((count, links.size)), np.zeros((count, links.count))
    for (units, effects, _), (nodes, weights) in zip(links.by_size, rules, strict=True):
        white[: len(nodes), effects] = nodes[:, None]
        weight[: len(nodes), units] = weights[:, None]
    centre = DensityAt(mode.density, mode.v + mode.step)
    moves = centre.v + mode.curvature.correlate(white)
    values = np.vstack([DensityAt(mode.density, v[None]).value for v in moves])
    terms = weight * np.exp(values - centre.value + links.sum_effects(white**2) / 2)
    total = terms.sum(axis=0)
    # A rule that has to correct much is itself less sure, to about the next order.
    error = np.log(total) ** 2
    if (sampled := links.sizes > max(NODES)).any():
        pairs = terms[:_PAIRS] + terms[_PAIRS:]
        error[sampled] = (pairs.std(axis=0, ddof=1) * np.sqrt(_PAIRS) / total)[sampled]
    return LaplaceErrors(-np.log(total), error)
