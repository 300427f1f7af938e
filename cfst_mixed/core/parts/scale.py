"""The scale of the errors, σ², and the model of each row's spread."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..data.units import Units
from ..numerics.linalg import Array
from .parameters import Parameters
from .part import Geometry, Part, Values


@dataclass(frozen=True, eq=False)
class Scale(Part):
    """σ². The score is in its log."""

    key = "sigma2"
    heading = "Scale of the errors"

    @property
    def names(self) -> list[str]:
        return ["sigma2"]

    @property
    def signed(self) -> Array:
        return np.zeros(1, bool)

    @property
    def powers(self) -> Array:
        return np.array([2.0])

    def pack(self, params: Parameters) -> Array:
        return params.sigma2[:, None]

    def unpack(self, values: Array, before: Values) -> Values:
        return {"sigma2": values[:, 0]}

    def out_of_range(self, values: Array) -> Array:
        return ~(np.isfinite(values) & (values > 0))

    def to_user(self, units: Units, params: Parameters) -> Values:
        return {"sigma2": params.sigma2 * units.scale**2}

    def to_inner(self, units: Units, params: Parameters) -> Values:
        return {"sigma2": params.sigma2 / units.scale**2}

    def slopes(self, units: Units, inner: Parameters) -> tuple[Array, Array]:
        slope = units.scale**2 * inner.sigma2[:, None, None]
        return slope, 1 / slope

    def place(self, geometry: Geometry, x: Array) -> Values:
        return {"sigma2": np.exp(2 * geometry.row_step * x[:, 0])}

    def coordinates(self, geometry: Geometry, params: Parameters) -> Array:
        return np.log(params.sigma2)[:, None] / (2 * geometry.row_step)

    def pull(
        self, geometry: Geometry, x: Array, params: Parameters, scores: Array
    ) -> Array:
        return scores * (2 * geometry.row_step)

    def shape(self, x: Array) -> Array:
        return x[:, :0]

    def moved(self, params: Parameters, steps: Array) -> Values:
        return {"sigma2": params.sigma2 * np.exp(steps[:, 0])}

    def starts(self) -> Values:
        return {"sigma2": np.array([0.25])}

    def scored(self, params: Parameters, step: Array) -> Values:
        return {}


@dataclass(frozen=True, eq=False)
class LogScale(Part):
    """γ in y = Xβ + s ∘ (Zb + ε), with log s = Wγ.

    The inner W is centred, so that σ², D and Δ describe a usual row there, and the
    row with W = 0 in the caller's units.
    """

    columns: tuple[str, ...]
    key = "log_scale"
    heading = "Log of the spread of a row"

    @property
    def names(self) -> list[str]:
        return [f"log_scale[{column}]" for column in self.columns]

    @staticmethod
    def _stretched(params: Parameters, log: Array) -> Values:
        factor = np.exp(log)
        return {
            "sigma2": params.sigma2 * factor**2,
            "root": params.root * factor[:, None, None],
            "Delta": params.Delta * factor[:, None, None],
        }

    def to_user(self, units: Units, params: Parameters) -> Values:
        gamma = params.get(self.key) @ units.to_w.T
        return {self.key: gamma, **self._stretched(params, -gamma @ units.w_centre)}

    def to_inner(self, units: Units, params: Parameters) -> Values:
        gamma = params.get(self.key)
        stretched = self._stretched(params, gamma @ units.w_centre)
        return {self.key: gamma @ units.from_w.T, **stretched}

    def slopes(self, units: Units, inner: Parameters) -> tuple[Array, Array]:
        return units.to_w, units.from_w

    def coupling(
        self, units: Units, vectors: Array, powers: Array, at: Mapping[str, slice]
    ) -> Array | None:
        log = -vectors[:, at[self.key]] @ units.w_centre
        out = np.exp(log[:, None] * powers)[:, None] * np.eye(len(powers))
        own = powers * np.where(powers > 0, vectors, 0.0)
        out[:, :, at[self.key]] -= own[:, :, None] * units.w_centre
        return out
