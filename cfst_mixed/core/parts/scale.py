"""The scale of the errors, σ²."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..data.rescaling import Rescaling
from ..numerics.linalg import Array
from .parameters import Parameters
from .part import CoordinateScaling, Part, Values


@dataclass(frozen=True, eq=False)
class Scale(Part):
    """The errors' scale σ². Its score is the derivative in log σ²."""

    key = "sigma2"
    heading = "Scale of the errors"
    in_error_units = has_cm_step = True
    signed, powers = np.zeros(1, bool), np.array([2.0])

    @property
    def names(self) -> list[str]:
        return ["sigma2"]

    def pack(self, params: Parameters) -> Array:
        return params.sigma2[:, None]

    def unpack(self, values: Array, before: Values) -> Values:
        return {"sigma2": values[:, 0]}

    def out_of_range(self, values: Array) -> Array:
        return ~(np.isfinite(values) & (values > 0))

    def to_user(self, rescaling: Rescaling, params: Parameters) -> Values:
        return {"sigma2": params.sigma2 * rescaling.scale**2}

    def to_inner(self, rescaling: Rescaling, params: Parameters) -> Values:
        return {"sigma2": params.sigma2 / rescaling.scale**2}

    def jacobians(self, rescaling: Rescaling, inner: Parameters) -> tuple[Array, Array]:
        slope = rescaling.scale**2 * inner.sigma2[:, None, None]
        return slope, 1 / slope

    def from_free(self, scaling: CoordinateScaling, x: Array) -> Values:
        return {"sigma2": np.exp(2 * scaling.row_step * x[:, 0])}

    def coordinates(self, scaling: CoordinateScaling, params: Parameters) -> Array:
        return np.log(params.sigma2)[:, None] / (2 * scaling.row_step)

    def free_gradient(
        self, scaling: CoordinateScaling, x: Array, params: Parameters, scores: Array
    ) -> Array:
        return scores * (2 * scaling.row_step)

    def signature(self, x: Array) -> Array:
        return x[:, :0]

    def moved(self, params: Parameters, steps: Array) -> Values:
        return {"sigma2": params.sigma2 * np.exp(steps[:, 0])}

    def starts(self) -> Values:
        return {"sigma2": np.array([0.25])}
