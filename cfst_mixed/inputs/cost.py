"""A forecast of the time and memory of a large fit, given before the work starts.

The constants were fitted to benchmarks/results/sizes.csv, on one core. The forecast
covers what grows with the model's width: columns, random effects and parameters.
"""

from __future__ import annotations

from typing import NamedTuple

from ..caller import warn
from ..core.data.rows import Rows
from ..core.parts.layout import Layout

LONG_WAIT = 60.0  # seconds
MUCH_MEMORY = 4e9  # bytes


class _Rates(NamedTuple):
    """Seconds or bytes for each unit of the quantity that is named."""

    entry: float  # rows times columns, of any design
    entry_bytes: float
    gram: float  # rows times the square of the number of fixed effects
    solve: float  # the cube of the number of fixed effects
    square_bytes: float  # the square of that number
    effects: float  # rows times the fourth power of the number of random effects
    components: float  # rows times the square of the number of components
    errors: float  # rows times the other parameters of the errors
    errors_bytes: float  # all parameters times the square of those of cov_struct


_NORMAL = _Rates(1e-7, 30, 4e-10, 3e-9, 140, 5e-9, 4.5e-7, 1.3e-6, 0)
_OTHERS = _Rates(4e-7, 40, 1e-9, 4e-9, 370, 1.9e-7, 2.9e-6, 8e-6, 210)
# The other families try many starts on small data and few on large, so rows past this
# many cost only a tenth as much.
_ROWS_OF_A_RACE = 3000


class Cost(NamedTuple):
    """What one feature of the model adds to a fit."""

    cause: str
    advice: str
    seconds: float
    memory: float = 0.0  # bytes


def costs(rows: Rows, layout: Layout) -> list[Cost]:
    """Return the forecast for each feature whose size matters."""
    rates, own = _NORMAL if layout.normal else _OTHERS, layout.within
    n, p, q, nested = len(rows.y), own.p, own.q, rows.V.shape[1]
    # Outer factors lack the normal family's quick method, so they take the slower rate.
    outer = max((factor.Z.shape[1] for factor in rows.outer), default=0)
    scale = sum(part.size for part in own.factors)
    components = own.errors.components
    variances = 0 if components is None else len(components.names)
    others = own.errors.size - variances
    serial = own.errors.correlation
    correlations = 0 if serial is None else len(serial.names)
    race = _ROWS_OF_A_RACE * len(layout.places)  # each stratum has its own
    raced = n if layout.normal else min(n, race) + n / 10
    return [
        Cost(
            f"{p + scale:,} columns of fixed effects in {n:,} rows",
            "Give a factor with many levels random effects instead, as in (1 | f).",
            n * (p + scale) * rates.entry + n * p**2 * rates.gram + p**3 * rates.solve,
            n * (p + scale) * rates.entry_bytes + p**2 * rates.square_bytes,
        ),
        Cost(
            f"{max(q, outer)} random effects of one factor, in {n:,} rows",
            "Drop some of them, or let a factor's levels share one variance, as in "
            "(1 | id:f).",
            raced * (q**4 * rates.effects + outer**4 * _OTHERS.effects),
        ),
        Cost(
            f"{nested:,} nested effects in a group, with {variances} variance(s)",
            "Drop some components, or make the factor with the most levels the groups.",
            n * nested * rates.entry + n * variances**2 * rates.components,
            n * nested * rates.entry_bytes,
        ),
        Cost(
            f"{others} parameter(s) of the errors in {n:,} rows",
            "Merge visits or levels, or use a simpler error structure.",
            n * others * rates.errors,
            layout.size * correlations**2 * rates.errors_bytes,
        ),
    ]


def warn_of_cost(rows: Rows, layout: Layout) -> None:
    """Warn if a fit is likely to take over a minute, or much memory."""
    found = costs(rows, layout)
    seconds, memory = sum(c.seconds for c in found), sum(c.memory for c in found)
    if seconds < LONG_WAIT and memory < MUCH_MEMORY:
        return
    worst = max(found, key=lambda c: c.seconds / LONG_WAIT + c.memory / MUCH_MEMORY)
    minutes = max(seconds / 60, 1)
    wait = f"{minutes:.0f} minute(s)" if minutes < 120 else f"{minutes / 60:.0f} hours"
    warn(
        f"This model is large, with {worst.cause}. Expect a fit to take about {wait} "
        f"on one core, and up to about {max(memory / 1e9, 1):.0f} GB of memory. "
        f"{worst.advice}"
        + " family='normal' is several times quicker." * (not layout.normal)
        + " fit(disp=True) shows progress."
    )
