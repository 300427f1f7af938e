"""Profile likelihoods of any smooth function of the parameters.

A maximum of llf - w (g - t)² / 2 lies exactly on the profile of g, whatever the
target t, and the penalty's slope there is the profile's. So each step needs one
unconstrained climb, which the chart keeps smooth on the boundary too. All the
tracks climb together in one batch.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..fitting.finish import LocalQuadratic
from ..fitting.reparameterisation import Reparameterisation
from ..numerics.climb import Climbers, climb
from ..numerics.linalg import Array
from ..parts.parameters import Parameters

# From the caller's vectors and each one's quantity, to values and gradients.
Quantity = Callable[[Array, Array], tuple[Array, Array]]
_STIFFNESS = 10.0  # the penalty's curvature over the profile's


class Ends(NamedTuple):
    """Where each track stopped; NaN if it found no end."""

    value: Array
    at_limit: Array  # true if it reached the end of the range inside the interval
    top: float  # the highest log-likelihood seen


class Tracks:
    """Points that follow the profiles of ``sign * quantity``, one each."""

    def __init__(
        self,
        reparam: Reparameterisation,
        modes: Parameters,
        mode: Array,
        quantity: Quantity,
        which: Array,
        sign: Array,
    ) -> None:
        self.reparam, self.quantity, self.which, self.sign = (
            reparam,
            quantity,
            which,
            sign,
        )
        summits = [LocalQuadratic.at(reparam, x) for x in reparam.coordinates(modes)]
        roots = np.array(
            [s.axes / np.sqrt(np.maximum(np.abs(s.curvatures), 1.0)) for s in summits]
        )[mode]
        self.x = np.array([s.x for s in summits])[mode]
        self.llf = np.array([s.value for s in summits])[mode]
        self.inverse = roots @ roots.transpose(0, 2, 1)
        every = np.arange(len(mode))
        self.u = self._measure(self.x, every)[0]
        # A standard error that also exists where the gradient of g vanishes.
        self.se = np.zeros(len(mode))
        for axis in roots.transpose(2, 0, 1):
            moves = [
                self._measure(self.x + s * axis, every)[0] - self.u for s in (1, -1)
            ]
            self.se = np.hypot(self.se, np.nan_to_num(np.fmax(*np.abs(moves))))
        self.slope = np.zeros(len(mode))  # minus the profile's

    def _measure(self, x: Array, ids: Array) -> tuple[Array, Array]:
        packed, params = self.reparam.packed, self.reparam.parameters(x)
        vectors = packed.layout.pack(packed.to_user(params))
        value, gradient = self.quantity(vectors, self.which[ids])
        scores = gradient[:, None] @ packed.jacobian(params)
        sign = self.sign[ids]
        return sign * value, sign[:, None] * self.reparam.pull(x, params, scores)[:, 0]

    def move(self, ids: Array, goal: Array, slope: Array, scale: Array) -> None:
        """Climb to near ``goal``, where the profile is expected to have ``slope``."""
        weight = _STIFFNESS / scale**2
        target = goal + slope / weight

        def penalised(x: Array, members: Array) -> tuple[Array, Array]:
            value, gradient, _ = self.reparam.evaluate(x)
            u, along = self._measure(x, ids[members])
            pull = weight[members] * (target[members] - u)
            value = np.nan_to_num(
                value - pull**2 / (2 * weight[members]), nan=-np.inf, neginf=-np.inf
            )
            return value, np.nan_to_num(gradient + pull[:, None] * along)

        x, inverse = self.reparam.lifted(self.x[ids]), self.inverse[ids]
        along = self._measure(x, ids)[1][..., None]
        spread = inverse @ along
        variance = (along * spread).sum(axis=(1, 2)) + 1e-300
        change = np.minimum(scale**2 / (1 + _STIFFNESS) / variance, 10.0) - 1
        spread /= np.sqrt(variance)[:, None, None]
        inverse = inverse + np.maximum(change, 1e-8 - 1)[
            :, None, None
        ] * spread * spread.transpose(0, 2, 1)
        state = Climbers(x, *penalised(x, np.arange(len(ids))), inverse)
        climb(penalised, state, 2e-6, 150)
        self.x[ids], self.inverse[ids] = state.x, state.inverse
        self.u[ids] = self._measure(state.x, ids)[0]
        self.slope[ids] = weight * (target - self.u[ids])
        self.llf[ids] = state.value + self.slope[ids] ** 2 / (2 * weight)


def find_ends(tracks: Tracks, llf: float, z: float, reach: Array) -> Ends:
    """Walk each track outward until the root of its deviance is z.

    Newton's method on that root, kept inside a bracket. A track that goes
    ``reach`` standard errors has an infinite end.
    """
    count, origin = len(tracks.u), tracks.u.copy()
    end, at_limit, stalls = (
        np.full(count, np.nan),
        np.zeros(count, bool),
        np.zeros(count),
    )
    inside, outside, safe = origin.copy(), np.full(count, np.inf), tracks.x.copy()
    safe_inverse = tracks.inverse.copy()
    root = np.sqrt(2 * np.maximum(llf - tracks.llf, 0))
    scale, top = tracks.se.copy(), llf
    goal, slope = origin + 0.7 * z * scale, 0.7 * z / scale
    ids = np.flatnonzero(scale > 0)
    for _ in range(60):
        if len(ids) == 0:
            break
        before, root_before = tracks.u.copy(), root
        tracks.move(ids, goal[ids], slope[ids], scale[ids])
        u, top = tracks.u, max(top, float(tracks.llf.max()))
        root = np.sqrt(2 * np.maximum(llf - tracks.llf, 0))
        within = root < z
        safe[within], safe_inverse[within] = tracks.x[within], tracks.inverse[within]
        # A track that went far out, or cannot come back, has left its ridge.
        lost = ~(root < z + 1) | (~within & (u > outside - 1e-3 * scale))
        inside = np.where(within, np.maximum(u, inside), inside)
        outside = np.where(
            within, np.where(u < outside, outside, np.inf), np.fmin(u, outside)
        )
        stuck = (
            within
            & (u - before < 0.02 * (goal - before))
            & (np.abs(root**2 - root_before**2) < 1e-3)
        )
        stalls = np.where(stuck, stalls + 1, 0)
        distance = np.maximum(inside - origin, tracks.se)
        local = np.where(
            tracks.slope > 0, np.maximum(root, 0.05) / tracks.slope, np.inf
        )
        newton = u + (z - root) * local
        outcomes = [
            ((np.abs(root - z) < 0.01) & (local < 10 * distance), newton),
            (stalls >= 2, u),
            (inside - origin > reach * tracks.se, np.full(count, np.inf)),
            (outside - inside < 2e-3 * np.minimum(tracks.se, local), inside),
        ]
        for met, value in outcomes:
            end[ids[met[ids]]] = value[ids[met[ids]]]
            at_limit[ids[met[ids]]] = value is u
            ids = ids[~met[ids]]
        far = np.minimum(inside + 1.5 * distance, outside)
        fallback = np.where(np.isfinite(outside), (inside + outside) / 2, far)
        goal = np.where((newton > inside) & (newton < far), newton, fallback)
        scale = np.where(stuck, 0.1 * scale, np.clip(local, 0.1 * scale, distance))
        # A stiffer penalty, so that a bent profile cannot throw it to and fro.
        scale = np.minimum(scale, 2 * (outside - inside))
        steeper = np.where(goal == newton, np.minimum(z / root, 2.0), 1.0)
        slope = np.where(stuck, z / scale, np.maximum(tracks.slope, 0) * steeper)
        goal = np.where(stuck, u + z * scale, goal)
        tracks.x[lost], tracks.inverse[lost] = safe[lost], safe_inverse[lost]
    return Ends(tracks.sign * end, at_limit, top)


def profile_at(tracks: Tracks, values: Array) -> Array:
    """Return the profile log-likelihood at one value for each track; NaN if none."""
    origin, ids, goal = tracks.u.copy(), np.arange(len(values)), tracks.sign * values
    scale = np.maximum(tracks.se, np.abs(goal - origin) / 5) / 3
    for share in (1 / 3, 2 / 3):
        tracks.move(ids, origin + share * (goal - origin), tracks.slope, scale)
    for _ in range(25):
        tracks.move(ids, goal[ids], tracks.slope[ids], scale[ids])
        miss = np.abs(goal - tracks.u)
        ids = np.flatnonzero(
            ~((miss * np.abs(tracks.slope) < 1e-3) & (miss < 1e-2 * scale))
        )
        if len(ids) == 0:
            break
        scale[ids] /= 2
    out = tracks.llf - tracks.slope * (goal - tracks.u)
    out[ids] = np.nan
    return out
