"""Quasi-Newton runs from several starts at once, of which the hopeless are dropped."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..likelihood.packed import PackedData
from ..numerics.climb import Climbers, Objective, climb
from ..numerics.linalg import Array, each, flip
from ..parts.parameters import Parameters
from .reparameterisation import Reparameterisation
from .settings import SETTINGS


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
    others = [(part, at) for part, at in layout.free if part is not layout.skewness]
    rest = np.hstack([part.shape(x[:, at]) for part, at in others])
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
    tol: float = SETTINGS.race_tol,
) -> Climbers:
    """Climb from each start, dropping the hopeless and the redundant.

    The climbers ``ahead`` join the race. Without ``merge`` only the hopeless are
    dropped, and without ``prune`` none. Returns the distinct leaders, best first.
    """
    state = set_out(reparam, reparam.coordinates(params), True)
    state = state if ahead is None else ahead + state
    count = reparam.packed.n_groups
    radius = SETTINGS.same_maximum * min(1, (200 / count) ** 0.25)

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
    close = state.value >= state.value.max() - SETTINGS.rival_margin
    state = state[close & ~shadowed(reparam, state, radius)]
    return state[np.argsort(-state.value, kind="stable")]
