"""Who was seen at which visit: the subjects, their arms and their dropout."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..core.numerics.linalg import Array
from ..inputs.assembly.design import Design
from ..inputs.formulas.matching import place, places
from ..inputs.reading import columns
from ..inputs.reading.columns import as_frame
from ..inputs.reading.table import Table
from ..inputs.reading.text import few
from ..inputs.reading.visits import visit_codes
from ..tables import ReportFrame

# With more visits than this many times a subject's most, the column is a clock.
_MOST_VISITS_FOR_EACH_SEEN = 3


@dataclass(frozen=True, eq=False)
class Schedule:
    """The table of subjects by visits, and the rows that describe its entries.

    The rows are those of the fit, followed by any that the caller gave for missed
    visits. The subjects are the fit's groups, followed by any that were never seen.
    """

    tables: tuple[Table, ...]  # the fit's rows, and the caller's others
    extra: Array  # which of the caller's other rows are used
    subjects: pd.Index
    visits: pd.Index  # in order, and named for their column, as the arms are
    arms: pd.Index
    reference: int  # its place among the arms
    arm: Array  # each subject's place among the arms
    row: Array  # (subjects, visits): the row for each visit, or -1

    @classmethod
    def of(
        cls, design: Design, arm: Any, visit: Any, reference: Any, data: Any
    ) -> Schedule:
        """Read the subjects, visits and arms, and refuse what is not such a trial."""
        subject, subjects = design.require_rows().group, design.labels
        tables = [Table(design.frame)]
        own = _column(tables[0], visit, "visit", complete=True)
        place, visits = _visits(own, subject, visit)
        _check_distinct(subject, place, subjects, visits)
        extra = np.zeros(0, int)
        if data is not None:
            tables.append(table := Table(as_frame(data)))
            more, subjects = _subjects(design, table)
            values = _column(table, visit, "visit", complete=True)
            when = places(values, visits, f"In data, {visit}")
            _check_distinct(more, when, subjects, visits)
            seen = np.isin(more * len(visits) + when, subject * len(visits) + place)
            extra = np.flatnonzero(~seen)
            subject, place = np.r_[subject, more[extra]], np.r_[place, when[extra]]
        row = np.full((len(subjects), len(visits)), -1)
        row[subject, place] = np.arange(len(subject))
        _column(tables[0], arm, "arm")
        code, arms = _arms(_joined(tables, extra, arm), subject, subjects, arm)
        control = _reference(reference, arms)
        return cls(tuple(tables), extra, subjects, visits, arms, control, code, row)

    def column(self, name: Any, role: str) -> pd.Series:
        """Return a column over all the rows."""
        _column(self.tables[0], name, role)
        return _joined(self.tables, self.extra, name)

    @cached_property
    def observed(self) -> Array:
        """Which visits (subjects, visits) have a response in the fit."""
        return (self.row >= 0) & (self.row < len(self.tables[0]))

    @cached_property
    def last(self) -> Array:
        """Each subject's last observed visit, or -1."""
        return (self.observed * np.arange(1, len(self.visits) + 1)).max(axis=1) - 1

    @cached_property
    def after_dropout(self) -> Array:
        """Which visits (subjects, visits) come after the subject's last."""
        return np.arange(len(self.visits)) > self.last[:, None]

    @cached_property
    def treated(self) -> Array:
        """Which subjects are in an arm other than the reference."""
        return self.arm != self.reference

    def dropouts(self) -> ReportFrame:
        """Count the subjects who left each arm, by their last visit."""
        left, gaps = self.after_dropout[:, -1], ~self.observed & ~self.after_dropout
        marks = {"subjects": left | True, "completed": ~left, "left": left}
        if (self.last < 0).any():
            marks["never seen"] = self.last < 0
        for j, label in enumerate(self.visits[:-1]):
            marks[f"left after {label}"] = self.last == j
        marks["with a gap"] = gaps.sum(axis=1) > 0
        counts = {
            name: np.bincount(self.arm[mark], minlength=len(self.arms))
            for name, mark in marks.items()
        }
        note = (
            f"Subjects who left are counted by their last observed {self.visits.name}. "
            "A gap is a missed visit before that."
        )
        return ReportFrame.of(counts, self.arms, [note])


def _column(table: Table, name: Any, role: str, complete: bool = False) -> pd.Series:
    if not isinstance(name, str) or name not in table:
        shown = repr(name) if np.isscalar(name) else f"a {type(name).__name__}"
        raise ValueError(
            f"{role} must name a column of the data, not {shown}. The columns are: "
            f"{few(list(table.frame.columns), 20)}."
        )
    if complete and (gaps := columns.gaps(table[name])).any():
        raise ValueError(
            f"The {role} {name!r} is missing in row {few(table.index[gaps][:1])}. Fill "
            "it in, or drop that row."
        )
    return table[name]


def _joined(tables: Any, extra: Array, name: Any) -> pd.Series:
    """Return the fit's values and then the caller's, which are NaN without a column."""
    own = tables[0][name]
    if len(extra) == 0:
        return own
    if name not in tables[1]:
        return own.reindex(range(len(own) + len(extra)))
    more = tables[1][name].iloc[extra]
    if isinstance(own.dtype, pd.CategoricalDtype):
        new = pd.Index(more.dropna().astype(object)).difference(own.cat.categories)
        own = own.cat.add_categories(new)
        more = more.astype(object).astype(own.dtype)
    return columns.plain(pd.concat([own, more], ignore_index=True))


def _subjects(design: Design, table: Table) -> tuple[Array, pd.Index]:
    """Return the subject of each of the caller's rows, and all the subjects."""
    assert design.formulas is not None
    if (unit := design.formulas.unit) is not None:
        names = [name for factor in unit.factors for name in factor.columns]
    else:
        names = [design.sources.get("groups")]
    if None in names:
        raise ValueError(
            "data= needs the subjects in a column. Refit with groups as a column name."
        )
    parts = [_column(table, name, "subject", complete=True) for name in names]
    labels = parts[0] if len(parts) == 1 else pd.Series(zip(*parts, strict=True))
    code = places(labels, design.labels) if unit is None else unit.new_codes(table)[0]
    new, unseen = columns.codes(labels[code < 0])
    if len(unseen) and design.outer:
        raise ValueError(
            f"The subject {few(unseen[:1])} of data has no observed visit, which is "
            f"not supported beside the factor {design.outer[0].name!r}. Drop them."
        )
    code[code < 0] = len(design.labels) + new
    return code, design.labels.append(unseen) if len(unseen) else design.labels


def _visits(values: pd.Series, subject: Array, name: str) -> tuple[Array, pd.Index]:
    """Return each row's place among the visits, and the visits in order of time."""
    count = len(columns.factorize(values)[1])
    if count > _MOST_VISITS_FOR_EACH_SEEN * (most := np.bincount(subject).max()):
        raise ValueError(
            f"The visit {name!r} takes {count:,} values, but no subject has more "
            f"than {most} rows. Give a column of planned visits, not of actual times."
        )
    code, labels = visit_codes(values, repr(name))
    return code, labels.rename(name)


def _check_distinct(
    subject: Array, place: Array, subjects: pd.Index, visits: pd.Index
) -> None:
    repeated = pd.Index(subject * len(visits) + place).duplicated()
    if repeated.any():
        row = repeated.argmax()
        raise ValueError(
            f"The subject {few(subjects[[subject[row]]])} has more than one row at "
            f"{visits.name} {few(visits[[place[row]]])}. Drop or average the duplicate "
            "visit, and refit."
        )


def _arms(
    values: pd.Series, subject: Array, subjects: pd.Index, name: str
) -> tuple[Array, pd.Index]:
    """Return each subject's place among the arms, and the arms."""
    code, arms = columns.codes(values, keep_order=True)
    arm = np.full(len(subjects), -1)
    np.maximum.at(arm, subject, code)
    if (arm < 0).any():
        raise ValueError(
            f"The arm {name!r} is missing for the subject {few(subjects[arm < 0][:1])}."
        )
    if (changes := (code >= 0) & (code != arm[subject])).any():
        row = changes.argmax()
        raise ValueError(
            f"The subject {few(subjects[[subject[row]]])} changes arm: {name!r} is "
            f"both {few(arms[[code[row]]])} and {few(arms[[arm[subject[row]]]])}. Give "
            "the arm to which each subject was randomised."
        )
    if len(arms) < 2:
        raise ValueError(f"{name!r} has only the arm {few(arms)}, so none to compare.")
    return arm, arms.rename(name)


def _reference(reference: Any, arms: pd.Index) -> int:
    if (found := place(reference, arms)) < 0:
        raise ValueError(
            f"reference is {reference!r}, which is not an arm. The arms in "
            f"{arms.name!r} are {few(arms, 10)}."
        )
    return found
