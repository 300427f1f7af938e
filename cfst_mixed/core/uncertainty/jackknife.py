"""The covariance of β from leaving out one independent unit at a time."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..fitting.finish import LocalQuadratic
from ..likelihood.choice import likelihood_of
from ..numerics.climb import Climbers, climb
from ..numerics.linalg import Array
from .freedom import Freedom, between

MOST_REFITS = 300
_SLIGHT = 0.02  # with more units, one Newton step serves those that gain less than this
_WEIGHTS_AT_ONCE = 4_000_000


def jackknife(quadratic: LocalQuadratic) -> tuple[Array, Freedom]:
    """Return the inner β's covariance. The refits start from the fit, in one batch."""
    reparam, x = quadratic.reparam, quadratic.x[None]
    if reparam.packed.reml:
        reparam = replace(reparam, likelihood=likelihood_of(reparam.packed.by_ml()))
    params, units = reparam.parameters(x), reparam.likelihood.unit_of_group
    scores = reparam.pull(x, params, reparam.likelihood.unit_scores(params))[0]
    count = len(scores)
    steps = -scores @ quadratic.inverse
    gains = -(steps * scores).sum(axis=1) / 2
    betas = reparam.parameters(x + steps).beta
    chosen = np.argsort(-gains)[:MOST_REFITS]
    if count > MOST_REFITS:
        chosen = chosen[gains[chosen] > _SLIGHT]
    size = np.maximum(np.abs(quadratic.curvatures), 1 + 0.02 * count)
    inverse, batch = (
        quadratic.axes / size @ quadratic.axes.T,
        max(_WEIGHTS_AT_ONCE // count, 1),
    )
    for start in range(0, len(chosen), batch):
        left_out = chosen[start : start + batch]

        def objective(
            x: Array, ids: Array, out: Array = left_out
        ) -> tuple[Array, Array]:
            return reparam.evaluate(x, weights=np.arange(count) != out[ids, None])[:2]

        points = reparam.lifted(x).repeat(len(left_out), axis=0)
        found = objective(points, np.arange(len(points)))
        state = Climbers(points, *found, np.tile(inverse, (len(points), 1, 1)))
        climb(objective, state, 1e-6, 100)
        betas[left_out] = reparam.parameters(state.x).beta
    betas = betas - betas.mean(axis=0)
    spent = between(reparam.packed, units[reparam.packed.rows.group]).shape[1]
    df = max(count - max(spent, 1), 1)
    whole = np.eye(betas.shape[1])
    return betas.T @ betas * (count - 1) / count, Freedom(
        whole, whole[None] / np.sqrt(df)
    )
