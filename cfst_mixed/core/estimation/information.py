"""The observed information: minus the Hessian of the log-likelihood.

Section 3.3 of the paper uses the empirical information, the sum of the outer products
of the groups' scores, and leaves out ν. That is `empirical_information` here. The
default is the observed information with ν, which is the more accurate in small samples
and also shows whether a point is a maximum.

It comes from differences of the analytic score, with all columns in one batch. It is
measured in the optimiser's free coordinates, where it is valid at a singular D too.
`Information` inverts it and takes it to the caller's units.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..likelihood.base import Likelihood, likelihood_of
from ..likelihood.packed import PackedData
from ..numerics.linalg import Array
from ..parts.parameters import Parameters
from ..parts.part import Values
from .boundary import Boundary
from .reparameterisation import Reparameterisation

# The step of central differences, in coordinates of order 1. It balances the truncation
# error, about STEP², against the rounding error of the score, about 1e-12 / STEP.
STEP = 1e-4
# Up to this number of groups times coordinates, a batch costs little more than one
# point, so that no short cut pays.
_CHEAP = 600
# A curvature above this many times the number of groups needs a step shorter than STEP.
STEEP = 100

# A parameter has no standard error if this share of its variance comes from directions
# in which the likelihood is flat. A little skewness can trade with D at no cost, and β
# then still has an error, so its share is higher.
_FLAT_SHARE, _FLAT_SHARE_OF_BETA = 0.5, 0.999


def observed_information(reparam: Reparameterisation, x: Array) -> LocalQuadratic:
    """Measure the observed information at the free coordinates x."""
    if (found := _along_coordinates(reparam.near(x), x)) is None:
        return _along_eigenvectors(reparam, x)
    return replace(found, reparam=reparam)


def _along_coordinates(reparam: Reparameterisation, x: Array) -> LocalQuadratic | None:
    """Difference the score along each coordinate; None if the steps are too long.

    Two short cuts save passes over large data. The block of β may have a formula. And
    differences on one side are enough, unless a direction is nearly flat.
    """
    p, count, of_beta = reparam.layout.p, reparam.packed.n_groups, None
    if p > 2 and count * p > _CHEAP / 10:
        of_beta = reparam.likelihood.beta_curvature(reparam.parameters(x[None]))
    p, matrix = 0 if of_beta is None else p, np.empty((len(x), len(x)))
    if of_beta is not None:
        matrix[:p, :p] = reparam.scaling.to_beta @ of_beta @ reparam.scaling.to_beta
    forward = reparam.likelihood.forward if count * len(x) > _CHEAP else None
    for step in [STEP] if forward is None else [forward, STEP]:
        central, moves = step != forward, step * np.eye(len(x))[p:]
        points = np.vstack([x, x + moves, *[x - moves] * central])
        value, gradient, _ = reparam.evaluate(points)
        ahead, behind = gradient[1 : 1 + len(moves)], gradient[1 + len(moves) :]
        matrix[p:] = ((behind - ahead) / 2 if central else gradient[0] - ahead) / step
        matrix[:p, p:] = matrix[p:, :p].T
        if not (np.abs(matrix).max() <= STEEP * count and np.isfinite(value).all()):
            return None
        curvatures, axes = np.linalg.eigh((matrix + matrix.T) / 2)
        # The two triangles of the matrix differ by about the error of each.
        if central or np.abs(matrix - matrix.T).max() < 0.01 * (curvatures[0] - 0.1):
            break
    return LocalQuadratic(reparam, x, float(value[0]), gradient[0], curvatures, axes)


def _along_eigenvectors(reparam: Reparameterisation, x: Array) -> LocalQuadratic:
    """Difference the score along eigenvectors, with shorter steps where it is steep.

    A singular D with a tiny σ² makes the likelihood fall away within one usual step.
    """
    count, axes, lengths = reparam.packed.n_groups, np.eye(len(x)), STEP
    for _ in range(3):
        moves = (axes * lengths).T
        value, gradient, _ = reparam.evaluate(np.vstack([x, x + moves, x - moves]))
        ahead, behind = np.split(gradient[1:], 2)
        along = (behind - ahead) @ moves.T / 2 * np.isfinite(value).all()
        back = axes / lengths
        curvatures, axes = np.linalg.eigh(back @ (along + along.T) @ back.T / 2)
        if np.abs(along).max() <= STEEP * count * STEP**2:
            break
        lengths = STEP * np.sqrt(count / np.maximum(np.abs(curvatures), count))
    return LocalQuadratic(reparam, x, float(value[0]), gradient[0], curvatures, axes)


@dataclass(frozen=True, eq=False)
class LocalQuadratic:
    """The second-order expansion of the log-likelihood about free coordinates x."""

    reparam: Reparameterisation
    x: Array  # (size,)
    value: float
    gradient: Array
    curvatures: Array  # the eigenvalues of minus the Hessian, ascending
    axes: Array  # its eigenvectors, in columns

    @property
    def params(self) -> Parameters:
        """The inner parameters at x."""
        return self.reparam.parameters(self.x[None])

    @cached_property
    def unit_gradients(self) -> Array:
        """Each independent unit's share of the gradient, (units, size)."""
        scores = self.reparam.likelihood.unit_scores(params := self.params)
        return self.reparam.free_gradient(self.x[None], params, scores)[0]

    def moved_to(self, x: Array) -> LocalQuadratic:
        """Return the expansion at x, which is near this point or a relabelling of it.

        Swapped columns of Δ only permute the curvature, so it need not be measured
        again.
        """
        layout = self.reparam.layout
        skew, order = layout.at["Delta"], np.arange(len(x))
        places = layout.skewness.full(order[skew]).astype(int)
        for columns in layout.skewness.relabellings:
            order[skew] = layout.skewness.free(places[:, columns])
            if np.abs(self.x[order] - x).max() < STEP:
                gradient, axes = self.gradient[order], self.axes[order]
                return replace(self, x=x, gradient=gradient, axes=axes)
        return observed_information(self.reparam, x)

    @cached_property
    def information(self) -> Array:
        """Minus the Hessian."""
        return self.axes * self.curvatures @ self.axes.T

    @property
    def flat(self) -> float:
        """The curvature below which the differences cannot tell its sign."""
        return 1e-4 + 1e-7 * self.reparam.packed.n_groups

    def floored_inverse(self, least: float) -> Array:
        """Invert the information, with each curvature taken as at least ``least``."""
        return self.axes / np.maximum(np.abs(self.curvatures), least) @ self.axes.T

    @property
    def inverse(self) -> Array:
        """The inverse of the information, made positive definite."""
        return self.floored_inverse(self.flat)

    @cached_property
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


def quadratic_at(packed: PackedData, params: Parameters) -> LocalQuadratic:
    """Measure the expansion at one point of inner parameters."""
    reparam = Reparameterisation.around(likelihood_of(packed).adapted(params), params)
    return observed_information(reparam, reparam.coordinates(params)[0])


class InformationAlong(NamedTuple):
    """An information matrix, with the directions that its rows stand for."""

    inner: Array  # (directions, size): in the score's coordinates
    point: Parameters  # where they start
    information: Array

    def only(self, kept: Array) -> InformationAlong:
        """Return the information along some of the directions."""
        information = self.information[np.ix_(kept, kept)]
        return InformationAlong(self.inner[kept], self.point, information)

    def user(self, packed: PackedData) -> Array:
        """Return the directions in the caller's vector."""
        return self.inner @ packed.jacobian(self.point)[0].T


def in_free_coordinates(quadratic: LocalQuadratic, at: Parameters) -> InformationAlong:
    """Return the observed information at a maximum, which may be on the boundary."""
    reparam, x = quadratic.reparam, quadratic.x[None]
    inner = reparam.free_gradient(x, quadratic.params, np.eye(x.size)[None])[0].T
    return InformationAlong(inner, at, quadratic.information)


def _directions(reparam: Reparameterisation, params: Parameters) -> Array:
    """Return steps of a natural size in the score's coordinates."""
    free = reparam.layout.free
    return block_diag(*(part.directions(reparam.scaling, params) for part, _ in free))


def in_natural_parameters(
    reparam: Reparameterisation, params: Parameters
) -> InformationAlong:
    """Return the observed information of the caller's parameters, at any point."""
    packed, layout = reparam.packed, reparam.layout

    def inside(own: Parameters) -> Parameters:
        # The map from ψ folds back at the end of its range, so stay on one side.
        ends = layout.errors.range_ends(own.psi)
        near = np.abs(own.psi - ends) < 3 * STEP
        return replace(own, psi=np.where(near, ends + 3 * STEP, own.psi))

    params = params.each_stratum(inside)
    inner, values = _directions(reparam, params), Values()
    steps = STEP * np.vstack([inner, -inner])
    for part, at in layout.placed:
        values |= part.moved(params, steps[:, at])
    moved = Parameters.of(values)
    scores = reparam.likelihood.evaluate(moved).score[:, None]
    ahead, behind = np.split(np.nan_to_num(packed.user_scores(moved, scores)[:, 0]), 2)
    user = inner @ packed.jacobian(params)[0].T
    information = (behind - ahead) @ user.T / (2 * STEP)
    return InformationAlong(inner, params, (information + information.T) / 2)


def hessian(likelihood: Likelihood, params: Parameters) -> Array:
    """Return the Hessian in the caller's vector; ν = ∞ has a row of zeros."""
    along = in_natural_parameters(Reparameterisation.around(likelihood, params), params)
    user = along.user(likelihood.packed)
    back = np.linalg.inv(user + np.diag(~user.any(axis=1)))
    out = -back @ along.information @ back.T
    return (out + out.T) / 2


def empirical_information(
    reparam: Reparameterisation, params: Parameters, fixed: Array
) -> InformationAlong:
    """Return the paper's I_e (Section 3.3), without ν and the ``fixed`` parameters."""
    inner = _directions(reparam, params)[~fixed & ~reparam.layout.marked("nu")]
    scores = reparam.likelihood.unit_scores(params)[0] @ inner.T
    return InformationAlong(inner, params, scores.T @ scores)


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

    Those are directions about which the data say equally much, and the caller's units
    come last. ``fixed`` marks the parameters that stand at a limit of their range.
    """

    def __init__(
        self,
        quadratic: LocalQuadratic,
        params: Parameters,
        fixed: Array | None = None,
        empirical: bool = False,
    ) -> None:
        fixed = Boundary.of(quadratic.reparam, params).fixed if fixed is None else fixed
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
