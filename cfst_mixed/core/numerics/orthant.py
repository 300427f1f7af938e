"""log P(T <= x) for standard t vectors, with its derivatives, for many x at once.

After whitening, {T <= x} is a cone in a spherical distribution. The divergence theorem
turns its probability into one-dimensional integrals of elementary functions
along the cone's edges. Each runs outward from a point of the cone, so no term
dwarfs the answer and the deep tails keep their relative accuracy. Above three
dimensions one variable is integrated out by a fixed rule.

Derivatives in the degrees of freedom m hold x fixed. They use the same nodes.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from .families import log_t_constant
from .linalg import Array, diagonal, outer
from .quadrature import FINE, Rule

_CACHE_ENTRIES = 30_000  # nodes x integrals in one pass, so that it stays in cache
# So many integrals come from large data, whose threads need long calls to overlap.
_MANY, _LONG_ENTRIES = 16_384, 800_000
_MAX_CORR = 1 - 2e-16


class Orthant(NamedTuple):
    """log P and its derivatives; the last axis counts the vectors."""

    logp: Array
    d_limits: Array  # (r, vectors)
    d_corr: Array  # (r, r, vectors): both entries move; the diagonal is zero
    d_df: Array


def orthant(x: Array, corr: Array, m: Array, rule: Rule = FINE) -> Orthant:
    """Evaluate limits x (r, vectors), corr (r, r, vectors) and df m (vectors)."""
    r = len(x)
    if r == 0:
        return Orthant(np.zeros(m.shape), x, corr, np.zeros(m.shape))
    # A cone with a face through the origin has no side; any tiny shift gives one.
    x = np.where(x == 0, 1e-40, x)
    if r == 1:
        return _half_line(x[0], m, rule)
    corr = np.clip(corr, -_MAX_CORR, _MAX_CORR)
    if r == 2:
        return _wedge(x, corr[0, 1], m, rule)
    logp, d_df = (_cone if r == 3 else _integrate_first)(x, corr, m, rule)
    return Orthant(logp, *_slopes(x, corr, m, logp, rule), d_df)


def _in_pieces(
    kernel: Callable[..., Array], step: int, rule: Rule, *arrays: Array
) -> Array:
    """Run a kernel of flat arrays over pieces of broadcast arrays."""
    shape = np.broadcast_shapes(*(a.shape for a in arrays))
    flat = np.empty((len(arrays), *shape))
    for row, array in zip(flat, arrays, strict=True):
        row[...] = array
    flat = flat.reshape(len(arrays), -1)
    starts = range(0, max(flat.shape[1], 1), step)
    found = [kernel(*flat[:, i : i + step], rule) for i in starts]
    out = found[0] if len(found) == 1 else np.concatenate(found, axis=1)
    return out.reshape(len(out), *shape)


def _node_sums(inputs: Array, rule: Rule) -> Array:
    """Return the four sums over the nodes that `_edge_kernel` needs."""
    nodes, count = len(rule.weights), inputs.shape[1]
    step = (_CACHE_ENTRIES if count <= _MANY else _LONG_ENTRIES) // nodes
    space = np.empty(4 * nodes * min(step, count), inputs.dtype)
    out = np.empty(inputs.shape, inputs.dtype)
    for start in range(0, count, step):
        own = inputs[:, start : start + step]
        work = space[: nodes * own.size].reshape(4, nodes, -1)
        angle, survival, log, whole = work
        grow = np.matmul(rule.powers, own[:2], out=survival)
        np.reciprocal(np.add(grow, own[2], out=angle), out=angle)
        np.matmul(rule.weights, angle, out=out[3, start : start + step])
        # log1p is slow. This is log, corrected for what the sum rounded away.
        grow -= np.subtract(np.add(grow, 1, out=whole), 1, out=log)
        np.log(whole, out=log)
        grow *= np.reciprocal(whole, out=whole)
        log += grow
        np.exp(np.multiply(log, own[3], out=survival), out=survival)
        angle *= survival
        survival *= whole
        log *= angle
        np.matmul(rule.weights, work[:3], out=out[:3, start : start + step])
    return out


def _edge_kernel(h: Array, t: Array, m: Array, rule: Rule) -> Array:
    kind = rule.weights.dtype
    if kind == np.float32:
        m = np.minimum(m, 1e12)  # as good as normal, and within single precision
    radius2 = h * h + t * t
    k = m + radius2
    width = k / m
    step = width / (0.14 * t + np.sqrt(width))
    ratio, power = step / k, -0.5 * m
    inputs = np.array([2 * t * ratio, step * ratio, radius2 / k, power], kind)
    mass, line, logs, swept = _node_sums(inputs, rule)
    log0 = np.log1p(radius2 / m)
    scale, unit = power * log0, h * ratio
    d_df = -0.5 * unit * (log0 * mass + logs - line)
    # Near the origin the integrand has a pole. The rule's error on the pole alone
    # is known, since that integral is an angle.
    missed = (np.arctan2(h, t) - unit * swept) * (scale > -3)
    mass = unit * mass + missed * np.exp(np.minimum(-scale, 3))
    return np.array([2 * np.pi * scale, mass, d_df, m * ratio * line]) / (2 * np.pi)


def _edge(h: Array, t: Array, m: Array, rule: Rule) -> Array:
    """Integrate along the line at distance h >= 0, from t >= 0 outward.

    Returns a log scale and, in units of it: the probability hidden behind the
    ray as seen from the origin, its m-derivative, and the density's integral
    along the ray.
    """
    return _in_pieces(_edge_kernel, 4 * _MANY, rule, h, t, m)


def _radii(radius2: Array, m: Array, rule: Rule) -> tuple[Array, Array, Array, Array]:
    """Set up integrals against the univariate t density beyond a radius.

    Returns the growth of the squared radius at the nodes, the radius, the density
    in units of the survival at the start, and the m-derivative of its logarithm,
    less that of its constant.
    """
    stretch = np.minimum(rule.decay * (2 / m), 200.0)
    grow = (m + radius2) * np.expm1(stretch)
    square = grow + radius2
    radius, spread = np.sqrt(square), square + m
    d_df = (0.5 + 0.5 / m) * square / spread - 0.5 * (stretch + np.log1p(radius2 / m))
    return grow, radius, np.sqrt(spread / (2 * np.pi * m)) / radius, d_df


def _corner_kernel(h: Array, k: Array, t: Array, m: Array, rule: Rule) -> Array:
    radius2 = h * h + k * k + t * t
    grow, radius, density, d_df = _radii(radius2, m, rule)
    grow += t * t
    angle = np.arctan(h / k * np.sqrt(grow) / radius)
    angle -= np.arctan(h / k * t / np.sqrt(radius2))
    angle *= density
    d_df *= angle
    scale = -0.5 * m * np.log1p(radius2 / m)
    weights = rule.decay_weights / (2 * np.pi)
    return np.array([scale, weights @ angle, weights @ d_df])


def _add(inside: Any, signs: Array, pieces: Array) -> tuple[Array, Array, Array]:
    """Sum signed pieces, each with its own log scale, and 1 where ``inside``.

    Returns log P, its m-derivative, and each piece's signed unit divided by P.
    """
    scales = np.where(signs != 0, pieces[0], -np.inf)
    top = np.where(inside, 0.0, scales.max(axis=0))
    units = signs * np.exp(scales - top)
    total, d_df = np.einsum("ju,kju->ku", units, pieces[1:3])
    total = np.maximum(total + inside, 1e-300)
    return top + np.log(total), d_df / total, units / total


def _half_line(x: Array, m: Array, rule: Rule) -> Orthant:
    pieces = _edge(np.abs(x), np.zeros(1), m, rule)
    logp, d_df, units = _add(x > 0, -2 * np.sign(x)[None], pieces[:, None])
    return Orthant(logp, np.abs(units) * pieces[3], np.zeros((1, 1, len(x))), d_df)


def _rays(end: Array) -> tuple[Array, Array]:
    """Split the half-lines t < end into outward rays: their starts and counts."""
    past = end >= 0
    return np.array([np.abs(end), 0 * end]), np.array([1.0 - 2 * past, 2.0 * past])


def _wedge(x: Array, rho: Array, m: Array, rule: Rule) -> Orthant:
    sine = np.sqrt((1 - rho) * (1 + rho))
    start, count = _rays((x[::-1] - rho * x) / sine)
    pieces = _edge(np.abs(x), start, m, rule).reshape(4, 4, -1)
    side = -np.sign(x)
    logp, d_df, units = _add((x > 0).all(axis=0), (count * side).reshape(4, -1), pieces)
    lines = units * pieces[3]
    d_corr = np.zeros((2, 2, len(m)))
    d_corr[0, 1] = d_corr[1, 0] = np.abs(units[0]) / (2 * np.pi * sine)
    return Orthant(logp, side * (lines[:2] + lines[2:]), d_corr, d_df)


def _given(x: Array, corr: Array, j: int) -> tuple[Array, Array]:
    """Return the limits and correlations left on the face where T_j = x_j."""
    rest = [i for i in range(len(x)) if i != j]
    rho = corr[rest, j]
    sine = np.sqrt((1 - rho) * (1 + rho))
    partial = (corr[np.ix_(rest, rest)] - outer(rho, rho)) / outer(sine, sine)
    return (x[rest] - rho * x[j]) / sine, np.clip(partial, -_MAX_CORR, _MAX_CORR)


def _cone(x: Array, corr: Array, m: Array, rule: Rule) -> tuple[Array, Array]:
    faces = [_given(x, corr, j) for j in range(3)]
    k = np.array([face[0] for face in faces])  # (face, edge, vectors)
    k = np.where(k == 0, 1e-80, k)
    rho = np.array([face[1][0, 1] for face in faces])[:, None]
    start, count = _rays((k[:, ::-1] - rho * k) / np.sqrt((1 - rho) * (1 + rho)))
    h, side = np.abs(x), np.sign(x)
    signs = count * side[:, None] * np.sign(k)
    used = signs != 0
    inputs = [a[used] for a in np.broadcast_arrays(h[:, None], np.abs(k), start, m)]
    corners = np.zeros((3, *signs.shape))
    step = _CACHE_ENTRIES // len(rule.decay)
    corners[:, used] = _in_pieces(_corner_kernel, step, rule, *inputs)
    constant, slope = log_t_constant(m, 1.0)
    corners[2] += slope * corners[1]
    corners[1:] *= np.exp(constant)
    planes = _edge(h, np.zeros(1), m, rule)[:3]
    return _add(
        (x > 0).all(axis=0),
        np.concatenate([signs.reshape(12, -1), -2 * side * (k > 0).all(axis=1)]),
        np.concatenate([corners.reshape(3, 12, -1), planes], axis=1),
    )[:2]


def _integrate_first(
    x: Array, corr: Array, m: Array, rule: Rule
) -> tuple[Array, Array]:
    """Integrate one variable over its tail, with the others' probability inside.

    That variable has the lowest limit. If all limits are positive it has the
    highest, and its upper tail is taken off the others' probability.
    """
    r, n = x.shape
    positive = (x > 0).all(axis=0)
    order = np.argsort(np.where(positive, -x, x), axis=0)
    x = np.take_along_axis(x, order, axis=0)
    corr = corr[order[:, None], order[None], np.arange(n)]
    _, radius, density, d_df = _radii(x[0] ** 2, m, rule)
    nodes = len(radius)
    points = np.repeat(x[:, None], nodes, axis=1)
    points[0] = np.sign(x[0]) * radius
    limits, partial = _given(points, corr[:, :, None], 0)
    limits *= np.sqrt((m + 1) / (m + radius**2))
    partial = np.tile(partial[:, :, 0], nodes)
    inner = orthant(limits.reshape(r - 1, -1), partial, np.tile(m + 1, nodes), rule)
    constant, slope = log_t_constant(m, 1.0)
    stretch = 0.5 * (radius**2 - 1) / ((m + 1) * (m + radius**2))
    d_df += slope + inner.d_df.reshape(nodes, n)
    d_df += stretch * (inner.d_limits.reshape(limits.shape) * limits).sum(axis=0)
    scale = inner.logp.reshape(nodes, n) + constant - 0.5 * m * np.log1p(x[0] ** 2 / m)
    others = orthant(x[1:], corr[1:, 1:], m, rule)
    tail = np.array([scale, density, density * d_df])
    whole = np.array([others.logp, np.ones(n), others.d_df])[:, None]
    signs = np.vstack([-np.sign(x[0]) * rule.decay_weights[:, None], positive])
    return _add(np.zeros(n, bool), signs, np.concatenate([tail, whole], axis=1))[:2]


def _slopes(
    x: Array, corr: Array, m: Array, logp: Array, rule: Rule
) -> tuple[Array, Array]:
    """Differentiate log P through probabilities of one and two fewer dimensions."""

    def together(faces: list[tuple[Array, Array]], spread: Array, df: Array) -> Array:
        limits = np.concatenate([face[0] for face in faces], axis=-1)
        partial = np.concatenate([face[1] for face in faces], axis=-1)
        limits = limits * np.sqrt(df / spread).ravel()
        inner = orthant(limits, partial, np.tile(df, len(faces)), rule)
        return inner.logp.reshape(len(faces), -1)

    faces = [_given(x, corr, j) for j in range(len(x))]
    density = log_t_constant(m, 1.0)[0] - 0.5 * (m + 1) * np.log1p(x * x / m)
    d_limits = np.exp(density + together(faces, m + x * x, m + 1) - logp)
    pairs = list(combinations(range(len(x)), 2))
    radius2 = np.array([x[i] ** 2 + faces[i][0][j - 1] ** 2 for i, j in pairs])
    edges = [_given(*faces[i], j - 1) for i, j in pairs]
    log = together(edges, m + radius2, m) - 0.5 * m * np.log1p(radius2 / m) - logp
    d_corr = np.zeros(corr.shape)
    for (i, j), value in zip(pairs, np.exp(log) / (2 * np.pi), strict=True):
        rho = corr[i, j]
        d_corr[i, j] = d_corr[j, i] = value / np.sqrt((1 - rho) * (1 + rho))
    return d_limits / np.sqrt(2 * np.pi), d_corr


def scaled_orthant(
    limits: Array, scale: Array, m: Array, rule: Rule = FINE
) -> tuple[Orthant, Array]:
    """Evaluate P(T <= limits) for a t vector with any scale matrix.

    The trailing axes of ``limits`` may have any shape, to which the others
    broadcast. Returns the result for the standardised vector, and the square
    roots of the diagonal of ``scale``.
    """
    r, shape = len(limits), limits.shape[1:]
    sd = np.sqrt(diagonal(scale))
    corr = np.broadcast_to(scale / outer(sd, sd), (r, r, *shape))
    size = int(np.prod(shape))
    x, df = (limits / sd).reshape(r, size), np.broadcast_to(m, shape).ravel()
    flat = orthant(x, corr.reshape(r, r, size), df, rule)
    return Orthant(*(a.reshape(*a.shape[:-1], *shape) for a in flat)), sd
