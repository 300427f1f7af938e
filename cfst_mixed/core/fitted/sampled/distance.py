"""The law of a group's distance under separate tails, by simulation.

The distance is the paper's quadratic form. Half of the draws push one mixing
variable, or the normal part's length, far into its tail, and all are reweighted. So
the relative error of a probability is about 5%, down to 1e-6.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from scipy.special import chdtri, gammaincinv

from ...likelihood.packed import PackedData
from ...likelihood.sampled.likelihood import Sampled
from ...numerics.linalg import Array, flip
from ...parts.parameters import Parameters

SMALLEST = 1e-6  # of the probabilities that have that error
_DRAWS = 16_384
_DEPTH = np.log(1e7)  # the log of the smallest probability that is pushed to
_CELLS_AT_ONCE = 2_000_000


def _stretch(df: float, uniform: Array) -> Array:
    """Return a mixing variable to the power -1/2, at these probabilities."""
    if df > 1e8:
        return np.ones(uniform.shape)
    grid = np.linspace(-30, 15, 1000)
    value = gammaincinv(df / 2, 1 / (1 + np.exp(-grid))) / (df / 2)
    log = np.log(np.maximum(value, 1e-200))
    return np.exp(-np.interp(np.log(uniform / (1 - uniform)), grid, log) / 2)


@lru_cache(maxsize=4)
def _draws(
    n: int, q: int, r: int, nu: float, nu_error: float, by_row: bool
) -> tuple[Array, Array, Array]:
    """Return weights, x (k, draws) and whitened errors (n, draws)."""
    rng, count = np.random.default_rng(n), 2 + (n if by_row else 1)
    share = np.r_[1 / 4, 1 / 4, np.full(count - 2, 1 / 2 / (count - 2))]
    share *= np.r_[1, nu < 1e8, np.full(count - 2, nu_error < 1e8)]
    share /= share.sum()
    half, uniform = _DRAWS // 2, rng.uniform(1e-13, 1 - 1e-7, (count, _DRAWS))
    even = (np.arange(half) + 0.5) / half
    pushed = np.searchsorted(
        share.cumsum(), np.arange(half) * (np.sqrt(5) - 1) / 2 % 1 * 0.999999, "right"
    )
    uniform[pushed, np.arange(half)] = np.exp(-_DEPTH * even)
    weight = 1 / (1 + share @ ((uniform > np.exp(-_DEPTH)) / (_DEPTH * uniform)))
    normal = rng.standard_normal((q + r + n, _DRAWS))
    normal *= np.sqrt(chdtri(len(normal), uniform[0]) / (normal * normal).sum(axis=0))
    normal[q : q + r] = np.abs(normal[q : q + r])
    x = normal[: q + r] * _stretch(nu, uniform[1])
    return weight / weight.sum(), x, normal[q + r :] * _stretch(nu_error, uniform[2:])


def _simulated(
    packed: PackedData, params: Parameters
) -> Iterator[tuple[Array, Array, Array, Array]]:
    """Yield groups, their kinds of design, the weights, and each kind's distances."""
    tails = float(params.nu[0]), float(params.get("nu_error")[0])
    for form, frame in Sampled(packed).frames(params):
        block, k = frame.piece.block, form.q + form.r
        for n in np.unique(block.size):
            own = np.flatnonzero(block.size == n)
            design = frame.cells.design[own, :, :k]
            if not form.exact:
                design = design[:, :n]
            flat = design.reshape(len(own), -1)
            _, first, kind = np.unique(
                flat, axis=0, return_index=True, return_inverse=True
            )
            basis, sizes, turn = np.linalg.svd(design[first], full_matrices=False)
            basis, sizes, turn = basis[..., :n], sizes[:, :n, None], turn[:, :n]
            if form.exact:  # the errors are spherical
                basis = np.broadcast_to(
                    np.eye(n, len(sizes[0])), (len(first), n, len(sizes[0]))
                )
            weight, x, errors = _draws(int(n), form.q, form.r, *tails, not form.exact)
            squares, kind = (errors * errors).sum(axis=0), kind.ravel()
            step = max(_CELLS_AT_ONCE // (_DRAWS * max(k, 1)), 1)
            for start in range(0, len(first), step):
                at = slice(start, start + step)
                along = flip(basis[at]) @ errors
                total = (along + (sizes[at] * turn[at]) @ x) ** 2 / (1 + sizes[at] ** 2)
                rest = np.maximum(squares - (along * along).sum(axis=1), 0)
                here = (kind >= start) & (kind < start + step)
                yield (
                    block.groups[own[here]],
                    kind[here] - start,
                    weight,
                    rest + total.sum(axis=1),
                )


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
