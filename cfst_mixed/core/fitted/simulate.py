"""New responses from a fitted model, for the same design."""

from __future__ import annotations

import numpy as np

from ..likelihood.packed import PackedData
from ..numerics.families import draw_mixing
from ..numerics.linalg import Array
from ..parts.parameters import Parameters


def _within_groups(
    packed: PackedData, user: Parameters, rng: np.random.Generator
) -> Array:
    """Draw each row's Zb + ε, by the representation in Section 3.1 of the paper."""
    rows, layout, count = packed.rows, packed.layout, packed.n_groups
    if layout.stratified:
        out = np.empty(packed.n_rows)
        for stratum in np.unique(np.asarray(rows.stratum)):
            out[rows.stratum == stratum] = _within_groups(
                packed.in_stratum(stratum), user.in_stratum(stratum), rng
            )
        return out
    stretch = draw_mixing(float(user.nu[0]), count, rng)
    symmetric = rng.standard_normal((count, layout.q)) @ user.root[0].T
    skewing = np.abs(rng.standard_normal((count, layout.r))) * stretch[:, None]
    b = symmetric * stretch[:, None] + (skewing + user.centring[0]) @ user.Delta[0].T
    errors = np.empty(packed.n_rows)
    for block in packed.blocks:
        noise = layout.errors.draw(user.psi, block, rng)
        block.scatter(noise / (block.root_weight + ~block.present), errors)
    if (tails := layout.error_tails) is None:
        errors *= stretch[rows.group]
    else:
        own = np.arange(packed.n_rows) if tails.by_row else rows.group
        errors *= draw_mixing(float(user.get(tails.key)[0]), own.max() + 1, rng)[own]
    effects = np.einsum("nk,nk->n", rows.Z, b[rows.group])
    return effects + np.sqrt(user.sigma2[0]) * errors


def simulate(packed: PackedData, user: Parameters, rng: np.random.Generator) -> Array:
    """Draw one response, with new random effects, in the caller's row order.

    A value beyond a limit of detection is reported as that limit.
    """
    rows, layout = packed.rows, packed.layout
    random = _within_groups(packed, user, rng)
    outer = [
        rng.standard_normal((part.levels, len(part.mask))) @ user.get(part.key)[0].T
        for part in layout.outer
    ]
    y = rows.X @ user.beta[0] + rows.outer_part(outer)
    y += random * layout.spread(user, rows)
    return y if rows.lower is None else np.clip(y, rows.lower, rows.upper)
