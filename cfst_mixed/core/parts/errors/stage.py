"""What every stage of the within-group error model provides."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np

from ...data.blocks import Block
from ...numerics.linalg import Array

# A working value stays this far from a point where its parameter turns round,
# so that the score can be divided by the slope there.
NEAR_ZERO = 1e-10


class Whitened(NamedTuple):
    """Columns with one stage of the error scale matrix taken out.

    ``pullback`` takes the log-likelihood's derivative in ``columns``. It returns
    the derivative in the columns that came in, and that in the working values
    (k, batch, groups), the term ``-logdet / 2`` included.
    """

    columns: Array  # (columns, batch, rows, groups)
    logdet: Array  # (batch, groups)
    pullback: Callable[[Array], tuple[Array, Array]]


class Stage(ABC):
    """One stage of the error scale matrix, with k parameters of its own.

    The optimiser sees unconstrained working values ψ, (batch, k).
    """

    # Whether the parameters can be negative, so that a z test of 0 makes sense:
    # one answer for all, or an array.
    signed: Any = False

    @property
    @abstractmethod
    def names(self) -> list[str]:
        """The names of the parameters."""

    @abstractmethod
    def starts(self) -> Array:
        """Return working values to start from, (starts, k)."""

    @abstractmethod
    def natural(self, psi: Array) -> Array:
        """Return the parameters that users see. It must accept complex ψ."""

    @abstractmethod
    def working(self, values: Array) -> Array:
        """Invert ``natural``; give NaN for values out of range."""

    @abstractmethod
    def whiten(self, psi: Array, block: Block, columns: Array) -> Whitened:
        """Whiten columns (columns, batch, rows, groups)."""

    def range_ends(self, psi: Array) -> Array:
        """Return the nearest working values at an end of the range, or NaN."""
        return np.full(psi.shape, np.nan)

    def folded(self, psi: Array) -> Array:
        """Choose among the working values that give the same likelihood."""
        return psi

    def collapsed(self, psi: Array) -> Array:
        """Mark the points whose scale is running off to a singular one."""
        return np.zeros(len(psi), bool)

    def memory(self, rows: Array | int) -> Array | int:
        """Return the working memory for a group with this many rows."""
        return rows

    def dump(self) -> dict[str, Any]:
        """Return its state, in built-in types and arrays."""
        return {f.name: getattr(self, f.name) for f in fields(self)}  # type: ignore[arg-type]

    @classmethod
    def load(cls, state: dict[str, Any]) -> Stage:
        """Invert ``dump``."""
        return cls(**state)


def zero_at_edge(values: Array, psi: Array) -> Array:
    """Return 0 where ψ stands at `NEAR_ZERO`, but keep the slope of a complex step."""
    return values - values.real * (np.abs(psi.real) < 2 * NEAR_ZERO)


def with_slopes(function: Callable[[Array], Array], psi: Array) -> tuple[Array, Array]:
    """Return ``function(psi)`` and its derivatives (k, batch, ...), to rounding.

    A step along the imaginary axis takes no difference, so it can be tiny.
    """
    batch, k = psi.shape
    stepped = function((psi + 1e-40j * np.eye(k)[:, None]).reshape(k * batch, k))
    stepped = stepped.reshape(k, batch, *stepped.shape[1:])
    return stepped[0].real, stepped.imag * 1e40
