"""The covariance of β from leaving out one independent unit at a time."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..estimation.information import LocalQuadratic
from ..estimation.nearby import Nearby
from ..likelihood.base import likelihood_of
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
    if reparam.packed.reml:  # the refits are by maximum likelihood
        reparam = replace(reparam, likelihood=likelihood_of(reparam.packed.by_ml()))
    nearby = Nearby(replace(quadratic, reparam=reparam))
    scores, units = nearby.unit_gradients, reparam.likelihood.unit_of_group
    count, steps = len(scores), -scores @ quadratic.inverse
    gains = -(steps * scores).sum(axis=1) / 2
    betas = reparam.parameters(x + steps).beta
    chosen = np.argsort(-gains)[:MOST_REFITS]
    if count > MOST_REFITS:
        chosen = chosen[gains[chosen] > _SMALL_GAIN]
    batch = max(_WEIGHTS_AT_ONCE // count, 1)
    for start in range(0, len(chosen), batch):
        left_out = chosen[start : start + batch]
        betas[left_out] = nearby.without(left_out)[0].beta
    betas = betas - betas.mean(axis=0)
    spent = between(reparam.packed, units[reparam.packed.rows.group]).shape[1]
    df, identity = max(count - max(spent, 1), 1), np.eye(betas.shape[1])
    freedom = Freedom(identity, identity[None] / np.sqrt(df))
    return betas.T @ betas * (count - 1) / count, freedom
