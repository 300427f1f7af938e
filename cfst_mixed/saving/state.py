"""The saved form of a model and of its results.

It holds only built-in types, so internal classes may change. A change to the keys
or to their meaning needs a new ``FORMAT`` and a migration in ``_current``.
"""

from __future__ import annotations

from typing import Any

from ..core import correlation
from ..core.blocks import Rows
from ..core.errors import Components, ErrorModel, Scales
from ..core.fitter import Fit
from ..core.linalg import Array
from ..core.parameters import Layout, Parameters
from ..inputs.components import Component, Nesting
from ..inputs.design import Design
from ..inputs.formulas import Formulas
from ..specification import Specification
from .arrays import dump_arrays, load_arrays
from .frames import dump_frame, dump_index, load_frame, load_index
from .terms import dump_terms, load_terms

FORMAT = 1
State = dict[str, Any]

_ROWS = ("y", "X", "Z", "V", "group", "time", "weights", "level")
_DESIGN = (
    *("sizes", "y_name", "x_names", "z_names"),
    *("n_dropped", "labelled", "given", "sources"),
)
_PARAMETERS = ("beta", "sigma2", "root", "Delta", "psi", "nu")
_FIT = (
    *("vector", "cov", "llf", "converged", "on_boundary"),
    *("exact_groups", "gain", "method", "cov_type", "history"),
)
_SPACING = ("shortest", "typical", "longest")


def _fields(source: Any, names: tuple[str, ...]) -> State:
    return {name: getattr(source, name) for name in names}


def _current(state: State) -> State:
    if state.get("format") != FORMAT:
        raise ValueError(
            f"This was saved in format {state.get('format')}, and this release of "
            f"cfst_mixed reads up to format {FORMAT}. Upgrade the package."
        )
    return load_arrays(state)


def _saved(state: State) -> State:
    return {"format": FORMAT, **dump_arrays(state)}


def dump_results(model: Any, fit: Fit, stored: dict[str, Array]) -> State:
    """Return the state of results; the model saves itself."""
    points = {
        name: _fields(getattr(fit, name), _PARAMETERS) for name in ("params", "rivals")
    }
    found = _fields(fit, _FIT)
    return _saved({"model": model, "fit": found, "groups": stored, **points})


def load_results(state: State) -> tuple[Any, Fit, dict[str, Array]]:
    """Invert ``dump_results``."""
    state = _current(state)
    fit = Fit(
        params=Parameters(**state["params"]),
        rivals=Parameters(**state["rivals"]),
        **state["fit"],
    )
    return state["model"], fit, dict(state["groups"])


def dump_model(design: Design, spec: Specification, layout: Layout) -> State:
    """Return the state of a model."""
    formulas, errors = design.formulas, layout.errors
    state = {
        "design": _fields(design, _DESIGN),
        "rows": design.rows and _fields(design.rows, _ROWS),
        "indexes": {
            name: dump_index(getattr(design, name))
            for name in ("index", "labels", "levels")
        },
        "frame": dump_frame(design.frame),
        "formulas": formulas
        and (formulas.text, dump_terms(formulas.fixed), dump_terms(formulas.random)),
        "components": [_dump_component(part) for part in design.components],
        "spec": _fields(spec, ("family", "skew_mask", "d_mask", "nu")),
        "correlation": errors.correlation and _dump_correlation(errors.correlation),
        "scales": errors.scales and errors.scales.levels,
        "component_units": errors.components
        and _fields(errors.components, ("labels", "owner", "unit")),
    }
    return _saved(state)


def load_model(state: State) -> tuple[Design, Specification, Layout]:
    """Invert ``dump_model``."""
    state = _current(state)
    indexes: dict[str, Any] = {
        name: load_index(saved) for name, saved in state["indexes"].items()
    }
    formulas = state["formulas"]
    design = Design(
        rows=state["rows"] and Rows(**state["rows"]),
        components=tuple(_load_component(part) for part in state["components"]),
        formulas=formulas and Formulas(formulas[0], *map(load_terms, formulas[1:])),
        frame=load_frame(state["frame"], indexes["index"]),
        **indexes,
        **state["design"],
    )
    serial = state["correlation"] and _load_correlation(state["correlation"])
    if serial is not None and design.rows is not None:
        # A refit's starts use more of the rows' spacing than is saved.
        serial = serial.bind(design.timed_rows(serial))
    errors = ErrorModel(
        serial,
        state["scales"] and Scales(state["scales"]),
        state["component_units"] and Components(**state["component_units"]),
    )
    spec = Specification(cov_struct=errors.correlation, **state["spec"])
    p = len(design.x_names)
    return design, spec, Layout(p, spec.d_mask, spec.skew_mask, errors, spec.held_nu)


def _dump_correlation(structure: correlation.Correlation) -> State:
    kind = type(structure)
    ours = getattr(correlation, kind.__name__, None) is kind
    return {
        "kind": kind.__name__ if ours else kind,
        "arguments": structure.arguments,
        **_fields(structure, _SPACING),
    }


def _load_correlation(state: State) -> correlation.Correlation:
    kind = state["kind"]
    kind = getattr(correlation, kind) if isinstance(kind, str) else kind
    structure = kind(*state["arguments"])
    vars(structure).update({name: state[name] for name in _SPACING})
    return structure


def _dump_component(part: Component) -> State:
    state = _fields(part, ("name", "used", "colnames"))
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
