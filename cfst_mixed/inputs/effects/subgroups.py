"""The component that a bar term gives to a factor nested in the groups."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import patsy

from ...core.numerics.linalg import Array
from .. import sizes
from ..formulas import matrices
from ..reading.table import Table
from .components import Component, needs_table
from .grouping import Grouping


@dataclass(frozen=True, eq=False, kw_only=True)
class Subgroups(Component):
    """Each subgroup's effects, side by side in the order of a group's subgroups."""

    info: patsy.DesignInfo  # of the term's effects
    picked: tuple[int, ...]  # which of those this component has
    grouping: Grouping
    owner: Array  # the group of each subgroup

    @classmethod
    def of(
        cls,
        info: patsy.DesignInfo,
        picked: tuple[int, ...],
        grouping: Grouping,
        owner: Array,
    ) -> Subgroups:
        """Name the component for its factor, and its slopes if it has no more."""
        effects = tuple(info.column_names[j] for j in picked)
        name = grouping.name
        if "Intercept" not in effects:
            name = f"{'+'.join(effects)}|{name}"
        width = int(np.bincount(owner).max()) * len(picked)
        sizes.SUBGROUP_EFFECTS.check(width, f"The nested factor {grouping.name}")
        return cls(
            name,
            np.ones(width, bool),
            info=info,
            slopes=effects if len(effects) > 1 else (),
            picked=picked,
            grouping=grouping,
            owner=owner,
        )

    @cached_property
    def _by_group(self) -> tuple[Array, Array]:
        """The subgroups sorted by group, and where each group starts among them."""
        starts = np.append(0, np.cumsum(np.bincount(self.owner)))
        return np.argsort(self.owner, kind="stable"), starts

    def spread(self, Z: Array, level: Array) -> Array:
        """Put the term's effects in the columns of each row's subgroup, if not -1."""
        (order, starts), k = self._by_group, len(self.picked)
        place = np.argsort(order) - starts[self.owner]
        V, seen = np.zeros((len(Z), self.width // k, k)), np.flatnonzero(level >= 0)
        V[seen, place[level[seen]]] = Z[seen][:, self.picked]
        return V.reshape(len(Z), self.width)

    def columns(self, group: int) -> dict[int, str]:
        order, starts = self._by_group
        labels = self.grouping.labels[order[starts[group] : starts[group + 1]]]
        if len(self.grouping.levels) > 1:
            labels = [":".join(map(str, label)) for label in labels]
        ends = [f", {effect}" for effect in self.slopes] or [""]
        return dict(enumerate(f"{label}{end}" for label in labels for end in ends))

    def new_columns(self, table: Table | None, group: Array) -> tuple[Array, Array]:
        table = needs_table(table)
        Z, level = matrices.new_matrix(self.info, table), np.full(len(group), -1)
        if (group >= 0).any():
            level, gaps = self.grouping.new_codes(table)
            level = np.where(self.owner[level] == group, level, -1)
            Z[gaps] = np.nan
        new, (i, j) = Z[:, self.picked], np.tril_indices(len(self.picked))
        products = new[:, i] * new[:, j] * np.where(i == j, 1, 2)
        return self.spread(Z, level), products * (level < 0)[:, None]
