"""The design of a model that is given as arrays."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..core.numerics.linalg import Array
from .assembly import grouping, keywords
from .assembly.assemble import assemble, with_components, without_aliased
from .assembly.design import Design
from .assembly.keywords import SIDES, as_matrix, is_number, scale_matrix
from .reading import columns, sizes
from .reading.labels import warn_of_logged_zero
from .reading.table import Table


def from_arrays(
    endog: Any,
    exog: Any,
    exog_re: Any,
    exog_vc: Any,
    missing: str,
    given: dict[str, Any],
) -> Design:
    """Build the design of the constructor; ``given`` holds its other keywords."""
    y, y_names = as_matrix(endog, "endog")
    count = len(y)
    if y.shape[1] != 1:
        raise ValueError(f"endog must be one column, not {y.shape[1]}.")
    if count == 0:
        raise ValueError("The data have no rows.")
    nested = exog_vc is not None and len(getattr(exog_vc, "names", exog_vc)) > 0
    fixed = np.zeros((count, 0)) if exog is None else exog
    X, x_names = as_matrix(fixed, "exog", sizes.COLUMNS)
    if exog_re is None:
        z_names: list[str] | None = [] if nested else ["Group Var"]
        Z = np.ones((count, int(not nested)))
    else:
        Z, z_names = as_matrix(exog_re, "exog_re", sizes.EFFECTS)
    for_scale, scale = scale_matrix(given.get("exog_scale", np.zeros((count, 0))))
    for what, matrix in (("exog", X), ("exog_re", Z), ("exog_scale", for_scale)):
        if len(matrix) != count:
            raise ValueError(
                f"{what} has length {len(matrix)}, but endog has length {count}."
            )
    index = _index(endog, exog, exog_re, given.get("exog_scale"))
    wanted = keywords.by_row(given, groups_required=True)
    roles = _roles(wanted, count, index)
    y_names = y_names or ["y"]
    x_names = x_names or _default_names(X)
    z_names = z_names or [f"x_re{j + 1}" for j in range(Z.shape[1])]
    named = (
        ("endog", y, y_names),
        ("exog", X, x_names),
        ("exog_re", Z, z_names),
        ("exog_scale", for_scale, list(scale.part.columns)),
    )
    gaps = {
        f"{what} column {name!r}": np.isnan(values)
        for what, matrix, names in named
        for name, values in zip(names, matrix.T, strict=True)
    }
    keep = keywords.complete(gaps, roles, missing, count)
    y, X, Z, for_scale = (a if keep.all() else a[keep] for a in (y, X, Z, for_scale))
    for name, values in zip([*y_names, *x_names], [*y.T, *X.T], strict=True):
        warn_of_logged_zero(name, values)
    kept = {role: columns.take(values, keep) for role, values in roles.items()}
    design = assemble(
        (y[:, 0], X, Z),
        [(for_scale, scale)],
        keywords.group_codes(kept["groups"]),
        kept,
        by_visit=given.get("visits", False),
        n_dropped=count - len(y),
        index=None if index is None else index[keep],
        y_name=y_names[0],
        x_names=x_names,
        z_names=z_names,
        labelled=index is not None,
        limits=keywords.limit_sources(wanted, roles, None),
    )
    if nested:
        design = _with_components(design, exog_vc, roles["groups"], keep)
    return without_aliased(design, None)


def _index(*inputs: Any) -> pd.Index | None:
    """Return the index that the pandas objects among the inputs share."""
    found = [a.index for a in inputs if isinstance(a, pd.Series | pd.DataFrame)]
    if any(not index.equals(found[0]) for index in found[1:]):
        raise ValueError(
            "The indexes of endog, exog, exog_re and exog_scale are not aligned. "
            "Align them, or give arrays."
        )
    return found[0] if found else None


def _roles(
    given: dict[str, Any], count: int, index: pd.Index | None
) -> dict[str, pd.Series]:
    table, roles = Table.without_columns(index, count), {}
    for role, values in given.items():
        if not (role in SIDES and is_number(values)):
            if isinstance(values, str | int):
                raise ValueError(
                    f"{values!r} for {role} names a column, which needs a formula. "
                    "Give the values."
                )
            # Beside plain arrays a Series' index has nothing to agree with.
            values = columns.vector(values, role) if index is None else values
        roles[role] = keywords.look_up(table, values, role)
    return roles


def _default_names(X: Array) -> list[str]:
    """Name columns as statsmodels does: const, x1, x2 and so on."""
    constant = np.flatnonzero(np.fmin.reduce(X) == np.fmax.reduce(X))[:1]
    names = [f"x{j + 1}" for j in range(X.shape[1] - len(constant))]
    for j in constant:
        names.insert(j, "const")
    return names


def _with_components(
    design: Design, exog_vc: Any, groups: pd.Series, keep: Array
) -> Design:
    """Add the matrices, which the caller made for all rows, dropped ones too."""
    group, labels = columns.codes(groups)
    left, found = labels.get_indexer(design.labels), []
    for part, V in grouping.from_matrices(exog_vc, group, labels):
        assert part.colnames is not None
        names = [part.colnames[g] for g in left]
        found.append((replace(part, colnames=names), V[keep]))
    return with_components(design, found)
