"""The tests and intervals of contrasts among marginal estimates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...core.numerics.linalg import Array
from ..linear import Coefficients
from . import effects, multiplicity
from .alternatives import Alternative
from .contrasts import Contrasts

_COLUMNS = ("estimate", "se", "df", "t", "pvalue", "lower", "upper")


@dataclass(frozen=True, eq=False)
class Comparison:
    """What the caller asked ``contrast`` for, checked."""

    contrasts: Contrasts
    against: Alternative
    effect: str
    scale: effects.Scale
    alpha: float
    families: int  # the contrasts are made within each of these many blocks of levels

    def __post_init__(self) -> None:
        if self.against.kind == "equivalence" and self.alpha >= 0.5:
            raise ValueError(f"equivalence needs an alpha below 0.5, not {self.alpha}.")
        count, limit = len(self.contrasts.names), multiplicity.LIMITS.get(self.adjust)
        if count > 1 and limit is not None:  # a single test needs no integral
            limit.check(count * self.families, "The table")

    @property
    def adjust(self) -> str:
        """The adjustment that is used."""
        return self.against.adjustment(self.contrasts.adjust)

    def columns(
        self, of: Coefficients, z: Array, rows: Array, noise: float
    ) -> dict[str, Array]:
        """Return the table's columns.

        ``z`` holds the estimates on their working scale, ``rows`` their derivatives,
        and ``noise`` the relative error of both.
        """
        if not effects.is_linear(self.effect, self.scale):
            # Only a linear contrast can be estimable where its parts are not.
            z = np.where(of.estimable(rows), z, np.nan)
        values, slopes = effects.to_compare(self.effect, self.scale, z)
        blocks = (np.split(a, self.families) for a in (values, slopes[:, None] * rows))
        table = [self._family(of, a, b, noise) for a, b in zip(*blocks, strict=True)]
        return dict(zip(_COLUMNS, np.hstack(table), strict=True))

    def _family(
        self, of: Coefficients, values: Array, slopes: Array, noise: float
    ) -> Array:
        weights = self.contrasts.weights
        rows, estimate = self.contrasts.rows(slopes, noise), weights @ values
        rounding = np.abs(estimate) <= noise * (abs(weights) @ np.abs(values))
        estimate[rounding & ~rows.any(axis=1)] = 0
        estimate[~of.estimable(rows)] = np.nan
        (se, df), tests = of.errors(rows), np.full((4, len(rows)), np.nan)
        if (tested := se > 0).any():
            tail = None
            if self.adjust == "tukey":
                tail = multiplicity.tukey(len(np.unique(weights[tested].indices)))
            elif self.adjust == "dunnett":
                tail = multiplicity.dunnett(of.cov(rows[tested]), self.against.sides)
            family = multiplicity.Family(self.adjust, df[tested], tail)
            tests[:, tested] = self.against.test(
                estimate[tested], se[tested], family, self.alpha
            )
        if self.effect == "ratio":
            estimate, tests[2:] = np.exp(estimate), np.exp(tests[2:])
            se = se * estimate
        elif self.scale.kind == "probit":  # no contrast of probabilities passes these
            ones = np.ones(len(values))
            ends = weights.minimum(0) @ ones, weights.maximum(0) @ ones
            tests[2:] = np.clip(tests[2:], *ends)
        return np.vstack([estimate, se, df, tests])

    def notes(self) -> list[str]:
        """Say on what scale the contrasts are, and what their p-values test."""
        notes = []
        if self.effect == "link":
            notes.append(
                "The contrasts are still on the model's transformed scale. For the "
                "response's own scale, give effect='difference' or effect='ratio'."
            )
        elif self.effect == "ratio":
            powers = " Each weight is the power to which its estimate is raised."
            notes.append(
                "The ratios are tested on the log scale."
                + powers * (not self.contrasts.pairs)
            )
        return notes + self.against.notes(self.alpha)

    def adjustment(self, by: str) -> list[str]:
        """Say how the tests are adjusted, within the levels of the factors ``by``."""
        count = len(self.contrasts.names)
        if self.adjust == "none" or count == 1:
            several = count * self.families > 1
            return ["Not adjusted for multiple comparisons."] * several
        method, within = (
            multiplicity.NAMES[self.adjust],
            f" within each {by}" * bool(by),
        )
        return [f"Adjusted by {method} for {count} contrasts{within}."]
