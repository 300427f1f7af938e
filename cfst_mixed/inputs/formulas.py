"""Design matrices from patsy formulas, for the fit and for new rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..core.numerics.linalg import Array
from .factors import Factor, FormulaError, Ready, Value, places, unboxed


class _KeepAll(patsy.NAAction):
    """Gaps are dealt with before patsy sees the data, so it need not copy them."""

    def handle_NA(self, values: Any, is_NAs: Any, origins: Any) -> Any:
        return values


_KEEP_ALL = _KeepAll(NA_types=[])


class Parser:
    """Reads a model's formulas, which share their factors."""

    def __init__(self, env: patsy.EvalEnvironment, frame: pd.DataFrame) -> None:
        self._env, self._frame = env, frame
        self.factors: dict[str, Factor] = {}

    def both_sides(self, text: Any) -> tuple[patsy.Term, list[patsy.Term]]:
        """Return the response and the terms of the main formula."""
        left, right = self._sides(text, "formula")
        if len(left) != 1:
            raise ValueError(f"formula must have one response left of '~': {text!r}.")
        return left[0], right

    def right_side(self, text: Any, what: str) -> list[patsy.Term]:
        """Return the terms of a formula with no response."""
        left, right = self._sides(text, what)
        if left:
            raise ValueError(f"{what} must have nothing left of '~': {text!r}.")
        return right

    def _sides(self, text: Any, what: str) -> list[list[patsy.Term]]:
        if not isinstance(text, str):
            raise ValueError(f"{what} must be a string, not {type(text).__name__}.")
        try:
            parsed = patsy.ModelDesc.from_formula(text)
        except patsy.PatsyError as error:
            raise FormulaError(f"Cannot read {what}: {error}") from error
        return [
            [patsy.Term([self._factor(f.code) for f in term.factors]) for term in terms]
            for terms in (parsed.lhs_termlist, parsed.rhs_termlist)
        ]

    def _factor(self, code: str) -> Factor:
        if code not in self.factors:
            self.factors[code] = Factor(code, self._env, self._frame)
        return self.factors[code]


def learn(terms: list[patsy.Term], ready: Ready) -> patsy.DesignInfo:
    """Let patsy choose the coding of these terms."""
    try:
        return patsy.design_matrix_builders(
            [terms], lambda: iter([ready]), 0, _KEEP_ALL
        )[0]
    except patsy.PatsyError as error:
        raise FormulaError(f"Cannot code the formula's terms: {error}") from error


def matrix(info: patsy.DesignInfo, ready: Ready, count: int) -> Array:
    """Return the design matrix."""
    if not info.factor_infos:
        return np.ones((count, len(info.column_names)))
    # patsy reads a bare Categorical by its codes, and one in C() row by row.
    ready = Ready({code: unboxed(value) for code, value in ready.items()})
    with np.errstate(invalid="ignore"):  # inf * 0, which the checks report
        return np.asarray(patsy.build_design_matrices([info], ready, _KEEP_ALL)[0])


def _on_new_rows(factor: Factor, frame: pd.DataFrame) -> tuple[Value | None, Array]:
    """Evaluate a factor where its inputs are present; return those rows too."""
    keep = factor.present(frame)
    if not keep.any():
        return None, keep
    value = factor.value(frame, keep)
    present = ~value.gaps
    keep[keep.copy()] = present
    return value.take(present), keep


def new_matrix(
    info: patsy.DesignInfo, frame: pd.DataFrame, recode: Any = None
) -> Array:
    """Return the design matrix of new rows, with NaN in a row that has a gap.

    ``recode`` maps a factor's code, labels and rows to places among its levels.
    """
    count, ready = len(frame), Ready()
    complete = np.ones(count, bool)
    for factor, about in info.factor_infos.items():
        value, keep = _on_new_rows(factor, frame)
        complete &= keep
        if about.type == "numerical":
            ready[factor.code] = np.zeros((count, about.num_columns))
            if value is not None and keep.any():
                ready[factor.code][keep] = value.numbers(factor.code)
            continue
        found = np.zeros(count, int)
        if value is not None and recode is not None:
            found[keep] = recode(factor.code, value.labels, keep)
        elif value is not None:
            found[keep] = places(value.labels, about.categories, factor.code)
        levels = pd.Index(list(about.categories), tupleize_cols=False)
        ready[factor.code] = pd.Categorical.from_codes(found, levels)
    return np.where(complete[:, None], matrix(info, ready, count), np.nan)


@dataclass(frozen=True, eq=False)
class Formulas:
    """What builds the fixed and the random design of new rows."""

    text: str
    fixed: patsy.DesignInfo
    random: patsy.DesignInfo
    scale: patsy.DesignInfo | None = None  # with an intercept, which W leaves out
