"""Fits at a limit of the model, and likelihoods that have no maximum."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..data.blocks import Block
from ..likelihood.posterior import loglike
from ..likelihood.problem import Problem
from ..numerics.climb import rounding
from ..numerics.families import HALF_NORMAL_VARIANCE, MIN_DF, NORMAL_DF
from ..numerics.linalg import Array, flip, over_rows, symmetric_root
from ..parts.parameters import Parameters
from .chart import Chart

_NEAR = 0.03  # in a chart's coordinates: close enough to a limit to try the limit


@dataclass(frozen=True, eq=False)
class Boundary:
    """Which parameters stand at a limit."""

    kinds: tuple[str, ...]  # "sigma2", "D", "Delta", "nu" or an error parameter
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
        fixed[at["nu"]] = not MIN_DF + 1e-6 < params.nu[0] < NORMAL_DF
        vanished = _vanished_levels(chart.problem, params)
        # If the first level has vanished, σ² is 0 and every ratio to it infinite.
        fixed[at["sigma2"]] = vanished[0]
        layout.errors.of("scales", edge[None])[0] = vanished[1:] | vanished[0]
        fixed[at["errors"]] = edge
        found = {
            "sigma2": vanished[0],
            "D": sizes[-1] < 1e-7 * max(sizes[0], 1.0),
            "Delta": gone.any(),
            **dict(zip(layout.errors.names, edge, strict=True)),
            "nu": fixed[at["nu"]].any(),
        }
        return cls(tuple(kind for kind, is_at in found.items() if is_at), fixed)


def _vanished_levels(problem: Problem, params: Parameters) -> Array:
    """Mark the levels of var_groups whose scale the likelihood cannot tell from 0."""
    errors = problem.layout.errors
    logs = np.r_[0.0, errors.of("scales", params.psi)[0]]
    small = logs < logs.max() - np.log(1e5)
    if small.any():
        trial = params.repeat(1 + small.sum())
        lower = np.vstack([0 * logs, np.eye(len(logs))[small]])
        # The other levels and the components keep their scales.
        vector = errors.natural(trial.psi, trial.sigma2)
        trial.sigma2[...] *= np.exp(-lower[:, 0])
        errors.of("scales", vector)[...] *= np.exp(lower[:, :1] - lower[:, 1:])
        trial.psi[...] = errors.working(vector, trial.sigma2)
        values = loglike(problem, trial)
        small[small] = np.abs(values[1:] - values[0]) < 1e-4
    return small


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
    values, axes = chart.d_axes(params)
    sizes = np.sqrt(np.maximum(values, 0))
    for gone in _smallest_first(sizes):
        yield replace(params, root=chart.root_along(sizes * ~gone, axes))


def _error_edges(chart: Chart, params: Parameters) -> Iterator[Parameters]:
    edges = chart.problem.layout.errors.edges(params.psi)
    for reached in _smallest_first(np.abs(params.psi - edges)[0]):
        yield replace(params, psi=np.where(reached, edges, params.psi))


def exact_groups(problem: Problem, params: Parameters, converged: bool) -> int:
    """Count the groups fitted exactly, if they make the likelihood unbounded.

    Let σ² fall to 0, together with the scales of all but some leading random effects.
    A group that those fit exactly gains (n - rank) / 2 for each unit of -log σ², and
    any other loses (ν + rank) / 2. Several values of β are tried, since the search
    may have stopped at a finite local maximum.
    """
    beta = np.vstack([params.beta, _flat_profiles(problem)])
    # A search that is running off to σ² = 0 has β right only to about σ.
    collapsed = not converged and params.sigma2[0] < 1e-14
    slack = 1e4 * params.sigma2[0] if collapsed else 0.0
    balance, count = np.zeros(1), np.zeros(1, int)
    for block in problem.blocks:
        y = block.gather(problem.rows.y) / problem.units.scale
        noise = 1e-26 * (over_rows(y, y) + over_rows(block.y, block.y))
        squares, rank = _unexplained(block, block.y - np.tensordot(beta, block.X, 1))
        spare = block.size - rank
        exact = (squares <= noise + slack * block.size) & (spare > 0)
        cost = (spare > 0) * ((problem.layout.nu or MIN_DF) + rank)
        balance = balance + np.where(exact, spare, -cost).sum(axis=2)
        count = count + exact.sum(axis=2)
    return int((count * (balance > 0)).max())


def _flat_profiles(problem: Problem) -> Array:
    """Return the inner β of the mean 0, and of the commonest value of flat groups."""
    rows, units = problem.rows, problem.units
    responses = (rows.y[block.index] for block in problem.blocks)
    flat = np.concatenate([y[0, (y == y[0]).all(axis=0)] for y in responses])
    values, counts = np.unique(np.append(flat, 0.0), return_counts=True)
    levels = np.unique([0.0, values[counts.argmax()]])
    one = units.to_x @ units.to_x.T @ rows.X.mean(axis=0)
    return (np.outer(levels, one) - units.origin) @ units.from_x.T / units.scale


def _unexplained(block: Block, e: Array) -> tuple[Array, Array]:
    """Regress residuals (batch, rows, groups) on ever more of each group's effects.

    The sets are the first 0 to q columns of Z, and then Z with V. Returns the sums of
    squares (sets, batch, groups) and the ranks (sets, 1, groups).
    """
    squares, ranks = [over_rows(e, e)], [np.zeros((1, len(block.size)), int)]
    for column in block.qr[0]:
        e = e - column * over_rows(column, e)[:, None]
        squares.append(over_rows(e, e))
        ranks.append(ranks[-1] + column.any(axis=1))
    if len(block.V):
        columns = np.concatenate([block.Z, block.V]).T
        columns /= np.linalg.norm(columns, axis=1, keepdims=True) + 1e-300
        basis, sizes, _ = np.linalg.svd(columns, full_matrices=False)
        basis *= sizes[:, None] > 1e-10
        e = e - (basis @ (flip(basis) @ e.T)).T
        squares.append(over_rows(e, e))
        ranks.append((sizes > 1e-10).sum(axis=1)[None])
    return np.array(squares), np.array(ranks)
