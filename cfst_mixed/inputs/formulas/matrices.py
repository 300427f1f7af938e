"""Design matrices from patsy's codings, for the fit and for new rows."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Mapping
from itertools import product
from math import prod

import numpy as np
import pandas as pd
import patsy

from ...caller import warn
from ...core.numerics.linalg import Array
from ..reading import sizes
from ..reading.labels import check_category, check_numeric_category
from ..reading.table import Table
from ..reading.text import dropped_text, few
from . import syntax
from .factors import Ready
from .matching import places
from .syntax import FormulaError
from .values import Category, Value

Coded = Mapping[str, Array | Category]  # by a factor's code; numbers are (rows, k)
Recode = Callable[[str, pd.Series, Array], Array]

_STEP = 1 << 20  # entries that are built at a time


def learn(
    terms: list[patsy.Term], coded: Coded, count: int, limit: sizes.Limit, what: str
) -> patsy.DesignInfo:
    """Choose the coding of these terms, unless it is too large for ``count`` rows."""
    own = {f: coded[f.code] for term in terms for f in term.factors}
    if all(isinstance(v, np.ndarray) and v.shape[1] == 1 for v in own.values()):
        info = _of_numbers(terms)
    else:
        _check_terms(terms, coded, count, limit, what)
        info = _by_patsy(terms, {f.code: value for f, value in own.items()})
    # The scale model's intercept is not one of its columns.
    limit.check(len(info.column_names) - (limit is sizes.SCALE_COLUMNS), what)
    sizes.CELLS.check(count * len(info.column_names), what)
    return info


def _check_terms(
    terms: list[patsy.Term], coded: Coded, count: int, limit: sizes.Limit, what: str
) -> None:
    """Refuse a term so wide that even its contrasts might not fit in memory."""
    total = 0
    for term in terms:
        own = [(f.code, coded[f.code]) for f in term.factors]
        levels = {c: len(v.levels) for c, v in own if isinstance(v, Category)}
        width = prod(v.shape[1] for _, v in own if not isinstance(v, Category))
        # Each level but the first has a column, unless a contrast gives it none.
        width *= prod(max(n - 1, 1) for n in levels.values())
        subject, advice = f"The term {term.name()} of {what}", ""
        if levels and limit is sizes.COLUMNS:
            advice = (
                "Give so many levels random effects instead, with the term "
                f"(1 | {':'.join(map(syntax.uncoded, levels))}) in the formula."
            )
        sizes.INTERACTION.check(len(levels), subject)
        if not any(np.ndim(getattr(v, "contrast", 0)) for _, v in own):
            limit.check(width, subject, advice)
            sizes.CELLS.check(count * width, subject, advice)
            total += width
    limit.check(total - 1, what)


def _of_numbers(terms: list[patsy.Term]) -> patsy.DesignInfo:
    """Return what patsy would for terms of one column each, in a tenth of its time."""
    terms = sorted(terms, key=lambda term: bool(term.factors))
    about = {
        f: patsy.FactorInfo(f, "numerical", f.state, num_columns=1)
        for term in terms
        for f in term.factors
    }
    codings = OrderedDict((t, [patsy.SubtermInfo(t.factors, {}, 1)]) for t in terms)
    return patsy.DesignInfo([term.name() for term in terms], about, codings)


def _by_patsy(terms: list[patsy.Term], coded: Coded) -> patsy.DesignInfo:
    first = Ready()  # one row is enough, since the levels are known
    for code, value in coded.items():
        if isinstance(value, Category):
            row = pd.Categorical.from_codes(value.codes[:1], value.levels)
            first[code] = patsy.builtins.C(row, value.contrast)
        else:
            first[code] = value[:1]
    try:
        return patsy.design_matrix_builders([terms], lambda: iter([first]), 0)[0]
    except patsy.PatsyError as error:
        raise FormulaError(f"Cannot code the formula's terms: {error}") from error


def matrix(info: patsy.DesignInfo, coded: Coded, count: int) -> Array:
    """Return the design matrix."""
    out, start = np.empty((count, len(info.column_names))), 0
    with np.errstate(invalid="ignore", over="ignore"):  # which the checks report
        for part in (part for parts in info.term_codings.values() for part in parts):
            stop, step = start + part.num_columns, _STEP // (part.num_columns + 1) + 1
            for row in range(0, count, step):
                rows = slice(row, row + step)
                out[rows, start:stop] = _product(part, coded, rows)
            start = stop
    return out


def _product(part: patsy.SubtermInfo, coded: Coded, rows: slice) -> Array | float:
    """Multiply out the factors' columns; as in patsy, the first varies fastest."""
    found = None
    for factor in part.factors:
        value = coded[factor.code]
        if isinstance(value, Category):
            own = part.contrast_matrices[factor].matrix[value.codes[rows]]
        else:
            own = value[rows]
        if found is not None:
            own = (own[:, :, None] * found[:, None, :]).reshape(len(own), -1)
        found = own
    return 1.0 if found is None else found


def new_matrix(
    info: patsy.DesignInfo, table: Table, recode: Recode | None = None
) -> Array:
    """Return the design matrix of new rows, with NaN in a row that has a gap.

    ``recode`` maps a factor's code, labels and rows to places among its levels.
    """
    count, coded = len(table), dict[str, Array | Category]()
    complete = np.ones(count, bool)
    for factor, about in info.factor_infos.items():
        code, (value, keep) = factor.code, factor.new_value(table)
        complete &= keep
        if about.type == "numerical":
            coded[code] = numbers = np.zeros((count, about.num_columns))
            if value is not None:
                numbers[keep] = value.numbers(code)
            continue
        found = np.zeros(count, int)
        if value is not None and recode is not None:
            found[keep] = recode(code, value.labels(code), keep)
        elif value is not None:
            found[keep] = places(value.labels(code), about.categories, code)
        coded[code] = Category(found, about.categories)
    out = matrix(info, coded, count)
    out[~complete] = np.nan
    return out


class Coder:
    """Codes each factor once, for all the formulas that share it."""

    def __init__(self, values: dict[str, Value], count: int) -> None:
        self.values, self.count = values, count
        self._coded: dict[str, Array | Category] = {}

    def design(
        self,
        terms: list[patsy.Term],
        limit: sizes.Limit,
        what: str,
        full_rank: bool = True,
    ) -> tuple[patsy.DesignInfo, Array]:
        """Return the coding of these terms, and their matrix.

        With ``full_rank``, an interaction needs rows for every combination of levels.
        """
        for code in (factor.code for term in terms for factor in term.factors):
            if code not in self._coded:
                self._coded[code] = self._code(code)
        info = learn(terms, self._coded, self.count, limit, what)
        for term in terms if full_rank else ():
            self._check_cells(term, info, what)
        return info, matrix(info, self._coded, self.count)

    def _code(self, code: str) -> Array | Category:
        value = self.values[code]
        if not value.categorical:
            return value.numbers(code)
        found = value.category(code)
        computed = value.data.dtype.kind == "b" and not syntax.parse(code).bare
        if computed and len(found.levels) == 1:
            warn(
                f"{code} is {found.levels[0]} in every row, so it has no effect to "
                "estimate. Check the type and the spelling of what it compares."
            )
        if not value.declared:
            check_category(code, found.levels, self.count, dropped_text(value.data))
        elif syntax.parse(code).bare:
            check_numeric_category(code, found.levels, in_formula=True)
        return found

    def _check_cells(self, term: patsy.Term, info: patsy.DesignInfo, what: str) -> None:
        """Refuse an interaction with an empty cell, whose columns are collinear."""
        own = {f.code: self._coded[f.code] for f in term.factors}
        crossed = {c: v for c, v in own.items() if isinstance(v, Category)}
        if len(crossed) < 2 or any(
            coding.matrix.shape[1] < len(coding.matrix) - 1  # so fewer cells may do
            for part in info.term_codings[term]
            for coding in part.contrast_matrices.values()
        ):
            return
        shape = [len(category.levels) for category in crossed.values()]
        key: Array | int = 0
        for category, size in zip(crossed.values(), shape, strict=True):
            key = key * size + category.codes
        assert not isinstance(key, int)
        seen = set(key.tolist())
        if len(seen) == prod(shape):
            return
        cells = enumerate(product(*map(range, shape)))
        empty = next(cell for number, cell in cells if number not in seen)
        names = [syntax.uncoded(code) for code in crossed]
        where = " and ".join(
            f"{name} = {few(category.levels[[level]])}"
            for name, category, level in zip(
                names, crossed.values(), empty, strict=True
            )
        )
        joined = " + ':' + ".join(
            (name if syntax.parse(name).bare else f"({name})") + ".astype(str)"
            for name in names
        )
        raise ValueError(
            f"The term {term.name()} of {what} has an empty cell, which makes its "
            f"columns collinear: there are no rows with {where} "
            f"({prod(shape) - len(seen)} of {prod(shape)} cells are empty). Drop the "
            "interaction, or replace it and its main effects by one factor of the "
            f"cells that occur: C({joined})."
        )
