"""What a contrast is tested against: a null value on one side or both, or margins."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ...core.numerics.linalg import Array
from ...inputs import options
from ..frames import number
from .multiplicity import Family


@dataclass(frozen=True)
class Alternative:
    """The values that a test tries to show the contrast to have."""

    kind: str  # "two-sided", "larger", "smaller" or "equivalence"
    bounds: tuple[float, ...]  # the null value, or the two margins
    ratio: bool  # whether they are ratios, which are tested as logs

    @classmethod
    def of(
        cls, null: Any, alternative: Any, equivalence: Any, ratio: bool
    ) -> Alternative:
        """Check the arguments of ``contrast``."""
        sides = ("two-sided", "larger", "smaller")
        kind, bounds = options.choice(alternative, sides, "alternative"), [null]
        if not _is_number(null):
            raise ValueError(f"null must be one finite number, not {null!r}.")
        if equivalence is not None:
            if null != 0 or kind != "two-sided":
                raise ValueError(
                    "equivalence cannot be combined with null or alternative, since "
                    "its two margins are the null values. Leave those out."
                )
            kind, bounds = "equivalence", _margins(equivalence)
        elif ratio and null == 0:
            bounds = [1]
        if ratio and bounds[0] <= 0:
            given = "null" if equivalence is None else "equivalence"
            raise ValueError(
                f"These contrasts are ratios, so {given} must be positive, as in "
                f"null=0.8 or equivalence=(0.8, 1.25). It has {bounds[0]!r}."
            )
        return cls(kind, tuple(map(float, bounds)), ratio)

    @property
    def sides(self) -> int:
        """The number of tails of each t test."""
        return 2 if self.kind == "two-sided" else 1

    def adjustment(self, wanted: str) -> str:
        """Return the nearest adjustment that holds for this alternative.

        The studentized range is two-sided. A contrast may fail equivalence at either
        margin, so the signs of the statistics' correlations are not known.
        """
        if self.kind == "equivalence" and wanted in ("tukey", "dunnett"):
            return "bonferroni"
        return "dunnett" if wanted == "tukey" and self.sides == 1 else wanted

    def test(self, estimate: Array, se: Array, family: Family, alpha: float) -> Array:
        """Return t, the p-value and the interval's ends, in rows. Ratios are logs."""
        family = replace(family, sides=self.sides)
        bounds = np.log(self.bounds) if self.ratio else self.bounds
        above, below = (estimate - bounds[0]) / se, (bounds[-1] - estimate) / se
        t, evidence = above, below if self.kind == "smaller" else above
        if self.kind == "equivalence":  # the weaker of the two tests decides
            t, evidence = np.where(above < below, above, -below), np.fmin(above, below)
        half = family.critical(alpha) * se
        lower = estimate - (np.inf if self.kind == "smaller" else half)
        upper = estimate + (np.inf if self.kind == "larger" else half)
        return np.array([t, family.pvalues(evidence), lower, upper])

    def intervals(self, alpha: float) -> str:
        """Name the intervals that match the test."""
        level = percent(2 * alpha if self.kind == "equivalence" else alpha)
        return f"{'one-sided ' * (self.kind in ('larger', 'smaller'))}{level} intervals"

    def notes(self, alpha: float) -> list[str]:
        """Say what the p-values test, unless it is the usual thing."""
        first, last = number(self.bounds[0]), number(self.bounds[-1])
        if self.kind == "equivalence":
            return [
                f"Two one-sided tests, each at {100 * alpha:g}%: a small p-value shows "
                f"that the contrast lies between {first} and {last}. t is the "
                "statistic of the nearer margin."
            ]
        if self.kind != "two-sided":
            return [
                "One-sided tests: a small p-value shows that the contrast is "
                f"{self.kind} than {first}."
            ]
        usual = self.bounds[0] == self.ratio
        return [f"The null value of the tests is {first}."] * (not usual)


def percent(alpha: float) -> str:
    """Write the level of an interval."""
    return f"{100 * (1 - alpha):g}%"


def _is_number(value: Any) -> bool:
    real = isinstance(value, Real) and not isinstance(value, bool)
    return real and bool(np.isfinite(value))


def _margins(given: Any) -> list[Any]:
    ordered = pd.api.types.is_list_like(given, allow_sets=False)
    pair = list(given) if ordered and not isinstance(given, dict) else []
    if len(pair) != 2 or not all(map(_is_number, pair)) or pair[0] >= pair[1]:
        raise ValueError(
            "equivalence must be two finite margins, the lower one first, as in "
            f"equivalence=(-2, 2). It is {given!r}."
        )
    return pair
