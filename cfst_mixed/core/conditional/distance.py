"""The distribution of a group's squared Mahalanobis distance d.

With at most one skewing variable, d / n is F(n, ν). With more it is not: the square
of (|X1| + |X2|) / √2 has mean 1 + 2/π. Given U = 1, the generating function is

    E exp(s d) = θ^(n/2) (1 + h),    θ = 1 / (1 - 2s),

where 1 + h is 2^r times the probability of the positive orthant under the normal
distribution with covariance Λ + θ (I - Λ). It is inverted for d - x U along the path of
steepest descent of the symmetric case, which has a closed form. That gives

    P(d > x) = S(x) + f(x) (ν + x) / (ν + n) <h / s>,

where S and f are the tail and the density of n F(n, ν), and < > is a weighted sum
over the path. The density of d is f(x) (1 + <h>), with other weights.

The relative error is mostly below 1e-6. It reaches 1e-3 for a group of one row whose
Λ is singular.
"""

from __future__ import annotations

from itertools import combinations
from typing import Any

import numpy as np
from scipy import stats

from ..numerics.linalg import Array

_NORMAL_FROM = 1e7  # SciPy's F distribution loses digits beyond it
_GROUPS_AT_ONCE = 2048
_PATH_NODES, _PLACKETT_NODES = 32, 12
_NEWTON_STEPS = 60


def _rule(count: int) -> tuple[Array, Array]:
    """Return nodes and weights on (0, 1) that smooth a square root at 1."""
    u, weights = np.polynomial.legendre.leggauss(count)
    return 1 - (1 - u) ** 2 / 4, weights * (1 - u) / 2


def _symmetric(n: Array, nu: float) -> Any:
    return stats.chi2(n) if nu > _NORMAL_FROM else stats.f(n, nu, scale=n)


def _path(n: Array, nu: float) -> Array:
    """Return the path, and the tail's and the density's weights, (3, groups, nodes).

    Seen from the two branch points, s is at angles a and b with n a = ν b. The path
    is given as θ over its value at the saddle point, which leaves no x in it.
    """
    sizes, place = np.unique(n, return_inverse=True)
    n, (t, weights) = sizes[:, None], _rule(_PATH_NODES)
    ratio = n / nu
    a = t * np.minimum(np.pi / (1 + ratio), 12 / np.sqrt(n * (1 + ratio)))
    b = a * ratio
    common = (1 + ratio) / np.sin(a + b)
    near, far = common * np.sin(b) / ratio, common * np.sin(a)
    point = near * np.exp(-1j * a)
    slope = point * (ratio / np.tan(b) - (1 + ratio) / np.tan(a + b) - 1j)
    tail = weights * slope * np.exp(-(n * np.log(near) + nu * np.log(far)) / 2)
    density = tail / far * np.exp(-1j * b)
    total = density.imag.sum(axis=1, keepdims=True)
    return np.array([1 / point, tail / total, density / total])[:, place]


def _excess(theta: Array, Lambda: Array) -> Array:
    """Return h at θ (groups, nodes): the sum of the signs' even moments."""
    r = Lambda.shape[1]
    own = np.moveaxis(Lambda, 0, 2)[..., None]
    sd = [np.sqrt(own[i, i] + theta * (1 - own[i, i])) for i in range(r)]
    rho = {}
    for i, j in combinations(range(r), 2):
        rho[i, j] = rho[j, i] = (1 - theta) * own[i, j] / (sd[i] * sd[j])
    h: Any = 2 / np.pi * sum(np.arcsin(rho[pair]) for pair in combinations(range(r), 2))
    return h + _fourth_moment(rho) if r == 4 else h


def _fourth_moment(rho: dict[tuple[int, int], Array]) -> Array:
    """Return E of the product of four signs, by Plackett's path from independence."""
    total: Any = 0.0
    for t, weight in zip(*_rule(_PLACKETT_NODES), strict=True):
        c = {pair: t * value for pair, value in rho.items()}
        for i, j in combinations(range(4), 2):
            k, m = sorted({0, 1, 2, 3} - {i, j})
            free = 1 - c[i, j] ** 2
            kk, mm, km = (
                c.get((u, v), 1.0)
                - c[u, i] * c[v, i]
                - (c[u, j] - c[u, i] * c[i, j]) * (c[v, j] - c[v, i] * c[i, j]) / free
                for u, v in ((k, k), (m, m), (k, m))
            )
            given = np.arcsin(km / (np.sqrt(kk) * np.sqrt(mm)))
            total += weight * rho[i, j] / np.sqrt(free) * given
    return 4 / np.pi**2 * total


def _tail(x: Array, n: Array, nu: float, Lambda: Array) -> tuple[Array, Array]:
    """Return P(d > x) and the density, for r of at least 2."""
    x, parts = np.clip(x, 1e-100, 1e100), np.empty((2, len(x)))
    stretch = (1 + x / nu) / (1 + n / nu)
    for start in range(0, len(x), _GROUPS_AT_ONCE):
        at = slice(start, start + _GROUPS_AT_ONCE)
        path, tail, density = _path(n[at], min(nu, _NORMAL_FROM))
        theta = (x[at] / n[at] / stretch[at])[:, None] * path
        h = _excess(theta, Lambda[at])
        terms = np.array([tail * 2 * theta / (theta - 1), density]) * h
        parts[:, at] = terms.imag.sum(axis=2)
    symmetric = _symmetric(n, nu)
    f = symmetric.pdf(x)
    return np.clip(symmetric.sf(x) + f * stretch * parts[0], 0, 1), f * (1 + parts[1])


def survival(x: Array, n: Array, nu: float, Lambda: Array) -> Array:
    """Return P(d > x) for groups of n rows with the paper's Λ (groups, r, r)."""
    if Lambda.shape[1] < 2:
        return _symmetric(n, nu).sf(x)
    return _tail(x, n, nu, Lambda)[0]


def upper_point(alpha: float, n: Array, nu: float, Lambda: Array) -> Array:
    """Return the x at which `survival` is alpha."""
    sizes, place = np.unique(n, return_inverse=True)
    if Lambda.shape[1] < 2:
        return _symmetric(sizes, nu).isf(alpha)[place]
    kinds = np.c_[place, Lambda.reshape(len(n), -1)].round(12)
    _, first, kind = np.unique(kinds, axis=0, return_index=True, return_inverse=True)
    n, Lambda, share = n[first], Lambda[first], 2.0 ** Lambda.shape[1]
    # The density is at most 2^r times the symmetric one, which brackets the point.
    low, x, high = (
        _symmetric(sizes, nu).isf(p)[place[first]]
        for p in (1 - (1 - alpha) / share, alpha, alpha / share)
    )
    left = np.arange(len(x))
    for _ in range(_NEWTON_STEPS):
        now = x[left]
        p, density = _tail(now, n[left], nu, Lambda[left])
        low[left] = np.where(p > alpha, now, low[left])
        high[left] = np.where(p > alpha, high[left], now)
        with np.errstate(all="ignore"):
            new = now * np.exp(np.log(p / alpha) * p / (density * now))
        inside = (low[left] <= new) & (new <= high[left])
        x[left] = np.where(inside, new, np.sqrt(low[left] * high[left]))
        left = left[~inside | (np.abs(new - now) > 1e-5 * now)]
        if len(left) == 0:
            break
    return x[kind.ravel()]
