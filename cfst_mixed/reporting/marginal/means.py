"""Marginal means over a reference grid, and their contrasts."""

from __future__ import annotations

from dataclasses import dataclass
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...base.estimates import Estimates
from ...core.numerics.linalg import Array
from ...inputs import options
from ...inputs.columns import few
from ...plots.means import plot_means
from ..frames import ReportFrame
from ..linear import Coefficients
from ..predictors import Predictors
from . import multiplicity
from .contrasts import COLUMNS, Contrasts, text
from .grid import WEIGHTS, Grid

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LACKING = (
    "NaN marks what cannot be estimated: it involves a cell with no rows, a value at "
    "which the formula is not defined, or a fixed effect with no standard error."
)
_EQUAL = "A contrast that the model holds at 0 has no test."


@dataclass(frozen=True, eq=False, repr=False)
class MarginalMeans:
    """The means or slopes that `CFSTMixedLMResults.marginal_means` gives."""

    _coefficients: Coefficients
    _rows: Array  # (means, p): each mean is its row times β
    _by: list[pd.Index]
    _factors: list[pd.Index]
    _subject: str  # what the numbers are
    _noise: float  # the relative error of the rows
    _notes: list[str]

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the means, in the levels' order.

        Parameters
        ----------
        alpha : float
            Each interval has level 1 - alpha.

        Returns
        -------
        DataFrame
            ``mean``, ``se``, ``df``, ``lower`` and ``upper``, indexed by ``by`` and
            then by ``factors``.
        """
        mean, se, df = self._coefficients.estimate(self._rows)
        half = multiplicity.quantile(options.level(alpha), df) * se
        return ReportFrame.of(
            {
                "mean": mean,
                "se": se,
                "df": df,
                "lower": mean - half,
                "upper": mean + half,
            },
            _product(self._by + self._factors),
            [f"{self._subject}, with {_percent(alpha)} intervals.", *self._about(se)],
        )

    def contrast(
        self,
        method: Any = "pairwise",
        adjust: str | None = None,
        alpha: float = 0.05,
        *,
        control: Any = None,
    ) -> pd.DataFrame:
        """Compare the means, within each level of ``by``.

        Parameters
        ----------
        method : {"pairwise", "control"}, array_like, dict or DataFrame
            Each mean less each later one; each mean less the control's; or a matrix
            with a row for each contrast and a column for each mean. A dict or a
            frame names the contrasts, and may give its weights by level.
        adjust : {"tukey", "dunnett", "holm", "bonferroni", "none"}, optional
            The correction within each level of ``by``. The default is Tukey's for
            pairs, Dunnett's for a control, and none for a matrix.
        alpha : float
            The intervals of a family have level 1 - alpha together.
        control : label, optional
            The control's level. The default is the first.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``df``, ``t``, ``pvalue``, ``lower`` and ``upper``.
        """
        alpha, levels = options.level(alpha), _product(self._factors)
        blocks = self._rows.reshape(prod(map(len, self._by)), len(levels), -1)
        found = Contrasts.of(method, adjust, control, levels, blocks[:, 0].size)
        if (limit := multiplicity.LIMITS.get(found.adjust)) is not None:
            several = len(found.names) > 1  # else there is nothing to integrate
            limit.check(several * len(found.names) * len(blocks), "The table")
        table = np.vstack(
            [found.table(self._coefficients, own, self._noise, alpha) for own in blocks]
        )
        notes = [f"{self._subject}: contrasts, with {_percent(alpha)} intervals."]
        if len(found.names) > 1 or self._by:
            notes.append(self._adjustment(found))
        names = pd.Index(found.names, name="contrast", tupleize_cols=False)
        return ReportFrame.of(
            dict(zip(COLUMNS, table.T, strict=True)),
            _product([*self._by, names]),
            [*notes, *self._about(table[:, 1]), *[_EQUAL] * (0 in table[:, 1])],
        )

    def plot(self, alpha: float = 0.05, ax: Any = None) -> Figure:
        """Draw the means with their intervals.

        The last of ``by`` runs along the x axis, or else the last of ``factors``.
        Each combination of the others has its own colour.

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
        levels = self._by + self._factors or [_product([])]
        along = len(self._by or levels) - 1
        table = self.summary_frame(alpha)[["mean", "lower", "upper"]].to_numpy()
        table = np.moveaxis(table.reshape(*map(len, levels), 3), along, -2)
        x = levels.pop(along)
        return plot_means(
            table.reshape(-1, len(x), 3),
            x,
            list(map(text, x)),
            list(map(text, _product(levels))) if levels else [],
            text(tuple(own.name for own in levels)),
            (self._subject, f"Bars are {_percent(alpha)} intervals."),
            ax,
        )

    def _adjustment(self, found: Contrasts) -> str:
        by = text(tuple(own.name for own in self._by))
        if found.adjust == "none" or len(found.names) == 1:
            return "Not adjusted for multiple comparisons."
        within = f" within each {by}" * bool(by)
        method = multiplicity.NAMES[found.adjust]
        return f"Adjusted by {method} for {len(found.names)} contrasts{within}."

    def _about(self, se: Array) -> list[str]:
        lacking = [_LACKING] * bool(np.isnan(se).any())
        return [*self._notes, *self._coefficients.notes, *lacking]

    def __repr__(self) -> str:
        return repr(self.summary_frame())

    def _repr_html_(self) -> str | None:
        return self.summary_frame()._repr_html_()


def _percent(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"


def _product(levels: list[pd.Index]) -> pd.Index:
    if len(levels) > 1:
        return pd.MultiIndex.from_product(levels)
    return levels[0] if levels else pd.Index(["overall"])


def _names(given: Any, predictors: Predictors, role: str) -> list[str]:
    if not pd.api.types.is_list_like(given):
        given = [] if given is None else [given]
    return [predictors.known(name, role) for name in given]


def _levels(grid: Grid, name: str) -> pd.Index:
    levels = pd.Index(grid.axes[name].values, name=name, tupleize_cols=False)
    if isinstance(levels, pd.CategoricalIndex):
        return levels.astype(levels.categories.dtype)
    return levels


def _grid_notes(grid: Grid, at: Any) -> list[str]:
    """Say what became of the predictors that the table does not show."""
    averaged, held, notes = [], [], []
    for name, axis in grid.axes.items():
        value = axis.values.iloc[0]
        if name in grid.shown:
            if axis.code is None and name not in (at or ()):
                notes.append(f"{name} is a covariate, at its mean. at= gives others.")
        elif len(axis) > 1:
            averaged.append(name)
        else:
            held.append(
                f"{name} = {value:.5g}"
                if isinstance(value, float)
                else f"{name} = {value}"
            )
    if averaged:
        notes.append(f"Averaged over {', '.join(averaged)} ({grid.weights} weights).")
    if held:
        notes.append(f"At {', '.join(held)}.")
    return notes


def marginal_means(
    self: Estimates,
    factors: Any,
    by: Any = None,
    at: Any = None,
    weights: str = "equal",
    trend: str | None = None,
) -> MarginalMeans:
    """Estimate the means of some factors' levels, adjusted for the other predictors.

    The fixed part is averaged over the levels of every other factor, with each
    covariate at its mean. A column with only two values counts as a factor.

    Parameters
    ----------
    factors : str, list of str or None
        The columns of the data whose means are wanted. None gives one overall mean.
    by : str or list of str, optional
        Columns within whose levels the means are compared.
    at : dict, optional
        For any column, a value or a list of values to use instead.
    weights : {"equal", "proportional", "outer", "cells"}
        The weights of the levels that are averaged over: equal; their joint
        frequencies; the products of each factor's frequencies; or their frequencies
        among the rows of each mean.
    trend : str, optional
        A covariate. The slopes in it take the place of the means.

    Returns
    -------
    MarginalMeans
        With ``summary_frame``, ``contrast`` and ``plot``.

    Examples
    --------
    >>> import cfst_mixed as cm
    >>> data = cm.datasets.study1(rng=0)
    >>> res = cm.mixedlm("y ~ x", data, groups="id", re_formula="~x").fit()
    >>> change = res.marginal_means("x", at={"x": [1, -1]}).contrast()
    """
    design, predictors = self._fitted.design, Predictors(self._fitted.design)
    factors, by = _names(factors, predictors, "factors"), _names(by, predictors, "by")
    if len({*factors, *by}) < len(factors + by):
        raise ValueError(f"factors and by name a column twice: {few(factors + by)}.")
    grid = Grid.of(
        predictors, by + factors, at, options.choice(weights, WEIGHTS, "weights")
    )
    if trend is None:
        rows, subject, noise = grid.means(), f"Mean of {design.y_name}", 1e-13
    else:
        rows = grid.slopes(predictors.known(trend, "trend"))
        subject, noise = f"Slope of {design.y_name} in {trend}", 1e-8
    notes = _grid_notes(grid, at)
    if design.censored is not None:
        notes.append("These describe the response as it would be without its limits.")
    return MarginalMeans(
        Coefficients.of(self._fitted),
        rows,
        [_levels(grid, name) for name in by],
        [_levels(grid, name) for name in factors],
        subject,
        noise,
        notes,
    )
