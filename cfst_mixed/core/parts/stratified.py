"""A part that has its own values in each stratum."""

from __future__ import annotations

from dataclasses import dataclass

from ..numerics.linalg import Array
from .parameters import Parameters, in_stratum
from .part import CoordinateScaling, Limit, Loglike, Part, Trials, Values


@dataclass(frozen=True, eq=False)
class Repeated(Part):
    """The copy of a part for a stratum after the first.

    It hands the part that stratum's values, so that no part has to know of strata.
    """

    part: Part
    stratum: int = 1

    @property
    def key(self) -> str:  # type: ignore[override]
        return in_stratum(self.part.key, self.stratum)

    @property
    def heading(self) -> str:  # type: ignore[override]
        return self.part.heading

    @property
    def names(self) -> list[str]:
        return self.part.names

    @property
    def signed(self) -> Array:
        return self.part.signed

    def _own(
        self, scaling: CoordinateScaling, params: Parameters
    ) -> tuple[CoordinateScaling, Parameters]:
        return scaling.others[self.stratum - 1], params.in_stratum(self.stratum)

    def _renamed(self, values: Values) -> Values:
        given = (name for name in values if values[name] is not None)
        return {in_stratum(name, self.stratum): values[name] for name in given}

    def pack(self, params: Parameters) -> Array:
        return self.part.pack(params.in_stratum(self.stratum))

    def unpack(self, values: Array, before: Values) -> Values:
        own = {n: before.get(in_stratum(n, self.stratum), a) for n, a in before.items()}
        return self._renamed(self.part.unpack(values, own))

    def out_of_range(self, values: Array) -> Array:
        return self.part.out_of_range(values)

    def from_free(self, scaling: CoordinateScaling, x: Array) -> Values:
        return self._renamed(self.part.from_free(scaling.others[self.stratum - 1], x))

    def coordinates(self, scaling: CoordinateScaling, params: Parameters) -> Array:
        return self.part.coordinates(*self._own(scaling, params))

    def free_gradient(
        self, scaling: CoordinateScaling, x: Array, params: Parameters, scores: Array
    ) -> Array:
        scaling, params = self._own(scaling, params)
        return self.part.free_gradient(scaling, x, params, scores)

    def folded(self, scaling: CoordinateScaling, x: Array, least: float = 0.0) -> Array:
        return self.part.folded(scaling.others[self.stratum - 1], x, least)

    def signature(self, x: Array) -> Array:
        return self.part.signature(x)

    def directions(self, scaling: CoordinateScaling, params: Parameters) -> Array:
        return self.part.directions(*self._own(scaling, params))

    def moved(self, params: Parameters, steps: Array) -> Values:
        return self._renamed(self.part.moved(params.in_stratum(self.stratum), steps))

    def starts(self) -> Values:
        return self._renamed(self.part.starts())

    def limits(self, scaling: CoordinateScaling, params: Parameters) -> Trials:
        for trial in self.part.limits(*self._own(scaling, params)):
            yield params.with_stratum(self.stratum, trial)

    def at_limit(
        self, scaling: CoordinateScaling, params: Parameters, loglike: Loglike
    ) -> Limit:
        def with_others(own: Parameters) -> Array:
            return loglike(params.repeat(len(own)).with_stratum(self.stratum, own))

        return self.part.at_limit(*self._own(scaling, params), with_others)
