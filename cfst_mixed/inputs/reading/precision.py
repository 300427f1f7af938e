"""Numbers that their storage has changed: single precision, and SAS's zero."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ...caller import warn
from ...core.numerics.linalg import Array

SAS_ZERO = 16.0**-65  # what pandas reads for 0 in a SAS transport file
_EPSILON = float(np.finfo(np.float32).eps)
_NEAR = 1e-3  # of the response's standard deviation: the most that a value is moved


def single(values: Array | float) -> Array:
    """Round to single precision, as float64."""
    with np.errstate(over="ignore"):
        return np.asarray(values, np.float32).astype(float)


def was_single(values: Array) -> bool:
    """Whether these numbers were once rounded to single precision.

    All of them must be exact in it, and one must be a fraction that uses its last 8
    bits, as halves and quarters do not.
    """
    if not np.array_equal(single(values[:20]), values[:20], equal_nan=True):
        return False
    values = values[np.isfinite(values)]
    if (single(values) != values).any():
        return False
    bits = values[values != np.rint(values)].astype(np.float32).view(np.uint32)
    return bool((bits & 0xFF).any())


def same_in_single(values: Array, others: Array | float) -> Array:
    """Mark the pairs in which one number is the other, rounded to single precision.

    Whole numbers are left out, since they may be identifiers that differ by 1.
    """
    fractions = (values != np.rint(values)) & (others != np.rint(others))
    return fractions & ((single(others) == values) | (single(values) == others))


def as_written(values: Array, constants: Iterable[float]) -> Array:
    """Put each constant of a formula in place of its value in single precision.

    In a float32 column 0.2 is 0.2000000030, which ``x > 0.2`` would count as above.
    """
    for constant in constants:
        for signed in (constant, -constant):
            rounded = float(single(signed))
            if rounded != signed and not rounded.is_integer():
                values = np.where(values == rounded, signed, values)
    return values


def at_limits(y: Array, lower: Array, upper: Array, from_single: bool) -> Array:
    """Move onto a limit the values that miss it only through rounding.

    ``from_single`` says that the response was computed from such a column. An
    infinite value beyond a limit, such as the log of a 0 that stands for "not
    detected", is moved onto it too.
    """
    rounded = from_single or was_single(y)
    y = np.where(np.isinf(y), np.clip(y, lower, upper), y)
    with np.errstate(all="ignore"):
        spread = y[np.isfinite(y)].std() if np.isfinite(y).any() else 0.0
        for limit in (lower, upper):
            # Even in double precision, 8.3 / 10 is not quite 0.83.
            near = np.isclose(y, limit, rtol=1e-14, atol=0) | same_in_single(y, limit)
            if rounded or was_single(limit):
                # The rounding of the values, and that of a log or another transform.
                allowed = 2 * _EPSILON * (np.abs(limit) + spread)
                near |= np.abs(y - limit) <= np.minimum(allowed, _NEAR * spread)
            y = np.where(near, limit, y)
    return y


def warn_of_sas_zero(column: str, count: int, harm: str) -> None:
    """Say that a column holds SAS's zero, and what ``harm`` that does."""
    warn(
        f"{column} is {SAS_ZERO!r} in {count} row(s), which is how pandas reads 0 from "
        f"a SAS transport file. {harm} Restore the zeros with "
        f"data.replace({SAS_ZERO!r}, 0.0)."
    )


def warn_of_logged_zero(name: str, values: Array) -> None:
    """Warn of a column that holds the logarithm of SAS's zero."""
    lowest = values.min(initial=0)
    for log in (np.log, np.log10, np.log2) if lowest < -78 else ():
        at = np.abs(values - log(SAS_ZERO)) < 1e-4
        if at.any() and (values[~at] > log(SAS_ZERO) / 2).all():
            warn(
                f"{name} is {lowest:.6g} in {at.sum()} row(s). That is the logarithm "
                f"of {SAS_ZERO!r}, which is how pandas reads 0 from a SAS transport "
                "file, and 0 has no logarithm. Drop those rows, or treat them as "
                "censored with limits."
            )
