"""The keywords that give each row a value, limits of detection or a design."""

from __future__ import annotations

from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ...core.numerics.linalg import Array
from ...core.parts.row_factors import LogScale
from ..formulas.matching import places
from ..reading import columns, sizes
from ..reading.columns import as_pandas
from ..reading.labels import check_labels
from ..reading.table import Table
from .design import ROLES, PartColumns, distinct

SIDES = {"the lower limit": -np.inf, "the upper limit": np.inf}


def as_matrix(
    values: Any, what: str, limit: sizes.Limit | None = None
) -> tuple[Array, list[str] | None]:
    """Return a copy as floats (rows, columns), and its column names if it has any."""
    values = as_pandas(values)
    # A sparse matrix is refused before it is made dense.
    shape: Any = getattr(values, "shape", ())
    if limit is not None and len(shape) == 2:
        limit.check(shape[1], what)
        sizes.CELLS.check(shape[0] * shape[1], what)
    names = getattr(getattr(values, "design_info", None), "column_names", None)
    if isinstance(values, pd.Series):
        names = None if values.name is None else [str(values.name)]
        values = values.to_frame()
    elif isinstance(values, pd.DataFrame):
        names = distinct([str(name) for name in values.columns])
    else:
        values = _two_dimensional(values, what)
        if limit is not None:
            limit.check(values.shape[1], what)
        if values.dtype.kind in "biuf":
            return np.array(values, float), names
        values = pd.DataFrame(values)
    if all(isinstance(k, np.dtype) and k.kind in "biuf" for k in values.dtypes):
        return np.array(values.to_numpy(float), order="C"), names
    out = np.empty(values.shape)
    for j, name in enumerate(values.columns):
        own = columns.vector(values.iloc[:, j], what)
        out[:, j] = columns.numbers(own, f"{what} column {name!r}")
    return out, names


def scale_matrix(values: Any) -> tuple[Array, PartColumns]:
    """Return ``exog_scale`` as floats, and the scale model that it makes."""
    if isinstance(values, str):
        raise ValueError(
            f"exog_scale must be a matrix, not {values!r}. Columns of a data frame "
            "are named in scale_formula."
        )
    found, names = as_matrix(values, "exog_scale", sizes.SCALE_COLUMNS)
    names = names or [f"x_scale{j + 1}" for j in range(found.shape[1])]
    return found, PartColumns(LogScale(tuple(names)))


def coded(role: str, values: pd.Series, labels: pd.Index | None) -> Array:
    """Return a keyword's values as `Rows` holds them, for the fit and for new rows.

    With ``labels`` they are places among those. A missing value is NaN, or -1 where
    the field holds codes.
    """
    if labels is not None:
        place = places(values, labels, role)
        return np.where(place < 0, np.nan, place) if role == "time" else place
    # A copy, so that the caller's later changes do not reach the model.
    return np.array(
        columns.times(values) if role == "time" else columns.numbers(values, role)
    )


def _two_dimensional(values: Any, what: str) -> Array:
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(float), np.nan)
    try:
        found = np.asarray(values.toarray() if hasattr(values, "toarray") else values)
    except ValueError:
        raise ValueError(f"The rows of {what} differ in length.") from None
    if found.ndim not in (1, 2):
        raise ValueError(
            f"{what} must have one or two dimensions, not shape {found.shape}."
        )
    return found[:, None] if found.ndim == 1 else found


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


def by_row(given: dict[str, Any], groups_required: bool) -> dict[str, Any]:
    """Return the keywords that give each row one value, with each limit apart."""
    if "scale_formula" in given and "exog_scale" in given:
        raise ValueError("Give scale_formula or exog_scale, not both.")
    if groups_required and "groups" not in given:
        raise ValueError(
            "groups is required: give a column name or a label for each row, or a "
            "formula with a term such as (1 | id)."
        )
    if given.get("visits") and "time" not in given:
        raise ValueError("Unstructured() needs time: give each row's visit.")
    found = {role: given[role] for role in ROLES if role in given}
    return found | split(given.get("limits"))


def look_up(table: Table, values: Any, role: str) -> pd.Series:
    """Return the values of one of the keywords of `by_row`."""
    if role in SIDES and is_number(values):
        return pd.Series(np.full(len(table), float(values)))
    return table.lookup(values, role)


def limit_sources(
    wanted: dict[str, Any], roles: dict[str, pd.Series], table: Table | None
) -> dict[str, float | str | None]:
    """Return each given limit as its number, its column's name, or else None."""
    found: dict[str, float | str | None] = {}
    for side in (side for side in SIDES if side in wanted):
        if is_number(wanted[side]):
            found[side] = float(wanted[side])
        else:
            name = None if table is None else table.name_of(roles[side])
            found[side] = name if isinstance(name, str) else None
    return found


def complete(
    gaps: dict[str, Array], roles: dict[str, pd.Series], missing: str, count: int
) -> Array:
    """Mark the rows to keep, given the missing rows of each other input."""
    if missing not in ("drop", "none", "raise"):
        raise ValueError(f"missing must be 'drop', 'none' or 'raise', not {missing!r}.")
    # A row with no time has lost nothing else, so the checks ask what to do with it.
    spared = ("time", *SIDES)
    gaps = gaps | {r: columns.gaps(v) for r, v in roles.items() if r not in spared}
    keep = np.ones(count, bool)
    for name, gap in gaps.items():
        if missing != "drop" and gap.any():
            raise ValueError(
                f"{name} has {gap.sum()} missing value(s), the first at row position "
                f"{gap.argmax()}. Pass missing='drop' to leave such rows out."
            )
        keep &= ~gap
    if not keep.any():
        worst = max(gaps, key=lambda name: gaps[name].sum())
        raise ValueError(
            f"No rows are left: each has a missing value, and {worst} has "
            f"{gaps[worst].sum()} of {len(keep)}. Fill it in, or leave it out."
        )
    return keep


def group_codes(groups: pd.Series) -> tuple[Array, pd.Index]:
    """Return each row's group, and the groups' labels."""
    group, labels = columns.codes(groups)
    check_labels(labels, "groups")
    return group, labels
