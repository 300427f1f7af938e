"""Laplace's approximation around the importance sampler."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...numerics.linalg import Array
from ...parts.parameters import Parameters
from ..packed import PackedData
from ..sampled.importance import POLISH, SEARCH, Effort, Sampled, with_symmetric_errors
from .accuracy import laplace_errors
from .laplace import Laplace, Memory, Shares, shares
from .mode import DensityAt

# The first guess of the outer effects comes from the closed form with these degrees of
# freedom, whose tails are heavy enough to ignore stray rows.
_GUESS_DF = 4.0


@dataclass(frozen=True, eq=False)
class SampledLaplace(Laplace):
    """Outer factors with censored rows, or with errors that have their own tails.

    It has the methods of `Sampled`, whose proposals it adapts at the mode of the outer
    effects. With those held, it is as smooth as the closed form.
    """

    sampler: Sampled | None = None  # with its proposals, once they are adapted
    points: int = 1  # the number of points that have their own proposals
    tolerance, mode_tol = Sampled.tolerance, 2e-2

    @classmethod
    def suits(cls, packed: PackedData) -> bool:
        return bool(packed.layout.outer) and packed.sampled

    @cached_property
    def integrator(self) -> Sampled:  # type: ignore[override]
        return self.sampler or Sampled(self.packed.one_level())

    def _simpler(self, packed: PackedData) -> Laplace:
        return Laplace(packed)  # the sampler divides the groups into other blocks

    def _at_last_mode(self, params: Parameters, effort: Effort) -> SampledLaplace:
        density = self.density(params)
        offsets = density.offsets(density.start(self.memory.effects))
        sampler = self.integrator.planned(params, effort, offsets)
        return replace(self, sampler=sampler, points=len(params))

    def planned(self, params: Parameters, effort: Effort) -> SampledLaplace:
        """Return the likelihood with proposals for each point."""
        if self.memory.effects is None:
            guess = Laplace(self.packed.shared().uncensored().with_nu(_GUESS_DF))
            plain = params[0].each_stratum(with_symmetric_errors)
            guess.mode(plain.with_nu(_GUESS_DF), rough=True)
            self.memory.effects = guess.memory.effects
            # The guess ignores the limits. One step of Newton's mends most of that.
            density = self._at_last_mode(params[0], SEARCH).density(params[0])
            first = DensityAt(density, density.start(self.memory.effects))
            self.memory.effects = density.effects(first.ahead(first.step).v)
        return self._at_last_mode(params, effort)

    def adapted(self, params: Parameters) -> SampledLaplace:
        return self.planned(params[0], POLISH)

    def for_points(self, points: Array) -> SampledLaplace:
        """Keep the proposals of these points."""
        sampler = self.integrator.for_points(points)
        return replace(self, sampler=sampler, points=len(points))

    def with_effort(self, effort: Effort) -> SampledLaplace:
        """Keep the proposals, and take another number of draws."""
        return replace(self, sampler=self.integrator.with_effort(effort))

    def mode(self, params: Parameters, rough: bool = False) -> DensityAt:
        if self.sampler is None:
            # From no earlier mode, so that the result depends on the parameters alone.
            fresh = replace(self, memory=Memory(self.memory.designs))
            return fresh.planned(params, POLISH).mode(params, rough)
        return super().mode(params, rough)

    def _shares(self, params: Parameters, points: slice, rough: bool) -> Shares:
        own = self.for_points(np.r_[points]) if self.points > 1 else self
        return shares(own.mode(params[points]))

    def beta_information(self, params: Parameters) -> Array:
        return super().beta_information(params.each_stratum(with_symmetric_errors))

    def beta_curvature(self, params: Parameters) -> None:
        return None

    def values(self, params: Parameters) -> Array:
        return self._units(params)[0].sum(axis=1)

    def precise(self, params: Parameters) -> tuple[Array, Array]:
        """Return each unit's log-likelihood at one point, and its standard error.

        The groups are integrated at full accuracy at the mode. Unless the units are
        too large, the integral over the outer effects is then taken numerically.
        """
        mode = SampledLaplace(self.packed, Memory(self.memory.designs)).mode(params)
        found, offsets = shares(mode), [at.offset for at in mode.blocks]
        values, errors = self.integrator.precise(params, offsets)
        found.of_groups[...] += values - mode.loglike
        values = self._by_unit(found)[0][0]
        errors = np.sqrt(self.links.sum_groups(errors[None] ** 2)[0])
        if (excess := laplace_errors(mode)) is None:
            return values, errors
        return values - excess.value, np.hypot(errors, excess.error)

    def correction(self, params: Parameters) -> float:
        excess = laplace_errors(self.mode(params))
        return 0.0 if excess is None else -float(excess.value.sum())

    def unit_values(self, params: Parameters) -> Array:
        return np.array([self.precise(params[j])[0] for j in range(len(params))])
