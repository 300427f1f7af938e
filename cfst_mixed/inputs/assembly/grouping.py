"""Grouping factors, and the variance components of those nested in the groups.

A component comes from a formula, from matrices, or from one of lme4's terms. Each group
has its own effects, so a category's levels are numbered within each group, and the
groups share a few columns however many levels there are in all.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ...caller import warn
from ...core.numerics.linalg import Array
from ..formulas import matrices
from ..formulas.factors import Factor
from ..formulas.matching import places
from ..formulas.values import Category, Value
from ..reading import columns, sizes
from ..reading.labels import check_labels
from ..reading.table import Table

_NUMBERED = re.compile("\0(\\d+):(\\d+)\0")  # factor number and level number, in a name


@dataclass(frozen=True, eq=False)
class Grouping:
    """The levels of a factor such as ``id`` or ``centre:id``."""

    factors: tuple[Factor, ...]
    levels: tuple[pd.Index, ...]  # of each of the factors, sorted
    combinations: Array  # (levels, factors): the combinations that occur, sorted

    @classmethod
    def of(
        cls, factors: tuple[Factor, ...], coded: list[tuple[Array, pd.Index]]
    ) -> tuple[Grouping, Array]:
        """Combine the factors' codes and levels; return each row's level too."""
        code = coded[0][0]
        for own, levels in coded[1:]:
            code = pd.factorize(code * len(levels) + own, sort=True)[0]
        combinations = np.empty((code.max() + 1, len(coded)), np.int64)
        for j, (own, _) in enumerate(coded):
            combinations[code, j] = own
        return cls(factors, tuple(levels for _, levels in coded), combinations), code

    @property
    def name(self) -> str:
        """The factor as a formula writes it, with no Q() around a column."""
        names = (str(f.columns[0]) if f.is_column else f.code for f in self.factors)
        return ":".join(names)

    @cached_property
    def labels(self) -> pd.Index:
        """A label for each level, which for a combination is a tuple."""
        if len(self.levels) == 1:
            return self.levels[0]
        parts = (own[self.combinations[:, j]] for j, own in enumerate(self.levels))
        return pd.Index(list(zip(*parts, strict=True)), tupleize_cols=False)

    def new_codes(self, table: Table) -> tuple[Array, Array]:
        """Return the levels of new rows, -1 if unseen, and the rows with a gap."""
        found, gaps = [], np.zeros(len(table), bool)
        for factor, levels in zip(self.factors, self.levels, strict=True):
            value, keep = factor.new_value(table)
            found.append(np.full(len(table), -1))
            if value is not None:
                labels = value.labels(factor.code).rename(factor.code)
                found[-1][keep] = places(labels, levels)
            gaps |= ~keep
        if len(found) == 1:
            return found[0], gaps
        combinations = pd.MultiIndex.from_arrays(list(self.combinations.T))
        return combinations.get_indexer(pd.MultiIndex.from_arrays(found)), gaps


def owners(inner: Array, outer: Array) -> Array | None:
    """Return the outer level of each inner one, or None if one lies in several."""
    found = np.empty(inner.max() + 1, np.int64)
    found[inner] = outer
    return found if (found[inner] == outer).all() else None


@dataclass(frozen=True, eq=False)
class Nesting:
    """Which levels of one factor occur in which group."""

    levels: pd.Index
    keys: Array  # sorted: group * len(levels) + level

    def within(self, group: Array, level: Array) -> Array:
        """Return each level's number within its group; -1 if it is not there."""
        base = group * len(self.levels)
        at = np.searchsorted(self.keys, base + level)
        known = (level >= 0) & (group >= 0)
        there = known & (np.append(self.keys, -1)[at] == base + level)
        return np.where(there, at - np.searchsorted(self.keys, base), -1)

    def of_group(self, group: int) -> pd.Index:
        """Return the levels of one group."""
        count = len(self.levels)
        first, last = np.searchsorted(self.keys, [group * count, (group + 1) * count])
        return self.levels[self.keys[first:last] % count]


@dataclass(frozen=True, eq=False)
class Component:
    """One variance component. ``info`` has a spare level for unseen subgroups."""

    name: str
    used: Array  # which columns of ``info`` the fit has
    info: patsy.DesignInfo | None = None
    nestings: dict[str, Nesting] | None = None
    colnames: list[list[str]] | None = None  # of each group, when given as matrices
    # The names of a subgroup's k >= 2 correlated effects, whose columns then stand
    # side by side, subgroup after subgroup. Empty if all effects share one variance.
    slopes: tuple[str, ...] = ()

    @property
    def width(self) -> int:
        """The number of columns that the groups share."""
        return int(self.used.sum())

    def columns(self, group: int) -> dict[int, str]:
        """Name the columns that one group has, by their places."""
        if self.colnames is not None:
            return dict(enumerate(self.colnames[group]))
        assert self.info is not None
        levels = [nesting.of_group(group) for nesting in (self.nestings or {}).values()]
        found = {}
        for j, name in enumerate(np.array(self.info.column_names, object)[self.used]):
            if all(int(k) < len(levels[int(f)]) for f, k in _NUMBERED.findall(name)):
                found[j] = _NUMBERED.sub(
                    lambda m: str(levels[int(m[1])][int(m[2])]), name
                )
        return found

    def new_columns(self, table: Table | None, group: Array) -> tuple[Array, Array]:
        """Return the columns of new rows, and what unseen subgroups add to them.

        The second, times the component's variance, is the variance that they add.
        It has one column; with ``slopes``, one for each entry of their covariance's
        lower triangle, by rows.
        """
        if self.info is None or self.nestings is None:
            raise ValueError(
                "The variance components were given as matrices, so new rows cannot be "
                "placed in them. Use vc_formula."
            )
        nestings, about = self.nestings, self.info.factor_infos
        spare = {f.code: len(a.categories or ()) - 1 for f, a in about.items()}

        def recode(code: str, labels: pd.Series, keep: Array) -> Array:
            nesting = nestings[code]
            found = nesting.within(group[keep], places(labels, nesting.levels))
            return np.where(found < 0, spare[code], found)

        full = matrices.new_matrix(self.info, needs_table(table), recode)
        return full[:, self.used], (full[:, ~self.used] ** 2).sum(axis=1)[:, None]


def needs_table(table: Table | None) -> Table:
    """Return the new rows' data, which a design matrix cannot stand in for."""
    if table is None:
        raise ValueError(
            "This prediction needs the columns of the model's factors. Give the new "
            "rows as a data frame, without transform=False."
        )
    return table


def _check_width(name: str, width: int, count: int) -> None:
    what, limit = f"Variance component {name!r}", sizes.SUBGROUP_EFFECTS
    limit.check(width, what)
    sizes.CELLS.check(count * width, what, limit.advice)


def from_terms(
    name: str, terms: list[patsy.Term], values: dict[str, Value], group: Array
) -> tuple[Component, Array]:
    """Return the component of one entry of ``vc_formula``, and its columns."""
    coded, nestings = dict[str, Array | Category](), dict[str, Nesting]()
    for code in dict.fromkeys(f.code for term in terms for f in term.factors):
        value = values[code]
        if not value.categorical:
            coded[code] = value.numbers(code)
            continue
        if value.contrast is not None:
            raise ValueError(
                f"vc_formula {name!r} gives {code} a contrast. Drop it, or use exog_vc."
            )
        level, levels = columns.codes(value.data, keep_order=True)
        check_labels(levels, code)
        nesting = Nesting(levels, np.unique(group * len(levels) + level))
        within = nesting.within(group, level)
        _check_width(name, within.max() + 1, len(group))
        numbered = [f"\0{len(nestings)}:{k}\0" for k in range(within.max() + 2)]
        coded[code] = Category(within, pd.Index(numbered, dtype=object))
        nestings[code] = nesting
    if len(terms) == 2 and patsy.INTERCEPT in terms and coded.keys() == nestings.keys():
        warn(
            f"vc_formula {name!r} has an intercept, so its first level is treated "
            "unlike the rest. For an effect of each level, start it with '0 + '."
        )
    what = f"vc_formula {name!r}"
    info = matrices.learn(terms, coded, len(group), sizes.FULL_COMPONENT, what)
    full = matrices.matrix(info, coded, len(group))
    used = (full != 0).any(axis=0)
    _check_width(name, used.sum(), len(group))
    return Component(name, used, info, nestings), full[:, used]


def from_matrices(
    exog_vc: Any, group: Array, labels: pd.Index
) -> list[tuple[Component, Array]]:
    """Return the components of a VCSpec, or of a dict of dicts of matrices."""
    if isinstance(exog_vc, Mapping):
        warn(
            "Using deprecated variance components format: statsmodels is dropping the "
            "dict for exog_vc. Give a VCSpec.",
            FutureWarning,
        )
        names = sorted(exog_vc)
        mats = [[exog_vc[name].get(g) for g in labels] for name in names]
        colnames = [[getattr(m, "columns", None) for m in each] for each in mats]
    elif all(hasattr(exog_vc, a) for a in ("names", "colnames", "mats")):
        names, colnames, mats = exog_vc.names, exog_vc.colnames, exog_vc.mats
    else:
        raise ValueError(
            f"exog_vc must be a statsmodels VCSpec, not {type(exog_vc).__name__}."
        )
    sizes.COMPONENTS.check(len(names), "exog_vc")
    order = np.argsort(group, kind="stable")[np.sum(group < 0) :]
    group_rows = np.split(order, np.cumsum(np.bincount(group[order]))[:-1])
    each = zip(names, colnames, mats, strict=True)
    return [_from_list(*own, group_rows, labels, len(group)) for own in each]


def _from_list(
    name: str,
    colnames: Any,
    mats: Any,
    group_rows: list[Array],
    labels: pd.Index,
    count: int,
) -> tuple[Component, Array]:
    if len(mats) != len(group_rows):
        raise ValueError(
            f"exog_vc {name!r} has {len(mats)} matrices for {len(group_rows)} groups."
        )
    width = max((np.shape(m)[-1] if np.ndim(m) == 2 else 1) for m in mats)
    _check_width(name, width, count)
    V, own = np.zeros((count, width)), []
    for rows, label, mat, given in zip(group_rows, labels, mats, colnames, strict=True):
        mat = np.zeros((len(rows), 0)) if mat is None else mat
        mat = np.asarray(mat.toarray() if hasattr(mat, "toarray") else mat, float)
        if len(mat) != len(rows):
            raise ValueError(
                f"exog_vc {name!r} has {len(mat)} rows for group {label!r}, which has "
                f"{len(rows)}."
            )
        mat = mat[:, None] if mat.ndim == 1 else mat
        V[rows, : mat.shape[1]] = mat
        named = given is not None and len(given) == mat.shape[1]
        own.append([str(c) for c in (given if named else range(mat.shape[1]))])
    return Component(str(name), np.ones(width, bool), colnames=own), V


@dataclass(frozen=True, eq=False, kw_only=True)
class Subgroups(Component):
    """Each subgroup's effects, side by side in the order of a group's subgroups."""

    info: patsy.DesignInfo  # of the term's effects
    picked: tuple[int, ...]  # which of those this component has
    grouping: Grouping
    owner: Array  # the group of each subgroup

    @classmethod
    def of(
        cls,
        info: patsy.DesignInfo,
        picked: tuple[int, ...],
        grouping: Grouping,
        owner: Array,
    ) -> Subgroups:
        """Name the component for its factor, and its slopes if it has no more."""
        effects = tuple(info.column_names[j] for j in picked)
        name = grouping.name
        if "Intercept" not in effects:
            name = f"{'+'.join(effects)}|{name}"
        width = int(np.bincount(owner).max()) * len(picked)
        sizes.SUBGROUP_EFFECTS.check(width, f"The nested factor {grouping.name}")
        return cls(
            name,
            np.ones(width, bool),
            info=info,
            slopes=effects if len(effects) > 1 else (),
            picked=picked,
            grouping=grouping,
            owner=owner,
        )

    @cached_property
    def _by_group(self) -> tuple[Array, Array]:
        """The subgroups sorted by group, and where each group starts among them."""
        starts = np.append(0, np.cumsum(np.bincount(self.owner)))
        return np.argsort(self.owner, kind="stable"), starts

    def spread(self, Z: Array, level: Array) -> Array:
        """Put the term's effects in the columns of each row's subgroup, if not -1."""
        (order, starts), k = self._by_group, len(self.picked)
        place = np.argsort(order) - starts[self.owner]
        V, seen = np.zeros((len(Z), self.width // k, k)), np.flatnonzero(level >= 0)
        V[seen, place[level[seen]]] = Z[seen][:, self.picked]
        return V.reshape(len(Z), self.width)

    def columns(self, group: int) -> dict[int, str]:
        order, starts = self._by_group
        labels = self.grouping.labels[order[starts[group] : starts[group + 1]]]
        if len(self.grouping.levels) > 1:
            labels = [":".join(map(str, label)) for label in labels]
        ends = [f", {effect}" for effect in self.slopes] or [""]
        return dict(enumerate(f"{label}{end}" for label in labels for end in ends))

    def new_columns(self, table: Table | None, group: Array) -> tuple[Array, Array]:
        table = needs_table(table)
        Z, level = matrices.new_matrix(self.info, table), np.full(len(group), -1)
        if (group >= 0).any():
            level, gaps = self.grouping.new_codes(table)
            level = np.where(self.owner[level] == group, level, -1)
            Z[gaps] = np.nan
        new, (i, j) = Z[:, self.picked], np.tril_indices(len(self.picked))
        products = new[:, i] * new[:, j] * np.where(i == j, 1, 2)
        return self.spread(Z, level), products * (level < 0)[:, None]
