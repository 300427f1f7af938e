"""The saved form of a model and of its results.

It holds only built-in types, so internal classes may change. A change to the keys
or to their meaning needs a new ``FORMAT`` and a step in ``migration``.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ..base.definition import ModelDefinition
from ..base.fitted_model import FittedModel
from ..core.fitter import Fit
from ..core.numerics.linalg import Array
from ..core.parts.layout import Layout
from ..core.parts.parameters import Parameters
from ..core.parts.part import Part
from ..core.uncertainty.freedom import Freedom
from ..inputs.specification import Specification
from . import migration
from .arrays import dump_arrays, load_arrays
from .design import State, dump_design, load_design

FORMAT = 3


def _current(state: State) -> State:
    found = state.get("format")
    if found not in range(1, FORMAT + 1):
        raise ValueError(
            f"This was saved in format {found}, and this release of cfst_mixed reads "
            f"up to format {FORMAT}. Upgrade the package."
        )
    return migration.upgraded(load_arrays(state))


def _saved(state: State) -> State:
    return {"format": FORMAT, **dump_arrays(state)}


def dump_results(model: Any, fitted: FittedModel) -> State:
    """Return the state of results; the model saves itself."""
    fit = dict(vars(fitted.fit))
    points = {name: fit.pop(name).arrays for name in ("params", "rivals")}
    fit["freedom"] = fitted.fit.freedom and fitted.fit.freedom.dump()
    stored = fitted.stored if fitted.design.rows is None else {}
    return _saved({"model": model, "fit": fit, "groups": stored, **points})


def load_results(state: State) -> tuple[Any, Fit, dict[str, Array]]:
    """Invert ``dump_results``."""
    state = _current(state)
    fit = dict(state["fit"])
    fit |= {name: Parameters.of(dict(state[name])) for name in ("params", "rivals")}
    fit["freedom"] = fit["freedom"] and Freedom.load(fit["freedom"])
    return state["model"], Fit(**fit), dict(state["groups"])


def dump_model(definition: ModelDefinition) -> State:
    """Return the state of a model."""
    spec = {k: v for k, v in vars(definition.spec).items() if k != "cov_struct"}
    parts = [
        {"kind": type(p).__name__, "state": p.dump()} for p in definition.layout.parts
    ]
    model = {"spec": spec, "parts": parts, "strata": definition.layout.strata}
    return _saved({**dump_design(definition.design), "layout": model})


def load_model(state: State) -> ModelDefinition:
    """Invert ``dump_model``."""
    state = _current(state)
    design, saved = load_design(state), state["layout"]
    layout = Layout(
        tuple(Part.kinds[own["kind"]].load(own["state"]) for own in saved["parts"]),
        saved["strata"],
    )
    serial = layout.errors.correlation
    if state["format"] == 1 and serial is not None and design.rows is not None:
        # A refit's starts use more of the rows' spacing than format 1 saved.
        serial = serial.bind(design.timed_rows(serial))
        layout = layout.swapped(replace(layout.errors, correlation=serial))
    return ModelDefinition(
        design, Specification(cov_struct=serial, **saved["spec"]), layout
    )
