"""New responses from a fitted model, for the same design."""

from __future__ import annotations

import numpy as np

from ..likelihood.packed import PackedData
from ..numerics.families import draw_mixing
from ..numerics.linalg import Array
from ..parts.error_distribution import ErrorDistribution
from ..parts.parameters import Parameters
from ..parts.row_variance import RowVariance


def _errors(
    packed: PackedData, user: Parameters, stretch: Array, rng: np.random.Generator
) -> Array:
    """Draw the errors and the variance components, given each group's 1/√U."""
    rows, model, tails = packed.rows, packed.layout.errors, packed.layout.error_tails
    own, by_row = ErrorDistribution.of(user), tails is not None and tails.by_row
    serial, psi = model.correlation, model.of("correlation", user.psi)
    errors, normal = np.empty(len(rows.y)), np.empty((packed.n_groups, rows.V.shape[1]))
    for block in packed.blocks:
        noise = rng.standard_normal(block.y.shape) * block.present
        block.scatter(serial.colour(psi, block, noise) if serial else noise, errors)
        if not by_row:
            normal[block.groups] = rng.standard_normal(block.V.shape[::2]).T
    if tails is not None:
        stretch = draw_mixing(own.df[0], len(errors) if by_row else len(stretch), rng)
    stretch = stretch if by_row else stretch[rows.group]
    errors *= stretch
    if own.slant is not None:
        errors += own.given_mixing(stretch, np.abs(rng.standard_normal(len(errors))))
    variance = RowVariance(packed.layout, user, rows).error
    errors *= np.sqrt(variance / (serial.variance(psi, rows.time) if serial else 1))
    if by_row:  # then the variance components have no mixing variable
        normal, stretch = rng.standard_normal(normal.shape), np.ones(1)
    components = normal @ model.component_root(user.psi).T * np.sqrt(user.sigma2[0])
    return errors + stretch * np.einsum("nc,nc->n", rows.V, components[rows.group])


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
    effects = np.einsum("nk,nk->n", rows.Z, b[rows.group])
    return effects + _errors(packed, user, stretch, rng)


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
