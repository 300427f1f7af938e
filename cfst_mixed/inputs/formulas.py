"""Design matrices from patsy formulas, for the fit and for new rows."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..core.linalg import Array
from . import columns
from .factors import Factor, FormulaError, Ready, Value, places

_KEEP_ALL = patsy.NAAction(NA_types=[])


def parse(
    text: Any, what: str, env: Any, frame: pd.DataFrame, known: dict[str, Factor]
) -> list[list[patsy.Term]]:
    """Return the terms on each side of a formula; ``known`` gathers the factors."""
    if not isinstance(text, str):
        raise ValueError(f"{what} must be a string, not {type(text).__name__}.")
    if re.search(
        r"\([^()]*\|[^()]*\)", re.sub(r"[\w.]\((?:[^()]|\([^()]*\))*\)", "f", text)
    ):
        raise ValueError(
            f"{what} has an lme4 term with '|'. Write (1 + t | id) as groups='id', "
            "re_formula='~t'."
        )
    try:
        parsed = patsy.ModelDesc.from_formula(text)
    except patsy.PatsyError as error:
        raise FormulaError(f"Cannot read {what}: {error}") from error
    sides = []
    for terms in (parsed.lhs_termlist, parsed.rhs_termlist):
        for factor in (f for term in terms for f in term.factors):
            if factor.code not in known:
                known[factor.code] = Factor(factor.code, env, frame)
        sides.append(
            [patsy.Term([known[f.code] for f in term.factors]) for term in terms]
        )
    if bool(sides[0]) != (what == "formula") or len(sides[0]) > 1:
        wanted = "one response" if what == "formula" else "nothing"
        raise ValueError(f"{what} must have {wanted} left of '~', not {text!r}.")
    return sides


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
    return np.asarray(patsy.build_design_matrices([info], ready, _KEEP_ALL)[0])


def _on_new_rows(factor: Factor, frame: pd.DataFrame) -> tuple[Value | None, Array]:
    """Evaluate a factor where its inputs are present; return those rows too."""
    keep = ~factor.gaps(frame) if factor.hides_gaps else np.ones(len(frame), bool)
    if not keep.any():
        return None, keep
    value = factor.value(frame, keep)
    present = ~value.gaps
    keep[keep] = present
    return value.take(present), keep


def _as_numbers(value: Value, code: str) -> Array:
    return (
        columns.numbers(value.data, code)[:, None] if value.categorical else value.data
    )


def _as_labels(value: Value) -> pd.Series:
    return value.data if value.categorical else pd.Series(value.data[:, 0])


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
                ready[factor.code][keep] = _as_numbers(value, factor.code)
            continue
        found = np.zeros(count, int)
        if value is not None and recode is not None:
            found[keep] = recode(factor.code, _as_labels(value), keep)
        elif value is not None:
            found[keep] = places(_as_labels(value), about.categories, factor.code)
        levels = pd.Index(list(about.categories), tupleize_cols=False)
        ready[factor.code] = pd.Categorical.from_codes(found, levels)
    with np.errstate(invalid="ignore"):
        return np.where(complete[:, None], matrix(info, ready, count), np.nan)


@dataclass(frozen=True, eq=False)
class Formulas:
    """What builds the fixed and the random design of new rows."""

    text: str
    fixed: patsy.DesignInfo
    random: patsy.DesignInfo
