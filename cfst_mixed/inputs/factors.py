"""The factors of patsy formulas, evaluated so that missing rows can be dropped first.

patsy learns a spline's knots and a category's levels from all rows, dropped ones
included. Here a fit to data with gaps equals the fit to its complete rows.
"""

from __future__ import annotations

import ast
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..core.numerics.linalg import Array
from . import columns
from .labels import check_labels

# Code that uses one of these has its own plan for gaps, or needs every row in place.
_SEES_GAPS = {
    *("isna", "isnull", "isnan", "notna", "notnull", "isfinite", "nan_to_num"),
    *("fillna", "ffill", "bfill", "interpolate", "shift", "diff"),
}
_GROWS = {"Pow", "Mult", "power", "square", "pow"}
_BY_ROW = (np.ndarray, pd.Series, pd.DataFrame, pd.Categorical, list)
_Box = type(patsy.builtins.C([]))


class Ready(dict):
    """The values of factors by their code, in place of data."""


def unboxed(value: Any) -> Any:
    """Return the data inside a result of patsy's ``C``, or else the value itself."""
    return value.data if isinstance(value, _Box) else value


def _syntax(code: str) -> ast.expr:
    try:
        tree = ast.parse(code, mode="eval").body
    except SyntaxError:
        tree = None
    bar = isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.BitOr)
    if bar or (tree is None and "|" in code):
        raise FormulaError(
            f"{code!r} is a term of lme4's. Write (1 + t | id) as groups='id', "
            "re_formula='~t'. For 'a or b', write I(a | b)."
        )
    if tree is None:
        raise FormulaError(
            f"{code!r} in the formula is not a Python expression. Write an awkward "
            'column name as Q("a name").'
        )
    return tree


class Factor(patsy.EvalFactor):
    """A patsy factor that keeps its own state, and accepts `Ready` values.

    Attributes
    ----------
    columns : list
        The columns of the data that the code reads.
    variables : dict
        The caller's names that it reads, such as functions and knots.
    outside : dict
        The caller's names that hold a value for each row of the fit.
    passes : int
        How often its stateful transforms must see the data; 0 if it has none.
    """

    def __init__(
        self, code: str, env: patsy.EvalEnvironment, frame: pd.DataFrame | None = None
    ) -> None:
        super().__init__(code)
        tree = _syntax(self.code)
        nodes = list(ast.walk(tree))
        calls = [
            (getattr(n.func, "id", ""), n) for n in nodes if isinstance(n, ast.Call)
        ]
        called = {name for name, _ in calls}
        names: list[Any] = [node.id for node in nodes if isinstance(node, ast.Name)]
        for arguments in (call.args for name, call in calls if name == "Q"):
            names += [a.value for a in arguments if isinstance(a, ast.Constant)]
        names = list(dict.fromkeys(names))
        self.columns = [
            n
            for n in names
            if frame is not None and n not in called and columns.has_column(frame, n)
        ]
        space = env.namespace
        others = {n: space[n] for n in names if n not in self.columns and n in space}
        self.outside = {n: v for n, v in others.items() if _by_row(v, frame)}
        self.variables = {
            n: _snapshot(v) for n, v in others.items() if n not in self.outside
        }
        self.state: dict[str, Any] = {}
        self.passes = super().memorize_passes_needed(
            self.state, patsy.EvalEnvironment([self.variables])
        )
        words = {*called, *(getattr(n, "attr", type(n).__name__) for n in nodes)}
        self._bare, self._sees_gaps = isinstance(tree, ast.Name), words & _SEES_GAPS
        # The cube of a date in seconds wraps round in 64-bit integers.
        self._as_floats = bool(words & _GROWS) and "C" not in called

    def memorize_passes_needed(self, state: dict[str, Any], eval_env: Any) -> int:
        state.update(self.state)
        return 0

    def eval(self, memorize_state: dict[str, Any], data: Any) -> Any:
        if isinstance(data, Ready):
            return data[self.code]
        return super().eval(memorize_state, data)

    @property
    def needs_its_columns(self) -> bool:
        """Whether the code must be kept from gaps: NaN > 0, for one, is False."""
        return bool(self.columns) and not (self._bare or self._sees_gaps)

    def present(self, frame: pd.DataFrame) -> Array:
        """Mark the rows on which the code may be run."""
        found = np.ones(len(frame), bool)
        for name in self.columns if self.needs_its_columns else ():
            found &= columns.column(frame, name).notna().to_numpy()
        return found

    def _inputs(self, frame: pd.DataFrame, keep: Array) -> dict[Any, Any]:
        """Return the kept rows of all that has a value for each row."""
        data = {name: self._column(frame, name, keep) for name in self.columns}
        for name, values in self.outside.items():
            if columns.has_column(frame, name) or not _by_row(values, frame):
                data[name] = self._column(frame, name, keep)  # for new rows
            elif columns.reordered(values, frame.index):
                raise ValueError(columns.ambiguous_order(f"{name} in the formula"))
            elif isinstance(values, pd.Series | pd.DataFrame):
                data[name] = values[keep].reset_index(drop=True)
            elif isinstance(values, list):
                data[name] = list(compress(values, keep))
            else:
                data[name] = values[keep]
        return data

    def _column(self, frame: pd.DataFrame, name: Any, keep: Array) -> pd.Series:
        values = columns.take(columns.column(frame, name), keep)
        kind = values.dtype.kind
        gappy = kind in "biu" and not self._bare and values.hasnans
        if gappy or (kind in "iu" and self._as_floats):
            return pd.Series(columns.numbers(values, name), name=name)
        return values

    def value(self, frame: pd.DataFrame, keep: Array, learn: bool = False) -> Value:
        """Evaluate the code on the rows to keep; ``learn`` fits its transforms."""
        data = self._inputs(frame, keep)
        try:
            with np.errstate(all="ignore"):
                for step in range(self.passes * learn):
                    self.memorize_chunk(self.state, step, data)
                    self.memorize_finish(self.state, step)
                result = self.eval(self.state, data)
        except patsy.PatsyError as error:
            raise self._failure(error, data, frame) from error
        return Value.of(result, self.code, int(keep.sum()))

    def _failure(
        self, error: Exception, data: dict[Any, Any], frame: pd.DataFrame
    ) -> Exception:
        cause = error.__cause__ or error
        lines = [f"Cannot evaluate {self.code} in the formula: {cause}."]
        if isinstance(cause, NameError) or "no data named" in str(cause):
            lines.append(
                "No variable of the caller has that name, and the columns of data are "
                f"{columns.few(frame.columns, 12)}."
            )
        elif "outermost knots" in str(cause):
            lines = [
                f"{self.code} has values outside its outermost knots. Fit it with a "
                "wider lower_bound and upper_bound."
            ]
        else:
            text = (name for name in self.columns if data[name].dtype == object)
            lines += [columns.holds_text(data[n], f"Column {n!r}") for n in text]
        return FormulaError(" ".join(lines))


def _by_row(value: Any, frame: pd.DataFrame | None) -> bool:
    """Whether one of the caller's variables has an entry for each of these rows."""
    sized = isinstance(value, _BY_ROW) and getattr(value, "ndim", 1) > 0
    return frame is not None and sized and len(value) == len(frame)


def _snapshot(value: Any) -> Any:
    """Copy knots, levels and tables, which the caller may change after the fit."""
    return value.copy() if type(value) in (list, dict, np.ndarray) else value


class FormulaError(patsy.PatsyError, ValueError):
    """A formula that cannot be evaluated; callers may catch either base."""


@dataclass(frozen=True, eq=False)
class Value:
    """An evaluated factor: numbers (rows, columns), or labels with their coding."""

    data: Any
    contrast: Any = None
    levels: Any = None
    declared: bool = False  # whether C() or a Categorical made them labels

    @classmethod
    def of(cls, result: Any, code: str, count: int) -> Value:
        """Sort out what a factor's code returned."""
        boxed = isinstance(result, _Box)
        data = columns.as_pandas(unboxed(result))
        if np.shape(data)[:1] != (count,):
            raise ValueError(
                f"{code} in the formula has shape {np.shape(data)}, but must have a "
                f"value for each of {count} rows. Make it a column of data."
            )
        if np.ndim(data) == 2 and not boxed:
            return cls(np.asarray(data, float))
        data = columns.vector(data, code)
        if boxed:
            return cls(data, result.contrast, result.levels, declared=True)
        if data.dtype.kind in "iufc":
            return cls(columns.numbers(data, code)[:, None])
        return cls(data, declared=isinstance(data.dtype, pd.CategoricalDtype))

    @property
    def categorical(self) -> bool:
        """Whether the values are labels."""
        return isinstance(self.data, pd.Series)

    @property
    def gaps(self) -> Array:
        """The rows with a missing value."""
        if self.categorical:
            return self.data.isna().to_numpy()
        return np.isnan(self.data).any(axis=1)

    @property
    def labels(self) -> pd.Series:
        """The values as labels, where the fit took them so."""
        return self.data if self.categorical else pd.Series(self.data[:, 0])

    def numbers(self, what: str) -> Array:
        """Return the values as numbers (rows, columns), where labels will not do."""
        return (
            columns.numbers(self.data, what)[:, None] if self.categorical else self.data
        )

    def take(self, keep: Array) -> Value:
        """Return the rows to keep."""
        if self.categorical:
            return replace(self, data=columns.take(self.data, keep))
        return self if keep.all() else Value(self.data[keep])

    def coded(self, code: str) -> Any:
        """Return what patsy should see, with only the levels that occur."""
        if not self.categorical:
            return self.data
        found, levels = columns.codes(self.data, keep_order=True)
        check_labels(levels, code)
        if self.levels is not None:
            given = pd.Index(list(self.levels), tupleize_cols=False)
            places(pd.Series(levels), given, code)
            # A contrast matrix has a row for every level, used or not.
            by_matrix = np.ndim(getattr(self.contrast, "matrix", self.contrast)) > 0
            levels = given if by_matrix else given[given.isin(levels)]
            found = places(self.data, levels)
        return patsy.builtins.C(pd.Categorical.from_codes(found, levels), self.contrast)


def places(values: pd.Series, levels: Any, code: str | None = None) -> Array:
    """Return each value's place among the levels; -1 for a gap.

    A value that is no level gives -1 too, or an error that names ``code``.
    """
    found, labels = pd.factorize(values)
    table = {level: place for place, level in enumerate(levels)}
    own = np.array([*(table.get(label, -1) for label in labels), -1])
    if code is not None and (own[:-1] < 0).any():
        raise FormulaError(
            f"{code} has the value {columns.few(labels[own[:-1] < 0])}, which is not "
            f"among its levels: {columns.few(list(levels), 8)}."
        )
    return own[found]
