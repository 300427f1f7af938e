"""Laplace's approximation over the outer effects, which is exact for the normal family.

The value is the joint density at its mode in v, less half the log determinant of
the curvature there. That determinant's derivative is the sum over groups of
tr(P ∇²score) / 2, which second differences of the analytic score give. The mode moves
with the parameters too, and one more difference gives that term.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import helmert

from ...numerics.linalg import Array, flip, symmetric_root
from ...numerics.quadrature import COARSE, FINE
from ...parts.parameters import Parameters
from ..base import Evaluation, Likelihood, Rough
from ..gaussian.normal import quadratic_scores, restriction
from ..score import Score
from .links import Factored, sum_by
from .mode import Model, Point, Structure, find_mode

_CELLS_AT_ONCE = 60_000
# The steps of the second differences, in standard deviations given the data, and of
# the first, in σ. Rough passes run in single precision, and need long ones.
_STEPS = {False: (2e-3, 1e-6), True: (0.3, 1e-2)}
_WIDE = (
    12  # with more fixed effects, the determinant's small curvature in β is left out
)


class Pieces(NamedTuple):
    """Values and scores, by group and by outer effect."""

    on_groups: Array  # (batch, groups)
    on_columns: Array  # (batch, effects)
    groups: Array  # (batch, groups, size), with zeros for the outer parts
    levels: list[Array]  # (batch, levels, size of the part) for each factor


@dataclass
class _Last:
    """The last mode that was found, from which the next is sought."""

    effects: Array
    factored: Factored | None = None


@cache
def _points(k: int, fewest: bool) -> Array:
    """Return points with mean 0 and covariance I, and no skewness unless ``fewest``."""
    if fewest:
        return helmert(k + 1).T * np.sqrt(k + 1)
    return np.sqrt(k) * np.vstack([np.eye(k), -np.eye(k)])


class Laplace(Likelihood):
    """Its units are the sets of groups that outer levels link."""

    tolerance, forward = 1e-7, 3e-5

    @cached_property
    def structure(self) -> Structure:
        """The outer factors' design."""
        return Structure(self.packed)

    @cached_property
    def _last(self) -> _Last:
        return _Last(np.zeros((1, self.structure.links.size)))

    @property
    def unit_of_group(self) -> Array:
        return self.structure.links.of_group

    def mode(self, params: Parameters, rough: bool = False) -> Point:
        """Return the most likely outer effects under each member."""
        model = Model(self.packed, self.structure, params, COARSE if rough else FINE)
        last = self._last
        start = model.spherical(last.effects.repeat(len(params), axis=0))
        near = last.factored if len(params) == 1 else None
        point = find_mode(model, start, 3e-2 if rough else 1e-4, near)
        if point.factored.valid[0].all():
            last.effects = np.nan_to_num(model.effects(point.v)[:1])
            last.factored = point.factored if len(params) == 1 else None
        return point

    def _batches(self, params: Parameters) -> Iterator[tuple[slice, Parameters]]:
        cells = sum(b.y.size for b in self.packed.blocks) + self.structure.solved.cells
        step = max(_CELLS_AT_ONCE // cells, 1)
        for j in range(0, len(params), step):
            yield slice(j, j + step), params[j : j + step]

    def _stacked(self, score: Score) -> Array:
        """Return the derivatives in the rows' means above those in the other parts."""
        by_key, free = score.by_key(), score.post.packed.layout.free
        rest = [by_key[part.key] for part, _ in free if part.key != "beta"]
        return np.concatenate([score.rows.swapaxes(0, 1), *rest])

    def _determinant(self, point: Point, j: int, centre: Array, step: float) -> Array:
        """Return block j's derivatives of -log|curvature| / 2, at a fixed v."""
        model, post = point.model, point.posts[j]
        F, left = model.reaches[j].spread(model.G[j], post, point.factored.inverse)
        points = _points(len(F), self.packed.layout.normal or step > 0.1)
        extra = None if left is None else step**2 * left.sum(axis=1)
        total = -len(points) * centre
        for vertex in points:
            offset = point.offsets[j] + np.tensordot(step * vertex, F, 1)
            total += self._stacked(Score(model.posterior(j, offset, extra)))
        total /= len(points) * step**2
        if left is not None and post.gain is not None:
            layout = model.packed.layout
            at, shift = layout.at["log_scale"], len(post.block.y) - layout.p
            own = (
                np.einsum("kng,bng->kbg", post.block.scale_design, left)
                * post.moments.u
            )  # type: ignore[arg-type]
            total[at.start + shift : at.stop + shift] += own
        return total

    def _pieces(self, params: Parameters, rough: bool) -> Pieces:
        point, layout = self.mode(params, rough), self.packed.layout
        model, blocks, factored = point.model, self.packed.blocks, point.factored
        centres = [self._stacked(score) for score in point.scores]
        # The normal family's likelihood is quadratic, so any step is exact.
        second, first = (1.0, 0.0) if layout.normal else _STEPS[rough]
        traces = [
            self._determinant(point, j, own, second) for j, own in enumerate(centres)
        ]
        totals = [a + b for a, b in zip(centres, traces, strict=True)]
        on_columns = -(point.v**2) / 2 - factored.logs
        v, moved = point.v, np.zeros(point.v.shape)
        if not layout.normal:
            pairs = zip(traces, blocks, strict=True)
            slope = model.collect([a[: len(b.y)].swapaxes(0, 1) for a, b in pairs])
            # What is left of the way to the mode counts to first order.
            on_columns += (slope + point.gradient / 2) * point.step
            v, moved = v + point.step, factored.solve(slope)
            for j, change in enumerate(model.offsets(moved + point.step)):
                size = (
                    np.abs(change).max(axis=1) / point.posts[j].sigma / first + 1e-100
                )
                offset = point.offsets[j] + change / size[:, None]
                ahead = self._stacked(Score(model.posterior(j, offset)))
                totals[j] += (ahead - centres[j]) * size
        on_groups = np.empty((len(params), self.packed.n_groups))
        groups = np.zeros((*on_groups.shape, layout.size))
        places = np.concatenate(
            [
                np.arange(layout.size)[layout.at[p.key]]
                for p in model.packed.layout.parts
            ]
        )
        for block, post, total in zip(blocks, point.posts, totals, strict=True):
            rows, rest = np.split(total, [len(block.y)])
            own = np.concatenate([np.einsum("png,nbg->pbg", block.X, rows), rest])
            groups[:, block.groups[:, None], places] = own.transpose(1, 2, 0)
            on_groups[:, block.groups] = post.loglike
        seen = np.zeros((0, *v.shape))
        if self.packed.reml:
            seen = self._restrict(point, on_groups, groups)
        on_groups[~factored.valid.all(axis=1)] = np.nan
        return Pieces(
            on_groups, on_columns, groups, self._levels(point, v, moved, seen)
        )

    def _restrict(self, point: Point, values: Array, scores: Array) -> Array:
        """Add REML's term. Return a root of what β's error adds to v's covariance."""
        left, solved, information = point.purged()
        value, root = restriction(self.packed, information)
        values += value[:, None] / self.packed.n_groups
        for post, own in zip(point.posts, left, strict=True):
            columns = np.einsum("pbng,bpk->kbng", own, root, optimize=True)
            for key, score in quadratic_scores(post, columns).items():
                at = self.packed.layout.at[key]
                scores[:, post.block.groups, at] += score.transpose(1, 2, 0)
        return np.einsum("pbm,bpk->kbm", solved, root, optimize=True)

    def _levels(self, point: Point, v: Array, moved: Array, seen: Array) -> list[Array]:
        """Return each level's score for the entries of its factor's covariance."""
        links, out = point.model.links, []
        for j, part in enumerate(self.packed.layout.outer):
            at, back = links.columns(j), point.model.backs[j][:, None]
            second = point.factored.inverse[:, links.cell(at[:, :, None], at[:, None])]
            second = second - np.eye(at.shape[1])
            second += np.einsum("kbli,kblj->blij", seen[..., at], seen[..., at])
            half = (v / 2 + moved)[:, at, None] * v[:, at[:, None]]
            score = flip(back) @ (second + half + flip(half)) @ back / 2
            out.append(part.free(score) * part.both_sides)
        return out

    def _by_unit(self, pieces: Pieces) -> tuple[Array, Array]:
        links, layout = self.structure.links, self.packed.layout

        def added(unit: Array, scores: Array) -> Array:
            flat = flip(scores).reshape(-1, len(unit))
            return flip(
                sum_by(unit, flat, links.count).reshape(len(scores), -1, links.count)
            )

        values = sum_by(links.of_group, pieces.on_groups, links.count)
        values += sum_by(links.of_column, pieces.on_columns, links.count)
        scores = added(links.of_group, pieces.groups)
        for j, part in enumerate(layout.outer):
            unit = links.of_column[links.columns(j)[:, 0]]
            scores[..., layout.at[part.key]] = added(unit, pieces.levels[j])
        return values, scores

    def evaluate(
        self,
        params: Parameters,
        rough: bool = False,
        products: bool = False,
        weights: Array | None = None,
    ) -> Evaluation:
        layout, batch = self.packed.layout, len(params)
        p, wide = layout.p, layout.size * products
        value, score = np.empty(batch), np.empty((batch, layout.size))
        squares = np.zeros((batch, wide, wide))
        for members, own in self._batches(params):
            pieces = self._pieces(own, rough)
            values, scores = self._by_unit(pieces)
            count = np.ones(values.shape) if weights is None else weights[members]
            value[members] = (values * count).sum(axis=1)
            score[members] = (count[:, None] @ scores)[:, 0]
            if products:
                rest = pieces.groups[..., p:]
                squares[members, p:, p:] = flip(rest) @ rest
                for part, levels in zip(layout.outer, pieces.levels, strict=True):
                    at = layout.at[part.key]
                    squares[members, at, at] = flip(levels) @ levels
        if products:
            squares[:, :p, :p] = self.beta_information(params[0])
        return Evaluation(value, score, squares)

    def _units(self, params: Parameters, which: int) -> Array:
        each = (self._pieces(own, False) for _, own in self._batches(params))
        return np.concatenate([self._by_unit(pieces)[which] for pieces in each])

    def unit_values(self, params: Parameters) -> Array:
        return self._units(params, 0)

    def unit_scores(self, params: Parameters) -> Array:
        return self._units(params, 1)

    def beta_information(self, params: Parameters) -> Array:
        packed, root = self.packed.gaussian(), symmetric_root(params.total_scale)
        nu = np.full(len(params), packed.layout.nu)
        plain = params.symmetric().set(root=root, nu=nu)[:]
        out = []
        for _, own in self._batches(Parameters.of(plain.arrays)):
            model = Model(packed, self.structure, own, FINE)
            out.append(Point(model, np.zeros((len(own), model.links.size))).purged()[2])
        return np.concatenate(out)

    def beta_curvature(self, params: Parameters) -> Array | None:
        layout = self.packed.layout
        if layout.normal or layout.p > _WIDE:
            return self.mode(params).purged()[2][0]
        return None

    def response(self, point: Point) -> Array:
        """Return y less the first member's outer effects, in the caller's units."""
        return self.packed.rows.y - self.packed.rows.outer_part(
            self.effects(point.model, point.v)
        )

    def effects(self, model: Model, v: Array) -> list[Array]:
        """Return the first member's effects (levels, k), in the caller's units."""
        units, inner = self.packed.units, model.effects(v)[0]
        return [
            units.scale * inner[model.links.columns(j)] @ to_z.T
            for j, (to_z, _) in enumerate(units.outer)
        ]

    def starts(self, rough: Rough) -> Parameters | None:
        """Begin with one level, add the outer factors, and then the robust law."""
        packed, layout = self.packed, self.packed.layout
        if packed.reml:
            return rough(packed.by_ml(), [])
        if layout.normal:
            flat = layout.adopt(rough(packed.one_level(), [])[0])
            spread = np.sqrt(np.trace(flat.D[0]) + 0.3 * flat.sigma2[0])
            outer = {part.key: flat.get(part.key) * spread for part in layout.outer}
            return flat.set(root=0.9 * flat.root, **outer)
        gaussian = Laplace(packed.gaussian())
        vars(gaussian)["structure"] = self.structure
        best = rough(gaussian.packed, [])[0]
        given = packed.one_level().with_response(self.response(gaussian.mode(best)))
        self._last.effects = gaussian._last.effects
        found = layout.adopt(rough(given, [])[:3])
        return found.set(
            **{p.key: best.get(p.key).repeat(len(found), 0) for p in layout.outer}
        )
