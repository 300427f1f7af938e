"""The observed information: minus the Hessian of the log-likelihood.

Section 3.3 of the paper uses the empirical information, the sum of the outer products
of the groups' scores, and leaves out ν. That is `empirical_information` here. The
default is the observed information with ν, which is the more accurate in small samples
and also shows whether a point is a maximum.

It comes from differences of the analytic score, with all columns in one batch. It is
measured in the optimiser's free coordinates, where it is valid at a singular D too.
`uncertainty.covariance` inverts it and takes it to the caller's units.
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
from .reparameterisation import Reparameterisation

# The step of central differences, in coordinates of order 1. It balances the truncation
# error, about STEP², against the rounding error of the score, about 1e-12 / STEP.
STEP = 1e-4
# Up to this number of groups times coordinates, a batch costs little more than one
# point, so that no short cut pays.
_CHEAP = 600
# A curvature above this many times the number of groups needs a step shorter than STEP.
STEEP = 100


class Measured(NamedTuple):
    """The log-likelihood, its gradient and minus its Hessian at one point."""

    value: float
    gradient: Array
    curvatures: Array  # the eigenvalues of minus the Hessian, ascending
    axes: Array  # its eigenvectors, in columns


def observed_information(reparam: Reparameterisation, x: Array) -> Measured:
    """Measure the observed information at the free coordinates x."""
    return _along_coordinates(reparam.near(x), x) or _along_eigenvectors(reparam, x)


def _along_coordinates(reparam: Reparameterisation, x: Array) -> Measured | None:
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
        value, gradient, _ = reparam.evaluate(
            np.vstack([x, x + moves, *[x - moves] * central])
        )
        ahead, behind = gradient[1 : 1 + len(moves)], gradient[1 + len(moves) :]
        matrix[p:] = ((behind - ahead) / 2 if central else gradient[0] - ahead) / step
        matrix[:p, p:] = matrix[p:, :p].T
        if not (np.abs(matrix).max() <= STEEP * count and np.isfinite(value).all()):
            return None
        curvatures, axes = np.linalg.eigh((matrix + matrix.T) / 2)
        # The two triangles of the matrix differ by about the error of each.
        if central or np.abs(matrix - matrix.T).max() < 0.01 * (curvatures[0] - 0.1):
            break
    return Measured(float(value[0]), gradient[0], curvatures, axes)


def _along_eigenvectors(reparam: Reparameterisation, x: Array) -> Measured:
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
    return Measured(float(value[0]), gradient[0], curvatures, axes)


@dataclass(frozen=True, eq=False)
class LocalQuadratic:
    """The second-order expansion of the log-likelihood about free coordinates x."""

    reparam: Reparameterisation
    x: Array  # (size,)
    value: float  # this and the rest are as in `Measured`
    gradient: Array
    curvatures: Array
    axes: Array

    @classmethod
    def at(cls, reparam: Reparameterisation, x: Array) -> LocalQuadratic:
        """Compute the expansion at x."""
        return cls(reparam, x, *observed_information(reparam, x))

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
        return LocalQuadratic.at(self.reparam, x)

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
    return LocalQuadratic.at(reparam, reparam.coordinates(params)[0])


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
    inner = reparam.free_gradient(x, reparam.parameters(x), np.eye(x.size)[None])[0].T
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
