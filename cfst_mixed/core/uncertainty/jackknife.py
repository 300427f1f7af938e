"""The covariance of β from leaving out one independent unit at a time."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..fitting.information import LocalQuadratic
from ..fitting.reparameterisation import Reparameterisation
from ..likelihood.choice import likelihood_of
from ..numerics.climb import Climbers, climb
from ..numerics.linalg import Array
from .freedom import Freedom, between

# With more units than this, only the most influential are refitted. One Newton step
# from the fit stands in for the others, which keeps the time linear in the units.
MOST_REFITS = 300
# That step is accurate enough when it expects to gain less log-likelihood than this.
_SMALL_GAIN = 0.02
_WEIGHTS_AT_ONCE = 4_000_000  # refits times units, in one batch


def jackknife(quadratic: LocalQuadratic) -> tuple[Array, Freedom]:
    """Return the covariance of the inner β, and its degrees of freedom.

    Those are the number of units, less that of the fixed effects between units.
    """
    reparam, x = quadratic.reparam, quadratic.x[None]
    if reparam.packed.reml:  # the restricted likelihood is not a sum over the units
        reparam = replace(reparam, likelihood=likelihood_of(reparam.packed.by_ml()))
    params, units = reparam.parameters(x), reparam.likelihood.unit_of_group
    scores = reparam.pull(x, params, reparam.likelihood.unit_scores(params))[0]
    count, steps = len(scores), -scores @ quadratic.inverse
    gains = -(steps * scores).sum(axis=1) / 2
    betas = reparam.parameters(x + steps).beta
    chosen = np.argsort(-gains)[:MOST_REFITS]
    if count > MOST_REFITS:
        chosen = chosen[gains[chosen] > _SMALL_GAIN]
    batch = max(_WEIGHTS_AT_ONCE // count, 1)
    for start in range(0, len(chosen), batch):
        left_out = chosen[start : start + batch]
        betas[left_out] = _refitted(reparam, quadratic, left_out, count)
    betas = betas - betas.mean(axis=0)
    spent = between(reparam.packed, units[reparam.packed.rows.group]).shape[1]
    df, identity = max(count - max(spent, 1), 1), np.eye(betas.shape[1])
    freedom = Freedom(identity, identity[None] / np.sqrt(df))
    return betas.T @ betas * (count - 1) / count, freedom


def _refitted(
    reparam: Reparameterisation, quadratic: LocalQuadratic, left_out: Array, count: int
) -> Array:
    """Return β without each of these units. The refits all start from the fit."""

    def objective(x: Array, runs: Array) -> tuple[Array, Array]:
        return reparam.evaluate(x, weights=np.arange(count) != left_out[runs, None])[:2]

    # The floor keeps the first steps short along the directions that are nearly flat.
    curvatures = np.maximum(np.abs(quadratic.curvatures), 1 + 0.02 * count)
    inverse = quadratic.axes / curvatures @ quadratic.axes.T
    points = reparam.lifted(quadratic.x[None]).repeat(len(left_out), axis=0)
    found = objective(points, np.arange(len(points)))
    state = Climbers(points, *found, np.tile(inverse, (len(points), 1, 1)))
    climb(objective, state, 1e-6, 100)
    return reparam.parameters(state.x).beta
