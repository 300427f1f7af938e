"""Profile likelihoods of any smooth function g of the parameters.

A maximum of llf - w (g - t)² / 2 lies exactly on the profile of g, whatever the target
t and the weight w, and the slope of the penalty there is that of the profile. So each
point of a profile needs one unconstrained maximisation, which the optimiser's
coordinates keep smooth on the boundary too. All the profiles advance in one batch.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..estimation.information import observed_information
from ..estimation.quasi_newton import Runs, climb
from ..estimation.reparameterisation import Reparameterisation
from ..numerics.linalg import Array, flip
from ..parts.parameters import Parameters

# A function of the caller's vectors and of the quantity that is wanted of each. It
# returns the quantities' values and gradients.
Quantity = Callable[[Array, Array], tuple[Array, Array]]
# The penalty's curvature over the profile's. A stiffer penalty lands nearer its target,
# and is slower to maximise. It does not change the profile.
_STIFFNESS = 10.0
# An end is found once the root of the deviance is this near the critical value. A last
# Newton step then leaves an error of about its square.
_NEAR_END = 0.01
_MOST_STEPS = 60  # toward an end; most profiles take two to five


class Ends(NamedTuple):
    """The end of the interval on each profile, or NaN if none was found."""

    value: Array
    at_limit: Array  # true if the parameter's range ends inside the interval
    top: float  # the highest log-likelihood seen


class Profiles:
    """One point on each of several profiles, which moves away from a local maximum.

    Profile i starts at ``maxima[start[i]]``, and follows the quantity ``which[i]``
    upward or downward, as ``sign[i]`` says.

    Attributes
    ----------
    x, inverse : ndarray
        The optimiser's coordinates, and its estimate of the inverse curvature.
    u, se : ndarray
        The quantity times its sign, and a rough standard error of it at the maximum.
    llf, slope : ndarray
        The profile log-likelihood, and how fast it falls as ``u`` rises.
    """

    def __init__(
        self,
        reparam: Reparameterisation,
        maxima: Parameters,
        start: Array,
        quantity: Quantity,
        which: Array,
        sign: Array,
    ) -> None:
        self.reparam, self.quantity = reparam, quantity
        self.which, self.sign = which, sign
        tops = [observed_information(reparam, x) for x in reparam.coordinates(maxima)]
        each = [a.axes / np.sqrt(np.maximum(np.abs(a.curvatures), 1.0)) for a in tops]
        roots, every = np.array(each)[start], np.arange(len(start))
        self.x = np.array([top.x for top in tops])[start]
        self.llf = np.array([top.value for top in tops])[start]
        self.inverse = roots @ flip(roots)
        self.u = self._measure(self.x, every)[0]
        self.se, self.slope = np.zeros((2, len(start)))
        # By whole steps, so that it exists where the gradient of g vanishes too.
        for axis in roots.transpose(2, 0, 1):
            ends = [self._measure(self.x + step, every)[0] for step in (axis, -axis)]
            change = np.fmax(*np.abs(ends - self.u))
            self.se = np.hypot(self.se, np.nan_to_num(change))

    def _measure(self, x: Array, ids: Array) -> tuple[Array, Array]:
        """Return ``u`` for these profiles, and its gradient in the coordinates."""
        packed, params = self.reparam.packed, self.reparam.parameters(x)
        vectors = packed.layout.pack(packed.to_user(params))
        value, gradient = self.quantity(vectors, self.which[ids])
        scores = gradient[:, None] @ packed.jacobian(params)
        along = self.reparam.free_gradient(x, params, scores)[:, 0]
        return self.sign[ids] * value, self.sign[ids, None] * along

    def move(self, ids: Array, goal: Array, slope: Array, scale: Array) -> None:
        """Move these profiles to near ``goal``, where ``slope`` is expected.

        ``scale`` is about the distance in which the profile falls by a half.
        """
        weight = _STIFFNESS / scale**2
        target = goal + slope / weight

        def penalised(x: Array, runs: Array) -> tuple[Array, Array]:
            value, gradient, _ = self.reparam.evaluate(x)
            u, along = self._measure(x, ids[runs])
            pull = weight[runs] * (target[runs] - u)
            value = value - pull**2 / (2 * weight[runs])
            value = np.nan_to_num(value, nan=-np.inf, neginf=-np.inf)
            return value, np.nan_to_num(gradient + pull[:, None] * along)

        # The inverse curvature is first given the penalty's own along the quantity.
        x, inverse = self.reparam.lifted(self.x[ids]), self.inverse[ids]
        along = self._measure(x, ids)[1][..., None]
        spread = inverse @ along
        variance = (along * spread).sum(axis=(1, 2)) + 1e-300
        ratio = np.clip(scale**2 / (1 + _STIFFNESS) / variance, 1e-8, 10.0)
        spread /= np.sqrt(variance)[:, None, None]
        inverse = inverse + (ratio - 1)[:, None, None] * spread * flip(spread)
        state = Runs(x, *penalised(x, np.arange(len(ids))), inverse)
        climb(penalised, state, 2e-6, 150)
        self.x[ids], self.inverse[ids] = state.x, state.inverse
        self.u[ids] = self._measure(state.x, ids)[0]
        self.slope[ids] = weight * (target - self.u[ids])
        self.llf[ids] = state.value + self.slope[ids] ** 2 / (2 * weight)


def find_ends(profiles: Profiles, llf: float, z: float, reach: Array) -> Ends:
    """Follow each profile outward until the root of its deviance is z.

    The steps are Newton's on that root, kept between the farthest point known to be
    inside the interval and the nearest known to be outside. A profile that is still
    inside after ``reach`` standard errors has an infinite end.
    """
    count, origin = len(profiles.u), profiles.u.copy()
    end, stalls = np.full(count, np.nan), np.zeros(count)
    at_limit = np.zeros(count, bool)
    inside, outside = origin.copy(), np.full(count, np.inf)
    safe, safe_inverse = profiles.x.copy(), profiles.inverse.copy()
    root = np.sqrt(2 * np.maximum(llf - profiles.llf, 0))
    scale, top = profiles.se.copy(), llf
    goal, slope = origin + 0.7 * z * scale, 0.7 * z / scale
    ids = np.flatnonzero(scale > 0)
    for _ in range(_MOST_STEPS):
        if len(ids) == 0:
            break
        before, root_before = profiles.u.copy(), root
        profiles.move(ids, goal[ids], slope[ids], scale[ids])
        u, top = profiles.u, max(top, float(profiles.llf.max()))
        root = np.sqrt(2 * np.maximum(llf - profiles.llf, 0))
        within = root < z
        safe[within] = profiles.x[within]
        safe_inverse[within] = profiles.inverse[within]
        # A point that went far out, or cannot come back, has left the profile for a
        # lower local maximum. It returns to its last point inside the interval.
        lost = ~(root < z + 1) | (~within & (u > outside - 1e-3 * scale))
        inside = np.where(within, np.maximum(u, inside), inside)
        still_outside = np.where(u < outside, outside, np.inf)
        outside = np.where(within, still_outside, np.fmin(u, outside))
        # A point that neither advances nor falls is at the end of its range.
        stays = u - before < 0.02 * (goal - before)
        stuck = within & stays & (np.abs(root**2 - root_before**2) < 1e-3)
        stalls = np.where(stuck, stalls + 1, 0)
        distance = np.maximum(inside - origin, profiles.se)
        falls = profiles.slope > 0
        local = np.where(falls, np.maximum(root, 0.05) / profiles.slope, np.inf)
        newton = u + (z - root) * local
        # The end is found, or is that of the range, or infinite, or at a jump.
        outcomes = [
            ((np.abs(root - z) < _NEAR_END) & (local < 10 * distance), newton),
            (stalls >= 2, u),
            (inside - origin > reach * profiles.se, np.full(count, np.inf)),
            (outside - inside < 2e-3 * np.minimum(profiles.se, local), inside),
        ]
        for met, value in outcomes:
            end[ids[met[ids]]] = value[ids[met[ids]]]
            at_limit[ids[met[ids]]] = value is u
            ids = ids[~met[ids]]
        far = np.minimum(inside + 1.5 * distance, outside)
        fallback = np.where(np.isfinite(outside), (inside + outside) / 2, far)
        goal = np.where((newton > inside) & (newton < far), newton, fallback)
        scale = np.where(stuck, 0.1 * scale, np.clip(local, 0.1 * scale, distance))
        # A stiffer penalty, so that a bent profile cannot make the steps oscillate.
        scale = np.minimum(scale, 2 * (outside - inside))
        steeper = np.where(goal == newton, np.minimum(z / root, 2.0), 1.0)
        slope = np.where(stuck, z / scale, np.maximum(profiles.slope, 0) * steeper)
        goal = np.where(stuck, u + z * scale, goal)
        profiles.x[lost], profiles.inverse[lost] = safe[lost], safe_inverse[lost]
    return Ends(profiles.sign * end, at_limit, top)


def profile_at(profiles: Profiles, values: Array) -> Array:
    """Return the profile log-likelihood at one value on each profile, or NaN."""
    origin, goal = profiles.u.copy(), profiles.sign * values
    ids = np.arange(len(values))
    scale = np.maximum(profiles.se, np.abs(goal - origin) / 5) / 3
    for share in (1 / 3, 2 / 3):
        profiles.move(ids, origin + share * (goal - origin), profiles.slope, scale)
    for _ in range(25):
        profiles.move(ids, goal[ids], profiles.slope[ids], scale[ids])
        miss = np.abs(goal - profiles.u)
        reached = (miss * np.abs(profiles.slope) < 1e-3) & (miss < 1e-2 * scale)
        ids = np.flatnonzero(~reached)
        if len(ids) == 0:
            break
        scale[ids] /= 2
    out = profiles.llf - profiles.slope * (goal - profiles.u)
    out[ids] = np.nan
    return out
