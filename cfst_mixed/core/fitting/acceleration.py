"""Accelerated ECME, for a batch of starts that only have to get near a maximum."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..likelihood.packed import PackedData
from ..numerics.linalg import Array
from ..numerics.quadrature import COARSE
from ..parts.parameters import Parameters
from ..parts.tails import USUAL_NU
from .ecme import cm_steps, e_step

_LONGEST_JUMP = 4  # in ECME steps; longer extrapolations mostly overshoot


def quick_step(packed: PackedData, params: Parameters) -> tuple[Array, Parameters]:
    """Return the log-likelihoods of a batch, and the batch after one cheap step.

    It departs from the paper's iteration in three ways. β takes its generalised
    least-squares step, which does not stall when D dwarfs σ². The parts that have no
    CM step in closed form, such as ν, take one scoring step on the likelihood. And in a
    model with no Δ, σ² and D are divided by the mean of E[U] (parameter expansion).
    """
    layout = packed.layout
    sums = e_step(packed, params, COARSE, marginal=True)
    new = cm_steps(packed, params, sums)
    score = sums.score[:, layout.p :]
    scoring = np.hstack([0 * new.beta, score / (sums.score_squares + 1e-300)])
    mean = sums.u / packed.n_groups if layout.r == 0 else np.ones(len(new))
    new = replace(
        new, sigma2=new.sigma2 / mean, root=new.root / np.sqrt(mean)[:, None, None]
    )
    for part, at in layout.free:
        if changes := part.scoring_step(new, scoring[:, at]):
            new = new.set(**changes)
    return np.nan_to_num(sums.loglike, nan=-np.inf), new


def _flatten(params: Parameters) -> Array:
    logs = np.log([params.sigma2, params.nu - 1]).T
    blocks = [params.beta, params.root, params.Delta, params.psi, *params.more.values()]
    return np.hstack([logs, *(a.reshape(len(a), a[0].size) for a in blocks)])


def _extrapolate(zero: Parameters, one: Parameters, two: Parameters) -> Parameters:
    """Jump ahead along two steps, as in Varadhan and Roland's SQUAREM (2008)."""
    x0, x1, x2 = map(_flatten, (zero, one, two))
    lengths = np.linalg.norm([x1 - x0, x2 - 2 * x1 + x0], axis=2)
    a = np.clip(lengths[0] / (lengths[1] + 1e-300), 1, _LONGEST_JUMP)

    def mix(get: Callable[[Parameters], Array]) -> Array:
        v0, v1, v2 = (get(p).T for p in (zero, one, two))
        return (v0 + 2 * a * (v1 - v0) + a * a * (v2 - 2 * v1 + v0)).T

    nu = np.clip(1 + np.exp(mix(lambda p: np.log(p.nu - 1))), *USUAL_NU)
    linear = {name: mix(partial(Parameters.get, name=name)) for name in zero.arrays}
    sigma2 = np.exp(mix(lambda p: np.log(p.sigma2)))
    nu = np.where(zero.nu == two.nu, two.nu, nu)
    return Parameters.of(linear | {"sigma2": sigma2, "nu": nu})


def _choose(first: Array, a: Parameters, b: Parameters) -> Parameters:
    """Return the points of ``a`` where ``first`` holds, and else those of ``b``."""
    points = np.arange(len(a))
    return Parameters.join([a, b])[np.where(first, points, points + len(a))]


def accelerated(
    packed: PackedData, params: Parameters, tol: float, cycles: int
) -> tuple[Parameters, Array, int]:
    """Take quick steps with extrapolation, until no start gains ``tol`` in a step.

    Returns each start's best point, its log-likelihood, and the steps taken.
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
