"""New responses from a fitted model, for the same design."""

from __future__ import annotations

import numpy as np

from ..likelihood.packed import PackedData
from ..numerics.families import draw_mixing
from ..numerics.linalg import Array
from ..parts.parameters import Parameters


def simulate(packed: PackedData, user: Parameters, rng: np.random.Generator) -> Array:
    """Draw one response, with new random effects, in the caller's row order.

    A value beyond a limit of detection is reported as that limit.
    """
    rows, layout, count = packed.rows, packed.layout, packed.n_groups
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
    random = np.einsum("nk,nk->n", rows.Z, b[rows.group])
    random += np.sqrt(user.sigma2[0]) * errors
    outer = [
        rng.standard_normal((part.levels, len(part.mask))) @ user.get(part.key)[0].T
        for part in layout.outer
    ]
    y = rows.X @ user.beta[0] + rows.outer_part(outer)
    y += random * rows.spread(user.more.get("log_scale"))
    return y if rows.lower is None else np.clip(y, rows.lower, rows.upper)
