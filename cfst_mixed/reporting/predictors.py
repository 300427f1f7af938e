"""The columns behind the fixed effects, and the formula's factors at other values."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..core.numerics.linalg import Array
from ..inputs import columns
from ..inputs.design import Design
from ..inputs.formulas.factors import Factor
from ..inputs.formulas.values import places
from ..inputs.reading.table import Table

# Numbers (rows, k) with NaN for none, or places among the levels with -1 for none.
Rule = Callable[[Table], Array]


def fixed_coding(design: Design, what: str) -> patsy.DesignInfo:
    """Return the coding of the fixed effects, which only a formula has."""
    if design.formulas is None:
        raise ValueError(
            f"{what} needs a formula's terms, and this model was made from arrays. "
            "Build it with mixedlm(), or give t_test() or f_test() a matrix."
        )
    return design.formulas.fixed


@dataclass(frozen=True, eq=False)
class Axis:
    """The values that one column takes in a reference grid."""

    values: pd.Series
    code: Array | None = None  # for a factor, each row's place among them, or -1
    binned: bool = False  # whether each value only stands for a range, as in x > 3

    def __len__(self) -> int:
        return len(self.values)


class Predictors:
    """The data's columns that the fixed effects read."""

    def __init__(self, design: Design) -> None:
        self.info = fixed_coding(design, "marginal_means")
        self.rows = design.require_rows()
        self.table = Table(design.frame)
        self.readers: dict[Any, list[Factor]] = {}
        for factor in self.info.factor_infos:
            for name in (*factor.columns, *factor.outside):
                if name not in self.table or name in factor.outside:
                    raise _needs_column(factor, f"{name} is not a column of the data")
                if columns.gaps(self.table[name]).any():
                    raise _needs_column(factor, f"{name} has missing values")
                self.readers.setdefault(name, []).append(factor)
        self.rules = {factor: self._rule(factor) for factor in self.info.factor_infos}

    def known(self, name: Any, role: str) -> Any:
        """Return a predictor's name, or say which there are."""
        if isinstance(name, str) and name in self.readers:
            return name
        there = isinstance(name, str) and name in self.table
        cause = "the fixed effects do not use" if there else "is no column of the data"
        raise ValueError(
            f"{role} names {name!r}, which {cause}. The columns in the fixed effects "
            f"are: {columns.few(list(self.readers), 20) or 'none'}."
        )

    def is_categorical(self, factor: Factor) -> bool:
        """Whether a factor of the formula has levels."""
        return self.info.factor_infos[factor].type == "categorical"

    def _evaluate(self, factor: Factor, table: Table) -> Array:
        about, (value, keep) = self.info.factor_infos[factor], factor.new_value(table)
        if self.is_categorical(factor):
            out = np.full(len(table), -1)
            if value is not None:
                out[keep] = places(value.labels(factor.code), about.categories)
            return out
        numbers = np.full((len(table), about.num_columns), np.nan)
        if value is not None:
            numbers[keep] = value.numbers(factor.code)
        return numbers

    def _rule(self, factor: Factor) -> Rule:
        if not factor.columns:
            raise _needs_column(factor, "it reads no column of the data")
        if factor.is_column or self._goes_by_row(factor):
            return partial(self._evaluate, factor)
        if (curve := self._polynomial(factor)) is None:
            raise _needs_column(factor, "its value in one row depends on other rows")
        return lambda table: curve(table[factor.columns[0]].to_numpy(float))[:, None]

    def _goes_by_row(self, factor: Factor) -> bool:
        """Whether rows have the same value alone; ``x - x.mean()`` has not."""
        whole, own = self._evaluate(factor, self.table), factor.columns
        codes = [columns.codes(self.table[name])[0] for name in own]
        keys = [*codes, whole.reshape(len(whole), -1)[:, 0]]
        size = np.abs(np.nan_to_num(whole)).max(axis=0)
        for row in {end(key) for key in keys for end in (np.argmin, np.argmax)}:
            alone = table_of({name: self.table[name].iloc[[row, row]] for name in own})
            try:
                found = self._evaluate(factor, alone)
            except ValueError:
                return False
            if not (np.abs(found - whole[row]) <= 1e-9 * size).all():
                return False
        return True

    def _polynomial(self, factor: Factor) -> Any:
        """Recover from X a column that was centred or scaled by hand, or its power."""
        at = self.info.term_slices.get(patsy.Term([factor]))
        values = self.table[factor.columns[0]]
        simple = len(factor.columns) == 1 and values.dtype.kind in "iuf"
        if at is None or not simple or self.is_categorical(factor):
            return None
        x, coded = values.to_numpy(float), self.rows.X[:, at]
        # Any k values lie on a curve of degree k - 1, which proves nothing.
        for degree in range(1, min(max(values.nunique() - 1, 2), 4)):
            curve = np.polynomial.Polynomial.fit(x, coded[:, 0], degree)
            if np.abs(curve(x)[:, None] - coded).max() < 1e-10 * np.abs(coded).max():
                return curve
        return None

    def axis(self, name: Any) -> Axis:
        """Return a factor's levels, or a covariate's mean."""
        values, readers = self.table[name], self.readers[name]
        code, levels = columns.codes(values, keep_order=True)
        cuts = {f: self.rules[f](self.table) for f in readers if self.is_categorical(f)}
        for factor, own in cuts.items():
            if _combined([own, code]).max() == _combined([own]).max():
                # The formula's own order, as in C(x, levels=...).
                alone = len(factor.columns) == 1
                return _by_class(values, _combined([own]) if alone else code)
        if values.dtype.kind not in "iufmM" or len(levels) <= 2:
            return _by_class(values, code)
        if all(f in cuts and len(f.columns) == 1 for f in readers):
            classes = _combined(list(cuts.values()))
            return replace(_by_class(values, classes), binned=True)
        return Axis(pd.Series([values.mean()]))

    def axis_at(self, name: Any, wanted: Any) -> Axis:
        """Return the values that the caller gave for a column."""
        usual, what = self.axis(name), f"at[{name!r}]"
        listed = list(wanted) if pd.api.types.is_list_like(wanted) else [wanted]
        given = columns.vector(listed, what) if listed else pd.Series([], dtype=float)
        kind = self.table[name].dtype.kind
        if kind in "mM":
            given = (pd.to_datetime if kind == "M" else pd.to_timedelta)(given)
        if given.empty or given.isna().any() or not given.is_unique:
            raise ValueError(f"{what} must hold distinct values, none of them missing.")
        if usual.code is not None and not usual.binned:
            found = places(given, usual.values)
            if (found >= 0).all():
                place = np.full(len(usual), -1)
                place[found] = np.arange(len(found))
                return Axis(usual.values.iloc[found], place[usual.code])
            if kind not in "iuf" or any(map(self.is_categorical, self.readers[name])):
                raise ValueError(
                    f"{what} has {columns.few(given[found < 0])}, which is not among "
                    f"the levels: {columns.few(usual.values, 12)}."
                )
        if kind in "iuf" and not np.isfinite(columns.numbers(given, what)).all():
            raise ValueError(f"{what} must be finite.")
        return Axis(given)


def table_of(values: dict[Any, pd.Series]) -> Table:
    """Return columns of one length as new rows."""
    return Table(pd.DataFrame({n: v.reset_index(drop=True) for n, v in values.items()}))


def _combined(codes: list[Array]) -> Array:
    """Number the combinations that occur, in sorted order."""
    out = np.zeros(len(codes[0]), int)
    for code in codes:
        out = pd.factorize(out * (code.max() + 1) + code, sort=True)[0]
    return out


def _by_class(values: pd.Series, code: Array) -> Axis:
    return Axis(values.iloc[np.unique(code, return_index=True)[1]], code)


def _needs_column(factor: Factor, cause: str) -> ValueError:
    return ValueError(
        f"{factor.code} cannot be evaluated on a reference grid, since {cause}. Make "
        "it a column of the data, and refit with that column in the formula."
    )
