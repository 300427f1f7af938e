"""Which grouping factors a prediction conditions on."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..core.data.rows import Outer, Rows
from ..core.numerics.linalg import Array
from ..inputs import options
from ..inputs.columns import few
from ..inputs.design import Design
from ..inputs.effects.components import Component
from ..inputs.effects.subgroups import Subgroups


def group_name(design: Design) -> str:
    """Return the name of the factor that makes the groups."""
    return design.unit or str(design.sources.get("groups", "Group"))


def factor_name(part: Component) -> str:
    """Return the name of the factor that a variance component belongs to."""
    return part.grouping.name if isinstance(part, Subgroups) else part.name


def _spelling(name: str) -> frozenset[str]:
    """Return what ``a:b`` has in common with ``b : a``, which is lme4's order."""
    return frozenset(piece.strip() for piece in name.split(":"))


def _resolve(design: Design, name: Any) -> str:
    """Return the model's own name for a factor that the caller named."""
    nested = map(factor_name, design.components)
    names = [group_name(design), *nested, *(factor.name for factor in design.outer)]
    if isinstance(name, str):
        spellings = {_spelling(own): own for own in names}
        if found := name if name in names else spellings.get(_spelling(name)):
            return found
        if name == design.sources.get("groups"):
            return names[0]
    raise ValueError(
        f"random_effects names {name!r}, which is not a grouping factor of the model. "
        f"Give True, False, or one or more of {few(list(dict.fromkeys(names)), 10)}."
    )


@dataclass(frozen=True)
class KnownFactors:
    """The factors whose predicted effects a prediction adds.

    Attributes
    ----------
    groups : bool
        Whether it adds the effects of the groups themselves.
    nested, outer : frozenset of str
        The variance components, and the factors above or across the groups, that it
        adds.
    named : bool
        Whether the caller named some of the factors, and left others out.
    """

    groups: bool
    nested: frozenset[str]
    outer: frozenset[str]
    named: bool = False

    @classmethod
    def of(cls, design: Design, random_effects: Any) -> KnownFactors:
        """Read the keyword ``random_effects``: a flag, a name or a list of names."""
        nested = frozenset(part.name for part in design.components)
        every = cls(True, nested, frozenset(factor.name for factor in design.outer))
        if isinstance(random_effects, str):
            random_effects = [random_effects]
        if not pd.api.types.is_list_like(random_effects):
            if options.flag(random_effects, "random_effects"):
                return every
            random_effects = []
        if isinstance(random_effects, dict):
            raise ValueError("random_effects takes a list of names, and not a dict.")
        names = {_resolve(design, name) for name in random_effects}
        nested = frozenset(p.name for p in design.components if factor_name(p) in names)
        found = cls(group_name(design) in names, nested, every.outer & names)
        return replace(found, named=bool(names) and found != every)

    @property
    def by_group(self) -> bool:
        """Whether the prediction needs to know each row's group."""
        return self.groups or bool(self.nested)

    @property
    def others(self) -> frozenset[str]:
        """The names of the known factors, other than the groups."""
        return self.nested | self.outer

    def restrict(self, design: Design, rows: Rows) -> Rows:
        """Return the rows with zeros in the design of each effect that is left out.

        If no row's group is looked up, the groups are new and keep their design.
        """
        if not self.named:
            return rows
        outer = tuple(
            own if factor.name in self.outer else Outer(0 * own.Z, own.code)
            for factor, own in zip(design.outer, rows.outer, strict=True)
        )
        if not self.by_group:
            return replace(rows, outer=outer)
        kept = np.repeat(
            [part.name in self.nested for part in design.components],
            np.array([part.width for part in design.components], int),
        )
        return replace(rows, Z=rows.Z * self.groups, V=rows.V * kept, outer=outer)

    def left_out_subgroups(self, design: Design, rows: Rows) -> Array | float:
        """Return the components that `restrict` drops, in the form of unseen ones.

        That form is the one of `NewRows.rows`: times the entries of the components'
        covariances, it gives the variance that they add to each row.
        """
        if not (self.named and self.by_group and design.components):
            return 0.0
        found, start = [], 0
        for part in design.components:
            k = len(part.slopes) or 1
            V = rows.V[:, start : (start := start + part.width)]
            V = V.reshape(len(V), part.width // k, k) * (part.name not in self.nested)
            i, j = np.tril_indices(k)
            found.append((V[..., i] * V[..., j]).sum(axis=1) * np.where(i == j, 1, 2))
        return np.hstack(found)
