"""The evidence of outliers where no closed form gives it.

Under separate tails, `reference` simulates the distribution of a group's distance,
which is the paper's quadratic form. Half of the draws push one mixing variable, or the
normal part's length, far into its tail, and all are reweighted. So the relative error
of a probability is about 5%, down to 1e-6.

In a fit whose groups each have one weight, `stray_evidence` asks whether single rows
stray. Under that model, what the random effects leave of a group's errors points in a
uniform direction, whatever the group's weight. A stray row turns it toward that row's
own axis. The ratio of the two densities has mean 1 under the model, so the chance that
the product over groups exceeds K is at most 1 / K.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from scipy.special import chdtri, expit, logit, logsumexp

from ..likelihood.packed import PackedData
from ..likelihood.posterior import Posterior, posteriors
from ..likelihood.sampled.importance import Sampled
from ..likelihood.sampled.integrals import Form
from ..numerics.linalg import Array, flip
from ..parts.error_distribution import ErrorDistribution
from ..parts.parameters import Parameters
from .sampled_predictive import stretch_at

SMALLEST = 1e-6  # of the probabilities that have that error
_DRAWS = 16_384  # They give that error.
_DEPTH = np.log(10 / SMALLEST)  # Draws are pushed as far as this log probability.
_ENTRIES_AT_ONCE = 2_000_000  # to bound the memory

# The alternatives are a grid of what a stray row adds to its variance, and of the share
# of rows that stray. Any grid keeps the bound, and this one spans the usual slips.
_ADDED = np.array([10.0, 100.0, 1000.0])[:, None, None]
_SHARES = np.array([0.005, 0.03])[:, None, None]


def _stretch(df: float, uniform: Array) -> Array:
    """Interpolate `stretch_at`, which is too slow for so many draws."""
    grid = np.linspace(-30, 15, 1000)
    return np.exp(np.interp(logit(uniform), grid, np.log(stretch_at(df, expit(grid)))))


@lru_cache(maxsize=4)
def _draws(
    n: int, form: Form, nu: float, nu_error: float, slant: float
) -> tuple[Array, Array, Array]:
    """Return weights, x (k, draws) and whitened errors (n, draws) over σ."""
    rng, count = np.random.default_rng(n), 2 + (1 if form.normal_rows else n)
    share = np.r_[1 / 4, 1 / 4, np.full(count - 2, 1 / 2 / (count - 2))]
    share *= np.r_[1, nu < 1e8, np.full(count - 2, nu_error < 1e8)]
    share /= share.sum()
    half, uniform = _DRAWS // 2, rng.uniform(1e-13, 1 - 1e-7, (count, _DRAWS))
    even = (np.arange(half) + 0.5) / half
    golden = np.arange(half) * (np.sqrt(5) - 1) / 2 % 1
    pushed = np.searchsorted(share.cumsum(), golden * 0.999999, "right")
    uniform[pushed, np.arange(half)] = np.exp(-_DEPTH * even)
    weight = 1 / (1 + share @ ((uniform > np.exp(-_DEPTH)) / (_DEPTH * uniform)))
    normal = rng.standard_normal((form.size + n * (1 + form.skewed), _DRAWS))
    normal *= np.sqrt(chdtri(len(normal), uniform[0]) / (normal * normal).sum(axis=0))
    x, errors, skewing = np.split(normal, [form.size, form.size + n])
    x[form.unbounded :] = np.abs(x[form.unbounded :])
    x[form.effects] *= _stretch(nu, uniform[1])
    errors *= (stretch := _stretch(nu_error, uniform[2:]))
    if form.skewed:
        own = ErrorDistribution(np.array([nu_error]), np.array([slant]))
        errors += own.given_mixing(stretch, np.abs(skewing))
    return weight / weight.sum(), x, errors


def _simulated(
    packed: PackedData, params: Parameters
) -> Iterator[tuple[Array, Array, Array, Array]]:
    """Yield groups, their kinds of design, the weights, and each kind's distances."""
    for integrand in Sampled(packed.uncensored()).integrands(params):
        block, form, own = integrand.block, integrand.form, integrand.errors
        shape = integrand.params.nu[0], own.df[0], own.slants[0]
        for n in np.unique(block.size):
            chosen = np.flatnonzero(block.size == n)
            design = integrand.integrals.design[chosen, :, :-1] * own.spread
            design = design if form.normal_rows else design[:, :n]
            flat = design.reshape(len(chosen), -1)
            _, first, kind = np.unique(
                flat, axis=0, return_index=True, return_inverse=True
            )
            basis, sizes, turn = np.linalg.svd(-design[first], full_matrices=False)
            basis, sizes, turn = basis[..., :n], sizes[:, :n, None], turn[:, :n]
            if form.normal_rows:  # The errors are spherical, so any basis will do.
                basis = np.tile(np.eye(n, len(sizes[0])), (len(first), 1, 1))
            weight, x, errors = _draws(int(n), form, *map(float, shape))
            squares, kind = (errors * errors).sum(axis=0), kind.ravel()
            step = max(_ENTRIES_AT_ONCE // (_DRAWS * max(form.size, 1)), 1)
            for start in range(0, len(first), step):
                at = slice(start, start + step)
                along = flip(basis[at]) @ errors
                total = (along + (sizes[at] * turn[at]) @ x) ** 2 / (1 + sizes[at] ** 2)
                rest = np.maximum(squares - (along * along).sum(axis=1), 0)
                here = (kind >= start) & (kind < start + step)
                groups = block.groups[chosen[here]]
                yield groups, kind[here] - start, weight, rest + total.sum(axis=1)


def reference(
    packed: PackedData, params: Parameters, seen: Array, alpha: float
) -> tuple[Array, Array]:
    """Return the chance of a distance beyond ``seen``, and the upper alpha points."""
    chance, point = np.empty((2, packed.n_groups))
    for groups, kind, weight, distances in _simulated(packed, params):
        for j, own in enumerate(distances):
            order = np.argsort(own)
            beyond = weight[order][::-1].cumsum()[::-1]
            at = groups[kind == j]
            chance[at] = np.interp(seen[at], own[order], beyond, 1.0, 0.0)
            point[at] = np.interp(-alpha, -beyond, own[order])
    return np.minimum(chance, 1), point


def _log_ratios(post: Posterior) -> Array:
    """Return the block's log density ratio under each alternative."""
    present, size = post.block.present, post.block.size
    own = np.maximum(present - (post.Q[:, 0] ** 2).sum(axis=0), 0)  # 1 - leverage
    spare, squares = np.rint(own.sum(axis=0)), post.remainder[0] ** 2
    pull = _ADDED * squares / squares.sum(axis=0) / (1 + _ADDED * own)
    logs = -(spare * np.log1p(-pull) + np.log1p(_ADDED * own)) / 2
    one = logsumexp(logs, axis=1, b=present / size)
    clean = size * np.log1p(-_SHARES)
    ratios = np.logaddexp(clean, np.log(-np.expm1(clean)) + one)
    return np.where((spare >= 2) & np.isfinite(ratios), ratios, 0).sum(axis=2)


def stray_evidence(packed: PackedData, params: Parameters) -> float:
    """Return the log of the product of the groups' ratios, for independent errors."""
    each = np.sum([_log_ratios(post) for _, post in posteriors(packed, params)], axis=0)
    return float(logsumexp(each) - np.log(each.size))
