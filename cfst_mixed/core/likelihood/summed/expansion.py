"""The likelihood's derivatives in β and then, for each stratum, log σ² and Γ's entries.

REML's term has the same first derivatives as the squares of an orthonormal basis of X.
So those columns join the residuals, as the combinations f of `Terms`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...numerics.linalg import Array, flip
from ..normal import restriction
from ..packed import PackedData
from .sums import Terms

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
