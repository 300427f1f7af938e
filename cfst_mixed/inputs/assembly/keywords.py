"""The keywords that give each row a value, and the rows that lack one."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ...core.numerics.linalg import Array
from .. import columns
from ..design import ROLES
from ..reading.labels import check_labels
from ..reading.table import Table
from . import censoring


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
    return found | censoring.split(given.get("limits"))


def look_up(table: Table, values: Any, role: str) -> pd.Series:
    """Return the values of one of the keywords of `by_row`."""
    if role in censoring.SIDES and censoring.is_number(values):
        return pd.Series(np.full(len(table), float(values)))
    return table.lookup(values, role)


def limit_sources(
    wanted: dict[str, Any], roles: dict[str, pd.Series], table: Table | None
) -> dict[str, float | str | None]:
    """Return each given limit as its number, its column's name, or else None."""
    found: dict[str, float | str | None] = {}
    for side in (side for side in censoring.SIDES if side in wanted):
        if censoring.is_number(wanted[side]):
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
    spared = ("time", *censoring.SIDES)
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
