"""The search among local maxima: ECME, then a race of quasi-Newton climbs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..likelihood.base import Likelihood
from ..likelihood.choice import likelihood_of
from ..likelihood.packed import PackedData
from ..numerics.climb import Climbers, Objective, climb
from ..numerics.linalg import Array, each, flip
from ..parts.parameters import Parameters
from . import ecme, starts
from .reparameterisation import Reparameterisation

SUBSAMPLE = 3000  # groups enough to tell the maxima apart
RIVAL_MARGIN = 4.0  # a lower maximum is kept if it comes this close
_NOISE = 10.0  # what Δ can add to the log-likelihood of symmetric data
_FEW_GROUPS = 100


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
        self.stages.append(
            {**entry, "iterations": steps, "llf": float(np.max(values)), **more}
        )


def set_out(reparam: Reparameterisation, x: Array, rough: bool) -> Climbers:
    """Evaluate points, and guess their curvature from the groups' scores."""
    value, gradient, products = reparam.evaluate(x, rough, products=True)
    count, size = reparam.packed.n_groups, x.shape[1]
    # The ridge stands for what the products miss: few groups, and the boundary.
    ridge = size * count / (size + count) + 0.5 * np.sqrt(count)
    curvature = products * count / (size + count) + ridge * np.eye(size)
    return Climbers(x, value, gradient, np.nan_to_num(each(np.linalg.inv, curvature)))


def objective(
    reparam: Reparameterisation, rough: bool, log: Log, stage: str
) -> Objective:
    """Return the log-likelihood in the form that ``climb`` takes."""

    def evaluate(x: Array, _: Array) -> tuple[Array, Array]:
        value, gradient, _ = reparam.evaluate(x, rough)
        log.tick(stage, value.max())
        return value, gradient

    return evaluate


def shadowed(reparam: Reparameterisation, state: Climbers, radius: float) -> Array:
    """Mark points near a higher one, up to the order of Δ's columns."""
    layout, x = reparam.packed.layout, state.x
    rest = np.hstack([part.shape(x[:, at]) for part, at in layout.free])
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
    ahead: Climbers | None = None,
    *,
    prune: bool = True,
    merge: bool = True,
    tol: float = 1e-3,
) -> Climbers:
    """Climb from each start, dropping the hopeless and the redundant.

    The climbers ``ahead`` join the race. Without ``merge`` only the hopeless are
    dropped, and without ``prune`` none. Returns the distinct leaders, best first.
    """
    state = set_out(reparam, reparam.coordinates(params), True)
    state = state if ahead is None else ahead + state
    count = reparam.packed.n_groups
    radius = 0.15 * min(1, (200 / count) ** 0.25)

    def give_up(state: Climbers, gain: Array, steps: int) -> Array:
        margin = 0.5 + 3 * 0.85**steps
        behind = state.value + 3 * gain + margin < state.value.max()
        return behind | shadowed(reparam, state, radius) if merge else behind

    stage = "quasi-Newton"
    steps = climb(
        objective(reparam, True, log, stage),
        state,
        tol,
        maxiter,
        give_up if prune and len(state.x) > 1 else None,
    )
    log.record(stage, reparam.packed, state.value, steps)
    close = state.value >= state.value.max() - RIVAL_MARGIN
    state = state[close & ~shadowed(reparam, state, radius)]
    return state[np.argsort(-state.value, kind="stable")]


def symmetric_fit(
    packed: PackedData, given: list[Parameters], log: Log, maxiter: int
) -> Found:
    """Bring the symmetric model near its maximum by ECME, and climb from there."""
    plain = packed.symmetric()
    tol = 0.1 * packed.n_groups
    found, values, steps = ecme.accelerated(plain, plain.layout.starts(), tol, 40)
    log.record("ECME, symmetric", packed, values, steps)
    found = found[np.argsort(-values)]
    reparam = Reparameterisation.around(likelihood_of(plain), found)
    # Before a search over Δ, it only has to show how much Δ adds.
    tol = 0.05 if packed.layout.r else 1e-3
    leaders = race(reparam, Parameters.join([found, *given]), log, maxiter, tol=tol)
    return Found(reparam, leaders, reparam.parameters(leaders.x), False)


class Found(NamedTuple):
    """What a search leaves for the finish."""

    reparam: Reparameterisation
    leaders: Climbers  # the distinct maxima, best first
    symmetric: Parameters
    weak: bool  # whether the skewness may be only noise


def _skewed_race(
    reparam: Reparameterisation,
    base: Parameters,
    given: list[Parameters],
    log: Log,
    maxiter: int,
) -> Found:
    """Try Δ all round, and race the most promising starts after an ECME step."""
    packed, layout = reparam.packed, reparam.packed.layout
    wide = max(layout.q - 1, 1)
    count = int(np.clip(4000 // packed.n_groups, 16, 32)) * wide
    W, few = starts.directions(layout, count), packed.n_groups < _FEW_GROUPS
    begin = [base[0], starts.with_skew(reparam, base[0], W)]
    if few:
        begin.append(starts.with_skew(reparam, base[0], -W[: 8 * wide], 0.98))
    values, pool = ecme.quick_step(packed, Parameters.join(begin))
    log.record("ECME, skewed", packed, values, 1)
    keep = max(1200 // packed.n_groups, 4) * wide
    order = np.argsort(-values[1 : 1 + len(W)], kind="stable")
    first = [pool[1 + order[:keep]], base, *given, pool[1 + len(W) :]]
    leaders = race(reparam, Parameters.join(first), log, maxiter)
    weak = leaders.value[0] < values[0] + _NOISE + 0.005 * packed.n_groups
    if weak and len(order) > keep:
        # Noise alone makes many maxima, and a start's value says little of which.
        leaders = race(reparam, pool[1 + order[keep:]], log, maxiter, leaders)
    if weak or few:
        near = starts.neighbours(reparam, reparam.parameters(leaders.x[:1]))
        leaders = race(reparam, near, log, maxiter, leaders, merge=False)
    return Found(reparam, leaders, base, bool(weak))


def subsample(packed: PackedData, least: int) -> PackedData:
    """Draw groups, favouring those that alone inform a rare column or level."""
    rows, share = packed.rows, np.zeros(packed.n_groups)
    for block in packed.blocks:
        for columns in (block.X, block.Z):
            share[block.groups] += np.einsum("png,png->g", columns, columns)
    share /= share.sum() or 1.0
    if rows.level is not None:
        share += np.bincount(rows.group, 1 / np.bincount(rows.level)[rows.level])
    clocks = np.random.default_rng(0).exponential(1 / (share + 1 / len(share)))
    size = max(least, packed.n_groups // 12)
    return packed.with_groups(np.sort(np.argpartition(clocks, size)[:size]))


def search(
    likelihood: Likelihood, given: list[Parameters], log: Log, maxiter: int
) -> Found:
    """Find the leading maxima roughly, from ECME or from the likelihood's starts."""

    def rough(packed: PackedData, more: list[Parameters]) -> Parameters:
        found = search(likelihood_of(packed), more, log, maxiter)
        return found.reparam.parameters(found.leaders.x)

    if (begin := likelihood.starts(rough)) is None:
        return _from_ecme(likelihood, given, log, maxiter)
    begin = Parameters.join([begin, *given]) if given else begin
    reparam = Reparameterisation.around(likelihood.adapted(begin), begin)
    if likelihood.solved and not given:
        x, size = reparam.coordinates(begin), begin.nu.size
        guess = np.eye(x.shape[1])[None] / likelihood.packed.n_groups
        leader = Climbers(x, np.zeros(size), np.zeros(x.shape), guess)
        return Found(reparam, leader, begin, False)
    return Found(reparam, race(reparam, begin, log, maxiter), begin[:0], False)


def _from_ecme(
    likelihood: Likelihood, given: list[Parameters], log: Log, maxiter: int
) -> Found:
    """Search the paper's model; on large data, begin with a subsample."""
    packed = likelihood.packed
    # With many columns, a smaller one would miss whole levels of a factor.
    least = max(SUBSAMPLE, 20 * packed.layout.p)
    if packed.n_groups > 2 * least:
        part = search(likelihood_of(subsample(packed, least)), [], log, maxiter)
        # Maxima that noise makes differ from sample to sample.
        if not part.weak or packed.n_groups > 10 * least:
            begin = [part.reparam.parameters(part.leaders.x[:4]), *given]
            begin += [part.symmetric] * part.weak
            reparam = Reparameterisation.around(likelihood, begin[0])
            leaders = race(reparam, Parameters.join(begin), log, maxiter)
            return part._replace(reparam=reparam, leaders=leaders)
    if not packed.layout.r:
        return symmetric_fit(packed, given, log, maxiter)
    plain = symmetric_fit(packed, [], log, maxiter)
    base = starts.embed(packed.layout, plain.symmetric)
    return _skewed_race(
        Reparameterisation.around(likelihood, base), base, given, log, maxiter
    )
