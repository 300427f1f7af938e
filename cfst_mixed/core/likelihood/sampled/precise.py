"""Each cell's integral to a stated error, with as many points as that takes."""

from __future__ import annotations

import numpy as np

from ...numerics.linalg import Array
from .cover import Cover
from .drawing.draws import by_lane
from .drawing.lanes import lay_out, pool
from .drawing.points import MOST_POINTS

_RUNS = 8
_FIRST = (64, 16)  # the points in a run at first: of a cell's main slot, and others
_LONGEST = 512  # lane


def target(n_groups: int) -> float:
    """Return the standard error to reach in each group's log-likelihood."""
    return 0.001 if n_groups <= 100 else 0.003


def _runs(cover: Cover, slots: Array, size: int, first: int) -> Array:
    """Return the log means (slots, runs) of the runs of this size from ``first``."""
    length = min(size, _LONGEST)
    each = size // length
    lane, run = lay_out(np.full(len(slots), (_RUNS - first) * each))
    draws = cover.draws(slots[lane], run + first * each, length, every=False)
    log_mean = by_lane(draws, lambda _: [])[0]
    pooled = pool(log_mean, [], np.full(len(log_mean) // each, each))
    return pooled.log_mean.reshape(len(slots), -1)


def _summary(runs: Array, cell: Array) -> tuple[Array, Array]:
    """Return each cell's log integral, and what each slot adds to its variance.

    The runs are taken as independent. They are parts of one even sequence, whose
    errors tend to cancel, so this errs on the high side.
    """
    top = np.full(cell.max() + 1, -np.inf)
    np.maximum.at(top, cell, runs.max(axis=1))
    scaled = np.exp(runs - top[cell, None])
    total = np.bincount(cell, scaled.mean(axis=1))
    return top + np.log(total), scaled.var(axis=1, ddof=1) / total[cell] ** 2 / _RUNS


def integrate(cover: Cover, error: float) -> tuple[Array, Array]:
    """Return the log integrals and their errors, doubling points to reach ``error``."""
    cell = cover.cell
    size = np.where(np.arange(len(cell)) < len(cover.cells), *_FIRST)
    size *= 1 + (error < 0.002)
    runs = np.empty((len(cell), _RUNS))
    for own in np.unique(size):
        runs[size == own] = _runs(cover, np.flatnonzero(size == own), int(own), 0)
    while True:
        value, each = _summary(runs, cell)
        variance = np.bincount(cell, each)
        more = (variance[cell] > error**2) & (each > error**2 / 3)
        if not (more := more & (size * _RUNS < MOST_POINTS)).any():
            return value, np.sqrt(variance)
        size[more] *= 2
        for own in np.unique(size[more]):
            at = np.flatnonzero(more & (size == own))
            merged = np.logaddexp(runs[at, ::2], runs[at, 1::2]) - np.log(2)
            runs[at] = np.hstack([merged, _runs(cover, at, int(own), _RUNS // 2)])
