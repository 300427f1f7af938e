"""What the Python code of one factor says, before it is run."""

from __future__ import annotations

import ast
import keyword
import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from .bars import unquoted
from .errors import FormulaError

# Code that uses one of these has its own plan for gaps, or needs every row in place.
_SEES_GAPS = {
    *("isna", "isnull", "isnan", "notna", "notnull", "isfinite", "nan_to_num"),
    *("fillna", "ffill", "bfill", "interpolate", "shift", "diff"),
}
_GROWS = {"Pow", "Mult", "power", "square", "pow"}
_IN_EXPRESSIONS = {
    *("True", "False", "None", "and", "or", "not"),
    *("in", "is", "if", "else", "for", "lambda"),
}
_RESERVED = "|".join(sorted(set(keyword.kwlist) - _IN_EXPRESSIONS))


@dataclass(frozen=True)
class Syntax:
    """A factor's code, parsed."""

    source: str  # as Python runs it, with a column such as yield in Q()
    tree: ast.expr
    names: tuple[Any, ...]  # all that it reads
    called: frozenset[str]
    constants: tuple[float, ...]  # the decimal numbers that it spells out
    bare: bool  # whether it is one name and nothing more
    sees_gaps: bool
    as_floats: bool  # since the cube of a date in seconds wraps round as an integer


def _source(code: str) -> str:
    if code in _IN_EXPRESSIONS and code.islower():
        return f'Q("{code}")'
    words = re.finditer(rf"(?<![\w.])(?:{_RESERVED})(?![\w(])", unquoted(code))
    for word in reversed(list(words)):
        code = f'{code[: word.start()]}Q("{word[0]}"){code[word.end() :]}'
    return code


def _quoted(node: ast.AST) -> list[Any]:
    """Return the name in ``Q("name")``."""
    if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Q":
        return [a.value for a in node.args if isinstance(a, ast.Constant)]
    return []


@lru_cache(1024)
def parse(code: str) -> Syntax:
    """Parse a factor's code."""
    source = _source(code)
    try:
        tree = ast.parse(source, mode="eval").body
    except SyntaxError:
        raise FormulaError(
            f"{code!r} in the formula is not a Python expression. Join terms by '+', "
            'and write an awkward column name as Q("a name").',
            code,
        ) from None
    nodes = list(ast.walk(tree))
    called = {getattr(n.func, "id", "") for n in nodes if isinstance(n, ast.Call)}
    words = {*called, *(getattr(n, "attr", type(n).__name__) for n in nodes)}
    names = [node.id for node in nodes if isinstance(node, ast.Name)]
    names += [name for node in nodes for name in _quoted(node)]
    written = (node.value for node in nodes if isinstance(node, ast.Constant))
    return Syntax(
        source,
        tree,
        tuple(dict.fromkeys(names)),
        frozenset(called),
        tuple(value for value in written if isinstance(value, float)),
        bare=isinstance(tree, ast.Name) or len(_quoted(tree)) == 1,
        sees_gaps=bool(words & _SEES_GAPS),
        as_floats=bool(words & _GROWS) and "C" not in called,
    )


def uncoded(code: str) -> str:
    """Return the ``x`` of ``C(x, ...)``, and any other code as it is."""
    found = parse(code)
    tree = found.tree
    if isinstance(tree, ast.Call) and getattr(tree.func, "id", "") == "C" and tree.args:
        return ast.get_source_segment(found.source, tree.args[0]) or code
    return code
