"""Linear functions of β, with the errors and degrees of freedom of the tables."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..base.estimates import sandwich
from ..base.fitted_model import FittedModel
from ..core.numerics.linalg import Array
from ..core.uncertainty.freedom import Uncertainty

_ROWS_AT_ONCE = 256


@dataclass(frozen=True, eq=False)
class Coefficients:
    """β and its uncertainty."""

    beta: Array
    uncertainty: Uncertainty
    notes: tuple[str, ...]  # what every table made from them should say

    @classmethod
    def of(cls, fitted: FittedModel) -> Coefficients:
        """Take them from a fit."""
        found = fitted.table_uncertainty
        rule = f"Errors and degrees of freedom: the fit's ({fitted.fit.cov_type})."
        if found is not fitted.uncertainty or fitted.fit.cov_type == "satterthwaite":
            rule = "Degrees of freedom: Satterthwaite's."
        return cls(fitted.fit.params.beta[0], found, (rule, *cautions(fitted)))

    def cov(self, rows: Array) -> Array:
        """Return the covariance of ``rows @ beta``."""
        return sandwich(rows, self.uncertainty.cov, rows)

    def estimate(self, rows: Array) -> tuple[Array, Array, Array]:
        """Return ``rows @ beta``, its errors and its degrees of freedom.

        A row of NaN has NaN for all three, and a row of zeros has no df.
        """
        cov = self.uncertainty.cov
        unknown = np.isnan(np.diag(cov))
        variance = ((rows @ np.nan_to_num(cov)) * rows).sum(axis=1)
        se = np.where(rows[:, unknown].any(axis=1), np.nan, np.sqrt(variance.clip(0)))
        df, known = np.full(len(rows), np.nan), np.flatnonzero(se > 0)
        for start in range(0, len(known), _ROWS_AT_ONCE):
            some = known[start : start + _ROWS_AT_ONCE]
            df[some] = self.uncertainty.df(rows[some])
        return rows @ self.beta, se, df


def cautions(fitted: FittedModel) -> list[str]:
    """Say why a fit's tables cannot be taken as they are."""
    return ["The fit did not converge."] * (not fitted.fit.converged)
