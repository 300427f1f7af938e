"""A formula's coding as plain data, since patsy's objects cannot be pickled.

The caller's names that it reads are stored by reference, and their own code by value.
"""

from __future__ import annotations

import ast
import functools
import importlib
import io
import pickle
import sys
import sysconfig
from collections import OrderedDict
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import cloudpickle
import numpy as np
import patsy
import patsy.builtins

from ..caller import warn
from ..inputs.formulas.factors import Factor
from .saved_frames import dump_label, load_label

_PYTHON = tuple(sys.version_info[:2])
_CACHED = type(functools.cache(len))

_PATSY = vars(patsy.builtins)  # every formula has these already


def _is_own(module: ModuleType | None) -> bool:
    """Whether a module is the caller's, and so may not exist where a file is loaded."""
    if module is None or (top := module.__name__.split(".")[0]) == "cfst_mixed":
        return False
    package = vars(sys.modules.get(top, module))
    place = package.get("__file__") or next(iter(package.get("__path__", ())), None)
    if top == "__main__" or place is None:
        return top not in sys.stdlib_module_names or top == "__main__"
    path = Path(place)
    installed = {"site-packages", "dist-packages"} & set(path.parts)
    return not (installed or path.is_relative_to(sysconfig.get_path("stdlib")))


class _ByValue(cloudpickle.Pickler):
    """Stores the caller's code by value, however deep in an object it lies.

    Of an own module it keeps the attributes in ``words``, to which it adds the
    names that stored code uses. The rest of the module may be data.
    """

    def __init__(self, file: io.BytesIO, words: set[str], undo: ExitStack) -> None:
        super().__init__(file, 4)
        self.words, self._undo, self.met_own = words, undo, False

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, CodeType):
            self.words.update(value.co_names)
        elif isinstance(value, ModuleType) and _is_own(value):
            self.met_own = True
            read = {n: v for n, v in vars(value).items() if n in self.words}
            return SimpleNamespace, (), read
        elif isinstance(value, FunctionType | type | _CACHED):  # type: ignore[misc]
            home = sys.modules.get(value.__module__ or "")
            if home is not None and _is_own(home):
                self.met_own = True
                if isinstance(value, _CACHED):  # which only knows to save its name
                    return functools.partial, (value.__wrapped__,)
                if home.__name__ not in cloudpickle.list_registry_pickle_by_value():
                    cloudpickle.register_pickle_by_value(home)
                    self._undo.callback(cloudpickle.unregister_pickle_by_value, home)
        return super().reducer_override(value)


def dump_variable(name: str, value: Any, attributes: Iterable[str]) -> dict[str, Any]:
    """Save one name; ``attributes`` are those that the formula's code looks up."""
    numpy = type(value) is np.ndarray or isinstance(value, np.generic)
    if numpy and value.dtype.kind not in "OVT":
        return {"array": value}
    state: dict[str, Any] = {"python": _PYTHON}
    if isinstance(value, ModuleType):
        state["module"] = value.__name__
    else:
        with suppress(Exception):  # an object may raise anything while it is pickled
            state["reference"] = pickle.dumps(value, 4)
    words, known = set(attributes), -1
    try:
        while len(words) > known:  # until no stored code brings a new name
            known, file = len(words), io.BytesIO()
            with ExitStack() as undo:
                (pickler := _ByValue(file, words, undo)).dump(value)
    except Exception as error:
        kept = "by name only" if len(state) > 1 else "without it"
        warn(
            f"{name!r} in the formula cannot be stored ({error}), so the model is "
            f"saved {kept}. To predict elsewhere, make its result a column of data."
        )
        return state
    if pickler.met_own or len(state) == 1:
        state["code"] = file.getvalue()
    return state


def load_variable(name: str, state: dict[str, Any]) -> Any:
    """Restore a name; one that cannot be fails only if a prediction needs it."""
    if "array" in state:
        return state["array"]
    with suppress(Exception):
        # Byte code runs only on the Python that made it.
        if "code" in state and state["python"] == _PYTHON:
            return pickle.loads(state["code"])
    with suppress(Exception):
        if "module" in state:
            return importlib.import_module(state["module"])
        return pickle.loads(state["reference"])

    def lost(*args: Any, **kwargs: Any) -> None:
        raise ValueError(
            f"{name!r} could not be restored. Make it importable as it was, or load "
            "the results with the version of Python that saved them"
        )

    return lost


def dump_factor(factor: Factor) -> dict[str, Any]:
    """Return what a factor's code reads, and what its transforms have learnt."""
    nodes = ast.walk(factor.syntax.tree)
    attributes = [node.attr for node in nodes if isinstance(node, ast.Attribute)]
    return {
        # What the caller held outside the frame is data, which new rows must bring.
        "columns": [*factor.columns, *factor.outside],
        "variables": {
            name: dump_variable(name, value, attributes)
            for name, value in factor.variables.items()
            if not (name in _PATSY and value is _PATSY[name])
        },
        "transforms": [dict(vars(t)) for t in factor.state["transforms"].values()],
        "across": factor.across,
    }


def load_factor(code: str, state: dict[str, Any]) -> Factor:
    """Invert ``dump_factor``."""
    names = {n: load_variable(n, saved) for n, saved in state["variables"].items()}
    factor = Factor(code, patsy.EvalEnvironment([names]))
    factor.columns, factor.across = state["columns"], state.get("across")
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
