"""The largest model that is accepted. docs/data.md has the same table.

Each limit is checked before anything of that size is allocated.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Limit:
    """The most of something, and what to do about more."""

    most: int
    things: str
    advice: str

    def check(self, count: int, subject: str, advice: str = "") -> None:
        """Refuse a count past the limit; ``advice`` replaces the general one."""
        if count > self.most:
            raise ValueError(
                f"{subject} has {count:,} {self.things}, and the limit is "
                f"{self.most:,}. {advice or self.advice}"
            )


COLUMNS = Limit(5_000, "columns", "Drop terms, or merge levels.")
CELLS = Limit(
    250_000_000, "cells (rows times columns)", "Drop terms, or fit a part of the rows."
)
INTERACTION = Limit(8, "categories", "Combine some of them in one column.")
EFFECTS = Limit(
    20,
    "random effects",
    "Drop terms. The levels of a factor f can share one variance, as in (1 | id:f).",
)
SUBGROUP_EFFECTS = Limit(
    1_000,
    "effects in one group",
    "Make its levels the groups: write its term first and leave out groups=, as in "
    "y ~ x + (1 | centre/id) or y ~ x + (1 | subject) + (1 | item).",
)
# Before the combinations of subgroups that no group has are left out.
FULL_COMPONENT = Limit(COLUMNS.most, "columns", SUBGROUP_EFFECTS.advice)
COMPONENTS = Limit(50, "variance components", "Drop some of them.")
BAR_TERMS = Limit(50, "terms with a bar", "Drop some of them.")
SCALE_COLUMNS = Limit(200, "columns", "Drop terms, or merge levels.")
VAR_GROUPS = Limit(200, "levels", "Merge levels, or give known weights.")
STRATA = Limit(
    50, "levels", "Merge levels. To give each level only a variance, use var_groups."
)
VISITS = Limit(
    20,
    "visits",
    "Give the planned visit rather than the exact time, or use AR(1) or CAR1().",
)
