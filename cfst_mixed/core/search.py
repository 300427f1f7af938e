"""The search among local maxima: ECME, then a race of quasi-Newton climbs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from . import ecme, starts
from .chart import Chart
from .climb import Climbers, Objective, climb
from .linalg import Array, each
from .parameters import Parameters
from .problem import Problem
from .quadrature import COARSE, Rule

SUBSAMPLE = 3000  # groups enough to tell the maxima apart
RIVAL_MARGIN = 4.0  # a lower maximum is kept if it comes this close
K = dict(
    pool=4000,
    lo=16,
    keep=1200,
    klo=4,
    c=3.0,
    m0=3.0,
    m1=0.5,
    dec=0.85,
    merge=0.15,
    tol=1e-3,
    ridge=0.5,
    steps=1,
    second=1,
)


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
        self, stage: str, problem: Problem, values: Array, steps: int, **more: object
    ) -> None:
        """Note the end of a stage, with the value that each start reached."""
        self.tick(stage, np.max(values))
        entry = {"stage": stage, "groups": problem.n_groups, "starts": len(values)}
        self.stages.append(
            {**entry, "iterations": steps, "llf": float(np.max(values)), **more}
        )


def set_out(chart: Chart, x: Array, rule: Rule) -> Climbers:
    """Evaluate points, and guess their curvature from the groups' scores."""
    value, gradient, products = chart.evaluate(x, rule, products=True)
    count, size = chart.problem.n_groups, x.shape[1]
    # The ridge stands for what the products miss: few groups, and the boundary.
    ridge = size * count / (size + count) + K["ridge"] * np.sqrt(count)
    curvature = products * count / (size + count) + ridge * np.eye(size)
    return Climbers(x, value, gradient, np.nan_to_num(each(np.linalg.inv, curvature)))


def objective(chart: Chart, rule: Rule, log: Log, stage: str) -> Objective:
    """Return the log-likelihood in the form that ``climb`` takes."""

    def evaluate(x: Array, _: Array) -> tuple[Array, Array]:
        value, gradient, _ = chart.evaluate(x, rule)
        log.tick(stage, value.max())
        return value, gradient

    return evaluate


def _shadowed(chart: Chart, state: Climbers, radius: float) -> Array:
    """Mark points near a higher one, up to the order of Δ's columns."""
    layout, x = chart.problem.layout, state.x
    d, skew = layout.at["D"], layout.at["Delta"]
    root = layout.full_d(x[:, d])
    rest = np.hstack([layout.free_d(root @ root), x[:, skew.stop :]])
    if layout.nu is None:
        rest[:, -1] = np.abs(np.sin(x[:, -1]))
    Delta = layout.full_skew(x[:, skew])
    swapped = Delta[:, None, :, None] - Delta[:, :, layout.relabellings]
    apart = (swapped**2).sum(axis=(2, 4)).min(axis=2)
    apart += ((rest[:, None] - rest) ** 2).sum(axis=2)
    rank = np.argsort(np.argsort(-state.value, kind="stable"))
    return ((apart < radius**2) & (rank < rank[:, None])).any(axis=1)


def race(
    chart: Chart,
    params: Parameters,
    log: Log,
    maxiter: int,
    ahead: Climbers | None = None,
    prune: bool = True,
) -> Climbers:
    """Climb from each start, dropping the hopeless and the redundant.

    Returns the distinct leaders, best first.
    """
    state = set_out(chart, chart.coordinates(params), COARSE)
    state = state if ahead is None else ahead + state
    count = chart.problem.n_groups
    radius = K["merge"] * min(1, (200 / count) ** 0.25)

    def give_up(state: Climbers, gain: Array, steps: int) -> Array:
        margin = K["m1"] + K["m0"] * K["dec"] ** steps
        behind = state.value + K["c"] * gain + margin < state.value.max()
        return behind | _shadowed(chart, state, radius)

    stage = "quasi-Newton"
    steps = climb(
        objective(chart, COARSE, log, stage),
        state,
        K["tol"],
        maxiter,
        give_up if prune and len(state.x) > 1 else None,
    )
    log.record(stage, chart.problem, state.value, steps)
    close = state.value >= state.value.max() - RIVAL_MARGIN
    state = state[close & ~_shadowed(chart, state, radius)]
    return state[np.argsort(-state.value, kind="stable")]


def symmetric_fit(problem: Problem, log: Log) -> Parameters:
    """Bring the symmetric model near its maximum by ECME; best start first."""
    plain = problem.symmetric()
    tol = 0.005 * problem.n_groups
    found, values, steps = ecme.accelerated(
        plain, starts.symmetric_starts(plain), tol, 40
    )
    log.record("ECME, symmetric", problem, values, steps)
    return starts.embed(problem.layout, found[np.argsort(-values)])


def _skewed_starts(chart: Chart, base: Parameters, log: Log) -> Parameters:
    """Try Δ all round, and return the most promising starts after an ECME step."""
    problem, layout = chart.problem, chart.problem.layout
    wide = max(layout.q - 1, 1)
    count = int(np.clip(K["pool"] // problem.n_groups, K["lo"], 32)) * wide
    pool = starts.with_skew(chart, base[0], starts.directions(layout, count))
    for _ in range(K["steps"]):
        values, pool = ecme.quick_step(problem, pool)
    log.record("ECME, skewed", problem, values, 1)
    keep = max(K["keep"] // problem.n_groups, K["klo"]) * wide
    return pool[np.argsort(-values, kind="stable")[:keep]]


def search(
    problem: Problem, given: list[Parameters], log: Log, maxiter: int
) -> tuple[Chart, Climbers]:
    """Return a chart and the leading maxima, found roughly, best first."""
    if problem.n_groups > 2 * SUBSAMPLE:
        size = max(SUBSAMPLE, problem.n_groups // 12)
        chosen = np.random.default_rng(0).choice(problem.n_groups, size, replace=False)
        chart, leaders = search(problem.with_groups(np.sort(chosen)), [], log, maxiter)
        begin = chart.parameters(leaders.x[:4])
        chart = Chart.around(problem, begin)
    else:
        begin = symmetric_fit(problem, log)
        chart = Chart.around(problem, begin)
        if problem.layout.r:
            begin = Parameters.join([_skewed_starts(chart, begin, log), begin])
    return chart, race(chart, Parameters.join([begin, *given]), log, maxiter)
