"""New trials like a fitted one, of any size."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..core.conditional.simulate import simulate
from ..core.data.rows import Outer, Rows
from ..core.likelihood.packed import PackedData
from ..core.numerics.linalg import Array
from ..core.parts.layout import Layout
from ..core.parts.parameters import Parameters
from ..fitted.fitted_model import FittedModel
from ..inference.refitting import estimable
from ..inputs.assembly.design import Design
from ..inputs.reading.text import few
from .arms import Arms

_MOST_DRAWS = 20  # to find groups from which every effect can be estimated
_FEW_VALUES = 10  # a predictor with no more keeps the proportions of its values


class NewTrial(NamedTuple):
    """One trial's rows, and where each of its groups came from."""

    packed: PackedData
    groups: Array  # their codes in the fit
    draw: Array  # the number of the drawn unit that each belongs to
    arm: Array | None  # if it was assigned afresh


def units_of(design: Design, unit: Any) -> Array:
    """Return each group's level of the factor that ``unit`` names."""
    rows, name = design.require_rows(), design.group_name
    if unit is None or unit in (name, design.sources.get("groups")):
        return np.arange(len(rows.sizes))
    pairs = zip(design.outer, rows.outer, strict=True)
    above = {f.name: own.code[rows.first_rows] for f, own in pairs if not f.crossed}
    if not isinstance(unit, str) or unit not in above:
        raise ValueError(
            f"unit names {unit!r}, but must be the groups or a factor above them that "
            f"has random effects: {few([name, *above])}."
        )
    return above[unit]


def kinds_of(design: Design, hypothesis: Array) -> Array:
    """Rank the groups by their arms, other factors and numbers of rows, in that order.

    The predictors of the columns in the ``hypothesis`` matrix stand for the arms.
    Values are numbered as they first appear, so that no coding matters.
    """
    tested = np.abs(hypothesis).sum(axis=0) > 0
    rows, read = design.require_rows(), set(np.array(design.x_names)[tested])
    for term, at in design.term_slices.items():
        read |= {name for f in term.factors for name in f.columns if tested[at].any()}
    factors = {n: a for n, a in design.group_variables.items() if a.max() < _FEW_VALUES}
    keys = [factors[name] for name in sorted(factors, key=lambda n: n not in read)]
    if read.isdisjoint(factors):  # a product of arm and time may be one column
        sums = np.add.reduceat(rows.X[rows.order][:, tested], rows.first)
        keys = [*np.sign(sums).T, *keys]
    numbered = [_by_first_appearance(key) for key in keys] + [rows.sizes]
    return np.unique(np.column_stack(numbered), axis=0, return_inverse=True)[1].ravel()


def _by_first_appearance(values: Array) -> Array:
    _, first, code = np.unique(values, return_index=True, return_inverse=True)
    return first[code]


def _systematic(kinds: Array, size: int, rng: np.random.Generator) -> Array:
    """Draw places by systematic sampling, which keeps the proportions of each kind."""
    order = np.lexsort((rng.random(len(kinds)), kinds))
    steps = (rng.random() + np.arange(size)) * len(kinds) / size
    return order[steps.astype(int)]


def apart(code: Array, unit: Array, taken: Array, draw: Array) -> Array:
    """Number the levels of a factor in the entries that were taken, from 0.

    If each level lies in one unit, a unit that was drawn twice gets new levels.
    """
    nested = len(np.unique(code * (unit.max() + 1) + unit)) == len(np.unique(code))
    new = code[taken] * (draw.max() + 1) + draw * nested
    return np.unique(new, return_inverse=True)[1]


def resized(layout: Layout, rows: Rows) -> Layout:
    """Return the layout with as many outer levels as these rows have."""
    pairs = zip(layout.outer, rows.outer, strict=True)
    return layout.swapped(*(replace(p, levels=int(f.code.max()) + 1) for p, f in pairs))


@dataclass(frozen=True, eq=False)
class NewTrials:
    """Draws a fit's subjects or centres, and gives them a response.

    The response is simulated from the model, unless ``in_arms`` holds the real one.
    """

    packed: PackedData
    truth: Parameters
    unit: Array  # of each group: what is drawn whole
    kinds: Array  # of each group, from `kinds_of`
    # The fit's rows once for each arm, with that arm's true effect in the response,
    # and each group's arm and randomized cluster.
    in_arms: tuple[Rows, Array, Array] | None = None

    def with_real_subjects(self, fitted: FittedModel, arms: Arms) -> NewTrials:
        """Return trials of the fit's own subjects, whose arms are assigned afresh."""
        own, each = self.packed.rows, []
        fit = own.X @ fitted.fit.params.beta[0]
        for arm in range(len(arms.levels)):
            rows = arms.rows_in(arm)
            rows = replace(rows, X=arms.fitted_part(rows.X), time=own.time)
            each.append(rows.shifted(fit - rows.X @ self.truth.beta[0]))
        in_arms = Rows.joined(each), arms.of_group, arms.randomized[1]
        return replace(self, in_arms=in_arms)

    def take(self, rows: Rows, groups: Array, draw: Array) -> Rows:
        """Return the rows of some groups, with their outer levels numbered anew."""
        taken, index = rows.take_groups(groups), rows.rows_of(groups)
        unit = self.unit[rows.group % len(self.unit)]
        outer = (
            Outer(own.Z, apart(before.code, unit, index, draw[taken.group]))
            for own, before in zip(taken.outer, rows.outer, strict=True)
        )
        return replace(taken, outer=tuple(outer))

    def draw(self, size: int, rng: np.random.Generator) -> NewTrial | None:
        """Return a trial of so many units, or None if it cannot have every effect."""
        for _ in range(_MOST_DRAWS):
            if estimable((trial := self._design(size, rng)).packed, self.packed):
                break
        else:
            return None
        if self.in_arms is not None:
            return trial
        y = simulate(trial.packed, self.truth, rng)
        return trial._replace(packed=trial.packed.with_response(y))

    @cached_property
    def _by_unit(self) -> tuple[Array, Array, Array]:
        """The groups in the order of their units, and each unit's count and start."""
        order, counts = np.argsort(self.unit, kind="stable"), np.bincount(self.unit)
        return order, counts, np.cumsum(counts) - counts

    def _design(self, size: int, rng: np.random.Generator) -> NewTrial:
        order, counts, first = self._by_unit
        chosen = _systematic(self.kinds[order[first]], size, rng)
        draw = np.repeat(np.arange(size), counts[chosen])
        place = np.arange(len(draw)) - np.searchsorted(draw, draw)
        groups, arm = order[first[chosen][draw] + place], None
        if self.in_arms is None:
            rows = self.take(self.packed.rows, groups, draw)
        else:
            every, of_group, cluster = self.in_arms
            shares = of_group[np.unique(cluster, return_index=True)[1]]
            cluster = apart(cluster, self.unit, groups, draw)
            arm = rng.permutation(shares[_systematic(shares, cluster.max() + 1, rng)])
            arm = arm[cluster]
            rows = self.take(every, groups + arm * len(of_group), draw)
        packed = replace(self.packed, layout=resized(self.packed.layout, rows))
        return NewTrial(packed.with_rows(rows), groups, draw, arm)
