"""The normal family with independent errors, from sums that are formed once.

This is a short cut, and `Normal` gives the same numbers. Each group keeps the q
coordinates of X and y that Z reaches, and all the rest makes one triangular matrix. No
evaluation then touches the rows. It is worth its lines because every robust fit to few
groups also fits this model, for its standard errors.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...numerics.linalg import (
    Array,
    flip,
    mm,
    mv,
    ridge_factor,
    transpose,
)
from ...parts.parameters import Parameters
from ..base import Evaluation, Rough
from ..packed import PackedData
from .normal import Normal, restriction
from .profiled import Profile, Sums

_ENTRIES_AT_ONCE = 30_000  # of an array, so that it stays in the cache


class PlainNormal(Normal):
    """The normal family with no strata, error structure or scale model."""

    @classmethod
    def suits(cls, packed: PackedData) -> bool:
        layout = packed.layout
        return super().suits(packed) and not (layout.acting or layout.stratified)

    @cached_property
    def sums(self) -> Sums:
        """The data, reduced."""
        return Sums.of(self.packed)

    def _unmix(self, params: Parameters) -> tuple[Array, Array]:
        root = (params.root / np.sqrt(params.sigma2)[:, None, None]).transpose(1, 2, 0)
        sign = None if params.sign is None else params.sign.T[..., None]
        C_inverse, _, logdet = ridge_factor(
            mm(self.sums.R[:, :, None], root[..., None]), sign
        )
        return C_inverse, logdet.sum(axis=1)

    def _information(self, C_inverse: Array, params: Parameters) -> tuple[Array, Array]:
        """Return X'V⁻¹X, and X's whitened coordinates (batch, p, q, groups)."""
        sums = self.sums
        X = np.einsum("ijbg,jpg->bpig", C_inverse, sums.along[:, :-1])
        flat, within = X.reshape(*X.shape[:2], X[0, :1].size), sums.within[:, :-1]
        return (within.T @ within + flat @ flip(flat)) / params.sigma2[:, None, None], X

    def beta_information(self, params: Parameters) -> Array:
        if len(params) == 1:
            return self._information(self._unmix(params)[0], params)[0]
        each = (params[[j]] for j in range(len(params)))
        pieces = each if self.sums.along.size > _ENTRIES_AT_ONCE else [params]
        return np.concatenate(
            [self._information(self._unmix(a)[0], a)[0] for a in pieces]
        )

    def values(self, params: Parameters) -> Array:
        return self.evaluate(params).value

    def evaluate(
        self,
        params: Parameters,
        rough: bool = False,
        products: bool = False,
        weights: Array | None = None,
    ) -> Evaluation:
        if products or weights is not None:
            return super().evaluate(params, rough, products, weights)
        entries = (self.sums.along if self.packed.reml else self.sums.R).size
        if len(params) <= (step := max(_ENTRIES_AT_ONCE // max(entries, 1), 1)):
            return self._evaluate(params)
        pieces = [
            self._evaluate(params[j : j + step]) for j in range(0, len(params), step)
        ]
        return Evaluation(*map(np.concatenate, zip(*pieces, strict=True)))

    def _evaluate(self, params: Parameters) -> Evaluation:
        packed, sums, sigma2 = self.packed, self.sums, params.sigma2
        effects, p, n = packed.layout.effects, packed.layout.p, packed.n_rows
        C_inverse, logdet = self._unmix(params)
        mix = np.append(-params.beta, np.ones((len(params), 1)), axis=1)
        mix /= np.sqrt(sigma2)[:, None]
        rest, white = mix @ sums.within.T, mv(C_inverse, mix @ sums.along)
        squares = (rest * rest).sum(axis=1)
        value = n * np.log(sigma2) + squares + np.einsum("ibg,ibg->b", white, white)
        value = sums.constant - value / 2 - logdet
        on_beta = rest @ sums.within + (
            mv(transpose(C_inverse), white) @ flip(sums.along)
        ).sum(axis=0)
        excess = white[:, None] * white
        if packed.reml:
            information, X = self._information(C_inverse, params)
            term, root = restriction(packed, information)
            root /= np.sqrt(sigma2)[:, None, None]
            X = (flip(root) @ X.reshape(*X.shape[:2], X[0, :1].size)).reshape(X.shape)
            value, excess = value + term, excess + np.einsum("bpig,bpjg->ijbg", X, X)
            squares = squares + ((sums.within[:, :p] @ root) ** 2).sum(axis=(1, 2))
        for i in range(len(excess)):
            excess[i, i] -= 1
        excess = mm(transpose(C_inverse), mm(excess, C_inverse))
        R = sums.R[:, :, None]
        on_d = np.einsum("kig,kjbg->bij", sums.R, mm(excess, R))
        spare = n - len(excess) * packed.n_groups
        score = [
            on_beta[:, :p] / np.sqrt(sigma2)[:, None],
            (squares - spare + np.einsum("iibg->b", excess))[:, None] / 2,
            effects.free(on_d) * effects.both_sides / (2 * sigma2[:, None]),
        ]
        return Evaluation(value, np.hstack(score), np.zeros((len(params), 0, 0)))

    def starts(self, rough: Rough) -> Parameters | None:
        return self.maximum or super().starts(rough)

    @property
    def solved(self) -> bool:
        return self.maximum is not None

    @cached_property
    def maximum(self) -> Parameters | None:
        """The estimates by Newton's method; None if that does not settle."""
        try:
            return Profile(self.packed, self.sums).maximum()
        except np.linalg.LinAlgError:
            return None
