"""Limits of detection that were written as an interval around each value."""

from __future__ import annotations

import numpy as np

from ...caller import warn
from ...core.data.rows import Rows

_MEANING = (
    "limits gives the limits of detection: a row is censored only if its response is "
    "at or below the lower limit, or at or above the upper. It does not give an "
    "interval that holds the value, and interval censoring is not offered. For a value "
    "known only to lie below c, make c both the response and the lower limit, and use "
    "NaN as the limit of a row that was observed."
)


def check_brackets(rows: Rows) -> None:
    """Warn of limits that go with each row's value, as in interval censoring."""
    lower, upper, y = rows.lower, rows.upper, rows.y
    if lower is None or upper is None or ((y < lower) | (y > upper)).any():
        return
    if all(np.ptp(np.nan_to_num(side) / 2) == 0 for side in (lower, upper)):
        return
    both = np.isfinite(lower) & np.isfinite(upper)
    # Ranges of detection overlap, and are wide beside the spread of the values.
    narrow = (
        both.any()
        and lower[both].max() >= upper[both].min()
        and np.median(upper[both] - lower[both]) < 2 * y.std()
    )
    censored = np.count_nonzero(rows.censored)
    if (lower == upper).any() or (narrow and censored == len(y)):
        raise ValueError(
            "The lower limit must be below the upper, and some rows must lie between "
            f"them, but these limits seem to bracket each value. {_MEANING}"
        )
    if not censored:
        warn(f"No row is censored, since each lies between its limits. {_MEANING}")
    elif narrow:
        warn(
            f"The limits seem to bracket each value, and {censored} row(s) count as "
            f"censored only because they equal a limit. {_MEANING}"
        )
