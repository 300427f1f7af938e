"""Runs of points, each of which belongs to one integral.

All runs have one length, and a hard integral takes more of them, so that the arrays
stay rectangular. Their last two axes are (runs, points).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....numerics.linalg import Array, flip


def _matrices(a: Array) -> Array:
    """View (k, ..., runs, points) as matrices (..., runs, k, points)."""
    return a.transpose(*range(1, a.ndim - 1), 0, a.ndim - 1)


def times(matrices: Array, a: Array) -> Array:
    """Multiply the first axis of (k, ..., runs, points) by each run's matrix."""
    out = np.empty((matrices.shape[1], *a.shape[1:]))
    np.matmul(matrices, _matrices(a), out=_matrices(out))
    return out


def products(a: Array, b: Array) -> Array:
    """Sum the outer products of the first axes over the points."""
    return _matrices(a) @ flip(_matrices(b))


def normalised(log_weight: Array) -> tuple[Array, Array]:
    """Return weights that add up to 1 in each run, and the log of their mean."""
    top = log_weight.max(axis=(0, 2))
    weight = np.exp(log_weight - top[:, None])
    total = weight.sum(axis=(0, 2))
    weight /= total[:, None]
    return weight, top + np.log(total / weight[:, 0].size)


def lay_out(counts: Array) -> tuple[Array, Array]:
    """Return each run's integral and its number there, given each integral's count."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]


class Pooled(NamedTuple):
    """The log of each integral's mean weight, and its weighted means of some values."""

    log_mean: Array
    means: list[Array]
    share: Array  # each run's share of its integral's weight


def pool(log_mean: Array, values: Sequence[Array], counts: Array) -> Pooled:
    """Combine the runs of each integral."""
    first = np.cumsum(counts) - counts
    top = np.maximum.reduceat(log_mean, first)
    share = np.exp(log_mean - np.repeat(top, counts))
    total = np.add.reduceat(share, first)
    share /= np.repeat(total, counts)
    means = [np.add.reduceat((a.T * share).T, first) for a in values]
    return Pooled(top + np.log(total / counts), means, share)
