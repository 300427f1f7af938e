"""The likelihood of a model with outer factors, by Laplace's approximation.

The value is the joint density at its mode, less half the log determinant of the
curvature there. The derivative of that last term is the sum over the groups of
tr(P ∇²score) / 2, which second differences of the integrator's score give. The mode
also moves with the parameters, and one more difference allows for that.

The algebra is dense or sparse, as suits the size of the factors.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...data.rows import Rows
from ...numerics.families import NORMAL_DF
from ...numerics.linalg import Array, flip
from ...parts.layout import Layout
from ...parts.parameters import Parameters
from ..base import Evaluation, Likelihood, Rough
from ..normal import quadratic_scores, restriction
from ..packed import PackedData
from .links import BlockCholesky, Links, sum_by
from .mode import DensityAt, JointDensity, find_mode
from .offsets import FIRST_STEP, SECOND_STEP, ClosedIntegrator, Integrator
from .outer_design import DenseDesign, OuterDesign, SparseDesign

MAX_LINKED = 8000  # effects in one unit, whose curvature is a dense matrix of 512 MB
MAX_MET = 20_000_000  # rows times the effects that a group meets, in a dense design
FEW_MET = 8  # if a group meets more outer effects, the sparse design is faster
_LONG_WAIT = 100.0  # seconds
# The seconds that a fit takes on one core, measured on simulated crossed factors. A
# Gaussian fit factorises and inverts the curvature about 25 times, at this cost for
# each cube, and for each square, of the effects in a unit.
_PER_CUBE, _PER_SQUARE = 9e-10, 1e-6
# A dense design also makes passes over the rows for each effect that a group meets.
_PER_PASS, _PER_SAMPLED_PASS = 2e-5, 6e-4
_MATRICES = 4  # of the curvature's size, which a Gaussian fit holds at once
_ROBUST = 2  # what another family multiplies the time and the memory by

# A rough pass runs in single precision, and needs longer second and first steps.
_ROUGH_STEPS = (0.3, 1e-2)

_ENTRIES_AT_ONCE = 60_000  # of the data and the curvature, over a batch's points
_ROUGH_MODE_TOL = 3e-2  # `Laplace.mode_tol` during a search
# With more fixed effects, differences in each would cost too much. A formula is then
# used that leaves out the small curvature of the log determinant.
_MANY_FIXED = 12
# The Gaussian fit that gives the starts sees no residual beyond this many robust
# standard deviations, so that a gross error does not pass for a level's effect.
_GROSS = 8.0


def _most_met(rows: Rows) -> int:
    """Return the most outer effects that one group meets."""
    met = np.zeros(len(rows.sizes))
    for factor in rows.outer:
        levels = int(factor.code.max()) + 1
        pairs = np.unique(rows.group.astype(np.int64) * levels + factor.code)
        met += np.bincount(pairs // levels) * factor.Z.shape[1]
    return int(met.max())


def _is_sampled(rows: Rows, layout: Layout) -> bool:
    return layout.error_tails is not None or bool(rows.censored.any())


def _is_sparse(rows: Rows, layout: Layout) -> bool:
    """Whether the model admits the sparse design, and gains from it."""
    plain = not (layout.errors.size or layout.error_factors)
    if _is_sampled(rows, layout) or not plain or _most_met(rows) <= FEW_MET:
        return False
    return Links(rows).size <= MAX_LINKED


def _expected_cost(rows: Rows, layout: Layout) -> tuple[float, float]:
    """Return about the seconds and the bytes that the outer factors cost a fit."""
    links, sparse, met = Links(rows), _is_sparse(rows, layout), _most_met(rows)
    sizes = (links.joined() if sparse else links).sizes.astype(float)
    seconds = (_PER_CUBE * sizes**3 + _PER_SQUARE * sizes**2).sum()
    if not sparse and met > FEW_MET:
        each = _PER_SAMPLED_PASS if _is_sampled(rows, layout) else _PER_PASS
        seconds += each * len(rows.y) * min(met, rows.sizes.max())
    factor = _ROBUST if layout.r or layout.nu != NORMAL_DF else 1
    return factor * seconds, factor * _MATRICES * 8 * (sizes**2).sum()


def check_size(rows: Rows, layout: Layout) -> str | None:
    """Refuse outer factors that would not fit in memory, and describe a long wait."""
    advice = "the factor with the most levels the groups, by writing its term first"
    if (size := Links(rows).sizes.max()) > MAX_LINKED:
        raise ValueError(
            f"The factors above or across the groups link {size:,} effects, and the "
            f"limit is {MAX_LINKED:,}. Make {advice}."
        )
    met = _most_met(rows)
    if not _is_sparse(rows, layout) and met > FEW_MET and met * len(rows.y) > MAX_MET:
        raise ValueError(
            f"A group meets {met} effects of crossed factors. Times the rows, that is "
            f"above the limit of {MAX_MET:,} for a model with a cov_struct, "
            "var_groups, nested components, limits or error_tails. Leave those out."
        )
    seconds, memory = _expected_cost(rows, layout)
    if seconds < _LONG_WAIT:
        return None
    space = f", and {memory / 1e9:.1f} GB of memory" * bool(memory > 1e8)
    return (
        f"The factors above or across the groups link {size:,} effects, and a group "
        f"meets up to {met:,} of them. Expect a fit to take about {seconds / 60:.0f} "
        f"minutes on one core{space}. It is quickest to make {advice}, and to leave "
        "out any cov_struct, limits and error_tails."
    )


class Shares(NamedTuple):
    """The log-likelihood and the score, divided among groups and outer effects."""

    of_groups: Array  # (batch, groups)
    of_effects: Array  # (batch, effects)
    group_scores: Array  # (batch, groups, size), with zeros for the outer factors
    level_scores: list[Array]  # (batch, levels, size of the part) for each factor


def shares(mode: DensityAt) -> Shares:
    """Return the log-likelihood and the score; NaN where a unit has no mode."""
    density, curvature = mode.density, mode.curvature
    second, first = _ROUGH_STEPS if density.rough else (SECOND_STEP, FIRST_STEP)
    # If the log density is quadratic, any step is exact, and the curvature does not
    # depend on v.
    second = 1.0 if density.quadratic else second
    # Symmetric moves have no bias of the first order, but take twice the passes.
    symmetric = not (density.quadratic or density.rough or density.packed.sampled)
    traces = [
        (design.mean_scores(G, at, curvature.inverse, second, symmetric) - at.scores)
        / second**2
        for design, G, at in zip(density.designs, density.G, mode.blocks, strict=True)
    ]
    scores = [at.scores + own for at, own in zip(mode.blocks, traces, strict=True)]
    of_effects = -(mode.v**2) / 2 - curvature.log_diagonal
    v, shift = mode.v, np.zeros(mode.v.shape)
    if not density.quadratic:
        pairs = zip(mode.blocks, traces, strict=True)
        slope = density.collect([at.rows_of(own) for at, own in pairs])
        # What is left of the way to the exact mode counts to the first order.
        of_effects += (slope + mode.gradient / 2) * mode.step
        v, shift = v + mode.step, curvature.solve(slope)
        for j, move in enumerate(density.offsets(shift + mode.step)):
            scores[j] += mode.blocks[j].slope(move, first)
    of_groups, of_beta = mode.loglike.copy(), np.zeros((0, *v.shape))
    if density.packed.reml:
        value, of_beta = _restrict(mode, scores)
        of_groups += value[:, None] / density.packed.n_groups
    of_groups[~curvature.valid.all(axis=1)] = np.nan
    by_level = _level_scores(mode, v, shift, of_beta)
    return Shares(of_groups, of_effects, _group_scores(mode, scores), by_level)


def _restrict(mode: DensityAt, scores: list[Array]) -> tuple[Array, Array]:
    """Add the derivatives of REML's term to the blocks' scores.

    Returns that term, and a root of what the error of β adds to the covariance of v.
    """
    left, solved, information = mode.regress_fixed()
    value, root = restriction(mode.density.packed, information)
    for at, own, total in zip(mode.blocks, left, scores, strict=True):
        columns = np.einsum("pbng,bpk->kbng", own, root, optimize=True)
        total += at.stacked(0 * at.offset, quadratic_scores(at.post, columns))
    return value, np.einsum("pbm,bpk->kbm", solved, root, optimize=True)


def _group_scores(mode: DensityAt, scores: list[Array]) -> Array:
    """Put each block's stacked scores at their groups and their parameters."""
    layout = mode.density.packed.layout
    inner = np.ones(layout.size, bool)
    for part in layout.outer:
        inner[layout.at[part.key]] = False
    out = np.zeros((*mode.loglike.shape, layout.size))
    for at, own in zip(mode.blocks, scores, strict=True):
        block, places = at.block, layout.places[at.block.stratum]
        beta = np.einsum("png,bng->pbg", block.X, at.rows_of(own))
        own = np.concatenate([beta, own[len(block.y) :]])
        out[:, block.groups[:, None], places[inner[places]]] = own.transpose(1, 2, 0)
    return out


def _level_scores(
    mode: DensityAt, v: Array, shift: Array, of_beta: Array
) -> list[Array]:
    """Return each level's score for the entries of its factor's covariance.

    It is Λ⁻ᵀ (E[v v'] - I) Λ⁻¹ / 2, where the mean of v is the mode plus ``shift``.
    """
    links, out = mode.links, []
    for j, part in enumerate(mode.density.packed.layout.outer):
        at, back = links.effects_of(j), mode.density.inverse_roots[j][:, None]
        cov = mode.curvature.inverse[:, links.entry(at[:, :, None], at[:, None])]
        excess = cov - np.eye(at.shape[1])
        excess += np.einsum("kbli,kblj->blij", of_beta[..., at], of_beta[..., at])
        half = (v / 2 + shift)[:, at, None] * v[:, at[:, None]]
        score = flip(back) @ (excess + half + flip(half)) @ back / 2
        out.append(part.free(score) * part.both_sides)
    return out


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
            sparse = _is_sparse(packed.rows, packed.layout)
            links = self.links.joined() if sparse else self.links
            kind = SparseDesign if sparse else DenseDesign
            memory.designs = [kind(packed, links, b) for b in self.integrator.blocks]
        return JointDensity(packed, memory.designs, self.integrator, params, rough)

    def mode(self, params: Parameters, rough: bool = False) -> DensityAt:
        """Return the joint density at the most likely outer effects."""
        density, memory = self.density(params, rough), self.memory
        tol = _ROUGH_MODE_TOL if rough else self.mode_tol
        mode = find_mode(density, density.start(memory.effects), tol, memory.curvature)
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
    rows, rescaling = packed.rows, packed.rescaling
    mean = rows.X @ rescaling.origin
    most = _GROSS * rescaling.scale / np.sqrt(rows.known_weights)
    return packed.with_response(np.clip(rows.y, mean - most, mean + most))
