"""Quasi-Newton ascent of many points at once, one evaluation a step."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..numerics.linalg import Array, flip

# Takes points and the runs that they belong to, and returns values and gradients.
Objective = Callable[[Array, Array], tuple[Array, Array]]
_MAX_MOVE = 1.0  # in any coordinate; the curvature says little of points further off


@dataclass
class Runs:
    """The state of several optimisation runs, with a row of each array for each."""

    x: Array  # (batch, size)
    value: Array
    gradient: Array
    inverse: Array  # (batch, size, size)

    def __getitem__(self, runs: Array | list[int]) -> Runs:
        return Runs(*(a[runs] for a in vars(self).values()))

    def __add__(self, other: Runs) -> Runs:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Runs(*map(np.concatenate, pairs))

    @property
    def direction(self) -> Array:
        """The Newton step."""
        return (self.inverse @ self.gradient[..., None])[..., 0]


def rounding(value: Array | float) -> Array:
    """Return the change in a log-likelihood that may be only rounding error."""
    return 1e-9 + 1e-12 * np.abs(value)


def climb(
    objective: Objective,
    state: Runs,
    tol: float,
    maxiter: int,
    give_up: Callable[[Runs, Array, int], Array] | None = None,
) -> int:
    """Move each point by BFGS until it expects to gain less than ``tol``.

    ``give_up`` sees the state, the expected gains and the step count, and marks the
    runs to stop early. Returns the number of steps.
    """
    active = np.isfinite(state.value)
    length = np.ones(len(active))
    for steps in range(maxiter):
        direction = state.direction
        slope = (direction * state.gradient).sum(axis=1)
        active &= (slope > 2 * tol) & (length > 1e-5)
        if give_up is not None:
            active &= ~give_up(state, slope / 2, steps)
        ids = np.flatnonzero(active)
        if len(ids) == 0:
            return steps
        t = length[ids] * np.minimum(1, _MAX_MOVE / np.abs(direction[ids]).max(axis=1))
        move, rise = t[:, None] * direction[ids], t * slope[ids]
        value, gradient = objective(state.x[ids] + move, ids)
        gain, noise = value - state.value[ids], rounding(state.value[ids])
        # Where rounding hides the gain, a flatter slope shows it.
        flatter = np.abs((gradient * move).sum(axis=1)) < rise
        good = (gain > 1e-4 * rise) | ((gain > -noise) & flatter)
        shorter = np.clip(rise / (2 * (rise - gain)), 0.1, 0.5)
        length[ids] = np.where(good, 1.0, length[ids] * shorter)
        ids, move = ids[good], move[good]
        _update(state, ids, move, t[good, None], gradient[good])
        state.x[ids] += move
        state.value[ids], state.gradient[ids] = value[good], gradient[good]
    return maxiter


def _update(state: Runs, ids: Array, move: Array, t: Array, gradient: Array) -> None:
    """Apply Powell's damped BFGS update, which also lengthens steps on a ramp."""
    expected, change = t * state.gradient[ids], state.gradient[ids] - gradient
    planned, seen = (move * expected).sum(axis=1), (move * change).sum(axis=1)
    share = 0.8 * planned / np.maximum(planned - seen, 0.8 * planned)
    change = expected + share[:, None] * (change - expected)
    s, y = move[..., None], change[..., None]
    inverse, scale = state.inverse[ids], 1 / (flip(s) @ y)
    hy = inverse @ y
    half = (s * (1 + scale * (flip(y) @ hy)) / 2 - hy) * scale @ flip(s)
    state.inverse[ids] = inverse + half + flip(half)
