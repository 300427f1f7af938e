"""Conditional mean imputation, and the regression of the completed response.

The method is that of Wolbers et al. (2022), Pharmaceutical Statistics 21, 1246-1257.
Both steps take a batch of refits, which the last axis of their arrays counts.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..core.conditional.whole_model import conditional_of
from ..core.data.rows import Rows
from ..core.likelihood.packed import PackedData
from ..core.numerics.linalg import Array, flip, triangle
from ..core.parts.layout import Layout
from ..core.parts.parameters import Parameters
from ..inputs.reading import columns, sizes
from ..inputs.reading.labels import check_numeric_category
from ..inputs.reading.text import few
from .conditional_means import ByFamily, ByPattern, Visits, spread_of
from .missed_rows import CompletedColumn
from .schedule import Schedule

ASSUMPTIONS = ("mar", "jump-to-reference", "copy-reference", "copy-increments")
_ROUNDING = 1e-7  # relative to the size of a column, which may be in single precision
_NEGLIGIBLE = 1e-10  # of a singular value, against the largest
_VALUES_AT_ONCE = 2_000_000  # in an array of one batch, which bounds the memory
_FEWEST_REFITS = 10  # in a batch that repays the loop over subjects' own covariances


@dataclass(frozen=True, eq=False)
class Imputer:
    """Completes the response under each subject's assumption, at any parameters."""

    packed: PackedData  # the fit's rows
    params: Parameters  # and its estimates
    schedule: Schedule
    # Every visit in the subject's own arm, and then in the reference arm. The response
    # is NaN where it is to be imputed.
    rows: Rows
    layout: Layout  # for those rows
    assume: Array  # each subject's, as text

    def complete(self, params: Parameters) -> Array:
        """Return the response (subjects, visits, refits), from the caller's units."""
        inner = self.packed.to_inner(params)
        y = self._own(self.rows.y)[..., None].repeat(len(params), axis=2)
        with np.errstate(all="ignore"):
            of_centres = self._of_centres(inner) if self.layout.outer else None
            for switched, X, wanted, predict in self._steps:
                mean = (X @ params.beta.T).reshape(y.shape)
                if of_centres is not None:
                    mean += self._assumed(of_centres, switched)
                y[wanted] = mean[wanted] + predict(y, mean, inner)
        return y

    @property
    def batch(self) -> int:
        """How many refits to complete in one call."""
        ways = [predict for *_, predict in self._steps]
        most = _VALUES_AT_ONCE // self.schedule.row.size
        if self.layout.outer or any(isinstance(way, ByFamily) for way in ways):
            return int(np.clip(most, 1, _FEWEST_REFITS))  # so that the bar moves
        return max(min([most, *(_VALUES_AT_ONCE // way.memory for way in ways)]), 1)

    @cached_property
    def missing(self) -> Array:
        """Which visits (subjects, visits) have no response to keep."""
        return np.isnan(self._own(self.rows.y))

    @cached_property
    def switches(self) -> Array:
        """Which subjects take anything from the reference arm."""
        return self.schedule.left_treatment & (self.assume != "mar")

    @property
    def mean_depends_on_arm(self) -> bool:
        """Whether any subject would have another mean in the reference arm."""
        own, in_reference = np.split(self.rows.X, 2)
        return not np.array_equal(own, in_reference)

    @cached_property
    def spread_depends_on_arm(self) -> bool:
        """Whether any subject would have another covariance in the reference arm."""
        own, in_reference = np.split(spread_of(self.rows), 2)
        return not np.array_equal(own, in_reference)

    def columns_beyond_the_reference(self) -> Array:
        """Mark the fixed effects that give leavers a mean unlike any control's.

        A leaver's row in the reference arm should be a combination of that arm's own
        rows. If it is not, some column still holds the effect of the leaver's own arm.
        """
        schedule, p = self.schedule, self.rows.X.shape[1]
        X = self.rows.X.reshape(2, *schedule.row.shape, p)[1]
        X = X / np.maximum(np.abs(X).max(axis=(0, 1)), np.finfo(float).tiny)
        left = schedule.left_treatment
        if self.switches.any():
            left = self.switches
        control, leavers = (X[at].reshape(-1, p) for at in (~schedule.treated, left))
        _, sizes, axes = np.linalg.svd(triangle(control))
        unseen = axes[sizes <= _ROUNDING * sizes.max(initial=0)]
        return (np.abs(leavers @ unseen.T @ unseen) > 100 * _ROUNDING).any(axis=0)

    def _own(self, values: Array) -> Array:
        """Return the rows' values in the subjects' own arms, (subjects, visits)."""
        return values.reshape(2, *self.schedule.row.shape)[0]

    def _of_centres(self, inner: Parameters) -> Array:
        """Return what the outer effects add to the rows, given the fit's own rows."""
        fits = (conditional_of(self.packed, inner[j]) for j in range(len(inner)))
        return np.column_stack([self.rows.outer_part(own.outer) for own in fits])

    def _assumed(self, values: Array, switched: Array) -> Array:
        """Combine the two halves of means, or of their design, as `assume` says."""
        schedule = self.schedule
        own, reference = values.reshape(2, *schedule.row.shape, -1)
        keeps_lead = (self.assume == "copy-increments") & (schedule.last >= 0)
        lead = (own - reference)[np.arange(len(own)), schedule.last]
        reference = reference + (lead * keeps_lead[:, None])[:, None]
        return np.where(switched[..., None], reference, own)

    @cached_property
    def _steps(self) -> list[tuple[Array, Array, Array, Any]]:
        """Each step's visits with the reference's mean, design, targets and method.

        The first step uses the subjects' own covariances. The second predicts the
        visits after dropout as the reference arm would, where that differs. Under a
        jump or copied increments, that regression applies to all the earlier visits,
        with their gaps as the first step filled them.
        """
        schedule, known = self.schedule, ~self.missing
        unknown = self.missing | (self._own(self.rows.censored) != 0)
        after = schedule.after_dropout & self.switches[:, None]
        copies = (self.switches & (self.assume == "copy-reference"))[:, None]
        second = after & (copies | self.spread_depends_on_arm)
        # Values after the switch tell of a gap before it, through both covariances.
        mixed = (second & known & ~copies).any(axis=1) & (schedule.last >= 0)
        switch = np.where(mixed, schedule.last + 1, len(schedule.visits))
        steps = [
            (after & ~copies, known & ~(after & copies), unknown & ~second, switch),
            (after | copies, known | ~(after | copies), unknown & second, 0 * switch),
        ]
        return [
            (
                switched,
                self._assumed(self.rows.X, switched).reshape(known.size, -1),
                wanted,
                self._method(Visits(given & wanted.any(axis=1)[:, None], wanted, at)),
            )
            for switched, given, wanted, at in steps
            if wanted.any()
        ]

    def _method(self, visits: Visits) -> ByFamily | ByPattern:
        model = replace(self.packed, layout=self.layout).one_level()
        if model.layout.normal and not self.rows.censored.any():
            quick = ByPattern(model, self.rows, visits)
            inner = self.packed.to_inner(self.params)
            pays = quick.memory * _FEWEST_REFITS <= _VALUES_AT_ONCE
            # If no subject has every visit, there may be no covariance over them all.
            if pays and np.isfinite(quick.precisions(inner)).all():
                return quick
        return ByFamily(model, self.rows, visits)


@dataclass(frozen=True, eq=False)
class Ancova:
    """One regression for each visit, with all the arms in it.

    The visits share one design, unless a covariate changes between them.
    """

    basis: Array  # (visits or 1, subjects, columns): orthonormal, or columns of 0
    to_effects: Array  # (visits or 1, treated arms, columns), from the basis
    # (visits, subjects, 1 + arms): 1 where delta is added, if it is for all the treated
    # arms, and if it is for each arm alone
    shifted: Array

    @classmethod
    def of(cls, schedule: Schedule, covariates: list[Any], missing: Array) -> Ancova:
        """Code the arms and the covariates, and refuse those that hide an arm."""
        arms, count = np.eye(len(schedule.arms))[schedule.arm], len(schedule.arms) - 1
        design = np.c_[np.delete(arms, schedule.reference, 1), arms.sum(axis=1)][None]
        for name in covariates:
            both = design, _coded(schedule, name)
            design = np.dstack(
                [a.repeat(max(map(len, both)) // len(a), 0) for a in both]
            )
            ranks = [
                np.linalg.matrix_rank(own, _NEGLIGIBLE * len(arms))
                for own in (design, design[..., count:])
            ]
            if (ranks[0] - ranks[1] < count).any() or ranks[0].max() >= len(arms):
                raise ValueError(
                    f"With the covariate {name!r}, the regression at a visit cannot "
                    "tell the arms apart. Leave it out of covariates."
                )
        basis, sizes, axes = np.linalg.svd(design, full_matrices=False)
        used = (sizes > _NEGLIGIBLE * sizes[:, :1])[:, None]
        to_effects = flip(axes)[:, :count] / np.where(used, sizes[:, None], np.inf)
        shifted = (schedule.after_dropout & missing).T[..., None]
        return cls(basis * used, to_effects, shifted * np.c_[schedule.treated, arms])

    @cached_property
    def _of_shifts(self) -> Array:
        return flip(self.basis) @ self.shifted

    def effects(self, y: Array, left_out: Sequence[Array]) -> Array:
        """Return (refits, 2 + arms, treated arms, visits), without some subjects each.

        The effects come first, and then what a delta of 1 adds to them.
        """
        y, basis = y.transpose(1, 0, 2), self.basis
        of_y, grams, sums = flip(basis) @ y, [], []
        for j, subjects in enumerate(left_out):
            own = basis[:, subjects]
            values = np.dstack([y[:, subjects, j], self.shifted[:, subjects]])
            grams.append(np.eye(own.shape[2]) - flip(own) @ own)
            sums.append(np.dstack([of_y[..., j], self._of_shifts]) - flip(own) @ values)
        inverse = np.linalg.pinv(np.array(grams), _NEGLIGIBLE, hermitian=True)
        out = (self.to_effects @ inverse @ np.array(sums)).transpose(0, 3, 2, 1)
        # At baseline, the baseline as a covariate leaves only rounding error.
        size = np.c_[np.abs(y[..., 0]).max(axis=1), self.shifted.max(axis=1)].T
        return np.where(np.abs(out) < 1e-13 * size[:, None], 0.0, out)


def _coded(schedule: Schedule, name: Any) -> Array:
    """Return a covariate's columns (visits or 1, subjects, k), or its indicators."""
    values, what = (
        schedule.column(name, "Each of covariates"),
        f"The covariate {name!r}",
    )
    rows = CompletedColumn.of(schedule, values, what).own.T
    code, levels = columns.codes(values)
    if (code[rows] == code[rows[0]]).all():
        rows = rows[:1]
    if values.dtype.kind in "mM":
        numbers = columns.times(values)[rows]
    elif columns.is_numeric(values) and not isinstance(
        values.dtype, pd.CategoricalDtype
    ):
        numbers = columns.numbers(values, what)[rows]
    else:
        sizes.COLUMNS.check(len(levels), what)
        check_numeric_category(what, levels, in_formula=False)
        return code[rows][..., None] == np.arange(1, len(levels))
    if not (finite := np.isfinite(numbers).all(axis=0)).all():
        subject = few(schedule.subjects[~finite][:1])
        raise ValueError(f"{what} is infinite for the subject {subject}.")
    numbers = numbers - numbers.mean()
    return numbers[..., None] / (numbers.std() or 1.0)
