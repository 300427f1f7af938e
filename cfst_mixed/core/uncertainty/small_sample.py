"""Standard errors of the fixed effects that allow for a shape learned from few groups.

A few Gaussian effects often look skewed, and the fit then finds a nearly singular D.
Its fixed effects shift away from the Gaussian estimates, while its curvature promises
a gain in precision. No method that stays near the fit can see this. But if a simpler
family is the true one, its estimate is independent of that shift, so the fit's error is
the simpler family's plus the shift. The rule averages this over the normal family, the
symmetric one and the fit itself, with Akaike's weights (compare Buckland, Burnham and
Augustin, 1997). Each covariance is first widened as REML widens a Gaussian one.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ..conditional.whole_model import conditional_of
from ..estimation.information import Information, LocalQuadratic
from ..likelihood.packed import PackedData, tail_shift
from ..numerics.linalg import Array, matrix_power
from ..parts.parameters import Parameters
from .freedom import Freedom, RobustFreedom, between, satterthwaite

# A function that fits a simpler model from a start, in inner units.
Refit = Callable[[PackedData, Parameters], LocalQuadratic]
# A 95% t interval keeps its coverage under a known bias δ, of up to two standard
# errors, if this times δ² is added to the variance.
_SHIFT_WEIGHT = 0.7
# A family whose log-likelihood lies this far below the fit's, after Akaike's penalty,
# has a weight under e^-10. It is left out, since an outlier can make its shift huge.
_HOPELESS = 10.0
# A row whose mixing weight E[U | y] is below this is a gross outlier.
_OUTLIER_WEIGHT = 0.05


class _Candidate(NamedTuple):
    """A family that may be the true one."""

    log_weight: float  # the log-likelihood, less the number of parameters
    cov: Array  # of its estimate of β
    beta: Array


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


def _part_along(B: Array, cov: Array) -> Array:
    """Return the part of a covariance that lies along the directions B, (p, k)."""
    return B @ np.linalg.solve(B.T @ np.linalg.solve(cov, B), B.T)


def _guarded(information: Information) -> Array:
    """Return β's covariance, moved halfway to the sandwich where that is larger."""
    own = information.of_beta()
    if information.quadratic.reparam.layout.outer:
        return own  # the independent units are too few for a sandwich
    return (own + at_least(own, information.of_beta(sandwich=True))) / 2


def _winsorised(packed: PackedData, params: Parameters) -> PackedData:
    """Pull the gross outliers toward the fit, and leave the other rows as they are."""
    given, rows = conditional_of(packed, params), packed.rows
    share = np.sqrt(np.minimum(given.row_weights() / _OUTLIER_WEIGHT, 1))
    if (share == 1).all():
        return packed
    mean = rows.X @ packed.to_user(params).beta[0] + rows.outer_part(given.outer)
    return packed.with_response(mean + share * (rows.response - mean))


class _GaussianReference:
    """What a Gaussian fit says of the design, whatever the true family.

    That is the degrees of freedom, and how much wider REML's covariance is than ML's.
    """

    def __init__(self, by_ml: LocalQuadratic, refit: Refit) -> None:
        packed, best = by_ml.reparam.packed, by_ml.params
        restricted = refit(replace(packed, reml=True), best)
        self.beta = restricted.params.beta
        # For each outer factor, such as the centres: the directions of β that vary only
        # between its levels, and the degrees of freedom that they leave among those.
        found = [(between(packed, f.code), f.code.max() + 1) for f in packed.rows.outer]
        self.between_levels = [(B, max(count - B.shape[1], 1)) for B, count in found]
        # Satterthwaite's rule stays within those only while the factor's variance is
        # estimated above 0, so they are imposed as a limit.
        own = satterthwaite(restricted)
        caps = (_part_along(B, own.whole) / df**0.5 for B, df in self.between_levels)
        self.freedom = RobustFreedom(own.whole, own.shares, tuple(caps))
        self.narrow = np.linalg.inv(by_ml.reparam.likelihood.beta_information(best)[0])
        H, ratios = _relative(self.narrow, own.whole)
        self.stretch = H * np.sqrt(np.maximum(ratios, 1)) @ np.linalg.inv(H)

    def widened(self, information: Information) -> Array:
        """Widen a fit's covariance of β as REML widens the Gaussian one."""
        cov = _guarded(information)
        H, ratios = _relative(self.narrow, cov)
        part = H * np.minimum(ratios, 1) @ H.T
        wider = cov + self.stretch @ part @ self.stretch.T - part
        if not np.isfinite(wider).all():
            return wider
        # A robust fit can find a variance between centres where the Gaussian one finds
        # none, and so widens nothing. The effects between centres get REML's factor.
        for B, df in self.between_levels:
            wider = at_least(cov + _part_along(B, cov) * B.shape[1] / df, wider)
        return wider


def small_sample(
    information: Information, refit: Refit, by_ml: LocalQuadratic | None, known: bool
) -> tuple[Array, Freedom]:
    """Return the covariance of the inner β, and its degrees of freedom.

    ``by_ml`` is the fit of the normal family, if that is at hand. If there are enough
    groups for the shape to be ``known``, no simpler family counts.
    """
    quadratic, params = information.quadratic, information.params
    packed, layout = quadratic.reparam.packed, quadratic.reparam.layout
    log_weight = quadratic.value - layout.size
    start = params.without_skewness().set(beta=params.beta + tail_shift(packed, params))
    normal = packed.gaussian().shared()
    normal_start = normal.layout.adopt(start.with_nu())
    # With censored rows taken at their limits, this fit still describes the design.
    by_ml = by_ml or refit(normal.uncensored(), normal_start)
    # A gross outlier puts the censored normal fit near this one, and far from ours.
    at_limits = by_ml.params
    censored = packed.rows.censored.any()
    plausible = not censored and by_ml.value > log_weight - _HOPELESS
    if not plausible and (tamer := _winsorised(packed, params)) is not packed:
        by_ml = refit(tamer.gaussian().shared().uncensored(), normal_start)
    reference = _GaussianReference(by_ml, refit)
    families = [_Candidate(log_weight, reference.widened(information), params.beta)]
    if known:
        return families[0].cov, reference.freedom
    if plausible:
        own = by_ml.value - normal.layout.size
        families.append(_Candidate(own, reference.freedom.whole, reference.beta))
    simpler = [(normal, at_limits)] if censored and not layout.normal else []
    if layout.r and not packed.symmetric().layout.normal:
        simpler.append((packed.symmetric(), start))
    for other, begin in simpler:
        if (found := refit(other, begin)).value > log_weight - _HOPELESS:
            held = Information(found, at := found.params)
            own = found.value - other.layout.size
            families.append(_Candidate(own, reference.widened(held), at.beta))
    return _averaged(families, params.beta), reference.freedom


def _averaged(families: list[_Candidate], beta: Array) -> Array:
    """Return the mean squared error of the estimate ``beta``, over the families."""
    usable = [f for f in families if np.isfinite(f.log_weight + f.cov.sum())]
    usable = usable or families
    errors = [f.cov + _SHIFT_WEIGHT * np.outer(*[beta - f.beta] * 2) for f in usable]
    return np.tensordot(softmax([f.log_weight for f in usable]), np.array(errors), 1)
