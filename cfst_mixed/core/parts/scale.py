"""The scale of the errors, σ², and the model of each row's spread."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..data.blocks import Block
from ..data.rescaling import Rescaling
from ..numerics.linalg import Array
from .parameters import Parameters
from .part import CoordinateScaling, Part, Step, Values


@dataclass(frozen=True, eq=False)
class Scale(Part):
    """The errors' scale σ². Its score is the derivative in log σ²."""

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

    def scoring_step(self, params: Parameters, step: Array) -> Values:
        return {}


class RowSpread(Part):
    """Coefficients γ that multiply each row's deviation from its mean by s.

    The model is y = Xβ + s ∘ (Zb + ε), and log s is a design times γ. A subclass gives
    that design, and prediction and simulation then allow for it too.
    """

    shared = True

    @abstractmethod
    def design(self, block: Block) -> Array:
        """Return the design, (size, rows, groups)."""

    def log_spread(self, params: Parameters, block: Block) -> Array:
        """Return log s, (batch, rows, groups). It is 0 on the padding."""
        return np.tensordot(params.get(self.key), self.design(block), 1) * block.present

    def score(self, block: Block, on_log_spread: Array) -> Array:
        """Turn a derivative in each row's log s into the score of γ."""
        design = self.design(block) * block.present
        return np.einsum("kng,bng->kbg", design, on_log_spread)

    def act(self, params: Parameters, block: Block, e: Array, Z: Array) -> Step:
        log = self.log_spread(params, block)
        inverse = np.exp(-log)
        scaled = e * inverse

        def pullback(on_e: Array, on_Z: Array) -> tuple[Array, Array, Array]:
            on_log = -(on_e * scaled).sum(axis=0) - 1
            return on_e * inverse, on_Z, self.score(block, on_log)

        return Step(scaled, Z, 2 * log.sum(axis=1), pullback)


@dataclass(frozen=True, eq=False)
class LogScale(RowSpread):
    """The coefficients of ``scale_formula``.

    The inner design is centred, so that σ², D and Δ describe a usual row there. In the
    caller's units they describe a row whose design is 0.
    """

    columns: tuple[str, ...]
    key = "log_scale"
    heading = "Log of the spread of a row"

    @property
    def names(self) -> list[str]:
        return [f"log_scale[{column}]" for column in self.columns]

    def design(self, block: Block) -> Array:
        assert block.scale_design is not None
        return block.scale_design

    @staticmethod
    def _stretched(params: Parameters, log: Array) -> Values:
        factor = np.exp(log)
        return {
            "sigma2": params.sigma2 * factor**2,
            "root": params.root * factor[:, None, None],
            "Delta": params.Delta * factor[:, None, None],
        }

    def to_user(self, rescaling: Rescaling, params: Parameters) -> Values:
        gamma = params.get(self.key) @ rescaling.to_w.T
        return {self.key: gamma, **self._stretched(params, -gamma @ rescaling.w_centre)}

    def to_inner(self, rescaling: Rescaling, params: Parameters) -> Values:
        gamma = params.get(self.key)
        stretched = self._stretched(params, gamma @ rescaling.w_centre)
        return {self.key: gamma @ rescaling.from_w.T, **stretched}

    def jacobians(self, rescaling: Rescaling, inner: Parameters) -> tuple[Array, Array]:
        return rescaling.to_w, rescaling.from_w

    def coupling(
        self,
        rescaling: Rescaling,
        vectors: Array,
        powers: Array,
        at: Mapping[str, slice],
    ) -> Array | None:
        log = -vectors[:, at[self.key]] @ rescaling.w_centre
        out = np.exp(log[:, None] * powers)[:, None] * np.eye(len(powers))
        own = powers * np.where(powers > 0, vectors, 0.0)
        out[:, :, at[self.key]] -= own[:, :, None] * rescaling.w_centre
        return out
