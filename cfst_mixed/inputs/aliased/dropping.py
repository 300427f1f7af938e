"""Find the aliased columns of the fixed effects, and drop them as lme4 does.

Empty cells, nested factors and columns of zeros follow from the layout, and often no
formula avoids them. Covariates that repeat one another are a mistake, and are refused.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import reduce

import numpy as np
import patsy
from scipy.linalg import khatri_rao

from ...caller import warn
from ...core.numerics.linalg import Array
from ..checks.rank import check_rank
from ..design import Design
from ..formulas.values import Value
from ..reading.text import few
from .dependence import dependencies, first_dependent
from .estimability import Aliasing


def without_aliased(design: Design, values: Mapping[str, Value] | None) -> Design:
    """Drop the columns that the layout explains; ``values`` are a formula's factors."""
    rows, upper = design.require_rows(), design.fixed_triangle
    with np.errstate(all="ignore"):
        sizes = np.linalg.norm(upper, axis=0) / np.sqrt(len(rows.y))
    # Values that are not finite have a check of their own.
    if not np.isfinite(sizes).all() or first_dependent(upper) is None:
        return design
    kept, shares = dependencies(upper)
    aliasing = Aliasing(design.x_names, kept, shares, np.where(sizes > 0, sizes, 1))
    ties = [np.flatnonzero(direction) for direction in aliasing.null.T]
    ties = [tied for tied in ties if len(tied) > 1]
    if design.formulas is not None and values is not None:
        _check_covariates(design.formulas.fixed, values, ties, len(rows.y))
    else:
        _check_indicators(rows.X, design.x_names, ties)
    dropped = aliasing.dropped
    warn(
        f"The fixed effects are rank deficient, so {len(dropped)} aliased "
        f"{'column was' if len(dropped) == 1 else 'columns were'} dropped: "
        f"{few(dropped, 30)}. The cause is the layout of the data, such as a "
        "combination of levels with no rows, or one factor nested in another. "
        + "The remaining coefficients take up their effects. " * bool(ties)
        + "Means, contrasts and predictions that cannot be estimated are NaN."
    )
    return replace(
        design,
        rows=replace(rows, X=np.ascontiguousarray(rows.X[:, kept])),
        x_names=[design.x_names[j] for j in np.flatnonzero(kept)],
        aliasing=aliasing,
    )


def _is_indicator(numbers: Array) -> bool:
    return bool(((numbers == 0) | (numbers == 1)).all())


def _check_indicators(X: Array, names: list[str], ties: list[Array]) -> None:
    """Refuse collinear columns of an array, unless they code the levels of factors."""
    for tied in ties:
        if len(tied) == 2 or not _is_indicator(X[:, tied]):
            check_rank(X[:, tied], [names[j] for j in tied], "fixed effects")


def _check_covariates(
    info: patsy.DesignInfo, values: Mapping[str, Value], ties: list[Array], count: int
) -> None:
    """Refuse a tie among columns whose covariates are collinear by themselves."""
    numbers = {
        factor.code: values[factor.code].numbers(factor.code)
        for factor, about in info.factor_infos.items()
        if about.type == "numerical"
    }
    indicators = {code for code, own in numbers.items() if _is_indicator(own)}
    of_column: list[list[tuple[str, ...]]] = []
    for term, at in info.term_slices.items():
        codes = [factor.code for factor in term.factors if factor.code in numbers]
        # In a product, a covariate of zeros and ones picks rows as a factor does.
        parts = [(code,) for code in codes if code in indicators]
        product = tuple(code for code in codes if code not in indicators)
        of_column += [parts + [product] * bool(product)] * (at.stop - at.start)
    involved = (
        {frozenset(part): part for j in tied for part in of_column[j]} for tied in ties
    )
    for covariates in dict.fromkeys(tuple(own.values()) for own in involved):
        blocks, names = [np.ones((count, 1))], ["Intercept"]
        for part in covariates:
            block = reduce(khatri_rao, (numbers[code].T for code in part)).T
            blocks.append(block[:, block.any(axis=0)])
            names += [":".join(part)] * blocks[-1].shape[1]
        check_rank(np.hstack(blocks), names, "fixed effects")
