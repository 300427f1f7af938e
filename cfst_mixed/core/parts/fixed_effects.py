"""The fixed effects, β."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..data.rescaling import Rescaling
from ..numerics.linalg import Array
from .parameters import Parameters
from .part import CoordinateScaling, Part, Values


@dataclass(frozen=True, eq=False)
class Mean(Part):
    """A coefficient for each column of X."""

    columns: tuple[str, ...]
    key = "beta"
    heading = ""
    shared = has_cm_step = True

    @property
    def names(self) -> list[str]:
        return list(self.columns)

    def to_user(self, rescaling: Rescaling, params: Parameters) -> Values:
        away = rescaling.scale * params.beta @ rescaling.to_x.T
        return {"beta": rescaling.origin + away}

    def to_inner(self, rescaling: Rescaling, params: Parameters) -> Values:
        away = params.beta - rescaling.origin
        return {"beta": away @ rescaling.from_x.T / rescaling.scale}

    def jacobians(self, rescaling: Rescaling, inner: Parameters) -> tuple[Array, Array]:
        return rescaling.scale * rescaling.to_x, rescaling.from_x / rescaling.scale

    def from_free(self, scaling: CoordinateScaling, x: Array) -> Values:
        return {"beta": scaling.centre.beta + x @ scaling.to_beta}

    def coordinates(self, scaling: CoordinateScaling, params: Parameters) -> Array:
        back = scaling.once("from_beta", lambda g: np.linalg.inv(g.to_beta))
        return (params.beta - scaling.centre.beta) @ back

    def free_gradient(
        self, scaling: CoordinateScaling, x: Array, params: Parameters, scores: Array
    ) -> Array:
        return scores @ scaling.to_beta

    def signature(self, x: Array) -> Array:
        return x[:, :0]  # given the rest, β has one maximum

    def directions(self, scaling: CoordinateScaling, params: Parameters) -> Array:
        return scaling.to_beta
