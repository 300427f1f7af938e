"""The regression, at each visit, of the completed response on arm and covariates."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..core.numerics.linalg import Array
from ..inputs import columns, sizes
from ..inputs.columns import few
from .missed_rows import CompletedColumn
from .schedule import Schedule

_ROUNDING = 1e-10  # of a singular value, or of a residual, against the largest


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
                np.linalg.matrix_rank(own, _ROUNDING * shape[1])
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
            own = np.linalg.lstsq(design, values, _ROUNDING)[0][: self.n_effects].T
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
