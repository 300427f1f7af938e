"""The parts of a model, laid end to end in one vector."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from ..data.rescaling import Rescaling
from ..data.rows import Rows
from ..numerics.families import NORMAL_DF, variance
from ..numerics.linalg import Array
from .error_model import ErrorModel
from .parameters import Parameters, in_stratum
from .part import Part, Values
from .random_effects import Effects, OuterEffects
from .row_factors import LogLinear, RowFactor
from .skewness import Skewness
from .stratified import Repeated
from .tails import ErrorTails, Tails

P = TypeVar("P", bound=Part)


def _log_factor(part: RowFactor, params: Parameters, rows: Rows) -> Array:
    return part.log_factor(params.get(part.key), rows.columns[part.key].T)[0]


@dataclass(frozen=True, eq=False)
class Layout:
    """Which parameters a model has, and where each stands. β comes first.

    With strata, the vector begins as it would without them, and holds the first
    stratum's values there. Each further stratum then repeats the parts that are not
    shared.
    """

    parts: tuple[Part, ...]
    strata: tuple[str, ...] = ()  # their names

    @cached_property
    def placed(self) -> list[tuple[Part, slice]]:
        """Each part with its place in the vector, the repeated ones included."""
        own = [part for part in self.parts if not part.shared]
        repeated = [Repeated(p, s) for s in range(1, len(self.strata)) for p in own]
        out, start = [], 0
        for part in (*self.parts, *repeated):
            out.append((part, slice(start, start := start + part.size)))
        return out

    @cached_property
    def at(self) -> dict[str, slice]:
        """The place of each part, by its key."""
        return {part.key: at for part, at in self.placed}

    @cached_property
    def free(self) -> list[tuple[Part, slice]]:
        """The parts that have a free parameter, with their places."""
        return [(part, at) for part, at in self.placed if part.size]

    @cached_property
    def size(self) -> int:
        """The number of free parameters."""
        return self.placed[-1][1].stop

    @property
    def names(self) -> list[str]:
        """The parameters' names. A stratum's own ones end in its name."""
        out = np.array([n for part, _ in self.placed for n in part.names], object)
        for name, places in zip(self.strata, self.places, strict=False):
            out[places[~self.shared]] += f"[{name}]"
        return list(out)

    @property
    def signed(self) -> Array:
        """Which parameters can be negative, so that 0 is a null value to test."""
        return np.concatenate([part.signed for part, _ in self.placed])

    def marked(self, key: str) -> Array:
        """Mark the entries of the vector that a part has, in every stratum."""
        out = np.zeros(self.size, bool)
        for places in self.places:
            out[places[self.at[key]]] = True
        return out

    def every(self, kind: type[P]) -> list[P]:
        """Return the parts of exactly this class."""
        return [part for part in self.parts if type(part) is kind]  # type: ignore[misc]

    def swapped(self, *new: Part) -> Layout:
        """Return the layout with these parts in place of those with their keys."""
        by_key = {part.key: part for part in new}
        return replace(self, parts=tuple(by_key.get(p.key, p) for p in self.parts))

    def without(self, gone: Iterable[Part]) -> Layout:
        """Return the layout without these parts."""
        keys = {part.key for part in gone}
        return replace(self, parts=tuple(p for p in self.parts if p.key not in keys))

    # Strata

    @property
    def stratified(self) -> bool:
        """Whether there are two or more strata."""
        return len(self.strata) > 1

    @cached_property
    def within(self) -> Layout:
        """The layout of the model that holds within each stratum."""
        return Layout(self.parts) if self.strata else self

    @cached_property
    def shared(self) -> Array:
        """Which entries of the vector of `within` all strata have in common."""
        return np.repeat([p.shared for p in self.parts], [p.size for p in self.parts])

    @cached_property
    def places(self) -> list[Array]:
        """For each stratum, where the vector of `within` stands in the whole one."""
        own = ~self.shared
        out = [np.arange(len(own)) for _ in range(max(len(self.strata), 1))]
        for before, places in enumerate(out[1:]):
            places[own] = len(own) + before * own.sum() + np.arange(own.sum())
        return out

    def stacked(self, scores: dict[str, Array], stratum: int) -> Array:
        """Stack the scores, by key, of one stratum's groups; β is left out."""
        own = np.concatenate([scores[p.key] for p in self.parts[1:] if p.size])
        if not self.stratified:
            return own
        out = np.zeros((self.size - self.p, *own.shape[1:]))
        out[self.places[stratum][self.p :] - self.p] = own
        return out

    # The factors of each row's spread

    @cached_property
    def factors(self) -> list[RowFactor]:
        """The parts that multiply the spread of each row."""
        return [part for part in self.parts if isinstance(part, RowFactor)]

    @cached_property
    def spreads(self) -> list[RowFactor]:
        """The factors that multiply a group's random effects too."""
        return [part for part in self.factors if not part.errors_only]

    @cached_property
    def error_factors(self) -> list[RowFactor]:
        """The factors that multiply the errors alone, as known weights do."""
        return [part for part in self.factors if part.errors_only]

    @cached_property
    def acting(self) -> list[Part]:
        """The parts that take the errors away from independent ones of one scale."""
        return [*self.factors, *[self.errors] * bool(self.errors.size)]

    @cached_property
    def centred(self) -> list[LogLinear]:
        """The factors whose columns are centred in inner units."""
        return [part for part in self.factors if isinstance(part, LogLinear)]

    def spread(self, params: Parameters, rows: Rows) -> Array | float:
        """Return the factor of each row's effects and error, at one point."""
        return np.exp(sum(_log_factor(part, params, rows) for part in self.spreads))

    def error_spread(self, params: Parameters, rows: Rows) -> Array | float:
        """Return the further factor of each row's error, at one point."""
        return np.exp(sum(_log_factor(p, params, rows) for p in self.error_factors))

    # The parts of the paper's model

    @cached_property
    def effects(self) -> Effects:
        """The part that owns D."""
        return self.every(Effects)[0]

    @cached_property
    def skewness(self) -> Skewness:
        """The part that owns Δ."""
        return self.every(Skewness)[0]

    @cached_property
    def errors(self) -> ErrorModel:
        """The part that owns the structure of Ω."""
        return self.every(ErrorModel)[0]

    @cached_property
    def outer(self) -> list[OuterEffects]:
        """The parts of the factors above or across the groups."""
        return self.every(OuterEffects)

    @cached_property
    def error_tails(self) -> ErrorTails | None:
        """The part that owns the errors' tails, unless they share the effects'."""
        return next(iter(self.every(ErrorTails)), None)

    @cached_property
    def nu(self) -> float | None:
        """The value at which ν is held, or None if it is estimated."""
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
        """Whether D or Δ has fixed zeros, and then whether each outer factor has."""
        own = not (self.effects.mask.all() and self.skewness.mask.all())
        return own, *(not part.mask.all() for part in self.outer)

    # The vector

    def pack(self, params: Parameters) -> Array:
        """Return the vectors (batch, size) that users see."""
        return np.concatenate([part.pack(params) for part, _ in self.placed], axis=1)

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
        values = {name: a for p, _ in self.placed for name, a in p.starts().items()}
        points = np.arange(max(map(len, values.values())))
        return Parameters.of({n: a[points % len(a)] for n, a in values.items()})

    def adopt(self, params: Parameters) -> Parameters:
        """Extend another layout's inner parameters with starts for the missing parts.

        A stratum that they lack takes the first one's values.
        """
        given, starts = params.arrays, self.starts()[np.zeros(len(params), int)]
        strata = range(len(self.places))
        first = {in_stratum(n, s): a for n, a in given.items() for s in strata}
        more = {n: given.get(n, first.get(n, a)) for n, a in starts.more.items()}
        return replace(params, more=more)

    # Units

    def to_user(self, rescaling: Rescaling, params: Parameters) -> Parameters:
        """Return inner parameters in the caller's units."""
        if self.stratified:
            return params.each_stratum(lambda own: self.within.to_user(rescaling, own))
        return self._recentred(rescaling, self._rescaled(rescaling, params), -1)

    def _rescaled(self, rescaling: Rescaling, params: Parameters) -> Parameters:
        for part in self.parts:
            if changes := part.to_user(rescaling, params):
                params = params.set(**changes)
        return params

    def _recentred(
        self, rescaling: Rescaling, params: Parameters, sign: int
    ) -> Parameters:
        """Move the row that σ², D and Δ describe to the columns' centre, or back."""
        for part in self.centred:
            centre = rescaling.columns[part.key].centre[:, None]
            factor = np.exp(sign * part.log_factor(params.get(part.key), centre)[:, 0])
            changes = {"sigma2": params.sigma2 * factor**2}
            if part.errors_only:  # ψ holds the variance components relative to σ²
                psi = self.errors.with_components_times(params.psi, factor**-2)
                changes["psi"] = psi
            else:
                changes["root"] = params.root * factor[:, None, None]
                changes["Delta"] = params.Delta * factor[:, None, None]
            params = params.set(**changes)
        return params

    def to_inner(self, rescaling: Rescaling, params: Parameters) -> Parameters:
        """Invert ``to_user``."""
        if self.stratified:
            return params.each_stratum(lambda own: self.within.to_inner(rescaling, own))
        params = self._recentred(rescaling, params, 1)
        for part in reversed(self.parts):
            if changes := part.to_inner(rescaling, params):
                params = params.set(**changes)
        return params

    def _coupling(self, rescaling: Rescaling, inner: Parameters) -> Array | None:
        """Return the factor of one stratum's Jacobian that ties parts together."""
        p, out = self.p, None
        if not (self.errors.relative.any() or inner.more):
            return None
        vectors = self.pack(self._rescaled(rescaling, inner))[:, p:]
        at = {key: slice(s.start - p, s.stop - p) for key, s in self.at.items()}
        for part in self.parts[1:]:
            if (own := part.coupling(vectors, at)) is not None:
                out = own if out is None else own @ out
        for part in self.centred:  # the derivative of `_recentred`
            every = not part.errors_only
            each = [a.powers * (every or a.in_error_units) for a in self.parts[1:]]
            powers = np.concatenate(each)
            slope = -part.power * rescaling.columns[part.key].centre
            gain = np.exp(np.outer(vectors[:, at[part.key]] @ slope, powers))
            vectors = vectors * gain
            own = gain[:, None] * np.eye(self.size - p)
            moved = powers * np.where(powers > 0, vectors, 0.0)
            own[:, :, at[part.key]] += moved[:, :, None] * slope
            out = own if out is None else own @ out
        return out

    def jacobian(self, rescaling: Rescaling, inner: Parameters) -> Array:
        """Return d(user's vector) / d(score's coordinates), (batch, size, size)."""
        out, p = np.zeros((len(inner), self.size, self.size)), self.p
        if self.stratified:
            for at, own in zip(self.places, inner.by_stratum, strict=True):
                out[:, at[:, None], at] = self.within.jacobian(rescaling, own)
            return out
        for part, place in self.free:
            out[:, place, place] = part.jacobians(rescaling, inner)[0]
        if (coupling := self._coupling(rescaling, inner)) is not None:
            out[:, p:, p:] = coupling @ out[:, p:, p:]
        return out

    def user_scores(
        self, rescaling: Rescaling, inner: Parameters, scores: Array
    ) -> Array:
        """Turn scores (batch, rows, size) into those for the user's vector."""
        if self.stratified:
            out, left = np.zeros(scores.shape), scores.copy()
            for at, own in zip(self.places, inner.by_stratum, strict=True):
                out[..., at] += self.within.user_scores(rescaling, own, left[..., at])
                left[..., at] = 0  # so that the shared parts count once
            return out
        back = [(at, part.jacobians(rescaling, inner)[1]) for part, at in self.free]
        out = np.concatenate([scores[..., at] @ own for at, own in back], axis=2)
        if (coupling := self._coupling(rescaling, inner)) is not None:
            rest = out[..., self.p :]
            lacking = np.isnan(rest)
            rest[...] = np.where(lacking, 0.0, rest) @ np.linalg.inv(coupling)
            rest[lacking] = np.nan
        return out

    def effect_variance(self, vector: Array) -> tuple[Array, Array]:
        """Return Var(b) by Proposition 7, and its derivatives (size, q, q)."""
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
