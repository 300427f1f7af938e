"""A formula's coding as plain data, since patsy's objects cannot be pickled."""

from __future__ import annotations

import ast
from collections import OrderedDict
from typing import Any

import patsy
import patsy.builtins

from ..inputs.formulas.factors import Factor
from .frames import dump_label, load_label
from .variables import dump_variable, load_variable

_PATSY = vars(patsy.builtins)  # every formula has these already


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
    }


def load_factor(code: str, state: dict[str, Any]) -> Factor:
    """Invert ``dump_factor``."""
    names = {n: load_variable(n, saved) for n, saved in state["variables"].items()}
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
