"""Which algebra suits the size of the outer factors, and what it will cost."""

from __future__ import annotations

import numpy as np

from ...data.rows import Rows
from ...parts.layout import Layout
from .links import Links

MAX_LINKED = 8000  # effects in one unit, whose curvature is a dense matrix of 512 MB
MAX_MET = 20_000_000  # rows times the effects that a group meets, in a dense design
FEW_MET = 8  # if a group meets more outer effects, the sparse design is faster
_LONG_WAIT = 60.0  # seconds
# A Gaussian fit factorises and inverts the curvature about 25 times. On one core that
# takes these seconds for each cube, and for each square, of the effects in a unit.
_PER_CUBE, _PER_SQUARE = 9e-10, 1e-6
_MATRICES = 4  # of that size, which it holds at once. Other fits double all of these.


def most_met(rows: Rows) -> int:
    """Return the most outer effects that one group meets."""
    met = np.zeros(len(rows.sizes))
    for factor in rows.outer:
        levels = int(factor.code.max()) + 1
        pairs = np.unique(rows.group.astype(np.int64) * levels + factor.code)
        met += np.bincount(pairs // levels) * factor.Z.shape[1]
    return int(met.max())


def is_sparse(rows: Rows, layout: Layout) -> bool:
    """Whether the model admits the sparse design, and gains from it."""
    sampled = layout.error_tails is not None or rows.censored.any()
    if sampled or layout.errors.size or most_met(rows) <= FEW_MET:
        return False
    return Links(rows).size <= MAX_LINKED


def expected_cost(rows: Rows, layout: Layout) -> tuple[float, float]:
    """Return about the seconds and the bytes that the outer factors cost a fit."""
    links = Links(rows)
    sizes = (links.joined() if is_sparse(rows, layout) else links).sizes.astype(float)
    fits = 1 if layout.normal and not rows.censored.any() else 2
    seconds = fits * (_PER_CUBE * sizes**3 + _PER_SQUARE * sizes**2).sum()
    return seconds, fits * _MATRICES * 8 * (sizes**2).sum()


def check_size(rows: Rows, layout: Layout) -> str | None:
    """Refuse outer factors that would not fit in memory, and describe a long wait."""
    advice = "the factor with the most levels the groups, by writing its term first"
    if (size := Links(rows).sizes.max()) > MAX_LINKED:
        raise ValueError(
            f"The factors above or across the groups link {size:,} effects, and the "
            f"limit is {MAX_LINKED:,}. Make {advice}."
        )
    met = most_met(rows)
    if not is_sparse(rows, layout) and met > FEW_MET and met * len(rows.y) > MAX_MET:
        raise ValueError(
            f"A group meets {met} effects of crossed factors. Times the rows, that is "
            f"above the limit of {MAX_MET:,} for a model with a cov_struct, "
            "var_groups, nested components, limits or error_tails. Leave those out."
        )
    seconds, memory = expected_cost(rows, layout)
    if seconds < _LONG_WAIT:
        return None
    return (
        f"The factors above or across the groups link {size:,} effects, and a group "
        f"meets up to {met:,} of them. Expect a fit to take about {seconds / 60:.0f} "
        f"minute(s) on one core, and {max(memory / 1e9, 0.1):.1f} GB of memory for "
        f"them. It may be quicker to make {advice}."
    )
