"""A row for every subject and visit, in their own arm and in the reference arm.

A missed visit has no row in the data. Each column that the model reads is known there
if it depends only on the subject, or only on the visit and the arm.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..core.data.rows import Rows
from ..core.numerics.linalg import Array
from ..core.parts.layout import Layout
from ..fitted.fitted_model import FittedModel
from ..inputs.assembly.design import FIELDS, Design
from ..inputs.new_rows import NewRows, read_response, with_components, with_limits
from ..inputs.reading import columns
from ..inputs.reading.table import Table
from ..inputs.reading.text import few
from .schedule import Schedule, Source, check_distinct

_BY_CHANCE = 1e-3  # a less likely imbalance between the arms is taken to be by design


@dataclass(frozen=True, eq=False)
class CompletedColumn:
    """A column at every visit, as the rows (subjects, visits) that hold its values."""

    values: pd.Series
    own: Array
    in_reference: Array  # had the subject been in the reference arm

    @classmethod
    def of(cls, schedule: Schedule, values: pd.Series, what: str) -> CompletedColumn:
        """Fill in the missed visits, or say which one cannot be known."""
        code = np.append(columns.factorize(values)[0], -1)
        row = np.where(code[schedule.row] < 0, -1, schedule.row)
        subject, visit = np.divmod(np.arange(row.size).reshape(row.shape), row.shape[1])
        arm = schedule.arm[subject]
        designed = [visit, arm, arm * row.shape[1] + visit]
        by_design = [_shared_row(row, code, key) for key in designed]
        own, of_subject = row, _shared_row(row, code, subject)
        for found in (of_subject, *by_design):
            own = own if found is None else np.where(own < 0, found, own)
        if of_subject is not None:  # a row at no visit may still describe its subject
            anywhere, has = np.full(len(row), -1), np.flatnonzero(code >= 0)
            anywhere[schedule.subject[has]] = has
            own = np.where(own < 0, anywhere[:, None], own)
        if (own < 0).any():
            i, j = np.argwhere(own < 0)[0]
            raise ValueError(
                f"{what} is unknown for the subject {few(schedule.subjects[[i]])} at "
                f"{schedule.visits.name} {few(schedule.visits[[j]])}: it has no value "
                "there, and neither the subject nor the visit determines it. Use its "
                "baseline value, or pass data= with a row that gives it for each "
                "missed visit."
            )
        control = own[~schedule.treated]
        uniform = (code[control] == code[control[0]]).all()
        # A dose, or its product with a covariate, is 0 throughout the reference arm. A
        # rare diagnosis may be too, but then by chance.
        share = (code[own[schedule.treated]] != code[control[0]]).any(axis=1).mean()
        apart = (1 - share) ** len(control) < _BY_CHANCE
        follows_arm = uniform and (apart or by_design[-1] is not None)
        in_reference = np.tile(control[0], (len(own), 1)) if follows_arm else own
        return cls(values, own, in_reference)

    def stacked(self) -> pd.Series:
        """Return the values in the subjects' own arms, and then in the reference."""
        rows = np.append(self.own, self.in_reference)
        return self.values.iloc[rows].reset_index(drop=True)


def _shared_row(row: Array, code: Array, key: Array) -> Array | None:
    """Return a row with the same key as each visit, if the key determines the value."""
    known, found = row >= 0, np.full(key.max() + 1, -1)
    found[key[known]] = row[known]
    return found[key] if (code[found[key]] == code[row])[known].all() else None


def _roles(fitted: FittedModel) -> list[str]:
    """Name the keywords whose values the model needs at a missed visit."""
    serial = fitted.layout.errors.correlation
    timed = serial is not None and serial.uses_time
    return [r for r in FIELDS if r in fitted.design.given and (timed or r != "time")]


def model_columns(fitted: FittedModel) -> dict[str, bool]:
    """Name the columns that the model reads; true if it knows only the fit's values."""
    design, table = fitted.design, Table(fitted.design.frame)
    names = {name: False for factor in design.factors for name in factor.columns}
    for role in _roles(fitted):
        if role in design.sources:
            names[design.sources[role]] = design.labels_of(role) is not None
    assert design.formulas is not None
    for factor, info in design.formulas.fixed.factor_infos.items():
        for name in (name for name in factor.columns if info.categories):
            levels = columns.factorize(table[name])[1]
            names[name] |= len(levels) == len(info.categories)
    return names


def _new_rows(fitted: FittedModel, schedule: Schedule) -> NewRows:
    """Return all visits in the subjects' own arms, and then all in the reference."""
    design = fitted.design
    assert design.formulas is not None
    count = len(schedule.subject)

    def named(name: str) -> pd.Series:
        values = schedule.column(name, "The model's variable")
        return CompletedColumn.of(schedule, values, f"The covariate {name!r}").stacked()

    def unnamed(values: Any, role: str) -> pd.Series:
        padded = pd.Series(values).reindex(range(count))
        what = f"{role}, which was not given as the name of a column,"
        return CompletedColumn.of(schedule, padded, what).stacked()

    for factor in design.factors:
        for name in factor.outside:
            raise ValueError(
                f"{name} in the formula is not a column of the data, so it is unknown "
                "at missed visits. Make it a column, and refit."
            )
    roles = [role for role in _roles(fitted) if role not in design.sources]
    given: dict[str, Any] = {r: unnamed(design.values_of(r), r) for r in roles}
    subject = np.tile(np.arange(len(schedule.subjects)).repeat(len(schedule.visits)), 2)
    if design.formulas.unit is None:
        given["groups"] = pd.Series(schedule.subjects[subject])
    for key, asked in design.columns.items():
        if asked.info is None and (keyword := asked.part.matrix_keyword):
            own = design.require_rows().columns[key].T
            given[keyword] = np.column_stack([unnamed(w, keyword) for w in own])
    names = model_columns(fitted)
    frame = pd.DataFrame({name: named(name) for name in names}, range(len(subject)))
    return NewRows.of(design, frame, True, given)


def all_rows(fitted: FittedModel, schedule: Schedule) -> tuple[Rows, Layout]:
    """Return the coded rows of shape (own arm or reference, subjects, visits), flat.

    Their layout has room for the subgroups that the fit has not seen.
    """
    design, serial = fitted.design, fitted.layout.errors.correlation
    uses_time = serial is not None and serial.uses_time
    new = _new_rows(fitted, schedule)
    rows, complete, _ = new.rows(True, serial, True)
    if not complete.all():
        shape = (2, *schedule.row.shape)
        in_reference, i, j = np.unravel_index(complete.argmin(), shape)
        raise ValueError(
            f"The model gives no mean for the subject {few(schedule.subjects[[i]])} at "
            f"{schedule.visits.name} {few(schedule.visits[[j]])}"
            f"{' in the reference arm' * int(in_reference)}: a term of the formula is "
            "missing there, or cannot be estimated. Simplify the formula, or drop that "
            "visit."
        )
    seen, fit_rows = np.flatnonzero(schedule.observed), schedule.row[schedule.observed]
    if rows.stratum is not None:
        rows = replace(rows, stratum=_strata(schedule, rows.stratum))
    subject, visit = np.divmod(np.arange(len(complete)), len(schedule.visits))
    rows = replace(rows, group=subject % len(schedule.subjects))
    assert new.table is not None
    rows, layout = with_components(rows, fitted.layout, design, new.table)
    if serial is None or (uses_time and "time" in design.given):
        return rows, layout
    if uses_time and (design.timed_rows(serial).time[fit_rows] != visit[seen]).any():  # type: ignore[index]
        raise ValueError(
            f"{serial!r} was fitted without time=, so it took a subject's rows as "
            "consecutive visits, and they are not. Refit with time= as the number of "
            "the visit."
        )
    return replace(rows, time=1.0 * visit), layout


def has_response(design: Design, table: Table) -> Array:
    """Mark the rows that have all that the response is computed from."""
    assert design.formulas is not None
    response = design.formulas.response
    names = [design.y_name] if response is None else response.columns
    if not (names and all(name in table for name in names)):
        return np.zeros(len(table), bool)
    return ~np.any([columns.gaps(table[name]) for name in names], axis=0)


def outside_the_fit(design: Design, schedule: Schedule) -> list[Source]:
    """Return the rows that have a response, at visits where the fit has none."""
    free, found = np.pad(~schedule.observed, (0, 1)), []  # with room for a place of -1
    for table, subject, visit in schedule.sources[1:]:
        if (at := free[subject, visit] & has_response(design, table)).any():
            found.append(Source(Table(table.frame[at]), subject[at], visit[at]))
            free[subject[at], visit[at]] = False
    return found


def with_responses(
    rows: Rows, design: Design, schedule: Schedule, retrieved: list[Source]
) -> Rows:
    """Give `all_rows` the fit's responses and limits, and those of other rows."""
    fit = design.require_rows()
    pieces = [(fit, schedule.sources[0])]
    for source in retrieved:
        check_distinct(source.subject, source.visit, schedule.subjects, schedule.visits)
        if None in design.limits.values():
            raise ValueError(
                "retrieved=True needs the limits of the retrieved values. Refit with "
                "limits as numbers or as names of columns."
            )
        table, every = source.table, np.ones(len(source.table), bool)
        own = replace(fit, y=read_response(design, table))
        if len(bad := source.subject[~np.isfinite(own.y)]):
            raise ValueError(
                f"A retrieved value of {design.y_name} is not finite, for the subject "
                f"{few(schedule.subjects[bad[:1]])}. Correct it, or make it missing."
            )
        single = design.formulas.response.reads_single(table)  # type: ignore[union-attr]
        pieces.append((with_limits(own, design, None, table, every, single), source))
    found = {}
    for name, otherwise in {"y": np.nan, "lower": -np.inf, "upper": np.inf}.items():
        if getattr(fit, name) is not None:
            values = np.full((2, *schedule.row.shape), otherwise)
            for own, source in pieces:
                values[:, source.subject, source.visit] = getattr(own, name)
            found[name] = values.ravel()
    return replace(rows, **found)  # type: ignore[arg-type]


def _strata(schedule: Schedule, stratum: Array) -> Array:
    """Give the second half of the rows the reference arm's stratum, if it has one."""
    own = np.split(stratum, 2)[0]
    control = np.unique(own.reshape(schedule.row.shape)[~schedule.treated])
    return np.append(own, np.full(len(own), control[0]) if len(control) == 1 else own)
