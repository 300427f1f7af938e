"""A fit's fixed effects beside those of the Gaussian model."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import ndtr

from ...base.estimates import Estimates
from ...reporting.frames import ReportFrame
from . import evidence


def compare_gaussian(self: Estimates) -> pd.DataFrame:
    """Set each fixed effect beside its estimate under the Gaussian model.

    The Gaussian model estimates the mean whatever the true distribution. The other
    families are more precise, but estimate the mean only if the response has the same
    spread and shape in all arms. A large and significant difference shows that it has
    not, as when only some patients respond to a treatment.

    Returns
    -------
    DataFrame
        A row for each fixed effect. ``estimate`` and ``se`` are this fit's.
        ``gaussian`` and ``gaussian_se`` are those of ``family="normal"``, with the same
        random effects and error structure, but with no ``scale_formula``, ``strata`` or
        ``error_tails``. ``difference`` is the first estimate minus the second. Its
        standard error, ``difference_se``, comes from each group's influence on the two
        fits, and ``pvalue`` is the two-sided z test that it is 0.
    """
    fitted, p = self._fitted, self.k_fe
    stored = evidence.comparison(fitted)
    beta, (other, other_se) = fitted.fit.vector[:p], stored["gaussian"]
    gap, gap_se = beta - other, np.sqrt(np.diag(stored["difference_cov"]))
    with np.errstate(all="ignore"):
        # Where the two fits coincide, the ratio would be one of rounding errors.
        z = np.where(np.abs(gap) <= evidence.COINCIDE * other_se, 0, gap / gap_se)
    table = {
        "estimate": beta,
        "se": np.sqrt(np.diag(fitted.fit.cov)[:p]),
        "gaussian": other,
        "gaussian_se": other_se,
        "difference": gap,
        "difference_se": gap_se,
        "pvalue": 2 * ndtr(-np.abs(z)),
    }
    count = len(fitted.design.sizes)
    notes = {
        "The fit did not converge.": not fitted.fit.converged,
        f"With {count} groups, difference_se and pvalue are only rough.": (
            count < evidence.FEWEST_TESTED and gap.any()
        ),
        "With censored rows, the Gaussian estimates also depend on their assumed "
        "distribution, so a difference does not show which fit is off.": (
            evidence.is_censored(fitted) and gap.any()
        ),
    }
    shown = [note for note, applies in notes.items() if applies]
    return ReportFrame.of(table, pd.Index(fitted.design.x_names), shown)
