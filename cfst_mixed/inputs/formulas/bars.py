"""lme4's terms, such as ``(1 + t | centre/id)``, taken out of a formula's text.

Only brackets and quotes are understood here. What is left, and each side of a
bar, is patsy's to read.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import lru_cache

from .errors import FormulaError

_STRING = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""")
_EXAMPLES = "Write it like (1 | id), (1 + t | id), (t || id) or (1 | centre/id)."


@dataclass(frozen=True)
class Bar:
    """The effects that one factor is given by one term."""

    effects: str  # the text left of the bar
    factor: tuple[str, ...]  # the expressions whose combinations are its levels
    independent: bool  # whether the bar is double

    def __str__(self) -> str:
        return (
            f"({self.effects} {'|' * (1 + self.independent)} {':'.join(self.factor)})"
        )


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
