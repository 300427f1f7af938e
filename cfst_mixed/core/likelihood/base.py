"""All that the search and the information routine know of a likelihood."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from ..data.blocks import Block
from ..numerics.linalg import Array, flip, symmetric_root
from ..parts.parameters import Parameters
from .posterior import posteriors
from .problem import Problem

# Finds the leading maxima of another problem roughly, best first, from more starts.
Rough = Callable[[Problem, list[Parameters]], Parameters]


class Evaluation(NamedTuple):
    """The log-likelihood and score of each member of a batch."""

    value: Array  # (batch,)
    score: Array  # (batch, size), in the score's coordinates
    products: Array  # (batch, size, size): about the information, if asked for


@dataclass(frozen=True, eq=False)
class Likelihood(ABC):
    """The log-likelihood of a problem, as a smooth function of inner parameters.

    Its *units* are the independent pieces of the data: the groups, or the centres
    that hold them.
    """

    problem: Problem
    # Whether it is an integral whose proposals must follow the parameters.
    adapts: ClassVar[bool] = False
    # The gain below which its own error leaves nothing to climb for.
    tolerance: ClassVar[float] = 0.0
    # The step of a one-sided difference of its score; None if it needs both sides.
    forward: ClassVar[float | None] = None
    # Whether its rough score can be differenced too.
    smooth_when_rough: ClassVar[bool] = False

    @abstractmethod
    def evaluate(
        self,
        params: Parameters,
        rough: bool = False,
        products: bool = False,
        weights: Array | None = None,
    ) -> Evaluation:
        """Return the values and scores.

        ``rough`` allows an error that only steers a search. ``weights``
        (batch, units) count each unit so many times for each member.
        """

    @abstractmethod
    def unit_values(self, params: Parameters) -> Array:
        """Return each unit's log-likelihood, (batch, units)."""

    @abstractmethod
    def unit_scores(self, params: Parameters) -> Array:
        """Return each unit's score, (batch, units, size)."""

    def values(self, params: Parameters) -> Array:
        """Return the log-likelihood of each member."""
        return self.unit_values(params).sum(axis=1)

    @property
    def unit_of_group(self) -> Array:
        """The unit that each group belongs to."""
        return np.arange(self.problem.n_groups)

    def beta_information(self, params: Parameters) -> Array:
        """Return Σ E[U] X'V⁻¹X under a symmetric law of about the same spread.

        For the normal family it is exact. The shape is (batch, p, p).
        """
        p, root = self.problem.layout.p, symmetric_root(params.total_scale)
        plain = replace(params.symmetric(), root=root, sign=None)
        out = np.zeros((len(params), p, p))
        for members, post in posteriors(self.problem.symmetric(), plain):
            out[members] += post.beta_information(marginal=True)
        return out

    def beta_curvature(self, params: Parameters) -> Array | None:
        """Return minus one member's Hessian in β, if there is a formula for it."""
        return None

    def starts(self, rough: Rough) -> Parameters | None:
        """Return where to start, from simpler problems; None if ECME finds that."""
        return None

    @property
    def solved(self) -> bool:
        """Whether `starts` gives the maximum itself, which needs only to be checked."""
        return False

    def adapted(self, params: Parameters) -> Likelihood:
        """Return the likelihood that is accurate near the first member."""
        return self


class Terms(Protocol):
    """One block's share of a likelihood, under some members of a batch."""

    @property
    def block(self) -> Block:
        """The groups."""

    @property
    def loglike(self) -> Array:
        """Each group's log-likelihood in the caller's units, (batch, groups)."""

    def scores(self) -> tuple[Array, dict[str, Array]]:
        """Return the derivatives in each row's mean, (batch, rows, groups).

        Those in the other free parts follow, each (size, batch, groups), by key.
        """


class GroupSum(Likelihood):
    """A likelihood that is a sum over the groups."""

    @abstractmethod
    def terms(
        self, params: Parameters, rough: bool = False
    ) -> Iterator[tuple[slice, Terms]]:
        """Yield each block under each slice of the batch."""

    def _scores(self, terms: Terms) -> tuple[Array, Array]:
        rows, by_key = terms.scores()
        others = [by_key[p.key] for p, _ in self.problem.layout.free if p.key != "beta"]
        return rows, np.concatenate(others)

    def _by_group(self, terms: Terms) -> Array:
        rows, rest = self._scores(terms)
        beta = np.einsum("png,bng->pbg", terms.block.X, rows)
        return np.concatenate([beta, rest]).transpose(1, 2, 0)

    def evaluate(
        self,
        params: Parameters,
        rough: bool = False,
        products: bool = False,
        weights: Array | None = None,
    ) -> Evaluation:
        batch, layout = len(params), self.problem.layout
        p, wide = layout.p, layout.size * products
        value, score = np.zeros(batch), np.zeros((batch, layout.size))
        squares = np.zeros((batch, wide, wide))
        for members, terms in self.terms(params, rough):
            own, X = terms.loglike, terms.block.X
            count = None if weights is None else weights[members][:, terms.block.groups]
            value[members] += (own if count is None else own * count).sum(axis=1)
            if products:
                scores = self._by_group(terms)
                counted = scores if count is None else scores * count[..., None]
                score[members] += counted.sum(axis=1)
                squares[members] += flip(counted) @ scores
                continue
            rows, rest = self._scores(terms)
            if count is not None:
                rows, rest = rows * count[:, None], rest * count
            rows = rows.reshape(len(rows), -1)
            score[members, :p] += rows @ X.reshape(p, rows.shape[1]).T
            score[members, p:] += rest.sum(axis=2).T
        return Evaluation(value, score, squares)

    def unit_values(self, params: Parameters) -> Array:
        out = np.empty((len(params), self.problem.n_groups))
        for members, terms in self.terms(params):
            out[members, terms.block.groups] = terms.loglike
        return out

    def unit_scores(self, params: Parameters) -> Array:
        out = np.empty((len(params), self.problem.n_groups, self.problem.layout.size))
        for members, terms in self.terms(params):
            out[members, terms.block.groups] = self._by_group(terms)
        return out
