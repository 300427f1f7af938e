"""Rows that are not finite, too few, collinear or fitted exactly, and their limits.

Limits of detection may leave nothing to fit, miss the rows that they are meant for, or
have been written as an interval around each value.
"""

from __future__ import annotations

import numpy as np

from ...caller import warn
from ...core.data.rows import Rows
from ...core.numerics.linalg import Array
from ..assembly.collinearity import (
    check_rank,
    factorise,
    refuse_tied,
    tied_columns,
    with_constant,
)
from ..assembly.design import Design, PartColumns
from ..assembly.placement import unequal
from ..reading.text import few
from .covariances import check_beside_strata, warn_of_fixed_and_random
from .times import check_visits

_MEANING = (
    "limits gives the limits of detection: a row is censored only if its response is "
    "at or below the lower limit, or at or above the upper. It does not give an "
    "interval that holds the value, and interval censoring is not offered. For a value "
    "known only to lie below c, make c both the response and the lower limit, and use "
    "NaN as the limit of a row that was observed."
)

_ROUNDING = 0.02  # of the response's standard deviation

_HUGE = 1e150  # a larger value has no finite sum of squares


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
    for key, own in design.columns.items():
        columns = with_constant(rows.columns[key][seen], own.part.columns)
        designs.append((*columns, "scale"))
    for matrix, names, what in designs:
        if tied := tied_columns(factorise(matrix)):
            others = [names[j] for j in tied[1:]]
            beside = f", apart from {few(others)}," if others else ""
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


def check_rows(design: Design) -> None:
    """Refuse rows that are not finite, too few, collinear or fitted exactly."""
    rows = design.require_rows()
    _check_finite(design, rows)
    _check_groups(design, rows)
    refuse_tied(design.fixed_triangle, design.x_names, "fixed effects")
    for key, own in design.columns.items():
        _check_columns(own, rows.columns[key])
    check_beside_strata(design, rows)
    check_brackets(rows)
    check_limits(design, rows)
    _check_response(design.y_name, rows, design.fixed_triangle)
    for part in design.components:
        if not part.used.any():
            raise ValueError(
                f"Variance component {part.name!r} is zero in every row. Drop it."
            )
    warn_of_fixed_and_random(design, rows)


def _check_finite(design: Design, rows: Rows) -> None:
    owners = [part.name for part in design.components for _ in range(part.width)]
    named = [
        (rows.y[:, None], [design.y_name]),
        (rows.X, design.x_names),
        (rows.Z, design.z_names),
        (rows.V, owners),
        *((o.Z, f.names) for o, f in zip(rows.outer, design.outer, strict=True)),
        *((rows.columns[k], own.part.columns) for k, own in design.columns.items()),
    ]
    for values, names in named:
        if not -_HUGE < values.min(initial=0) <= values.max(initial=0) < _HUGE:
            bad = ~(np.abs(values) < _HUGE)
            # An infinite covariate spreads NaN to its interactions; name the source.
            infinite = np.isinf(values)
            row, j = np.argwhere(infinite if infinite.any() else bad)[0]
            raise ValueError(
                f"{names[j]!r} is {values[row, j]} in {design.where(row)}. The data "
                "must be finite: correct the value, or make it NaN to drop the row."
            )
    if rows.weights is not None:
        bad = ~((rows.weights > 0) & np.isfinite(rows.weights))
        if bad.any():
            row = int(bad.argmax())
            raise ValueError(
                f"weights must be positive and finite, but {design.where(row)} has "
                f"{rows.weights[row]}. Drop a row instead of giving it no weight."
            )
    if rows.time is not None and not np.isfinite(rows.time).all():
        row = int(np.isfinite(rows.time).argmin())
        raise ValueError(
            f"time is missing or infinite in {design.where(row)}. Fill it in, or "
            "drop the row."
        )


def _check_groups(design: Design, rows: Rows) -> None:
    if len(rows.sizes) < 2 and not design.components:
        raise ValueError(
            f"groups has only one group ({few(design.labels)}), and a mixed model "
            "needs at least two. Crossed factors are terms of the formula, in place "
            "of groups: y ~ x + (1 | subject) + (1 | item)."
        )
    # Under Unstructured() the effects have no variance of their own.
    effects = (rows.Z.size and design.visits is None) or design.components
    if effects and rows.sizes.max() == 1 and not unequal(rows.weights):
        raise ValueError(
            "Every group has one row, so the random effects and sigma2 cannot be told "
            "apart. Check groups, or fit a regression without groups. If each row is "
            "a mean, give its count as weights."
        )
    if design.levels is not None and len(design.levels) > len(rows.y) / 2:
        raise ValueError(
            f"var_groups has {len(design.levels)} levels in {len(rows.y)} rows, too "
            "many to give each a scale. Merge levels, or give known weights."
        )
    if design.visits is not None:
        check_visits(design, rows)


def _check_columns(own: PartColumns, matrix: Array) -> None:
    if (flat := np.ptp(matrix, axis=0) == 0).any():
        raise ValueError(
            f"The {own.part.title}'s column {own.part.columns[flat.argmax()]!r} is "
            "constant, and sigma2 is the common scale already. Drop it."
        )
    check_rank(*with_constant(matrix, own.terms), f"{own.part.title}'s columns")


def _check_response(name: str, rows: Rows, upper: Array) -> None:
    y, X = rows.y, rows.X
    if np.ptp(y) == 0:
        raise ValueError(
            f"The response {name!r} is constant ({y[0]}), so there is nothing to fit. "
            "Check the column."
        )
    size, left, total = np.linalg.norm(upper, axis=0), y, np.zeros(X.shape[1])
    for _ in range(3):  # the normal equations, refined
        step = np.linalg.solve((upper / size).T, left @ X / size)
        total += np.linalg.solve(upper / size, step) / size
        left = y - X @ total
        # No refinement could remove so much, if the columns are far from collinear.
        if (np.diag(upper) > 0.01 * size).all() and left @ left > 1e-4 * (y @ y):
            return
    # Rounding in the fixed effects' terms, which may be far larger than their sum.
    noise = 1e-14 * (np.abs(y).max() + np.abs(total) @ size / np.sqrt(len(y)))
    if np.abs(left).max() <= noise + _stored_error(y):
        raise ValueError(
            f"The fixed effects fit the response {name!r} perfectly, so there is no "
            "variance to estimate. Drop the term that determines it."
        )


def _stored_error(y: Array) -> float:
    """Return the rounding in a response that was once kept in single precision."""
    with np.errstate(over="ignore"):
        single = (y.astype(np.float32) == y).all() and (y != np.rint(y)).any()
    return float(np.finfo(np.float32).eps * np.abs(y).max()) if single else 0.0
