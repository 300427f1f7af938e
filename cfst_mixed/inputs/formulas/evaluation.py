"""The factors of all a model's formulas, on the rows that are complete."""

from __future__ import annotations

from collections.abc import Callable

from ...caller import warn
from ...core.numerics.linalg import Array
from ..reading.table import Table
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
            continue
        values[code] = factor.value(table, keep, learn=True)
        if values[code].gaps.any():
            raise ValueError(
                f"{code} in the formula is NaN, since a value inside it is NaN or "
                "infinite. Compute that value as a column of data, with NaN in the "
                "rows to drop."
            )
    return values, keep
