"""The factors of all a model's formulas, on the rows that are complete."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ...caller import warn
from ...core.numerics.linalg import Array
from ..reading import precision
from ..reading.table import Table
from .errors import FormulaError
from .factors import Factor
from .values import Value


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
    return value


def _warn_of_sas_zeros(factor: Factor, table: Table, keep: Array) -> None:
    """Warn where SAS's tiny stand-in for 0 gives another value than 0 does."""
    for name in (name for name in factor.columns if table[name].dtype == float):
        numbers = table[name].to_numpy()[keep]
        precision.warn_of_logged_zero(str(name), numbers)
        if factor.is_column or not (count := (numbers == precision.SAS_ZERO).sum()):
            continue
        mended = table.with_column(name, table[name].replace(precision.SAS_ZERO, 0.0))
        with suppress(FormulaError):  # as for a 0 just outside a spline's knots
            if _differ(factor.value(table, keep), factor.value(mended, keep)):
                harm = f"{factor.code} has another value there than it has at 0."
                precision.warn_of_sas_zero(str(name), count, harm)


def _differ(first: Value, second: Value) -> bool:
    if first.categorical or second.categorical:
        return not first.data.equals(second.data)
    a, b = first.numbers(""), second.numbers("")
    usual = np.abs(b[np.isfinite(b)]).max(initial=0)
    return not np.allclose(a, b, rtol=0, atol=1e-9 * usual, equal_nan=True)
