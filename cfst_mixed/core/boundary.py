"""Fits at a limit of the model, and likelihoods that have no maximum."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .chart import Chart
from .climb import rounding
from .families import HALF_NORMAL_VARIANCE, MIN_DF, NORMAL_DF
from .linalg import Array, flip, over_rows, symmetric_root
from .parameters import Parameters
from .posterior import loglike, posteriors
from .problem import Problem

_NEAR = 0.03  # in a chart's coordinates: close enough to a limit to try the limit


@dataclass(frozen=True, eq=False)
class Boundary:
    """Which parameters stand at a limit."""

    kinds: tuple[str, ...]  # "D", "Delta", "nu" or the name of an error parameter
    fixed: Array  # (size,): true where the limit leaves no standard error

    @classmethod
    def of(cls, chart: Chart, params: Parameters) -> Boundary:
        """Find the limits that these parameters have reached."""
        layout = chart.problem.layout
        at, fixed = layout.at, np.zeros(layout.size, bool)
        whitened = np.linalg.solve(chart.to_root, params.root[0])
        sizes = np.linalg.svd(whitened, compute_uv=False) if layout.q else np.ones(1)
        zero = ~(chart.problem.units.to_user(params).root[0] != 0).any(axis=1)
        gone = ~params.Delta[0].any(axis=0)
        edge = np.abs(params.psi - layout.errors.edges(params.psi))[0] < 1e-7
        fixed[at["D"]] = layout.free_d(zero | zero[:, None])
        fixed[at["Delta"]] = gone[layout.skew_index[1]]
        fixed[at["errors"]] = edge
        fixed[at["nu"]] = not MIN_DF + 1e-6 < params.nu[0] < NORMAL_DF
        found = {
            "D": sizes[-1] < 1e-7 * max(sizes[0], 1.0),
            "Delta": gone.any(),
            **dict(zip(layout.errors.names, edge, strict=True)),
            "nu": fixed[at["nu"]].any(),
        }
        return cls(tuple(kind for kind, is_at in found.items() if is_at), fixed)


def snap(chart: Chart, params: Parameters, value: float) -> tuple[Parameters, float]:
    """Move parameters that have all but reached a limit onto it.

    A move is kept only if the likelihood does not fall.
    """
    floor = value - 1e-7 - rounding(value)
    for moves in (_nu_limits, _vanishing_columns, _lower_ranks, _error_edges):
        for trial in moves(chart, params):
            if (reached := float(loglike(chart.problem, trial)[0])) >= floor:
                params, value = trial, reached
                break
    return params, value


def _nu_limits(chart: Chart, params: Parameters) -> Iterator[Parameters]:
    if chart.problem.layout.nu is None and params.nu[0] > 1 / _NEAR**2:
        yield replace(params, nu=np.array([NORMAL_DF]))


def _smallest_first(sizes: Array) -> Iterator[Array]:
    """Mark all the small entries, then all but the largest of them, and so on."""
    for limit in np.sort(sizes[sizes < _NEAR])[::-1]:
        yield sizes <= limit


def _vanishing_columns(chart: Chart, params: Parameters) -> Iterator[Parameters]:
    sizes = np.linalg.norm(chart.whitener @ params.Delta[0], axis=0)
    for gone in _smallest_first(sizes):
        lost = params.Delta * gone
        D = params.D + HALF_NORMAL_VARIANCE * lost @ flip(lost)
        trial = replace(params, Delta=params.Delta - lost)
        yield trial
        yield replace(trial, root=symmetric_root(D * chart.problem.layout.d_mask))


def _lower_ranks(chart: Chart, params: Parameters) -> Iterator[Parameters]:
    mask = chart.problem.layout.d_mask
    whitened = np.linalg.solve(chart.to_root, params.root[0])
    values, axes = np.linalg.eigh(whitened @ whitened.T * mask)
    sizes = np.sqrt(np.maximum(values, 0))
    for gone in _smallest_first(sizes):
        root = chart.to_root @ (axes * sizes * ~gone @ axes.T * mask)
        yield replace(params, root=root[None])


def _error_edges(chart: Chart, params: Parameters) -> Iterator[Parameters]:
    edges = chart.problem.layout.errors.edges(params.psi)
    for reached in _smallest_first(np.abs(params.psi - edges)[0]):
        yield replace(params, psi=np.where(reached, edges, params.psi))


def exact_groups(problem: Problem, params: Parameters, converged: bool) -> int:
    """Count the groups fitted exactly, if they make the likelihood unbounded.

    As σ² falls to 0, such a group gains (n - rank Z) / 2 for each unit of -log σ²
    and any other loses (ν + rank Z) / 2. Both the fitted β and β = 0 are tried,
    since the search may have stopped at a finite local maximum.
    """
    units, layout = problem.units, problem.layout
    trial = replace(params.repeat(2), sigma2=np.ones(2))
    trial.beta[1] = -units.from_x @ units.origin / units.scale
    collapsed = not converged and params.sigma2[0] < 1e-8
    slack = 1e4 * params.sigma2[0] * collapsed
    balance, count = np.zeros(2), np.zeros(2, int)
    for members, post in posteriors(
        problem.plain(), replace(trial.symmetric(), psi=trial.psi[:, :0])
    ):
        block = post.block
        y = block.gather(problem.rows.y) / units.scale
        noise = 1e-26 * (over_rows(y, y) + over_rows(block.y, block.y))
        rank = (np.einsum("iibg->ibg", post.R) > 0).sum(axis=0)
        exact = (post.squares <= noise + slack * block.size) & (block.size > rank)
        cost = (block.size > rank) * ((layout.nu or MIN_DF) + rank)
        balance[members] += np.where(exact, block.size - rank, -cost).sum(axis=1)
        count[members] += exact.sum(axis=1)
    return int((count * (balance > 0)).max())
