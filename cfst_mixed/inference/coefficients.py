"""Linear combinations of the fixed effects, with errors and degrees of freedom."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import stats

from ..core.numerics.linalg import Array
from ..core.uncertainty.freedom import Uncertainty
from ..diagnostics.notes import under_tables
from ..fitted.estimates import sandwich
from ..fitted.fitted_model import FittedModel
from ..inputs.assembly.collinearity import Aliasing

_ROWS_AT_ONCE = 256
_METHODS = {
    "satterthwaite": "Degrees of freedom: Satterthwaite's.",
    "kenward-roger": "Standard errors and degrees of freedom: Kenward and Roger's.",
    "cr2": (
        "Standard errors: the bias-reduced sandwich (CR2), with Satterthwaite's "
        "degrees of freedom."
    ),
}


@dataclass(frozen=True, eq=False)
class Coefficients:
    """The fixed effects, and the uncertainty that tables use for them.

    The methods take combinations in rows, with a column for each fixed effect. Any
    further columns belong to independent errors of variance 1. They carry what the
    shape of the distribution adds to the error of a quantile or a probability.
    """

    beta: Array
    uncertainty: Uncertainty
    notes: tuple[str, ...]  # what every table made from them should say
    aliasing: Aliasing | None = None  # if rows also have columns for aliased effects
    shape_df: float = np.inf  # the degrees of freedom of the further columns

    @classmethod
    def of(cls, fitted: FittedModel) -> Coefficients:
        """Take them from a fit, for rows that have all the formula's columns."""
        found = fitted.table_uncertainty
        method = found.cov_type
        rule = _METHODS.get(
            str(method),
            f"Standard errors and degrees of freedom: the fit's ({method}).",
        )
        notes = (rule, *under_tables(fitted))
        return cls(fitted.fit.params.beta[0], found, notes, fitted.design.aliasing)

    def estimable(self, rows: Array) -> Array:
        """Mark the combinations that the data determine."""
        known = np.asarray(~np.isnan(rows).any(axis=1))
        return known if self.aliasing is None else known & self.aliasing.estimable(rows)

    def fitted_part(self, rows: Array) -> Array:
        """Return the columns of the fixed effects that were estimated."""
        if self.aliasing is None:
            return rows[:, : len(self.beta)]
        return rows[:, self.aliasing.kept]

    def _shape_part(self, rows: Array) -> Array:
        return rows[:, len(self.beta) :] if self.aliasing is None else rows[:, :0]

    def values(self, rows: Array) -> Array:
        """Return the combinations, with every aliased effect taken as 0."""
        return self.fitted_part(rows) @ self.beta

    def cov(self, rows: Array) -> Array:
        """Return the covariance of combinations that can be estimated."""
        fixed, shape = self.fitted_part(rows), self._shape_part(rows)
        return sandwich(fixed, self.uncertainty.cov, fixed) + shape @ shape.T

    def errors(self, rows: Array) -> tuple[Array, Array]:
        """Return the standard errors and their degrees of freedom.

        Both are NaN for a combination that cannot be estimated. A row of zeros has an
        error of 0 and no degrees of freedom.
        """
        cov, fixed = self.uncertainty.cov, self.fitted_part(rows)
        of_fixed = ((fixed @ np.nan_to_num(cov)) * fixed).sum(axis=1).clip(0)
        of_shape = (self._shape_part(rows) ** 2).sum(axis=1)
        lacking = fixed[:, np.isnan(np.diag(cov))].any(axis=1) | ~self.estimable(rows)
        se = np.where(lacking, np.nan, np.sqrt(of_fixed + of_shape))
        df, known = np.where(se > 0, np.inf, np.nan), np.flatnonzero(se * of_fixed > 0)
        for start in range(0, len(known), _ROWS_AT_ONCE):
            some = known[start : start + _ROWS_AT_ONCE]
            df[some] = self.uncertainty.df(fixed[some])
        if self.uncertainty.freedom is not None and of_shape.any():
            # The harmonic mean by shares of the variance. Satterthwaite's sum would be
            # larger, but both parts are estimated from the same groups.
            with np.errstate(invalid="ignore"):
                df = se**2 / (of_fixed / df + of_shape / self.shape_df)
        return se, df

    def in_errors(self, rows: Array) -> Array:
        """Return the rows with each column in units of its standard error."""
        sd = np.sqrt(np.nan_to_num(np.diag(self.uncertainty.cov), nan=1.0))
        return np.hstack([self.fitted_part(rows) * sd, self._shape_part(rows)])

    def f_test(
        self, rows: Array, values: Array | None = None, fewest: bool = False
    ) -> tuple[float, ...]:
        """Test that independent combinations are all 0, as one row of `f_table`.

        ``values`` are their estimates, if they are not linear in the fixed effects.
        Satterthwaite's rule gives each row degrees of freedom. They are pooled as in
        lmerTest, or with ``fewest`` the smallest is taken, as in emmeans.
        """
        cov, count, fixed = self.cov(rows), len(rows), self.fitted_part(rows)
        if not (count and np.isfinite(cov).all() and (np.diag(cov) > 0).all()):
            return np.nan, count, np.nan, np.nan
        # As correlations, so that the rank does not depend on the units.
        sd = np.sqrt(np.diag(cov))
        sizes, axes = np.linalg.eigh(cov / sd / sd[:, None])
        if sizes[0] < 1e-13 * sizes[-1]:
            return np.nan, count, np.nan, np.nan
        whiten = (axes / np.sqrt(sizes)).T / sd
        wald = ((whiten @ (self.values(rows) if values is None else values)) ** 2).sum()
        scale, df = self.uncertainty.joint(fixed) if fixed.any() else (1.0, np.inf)
        if fewest and self.uncertainty.cov_type == "satterthwaite":
            df = self.uncertainty.df(fixed).min()
        # The shape's share of the variance counts as it does in `errors`.
        share = ((whiten @ self._shape_part(rows)) ** 2).sum() / count
        if self.uncertainty.freedom is not None and share:
            scale += share * (1 - scale)
            df = 1 / ((1 - share) / df + share / self.shape_df)
        F = scale * wald / count
        if np.isinf(df):
            return F, count, df, stats.chi2.sf(count * F, count)
        return F, count, df, stats.f.sf(F, count, df)


def f_table(tests: list[tuple[float, ...]]) -> dict[str, Array]:
    """Return the columns of a table of F tests."""
    F, count, df, pvalue = np.reshape(tests, (-1, 4)).T
    return {"F": F, "df_num": count.astype(int), "df_denom": df, "pvalue": pvalue}


def cautions(fitted: FittedModel) -> list[str]:
    """Say that the fit did not converge, if it did not."""
    return ["The fit did not converge."] * (not fitted.fit.converged)
