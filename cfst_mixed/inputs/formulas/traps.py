"""Formulas that are written as in R, SAS or Stata, or otherwise not as meant.

Some would run and give another model, and are refused. Others fail, and get advice.
"""

from __future__ import annotations

import ast
import re
import unicodedata
from collections.abc import Iterator
from math import comb
from typing import Any

import numpy as np
import pandas as pd
from patsy.desc import Evaluator

from ...caller import warn
from ..reading import sizes
from ..reading.table import Table
from .factors import Factor
from .syntax import FormulaError, outline, split, unquoted

_AND_OR = ast.BitAnd | ast.BitOr
_NUMPY = "np.{name}({x}), after import numpy as np"
# Functions of R, SAS, Stata and spreadsheets; {x} is the first argument.
_FUNCTIONS = {
    "factor as.factor as_factor as.character ordered as.ordered class": "C({x})",
    "as.numeric as.double as.integer": "pd.to_numeric({x}), after import pandas as pd",
    "log2 log10 log1p exp expm1 sqrt sin cos tan tanh floor sign mean median": _NUMPY,
    "log ln": "np.log({x}) or np.log10({x}), after import numpy as np",
    "poly": "{x} + I({x}**2), and so on, or C({x}, Poly) for ordered levels",
    "power pow": "I({x}**2), with its exponent",
    "ns rcs s": "cr({x}, df=3, constraints='center'), or with another df",
    "offset": "I(y - {x}) left of '~', which takes it from the response y",
    "relevel": "C({x}, Treatment('level'))",
    "ifelse if_else if": "np.where(test, yes, no), after import numpy as np",
    "pmin pmax": "np.minimum or np.maximum, after import numpy as np",
    "cut": "pd.cut({x}, bins), after import pandas as pd",
    "is.na": "{x}.isna()",
    "interaction": "a:b",
    "c": "C({x}) for a category, or [a, b] for a list",
    "cbind surv": "one response, with limits=(lower, upper) if it is censored",
    "error": "a term such as (1 | id)",
    "lag": "{x}.groupby(id).shift()",
    "us un ar1 cs": "cov_struct=Unstructured(), AR(1) or Exchangeable(), with time=",
    "toep toeph": "cov_struct=Toeplitz(), with time= and re_formula='0'",
}
_INSTEAD = {name: way for names, way in _FUNCTIONS.items() for name in names.split()}
_SIGNS = {
    r"\^": (
        "'^' is Python's exclusive or. Write a power with **, as in I(x**2), and "
        "interactions up to an order as (a + b)**2."
    ),
    r"% *in *%": "For R's %in%, write x.isin([1, 2]), or a/b to nest b in a.",
    r"% *%|% */ *%": "R's %% and %/% are I(a % b) and I(a // b).",
    r"& *&|!(?!=)": "Write 'and', 'or' and 'not' as I(a & b), I(a | b) and I(~a).",
    r"\b(TRUE|FALSE)\b|= *[TF]\b": "TRUE and FALSE are written True and False.",
    r"\w *\$ *\w": "For R's data$x, write the column's name alone.",
    "`": 'For R\'s backticks, write Q("a name").',
    r"(^|[~+(]) *\. *($|[-+)^*])": "R's '.' is not offered: name each column.",
    r"#|(?<![\w.])(i|c|ib\d*n?)\. *[A-Za-z_]": (
        "For Stata's i.a and c.x write C(a) and x, and for a#b and a##b write a:b and "
        "a * b."
    ),
    r"(?<![\w.])[LDF]\d?\.[A-Za-z_]": (
        "For Stata's lags and differences, write x.groupby(id).shift() or "
        "x.groupby(id).diff()."
    ),
    r"^[^~(]*[^~(=<>!]=(?!=)[^~]*$": "Write '~' for '=', as in y ~ a + b.",
    r"\bI\( *\w+ *=(?!=)": "A test for equality is written ==.",
    r"< *>": "'Not equal' is written !=.",
}


def _written(node: Any) -> str:
    """Return the text of a node of patsy's tree."""
    text, start, end = node.origin.code, node.origin.start, node.origin.end
    own = text[start:end]
    # The origin of (a + b) * c starts inside the parenthesis.
    unopened = own.count(")") - own.count("(")
    return "(" * unopened + own + ")" * -unopened


def check_tree(tree: Any, what: str) -> None:
    """Refuse arithmetic on the response, and terms too many to write out."""
    if any(arg.type == "~" for arg in tree.args):
        raise FormulaError(f"{what} must have one '~', not several.")
    if len(tree.args) == 2 and tree.args[0].args:
        response = _written(tree.args[0])
        raise FormulaError(
            f"{what} must have one response left of '~', and {response} is not "
            f"arithmetic there. Write I({response})."
        )
    _count_terms(tree.args[-1], what)


def _count_terms(node: Any, what: str) -> int:
    """Return an upper bound, which is all that can be had without writing them out."""
    counts = [_count_terms(arg, what) for arg in node.args]
    if len(counts) < 2:
        return 1
    a, b = counts
    by_operator = {"+": a + b, "-": a, "*": a + b + a * b, "/": a + b, ":": a * b}
    if (count := by_operator.get(node.type)) is None:
        power = _written(node.args[1])
        highest = min(int(power), a) if power.isdigit() else 1
        count = sum(comb(a, k) for k in range(1, highest + 1))
    sizes.COLUMNS.check(count, f"{_written(node)[:60]} in {what}")
    return count


def doubts(tree: Any) -> Iterator[str]:
    """Describe each operator that does nothing, and so was meant as arithmetic."""
    nodes = [tree.args[-1]]
    while nodes:
        node = nodes.pop()
        nodes += node.args
        if len(node.args) < 2:
            continue
        left, right = node.args
        single = left.type == "PYTHON_EXPR"
        twice = single and node.type in ("*", ":") and _written(left) == _written(right)
        if twice or (single and node.type == "**" and _written(right) != "1"):
            name, power = _written(left), 2 if twice else _written(right)
            yield (
                f"{_written(node)} in a formula is just {name}. For the power, write "
                f"I({name}**{power})."
            )
        elif node.type == "-" and right.type == "PYTHON_EXPR":
            there, gone = (Evaluator().eval(side).terms for side in node.args)
            if gone[0] not in there and "." not in [t.name() for t in there]:
                yield (
                    f"'- {_written(right)}' in a formula removes a term, and there is "
                    "no such term before it. For a difference, write I(a - b), and for "
                    'a column with a hyphen in its name, Q("a-b").'
                )


def check_code(factor: Factor, table: Table) -> None:
    """Catch Python code that reads as something else in R or on paper."""
    code, tree = factor.code, factor.syntax.tree
    if factor.syntax.bare:
        return
    nodes = list(ast.walk(tree))
    methods = [node.func for node in nodes if isinstance(node, ast.Call)]
    for node in nodes:
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
            if any(_is_number(side, factor, table) for side in (node.left, node.right)):
                # `explained` adds the cause, here and for a dotted name.
                raise FormulaError(f"Cannot use {code} in the formula.", code)
        elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
            if all(_is_truth(side, factor, table) for side in (node.left, node.right)):
                warn(
                    f"In {code}, the sum of two truth values is their 'or'. To count "
                    "them, write I(1 * a + 1 * b), and for 'or', I(a | b)."
                )
        elif isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Invert):
            name = getattr(node.operand, "id", None)
            if name in factor.columns and table[name].dtype.kind in "iu":
                warn(
                    f"In {code}, {name} holds integers, and ~ turns 0 and 1 into -1 "
                    f"and -2. For 'not', write ({name} == 0)."
                )
        elif isinstance(node, ast.Compare) and _binds_first(node):
            raise FormulaError(
                f"In {code}, Python takes & and | before the comparison. Put each "
                "comparison in parentheses, as in I((a > 1) & (b < 2))."
            )
        elif isinstance(node, ast.Attribute) and node not in methods:
            if ast.unparse(node) in table:
                raise FormulaError(f"Cannot use {code} in the formula.", code)
        elif isinstance(node, ast.keyword) and node.arg == "df":
            width = getattr(node.value, "value", None)
            if isinstance(width, int):
                sizes.COLUMNS.check(width, code, "Give it a smaller df.")
                sizes.CELLS.check(width * len(table), code, "Give it a smaller df.")


def _is_number(node: ast.expr, factor: Factor, table: Table) -> bool:
    """Whether an operand is plainly not true or false."""
    if isinstance(node, ast.Constant):
        return not isinstance(node.value, bool)
    if isinstance(node, ast.Name):
        known = factor.variables | factor.outside
        if node.id in factor.columns:
            return not table[node.id].dropna().isin([0, 1, False, True]).all()
        return node.id in known and not np.isin(known[node.id], [0, 1]).all()
    if not isinstance(node, ast.BinOp | ast.UnaryOp):
        return False
    return not isinstance(node.op, _AND_OR | ast.BitXor | ast.Invert | ast.Not)


def _is_truth(node: ast.expr, factor: Factor, table: Table) -> bool:
    """Whether an operand is plainly true or false."""
    name = getattr(node, "id", None)
    in_column = name in factor.columns and table[name].dtype.kind == "b"
    return in_column or isinstance(node, ast.Compare)


def _binds_first(node: ast.Compare) -> bool:
    """Whether & or | stands beside a comparison with no parentheses between them."""

    def logical(side: ast.expr) -> bool:
        return isinstance(side, ast.BinOp) and isinstance(side.op, _AND_OR)

    first, *middle, last = node.left, *node.comparators
    return (
        (logical(first) and first.col_offset == node.col_offset)
        or (logical(last) and last.end_col_offset == node.end_col_offset)
        or any(map(logical, middle))
    )


def explained(
    error: FormulaError, texts: list[Any], frame: pd.DataFrame
) -> FormulaError:
    """Return the error, with advice if its cause is a known habit.

    ``texts`` are the model's formulas, since patsy may have cut a name in two.
    """
    if not error.code:
        return error
    whole = " + ".join(text for text in texts if isinstance(text, str))
    advice = list(_awkward_names(whole, error.code, frame))
    advice = advice or list(_habits(error.code, frame))
    if not advice:
        return error
    return FormulaError(" ".join([error.message, *dict.fromkeys(advice)]))


def _awkward_names(whole: str, code: str, frame: pd.DataFrame) -> Iterator[str]:
    text, words = unquoted(whole), set(re.findall(r"\w+", code))
    for name in (*frame.columns, *frame.index.names):
        if not isinstance(name, str) or name.isidentifier() or name.isdigit():
            continue
        at_fault = name in code or words & set(re.findall(r"\w+", name))
        if at_fault and re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", text):
            quoted = repr(name) if re.search(r'["\\]', name) else f'"{name}"'
            yield f"Write the column {name!r} as Q({quoted})."


def _habits(code: str, frame: pd.DataFrame) -> Iterator[str]:
    text = unquoted(code)
    yield from (way for sign, way in _SIGNS.items() if re.search(sign, text))
    for call in re.finditer(r"(?<![\w.])([A-Za-z][\w.]*) *\(", text):
        name, rest = call[1], code[call.end() - 1 :]
        inside = rest[1 : outline(rest).find(")")]
        first = split(inside, ",")[0].strip()
        if name != "C" and (way := _INSTEAD.get(name.lower())):
            yield f"For {name}(), write {way.format(name=name.lower(), x=first)}."
        elif name in frame.columns and first in frame.columns:
            yield f"For SAS's {name}({first}), write {first}/{name}."
    for sign in dict.fromkeys(re.findall(r"[^\w\s\x00-\x7f]|[^\S \t\r\n]", text)):
        yield f"Retype the {unicodedata.name(sign, 'sign')} {sign!r} in plain ASCII."
