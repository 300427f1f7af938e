"""What every part of a model provides.

A part's parameters have three sets of coordinates.

- The *vector* is what users see, in their own units.
- The *score's* coordinates are in inner units. A likelihood differentiates in them.
- The *free* coordinates have no constraints and about one unit of information a
  group. Every limit of the model is an interior point where the map turns round,
  so a maximum on the boundary is an ordinary maximum.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..data.units import Units
from ..numerics.linalg import Array, matrix_power
from .parameters import Parameters

NEAR = 0.03  # in free coordinates: close enough to a limit to try the limit
Values = dict[str, Any]  # arrays of `Parameters`, by name


@dataclass(frozen=True, eq=False)
class Geometry:
    """How much the data say about each part, near one point."""

    units: Units
    n_groups: int
    n_rows: int
    centre: Parameters  # that point
    to_beta: Array  # (p, p): the root of β's covariance, times that of n_groups
    spread: Array  # (q, q): the scale of b, plus the noise in a group's own estimate
    noise: Array  # (q, q): that noise
    d_mask: Array
    cache: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def whitener(self) -> Array:
        """The matrix that gives the random effects a unit spread."""
        return matrix_power(self.spread, -0.5)

    @cached_property
    def row_step(self) -> float:
        """The step for parameters that every row informs."""
        return float(np.sqrt(self.n_groups / self.n_rows))

    def once(self, name: str, compute: Callable[[Geometry], Any]) -> Any:
        """Return ``compute(self)``, computed once."""
        if name not in self.cache:
            self.cache[name] = compute(self)
        return self.cache[name]


class Limit(NamedTuple):
    """Which of a part's parameters stand at the end of their range."""

    kinds: tuple[str, ...]  # for ``on_boundary``
    fixed: Array  # (size,): true where that leaves no standard error


class Part(ABC):
    """Some parameters, with all that counts, names, moves or saves them.

    The defaults suit a vector of real numbers that have no units, that every row
    informs, and that start at 0. A subclass is a frozen dataclass.
    """

    kinds: ClassVar[dict[str, type[Part]]] = {}  # every subclass, for loading
    key: str  # of its array in `Parameters`, and of its score
    heading: str  # in the summary

    def __init_subclass__(cls) -> None:
        Part.kinds[cls.__name__] = cls

    @property
    @abstractmethod
    def names(self) -> list[str]:
        """The names of the free parameters."""

    @cached_property
    def size(self) -> int:
        """Their number."""
        return len(self.names)

    @property
    def signed(self) -> Array:
        """Which can be negative, so that 0 is a null value to test."""
        return np.ones(self.size, bool)

    @property
    def powers(self) -> Array:
        """The power of a group's scale that each is in."""
        return np.zeros(self.size)

    # The vector

    def pack(self, params: Parameters) -> Array:
        """Return its share (batch, size) of the vectors."""
        return params.get(self.key)

    def unpack(self, values: Array, before: Values) -> Values:
        """Invert ``pack``, given the arrays of the parts before it."""
        return {self.key: values}

    def out_of_range(self, values: Array) -> Array:
        """Mark the entries of one vector that the model does not admit."""
        return ~np.isfinite(values)

    # Units

    def to_user(self, units: Units, params: Parameters) -> Values:
        """Return the arrays that change on the way to the caller's units."""
        return {}

    def to_inner(self, units: Units, params: Parameters) -> Values:
        """Invert ``to_user``."""
        return {}

    def slopes(self, units: Units, inner: Parameters) -> tuple[Array, Array]:
        """Return its block of d(vector) / d(score's coordinates), and the inverse."""
        return np.eye(self.size), np.eye(self.size)

    def coupling(
        self, units: Units, vectors: Array, powers: Array, at: Mapping[str, slice]
    ) -> Array | None:
        """Return the factor of the Jacobian by which it ties itself to other parts.

        The arguments and the matrices leave out β, which no part touches.
        """
        return None

    # Free coordinates

    def place(self, geometry: Geometry, x: Array) -> Values:
        """Return its arrays at the free coordinates (batch, size)."""
        return {self.key: geometry.row_step * x}

    def coordinates(self, geometry: Geometry, params: Parameters) -> Array:
        """Invert ``place``."""
        return params.get(self.key) / geometry.row_step

    def pull(
        self, geometry: Geometry, x: Array, params: Parameters, scores: Array
    ) -> Array:
        """Turn scores (batch, rows, size) into gradients in the free coordinates."""
        return scores * geometry.row_step

    def folded(self, geometry: Geometry, x: Array, least: float = 0.0) -> Array:
        """Choose among the points that mean the same, ``least`` off any limit."""
        return x

    def shape(self, x: Array) -> Array:
        """Return coordinates whose distance tells whether two maxima are one."""
        return x

    # The score's coordinates

    def directions(self, geometry: Geometry, params: Parameters) -> Array:
        """Return steps of a natural size, in rows."""
        return np.eye(self.size)

    def moved(self, params: Parameters, steps: Array) -> Values:
        """Return one member's arrays after each of the steps (batch, size)."""
        return {self.key: params.get(self.key) + steps}

    # Starts

    def starts(self) -> Values:
        """Return inner values to start from, for one or more members."""
        return {self.key: np.zeros((1, self.size))}

    def scored(self, params: Parameters, step: Array) -> Values:
        """Take a safe share of a scoring step; for parts that have no CM step."""
        return {self.key: params.get(self.key) + np.clip(step, -0.3, 0.3)}

    # The boundary

    def limits(self, geometry: Geometry, params: Parameters) -> Iterator[Parameters]:
        """Yield one member moved onto the limits that it is near, the most first."""
        return iter(())

    def at_limit(
        self,
        geometry: Geometry,
        params: Parameters,
        loglike: Callable[[Parameters], Array],
    ) -> Limit:
        """Say which limits one member has reached."""
        return Limit((), np.zeros(self.size, bool))

    # The saved form

    def dump(self) -> dict[str, Any]:
        """Return its state, in built-in types and arrays."""
        return {f.name: getattr(self, f.name) for f in fields(self)}  # type: ignore[arg-type]

    @classmethod
    def load(cls, state: dict[str, Any]) -> Part:
        """Invert ``dump``."""
        return cls(**state)


def smallest_first(sizes: Array) -> Iterator[Array]:
    """Mark all the small entries, then all but the largest of them, and so on."""
    for limit in np.sort(sizes[sizes < NEAR])[::-1]:
        yield sizes <= limit


def masked_power(precision: Array, mask: Array, power: float) -> Array:
    """Raise each diagonal block of the mask to a power."""
    # The identity fills rows outside the mask, at the size of the others.
    filler = np.diag(~mask.diagonal() * precision.diagonal())
    return matrix_power(precision * mask + filler, power) * mask
