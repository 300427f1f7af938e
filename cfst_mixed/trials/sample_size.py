"""The size of a new trial, from a fit's standard error and the noncentral t."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ..fitted.estimates import Estimates
from ..fitted.fitted_model import FittedModel
from ..inference.coefficients import Coefficients, cautions
from ..inputs import options
from ..marginal.multiplicity import ALTERNATIVES
from ..tables import ReportFrame
from .arms import Arms
from .new_trials import units_of

_LARGEST = 10**12  # units of a trial


def planned(fitted: FittedModel, arms: Arms) -> tuple[int, float, float]:
    """Return the treated arm with the least precise comparison, its error and df."""
    rows = np.array(list(arms.comparisons.values()))
    se, df = Coefficients.of(fitted).errors(rows)
    if not np.isfinite(se).all():
        raise ValueError(
            f"The fit has no standard error for {arms.describe(arms.comparisons)}. "
            "Choose values that occur in the data with at=, or simplify the model."
        )
    worst = int(se.argmax())
    return list(arms.comparisons)[worst], se[worst], df[worst]


def checked_effect(effect: Any) -> float:
    """Return the caller's effect as a number."""
    if isinstance(effect, bool) or not (
        isinstance(effect, Real) and np.isfinite(float(effect))
    ):
        raise ValueError(f"effect must be a finite number, not {effect!r}.")
    return float(effect)


def sample_size(
    self: Estimates,
    arm: str,
    effect: float,
    at: Any = None,
    trend: str | None = None,
    *,
    control: Any = None,
    power: float = 0.8,
    alpha: float = 0.05,
    alternative: str = "two-sided",
    unit: str | None = None,
) -> pd.DataFrame:
    """Return the size at which a trial like this one would have a given power.

    The new trial has this one's variances, visits, dropout, shares of the arms and
    subjects to a centre. Like the fit's, every subject is measured at least once.
    Nothing is simulated; `power` can check the answer.

    Parameters
    ----------
    arm : str
        The column of the arms. With several treated arms, the least precise comparison
        decides, with no adjustment. ``at={arm: [control, treated]}`` names one.
    effect : float
        The treated arm minus the control, on the scale of the formula's response.
    at, trend, control : optional
        The comparison, as for `marginal_means` and its ``contrast("control")``.
    power, alpha : float
        The chance of a significant result, and the level of the test.
    alternative : {"two-sided", "larger", "smaller"}
        For non-inferiority, give a one-sided test the distance of the true effect from
        the margin.
    unit : str, optional
        A factor above the subjects, such as the school, for ``n_groups`` to count.

    Returns
    -------
    DataFrame
        One row, with ``n_groups``, which counts the subjects over all arms, and the
        ``power`` and standard error ``se`` at that size. If whole centres were
        randomized, ``n_clusters`` counts them.

    Examples
    --------
    >>> import cfst_mixed as cm
    >>> data = cm.datasets.study1(rng=0).eval("arm = id % 2")
    >>> res = cm.mixedlm("y ~ x * arm", data, groups="id", re_formula="~x").fit()
    >>> size = res.sample_size("arm", 0.5, trend="x", power=0.9)
    """
    fitted, effect = self._fitted, checked_effect(effect)
    arms = Arms.of(fitted.design, "sample_size", arm, at, trend, control)
    options.choice(alternative, ALTERNATIVES, "alternative")
    if not (isinstance(power, Real) and options.level(alpha) < power < 1):
        raise ValueError(f"power must lie between alpha and 1, not {power!r}.")
    if effect == 0 or alternative == ("smaller" if effect > 0 else "larger"):
        raise ValueError(
            f"No size gives a test with alternative={alternative!r} power against an "
            f"effect of {effect:g}. The effect is the treated arm minus the control."
        )
    treated, se, df = planned(fitted, arms)
    factors, cluster = arms.randomized
    counted = units_of(fitted.design, unit).max() + 1
    now, spent = min(cluster.max() + 1, counted), len(arms.levels)
    sides = 1 + (alternative == "two-sided")

    def power_at(size: int) -> float:
        # The degrees of freedom grow with the units, less one for each arm's mean.
        own = min((df + spent) * size / now - spent, 1e7)
        if own < 1:
            return 0.0
        shift = min(abs(effect) / se * np.sqrt(size / now), 1e4)
        tails = stats.nct.sf(stats.t.isf(alpha / sides, own), own, [shift, -shift])
        return float(np.nansum(tails[:sides]))  # the far one may underflow

    low, size = spent, 2 * spent
    while power_at(size) < power:
        if (size := 2 * size) > _LARGEST:
            raise ValueError(f"effect={effect:g} is too small for any trial to detect.")
    while size - low > 1:
        middle = (low + size) // 2
        low, size = (middle, size) if power_at(middle) < power else (low, middle)
    table = {"n_groups": int(-(-size * counted // now))}
    table |= {"n_clusters": size} if factors else {}
    what = "subjects" if counted == len(cluster) else f"levels of {unit}"
    note = (
        f"n_groups counts the {what} over all arms that give the "
        f"{'two' if sides == 2 else 'one'}-sided test at the level {alpha:g} this "
        f"power against {effect:g} in {arms.describe([treated])}. The fit's variances, "
        "dropout and shares of the arms are taken as the truth."
    )
    if factors:
        note += (
            f" n_clusters counts the levels of {' and '.join(factors)}, which were "
            "randomized. More subjects in each would not give this power."
        )
    found = table | {"power": power_at(size), "se": se * np.sqrt(now / size)}
    return ReportFrame.of(found, [0], [note, *cautions(fitted)])
