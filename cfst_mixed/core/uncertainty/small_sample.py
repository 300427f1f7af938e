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

from ..fitted.choice import conditional_of
from ..fitting.boundary import Boundary
from ..fitting.finish import LocalQuadratic
from ..likelihood.packed import PackedData
from ..numerics.families import NORMAL_DF
from ..numerics.linalg import Array, matrix_power, symmetric_root
from ..parts.parameters import Parameters
from ..parts.tails import ErrorTails
from .freedom import Freedom, between, satterthwaite
from .information import Information

# Fits a simpler problem from a start, in inner units.
Refit = Callable[[PackedData, Parameters], LocalQuadratic]
# A known move δ widens a 95% t interval about as a variance of 0.7 δ² would.
_MOVE = 0.7
_HOPELESS = 10.0  # a log weight so far below the fit's counts for nothing
_IGNORED = 0.05  # a mixing weight below this marks a gross outlier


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


def shared_by_levels(packed: PackedData) -> list[tuple[Array, int]]:
    """Return, for each outer factor, the directions that vary only between its levels.

    Each comes with the degrees of freedom that they leave among those levels.
    """
    found = [(between(packed, f.code), f.code.max() + 1) for f in packed.rows.outer]
    return [(B, max(levels - B.shape[1], 1)) for B, levels in found]


def part_along(B: Array, cov: Array) -> Array:
    """Return the part of a covariance that lies along the directions B, (p, k)."""
    return B @ np.linalg.solve(B.T @ np.linalg.solve(cov, B), B.T)


def contained(freedom: Freedom, shared: list[tuple[Array, int]]) -> Freedom:
    """Limit the degrees of freedom of an effect between centres to the centres' own.

    Satterthwaite's rule does so only while their variance is estimated above 0.
    """
    caps = [part_along(B, freedom.whole) / np.sqrt(df) for B, df in shared]
    return replace(freedom, caps=tuple(caps))


def _guarded(information: Information) -> Array:
    """Return β's covariance, halfway to the sandwich where that is the larger."""
    own = information.of_beta()
    if information.quadratic.reparam.layout.outer:
        return own  # there are few units, or one
    return (own + at_least(own, information.of_beta(sandwich=True))) / 2


def _estimates(quadratic: LocalQuadratic) -> Parameters:
    return quadratic.reparam.parameters(quadratic.x[None])


def _tamed(packed: PackedData, params: Parameters) -> PackedData:
    """Draw the rows that the fit all but ignores toward it; the rest stay."""
    given, rows = conditional_of(packed, params), packed.rows
    share = np.sqrt(np.minimum(given.row_weights() / _IGNORED, 1))
    if (share == 1).all():
        return packed
    mean = rows.X @ packed.to_user(params).beta[0] + rows.outer_part(given.outer)
    return packed.with_response(mean + share * (rows.response - mean))


def _normal(packed: PackedData) -> PackedData:
    own = packed.gaussian()
    return replace(own, layout=own.layout.without(own.layout.every(ErrorTails)))


class _Yardstick:
    """What a Gaussian fit says of the design: the df, and what REML adds to ML."""

    def __init__(self, by_ml: LocalQuadratic, refit: Refit) -> None:
        best = _estimates(by_ml)
        restricted = refit(replace(by_ml.reparam.packed, reml=True), best)
        self.estimates = _estimates(restricted)
        self.shared = shared_by_levels(by_ml.reparam.packed)
        self.freedom = contained(satterthwaite(restricted), self.shared)
        self.narrow = np.linalg.inv(by_ml.reparam.likelihood.beta_information(best)[0])
        H, ratios = _relative(self.narrow, self.freedom.whole)
        self.stretch = H * np.sqrt(np.maximum(ratios, 1)) @ np.linalg.inv(H)

    def widened(self, information: Information) -> Array:
        """Stretch a covariance as REML stretches the Gaussian one."""
        cov = _guarded(information)
        H, ratios = _relative(self.narrow, cov)
        part = H * np.minimum(ratios, 1) @ H.T
        wider = cov + self.stretch @ part @ self.stretch.T - part
        if not np.isfinite(wider).all():
            return wider
        # A robust fit can see the centres' variance where the Gaussian one finds none,
        # and so adds nothing. What whole levels share takes REML's factor for them.
        for B, df in self.shared:
            wider = at_least(cov + part_along(B, cov) * B.shape[1] / df, wider)
        return wider


def small_sample(
    information: Information, refit: Refit, known: bool
) -> tuple[Array, Freedom]:
    """Return the covariance of the inner β, and a Gaussian fit's Satterthwaite df.

    If the groups are enough for the shape to be ``known``, no simpler family counts.
    """
    quadratic, params = information.quadratic, information.params
    packed, layout = quadratic.reparam.packed, quadratic.reparam.layout
    shift, along = quadratic.reparam.drift(params)
    root, beta = symmetric_root(params.total_scale), params.beta + shift * along
    start, normal = params.symmetric().set(root=root, beta=beta), _normal(packed)
    plain = normal.layout.adopt(start.set(nu=np.array([NORMAL_DF])))
    # With censored rows at their limits, it still tells how the design counts.
    censored, by_ml = packed.rows.censored.any(), refit(normal.uncensored(), plain)
    plausible = not censored and by_ml.value > quadratic.value - layout.size - _HOPELESS
    if not plausible and (tamed := _tamed(packed, params)) is not packed:
        by_ml = refit(_normal(tamed).uncensored(), plain)
    yardstick = _Yardstick(by_ml, refit)
    fits = [(quadratic.value - layout.size, yardstick.widened(information), params)]
    if known:
        return fits[0][1], yardstick.freedom
    if plausible:
        own = by_ml.value - normal.layout.size
        fits.append((own, yardstick.freedom.whole, yardstick.estimates))
    simpler = [(normal, plain)] * bool(censored and not layout.normal)
    if layout.r and not packed.symmetric().layout.normal:
        simpler.append((packed.symmetric(), start))
    for other, begin in simpler:
        found = refit(other, begin)
        if found.value > quadratic.value - layout.size - _HOPELESS:
            at = _estimates(found)
            held = Information(found, at, Boundary.of(found.reparam, at).fixed)
            fits.append((found.value - other.layout.size, yardstick.widened(held), at))
    fits = [fit for fit in fits if np.isfinite(fit[0] + fit[1].sum())] or fits
    out = np.zeros(yardstick.narrow.shape)
    for weight, (_, cov, at) in zip(softmax([a[0] for a in fits]), fits, strict=True):
        move = params.beta - at.beta
        out += weight * (cov + _MOVE * move.T @ move)
    return out, yardstick.freedom
