"""Who was seen at which visit: the subjects, their arms and their dropout."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.numerics.linalg import Array
from ..inputs.assembly.design import GROUPS, Design
from ..inputs.formulas.matching import place, places
from ..inputs.reading import columns
from ..inputs.reading.columns import as_frame
from ..inputs.reading.table import Table
from ..inputs.reading.text import few
from ..inputs.reading.visits import visit_codes
from ..tables import ReportFrame

# With more visits than this many times a subject's most, the column is a clock.
_MOST_VISITS_FOR_EACH_SEEN = 3


class Source(NamedTuple):
    """A table, with each row's place among the subjects and the visits, or -1."""

    table: Table
    subject: Array
    visit: Array


@dataclass(frozen=True, eq=False)
class Schedule:
    """The table of subjects by visits, and the rows that describe its entries.

    The rows are those of the fit, followed by any for missed visits: the caller's, and
    then those that the fit dropped. The subjects are the fit's groups, followed by any
    that were never seen.
    """

    sources: tuple[Source, ...]
    used: Array  # which of all their rows are the schedule's
    subjects: pd.Index
    visits: pd.Index  # in order, and named for their column, as the arms are
    arms: pd.Index
    reference: int  # its place among the arms
    arm: Array  # each subject's place among the arms
    row: Array  # (subjects, visits): the row for each visit, or -1
    subject: Array  # of each row; one of a subject never seen may be at no visit
    # The subjects who have only dropped rows and cannot be imputed, with the column
    # that each of them lacks.
    uncounted: dict[Any, str]

    @classmethod
    def of(
        cls,
        design: Design,
        arm: Any,
        visit: Any,
        reference: Any,
        data: Any,
        needed: dict[str, bool],
    ) -> Schedule:
        """Read the subjects, visits and arms, and refuse what is not such a trial.

        ``needed`` names the columns that a subject must have, and says whether each
        must hold one of the fit's own values.
        """
        subject, subjects = design.require_rows().group, design.labels
        fit, uncounted = Table(design.frame), dict[Any, str]()
        own = _column(fit, visit, "visit", complete=True)
        place, visits = _visits(own, subject, visit)
        check_distinct(subject, place, subjects, visits)
        _column(fit, arm, "arm")
        sources = [Source(fit, subject, place)]
        if data is not None:
            source, subjects = _of_data(design, Table(as_frame(data)), visits)
            sources.append(source)
        if design.dropped is not None:
            needed = needed | {arm: True}
            source, subjects, uncounted = _of_dropped(design, subjects, visits, needed)
            sources.append(source)
        subject, place = (np.concatenate([own[j] for own in sources]) for j in (1, 2))
        first = ~pd.MultiIndex.from_arrays([subject, place]).duplicated()
        never_seen = subject >= len(design.labels)
        used = np.where(place < 0, never_seen, first & (subject >= 0))
        subject, place = subject[used], place[used]
        row = np.full((len(subjects), len(visits)), -1)
        row[subject[place >= 0], place[place >= 0]] = np.flatnonzero(place >= 0)
        code, arms = _arms(_joined(sources, used, arm), subject, subjects, arm)
        trial = subjects, visits, arms, _reference(reference, arms), code
        return cls(tuple(sources), used, *trial, row, subject, uncounted)

    def column(self, name: Any, role: str) -> pd.Series:
        """Return a column over all the rows."""
        _column(self.sources[0].table, name, role)
        return _joined(self.sources, self.used, name)

    @cached_property
    def observed(self) -> Array:
        """Which visits (subjects, visits) have a response in the fit."""
        return (self.row >= 0) & (self.row < len(self.sources[0].table))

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

    @cached_property
    def left_treatment(self) -> Array:
        """Which subjects left an arm other than the reference."""
        return self.treated & self.after_dropout[:, -1]

    def dropouts(self, missing: Array) -> ReportFrame:
        """Count the subjects who left each arm, given the visits with no response."""
        left, gaps = self.after_dropout[:, -1], missing & ~self.after_dropout
        marks = {"subjects": left | True, "completed": ~left, "left": left}
        if (self.last < 0).any():
            marks["never seen"] = self.last < 0
        for j, label in enumerate(self.visits[:-1]):
            marks[f"left after {label}"] = self.last == j
        marks["with a gap"] = gaps.sum(axis=1) > 0
        if (retrieved := (self.after_dropout & ~missing).sum(axis=1) > 0).any():
            marks["retrieved"] = retrieved
        counts = {
            name: np.bincount(self.arm[mark], minlength=len(self.arms))
            for name, mark in marks.items()
        }
        note = (
            f"Subjects who left are counted by their last {self.visits.name} in the "
            "fit. A gap is a missed visit before that."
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


def _joined(sources: Sequence[Source], used: Array, name: Any) -> pd.Series:
    """Return the fit's values and then the others, which are NaN without a column."""
    own = sources[0].table[name]
    masks = np.split(used, np.cumsum([len(source.table) for source in sources]))
    more = [
        _in_type_of(own, table[name][at])
        if name in table
        else own[:0].reindex(range(at.sum()))
        for (table, *_), at in zip(sources[1:], masks[1:], strict=False)
        if at.any()
    ]
    if not more:
        return own
    values = pd.concat([a.astype(object) for a in (own, *more)], ignore_index=True)
    if not isinstance(own.dtype, pd.CategoricalDtype):
        return columns.plain(values)
    new = pd.Index(values.dropna()).difference(own.cat.categories, sort=False)
    return values.astype(own.cat.add_categories(new).dtype)


def _in_type_of(own: pd.Series, values: pd.Series) -> pd.Series:
    """Return the values, with the fit's own label for each that names one."""
    if columns.is_numeric(own) and columns.is_numeric(values):
        return values
    if own.dtype.kind in "iuf":  # text such as "." stands for a missing number
        return pd.to_numeric(values.astype(object), errors="coerce")
    labels = columns.factorize(own)[1]
    found = places(values, labels)
    values = values.astype(object).mask(values.astype(str).str.strip() == "")
    return values.where(found < 0, labels.to_numpy(object)[found])


def _identifiers(design: Design) -> list[str]:
    """Name the columns that tell the subjects apart."""
    assert design.formulas is not None
    if (unit := design.formulas.unit) is None:
        return [design.sources.get("groups", GROUPS)]
    return [name for factor in unit.factors for name in factor.columns]


def _subjects(design: Design, table: Table, known: pd.Index) -> tuple[Array, pd.Index]:
    """Return each row's subject, or -1, and the known subjects followed by the new."""
    assert design.formulas is not None
    parts = [table[name] for name in _identifiers(design)]
    labels = parts[0] if len(parts) == 1 else pd.Series(zip(*parts, strict=True))
    code = places(labels, known)
    if (unit := design.formulas.unit) is not None:  # which may transform its columns
        code = np.where((own := unit.new_codes(table)[0]) < 0, code, own)
    fresh = (code < 0) & ~np.any([columns.gaps(part) for part in parts], axis=0)
    new, unseen = columns.codes(labels[fresh])
    code[fresh] = len(known) + new
    if not fresh.any():
        return code, known
    return code, pd.Index([*known, *unseen], tupleize_cols=False)


def _of_data(design: Design, table: Table, visits: pd.Index) -> tuple[Source, pd.Index]:
    """Place the caller's rows, and return all the subjects too."""
    if GROUPS in (names := _identifiers(design)):
        raise ValueError(
            "data= needs the subjects in a column. Refit with groups as a column name."
        )
    for name in names:
        _column(table, name, "subject", complete=True)
    subject, subjects = _subjects(design, table, design.labels)
    if len(subjects) >= 2 * (seen := len(design.labels)) and subject.min() >= seen:
        raise ValueError(
            f"No subject of data is in the fit: {few(names)} is "
            f"{few(subjects[seen:], 3)} there, and was {few(design.labels, 3)}. Give "
            "them the same labels."
        )
    values = _column(table, visits.name, "visit", complete=True)
    visit = places(values, visits, f"In data, {visits.name}")
    check_distinct(subject, visit, subjects, visits)
    return Source(table, subject, visit), subjects


def _of_dropped(
    design: Design, known: pd.Index, visits: pd.Index, needed: dict[str, bool]
) -> tuple[Source, pd.Index, dict[Any, str]]:
    """Place the rows that the fit dropped, but for new subjects who lack a column."""
    fit, table, rows = Table(design.frame), Table(design.dropped), design.require_rows()
    subject, subjects = _subjects(design, table, known)
    kept, uncounted = np.ones(len(subjects), bool), dict[Any, str]()
    for name in (name for name in needed if name in fit and name in table):
        code, labels = columns.factorize(fit[name])
        if (code == code[rows.first_rows][rows.group]).all():  # it describes a subject
            values = _in_type_of(fit[name], table[name])
            usable = places(values, labels) >= 0 if needed[name] else values.notna()
            lacks = np.setdiff1d(subject[subject >= len(known)], subject[usable])
            uncounted |= dict.fromkeys(subjects[lacks], name)
            kept[lacks] = False
    subject = np.append(np.where(kept, kept.cumsum() - 1, -1), -1)[subject]
    visit = places(table[visits.name], visits)
    return Source(table, subject, visit), subjects[kept], uncounted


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


def check_distinct(
    subject: Array, place: Array, subjects: pd.Index, visits: pd.Index
) -> None:
    """Refuse two rows of one subject at one visit."""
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
            "the arm to which each subject was randomized."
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
