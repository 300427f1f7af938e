"""The groups' likelihood, as a function of an offset to their rows' means."""

from __future__ import annotations

from functools import cached_property
from typing import Protocol

import numpy as np

from ...data.blocks import Block
from ...numerics.linalg import Array, flip, over_rows
from ...numerics.quadrature import COARSE, FINE
from ...parts.parameters import Parameters
from ..base import Terms
from ..closed import ClosedForm, ClosedTerms, Curvature
from ..packed import PackedData
from ..posterior import Posterior

# The steps of first and second differences of the score, in standard deviations. The
# bias is about the first step, or the square of the second. Rounding adds less.
FIRST_STEP, SECOND_STEP = 1e-6, 2e-3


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
    """One block's log-likelihood at one offset, with its derivatives.

    If each group's offset can move along only one direction, that is its ``line``.
    """

    def __init__(
        self,
        integrator: Integrator,
        j: int,
        params: Parameters,
        offset: Array,
        rough: bool,
        line: Array | None,
    ) -> None:
        self.block, self.layout = integrator.blocks[j], integrator.packed.layout
        self.params, self.offset = params.in_stratum(self.block.stratum), offset
        self._integrate = lambda at: integrator.block_terms(j, params, at, rough)
        self.terms = self._integrate(offset)
        self._line = None if isinstance(self.terms, ClosedTerms) else line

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

    def _scores_at(self, move: Array) -> Array:
        return self.stacked(*self._integrate(self.offset + move).scores())

    def _length(self, move: Array) -> Array:
        """Return about the length of a move, in standard deviations of each group."""
        sigma2, inside = self.params.sigma2[:, None], over_rows(self.block.qr[0], move)
        trace = np.einsum("bii->b", self.params.total_scale)
        effects = trace[:, None] * self.block.size
        inside = (inside**2).sum(axis=0)
        outside = np.abs(over_rows(move, move) - inside)
        return np.sqrt(outside / sigma2 + inside / (sigma2 + effects)) + 1e-100

    @cached_property
    def _parabola(self) -> tuple[Array, Array, Array]:
        """A step along the line, and the scores' first and second differences."""
        assert self._line is not None
        step = SECOND_STEP * self._line / self._length(self._line)[:, None]
        ahead, behind = self._scores_at(step), self._scores_at(-step)
        return step, (ahead - behind) / 2, ahead + behind - 2 * self.scores

    def scores_at(self, move: Array) -> Array:
        """Return `scores` with the offset moved a little.

        Sampling is slow, so along a line two more integrals serve for all moves.
        """
        if self._line is None:
            return self._scores_at(move)
        step, first, second = self._parabola
        steps = over_rows(move, step) / (over_rows(step, step) + 1e-300)
        return self.scores + steps * (first + steps / 2 * second)

    def slope(self, move: Array, step: float = FIRST_STEP) -> Array:
        """Return the derivative of `scores` along a move of the offset."""
        size = self._length(move) / step
        return (self.scores_at(move / size[:, None]) - self.scores) * size

    @cached_property
    def curvature(self) -> Curvature:
        """Minus the Hessian in the rows' means, if the block has the closed form."""
        return Curvature(self.post)

    def _curvature_times(self, columns: Array) -> Array:
        """Return H C, from differences of the score."""
        count, _, rows, _ = columns.shape
        if count <= rows:
            return -np.array([self.rows_of(self.slope(own)) for own in columns])
        # The whole of H takes fewer differences.
        identity = np.eye(rows)[:, None, :, None] * self.block.present
        whole = self._curvature_times(identity)
        return np.einsum("mbng,cbmg->cbng", whole, columns, optimize=True)

    def curvature_along(self, columns: Array, observed: bool) -> Array:
        """Return each group's C' H C, (batch, columns, columns, groups).

        Unless ``observed``, a positive definite matrix of about its size is returned.
        """
        if isinstance(self.terms, ClosedTerms):
            return np.moveaxis(self.curvature.by_group(columns, observed), 2, 0)
        times = self._curvature_times(columns)
        out = columns.transpose(1, 3, 0, 2) @ times.transpose(1, 3, 2, 0)
        out = (out + flip(out)) / 2
        if not observed:
            values, axes = np.linalg.eigh(np.nan_to_num(out))
            out = axes * np.abs(values)[:, :, None] @ flip(axes)
        return np.moveaxis(out, 1, 3)
