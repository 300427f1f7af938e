"""The saved form of a model's rows, with all that names them or builds new ones."""

from __future__ import annotations

from typing import Any

from ..core.data.rows import BY_ROW, Rows
from ..inputs.components import Component, Nesting
from ..inputs.design import Design
from ..inputs.formulas import Formulas
from .frames import dump_frame, dump_index, load_frame, load_index
from .terms import dump_terms, load_terms

State = dict[str, Any]

_DESIGN = (
    *("sizes", "y_name", "x_names", "z_names"),
    *("n_dropped", "labelled", "given", "sources", "w_names", "censored"),
)


def fields(source: Any, names: tuple[str, ...]) -> State:
    """Return the named attributes."""
    return {name: getattr(source, name) for name in names}


def dump_design(design: Design) -> State:
    """Return the keys of a model's state that hold its design."""
    formulas = design.formulas
    return {
        "design": fields(design, _DESIGN),
        "rows": design.rows and fields(design.rows, BY_ROW),
        "indexes": {
            name: dump_index(getattr(design, name))
            for name in ("index", "labels", "levels")
        },
        "frame": dump_frame(design.frame),
        "formulas": formulas and _dump_formulas(formulas),
        "components": [_dump_component(part) for part in design.components],
    }


def load_design(state: State) -> Design:
    """Invert ``dump_design``. A key that format 1 lacks takes its default."""
    indexes: dict[str, Any] = {
        name: load_index(saved) for name, saved in state["indexes"].items()
    }
    formulas = state["formulas"]
    return Design(
        rows=state["rows"] and Rows(**state["rows"]),
        components=tuple(_load_component(part) for part in state["components"]),
        formulas=formulas and Formulas(formulas[0], *map(load_terms, formulas[1:])),
        frame=load_frame(state["frame"], indexes["index"]),
        **indexes,
        **state["design"],
    )


def _dump_formulas(formulas: Formulas) -> tuple[Any, ...]:
    infos = formulas.fixed, formulas.random, formulas.scale
    return formulas.text, *(dump_terms(info) for info in infos if info is not None)


def _dump_component(part: Component) -> State:
    state = fields(part, ("name", "used", "colnames"))
    if part.info is not None and part.nestings is not None:
        state["terms"] = dump_terms(part.info)
        state["nestings"] = {
            code: (dump_index(n.levels), n.keys) for code, n in part.nestings.items()
        }
    return state


def _load_component(state: State) -> Component:
    if "terms" not in state:
        return Component(**state)
    nestings = {
        code: Nesting(load_index(levels), keys)
        for code, (levels, keys) in state["nestings"].items()
    }
    return Component(state["name"], state["used"], load_terms(state["terms"]), nestings)
