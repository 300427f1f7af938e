"""Conditional mean imputation, and the regression of the completed response.

The method is that of Wolbers et al. (2022), Pharmaceutical Statistics 21, 1246-1257.
The conditional means themselves come from the fit's `Conditional`, so they follow the
fitted family.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.conditional.whole_model import conditional_of
from ..core.data.rows import Rows
from ..core.likelihood.packed import PackedData
from ..core.numerics.linalg import Array, triangle
from ..core.parts.parameters import Parameters
from ..inputs.reading import columns, sizes
from ..inputs.reading.text import few
from .missed_rows import CompletedColumn
from .schedule import Schedule

ASSUMPTIONS = ("mar", "jump-to-reference", "copy-reference", "copy-increments")
# What the covariance of a subject's rows depends on, apart from their times.
_SPREAD = ("Z", "V", "weights", "level", "stratum")
_ROUNDING = 1e-7  # relative to the size of a column, which may be in single precision

_NEGLIGIBLE = 1e-10  # of a singular value, or of a residual, against the largest


class _Problem(NamedTuple):
    """Rows to condition on, and rows to predict, with the visits that they are."""

    packed: PackedData
    given: Array  # flat places in the table of subjects by visits
    new: Rows
    wanted: Array


@dataclass(frozen=True, eq=False)
class Imputer:
    """Completes the response under one assumption, at any parameters."""

    packed: PackedData
    schedule: Schedule
    rows: Rows  # every visit in the subject's own arm, and then in the reference arm
    assume: str

    def complete(self, params: Parameters) -> Array:
        """Return the response (subjects, visits), given the caller's parameters."""
        schedule, inner = self.schedule, self.packed.to_inner(params)
        y = self._on_visits(self.packed.rows.y, np.nan)
        if self._at_random is None:
            return y.reshape(schedule.row.shape)
        packed, given, new, wanted = self._at_random
        with np.errstate(all="ignore"):
            conditional = conditional_of(packed, inner)
            if len(wanted):
                y[wanted] = conditional.predictive(new).mean
            if self.assume != "mar":
                self._after_leaving(y, params, conditional.outer)
            if packed.rows.censored.any():
                y[given] = conditional.response()
        return y.reshape(schedule.row.shape)

    @property
    def mean_depends_on_arm(self) -> bool:
        """Whether any subject would have another mean in the reference arm."""
        own, in_reference = np.split(self.rows.X, 2)
        return not np.array_equal(own, in_reference)

    def columns_beyond_the_reference(self) -> Array:
        """Mark the fixed effects that give leavers a mean unlike any control's.

        A leaver's row in the reference arm should be a combination of that arm's own
        rows. If it is not, some column still holds the effect of the leaver's own arm.
        """
        schedule, p = self.schedule, self.rows.X.shape[1]
        X = self.rows.X.reshape(2, *schedule.row.shape, p)[1]
        X = X / np.maximum(np.abs(X).max(axis=(0, 1)), np.finfo(float).tiny)
        left = schedule.treated & ~schedule.observed[:, -1]
        control, leavers = (X[at].reshape(-1, p) for at in (~schedule.treated, left))
        _, sizes, axes = np.linalg.svd(triangle(control))
        unseen = axes[sizes <= _ROUNDING * sizes.max(initial=0)]
        return (np.abs(leavers @ unseen.T @ unseen) > 100 * _ROUNDING).any(axis=0)

    @cached_property
    def spread_depends_on_arm(self) -> bool:
        """Whether any subject would have another covariance in the reference arm."""
        arrays = [getattr(self.rows, name) for name in _SPREAD]
        arrays += self.rows.columns.values()
        halves = (np.split(values, 2) for values in arrays if values is not None)
        return any((own != in_reference).any() for own, in_reference in halves)

    def _on_visits(self, values: Array, otherwise: float) -> Array:
        """Lay out values of the fit's rows by subject and visit, flat."""
        row = np.where(self.schedule.observed, self.schedule.row, -1)
        return np.append(values, otherwise)[row.ravel()]

    def _assumed(self, values: Array) -> Array:
        """Combine the two halves of means, or of their design, as `assume` says."""
        schedule = self.schedule
        own, reference = values.reshape(2, *schedule.row.shape, -1)
        switched = schedule.after_dropout & schedule.treated[:, None]
        if self.assume == "copy-reference":
            switched = switched[:, -1:]
        elif self.assume == "copy-increments":
            lead = (own - reference)[np.arange(len(own)), schedule.last]
            reference = reference + (lead * (schedule.last >= 0)[:, None])[:, None]
        mixed = np.where(switched[..., None], reference, own)
        return mixed.reshape(schedule.row.size, *values.shape[1:])

    def _problem(
        self, packed: PackedData, rows: Rows, given: Array, wanted: Array
    ) -> _Problem:
        """Pack the visits that two masks (subjects, visits) mark, among ``rows``."""
        present = given.any(axis=1)
        code = np.where(present, present.cumsum() - 1, -1).repeat(given.shape[1])
        given, wanted, fit = np.flatnonzero(given), np.flatnonzero(wanted), packed.rows
        rows = replace(rows, y=self._on_visits(fit.y, 0.0))
        if fit.lower is not None and fit.upper is not None:
            lower = self._on_visits(fit.lower, -np.inf)
            rows = replace(rows, lower=lower, upper=self._on_visits(fit.upper, np.inf))
        packed = packed.with_rows(rows.take(given, code[given]))
        return _Problem(packed, given, rows.take(wanted, code[wanted]), wanted)

    def _half(self, which: int) -> Rows:
        places = np.arange(self.schedule.row.size) + which * self.schedule.row.size
        return self.rows.take(places, self.rows.group[places])

    @cached_property
    def _at_random(self) -> _Problem | None:
        """Every missed visit, given the subject's observed ones, in their own arm."""
        observed = self.schedule.observed
        censored = self._on_visits(self.packed.rows.censored, 0).reshape(observed.shape)
        needed = (~observed | (censored != 0)).any(axis=1)
        if not needed.any():
            return None
        # All the subjects of a centre tell of its effect.
        needed |= bool(self.packed.layout.outer)
        # One subject of each stratum, so that each has rows to pack.
        stratum = self.packed.rows.stratum
        first = [0] if stratum is None else np.unique(stratum, return_index=True)[1]
        needed[self.packed.rows.group[first]] = True
        given = observed & needed[:, None]
        return self._problem(self.packed, self._half(0), given, ~observed)

    @cached_property
    def _as_reference(self) -> _Problem | None:
        """The visits after leaving a treated arm, with the reference arm's covariance.

        Under a jump or copied increments, the reference arm's regression applies to
        all the earlier visits, with gaps as the subject's own arm fills them
        (Carpenter, Roger and Kenward, 2013). It is None where that only shifts the
        values that are missing at random.
        """
        schedule = self.schedule
        wanted = schedule.after_dropout & schedule.treated[:, None]
        if self.assume == "copy-reference":
            given = schedule.observed & wanted[:, -1:]
        elif self.spread_depends_on_arm:
            given = ~schedule.after_dropout & wanted[:, -1:]
        else:
            return None
        if not given.any():
            return None
        rows = replace(self._half(1), X=self._assumed(self.rows.X))
        return self._problem(self.packed.one_level(), rows, given, wanted)

    def _after_leaving(self, y: Array, params: Parameters, outer: list[Array]) -> None:
        """Change the values after leaving a treated arm, from missing at random."""
        of_outer = self.rows.outer_part(outer) + np.zeros(len(self.rows.X))
        if self._as_reference is None:
            mean = self.rows.X @ params.beta[0] + of_outer
            missed = ~self.schedule.observed.ravel()
            y[missed] += (self._assumed(mean) - mean[: len(y)])[missed]
            return
        packed, given, new, wanted = self._as_reference
        offset = self._assumed(of_outer)
        rows = replace(packed.rows, y=y[given]).shifted(offset[given])
        packed = replace(packed, rows=rows).with_response(rows.y)
        conditional = conditional_of(packed, self.packed.to_inner(params))
        y[wanted] = conditional.predictive(new).mean + offset[wanted]


@dataclass(frozen=True, eq=False)
class Ancova:
    """One regression for each visit, with all the arms in it."""

    design: Array  # (visits, subjects, columns); the treated arms' columns come first
    n_effects: int
    shifted: Array  # (subjects, visits): 1 where delta is added

    @classmethod
    def of(cls, schedule: Schedule, covariates: list[Any]) -> Ancova:
        """Code the arms and the covariates, and refuse those that hide an arm."""
        shape, count = schedule.row.T.shape, len(schedule.arms) - 1
        arms = np.delete(np.eye(count + 1), schedule.reference, axis=1)[schedule.arm]
        design = np.dstack([np.broadcast_to(arms, (*shape, count)), np.ones(shape)])
        for name in covariates:
            design = np.dstack([design, _coded(schedule, name)])
            ranks = [
                np.linalg.matrix_rank(own, _NEGLIGIBLE * shape[1])
                for own in (design, design[..., count:])
            ]
            if (ranks[0] - ranks[1] < count).any() or ranks[0].max() >= shape[1]:
                raise ValueError(
                    f"With the covariate {name!r}, the regression at a visit cannot "
                    "tell the arms apart. Leave it out of covariates."
                )
        shifted = schedule.after_dropout & schedule.treated[:, None]
        return cls(design, count, shifted.astype(float))

    def effects(self, y: Array, kept: Array) -> Array:
        """Return (2, arms, visits): the effects, and what a delta of 1 adds to them.

        ``kept`` marks the subjects to use.
        """
        out = np.empty((2, self.n_effects, len(self.design)))
        both = np.stack([y[kept].T, self.shifted[kept].T], axis=2)
        for j, (design, values) in enumerate(
            zip(self.design[:, kept], both, strict=True)
        ):
            own = np.linalg.lstsq(design, values, _NEGLIGIBLE)[0][: self.n_effects].T
            # At baseline, the baseline as a covariate leaves only rounding error.
            out[..., j] = own * (1e-13 * np.abs(values).max(axis=0) < np.abs(own).T).T
        return out


def _coded(schedule: Schedule, name: Any) -> Array:
    """Return a covariate's columns (visits, subjects, k); labels become indicators."""
    values, what = (
        schedule.column(name, "Each of covariates"),
        f"The covariate {name!r}",
    )
    rows = CompletedColumn.of(schedule, values, what).own.T
    if values.dtype.kind in "mM":
        numbers = columns.times(values)[rows]
    elif columns.is_numeric(values) and not isinstance(
        values.dtype, pd.CategoricalDtype
    ):
        numbers = columns.numbers(values, what)[rows]
    else:
        code, levels = columns.codes(values)
        sizes.COLUMNS.check(len(levels), what)
        return code[rows][..., None] == np.arange(1, len(levels))
    if not (finite := np.isfinite(numbers).all(axis=0)).all():
        subject = few(schedule.subjects[~finite][:1])
        raise ValueError(f"{what} is infinite for the subject {subject}.")
    numbers = numbers - numbers.mean()
    return numbers[..., None] / (numbers.std() or 1.0)
