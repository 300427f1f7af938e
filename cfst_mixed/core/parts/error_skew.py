"""The skewness of each row's error, ``delta_error``."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ..data.units import Units
from ..numerics.linalg import Array
from .parameters import Parameters
from .part import NEAR, CoordinateScaling, Limit, Part, Values

# Estimates of |delta_error| / σ stop here. The errors are then all but half-t, with a
# normal part of under 1% of their variance, and a sharper limit cannot be sampled well.
MOST_SLANT = 20.0
_REACH = np.arcsinh(MOST_SLANT)
# The likelihood is nearly flat at no skewness, so the search starts on either side.
_START = 1.5


@dataclass(frozen=True, eq=False)
class ErrorSkewness(Part):
    """δ, which `Parameters` holds as the slant δ / σ. The score is in the slant.

    The free coordinate runs through asinh(slant) as a sine does. So δ stays put along a
    straight line as σ falls, and the map turns round at the largest slant.
    """

    key = "delta_error"
    heading = "Skewness of the errors"

    @property
    def names(self) -> list[str]:
        return [self.key]

    @property
    def signed(self) -> Array:
        # As for Δ, a z test of no skewness is not valid: the information can vanish.
        return np.zeros(1, bool)

    def pack(self, params: Parameters) -> Array:
        return (params.get("slant") * np.sqrt(params.sigma2))[:, None]

    def unpack(self, values: Array, before: Values) -> Values:
        with np.errstate(all="ignore"):
            return {"slant": values[:, 0] / np.sqrt(before["sigma2"])}

    def coupling(
        self, units: Units, vectors: Array, powers: Array, at: Mapping[str, slice]
    ) -> Array | None:
        out = np.tile(np.eye(len(powers)), (len(vectors), 1, 1))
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

    def limits(
        self, scaling: CoordinateScaling, params: Parameters
    ) -> Iterator[Parameters]:
        slant = params.get("slant")
        if abs(slant[0]) > MOST_SLANT * (1 - NEAR):
            yield params.set(slant=np.copysign(MOST_SLANT, slant))

    def at_limit(
        self,
        scaling: CoordinateScaling,
        params: Parameters,
        loglike: Callable[[Parameters], Array],
    ) -> Limit:
        reached = bool(abs(params.get("slant")[0]) > MOST_SLANT * (1 - 1e-9))
        return Limit((self.key,) * reached, np.full(1, reached))
