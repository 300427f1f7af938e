"""The paper's likelihood, which has a closed form for each group."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..data.blocks import Block
from ..numerics.linalg import Array
from ..numerics.quadrature import COARSE, FINE
from ..parts.parameters import Parameters
from .base import GroupSum, Terms
from .curvature import Curvature
from .posterior import Posterior, posteriors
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
        for members, post in posteriors(
            self.problem, params, COARSE if rough else FINE
        ):
            yield members, ClosedTerms(post)

    def beta_curvature(self, params: Parameters) -> Array | None:
        posts = (post for _, post in posteriors(self.problem, params))
        return np.sum(
            [Curvature(a).total(a.block.X[:, None])[0] for a in posts], axis=0
        )
