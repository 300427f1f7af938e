"""All that the optimiser and the information routine know of a likelihood."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol, TypeVar

import numpy as np

from ..data.blocks import Block
from ..numerics.linalg import Array, flip
from ..numerics.threads import mapped
from ..parts.parameters import Parameters
from .packed import PackedData
from .posterior import over_posteriors

T = TypeVar("T")
# A function that takes a simpler model and further starts, and returns that model's
# highest local maxima at low accuracy, best first.
Rough = Callable[[PackedData, list[Parameters]], Parameters]


class Evaluation(NamedTuple):
    """The log-likelihood and the score at each point of a batch."""

    value: Array  # (batch,)
    score: Array  # (batch, size), in the score's coordinates
    products: Array  # (batch, size, size): the units' sum of outer products, if asked


@dataclass(frozen=True, eq=False)
class Likelihood(ABC):
    """The log-likelihood of some data, as a smooth function of inner parameters.

    Its *units* are the independent pieces of the data: the groups, or the clusters
    (such as trial centres) in which they are nested.
    """

    packed: PackedData
    # The subclasses that define `suits`, in the order of their definition.
    kinds: ClassVar[list[type[Likelihood]]] = []
    # A gain below this is lost in the likelihood's own error of integration.
    tolerance: ClassVar[float] = 0.0
    # The step of a one-sided difference of its score; None if it needs both sides.
    forward: ClassVar[float | None] = None
    # Whether its rough score is smooth enough to be differenced.
    smooth_when_rough: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if "suits" in vars(cls):
            Likelihood.kinds.append(cls)

    @classmethod
    def suits(cls, packed: PackedData) -> bool:
        """Whether this class computes the likelihood of this model and these data."""
        return False

    @abstractmethod
    def evaluate(
        self,
        params: Parameters,
        rough: bool = False,
        products: bool = False,
        weights: Array | None = None,
    ) -> Evaluation:
        """Return the values and the scores.

        ``rough`` allows an error that is small enough to steer a search. ``weights``
        (batch, units) count each unit so many times at each point.
        """

    @abstractmethod
    def unit_values(self, params: Parameters) -> Array:
        """Return each unit's log-likelihood, (batch, units)."""

    @abstractmethod
    def unit_scores(self, params: Parameters) -> Array:
        """Return each unit's score, (batch, units, size)."""

    def values(self, params: Parameters) -> Array:
        """Return the log-likelihood at each point."""
        return self.unit_values(params).sum(axis=1)

    @property
    def unit_of_group(self) -> Array:
        """The unit that each group belongs to."""
        return np.arange(self.packed.n_groups)

    def beta_information(self, params: Parameters) -> Array:
        """Return Σ E[U] X'Ψ⁻¹X under a symmetric model of about the same spread.

        For the normal family it is the exact information. The shape is (batch, p, p).
        """
        p = self.packed.layout.p
        out = np.zeros((len(params), p, p))
        for points, own in over_posteriors(
            lambda at, post: (at, post.beta_information(marginal=True)),
            self.packed.symmetric(),
            params.without_skewness() if self.packed.layout.r else params,
        ):
            out[points] += own
        return out

    def beta_curvature(self, params: Parameters) -> Array | None:
        """Return minus the Hessian in β at one point, if there is a formula for it."""
        return None

    def near(self, params: Parameters) -> Likelihood:
        """Return a cheaper likelihood with the same two derivatives at one point."""
        return self

    def starts(self, rough: Rough) -> Parameters | None:
        """Return starts from the fits of simpler models; None to leave it to ECME."""
        return None

    @property
    def solved(self) -> bool:
        """Whether `starts` gives the maximum itself, which needs only to be checked."""
        return False

    def correction(self, params: Parameters) -> float:
        """Return the reported log-likelihood at one point, less the maximised one.

        That is the known error of an approximation. Sampling error does not count.
        """
        return 0.0

    def adapted(self, params: Parameters) -> Likelihood:
        """Return the likelihood, made accurate near the first point."""
        return self


class Terms(Protocol):
    """One block's share of a likelihood, at some points of a batch."""

    @property
    def block(self) -> Block:
        """The groups."""

    @property
    def loglike(self) -> Array:
        """Each group's log-likelihood in the caller's units, (batch, groups)."""

    def scores(self) -> tuple[Array, dict[str, Array]]:
        """Return the derivatives in each row's mean, (batch, rows, groups).

        The scores of the other free parts follow, each (size, batch, groups), by key.
        """


class GroupSum(Likelihood):
    """A likelihood that is a sum over the groups, each of which is one integral."""

    def integrate(self, block: Block, params: Parameters, rough: bool) -> Terms:
        """Integrate the effects out of a block's groups, at their own parameters."""
        raise NotImplementedError

    def terms(
        self, params: Parameters, rough: bool = False
    ) -> Iterator[tuple[slice, Terms]]:
        """Yield each block's `Terms`, with the slice of the batch that they cover."""
        for points, block, own in self.packed.pieces(params):
            yield points, self.integrate(block, own, rough)

    def over_terms(
        self, function: Callable[[slice, Terms], T], params: Parameters, rough: bool
    ) -> Iterator[T]:
        """Apply a function to each of `terms`, on threads if `integrate` gives them."""
        if type(self).terms is not GroupSum.terms:
            return (function(*each) for each in self.terms(params, rough))
        return mapped(
            lambda piece: function(piece[0], self.integrate(*piece[1:], rough)),
            self.packed.pieces(params),
        )

    def _scores(self, terms: Terms) -> tuple[Array, Array]:
        rows, by_key = terms.scores()
        return rows, self.packed.layout.stacked(by_key, terms.block.stratum)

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
        def summed(points: slice, terms: Terms) -> tuple[slice, list[Array]]:
            own, X = terms.loglike, terms.block.X
            count = None if weights is None else weights[points][:, terms.block.groups]
            value = (own if count is None else own * count).sum(axis=1)
            if products:
                scores = self._by_group(terms)
                counted = scores if count is None else scores * count[..., None]
                return points, [value, counted.sum(axis=1), flip(counted) @ scores]
            rows, rest = self._scores(terms)
            if count is not None:
                rows, rest = rows * count[:, None], rest * count
            rows = rows.reshape(len(rows), -1)
            beta = rows @ X.reshape(len(X), rows.shape[1]).T
            return points, [value, np.concatenate([beta, rest.sum(axis=2).T], axis=1)]

        batch, size = len(params), self.packed.layout.size
        squares = np.zeros((batch, size * products, size * products))
        out = Evaluation(np.zeros(batch), np.zeros((batch, size)), squares)
        for points, sums in self.over_terms(summed, params, rough):
            for total, own in zip(out, sums, strict=False):
                total[points] += own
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
        for points, terms in self.terms(params):
            out[points, terms.block.groups] = self._by_group(terms)
        return out


def likelihood_of(packed: PackedData) -> Likelihood:
    """Return the likelihood of these data, from the last defined class that suits.

    A special case is a subclass of the general one, and so is defined after it.
    """
    return next(kind for kind in Likelihood.kinds[::-1] if kind.suits(packed))(packed)
