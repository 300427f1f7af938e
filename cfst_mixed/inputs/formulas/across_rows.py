"""Terms whose value in one row depends on the other rows, such as ``x - x.mean()``.

Run again on new rows, such code would give another term than the one that was fitted.
"""

from __future__ import annotations

import ast
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from ...core.numerics.linalg import Array
from ..reading import columns
from .values import Value

_PATSY = {name: vars(patsy.builtins)[name] for name in patsy.builtins.__all__}
_ARITHMETIC = (
    ast.BinOp,
    ast.UnaryOp,
    ast.Compare,
    ast.operator,
    ast.unaryop,
    ast.cmpop,
)
_ARGUMENTS = (ast.Name, ast.Constant, ast.keyword, ast.List, ast.Tuple, ast.Load)
_PAIRS = 4  # of rows that are tried besides the extremes, as for x.groupby(id).diff()
_ROUNDING = 1e-9  # of the term's largest value


def plainly_by_row(tree: ast.AST, names: Mapping[str, Any]) -> bool:
    """Whether code has only arithmetic, NumPy's ufuncs and patsy's own functions.

    Nearly all terms are such, and need not be tried by `depends_on_others`.
    """
    if not isinstance(tree, ast.Call):
        known = isinstance(tree, _ARITHMETIC + _ARGUMENTS)
        inner = list(ast.iter_child_nodes(tree))
    else:
        first, *rest = ast.unparse(tree.func).split(".")
        called = names.get(first, _PATSY.get(first))
        if called is np and len(rest) == 1:
            called = getattr(np, rest.pop(), None)
        safe = any(called is own for own in (np.where, *_PATSY.values()))
        known = not rest and (safe or isinstance(called, np.ufunc))
        inner = [*tree.args, *tree.keywords]
    return known and all(plainly_by_row(node, names) for node in inner)


def depends_on_others(
    evaluate: Callable[[Array], Value], whole: Value, inputs: list[pd.Series]
) -> bool:
    """Whether some pair of rows has other values on its own than in the ``whole``.

    ``evaluate`` takes a mask of the rows. A mean, a rank or a range changes most
    beside the rows with the least or the greatest ``inputs``, so those are tried.
    """
    count = len(whole.data)
    if count < 3:
        return False
    first = pd.Series(whole.data[:, 0]) if whole.data.ndim == 2 else whole.data
    orders = [np.argsort(columns.codes(own)[0]) for own in (*inputs, first)]
    pairs = [pair for order in orders for pair in (order[:2], order[-2:])]
    rng = np.random.default_rng(0)
    pairs += [rng.choice(count, 2, replace=False) for _ in range(_PAIRS)]
    for pair in pairs:
        chosen = np.zeros(count, bool)
        chosen[pair] = True
        try:
            if not _same(evaluate(chosen), whole, chosen):
                return True
        except ValueError:  # as when two rows have no quartiles
            return True
    return False


def _same(part: Value, whole: Value, chosen: Array) -> bool:
    if not np.array_equal(part.gaps, whole.gaps[chosen]):
        return False
    if part.gaps.all():
        return True
    if whole.categorical:
        return list(part.data.dropna()) == list(whole.data[chosen].dropna())
    own, every = part.numbers(""), whole.numbers("")
    size = np.abs(every[np.isfinite(every)]).max(initial=0)
    return own.shape == every[chosen].shape and np.allclose(
        own, every[chosen], rtol=0, atol=_ROUNDING * size, equal_nan=True
    )


def polynomial(inputs: list[pd.Series], value: Value) -> tuple[Array, Array] | None:
    """Recover the formula of a column that was centred, scaled or squared by hand.

    The result holds the coefficients and the domain of a NumPy Polynomial.
    """
    if len(inputs) != 1 or inputs[0].dtype.kind not in "iuf" or value.categorical:
        return None
    x, y = columns.numbers(inputs[0], ""), value.numbers("")
    if y.shape[1] != 1 or not np.isfinite([x, y[:, 0]]).all() or not np.ptp(x):
        return None
    # Any k values lie on a curve of degree k - 1, which proves nothing.
    for degree in range(1, min(max(len(np.unique(x)) - 1, 2), 4)):
        curve = np.polynomial.Polynomial.fit(x, y[:, 0], degree)
        if np.abs(curve(x) - y[:, 0]).max() < 1e-10 * np.abs(y).max():
            return curve.coef, curve.domain
    return None


def checksum(inputs: list[pd.Series]) -> int | None:
    """Return one number by which these columns, in this order, are known again."""
    with suppress(TypeError, ValueError):
        return int(pd.util.hash_pandas_object(pd.concat(inputs, axis=1)).sum())
    return None
