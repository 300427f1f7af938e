"""The result of a randomization test: its p-values, intervals and figure."""

from __future__ import annotations

from dataclasses import dataclass
from math import log10
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.multitest import multipletests

from ..core.numerics.linalg import Array
from ..core.parts.layout import Layout
from ..inputs import options
from ..plots import canvas
from ..tables import ReportFrame, text
from .assignments import TIE, Assignments, extremity, pvalue
from .influence import BlindedTrial

_SIDES = {
    "two-sided": "two-sided",
    "larger": "one-sided, for a larger value under treatment",
    "smaller": "one-sided, for a smaller value under treatment",
}


@dataclass(frozen=True, eq=False)
class ArmTest:
    """The test of one treated arm against the control."""

    trial: BlindedTrial
    layouts: dict[str, Layout]  # of every family that was asked for
    assignments: Assignments
    families: list[str]  # those whose blinded fit converged
    z: Array  # (families,)
    every: Array  # (assignments, families)

    @classmethod
    def of(
        cls, trial: BlindedTrial, layouts: dict[str, Layout], assignments: Assignments
    ) -> ArmTest | None:
        """Fit each family blind, and permute. It is None if every fit fails."""
        tried = {name: trial.blind_influence(own) for name, own in layouts.items()}
        found = {name: own for name, own in tried.items() if own is not None}
        if not found:
            return None
        z, every = assignments.z(np.column_stack(list(found.values())))
        return cls(trial, layouts, assignments, list(found), z, every)

    def combined(self, alternative: str) -> tuple[float, float]:
        """Return the most extreme z of the families, and its p-value."""
        own, every = extremity(self.z, alternative), extremity(self.every, alternative)
        return self.z[own.argmax()], float(pvalue(own.max(), every.max(axis=1)))

    def rows(self, alternative: str) -> dict[str, tuple[float, float]]:
        """Return the z and the p-value of each family, and of their combination."""
        each = pvalue(*(extremity(z, alternative) for z in (self.z, self.every)))
        found = dict(zip(self.families, zip(self.z, each, strict=True), strict=True))
        lacking = dict.fromkeys(self.layouts, (np.nan, np.nan))
        return lacking | found | {"combined": self.combined(alternative)}


@dataclass(frozen=True, eq=False, repr=False)
class RandomizationTest:
    """What `CFSTMixedLMResults.randomization_test` gives. Printing it explains it."""

    _arm: str
    _tests: dict[Any, ArmTest]  # by the label of the treated arm
    _alternative: str
    _adjust: str
    _aim: str
    _permuted: str

    @property
    def pvalues(self) -> pd.Series:
        """The combined test's p-value for each treated arm, adjusted over the arms."""
        found = [own.combined(self._alternative)[1] for own in self._tests.values()]
        if self._adjust != "none" and len(found) > 1:
            found = multipletests(found, method=self._adjust)[1]
        index = pd.Index(list(self._tests), name=self._arm, tupleize_cols=False)
        return pd.Series(found, index, name="pvalue")

    def _frame(self, rows: dict[Any, Any], names: list[str], notes: list[str]) -> Any:
        index = pd.MultiIndex.from_tuples(list(rows), names=[self._arm, "family"])
        columns = dict(zip(names, np.transpose(list(rows.values())), strict=True))
        return ReportFrame.of(columns, index, notes + self._left_out())

    def _left_out(self) -> list[str]:
        return [
            f"For {self._arm} {text(arm)}, the family {family} is left out, because "
            "its blinded fit did not converge. The level is still exact."
            for arm, own in self._tests.items()
            for family in own.layouts
            if family not in own.families
        ]

    def _about_assignments(self, arm: Any) -> str:
        own = self._tests[arm].assignments
        p = self._tests[arm].combined(self._alternative)[1]
        counts = (
            f"For {self._arm} {text(arm)}, {own.treated.sum():,} of "
            f"{len(own.treated):,} were treated"
        ) + f", and {own.idle:,} lie in strata with one arm" * bool(own.idle)
        if own.enumerated:
            return (
                f"{counts}. All {own.possible:,} assignments were used, so p has no "
                "Monte Carlo error."
            )
        digits = log10(own.possible)
        possible = f"{own.possible:,}" if digits < 9 else f"over 10^{int(digits)}"
        return (
            f"{counts}. Of {possible} assignments, {own.nperm:,} were drawn at random, "
            "so the combined p has a Monte Carlo error of "
            f"{np.sqrt(p * (1 - p) / own.nperm):.1g}."
        )

    def summary_frame(self) -> pd.DataFrame:
        """Return each family's test and the combined one, not adjusted over the arms.

        Returns
        -------
        DataFrame
            ``z`` and ``pvalue``, indexed by treated arm and family. The row
            ``"combined"`` has the most extreme z, and a p-value that allows for that
            choice. A family that was left out has NaN.
        """
        rows = {
            (arm, family): row
            for arm, own in self._tests.items()
            for family, row in own.rows(self._alternative).items()
        }
        notes = [
            f"A randomization test that {self._arm} has no effect on any subject "
            f"({_SIDES[self._alternative]}). {self._aim}",
            f"The arms were permuted among {self._permuted}.",
            *map(self._about_assignments, self._tests),
            "Report the combined p-value. It takes the family with the most extreme z, "
            "and allows for that choice.",
        ]
        if len(self._tests) > 1 and self._adjust != "none":
            each = (f"{p:.4g} for {text(arm)}" for arm, p in self.pvalues.items())
            notes.append(
                f"Adjusted over the arms by {self._adjust.title()}'s method, it is "
                f"{', and '.join(each)}."
            )
        return self._frame(rows, ["z", "pvalue"], notes)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the effects, if the same for every subject, that are not rejected.

        Each family has its own interval, and each takes about a dozen quick refits.
        The combined test has none: where effects differ between subjects, the families
        estimate different things, and only the normal family's is the mean effect.

        Parameters
        ----------
        alpha : float
            Each interval has level 1 - alpha, approximately, since the arm's other
            terms are estimated. It is one-sided if the test is.

        Returns
        -------
        DataFrame
            ``estimate``, ``lower`` and ``upper``, indexed by treated arm and family.
            An end is infinite if no value is rejected, and NaN if a fit failed.
        """
        settings = self._alternative, options.level(alpha)
        rows = {
            (arm, family): own.trial.interval(layout, own.assignments, *settings)
            if family in own.families
            else np.full(3, np.nan)
            for arm, own in self._tests.items()
            for family, layout in own.layouts.items()
        }
        notes = [
            f"{100 - 100 * alpha:g}% intervals from the randomization test, for an "
            f"effect that is the same for every subject. {self._aim} If effects "
            "differ, only the normal family's estimate is their mean."
        ]
        notes += ["They are not adjusted over the arms."] * (len(self._tests) > 1)
        if np.isnan(list(rows.values())).any():
            notes.append("NaN marks what is unknown because a fit did not converge.")
        return self._frame(rows, ["estimate", "lower", "upper"], notes)

    def plot(self, ax: Any = None) -> Any:
        """Draw the combined statistic over the assignments, with the observed value.

        Parameters
        ----------
        ax : Axes or list of Axes, optional
            Where to draw: one for each treated arm.

        Returns
        -------
        Figure
        """
        panels = canvas.panels(ax, len(self._tests), "treated arms", shared=True)
        name = {"two-sided": "|z|", "larger": "z", "smaller": "−z"}[self._alternative]
        for panel, (arm, own) in zip(panels, self._tests.items(), strict=True):
            every = extremity(own.every, self._alternative).max(axis=1)
            observed = extremity(own.z, self._alternative).max()
            beyond, p = every >= observed - TIE, own.combined(self._alternative)[1]
            # One edge lies at the observed value, so that no bar has both colours.
            width = np.ptp(every) / min(40, len(every) // 4) or 1.0
            low, high = (np.array([every.min(), every.max()]) - observed) / width
            edges = observed - TIE + width * np.arange(np.floor(low), high + 1.5)
            heights = panel.hist(
                [every[~beyond], every[beyond]],
                edges,
                stacked=True,
                color=["0.8", canvas.MODEL],
                label=["Less extreme", f"As extreme (p = {p:.2g})"],
            )[0]
            mark = {"color": canvas.FLAG, "label": f"Observed, {observed:.2f}"}
            panel.vlines(observed, 0, heights.max(), **mark)
            most = f"Largest {name} of the families" if own.families[1:] else name
            canvas.label(panel, most, "Number of assignments")
            panel.set_title(f"{self._arm} {text(arm)}", **canvas.VERBATIM)
            canvas.legend_on_top(panel)
        return canvas.figure_of(panels[0])

    def __repr__(self) -> str:
        return repr(self.summary_frame())

    def _repr_html_(self) -> str | None:
        return self.summary_frame()._repr_html_()
