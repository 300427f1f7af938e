"""The parts of a model, laid end to end in one vector."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from ..data.units import Units
from ..numerics.families import NORMAL_DF, variance
from ..numerics.linalg import Array
from .effects import Effects, OuterEffects
from .errors.model import ErrorModel
from .parameters import Parameters
from .part import Part, Values
from .skewness import Skewness
from .tails import ErrorTails, Tails

P = TypeVar("P", bound=Part)


@dataclass(frozen=True, eq=False)
class Layout:
    """Which parameters are free. The mean comes first."""

    parts: tuple[Part, ...]

    @cached_property
    def at(self) -> dict[str, slice]:
        """Where each part stands in the vector."""
        out, start = {}, 0
        for part in self.parts:
            out[part.key] = slice(start, start := start + part.size)
        return out

    @cached_property
    def placed(self) -> list[tuple[Part, slice]]:
        """Each part with its place."""
        return [(part, self.at[part.key]) for part in self.parts]

    @cached_property
    def free(self) -> list[tuple[Part, slice]]:
        """Those that have a free parameter."""
        return [(part, at) for part, at in self.placed if part.size]

    @cached_property
    def size(self) -> int:
        """The number of free parameters."""
        return sum(part.size for part in self.parts)

    @property
    def names(self) -> list[str]:
        """Their names."""
        return [name for part in self.parts for name in part.names]

    @property
    def signed(self) -> Array:
        """Which can be negative, so that 0 is a null value to test."""
        return np.concatenate([part.signed for part in self.parts])

    def every(self, kind: type[P]) -> list[P]:
        """Return the parts of exactly this class."""
        return [part for part in self.parts if type(part) is kind]  # type: ignore[misc]

    def swapped(self, *new: Part) -> Layout:
        """Return the layout with these parts in place of those with their keys."""
        by_key = {part.key: part for part in new}
        return Layout(tuple(by_key.get(part.key, part) for part in self.parts))

    def without(self, gone: Iterable[Part]) -> Layout:
        """Return the layout without these parts."""
        keys = {part.key for part in gone}
        return Layout(tuple(part for part in self.parts if part.key not in keys))

    # The parts that likelihoods name

    @cached_property
    def effects(self) -> Effects:
        """D."""
        return self.every(Effects)[0]

    @cached_property
    def skewness(self) -> Skewness:
        """Δ."""
        return self.every(Skewness)[0]

    @cached_property
    def errors(self) -> ErrorModel:
        """The structure of Ω."""
        return self.every(ErrorModel)[0]

    @cached_property
    def outer(self) -> list[OuterEffects]:
        """The factors above or across the groups."""
        return self.every(OuterEffects)

    @cached_property
    def error_tails(self) -> ErrorTails | None:
        """The errors' own tails, unless they share the effects'."""
        return next(iter(self.every(ErrorTails)), None)

    @cached_property
    def nu(self) -> float | None:
        """The value at which ν is held; None when it is estimated."""
        return self.every(Tails)[0].held

    @cached_property
    def p(self) -> int:
        """The number of fixed effects."""
        return self.parts[0].size

    @cached_property
    def q(self) -> int:
        """The number of random effects."""
        return self.skewness.mask.shape[0]

    @cached_property
    def r(self) -> int:
        """The number of columns of Δ."""
        return self.skewness.mask.shape[1]

    @property
    def normal(self) -> bool:
        """Whether the effects and the errors are Gaussian."""
        return self.r == 0 and self.nu == NORMAL_DF and self.error_tails is None

    @property
    def masked(self) -> tuple[bool, ...]:
        """Whether fixed zeros tie the model to Z's columns, and to each outer Z's."""
        own = not (self.effects.mask.all() and self.skewness.mask.all())
        return own, *(not part.mask.all() for part in self.outer)

    # The vector

    def pack(self, params: Parameters) -> Array:
        """Return the vectors (batch, size) that users see."""
        return np.concatenate([part.pack(params) for part in self.parts], axis=1)

    def unpack(self, vectors: Array) -> Parameters:
        """Return the parameters that the vectors (batch, size) stand for."""
        values: Values = {}
        for part, at in self.placed:
            values |= part.unpack(vectors[:, at], values)
        return Parameters.of(values)

    def out_of_range(self, vector: Array) -> Array:
        """Mark the entries of one vector that the model does not admit."""
        return np.concatenate([p.out_of_range(vector[at]) for p, at in self.placed])

    def starts(self) -> Parameters:
        """Return each part's inner starts, side by side."""
        values = {name: a for p in self.parts for name, a in p.starts().items()}
        members = np.arange(max(map(len, values.values())))
        return Parameters.of({n: a[members % len(a)] for n, a in values.items()})

    def adopt(self, params: Parameters) -> Parameters:
        """Give inner parameters of another layout the further parts of this one."""
        own = self.starts()[np.zeros(len(params), int)].more
        more = {key: params.more.get(key, start) for key, start in own.items()}
        return replace(params, more=more)

    # Units

    def to_user(self, units: Units, params: Parameters) -> Parameters:
        """Return inner parameters in the caller's units."""
        for part in self.parts:
            if changes := part.to_user(units, params):
                params = params.set(**changes)
        return params

    def to_inner(self, units: Units, params: Parameters) -> Parameters:
        """Invert ``to_user``."""
        for part in reversed(self.parts):
            if changes := part.to_inner(units, params):
                params = params.set(**changes)
        return params

    def _coupling(self, units: Units, inner: Parameters) -> Array | None:
        p, out = self.p, None
        if not (self.errors.relative.any() or inner.more):
            return None
        vectors = self.pack(self.to_user(units, inner))[:, p:]
        powers = np.concatenate([part.powers for part in self.parts[1:]])
        at = {key: slice(s.start - p, s.stop - p) for key, s in self.at.items()}
        for part in self.parts[1:]:
            if (own := part.coupling(units, vectors, powers, at)) is not None:
                out = own if out is None else own @ out
        return out

    def jacobian(self, units: Units, inner: Parameters) -> Array:
        """Return d(user's vector) / d(score's coordinates), (batch, size, size)."""
        out, p = np.zeros((len(inner), self.size, self.size)), self.p
        for part, at in self.free:
            out[:, at, at] = part.slopes(units, inner)[0]
        if (coupling := self._coupling(units, inner)) is not None:
            out[:, p:, p:] = coupling @ out[:, p:, p:]
        return out

    def user_scores(self, units: Units, inner: Parameters, scores: Array) -> Array:
        """Turn scores (batch, rows, size) into those for the user's vector."""
        pieces = [scores[..., at] @ p.slopes(units, inner)[1] for p, at in self.free]
        out = np.concatenate(pieces, axis=2)
        if (coupling := self._coupling(units, inner)) is not None:
            rest = out[..., self.p :]
            lacking = np.isnan(rest)
            rest[...] = np.where(lacking, 0.0, rest) @ np.linalg.inv(coupling)
            rest[lacking] = np.nan
        return out

    def effect_variance(self, vector: Array) -> tuple[Array, Array]:
        """Return Var(b), and its derivatives (size, q, q) in one vector."""
        places = [self.at[key] for key in ("D", "Delta", "nu")]

        def at(v: Array) -> Array:
            D, Delta, nu = (v[own] for own in places)
            df = nu[0] if self.nu is None else self.nu
            return variance(self.effects.full(D), self.skewness.full(Delta), df)

        slopes = np.zeros((self.size, self.q, self.q))
        # It is quadratic in D and Δ, so that there a step of any size is exact.
        sizes = np.where(vector == 0, 1.0, vector)
        sizes[places[2]] = 1e-5 * (vector[places[2]] - 2)
        for j in np.r_[tuple(places)].astype(int):
            if np.isfinite(sizes[j]) and sizes[j] != 0:
                step = sizes[j] * (np.arange(self.size) == j)
                slopes[j] = (at(vector + step) - at(vector - step)) / (2 * sizes[j])
        return at(vector), slopes
