"""The design of a model that is given as formulas and a data frame.

The steps run one way: the frame becomes a table of plain columns, the formulas
become terms, their factors become values on the complete rows, and those become
arrays.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..caller import warn
from ..core.numerics.linalg import Array
from ..core.parts.row_factors import RowFactor
from .assembly import grouping, keywords, placement
from .assembly.assemble import assemble, with_components, with_outer, without_aliased
from .assembly.design import GROUPS, ROLES, Design, Formulas, PartColumns
from .assembly.keywords import scale_matrix
from .assembly.placement import warn_of_identifiers
from .formulas import parser, traps
from .formulas.factors import evaluate
from .formulas.matrices import Coder
from .formulas.syntax import FormulaError
from .reading import columns, sizes
from .reading.columns import as_frame
from .reading.table import Table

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
    """Build the design of ``mixedlm``; ``given`` holds its other keywords."""
    rows, kinds = _Subset.of(Table(as_frame(data)), subset), RowFactor.by_keyword()
    asked = {name: kinds[name].formula(given[name]) for name in kinds if name in given}
    try:
        model = parser.read(formula, re_formula, vc_formula, asked, env, rows.table)
        return _design(formula, model, rows, missing, given)
    except FormulaError as error:
        texts = [formula, re_formula, *asked.values(), *dict(vc_formula or {}).values()]
        raise traps.explained(error, texts, rows.table.frame) from error.__cause__


@dataclass(frozen=True, eq=False)
class _Subset:
    """The rows that ``subset`` chose. A keyword may give values for all rows."""

    whole: Table
    table: Table
    chosen: Array | None

    @classmethod
    def of(cls, whole: Table, subset: Any) -> _Subset:
        if len(whole) == 0:
            raise ValueError("The data have no rows.")
        if subset is None:
            return cls(whole, whole, None)
        if len(chosen := whole.positions(subset)) == 0:
            raise ValueError("The data have no rows in this subset.")
        return cls(whole, Table(whole.frame.iloc[chosen]), chosen)

    def column(self, values: Any, role: str) -> pd.Series:
        sized = pd.api.types.is_list_like(values) and hasattr(values, "__len__")
        if self.chosen is not None and sized and len(values) == len(self.whole):
            own = self.whole.lookup(values, role).iloc[self.chosen]
            return columns.vector(own, role)
        return keywords.look_up(self.table, values, role)

    def scale(self, values: Any) -> tuple[Array, PartColumns]:
        for_scale, part = scale_matrix(values)
        own = self.whole if len(for_scale) == len(self.whole) else self.table
        if len(for_scale) != len(own):
            raise ValueError(
                f"exog_scale has length {len(for_scale)}, but the data have "
                f"{len(own)} rows."
            )
        if columns.reordered(values, own.index):
            raise ValueError(columns.ambiguous_order("exog_scale"))
        return (for_scale if own is self.table else for_scale[self.chosen]), part


def _design(
    text: str,
    model: parser.ModelTerms,
    rows: _Subset,
    missing: str,
    given: dict[str, Any],
) -> Design:
    table = rows.table
    wanted = keywords.by_row(given, groups_required=not model.bars)
    roles = {role: rows.column(values, role) for role, values in wanted.items()}
    names = {role: table.name_of(roles[role]) for role in ROLES if role in roles}
    sources = {role: name for role, name in names.items() if isinstance(name, str)}
    limits = keywords.limit_sources(wanted, roles, table)
    of_parts = [rows.scale(given["exog_scale"])] if "exog_scale" in given else []
    gaps = {"exog_scale": np.isnan(of_parts[0][0]).any(axis=1)} if of_parts else {}

    values, keep = evaluate(
        model.factors,
        table,
        lambda more: keywords.complete(more | gaps, roles, missing, len(table)),
    )
    dropped = None if keep.all() else table.frame[~keep]
    if dropped is not None and "groups" in roles and "groups" not in sources:
        dropped = dropped.assign(**{GROUPS: roles["groups"].array[~keep]})
    roles = {role: columns.take(own, keep) for role, own in roles.items()}
    frame = table.frame.copy(not _COPIES_ON_WRITE) if keep.all() else table.frame[keep]

    coder = Coder(values, len(frame))
    y = _response(model.response.code, coder)
    x_info, X = coder.design(model.fixed, sizes.COLUMNS, "the formula", full_rank=False)
    of_parts = [(matrix[keep], own) for matrix, own in of_parts]
    of_parts += [_of_part(*asked, coder) for asked in model.of_parts.items()]
    unit, *others = _levels(model, coder, roles, given.get("groups"))
    effects = _unit_effects(model, unit, coder)
    inner, outer = placement.around(unit, others, coder)
    inner += [
        grouping.from_terms(name, terms, values, unit.code)
        for name, terms in model.nested.items()
    ]
    warn_of_identifiers(model, values, unit.code, sources.get("time"))
    if unit.grouping is not None:
        sources = {"groups": unit.name} | sources

    design = assemble(
        (y, X, effects.Z),
        of_parts,
        (unit.code, unit.labels),
        roles,
        by_visit=given.get("visits", False),
        from_single=bool(limits) and model.response.reads_single(table),
        n_dropped=len(table) - len(frame),
        index=frame.index,
        y_name=model.response.code,
        x_names=x_info.column_names,
        z_names=[unit.name if n == "Intercept" else n for n in effects.names],
        labelled=True,
        sources=sources,
        formulas=Formulas(text, x_info, effects.infos, unit.grouping, model.response),
        limits=limits,
        frame=frame,
        dropped=dropped,
        d_mask=None if effects.mask.all() else effects.mask,
        unit=unit.name if model.bars else None,
    )
    return without_aliased(with_outer(with_components(design, inner), outer), values)


def _response(name: str, coder: Coder) -> Array:
    y = coder.values[name].numbers(f"The response {name!r}")
    if y.shape[1] != 1:
        raise ValueError(f"The response {name} must be one column.")
    return y[:, 0]


def _of_part(
    keyword: str, terms: parser.Terms, coder: Coder
) -> tuple[Array, PartColumns]:
    """Code a part's columns beside an intercept, which sigma2 stands for."""
    info, matrix = coder.design(terms, sizes.SCALE_COLUMNS, keyword)
    if matrix.shape[1] == 1:
        raise ValueError(
            f"{keyword} is constant in these rows, and sigma2 is the common scale "
            "already. Leave it out."
        )
    part = RowFactor.by_keyword()[keyword](tuple(info.column_names[1:]))
    return matrix[:, 1:], PartColumns(part, info)


def _levels(
    model: parser.ModelTerms, coder: Coder, roles: dict[str, pd.Series], keyword: Any
) -> list[placement.Level]:
    """Return the factors that have random effects, with the groups first."""
    weights = roles.get("weights")
    weights = None if weights is None else columns.numbers(weights, "weights")
    if (groups := roles.get("groups")) is None:
        return placement.levels_of(model.bars, coder, None, weights)
    named = isinstance(keyword, str)
    unit = placement.Level(keyword if named else "Group", *keywords.group_codes(groups))
    others = placement.levels_of(model.bars, coder, unit, weights)[1:]
    if unit.terms and not named:
        unit = replace(unit, name=":".join(unit.terms[0].bar.factor))
    for term in () if unit.terms else model.bars:
        *outer, last = term.factor
        above = any(other.factor == tuple(outer) for other in model.bars)
        if above and last.is_column and last.columns == [unit.name]:
            warn(
                f"The labels of groups={keyword!r} recur in several levels of "
                f"{outer[-1].code}, and the rows that share one are taken as one "
                "group. If they are different subjects, leave out groups."
            )
    return [unit, *others]


def _unit_effects(
    model: parser.ModelTerms, unit: placement.Level, coder: Coder
) -> placement.Effects:
    if unit.terms:
        return placement.effects_of(unit, coder)
    info, Z = coder.design(model.random, sizes.EFFECTS, "re_formula")
    free = np.ones((Z.shape[1],) * 2, bool)
    return placement.Effects((info,), Z, info.column_names, free)
