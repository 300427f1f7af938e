"""Where each of lme4's terms goes: on the groups, inside them, or outside.

A random slope on numbers that are only names, such as those of plots, draws a warning.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import patsy
from scipy.linalg import block_diag

from ...caller import warn
from ...core.data.rows import Outer
from ...core.numerics.linalg import Array
from ..formulas.matrices import Coder
from ..formulas.parser import BarTerm, ModelTerms
from ..formulas.values import Value
from ..reading import columns, sizes
from ..reading.labels import check_labels
from .design import OuterFactor
from .grouping import Component, Grouping, Subgroups, owners


@dataclass(frozen=True, eq=False)
class Level:
    """A division of the rows, with the terms that give it effects."""

    name: str
    code: Array  # each row's level
    labels: pd.Index
    grouping: Grouping | None = None  # None if groups= gave it
    terms: list[BarTerm] = field(default_factory=list)

    def divides_like(self, code: Array) -> bool:
        """Whether other codes make the same groups of rows."""
        return code.max() == self.code.max() and owners(code, self.code) is not None


@dataclass(frozen=True, eq=False)
class Effects:
    """The columns of all the terms on one factor."""

    infos: tuple[patsy.DesignInfo, ...]
    Z: Array
    names: list[str]
    mask: Array  # which may be correlated


def unequal(weights: Array | None) -> bool:
    """Whether weights differ, and so tell the errors from an effect of each row."""
    return weights is not None and bool((weights != weights[0]).any())


def levels_of(
    terms: list[BarTerm], coder: Coder, unit: Level | None, weights: Array | None
) -> list[Level]:
    """Gather the terms by factor. That of the groups, ``unit``, comes first.

    Factors that divide the rows alike are one, whatever they are called.
    """
    coded = {}
    for factor in dict.fromkeys(factor for term in terms for factor in term.factor):
        code = factor.code
        coded[factor] = columns.codes(coder.values[code].labels(code))
        check_labels(coded[factor][1], code)
    found = [] if unit is None else [unit]
    for term in terms:
        grouping, codes = Grouping.of(term.factor, [coded[f] for f in term.factor])
        _check_count(term, grouping, len(codes), weights)
        level = next((own for own in found if own.divides_like(codes)), None)
        if level is None:
            level = Level(grouping.name, codes, grouping.labels, grouping)
            found.append(level)
        level.terms.append(term)
        if unit is None and term.leads:
            unit = level
    return sorted(found, key=lambda level: level is not unit)


def _check_count(
    term: BarTerm, grouping: Grouping, rows: int, weights: Array | None
) -> None:
    if len(grouping.combinations) == 1:
        raise ValueError(
            f"The factor {grouping.name} of {term.bar} has only one level "
            f"({columns.few(grouping.labels)}), so its effect cannot be told from the "
            "fixed ones. Drop the term."
        )
    if len(grouping.combinations) == rows and not unequal(weights):
        raise ValueError(
            f"The factor {grouping.name} of {term.bar} has a level for every row, so "
            "its effects cannot be told from the errors. Drop that factor. If each row "
            "is a mean, give its count as weights."
        )


def effects_of(level: Level, coder: Coder) -> Effects:
    """Return the effects that a factor's terms give it."""
    parts = [
        coder.design(term.effects, sizes.EFFECTS, f"the term {term.bar}")
        for term in level.terms
    ]
    given: dict[str, BarTerm] = {}
    for term, (info, _) in zip(level.terms, parts, strict=True):
        if not info.column_names:
            raise ValueError(f"The term {term.bar} has no effects. Drop it.")
        if term.bar.independent:
            _warn_of_double_bar(term, info)
        for name in info.column_names:
            if given.setdefault(name, term) is not term:
                raise ValueError(_twice(name, given[name], term))
    sizes.EFFECTS.check(len(given), f"The factor {level.name}")
    blocks = [
        np.eye(Z.shape[1]) if term.bar.independent else np.ones((Z.shape[1],) * 2)
        for term, (_, Z) in zip(level.terms, parts, strict=True)
    ]
    mask = (block_diag(*blocks) if len(blocks) > 1 else blocks[0]) > 0
    infos, designs = zip(*parts, strict=True)
    return Effects(infos, np.hstack(designs), list(given), mask)


def _warn_of_double_bar(term: BarTerm, info: patsy.DesignInfo) -> None:
    """Warn where lme4 reads ``||`` otherwise: it splits terms, but not columns."""
    about = info.factor_infos
    wide = [
        own.name()
        for own in info.terms
        if any(about[factor].num_columns != 1 for factor in own.factors)
    ]
    if wide:
        factor = ":".join(term.bar.factor)
        warn(
            f"In {term.bar}, every column of {wide[0]} has an independent effect, so "
            "the fit differs from that of lme4, whose || keeps the columns of one "
            f"factor or spline correlated. For lme4's model, give (0 + {wide[0]} | "
            f"{factor}) a term of its own."
        )


def _twice(name: str, first: BarTerm, second: BarTerm) -> str:
    said = f"The terms {first.bar} and {second.bar} give the effect {name!r} twice"
    if set(first.factor) != set(second.factor):
        return f"{said}, since their factors make the same groups. Drop one factor."
    if first.effects == second.effects or name != "Intercept":
        return f"{said}. Drop one of them."
    return f"{said}. A slope has an intercept unless it is written as in (0 + t | id)."


def around(
    unit: Level, others: list[Level], coder: Coder
) -> tuple[list[tuple[Component, Array]], list[tuple[OuterFactor, Outer]]]:
    """Return the components of the factors nested in the groups, and the rest."""
    inner, outer = list[tuple[Component, Array]](), []
    for level in others:
        assert level.grouping is not None
        found = effects_of(level, coder)
        if (owner := owners(level.code, unit.code)) is None:
            crossed = owners(unit.code, level.code) is None
            factor = OuterFactor(
                *(level.name, level.labels, found.names, found.mask, crossed),
                infos=found.infos,
                grouping=level.grouping,
            )
            outer.append((factor, Outer(found.Z, level.code)))
            continue
        start = 0
        for term, info in zip(level.terms, found.infos, strict=True):
            own = tuple(range(len(info.column_names)))
            for picked in [(j,) for j in own] if term.bar.independent else [own]:
                part = Subgroups.of(info, picked, level.grouping, owner)
                width = part.width + sum(other.width for other, _ in inner)
                sizes.CELLS.check(
                    coder.count * width,
                    f"The design of the factors nested in {unit.name}",
                    sizes.SUBGROUP_EFFECTS.advice,
                )
                inner.append((part, part.spread(found.Z[:, start:], level.code)))
            start += len(own)
    return inner, outer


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
            if not factor.is_column or value.categorical:
                continue
            if factor.columns[0] in covariates:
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
