"""The ECME algorithm of Section 3.2 of the paper, and its acceleration.

An iteration has an E-step (`e_step`), conditional maximisation (CM) steps for β, φ, D
and Δ (`update_beta`, `update_phi`, `update_D` and `update_Delta`), and a step that
maximises the likelihood itself over ν (`update_nu`). `kernel.conditional_moments`
computes the expectations of a single group.

The updates are the paper's, but are written in another form. The paper gives each as
a function of the expectations u, ub, ub², us, us² and ubs. The score of Section 3.3 is
a function of the same expectations, and each closed-form CM step is the current value
plus the inverse of the complete-data information times the score. That form needs no
inverse of D, which is often singular at the maximum, and it shares its code with the
optimiser. In this module Σ is a sum over the groups, and b is the paper's b(ν).

``fit(method="ecme")`` runs this algorithm as it stands, from the starts of Section 4.3.
The default fit takes accelerated steps (see `accelerated`) and then quasi-Newton ones,
since ECME converges very slowly toward a singular D.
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
from ..numerics.families import MAX_DF, MIN_DF, NORMAL_DF
from ..numerics.linalg import Array, each, outer, over_rows, symmetric_root
from ..numerics.quadrature import COARSE, FINE, Rule
from ..parts.parameters import Parameters
from ..parts.tails import USUAL_NU
from . import starts
from .finish import Reached
from .information import quadratic_at
from .quasi_newton import Log
from .settings import SETTINGS

MAX_INTEGER_DF = 10_000  # an integer ν this large stands for the normal limit
_NU_STEP = 0.02  # the shortest step in log(ν - 1); a parabola then places the maximum

_LONGEST_JUMP = 4  # in ECME steps; longer extrapolations mostly overshoot

# The paper's starts (b), (c) and (d), and (e), which is the best of the three.
PAPER_STARTS = ("normal", "skew-normal", "mixed", "paper")
_SKEW_NORMAL_ITERATIONS = 100  # the paper's number, for its start (c)
Named = list[tuple[str, Parameters]]


@dataclass
class Expectations:
    """What the CM steps need from the E-step, summed over the groups.

    The first axis of each array counts the points of a batch.
    """

    loglike: Array
    u: Array  # Σ u
    xx: Array  # (p, p): Σ u X'Ω⁻¹X
    ss: Array  # (r, r): Σ [us² + u b² 1 1' + b (1 us' + us 1')]
    score: Array  # (size,)
    score_squares: Array  # (size - p,): the sums of squares of the groups' scores
    D_score: Array  # (q, q): the score of every entry of D, whether free or not
    Delta_score: Array  # (q, r): likewise


def e_step(
    packed: PackedData, params: Parameters, rule: Rule = FINE, marginal: bool = False
) -> Expectations:
    """Take the E-step. If ``marginal``, ``xx`` has Ψ in place of Ω.

    The paper's ub, ub² and ubs are not formed, since the CM steps need them only
    through the score. `Kernel.effects` gives ub and ub².
    """
    layout = packed.layout
    p, q, r, size = layout.p, layout.q, layout.r, layout.size
    shapes = [(), (), (p, p), (r, r), (size,), (size - p,), (q, q), (q, r)]
    sums = Expectations(*(np.zeros((len(params), *shape)) for shape in shapes))

    def of_block(points: slice, post: Posterior) -> tuple[slice, Expectations]:
        score, s, centre = Score(post), post.moments, post.b + post.q
        of_beta = np.tensordot(score.rows, post.block.X, ((1, 2), (1, 2)))
        of_rest = layout.stacked(score.by_key(), post.block.stratum)
        # This is E[U (b1 + S)(b1 + S)'], from the moments of S about q.
        ss = outer(s.u * centre + s.us_centred, centre)
        ss += outer(centre, s.us_centred) + s.uss_centred
        return points, Expectations(
            loglike=post.loglike.sum(axis=1),
            u=s.u.sum(axis=1),
            xx=post.beta_information(marginal),
            ss=np.einsum("ijbg->bij", ss),
            score=np.hstack([of_beta, of_rest.sum(axis=2).T]),
            score_squares=np.einsum("kbg,kbg->bk", of_rest, of_rest),
            D_score=np.einsum("ijbg->bij", score.D),
            Delta_score=np.einsum("ijbg->bij", score.Delta),
        )

    for points, own in over_posteriors(of_block, packed, params, rule):
        for name, total in vars(sums).items():
            total[points] += getattr(own, name)
    return sums


def update_beta(params: Parameters, sums: Expectations) -> Array:
    """Return (Σ u X'Ω⁻¹X)⁻¹ Σ X'Ω⁻¹(u y - Z ub).

    The score of β is Σ X'Ω⁻¹(u (y - Xβ) - Z ub).
    """
    score = sums.score[:, : params.beta.shape[1], None]
    return params.beta + (each(np.linalg.inv, sums.xx) @ score)[..., 0]


def update_sigma2(packed: PackedData, params: Parameters, sums: Expectations) -> Array:
    """Return the mean over the rows of E[U ε'R⁻¹ε], where Ω = σ² R, at the old β.

    The score of log σ² is (Σ E[U ε'R⁻¹ε] / σ² - n) / 2, for n rows in all.
    """
    return params.sigma2 * (1 + 2 * sums.score[:, packed.layout.p] / packed.n_rows)


def update_D(packed: PackedData, params: Parameters, sums: Expectations) -> Array:
    """Return the mean of the paper's K₁, made symmetric, with D's fixed zeros.

    The score of D is D⁻¹ Σ (K₁ - D) D⁻¹ / 2.
    """
    D, mask = params.D, packed.layout.effects.mask
    return (D + D @ sums.D_score @ D * (2 / packed.n_groups)) * mask


def update_Delta(
    packed: PackedData, params: Parameters, sums: Expectations, new_D: Array
) -> Array:
    """Return C ss⁻¹, where C = Σ (b ub 1' + ubs). The score of Δ is D⁻¹ (C - Δ ss).

    The paper gives no update for a Δ with fixed zeros. Setting those entries of the
    free update to 0 would not maximise Q₂, so Lagrange multipliers move the others too.
    """
    mask, inverse = packed.layout.skewness.mask, each(np.linalg.inv, sums.ss)
    Delta = params.Delta + params.D @ sums.Delta_score @ inverse
    i, j = np.nonzero(~mask)
    if len(i) == 0:
        return Delta
    pull = np.nan_to_num(new_D[:, :, None, i] * inverse[:, None, :, j])
    multipliers = np.linalg.pinv(pull[:, i, j], hermitian=True) @ Delta[:, i, j, None]
    return (Delta - (pull @ multipliers[:, None])[..., 0]) * mask


def cm_steps(packed: PackedData, params: Parameters, sums: Expectations) -> Parameters:
    """Update β, D and Δ, and σ² at the old β. `update_phi` then corrects σ²."""
    layout, D = packed.layout, update_D(packed, params, sums)
    return replace(
        params,
        beta=update_beta(params, sums),
        sigma2=update_sigma2(packed, params, sums),
        root=symmetric_root(D) * layout.effects.mask,
        Delta=update_Delta(packed, params, sums, D),
    )


def update_phi(
    packed: PackedData, old: Parameters, new: Parameters, sums: Expectations
) -> Parameters:
    """Maximise Q₁ over the errors' parameters φ, σ² included, at the new β."""
    errors, n = packed.layout.errors, packed.n_rows
    if not errors.size:  # the new β has lowered the expected sum of squares by this
        saved = (new.beta - old.beta)[0] @ sums.score[0, : packed.layout.p]
        return replace(new, sigma2=new.sigma2 - old.sigma2 * saved / n)
    factors = []  # square roots of each group's E[U ε ε' | y]
    for _, post in posteriors(packed, old):
        block = post.block
        mean, scatter = post.effects(post.moments)
        mean, root = mean[:, 0], symmetric_root(np.moveaxis(scatter[:, :, 0], 2, 0))
        e = block.y - np.tensordot(new.beta[0], block.X, 1)
        e -= np.einsum("ing,ig->ng", block.Z, mean) * post.sigma
        spread = np.einsum("ing,gij->jng", block.Z, root) * post.sigma
        columns = np.concatenate([[e * np.sqrt(post.moments.u)], spread])
        factors.append((block, columns[:, None]))

    def whitened(psi: Array) -> tuple[list, float]:
        """Return the whitened factors, and the σ² that is best for this ψ."""
        parts = [errors.whiten(psi[None], block, columns) for block, columns in factors]
        return parts, sum(over_rows(w.columns, w.columns).sum() for w in parts) / n

    def minus_Q1(psi: Array) -> tuple[Any, Any]:
        parts, sigma2 = whitened(psi)
        value = (np.log(sigma2) + sum(w.logdet.sum() for w in parts) / n) / 2
        slope = sum(w.pullback(-w.columns / sigma2)[1].sum(axis=(1, 2)) for w in parts)
        return (value, -slope / n) if np.isfinite(value) else (np.inf, 0 * psi)

    psi = minimize(minus_Q1, old.psi[0], jac=True, method="BFGS", tol=1e-7).x
    return replace(new, psi=psi[None], sigma2=np.array([whitened(psi)[1]]))


def update_nu(
    packed: PackedData, params: Parameters, integer: bool
) -> tuple[Parameters, float]:
    """Maximise the likelihood itself over ν, by a search from its current value.

    The paper restricts ν to integers to save time. Here only ``integer`` does that.
    """
    shortest = 1.0 if integer else _NU_STEP
    nu, width = float(params.nu[0]), shortest
    for _ in range(200):
        steps = np.array([0, -width, width])
        if integer:
            trial = np.clip(nu + steps, 2, MAX_INTEGER_DF)
        else:
            trial = np.clip(1 + (nu - 1) * np.exp(steps), MIN_DF, MAX_DF)
        trial[0] = nu  # which may be infinite
        values = loglike(packed, replace(params.repeat(3), nu=trial))
        values = np.nan_to_num(values, nan=-np.inf)
        nu, value = trial[values.argmax()], values.max()
        if values.argmax():
            width = min(2 * width, np.inf if integer else 2.0)
        elif width > shortest:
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


def iteration(
    packed: PackedData, params: Parameters, integer: bool = False
) -> tuple[Parameters, float]:
    """Take one iteration from one point. Return the new one and its log-likelihood."""
    sums = e_step(packed, params)
    new = update_phi(packed, params, cm_steps(packed, params, sums), sums)
    if packed.layout.nu is None:
        return update_nu(packed, new, integer)
    return new, loglike(packed, new)[0]


def run(
    packed: PackedData,
    params: Parameters,
    integer: bool,
    maxiter: int,
    tol: float,
    tick: Callable[[float], None],
) -> tuple[Parameters, list[float], bool]:
    """Iterate until the relative change in the log-likelihood is below ``tol``.

    That is the paper's stopping rule. Returns the parameters, every log-likelihood,
    and whether the rule was met.
    """
    trace = [float(loglike(packed, params)[0])]
    for _ in range(maxiter):
        new, value = iteration(packed, params, integer)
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
    root = new.root / np.sqrt(mean)[:, None, None]
    new = replace(new, sigma2=new.sigma2 / mean, root=root)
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


def _on_a_grid(packed: PackedData, normal: Parameters) -> Parameters:
    """Return the paper's start (b): a normal fit, with the best Δ on a small grid.

    The paper leaves the grid open. Here each free entry in turn takes the best of
    ±0.25, ±0.5, ±1 and ±2 standard deviations of its effect, in two sweeps.
    """
    layout = packed.layout
    start = replace(starts.embed(layout, normal), nu=np.array([layout.nu or 10.0]))
    start = packed.to_user(start)
    sd = np.sqrt(np.diag(start.D[0]))
    grid = np.outer([1, -1], [0.25, 0.5, 1, 2]).ravel()
    for i, j in 2 * list(zip(*layout.skewness.index, strict=True)):
        trial = start.repeat(len(grid))
        trial.Delta[:, i, j] = grid * sd[i]
        values = loglike(packed, packed.to_inner(trial))
        start = trial[int(np.nan_to_num(values, nan=-np.inf).argmax())]
    return packed.to_inner(start)


def paper_starts(packed: PackedData, which: str, normal: Parameters, log: Log) -> Named:
    """Return the starts that ``which`` names, given the normal family's estimates."""
    found = {"normal": _on_a_grid(packed, normal)}
    if which != "normal":
        light, stage = packed.with_nu(NORMAL_DF), "ECME, skew-normal"
        start, tick = _on_a_grid(light, normal), partial(log.tick, stage)
        maxiter, tol = _SKEW_NORMAL_ITERATIONS, SETTINGS.ecme_tol
        skewed, trace, _ = run(light, start, False, maxiter, tol, tick)
        log.record(stage, packed, np.array(trace[-1:]), len(trace) - 1)
        found["skew-normal"] = replace(skewed, nu=found["normal"].nu)
        found["mixed"] = replace(found["normal"], root=skewed.root, Delta=skewed.Delta)
    return list(found.items()) if which == "paper" else [(which, found[which])]


def best_of_ecme(
    packed: PackedData, begin: Named, integer: bool, maxiter: int, tol: float, log: Log
) -> Reached:
    """Run plain ECME from each start, and return the fit of highest likelihood."""
    runs, tick = [], partial(log.tick, "ECME")
    for name, start in begin:
        nu = np.clip(np.rint(start.nu), 2, MAX_INTEGER_DF) if integer else start.nu
        start = start.semidefinite().set(nu=nu)
        params, trace, met = run(packed, start, integer, maxiter, tol, tick)
        steps = len(trace) - 1
        log.record("ECME", packed, np.array(trace[-1:]), steps, start=name, trace=trace)
        runs.append((trace[-1], met, params))
    value, met, params = max(runs, key=lambda own: np.nan_to_num(own[0], nan=-np.inf))
    if packed.layout.nu is None and params.nu[0] >= MAX_INTEGER_DF:
        limit = params.with_nu(NORMAL_DF)
        if (at_limit := float(loglike(packed, limit)[0])) >= value:
            params, value = limit, at_limit
    params = packed.layout.skewness.sort(params, packed.rescaling.z_size)
    return Reached(quadratic_at(packed, params), params, value, met, params[:0])
