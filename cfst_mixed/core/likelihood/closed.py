"""The paper's likelihood, in which each group's integral has a closed form.

`Curvature` is the observed curvature of that likelihood in the means of a group's rows.

By Louis' formula it is E[U] Ψ⁻¹ less the covariance given y of the complete-data
score, U Ψ⁻¹ (e - Z Δ (b1 + S)). That score is linear in U and U S, so what is taken
off has rank 1 + r.
"""

from __future__ import annotations

from functools import reduce
from typing import NamedTuple

import numpy as np

from ..data.blocks import Block
from ..numerics.linalg import Array, flip, mm, outer, over_rows, transpose
from ..numerics.quadrature import COARSE, FINE
from ..numerics.threads import unlocked_property
from ..parts.parameters import Parameters
from .base import GroupSum, Terms
from .kernel import conditional_moments
from .packed import PackedData
from .posterior import Posterior, over_posteriors
from .score import Score


class ClosedTerms(NamedTuple):
    """One block's `Terms`."""

    post: Posterior

    @property
    def block(self) -> Block:
        return self.post.block

    @property
    def loglike(self) -> Array:
        return self.post.loglike

    def scores(self) -> tuple[Array, dict[str, Array]]:
        score = Score(self.post)
        return score.rows, score.by_key()


class ClosedForm(GroupSum):
    """The likelihood when a group has one mixing variable, and no censored row."""

    forward, smooth_when_rough = 1e-6, True

    @classmethod
    def suits(cls, packed: PackedData) -> bool:
        return not (packed.sampled or packed.layout.outer)

    def integrate(self, block: Block, params: Parameters, rough: bool) -> Terms:
        rule = COARSE if rough else FINE
        return ClosedTerms(Posterior(self.packed, block, params, rule))

    def beta_curvature(self, params: Parameters) -> Array | None:
        def total(_: slice, post: Posterior) -> Array:
            return Curvature(post).total(post.block.X[:, None])[0]

        return reduce(np.add, over_posteriors(total, self.packed, params))


class Split(NamedTuple):
    """Whitened columns, in the two pieces that the curvature acts on."""

    rest: Array  # (columns, batch, rows, groups): what is orthogonal to Z
    along: Array  # (q, columns, batch, groups): Ψ^(-1/2) times what is not


class Curvature:
    """H, which is minus the Hessian of each of a block's groups in its rows' means.

    The methods take columns C of the shape (columns, batch or 1, rows, groups). Where
    ``observed`` is false they use E[U] Ψ⁻¹ for H. That is always positive definite,
    and it is H itself in the normal family.
    """

    def __init__(self, post: Posterior) -> None:
        self.post, self.u = post, post.moments.u

    @unlocked_property
    def missing(self) -> Array:
        """The covariance of U and -U (S - q) given y, (1 + r, 1 + r, batch, groups).

        It is the information that is missing because U and S are not observed.
        """
        post, s = self.post, self.post.moments
        # Weighting by U adds 2 to the degrees of freedom.
        twice = conditional_moments(post.q, post.Lambda, post.m + 2, post.k, post.rule)
        first = np.concatenate([s.u[None], -s.us_centred])
        out = np.empty((len(first), *first.shape))
        out[0, 0], out[1:, 1:] = twice.u, twice.uss_centred
        out[0, 1:] = out[1:, 0] = -twice.us_centred
        return s.u * out - outer(first, first)

    def _split(self, columns: Array) -> Split:
        return Split(*self.post.split(self.post.whitened(columns).e))

    @unlocked_property
    def directions(self) -> Array:
        """The score's 1 + r directions, in the coordinates of ``Split.along``.

        The first also has a piece orthogonal to Z, the remainder of the residuals.
        """
        return np.concatenate([self.post.rho[:, None], self.post.A], axis=1)

    def _products(self, split: Split) -> Array:
        """Return the columns' products with the `directions`."""
        out = mm(transpose(self.directions), split.along)
        out[0] += over_rows(split.rest, self.post.remainder)
        return out

    def total(self, columns: Array, observed: bool = True) -> Array:
        """Return Σ C' H C over the groups, (batch, columns, columns)."""
        split = self._split(columns)
        out = self.post.gram(*split)
        if observed:
            products = self._products(split)
            weighted = _flat(np.moveaxis(mm(self.missing, products), 0, 2))
            out -= weighted @ flip(_flat(np.moveaxis(products, 0, 2)))
        return out

    def times(self, columns: Array, observed: bool = True) -> Array:
        """Return H C, (columns, batch, rows, groups)."""
        post = self.post
        white = post.whitened(columns)
        split = Split(*post.split(white.e))
        rest, along = split.rest * self.u[:, None], split.along * self.u
        if observed:
            weighted = mm(self.missing, self._products(split))
            rest -= weighted[0][:, :, None] * post.remainder
            along -= mm(self.directions, weighted)
        back = white.pullback(
            rest + post.to_rows(mm(transpose(post.C_inverse), along))
        )[0]
        return back / post.sigma[..., None]

    def by_group(self, columns: Array, observed: bool = True) -> Array:
        """Return each group's C' H C, (columns, columns, batch, groups)."""
        rest, along = split = self._split(columns)
        out = (over_rows(rest[:, None], rest) + mm(transpose(along), along)) * self.u
        if observed:
            products = self._products(split)
            out -= mm(transpose(products), mm(self.missing, products))
        return out


def _flat(pieces: Array) -> Array:
    """Turn (columns, batch, k, groups) into (batch, columns, k * groups)."""
    count, batch, k, groups = pieces.shape
    return pieces.reshape(count, batch, k * groups).swapaxes(0, 1)
