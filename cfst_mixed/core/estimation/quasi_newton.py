"""Quasi-Newton ascent of many points at once, with one evaluation a step.

In a race, the runs from hopeless starts are dropped on the way.

A sampled likelihood is accurate only near the point to which its proposals were
adapted. So each run then has proposals of its own, and the race pauses to renew them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np

from ..likelihood.packed import PackedData
from ..likelihood.sampled.importance import SEARCH, Effort, Sampled
from ..numerics.linalg import Array, each, flip
from ..parts.parameters import Parameters
from .reparameterisation import Reparameterisation
from .settings import SETTINGS

# Takes points and the runs that they belong to, and returns values and gradients.
Objective = Callable[[Array, Array], tuple[Array, Array]]
_MAX_MOVE = 1.0  # in any coordinate; the curvature says little of points further off

# Below this inner σ², rounding takes over from the errors of a sampled likelihood.
_VANISHED = 1e-12


@dataclass
class Runs:
    """The state of several optimisation runs, with a row of each array for each."""

    x: Array  # (batch, size)
    value: Array
    gradient: Array
    inverse: Array  # (batch, size, size)

    def __getitem__(self, runs: Array | list[int]) -> Runs:
        return Runs(*(a[runs] for a in vars(self).values()))

    def __add__(self, other: Runs) -> Runs:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Runs(*map(np.concatenate, pairs))

    @property
    def direction(self) -> Array:
        """The Newton step."""
        return (self.inverse @ self.gradient[..., None])[..., 0]

    @property
    def gain(self) -> Array:
        """What each run expects to gain by that step."""
        return (self.direction * self.gradient).sum(axis=1) / 2


def rounding(value: Array | float) -> Array:
    """Return the change in a log-likelihood that may be only rounding error."""
    return 1e-9 + 1e-12 * np.abs(value)


def climb(
    objective: Objective,
    state: Runs,
    tol: float,
    maxiter: int,
    give_up: Callable[[Runs, Array, int], Array] | None = None,
) -> int:
    """Move each point by BFGS until it expects to gain less than ``tol``.

    ``give_up`` sees the state, the expected gains and the step count, and marks the
    runs to stop early. Returns the number of steps.
    """
    active = np.isfinite(state.value)
    length = np.ones(len(active))
    for steps in range(maxiter):
        direction = state.direction
        slope = (direction * state.gradient).sum(axis=1)
        active &= (slope > 2 * tol) & (length > 1e-5)
        if give_up is not None:
            active &= ~give_up(state, slope / 2, steps)
        ids = np.flatnonzero(active)
        if len(ids) == 0:
            return steps
        t = length[ids] * np.minimum(1, _MAX_MOVE / np.abs(direction[ids]).max(axis=1))
        move, rise = t[:, None] * direction[ids], t * slope[ids]
        value, gradient = objective(state.x[ids] + move, ids)
        gain, noise = value - state.value[ids], rounding(state.value[ids])
        # Where rounding hides the gain, a flatter slope shows it.
        flatter = np.abs((gradient * move).sum(axis=1)) < rise
        good = (gain > 1e-4 * rise) | ((gain > -noise) & flatter)
        shorter = np.clip(rise / (2 * (rise - gain)), 0.1, 0.5)
        length[ids] = np.where(good, 1.0, length[ids] * shorter)
        ids, move = ids[good], move[good]
        _update(state, ids, move, t[good, None], gradient[good])
        state.x[ids] += move
        state.value[ids], state.gradient[ids] = value[good], gradient[good]
    return maxiter


def _update(state: Runs, ids: Array, move: Array, t: Array, gradient: Array) -> None:
    """Apply Powell's damped BFGS update, which also lengthens steps on a ramp."""
    expected, change = t * state.gradient[ids], state.gradient[ids] - gradient
    planned, seen = (move * expected).sum(axis=1), (move * change).sum(axis=1)
    share = 0.8 * planned / np.maximum(planned - seen, 0.8 * planned)
    change = expected + share[:, None] * (change - expected)
    s, y = move[..., None], change[..., None]
    inverse, scale = state.inverse[ids], 1 / (flip(s) @ y)
    hy = inverse @ y
    half = (s * (1 + scale * (flip(y) @ hy)) / 2 - hy) * scale @ flip(s)
    state.inverse[ids] = inverse + half + flip(half)


@dataclass
class Log:
    """The record of a fit's stages, and an optional view of its progress."""

    stages: list[dict[str, object]] = field(default_factory=list)
    watcher: Callable[[str, float], None] | None = None

    def tick(self, stage: str, value: float) -> None:
        """Report one step."""
        if self.watcher is not None:
            self.watcher(stage, float(value))

    def record(
        self, stage: str, packed: PackedData, values: Array, steps: int, **more: object
    ) -> None:
        """Note the end of a stage, with the value that each start reached."""
        self.tick(stage, np.max(values))
        entry = {"stage": stage, "groups": packed.n_groups, "starts": len(values)}
        entry |= {"iterations": steps, "llf": float(np.max(values))}
        self.stages.append(entry | more)


def start_runs(reparam: Reparameterisation, x: Array) -> Runs:
    """Start a run at each point, with the empirical information as its curvature."""
    value, gradient, products = reparam.evaluate(x, rough=True, products=True)
    count, size = reparam.packed.n_groups, x.shape[1]
    # The ridge makes up for outer products that are nearly singular, as they are with
    # few groups or near the boundary.
    ridge = size * count / (size + count) + 0.5 * np.sqrt(count)
    curvature = products * count / (size + count) + ridge * np.eye(size)
    return Runs(x, value, gradient, np.nan_to_num(each(np.linalg.inv, curvature)))


def sampled(reparam: Reparameterisation) -> Sampled:
    """Return the sampled likelihood, or the approximation that forwards its methods."""
    return cast(Sampled, reparam.likelihood)


def adapted(
    reparam: Reparameterisation, x: Array, effort: Effort
) -> Reparameterisation:
    """Give a sampled likelihood proposals that suit each of the points."""
    if not reparam.packed.sampled:
        return reparam
    own = sampled(reparam).planned(reparam.parameters(x), effort)
    return replace(reparam, likelihood=own)


def for_runs(reparam: Reparameterisation, runs: Array) -> Reparameterisation:
    """Keep a sampled likelihood's proposals for these runs."""
    if not reparam.packed.sampled:
        return reparam
    return replace(reparam, likelihood=sampled(reparam).for_points(runs))


def restarted(reparam: Reparameterisation, x: Array, inverse: Array) -> Runs:
    """Start runs at the points x, with these inverse curvatures."""
    value, gradient, _ = reparam.evaluate(x)
    return Runs(x.copy(), value, gradient, inverse.copy())


def resumed(reparam: Reparameterisation, state: Runs) -> Runs:
    """Evaluate the runs afresh, and keep what they have learned of the curvature."""
    return restarted(reparam, state.x, state.inverse)


def objective(
    reparam: Reparameterisation, rough: bool, log: Log, stage: str
) -> Objective:
    """Return the log-likelihood in the form that ``climb`` takes."""

    def evaluate(x: Array, runs: Array) -> tuple[Array, Array]:
        value, gradient, _ = for_runs(reparam, runs).evaluate(x, rough)
        log.tick(stage, value.max())
        return value, gradient

    return evaluate


def collapsed(reparam: Reparameterisation, x: Array) -> Array:
    """Mark the sampled runs whose errors vanish in some direction, with no maximum."""
    out = np.zeros(len(x), bool)
    for own in reparam.parameters(x).by_stratum if reparam.packed.sampled else ():
        out |= (own.sigma2 < _VANISHED) | reparam.layout.errors.collapsed(own.psi)
    return out


def near_a_higher(reparam: Reparameterisation, state: Runs, radius: float) -> Array:
    """Mark the runs that are near a better run, up to the order of Δ's columns."""
    layout, x = reparam.packed.layout, state.x
    others = [(part, at) for part, at in layout.free if part is not layout.skewness]
    rest = np.hstack([part.signature(x[:, at]) for part, at in others])
    Delta = layout.skewness.full(x[:, layout.at["Delta"]])
    swapped = Delta[:, :, layout.skewness.relabellings].transpose(2, 0, 1, 3)
    flat = swapped.reshape(len(swapped), len(x), Delta[0].size)
    inner = (flat[0] @ flip(flat)).max(axis=0) + rest @ rest.T
    own = inner.diagonal()
    apart = own[:, None] + own - 2 * inner
    rank = np.argsort(np.argsort(-state.value, kind="stable"))
    return ((apart < radius**2) & (rank < rank[:, None])).any(axis=1)


def race(
    reparam: Reparameterisation,
    params: Parameters,
    log: Log,
    maxiter: int,
    ahead: Runs | None = None,
    *,
    prune: bool = True,
    merge: bool = True,
    tol: float = SETTINGS.race_tol,
    effort: Effort = SEARCH,
) -> Runs:
    """Run from each start, dropping the runs that are hopeless or redundant.

    The runs ``ahead`` join the race. Without ``merge`` only the hopeless are dropped,
    and without ``prune`` none. Returns the distinct leaders, best first.
    """
    packed, x = reparam.packed, reparam.coordinates(params)
    stage, lap, slack, done = "quasi-Newton", maxiter, SETTINGS.hopeless_margin, 0
    if packed.sampled:
        stage, lap = "quasi-Newton, sampled", SETTINGS.steps_between_adaptations
        # The bias from a small importance sample grows with the number of groups.
        tol = max(tol, effort.tol * max(packed.n_groups / 500, 1))
        slack += SETTINGS.sampling_margin
        x, ahead = reparam.lifted(x if ahead is None else np.vstack([ahead.x, x])), None
    own = adapted(reparam, x, effort)
    state = start_runs(own, x) if ahead is None else ahead + start_runs(own, x)
    radius = SETTINGS.same_maximum * min(1, (200 / packed.n_groups) ** 0.25)
    starts = len(state.x)

    def give_up(state: Runs, gain: Array, steps: int) -> Array:
        out = collapsed(reparam, state.x)
        if prune and len(state.x) > 1:
            excess, decay = SETTINGS.early_margin
            margin = slack + excess * decay ** (done + steps)
            out |= state.value + SETTINGS.optimism * gain + margin < state.value.max()
            out |= merge and near_a_higher(reparam, state, radius)
        return out

    while True:
        before, most = state.value.copy(), min(lap, maxiter - done)
        steps = climb(objective(own, True, log, stage), state, tol, most, give_up)
        done, best = done + steps, state.value.argmax()
        # Proposals that were made far from here may hide the rest of the way.
        far = (state.value - before)[best] > SETTINGS.stale_gain * packed.n_groups
        ended = not packed.sampled or done >= maxiter or (steps < lap and not far)
        hope = state.value + (0 if ended else SETTINGS.optimism * state.gain)
        kept = hope >= state.value[best] - SETTINGS.rival_margin
        kept &= ~near_a_higher(reparam, state, radius)
        kept[best] = True
        state = state[kept]
        if ended:
            break
        own = adapted(reparam, state.x, effort)
        state = resumed(own, state)
    log.record(stage, packed, np.resize(state.value, starts), done)
    return state[np.argsort(-state.value, kind="stable")]
