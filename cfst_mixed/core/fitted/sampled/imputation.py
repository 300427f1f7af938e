"""One draw of the censored rows, given the data.

The completed rows have the model's own distribution, so a check that is calibrated
without limits is calibrated on them too. The random numbers are fixed, and are handed
out by the ranks of the residuals, so that labels and the order of rows do not matter.
"""

from __future__ import annotations

import numpy as np

from ...likelihood.sampled.blocks import group_ranks, row_ranks
from ...likelihood.sampled.likelihood import Sampled
from ...likelihood.sampled.moments import GivenData
from ...numerics.linalg import Array
from ...parts.parameters import Parameters

_POINTS = 32  # in each run of the sample from which one draw is picked by its weight
_AT_ONCE = 256  # groups, to bound the memory


def _draw(
    given: GivenData, chosen: Array, of_group: Array, of_row: Array
) -> tuple[Array, Array]:
    """Return some groups' arguments of `Integrand.beyond_limits`, at these uniforms."""
    integrals, block = given.integrand.integrals[chosen], given.integrand.block
    weight, v, x = given.sample(chosen, _POINTS)
    before = weight.cumsum(axis=1)[:, :-1] < of_group[block.groups[chosen], None]
    every, pick = np.arange(len(chosen)), before.sum(axis=1)
    x, root = x[every, :, pick], np.sqrt(v[every, pick])[:, None]
    limits = (integrals.design @ x[..., None])[..., 0] * root
    at = group, row = np.nonzero(integrals.side)
    drawn, own = limits.copy(), integrals.distribution(given.mixture.form)
    uniform = of_row[block.index[row, chosen[group]]]
    drawn[at] = own.draw_beyond(limits[at], integrals.side[at], uniform)
    return (drawn - limits) / root, x


def completed(likelihood: Sampled, params: Parameters) -> Array:
    """Return the response with a draw for each censored row."""
    packed, rng = likelihood.packed, np.random.default_rng(20_211)
    rows, beyond = packed.rows, np.zeros(packed.n_rows)
    uniforms = [
        1 - rng.random(len(a))[a] for a in (group_ranks(packed), row_ranks(packed))
    ]
    for given in likelihood.given(params):
        integrand = given.integrand
        groups, length, columns = integrand.integrals.design.shape
        by_row, x = np.zeros((groups, length)), np.zeros((groups, columns))
        censored = np.flatnonzero(integrand.sampled.side.any(axis=0))
        for start in range(0, len(censored), _AT_ONCE):
            chosen = censored[start : start + _AT_ONCE]
            by_row[chosen], x[chosen] = _draw(given, chosen, *uniforms)
        integrand.block.scatter(integrand.beyond_limits(by_row, x), beyond)
    return rows.response + beyond
