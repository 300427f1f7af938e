"""Which groups need sampling, and which latent variables their integrals have."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...data.blocks import Block
from ...numerics.families import NORMAL_DF
from ...numerics.linalg import Array
from ...parts.error_distribution import ErrorDistribution
from ...parts.layout import Layout
from ...parts.parameters import Parameters
from ..packed import PackedData
from .integrals import Form

# The most correlated censored rows in a group, and the most effects of variance
# components that are drawn. The time of a draw grows as the square or cube of these,
# and the number of draws that an integral needs grows too.
MOST_DISTANCES, MOST_COMPONENTS = 40, 30
_CLOSED, _INDEPENDENT = -1, 0  # Higher codes count correlated censored rows.


@dataclass(frozen=True, eq=False)
class SampledBlock:
    """A block whose groups all have the same form of integral."""

    block: Block
    side: Array  # (rows, groups): 1 at a lower limit, -1 at an upper one, and else 0
    # Whether each censored row has a variable T. If not, the censored rows are
    # independent given the effects, with the variance components among them.
    correlated: bool
    seed: Array  # (groups,): it gives each group its own points

    @cached_property
    def distances(self) -> Array:
        """How each T moves the residuals, (variables, rows, groups)."""
        side = self.side * self.correlated
        number = np.abs(side).cumsum(axis=0)
        return -1.0 * side * (number == 1 + np.arange(number.max())[:, None, None])

    def form(self, layout: Layout, at: Parameters | None = None) -> Form:
        """Return the form. At a fixed point, an infinite ν needs no draws."""
        tails = layout.error_tails
        kind = "shared" if tails is None else "rows" if tails.by_row else "groups"
        draws_u = layout.nu != NORMAL_DF
        draws_v = tails is not None and kind == "groups" and tails.held != NORMAL_DF
        if at is not None:
            draws_u = bool((at.nu < NORMAL_DF).any())
            draws_v &= bool((ErrorDistribution.of(at).df < NORMAL_DF).any())
        kernel = kind == "rows" or (bool(self.side.any()) and not self.correlated)
        return Form(
            components=len(self.block.V) * kernel,
            q=layout.q,
            r=layout.r,
            distances=len(self.distances),
            tails=kind,
            skewed=tails is not None and tails.skewed,
            kernel=kernel,
            draws_u=draws_u,
            draws_v=draws_v,
        )


def as_correlated(layout: Layout, censored: Array) -> Array:
    """Mark the groups, with so many censored rows, that draw a T for each of them.

    Variance components can be drawn instead. That pays when they are the far fewer.
    """
    errors, tails = layout.errors, layout.error_tails
    if errors.correlation is not None:
        return censored > 0
    if errors.components is None or (tails is not None and tails.by_row):
        return np.zeros(len(censored), bool)
    count = len(errors.components.owner)
    most = min(8 + 2 * count, MOST_DISTANCES) if count <= MOST_COMPONENTS else np.inf
    return (censored > 0) & (censored <= most)


def group_ranks(packed: PackedData) -> Array:
    """Rank the groups by their residuals, whatever their labels and the rows' order."""
    rows, resid = packed.rows, packed.rescaling.response(packed.rows)
    sums = [np.round(np.bincount(rows.group, resid**power), 8) for power in (2, 1)]
    return np.argsort(np.lexsort(sums))


def row_ranks(packed: PackedData) -> Array:
    """Rank the rows in the same way, group by group."""
    resid = np.round(packed.rescaling.response(packed.rows), 8)
    return np.argsort(np.lexsort((resid, group_ranks(packed)[packed.rows.group])))


def split(packed: PackedData) -> tuple[list[Block], list[SampledBlock]]:
    """Return the blocks that have the closed form, and those to sample."""
    closed, sampled, tails = [], [], packed.layout.error_tails
    seed = group_ranks(packed).astype(np.int64)
    for block in packed.blocks:
        side = -packed.rows.censored[block.index] * block.present
        count = np.count_nonzero(side, axis=0)
        # Groups share a block if padding T at most triples its length.
        code = np.digitize(count, [1, 4, 10, 28]) * as_correlated(packed.layout, count)
        if tails is None or not tails.by_row:
            code[count == 0] = _CLOSED
        for kind in np.unique(code):
            own = block if (chosen := code == kind).all() else block.take(chosen)
            if kind == _CLOSED and tails is None:
                closed.append(own)
            else:
                found = side[:, chosen], kind > _INDEPENDENT, seed[own.groups]
                sampled.append(SampledBlock(own, *found))
    return closed, sampled
