"""Whether the data can tell the error parameters from one another and from D."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .families import NORMAL_DF
from .linalg import Array
from .problem import Problem
from .score import evaluate
from .starts import symmetric_starts


def confounded(problem: Problem) -> Array:
    """Mark the parameters that can change together while no covariance does.

    Along such a direction the score is zero for every response, so the scores of
    a few arbitrary ones reveal it. Directions within D alone are let through: the
    fit can still be had, with no standard error for those entries.
    """
    normal = problem.symmetric().with_nu(NORMAL_DF)
    layout, rng = normal.layout, np.random.default_rng(0)
    start = symmetric_starts(normal)[0]
    params = replace(start, psi=start.psi + 0.1)
    products = np.zeros((layout.size, layout.size))
    for _ in range(1 + 3 * layout.size // problem.n_groups):
        noise = rng.standard_normal(problem.n_rows)
        blocks = [replace(block, y=block.gather(noise)) for block in problem.blocks]
        products += evaluate(
            replace(normal, blocks=blocks), params, products=True
        ).products[0]
    own = np.nan_to_num(products[layout.p :, layout.p :])
    size = np.sqrt(np.diag(own)) + 1e-300
    values, axes = np.linalg.eigh(own / size / size[:, None])
    marked = np.r_[
        np.zeros(layout.p, bool), (axes[:, values < 1e-12] ** 2).sum(axis=1) > 1e-6
    ]
    out = np.zeros(problem.layout.size, bool)
    for kind in ("sigma2", "D", "errors"):
        out[problem.layout.at[kind]] = marked[layout.at[kind]]
    return out & (marked[layout.at["errors"]].any() or marked[layout.p])
