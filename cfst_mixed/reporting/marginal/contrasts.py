"""The weights of contrasts: all pairs, each level against a control, or one's own."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ...core.numerics.linalg import Array
from ...inputs import options
from ...inputs.columns import few
from ..frames import number
from ..predictors import same_level
from . import multiplicity
from .averaging import CELLS

_DEFAULTS = {"pairwise": "tukey", "control": "dunnett", "matrix": "none"}


def text(label: Any) -> str:
    """Write one level, or one level of each of several factors."""
    if isinstance(label, tuple):
        return ", ".join(map(text, label))
    return number(label) if isinstance(label, float) else str(label)


@dataclass(frozen=True, eq=False)
class Contrasts:
    """Named combinations of some estimates, and how their tests are adjusted."""

    names: list[Any]
    weights: Any  # a sparse matrix (contrasts, estimates)
    adjust: str
    pairs: bool  # whether each compares two levels, and is named for them

    @classmethod
    def of(
        cls,
        method: Any,
        adjust: Any,
        control: Any,
        levels: pd.Index,
        width: int,
        sign: str,
    ) -> Contrasts:
        """Check the arguments of ``contrast``.

        ``width`` counts the numbers that one contrast takes in memory, and ``sign``
        stands between the two levels in the name of a pair.
        """
        kind = "matrix"
        if isinstance(method, str):
            kind = options.choice(method, ("pairwise", "control"), "method")
        adjust = _DEFAULTS[kind] if adjust is None else adjust
        options.choice(adjust, tuple(multiplicity.NAMES), "adjust")
        if adjust == "tukey" and kind != "pairwise":
            raise ValueError(
                "adjust='tukey' holds only for all pairs. Use 'dunnett', which suits "
                "any contrasts, or 'holm'."
            )
        if control is not None and kind != "control":
            raise ValueError("control= has a meaning only with method='control'.")
        if kind == "matrix":
            return cls(*_given(method, levels), adjust, pairs=False)
        if (count := len(levels)) < 2:
            raise ValueError(
                "There is only one mean, quantile or probability, and so nothing to "
                "compare. Name a factor, or give a covariate several values with at=."
            )
        if kind == "pairwise":
            CELLS.check(count * (count - 1) // 2 * width, "The table of contrasts")
            first, second = np.triu_indices(count, 1)
        else:
            base = 0 if control is None else _place(control, levels, "control")
            first = np.delete(np.arange(count), base)
            second = np.full(count - 1, base)
        labels, unit = list(map(text, levels)), sparse.identity(count, format="csr")
        labels = [f"({own})" if f" {sign} " in own else own for own in labels]
        pairs = zip(first, second, strict=True)
        names = [f"{labels[i]} {sign} {labels[j]}" for i, j in pairs]
        return cls(names, unit[first] - unit[second], adjust, pairs=True)

    def rows(self, of_levels: Array, noise: float) -> Array:
        """Combine the levels' rows, which have the relative error ``noise``."""
        rows = self.weights @ of_levels
        # Else the rounding left of a difference of 0 would get a t statistic.
        rows[np.abs(rows) <= noise * (abs(self.weights) @ np.abs(of_levels))] = 0
        return rows


def _find(label: Any, levels: pd.Index) -> int | None:
    """Return the place of the level that a label names, if there is one."""
    label = tuple(label) if isinstance(label, list) else label
    for exact in (True, False):
        for place, level in enumerate(levels):
            if same_level(level, label, exact):
                return place
    return None


def _place(label: Any, levels: pd.Index, what: str) -> int:
    if (place := _find(label, levels)) is None:
        raise ValueError(
            f"{what} names {label!r}, which is not among the levels: {few(levels, 12)}."
        )
    return place


def _all_levels(labels: Any, levels: pd.Index) -> bool:
    return all(_find(label, levels) is not None for label in labels)


def _unlabelled(labels: pd.Index, levels: pd.Index) -> bool:
    """Whether these are only pandas' default numbers, which name no set of levels."""
    default = labels.equals(pd.RangeIndex(len(levels)))
    numbered = default and isinstance(labels, pd.RangeIndex)
    return numbered and not _all_levels(labels, levels)


def _split(method: Any, levels: pd.Index) -> tuple[list[Any] | None, Any]:
    """Return the names of the caller's contrasts, and the weights of each."""
    if isinstance(method, pd.Series):
        return [0 if method.name is None else method.name], [method]
    if isinstance(method, pd.DataFrame):
        across = method.columns
        by_row = _all_levels(across, levels) or _unlabelled(across, levels)
        if not by_row and _all_levels(method.index, levels):
            method = method.T  # a column for each contrast, as R has it
        return list(method.index), [own for _, own in method.iterrows()]
    if isinstance(method, Mapping):
        numbers = not any(map(pd.api.types.is_list_like, method.values()))
        if numbers and (len(levels) > 1 or _all_levels(method, levels)):
            return None, [method]
        return list(method), list(method.values())
    return None, method


def _given(method: Any, levels: pd.Index) -> tuple[list[Any], Any]:
    """Return the names and the matrix of the caller's own contrasts."""
    names, rows = _split(method, levels)
    if isinstance(rows, list | tuple):
        rows = [_in_order(own, levels) for own in rows]
    try:
        weights = np.atleast_2d(np.array(rows, float))
    except (TypeError, ValueError):
        weights = np.zeros((0, 0))
    if weights.shape[1:] != (len(levels),) or not np.isfinite(weights).all():
        raise ValueError(
            "method must be 'pairwise', 'control', a dict of levels and their weights, "
            "or a matrix of finite numbers with a column for each of the "
            f"{len(levels)} means: {few(levels, 12)}."
        )
    if not (len(weights) and weights.any(axis=1).all()):
        raise ValueError("Each contrast needs a weight that is not 0.")
    names = names or [f"c{j + 1}" for j in range(len(weights))]
    return names, sparse.csr_matrix(weights)


def _in_order(weights: Any, levels: pd.Index) -> Any:
    """Put labelled weights in the order of the levels; a level left out gets 0."""
    if isinstance(weights, pd.Series):
        if _unlabelled(weights.index, levels):
            return weights.to_numpy()
        # The same factors may have been listed in another order.
        own, wanted = list(weights.index.names), list(levels.names)
        if own != wanted and len(own) == len(wanted) and set(own) == set(wanted):
            weights = weights.reorder_levels(wanted)
    elif not isinstance(weights, Mapping):
        return weights
    out, taken = np.zeros(len(levels), object), set()
    for label, weight in weights.items():
        if (place := _place(label, levels, "A contrast")) in taken:
            raise ValueError(f"A contrast gives the level {label!r} two weights.")
        out[place] = weight
        taken.add(place)
    return out
