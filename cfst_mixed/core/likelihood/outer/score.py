"""The value and the score of Laplace's approximation, from the mode of the effects.

The value is the joint density at its mode, less half the log determinant of the
curvature there. The derivative of that last term is the sum over the groups of
tr(P ∇²score) / 2, which second differences of the integrator's score give. The mode
also moves with the parameters, and one more difference allows for that.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...numerics.linalg import Array, flip
from ..gaussian.normal import quadratic_scores, restriction
from .groups import FIRST_STEP, SECOND_STEP
from .mode import DensityAt

# A rough pass runs in single precision, and needs longer second and first steps.
_ROUGH_STEPS = (0.3, 1e-2)


class Shares(NamedTuple):
    """The log-likelihood and the score, divided among groups and outer effects."""

    of_groups: Array  # (batch, groups)
    of_effects: Array  # (batch, effects)
    group_scores: Array  # (batch, groups, size), with zeros for the outer factors
    level_scores: list[Array]  # (batch, levels, size of the part) for each factor


def shares(mode: DensityAt) -> Shares:
    """Return the log-likelihood and the score; NaN where a unit has no mode."""
    density, curvature = mode.density, mode.curvature
    second, first = _ROUGH_STEPS if density.rough else (SECOND_STEP, FIRST_STEP)
    # If the log density is quadratic, any step is exact, and the curvature does not
    # depend on v.
    second = 1.0 if density.quadratic else second
    # Symmetric moves have no bias of the first order, but take twice the passes.
    symmetric = not (density.quadratic or density.rough or density.packed.sampled)
    traces = [
        (design.mean_scores(G, at, curvature.inverse, second, symmetric) - at.scores)
        / second**2
        for design, G, at in zip(density.designs, density.G, mode.blocks, strict=True)
    ]
    scores = [at.scores + own for at, own in zip(mode.blocks, traces, strict=True)]
    of_effects = -(mode.v**2) / 2 - curvature.log_diagonal
    v, shift = mode.v, np.zeros(mode.v.shape)
    if not density.quadratic:
        pairs = zip(mode.blocks, traces, strict=True)
        slope = density.collect([at.rows_of(own) for at, own in pairs])
        # What is left of the way to the exact mode counts to the first order.
        of_effects += (slope + mode.gradient / 2) * mode.step
        v, shift = v + mode.step, curvature.solve(slope)
        for j, move in enumerate(density.offsets(shift + mode.step)):
            scores[j] += mode.blocks[j].slope(move, first)
    of_groups, of_beta = mode.loglike.copy(), np.zeros((0, *v.shape))
    if density.packed.reml:
        value, of_beta = _restrict(mode, scores)
        of_groups += value[:, None] / density.packed.n_groups
    of_groups[~curvature.valid.all(axis=1)] = np.nan
    by_level = _level_scores(mode, v, shift, of_beta)
    return Shares(of_groups, of_effects, _group_scores(mode, scores), by_level)


def _restrict(mode: DensityAt, scores: list[Array]) -> tuple[Array, Array]:
    """Add the derivatives of REML's term to the blocks' scores.

    Returns that term, and a root of what the error of β adds to the covariance of v.
    """
    left, solved, information = mode.regress_fixed()
    value, root = restriction(mode.density.packed, information)
    for at, own, total in zip(mode.blocks, left, scores, strict=True):
        columns = np.einsum("pbng,bpk->kbng", own, root, optimize=True)
        total += at.stacked(0 * at.offset, quadratic_scores(at.post, columns))
    return value, np.einsum("pbm,bpk->kbm", solved, root, optimize=True)


def _group_scores(mode: DensityAt, scores: list[Array]) -> Array:
    """Put each block's stacked scores at their groups and their parameters."""
    layout = mode.density.packed.layout
    inner = np.ones(layout.size, bool)
    for part in layout.outer:
        inner[layout.at[part.key]] = False
    out = np.zeros((*mode.loglike.shape, layout.size))
    for at, own in zip(mode.blocks, scores, strict=True):
        block, places = at.block, layout.places[at.block.stratum]
        beta = np.einsum("png,bng->pbg", block.X, at.rows_of(own))
        own = np.concatenate([beta, own[len(block.y) :]])
        out[:, block.groups[:, None], places[inner[places]]] = own.transpose(1, 2, 0)
    return out


def _level_scores(
    mode: DensityAt, v: Array, shift: Array, of_beta: Array
) -> list[Array]:
    """Return each level's score for the entries of its factor's covariance.

    It is Λ⁻ᵀ (E[v v'] - I) Λ⁻¹ / 2, where the mean of v is the mode plus ``shift``.
    """
    links, out = mode.links, []
    for j, part in enumerate(mode.density.packed.layout.outer):
        at, back = links.effects_of(j), mode.density.inverse_roots[j][:, None]
        cov = mode.curvature.inverse[:, links.entry(at[:, :, None], at[:, None])]
        excess = cov - np.eye(at.shape[1])
        excess += np.einsum("kbli,kblj->blij", of_beta[..., at], of_beta[..., at])
        half = (v / 2 + shift)[:, at, None] * v[:, at[:, None]]
        score = flip(back) @ (excess + half + flip(half)) @ back / 2
        out.append(part.free(score) * part.both_sides)
    return out
