"""What a fit with outer factors says, given the data.

At the most likely outer effects the groups are independent, and the paper's closed
forms hold with an offset. What is not known of those effects adds to the variances.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..data.rows import Rows
from ..likelihood.outer.laplace import Laplace
from ..likelihood.outer.mode import Point
from ..numerics.linalg import Array
from . import effects, predictive
from .conditional import Conditional

_PROBES = 64  # a unit with more effects has its covariance from this many draws


class GivenOuter(Conditional):
    """Gaussian factors above or across the groups."""

    @cached_property
    def _mode(self) -> tuple[Laplace, Point]:
        likelihood = Laplace(self.packed)
        return likelihood, likelihood.mode(self.params)

    def _effects(self, move: Array | float = 0.0) -> list[Array]:
        likelihood, point = self._mode
        return likelihood.effects(point.model, point.v + point.step + move)

    def _given(self, outer: list[Array]) -> Conditional:
        y = self.packed.rows.y - self.packed.rows.outer_part(outer)
        return Conditional(self.packed.one_level().with_response(y), self.params)

    @cached_property
    def outer(self) -> list[Array]:  # type: ignore[override]
        return self._effects()

    @cached_property
    def _within(self) -> Conditional:
        return self._given(self.outer)

    def _probes(self) -> Iterator[list[Array]]:
        """Yield the effects moved by a tenth of each column of their covariance's root.

        All units move at once, since they are independent.
        """
        point, rng = self._mode[1], np.random.default_rng(0)
        links = point.model.links
        moves = np.zeros((min(links.sizes.max(), _PROBES), links.size))
        for bucket, lower in zip(links.buckets, point.factored.lowers, strict=True):
            size = bucket.columns.shape[1]
            noise = np.eye(size, len(moves))
            if size > _PROBES:
                noise = rng.choice([-1.0, 1.0], noise.shape) / np.sqrt(_PROBES)
            root = np.linalg.solve(lower[0].swapaxes(1, 2), noise[None])
            moves[:, bucket.columns] = np.moveaxis(root, 2, 0)
        return (self._effects(0.1 * move) for move in moves)

    def by_group(self) -> dict[str, Array]:
        return self._within.by_group()

    def effects(self, with_cov: bool = False) -> effects.Effects:
        found = self._within.effects(with_cov)
        for outer in self._probes() if with_cov else ():
            change = (self._given(outer).effects().mean - found.mean) / 0.1
            found.cov[...] += change[:, :, None] * change[:, None]
        return found

    def standardised_residuals(self) -> Array:
        return self._within.standardised_residuals()

    def law(self, new: Rows) -> predictive.Law:
        found, shift = self._within.law(new), new.outer_part(self.outer)
        return replace(found, mean=found.mean + shift, centre=found.centre + shift)

    def outer_variance(self, new: Rows, mean: Array) -> tuple[Array, Array]:
        known, unseen = np.zeros((2, len(mean)))
        user = self.packed.to_user(self.params)
        for part, factor in zip(self.packed.layout.outer, new.outer, strict=True):
            own = ((factor.Z @ user.get(part.key)[0]) ** 2).sum(axis=1)
            unseen += own * (factor.code < 0)
        for outer in self._probes() if new.seen.any() else ():
            moved = self._given(outer).law(new).mean + new.outer_part(outer)
            known += ((moved - mean) / 0.1) ** 2
        return known, unseen
