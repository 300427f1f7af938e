"""The factors of patsy formulas, evaluated so that missing rows can be dropped first.

patsy learns a spline's knots and a category's levels from all rows, dropped ones
included. Here a fit to data with gaps equals the fit to its complete rows.
"""

from __future__ import annotations

import ast
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..core.linalg import Array
from . import columns

_SEES_GAPS = ("isna", "isnull", "notna", "notnull", "fillna", "isfinite", "nan_to_num")
_Box = type(patsy.builtins.C([]))


class Ready(dict):
    """The values of factors by their code, in place of data."""


class Factor(patsy.EvalFactor):
    """A patsy factor that keeps its own state, and accepts `Ready` values."""

    def __init__(
        self, code: str, env: patsy.EvalEnvironment, frame: pd.DataFrame | None = None
    ) -> None:
        super().__init__(code)
        try:
            nodes = list(ast.walk(ast.parse(self.code, mode="eval")))
        except SyntaxError:
            raise ValueError(
                f"{code!r} in the formula is not a Python expression. Write an awkward "
                'column name as Q("a name").'
            ) from None
        names = [node.id for node in nodes if isinstance(node, ast.Name)]
        for node in nodes:
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Q":
                names += [
                    str(a.value) for a in node.args if isinstance(a, ast.Constant)
                ]
        called = {getattr(n.func, "id", "") for n in nodes if isinstance(n, ast.Call)}
        self.names = list(dict.fromkeys(names))
        self.columns = [
            n
            for n in self.names
            if frame is not None and n not in called and columns.has_column(frame, n)
        ]
        space = env.namespace
        self.variables = {
            n: space[n] for n in self.names if n not in self.columns and n in space
        }
        self.state: dict[str, Any] = {}
        self.passes = super().memorize_passes_needed(
            self.state, patsy.EvalEnvironment([self.variables])
        )
        # NaN > 0 is False, and a spline cannot learn from NaN.
        compares = any(isinstance(node, ast.Compare) for node in nodes)
        self.hides_gaps = bool(self.passes or compares) and not any(
            w in code for w in _SEES_GAPS
        )

    def memorize_passes_needed(self, state: dict[str, Any], eval_env: Any) -> int:
        state.update(self.state)
        return 0

    def eval(self, memorize_state: dict[str, Any], data: Any) -> Any:
        if isinstance(data, Ready):
            return data[self.code]
        return super().eval(memorize_state, data)

    def inputs(self, frame: pd.DataFrame) -> dict[str, Any]:
        """Return the columns that the code reads."""
        return {name: columns.column(frame, name) for name in self.columns}

    def gaps(self, frame: pd.DataFrame) -> Array:
        """Mark the rows where a column that the code reads is missing."""
        found = [values.isna().to_numpy() for values in self.inputs(frame).values()]
        return np.any([np.zeros(len(frame), bool), *found], axis=0)

    def value(
        self, frame: pd.DataFrame, keep: Array | None = None, learn: bool = False
    ) -> Value:
        """Evaluate the code on the rows to keep; ``learn`` fits its transforms."""
        data, count = self.inputs(frame), len(frame)
        if keep is not None and not keep.all():
            data |= {
                n: v
                for n, v in self.variables.items()
                if np.shape(v)[:1] == (count,) and hasattr(v, "dtype")
            }
            data = {
                n: v[keep].reset_index(drop=True)
                if isinstance(v, pd.Series)
                else v[keep]
                for n, v in data.items()
            }
            count = int(keep.sum())
        try:
            with np.errstate(all="ignore"):
                for step in range(self.passes * learn):
                    self.memorize_chunk(self.state, step, data)
                    self.memorize_finish(self.state, step)
                result = self.eval(self.state, data)
        except patsy.PatsyError as error:
            raise self._failure(error, data) from error
        return Value.of(result, self.code, count)

    def _failure(self, error: Exception, data: dict[str, Any]) -> Exception:
        cause = error.__cause__ or error
        advice = ""
        if isinstance(cause, NameError):
            advice = " No column of data and no variable of the caller has that name."
        for name in self.columns:
            if data[name].dtype == object:
                shown = columns.few(data[name].dropna().unique(), 3)
                advice += f" Column {name!r} holds text, such as {shown}: convert it to numbers."
        return FormulaError(
            f"Cannot evaluate {self.code} in the formula: {cause}.{advice}"
        )


class FormulaError(patsy.PatsyError, ValueError):
    """A formula that cannot be evaluated; callers may catch either base."""


@dataclass(frozen=True, eq=False)
class Value:
    """An evaluated factor: numbers (rows, columns), or labels with their coding."""

    data: Any
    contrast: Any = None
    levels: Any = None

    @classmethod
    def of(cls, result: Any, code: str, count: int) -> Value:
        """Sort out what a factor's code returned."""
        boxed = isinstance(result, _Box)
        data = result.data if boxed else result
        if np.shape(data)[:1] != (count,):
            raise ValueError(
                f"{code} in the formula has shape {np.shape(data)}, but data has "
                f"{count} rows."
            )
        if np.ndim(data) == 2 and not boxed:
            return cls(np.asarray(data, float))
        data = columns.vector(data, code)
        if boxed:
            return cls(data, result.contrast, result.levels)
        return cls(data.to_numpy(float)[:, None] if data.dtype.kind in "iuf" else data)

    @property
    def categorical(self) -> bool:
        """Whether the values are labels."""
        return isinstance(self.data, pd.Series)

    @property
    def gaps(self) -> Array:
        """The rows with a missing value."""
        return (
            self.data.isna().to_numpy()
            if self.categorical
            else np.isnan(self.data).any(axis=1)
        )

    def take(self, keep: Array) -> Value:
        """Return the rows to keep."""
        return (
            self if keep.all() else Value(self.data[keep], self.contrast, self.levels)
        )

    def coded(self, code: str, whole: bool) -> Any:
        """Return what patsy should see, with only the levels that occur.

        ``whole`` says that levels such as 1.0 were integers before a gap made
        them floats.
        """
        if not self.categorical:
            return self.data
        found, levels = columns.codes(self.data, keep_order=True)
        if self.levels is not None:
            given = pd.Index(list(self.levels), tupleize_cols=False)
            places(self.data, given, code)
            by_matrix = np.ndim(getattr(self.contrast, "matrix", self.contrast)) > 0
            levels = given if by_matrix else given[given.isin(levels)]
            found = places(self.data, levels, code)
        if whole and levels.dtype.kind == "f" and (levels == np.rint(levels)).all():
            levels = levels.astype(np.int64)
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
