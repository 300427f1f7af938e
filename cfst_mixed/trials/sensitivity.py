"""The treatment effect under a stated assumption about the subjects who left."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..caller import warn
from ..core.data.rows import Rows
from ..core.numerics.linalg import Array
from ..core.parts.parameters import Parameters
from ..core.uncertainty.rules import check_units
from ..fitted.estimates import Estimates
from ..fitted.fitted_model import FittedModel
from ..fitted.progress import in_batches
from ..inference.coefficients import cautions
from ..inference.refitting import Refitter
from ..inputs import options
from ..inputs.assembly.design import Design
from ..inputs.formulas.matching import places
from ..inputs.reading import columns
from ..inputs.reading.text import few
from .imputation import ASSUMPTIONS, Ancova, Imputer
from .missed_rows import (
    CompletedColumn,
    all_rows,
    has_response,
    model_columns,
    outside_the_fit,
    with_responses,
)
from .schedule import Schedule, Source
from .sensitivity_results import DropoutSensitivity, read_delta

# Of one refit with its imputation, as measured: in general, and for a Gaussian model
# whose likelihood depends only on sums.
_SECONDS_A_ROW, _FROM_SUMS = 1e-5, 1e-7


def dropout_sensitivity(
    self: Estimates,
    arm: str,
    visit: str,
    reference: Any,
    assume: str | Mapping[Any, str] | pd.Series = "mar",
    delta: Any = 0,
    covariates: Sequence[str] | str = (),
    *,
    data: Any = None,
    retrieved: bool | None = None,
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
        The columns that hold each subject's randomized arm and each row's planned
        visit. The subjects are the model's groups. A missed visit needs no row.
    reference : label
        The control arm.
    assume : {"mar", "jump-to-reference", "copy-reference", "copy-increments"}
        The mean of a subject who left an arm other than the reference. It is their
        own arm's throughout (missing at random); the reference arm's after their last
        visit; the reference arm's throughout; or their own arm's up to their last
        visit, changing from there as the reference arm's does. A gap before the last
        visit is always missing at random. For an assumption by subject, name a column
        of the fit's frame or of ``data``, or give a dict or a Series by subject. Only
        those who left an arm other than the reference need one.
    delta : float, list of float, or dict
        What is added to the values that are imputed after dropout, in the arms other
        than the reference, on the scale of the model's response. A dict gives a number
        for each arm, the reference included, and 0 for those that it omits. One
        jackknife serves any number of values.
    covariates : list of str
        Columns to adjust for at each visit. Text and categories enter as factors, and
        numbers as linear terms.
    data : DataFrame, optional
        Rows for missed visits, which may be among the rows of the whole file. They
        give covariates that change over time, and add the subjects who have no
        observed visit. The rows that the fit dropped for a missing value do the same.
    retrieved : bool, optional
        What to do with responses that are in those rows but not in the fit. True takes
        them as observed after the subject stopped treatment, which was after their last
        row in the fit. They then stay in the analysis, and the subject's missed visits
        are imputed given them too. False replaces them by imputed values, and so does
        the default, with a warning.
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
    Retrieved values change neither the estimates nor the effects of the centres.

    Examples
    --------
    >>> found = res.dropout_sensitivity(
    ...     "arm", "week", "placebo", "jump-to-reference", covariates=["base"]
    ... )  # doctest: +SKIP
    >>> found.summary_frame(), found.tipping_point()  # doctest: +SKIP
    """
    fitted, design = self._fitted, self._fitted.design
    retrieved = options.optional_flag(retrieved, "retrieved")
    names: list[Any] = [] if covariates is None else [covariates]
    if pd.api.types.is_list_like(covariates):
        names = list(covariates)
    design.require_rows()
    if design.formulas is None:
        raise ValueError(
            "dropout_sensitivity needs a formula to build the rows of missed visits, "
            "and this model was made from arrays. Build it with mixedlm()."
        )
    needed = {name: False for name in names if isinstance(name, str)}
    needed |= model_columns(fitted)
    schedule = Schedule.of(design, arm, visit, reference, data, needed)
    delta, each = read_delta(delta, schedule.arms), _assumptions(assume, schedule)
    rows, layout = all_rows(fitted, schedule)
    unit = _units(fitted, schedule, rows)
    kept, omissions = _retrieved(fitted, schedule, retrieved, data)
    rows = with_responses(rows, design, schedule, kept)
    imputer = Imputer(fitted.packed, fitted.fit.params, schedule, rows, layout, each)
    _check_means(imputer, design.x_names, arm)
    _check_strata(imputer)
    ancova = Ancova.of(schedule, names, imputer.missing)
    (estimate,) = _replicates(imputer, ancova, unit, [(-1, fitted.fit.params)])

    refits = _leave_one_out(self, n_jobs, progress)
    # A subject who was never seen has no part in the fit.
    refits = refits + [fitted.fit.params] * (unit.max() + 1 - len(refits))
    task, items = partial(_replicates, imputer, ancova, unit), list(enumerate(refits))
    found = in_batches(task, items, n_jobs, progress, "Imputation", imputer.batch)
    replicates = np.array(found)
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
    for_all = isinstance(assume, str) and assume in ASSUMPTIONS
    return DropoutSensitivity(
        assume=assume if for_all else pd.Series(each, schedule.subjects, name="assume"),
        delta=delta,
        reference=schedule.arms[schedule.reference],
        dropouts=schedule.dropouts(imputer.missing),
        failed=lost,
        _arms=schedule.arms.delete(schedule.reference),
        _visits=schedule.visits,
        _response=design.y_name,
        _estimate=estimate,
        _cov=_jackknife_cov(replicates[~failed], len(failed)),
        _df=len(failed) - 1 if design.outer else np.inf,
        _notes=(*_notes(fitted, imputer, names), *omissions, *doubts),
        _leavers=Counter(each[schedule.left_treatment].tolist()),
    )


def _assumptions(assume: Any, schedule: Schedule) -> Array:
    """Return each subject's assumption. It is "mar" for those who need none."""
    subjects, sources = schedule.subjects, schedule.sources
    if isinstance(assume, str) and assume in ASSUMPTIONS:
        return np.full(len(subjects), assume)
    if isinstance(assume, Mapping | pd.Series):
        labels = columns.vector(list(assume.keys()), "assume").rename("assume")
        subject, words = places(labels, subjects), [word for _, word in assume.items()]
        if (other := (subject < 0) & (places(labels, schedule.uncounted) < 0)).any():
            raise ValueError(
                f"assume names {few(labels[other].unique())}, but must be "
                f"indexed by the subjects of this analysis: {few(subjects)}."
            )
    elif isinstance(assume, str) and (own := [s for s in sources if assume in s.table]):
        subject = np.concatenate([source.subject for source in own])
        words = [word for source in own for word in source.table[assume]]
    else:
        shown = repr(assume) if np.isscalar(assume) else f"a {type(assume).__name__}"
        raise ValueError(
            f"assume must be one of {few(ASSUMPTIONS, 4)}, the name of a column, or a "
            f"mapping from subject to assumption, not {shown}."
        )
    found = dict[int, str]()
    for i, word in zip(subject, words, strict=True):
        if i < 0 or pd.isna(word) is True or str(word).strip() == "":
            continue
        if not isinstance(word, str) or word not in ASSUMPTIONS:
            what = f"The assumption of the subject {few(subjects[[i]])}"
            options.choice(word, ASSUMPTIONS, what)
        if found.setdefault(i, word) != word:
            raise ValueError(
                f"The subject {few(subjects[[i]])} has two assumptions, {found[i]!r} "
                f"and {word!r}. Give one for all of a subject's rows."
            )
    if lacking := sorted({*np.flatnonzero(schedule.left_treatment)} - {*found}):
        raise ValueError(
            f"assume gives no assumption for the subject(s) {few(subjects[lacking])}, "
            f"who left a treated arm. Give each one of {few(ASSUMPTIONS, 4)}."
        )
    return np.array([found.get(i, "mar") for i in range(len(subjects))])


def _retrieved(
    fitted: FittedModel, schedule: Schedule, retrieved: bool | None, data: Any
) -> tuple[list[Source], list[str]]:
    """Return the other rows whose responses stay, and notes on what is left out."""
    design, notes = fitted.design, []
    outside = outside_the_fit(design, schedule)
    if lost := schedule.uncounted:
        notes.append(
            f"{len(lost):,} subject(s) have no row in the fit and are not counted: "
            f"{few(list(lost))}. Their {few(sorted(set(lost.values())))} is missing, "
            "or has a level that the fit lacks."
        )
        warn(f"{notes[-1]} If they were randomized, correct that and refit.")
    if design.n_dropped and design.dropped is None and data is None:
        notes.append(
            f"The fit left out {design.n_dropped:,} incomplete rows, which its file "
            "does not hold. A subject who has no other rows is not counted."
        )
        warn(f"{notes[-1]} Refit, or pass data= to include such subjects.")
    if count := sum(len(source.table) for source in outside):
        fate = "kept as retrieved" if retrieved else "replaced by imputed ones"
        notes.append(f"{count:,} observed value(s) that are not in the fit are {fate}.")
        if retrieved is None:
            warn(
                f"{notes[-1]} Pass retrieved=True to keep them in the analysis, or "
                "retrieved=False if they are to be replaced."
            )
    elif retrieved and (
        data is None or not has_response(design, schedule.sources[1].table).any()
    ):
        raise ValueError(
            f"retrieved=True needs data= with the values of {design.y_name} that were "
            "left out of the fit."
        )
    return outside if retrieved else [], notes


def _units(fitted: FittedModel, schedule: Schedule, rows: Rows) -> Array:
    """Return what the jackknife leaves out with each subject: them, or their centre."""
    unit = fitted.definition.likelihood.unit_of_group
    instead = "fixed effects for the factors above or across the subjects"
    check_units(unit, "The jackknife of dropout_sensitivity", instead)
    unit = _with_never_seen(unit, fitted.design, schedule, rows)
    for code, label in enumerate(schedule.arms):
        if len(set(unit[schedule.arm == code])) < 2:
            raise ValueError(
                f"The arm {few([label])} has only one subject or centre, so the "
                "jackknife cannot leave it out. Drop that arm, or merge two."
            )
    return unit


def _with_never_seen(
    unit: Array, design: Design, schedule: Schedule, rows: Rows
) -> Array:
    """Put those who were never seen in their centre's unit, or else in a new one."""
    fit, new = design.require_rows(), np.arange(len(schedule.subjects))
    if design.outer:
        top = min(design.outer, key=lambda factor: len(factor.labels)).grouping
        name = top.factors[-1].columns[0]  # type: ignore[union-attr]
        centre = CompletedColumn.of(schedule, schedule.column(name, name), name)
        new = columns.factorize(centre.values)[0][centre.own[:, 0]]
    found = np.append(unit, np.full(len(new) - len(unit), -1))
    for old, every in zip(fit.outer, rows.outer, strict=True):
        of_level = np.full(old.code.max() + 2, -1)
        of_level[old.code] = unit[fit.group]
        level = every.code[: schedule.row.size : len(schedule.visits)]
        found = np.where(found < 0, of_level[level], found)
    found[found < 0] = unit.max() + 1 + pd.factorize(new[found < 0])[0]
    return found


def _check_means(imputer: Imputer, names: Sequence[str], arm: str) -> None:
    """Warn if the formula hides the arm, or lacks it."""
    hidden = list(compress(names, imputer.columns_beyond_the_reference()))
    if hidden and imputer.switches.any():
        warn(
            f"In {few(hidden, 5)}, some treated subjects who left have values that the "
            "reference arm never has, and they keep those when they take its "
            f"mean. If a column combines {arm!r} with another variable, the result is "
            f"wrong: write that interaction in the formula, as in 'x * {arm}', and "
            "refit."
        )
    elif not (hidden or imputer.mean_depends_on_arm):
        warn(
            f"The model's fixed effects do not depend on {arm!r}, so the missed visits "
            "are imputed as if there were no treatment effect. Add it to the formula."
        )


def _check_strata(imputer: Imputer) -> None:
    """Refuse strata, such as arm by sex, that have no match in the reference arm."""
    schedule, stratum = imputer.schedule, imputer.rows.stratum
    if imputer.switches.any() and stratum is not None:
        in_reference = stratum.reshape(2, *schedule.row.shape)[1]
        control = in_reference[~schedule.treated]
        if not np.isin(in_reference[imputer.switches], control).all():
            assume = few(np.unique(imputer.assume[imputer.switches]).tolist())
            raise ValueError(
                f"assume={assume} needs the reference arm's covariance, but "
                "that arm has several strata, and a treated subject is in none of "
                "them. Use the arm itself as strata, or strata that all arms share."
            )


def _leave_one_out(
    results: Estimates, n_jobs: int | None, progress: bool | None
) -> list[Parameters | None]:
    """Refit without each independent unit. All assumptions share these refits."""
    if "leave_one_out" not in results._cache:
        fitted = results._fitted
        likelihood = fitted.definition.likelihood
        units = range(likelihood.unit_of_group.max() + 1)
        seconds = _FROM_SUMS if likelihood.solved else _SECONDS_A_ROW
        if (hours := len(units) * fitted.packed.n_rows * seconds / 3600) > 0.25:
            warn(
                f"The jackknife refits {fitted.packed.n_rows:,} rows {len(units):,} "
                f"times, which may take {hours:.1f} hours on one core. n_jobs=-1 uses "
                "every core."
            )
        refitter = Refitter.from_fit(fitted)
        results._cache["leave_one_out"] = in_batches(
            refitter.without, units, n_jobs, progress, "Jackknife", refitter.batch
        )
    return results._cache["leave_one_out"]


def _replicates(
    imputer: Imputer,
    ancova: Ancova,
    unit: Array,
    refits: list[tuple[int, Parameters | None]],
) -> list[Array]:
    """Repeat the analysis without each of some units; NaN where the refit failed."""
    fits = [imputer.params if params is None else params for _, params in refits]
    y = imputer.complete(Parameters.join(fits))
    out = ancova.effects(y, [np.flatnonzero(unit == own) for own, _ in refits])
    out[[params is None for _, params in refits]] = np.nan
    return list(out)


def _jackknife_cov(replicates: Array, count: int) -> Array:
    """Return the covariance of `Ancova.effects`, from some of ``count`` replicates."""
    if len(replicates) < max(count / 2, 2):
        return np.full((replicates.shape[1], *replicates.shape[1:]), np.nan)
    centred = replicates - replicates.mean(axis=0)
    products = np.einsum("riav,rjav->ijav", centred, centred)
    return products / (len(replicates) - 1) * (count - 1) ** 2 / count


def _notes(fitted: FittedModel, imputer: Imputer, covariates: list[str]) -> list[str]:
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
    if imputer.switches.any() and imputer.spread_depends_on_arm:
        notes.append("Visits after dropout follow the reference arm's covariance.")
    if imputer.rows.censored.any():
        notes.append("Censored values have their conditional means too.")
    return notes
