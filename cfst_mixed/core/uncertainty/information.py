"""The observed and empirical information, and the covariance of the estimates.

Every matrix is formed and inverted along directions of about equal information,
and mapped to the caller's units last.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..fitting.finish import STEP, LocalQuadratic
from ..fitting.reparameterisation import Reparameterisation
from ..likelihood.base import Likelihood
from ..numerics.linalg import Array
from ..parts.layout import Layout
from ..parts.parameters import Parameters
from ..parts.part import Values


class Frame(NamedTuple):
    """Directions, in rows, and the observed information along them."""

    inner: Array  # (directions, size): in the score's coordinates
    user: Array  # (directions, size): in the caller's vector
    information: Array


def _chart_frame(quadratic: LocalQuadratic, params: Parameters) -> Frame:
    """Use the curvature at a maximum, which is right on the boundary too."""
    reparam = quadratic.reparam
    packed, x = reparam.packed, quadratic.x[None]
    inner = reparam.pull(x, reparam.parameters(x), np.eye(x.size)[None])[0].T
    jacobian = packed.jacobian(params)[0]
    information = quadratic.axes * quadratic.curvatures @ quadratic.axes.T
    return Frame(inner, inner @ jacobian.T, information)


def _directions(reparam: Reparameterisation, params: Parameters) -> Array:
    """Return steps of a natural size in the score's coordinates."""
    free = reparam.layout.free
    return block_diag(*(part.directions(reparam.geometry, params) for part, _ in free))


def _moved(layout: Layout, params: Parameters, steps: Array) -> Parameters:
    values: Values = {}
    for part, at in layout.placed:
        values |= part.moved(params, steps[:, at])
    return Parameters.of(values)


def natural_frame(reparam: Reparameterisation, params: Parameters) -> Frame:
    """Difference the score of the natural parameters, at any point."""
    packed = reparam.packed
    layout = packed.layout
    # An error parameter turns round at the end of its range; stay on one side.
    edges = layout.errors.edges(params.psi)
    near = np.abs(params.psi - edges) < 3 * STEP
    params = replace(params, psi=np.where(near, edges + 3 * STEP, params.psi))
    inner = _directions(reparam, params)
    moved = _moved(layout, params, STEP * np.vstack([inner, -inner]))
    scores = packed.user_scores(
        moved, reparam.likelihood.evaluate(moved).score[:, None]
    )
    ahead, behind = np.split(np.nan_to_num(scores[:, 0]), 2)
    user = inner @ packed.jacobian(params)[0].T
    information = (behind - ahead) @ user.T / (2 * STEP)
    return Frame(inner, user, (information + information.T) / 2)


def hessian(likelihood: Likelihood, params: Parameters) -> Array:
    """Return the Hessian in the caller's vector; ν = ∞ has a row of zeros."""
    frame = natural_frame(Reparameterisation.around(likelihood, params), params)
    back = np.linalg.inv(frame.user + np.diag(~frame.user.any(axis=1)))
    out = -back @ frame.information @ back.T
    return (out + out.T) / 2


def _products(
    reparam: Reparameterisation, params: Parameters, directions: Array
) -> Array:
    scores = reparam.likelihood.unit_scores(params)[0] @ directions.T
    return scores.T @ scores


def _empirical_frame(
    reparam: Reparameterisation, params: Parameters, fixed: Array
) -> Frame:
    packed, free = reparam.packed, ~fixed
    free[packed.layout.at["nu"]] = False
    inner = _directions(reparam, params)[free]
    user = inner @ packed.jacobian(params)[0].T
    return Frame(inner, user, _products(reparam, params, inner))


def _only(frame: Frame, kept: Array) -> Frame:
    return Frame(
        frame.inner[kept], frame.user[kept], frame.information[np.ix_(kept, kept)]
    )


def _observed_frame(
    quadratic: LocalQuadratic, params: Parameters, fixed: Array
) -> Frame:
    """Choose the curvature that describes this point."""
    if quadratic.is_maximum(1e-6):
        return _chart_frame(quadratic, params)
    frame = natural_frame(quadratic.reparam, params)
    free = _only(frame, ~fixed)
    if (
        np.isfinite(free.information).all()
        and np.linalg.eigvalsh(free.information)[0] > 0
    ):
        return free
    if quadratic.curvatures[0] > -10 * quadratic.flat and quadratic.curvatures.any():
        return _chart_frame(quadratic, params)  # near a maximum on the boundary
    return _only(frame, np.arange(len(fixed)) < quadratic.reparam.packed.layout.p)


class Information:
    """The information at a fit, inverted along the directions that have any."""

    def __init__(
        self,
        quadratic: LocalQuadratic,
        params: Parameters,
        fixed: Array,
        empirical: bool = False,
    ) -> None:
        self.quadratic, self.params, self.fixed = quadratic, params, fixed
        if empirical:
            self.frame = _empirical_frame(quadratic.reparam, params, fixed)
        else:
            self.frame = _observed_frame(quadratic, params, fixed)
        known = np.nan_to_num(self.frame.information, posinf=0, neginf=0)
        values, axes = np.linalg.eigh(known)
        self.loose = values < quadratic.flat
        self.half = axes / np.sqrt(np.maximum(values, quadratic.flat))

    @cached_property
    def _meat(self) -> Array:
        sharp = (self.half * ~self.loose).T @ self.frame.inner
        return _products(self.quadratic.reparam, self.params, sharp)

    def _squared(self, half: Array, sandwich: bool) -> Array:
        cov = half @ self._meat @ half.T if sandwich else half @ half.T
        return (cov + cov.T) / 2

    def of_beta(self, sandwich: bool = False) -> Array:
        """Return the covariance of the inner β."""
        p = self.quadratic.reparam.layout.p
        return self._squared(self.frame.inner[:, :p].T @ self.half, sandwich)

    def covariance(self, sandwich: bool = False) -> Array:
        """Return the covariance of the caller's vector.

        A parameter gets NaN if it is ``fixed`` at a limit, or if it moves along a
        direction in which the likelihood is flat.
        """
        half, p = self.frame.user.T @ self.half, self.quadratic.reparam.layout.p
        variance, loose = (half**2).sum(axis=1), (half[:, self.loose] ** 2).sum(axis=1)
        # A little skewness can trade with D at no cost; β then still has an error.
        share = np.where(np.arange(len(half)) < p, 0.999, 0.5)
        undefined = self.fixed | ~(loose < share * variance)
        cov = self._squared(half, sandwich)
        return np.where(undefined | undefined[:, None], np.nan, cov)
