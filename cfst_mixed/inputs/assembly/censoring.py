"""Limits of detection, from the keyword ``limits`` to a pair of arrays."""

from __future__ import annotations

from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ...core.numerics.linalg import Array
from .. import columns

SIDES = {"the lower limit": -np.inf, "the upper limit": np.inf}


def split(limits: Any) -> dict[str, Any]:
    """Return the sides of ``limits`` that are given, by their names in `SIDES`."""
    if limits is None:
        return {}
    ordered = isinstance(limits, tuple | list) or (
        isinstance(limits, np.ndarray) and limits.ndim > 0
    )
    if not ordered or len(limits) != 2:
        raise ValueError(
            "limits must be a pair (lower, upper), as in limits=(50, None). Each is "
            "None, a number, a column name or a value for each row."
        )
    pairs = zip(SIDES, limits, strict=True)
    return {side: v for side, v in pairs if v is not None and v is not pd.NA}


def is_number(limit: Any) -> bool:
    """Whether a limit is one number for all rows."""
    if isinstance(limit, np.ndarray) and limit.ndim == 0:
        limit = limit.item()
    return isinstance(limit, Real | Decimal) and not isinstance(limit, bool)


def bounds(found: dict[str, pd.Series], count: int) -> tuple[Array, Array]:
    """Return each row's lower and upper limit, which is infinite if it has none."""
    out = []
    for side, none in SIDES.items():
        values = found.get(side)
        if values is None:
            out.append(np.full(count, none))
            continue
        what = side.capitalize() + (f" {values.name!r}" if values.name else "")
        if values.dtype.kind == "b":
            raise ValueError(
                f"{what} is true or false, but must be the limit's value. Give the "
                "response where a row is censored and NaN elsewhere, as with "
                "data.y.where(data.censored)."
            )
        numbers = columns.numbers(values, what)
        out.append(np.where(np.isnan(numbers), none, numbers))
    return out[0], out[1]
