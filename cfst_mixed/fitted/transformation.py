"""The transformation of the response that is written left of the formula's ``~``.

Logarithms and square roots are recognised, also with a number added inside and a
positive multiplier outside, as in ``I(100 * np.log(y + 0.5))``. All of them increase,
so they keep the order of values, and quantiles pass through them.
"""

from __future__ import annotations

import ast
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ..core.numerics.linalg import Array
from ..inputs.assembly.design import Design
from ..inputs.formulas import syntax
from ..inputs.reading.table import Table

_KEEP_VALUES = ("I", "asarray", "array", "to_numeric", "float64")


@dataclass(frozen=True)
class Transformation:
    """The model's response is ``multiplier * kind(y + shift)``.

    Attributes
    ----------
    kind : {"identity", "log", "sqrt"}
        The function. The logarithm is the natural one, and ``multiplier`` holds any
        other base.
    response : str
        The untransformed response y, as the formula writes it.
    """

    kind: str
    response: str
    multiplier: float = 1.0
    shift: float = 0.0

    def apply(self, y: ArrayLike) -> Array:
        """Transform values of y. One below the function's domain gives -inf."""
        inside = np.asarray(y, float) + self.shift
        if self.kind == "identity":
            return inside
        with np.errstate(all="ignore"):
            found = np.log(inside) if self.kind == "log" else np.sqrt(inside)
        return np.where(inside < 0, -np.inf, self.multiplier * found)

    def inverse(self, z: ArrayLike) -> Array:
        """Return the y of transformed values. A negative square root counts as 0."""
        plain = np.asarray(z, float) / self.multiplier
        if self.kind == "identity":
            return plain
        with np.errstate(over="ignore"):
            if self.kind == "log" and self.shift == 1:
                return np.expm1(plain)
            inside = np.exp(plain) if self.kind == "log" else plain.clip(0) ** 2
        return inside - self.shift

    def inverse_derivative(self, z: ArrayLike) -> Array:
        """Return dy/dz at transformed values z."""
        plain = np.asarray(z, float) / self.multiplier
        if self.kind == "identity":
            return np.ones_like(plain)
        with np.errstate(over="ignore"):
            slope = np.exp(plain) if self.kind == "log" else 2 * plain.clip(0)
        return slope / self.multiplier

    def log_jacobian(self, z: ArrayLike) -> Array:
        """Return log dz/dy at transformed values z; it is inf at a square root of 0.

        Added to a log density of z, it gives the log density of y.
        """
        if self.kind == "log":  # directly, since exp(z) may overflow
            return np.log(self.multiplier) - np.asarray(z, float) / self.multiplier
        with np.errstate(divide="ignore"):
            return -np.log(self.inverse_derivative(z))


FUNCTIONS = {
    "log": Transformation("log", ""),
    "log2": Transformation("log", "", float(1 / np.log(2))),
    "log10": Transformation("log", "", float(1 / np.log(10))),
    "log1p": Transformation("log", "", shift=1.0),
    "sqrt": Transformation("sqrt", ""),
}


def find_transformation(design: Design) -> Transformation | None:
    """Return the response's transformation, or None if it is not a known one.

    A column, or arithmetic on several such as ``I(y - base)``, is not transformed.
    """
    if design.formulas is None:
        return Transformation("identity", design.y_name)
    table = None if design.frame is None else Table(design.frame)
    tree = _unwrapped(syntax.parse(design.y_name).tree)
    if _is_plain(tree, table):
        return Transformation("identity", design.y_name)
    if (split := _split(tree)) is None:
        return None
    found, inside = split
    inside, added = _without_shift(_unwrapped(inside))
    if not _is_plain(inside, table):
        return None
    names = _names(inside)
    text = str(names[0]) if _is_name(inside) else ast.unparse(inside)
    found = replace(found, response=text, shift=found.shift + added)
    # A function that is not written as NumPy's may be the caller's own.
    foreign = "np." not in ast.unparse(tree) and _is_name(inside)
    if foreign and table is not None and design.rows is not None and names[0] in table:
        expected = found.apply(table[names[0]].to_numpy(float))
        if not np.allclose(expected, design.rows.y, rtol=1e-5, atol=1e-6):
            return None
    return found


def require_transformation(design: Design, use: str, way_out: str) -> Transformation:
    """Return the response's transformation, or refuse ``use`` and name the cause."""
    if (found := find_transformation(design)) is None:
        raise ValueError(
            f"{use} cannot undo the transformation in {design.y_name}. It knows "
            "np.log, np.log2, np.log10, np.log1p and np.sqrt of the response, also "
            f"with a number added, as in np.log(y + 0.5). {way_out}"
        )
    return found


def _call(node: ast.expr) -> tuple[str, list[ast.expr]]:
    """Return the last name and the arguments of a call that has no keywords."""
    if not isinstance(node, ast.Call) or node.keywords:
        return "", []
    return getattr(node.func, "attr", "") or getattr(node.func, "id", ""), node.args


def _unwrapped(node: ast.expr) -> ast.expr:
    """Remove the calls that leave the values as they are, such as ``I()``."""
    name, arguments = _call(node)
    if name in _KEEP_VALUES and len(arguments) == 1:
        return _unwrapped(arguments[0])
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
        as_float = node.func.attr == "astype" and "float" in ast.unparse(node)
        return _unwrapped(node.func.value) if as_float else node
    return node


def _is_name(node: ast.expr) -> bool:
    return isinstance(node, ast.Name) or _call(node)[0] == "Q"


def _names(node: ast.expr) -> list[object]:
    found = syntax.parse(ast.unparse(node))
    return [name for name in found.names if name not in found.called]


def _number(node: ast.expr) -> float | None:
    """Return the value of a constant such as ``1 / 2`` or ``np.log(2)``."""
    if isinstance(node, ast.Constant) and type(node.value) in (int, float):
        return float(ast.literal_eval(node))
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        return None if (value := _number(node.operand)) is None else -value
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div):
        top, bottom = _number(node.left), _number(node.right)
        return top / bottom if top is not None and bottom else None
    name, arguments = _call(node)
    if name in FUNCTIONS and len(arguments) == 1:
        value = _number(arguments[0])
        return None if value is None else float(FUNCTIONS[name].apply(value))
    return None


def _is_plain(node: ast.expr, table: Table | None) -> bool:
    """Whether this is a linear function of one column, or arithmetic on several."""
    names = _names(node)
    if table is not None and len({name in table for name in names}) > 1:
        return False  # it reads a variable of the caller's, whose value is not kept

    def allowed(part: ast.expr) -> bool:
        part = _unwrapped(part)
        if _is_name(part) or _number(part) is not None:
            return True
        if isinstance(part, ast.UnaryOp):
            return isinstance(part.op, ast.USub | ast.UAdd) and allowed(part.operand)
        if not isinstance(part, ast.BinOp):
            return False
        left, right = (_number(side) is not None for side in (part.left, part.right))
        linear = {ast.Add: True, ast.Sub: True, ast.Mult: left or right}
        linear |= {ast.Div: right, ast.Pow: False}
        if type(part.op) not in linear or not (linear[type(part.op)] or names[1:]):
            return False
        return allowed(part.left) and allowed(part.right)

    return bool(names) and allowed(node)


def _split(node: ast.expr) -> tuple[Transformation, ast.expr] | None:
    """Return a multiple of a known function, and the function's argument."""
    name, arguments = _call(node)
    if name in FUNCTIONS and len(arguments) == 1:
        return FUNCTIONS[name], arguments[0]
    if name == "logn" and len(arguments) == 2:  # np.emath.logn(base, y)
        if (base := _number(arguments[0]) or 0) > 1:
            return Transformation("log", "", float(1 / np.log(base))), arguments[1]
    elif name == "power" and len(arguments) == 2:
        return _split(ast.BinOp(arguments[0], ast.Pow(), arguments[1]))
    if not isinstance(node, ast.BinOp):
        return None
    left, right = _number(node.left), _number(node.right)
    if isinstance(node.op, ast.Pow):
        return (Transformation("sqrt", ""), node.left) if right == 0.5 else None
    if isinstance(node.op, ast.Mult):
        factor, rest = (left, node.right) if right is None else (right, node.left)
    elif isinstance(node.op, ast.Div) and right:
        factor, rest = 1 / right, node.left
    else:
        return None
    if factor is None or factor <= 0 or (found := _split(_unwrapped(rest))) is None:
        return None
    return replace(found[0], multiplier=found[0].multiplier * factor), found[1]


def _without_shift(node: ast.expr) -> tuple[ast.expr, float]:
    """Return the ``y`` and the ``c`` of ``y + c``."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        adds = isinstance(node.op, ast.Add)
        if (right := _number(node.right)) is not None:
            return _unwrapped(node.left), right if adds else -right
        if adds and (left := _number(node.left)) is not None:
            return _unwrapped(node.right), left
    return node, 0.0
