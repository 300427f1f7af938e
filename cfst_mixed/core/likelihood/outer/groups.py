"""The groups' likelihood, as a function of an offset to their rows' means."""

from __future__ import annotations

from functools import cached_property
from typing import Protocol

import numpy as np

from ...data.blocks import Block
from ...numerics.linalg import Array, flip
from ...numerics.quadrature import COARSE, FINE
from ...parts.parameters import Parameters
from ..base import Terms
from ..closed import ClosedForm, ClosedTerms
from ..curvature import Curvature
from ..packed import PackedData
from ..posterior import Posterior

# The step of a first difference of the score, in units of σ. Its bias is of this
# relative size, and the rounding error is smaller still.
FIRST_STEP = 1e-6


class Integrator(Protocol):
    """All that Laplace's approximation needs of the integral over a group's effects."""

    @property
    def packed(self) -> PackedData:
        """The data, with the model that has no outer factors."""

    @property
    def blocks(self) -> list[Block]:
        """The groups, as the integrator divides them."""

    def block_terms(
        self, j: int, params: Parameters, offset: Array, rough: bool
    ) -> Terms:
        """Integrate block j, with an offset (batch, rows, groups) to its means."""


class ClosedIntegrator(ClosedForm):
    """The closed form as an `Integrator`. The importance sampler is the other one."""

    @property
    def blocks(self) -> list[Block]:
        """The groups."""
        return self.packed.blocks

    def block_terms(
        self, j: int, params: Parameters, offset: Array, rough: bool
    ) -> Terms:
        """Integrate block j, with an offset to its means."""
        rule = COARSE if rough else FINE
        return ClosedTerms(Posterior(self.packed, self.blocks[j], params, rule, offset))


class BlockAtOffset:
    """One block's log-likelihood at one offset, with its derivatives."""

    def __init__(
        self,
        integrator: Integrator,
        j: int,
        params: Parameters,
        offset: Array,
        rough: bool,
    ) -> None:
        self.block, self.layout = integrator.blocks[j], integrator.packed.layout
        self.params, self.offset = params.in_stratum(self.block.stratum), offset
        self._integrate = lambda at: integrator.block_terms(j, params, at, rough)
        self.terms = self._integrate(offset)

    @property
    def post(self) -> Posterior:
        """The closed form's own quantities, if this block has them."""
        assert isinstance(self.terms, ClosedTerms)
        return self.terms.post

    def stacked(self, rows: Array, by_key: dict[str, Array]) -> Array:
        """Stack the derivatives in the rows' means on the scores of the other parts.

        The shape is (rows + parameters, batch, groups). Missing scores count as 0.
        """
        shape = (len(rows), rows.shape[2])
        scores = [
            by_key[part.key] if part.key in by_key else np.zeros((part.size, *shape))
            for part in self.layout.within.parts[1:]
            if part.size
        ]
        return np.concatenate([rows.swapaxes(0, 1), *scores])

    @cached_property
    def scores(self) -> Array:
        """The `stacked` derivatives."""
        return self.stacked(*self.terms.scores())

    def rows_of(self, stacked: Array) -> Array:
        """Return the derivatives in the rows' means, (batch, rows, groups)."""
        return stacked[: len(self.block.y)].swapaxes(0, 1)

    def scores_at(self, move: Array) -> Array:
        """Return `scores` with the offset moved."""
        return self.stacked(*self._integrate(self.offset + move).scores())

    def slope(self, move: Array, step: float = FIRST_STEP) -> Array:
        """Return the derivative of `scores` along a move of the offset."""
        sigma = np.sqrt(self.params.sigma2)[:, None]
        size = np.abs(move).max(axis=1) / (step * sigma) + 1e-100
        return (self.scores_at(move / size[:, None]) - self.scores) * size

    @cached_property
    def curvature(self) -> Curvature | DifferencedCurvature:
        """Minus the Hessian in the rows' means, by its formula if there is one."""
        if isinstance(self.terms, ClosedTerms):
            return Curvature(self.post)
        return DifferencedCurvature(self)


class DifferencedCurvature:
    """What `Curvature` gives, from differences of any integrator's score."""

    def __init__(self, at: BlockAtOffset) -> None:
        self._slope, self._rows_of = at.slope, at.rows_of

    def times(self, columns: Array, observed: bool = True) -> Array:
        """Return H C, for columns C of the shape (columns, batch, rows, groups)."""
        count, _, rows, _ = columns.shape
        if count <= rows:
            return -np.array([self._rows_of(self._slope(c)) for c in columns])
        # The whole of H takes fewer differences.
        whole = self.times(np.eye(rows)[:, None, :, None])
        return np.einsum("mbng,cbmg->cbng", whole, columns, optimize=True)

    def total(self, columns: Array, observed: bool = True) -> Array:
        """Return Σ C' H C over the groups, (batch, columns, columns)."""
        return np.moveaxis(self.by_group(columns).sum(axis=3), 2, 0)

    def by_group(self, columns: Array, observed: bool = True) -> Array:
        """Return each group's C' H C; unless ``observed``, it is made positive."""
        out = columns.transpose(1, 3, 0, 2) @ self.times(columns).transpose(1, 3, 2, 0)
        out = (out + flip(out)) / 2
        if not observed:
            values, axes = np.linalg.eigh(np.nan_to_num(out))
            out = axes * np.abs(values)[:, :, None] @ flip(axes)
        return out.transpose(2, 3, 0, 1)
