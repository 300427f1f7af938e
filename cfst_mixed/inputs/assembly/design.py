"""A model's data as arrays, with their labels and what is needed to code new rows."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ...core.data.rows import Rows
from ...core.numerics.linalg import Array
from ...core.parts.errors.structure import Correlation
from ...core.parts.row_factors import LogScale, RowFactor
from ..formulas.factors import Factor
from ..reading import columns
from ..reading.table import Table
from ..reading.text import few
from .collinearity import Aliasing, factorise
from .grouping import Component, Grouping

# The keywords that give each row a value, with the field of `Rows` that holds it.
FIELDS = {
    "time": "time",
    "weights": "weights",
    "var_groups": "level",
    "strata": "stratum",
}
ROLES = ("groups", *FIELDS)
GROUPS = "(groups)"  # the column of `Design.dropped` for groups given as values


@dataclass(frozen=True, eq=False)
class OuterFactor:
    """A factor above or across the groups."""

    name: str
    labels: pd.Index  # of its levels, sorted
    names: list[str]  # of its effects; the intercept is "Intercept"
    mask: Array  # (k, k): the free entries of their covariance, block diagonal
    crossed: bool  # whether some group has rows in several of its levels
    infos: tuple[patsy.DesignInfo, ...] = ()  # of each of its terms' effects
    grouping: Grouping | None = None


@dataclass(frozen=True, eq=False)
class PartColumns:
    """A part that has asked for columns, with the coding that gives them."""

    part: RowFactor
    # With an intercept first, which the columns omit. None if they came as a matrix.
    info: patsy.DesignInfo | None = None

    @property
    def terms(self) -> list[str]:
        """The term of each column, or else the column's name."""
        return term_names([self.info])[1:] if self.info else list(self.part.columns)


@dataclass(frozen=True, eq=False)
class Formulas:
    """What builds the designs of new rows."""

    text: str  # the caller's formula, with its bar terms
    fixed: patsy.DesignInfo  # of all columns, even those that are aliased
    random: tuple[patsy.DesignInfo, ...]  # of re_formula, or of the groups' bar terms
    unit: Grouping | None = None  # if a bar term gave the groups
    response: Factor | None = None  # None in the files of earlier releases


@dataclass(frozen=True, eq=False)
class Design:
    """The complete rows, their labels, and what is needed to code new rows."""

    rows: Rows | None  # None once the data are removed
    index: pd.Index | None  # of the rows kept; None for plain arrays
    labels: pd.Index  # of the groups, sorted
    sizes: Array  # of the groups
    y_name: str
    x_names: list[str]
    z_names: list[str]
    levels: pd.Index | None  # of var_groups
    n_dropped: int
    labelled: bool  # whether results are pandas objects
    given: tuple[str, ...]  # which of ROLES the caller gave
    sources: dict[str, Any] = field(default_factory=dict)  # the columns that gave them
    components: tuple[Component, ...] = ()
    formulas: Formulas | None = None
    frame: pd.DataFrame | None = None  # the caller's rows that were kept
    dropped: pd.DataFrame | None = None  # and those that were left out for a gap
    columns: dict[str, PartColumns] = field(default_factory=dict)  # as in ``rows``
    censored: tuple[int, int] | None = None  # rows at the lower and the upper limit
    d_mask: Array | None = None  # the free entries of D, if lme4's terms hold some at 0
    outer: tuple[OuterFactor, ...] = ()  # in the order of ``rows.outer``
    visits: pd.Index | None = None  # if ``rows.time`` holds places among these
    time_levels: pd.Index | None = None  # the same, for the labels of other models
    time_ordered: bool = True  # whether an ordered Categorical gave those
    unit: str | None = None  # the name of the groups' factor, if there are bar terms
    strata: pd.Index | None = None  # the labels of the codes in ``rows.stratum``
    stratum_sizes: Array | None = None  # in groups; set once the data are removed
    stored_strata: Array | None = None  # `group_strata`, in earlier files without data
    aliasing: Aliasing | None = None  # if ``x_names`` and ``rows.X`` lack some columns
    # Each limit that was given, by its side: a number, the name of a column, or None
    # for other values by row.
    limits: dict[str, float | str | None] = field(default_factory=dict)

    @cached_property
    def fixed_triangle(self) -> Array:
        """The R of the QR decomposition of the fixed effects' design."""
        return factorise(self.require_rows().X)

    @cached_property
    def group_variables(self) -> dict[Any, Array]:
        """The predictors that are constant in each group, with a code by group.

        The codes number a variable's values in order. A variable counts even if it is
        only in an interaction, as the arm is in a trial with a common baseline.
        """
        rows = self.require_rows()

        def constant(x: Array) -> bool:
            return bool((x == x[rows.first_rows][rows.group]).all())

        if self.formulas is None or self.frame is None:
            coded = {
                name: np.unique(x, return_inverse=True)[1]
                for name, x in zip(self.x_names, rows.X.T, strict=True)
                if constant(x)
            }
        else:
            table, factors = Table(self.frame), self.formulas.fixed.factor_infos
            names = dict.fromkeys(name for factor in factors for name in factor.columns)
            for term, at in self.term_slices.items():
                # Reading a column is slow, so first rule out those that vary in X.
                read = [name for factor in term.factors for name in factor.columns]
                if len(read) == 1 and not constant(rows.X[:, at]):
                    names.pop(read[0], None)
            coded = {
                name: columns.codes(table[name], keep_order=True)[0]
                for name in names
                if name in table
            }
        return {
            name: code[rows.first_rows]
            for name, code in coded.items()
            if code.min() == 0 < code.max() and constant(code)
        }

    @property
    def group_name(self) -> str:
        """The name of the factor that makes the groups."""
        return self.unit or str(self.sources.get("groups", "Group"))

    @property
    def is_censored(self) -> bool:
        """Whether some row lies at or beyond a limit of detection."""
        return any(self.censored or ())

    @property
    def aliased(self) -> list[str]:
        """The names of the fixed effects' columns that were dropped."""
        return [] if self.aliasing is None else self.aliasing.dropped

    @property
    def term_slices(self) -> dict[patsy.Term, slice]:
        """Where each term of the formula lies among the fitted coefficients."""
        slices = {} if self.formulas is None else self.formulas.fixed.term_slices
        if self.aliasing is None:
            return dict(slices)
        before = np.r_[0, np.cumsum(self.aliasing.kept)].tolist()
        return {t: slice(before[at.start], before[at.stop]) for t, at in slices.items()}

    @property
    def scale_columns(self) -> tuple[str, ...]:
        """The names of the scale model's columns, if there is one."""
        own = self.columns.get(LogScale.key)
        return () if own is None else own.part.columns

    @property
    def codings(self) -> list[patsy.DesignInfo]:
        """The coding of every design matrix that a formula gives."""
        if self.formulas is None:
            return []
        infos = [self.formulas.fixed, *self.formulas.random]
        infos += [own.info for own in self.columns.values()]
        infos += [own.info for own in self.components]
        infos += [info for factor in self.outer for info in factor.infos]
        return [info for info in infos if info is not None]

    @property
    def factors(self) -> list[Factor]:
        """Everything that the model's formulas evaluate, but the response."""
        groupings = [getattr(a, "grouping", None) for a in self.components + self.outer]
        groupings.append(self.formulas and self.formulas.unit)
        found = [factor for info in self.codings for factor in info.factor_infos]
        return found + [factor for own in groupings if own for factor in own.factors]

    def by_component(self, rows: Rows) -> Iterator[tuple[Component, Array]]:
        """Yield each component with its columns of V, as (rows, subgroups, effects)."""
        start = 0
        for part in self.components:
            k = len(part.slopes) or 1
            V = rows.V[:, start : (start := start + part.width)]
            yield part, V.reshape(len(V), part.width // k, k)

    def with_columns(self, own: PartColumns, matrix: Array) -> Design:
        """Return the design with one more part's columns, or with others for a part."""
        rows, key = self.require_rows(), own.part.key
        rows = replace(rows, columns=rows.columns | {key: matrix})
        return replace(self, rows=rows, columns=self.columns | {key: own})

    def labels_of(self, role: str) -> pd.Index | None:
        """Return the levels of one of `FIELDS`, or None if its values are numbers."""
        time = self.time_levels if self.visits is None else self.visits
        return {"time": time, "var_groups": self.levels, "strata": self.strata}.get(
            role
        )

    def values_of(self, role: str) -> Any:
        """Return the values that one of `FIELDS` has on the fit's rows."""
        held, labels = getattr(self.require_rows(), FIELDS[role]), self.labels_of(role)
        return held if labels is None else labels[held.astype(int)]

    def estimable(self, rows: Array) -> Array:
        """Mark the combinations of all columns, aliased too, that can be estimated."""
        if self.aliasing is None:
            return np.ones(rows.shape[:-1], bool)
        return self.aliasing.estimable(rows)

    def reduced(self, rows: Array) -> Array:
        """Turn combinations of all columns into ones of the fitted coefficients.

        One that cannot be estimated becomes NaN. Take differences and averages first,
        since they may be estimable where their parts are not.
        """
        if self.aliasing is None:
            return rows
        estimable = self.aliasing.estimable(rows)[..., None]
        return np.where(estimable, rows[..., self.aliasing.kept], np.nan)

    @property
    def group_strata(self) -> Array | None:
        """The code of each group's stratum, or None for a model without strata."""
        if self.strata is None or self.stored_strata is not None:
            return self.stored_strata
        rows = self.require_rows()
        assert rows.stratum is not None
        return rows.stratum[rows.first_rows]

    @property
    def groups_by_stratum(self) -> Array | None:
        """The number of groups in each stratum, or None for a model without strata."""
        if self.strata is None or self.stratum_sizes is not None:
            return self.stratum_sizes
        return np.bincount(np.asarray(self.group_strata))

    def require_rows(self) -> Rows:
        """Return the rows, or say that they were removed."""
        if self.rows is None:
            raise ValueError(
                "This needs the data, which remove_data() took out. Refit the model."
            )
        return self.rows

    def timed_rows(self, structure: Correlation | None) -> Rows:
        """Return the rows; without a time, their order in the group stands for it."""
        rows = self.require_rows()
        if structure is None or self.visits is not None:
            return rows
        if rows.time is not None and structure.uses_time:
            return rows
        return replace(rows, time=rows.place)

    def where(self, row: int) -> str:
        """Name a row and its group, for a message."""
        label = self.labels[self.require_rows().group[[row]]]
        place = row if self.index is None else few(self.index[[row]])
        return f"row {place} (group {few(label)})"

    def without_data(self) -> Design:
        """Return the design with no row, and without each group's stratum."""
        gone: dict[str, Any] = dict.fromkeys(
            ["rows", "index", "frame", "dropped", "stored_strata"]
        )
        return replace(self, stratum_sizes=self.groups_by_stratum, **gone)


def term_names(infos: Iterable[patsy.DesignInfo]) -> list[str]:
    """Name the term that each column of these codings belongs to."""
    slices = (pair for info in infos for pair in info.term_name_slices.items())
    return [name for name, at in slices for _ in range(at.start, at.stop)]


def distinct(names: list[str]) -> list[str]:
    """Return the names; one that came before gains a '_' until it is new."""
    found: dict[str, None] = {}
    for name in names:
        while name in found:
            name += "_"
        found[name] = None
    return list(found)
