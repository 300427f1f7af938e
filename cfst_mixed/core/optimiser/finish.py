"""The last steps to a maximum, at full accuracy."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..numerics.linalg import Array
from ..parts.parameters import Parameters
from .information import STEEP, LocalQuadratic
from .quasi_newton import Runs, climb, rounding
from .race import Log, objective, restarted
from .reparameterisation import Reparameterisation
from .settings import SETTINGS

_FEW_COORDINATES = 20  # with more, a rough Hessian costs more passes than it saves
_ROUGH_STEP = 1e-3  # of its differences, since the rough score has only 6 digits
_CLEAR = 0.5  # a smaller curvature may be only the error of the rough score
_SLIGHT = 1e-6  # a gain so small that the curvature stays as it is


class Reached(NamedTuple):
    """Where a method stopped, in inner units."""

    quadratic: LocalQuadratic
    params: Parameters
    value: float  # of a sampled likelihood, with the draws that the optimiser used
    converged: bool
    rivals: Parameters  # lower local maxima


def _escape(quadratic: LocalQuadratic) -> Array | None:
    """Look for a higher point along the directions that do not curve downward."""
    weak = quadratic.axes.T[quadratic.curvatures < 10 * quadratic.flat][:3]
    lengths = np.outer([1, -1], SETTINGS.escape_lengths).ravel()
    trial = (quadratic.x + lengths[:, None, None] * weak).reshape(-1, len(quadratic.x))
    if len(trial) == 0:
        return None
    values = quadratic.reparam.evaluate(trial).value
    higher = values.max() > quadratic.value + 1e-7 + rounding(quadratic.value)
    return trial[values.argmax()] if higher else None


def _first_inverses(reparam: Reparameterisation, leaders: Runs) -> Array:
    """Return the runs' inverse curvatures. That of a lone run is measured, roughly.

    This costs about two passes at full accuracy, and saves five.
    """
    runs, size = leaders.x.shape
    if runs > 1 or size > _FEW_COORDINATES or not reparam.likelihood.smooth_when_rough:
        return leaders.inverse
    points = np.vstack([leaders.x, leaders.x + _ROUGH_STEP * np.eye(size)])
    value, gradient, _ = reparam.evaluate(points, rough=True)
    matrix = (gradient[0] - gradient[1:]) / _ROUGH_STEP
    values, axes = np.linalg.eigh((matrix + matrix.T) / 2)
    steep = STEEP * reparam.packed.n_groups
    if np.isfinite(value).all() and _CLEAR < values[0] < values[-1] < steep:
        return (axes / values @ axes.T)[None]
    return leaders.inverse


def _last_step(quadratic: LocalQuadratic) -> LocalQuadratic:
    """Take a Newton step whose gain is so small that rounding may hide it."""
    x = quadratic.x + quadratic.inverse @ quadratic.gradient
    value, gradient, _ = quadratic.reparam.evaluate(x[None])
    moved = replace(quadratic, x=x, value=float(value[0]), gradient=gradient[0])
    better = moved.gain < quadratic.gain and moved.value > quadratic.value - _SLIGHT
    return moved if better else quadratic


def _without_maximum(reparam: Reparameterisation, x: Array, stalled: Array) -> Array:
    """Mark the runs whose error covariance is becoming singular.

    A level's scale reaches 0 only in the limit. Once such a run has ``stalled``, going
    on would gain nothing, and would drown the curvature in rounding.
    """
    errors, out = reparam.layout.errors, np.zeros(len(x), bool)
    for own in reparam.parameters(x).by_stratum if errors.size else ():
        out |= errors.collapsed(own.psi) | (stalled & errors.fading(own.psi))
    return out


def _maximise(
    reparam: Reparameterisation, leaders: Runs, log: Log, maxiter: int, tol: float
) -> tuple[LocalQuadratic, int]:
    """Alternate quasi-Newton steps with measurements of the Hessian."""
    function = objective(reparam, False, log, "Newton")
    close = np.flatnonzero(leaders.value >= leaders.value[0] - SETTINGS.tie_margin)
    leaders = leaders[close[: SETTINGS.finalists]]
    state, steps = restarted(reparam, leaders.x, _first_inverses(reparam, leaders)), 0

    def give_up(state: Runs, gain: Array, _: int) -> Array:
        return _without_maximum(reparam, state.x, gain < tol / 2)

    for _ in range(SETTINGS.hessians):
        most = min(maxiter - steps, SETTINGS.steps_between_hessians)
        steps += climb(function, state, tol / 100, most, give_up)
        best = state.x[[state.value.argmax()]]
        x = reparam.folded(best)
        quadratic = LocalQuadratic.at(reparam, x[0])
        if tol < quadratic.gain < _SLIGHT and steps < maxiter:
            quadratic = _last_step(quadratic)
        higher = _escape(quadratic)
        hopeless = _without_maximum(reparam, best, np.zeros(1, bool))[0]
        if hopeless or steps >= maxiter or (higher is None and quadratic.gain <= tol):
            break
        if higher is None:
            state = restarted(reparam, x, quadratic.inverse[None])
        else:
            state = restarted(reparam, higher[None], quadratic.floored_inverse(1)[None])
    return quadratic, steps


def finish(
    reparam: Reparameterisation, leaders: Runs, log: Log, maxiter: int, tol: float
) -> LocalQuadratic:
    """Take the best of the leading runs to its maximum, and measure the Hessian."""
    quadratic, steps = None, 0
    if reparam.likelihood.solved and len(leaders.x) == 1:
        found = LocalQuadratic.at(reparam, leaders.x[0])
        if found.gain <= tol / 100 and found.curvatures[0] > 10 * found.flat:
            quadratic = found
    if quadratic is None:
        tol = max(tol, reparam.likelihood.tolerance)
        quadratic, steps = _maximise(reparam, leaders, log, maxiter, tol)
    values = np.array([quadratic.value])
    log.record("Newton", reparam.packed, values, steps, gain=quadratic.gain)
    return quadratic
