"""The sampled likelihood, behind the interface of all the others."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...data.blocks import Block
from ...numerics.families import NORMAL_DF
from ...numerics.linalg import Array
from ...parts.parameters import Parameters
from ..base import GroupSum, Terms
from ..closed import ClosedForm
from ..packed import PackedData
from .adapt import adapt
from .cover import Cover
from .drawing.cells import Form, Proposal
from .drawing.draws import Draws, by_lane, constant, sweep
from .drawing.lanes import lay_out, pool
from .frame import Axes, Frame, Piece, split
from .given import Given
from .precise import integrate, target


class Effort(NamedTuple):
    """How many points to take."""

    length: int  # the fewest for a group
    total: int  # and for all the groups together
    most: int  # the factor by which a rough group may take more
    rounds: int  # of adaptation


_USUAL_ROWS = 12  # a longer group counts as several toward the total
SEARCH = Effort(32, 512, 2, 1)
POLISH = Effort(64, 4096, 16, 3)
JUDGE = Effort(256, 16_384, 16, 3)
LAST = Effort(1024, 65_536, 16, 4)


class Plan(NamedTuple):
    """The proposals of one parameter set for all, or of one for each member."""

    axes: Axes
    proposals: list[Proposal]  # for each piece
    effort: Effort

    def cells(self, piece: int, members: Array) -> Proposal:
        """Return a piece's proposals for the cells of these members."""
        own, count = self.proposals[piece], len(self.axes.basis)
        return own[(np.arange(0, len(own.df), count)[:, None] + members).ravel()]


class SampledTerms:
    """One piece's `Terms`."""

    def __init__(
        self, frame: Frame, proposal: Proposal, effort: Effort, slopes: bool
    ) -> None:
        self._frame, self.block = frame, frame.piece.block
        form, cells = frame.piece.form(frame.packed), frame.cells
        count = max(frame.packed.n_groups, frame.packed.n_rows / _USUAL_ROWS)
        least = max(effort.total / (effort.length * count), 1)
        lanes = proposal.lanes(effort.most, min(least, 16))
        longer = min(lanes.min(), 4)
        lanes //= longer
        draws = sweep(form, cells, proposal, *lay_out(lanes), effort.length * longer)
        found = pool(*by_lane(draws, Draws.slopes if slopes else lambda _: []), lanes)
        known, self._known_slope = constant(form, cells, proposal)
        self.loglike = frame.by_group(found.log_mean + known) + frame.log_jacobian
        self._slopes = found.means

    def scores(self) -> tuple[Array, dict[str, Array]]:
        design, nu, nu_error = self._slopes
        return self._frame.scores(design, nu, nu_error + self._known_slope)


class Reflected(NamedTuple):
    """`Terms` at a D just short of semidefinite, from two on the other side."""

    edge: Terms
    inside: Terms

    @property
    def block(self) -> Block:
        return self.edge.block

    @property
    def loglike(self) -> Array:
        return 2 * self.edge.loglike - self.inside.loglike

    def scores(self) -> tuple[Array, dict[str, Array]]:
        (rows, rest), (other_rows, other) = self.edge.scores(), self.inside.scores()
        return 2 * rows - other_rows, {k: 2 * a - other[k] for k, a in rest.items()}


def _sides(params: Parameters) -> list[Parameters]:
    """Return the members with D's negative part dropped, and with it turned round."""
    if params.sign is None:
        return [params]
    inside = replace(params, sign=None)
    edge = replace(inside, root=params.root * (params.sign > 0)[:, None])
    lost = ((inside.root - edge.root) ** 2).sum(axis=(1, 2))
    size = params.sigma2 + np.einsum("bii->b", inside.total_scale)
    if (lost < 1e-12 * size).all():
        return [edge]
    return [
        edge,
        replace(inside, sigma2=np.where(lost < 0.01 * size, params.sigma2, np.nan)),
    ]


@dataclass(frozen=True, eq=False)
class Sampled(GroupSum):
    """Separate tails, or censored rows.

    With a plan, `evaluate` and `values` are smooth in the parameters and take few
    points. `unit_values` always adapts afresh, and takes as many as it needs.
    """

    plan: Plan | None = None
    parts: tuple[list[Block], list[Piece]] | None = None  # `split`, to be reused
    adapts = True
    tolerance = 1e-4
    forward = 1e-6

    @cached_property
    def _parts(self) -> tuple[list[Block], list[Piece]]:
        return self.parts or split(self.packed)

    @property
    def pieces(self) -> list[Piece]:
        """The groups that are sampled."""
        return self._parts[1]

    @property
    def closed(self) -> PackedData:
        """The problem with only the blocks that have the closed form."""
        return replace(self.packed, blocks=self._parts[0])

    def planned(self, params: Parameters, effort: Effort) -> Sampled:
        """Return the likelihood with proposals for each member."""
        params = _sides(params)[0]
        axes, proposals = Axes.at(self.packed, params), []
        for piece in self.pieces:
            form = piece.form(self.packed)
            cells = Frame(self.packed, piece, params, axes).cells
            proposals.append(adapt(form, cells, effort.rounds).major)
        return Sampled(self.packed, Plan(axes, proposals, effort), self._parts)

    def adapted(self, params: Parameters) -> Sampled:
        return self.planned(params[0], POLISH)

    def for_members(self, members: Array) -> Sampled:
        """Keep the proposals of these members."""
        assert self.plan is not None
        own = [self.plan.cells(j, members) for j in range(len(self.pieces))]
        plan = Plan(self.plan.axes[members], own, self.plan.effort)
        return Sampled(self.packed, plan, self._parts)

    def with_effort(self, effort: Effort) -> Sampled:
        """Keep the proposals, and take another number of points."""
        assert self.plan is not None
        return replace(self, plan=self.plan._replace(effort=effort), parts=self._parts)

    def _members(self, params: Parameters) -> Array:
        assert self.plan is not None
        return np.arange(len(params)) * (len(self.plan.axes.basis) > 1)

    def terms(
        self, params: Parameters, rough: bool = False, slopes: bool = True
    ) -> Iterator[tuple[slice, Terms]]:
        if (plan := self.plan) is None:
            yield from self.planned(params, POLISH).terms(params, rough, slopes)
            return
        yield from ClosedForm(self.closed).terms(params, rough)
        sides, members = _sides(params), self._members(params)
        for j, piece in enumerate(self.pieces):
            for _, at in replace(self.packed, blocks=[piece.block]).passes(len(params)):
                axes, proposal = plan.axes[members[at]], plan.cells(j, members[at])
                frames = (Frame(self.packed, piece, side[at], axes) for side in sides)
                found = [SampledTerms(f, proposal, plan.effort, slopes) for f in frames]
                yield at, Reflected(*found) if found[1:] else found[0]

    def values(self, params: Parameters) -> Array:
        out = np.zeros(len(params))
        for members, terms in self.terms(params, slopes=False):
            out[members] += terms.loglike.sum(axis=1)
        return out

    def unit_values(self, params: Parameters) -> Array:
        out = [[self.precise(a[j])[0] for j in range(len(a))] for a in _sides(params)]
        return np.array(out[0]) if len(out) == 1 else 2 * np.array(out[0]) - out[1]

    def precise(self, params: Parameters) -> tuple[Array, Array]:
        """Return each group's log-likelihood under one member, and its error."""
        packed = self.packed
        value, error = np.zeros((2, packed.n_groups))
        light = all(params.more.get("nu_error", params.nu) >= NORMAL_DF)
        if light and params.nu[0] >= NORMAL_DF and not packed.rows.censored.any():
            return ClosedForm(packed.shared()).unit_values(params)[0], error
        for _, terms in ClosedForm(self.closed).terms(params):
            value[terms.block.groups] = terms.loglike[0]
        for form, frame in self.frames(params):
            groups = frame.piece.block.groups
            value[groups], error[groups] = integrate(
                Cover.of(form, frame.cells), target(packed.n_groups)
            )
            value[groups] += frame.log_jacobian[0]
        return value, error

    def given(self, params: Parameters) -> list[Given]:
        """Return each piece at one member, with the plan's proposals or fresh ones."""
        out = []
        for j, (form, frame) in enumerate(self.frames(params)):
            if self.plan is None:
                cover = Cover.of(form, frame.cells)
            else:
                cover = Cover.single(
                    form, frame.cells, self.plan.cells(j, np.arange(1))
                )
            out.append(Given(frame, cover))
        return out

    def frames(self, params: Parameters) -> Iterator[tuple[Form, Frame]]:
        """Yield each piece at one member that will not move."""
        axes = Axes.at(self.packed, params).still()
        for piece in self.pieces:
            frame = Frame(self.packed, piece, params, axes)
            yield piece.form(self.packed, params), frame
