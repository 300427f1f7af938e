"""Starting values for the search among local maxima, also for a model with strata.

Given β and the other shared parts, the strata are separate models. So each can have
the whole search of a model without strata, and their best maxima together are a start
that a search of the joint model would seldom find.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np

from ..conditional.whole_model import conditional_of
from ..data.rows import Rows
from ..likelihood.base import likelihood_of
from ..likelihood.packed import PackedData, tail_shift
from ..numerics.families import HALF_NORMAL_VARIANCE
from ..numerics.linalg import Array, flip, matrix_power, symmetric_root, triangle
from ..parts.fixed_effects import Mean
from ..parts.layout import Layout
from ..parts.parameters import Parameters
from .reparameterisation import Reparameterisation
from .settings import SETTINGS

_TURN = 0.3  # radians: enough to leave a maximum, but not to pass its neighbour

# Fits a model without strata, and returns its maximum in inner units.
Maximise = Callable[[PackedData], Parameters]
_RANK = 1e-8  # a singular value of the inner X below this is rounding error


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
        axes = layout.skewness.axes(reparam.scaling)
        Delta = layout.skewness.full(layout.skewness.free(directions) @ axes)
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


@lru_cache(maxsize=64)
def _spread_out(q: int, r: int, count: int) -> Array:
    """Choose sets of r directions that lie far from one another, in any order."""
    pool = np.random.default_rng(0).standard_normal((40 * count, q, r))
    pool /= np.linalg.norm(pool, axis=1, keepdims=True)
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
        sizes = np.vstack([np.ones(r), 0.3 + 0.7 * np.eye(r)])
        sizes = sizes[int(q == 1) : 1 if r == 1 and q > 1 else None]
        return (sizes[:, None] * signs).reshape(-1, 1, r) * layout.skewness.mask
    if q > 2 or r > 2:
        return _spread_out(q, r, count if r > 1 else min(count, 6 * q))
    angles = np.arange(8) * np.pi / 4
    gaps = 1 if r == 1 else max(count // 8, 1)
    apart = np.pi / 2 * np.array([1.0, 0.4, 1.6, 0.1])[:gaps]
    turns = (angles + np.arange(len(apart))[:, None] * np.pi / 8)[..., None]
    turns = (turns + apart[:, None, None] * np.arange(r)).reshape(-1, r)
    return np.stack([np.cos(turns), np.sin(turns)], axis=1)


def random_starts(
    reparam: Reparameterisation, base: Parameters, count: int, rng: Any
) -> Parameters:
    """Draw the direction and strength of the skewness, ν, and the error model."""
    layout, rng = reparam.layout, np.random.default_rng(rng)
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


def _without_shared(pooled: PackedData, inner: Parameters) -> Rows:
    """Take a pooled fit's outer effects and factors of the spread out of its rows."""
    rows, user = pooled.rows, pooled.to_user(inner)
    outer = rows.outer_part(conditional_of(pooled, inner).outer) if rows.outer else 0.0
    spread = pooled.layout.spread(user, rows) * np.ones(pooled.n_rows)
    spread /= np.exp(np.log(spread).mean())
    X = rows.X @ pooled.rescaling.to_x / spread[:, None]
    rows = replace(pooled.weighted(rows, inner), X=X, outer=(), columns={})
    return rows.shifted(outer, spread)


def _alone(
    packed: PackedData, rows: Rows, maximise: Maximise
) -> tuple[Parameters, Array]:
    """Fit one stratum. Return its parameters in the whole model's units, and means."""
    _, sizes, axes = np.linalg.svd(triangle(rows.X))
    X = rows.X @ axes[sizes > _RANK * np.sqrt(len(rows.y))].T
    layout = packed.layout.within
    layout = layout.without(p for p in layout.parts[1:] if p.shared)
    layout = layout.swapped(Mean(("",) * X.shape[1]))
    own = PackedData.of(replace(rows, X=X), layout)
    user = own.to_user(maximise(own))
    centred = user.set(beta=packed.rescaling.origin[None])
    return layout.to_inner(packed.rescaling, centred), X @ user.beta[0]


def stratified_starts(packed: PackedData, maximise: Maximise) -> Parameters:
    """Return the pooled fit, and the points that the strata's own fits make."""
    layout, rescaling, pooled = packed.layout, packed.rescaling, packed.pooled().by_ml()
    common = maximise(pooled)
    whole = replace(_without_shared(pooled, common), stratum=packed.rows.stratum)
    strata = [whole.in_stratum(s)[2] for s in range(len(layout.strata))]
    starts = [layout.adopt(common)]

    def joined(own: list[Parameters], beta: Array) -> Parameters:
        out = starts[0]
        for stratum, params in enumerate(own):
            out = out.with_stratum(stratum, params)
        beta = beta - rescaling.origin @ rescaling.from_x.T
        return out.set(beta=beta[None] / rescaling.scale)

    # Each stratum first has fixed effects of its own. β is the nearest to them all.
    own, means = zip(*(_alone(packed, rows, maximise) for rows in strata), strict=True)
    X, mean = np.vstack([rows.X for rows in strata]), np.concatenate(means)
    beta = np.linalg.lstsq(X, mean, rcond=None)[0]
    starts.append(joined(list(own), beta))
    # If the strata share a coefficient, their best skewness may depend on its value.
    if layout.r and np.abs(X @ beta - mean).max() > _RANK * rescaling.scale:
        held = [replace(r.shifted(r.X @ beta), X=r.X[:, :0]) for r in strata]
        starts.append(joined([_alone(packed, r, maximise)[0] for r in held], beta))
    return Parameters.join(starts[::-1])
