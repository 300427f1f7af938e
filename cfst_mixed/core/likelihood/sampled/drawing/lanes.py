"""Lanes: runs of points, each for one cell.

A cell that is hard to integrate takes more lanes, so that all arrays stay
rectangular. Their last two axes are (lanes, points).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....numerics.linalg import Array, flip


def _matrices(a: Array) -> Array:
    """View (k, ..., lanes, points) as matrices (..., lanes, k, points)."""
    return a.transpose(*range(1, a.ndim - 1), 0, a.ndim - 1)


def times(matrices: Array, a: Array) -> Array:
    """Multiply the first axis of (k, ..., lanes, points) by each lane's matrix."""
    out = np.empty((matrices.shape[1], *a.shape[1:]))
    np.matmul(matrices, _matrices(a), out=_matrices(out))
    return out


def products(a: Array, b: Array) -> Array:
    """Sum the outer products of the first axes over the points."""
    return _matrices(a) @ flip(_matrices(b))


def normalised(log_weight: Array) -> tuple[Array, Array]:
    """Return weights that add up to 1 in each lane, and the log of their mean."""
    top = log_weight.max(axis=(0, 2))
    weight = np.exp(log_weight - top[:, None])
    total = weight.sum(axis=(0, 2))
    weight /= total[:, None]
    return weight, top + np.log(total / weight[:, 0].size)


def lay_out(lanes: Array) -> tuple[Array, Array]:
    """Return the cell and the run of every lane, given each cell's number of them."""
    cell = np.repeat(np.arange(len(lanes)), lanes)
    return cell, np.arange(len(cell)) - (np.cumsum(lanes) - lanes)[cell]


class Pooled(NamedTuple):
    """Each cell's log mean weight, and its means of some quantities."""

    log_mean: Array
    means: list[Array]
    share: Array  # of each lane in its cell's weight


def pool(log_mean: Array, values: Sequence[Array], lanes: Array) -> Pooled:
    """Combine the lanes of each cell."""
    first = np.cumsum(lanes) - lanes
    top = np.maximum.reduceat(log_mean, first)
    share = np.exp(log_mean - np.repeat(top, lanes))
    total = np.add.reduceat(share, first)
    share /= np.repeat(total, lanes)
    means = [np.add.reduceat((a.T * share).T, first) for a in values]
    return Pooled(top + np.log(total / lanes), means, share)
