"""The paper's likelihood, in which each group's integral has a closed form."""

from __future__ import annotations

from functools import reduce
from typing import NamedTuple

import numpy as np

from ..data.blocks import Block
from ..numerics.linalg import Array
from ..numerics.quadrature import COARSE, FINE
from ..parts.parameters import Parameters
from .base import GroupSum, Terms
from .curvature import Curvature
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
