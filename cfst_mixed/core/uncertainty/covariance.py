"""The covariance of the estimates, from the information at a fit.

The information is inverted along directions about which the data say equally much,
and is taken to the caller's units last.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..estimation.information import (
    InformationAlong,
    LocalQuadratic,
    empirical_information,
    in_free_coordinates,
    in_natural_parameters,
)
from ..numerics.linalg import Array
from ..parts.parameters import Parameters

# A parameter has no standard error if this share of its variance comes from directions
# in which the likelihood is flat. A little skewness can trade with D at no cost, and β
# then still has an error, so its share is higher.
_FLAT_SHARE, _FLAT_SHARE_OF_BETA = 0.5, 0.999


def _observed(
    quadratic: LocalQuadratic, params: Parameters, fixed: Array
) -> InformationAlong:
    """Choose the form of the observed information that describes this point."""
    if quadratic.is_maximum(1e-6):
        return in_free_coordinates(quadratic, params)
    natural = in_natural_parameters(quadratic.reparam, params)
    matrix = natural.only(~fixed).information
    if np.isfinite(matrix).all() and np.linalg.eigvalsh(matrix)[0] > 0:
        return natural.only(~fixed)
    if quadratic.curvatures[0] > -10 * quadratic.flat and quadratic.curvatures.any():
        return in_free_coordinates(quadratic, params)  # near a maximum on the boundary
    return natural.only(np.arange(len(fixed)) < quadratic.reparam.layout.p)


class Information:
    """The information at a fit, inverted along the directions that have any.

    ``fixed`` marks the parameters that stand at a limit of their range.
    """

    def __init__(
        self,
        quadratic: LocalQuadratic,
        params: Parameters,
        fixed: Array,
        empirical: bool = False,
    ) -> None:
        self.quadratic, self.params, self.fixed = quadratic, params, fixed
        if empirical:
            self.along = empirical_information(quadratic.reparam, params, fixed)
        else:
            self.along = _observed(quadratic, params, fixed)
        values, axes = quadratic.curvatures, quadratic.axes
        if (matrix := self.along.information) is not quadratic.information:
            values, axes = np.linalg.eigh(np.nan_to_num(matrix, posinf=0, neginf=0))
        self.loose = values < quadratic.flat  # the flat directions
        self.half = axes / np.sqrt(np.maximum(values, quadratic.flat))

    @cached_property
    def _whitener(self) -> Array:
        """The map from a score to the directions that are not flat, at variance 1."""
        return self.along.inner.T @ (self.half * ~self.loose)

    @property
    def sensitivity(self) -> Array:
        """The map (size, p) from a unit's score to its influence on the caller's β."""
        rescaling = self.quadratic.reparam.packed.rescaling
        user = self.along.inner[:, : len(rescaling.to_x)] @ rescaling.to_x.T
        return self._whitener @ self.half.T @ user * rescaling.scale

    @cached_property
    def _meat(self) -> Array:
        likelihood = self.quadratic.reparam.likelihood
        scores = likelihood.unit_scores(self.params)[0] @ self._whitener
        return scores.T @ scores

    def _squared(self, half: Array, sandwich: bool) -> Array:
        cov = half @ self._meat @ half.T if sandwich else half @ half.T
        return (cov + cov.T) / 2

    def of_beta(self, sandwich: bool = False) -> Array:
        """Return the covariance of the inner β."""
        p = self.quadratic.reparam.layout.p
        return self._squared(self.along.inner[:, :p].T @ self.half, sandwich)

    def covariance(self, sandwich: bool = False) -> Array:
        """Return the covariance of the caller's vector.

        A parameter gets NaN if it is fixed at a limit, if it moves along a direction
        in which the likelihood is flat, or if its variance is beyond a float's range.
        """
        packed = self.quadratic.reparam.packed
        half, p = self.along.user(packed).T @ self.half, packed.layout.p
        variance, loose = (half**2).sum(axis=1), (half[:, self.loose] ** 2).sum(axis=1)
        share = np.where(np.arange(len(half)) < p, _FLAT_SHARE_OF_BETA, _FLAT_SHARE)
        in_range = (np.finfo(float).tiny < variance) & (variance < np.inf)
        undefined = self.fixed | ~(loose < share * variance) | ~in_range
        cov = self._squared(half, sandwich)
        return np.where(undefined | undefined[:, None], np.nan, cov)
