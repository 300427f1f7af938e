"""The design of a model that is given as formulas and a data frame."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..caller import warn
from ..core.numerics.linalg import Array
from . import columns, components, formulas
from .design import ROLES, Design, assemble, by_row, complete, look_up
from .factors import Factor, Ready, Value
from .from_arrays import scale_matrix
from .labels import check_category

_COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


def from_formula(
    formula: str,
    data: Any,
    re_formula: str | None,
    vc_formula: Mapping[str, str] | None,
    subset: Any,
    missing: str,
    env: patsy.EvalEnvironment,
    given: dict[str, Any],
) -> Design:
    """Build the design of ``mixedlm``; ``given`` holds its keywords of `ROLES`."""
    if vc_formula is not None and not isinstance(vc_formula, Mapping):
        raise ValueError(
            "vc_formula must be a dict of formulas, as in {'site': '0 + C(site)'}."
        )
    if re_formula is None:
        re_formula = "0" if vc_formula else "1"
    whole = columns.as_frame(data)
    frame, roles = _select(whole, subset, by_row(given))
    parser = formulas.Parser(env, frame)
    response, fixed = parser.both_sides(formula)
    random = parser.right_side(re_formula, "re_formula")
    nested = {
        name: parser.right_side(text, f"vc_formula {name!r}")
        for name, text in sorted((vc_formula or {}).items())
    }
    scale = parser.right_side(given.get("scale_formula", "1"), "scale_formula")
    scale = [patsy.INTERCEPT, *(term for term in scale if term.factors)]
    W, w_names, gaps = None, list[str](), dict[str, Any]()
    if "exog_scale" in given:
        W, w_names = _given_scale(given["exog_scale"], whole, frame, subset)
        gaps["exog_scale"] = np.isnan(W).any(axis=1)
    values, keep = _evaluate(parser.factors, frame, roles, gaps, missing)
    y = _response(response.name(), values.get(response.name()))
    ready = _coded(fixed + random + scale, values)
    W, w_info = None if W is None else W[keep], None
    if len(scale) > 1:
        w_info = formulas.learn(scale, ready)
        W = np.array(formulas.matrix(w_info, ready, len(y))[:, 1:])
        w_names = w_info.column_names[1:]
        if not w_names:
            raise ValueError(
                f"scale_formula {given['scale_formula']!r} is constant, and sigma2 is "
                "the common scale already. Leave it out."
            )
    x_info, z_info = formulas.learn(fixed, ready), formulas.learn(random, ready)
    intercept = given["groups"] if isinstance(given["groups"], str) else "Group"
    kept = frame.copy(deep=not _COPIES_ON_WRITE) if keep.all() else frame[keep]
    design = assemble(
        y,
        formulas.matrix(x_info, ready, len(y)),
        formulas.matrix(z_info, ready, len(y)),
        W if w_names else None,
        roles,
        keep,
        index=kept.index,
        y_name=response.name(),
        x_names=x_info.column_names,
        z_names=[intercept if n == "Intercept" else n for n in z_info.column_names],
        w_names=tuple(w_names),
        labelled=True,
        sources=_sources(frame, given, roles),
        formulas=formulas.Formulas(formula, x_info, z_info, w_info),
        frame=kept,
    )
    group = design.require_rows().group
    return design.with_components(
        [components.from_terms(n, terms, values, group) for n, terms in nested.items()]
    )


def _select(
    whole: pd.DataFrame, subset: Any, given: dict[str, Any]
) -> tuple[pd.DataFrame, dict[str, pd.Series]]:
    """Return the subset's rows and roles; a role may be given for all rows."""
    if len(whole) == 0:
        raise ValueError("The data have no rows.")
    if subset is None:
        return whole, {r: look_up(whole, v, r) for r, v in given.items()}
    chosen, roles = _positions(whole, subset), {}
    if len(chosen) == 0:
        raise ValueError("The data have no rows in this subset.")
    frame = whole.iloc[chosen]
    for role, values in given.items():
        if pd.api.types.is_list_like(values) and len(values) == len(whole):
            found = columns.lookup(whole, values, role).iloc[chosen]
            roles[role] = columns.vector(found, role)
        else:
            roles[role] = look_up(frame, values, role)
    return frame, roles


def _given_scale(
    values: Any, whole: pd.DataFrame, frame: pd.DataFrame, subset: Any
) -> tuple[Array, list[str]]:
    """Return ``exog_scale`` on the subset's rows; it may be given for all rows."""
    W, names = scale_matrix(values)
    rows = whole if len(W) == len(whole) else frame
    if len(W) != len(rows):
        raise ValueError(
            f"exog_scale has length {len(W)}, but the data have {len(rows)} rows."
        )
    if columns.reordered(values, rows.index):
        raise ValueError(columns.ambiguous_order("exog_scale"))
    return (W if rows is frame else W[_positions(whole, subset)]), names


def _positions(frame: pd.DataFrame, subset: Any) -> Array:
    """Return the positions that ``data.loc[subset]`` would take."""
    subset = subset(frame) if callable(subset) else subset
    if (converted := columns.as_pandas(subset)) is not subset:
        subset = pd.array(columns.plain(converted).to_numpy())
    if np.shape(subset) == (len(frame),):
        mask = np.asarray(subset)
        if len(mask) > 2 and mask.dtype.kind in "iuf" and np.isin(mask, [0, 1]).all():
            raise ValueError(
                "subset holds zeros and ones, which would be read as index labels. "
                "Make it a mask with .astype(bool)."
            )
    positions = pd.Series(np.arange(len(frame)), frame.index)
    try:
        return np.atleast_1d(positions.loc[subset])
    except (LookupError, TypeError, ValueError, pd.errors.IndexingError) as error:
        raise ValueError(
            f"subset must be a mask of data's rows, or labels of its index: {error}"
        ) from error


def _sources(
    frame: pd.DataFrame, given: dict[str, Any], roles: dict[str, pd.Series]
) -> dict[str, Any]:
    """Return the column that gave each role, so that new rows can give it too."""
    unique, found = frame.columns.drop_duplicates(keep=False), {}
    for role, values in roles.items():
        name = values.name
        if role not in ROLES:
            continue
        if isinstance(given[role], str) or (
            isinstance(name, str)
            and name in unique
            and columns.column(frame, name).equals(values)
        ):
            found[role] = name
    return found


def _evaluate(
    factors: dict[str, Factor],
    frame: pd.DataFrame,
    roles: dict[str, pd.Series],
    gaps: dict[str, Array],
    missing: str,
) -> tuple[dict[str, Value], Array]:
    """Return every factor's value on the complete rows, and mark those rows."""
    early, gaps = {}, dict(gaps)
    for code, factor in factors.items():
        present = factor.present(frame)
        gap = gaps[repr(code)] = ~present
        if not factor.passes and present.any():
            early[code] = factor.value(frame, present), present
            gap[present] = early[code][0].gaps
            _warn_of_lost_rows(factor, int(gap[present].sum()), missing)
    keep, values = complete(gaps, roles, missing), {}
    for code, factor in factors.items():
        if code in early:
            value, present = early.pop(code)
            values[code] = value.take(keep[present])
            continue
        values[code] = factor.value(frame, keep, learn=True)
        if values[code].gaps.any():
            raise ValueError(
                f"{code} in the formula is NaN, since a value inside it is NaN or "
                "infinite. Compute that value as a column of data, with NaN in the "
                "rows to drop."
            )
    return values, keep


def _warn_of_lost_rows(factor: Factor, count: int, missing: str) -> None:
    if count and missing == "drop" and factor.needs_its_columns:
        warn(
            f"{factor.code} is NaN in {count} row(s) where its columns have values, "
            "and those rows are dropped."
        )


def _response(name: str, value: Value | None) -> Array:
    if value is None or (not value.categorical and value.data.shape[1] != 1):
        raise ValueError(f"The response {name} must be one column.")
    return value.numbers(f"The response {name!r}")[:, 0]


def _coded(terms: list[patsy.Term], values: dict[str, Value]) -> Ready:
    ready = Ready()
    for code in dict.fromkeys(f.code for term in terms for f in term.factors):
        value = values[code]
        ready[code] = value.coded(code)
        if value.categorical and not value.declared:
            check_category(code, ready[code].data.categories, len(value.data))
    return ready
