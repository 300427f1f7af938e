"""The paper's likelihood, which has a closed form for each group."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..data.blocks import Block
from ..numerics.linalg import Array
from ..numerics.quadrature import COARSE, FINE
from ..parts.parameters import Parameters
from .base import GroupSum, T, Terms
from .curvature import Curvature
from .posterior import Posterior, over_posteriors, posteriors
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
    """One mixing variable for each group, and every row observed."""

    forward, smooth_when_rough = 1e-6, True

    def terms(
        self, params: Parameters, rough: bool = False
    ) -> Iterator[tuple[slice, Terms]]:
        for members, post in posteriors(self.packed, params, COARSE if rough else FINE):
            yield members, ClosedTerms(post)

    def over_terms(
        self, function: Callable[[slice, Terms], T], params: Parameters, rough: bool
    ) -> Iterator[T]:
        return over_posteriors(
            lambda members, post: function(members, ClosedTerms(post)),
            self.packed,
            params,
            COARSE if rough else FINE,
        )

    def beta_curvature(self, params: Parameters) -> Array | None:
        def total(_: slice, post: Posterior) -> Array:
            return Curvature(post).total(post.block.X[:, None])[0]

        return reduce(np.add, over_posteriors(total, self.packed, params))
