"""The most likely outer effects given the data, with the curvature there."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...numerics.linalg import Array, flip
from ...numerics.quadrature import Rule
from ...parts.parameters import Parameters
from ..curvature import Curvature
from ..packed import PackedData
from ..posterior import Posterior
from ..score import Score
from .links import Factored, Links, sum_by
from .reach import Crossed, Nested, Reach, is_sparse


class Structure:
    """All that the outer factors' design fixes."""

    def __init__(self, packed: PackedData) -> None:
        self.links = Links(packed.rows)
        self.solved = self.links  # the blocks in which the curvature is factored
        structured = packed.layout.errors.size > 0
        kind = Crossed if is_sparse(packed.rows, self.links, structured) else Nested
        if kind is Crossed:
            self.solved = self.links.joined()
        self.reaches: list[Reach] = [
            kind(packed, self.solved, b) for b in packed.blocks
        ]


class Model:
    """The joint density of the data and v, under a batch of parameters."""

    def __init__(
        self, packed: PackedData, structure: Structure, params: Parameters, rule: Rule
    ) -> None:
        self.packed, self.params, self.rule = packed.one_level(), params, rule
        self.links, self.reaches = structure.solved, structure.reaches
        self.roots, self.backs = [], []  # each factor's Λ, and its inverse
        for part in packed.layout.outer:
            axes, sizes, _ = np.linalg.svd(np.nan_to_num(params.get(part.key)))
            # The score divides by these. The floor changes no digit of the likelihood.
            floor = np.sqrt(params.sigma2 * part.levels / packed.n_rows)[:, None]
            sizes = np.maximum(sizes, 1e-6 * np.minimum(floor, 1e3))[:, None]
            self.roots.append(axes * sizes)
            self.backs.append(flip(axes / sizes))
        self.G = [reach.entries(self.roots) for reach in self.reaches]

    def _each_factor(self, matrices: list[Array], vectors: Array) -> Array:
        pieces = [
            vectors[:, self.links.columns(j)] @ flip(a) for j, a in enumerate(matrices)
        ]
        return np.hstack([piece.reshape(len(piece), -1) for piece in pieces])

    def effects(self, v: Array) -> Array:
        """Return Λ v."""
        return self._each_factor(self.roots, v)

    def spherical(self, effects: Array) -> Array:
        """Invert ``effects``, within the range of a standard normal."""
        return np.clip(self._each_factor(self.backs, effects), -6, 6)

    def offsets(self, v: Array) -> list[Array]:
        """Return G v for each block."""
        return [r.times(G, v) for r, G in zip(self.reaches, self.G, strict=True)]

    def collect(self, rows: list[Array]) -> Array:
        """Return G' times each block's rows (batch, rows, groups), added up."""
        each = zip(self.reaches, self.G, rows, strict=True)
        return np.sum([reach.collect(G, own) for reach, G, own in each], axis=0)

    def posterior(self, j: int, offset: Array, extra: Array | None = None) -> Posterior:
        """Return block j, given what the outer effects add to its rows."""
        block = self.packed.blocks[j]
        return Posterior(self.packed, block, self.params, self.rule, offset, extra)

    def by_unit(self, values: Array) -> Array:
        """Add up (batch, size) within each block of the curvature."""
        return sum_by(self.links.of_column, values, self.links.count)


class Point:
    """The joint density at one v (batch, size)."""

    def __init__(
        self, model: Model, v: Array, factored: Factored | None = None
    ) -> None:
        self.model, self.v, self.offsets = model, v, model.offsets(v)
        self.posts = [model.posterior(j, own) for j, own in enumerate(self.offsets)]
        if factored is not None:
            self.factored = factored

    @cached_property
    def value(self) -> Array:
        """The log density within each block of the curvature, up to a constant."""
        links, out = self.model.links, -self.model.by_unit(self.v**2) / 2
        for post in self.posts:
            out += sum_by(links.of_group[post.block.groups], post.loglike, links.count)
        return out

    @cached_property
    def scores(self) -> list[Score]:
        """Each block's derivatives."""
        return [Score(post) for post in self.posts]

    @cached_property
    def gradient(self) -> Array:
        """The derivative in v."""
        return self.model.collect([score.rows for score in self.scores]) - self.v

    @cached_property
    def curvatures(self) -> list[Curvature]:
        """Each block's curvature in its rows."""
        return [Curvature(post) for post in self.posts]

    def _factored(self, observed: bool) -> Factored:
        model = self.model
        each = zip(model.reaches, model.G, self.curvatures, strict=True)
        flat = sum(reach.curvature(G, of, observed) for reach, G, of in each)
        return Factored(model.links, np.asarray(flat))

    @cached_property
    def factored(self) -> Factored:
        """The observed curvature in v."""
        return self._factored(not self.model.packed.layout.normal)

    @cached_property
    def step(self) -> Array:
        """Newton's step; EM's where the density is not concave."""
        step = self.factored.solve(self.gradient)
        if self.factored.valid.all():
            return step
        valid = self.factored.valid[:, self.model.links.of_column]
        return np.where(valid, step, self._factored(False).solve(self.gradient))

    def purged(self) -> tuple[list[Array], Array, Array]:
        """Regress X on G under the curvature.

        Returns each block's residuals (p, batch, rows, groups), the coefficients
        (p, batch, size), and the information about β.
        """
        model, observed = self.model, not self.model.packed.layout.normal
        X = [post.block.X[:, None] for post in self.posts]
        times = [
            of.times(x, observed) for of, x in zip(self.curvatures, X, strict=True)
        ]
        cross = np.zeros((model.packed.layout.p, *self.v.shape))
        for j in range(len(cross)):
            cross[j] = model.collect([own[j] for own in times])
        solved = self.factored.solve(cross)
        left = [x - own for x, own in zip(X, model.offsets(solved), strict=True)]
        information = np.einsum("pbm,qbm->bpq", solved, solved, optimize=True)
        for of, own in zip(self.curvatures, left, strict=True):
            information += of.total(own, observed)
        return left, solved, information


def find_mode(model: Model, v: Array, tol: float, near: Factored | None) -> Point:
    """Take Newton's steps from v, at least one, until the next is under ``tol``.

    ``near`` is a curvature found nearby, which serves for the first step.
    """
    exact = model.packed.layout.normal
    point = Point(model, v, None if exact else near)
    if exact:
        return Point(model, v + point.step, point.factored)
    for _ in range(60):
        length = np.ones(point.value.shape)
        for _ in range(8):
            move = point.step * length[:, model.links.of_column]
            trial = Point(model, point.v + np.nan_to_num(move))
            fell = trial.value < point.value - 1e-6 - 1e-12 * np.abs(point.value)
            if not fell.any():
                break
            length[fell] *= 0.3
        point = trial
        if not (model.by_unit(point.step * point.gradient) > tol**2).any():
            return point
    point.factored.valid[model.by_unit(point.step * point.gradient) > tol**2] = False
    return point
