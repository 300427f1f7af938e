"""Standardised residuals of complete rows whose errors have their own tails."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import ndtri_exp

from ...likelihood.packed import PackedData
from ...likelihood.sampled.frame import Frame
from ...likelihood.sampled.guess import settle
from ...likelihood.sampled.likelihood import Sampled
from ...numerics.linalg import Array, flip
from ...numerics.t_table import LogCdf
from ...parts.parameters import Parameters
from ..effects import group_part


def joint(frame: Frame) -> tuple[Array, Array]:
    """Regress b and the variance components, in the caller's units, on x̃.

    Returns the slopes (cells, q + c, k + 1), and the scale (cells, c, c) that the
    components keep.
    """
    packed, params, block = frame.packed, frame.params, frame.piece.block
    errors, sigma2 = packed.layout.errors, packed.to_user(params).sigma2[0]
    slopes = np.repeat(packed.units.to_z @ frame.loading, len(frame.cells), axis=0)
    kept = np.zeros((len(slopes), 0, 0))
    if errors.components is not None:
        root = errors.component_root(params.psi)
        cross = np.tensordot(root @ root.T, block.V, 1)[:, None]
        on_errors = (
            errors.whiten(params.psi, block, cross).columns[:, 0].transpose(2, 0, 1)
        )
        slopes = np.concatenate([slopes, on_errors @ frame.cells.design], axis=1)
        kept = root @ root.T - on_errors @ flip(on_errors)
    return np.sqrt(sigma2) * slopes, sigma2 * kept


def standardised(
    packed: PackedData, params: Parameters, mean: Array, weights: Array
) -> Array:
    """Whiten what the effects ``mean`` leave, and take out the tails.

    A group's residuals are multiplied by the root of its weight. A row that has its
    own tails gets the normal score of its t probability.
    """
    rows, user, tails = (
        packed.rows,
        packed.to_user(params),
        packed.layout.error_tails,
    )
    resid = (rows.y - rows.X @ user.beta[0]) / rows.spread(user.more.get("log_scale"))
    resid = (resid - group_part(rows, mean)) / np.sqrt(user.sigma2[0])
    errors, out = replace(packed.layout.errors, components=None), np.empty(len(resid))
    for block in packed.blocks:
        white = errors.whiten(params.psi, block, block.gather(resid)[None, None])
        block.scatter(white.columns[0, 0], out)
    if tails is None or not tails.by_row:
        return out * np.sqrt(weights)
    tail = LogCdf(-np.abs(out)[None], params.get("nu_error")).value[0]
    return np.copysign(ndtri_exp(tail), out)


def quick_residuals(packed: PackedData, params: Parameters) -> Array:
    """Return about the `standardised` residuals, by EM in place of sampling."""
    size = packed.layout.q + packed.rows.V.shape[1]
    mean, v = np.empty((packed.n_groups, size)), np.empty(packed.n_groups)
    for form, frame in Sampled(packed).frames(params):
        found = settle(form, frame.cells, np.ones(len(frame.cells), bool))
        groups = frame.piece.block.groups
        mean[groups], v[groups] = (
            (joint(frame)[0] @ found.x[..., None])[..., 0],
            found.v,
        )
    return standardised(packed, params, mean, v[packed.rows.group])
