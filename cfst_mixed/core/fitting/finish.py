"""The last steps to a maximum, and the test that it is one."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..likelihood.choice import likelihood_of
from ..likelihood.packed import PackedData
from ..numerics.climb import Climbers, climb, rounding
from ..numerics.linalg import Array
from ..parts.parameters import Parameters
from .reparameterisation import Reparameterisation
from .search import Log, objective

STEP = 1e-4  # of the central differences, in coordinates of order 1
_CHEAP = 600  # groups x coordinates that cost little more than one pass
_FEW = 20  # coordinates
_SLIGHT = 1e-6  # a gain that leaves the curvature as it is
_WALL = 100  # a curvature this many times the usual one needs shorter steps


def flat_curvature(n_groups: int) -> float:
    """Return the curvature below which the differences cannot tell its sign."""
    return 1e-4 + 1e-7 * n_groups


@dataclass(frozen=True, eq=False)
class LocalQuadratic:
    """A point with the curvature there, in a chart's coordinates."""

    reparam: Reparameterisation
    x: Array  # (size,)
    value: float
    gradient: Array
    curvatures: Array  # the eigenvalues of minus the Hessian, ascending
    axes: Array  # its eigenvectors, in columns

    @classmethod
    def at(cls, reparam: Reparameterisation, x: Array) -> LocalQuadratic:
        """Difference the analytic score on both sides of x, all in one batch.

        A singular D with a tiny σ² gives the likelihood walls thinner than a step.
        It is then measured again, with short steps across them.
        """
        usual = reparam.packed.n_groups
        if (found := cls._along_axes(reparam, x)) is not None:
            return found
        axes, lengths = np.eye(len(x)), np.full(len(x), STEP)
        for _ in range(3):
            moves = (axes * lengths).T
            value, gradient, _ = reparam.evaluate(np.vstack([x, x + moves, x - moves]))
            ahead, behind = np.split(gradient[1:], 2)
            along = (behind - ahead) @ moves.T / 2 * np.isfinite(value).all()
            back = axes / lengths
            values, axes = np.linalg.eigh(back @ (along + along.T) @ back.T / 2)
            if np.abs(along).max() <= _WALL * usual * STEP**2:
                break
            lengths = STEP * np.sqrt(usual / np.maximum(np.abs(values), usual))
        return cls(reparam, x, float(value[0]), gradient[0], values, axes)

    @classmethod
    def _along_axes(
        cls, reparam: Reparameterisation, x: Array
    ) -> LocalQuadratic | None:
        """Take the short ways, unless there are walls.

        β's block may have a formula, and one side is enough where passes are dear
        and no direction is nearly flat.
        """
        p, usual, own = reparam.layout.p, reparam.packed.n_groups, None
        if p > 2 and usual * p > _CHEAP / 10:
            own = reparam.likelihood.beta_curvature(reparam.parameters(x[None]))
        p, matrix = 0 if own is None else p, np.empty((len(x), len(x)))
        if own is not None:
            matrix[:p, :p] = reparam.geometry.to_beta @ own @ reparam.geometry.to_beta
        forward = reparam.likelihood.forward if usual * len(x) > _CHEAP else None
        for step in [STEP] if forward is None else [forward, STEP]:
            both, moves = step != forward, step * np.eye(len(x))[p:]
            value, gradient, _ = reparam.evaluate(
                np.vstack([x, x + moves, *[x - moves] * both])
            )
            ahead, behind = np.split(gradient[1:], [len(moves)])
            matrix[p:] = ((behind - ahead) / 2 if both else gradient[0] - ahead) / step
            matrix[:p, p:] = matrix[p:, :p].T
            if not (np.abs(matrix).max() <= _WALL * usual and np.isfinite(value).all()):
                return None
            values, axes = np.linalg.eigh((matrix + matrix.T) / 2)
            # The two halves differ by about the error of each.
            if both or np.abs(matrix - matrix.T).max() < 0.01 * (values[0] - 0.1):
                break
        return cls(reparam, x, float(value[0]), gradient[0], values, axes)

    def moved_to(self, x: Array) -> LocalQuadratic:
        """Return the summit at x, which is this one up to a relabelling or a snap.

        Swapped columns of Δ only permute the curvature, so it need not be measured
        again.
        """
        layout = self.reparam.packed.layout
        skew, order = layout.at["Delta"], np.arange(len(x))
        places = layout.skewness.full(order[skew]).astype(int)
        for columns in layout.skewness.relabellings:
            order[skew] = layout.skewness.free(places[:, columns])
            if np.abs(self.x[order] - x).max() < 1e-4:
                gradient, axes = self.gradient[order], self.axes[order]
                return replace(self, x=x, gradient=gradient, axes=axes)
        return LocalQuadratic.at(self.reparam, x)

    @property
    def flat(self) -> float:
        """The curvature that counts as none."""
        return flat_curvature(self.reparam.packed.n_groups)

    @property
    def inverse(self) -> Array:
        """The inverse curvature, made positive definite."""
        size = np.maximum(np.abs(self.curvatures), self.flat)
        return self.axes / size @ self.axes.T

    @property
    def gain(self) -> float:
        """What a Newton step expects to add to the log-likelihood."""
        return float(self.gradient @ self.inverse @ self.gradient / 2)

    def is_maximum(self, tol: float) -> bool:
        """Whether the gradient vanishes and no direction curves upward."""
        tol = max(tol, self.reparam.likelihood.tolerance)
        measured = np.isfinite(self.value) and self.curvatures.any()
        # Beside a limit, an upward curvature c hides a gain of only about c² / N.
        upward = max(10 * self.flat, 1e-3 * np.sqrt(self.reparam.packed.n_groups))
        return bool(measured and self.gain <= tol and self.curvatures[0] > -upward)


class Reached(NamedTuple):
    """Where a method stopped, in inner units."""

    quadratic: LocalQuadratic
    params: Parameters
    value: float  # if it is sampled, with the points of the climb
    converged: bool
    rivals: Parameters


def quadratic_at(packed: PackedData, params: Parameters) -> LocalQuadratic:
    """Measure the curvature at one member of inner parameters."""
    reparam = Reparameterisation.around(likelihood_of(packed).adapted(params), params)
    return LocalQuadratic.at(reparam, reparam.coordinates(params)[0])


def _escape(quadratic: LocalQuadratic) -> Array | None:
    """Look for higher ground along the directions that do not curve down."""
    weak = quadratic.axes.T[quadratic.curvatures < 10 * quadratic.flat][:3]
    lengths = np.outer([1, -1], [0.01, 0.05, 0.15, 0.4]).ravel()
    trial = (quadratic.x + lengths[:, None, None] * weak).reshape(-1, len(quadratic.x))
    if len(trial) == 0:
        return None
    values = quadratic.reparam.evaluate(trial).value
    higher = values.max() > quadratic.value + 1e-7 + rounding(quadratic.value)
    return trial[values.argmax()] if higher else None


def _restart(reparam: Reparameterisation, x: Array, inverse: Array) -> Climbers:
    value, gradient, _ = reparam.evaluate(x)
    return Climbers(x.copy(), value, gradient, inverse.copy())


def _sharpened(reparam: Reparameterisation, leaders: Climbers) -> Array:
    """Return the leaders' inverse curvatures; a lone one's is measured, roughly.

    That costs about two passes at full accuracy, and saves five.
    """
    size, usual = leaders.x.shape[1], reparam.packed.n_groups
    if len(leaders.x) > 1 or size > _FEW or not reparam.likelihood.smooth_when_rough:
        return leaders.inverse
    points = np.vstack([leaders.x, leaders.x + 1e-3 * np.eye(size)])
    value, gradient, _ = reparam.evaluate(points, rough=True)
    matrix = (gradient[0] - gradient[1:]) / 1e-3
    values, axes = np.linalg.eigh((matrix + matrix.T) / 2)
    if np.isfinite(value).all() and 0.5 < values[0] < values[-1] < _WALL * usual:
        return (axes / values @ axes.T)[None]
    return leaders.inverse


def _nudged(quadratic: LocalQuadratic) -> LocalQuadratic:
    """Take a last Newton step whose gain rounding may hide in the values."""
    x = quadratic.x + quadratic.inverse @ quadratic.gradient
    value, gradient, _ = quadratic.reparam.evaluate(x[None])
    moved = replace(quadratic, x=x, value=float(value[0]), gradient=gradient[0])
    better = moved.gain < quadratic.gain and moved.value > quadratic.value - _SLIGHT
    return moved if better else quadratic


def finish(
    reparam: Reparameterisation, leaders: Climbers, log: Log, maxiter: int, tol: float
) -> LocalQuadratic:
    """Polish the leaders at full accuracy, and take the best to its maximum."""
    if reparam.likelihood.solved and len(leaders.x) == 1:
        quadratic = LocalQuadratic.at(reparam, leaders.x[0])
        if (
            quadratic.gain <= tol / 100
            and quadratic.curvatures[0] > 10 * quadratic.flat
        ):
            log.record(
                "Newton",
                reparam.packed,
                np.array([quadratic.value]),
                0,
                gain=quadratic.gain,
            )
            return quadratic
    tol = max(tol, reparam.likelihood.tolerance)
    function = objective(reparam, False, log, "Newton")
    close = leaders[np.flatnonzero(leaders.value >= leaders.value[0] - 0.05)[:3]]
    state, steps = _restart(reparam, close.x, _sharpened(reparam, close)), 0

    def settled(state: Climbers, gain: Array, _: int) -> Array:
        # A level's scale nears 0 only in the limit. Going on would gain nothing, and
        # would drown the curvature in rounding.
        if not (errors := reparam.layout.errors).size:
            return np.zeros(len(gain), bool)
        psi = reparam.parameters(state.x).psi
        return errors.collapsed(psi) | ((gain < tol / 2) & errors.fading(psi))

    for _ in range(12):
        steps += climb(function, state, tol / 100, min(maxiter - steps, 60), settled)
        x = reparam.folded(state.x[[state.value.argmax()]])[0]
        quadratic = LocalQuadratic.at(reparam, x)
        if tol < quadratic.gain < _SLIGHT and steps < maxiter:
            quadratic = _nudged(quadratic)
        higher = _escape(quadratic)
        hopeless = settled(state, np.ones(len(state.x)), 0)[state.value.argmax()]
        if hopeless or steps >= maxiter or (higher is None and quadratic.gain <= tol):
            break
        if higher is None:
            state = _restart(reparam, x[None], quadratic.inverse[None])
        else:
            size = np.maximum(np.abs(quadratic.curvatures), 1.0)
            state = _restart(
                reparam, higher[None], (quadratic.axes / size @ quadratic.axes.T)[None]
            )
    log.record(
        "Newton",
        reparam.packed,
        np.array([quadratic.value]),
        steps,
        gain=quadratic.gain,
    )
    return quadratic
