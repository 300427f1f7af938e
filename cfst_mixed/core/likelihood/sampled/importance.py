"""The sampled likelihood, behind the interface that all the likelihoods have."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...data.blocks import Block
from ...numerics.families import NORMAL_DF
from ...numerics.linalg import Array
from ...numerics.quadrature import COARSE, FINE
from ...parts.error_distribution import ErrorDistribution
from ...parts.parameters import Parameters
from ..base import GroupSum, Terms
from ..closed import ClosedTerms
from ..packed import PackedData
from ..posterior import Posterior
from .adaptation import adapt
from .draws import Draws, by_run, draw_runs
from .given_data import GivenData
from .integrals import Proposal, lay_out, pool
from .integrand import Integrand, Symmetries
from .precise import MixtureProposal, integrate
from .sampled_blocks import SampledBlock, split

Offsets = Sequence[Array] | None  # one (batch, rows, groups) for each of the blocks


class Effort(NamedTuple):
    """How many points to take."""

    length: int  # the fewest for a group
    total: int  # the fewest for all the groups together
    most: int  # the factor by which a rough group may take more
    rounds: int  # of adaptation, after the first
    tol: float = 1e-3  # A smaller gain is not worth climbing for with these points.


# The search only has to find the maxima. The climb to the best one, and its curvature,
# take enough points to come within about 0.1 of the true maximum. The last two efforts
# rank close rivals, and rescue a climb that the points misled.
SEARCH = Effort(32, 512, 2, 1, 5e-3)
POLISH = Effort(64, 4096, 16, 3)
JUDGE = Effort(256, 16_384, 16, 3)
LAST = Effort(1024, 65_536, 16, 4)
AVERAGED = Effort(32, 65_536, 8, 0)  # for the Hessian of thousands of groups
_USUAL_ROWS = 12  # A longer group costs as much as several, and counts so in the total.


class Plan(NamedTuple):
    """A block's proposals, for each point of a batch or for one that serves all."""

    symmetries: Symmetries
    proposals: Proposal  # in the order of `Integrand.integrals`

    def take(self, points: Array) -> Plan:
        """Return the plan for these places in a batch."""
        count = len(self.symmetries)
        points = points * (count > 1)
        places = np.arange(0, len(self.proposals), count)[:, None] + points
        return Plan(self.symmetries[points], self.proposals[places.ravel()])


class SampledTerms:
    """One block's `Terms`."""

    def __init__(
        self, integrand: Integrand, proposal: Proposal, effort: Effort, slopes: bool
    ) -> None:
        self._integrand, self.block = integrand, integrand.block
        packed = integrand.packed
        groups = max(packed.n_groups, packed.n_rows / _USUAL_ROWS)
        least = np.clip(effort.total / (effort.length * groups), 1, 16)
        counts = proposal.runs(effort.most, least)
        longer = min(counts.min(), 4)  # Fewer and longer runs are quicker.
        counts //= longer
        runs = *lay_out(counts), effort.length * longer
        draws = draw_runs(integrand.form, integrand.integrals, proposal, *runs)
        found = pool(*by_run(draws, Draws.slopes if slopes else lambda _: []), counts)
        self.loglike = integrand.by_group(found.log_mean) + integrand.log_jacobian
        self._slopes = found.means

    def scores(self) -> tuple[Array, dict[str, Array]]:
        return self._integrand.scores(*self._slopes)


class Extrapolated(NamedTuple):
    """`Terms` at a D that is just short of semidefinite, from two on the other side."""

    singular: Terms
    inside: Terms

    @property
    def block(self) -> Block:
        return self.singular.block

    @property
    def loglike(self) -> Array:
        return 2 * self.singular.loglike - self.inside.loglike

    def scores(self) -> tuple[Array, dict[str, Array]]:
        (rows, rest), (other_rows, other) = self.singular.scores(), self.inside.scores()
        return 2 * rows - other_rows, {k: 2 * a - other[k] for k, a in rest.items()}


def _sides(params: Parameters) -> list[Parameters]:
    """Drop D's negative part, and if there was any, also give it with the other sign.

    Users take finite differences across a singular D. Far beyond it there is no value.
    """
    if params.sign is None:
        return [params]
    inside = replace(params, sign=None)
    singular = replace(inside, root=params.root * (params.sign > 0)[:, None])
    lost = ((inside.root - singular.root) ** 2).sum(axis=(1, 2))
    size = params.sigma2 + np.einsum("bii->b", inside.total_scale)
    if (lost < 1e-12 * size).all():
        return [singular]
    sigma2 = np.where(lost < 0.01 * size, params.sigma2, np.nan)
    return [singular, replace(inside, sigma2=sigma2)]


@dataclass(frozen=True, eq=False)
class Sampled(GroupSum):
    """The likelihood when the errors have their own tails, or some rows are censored.

    Once it is `planned`, `evaluate` and `values` are smooth in the parameters and take
    few points. `unit_values` always adapts afresh, and takes as many as it needs.
    """

    plans: tuple[Plan, ...] | None = None  # one for each sampled block
    effort: Effort = POLISH
    known_split: tuple[list[Block], list[SampledBlock]] | None = None
    tolerance, forward = 1e-4, 1e-6

    @classmethod
    def suits(cls, packed: PackedData) -> bool:
        return packed.sampled and not packed.layout.outer

    @cached_property
    def _split(self) -> tuple[list[Block], list[SampledBlock]]:
        return self.known_split or split(self.packed)

    @property
    def closed_blocks(self) -> int:
        """The number of blocks that have the closed form."""
        return len(self._split[0])

    @property
    def blocks(self) -> list[Block]:
        """The blocks as they are split here, those with the closed form first."""
        return [*self._split[0], *(own.block for own in self._split[1])]

    @property
    def closed(self) -> PackedData:
        """The data with only the blocks that have the closed form."""
        return replace(self.packed, blocks=self._split[0])

    def seeded_by_code(self) -> Sampled:
        """Return the likelihood in which a group's code chooses its points."""
        closed, sampled = self._split
        own = [replace(a, seed=a.block.groups.astype(np.int64)) for a in sampled]
        return replace(self, known_split=(closed, own))

    def integrands(
        self, params: Parameters, offsets: Offsets = None, still: bool = True
    ) -> Iterator[Integrand]:
        """Yield the sampled blocks; ``still`` if at one point that will not move."""
        packed = self.packed
        for j, sampled in enumerate(self._split[1], self.closed_blocks):
            own = _sides(params.in_stratum(sampled.block.stratum))[0]
            form = sampled.form(packed.layout, own if still else None)
            symmetries = Symmetries.at(packed, form, own)
            symmetries = symmetries.still() if still else symmetries
            offset = None if offsets is None else offsets[j]
            yield Integrand(packed, sampled, form, own, symmetries, offset)

    def planned(
        self, params: Parameters, effort: Effort, offsets: Offsets = None
    ) -> Sampled:
        """Return the likelihood with proposals that suit each point."""
        plans = tuple(
            Plan(own.symmetries, adapt(own.form, own.integrals, effort.rounds).major)
            for own in self.integrands(params, offsets, still=False)
        )
        return Sampled(self.packed, plans, effort, self._split)

    def adapted(self, params: Parameters) -> Sampled:
        return self.planned(params[0], POLISH)

    def for_points(self, points: Array) -> Sampled:
        """Keep the proposals of these points."""
        if self.plans is None:
            return self
        return replace(self, plans=tuple(plan.take(points) for plan in self.plans))

    def with_effort(self, effort: Effort) -> Sampled:
        """Keep the proposals, and take another number of points."""
        return replace(self, effort=effort)

    def block_terms(
        self,
        j: int,
        params: Parameters,
        offset: Array | None = None,
        rough: bool = False,
        points: slice = slice(None),
        slopes: bool = True,
    ) -> Terms:
        """Integrate block j at some points of the batch. It needs a plan."""
        packed, block = self.packed, self.blocks[j]
        own = params[points].in_stratum(block.stratum)
        if (j := j - self.closed_blocks) < 0:
            rule = COARSE if rough else FINE
            return ClosedTerms(Posterior(packed, block, own, rule, offset))
        assert self.plans is not None
        symmetries, proposals = self.plans[j].take(np.arange(len(params))[points])
        sampled, found = self._split[1][j], []
        for side in _sides(own):
            form = sampled.form(packed.layout)
            integrand = Integrand(packed, sampled, form, side, symmetries, offset)
            found.append(SampledTerms(integrand, proposals, self.effort, slopes))
        return Extrapolated(*found) if found[1:] else found[0]

    def terms(
        self, params: Parameters, rough: bool = False, slopes: bool = True
    ) -> Iterator[tuple[slice, Terms]]:
        own = self.planned(params, POLISH) if self.plans is None else self
        for j, block in enumerate(self.blocks):
            for _, points in replace(self.packed, blocks=[block]).passes(len(params)):
                yield points, own.block_terms(j, params, None, rough, points, slopes)

    def values(self, params: Parameters) -> Array:
        out = np.zeros(len(params))
        for points, terms in self.terms(params, slopes=False):
            out[points] += terms.loglike.sum(axis=1)
        return out

    def unit_values(self, params: Parameters) -> Array:
        def side(which: int) -> Array:
            own = params.each_stratum(lambda stratum: _sides(stratum)[which])
            return np.array([self.precise(own[j])[0] for j in range(len(own))])

        if all(len(_sides(own)) == 1 for own in params.by_stratum):
            return side(0)
        return 2 * side(0) - side(-1)

    def precise(
        self, params: Parameters, offsets: Offsets = None
    ) -> tuple[Array, Array]:
        """Return each group's log-likelihood at one point, and its standard error."""
        packed, integrands = self.packed, self.integrands(params, offsets)
        value, error = np.zeros((2, packed.n_groups))
        for j, block in enumerate(self.blocks):
            own = None if j < self.closed_blocks else next(integrands)
            if own is None or _is_normal(own):
                offset = None if offsets is None else offsets[j]
                post = Posterior(packed.shared(), block, params, FINE, offset)
                value[block.groups] = post.loglike[0]
                continue
            mixture = MixtureProposal.of(own.form, own.integrals)
            found, error[block.groups] = integrate(mixture, packed.n_groups)
            value[block.groups] = found + own.log_jacobian[0]
        return value, error

    def given(self, params: Parameters) -> list[GivenData]:
        """Return the sampled blocks at one point, with planned or fresh proposals."""
        out = []
        for j, own in enumerate(self.integrands(params)):
            if self.plans is None:
                mixture = MixtureProposal.of(own.form, own.integrals)
            else:
                planned = self.plans[j].take(np.arange(1)).proposals
                mixture = MixtureProposal.single(own.form, own.integrals, planned)
            out.append(GivenData(own, mixture))
        return out

    def beta_information(self, params: Parameters) -> Array:
        return super().beta_information(params.each_stratum(with_symmetric_errors))


def with_symmetric_errors(params: Parameters) -> Parameters:
    """Return the points with a σ² that holds the spread of skewed errors too."""
    return params.set(sigma2=params.sigma2 * ErrorDistribution.of(params).spread ** 2)


def _is_normal(integrand: Integrand) -> bool:
    """Whether no tail is heavy and no row censored or skewed, as in the closed form."""
    errors = integrand.errors
    heavy = min(errors.df[0], integrand.params.nu[0]) < NORMAL_DF
    return not (heavy or errors.slants[0] or integrand.sampled.side.any())
