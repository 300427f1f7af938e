"""A model's formulas, read into terms that share their factors."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import patsy
from patsy.desc import Evaluator
from patsy.parse_formula import parse_formula

from ...caller import warn
from ..reading import sizes
from ..reading.table import Table
from . import syntax, traps
from .factors import Factor
from .syntax import FormulaError

Terms = list[patsy.Term]
_Codes = tuple[tuple[str, ...], ...]  # the codes of each term's factors


@dataclass(frozen=True, eq=False)
class BarTerm:
    """One of lme4's terms on one factor."""

    bar: syntax.Bar
    effects: Terms
    factor: tuple[Factor, ...]
    leads: bool  # whether its factor gives the groups, unless groups= does


@dataclass(frozen=True, eq=False)
class ModelTerms:
    """All that a model's formulas say."""

    factors: dict[str, Factor]  # by their code
    response: Factor
    fixed: Terms
    random: Terms  # of re_formula, or what stands in for it
    bars: list[BarTerm]
    nested: dict[str, Terms]  # of vc_formula
    of_parts: dict[str, Terms]  # by each part's keyword, with an intercept first


def read(
    formula: Any,
    re_formula: Any,
    vc_formula: Any,
    of_parts: dict[str, Any],
    env: patsy.EvalEnvironment,
    table: Table,
) -> ModelTerms:
    """Read a model's formulas; ``of_parts`` has those of its parts, by keyword."""
    if vc_formula is not None and not isinstance(vc_formula, Mapping):
        raise ValueError(
            "vc_formula must be a dict of formulas, as in {'site': '0 + C(site)'}."
        )
    parser, vc_formula = _Parser(env, table), vc_formula or {}
    sizes.COMPONENTS.check(len(vc_formula), "vc_formula")
    rest, found = syntax.take_bars(_text(formula, "formula"))
    sizes.BAR_TERMS.check(sum(map(len, found)), "The formula")
    left, fixed = parser.sides(rest, "formula")
    if len(left) != 1 or len(left[0].factors) != 1:
        raise FormulaError(
            f"formula must have one response left of '~': {formula!r}.", formula
        )
    if found and re_formula is not None:
        raise ValueError(
            f"The formula has the term {found[0][0]}, so re_formula cannot be given "
            "too. Write its effects as one more term, as in (1 + t | id)."
        )
    bars = [bar for term in found for bar in term]
    terms = [parser.bar_term(bar, leads=bar is found[0][-1]) for bar in bars]
    if re_formula is None:
        re_formula = "0" if vc_formula and not found else "1"
    asked = {
        keyword: [term for term in parser.right(text, keyword) if term.factors]
        for keyword, text in of_parts.items()
    }
    random = parser.right(re_formula, "re_formula")
    nested = {
        name: parser.right(text, f"vc_formula {name!r}")
        for name, text in sorted(vc_formula.items())
    }
    asked = {keyword: [patsy.INTERCEPT, *own] for keyword, own in asked.items() if own}
    response = left[0].factors[0]
    return ModelTerms(parser.factors, response, fixed, random, terms, nested, asked)


def _text(text: Any, what: str) -> str:
    if not isinstance(text, str):
        raise ValueError(f"{what} must be a string, not {type(text).__name__}.")
    return text


@lru_cache(256)
def _parse(text: str, what: str) -> tuple[_Codes, _Codes, tuple[str, ...]]:
    """Return the terms of each side, and doubts about what was meant."""
    try:
        tree = parse_formula(text)
        traps.check_tree(tree, what)
        parsed = Evaluator().eval(tree, require_evalexpr=False)
        doubts = tuple(traps.doubts(tree))
    except FormulaError:
        raise
    except patsy.PatsyError as error:
        raise FormulaError(f"Cannot read {what}: {error}", text) from error
    except RecursionError:
        raise FormulaError(
            f"{what} has more terms than patsy can read. Put the columns in one "
            "matrix, and name that in the formula."
        ) from None
    except (SyntaxError, AssertionError) as error:  # from Python's tokenizer
        raise FormulaError(f"Cannot read {what}: {text!r}.", text) from error
    left, right = (
        tuple(tuple(f.code for f in term.factors) for term in terms)
        for terms in (parsed.lhs_termlist, parsed.rhs_termlist)
    )
    return left, right, doubts


class _Parser:
    def __init__(self, env: patsy.EvalEnvironment, table: Table) -> None:
        self._env, self._table = env, table
        self.factors: dict[str, Factor] = {}

    def sides(self, text: str, what: str) -> list[Terms]:
        *sides, doubts = _parse(text, what)
        for doubt in doubts:
            warn(doubt)
        return [[patsy.Term(map(self._factor, t)) for t in side] for side in sides]

    def right(self, text: Any, what: str) -> Terms:
        """Return the terms of a formula with no response."""
        if syntax.has_bar(_text(text, what)):
            raise FormulaError(
                f"{what} {text!r} has a bar. For (1 + t | id), give groups='id' and "
                "re_formula='~t', or else put the term in the main formula. For 'a or "
                "b', write I(a | b)."
            )
        left, right = self.sides(text, what)
        if left:
            raise ValueError(f"{what} must have nothing left of '~': {text!r}.")
        return right

    def bar_term(self, bar: syntax.Bar, leads: bool) -> BarTerm:
        what = f"the term {bar}"
        if not (effects := self.right(bar.effects, what)):
            raise FormulaError(f"The term {bar} has no effects. Drop it.")
        terms = [self.right(f"0 + {piece}", what)[0] for piece in bar.factor]
        return BarTerm(bar, effects, tuple(term.factors[0] for term in terms), leads)

    def _factor(self, code: str) -> Factor:
        if code not in self.factors:
            self.factors[code] = factor = Factor(code, self._env, self._table)
            traps.check_code(factor, self._table)
        return self.factors[code]
