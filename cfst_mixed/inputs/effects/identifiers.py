"""Random slopes on numbers that are only names, such as those of plots."""

from __future__ import annotations

import numpy as np
import patsy

from ...caller import warn
from ...core.numerics.linalg import Array
from ..formulas.parser import ModelTerms
from ..formulas.values import Value


def warn_of_identifiers(
    model: ModelTerms, values: dict[str, Value], group: Array, time: object
) -> None:
    """Warn of a slope on whole numbers that repeat in a group, and have no trend.

    A covariate has a fixed effect too, as a rule, or is the column ``time``.
    """
    fixed = [factor for term in model.fixed for factor in term.factors]
    used = {time, *(name for factor in fixed for name in factor.columns)}
    # In a split plot, the same codes name a treatment and the plots that get it.
    trends = {time} | {
        name for f in fixed if not values[f.code].categorical for name in f.columns
    }
    places: list[tuple[str, list[patsy.Term], set[object]]] = [
        ("re_formula", model.random, used),
        *((f"The term {term.bar}", term.effects, used) for term in model.bars),
        *((f"vc_formula {n!r}", terms, trends) for n, terms in model.nested.items()),
    ]
    for what, terms, covariates in places:
        for factor in (term.factors[0] for term in terms if len(term.factors) == 1):
            code, value = factor.code, values[factor.code]
            if (
                not factor.is_column
                or value.categorical
                or factor.columns[0] in covariates
            ):
                continue
            if _names_rows(value.numbers(code)[:, 0], group):
                warn(
                    f"{what} gives a slope to {code}, whose whole numbers look like "
                    "labels. For an effect of each of its levels, write "
                    f"'0 + C({code})' in vc_formula, or (1 | {code}) in the formula. "
                    f"If a slope is meant, write I({code})."
                )


def _names_rows(numbers: Array, group: Array) -> bool:
    if numbers.min() < 0 or numbers.max() <= 1 or (numbers != np.rint(numbers)).any():
        return False
    distinct, level = np.unique(numbers, return_inverse=True)
    return 2 * len(np.unique(group * len(distinct) + level)) <= len(numbers)
