"""The likelihood of a model with outer factors, behind the interface of all others."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ...numerics.linalg import Array, flip
from ...parts.parameters import Parameters
from ..base import Evaluation, Likelihood, Rough
from ..packed import PackedData
from .design import DenseDesign, OuterDesign, SparseDesign
from .groups import ClosedIntegrator, Integrator
from .links import BlockCholesky, Links, sum_by
from .mode import DensityAt, JointDensity, find_mode
from .score import Shares, shares
from .size import is_sparse

_ENTRIES_AT_ONCE = 60_000  # of the data and the curvature, over a batch's points
_ROUGH_MODE_TOL = 3e-2  # `Laplace.mode_tol` during a search
# With more fixed effects, differences in each would cost too much. A formula is then
# used that leaves out the small curvature of the log determinant.
_MANY_FIXED = 12
# The Gaussian fit that gives the starts sees no residual beyond this many robust
# standard deviations, so that a gross error does not pass for a level's effect.
_GROSS = 8.0


def given_outer(packed: PackedData, shift: Array | float) -> PackedData:
    """Return the model of one level, for y and its limits less ``shift``."""
    rows = packed.rows.shifted(shift)
    return replace(packed.one_level(), rows=rows).with_response(rows.y)


@dataclass
class Memory:
    """What is kept between evaluations, to save work."""

    designs: list[OuterDesign] | None = None
    effects: list[Array] | None = None  # the last mode, from which the next is sought
    curvature: BlockCholesky | None = None  # one at a single point nearby


@dataclass(frozen=True, eq=False)
class Laplace(Likelihood):
    """Laplace's approximation around the closed form; exact for the normal family.

    Its independent units are the sets of groups that the outer levels link.
    """

    memory: Memory = field(default_factory=Memory)
    tolerance, forward = 1e-7, 3e-5
    # How near the mode is near enough, in its standard deviations. The value and the
    # score allow for the rest of the way to the first order.
    mode_tol = 1e-4

    @classmethod
    def suits(cls, packed: PackedData) -> bool:
        return bool(packed.layout.outer) and not packed.sampled

    @cached_property
    def integrator(self) -> Integrator:
        """The likelihood of the groups, given the outer effects."""
        return ClosedIntegrator(self.packed.one_level())

    @cached_property
    def links(self) -> Links:
        """The independent units."""
        return Links(self.packed.rows)

    @property
    def unit_of_group(self) -> Array:
        return self.links.of_group

    def density(self, params: Parameters, rough: bool = False) -> JointDensity:
        """Return the joint density of the data and the outer effects."""
        packed, memory = self.packed, self.memory
        if memory.designs is None:
            sparse = is_sparse(packed.rows, packed.layout)
            links = self.links.joined() if sparse else self.links
            kind = SparseDesign if sparse else DenseDesign
            memory.designs = [kind(packed, links, b) for b in self.integrator.blocks]
        return JointDensity(packed, memory.designs, self.integrator, params, rough)

    def mode(self, params: Parameters, rough: bool = False) -> DensityAt:
        """Return the joint density at the most likely outer effects."""
        density, memory = self.density(params, rough), self.memory
        mode = find_mode(
            density,
            density.start(memory.effects),
            _ROUGH_MODE_TOL if rough else self.mode_tol,
            memory.curvature,
        )
        if mode.curvature.valid[0].all():
            v = mode.v if density.quadratic else mode.v + mode.step
            memory.effects = [np.nan_to_num(own[:1]) for own in density.effects(v)]
            if len(params) == 1 and not density.quadratic:
                memory.curvature = mode.curvature
        return mode

    def _slices(self, batch: int) -> Iterator[slice]:
        """Split a batch into parts that fit the cache."""
        entries = self.packed.n_rows + self.links.n_entries
        step = max(_ENTRIES_AT_ONCE // entries, 1)
        return (slice(j, min(j + step, batch)) for j in range(0, batch, step))

    def _shares(self, params: Parameters, points: slice, rough: bool) -> Shares:
        return shares(self.mode(params[points], rough))

    def _by_unit(self, found: Shares) -> tuple[Array, Array]:
        """Return each unit's value (batch, units) and score (batch, units, size)."""
        links, layout = self.links, self.packed.layout

        def added(unit: Array, scores: Array) -> Array:
            sums = sum_by(unit, flip(scores).reshape(-1, len(unit)), links.count)
            return flip(sums.reshape(len(scores), -1, links.count))

        values = links.sum_groups(found.of_groups) + links.sum_effects(found.of_effects)
        scores = added(links.of_group, found.group_scores)
        for j, part in enumerate(layout.outer):
            unit = links.of_effect[links.effects_of(j)[:, 0]]
            scores[..., layout.at[part.key]] = added(unit, found.level_scores[j])
        return values, scores

    def evaluate(
        self,
        params: Parameters,
        rough: bool = False,
        products: bool = False,
        weights: Array | None = None,
    ) -> Evaluation:
        layout, batch = self.packed.layout, len(params)
        p, size = layout.p, layout.size
        value, score = np.empty(batch), np.empty((batch, size))
        squares = np.zeros((batch, size * products, size * products))
        for points in self._slices(batch):
            found = self._shares(params, points, rough)
            values, scores = self._by_unit(found)
            count = np.ones(values.shape) if weights is None else weights[points]
            value[points] = (values * count).sum(axis=1)
            score[points] = (count[:, None] @ scores)[:, 0]
            if products:  # by group and by level, because the units may be very few
                rest = found.group_scores[..., p:]
                squares[points, p:, p:] = flip(rest) @ rest
                for part, levels in zip(layout.outer, found.level_scores, strict=True):
                    at = layout.at[part.key]
                    squares[points, at, at] = flip(levels) @ levels
        if products:
            squares[:, :p, :p] = self.beta_information(params[0])
        return Evaluation(value, score, squares)

    def _units(self, params: Parameters) -> list[Array]:
        each = (self._shares(params, at, False) for at in self._slices(len(params)))
        return [np.concatenate(a) for a in zip(*map(self._by_unit, each), strict=True)]

    def unit_values(self, params: Parameters) -> Array:
        return self._units(params)[0]

    def unit_scores(self, params: Parameters) -> Array:
        return self._units(params)[1]

    def _simpler(self, packed: PackedData) -> Laplace:
        """Return the likelihood of a closed-form model of the same rows."""
        return Laplace(packed, Memory(self.memory.designs))

    @cached_property
    def _gaussian(self) -> Laplace:
        return self._simpler(self.packed.shared().uncensored().gaussian())

    def beta_information(self, params: Parameters) -> Array:
        plain, out = params.without_skewness().with_nu(), []
        for points in self._slices(len(params)):
            density = self._gaussian.density(plain[points])
            out.append(DensityAt(density, density.start(None)).regress_fixed()[2])
        return np.concatenate(out)

    def beta_curvature(self, params: Parameters) -> Array | None:
        if self.packed.gaussian_rows or self.packed.layout.p > _MANY_FIXED:
            return self.mode(params).regress_fixed()[2][0]
        return None

    def starts(self, rough: Rough) -> Parameters | None:
        """Begin with one level, add the outer factors, and then the family's shape.

        The search among the maxima of the shape holds the outer effects at their
        Gaussian predictions, so it costs no more than in a model of one level.
        """
        packed, layout = self.packed, self.packed.layout
        if packed.reml:
            return rough(packed.by_ml(), [])
        if packed.gaussian_rows:
            flat = layout.adopt(rough(packed.one_level(), [])[0])
            spread = np.sqrt(np.trace(flat.D[0]) + 0.3 * flat.sigma2[0])
            outer = {part.key: flat.get(part.key) * spread for part in layout.outer}
            return flat.set(root=0.9 * flat.root, **outer)
        gaussian = self._simpler(_without_gross_errors(self._gaussian.packed))
        best = rough(gaussian.packed, [])[0]
        mode = gaussian.mode(best)
        self.memory.effects = gaussian.memory.effects
        effects = [own[0] for own in mode.density.user_effects(mode.v)]
        given = given_outer(packed, packed.rows.outer_part(effects))
        found = layout.adopt(rough(given, [])[:3])
        best = best.repeat(len(found))
        return found.set(**{part.key: best.get(part.key) for part in layout.outer})


def _without_gross_errors(packed: PackedData) -> PackedData:
    rows, units = packed.rows, packed.units
    mean = rows.X @ units.origin
    most = _GROSS * units.scale / np.sqrt(1.0 if rows.weights is None else rows.weights)
    return packed.with_response(np.clip(rows.y, mean - most, mean + most))
