"""The shape of the tails: ν, and the errors' own degrees of freedom and skewness."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..numerics.families import MAX_DF, MIN_DF, NORMAL_DF
from ..numerics.linalg import Array
from .parameters import Parameters
from .part import NEAR, CoordinateScaling, Limit, Loglike, Part, Trials, Values

# The first steps keep ν in this range, away from the limits where the likelihood is
# flat, and at most double or halve its distance from the lower limit.
USUAL_NU, _DOUBLING = (1.2, 60.0), 0.7

# Estimates of |delta_error| / σ stop here. The errors are then all but half-t, with a
# normal part of under 1% of their variance, and a sharper limit cannot be sampled well.
MOST_SLANT = 20.0
_REACH = np.arcsinh(MOST_SLANT)
# The likelihood is nearly flat at no skewness, so the search starts on either side.
_START = 1.5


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

    def limits(self, scaling: CoordinateScaling, params: Parameters) -> Trials:
        if self.held is None and params.get(self.key)[0] > 1 / NEAR**2:
            yield params.set(**{self.key: np.array([NORMAL_DF])})

    def at_limit(
        self, scaling: CoordinateScaling, params: Parameters, loglike: Loglike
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


@dataclass(frozen=True, eq=False)
class ErrorSkewness(Part):
    """δ, which `Parameters` holds as the slant δ / σ. The score is in the slant.

    The free coordinate runs through asinh(slant) as a sine does. So δ stays put along a
    straight line as σ falls, and the map turns round at the largest slant.
    """

    key = "delta_error"
    heading = "Skewness of the errors"
    in_error_units = True
    powers = np.ones(1)
    # As for Δ, a z test of no skewness is not valid: the information can vanish.
    signed = np.zeros(1, bool)

    @property
    def names(self) -> list[str]:
        return [self.key]

    def pack(self, params: Parameters) -> Array:
        return (params.get("slant") * np.sqrt(params.sigma2))[:, None]

    def unpack(self, values: Array, before: Values) -> Values:
        with np.errstate(all="ignore"):
            return {"slant": values[:, 0] / np.sqrt(before["sigma2"])}

    def coupling(self, vectors: Array, at: Mapping[str, slice]) -> Array | None:
        out = np.tile(np.eye(vectors.shape[1]), (len(vectors), 1, 1))
        own, scale = at[self.key].start, at["sigma2"].start
        out[:, own, own] = np.sqrt(vectors[:, scale])
        out[:, own, scale] = vectors[:, own] / (2 * vectors[:, scale])
        return out

    def from_free(self, scaling: CoordinateScaling, x: Array) -> Values:
        return {"slant": np.sinh(_REACH * np.sin(x[:, 0] / _REACH))}

    def coordinates(self, scaling: CoordinateScaling, params: Parameters) -> Array:
        share = np.clip(np.arcsinh(params.get("slant")) / _REACH, -1, 1)
        return _REACH * np.arcsin(share)[:, None]

    def free_gradient(
        self, scaling: CoordinateScaling, x: Array, params: Parameters, scores: Array
    ) -> Array:
        slope = np.hypot(1, params.get("slant")) * np.cos(x[:, 0] / _REACH)
        return scores * slope[:, None, None]

    def folded(self, scaling: CoordinateScaling, x: Array, least: float = 0.0) -> Array:
        most = np.pi / 2 - least
        return _REACH * np.clip(np.arcsin(self.signature(x)), -most, most)

    def signature(self, x: Array) -> Array:
        return np.sin(x / _REACH)

    def directions(self, scaling: CoordinateScaling, params: Parameters) -> Array:
        return np.hypot(1, params.get("slant"))[None]

    def moved(self, params: Parameters, steps: Array) -> Values:
        return {"slant": params.get("slant") + steps[:, 0]}

    def starts(self) -> Values:
        return {"slant": np.array([_START, -_START])}

    def scoring_step(self, params: Parameters, step: Array) -> Values:
        return {}

    def limits(self, scaling: CoordinateScaling, params: Parameters) -> Trials:
        slant = params.get("slant")
        if abs(slant[0]) > MOST_SLANT * (1 - NEAR):
            yield params.set(slant=np.copysign(MOST_SLANT, slant))

    def at_limit(
        self, scaling: CoordinateScaling, params: Parameters, loglike: Loglike
    ) -> Limit:
        reached = bool(abs(params.get("slant")[0]) > MOST_SLANT * (1 - 1e-9))
        return Limit((self.key,) * reached, np.full(1, reached))
