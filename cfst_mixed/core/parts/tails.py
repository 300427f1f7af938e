"""The degrees of freedom: ν, and that of the errors if they have their own."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..numerics.families import MAX_DF, MIN_DF, NORMAL_DF
from ..numerics.linalg import Array
from .parameters import Parameters
from .part import NEAR, CoordinateScaling, Limit, Part, Values

# The first steps keep ν in this range, away from the limits where the likelihood is
# flat, and at most double or halve its distance from the lower limit.
USUAL_NU, _DOUBLING = (1.2, 60.0), 0.7


@dataclass(frozen=True, eq=False)
class Tails(Part):
    """The degrees of freedom ν. 1/ν is linear in sin² s, for a free coordinate s."""

    held: float | None  # None when it is estimated
    key = "nu"
    heading = "Degrees of freedom"
    above = 1.0  # the effects have a mean only if ν exceeds this
    least = MIN_DF  # the smallest estimate that is allowed

    @property
    def names(self) -> list[str]:
        return [self.key] * (self.held is None)

    @property
    def signed(self) -> Array:
        return np.zeros(self.size, bool)

    @property
    def _span(self) -> float:
        return 1 / self.least - 1 / MAX_DF

    def _values(self, free: Array) -> Values:
        held = self.held
        return {self.key: free[:, 0] if held is None else np.full(len(free), held)}

    def pack(self, params: Parameters) -> Array:
        nu = params.get(self.key)
        return np.where(nu < NORMAL_DF, nu, np.inf)[:, None][:, : self.size]

    def unpack(self, values: Array, before: Values) -> Values:
        return self._values(np.minimum(values, NORMAL_DF))

    def out_of_range(self, values: Array) -> Array:
        return ~(values > self.above)

    def from_free(self, scaling: CoordinateScaling, x: Array) -> Values:
        if self.held is not None:
            return self._values(x)
        return self._values(1 / (1 / MAX_DF + self._span * np.sin(x) ** 2))

    def coordinates(self, scaling: CoordinateScaling, params: Parameters) -> Array:
        share = np.clip((1 / params.get(self.key) - 1 / MAX_DF) / self._span, 0, 1)
        return np.arcsin(np.sqrt(share))[:, None][:, : self.size]

    def free_gradient(
        self, scaling: CoordinateScaling, x: Array, params: Parameters, scores: Array
    ) -> Array:
        slope = params.get(self.key) ** 2 * np.sin(2 * x[:, 0]) * -self._span
        return scores * slope[:, None, None]

    def folded(self, scaling: CoordinateScaling, x: Array, least: float = 0.0) -> Array:
        return np.maximum(np.arcsin(self.signature(x)), least)

    def signature(self, x: Array) -> Array:
        return np.abs(np.sin(x))

    def directions(self, scaling: CoordinateScaling, params: Parameters) -> Array:
        nu = params.get(self.key)[0]
        return np.eye(self.size) * (nu - self.above) * (nu < NORMAL_DF)

    def moved(self, params: Parameters, steps: Array) -> Values:
        return {self.key: params.get(self.key) + steps.sum(axis=1)}

    def starts(self) -> Values:
        return self._values(np.array([[6.0]]))

    def scoring_step(self, params: Parameters, step: Array) -> Values:
        if self.held is not None:
            return {}
        room = params.get(self.key) - self.above
        room = room * np.exp(np.clip(step[:, 0] / room, -_DOUBLING, _DOUBLING))
        return {self.key: np.clip(self.above + room, *USUAL_NU)}

    def limits(
        self, scaling: CoordinateScaling, params: Parameters
    ) -> Iterator[Parameters]:
        if self.held is None and params.get(self.key)[0] > 1 / NEAR**2:
            yield params.set(**{self.key: np.array([NORMAL_DF])})

    def at_limit(
        self,
        scaling: CoordinateScaling,
        params: Parameters,
        loglike: Callable[[Parameters], Array],
    ) -> Limit:
        inside = self.least + 1e-6 < params.get(self.key)[0] < NORMAL_DF
        reached = self.held is None and not inside
        return Limit((self.key,) * reached, np.full(self.size, reached))


@dataclass(frozen=True, eq=False)
class ErrorTails(Tails):
    """The errors' own degrees of freedom."""

    by_row: bool  # whether each row has a mixing variable, and not each group
    skewed: bool = False  # whether the errors are skewed, and so need a finite mean
    key = "nu_error"
    heading = "Degrees of freedom of the errors"

    @property
    def above(self) -> float:  # type: ignore[override]
        return Tails.above * self.skewed

    @property
    def least(self) -> float:  # type: ignore[override]
        # With fewer, a few tied responses would leave the likelihood no maximum.
        return Tails.least if self.skewed else 0.2
