"""The model of two arms' subjects, with all that involves the arm taken out.

A randomization test is exact only if this model is the same under every assignment.
So it is made from the rows as they would be with everyone in the control arm, and a
column that tells the arms apart by another name is refused.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import null_space, qr
from scipy.stats import hypergeom

from ..core.data.rows import Outer, Rows
from ..core.numerics.linalg import Array
from ..core.parts.row_factors import LogScale
from ..fitted.fitted_model import FittedModel
from ..fitted.model_choice import choice_of
from ..inputs.assembly.collinearity import dependencies, factorise
from ..inputs.assembly.design import FIELDS, Design, PartColumns
from ..inputs.reading.text import few
from .arms import Arms

# A column may be 0 throughout one arm by chance, as that of a small centre can. If the
# chance of that for any column is below this, it is taken to be by design.
_BY_CHANCE = 1e-3
# Relative to the size of a column, which may be in single precision: what is rounding,
# and what is clearly not.
_ROUNDING, _CLEAR = 1e-7, 1e-5


def blinded(
    fitted: FittedModel, arms: Arms, rows: Rows, cluster: Array, treated: Array
) -> Design:
    """Return the design of some of the fit's groups, without the arm.

    ``rows`` are theirs from `Arms.rows_in` for the control arm. ``cluster`` is each
    group's randomized unit, and ``treated`` marks those that were treated. The two
    serve only to refuse what would unblind the fit.
    """
    design, choice = fitted.design, choice_of(fitted.fit)
    assert design.formulas is not None
    chosen = "" if choice is None else choice.keywords  # after seeing the arms

    def independent(matrix: Array, names: Any, constant: bool = False) -> Array:
        """Mark the columns that the earlier ones, and a constant, do not explain."""
        wide = np.insert(matrix, 0, 1.0, axis=1) if constant else matrix
        kept = dependencies(factorise(wide))[0]
        listed = np.array(["Intercept"] * constant + list(names))[kept]
        _refuse_unblinding(
            arms.name, wide[:, kept], listed, cluster[rows.group], treated
        )
        return kept[int(constant) :]

    def named(names: Any, kept: Array) -> list[str]:
        return [name for name, stays in zip(names, kept, strict=True) if stays]

    x_names = design.formulas.fixed.column_names
    in_x, in_z = independent(rows.X, x_names), independent(rows.Z, design.z_names)
    own: dict[str, Any] = {"X": rows.X[:, in_x], "Z": rows.Z[:, in_z], "columns": {}}
    about: dict[str, Any] = {
        "x_names": named(x_names, in_x),
        "z_names": named(design.z_names, in_z),
        "d_mask": fitted.spec.d_mask[np.ix_(in_z, in_z)],
        "columns": {},
    }
    for key, asked in design.columns.items():
        if key == LogScale.key and f"{LogScale.keyword}=" in chosen:
            continue
        if (kept := independent(rows.columns[key], asked.part.columns, True)).any():
            part = replace(asked.part, columns=tuple(named(asked.part.columns, kept)))
            own["columns"][key] = rows.columns[key][:, kept]
            about["columns"][key] = PartColumns(part)
    for role, field in (("var_groups", "levels"), ("strata", "strata")):
        own[FIELDS[role]], about[field] = None, None
        if role in design.given and f"{role}=" not in chosen:
            used, code = np.unique(getattr(rows, FIELDS[role]), return_inverse=True)
            independent(np.eye(len(used))[code], [role] * len(used))
            own[FIELDS[role]], about[field] = code, design.labels_of(role)[used]  # type: ignore[index]
    if rows.weights is not None:
        independent(np.log(rows.weights)[:, None], ["weights"], constant=True)
    if design.visits is not None:
        used, code = np.unique(np.asarray(rows.time, int), return_inverse=True)
        own["time"], about["visits"] = code.astype(float), design.visits[used]

    own["outer"], about["outer"] = (), ()
    for factor, outer in zip(design.outer, rows.outer, strict=True):
        kept = independent(outer.Z, factor.names)
        if kept.any() and not arms.is_read_by(factor.grouping):
            used, code = np.unique(outer.code, return_inverse=True)
            left = {"names": named(factor.names, kept), "labels": factor.labels[used]}
            mask = factor.mask[np.ix_(kept, kept)]
            own["outer"] += (Outer(outer.Z[:, kept], code),)
            about["outer"] += (replace(factor, mask=mask, infos=(), **left),)  # type: ignore[arg-type]
    in_v, about["components"] = np.zeros(rows.V.shape[1], bool), ()
    ends = np.cumsum([component.width for component in design.components])
    for component, end in zip(design.components, ends, strict=True):
        if not arms.is_read_by(component.info, getattr(component, "grouping", None)):
            at = slice(end - component.width, end)
            independent(
                np.abs(rows.V[:, at]).sum(axis=1)[:, None], [component.name], True
            )
            in_v[at], about["components"] = True, (*about["components"], component)
    own["V"] = rows.V[:, in_v]

    about |= dict.fromkeys(("formulas", "frame", "index", "aliasing"))
    return replace(design, rows=replace(rows, **own), sizes=rows.sizes, **about)


def _refuse_unblinding(
    arm: str, matrix: Array, names: Array, cluster: Array, treated: Array
) -> None:
    """Refuse independent columns of which a combination is 0 throughout one arm.

    That combination is the other arm's indicator, or an interaction with it.
    ``cluster`` is each row's randomized unit, and ``treated`` marks those units.
    """
    matrix = matrix / np.abs(matrix).max(axis=0)
    for inside in (treated, ~treated) if len(names) else ():
        null = null_space(factorise(matrix[~inside[cluster]]), _ROUNDING).T
        if len(null) == 0:
            continue
        # Each combination gets a column that the others lack, and so has few columns.
        pivots = qr(null, mode="r", pivoting=True)[1][: len(null)]
        for shares in np.linalg.solve(null[:, pivots], null):
            count = len(np.unique(cluster[np.abs(matrix @ shares) > _CLEAR]))
            chance = hypergeom.pmf(count, len(inside), inside.sum(), count) * len(names)
            if chance < _BY_CHANCE or count == inside.sum():
                _refuse(arm, names[np.abs(shares) > _CLEAR])
        # Columns that are each in one arm by chance may still add up to the whole arm.
        shares = np.linalg.lstsq(matrix, 1.0 * inside[cluster], rcond=None)[0]
        if np.abs(matrix @ shares - inside[cluster]).max() < _CLEAR:
            _refuse(arm, names[np.abs(shares) > _CLEAR])


def _refuse(arm: str, names: Array) -> None:
    listed = few(
        [name for name in dict.fromkeys(names.tolist()) if name != "Intercept"]
    )
    raise ValueError(
        f"The model tells the arms apart without naming {arm}, through {listed}: a "
        "column there restates the arm, or hides an interaction with it. The fit "
        f"would not be blind, so the test would not be valid. Write it with {arm} "
        "itself, or leave it out."
    )
