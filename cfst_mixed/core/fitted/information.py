"""The observed and empirical information, and the covariance of the estimates.

Every matrix is formed and inverted along directions of about equal information,
and mapped to the caller's units last.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..fitting.chart import Chart
from ..fitting.finish import STEP, Summit, flat_curvature
from ..likelihood.problem import Problem
from ..likelihood.score import evaluate
from ..numerics.families import NORMAL_DF
from ..numerics.linalg import Array, flip
from ..parts.parameters import Parameters

COV_TYPES = ("observed", "empirical", "sandwich")


class Frame(NamedTuple):
    """Directions, in rows, and the observed information along them."""

    inner: Array  # (directions, size): in the score's coordinates
    user: Array  # (directions, size): in the caller's vector
    information: Array


def _chart_frame(summit: Summit, params: Parameters) -> Frame:
    """Use the curvature at a maximum, which is right on the boundary too."""
    chart = summit.chart
    problem, x = chart.problem, summit.x[None]
    inner = chart.pull(x, chart.parameters(x), np.eye(x.size)[None])[0].T
    jacobian = problem.units.jacobian(problem.layout, params)[0]
    information = summit.axes * summit.curvatures @ summit.axes.T
    return Frame(inner, inner @ jacobian.T, information)


def _directions(chart: Chart, params: Parameters) -> Array:
    """Return steps of a natural size in the score's coordinates."""
    layout, root = chart.problem.layout, chart.to_root
    unit = layout.full_d(np.eye(len(layout.d_index[0])))
    rest = np.ones(layout.size - layout.at["errors"].start)
    if layout.nu is None:
        rest[-1] = (params.nu[0] - 1) * (params.nu[0] < NORMAL_DF)
    on_d = layout.free_d(root @ unit @ root.T)
    return block_diag(chart.to_beta, 1.0, on_d, chart.to_skew, np.diag(rest))


def _moved(problem: Problem, params: Parameters, steps: Array) -> Parameters:
    layout, at = problem.layout, problem.layout.at
    return replace(
        layout.unpack(layout.pack(params) + steps),
        sigma2=params.sigma2 * np.exp(steps[:, layout.p]),
        psi=params.psi + steps[:, at["errors"]],
        nu=params.nu + steps[:, at["nu"]].sum(axis=1),
    )


def natural_frame(chart: Chart, params: Parameters) -> Frame:
    """Difference the score of the natural parameters, at any point."""
    problem = chart.problem
    layout, units = problem.layout, problem.units
    # An error parameter turns round at the end of its range; stay on one side.
    edges = layout.errors.edges(params.psi)
    near = np.abs(params.psi - edges) < 3 * STEP
    params = replace(params, psi=np.where(near, edges + 3 * STEP, params.psi))
    inner = _directions(chart, params)
    moved = _moved(problem, params, STEP * np.vstack([inner, -inner]))
    scores = units.user_scores(layout, moved, evaluate(problem, moved).score[:, None])
    ahead, behind = np.split(np.nan_to_num(scores[:, 0]), 2)
    user = inner @ units.jacobian(layout, params)[0].T
    information = (behind - ahead) @ user.T / (2 * STEP)
    return Frame(inner, user, (information + information.T) / 2)


def hessian(problem: Problem, params: Parameters) -> Array:
    """Return the Hessian in the caller's vector; ν = ∞ has a row of zeros."""
    frame = natural_frame(Chart.around(problem, params), params)
    back = np.linalg.inv(frame.user + np.diag(~frame.user.any(axis=1)))
    out = -back @ frame.information @ back.T
    return (out + out.T) / 2


def _products(problem: Problem, params: Parameters, directions: Array) -> Array:
    return (
        directions @ evaluate(problem, params, products=True).products[0] @ directions.T
    )


def _empirical_frame(chart: Chart, params: Parameters, fixed: Array) -> Frame:
    problem, free = chart.problem, ~fixed
    free[problem.layout.at["nu"]] = False
    inner = _directions(chart, params)[free]
    user = inner @ problem.units.jacobian(problem.layout, params)[0].T
    return Frame(inner, user, _products(problem, params, inner))


def _only(frame: Frame, kept: Array) -> Frame:
    return Frame(
        frame.inner[kept], frame.user[kept], frame.information[np.ix_(kept, kept)]
    )


def _observed_frame(summit: Summit, params: Parameters, fixed: Array) -> Frame:
    """Choose the curvature that describes this point."""
    if summit.is_maximum(1e-6):
        return _chart_frame(summit, params)
    frame = natural_frame(summit.chart, params)
    free = _only(frame, ~fixed)
    if (
        np.isfinite(free.information).all()
        and np.linalg.eigvalsh(free.information)[0] > 0
    ):
        return free
    if summit.curvatures[0] > -10 * summit.flat and summit.curvatures.any():
        return _chart_frame(summit, params)  # near a maximum on the boundary
    return _only(frame, np.arange(len(fixed)) < summit.chart.problem.layout.p)


def covariance(summit: Summit, params: Parameters, fixed: Array, kind: str) -> Array:
    """Return the covariance of the caller's vector.

    A parameter gets NaN if it is ``fixed`` at a limit, or if it moves along a
    direction in which the likelihood is flat.
    """
    problem = summit.chart.problem
    if kind == "empirical":
        frame = _empirical_frame(summit.chart, params, fixed)
    else:
        frame = _observed_frame(summit, params, fixed)
    flat = flat_curvature(problem.n_groups)
    values, axes = np.linalg.eigh(np.nan_to_num(frame.information, posinf=0, neginf=0))
    half = frame.user.T @ axes / np.sqrt(np.maximum(values, flat))
    variance, loose = (half**2).sum(axis=1), (half[:, values < flat] ** 2).sum(axis=1)
    # A little skewness can trade with D at no cost; β then still has an error.
    share = np.where(np.arange(len(fixed)) < problem.layout.p, 0.999, 0.5)
    undefined = fixed | ~(loose < share * variance)
    if kind == "sandwich":
        sharp = axes / np.sqrt(np.where(values < flat, np.inf, values))
        cov = half @ _products(problem, params, flip(sharp) @ frame.inner) @ half.T
    else:
        cov = half @ half.T
    return np.where(undefined | undefined[:, None], np.nan, (cov + cov.T) / 2)
