"""Errors of β that allow for a shape that was learned from few groups.

A few Gaussian effects often look skewed, and the fit then finds a sharp edge. Its β
moves away from the Gaussian estimate, while its curvature promises a gain. No method
that stays near the fit can see this. But if a simpler family is the true one, its
estimate is independent of that move, so the fit's error is the simpler family's plus
the move. The rule averages this over the normal family, the symmetric one and the fit
itself, with Akaike's weights (compare Buckland, Burnham and Augustin, 1997).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import softmax

from ..fitting.boundary import Boundary
from ..fitting.finish import Summit
from ..likelihood.problem import Problem
from ..numerics.families import NORMAL_DF
from ..numerics.linalg import Array, matrix_power, symmetric_root
from ..parts.parameters import Parameters
from ..parts.tails import ErrorTails
from .freedom import Freedom, satterthwaite
from .information import Information

# Fits a simpler problem from a start, in inner units.
Refit = Callable[[Problem, Parameters], Summit]
# A known move δ widens a 95% t interval about as a variance of 0.7 δ² would.
_MOVE = 0.7


def _relative(base: Array, other: Array) -> tuple[Array, Array]:
    """Return H and w with base = H H' and other = H diag(w) H'."""
    size = np.sqrt(np.diag(base))[:, None]
    root = size * matrix_power(base / size / size.T, 0.5)
    back = np.linalg.inv(root)
    values, axes = np.linalg.eigh(np.nan_to_num(back @ other @ back.T))
    return root @ axes, values


def at_least(floor: Array, cov: Array) -> Array:
    """Raise a covariance to ``floor`` in the directions where it is below it."""
    H, values = _relative(floor, cov)
    return H * np.maximum(values, 1) @ H.T


def _guarded(information: Information) -> Array:
    """Return β's covariance, halfway to the sandwich where that is the larger."""
    own = information.of_beta()
    if information.summit.chart.layout.outer:
        return own  # there are few units, or one
    return (own + at_least(own, information.of_beta(sandwich=True))) / 2


def _estimates(summit: Summit) -> Parameters:
    return summit.chart.parameters(summit.x[None])


def small_sample(information: Information, refit: Refit) -> tuple[Array, Freedom]:
    """Return the covariance of the inner β, and the Gaussian fit's Satterthwaite df."""
    summit, params = information.summit, information.params
    problem, layout = summit.chart.problem, summit.chart.layout
    start = params.symmetric().set(root=symmetric_root(params.total_scale))
    shift, along = summit.chart.drift(params)
    start = start.set(beta=start.beta + shift * along)
    normal = problem.gaussian()
    normal = replace(normal, layout=normal.layout.without(layout.every(ErrorTails)))
    plain = normal.layout.adopt(start.set(nu=np.array([NORMAL_DF])))
    # With censored rows at their limits, this still tells how the design counts.
    whole = normal.uncensored()
    by_ml = refit(whole, plain)
    best = _estimates(by_ml)
    restricted = refit(replace(whole, reml=True), best)
    freedom = satterthwaite(restricted)
    narrow = np.linalg.inv(by_ml.chart.likelihood.beta_information(best)[0])
    H, ratios = _relative(narrow, freedom.whole)
    like_reml = H * np.sqrt(np.maximum(ratios, 1)) @ np.linalg.inv(H)
    fits = [
        (
            summit.value - layout.size,
            like_reml @ _guarded(information) @ like_reml.T,
            params,
        )
    ]
    simpler = []
    if whole is normal:
        fits.append(
            (by_ml.value - normal.layout.size, freedom.whole, _estimates(restricted))
        )
    elif not layout.normal:
        simpler.append((normal, plain))
    if layout.r and not problem.symmetric().layout.normal:
        simpler.append((problem.symmetric(), start))
    for other, begin in simpler:
        found = refit(other, begin)
        at = _estimates(found)
        cov = _guarded(Information(found, at, Boundary.of(found.chart, at).fixed))
        fits.append(
            (found.value - other.layout.size, like_reml @ cov @ like_reml.T, at)
        )
    fits = [fit for fit in fits if np.isfinite(fit[0] + fit[1].sum())]
    out = np.zeros(narrow.shape)
    for weight, (_, cov, at) in zip(
        softmax([fit[0] for fit in fits]), fits, strict=True
    ):
        move = params.beta - at.beta
        out += weight * (cov + _MOVE * move.T @ move)
    return out, freedom
