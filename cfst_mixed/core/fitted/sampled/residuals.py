"""The effects and the standardised residuals, when the errors have their own tails."""

from __future__ import annotations

import numpy as np

from ...likelihood.packed import PackedData
from ...likelihood.sampled.first_proposal import find_mode
from ...likelihood.sampled.integrand import Integrand, without_components
from ...likelihood.sampled.likelihood import Sampled
from ...likelihood.standardise import Standardised
from ...numerics.linalg import Array, flip
from ...parts.errors.distribution import ErrorDistribution
from ...parts.parameters import Parameters
from ..effects import group_part


def effects_on_draws(integrand: Integrand) -> tuple[Array, Array]:
    """Regress b and the variance components, in the caller's units, on x̃.

    Returns the slopes (groups, q + c, k + 1), and the scale matrix (groups, c, c) that
    the components keep given x̃. They keep none if they are drawn themselves.
    """
    packed, params, block = integrand.packed, integrand.params, integrand.block
    errors, sigma2 = packed.layout.errors, packed.to_user(params).sigma2[0]
    drawn, b = np.split(integrand.loading[0], [integrand.form.components])
    slopes = np.tile(np.vstack([packed.units.to_z @ b, drawn]), (len(block.size), 1, 1))
    kept = np.zeros((len(slopes), len(drawn), len(drawn)))
    if errors.components is not None and not len(drawn):
        root = errors.component_root(params.psi)
        cross = np.tensordot(root @ root.T, block.V, 1)[:, None]
        white = errors.whiten(params.psi, block, cross).columns[:, 0].transpose(2, 0, 1)
        slopes = np.concatenate([slopes, white @ integrand.integrals.design], axis=1)
        kept = root @ root.T - white @ flip(white)
    return np.sqrt(sigma2) * slopes, sigma2 * kept


def standardised(
    packed: PackedData, params: Parameters, mean: Array, weights: Array
) -> Array:
    """Whiten what the effects ``mean`` leave of complete rows, and take out the tails.

    A group's residuals are multiplied by the root of its weight. A row that has its
    own tails gets the normal score of its probability.
    """
    rows, layout, user = packed.rows, packed.layout, packed.to_user(params)
    fitted = rows.X @ user.beta[0] + layout.spread(user, rows) * group_part(rows, mean)
    resid = (rows.y - fitted) / (packed.units.scale * np.sqrt(params.sigma2[0]))
    out, plain = np.empty(len(resid)), without_components(layout)
    for block in packed.blocks:
        own = Standardised(plain, block, params, block.gather(resid)[None, None])
        block.scatter(own.e[0, 0], out)
    if layout.error_tails is None or not layout.error_tails.by_row:
        return out * np.sqrt(weights)
    return ErrorDistribution.of(params).normal_scores(out)


def quick_effects(packed: PackedData, params: Parameters) -> tuple[Array, Array]:
    """Return each group's approximate effects and weight, by EM and not by sampling."""
    size = packed.layout.q + packed.rows.V.shape[1]
    mean, v = np.empty((packed.n_groups, size)), np.empty(packed.n_groups)
    for own in Sampled(packed).integrands(params):
        found = find_mode(own.form, own.integrals, np.ones(len(own.integrals), bool))
        mean[own.block.groups] = (effects_on_draws(own)[0] @ found.x[..., None])[..., 0]
        v[own.block.groups] = found.v
    return mean, v


def quick_residuals(packed: PackedData, params: Parameters) -> Array:
    """Return about the `standardised` residuals, from `quick_effects`."""
    mean, v = quick_effects(packed, params)
    return standardised(packed, params, mean, v[packed.rows.group])
