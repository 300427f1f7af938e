"""The closed-form kernel, applied to a block of data under given parameters."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from ..data.blocks import Block
from ..numerics.linalg import Array, group_qr
from ..numerics.quadrature import FINE, Rule
from ..numerics.threads import mapped, unlocked_property
from ..parts.parameters import Parameters
from .kernel import Kernel
from .packed import PackedData
from .standardise import Standardised

T = TypeVar("T")


class Posterior(Kernel):
    """The density of a block's groups, and the distribution of their effects given y.

    ``offset`` is added to the rows' means, and ``extra`` to each group's sum of
    squares. Laplace's approximation for outer effects uses both.
    """

    def __init__(
        self,
        packed: PackedData,
        block: Block,
        params: Parameters,
        rule: Rule,
        offset: Array | None = None,
        extra: Array | None = None,
    ) -> None:
        params = params.in_stratum(block.stratum)
        self.packed, self.block, self.params = packed, block, params
        self.sigma = np.sqrt(params.sigma2)[:, None]
        mean = params.beta @ block.X.reshape(len(block.X), block.y.size)
        e = block.y - mean.reshape(-1, *block.y.shape)
        if offset is not None:
            e -= offset
        own = self.standardised = self.whitened(e[None], block.Z[:, None])
        super().__init__(
            own.e[0],
            *(group_qr(own.Z) if own.changes_Z else block.qr),
            block.distinct_sizes,
            params.root.transpose(1, 2, 0)[..., None] / self.sigma,
            params.Delta.transpose(1, 2, 0)[..., None] / self.sigma,
            None if params.sign is None else params.sign.T[..., None],
            params.nu[:, None],
            params.centring[0][:, None],
            rule,
            extra,
        )

    def whitened(self, columns: Array, Z: Array | None = None) -> Standardised:
        """Divide columns (columns, batch or 1, rows, groups) by σ, and standardise."""
        columns = columns * (1 / self.sigma[..., None])
        return Standardised(self.packed.layout, self.block, self.params, columns, Z)

    @unlocked_property
    def loglike(self) -> Array:
        """Each group's log-likelihood, for the response in the caller's units."""
        unit = self.block.size * np.log(self.sigma * self.packed.rescaling.scale)
        jacobian = self.block.log_jacobian - unit - self.standardised.logdet / 2
        return self.log_density + jacobian

    def beta_information(self, marginal: bool) -> Array:
        """Return Σ E[U] X' Ω⁻¹ X, or with Ψ for Ω if ``marginal``, (batch, p, p)."""
        X = self.whitened(self.block.X[:, None]).e
        if marginal:
            return self.gram(*self.split(X))
        return self.gram(X, np.zeros((0, len(X), *self.d.shape)))


def over_posteriors(
    function: Callable[[slice, Posterior], T],
    packed: PackedData,
    params: Parameters,
    rule: Rule = FINE,
) -> Iterator[T]:
    """Apply a function to each result of `posteriors`, possibly on several threads."""
    return mapped(
        lambda piece: function(piece[0], Posterior(packed, *piece[1:], rule)),
        packed.pieces(params),
    )


def posteriors(
    packed: PackedData, params: Parameters, rule: Rule = FINE
) -> Iterator[tuple[slice, Posterior]]:
    """Yield each block's `Posterior`, with the slice of the batch that it covers."""
    for points, block, own in packed.pieces(params):
        yield points, Posterior(packed, block, own, rule)


def loglike(packed: PackedData, params: Parameters, rule: Rule = FINE) -> Array:
    """Return the closed-form log-likelihood of each point."""
    total = np.zeros(len(params))
    for points, posterior in posteriors(packed, params, rule):
        total[points] += posterior.loglike.sum(axis=1)
    return total
