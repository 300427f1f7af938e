"""Limits of detection that leave nothing to fit, or miss the rows they are for."""

from __future__ import annotations

import numpy as np

from ...caller import warn
from ...core.data.rows import Rows
from ...core.numerics.linalg import Array
from ..columns import few
from ..design import Design
from .rank import factorise, tied_columns, with_constant

_ROUNDING = 0.02  # of the response's standard deviation


def check_limits(design: Design, rows: Rows) -> None:
    """Refuse limits that leave no estimate, and warn of those that miss their rows."""
    if rows.lower is None or rows.upper is None:
        return
    if (crossed := rows.lower >= rows.upper).any():
        row = int(crossed.argmax())
        raise ValueError(
            f"The lower limit must be below the upper, but {design.where(row)} has "
            f"{rows.lower[row]:g} and {rows.upper[row]:g}. Give limits=(lower, upper), "
            "with None or NaN where there is no limit."
        )
    seen = rows.censored == 0
    if not seen.any():
        raise ValueError(
            "Every row is censored, so there is nothing to fit. The limits must be on "
            f"the scale of {design.y_name}, which runs from {rows.y.min():g} to "
            f"{rows.y.max():g}, and in the order (lower, upper)."
        )
    _warn_of_pile(design, rows.y, rows.lower, "lower")
    _warn_of_pile(design, -rows.y, -rows.upper, "upper")
    if seen.all():
        return
    designs = [(rows.X[seen], design.x_names, "coefficient")]
    if rows.scale_design is not None:
        designs.append(
            (*with_constant(rows.scale_design[seen], design.w_names), "scale")
        )
    for matrix, names, what in designs:
        if tied := tied_columns(factorise(matrix)):
            beside = f", apart from {few([names[j] for j in tied[1:]])}," * (
                len(tied) > 1
            )
            raise ValueError(
                f"The {what} of {names[tied[0]]!r}{beside} is informed only by "
                "censored rows, so it has no finite estimate. Drop the term, or merge "
                "the level whose rows are all censored with another."
            )


def _warn_of_pile(design: Design, y: Array, limit: Array, side: str) -> None:
    """Warn of tied rows that a limit was meant for; an upper one comes negated.

    They lie a rounding error inside it, or at the end of the data if it censors none.
    """
    limited = np.isfinite(limit)
    inside = limited & (y > limit)
    suspect = inside & (y - limit < _ROUNDING * y.std())
    if not suspect.any() and (inside == limited).all():
        suspect = inside & (y == y[inside].min(initial=np.inf))
    rest = y[inside & ~suspect]
    if not (suspect.any() and len(rest)):
        return
    values, counts = np.unique(y[suspect], return_counts=True)
    # A response in whole numbers has ties everywhere.
    usual = np.unique(rest, return_counts=True)[1][:3].max()
    if (count := counts.max()) < max(4, 0.01 * len(y), 3 * usual):
        return
    at, sign = values[counts.argmax()], 1 if side == "lower" else -1
    warn(
        f"{count} rows of {design.y_name} tie at {sign * at:.17g}, and the {side} "
        f"limit, {sign * limit[suspect & (y == at)][0]:.10g}, does not censor them. If "
        "they are at the limit, give that value as the limit: it must have the "
        "response's scale and rounding."
    )
