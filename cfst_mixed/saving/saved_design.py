"""The saved form of a model's data, labels and formulas."""

from __future__ import annotations

from typing import Any

from ..core.data.rows import BY_ROW, Outer, Rows
from ..core.parts.part import Part
from ..inputs.assembly.collinearity import Aliasing
from ..inputs.assembly.design import Design, Formulas, OuterFactor, PartColumns
from ..inputs.assembly.grouping import Component, Grouping, Nesting, Subgroups
from .saved_formulas import dump_factor, dump_terms, load_factor, load_terms
from .saved_frames import dump_frame, dump_index, load_frame, load_index

State = dict[str, Any]

_DESIGN = (
    *("sizes", "y_name", "x_names", "z_names", "n_dropped", "labelled"),
    *("given", "sources", "censored", "d_mask", "unit", "stratum_sizes"),
    "limits",
)


def fields(source: Any, names: tuple[str, ...]) -> State:
    """Return the named attributes."""
    return {name: getattr(source, name) for name in names}


def dump_design(design: Design) -> State:
    """Return the keys of a model's state that hold its design."""
    if design.rows is None:  # it may come from an earlier file, which held more
        design = design.without_data()
    dropped = design.dropped
    return {
        "design": fields(design, _DESIGN),
        "rows": design.rows and _dump_rows(design.rows),
        "indexes": {
            name: dump_index(getattr(design, name))
            for name in ("index", "labels", "levels", "visits", "time_levels", "strata")
        },
        "frame": dump_frame(design.frame),
        "dropped": (dump_frame(dropped), dump_index(getattr(dropped, "index", None))),
        "formulas": design.formulas and _dump_formulas(design.formulas),
        "aliasing": design.aliasing and dict(vars(design.aliasing)),
        "components": [_dump_component(part) for part in design.components],
        "columns": [_dump_columns(own) for own in design.columns.values()],
        "outer_factors": [_dump_outer(factor) for factor in design.outer],
    }


def load_design(state: State) -> Design:
    """Invert ``dump_design``. A key that format 1 lacks takes its default."""
    indexes: dict[str, Any] = {
        name: load_index(saved) for name, saved in state["indexes"].items()
    }
    aliasing = state.get("aliasing")
    dropped, its_index = state.get("dropped", (None, None))  # before format 4
    return Design(
        aliasing=Aliasing(**aliasing) if aliasing else None,
        rows=state["rows"] and _load_rows(state["rows"]),
        components=tuple(map(_load_component, state["components"])),
        outer=tuple(map(_load_outer, state.get("outer_factors", ()))),
        columns={own.part.key: own for own in map(_load_columns, state["columns"])},
        formulas=state["formulas"] and _load_formulas(state["formulas"]),
        frame=load_frame(state["frame"], indexes["index"]),
        dropped=load_frame(dropped, load_index(its_index)),
        **indexes,
        **state["design"],
    )


def _dump_rows(rows: Rows) -> State:
    outer = [(f.Z, f.code) for f in rows.outer]
    return fields(rows, (*BY_ROW, "columns")) | {"outer": outer}


def _load_rows(state: State) -> Rows:
    built: State = {"outer": tuple(Outer(*saved) for saved in state.get("outer", ()))}
    return Rows(**state | built)


def dump_part(part: Part) -> State:
    """Return the state of one of a model's parts."""
    return {"kind": type(part).__name__, "state": part.dump()}


def load_part(state: State) -> Any:
    """Invert ``dump_part``."""
    return Part.kinds[state["kind"]].load(state["state"])


def _dump_columns(own: PartColumns) -> State:
    return dump_part(own.part) | {"terms": own.info and dump_terms(own.info)}


def _load_columns(state: State) -> PartColumns:
    return PartColumns(load_part(state), state["terms"] and load_terms(state["terms"]))


def _dump_formulas(formulas: Formulas) -> State:
    response = formulas.response
    return {
        "text": formulas.text,
        "fixed": dump_terms(formulas.fixed),
        "random": list(map(dump_terms, formulas.random)),
        "unit": formulas.unit and _dump_grouping(formulas.unit),
        "response": response and (response.code, dump_factor(response)),
    }


def _load_formulas(state: Any) -> Formulas:
    if isinstance(state, tuple):  # format 1
        return Formulas(state[0], load_terms(state[1]), (load_terms(state[2]),))
    return Formulas(
        state["text"],
        load_terms(state["fixed"]),
        tuple(map(load_terms, state["random"])),
        state["unit"] and _load_grouping(state["unit"]),
        load_factor(*state["response"]) if state.get("response") else None,
    )


def _dump_grouping(grouping: Grouping) -> State:
    return {
        "factors": {factor.code: dump_factor(factor) for factor in grouping.factors},
        "levels": list(map(dump_index, grouping.levels)),
        "cells": grouping.combinations,
    }


def _load_grouping(state: State) -> Grouping:
    return Grouping(
        tuple(load_factor(*saved) for saved in state["factors"].items()),
        tuple(map(load_index, state["levels"])),
        state["cells"],
    )


def _dump_outer(factor: OuterFactor) -> State:
    assert factor.grouping is not None
    return fields(factor, ("name", "names", "mask", "crossed")) | {
        "infos": list(map(dump_terms, factor.infos)),
        "grouping": _dump_grouping(factor.grouping),
    }


def _load_outer(state: State) -> OuterFactor:
    grouping = _load_grouping(state["grouping"])
    built: State = {
        "infos": tuple(map(load_terms, state["infos"])),
        "grouping": grouping,
    }
    return OuterFactor(labels=grouping.labels, **state | built)


def _dump_component(part: Component) -> State:
    state = fields(part, ("name", "used", "colnames", "slopes"))
    if isinstance(part, Subgroups):
        state |= fields(part, ("picked", "owner"))
        state["info"] = dump_terms(part.info)
        state["grouping"] = _dump_grouping(part.grouping)
    elif part.info is not None and part.nestings is not None:
        state["terms"] = dump_terms(part.info)
        state["nestings"] = {
            code: (dump_index(n.levels), n.keys) for code, n in part.nestings.items()
        }
    return state


def _load_component(state: State) -> Component:
    if "grouping" in state:
        built: State = {
            "info": load_terms(state["info"]),
            "grouping": _load_grouping(state["grouping"]),
        }
        return Subgroups(**state | built)
    if "terms" not in state:
        return Component(**state)
    nestings = {
        code: Nesting(load_index(levels), keys)
        for code, (levels, keys) in state["nestings"].items()
    }
    return Component(state["name"], state["used"], load_terms(state["terms"]), nestings)
