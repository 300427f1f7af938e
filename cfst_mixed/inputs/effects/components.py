"""Variance components nested in the groups, from formulas or from matrices.

Each group has its own effects, so a category's levels are numbered within each
group, and the groups share a few columns however many levels there are in all.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ...caller import warn
from ...core.numerics.linalg import Array
from .. import columns, sizes
from ..formulas import matrices
from ..formulas.values import Category, Value, places
from ..reading.labels import check_labels
from ..reading.table import Table

_NUMBERED = re.compile("\0(\\d+):(\\d+)\0")  # factor number and level number, in a name


@dataclass(frozen=True, eq=False)
class Nesting:
    """Which levels of one factor occur in which group."""

    levels: pd.Index
    keys: Array  # sorted: group * len(levels) + level

    def within(self, group: Array, level: Array) -> Array:
        """Return each level's number within its group; -1 if it is not there."""
        base = group * len(self.levels)
        at = np.searchsorted(self.keys, base + level)
        there = (
            (np.append(self.keys, -1)[at] == base + level) & (level >= 0) & (group >= 0)
        )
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
            found = nestings[code].within(
                group[keep], places(labels, nestings[code].levels)
            )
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
    info = matrices.learn(
        terms, coded, len(group), sizes.FULL_COMPONENT, f"vc_formula {name!r}"
    )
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
    return [
        _from_list(*each, group_rows, labels, len(group))
        for each in zip(names, colnames, mats, strict=True)
    ]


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
