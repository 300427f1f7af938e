"""Saved states of earlier formats, brought to the current one."""

from __future__ import annotations

from ..core.numerics.families import FAMILIES, NORMAL_DF
from .design import State


def upgraded(state: State) -> State:
    """Return a model's or a result's state in the current format."""
    if state["format"] == 1:
        state = _results_to_2(state) if "fit" in state else _model_to_2(state)
    if state["format"] <= 2 and "fit" not in state:
        state = _model_to_3(state)
    return state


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
