"""What a formula's text says before it is run.

lme4's terms, such as ``(1 + t | centre/id)``, are taken out of it, for which only
brackets and quotes need to be understood. What is left, and each side of a bar, is
patsy's to read. The Python code of each factor that patsy finds is then parsed here.
"""

from __future__ import annotations

import ast
import keyword
import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import patsy

_STRING = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""")
_EXAMPLES = "Write it like (1 | id), (1 + t | id), (t || id) or (1 | centre/id)."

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


class FormulaError(patsy.PatsyError, ValueError):
    """A formula that cannot be read or evaluated; callers may catch either base.

    Attributes
    ----------
    code : str
        The text that failed, if it may be written in another language's way.
    """

    def __init__(self, message: str, code: str = "") -> None:
        super().__init__(message)
        self.code = code


@dataclass(frozen=True)
class Bar:
    """The effects that one factor is given by one term."""

    effects: str  # the text left of the bar
    factor: tuple[str, ...]  # the expressions whose combinations are its levels
    independent: bool  # whether the bar is double

    def __str__(self) -> str:
        bar = "||" if self.independent else "|"
        return f"({self.effects} {bar} {':'.join(self.factor)})"


def unquoted(text: str) -> str:
    """Return the text with each string blotted out, at the same length."""
    return _STRING.sub(lambda found: '"' * len(found[0]), text)


def outline(text: str) -> str:
    """Return the text with all that is in quotes or inside brackets blotted out."""
    out, depth = [], 0
    for character in unquoted(text):
        depth -= character in ")]}"
        out.append("_" if depth > 0 else character)
        depth += character in "([{"
    return "".join(out)


def split(text: str, marks: str) -> list[str]:
    """Split at the marks that stand outside all brackets and quotes."""
    at = [m.start() for m in re.finditer(f"[{re.escape(marks)}]", outline(text))]
    return [text[a + 1 : b] for a, b in zip([-1, *at], [*at, len(text)], strict=True)]


def _unwrapped(text: str) -> str:
    text = text.strip()
    while re.fullmatch(r"\(_*\)", outline(text)):
        text = text[1:-1].strip()
    return text


def has_bar(text: str) -> bool:
    """Whether a bar stands outside all calls and quotes, where it is not Python's."""
    in_call, last = [False], ""
    for character in unquoted(text) if "|" in text else "":
        if character in "([{":
            called = character != "(" or bool(re.match(r"[\w)\]]", last))
            in_call.append(in_call[-1] or called)
        elif character in ")]}" and len(in_call) > 1:
            in_call.pop()
        elif character == "|" and not in_call[-1]:
            return True
        last = character.strip() or last
    return False


@lru_cache(256)
def take_bars(formula: str) -> tuple[str, list[list[Bar]]]:
    """Return the formula without its bar terms, and those terms.

    Each term is a list, since ``(x | a/b)`` is ``(x | a)`` and ``(x | a:b)``.
    """
    if not has_bar(formula):
        return formula, []
    *left, right = split(formula, "~")
    if any(map(has_bar, left)):
        raise FormulaError(f"A term with a bar must stand right of '~': {formula!r}.")
    rest, bars = _from_sum(right)
    return "~".join([*left, rest.strip().removeprefix("+") or " 1"]), bars


def _from_sum(text: str) -> tuple[str, list[list[Bar]]]:
    signs = ["", *re.findall("[-+]", outline(text))]
    rest, bars = "", []
    if "|" in outline(text):
        raise FormulaError(
            f"{text.strip()!r} has a bar outside parentheses. Random effects are "
            "written y ~ x + (1 + t | id). SAS's a|b is a * b here, and 'a or b' is "
            "I(a | b).",
            text,
        )
    for sign, term in zip(signs, split(text, "+-"), strict=True):
        if not has_bar(term):
            rest += sign + term
            continue
        inside = _unwrapped(term)
        # Joining an empty list of terms leaves a spare '+', which patsy allows.
        rest = rest.rstrip("+ ") if rest.rstrip().endswith("+") else rest
        if sign == "-" or inside == term.strip():
            raise _misplaced(sign.strip("+") + term)
        if "|" in outline(inside):
            bars.append(_term(inside))
            continue
        fixed, more = _from_sum(inside)
        if fixed.strip():
            raise _misplaced(term)
        bars += more
    return rest, bars


def _misplaced(text: str) -> FormulaError:
    return FormulaError(
        f"Cannot read {text.strip()!r}: a term with a bar stands in its own "
        "parentheses and is joined to the others by '+', as in y ~ x + (1 + t | id).",
        text,
    )


def _term(text: str) -> list[Bar]:
    def malformed(cause: str) -> FormulaError:
        return FormulaError(f"The term ({text}) {cause}. {_EXAMPLES}", text)

    effects, *between, factors = split(text, "|")
    if between not in ([], [""]) or has_bar(effects) or has_bar(factors):
        raise malformed("has more than one bar")
    if not effects.strip():
        raise malformed("has no effects left of its bar")
    bars, factor = [], list[str]()
    for step in split(_unwrapped(factors), "/"):
        for piece in map(_unwrapped, split(_unwrapped(step), ":")):
            if not piece or re.fullmatch(r"[\d.]+", piece):
                raise malformed("lacks a factor right of its bar")
            if re.search("[-+*/:~,]", outline(piece)):
                raise malformed("may join its factors only by '/' and ':'")
            if piece in factor:
                raise malformed(f"names {piece} twice")
            factor.append(piece)
        bars.append(Bar(effects.strip(), tuple(factor), bool(between)))
    return bars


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
