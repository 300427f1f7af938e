"""The last steps to a maximum, at full accuracy.

A sampled likelihood takes them with ever more points.

The race takes few points. Its leaders go on with more, and with proposals that are
renewed as they move. At the end the value is computed at full accuracy, and a value
that does not bear out the climb sends it on again.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..likelihood.base import likelihood_of
from ..likelihood.packed import PackedData
from ..likelihood.sampled.importance import AVERAGED, JUDGE, LAST, POLISH, Effort
from ..numerics.linalg import Array
from ..parts.parameters import Parameters
from .boundary import snap
from .information import STEEP, LocalQuadratic, observed_information
from .quasi_newton import (
    Log,
    Runs,
    adapted,
    climb,
    collapsed,
    for_runs,
    objective,
    race,
    restarted,
    resumed,
    rounding,
    sampled,
)
from .reparameterisation import Reparameterisation
from .settings import SETTINGS

_FEW_COORDINATES = 20  # with more, a rough Hessian costs more passes than it saves
_ROUGH_STEP = 1e-3  # of its differences, since the rough score has only 6 digits
_CLEAR = 0.5  # a smaller curvature may be only the error of the rough score
_SLIGHT = 1e-6  # a gain so small that the curvature stays as it is

_MOST_STEPS = 150  # of the finish, where each takes many points
_MOST_ADAPTATIONS = 6  # A run that still moves after so many is left to the finish.
_NEAR = 0.5  # Within this gain, the proposals and the curvature still suit a point.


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
        quadratic = observed_information(reparam, x[0])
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
        found = observed_information(reparam, leaders.x[0])
        if found.gain <= tol / 100 and found.curvatures[0] > 10 * found.flat:
            quadratic = found
    if quadratic is None:
        tol = max(tol, reparam.likelihood.tolerance)
        quadratic, steps = _maximise(reparam, leaders, log, maxiter, tol)
    values = np.array([quadratic.value])
    log.record("Newton", reparam.packed, values, steps, gain=quadratic.gain)
    return quadratic


def _with_effort(reparam: Reparameterisation, effort: Effort) -> Reparameterisation:
    return replace(reparam, likelihood=sampled(reparam).with_effort(effort))


def _sorted(reparam: Reparameterisation, state: Runs) -> Runs:
    """Put Δ's columns in the order that is reported, since the draws follow it."""
    layout, params = reparam.layout, reparam.parameters(state.x)
    skewness, order = layout.skewness, np.tile(np.arange(layout.size), (len(params), 1))
    for j, own in enumerate(order):
        wanted = skewness.sort(params[j], reparam.packed.rescaling.z_size).by_stratum
        for places, now, then in zip(
            layout.places, params[j].by_stratum, wanted, strict=True
        ):
            at = places[layout.at["Delta"]]
            for columns in skewness.relabellings:
                if (now.Delta[..., columns] == then.Delta).all():
                    own[at] = skewness.free(skewness.full(at)[:, columns])
                    break
    each = np.arange(len(order))[:, None]
    inverse = state.inverse[each[..., None], order[..., None], order[:, None]]
    return Runs(state.x[each, order], state.value, state.gradient[each, order], inverse)


def _renewed(
    reparam: Reparameterisation, state: Runs, effort: Effort
) -> tuple[Reparameterisation, Runs]:
    """Adapt the proposals to where the runs stand, and evaluate them there."""
    state = _sorted(reparam, state)
    reparam = adapted(reparam, state.x, effort)
    return reparam, resumed(reparam, state)


def _best(
    reparam: Reparameterisation, state: Runs, margin: float, most: int
) -> tuple[Reparameterisation, Runs]:
    """Rank the runs on a larger importance sample, and keep those near the best.

    Each has made the most of its own error, which may exceed their differences.
    """
    if len(state.x) == 1:
        return reparam, state
    values = sampled(reparam).with_effort(JUDGE).values(reparam.parameters(state.x))
    order = np.argsort(-np.nan_to_num(values, nan=-np.inf), kind="stable")[:most]
    order = order[~(values[order] < values[order[0]] - margin)]
    return for_runs(reparam, order), state[order]


def _polished(
    reparam: Reparameterisation, leaders: Runs, log: Log, maxiter: int
) -> tuple[Reparameterisation, Runs]:
    """Optimise with more draws, until the best run stays near its last adaptation."""
    margin = SETTINGS.hopeless_margin + SETTINGS.sampling_margin
    close = np.flatnonzero(~(leaders.value < leaders.value[0] - margin))[:4]
    reparam, state = _best(*_renewed(reparam, leaders[close], POLISH), 0.1, 2)
    for _ in range(_MOST_ADAPTATIONS):
        before, function = state.value.copy(), objective(reparam, False, log, "Newton")
        climb(function, state, POLISH.tol, min(maxiter, 30))
        far = (state.value - before).max() > _NEAR
        reparam, state = _best(reparam, state, 0.0, 1)
        if not far:
            break
        reparam, state = _renewed(reparam, state, POLISH)
    return reparam, state


def _newton(
    reparam: Reparameterisation, state: Runs, log: Log, maxiter: int, tol: float
) -> LocalQuadratic:
    """Take the last steps, from one measurement of the Hessian if that will do.

    The Hessian is the dearest part of a fit, and short steps change it by less than its
    own sampling error. A nearly flat one, or a long way, needs the general finish.
    """
    if not np.allclose(x := reparam.folded(state.x), state.x, rtol=0, atol=1e-10):
        state = resumed(reparam, replace(state, x=x))
    # In large data, the errors of few points average out.
    large = reparam.packed.n_groups > 2 * SETTINGS.sampled_subsample
    cheaper = _with_effort(reparam, AVERAGED) if large else reparam
    found = observed_information(cheaper, x[0])
    if clear := found.curvatures[0] > 10 * found.flat:
        state.inverse[0] = found.inverse
    # Take four times the points, if that would move the maximum noticeably.
    finer = _with_effort(reparam, JUDGE)
    if (there := resumed(finer, state)).gain[0] > SETTINGS.noticeable_gain:
        reparam, state = finer, there
    if clear and state.gain[0] < 2 * _NEAR:
        before, function = state.value[0], objective(reparam, False, log, "Newton")
        most = min(maxiter, SETTINGS.steps_between_adaptations)
        steps = climb(function, state, tol / 4, most)
        at = state.x[0], float(state.value[0]), state.gradient[0]
        found = LocalQuadratic(reparam, *at, found.curvatures, found.axes)
        log.record("Newton", reparam.packed, state.value, steps, gain=found.gain)
        if found.is_maximum(tol) and found.value < before + 2 * _NEAR:
            return found
    return _finished(reparam, state, log, maxiter, tol)


def _finished(
    reparam: Reparameterisation, state: Runs, log: Log, maxiter: int, tol: float
) -> LocalQuadratic:
    """Finish as for any likelihood, and again if that reaches a limit unforeseen."""
    maxiter = min(maxiter, _MOST_STEPS)
    found = finish(reparam, state, log, maxiter, tol)
    short = maxiter < SETTINGS.steps_between_adaptations
    if found.is_maximum(tol) or not np.isfinite(found.value) or short:
        return found
    state.x[0] = reparam.lifted(found.x[None])[0]
    return finish(*_renewed(reparam, state, JUDGE), log, maxiter, tol)


def _reached(found: LocalQuadratic, tol: float, rivals: Parameters) -> Reached:
    reparam, skewness = found.reparam, found.reparam.layout.skewness
    at, converged = found.params, found.is_maximum(tol)
    params, value = snap(reparam, at, found.value)
    ordered = skewness.sort(params, reparam.packed.rescaling.z_size)
    pairs = zip(ordered.by_stratum, params.by_stratum, strict=True)
    if any((a.Delta != b.Delta).any() for a, b in pairs):  # columns of about one length
        params, at = ordered, skewness.sort(at, reparam.packed.rescaling.z_size)
        found = found.moved_to(reparam.coordinates(at)[0])
    return Reached(found, params, value, converged, rivals)


def maximum(
    reparam: Reparameterisation, leaders: Runs, log: Log, maxiter: int, tol: float
) -> Reached:
    """Take the leaders of a race to the highest of their maxima."""
    tol, params = max(tol, reparam.likelihood.tolerance), reparam.parameters(leaders.x)
    if collapsed(reparam, leaders.x)[0]:
        reparam = adapted(reparam, leaders.x[:1], POLISH)
        found = observed_information(reparam, leaders.x[0])
        return Reached(found, params[0], found.value, False, params[1:4])
    found = _newton(*_polished(reparam, leaders, log, maxiter), log, maxiter, tol)
    return _reached(found, tol, params[1:4])


def reported(packed: PackedData, params: Parameters) -> tuple[float, float]:
    """Return one point's log-likelihood at full accuracy, and its standard error."""
    values, errors = likelihood_of(packed).precise(params)  # type: ignore[attr-defined]
    return float(values.sum()), float(np.linalg.norm(errors))


def confirmed(
    end: Reached, log: Log, maxiter: int, tol: float
) -> tuple[Reached, float, float]:
    """Return the end with its `reported` value, after more climbs if it needs them.

    A climb makes the most of a lucky draw, and then claims a value that full accuracy
    does not bear out. If more points do not cure that, the gap is the error.
    """
    reparam, packed = end.quadratic.reparam, end.quadratic.reparam.packed
    tol, count = max(tol, reparam.likelihood.tolerance), packed.n_groups
    value, error = reported(packed, end.params)
    allowed = SETTINGS.misled_gap * np.sqrt(max(count / 100, 1)) + 1e-3 * count

    def gap_at(end: Reached, value: float) -> float:
        gap = value - end.value
        if abs(gap) > allowed:
            gap -= likelihood_of(packed).correction(end.params)
        return abs(gap)

    gap = gap_at(end, value) if end.converged else 0.0
    affordable = SETTINGS.sampled_subsample, SETTINGS.rival_tails_groups
    for effort, most_groups in zip((JUDGE, LAST), affordable, strict=True):
        if not gap > allowed or count > most_groups:
            break
        steps = min(maxiter, SETTINGS.race_steps)
        state = race(reparam, end.params, log, steps, effort=effort)
        found = _finished(*_renewed(reparam, state, effort), log, maxiter, tol)
        if (other := _reached(found, tol, end.rivals)).converged:
            own = reported(packed, other.params)
            gap = gap_at(other, own[0])
            if own[0] > value:
                end, (value, error) = other, own
    return end, value, max(error, gap * (gap > allowed))
