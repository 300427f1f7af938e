"""The factors of a model's formulas, evaluated so that missing rows can be dropped.

patsy learns a spline's knots and a category's levels from all rows, dropped ones
included. Here a fit to data with gaps equals the fit to its complete rows.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from contextlib import suppress
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ...caller import warn
from ...core.numerics.linalg import Array
from ..reading import columns, labels
from ..reading.table import Table
from ..reading.text import holds_text
from . import across_rows, syntax
from .syntax import FormulaError
from .values import Box, Value

_BY_ROW = (np.ndarray, pd.Series, pd.DataFrame, pd.Categorical, list)
_LABELLED = (pd.Series, pd.DataFrame)
_SHORT = 100  # a longer list is data, rather than levels or cut points


class Ready(dict):
    """The values of factors by their code, in place of data."""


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
    across : dict or None
        None unless a row's value depended on the other rows of the fit. It then has
        the ``curve`` that gives the same values, and the ``checksum`` of those rows.
        Either may be None.
    """

    def __init__(
        self, code: str, env: patsy.EvalEnvironment, table: Table | None = None
    ) -> None:
        self.code, self.origin = code, None
        self.syntax = found = syntax.parse(code)
        self.columns = [
            name
            for name in found.names
            if table is not None and name not in found.called and name in table
        ]
        space = env.namespace
        others = {
            n: space[n] for n in found.names if n not in self.columns and n in space
        }
        self.outside = {n: v for n, v in others.items() if _by_row(v, table)}
        self.variables = {
            n: _snapshot(v) for n, v in others.items() if n not in self.outside
        }
        self.state: dict[str, Any] = {}
        self.across: dict[str, Any] | None = None
        own = patsy.EvalEnvironment([self.variables])
        if found.source.isidentifier():  # patsy's state, without its search for calls
            self.passes = 0
            self.state.update(
                transforms={}, eval_env=own, eval_code=found.source, pass_bins=[]
            )
        else:
            runnable = patsy.EvalFactor(found.source)
            try:
                self.passes = runnable.memorize_passes_needed(self.state, own)
            except patsy.PatsyError as error:
                raise FormulaError(
                    f"Cannot use {code}: {error.message} Define a function, or make "
                    "the result a column of data."
                ) from error

    def memorize_passes_needed(self, state: dict[str, Any], eval_env: Any) -> int:
        state.update(self.state)
        return 0

    def eval(self, memorize_state: dict[str, Any], data: Any) -> Any:
        if isinstance(data, Ready):
            return data[self.code]
        return super().eval(memorize_state, data)

    @property
    def is_column(self) -> bool:
        """Whether the code only names a column."""
        return self.syntax.bare and bool(self.columns)

    @property
    def needs_its_columns(self) -> bool:
        """Whether the code must be kept from gaps: NaN > 0, for one, is False."""
        return bool(self.columns) and not (self.syntax.bare or self.syntax.sees_gaps)

    def reads_single(self, table: Table) -> bool:
        """Whether one of its columns was once rounded to single precision."""
        own = (table[name] for name in self.columns)
        return any(v.dtype == float and labels.was_single(v.to_numpy()) for v in own)

    def present(self, table: Table) -> Array:
        """Mark the rows on which the code may be run."""
        found = np.ones(len(table), bool)
        for name in self.columns if self.needs_its_columns else ():
            found &= ~columns.gaps(table[name])
        return found

    def value(self, table: Table, keep: Array, learn: bool = False) -> Value:
        """Evaluate the code on the rows to keep; ``learn`` fits its transforms."""
        if self.is_column:
            return Value.of_column(columns.take(table[self.columns[0]], keep))
        index = table.index if keep.all() else table.index[keep]
        data = self._inputs(table, keep, index)
        try:
            with np.errstate(all="ignore"):
                for step in range(self.passes * learn):
                    self.memorize_chunk(self.state, step, data)
                    self.memorize_finish(self.state, step)
                result = self.eval(self.state, data)
        except patsy.PatsyError as error:
            raise self._failure(error, table) from error
        if isinstance(result, Box):
            rows = self._in_order(result.data, table, keep, index)
            result = Box(rows, result.contrast, result.levels)
        else:
            result = self._in_order(result, table, keep, index)
        return Value.of(result, self.code, len(index))

    def new_value(self, table: Table) -> tuple[Value | None, Array]:
        """Evaluate the code where new rows have a value, and mark those rows."""
        keep = self.present(table)
        if not keep.any():
            return None, keep
        value = self._as_in_fit(table, keep)
        present = ~value.gaps
        keep[keep.copy()] = present
        return (value.take(present) if present.any() else None), keep

    def learn_dependence(self, table: Table, keep: Array, value: Value) -> None:
        """Set `across`, from the ``value`` that the code has on the fit's rows."""
        if self._depends_on_others(table, keep, value):
            inputs = self._kept(table, keep)
            self.across = {
                "curve": across_rows.polynomial(inputs, value),
                "checksum": across_rows.checksum(inputs),
            }

    def _kept(self, table: Table, keep: Array) -> list[pd.Series]:
        return [columns.take(table[name], keep) for name in self.columns]

    def _depends_on_others(self, table: Table, keep: Array, value: Value) -> bool:
        if self.syntax.bare or across_rows.plainly_by_row(
            self.syntax.tree, self.variables
        ):
            return False

        def on(chosen: Array) -> Value:
            some = keep.copy()
            some[keep] = chosen
            return self.value(table, some)

        return across_rows.depends_on_others(on, value, self._kept(table, keep))

    def _as_in_fit(self, table: Table, keep: Array) -> Value:
        """Evaluate the code so that no new row's value depends on the others."""
        if self.across is None:
            value = self.value(table, keep)
            # The fit's rows may not have shown it, as for x.fillna(x.mean()).
            if not self._depends_on_others(table, keep, value):
                return value
        elif self.across["curve"] is not None:
            x = columns.numbers(self._kept(table, keep)[0], repr(self.columns[0]))
            return Value(np.polynomial.Polynomial(*self.across["curve"])(x)[:, None])
        elif (known := self.across["checksum"]) and known == across_rows.checksum(
            self._kept(table, keep)
        ):
            return self.value(table, keep)
        raise FormulaError(
            f"{self.code} cannot be evaluated on other rows than the fit's, since its "
            "value in one row depends on the other rows. Make it a column of the data, "
            "or use center() or standardize(), which remember the fit's rows, and "
            "refit."
        )

    def _inputs(self, table: Table, keep: Array, index: pd.Index) -> dict[Any, Any]:
        """Return copies of the kept rows of all that has a value for each row."""
        data = {name: self._column(table, name, keep, index) for name in self.columns}
        for name, values in self.outside.items():
            if name in table or not _by_row(values, table):
                data[name] = self._column(table, name, keep, index)  # for new rows
            elif isinstance(values, _LABELLED):
                if columns.reordered(values, table.index):
                    if not self.columns:  # so pandas has nothing to align it with
                        what = f"{name} in the formula"
                        raise ValueError(columns.ambiguous_order(what))
                    values = values.reindex(table.index)
                data[name] = values[keep].set_axis(index)
            elif isinstance(values, list):
                data[name] = list(compress(values, keep))
            else:
                data[name] = values[keep]
        return data

    def _column(
        self, table: Table, name: Any, keep: Array, index: pd.Index
    ) -> pd.Series:
        values = columns.take(table[name], keep)
        kind = values.dtype.kind
        gappy = kind in "biu" and not self.syntax.bare and values.hasnans
        if gappy or (kind in "iu" and self.syntax.as_floats):
            return pd.Series(columns.numbers(values, name), index, name=name, copy=True)
        if kind == "f" and (constants := self._constants()):
            numbers = labels.as_written(values.to_numpy(), constants)
            return pd.Series(numbers, index, name=name, copy=True)
        values = values.copy()
        values.index = index
        return values

    def _constants(self) -> list[float]:
        """Return the decimal numbers in the code, and in the caller's short lists."""
        found = list(self.syntax.constants)
        for value in self.variables.values():
            listed = isinstance(value, list | tuple) and len(value) <= _SHORT
            found += [v for v in (value if listed else [value]) if isinstance(v, float)]
        return found

    def _in_order(self, result: Any, table: Table, keep: Array, index: pd.Index) -> Any:
        """Put back the rows of a result that pandas has aligned or grouped."""
        if not isinstance(result, _LABELLED) or result.index.equals(index):
            return result
        if (extra := result.index.nlevels - index.nlevels) > 0:  # groupby's keys
            result = result.droplevel(list(range(extra)))
            if not index.is_unique and not result.index.equals(index):
                raise FormulaError(
                    f"{self.code} returns its rows group by group, and the index of "
                    "data repeats its labels. Use data.reset_index(drop=True)."
                )
        own = result.index
        if not (own.is_unique and extra >= 0 and index.isin(own).all()):
            return result
        if not extra and own.equals(numbered := pd.RangeIndex(len(index))):
            # A new Series is numbered so, and so is one that pandas has sorted. Only
            # the first comes out the same whatever the labels are.
            with np.errstate(all="ignore"):
                again = self.eval(self.state, self._inputs(table, keep, numbered))
            if result.equals(again.data if isinstance(again, Box) else again):
                return result
        return result.reindex(index)

    def _failure(self, error: Exception, table: Table) -> Exception:
        cause = error.__cause__ or error
        lines = [f"Cannot evaluate {self.code} in the formula: {cause}."]
        if lacking := re.search(
            "name '(.*)' is not|no data named '?([^']*)", str(cause)
        ):
            lines.append(
                "Neither the caller nor data has that name. "
                + columns.its_columns(table.frame, lacking[1] or lacking[2])
            )
        elif "outermost knots" in str(cause):
            lines = [
                f"{self.code} has values outside its outermost knots. Fit it with a "
                "wider lower_bound and upper_bound."
            ]
        elif not isinstance(cause, AttributeError):
            text = (name for name in self.columns if table[name].dtype == object)
            lines += [holds_text(table[n], f"Column {n!r}") for n in text]
        return FormulaError(" ".join(lines), self.code)


def _by_row(value: Any, table: Table | None) -> bool:
    """Whether one of the caller's variables has an entry for each of these rows."""
    sized = isinstance(value, _BY_ROW) and getattr(value, "ndim", 1) > 0
    return table is not None and sized and len(value) == len(table)


def _snapshot(value: Any) -> Any:
    """Copy knots, levels and tables, which the caller may change after the fit."""
    return value.copy() if type(value) in (list, dict, np.ndarray) else value


def evaluate(
    factors: dict[str, Factor],
    table: Table,
    complete: Callable[[dict[str, Array]], Array],
) -> tuple[dict[str, Value], Array]:
    """Return every factor's value on the complete rows, and mark those rows.

    ``complete`` chooses them, given each factor's gaps. A stateful transform is
    run only then, so that it learns from no row that is dropped.
    """
    early, gaps, lost = {}, {}, {}
    for code, factor in factors.items():
        present = factor.present(table)
        gap = gaps[repr(code)] = ~present
        if not factor.passes and present.any():
            value = factor.value(table, present)
            factor.learn_dependence(table, present, value)
            early[code], gap[present] = (value, present), value.gaps
            lost[code] = factor.needs_its_columns and gap[present].sum()
    keep, values = complete(gaps), {}
    for code, factor in factors.items():
        if lost.get(code):
            warn(
                f"{code} is NaN in {lost[code]} row(s) where its columns have values, "
                "and those rows are dropped."
            )
        if code in early:
            value, present = early.pop(code)
            values[code] = value.take(keep[present])
        else:
            values[code] = _learnt(factor, table, keep)
        _warn_of_sas_zeros(factor, table, keep)
    return values, keep


def _learnt(factor: Factor, table: Table, keep: Array) -> Value:
    value = factor.value(table, keep, learn=True)
    if value.gaps.any():
        raise ValueError(
            f"{factor.code} in the formula is NaN, since a value inside it is NaN or "
            "infinite. Compute that value as a column of data, with NaN in the "
            "rows to drop."
        )
    factor.learn_dependence(table, keep, value)
    return value


def _warn_of_sas_zeros(factor: Factor, table: Table, keep: Array) -> None:
    """Warn where SAS's tiny stand-in for 0 gives another value than 0 does."""
    for name in (name for name in factor.columns if table[name].dtype == float):
        numbers = table[name].to_numpy()[keep]
        labels.warn_of_logged_zero(str(name), numbers)
        if factor.is_column or not (count := (numbers == labels.SAS_ZERO).sum()):
            continue
        mended = table.with_column(name, table[name].replace(labels.SAS_ZERO, 0.0))
        with suppress(FormulaError):  # as for a 0 just outside a spline's knots
            if _differ(factor.value(table, keep), factor.value(mended, keep)):
                harm = f"{factor.code} has another value there than it has at 0."
                labels.warn_of_sas_zero(str(name), count, harm)


def _differ(first: Value, second: Value) -> bool:
    if first.categorical or second.categorical:
        return not first.data.equals(second.data)
    a, b = first.numbers(""), second.numbers("")
    usual = np.abs(b[np.isfinite(b)]).max(initial=0)
    return not np.allclose(a, b, rtol=0, atol=1e-9 * usual, equal_nan=True)
