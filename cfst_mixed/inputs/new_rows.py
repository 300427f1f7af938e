"""Rows other than the fit's, coded as the fit's were.

`NewRows` is the one reader of them, whether they are to be predicted, are visits that
were missed, or make up a reference grid. `read_groups` also gives such rows groups,
subgroups and outer levels of their own, so that they have a likelihood and can be
simulated.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from ..caller import warn
from ..core.data.rows import Outer, Rows
from ..core.numerics.linalg import Array
from ..core.parts.errors.components import FEW, widest
from ..core.parts.errors.structure import Correlation
from ..core.parts.layout import Layout
from .assembly import keywords
from .assembly.design import FIELDS, ROLES, Design, OuterFactor, PartColumns
from .assembly.grouping import Grouping, Subgroups, from_terms, needs_table, owners
from .assembly.keywords import as_matrix, bounds, split
from .checks.times import check_times
from .formulas.matching import places
from .formulas.matrices import new_matrix
from .reading import columns
from .reading.columns import as_frame
from .reading.labels import at_limits
from .reading.table import Table


@dataclass(frozen=True, eq=False)
class NewRows:
    """The rows' fixed effects, and all that the rest of them is read from."""

    design: Design
    X: Array
    index: pd.Index | None
    table: Table | None = None  # None if the caller gave a design matrix
    # Values for keywords such as ``time``, where the fit's own column is not to be used
    given: dict[str, Any] = field(default_factory=dict)
    own: bool = False  # whether these are the fit's rows after all
    code: Callable[[patsy.DesignInfo, Table], Array] = new_matrix

    @classmethod
    def of(
        cls, design: Design, exog: Any, transform: bool, given: dict[str, Any]
    ) -> NewRows:
        """Read a caller's rows; ``exog=None`` stands for those of the fit."""
        if unknown := sorted(set(given) - {*ROLES, "exog_re", "exog_scale"}):
            raise TypeError(
                f"Unknown keyword for a prediction: {columns.few(unknown)}."
            )
        given = {role: values for role, values in given.items() if values is not None}
        if exog is None:
            if given:
                raise ValueError(
                    f"{columns.few(list(given))} describes new rows, so give exog too."
                )
            return cls(design, design.require_rows().X, design.index, own=True)
        if design.formulas is not None and transform:
            table = Table(_frame(exog, design.formulas.fixed))
            X = _reduced(design, new_matrix(design.formulas.fixed, table))
            return cls(design, X, table.index, table, given)
        X = fixed_matrix(design, exog)
        labelled = isinstance(exog, pd.DataFrame | pd.Series)
        index = exog.index if labelled and len(exog) == len(X) else None
        return cls(design, X, index, given=given)

    def rows(
        self,
        by_group: bool,
        serial: Correlation | None,
        scales: bool,
        known: Collection[str] | None = None,
    ) -> tuple[Rows, Array, Array]:
        """Return the complete rows, their mask, and their unseen subgroups.

        A new group or outer level has the code -1, as has every row unless
        ``by_group``. ``scales`` asks for what the spread of a row's error depends on:
        its weight, level of ``var_groups`` and columns, and the stratum of a new group.
        ``known`` names the components and outer factors whose levels are looked up.
        By default those are all of them if ``by_group``, and else none.

        The last result, times the components' variances, is what the subgroups that
        the fit has not seen add to each row's variance. It has a column for each
        component, or with ``slopes`` one for each entry of their covariance's lower
        triangle, by rows.
        """
        design, count = self.design, len(self.X)
        if known is None:
            known = [own.name for own in design.components] * by_group
            known += [own.name for own in design.outer] * by_group
        if self.own:
            return self._own_rows(by_group, serial, known)
        group, gaps, more = np.full(count, -1), np.zeros(count, bool), dict[str, Any]()
        if by_group:
            group, gaps = self._groups()
        if design.visits is not None:
            more["time"] = self.coded("time")
        elif by_group and serial is not None:
            more["time"] = self._times(group, serial)
        for role in ("weights", "var_groups"):
            if scales and role in design.given:
                more[FIELDS[role]] = self.coded(role)
        if design.strata is not None:
            more["stratum"] = self._strata(group, gaps, needed=scales)
        for codes in (more[name] for name in ("level", "stratum") if name in more):
            gaps = gaps | (codes < 0)
        asked = {
            key: self._of_part(own)
            for key, own in design.columns.items()
            if scales or not own.part.errors_only
        }
        parts = [
            part.new_columns(self.table, np.where(part.name in known, group, -1))
            for part in design.components
        ]
        V = np.hstack([np.zeros((count, 0)), *(own for own, _ in parts)])
        unseen = np.hstack([np.zeros((count, 0)), *(new for _, new in parts)])
        outer = tuple(self._outer(f, f.name in known) for f in design.outer)
        y, Z = np.zeros(count), self._random()
        rows = Rows(y, self.X, Z, V, group, outer=outer, columns=asked, **more)
        complete = ~gaps
        matrices = (self.X, Z, V, unseen, *asked.values(), *(f.Z for f in outer))
        for values in (*matrices, *more.values()):
            finite = np.isfinite(values)
            complete &= finite if finite.ndim == 1 else finite.all(axis=1)
        return rows.take(complete), complete, unseen[complete]

    def _own_rows(
        self, by_group: bool, serial: Correlation | None, known: Collection[str]
    ) -> tuple[Rows, Array, Array]:
        rows, count = self.design.timed_rows(serial), len(self.X)
        new = np.full(count, -1)
        outer = tuple(
            own if factor.name in known else Outer(own.Z, new)
            for factor, own in zip(self.design.outer, rows.outer, strict=True)
        )
        rows = replace(rows, group=rows.group if by_group else new, outer=outer)
        slopes = [len(part.slopes) or 1 for part in self.design.components]
        unseen = np.zeros((count, sum(k * (k + 1) // 2 for k in slopes)))
        return rows, np.ones(count, bool), unseen

    def _has(self, role: str) -> bool:
        """Whether the new rows have values for a keyword."""
        source = self.design.sources.get(role)
        in_table = self.table is not None and source and source in self.table
        return role in self.given or bool(in_table)

    def _strata(self, group: Array, gaps: Array, needed: bool) -> Array:
        """Return each row's stratum, or -1 where it is missing.

        A known group keeps the stratum that it had in the fit. The mean of a new
        group does not depend on its stratum, so unless that is ``needed`` the first
        one stands in for it.
        """
        design, stratum = self.design, np.zeros(len(group), np.int64)
        forgotten = design.rows is None and design.stored_strata is None
        if self._has("strata"):
            stratum = self.coded("strata")
            stratum = stratum if needed else stratum.clip(0)
        elif needed:
            if self._has("groups"):
                group, gaps = self._groups()
            if forgotten or (group[~gaps] < 0).any():
                self.column("strata")  # which says how to give it
        if forgotten:
            return stratum
        return np.where(group < 0, stratum, np.asarray(design.group_strata)[group])

    def column(self, role: str) -> pd.Series:
        """Find a role's values among the keywords, or in its column of the data."""
        source: Any = self.given.get(role, self.design.sources.get(role))
        table, count = self.table, len(self.X)
        if table is None:
            table = Table.without_columns(self.index, count)
        if isinstance(source, str) and source in table:
            return table[source]
        if role not in self.given:
            named = f"a column {source!r} or " if source else ""
            raise ValueError(
                f"This prediction needs the new rows' {role}: give {named}the keyword "
                f"{role}=."
            )
        if not pd.api.types.is_list_like(source):
            return columns.vector([source] * count, role)
        values = columns.vector(source, role) if self.index is None else source
        return table.lookup(values, role)

    def coded(self, role: str) -> Array:
        """Return a role's values as `Rows` holds them."""
        values = self.column(role)
        found = keywords.coded(role, values, self.design.labels_of(role))
        if role == "weights" and (found <= 0).any():
            named = f", but {values.name} has" if values.name else ", not"
            raise ValueError(
                f"weights must be positive{named} {found[found <= 0][0]:g}."
            )
        return found

    def _matrices(self, infos: Iterable[patsy.DesignInfo], table: Table) -> Array:
        return np.hstack([self.code(info, table) for info in infos])

    def _groups(self) -> tuple[Array, Array]:
        """Return the rows' groups, and the rows that have none."""
        unit = self.design.formulas.unit if self.design.formulas else None
        if unit is None or self.table is None or "groups" in self.given:
            labels = self.column("groups")
            named = labels.rename(labels.name or "groups")
            return places(named, self.design.labels), columns.gaps(labels)
        return unit.new_codes(self.table)

    def _outer(self, factor: OuterFactor, by_group: bool) -> Outer:
        """Return a factor's effects and levels; a row with no level has NaN."""
        assert factor.grouping is not None
        table = needs_table(self.table)
        Z, code = self._matrices(factor.infos, table), np.full(len(table), -1)
        if by_group:
            code, gaps = factor.grouping.new_codes(table)
            Z[gaps] = np.nan
        return Outer(Z, code)

    def _given_matrix(self, keyword: str, names: list[str]) -> Array:
        found, count = _matrix(self.given[keyword], names, keyword), len(self.X)
        if len(found) != count:
            raise ValueError(f"{keyword} has {len(found)} rows, but exog has {count}.")
        return found

    def _random(self) -> Array:
        design = self.design
        if "exog_re" in self.given:
            return self._given_matrix("exog_re", design.z_names)
        if self.table is not None and design.formulas is not None:
            return self._matrices(design.formulas.random, self.table)
        constant = design.rows is not None and (design.rows.Z == 1).all()
        if not (constant or design.z_names in ([], ["Group Var"])):
            raise ValueError(
                "This prediction needs the new rows' random-effects design: give "
                "exog_re=."
            )
        return np.ones((len(self.X), len(design.z_names)))

    def _of_part(self, own: PartColumns) -> Array:
        part, keyword = own.part, own.part.matrix_keyword
        if keyword is not None and keyword in self.given:
            return self._given_matrix(keyword, list(part.columns))
        if self.table is None or own.info is None:
            way = f"{keyword}=" if keyword else "a data frame, with transform=True"
            raise ValueError(
                f"This prediction needs the new rows' {part.title}: give {way}."
            )
        return self.code(own.info, self.table)[:, 1:]

    def _times(self, group: Array, serial: Correlation) -> Array:
        """Return the times; without any, new rows follow their group's last."""
        if "time" not in self.design.given or not serial.uses_time:
            place = pd.Series(group).groupby(group).cumcount()
            return self.design.sizes[group] + place.to_numpy(float)
        time = self.coded("time")
        if self.design.time_levels is not None:
            return time
        fitted = self.design.require_rows()
        assert fitted.time is not None
        lag = time - fitted.time[fitted.first_rows][group]
        broken = (np.abs(lag - np.rint(lag)) > 1e-8) & (group >= 0)
        if serial.whole_times and broken.any():
            raise ValueError(
                f"{serial!r} needs whole-number times, not {time[broken][0]:g}."
            )
        return time


def fixed_matrix(design: Design, exog: Any) -> Array:
    """Return the caller's design matrix, which may have the aliased columns or not."""
    aliasing = design.aliasing
    if aliasing is None or np.shape(exog)[-1:] != (len(aliasing.names),):
        return _matrix(exog, design.x_names, "exog")
    return _reduced(design, _matrix(exog, aliasing.names, "exog"))


def _reduced(design: Design, X: Array) -> Array:
    """Leave out the aliased columns; a row that depends on them becomes NaN."""
    if design.aliasing is not None and (lost := ~design.estimable(X)).any():
        warn(
            f"The mean of {lost.sum()} of the {len(X)} new rows cannot be estimated, "
            f"and is NaN; the first is at position {lost.argmax()}. The fit had no "
            "rows with that combination of predictors, and dropped "
            f"{columns.few(design.aliased)}."
        )
    return design.reduced(X)


def _frame(exog: Any, info: patsy.DesignInfo) -> pd.DataFrame:
    """Return the new data; a Series is one row, unless it is named as a column."""
    if isinstance(exog, pd.Series):
        is_column = any(exog.name in factor.columns for factor in info.factor_infos)
        return exog.to_frame() if is_column else as_frame(exog)
    if isinstance(exog, list | np.ndarray) and not np.asarray(exog).dtype.names:
        raise ValueError(
            "The model has a formula, so exog must be a data frame or a dict of "
            "columns. For a design matrix, pass transform=False."
        )
    return as_frame(exog)


def _matrix(values: Any, names: list[str], what: str) -> Array:
    if (
        isinstance(values, pd.DataFrame)
        and sorted(map(str, values.columns)) == sorted(names)
        and len(set(names)) == len(names)
    ):
        values = values.rename(columns=str)[names]
    found = as_matrix(values, what)[0]
    found = found.T if np.ndim(values) == 1 and len(names) > 1 else found
    if found.shape[1] != len(names):
        raise ValueError(
            f"{what} has {found.shape[1]} columns, but the model has {len(names)}: "
            f"{columns.few(names, 10)}."
        )
    return found


class NewGroups(NamedTuple):
    """The complete rows of new groups, and the fit's model adapted to them."""

    rows: Rows
    layout: Layout  # the fit's, with the new numbers of subgroups and outer levels
    labels: pd.Index  # of the groups, sorted
    outer_labels: list[pd.Index]  # of the levels of each outer factor
    complete: Array  # which rows of the frame were kept
    index: pd.Index  # of all rows of the frame


def read_groups(
    design: Design, layout: Layout, data: Any, given: dict[str, Any], response: bool
) -> NewGroups:
    """Read new groups from a frame, and leave out the rows with a missing value.

    ``given`` holds keywords such as ``groups`` and ``limits``, for values that are
    not in the columns that the fit used. Without ``response``, ``rows.y`` is 0.
    """
    if design.formulas is None:
        raise ValueError(
            "New groups are read through the model's formula, and this model was made "
            "from arrays. Build it with mixedlm()."
        )
    if data is None:
        raise ValueError("data must be a data frame of the new groups' rows.")
    given = dict(given)
    limits, new = given.pop("limits", None), NewRows.of(design, data, True, given)
    assert new.table is not None
    table, (rows, coded, _) = new.table, new.rows(False, None, scales=True)
    y = read_response(design, table) if response else np.zeros(len(table))
    if response:
        _warn_of_undefined(design, table, ~coded & ~np.isnan(y))
    by_bar = design.formulas.unit if "groups" not in new.given else None
    labels = None if by_bar else new.column("groups")
    groupings = [by_bar, *(factor.grouping for factor in design.outer)]
    groupings += [getattr(part, "grouping", None) for part in design.components]
    keep = coded & ~np.isnan(y) & (labels is None or ~columns.gaps(labels))
    for part in (f for grouping in groupings if grouping for f in grouping.factors):
        keep &= part.new_value(table)[1]
    if not keep.any():
        raise ValueError("No row of data has all the values that the model needs.")

    kept = Table(table.frame[keep])
    if by_bar is not None:
        unit, group = _regrouped(by_bar, kept)
        names = unit.labels
    else:
        group, names = keywords.group_codes(columns.take(labels, keep))
    rows = replace(rows.take(keep[coded], group), y=y[keep])
    factor = design.formulas.response if response else None
    from_single = factor is not None and factor.reads_single(table)
    rows = with_limits(rows, design, limits, table, keep, from_single)
    rows, layout = with_components(rows, layout, design, kept)
    outer = [_regrouped(f.grouping, kept) for f in design.outer if f.grouping]
    pairs = zip(rows.outer, outer, strict=True)
    rows = replace(rows, outer=tuple(Outer(own.Z, code) for own, (_, code) in pairs))
    counts = zip(layout.outer, outer, strict=True)
    layout = layout.swapped(*(replace(p, levels=len(g.labels)) for p, (g, _) in counts))

    serial = layout.errors.correlation
    if serial is not None and design.visits is None:
        time = rows.place
        if serial.uses_time and "time" in design.given:
            time = new.coded("time")[keep]
        rows = replace(rows, time=time)
    named = replace(design, rows=rows, labels=names, index=kept.index, frame=kept.frame)
    _check(named, rows)
    if serial is not None:
        check_times(named, rows, serial)
    levels = [own.labels for own, _ in outer]
    return NewGroups(rows, layout, names, levels, keep, table.index)


def read_response(design: Design, table: Table) -> Array:
    """Return the response of the new rows, with NaN where it is missing."""
    assert design.formulas is not None
    if (factor := design.formulas.response) is None:
        raise ValueError(
            "These results were saved by an earlier release, which did not keep how "
            "the response is computed. Refit the model."
        )
    y, (value, present) = np.full(len(table), np.nan), factor.new_value(table)
    if value is not None:
        y[present] = value.numbers(f"The response {factor.code!r}")[:, 0]
    if factor.needs_its_columns and (lost := factor.present(table) & ~present).any():
        raise ValueError(
            f"{factor.code} is NaN in row {columns.few(table.index[lost][:1])}, where "
            "its columns have values, so the model holds that response impossible. "
            "Correct the value, or drop the row."
        )
    return y


def _warn_of_undefined(design: Design, table: Table, left_out: Array) -> None:
    """Warn of rows that a log-likelihood omits, though they lack no value."""
    read = [*design.sources.values(), *(n for f in design.factors for n in f.columns)]
    for name in (name for name in read if name in table):
        left_out = left_out & ~columns.gaps(table[name])
    if left_out.any():
        warn(
            f"{left_out.sum()} row(s) are left out, since a term of the model is NaN "
            f"or infinite there, as in row {columns.few(table.index[left_out][:1])}."
        )


def _regrouped(grouping: Grouping, table: Table) -> tuple[Grouping, Array]:
    """Return a grouping factor with the levels of these rows, and each row's level."""
    every = np.ones(len(table), bool)
    labels = [f.value(table, every).labels(f.code) for f in grouping.factors]
    return Grouping.of(grouping.factors, [columns.codes(own) for own in labels])


def with_limits(
    rows: Rows,
    design: Design,
    limits: Any,
    table: Table,
    keep: Array,
    from_single: bool,
) -> Rows:
    """Give the kept rows of a table their limits: the caller's, or else the fit's."""
    sides = design.limits if limits is None else split(limits)
    if not sides:
        return rows
    if any(source is None for source in sides.values()):
        raise ValueError(
            "The fit's limits were given as a value for each row. Give those of the "
            "new rows with the keyword limits=(lower, upper)."
        )
    found = {
        side: columns.take(keywords.look_up(table, source, side), keep)
        for side, source in sides.items()
    }
    lower, upper = bounds(found, len(rows.y))
    y = at_limits(rows.y, lower, upper, from_single)
    return replace(rows, y=y, lower=lower, upper=upper)


def with_components(
    rows: Rows, layout: Layout, design: Design, table: Table
) -> tuple[Rows, Layout]:
    """Give the new groups' own subgroups their columns of the variance components."""
    if (fitted := layout.errors.components) is None:
        return rows, layout
    pieces, every = [], np.ones(len(table), bool)
    for part in design.components:
        assert part.info is not None
        if isinstance(part, Subgroups):
            grouping, level = _regrouped(part.grouping, table)
            if (owner := owners(level, rows.group)) is None:
                raise ValueError(
                    f"{grouping.name} is nested in the groups of the fit, but in these "
                    "data one of its levels lies in several groups. Correct its labels."
                )
            own = Subgroups.of(part.info, part.picked, grouping, owner)
            pieces.append(own.spread(new_matrix(part.info, table), level))
        else:
            values = {f.code: f.value(table, every) for f in part.info.factor_infos}
            terms = list(part.info.terms)
            pieces.append(from_terms(part.name, terms, values, rows.group)[1])
    V = np.hstack(pieces)
    owner = np.repeat(np.arange(len(pieces)), [own.shape[1] for own in pieces])
    resized = replace(fitted, owner=owner, width=0)
    if fitted.width and (width := widest(V, rows.group, resized.sets)) <= FEW:
        resized = replace(resized, width=width)
    errors = replace(layout.errors, components=resized)
    return replace(rows, V=V), layout.swapped(errors)


def _check(design: Design, rows: Rows) -> None:
    """Refuse what would give a likelihood of NaN, or one for the wrong stratum."""
    for name, values in ((design.y_name, rows.y), ("time", rows.time)):
        if values is not None and not (finite := np.isfinite(values)).all():
            raise ValueError(
                f"{name} is missing or infinite in {design.where(int(finite.argmin()))}"
                ". Correct the value, or drop the row."
            )
    if rows.stratum is not None:
        mixed = rows.stratum != rows.stratum[rows.first_rows][rows.group]
        if mixed.any():
            raise ValueError(
                "strata must be constant within a group, but it changes at "
                f"{design.where(int(mixed.argmax()))}. Correct the data."
            )
