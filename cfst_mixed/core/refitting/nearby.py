"""Quasi-Newton runs that start at a fit, with its curvature as their first Hessian."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..fitting.unbounded import exact_groups
from ..likelihood.packed import PackedData
from ..numerics.linalg import Array, flip
from ..optimiser.boundary import snap
from ..optimiser.information import LocalQuadratic
from ..optimiser.quasi_newton import Runs, climb
from ..optimiser.settings import SETTINGS
from ..parts.parameters import Parameters
from .batches import Evaluate, on_sample, without_units

# A maximum with less curvature than this in some direction, in coordinates of order 1,
# often has a higher one beside it (benchmarks/refits.py).
_LEAST_CURVATURE = 8.0
# A rough run stops when a Newton step expects this gain, and its curvature is measured.
# If it is not sharp, the run may only have paused near a saddle, and goes on once.
_ROUGH_GAINS = (1e-2, 1e-4)
_DIFFERENCE = 1e-3  # the step of that measurement
# Leaving a unit out gains about 0.05, so this locates the change to a few thousandths,
# and a last Newton step does better.
_JACKKNIFE_GAIN = 1e-6
_STALLED_GAIN = 1e-3  # a leave-one-out run that still expects this much has failed
_LONGEST_FIRST_STEP = 0.5  # in any coordinate, since an outlier's score overshoots
_MOST_STEPS = 100


@dataclass(frozen=True, eq=False)
class Nearby:
    """The maxima nearest to a fit's, for other data. Parameters are in inner units."""

    quadratic: LocalQuadratic

    @cached_property
    def _inverse(self) -> Array:
        return _inverse(self.quadratic.curvatures, self.quadratic.axes)

    @cached_property
    def unit_gradients(self) -> Array:
        """Each independent unit's share of the gradient at the fit, (units, size)."""
        reparam, x = self.quadratic.reparam, self.quadratic.x[None]
        params = reparam.parameters(x)
        return reparam.free_gradient(x, params, reparam.likelihood.unit_scores(params))[
            0
        ]

    def without(self, units: Array) -> tuple[Parameters, Array]:
        """Return the estimates without each of these units, and which converged."""
        reparam = self.quadratic.reparam
        steps = -np.nan_to_num(self.unit_gradients[units]) @ self._inverse
        longest = np.abs(steps).max(axis=1, keepdims=True)
        steps /= np.maximum(longest / _LONGEST_FIRST_STEP, 1)
        evaluate = without_units(reparam, units)
        state = self._begin(evaluate, steps, np.ones(len(units)), False)
        converged = _ascend(evaluate, state, _JACKKNIFE_GAIN, False) < _STALLED_GAIN
        x = state.x + state.direction * converged[:, None]
        return reparam.parameters(x), converged

    def sharp_maxima(
        self, evaluate: Evaluate, samples: Sequence[PackedData]
    ) -> list[Parameters | None]:
        """Return each sample's nearest maximum, or None if its curvature is small."""
        count, width = len(samples), len(self._inverse)
        size = [
            own.n_groups / self.quadratic.reparam.packed.n_groups for own in samples
        ]
        state = self._begin(evaluate, np.zeros((count, width)), np.array(size), True)
        sharp = np.zeros(count, bool)
        for tol in _ROUGH_GAINS:
            if len(ids := np.flatnonzero(~sharp)):
                own, of_these = state[ids], _only(evaluate, ids)
                _ascend(of_these, own, tol, True)
                curvatures, axes = np.linalg.eigh(_curvature(of_these, own))
                sharp[ids] = curvatures[:, 0] > _LEAST_CURVATURE
                own.inverse = _inverse(curvatures, axes)
                for name, values in vars(own).items():
                    getattr(state, name)[ids] = values
        out: list[Parameters | None] = [None] * count
        if len(ids := np.flatnonzero(sharp)) == 0:
            return out
        state, evaluate = state[ids], _only(evaluate, ids)
        state.x += state.direction
        state.value, state.gradient = evaluate(state.x, np.arange(len(ids)), False)
        gain = _ascend(evaluate, state, SETTINGS.tol, False)
        x = state.x + state.direction
        for at in np.flatnonzero(gain <= SETTINGS.tol):
            out[ids[at]] = self._reported(samples[ids[at]], x[[at]], state.value[at])
        return out

    def _begin(
        self, evaluate: Evaluate, steps: Array, size: Array, rough: bool
    ) -> Runs:
        """Start beside the fit, in samples that are ``size`` times as large."""
        x = self.quadratic.reparam.lifted(self.quadratic.x[None]) + steps
        inverse = self._inverse / size[:, None, None]
        return Runs(x, *evaluate(x, np.arange(len(x)), rough), inverse)

    def _reported(
        self, sample: PackedData, x: Array, value: float
    ) -> Parameters | None:
        """Put a maximum on the limits that it has all but reached, as a fit does."""
        reparam = on_sample(self.quadratic.reparam, sample)
        params = snap(reparam, reparam.parameters(reparam.folded(x)), value)[0]
        return None if exact_groups(sample, params, True) else params


def _inverse(curvatures: Array, axes: Array) -> Array:
    """Invert curvatures, made positive, and bounded where they are nearly flat."""
    return axes / np.maximum(np.abs(curvatures), 1.0)[..., None, :] @ flip(axes)


def _only(evaluate: Evaluate, ids: Array) -> Evaluate:
    """Return the function of some of the data sets, numbered from 0."""
    return lambda x, at, rough: evaluate(x, ids[at], rough)


def _ascend(evaluate: Evaluate, state: Runs, tol: float, rough: bool) -> Array:
    """Optimise each point, and return what it still expects to gain."""
    climb(lambda x, ids: evaluate(x, ids, rough), state, tol, _MOST_STEPS)
    gain = (state.direction * state.gradient).sum(axis=1) / 2
    return np.where(np.isfinite(state.value), gain, np.inf)


def _curvature(evaluate: Evaluate, state: Runs) -> Array:
    """Return minus each point's Hessian, roughly; it is 0 where that fails."""
    count, width = state.x.shape
    points = (state.x[:, None] + _DIFFERENCE * np.eye(width)).reshape(-1, width)
    value, gradient = evaluate(points, np.arange(count).repeat(width), True)
    change = state.gradient[:, None] - gradient.reshape(count, width, width)
    change[~np.isfinite(value.reshape(count, width).sum(axis=1) + state.value)] = 0
    return (change + flip(change)) / (2 * _DIFFERENCE)
