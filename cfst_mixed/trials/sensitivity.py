"""The treatment effect under a stated assumption about the subjects who left."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..caller import warn
from ..core.numerics.linalg import Array
from ..core.parts.parameters import Parameters
from ..core.uncertainty.rules import check_units
from ..fitted.estimates import Estimates
from ..fitted.fitted_model import FittedModel
from ..fitted.progress import in_batches
from ..inference.coefficients import cautions
from ..inference.refitting import Refitter
from ..inputs import options
from ..inputs.reading.text import few
from .imputation import ASSUMPTIONS, Ancova, Imputer
from .missed_rows import all_rows
from .schedule import Schedule
from .sensitivity_results import DropoutSensitivity, read_delta

_SECONDS_A_ROW = 1e-5  # of one refit with its imputation, as measured for an MMRM


def dropout_sensitivity(
    self: Estimates,
    arm: str,
    visit: str,
    reference: Any,
    assume: str = "mar",
    delta: Any = 0,
    covariates: Sequence[str] | str = (),
    *,
    data: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> DropoutSensitivity:
    """Estimate the treatment effect under an assumption about those who left.

    Each missed visit gets its conditional mean under the fit, given the subject's
    observed visits. At each visit, the completed values are then regressed on the arm
    and the covariates. The standard errors come from a jackknife that repeats all of
    this, with the fit. This is the conditional mean imputation of R's rbmi, and it
    uses no random numbers.

    Parameters
    ----------
    arm, visit : str
        The columns that hold each subject's randomised arm and each row's planned
        visit. The subjects are the model's groups. A missed visit needs no row.
    reference : label
        The control arm.
    assume : {"mar", "jump-to-reference", "copy-reference", "copy-increments"}
        The mean of a subject who left an arm other than the reference. It is their
        own arm's throughout (missing at random); the reference arm's after their last
        visit; the reference arm's throughout; or their own arm's up to their last
        visit, changing from there as the reference arm's does. A gap before the last
        visit is always missing at random.
    delta : float or list of float
        What is added to the values after dropout, in the arms other than the
        reference, on the scale of the model's response. One jackknife serves any
        number of values.
    covariates : list of str
        Columns to adjust for at each visit. Text and categories enter as factors, and
        numbers as linear terms.
    data : DataFrame, optional
        Rows for missed visits, which may be among the rows of the whole file. They
        give covariates that change over time, and add the subjects who have no
        observed visit. Their responses are not read.
    n_jobs : int, optional
        The number of joblib workers; -1 is all. It does not change the results.
    progress : bool, optional
        Whether to show a bar. The default shows one in a terminal or notebook.

    Returns
    -------
    DropoutSensitivity
        With `summary_frame`, `tipping_point`, `plot` and the table ``dropouts``.

    Notes
    -----
    If the arms have their own covariances, as with ``strata``, the three
    reference-based assumptions predict the visits after dropout with the reference
    arm's. Censored rows get their conditional means too. With random effects for
    centres, the jackknife leaves out whole centres, and the tests are t tests.

    Examples
    --------
    >>> found = res.dropout_sensitivity(
    ...     "arm", "week", "placebo", "jump-to-reference", covariates=["base"]
    ... )  # doctest: +SKIP
    >>> found.summary_frame(), found.tipping_point()  # doctest: +SKIP
    """
    fitted, design = self._fitted, self._fitted.design
    options.choice(assume, ASSUMPTIONS, "assume")
    delta = read_delta(delta)
    names: list[Any] = [] if covariates is None else [covariates]
    if pd.api.types.is_list_like(covariates):
        names = list(covariates)
    design.require_rows()
    if design.formulas is None:
        raise ValueError(
            "dropout_sensitivity needs a formula to build the rows of missed visits, "
            "and this model was made from arrays. Build it with mixedlm()."
        )
    schedule = Schedule.of(design, arm, visit, reference, data)
    unit = _units(fitted, schedule)
    imputer = Imputer(fitted.packed, schedule, all_rows(fitted, schedule), assume)
    _check_means(imputer, design.x_names, arm)
    _check_strata(imputer)
    ancova = Ancova.of(schedule, names)
    estimate = ancova.effects(imputer.complete(fitted.fit.params), unit >= 0)

    refits = _leave_one_out(self, n_jobs, progress)
    # A subject who was never seen has no part in the fit.
    refits = refits + [fitted.fit.params] * (unit.max() + 1 - len(refits))
    task = partial(_replicates, imputer, ancova, unit)
    replicates = np.array(
        in_batches(task, list(enumerate(refits)), n_jobs, progress, "Imputation")
    )
    failed = ~np.isfinite(replicates).all(axis=(1, 2, 3))
    lost = schedule.subjects[failed[unit]]
    doubts = cautions(fitted)
    if failed.any():
        doubts.append(
            f"{failed.sum()} of {len(failed)} jackknife refits failed: those without "
            f"the subject(s) {few(lost)}. The standard errors rest on the other "
            "refits, and may be too small."
        )
    if doubts:
        warn(" ".join(doubts), ConvergenceWarning)
    return DropoutSensitivity(
        assume=assume,
        delta=delta,
        reference=schedule.arms[schedule.reference],
        dropouts=schedule.dropouts(),
        failed=lost,
        _arms=schedule.arms.delete(schedule.reference),
        _visits=schedule.visits,
        _response=design.y_name,
        _estimate=estimate,
        _cov=_jackknife_cov(replicates[~failed], len(failed)),
        _df=len(failed) - 1 if design.outer else np.inf,
        _notes=(*_notes(fitted, imputer, names, data), *doubts),
    )


def _units(fitted: FittedModel, schedule: Schedule) -> Array:
    """Return what the jackknife leaves out with each subject: them, or their centre."""
    unit = fitted.definition.likelihood.unit_of_group
    instead = "fixed effects for the factors above or across the subjects"
    check_units(unit, "The jackknife of dropout_sensitivity", instead)
    never_seen = len(schedule.subjects) - len(unit)
    unit = np.append(unit, unit.max() + 1 + np.arange(never_seen))
    for code, label in enumerate(schedule.arms):
        if len(set(unit[schedule.arm == code])) < 2:
            raise ValueError(
                f"The arm {few([label])} has only one subject or centre, so the "
                "jackknife cannot leave it out. Drop that arm, or merge two."
            )
    return unit


def _check_means(imputer: Imputer, names: Sequence[str], arm: str) -> None:
    """Warn if the formula hides the arm, or lacks it."""
    hidden = list(compress(names, imputer.columns_beyond_the_reference()))
    if hidden and imputer.assume != "mar":
        warn(
            f"In {few(hidden, 5)}, some treated subjects who left have values that the "
            "reference arm never has, and they keep those under "
            f"assume={imputer.assume!r}. If a column combines {arm!r} with another "
            "variable, the result is wrong: write that interaction in the formula, as "
            f"in 'x * {arm}', and refit."
        )
    elif not (hidden or imputer.mean_depends_on_arm):
        warn(
            f"The model's fixed effects do not depend on {arm!r}, so the missed visits "
            "are imputed as if there were no treatment effect. Add it to the formula."
        )


def _check_strata(imputer: Imputer) -> None:
    """Refuse strata, such as arm by sex, that have no match in the reference arm."""
    schedule, stratum = imputer.schedule, imputer.rows.stratum
    if imputer.assume != "mar" and stratum is not None:
        in_reference = stratum.reshape(2, *schedule.row.shape)[1]
        if not np.isin(in_reference, in_reference[~schedule.treated]).all():
            raise ValueError(
                f"assume={imputer.assume!r} needs the reference arm's covariance, but "
                "that arm has several strata, and a treated subject is in none of "
                "them. Use the arm itself as strata, or strata that all arms share."
            )


def _leave_one_out(
    results: Estimates, n_jobs: int | None, progress: bool | None
) -> list[Parameters | None]:
    """Refit without each independent unit. All assumptions share these refits."""
    if "leave_one_out" not in results._cache:
        fitted = results._fitted
        units = range(fitted.definition.likelihood.unit_of_group.max() + 1)
        if (hours := len(units) * fitted.packed.n_rows * _SECONDS_A_ROW / 3600) > 0.25:
            warn(
                f"The jackknife refits {fitted.packed.n_rows:,} rows {len(units):,} "
                f"times, which may take {hours:.1f} hours on one core. n_jobs=-1 uses "
                "every core."
            )
        refitter = Refitter.from_fit(fitted)
        found = in_batches(
            refitter.without, units, n_jobs, progress, "Jackknife", refitter.batch
        )
        results._cache["leave_one_out"] = found
    return results._cache["leave_one_out"]


def _replicates(
    imputer: Imputer,
    ancova: Ancova,
    unit: Array,
    refits: list[tuple[int, Parameters | None]],
) -> list[Array]:
    """Repeat the analysis without each of some units; NaN where the refit failed."""
    out = []
    for left_out, params in refits:
        kept = unit != left_out
        y = None if params is None else imputer.complete(params)
        if y is None or not np.isfinite(y[kept]).all():
            out.append(np.full((2, ancova.n_effects, len(ancova.design)), np.nan))
        else:
            out.append(ancova.effects(y, kept))
    return out


def _jackknife_cov(replicates: Array, count: int) -> Array:
    """Return the covariance (2, 2, arms, visits), from some of ``count`` replicates."""
    if len(replicates) < max(count / 2, 2):
        return np.full((2, *replicates.shape[1:]), np.nan)
    centred = replicates - replicates.mean(axis=0)
    products = np.einsum("riav,rjav->ijav", centred, centred)
    return products / (len(replicates) - 1) * (count - 1) ** 2 / count


def _notes(
    fitted: FittedModel, imputer: Imputer, covariates: list[str], data: Any
) -> list[str]:
    """Say how the table was made, and what the reader might not expect."""
    design = fitted.design
    adjusted = f", adjusted for {', '.join(covariates)}" * bool(covariates)
    tests = "over subjects, and the tests are z tests"
    if design.outer:
        tests = f"over the levels of {design.outer[0].name}, and the tests are t tests"
    notes = [
        f"Missed visits have their conditional means under the {fitted.spec.family} "
        f"fit. Each visit has its own regression on the arm{adjusted}. The standard "
        f"errors are from a jackknife {tests}."
    ]
    if imputer.assume != "mar" and imputer.spread_depends_on_arm:
        notes.append("Visits after dropout follow the reference arm's covariance.")
    if fitted.packed.rows.censored.any():
        notes.append("Censored values have their conditional means too.")
    if design.n_dropped and data is None:
        notes.append(
            f"The fit left out {design.n_dropped:,} incomplete rows, and a subject who "
            "has no other rows is not counted. Pass data= to include such subjects."
        )
    return notes
