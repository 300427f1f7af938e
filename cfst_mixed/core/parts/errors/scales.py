"""An error scale for each level of ``var_groups``."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...data.blocks import Block
from ...numerics.linalg import Array, over_rows
from .stage import Stage, Whitened


@dataclass(frozen=True)
class Scales(Stage):
    """The error scale of each level as a ratio to the first; ψ is its log."""

    levels: tuple[str, ...]

    @property
    def names(self) -> list[str]:
        return [f"var_ratio[{level}]" for level in self.levels[1:]]

    def starts(self) -> Array:
        return np.zeros((1, len(self.names)))

    def natural(self, psi: Array) -> Array:
        return np.exp(psi)

    def working(self, values: Array) -> Array:
        return np.log(values)

    def sd(self, psi: Array, level: Array | None) -> Array:
        """Return the root of the ratio for each point and row."""
        return np.exp(np.insert(psi, 0, 0.0, axis=1) / 2)[:, level]

    def whiten(self, psi: Array, block: Block, columns: Array) -> Whitened:
        others = np.arange(1, len(self.levels))[:, None, None]
        in_level = block.remember(
            "levels", lambda b: (b.level == others) * b.root_weight > 0
        )
        gain = self.sd(-psi, block.level)
        out = columns * gain

        def pullback(bar: Array) -> tuple[Array, Array]:
            by_row = -(np.einsum("cbng,cbng->bng", bar, out) + 1) / 2
            return bar * gain, over_rows(in_level[:, None], by_row)

        return Whitened(out, psi @ in_level.sum(axis=1), pullback)
