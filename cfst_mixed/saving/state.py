"""The saved form of a model and of its results.

It holds only built-in types, so internal classes may change. A change to the keys
or to their meaning needs a new ``FORMAT`` and a migration in ``_current``.
"""

from __future__ import annotations

from typing import Any

from ..core.fitter import Fit
from ..core.numerics.linalg import Array
from ..core.parts import correlation
from ..core.parts.errors import Components, ErrorModel, Scales
from ..core.parts.parameters import Layout, Parameters
from ..inputs.design import Design
from ..inputs.specification import Specification
from .arrays import dump_arrays, load_arrays
from .design import State, dump_design, fields, load_design

FORMAT = 1

_PARAMETERS = ("beta", "sigma2", "root", "Delta", "psi", "nu")
_FIT = (
    *("vector", "cov", "llf", "converged", "on_boundary"),
    *("exact_groups", "gain", "method", "cov_type", "history"),
)
_SPACING = ("shortest", "typical", "longest")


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
        name: fields(getattr(fit, name), _PARAMETERS) for name in ("params", "rivals")
    }
    found = fields(fit, _FIT)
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
    errors = layout.errors
    state = {
        **dump_design(design),
        "spec": fields(spec, ("family", "skew_mask", "d_mask", "nu")),
        "correlation": errors.correlation and _dump_correlation(errors.correlation),
        "scales": errors.scales and errors.scales.levels,
        "component_units": errors.components
        and fields(errors.components, ("labels", "owner", "unit")),
    }
    return _saved(state)


def load_model(state: State) -> tuple[Design, Specification, Layout]:
    """Invert ``dump_model``."""
    state = _current(state)
    design = load_design(state)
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
        **fields(structure, _SPACING),
    }


def _load_correlation(state: State) -> correlation.Correlation:
    kind = state["kind"]
    kind = getattr(correlation, kind) if isinstance(kind, str) else kind
    structure = kind(*state["arguments"])
    vars(structure).update({name: state[name] for name in _SPACING})
    return structure
