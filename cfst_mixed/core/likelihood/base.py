"""All that the search and the information routine know of a likelihood."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Protocol, TypeVar

import numpy as np

from ..data.blocks import Block
from ..numerics.linalg import Array, flip, symmetric_root
from ..parts.parameters import Parameters
from .packed import PackedData
from .posterior import over_posteriors

T = TypeVar("T")
# Finds the leading maxima of another problem roughly, best first, from more starts.
Rough = Callable[[PackedData, list[Parameters]], Parameters]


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

    packed: PackedData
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
        return np.arange(self.packed.n_groups)

    def beta_information(self, params: Parameters) -> Array:
        """Return Σ E[U] X'V⁻¹X under a symmetric law of about the same spread.

        For the normal family it is exact. The shape is (batch, p, p).
        """
        p, root = self.packed.layout.p, symmetric_root(params.total_scale)
        plain = replace(params.symmetric(), root=root, sign=None)
        out = np.zeros((len(params), p, p))
        for members, own in over_posteriors(
            lambda at, post: (at, post.beta_information(marginal=True)),
            self.packed.symmetric(),
            plain,
        ):
            out[members] += own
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

    def over_terms(
        self, function: Callable[[slice, Terms], T], params: Parameters, rough: bool
    ) -> Iterator[T]:
        """Apply a function to each of `terms`, and yield the results in order."""
        return (function(*each) for each in self.terms(params, rough))

    def _scores(self, terms: Terms) -> tuple[Array, Array]:
        rows, by_key = terms.scores()
        others = [by_key[p.key] for p, _ in self.packed.layout.free if p.key != "beta"]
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
        def summed(members: slice, terms: Terms) -> tuple[slice, list[Array]]:
            own, X = terms.loglike, terms.block.X
            count = None if weights is None else weights[members][:, terms.block.groups]
            value = (own if count is None else own * count).sum(axis=1)
            if products:
                scores = self._by_group(terms)
                counted = scores if count is None else scores * count[..., None]
                return members, [value, counted.sum(axis=1), flip(counted) @ scores]
            rows, rest = self._scores(terms)
            if count is not None:
                rows, rest = rows * count[:, None], rest * count
            rows = rows.reshape(len(rows), -1)
            beta = rows @ X.reshape(len(X), rows.shape[1]).T
            return members, [value, np.concatenate([beta, rest.sum(axis=2).T], axis=1)]

        batch, size = len(params), self.packed.layout.size
        squares = np.zeros((batch, size * products, size * products))
        out = Evaluation(np.zeros(batch), np.zeros((batch, size)), squares)
        for members, sums in self.over_terms(summed, params, rough):
            for total, own in zip(out, sums, strict=False):
                total[members] += own
        return out

    def unit_values(self, params: Parameters) -> Array:
        out = np.empty((len(params), self.packed.n_groups))
        for at, own in self.over_terms(
            lambda at, terms: ((at, terms.block.groups), terms.loglike), params, False
        ):
            out[at] = own
        return out

    def unit_scores(self, params: Parameters) -> Array:
        out = np.empty((len(params), self.packed.n_groups, self.packed.layout.size))
        for members, terms in self.terms(params):
            out[members, terms.block.groups] = self._by_group(terms)
        return out
