"""Contrasts among the means of one block: their coefficients and their table."""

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
from ..linear import Coefficients
from . import multiplicity
from .grid import CELLS

COLUMNS = ["estimate", "se", "df", "t", "pvalue", "lower", "upper"]
_DEFAULTS = {"pairwise": "tukey", "control": "dunnett", "matrix": "none"}


def text(label: Any) -> str:
    """Write one level, or one level of each of several factors."""
    if isinstance(label, tuple):
        return ", ".join(map(text, label))
    return number(label) if isinstance(label, float) else str(label)


@dataclass(frozen=True, eq=False)
class Contrasts:
    """Named combinations of some means, and how their tests are adjusted."""

    names: list[Any]
    weights: Any  # sparse, (contrasts, means)
    adjust: str

    @classmethod
    def of(
        cls, method: Any, adjust: Any, control: Any, levels: pd.Index, width: int
    ) -> Contrasts:
        """Check the arguments of ``contrast``; ``width`` counts the cells of one."""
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
            return cls(*_given(method, levels), adjust)
        if (count := len(levels)) < 2:
            raise ValueError(
                "There is only one mean, and so nothing to compare. Name a factor, or "
                "give a covariate several values with at=."
            )
        if kind == "pairwise":
            CELLS.check(count * (count - 1) // 2 * width, "The table of contrasts")
            first, second = np.triu_indices(count, 1)
        else:
            base = 0 if control is None else _place(control, levels, "control")
            first = np.delete(np.arange(count), base)
            second = np.full(count - 1, base)
        labels, unit = list(map(text, levels)), sparse.identity(count, format="csr")
        labels = [f"({own})" if " - " in own else own for own in labels]
        names = [
            f"{labels[i]} - {labels[j]}" for i, j in zip(first, second, strict=True)
        ]
        return cls(names, unit[first] - unit[second], adjust)

    def table(
        self, of: Coefficients, means: Array, noise: float, alpha: float
    ) -> Array:
        """Return `COLUMNS`, given the means' rows and their relative error."""
        rows = self.weights @ means
        # Else the rounding left of a difference of 0 would get a t statistic.
        rows[np.abs(rows) <= noise * (abs(self.weights) @ np.abs(means))] = 0
        estimate, se, df = of.estimate(rows)
        t, pvalue, half = np.full((3, len(rows)), np.nan)
        if (tested := se > 0).any():
            t[tested], tail = estimate[tested] / se[tested], None
            if self.adjust == "tukey":
                tail = multiplicity.tukey(len(np.unique(self.weights[tested].indices)))
            elif self.adjust == "dunnett":
                tail = multiplicity.dunnett(of.cov(rows[tested]))
            family = multiplicity.Family(self.adjust, df[tested], tail)
            pvalue[tested] = family.pvalues(t[tested])
            half[tested] = family.critical(alpha) * se[tested]
        ends = estimate - half, estimate + half
        return np.column_stack([estimate, se, df, t, pvalue, *ends])


def _place(label: Any, levels: pd.Index, what: str) -> int:
    for place, level in enumerate(levels):
        if level == (tuple(label) if isinstance(label, list) else label):
            return place
    raise ValueError(
        f"{what} names {label!r}, which is not among the levels: {few(levels, 12)}."
    )


def _given(method: Any, levels: pd.Index) -> tuple[list[Any], Any]:
    """Return the names and the weights of the caller's own contrasts."""
    names = None
    if isinstance(method, pd.Series):
        method = method.to_frame().T
    if isinstance(method, Mapping):
        names = list(method)
        method = [_in_order(own, levels) for own in method.values()]
    elif isinstance(method, pd.DataFrame):
        names = list(method.index)
        method = [_in_order(own, levels) for _, own in method.iterrows()]
    try:
        weights = np.atleast_2d(np.array(method, float))
    except (TypeError, ValueError):
        weights = np.zeros((0, 0))
    if weights.shape[1:] != (len(levels),) or not np.isfinite(weights).all():
        raise ValueError(
            "method must be 'pairwise', 'control', or a matrix of finite numbers with "
            f"a column for each of the {len(levels)} means: {few(levels, 12)}."
        )
    if not (len(weights) and weights.any(axis=1).all()):
        raise ValueError("Each contrast needs a coefficient that is not 0.")
    names = names or [f"c{j + 1}" for j in range(len(weights))]
    return names, sparse.csr_matrix(weights)


def _in_order(weights: Any, levels: pd.Index) -> Any:
    """Put labelled weights in the order of the levels; one left out has 0."""
    if isinstance(weights, pd.Series):
        numbered = isinstance(weights.index, pd.RangeIndex)
        if numbered and len(weights) == len(levels):
            return weights.to_numpy()
    elif not isinstance(weights, Mapping):
        return weights
    out = np.zeros(len(levels), object)
    for label, weight in weights.items():
        out[_place(label, levels, "A contrast")] += weight
    return out
