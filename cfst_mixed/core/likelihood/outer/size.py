"""Which algebra suits the size of the outer factors, and what it will cost."""

from __future__ import annotations

import numpy as np

from ...data.rows import Rows
from ...numerics.families import NORMAL_DF
from ...parts.layout import Layout
from .links import Links

MAX_LINKED = 8000  # effects in one unit, whose curvature is a dense matrix of 512 MB
MAX_MET = 20_000_000  # rows times the effects that a group meets, in a dense design
FEW_MET = 8  # if a group meets more outer effects, the sparse design is faster
_LONG_WAIT = 100.0  # seconds
# The seconds that a fit takes on one core, measured on simulated crossed factors. A
# Gaussian fit factorises and inverts the curvature about 25 times, at this cost for
# each cube, and for each square, of the effects in a unit.
_PER_CUBE, _PER_SQUARE = 9e-10, 1e-6
# A dense design also makes passes over the rows for each effect that a group meets.
_PER_PASS, _PER_SAMPLED_PASS = 2e-5, 6e-4
_MATRICES = 4  # of the curvature's size, which a Gaussian fit holds at once
_ROBUST = 2  # what another family multiplies the time and the memory by


def most_met(rows: Rows) -> int:
    """Return the most outer effects that one group meets."""
    met = np.zeros(len(rows.sizes))
    for factor in rows.outer:
        levels = int(factor.code.max()) + 1
        pairs = np.unique(rows.group.astype(np.int64) * levels + factor.code)
        met += np.bincount(pairs // levels) * factor.Z.shape[1]
    return int(met.max())


def _is_sampled(rows: Rows, layout: Layout) -> bool:
    return layout.error_tails is not None or bool(rows.censored.any())


def is_sparse(rows: Rows, layout: Layout) -> bool:
    """Whether the model admits the sparse design, and gains from it."""
    if _is_sampled(rows, layout) or layout.errors.size or most_met(rows) <= FEW_MET:
        return False
    return Links(rows).size <= MAX_LINKED


def expected_cost(rows: Rows, layout: Layout) -> tuple[float, float]:
    """Return about the seconds and the bytes that the outer factors cost a fit."""
    links, sparse, met = Links(rows), is_sparse(rows, layout), most_met(rows)
    sizes = (links.joined() if sparse else links).sizes.astype(float)
    seconds = (_PER_CUBE * sizes**3 + _PER_SQUARE * sizes**2).sum()
    if not sparse and met > FEW_MET:
        each = _PER_SAMPLED_PASS if _is_sampled(rows, layout) else _PER_PASS
        seconds += each * len(rows.y) * min(met, rows.sizes.max())
    factor = _ROBUST if layout.r or layout.nu != NORMAL_DF else 1
    return factor * seconds, factor * _MATRICES * 8 * (sizes**2).sum()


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
    space = f", and {memory / 1e9:.1f} GB of memory" * bool(memory > 1e8)
    return (
        f"The factors above or across the groups link {size:,} effects, and a group "
        f"meets up to {met:,} of them. Expect a fit to take about {seconds / 60:.0f} "
        f"minutes on one core{space}. It is quickest to make {advice}, and to leave "
        "out any cov_struct, limits and error_tails."
    )
