"""The design matrices of a fit, from the values of its factors."""

from __future__ import annotations

from itertools import product
from math import prod

import patsy

from ...caller import warn
from ...core.numerics.linalg import Array
from .. import sizes
from ..reading.labels import check_category
from ..reading.text import dropped_text, few
from . import matrices, syntax
from .values import Category, Value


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
        info = matrices.learn(terms, self._coded, self.count, limit, what)
        for term in terms if full_rank else ():
            self._check_cells(term, info, what)
        return info, matrices.matrix(info, self._coded, self.count)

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
