"""Starting values for the search among local maxima."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache
from itertools import product

import numpy as np

from ..likelihood.choice import likelihood_of
from ..likelihood.packed import PackedData
from ..numerics.families import HALF_NORMAL_VARIANCE
from ..numerics.linalg import Array, flip, matrix_power, symmetric_root
from ..optimiser.reparameterisation import Reparameterisation, tail_shift
from ..optimiser.settings import SETTINGS
from ..parts.layout import Layout
from ..parts.parameters import Parameters

_TURN = 0.3  # radians: enough to leave a maximum, but not to pass its neighbour


def embed(layout: Layout, params: Parameters) -> Parameters:
    """Return a symmetric model's parameters in this layout, with Δ = 0."""
    Delta = np.zeros((len(params), layout.q, layout.r))
    nu = params.nu if layout.nu is None else np.full(len(params), layout.nu)
    return replace(params, Delta=Delta, nu=nu)


def with_skew(
    reparam: Reparameterisation,
    base: Parameters,
    directions: Array,
    share: Array | float = SETTINGS.skew_share,
) -> Parameters:
    """Point Δ along each direction (starts, q, r), at about the spread of ``base``."""
    layout = reparam.packed.layout
    borrowed = 0.05 if layout.effects.size else 0.5  # with no D, σ² has all the spread
    total = base.total_scale[0] + borrowed * reparam.scaling.noise
    if layout.skewness.mask.all():
        Delta = symmetric_root(total) @ directions
    else:
        Delta = layout.skewness.full(
            layout.skewness.free(directions) @ layout.skewness.axes(reparam.scaling)
        )
    size = np.linalg.norm(matrix_power(total, -0.5) @ Delta, 2, axis=(1, 2))
    Delta *= (np.sqrt(share / HALF_NORMAL_VARIANCE) / size)[:, None, None]
    D = (total - HALF_NORMAL_VARIANCE * Delta @ flip(Delta)) * layout.effects.mask
    skewed = replace(base.repeat(len(directions)), root=symmetric_root(D), Delta=Delta)
    return same_bulk(reparam.packed, skewed, base)


def same_bulk(packed: PackedData, new: Parameters, old: Parameters) -> Parameters:
    """Move β so that most rows stay in place, where heavy tails would drag the mean."""
    move = tail_shift(packed, old) - tail_shift(packed, new)
    return replace(new, beta=new.beta + move)


def neighbours(reparam: Reparameterisation, best: Parameters) -> Parameters:
    """Return starts for the maxima that tend to lie close to this one.

    They have a D of lower rank, with Δ taking up the spread, or one column of Δ
    negated, or two columns rotated a little, which keeps ΔΔ'.
    """
    layout = reparam.packed.layout
    values, axes = layout.effects.spectrum(reparam.scaling, best)
    found = []
    for j in np.flatnonzero(values > 1e-4):
        kept = np.where(values > values[j], np.sqrt(np.abs(values)), 0.0)
        lower = layout.effects.along(reparam.scaling, best, kept, axes)
        found.append(replace(lower, Delta=1.1 * best.Delta))
    for signs in 1 - 2 * np.eye(layout.r):
        found.append(replace(best, Delta=best.Delta * signs))
    if layout.r == 2 and layout.skewness.mask.all():
        across = best.Delta[..., ::-1] * [1, -1]
        for angle in (_TURN, -_TURN):
            Delta = np.cos(angle) * best.Delta + np.sin(angle) * across
            found.append(replace(best, Delta=Delta))
    return same_bulk(reparam.packed, Parameters.join(found), best)


def _unit(directions: Array) -> Array:
    return directions / np.linalg.norm(directions, axis=1, keepdims=True)


@lru_cache(maxsize=64)
def _spread_out(q: int, r: int, count: int) -> Array:
    """Choose sets of r directions that lie far from one another, in any order."""
    pool = _unit(np.random.default_rng(0).standard_normal((40 * count, q, r)))
    chosen, nearness = [0], np.full(len(pool), -np.inf)
    while len(chosen) < count:
        cosines = flip(pool) @ pool[chosen[-1]]
        both = cosines.max(axis=1).sum(axis=1) + cosines.max(axis=2).sum(axis=1)
        nearness = np.maximum(nearness, both)
        chosen.append(int(nearness.argmin()))
    return pool[chosen]


def directions(layout: Layout, count: int) -> Array:
    """Return a fixed design of up to ``count`` directions for Δ, (starts, q, r)."""
    q, r = layout.q, layout.r
    if layout.skewness.mask.sum(axis=0).max() == 1:
        # Each column has only a sign. Unequal sizes let each one lead in turn.
        signs = np.array(list(product([1.0, -1.0], repeat=r)))
        sizes = np.vstack([np.ones(r), 0.3 + 0.7 * np.eye(r)])[
            int(q == 1) : 1 if r == 1 and q > 1 else None
        ]
        return (sizes[:, None] * signs).reshape(-1, 1, r) * layout.skewness.mask
    if q > 2 or r > 2:
        return _spread_out(q, r, count if r > 1 else min(count, 6 * q))
    angles = np.arange(8) * np.pi / 4
    apart = (
        np.pi
        / 2
        * np.array([1.0, 0.4, 1.6, 0.1])[: 1 if r == 1 else max(count // 8, 1)]
    )
    turns = (angles + np.arange(len(apart))[:, None] * np.pi / 8)[..., None]
    turns = (turns + apart[:, None, None] * np.arange(r)).reshape(-1, r)
    return np.stack([np.cos(turns), np.sin(turns)], axis=1)


def random_starts(
    reparam: Reparameterisation, base: Parameters, count: int, rng: np.random.Generator
) -> Parameters:
    """Draw the direction and strength of the skewness, ν, and the error model."""
    layout = reparam.layout
    if layout.stratified:
        out, packed = base.repeat(count), reparam.packed
        for stratum, own in enumerate(base.by_stratum):
            inside = Reparameterisation.around(likelihood_of(packed.pooled()), own)
            out = out.with_stratum(stratum, random_starts(inside, own, count, rng))
        return same_bulk(reparam.packed, out.set(beta=base.beta.repeat(count, 0)), base)
    if layout.r:
        directions = rng.standard_normal((count, layout.q, layout.r))
        starts = with_skew(reparam, base, directions, rng.uniform(0.3, 0.98, count))
    else:
        starts = base.repeat(count)
    nu = starts.nu if layout.nu else 1 + np.exp(rng.uniform(-0.5, 3.5, count))
    return replace(
        starts,
        sigma2=starts.sigma2 * np.exp(rng.normal(0, 0.3, count)),
        root=starts.root * np.exp(rng.normal(0, 0.3, (count, 1, layout.q))),
        psi=starts.psi + rng.normal(0, 0.4, starts.psi.shape),
        nu=nu,
    )
