"""The ECME algorithm: plain, as in the paper, and accelerated.

The paper's CM steps are written here as moves from the current values along the
score. They are the same updates, and need no inverse of D.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import minimize

from ..likelihood.packed import PackedData
from ..likelihood.posterior import Posterior, loglike, over_posteriors, posteriors
from ..likelihood.score import Score
from ..numerics.families import MAX_DF, MIN_DF
from ..numerics.linalg import Array, each, outer, over_rows, symmetric_root
from ..numerics.quadrature import COARSE, FINE, Rule
from ..parts.layout import Layout
from ..parts.parameters import Parameters

MAX_INTEGER_DF = 10_000


@dataclass
class _Sums:
    """What the CM steps need from the E-step, summed over groups."""

    value: Array
    u: Array  # Σ E[U]
    score: Array  # (batch, size)
    squares: Array  # (batch, size - p): of the groups' scores
    on_beta: Array  # (batch, p, p): the complete-data information
    on_d: Array  # (batch, q, q): the score of every entry, free or not
    on_skew: Array  # (batch, q, r)
    ss: Array  # (batch, r, r): Σ E[U (b1 + S)(b1 + S)']


def _e_step(
    packed: PackedData, params: Parameters, rule: Rule, marginal: bool
) -> _Sums:
    layout = packed.layout
    p, q, r, size = layout.p, layout.q, layout.r, layout.size
    shapes = [(), (), (size,), (size - p,), (p, p), (q, q), (q, r), (r, r)]
    sums = _Sums(*(np.zeros((len(params), *shape)) for shape in shapes))

    def summed(at: slice, post: Posterior) -> tuple[slice, _Sums]:
        score, s, centre = Score(post), post.moments, post.b + post.q
        by_key, X = score.by_key(), post.block.X
        rest = np.concatenate(
            [by_key[a.key] for a, _ in layout.free if a.key != "beta"]
        )
        beta = np.tensordot(score.rows, X, ((1, 2), (1, 2)))
        ss = outer(s.u * centre + s.us, centre) + outer(centre, s.us) + s.uss
        return at, _Sums(
            post.loglike.sum(axis=1),
            s.u.sum(axis=1),
            np.hstack([beta, rest.sum(axis=2).T]),
            np.einsum("kbg,kbg->bk", rest, rest),
            post.beta_information(marginal),
            *(np.einsum("ijbg->bij", a) for a in (score.D, score.Delta, ss)),
        )

    for at, own in over_posteriors(summed, packed, params, rule):
        for name, total in vars(sums).items():
            total[at] += getattr(own, name)
    return sums


def _cm_steps(packed: PackedData, params: Parameters, sums: _Sums) -> Parameters:
    """Update β, D and Δ, and σ² at the old β."""
    layout, D = packed.layout, params.D
    move = each(np.linalg.inv, sums.on_beta) @ sums.score[:, : layout.p, None]
    new_d = (D + D @ sums.on_d @ D * (2 / packed.n_groups)) * layout.effects.mask
    inverse = each(np.linalg.inv, sums.ss)
    Delta = params.Delta + D @ sums.on_skew @ inverse
    return replace(
        params,
        beta=params.beta + move[..., 0],
        sigma2=params.sigma2 * (1 + 2 * sums.score[:, layout.p] / packed.n_rows),
        root=symmetric_root(new_d) * layout.effects.mask,
        Delta=_keep_zeros(layout, Delta, inverse, new_d),
    )


def _keep_zeros(layout: Layout, Delta: Array, inverse_ss: Array, D: Array) -> Array:
    """Move the unconstrained update of Δ to the best one with the fixed zeros."""
    i, j = np.nonzero(~layout.skewness.mask)
    if len(i) == 0:
        return Delta
    pull = np.nan_to_num(D[:, :, None, i] * inverse_ss[:, None, :, j])
    multipliers = np.linalg.pinv(pull[:, i, j], hermitian=True) @ Delta[:, i, j, None]
    return (Delta - (pull @ multipliers[:, None])[..., 0]) * layout.skewness.mask


def _error_step(packed: PackedData, old: Parameters, new: Parameters) -> Parameters:
    """Maximise the paper's Q1 over φ, σ² included, at the new β."""
    errors, n = packed.layout.errors, packed.n_rows
    factors = []  # of E[U ε ε'] in each group
    for _, post in posteriors(packed, old):
        block = post.block
        mean, scatter = post.effects(post.moments)
        mean, root = mean[:, 0], symmetric_root(np.moveaxis(scatter[:, :, 0], 2, 0))
        e = block.y - np.tensordot(new.beta[0], block.X, 1)
        e -= np.einsum("ing,ig->ng", block.Z, mean) * post.sigma
        spread = np.einsum("ing,gij->jng", block.Z, root) * post.sigma
        columns = np.concatenate([[e * np.sqrt(post.moments.u)], spread])
        factors.append((block, columns[:, None]))

    def white(psi: Array) -> tuple[list, float]:
        parts = [errors.whiten(psi[None], block, columns) for block, columns in factors]
        return parts, sum(over_rows(w.columns, w.columns).sum() for w in parts) / n

    def loss(psi: Array) -> tuple[Any, Any]:
        parts, sigma2 = white(psi)
        value = (np.log(sigma2) + sum(w.logdet.sum() for w in parts) / n) / 2
        slope = sum(w.pullback(-w.columns / sigma2)[1].sum(axis=(1, 2)) for w in parts)
        return (value, -slope / n) if np.isfinite(value) else (np.inf, 0 * psi)

    psi = minimize(loss, old.psi[0], jac=True, method="BFGS", tol=1e-7).x
    return replace(new, psi=psi[None], sigma2=np.array([white(psi)[1]]))


def _nu_step(
    packed: PackedData, params: Parameters, integer: bool
) -> tuple[Parameters, float]:
    """Maximise the marginal likelihood over ν, walking from its current value."""
    nu, width = float(params.nu[0]), 1.0 if integer else 0.02
    for _ in range(200):
        steps = np.array([0, -width, width])
        if integer:
            trial = np.clip(nu + steps, 2, MAX_INTEGER_DF)
        else:
            trial = np.clip(1 + (nu - 1) * np.exp(steps), MIN_DF, MAX_DF)
        trial[0] = nu  # which may be infinite
        values = np.nan_to_num(
            loglike(packed, replace(params.repeat(3), nu=trial)), nan=-np.inf
        )
        nu, value = trial[values.argmax()], values.max()
        if values.argmax():
            width = min(2 * width, np.inf if integer else 2.0)
        elif width > (1.0 if integer else 0.02):
            width /= 2
        else:
            break
    bend = 2 * values[0] - values[1] - values[2]
    if not integer and bend > 0:
        top = 1 + (nu - 1) * np.exp(width * (values[2] - values[1]) / (2 * bend))
        at_top = replace(params, nu=np.clip([top], MIN_DF, MAX_DF))
        if (better := loglike(packed, at_top)[0]) > value:
            return at_top, better
    return replace(params, nu=np.array([nu])), value


def plain_step(
    packed: PackedData, params: Parameters, integer: bool = False
) -> tuple[Parameters, float]:
    """Take one iteration of the paper's algorithm; return its log-likelihood too."""
    layout = packed.layout
    sums = _e_step(packed, params, FINE, marginal=False)
    new = _cm_steps(packed, params, sums)
    if layout.errors.size:
        new = _error_step(packed, params, new)
    else:
        saved = (new.beta - params.beta)[0] @ sums.score[0, : layout.p]
        new = replace(new, sigma2=new.sigma2 - params.sigma2 * saved / packed.n_rows)
    if layout.nu is None:
        return _nu_step(packed, new, integer)
    return new, loglike(packed, new)[0]


def plain(
    packed: PackedData,
    params: Parameters,
    integer: bool,
    maxiter: int,
    tol: float,
    tick: Callable[[float], None],
) -> tuple[Parameters, list[float], bool]:
    """Iterate until the relative change in the log-likelihood is below ``tol``.

    Returns the parameters, every log-likelihood, and whether the rule was met.
    """
    trace = [float(loglike(packed, params)[0])]
    for _ in range(maxiter):
        new, value = plain_step(packed, params, integer)
        if not value >= trace[-1] - 1e-9 * (packed.n_rows + abs(trace[-1])):
            break  # only a breakdown of the arithmetic lowers it
        params = new
        trace.append(float(value))
        tick(value)
        if abs(trace[-1] - trace[-2]) < tol * abs(trace[-2]):
            return params, trace, True
    return params, trace, False


def quick_step(packed: PackedData, params: Parameters) -> tuple[Array, Parameters]:
    """Return the log-likelihoods of a batch, and the batch after one cheap step.

    β takes its generalised least-squares step, which does not stall when D dwarfs
    σ². The parts that have no CM step take one scoring step on the marginal
    likelihood.
    """
    layout = packed.layout
    sums = _e_step(packed, params, COARSE, marginal=True)
    new = _cm_steps(packed, params, sums)
    score, squares = sums.score[:, layout.p :], sums.squares
    scoring = np.hstack([0 * new.beta, score / (squares + 1e-300)])
    # Parameter expansion: E[U] should average 1, or σ² and D only creep to their scale.
    mean = sums.u / packed.n_groups if layout.r == 0 else np.ones(len(new))
    new = replace(
        new, sigma2=new.sigma2 / mean, root=new.root / np.sqrt(mean)[:, None, None]
    )
    for part, at in layout.free:
        if changes := part.scored(new, scoring[:, at]):
            new = new.set(**changes)
    return np.nan_to_num(sums.value, nan=-np.inf), new


def _flatten(params: Parameters) -> Array:
    logs = np.log([params.sigma2, params.nu - 1]).T
    blocks = [params.beta, params.root, params.Delta, params.psi, *params.more.values()]
    return np.hstack([logs, *(a.reshape(len(a), a[0].size) for a in blocks)])


def _extrapolate(zero: Parameters, one: Parameters, two: Parameters) -> Parameters:
    """Jump ahead along two steps (Varadhan and Roland's SQUAREM, 2008)."""
    x0, x1, x2 = map(_flatten, (zero, one, two))
    lengths = np.linalg.norm([x1 - x0, x2 - 2 * x1 + x0], axis=2)
    a = np.clip(lengths[0] / (lengths[1] + 1e-300), 1, 4)

    def mix(get: Callable[[Parameters], Array]) -> Array:
        v0, v1, v2 = (get(p).T for p in (zero, one, two))
        return (v0 + 2 * a * (v1 - v0) + a * a * (v2 - 2 * v1 + v0)).T

    nu = np.clip(1 + np.exp(mix(lambda p: np.log(p.nu - 1))), 1.2, 60.0)
    linear = {name: mix(partial(Parameters.get, name=name)) for name in zero.arrays}
    sigma2 = np.exp(mix(lambda p: np.log(p.sigma2)))
    nu = np.where(zero.nu == two.nu, two.nu, nu)
    return Parameters.of(linear | {"sigma2": sigma2, "nu": nu})


def _choose(first: Array, a: Parameters, b: Parameters) -> Parameters:
    members = np.arange(len(a))
    return Parameters.join([a, b])[np.where(first, members, members + len(a))]


def accelerated(
    packed: PackedData, params: Parameters, tol: float, cycles: int
) -> tuple[Parameters, Array, int]:
    """Run until no member gains ``tol`` in a step.

    Returns each member's best point, its log-likelihood, and the steps taken.
    """
    best, top, steps = params, np.full(len(params), -np.inf), 0

    def step(point: Parameters) -> tuple[Array, Parameters]:
        nonlocal best, top, steps
        value, after = quick_step(packed, point)
        best, top = _choose(value > top, point, best), np.maximum(value, top)
        steps += 1
        return value, after

    for _ in range(cycles):
        before, one = step(params)
        after, two = step(one)
        if not (after - before > tol).any():
            break
        jumped, three = step(_extrapolate(params, one, two))
        params = _choose(jumped >= after, three, two)
        if (np.abs(jumped - after) < 2 * tol).all():
            break
    return best, top, steps
