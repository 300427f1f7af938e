"""The data, as arrays with one entry for each row."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..numerics.linalg import Array

BY_ROW = (
    *("y", "X", "Z", "V", "group", "time"),
    *("weights", "level", "lower", "upper", "stratum"),
)


@dataclass(frozen=True, eq=False)
class Outer:
    """A factor above or across the groups, whose effects are Gaussian."""

    Z: Array  # (rows, k)
    code: Array  # each row's level, from 0; -1 for a level that the fit has not seen


@dataclass(frozen=True, eq=False)
class Rows:
    """Checked arrays with one entry for each row, in the caller's order."""

    y: Array
    X: Array  # (rows, p)
    Z: Array  # (rows, q)
    V: Array  # (rows, c): the columns of all variance components
    group: Array  # codes from 0 to groups - 1
    time: Array | None = None
    weights: Array | None = None
    level: Array | None = None  # codes of var_groups
    stratum: Array | None = None  # codes from 0, constant within a group
    lower: Array | None = None  # limits of detection; -inf where a row has none
    upper: Array | None = None  # and +inf. Both are given, or neither.
    outer: tuple[Outer, ...] = ()
    # The columns (rows, k) that parts have asked for, by the key of each part.
    columns: dict[str, Array] = field(default_factory=dict)

    @cached_property
    def sizes(self) -> Array:
        """The number of rows of each group."""
        return np.bincount(self.group)

    @cached_property
    def order(self) -> Array:
        """Row numbers, sorted by group and then by time."""
        if self.time is None:
            return np.argsort(self.group, kind="stable")
        return np.lexsort((self.time, self.group))

    @cached_property
    def first(self) -> Array:
        """Where each group starts in ``order``."""
        return np.cumsum(self.sizes) - self.sizes

    @property
    def first_rows(self) -> Array:
        """The row number at which each group starts."""
        return self.order[self.first]

    @property
    def place(self) -> Array:
        """Each row's place in its group, from 0."""
        out = np.empty(len(self.group))
        out[self.order] = np.arange(len(out)) - np.repeat(self.first, self.sizes)
        return out

    @property
    def stratum_codes(self) -> Array:
        """Each row's stratum. Without strata, all rows are in the first."""
        return np.zeros(len(self.X), int) if self.stratum is None else self.stratum

    @property
    def known_weights(self) -> Array:
        """Each row's weight, which is 1 if none were given."""
        return np.ones(len(self.X)) if self.weights is None else self.weights

    @cached_property
    def censored(self) -> Array:
        """-1 for a row at or below its lower limit, +1 at or above its upper, or 0."""
        if self.lower is None or self.upper is None:
            return np.zeros(len(self.y), np.int8)
        return (self.y >= self.upper).astype(np.int8) - (self.y <= self.lower)

    @property
    def response(self) -> Array:
        """y, with a censored row at its limit."""
        return self.y if self.lower is None else np.clip(self.y, self.lower, self.upper)

    @property
    def seen(self) -> Array:
        """Which rows have a group or an outer level that the fit knows."""
        return np.any([self.group >= 0, *(f.code >= 0 for f in self.outer)], axis=0)

    def outer_part(self, effects: list[Array]) -> Array | float:
        """Return what the outer factors' effects, each (levels, k), add to each row."""
        pairs = zip(self.outer, effects, strict=True)
        return sum((f.Z * u[f.code]).sum(axis=1) * (f.code >= 0) for f, u in pairs)

    def shifted(self, offset: Array | float, divisor: Array | float = 1.0) -> Rows:
        """Return the rows with (y - offset) / divisor, and limits that move with it."""
        moved = {
            name: (values - offset) / divisor
            for name in ("y", "lower", "upper")
            if (values := getattr(self, name)) is not None
        }
        return replace(self, **moved)

    def take(self, index: Array, group: Array | None = None) -> Rows:
        """Return the given rows, with new group codes or else with their own."""
        arrays = {name: getattr(self, name) for name in BY_ROW}
        taken = {name: a[index] for name, a in arrays.items() if a is not None}
        columns = {key: own[index] for key, own in self.columns.items()}
        outer = tuple(Outer(f.Z[index], f.code[index]) for f in self.outer)
        taken["group"] = taken["group"] if group is None else group
        return replace(self, **taken, outer=outer, columns=columns)

    def rows_of(self, chosen: Array) -> Array:
        """Return the numbers of the chosen groups' rows, one group after another."""
        sizes = self.sizes[chosen]
        shift = np.repeat(self.first[chosen] - np.cumsum(sizes) + sizes, sizes)
        return self.order[np.arange(sizes.sum()) + shift]

    def take_groups(self, chosen: Array) -> Rows:
        """Return the chosen groups; one chosen twice becomes two groups."""
        group = np.repeat(np.arange(len(chosen)), self.sizes[chosen])
        return self.take(self.rows_of(chosen), group)

    @staticmethod
    def joined(copies: list[Rows]) -> Rows:
        """Stack versions of the same rows. Each version's groups are further groups."""
        first = copies[0]
        stacked = {
            name: np.concatenate([getattr(own, name) for own in copies])
            for name in BY_ROW
            if getattr(first, name) is not None
        }
        stacked["group"] += np.arange(len(copies)).repeat(len(first.y)) * len(
            first.sizes
        )
        outer = tuple(
            Outer(
                np.vstack([f.Z for f in each]), np.concatenate([f.code for f in each])
            )
            for each in zip(*(own.outer for own in copies), strict=True)
        )
        columns = {k: np.vstack([a.columns[k] for a in copies]) for k in first.columns}
        return Rows(**stacked, outer=outer, columns=columns)

    def in_stratum(self, stratum: int) -> tuple[Array, Array, Rows]:
        """Return the codes of a stratum's groups, its row numbers, and those rows."""
        index = np.flatnonzero(self.stratum == stratum)
        groups, codes = np.unique(self.group[index], return_inverse=True)
        return groups, index, replace(self.take(index, codes), stratum=None)

    def take_units(self, unit_of_group: Array, chosen: Array) -> Rows:
        """Return the chosen units; one chosen twice gets new groups and levels."""
        order = np.argsort(unit_of_group, kind="stable")
        counts = np.bincount(unit_of_group)
        groups = np.split(order, np.cumsum(counts)[:-1])
        taken = self.take_groups(np.concatenate([groups[unit] for unit in chosen]))
        draw = np.repeat(np.arange(len(chosen)), counts[chosen])[taken.group]
        outer = tuple(
            Outer(f.Z, np.unique(f.code * len(chosen) + draw, return_inverse=True)[1])
            for f in taken.outer
        )
        return replace(taken, outer=outer)
