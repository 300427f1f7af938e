"""The rows of a model with their names, and the steps that all input shares."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..core.data.rows import Rows
from ..core.numerics.linalg import Array
from ..core.parts.errors.correlation import Correlation
from . import censoring, columns
from .components import Component
from .formulas import Formulas
from .labels import check_labels

ROLES = ("groups", "time", "weights", "var_groups")


@dataclass(frozen=True, eq=False)
class OuterFactor:
    """A factor above or across the groups."""

    name: str
    labels: pd.Index  # of its levels, sorted
    names: list[str]  # of its effects; the intercept is "Intercept"
    mask: Array  # (k, k): the free entries of their covariance, block diagonal
    crossed: bool  # whether some group has rows in several of its levels


@dataclass(frozen=True, eq=False)
class Design:
    """The complete rows, and all that names them or builds new ones."""

    rows: Rows | None  # None once the data are removed
    index: pd.Index | None  # of the rows kept; None for plain arrays
    labels: pd.Index  # of the groups, sorted
    sizes: Array  # of the groups
    y_name: str
    x_names: list[str]
    z_names: list[str]
    levels: pd.Index | None  # of var_groups
    n_dropped: int
    labelled: bool  # whether results are pandas objects
    given: tuple[str, ...]  # which of ROLES the caller gave
    sources: dict[str, Any] = field(default_factory=dict)  # the columns that gave them
    components: tuple[Component, ...] = ()
    formulas: Formulas | None = None
    frame: pd.DataFrame | None = None  # the caller's rows that were kept
    w_names: tuple[str, ...] = ()  # of the scale model's columns
    censored: tuple[int, int] | None = None  # rows at the lower and the upper limit
    d_mask: Array | None = None  # the free entries of D, if lme4's terms chose them
    outer: tuple[OuterFactor, ...] = ()  # in the order of ``rows.outer``
    visits: pd.Index | None = None  # if ``rows.time`` holds places among these

    def require_rows(self) -> Rows:
        """Return the rows, or say that they were removed."""
        if self.rows is None:
            raise ValueError(
                "This needs the data, which remove_data() took out. Refit the model."
            )
        return self.rows

    def timed_rows(self, structure: Correlation | None) -> Rows:
        """Return the rows, with their places in the group if a time is wanting."""
        rows = self.require_rows()
        if structure is None or (rows.time is not None and structure.uses_time):
            return rows
        return replace(rows, time=rows.place)

    def without_data(self) -> Design:
        """Return the design with nothing that has an entry for each row."""
        return replace(self, rows=None, index=None, frame=None)

    def with_components(self, found: list[tuple[Component, Array]]) -> Design:
        """Return the design with these variance components and their columns."""
        if not found:
            return self
        rows = replace(self.require_rows(), V=np.hstack([V for _, V in found]))
        return replace(self, rows=rows, components=tuple(c for c, _ in found))


def by_row(given: dict[str, Any]) -> dict[str, Any]:
    """Return the keywords that give each row one value, with each limit apart."""
    if "scale_formula" in given and "exog_scale" in given:
        raise ValueError("Give scale_formula or exog_scale, not both.")
    if "groups" not in given:
        raise ValueError(
            "groups is required: give a column name or a label for each row."
        )
    found = {role: given[role] for role in ROLES if role in given}
    return found | censoring.split(given.get("limits"))


def look_up(frame: pd.DataFrame, values: Any, role: str) -> pd.Series:
    """Return the values of one of the keywords of `by_row`."""
    if role in censoring.SIDES and censoring.is_number(values):
        return pd.Series(np.full(len(frame), float(values)))
    return columns.lookup(frame, values, role)


def complete(
    gaps: dict[str, Array], roles: dict[str, pd.Series], missing: str
) -> Array:
    """Mark the rows to keep, given the missing rows of each other input."""
    if missing not in ("drop", "none", "raise"):
        raise ValueError(f"missing must be 'drop', 'none' or 'raise', not {missing!r}.")
    # A row with no time has lost nothing else, so the checks ask what to do with it.
    spared = ("time", *censoring.SIDES)
    gaps = gaps | {r: v.isna().to_numpy() for r, v in roles.items() if r not in spared}
    keep = np.ones(len(roles["groups"]), bool)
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


def assemble(
    y: Array,
    X: Array,
    Z: Array,
    W: Array | None,
    roles: dict[str, pd.Series],
    keep: Array,
    **names: Any,
) -> Design:
    """Finish a design from the kept rows of y, X and Z, and all rows of the roles."""
    roles = {role: columns.take(values, keep) for role, values in roles.items()}
    group, labels = columns.codes(roles["groups"])
    check_labels(labels, "groups")
    # These are copies, so that the caller's later changes do not reach the model.
    more, levels = dict[str, Any](), None
    if "time" in roles:
        more["time"] = np.array(columns.times(roles["time"]))
    if "weights" in roles:
        more["weights"] = np.array(columns.numbers(roles["weights"], "weights"))
    if "var_groups" in roles:
        more["level"], levels = columns.codes(roles["var_groups"], keep_order=True)
        check_labels(levels, "var_groups")
    if limited := roles.keys() & censoring.SIDES:
        more["lower"], more["upper"] = censoring.bounds(roles, len(y))
        # The log of a 0 that stands for "not detected" is simply below the limit.
        beyond = np.clip(y, more["lower"], more["upper"])
        y = np.where(np.isinf(y), beyond, y)
    rows = Rows(np.array(y), X, Z, np.zeros((len(y), 0)), group, W=W, **more)
    if limited:
        names["censored"] = tuple(int((rows.censored == s).sum()) for s in (-1, 1))
    return Design(
        rows,
        labels=labels,
        sizes=rows.sizes,
        levels=levels,
        given=tuple(role for role in roles if role in ROLES),
        n_dropped=len(keep) - len(y),
        **names,
    )


def distinct(names: list[str]) -> list[str]:
    """Return the names; one that came before gains a '_' until it is new."""
    found: dict[str, None] = {}
    for name in names:
        while name in found:
            name += "_"
        found[name] = None
    return list(found)
