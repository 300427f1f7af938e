"""What every part of a model provides.

A part is a set of parameters that belong together, such as D or the scale model. Its
parameters are seen in three ways.

- The *vector* is what users see, in the units of their data.
- The *score's coordinates* are in the inner units of `Rescaling`. A likelihood
  differentiates with respect to them.
- The *free coordinates* are what the optimiser moves. They have no constraints, and
  each group gives about one unit of information on each. The map from them folds back
  at the boundary of the parameter space, as x² does at 0, so a maximum on the boundary
  is an ordinary stationary point in them.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..data.rescaling import Rescaling
from ..numerics.linalg import Array, matrix_power
from .parameters import Parameters

# Within this distance of a limit, in free coordinates, the limit itself is tried. The
# move is kept only if the likelihood does not fall, so a wide margin costs only time.
NEAR = 0.03
# The longest scoring step of a part that has no CM step, while ECME is far from a
# maximum and the information is a poor guide.
SAFE_STEP = 0.3
Values = dict[str, Any]  # arrays of `Parameters`, by name
Trials = Iterator[Parameters]  # single points, in the order in which to try them
Loglike = Callable[[Parameters], Array]  # gives the log-likelihood of each point


@dataclass(frozen=True, eq=False)
class CoordinateScaling:
    """The approximate information near one point, which scales the free coordinates."""

    rescaling: Rescaling
    n_groups: int
    n_rows: int
    centre: Parameters  # that point
    to_beta: Array  # (p, p): the symmetric square root of n_groups times Cov(β)
    spread: Array  # (q, q): the scale of b, plus the noise in a group's own estimate
    noise: Array  # (q, q): that noise
    d_mask: Array
    others: tuple[CoordinateScaling, ...] = ()  # the same for the further strata
    cache: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def whitener(self) -> Array:
        """The matrix that gives the random effects a unit spread."""
        return matrix_power(self.spread, -0.5)

    @cached_property
    def row_step(self) -> float:
        """The step for parameters that every row informs."""
        return float(np.sqrt(self.n_groups / self.n_rows))

    def once(self, name: str, compute: Callable[[CoordinateScaling], Any]) -> Any:
        """Return ``compute(self)``, which is computed only the first time."""
        if name not in self.cache:
            self.cache[name] = compute(self)
        return self.cache[name]


class Limit(NamedTuple):
    """Which of a part's parameters stand at the end of their range."""

    kinds: tuple[str, ...]  # for ``on_boundary``
    fixed: Array  # (size,): true where that leaves no standard error


class Part(ABC):
    """A set of parameters, with their names, transformations, starts and limits.

    The defaults suit a vector of real numbers that have no units, that every row
    informs, and that start at 0. A subclass is a frozen dataclass.
    """

    kinds: ClassVar[dict[str, type[Part]]] = {}  # every subclass, by its name
    key: str  # the name of its score, and of its place in a `Layout`
    heading: str  # in the summary
    shared: ClassVar[bool] = False  # whether all strata have the same values
    in_error_units: ClassVar[bool] = False  # whether it grows with the errors alone
    has_cm_step: ClassVar[bool] = False  # whether ECME updates it in closed form
    stratum: int = 0  # the stratum that it belongs to, unless it is shared

    def __init_subclass__(cls) -> None:
        Part.kinds[cls.__name__] = cls

    @property
    @abstractmethod
    def names(self) -> list[str]:
        """The names of the free parameters."""

    @property
    def array(self) -> str:
        """The name of its array in `Parameters`."""
        return self.key

    @cached_property
    def size(self) -> int:
        """The number of free parameters."""
        return len(self.names)

    @property
    def signed(self) -> Array:
        """Which parameters can be negative, so that 0 is a null value to test."""
        return np.ones(self.size, bool)

    @property
    def powers(self) -> Array:
        """The power of the response's scale in each parameter: 2 for a variance."""
        return np.zeros(self.size)

    # The vector

    def pack(self, params: Parameters) -> Array:
        """Return its entries (batch, size) of the vectors."""
        return params.get(self.array)

    def unpack(self, values: Array, before: Values) -> Values:
        """Invert ``pack``, given the arrays of the parts before it."""
        return {self.array: values}

    def out_of_range(self, values: Array) -> Array:
        """Mark the entries of one vector that the model does not admit."""
        return ~np.isfinite(values)

    # Units

    def to_user(self, rescaling: Rescaling, params: Parameters) -> Values:
        """Return the arrays that change on the way to the caller's units."""
        return {}

    def to_inner(self, rescaling: Rescaling, params: Parameters) -> Values:
        """Invert ``to_user``."""
        return {}

    def jacobians(self, rescaling: Rescaling, inner: Parameters) -> tuple[Array, Array]:
        """Return its block of d(vector) / d(score's coordinates), and the inverse."""
        return np.eye(self.size), np.eye(self.size)

    def coupling(self, vectors: Array, at: Mapping[str, slice]) -> Array | None:
        """Return the factor of the Jacobian that ties it to other parts, if any.

        The arguments and the matrices leave out β, which no other part changes.
        """
        return None

    # Free coordinates

    def from_free(self, scaling: CoordinateScaling, x: Array) -> Values:
        """Return its arrays at the free coordinates (batch, size)."""
        return {self.array: scaling.row_step * x}

    def coordinates(self, scaling: CoordinateScaling, params: Parameters) -> Array:
        """Invert ``from_free``."""
        return params.get(self.array) / scaling.row_step

    def free_gradient(
        self, scaling: CoordinateScaling, x: Array, params: Parameters, scores: Array
    ) -> Array:
        """Turn scores (batch, rows, size) into gradients in the free coordinates."""
        return scores * scaling.row_step

    def folded(self, scaling: CoordinateScaling, x: Array, least: float = 0.0) -> Array:
        """Return canonical coordinates for x, at least ``least`` from any limit."""
        return x

    def signature(self, x: Array) -> Array:
        """Return coordinates whose distance tells whether two maxima are the same."""
        return x

    # The score's coordinates

    def directions(self, scaling: CoordinateScaling, params: Parameters) -> Array:
        """Return steps of a natural size for finite differences, one in each row."""
        return np.eye(self.size)

    def moved(self, params: Parameters, steps: Array) -> Values:
        """Return the arrays after each of the steps (batch, size)."""
        return {self.array: params.get(self.array) + steps}

    # Starts

    def starts(self) -> Values:
        """Return inner values to start from, for one or more points."""
        return {self.array: np.zeros((1, self.size))}

    def scoring_step(self, params: Parameters, step: Array) -> Values:
        """Take a Fisher scoring step of bounded length, unless it has a CM step."""
        if self.has_cm_step:
            return {}
        return self.moved(params, np.clip(step, -SAFE_STEP, SAFE_STEP))

    # The boundary

    def limits(self, scaling: CoordinateScaling, params: Parameters) -> Trials:
        """Yield the point moved onto nearby limits, the most constrained first."""
        return iter(())

    def at_limit(
        self, scaling: CoordinateScaling, params: Parameters, loglike: Loglike
    ) -> Limit:
        """Say which limits one point has reached."""
        return Limit((), np.zeros(self.size, bool))

    # The saved form

    def dump(self) -> dict[str, Any]:
        """Return its state, in built-in types and arrays."""
        return {f.name: getattr(self, f.name) for f in fields(self)}  # type: ignore[arg-type]

    @classmethod
    def load(cls, state: dict[str, Any]) -> Part:
        """Invert ``dump``."""
        return cls(**state)


def nearest_first(sizes: Array) -> Iterator[Array]:
    """Mark all the distances that are `NEAR`, then all but the largest, and so on."""
    for limit in np.sort(sizes[sizes < NEAR])[::-1]:
        yield sizes <= limit
