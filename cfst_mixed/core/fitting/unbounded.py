"""Likelihoods that have no maximum."""

from __future__ import annotations

import numpy as np

from ..data.blocks import Block
from ..likelihood.problem import Problem
from ..numerics.families import MIN_DF
from ..numerics.linalg import Array, flip, over_rows
from ..parts.parameters import Parameters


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
