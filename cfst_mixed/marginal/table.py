"""The table, contrasts and figures that means, quantiles and probabilities share."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import product
from math import prod
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from ..core.numerics.linalg import Array
from ..diagnostics.notes import GaussianEstimates
from ..inference.coefficients import Coefficients
from ..inputs import options
from ..plots.comparisons import Forest, plot_forest, plot_means
from ..tables import ReportFrame, text
from . import contrasts, multiplicity
from .contrasts import Comparison, Contrasts, crossed, names_of
from .multiplicity import Alternative, percent

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LACKING = (
    "NaN marks what cannot be estimated: it involves a combination of levels with no "
    "rows, a value at which the formula is not defined, or a fixed effect with no "
    "standard error."
)
_EQUAL = "A contrast that the model holds fixed has no test."
_FEWER = (
    "df_num counts only the differences that can be estimated, and that the model does "
    "not tie to others or hold at 0."
)
_MOST_ARMS = 6  # that a forest plot has room to give a column each
_KINDS = {
    "difference": "differences",
    "ratio": "ratios",
    "link": "differences on the model's scale",
}
_SINGULAR = "A test is NaN if its covariance is singular or the groups are too few."


@dataclass(frozen=True, eq=False, repr=False)
class MarginalEstimates:
    """An estimate for each combination of some factors' levels."""

    _column: ClassVar[str]  # the name of the estimates in the table
    _effect: ClassVar[str] = "difference"  # of contrasts, except after a log

    _coefficients: Coefficients
    _rows: Array  # the derivatives of each estimate, on its working scale
    _by: list[pd.Index]
    _factors: list[pd.Index]
    _subject: str  # what the numbers are
    _noise: float  # the relative error of the rows
    _notes: list[str]
    # Pickles of earlier releases lack the rest, so each has a default.
    _scale: contrasts.Scale = contrasts.UNTRANSFORMED
    _values: Array | None = None  # unless they are the rows times the fixed effects
    _counts: Array | None = None  # the groups and rows behind each, (2, estimates)
    _count_note: str = ""
    _skewness: Array | float = 0.0  # of each estimate's sampling distribution
    _gaussian: GaussianEstimates | None = None  # to check contrasts of means against
    _repeats: int = 0  # 1 if the first of ``_by`` lists quantiles or thresholds

    def _working_values(self) -> Array:
        if self._values is None:
            return self._coefficients.values(self._rows)
        return self._values

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the estimates, in the order of the levels.

        Parameters
        ----------
        alpha : float
            Each interval has level 1 - alpha.

        Returns
        -------
        DataFrame
            ``mean``, ``quantile`` or ``probability``, then ``se``, ``df``, ``lower``,
            ``upper``, and the numbers of groups (subjects) and rows with those levels,
            ``n_groups`` and ``n_rows``. The index holds ``by`` and then ``factors``.
        """
        of = self._coefficients
        z = np.where(of.estimable(self._rows), self._working_values(), np.nan)
        se, df = of.errors(self._rows)
        t, scale = multiplicity.quantile(options.level(alpha), df), self._scale
        t[se == 0] = 0
        # A skewed estimate that is too low also has too small an error. So the interval
        # is lengthened on that side, by the first term of its Edgeworth expansion.
        lean = self._skewness * (2 * t**2 + 1) / 6
        columns = {
            self._column: scale.inverse(z),
            "se": se * scale.inverse_derivative(z),
            "df": df,
            "lower": scale.inverse(z - (t - lean.clip(max=0)) * se),
            "upper": scale.inverse(z + (t + lean.clip(0)) * se),
        }
        notes = [f"{self._subject}, with {percent(alpha)} intervals.", *self._about(se)]
        if self._counts is not None:
            columns["n_groups"], columns["n_rows"] = self._counts
            notes.append(self._count_note)
        return ReportFrame.of(columns, crossed(self._by + self._factors), notes)

    def contrast(
        self,
        method: Any = "pairwise",
        adjust: str | None = None,
        alpha: float = 0.05,
        *,
        control: Any = None,
        across: Any = None,
        null: float = 0,
        alternative: str = "two-sided",
        equivalence: tuple[float, float] | None = None,
        effect: str | None = None,
    ) -> pd.DataFrame:
        """Compare the estimates, within each level of ``by``.

        Parameters
        ----------
        method : str, array_like, dict, Series or DataFrame
            "pairwise" compares each level with each later one, "control" each with the
            control, and "consecutive" each with the one before. "poly" gives orthogonal
            polynomials up to degree 6, scaled as in R's ``contr.poly``. Numbers and
            dates count at their values, and other levels as equally spaced.

            You may also give weights. A dict or a Series of levels and their weights is
            one contrast. A dict of names and such weights, a frame or a matrix holds
            several. Weights with labels are matched by label, and others follow the
            table's order.
        adjust : {"tukey", "dunnett", "holm", "bonferroni", "none"}, optional
            The adjustment for multiple comparisons within each level of ``by``, or with
            ``across`` over them all. The default is Tukey's for "pairwise", Dunnett's
            for "control" and "consecutive", and none otherwise or with ``across``. For
            one-sided tests the multivariate t stands in for Tukey's, and for
            equivalence Bonferroni's stands in for Tukey's and Dunnett's.
        alpha : float
            The level of the tests, which the intervals match.
        control : label, optional
            The control's level. The default is the first.
        across : str, array_like, dict, Series or DataFrame, optional
            A method by which each contrast is compared between the levels of ``by``,
            which gives differences of differences, or ratios of ratios. Here "control"
            is the first level; ``at`` can put another first. Several columns in ``by``
            count by their combinations. Each quantile or threshold is taken on its own.
        null : float
            The contrast under the null hypothesis, such as a margin of non-inferiority.
            For ratios give a ratio; the default then stands for 1.
        alternative : {"two-sided", "larger", "smaller"}
            On which side of ``null`` the test looks for the contrast. A one-sided test
            has a one-sided interval.
        equivalence : (float, float), optional
            The lower and upper margin of two one-sided tests. The intervals then have
            level 1 - 2 alpha, and lie inside the margins when the test is significant.
        effect : {"difference", "ratio"}, optional
            How to compare the values of `summary_frame`. The default is ratios after a
            log has been undone, and else differences. As in emmeans, means after a
            square root or ``log1p`` are by default compared on the model's scale.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``df``, ``t``, ``pvalue``, ``lower`` and ``upper``.
        """
        test = null, alternative, equivalence
        asked = self._comparison(method, adjust, alpha, control, across, *test, effect)
        columns = asked.columns()
        what = "ratios" if asked.effect == "ratio" else "contrasts"
        notes = [
            f"{self._subject}: {what}, with {asked.against.intervals(alpha)}.",
            *asked.notes(),
            *asked.adjustment(),
            *self._about(columns["se"]),
            *[_EQUAL] * (0 in columns["se"]),
        ]
        index = crossed(asked.within + asked.contrasts.labels)
        notes += self._gaussian_notes(asked, index)
        return ReportFrame.of(columns, index, notes)

    def joint_test(
        self, *, across: bool = False, effect: str | None = None
    ) -> pd.DataFrame:
        """Test that the estimates are all equal, within each level of ``by``.

        It is a Wald F test with the covariance that `contrast` uses. Under
        Satterthwaite's rule it has the fewest degrees of freedom among the differences
        from the first level, as in emmeans. Otherwise, and with ``across``, it has
        those of ``anova``. If some estimates are NaN, the differences that can be
        estimated are tested. The p-values are not adjusted for their number.

        Parameters
        ----------
        across : bool
            Whether to test the interaction instead: that the contrasts are the same at
            every level of ``by``.
        effect : {"difference", "ratio"}, optional
            The scale of the test. An interaction depends on it, and by default has the
            scale of `contrast`; differences of probabilities can vary even if the model
            has no interaction. Equality is by default tested on the model's scale, or
            for probabilities on the probit scale.

        Returns
        -------
        DataFrame
            ``F``, ``df_num``, ``df_denom`` and ``pvalue``, as in ``anova``.
        """
        between = "control" if options.flag(across, "across") else None
        asked = self._comparison("control", "none", 0.05, across=between, effect=effect)
        claim = f"the levels of {names_of(self._factors)} are equal"
        if across:
            claim = (
                f"the {_KINDS[asked.effect]} between the levels of "
                f"{names_of(self._factors)} are the same for every "
                f"{names_of(self._by[self._repeats :])}"
            )
        elif effect is None:
            asked = replace(asked, effect="link")
        tests = asked.joint_tests()
        notes = [
            f"{self._subject}: F tests that {claim}.",
            *self._notes,
            *self._coefficients.notes,
            *[_FEWER] * bool((tests["df_num"] < len(asked.contrasts.names)).any()),
            *[_SINGULAR] * bool(np.isnan(tests["F"][tests["df_num"] > 0]).any()),
        ]
        return ReportFrame.of(tests, crossed(asked.within), notes)

    def _gaussian_notes(self, asked: Comparison, index: pd.Index) -> list[str]:
        """Quote a contrast that clearly differs from the Gaussian fit's, if any."""
        if self._gaussian is None or np.isnan(self._gaussian.gaussian).all():
            return []
        of, blocks = self._coefficients, np.split(self._rows, asked.families)
        rows = np.vstack([asked.contrasts.rows(own, self._noise) for own in blocks])
        se, labels = of.errors(rows)[0], list(map(text, index))
        return self._gaussian.notes(of.fitted_part(rows), se, labels)

    def _comparison(
        self,
        method: Any,
        adjust: Any,
        alpha: Any,
        control: Any = None,
        across: Any = None,
        null: Any = 0,
        alternative: Any = "two-sided",
        equivalence: Any = None,
        effect: Any = None,
    ) -> Comparison:
        effect = contrasts.chosen_effect(effect, self._scale, self._effect)
        ratio, within = effect == "ratio", self._by
        width, sign = prod(map(len, within)) * self._rows.shape[1], "-/"[ratio]
        levels = crossed(self._factors)
        found = Contrasts.of(method, adjust, control, levels, width, sign)
        if across is not None:
            within, by = self._by[: self._repeats], self._by[self._repeats :]
            if (count := prod(map(len, by))) < 2:
                raise ValueError(
                    "across compares the levels of by, and there are not two. Name a "
                    "factor in by=, or a covariate with several values in at=."
                )
            between = Contrasts.of(across, None, None, crossed(by), 1, sign, "across")
            found = found.across(between, names_of(by), adjust, width // count)
        against = Alternative.of(null, alternative, equivalence, ratio)
        asked = found, against, effect, self._scale, options.level(alpha), within
        estimates = self._coefficients, self._working_values(), self._rows, self._noise
        return Comparison(*asked, *estimates)

    def plot(self, alpha: float = 0.05, ax: Any = None) -> Figure:
        """Draw the estimates with their intervals.

        The last of ``by`` runs along the x axis, or else the last of ``factors``.
        Each combination of the others has its own colour. With three or more, the
        first has its own line and marker instead.

        Parameters
        ----------
        alpha : float
            Each interval has level 1 - alpha.
        ax : Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        Figure
        """
        levels = self._by + self._factors or [crossed([])]
        along = len(self._by or levels) - 1
        table = self.summary_frame(alpha)[[self._column, "lower", "upper"]].to_numpy()
        table = np.moveaxis(table.reshape(*map(len, levels), 3), along, -2)
        x = levels.pop(along)
        series = crossed(levels) if levels else pd.Index([])
        words = self._subject, f"Bars are {percent(alpha)} intervals."
        return plot_means(table.reshape(-1, len(x), 3), x, series, words, ax)

    def plot_contrasts(
        self,
        method: Any = "pairwise",
        adjust: str | None = None,
        alpha: float = 0.05,
        *,
        ax: Any = None,
        **keywords: Any,
    ) -> Figure:
        """Draw a forest plot of the contrasts, with their intervals and null values.

        Each line also gives the contrast and its interval in figures, and the
        ``n_groups`` of the levels that it compares. With ``by`` this is the figure of a
        subgroup analysis. It then has the p-value of the interaction: the two-sided F
        test that the contrasts shown, on their scale, are the same in every subgroup.
        It reads "no test" if the model makes them the same.

        Parameters
        ----------
        method, adjust, alpha, **keywords
            As for `contrast`.
        ax : Axes, optional
            Where to draw. The default is a new figure. In narrow axes the numbers are
            smaller, or left out.

        Returns
        -------
        Figure
        """
        asked = self._comparison(method, adjust, alpha, **keywords)
        columns, against = asked.columns(), asked.against
        table = np.column_stack([columns[n] for n in ("estimate", "lower", "upper")])
        levels = ([f"{by.name} = {text(k)}" for k in by] for by in asked.within)
        what = asked.effect if asked.contrasts.pairs else "contrast"
        what = "contrast on the model's scale" if asked.effect == "link" else what
        notes = [f"Bars are {against.intervals(alpha)}.", *asked.adjustment()]
        counts, interactions = [], np.zeros(0)
        if keywords.get("across") is None:
            counts = self._count_columns(asked)
            if prod(map(len, self._by[self._repeats :])) > 1:
                keywords["across"] = "control"
                between = self._comparison(method, "none", alpha, **keywords)
                interactions = between.joint_tests()["pvalue"]
        forest = Forest(
            table.reshape(asked.families, -1, 3),
            list(map(", ".join, product(*levels))),
            list(map(text, asked.contrasts.names)),
            f"{'Ratio' if against.ratio else 'Estimate'} "
            f"({against.intervals(alpha).removesuffix('s')})",
            counts,
            f"n counts the groups (subjects) {self._count_note.partition(' rows ')[2]}",
            interactions,
        )
        words = [f"{self._subject}: {what}", *notes]
        return plot_forest(forest, against.bounds, against.ratio, words, ax)

    def _count_columns(self, asked: Comparison) -> list[list[str]]:
        """Return columns of text with the groups behind the levels of each contrast."""
        if self._counts is None:
            return []
        weights, levels = asked.contrasts.weights.toarray(), crossed(self._factors)
        counts = self._counts[0].reshape(asked.families, -1)
        if (used := np.flatnonzero(weights.any(axis=0))).size <= _MOST_ARMS:
            cells = np.where(weights != 0, counts[:, None].astype(str), "")
            return [[f"{text(levels[j])}\nn", *cells[..., j].ravel()] for j in used]
        if not asked.contrasts.pairs:
            return []
        first, second = weights.argmax(axis=1), weights.argmin(axis=1)
        sides = {"First\nn": first, "Second\nn": second}
        return [[name, *map(str, counts[:, at].ravel())] for name, at in sides.items()]

    def _about(self, se: Array) -> list[str]:
        lacking = [_LACKING] * bool(np.isnan(se).any())
        return [*self._notes, *self._coefficients.notes, *lacking]

    def __repr__(self) -> str:
        return repr(self.summary_frame())

    def _repr_html_(self) -> str | None:
        return self.summary_frame()._repr_html_()
