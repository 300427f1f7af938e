"""The data's columns behind a model, and the formula's factors at other values."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..core.numerics.linalg import Array
from ..inputs.assembly.design import Design
from ..inputs.formulas.factors import Factor
from ..inputs.formulas.matching import places
from ..inputs.formulas.matrices import matrix
from ..inputs.formulas.values import Category
from ..inputs.reading import columns
from ..inputs.reading.table import Table
from ..inputs.reading.visits import level_codes, visit_codes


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
    """The data's columns that the fixed effects read, and any that are added.

    Attributes
    ----------
    readers : dict
        For each column, the factors of the formulas that read it.
    discrete : set
        The columns that have levels whatever the formulas do with them.
    """

    def __init__(self, design: Design, use: str) -> None:
        self.design, self.info = design, fixed_coding(design, use)
        self.rows = design.require_rows()
        self.table = Table(design.frame)
        self.readers: dict[Any, list[Factor]] = {}
        self.discrete: set[Any] = set()
        self._about: dict[Factor, patsy.FactorInfo] = {}
        self.add(self.info.factor_infos)
        self.fixed = list(self.readers)

    def add(self, factors: Mapping[Factor, patsy.FactorInfo]) -> None:
        """Add the factors of a formula."""
        for factor, about in factors.items():
            for name in (*factor.columns, *factor.outside):
                if name not in self.table or name in factor.outside:
                    raise _needs_column(factor, f"{name} is not a column of the data")
                if columns.gaps(self.table[name]).any():
                    raise _needs_column(factor, f"{name} has missing values")
                self.readers.setdefault(name, []).append(factor)
            if not factor.columns:
                raise _needs_column(factor, "it reads no column of the data")
            self._about.setdefault(factor, about)

    def known(self, name: Any, role: str) -> Any:
        """Return a predictor's name, or say which there are."""
        if isinstance(name, str) and name in self.readers:
            return name
        where = "the fixed effects" if self.fixed == list(self.readers) else "the model"
        unused = f"{where} {'do' if where.endswith('s') else 'does'} not use"
        there = isinstance(name, str) and name in self.table
        raise ValueError(
            f"{role} names {name!r}, which "
            f"{unused if there else 'is no column of the data'}. The columns in "
            f"{where} are: {columns.few(list(self.readers), 20) or 'none'}."
        )

    def all_known(self, given: Any, role: str) -> list[Any]:
        """Return the predictors that one name, a list of names or None stands for."""
        if not pd.api.types.is_list_like(given):
            given = [] if given is None else [given]
        return [self.known(name, role) for name in given]

    def is_categorical(self, factor: Factor) -> bool:
        """Whether a factor of the formula has levels."""
        return self._about[factor].type == "categorical"

    def coded(self, info: patsy.DesignInfo, table: Table, count: int) -> Array:
        """Return the design matrix of new rows; NaN where a factor has no value."""
        coded, unseen = dict[str, Array | Category](), np.zeros(count, bool)
        for factor in info.factor_infos:
            coded[factor.code] = values = self._evaluate(factor, table)
            if self.is_categorical(factor):
                coded[factor.code] = Category(values, None)
                unseen |= values < 0
        out = matrix(info, coded, count)
        out[unseen] = np.nan
        return out

    def _evaluate(self, factor: Factor, table: Table) -> Array:
        """Return numbers (rows, k) or places among the levels; NaN or -1 for none."""
        about, (value, keep) = self._about[factor], factor.new_value(table)
        if self.is_categorical(factor):
            out = np.full(len(table), -1)
            if value is not None:
                out[keep] = places(value.labels(factor.code), about.categories)
            return out
        numbers = np.full((len(table), about.num_columns), np.nan)
        if value is not None:
            numbers[keep] = value.numbers(factor.code)
        return numbers

    def axis(self, name: Any) -> Axis:
        """Return a factor's levels, or a covariate's mean."""
        values, readers = self.table[name], self.readers[name]
        usual, levels = columns.codes(values, keep_order=True)
        code, first = usual, self.rows.first_rows[self.rows.group]
        if name == self.design.sources.get("time"):
            code = visit_codes(values, name, required=False)[0]
        elif (usual != usual[first]).any():  # unlike arms of 8 and 12 weeks
            code = level_codes(values)[0]
        cuts = {
            f: self._evaluate(f, self.table) for f in readers if self.is_categorical(f)
        }
        for factor, own in cuts.items():
            if _combined([own, code]).max() == _combined([own]).max():
                # The formula's own order, as in C(x, levels=...).
                own = _combined([own])
                chosen = len(factor.columns) == 1 and (own != usual).any()
                return _by_class(values, own if chosen else code)
        continuous = values.dtype.kind in "iufmM" and len(levels) > 2
        if not continuous or name in self.discrete:
            return _by_class(values, code)
        if readers and all(f in cuts and len(f.columns) == 1 for f in readers):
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
        given = self._as_in_data(name, given)
        if given.empty or given.isna().any() or not given.is_unique:
            raise ValueError(f"{what} must hold distinct values, none of them missing.")
        if usual.code is not None and not usual.binned:
            found = places(given.rename(what), usual.values)
            if (found >= 0).all():
                place = np.full(len(usual), -1)
                place[found] = np.arange(len(found))
                return Axis(usual.values.iloc[found], place[usual.code])
            by_level = any(map(self.is_categorical, self.readers[name]))
            if kind not in "iuf" or by_level or name in self.discrete:
                raise ValueError(
                    f"{what} has {columns.few(given[found < 0])}, which is not among "
                    f"the levels: {columns.few(self.labels(name, usual.values), 12)}."
                )
        if kind in "iuf" and not np.isfinite(columns.numbers(given, what)).all():
            raise ValueError(f"{what} must be finite.")
        return Axis(given)

    def _as_in_data(self, name: Any, given: pd.Series) -> pd.Series:
        """Replace each number by the column's own, where only precision parts them."""
        own = columns.codes(self.table[name])[1]
        if given.dtype.kind != "f" or own.dtype.kind != "f":
            return given
        found = places(given.rename(f"at[{name!r}]"), own)
        return given.where(found < 0, own.to_numpy(float)[found])

    def labels(self, name: Any, values: pd.Series) -> pd.Index:
        """Return a column's values as labels, so that a float32's 0.2 reads 0.2."""
        labels = pd.Index(values, name=name, tupleize_cols=False)
        if isinstance(labels, pd.CategoricalIndex):
            labels = labels.astype(labels.categories.dtype)
        frame, index = self.table.frame, self.table.frame.index
        held = frame[name] if name in frame.columns else index.get_level_values(name)
        dtype = getattr(held.dtype, "categories", held).dtype
        if labels.dtype.kind == dtype.kind == "f" and dtype.itemsize < 8:
            return pd.Index([_as_typed(x) for x in labels], name=name)
        return labels


def _as_typed(value: float) -> float:
    """Return the shortest decimal of a value that a float32 holds exactly."""
    with np.errstate(over="ignore"):
        narrow = np.float32(value)
    return float(str(narrow)) if float(narrow) == float(value) else float(value)


def table_of(values: dict[Any, pd.Series]) -> Table:
    """Return columns of one length as new rows."""
    return Table(pd.DataFrame({n: v.reset_index(drop=True) for n, v in values.items()}))


def _combined(codes: list[Array]) -> Array:
    """Number the combinations of codes that occur, in sorted order."""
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
