"""A formula's coding as plain data, since patsy's objects cannot be pickled."""

from __future__ import annotations

import importlib
import pickle
import sys
import sysconfig
from collections import OrderedDict
from contextlib import ExitStack, suppress
from types import ModuleType
from typing import Any

import numpy as np
import patsy
import patsy.builtins

from ..inputs.formulas.factors import Factor
from .frames import dump_label, load_label

_PYTHON = tuple(sys.version_info[:2])
_PATSY = vars(patsy.builtins)  # every formula has these already


def _is_installed(module: ModuleType) -> bool:
    path = getattr(module, "__file__", None) or sysconfig.get_path("stdlib")
    return "-packages" in path or path.startswith(sysconfig.get_path("stdlib"))


def _dump_variable(value: Any) -> dict[str, Any]:
    """Save one of the caller's names: by reference, and own code by value too."""
    import cloudpickle

    if isinstance(value, ModuleType):
        return {"module": value.__name__}
    if type(value) is np.ndarray or isinstance(value, np.generic):
        return {"array": value}
    state: dict[str, Any] = {"python": _PYTHON}
    with suppress(pickle.PicklingError, AttributeError, TypeError):
        state["reference"] = pickle.dumps(value, 4)
    home = sys.modules.get(getattr(value, "__module__", None) or "")
    if callable(value) or "reference" not in state:
        with ExitStack() as stack, suppress(pickle.PicklingError, TypeError):
            listed = cloudpickle.list_registry_pickle_by_value()
            if home and not _is_installed(home) and home.__name__ not in listed:
                cloudpickle.register_pickle_by_value(home)
                stack.callback(cloudpickle.unregister_pickle_by_value, home)
            state["code"] = cloudpickle.dumps(value, 4)
    return state


def _load_variable(name: str, state: dict[str, Any]) -> Any:
    """Restore a name; one that cannot be fails only if a prediction needs it."""
    if "array" in state:
        return state["array"]
    with suppress(ImportError, AttributeError):
        if "module" in state:
            return importlib.import_module(state["module"])
        # Byte code runs only on the Python that made it.
        if "code" in state and state["python"] == _PYTHON:
            return pickle.loads(state["code"])
    with suppress(ImportError, AttributeError):
        if "reference" in state:
            return pickle.loads(state["reference"])

    def lost(*args: Any, **kwargs: Any) -> None:
        raise ValueError(
            f"{name!r} could not be restored. Make it importable as it was, or load "
            "the results with the version of Python that saved them"
        )

    return lost


def dump_factor(factor: Factor) -> dict[str, Any]:
    """Return what a factor's code reads, and what its transforms have learnt."""
    return {
        # What the caller held outside the frame is data, which new rows must bring.
        "columns": [*factor.columns, *factor.outside],
        "variables": {
            name: _dump_variable(value)
            for name, value in factor.variables.items()
            if not (name in _PATSY and value is _PATSY[name])
        },
        "transforms": [dict(vars(t)) for t in factor.state["transforms"].values()],
    }


def load_factor(code: str, state: dict[str, Any]) -> Factor:
    """Invert ``dump_factor``."""
    names = {n: _load_variable(n, saved) for n, saved in state["variables"].items()}
    factor = Factor(code, patsy.EvalEnvironment([names]))
    factor.columns = state["columns"]
    # A transform of the caller's that could not be restored fails when it is used.
    transforms = factor.state["transforms"].values()
    for transform, learnt in zip(transforms, state["transforms"], strict=False):
        vars(transform).update(learnt)
    return factor


def _dump_info(about: patsy.FactorInfo) -> dict[str, Any]:
    return dump_factor(about.factor) | {
        "num_columns": about.num_columns,
        "categories": dump_label(about.categories),
    }


def _load_info(code: str, state: dict[str, Any]) -> patsy.FactorInfo:
    factor, levels = load_factor(code, state), load_label(state["categories"])
    kind = "numerical" if levels is None else "categorical"
    return patsy.FactorInfo(factor, kind, factor.state, state["num_columns"], levels)


def dump_terms(info: patsy.DesignInfo) -> dict[str, Any]:
    """Return the column names, what each factor learnt, and each term's contrasts."""

    def part(sub: patsy.SubtermInfo) -> tuple[Any, ...]:
        contrasts = {
            f.code: (m.matrix, m.column_suffixes)
            for f, m in sub.contrast_matrices.items()
        }
        return [f.code for f in sub.factors], contrasts, sub.num_columns

    return {
        "column_names": info.column_names,
        "factors": {
            f.code: _dump_info(about) for f, about in info.factor_infos.items()
        },
        "terms": [
            ([f.code for f in term.factors], [part(s) for s in subs])
            for term, subs in info.term_codings.items()
        ],
    }


def load_terms(state: dict[str, Any]) -> patsy.DesignInfo:
    """Invert ``dump_terms``."""
    infos = {code: _load_info(code, saved) for code, saved in state["factors"].items()}
    factors = {code: about.factor for code, about in infos.items()}
    codings = OrderedDict()
    for codes, parts in state["terms"]:
        codings[patsy.Term([factors[c] for c in codes])] = [
            patsy.SubtermInfo(
                [factors[c] for c in own],
                {
                    factors[c]: patsy.ContrastMatrix(*saved)
                    for c, saved in contrasts.items()
                },
                width,
            )
            for own, contrasts, width in parts
        ]
    return patsy.DesignInfo(
        state["column_names"], {a.factor: a for a in infos.values()}, codings
    )
