"""Each integral to a stated error, with as many points as that takes."""

from __future__ import annotations

import numpy as np

from ...numerics.linalg import Array
from .drawing.draws import by_run
from .drawing.points import MOST_POINTS
from .drawing.runs import lay_out, pool
from .mixture import MixtureProposal

_REPLICATES = 8  # Their scatter gives the error, to about a quarter of itself.
_LONGEST_RUN = 512  # A longer replicate is split, so that its arrays stay small.
# Beyond so many points in all, an integral's allowed variance grows with its points.
# The few hardest groups would otherwise take most of the time, for little gain.
_AFFORDABLE = 2048


def _goal(n_groups: int) -> tuple[float, int]:
    """Return the standard error to reach in a group, and a replicate's first points.

    Small data are compared closely, and can afford it. In large data the errors of the
    groups average out, and differences in the log-likelihood are large.
    """
    if n_groups <= 100:
        return 0.001, 128
    return (0.003, 64) if n_groups <= 1000 else (0.008, 32)


def _replicates(
    mixture: MixtureProposal, places: Array, size: int, first: int
) -> Array:
    """Return the log means (places, replicates) of this size, from the ``first`` on."""
    length = min(size, _LONGEST_RUN)
    each = size // length
    owner, number = lay_out(np.full(len(places), (_REPLICATES - first) * each))
    draws = mixture.draws(places[owner], number + first * each, length, every=False)
    log_mean = by_run(draws, lambda _: [])[0]
    pooled = pool(log_mean, [], np.full(len(log_mean) // each, each))
    return pooled.log_mean.reshape(len(places), -1)


def _summary(logs: Array, owner: Array) -> tuple[Array, Array]:
    """Return each log integral, and what each proposal adds to its variance.

    The replicates are taken as independent. They are parts of one even sequence, whose
    errors tend to cancel, so this errs on the high side.
    """
    top = np.full(owner.max() + 1, -np.inf)
    np.maximum.at(top, owner, logs.max(axis=1))
    scaled = np.exp(logs - top[owner, None])
    total = np.bincount(owner, scaled.mean(axis=1))
    variance = scaled.var(axis=1, ddof=1) / total[owner] ** 2 / _REPLICATES
    return top + np.log(total), variance


def integrate(mixture: MixtureProposal, n_groups: int) -> tuple[Array, Array]:
    """Return the log integrals and their standard errors, doubling points as needed."""
    owner, (error, first) = mixture.owner, _goal(n_groups)
    size = np.where(np.arange(len(owner)) < len(mixture.integrals), first, first // 4)
    logs = np.empty((len(owner), _REPLICATES))
    for own in np.unique(size):
        logs[size == own] = _replicates(
            mixture, np.flatnonzero(size == own), int(own), 0
        )
    while True:
        value, each = _summary(logs, owner)
        variance, used = np.bincount(owner, each), size * _REPLICATES
        allowed = error**2 * np.maximum(used / _AFFORDABLE, 1)
        more = (variance[owner] > allowed) & (each > allowed / 3) & (used < MOST_POINTS)
        if not more.any():
            return value, np.sqrt(variance)
        size[more] *= 2
        for own in np.unique(size[more]):
            at = np.flatnonzero(more & (size == own))
            merged = np.logaddexp(logs[at, ::2], logs[at, 1::2]) - np.log(2)
            fresh = _replicates(mixture, at, int(own), _REPLICATES // 2)
            logs[at] = np.hstack([merged, fresh])
