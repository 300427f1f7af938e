"""The joint density of the data and the outer effects, and its mode in the effects."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...numerics.linalg import Array, flip
from ...parts.parameters import Parameters
from ..packed import PackedData
from .links import BlockCholesky
from .offsets import BlockAtOffset, Integrator
from .outer_design import OuterDesign

# The score of a factor's covariance divides by its standard deviations, so they are
# kept above this share of the noise in a level's mean. That changes no digit of the
# likelihood.
_LEAST_SD = 1e-6
_FARTHEST_START = 6.0  # in v, which is standard normal
_MOST_STEPS, _MOST_CUTS = 60, 8  # Newton's steps, and the times that one is shortened
# An old curvature is kept while each step cuts the remaining gain by this factor.
_FAST = 1e-2


class JointDensity:
    """The joint density of the data and v, at a batch of parameters."""

    def __init__(
        self,
        packed: PackedData,
        designs: list[OuterDesign],
        integrator: Integrator,
        params: Parameters,
        rough: bool = False,
    ) -> None:
        self.packed, self.designs, self.integrator = packed, designs, integrator
        self.params, self.rough, self.links = params, rough, designs[0].links
        self.quadratic = packed.gaussian_rows  # whether its log is quadratic in v
        self.roots, self.inverse_roots = [], []  # each factor's Λ, and its inverse
        for part in packed.layout.outer:
            axes, sd, _ = np.linalg.svd(np.nan_to_num(params.get(part.key)))
            noise = np.sqrt(params.sigma2 * part.levels / packed.n_rows)[:, None]
            sd = np.maximum(sd, _LEAST_SD * np.minimum(noise, 1e3))[:, None]
            self.roots.append(axes * sd)
            self.inverse_roots.append(flip(axes / sd))
        self.G = [design.entries(self.roots) for design in designs]

    def effects(self, v: Array) -> list[Array]:
        """Return each factor's Λ v, (batch, levels, k), in inner units."""
        factors = enumerate(self.roots)
        return [v[:, self.links.effects_of(j)] @ flip(root) for j, root in factors]

    def user_effects(self, v: Array) -> list[Array]:
        """Return `effects` in the caller's units."""
        rescaling = self.packed.rescaling
        pairs = zip(self.effects(v), rescaling.outer, strict=True)
        return [rescaling.scale * own @ to_z.T for own, (to_z, _) in pairs]

    def start(self, effects: list[Array] | None) -> Array:
        """Return a plausible v with about these effects, or 0 if there are none."""
        if effects is None:
            return np.zeros((len(self.params), self.links.size))
        pairs = zip(effects, self.inverse_roots, strict=True)
        v = np.hstack([(u @ flip(a)).reshape(len(a), -1) for u, a in pairs])
        return np.clip(v, -_FARTHEST_START, _FARTHEST_START)

    def offsets(self, v: Array) -> list[Array]:
        """Return G v for each block."""
        return [own.times(G, v) for own, G in zip(self.designs, self.G, strict=True)]

    def collect(self, rows: list[Array]) -> Array:
        """Return the sum of G' times each block's values (batch, rows, groups)."""
        each = zip(self.designs, self.G, rows, strict=True)
        return np.sum([design.collect(G, own) for design, G, own in each], axis=0)


class DensityAt:
    """The log of the joint density at one v (batch, effects), with its derivatives."""

    def __init__(self, density: JointDensity, v: Array) -> None:
        self.density, self.v, self.links = density, v, density.links
        self.blocks = []
        for j, offset in enumerate(density.offsets(v)):
            given = density.params, offset, density.rough
            line = density.designs[j].line(density.G[j])
            self.blocks.append(BlockAtOffset(density.integrator, j, *given, line))

    @cached_property
    def loglike(self) -> Array:
        """Each group's log-likelihood given v, (batch, groups)."""
        out = np.empty((len(self.v), self.density.packed.n_groups))
        for at in self.blocks:
            out[:, at.block.groups] = at.terms.loglike
        return out

    @cached_property
    def value(self) -> Array:
        """Each unit's log density, without the constant of v's."""
        links = self.links
        return links.sum_groups(self.loglike) - links.sum_effects(self.v**2) / 2

    @cached_property
    def gradient(self) -> Array:
        """The derivative in v."""
        rows = [at.rows_of(at.scores) for at in self.blocks]
        return self.density.collect(rows) - self.v

    def _factorised(self, observed: bool) -> BlockCholesky:
        each = zip(self.density.designs, self.density.G, self.blocks, strict=True)
        parts = (design.curvature(G, at, observed) for design, G, at in each)
        total = next(parts)
        for part in parts:
            total += part
        return BlockCholesky(self.links, total)

    @cached_property
    def curvature(self) -> BlockCholesky:
        """Minus the Hessian in v."""
        return self._factorised(observed=not self.density.quadratic)

    @cached_property
    def step(self) -> Array:
        """Newton's step, or a step uphill where the density is not concave."""
        step = self.curvature.solve(self.gradient)
        if self.curvature.valid.all():
            return step
        uphill = self._factorised(observed=False).solve(self.gradient)
        return np.where(self.curvature.valid[:, self.links.of_effect], step, uphill)

    def squared_length(self, step: Array) -> Array:
        """Return each unit's squared length of a step, in standard deviations."""
        return self.links.sum_effects(step * self.gradient)

    def ahead(self, step: Array) -> DensityAt:
        """Take a step, and shorten it in the units where it leads downhill."""
        length, step = np.ones(self.value.shape), np.nan_to_num(step)
        for _ in range(_MOST_CUTS):
            move = step * length[:, self.links.of_effect]
            trial = DensityAt(self.density, self.v + move)
            fell = trial.value < self.value - 1e-6 - 1e-12 * np.abs(self.value)
            if not fell.any():
                break
            length[fell] *= 0.3
        return trial

    def regress_fixed(self) -> tuple[list[Array], Array, Array]:
        """Regress X on G under the curvature, which tells how the mode moves with β.

        Returns each block's residuals (p, batch, rows, groups), the coefficients
        (p, batch, effects), and the information about β (batch, p, p).
        """
        density, observed = self.density, not self.density.quadratic
        X = [at.block.X[:, None] for at in self.blocks]
        HX = [at.curvature.times(at.block.X[:, None], observed) for at in self.blocks]
        cross = np.zeros((density.packed.layout.p, *self.v.shape))
        for j in range(len(cross)):
            cross[j] = density.collect([own[j] for own in HX])
        solved = self.curvature.solve(cross)
        left = [x - own for x, own in zip(X, density.offsets(solved), strict=True)]
        information = np.einsum("pbm,qbm->bpq", solved, solved, optimize=True)
        for at, own in zip(self.blocks, left, strict=True):
            information += at.curvature.total(own, observed)
        return left, solved, information


def find_mode(
    density: JointDensity, v: Array, tol: float, near: BlockCholesky | None = None
) -> DensityAt:
    """Take Newton's steps from v, at least one, until the next is shorter than ``tol``.

    A curvature costs more than a gradient, so one is kept for as long as it serves.
    ``near`` is one from a nearby point. A unit with no mode is marked as not valid.
    """
    point = DensityAt(density, v)
    if density.quadratic:
        mode = DensityAt(density, v + point.step)
        mode.curvature = point.curvature
        return mode
    step = point.step if near is None else near.solve(point.gradient)
    near = near or point.curvature
    for _ in range(_MOST_STEPS):
        before = point.squared_length(step).max()
        point = point.ahead(step)
        step = near.solve(point.gradient)
        if not tol**2 < point.squared_length(step).max() < _FAST * before:
            near, step = point.curvature, point.step
            if not (point.squared_length(step) > tol**2).any():
                return point
    point.curvature.valid[point.squared_length(point.step) > tol**2] = False
    return point
