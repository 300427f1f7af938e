"""Responses that no model here suits: missing-value codes, two values, and counts."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..base.fitted_model import FittedModel
from ..core.data.rows import Rows

# Counts have zeros, or else a variance near their mean. A score may also be whole and
# vary more where it is high, but it has neither.
_SHARE_OF_ZEROS = 0.02
_DISPERSION = (0.4, 3.0)

_CODES = {
    sign * float(str(digit) * length) + end
    for sign in (1, -1)
    for digit, end in (
        (9, 0),
        (9, -sign),
        (9, -2 * sign),
        (9, 0.9 * sign),
        (8, 0),
        (7, 0),
    )
    for length in range(2, 11)
} | {-9.0, -1.0}


class Kind(NamedTuple):
    """What the values of a response look like."""

    code: float  # a likely code for a missing value
    coded_rows: float  # the number of rows that have it
    two_valued: float
    counts: float


def kind_of(fitted: FittedModel) -> Kind:
    """Look at a fit's response. The result is kept when the data are removed."""
    if "response" not in fitted.stored:
        rows = fitted.design.require_rows()
        code = missing_code(rows) or (np.nan, 0)
        fitted.stored["response"] = np.array(
            [*code, two_valued(rows), count_like(rows)]
        )
    return Kind(*fitted.stored["response"][:4])


def missing_code(rows: Rows) -> tuple[float, int] | None:
    """Return a usual code for "missing" that lies far from all else, and its count."""
    y = rows.y if rows.lower is None else rows.y[rows.censored == 0]
    for end in (float(y.max()), float(y.min())):
        if round(end, 4) not in _CODES:
            continue
        # Files often have several codes, such as 998 beside 999.
        rest = y[np.abs(y - end) > 2.5] if abs(end) > 9 else y[y != end]
        if len(rest) < len(y) / 2 or np.ptp(rest) == 0:
            continue
        low, high = rest.min(), rest.max()
        apart = max(end - high, low - end) > high - low
        if apart or (end < 0 <= low and end < -9 and -end > (high - low) / 4):
            return end, len(y) - len(rest)
    return None


def two_valued(rows: Rows) -> bool:
    """Whether the response takes only two values."""
    y = rows.y
    return bool(((y == y.min()) | (y == y.max())).all())


def count_like(rows: Rows) -> bool:
    """Whether the response is whole, starts near 0, and varies as counts do."""
    y = rows.y
    if y.min() < 0 or (y != np.rint(y)).any() or y.min() > np.median(y) / 3:
        return False
    mean = np.bincount(rows.group, y) / rows.sizes
    squares = np.bincount(rows.group, (y - mean[rows.group]) ** 2)
    kept = rows.sizes > 1
    pairs = mean[kept], squares[kept] / (rows.sizes[kept] - 1)
    if kept.sum() < 12 or not all(np.ptp(a) for a in pairs):
        return False
    dispersion = pairs[1].sum() / pairs[0].sum()
    poisson = _DISPERSION[0] < dispersion < _DISPERSION[1]
    if not poisson and np.mean(y == 0) < _SHARE_OF_ZEROS:
        return False
    ranks = [
        np.searchsorted(np.sort(a), a) + np.searchsorted(np.sort(a), a, "right")
        for a in pairs
    ]
    return bool(np.corrcoef(ranks)[0, 1] > max(0.3, 3.1 / np.sqrt(kept.sum())))
