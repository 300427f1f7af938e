"""The saved form of a model and of its results, and the migration of earlier formats.

It holds only built-in types, so internal classes may change, and so may NumPy's own
pickles. A change to the keys or to their meaning needs a new ``FORMAT`` and a step in
`upgraded`.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import patsy

from ..core.fitter import Fit
from ..core.numerics.families import FAMILIES, NORMAL_DF
from ..core.numerics.linalg import Array
from ..core.parts.layout import Layout
from ..core.parts.parameters import Parameters
from ..core.uncertainty.freedom import Freedom
from ..fitted.definition import ModelDefinition
from ..fitted.fitted_model import FittedModel
from ..inputs.assembly.design import Design
from ..inputs.formulas.across_rows import polynomial
from ..inputs.formulas.values import Value
from ..inputs.reading.table import Table
from ..inputs.specification import Specification
from .saved_design import State, dump_design, dump_part, load_design, load_part

_MARK = "ndarray:"  # the key that tells an array from any other dict

FORMAT = 4


def dump_arrays(state: Any) -> Any:
    """Return nested dicts, lists and tuples with every array in them replaced."""
    if type(state) is dict:
        return {key: dump_arrays(value) for key, value in state.items()}
    if type(state) in (list, tuple):
        return type(state)(map(dump_arrays, state))
    if not isinstance(state, np.ndarray | np.generic):
        return state
    array = np.asarray(state)
    if array.dtype == np.longdouble:  # patsy's sums; not every platform has them
        array = array.astype(float)
    content = array.ravel().tolist() if array.dtype == object else array.tobytes()
    return {_MARK: (array.dtype.str, array.shape, content)}


def load_arrays(state: Any) -> Any:
    """Invert ``dump_arrays``."""
    if type(state) in (list, tuple):
        return type(state)(map(load_arrays, state))
    if type(state) is not dict:
        return state
    if _MARK not in state:
        return {key: load_arrays(value) for key, value in state.items()}
    kind, shape, content = state[_MARK]
    if isinstance(content, list):
        array = np.fromiter(content, object, len(content))
    else:
        array = np.frombuffer(content, kind).copy()
    return array.reshape(shape)[()]


def upgraded(state: State) -> State:
    """Return a model's or a result's state in the current format."""
    if state["format"] == 1:
        state = _results_to_2(state) if "fit" in state else _model_to_2(state)
    if state["format"] <= 2 and "fit" not in state:
        state = _model_to_3(state)
    if state["format"] <= 3 and "fit" not in state:
        state = _model_to_4(state)
    return state


def _model_to_4(state: State) -> State:
    """List the scale model's columns among those that any part may ask for."""
    design, rows = dict(state["design"]), state["rows"] and dict(state["rows"])
    matrix, columns = rows and rows.pop("scale_design"), []
    if names := design.pop("w_names", ()):
        terms = state["formulas"] and state["formulas"]["scale"]
        columns = [{"kind": "LogScale", "state": {"columns": names}, "terms": terms}]
        rows = rows and rows | {"columns": {"log_scale": matrix}}
    spec = {k: v for k, v in state["layout"]["spec"].items() if k != "further"}
    changed = {"design": design, "rows": rows, "columns": columns}
    return state | changed | {"layout": state["layout"] | {"spec": spec}}


def _learn_dependence(design: Design) -> None:
    """Find the terms such as ``x - x.mean()``, which earlier formats did not mark."""
    assert design.formulas is not None
    table, rows = Table(design.frame), design.require_rows()
    every, response = np.ones(len(table), bool), design.formulas.response
    for factor in filter(None, [response, *design.factors]):
        # What cannot be evaluated fails only when a prediction needs it.
        with suppress(ValueError):
            own = rows.X[:, design.term_slices.get(patsy.Term([factor]), slice(0))]
            value = factor.value(table, every)
            factor.learn_dependence(table, every, value)
            if factor.across and design.n_dropped:  # the dropped rows counted too
                inputs = [table[name] for name in factor.columns]
                curve = None if value.categorical else polynomial(inputs, Value(own))
                factor.across = {"curve": curve, "checksum": None}


def _model_to_3(state: State) -> State:
    """Add the strata, and rename the scale model's design, which was called W."""
    layout = {"spec": state["spec"], "parts": state["parts"], "strata": ()}
    rows = state["rows"] and dict(state["rows"])
    if rows:
        rows["scale_design"] = rows.pop("W", None)
    return state | {"rows": rows, "layout": layout}


def _results_to_2(state: State) -> State:
    return state | {"fit": state["fit"] | {"freedom": None}}


def _model_to_2(state: State) -> State:
    """List the parts, which format 1 left to be worked out from the keywords."""
    design, spec = state["design"], state["spec"]
    terms = tuple("Group" if n == "Group Var" else n for n in design["z_names"])
    held = min(spec["nu"], NORMAL_DF) if isinstance(spec["nu"], float) else None
    stages = {
        "correlation": state["correlation"],
        "scales": state["scales"] and {"levels": state["scales"]},
        "components": state["component_units"],
    }
    parts = {
        "Mean": {"columns": tuple(design["x_names"])},
        "Scale": {},
        "Effects": {"terms": terms, "mask": spec["d_mask"]},
        "Skewness": {"terms": terms, "mask": spec["skew_mask"]},
        "ErrorModel": {name: own for name, own in stages.items() if own},
        "Tails": {"held": held if FAMILIES[spec["family"]].heavy else NORMAL_DF},
    }
    return state | {"parts": [{"kind": k, "state": own} for k, own in parts.items()]}


def _current(state: State) -> State:
    found = state.get("format")
    if found not in range(1, FORMAT + 1):
        raise ValueError(
            f"This was saved in format {found}, and this release of cfst_mixed reads "
            f"up to format {FORMAT}. Upgrade the package."
        )
    return upgraded(load_arrays(state))


def _saved(state: State) -> State:
    return {"format": FORMAT, **dump_arrays(state)}


def dump_results(model: Any, fitted: FittedModel) -> State:
    """Return the state of results; the model saves itself."""
    if fitted.design.rows is None:  # they may come from an earlier file with more
        fitted = fitted.without_data()
    fit = dict(vars(fitted.fit))
    del fit["gaussian"]  # the same fit is made again if it is needed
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
    parts = list(map(dump_part, definition.layout.parts))
    model = {"spec": spec, "parts": parts, "strata": definition.layout.strata}
    return _saved({**dump_design(definition.design), "layout": model})


def load_model(state: State) -> ModelDefinition:
    """Invert ``dump_model``."""
    state = _current(state)
    design, saved = load_design(state), state["layout"]
    layout = Layout(tuple(map(load_part, saved["parts"])), saved["strata"])
    if state["format"] <= 3 and design.frame is not None:
        _learn_dependence(design)
    serial = layout.errors.correlation
    if state["format"] == 1 and serial is not None and design.rows is not None:
        # A refit's starts use more of the rows' spacing than format 1 saved.
        serial = serial.bind(design.timed_rows(serial))
        layout = layout.swapped(replace(layout.errors, correlation=serial))
    return ModelDefinition(
        design, Specification(cov_struct=serial, **saved["spec"]), layout
    )
