"""The error of Laplace's approximation, by Gauss-Hermite quadrature about its mode."""

from __future__ import annotations

from itertools import product

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from ...numerics.linalg import Array, flip
from ...parts.parameters import Parameters
from .laplace import Laplace
from .mode import Point

_NODES = {1: 15, 2: 7, 3: 4}  # along each axis, by the effects of an independent unit


def _rule(size: int) -> tuple[Array, Array]:
    """Return nodes (count, size), and weights over the normal kernel there."""
    nodes, weights = hermegauss(_NODES[size])
    weights *= np.exp(nodes**2 / 2) / weights.sum()
    grid = np.array(list(product(range(len(nodes)), repeat=size)))
    return nodes[grid], weights[grid].prod(axis=1)


def laplace_errors(likelihood: Laplace, params: Parameters) -> Array:
    """Return each unit's Laplace value less its integral; none if units are large."""
    links = likelihood.structure.solved
    if links.sizes.max() > max(_NODES):
        return np.zeros(0)
    mode = likelihood.mode(params, rough=True)
    rules = [_rule(bucket.columns.shape[1]) for bucket in links.buckets]
    count = max(len(weights) for _, weights in rules)
    moves, weight = np.zeros((count, links.size)), np.zeros((count, links.count))
    for (units, columns, _), lower, (nodes, weights) in zip(
        links.buckets, mode.factored.lowers, rules, strict=True
    ):
        root = flip(np.linalg.inv(lower[0]))
        moves[: len(nodes), columns] = np.einsum("uij,nj->nui", root, nodes)
        weight[: len(nodes), units] = weights[:, None]
    values = np.vstack([Point(mode.model, mode.v + move).value for move in moves])
    return -np.log((weight * np.exp(values - mode.value)).sum(axis=0))
