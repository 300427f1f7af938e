"""A stratum's data, reduced, and its terms of the likelihood at values of Γ.

An `Expansion` gathers the strata's derivatives: those in β and then, for each stratum,
those in log σ² and Γ's entries.

REML's term has the same first derivatives as the squares of an orthonormal basis of X.
So those columns join the residuals, as the combinations f of `Terms`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...data.blocks import Block
from ...numerics.linalg import (
    Array,
    diagonal,
    flip,
    mm,
    mv,
    over_rows,
    ridge_factor,
    transpose,
    triangle,
)
from ...numerics.threads import unlocked_property
from ...parts.parameters import Parameters
from ...parts.random_effects import Effects
from ..normal import restriction
from ..packed import PackedData

# Γ at each point, and the map from derivatives in Γ to the score of the errors' ψ.
Covariance = tuple[Array, Callable[[Array], Array]]
# With each pattern's N + T Γ T' = C C': C⁻¹ (m, m, batch, patterns), and log|C|.
Factor = tuple[Array, Array]


@dataclass(frozen=True, eq=False)
class Sums:
    """Groups of m rows each. Those with the same T have the same *pattern*.

    This class is for independent errors, where N = I and Γ = D / σ². Each group keeps
    the q coordinates of A that Z reaches, and T is the triangle of its Z. All the rest
    makes one triangular matrix.
    """

    columns: Array  # (m, p + 1, groups): A, sorted by pattern
    within: Array  # (any, p + 1): further rows of A, whose covariance is σ² I
    T: Array  # (m, M, patterns)
    count: Array  # (patterns,): the number of groups of each
    Z: Array  # (M, q): the random effects add Z D Z' / σ² to Γ
    entries: Effects  # those of Γ that the likelihood involves
    n_rows: int

    @classmethod
    def of(cls, packed: PackedData, blocks: list[Block]) -> Sums | None:
        """Reduce the blocks, if they allow it."""
        alongs, triangles = [], []
        for block in blocks:
            Q, rest = block.qr[0], np.concatenate([block.X, block.y[None]])
            along = np.empty((len(Q), len(rest), len(block.size)))
            for i, column in enumerate(Q):
                along[i] = over_rows(column, rest)
                rest -= column * along[i][:, None]
            alongs.append(along)
            triangles.append(triangle(rest.reshape(len(rest), -1).T))
        T = np.concatenate([block.qr[1][:, :, 0] for block in blocks], axis=2)
        columns, count = np.concatenate(alongs, axis=2), np.ones(T.shape[2], int)
        within = triangles[0] if len(blocks) == 1 else triangle(np.vstack(triangles))
        n_rows = sum(int(block.size.sum()) for block in blocks)
        Z, entries = np.eye(len(T)), packed.layout.effects
        return cls(columns, within, T, count, Z, entries, n_rows)

    def covariance(self, params: Parameters) -> Covariance:
        """Return Γ, (batch, M, M), with its pullback."""
        return params.D / params.sigma2[:, None, None], lambda _: params.psi[:, :0]

    def factor(self, params: Parameters, gamma: Array) -> Factor:
        """Factor each pattern's matrix; raise LinAlgError if that is inaccurate."""
        # Through the root of D, which stays accurate however large and singular D is.
        root = (params.root / np.sqrt(params.sigma2)[:, None, None]).transpose(1, 2, 0)
        sign = None if params.sign is None else params.sign.T[..., None]
        return ridge_factor(mm(self.T[:, :, None], root[..., None]), sign)[::2]

    def factor_of_root(self, root: Array) -> Factor:
        """Do the same at the one point where Γ = root root'."""
        return ridge_factor((root.T @ self.T)[:, :, None])[::2]

    def terms(self, factor: Factor, left_out: Array | None = None) -> Terms:
        """Return the terms in the form that is quickest for many evaluations."""
        return Terms(self, factor)

    def memory(self, columns: int) -> int:
        """Return the working memory of `terms` for a point, given its columns."""
        return self.columns[:, 0].size * max(columns, len(self.T))

    def by_group(self, values: Array) -> Array:
        """Repeat each pattern's values (..., patterns) for its groups."""
        alone = len(self.count) == self.columns.shape[2]
        return values if alone else values.repeat(self.count, axis=-1)

    def by_pattern(self, values: Array) -> Array:
        """Sum values (..., groups) over each pattern."""
        if len(self.count) == self.columns.shape[2]:
            return values
        return np.add.reduceat(values, self.count.cumsum() - self.count, axis=-1)


class Terms:
    """A stratum's share of -(log|V| + Σ f'V⁻¹f) / 2, over combinations f of A."""

    def __init__(self, sums: Sums, factor: Factor) -> None:
        self.sums, (self.inverse, self.logdet) = sums, factor
        self.count: Array = sums.count[None]  # (batch or 1, patterns)
        self.n_rows: Array | int = sums.n_rows

    @unlocked_property
    def _white(self) -> Array:
        """C⁻¹A, (m, batch, p + 1, groups)."""
        inverse = self.sums.by_group(self.inverse)
        return np.einsum("ijbg,jcg->ibcg", inverse, self.sums.columns)

    @unlocked_property
    def gram(self) -> Array:
        """σ² A'V⁻¹A, (batch, p + 1, p + 1)."""
        within = self.sums.within
        return (self._white @ flip(self._white)).sum(axis=0) + within.T @ within

    def _moments(self, mix: Array) -> tuple[Array, Array]:
        """Return each pattern's Σ C⁻¹f (C⁻¹f)', and σ² A'V⁻¹f for the first f."""
        sums = self.sums
        if "_white" in vars(self):
            white = mix @ self._white
            crossed = (self._white @ white[:, :, 0, :, None])[..., 0]
        else:  # the residuals alone cost less than all the columns
            inverse = sums.by_group(self.inverse)
            white = np.einsum("ijbg,jbkg->ibkg", inverse, mix @ sums.columns[:, None])
            crossed = mv(transpose(inverse), white[:, :, 0]) @ flip(sums.columns)
        return (
            sums.by_pattern(np.einsum("ibkg,jbkg->ijbg", white, white)),
            crossed.sum(axis=0) + mix[:, 0] @ sums.within.T @ sums.within,
        )

    def first(self, mix: Array, sigma2: Array) -> tuple[Array, Array, Array]:
        """Return the share, its gradient in β, and that in log σ² and Γ's entries.

        ``mix`` (batch, k, p + 1) gives the combinations. The first is the residual.
        """
        sums, sigma = self.sums, np.sqrt(sigma2)[:, None]
        mix = mix / sigma[..., None]
        excess, crossed = self._moments(mix)
        within = mix @ sums.within.T
        squares = np.einsum("iibk->b", excess) + (within**2).sum(axis=(1, 2))
        value = -(self.n_rows * np.log(sigma2) + squares) / 2
        diagonal(excess)[...] -= self.count
        T = mm(self.inverse, sums.T[:, :, None])
        excess = mm(transpose(T), mm(excess, T))
        self._kept = mix[0], crossed[0], squares[0], T[:, :, 0], excess[:, :, 0]
        on_gamma = sums.entries.score(excess.sum(axis=3, keepdims=True))[..., 0]
        return (
            value - (self.logdet * self.count).sum(axis=1),
            crossed[:, :-1] / sigma,
            np.concatenate([[squares - self.n_rows], on_gamma]).T / 2,
        )

    def second(self, reml: bool) -> tuple[Array, Array]:
        """After `first` at one point, return the information on log σ² and Γ, f held.

        Minus the derivatives of A'V⁻¹A follow, times σ². Without REML they are only
        needed times the residual's combination, and are (size, 1, p + 1).
        """
        sums, (mix, crossed, squares, T, excess) = self.sums, self._kept
        size, (M, width) = sums.entries.size, (len(excess), mix.shape[1])
        basis = sums.entries.basis.reshape(size, M * M)
        # T'V⁻¹ times T, and times A.
        on_T = mm(transpose(T), T).reshape(M * M, -1)
        on_A = mm(transpose(sums.by_group(T)), self._white[:, 0])
        spread = excess.reshape(M * M, -1) + on_T * sums.count
        pairs = (on_T @ (spread - on_T * sums.count / 2).T).reshape(M, M, M, M)
        out = np.empty((1 + size, 1 + size))
        out[0, 0] = squares / 2
        out[0, 1:] = out[1:, 0] = basis @ spread.sum(axis=1) / 2
        out[1:, 1:] = basis @ pairs.transpose(3, 0, 1, 2).reshape(M * M, -1) @ basis.T
        flat, k = on_A.reshape(M * width, -1), width if reml else 1
        slopes = (flat if reml else mix[0] @ on_A) @ flat.T
        slopes = slopes.reshape(M, k, M, width).swapaxes(1, 2)
        slopes = basis @ slopes.reshape(M * M, -1)
        scale = self.gram if reml else crossed[None, None]
        return out, np.concatenate([scale, slopes.reshape(size, k, width)])


Strata = Sequence[tuple[Terms, Array]]  # each one's terms and σ²


def of_beta(strata: Strata) -> Array:
    """Return X'V⁻¹X, (batch, p, p)."""
    grams = [terms.gram / sigma2[:, None, None] for terms, sigma2 in strata]
    return sum(grams[1:], grams[0])[:, :-1, :-1]


def first_order(packed: PackedData, beta: Array, strata: Strata) -> tuple[Array, ...]:
    """Return the values without the constant, the gradients, and the combinations."""
    (batch, p), value = beta.shape, np.zeros(1)
    mix = np.zeros((batch, 1 + p * packed.reml, p + 1))
    mix[:, 0, :p], mix[:, 0, p] = -beta, 1.0
    if packed.reml:
        term, root = restriction(packed, of_beta(strata))
        mix[:, 1:, :p], value = flip(root), term + p / 2  # since their squares add to p
    shares, on_beta, rest = zip(*(t.first(mix, s) for t, s in strata), strict=True)
    return value + sum(shares), np.concatenate([sum(on_beta), *rest], 1), mix


class Expansion(NamedTuple):
    """The log-likelihood near one point, to the second order."""

    value: float
    gradient: Array
    information: Array
    slopes: Array | None  # minus those of X'V⁻¹X after β, which only REML needs

    @classmethod
    def at(cls, packed: PackedData, beta: Array, strata: Strata) -> Expansion:
        """Compute it from terms that keep their groups."""
        p, reml, on_beta = packed.layout.p, packed.reml, of_beta(strata)[0]
        value, gradient, mix = (a[0] for a in first_order(packed, beta, strata))
        out, each, start = np.zeros((len(gradient),) * 2), [], p
        for terms, (sigma2,) in strata:
            information, slopes = terms.second(reml)
            at = slice(start, start := start + len(slopes))
            out[at, at] = information
            each.append(slopes[..., :p] / (sigma2 if reml else np.sqrt(sigma2)))
        slopes = np.concatenate(each)
        out[:p, :p], out[p:, :p] = on_beta, mix[0] @ slopes if reml else slopes[:, 0]
        out[:p, p:] = out[p:, :p].T
        if reml:
            flat = (mix[1:] @ slopes @ mix[1:, :p].T).reshape(len(slopes), p * p)
            out[p:, p:] -= flat @ flat.T / 2
        return cls(value, gradient, out, slopes[:, :p] if reml else None)
