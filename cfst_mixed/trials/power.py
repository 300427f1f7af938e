"""The power of a new trial, by simulation from a fit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc, stdtr
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..caller import warn
from ..core.fitter import Fit
from ..core.numerics.linalg import Array
from ..core.parts.parameters import Parameters
from ..core.uncertainty.freedom import Uncertainty
from ..core.uncertainty.rules import automatic
from ..fitted.estimates import Estimates
from ..fitted.fitted_model import FittedModel
from ..fitted.model_choice import choice_of
from ..fitted.progress import replicate
from ..inference import wald
from ..inference.coefficients import cautions
from ..inference.refitting import Refitter, refit
from ..inputs import options
from ..inputs.reading.text import few
from ..marginal.multiplicity import ALTERNATIVES
from ..tables import ReportFrame
from .arms import Arms
from .assignments import Assignments
from .new_trials import NewTrial, NewTrials, apart, kinds_of, resized, units_of
from .randomization import FAMILIES, Pair
from .randomization_results import ArmTest
from .sample_size import checked_effect, planned

_MOST_ROWS = 5_000_000  # of one simulated trial
_MOST_SIZES = 1000
_REJECTED_ASSIGNMENTS = 20  # with at least so many, sampling them costs little power


@dataclass(frozen=True, eq=False)
class _Hypothesis:
    """Linear constraints ``matrix @ β = null``, in independent rows."""

    matrix: Array
    null: Array
    alternative: str

    @classmethod
    def of(cls, results: Estimates, hypothesis: Any, alternative: str) -> _Hypothesis:
        names, p = results._fitted.names, results.k_fe
        if isinstance(hypothesis, str) and hypothesis in names:
            hypothesis = {hypothesis: 0}
        matrix, _, null = wald._constraints(results, hypothesis)
        if (others := matrix[:, p:].any(axis=0)).any():
            raise ValueError(
                "power tests fixed effects, but the hypothesis involves "
                f"{few(np.array(names[p:])[others])}."
            )
        inner = matrix[:, :p] @ results._fitted.packed.rescaling.to_x
        sizes = np.linalg.norm(inner, axis=1, keepdims=True)
        if np.linalg.matrix_rank(inner / (sizes + (sizes == 0))) < len(matrix):
            raise ValueError(
                "Some constraints of the hypothesis follow from the others. Drop them."
            )
        if alternative != "two-sided" and len(matrix) > 1:
            raise ValueError(
                f"alternative={alternative!r} needs a hypothesis of one constraint, "
                f"not {len(matrix)}."
            )
        return cls(matrix[:, :p], null, alternative)

    def pvalue(self, fit: Fit | None) -> float:
        """Return the p-value of a fit's Wald test, or NaN if it has none."""
        matrix, (count, p) = self.matrix, self.matrix.shape
        if fit is None or not np.isfinite(cov := fit.cov[:p, :p]).all():
            return np.nan
        uncertainty = Uncertainty(cov, fit.freedom)
        miss, cov = matrix @ fit.params.beta[0] - self.null, matrix @ cov @ matrix.T
        if count > 1:
            scale, df = uncertainty.joint(matrix)
            value = scale * miss @ np.linalg.solve(cov, miss)
            return (
                chdtrc(count, value)
                if df == np.inf
                else fdtrc(count, df, value / count)
            )
        t, df = miss[0] / np.sqrt(cov[0, 0]), uncertainty.df(matrix)[0]
        if self.alternative == "two-sided":
            return 2 * stdtr(df, -abs(t))
        return stdtr(df, -t if self.alternative == "larger" else t)


@dataclass(frozen=True, eq=False)
class _Randomized:
    """The combined randomization test of one arm, in new trials."""

    pair: Pair  # of all the fit's groups, since any may be assigned to that arm
    arms: tuple[int, int]  # the control and the treated one
    of_group: Array
    alternative: str
    nperm: int

    def pvalue(self, trials: NewTrials, new: NewTrial, rng: Any) -> float:
        """Return its p-value, or NaN if no family's fit converges."""
        arm = self.of_group[new.groups] if new.arm is None else new.arm
        inside, blind = np.flatnonzero(np.isin(arm, self.arms)), self.pair.trial
        groups, draw = new.groups[inside], new.draw[inside]
        own = new.packed.rows.take_groups(inside)
        rows = trials.take(blind.rows, groups, draw)
        rows = replace(rows, y=own.y, lower=own.lower, upper=own.upper)
        cluster = apart(blind.cluster, trials.unit, groups, draw)
        effect = blind.effect[blind.rows.rows_of(groups)]
        trial = replace(blind, rows=rows, effect=effect, cluster=cluster)
        treated = np.bincount(cluster, arm[inside] == self.arms[1]) > 0
        seed = int(rng.integers(2**63))
        assignments = Assignments(treated, 0 * treated, self.nperm, seed)
        layouts = {name: resized(a, rows) for name, a in self.pair.layouts.items()}
        found = ArmTest.of(trial, layouts, assignments)
        return np.nan if found is None else found.combined(self.alternative)[1]


def power(
    self: Estimates,
    hypothesis: Any = None,
    n_groups: Any = None,
    nsim: int = 1000,
    alpha: float = 0.05,
    rng: Any = None,
    *,
    arm: str | None = None,
    effect: float | None = None,
    at: Any = None,
    trend: str | None = None,
    control: Any = None,
    alternative: str = "two-sided",
    unit: str | None = None,
    kind: str = "parametric",
    test: str = "wald",
    fe_params: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Simulate new trials from the fit, and count how often a test is significant.

    Each new subject copies the covariates and the missed visits of one of the fit's
    groups, and the arms keep their proportions. Each trial is analysed with this
    model and its ``cov_type``, and also with the Gaussian model.

    Parameters
    ----------
    hypothesis : str, array_like or tuple, optional
        In place of ``arm``, a null hypothesis about the fixed effects, as for
        `t_test`: for example ``"t:arm = 0"``. Several constraints are tested jointly.
    n_groups : int or list of int, optional
        The numbers of subjects, over all arms. The default is the fit's. Centres stay
        as many as they are, and get more or fewer subjects, unless ``unit`` names them.
    nsim : int
        The number of trials of each size.
    alpha : float
        The level of the test.
    rng : int or numpy.random.Generator, optional
        The seed.
    arm, at, trend, control : optional
        The comparison to test, as for `sample_size`.
    effect : float, optional
        Its true value. The arms otherwise differ as little as they can, so 0 removes
        every term of the arm, and gives the type I error. The default is the estimate.
    alternative : {"two-sided", "larger", "smaller"}
        With a margin in the hypothesis, a one-sided test is one of non-inferiority.
    unit : str, optional
        A factor above the subjects, such as the school. ``n_groups`` then counts its
        levels, each of which has the subjects of one of the fit's.
    kind : {"parametric", "groups"}
        Simulate the responses from the fit; or draw the fit's real subjects, less the
        fitted effect of the arm, and assign the arm afresh. That assumes no
        distribution, and repeats subjects only in a trial larger than the fit's.
    test : {"wald", "randomization"}
        The model's own test, or the combined one of `randomization_test`.
    fe_params : dict or Series, optional
        True values for some fixed effects, by name, such as the smallest effect that
        would matter, in place of ``effect``. The others keep their estimates.
    n_jobs, progress : optional
        The number of joblib workers and whether to show a bar, as for `bootstrap`.

    Returns
    -------
    DataFrame
        A row for each size. ``power`` is the share of significant trials, and
        ``power_se`` its Monte Carlo error. ``gaussian_power`` and ``gaussian_se`` are
        those of the Gaussian model on the same trials, by REML with Satterthwaite's
        test; for a Gaussian fit they are those of its own test. ``n_failed`` counts the
        trials in which a fit failed, which then counts as not significant.
    """
    fitted, design = self._fitted, self._fitted.design
    options.choice(alternative, ALTERNATIVES, "alternative")
    options.choice(kind, ("parametric", "groups"), "kind")
    options.choice(test, ("wald", "randomization"), "test")
    nsim, alpha = options.replicates(nsim, "nsim"), options.level(alpha)
    of_arm = {"effect": effect, "at": at, "trend": trend, "control": control}
    given = [name for name, value in of_arm.items() if value is not None]
    given += ["kind='groups'"] * (kind == "groups")
    given += ["test='randomization'"] * (test == "randomization")
    _check_arguments(hypothesis, arm, given, fe_params)
    units, truth = units_of(design, unit), _truth(fitted, fe_params)
    sizes, cov_type = _sizes(n_groups, fitted, units.max() + 1), fitted.fit.cov_type
    if cov_type == automatic(fitted.packed) and not fitted.fit.cov_type_named:
        cov_type = "auto"  # which may choose otherwise at another size
    if arm is None:
        null, tested = (
            _Hypothesis.of(self, hypothesis, alternative),
            "the tested effect",
        )
    else:
        arms = Arms.of(design, "power", arm, at, trend, control)
        treated = planned(fitted, arms)[0]
        row, tested = (
            arms.fitted_part(arms.comparisons[treated]),
            arms.describe([treated]),
        )
        null = _Hypothesis(row[None], np.zeros(1), alternative)
        if effect is not None:
            beta = arms.with_effect(truth.beta[0], treated, checked_effect(effect))
            truth = truth.set(beta=beta[None])
        if fitted.table_uncertainty.cov_type != fitted.fit.cov_type:
            cov_type = fitted.table_uncertainty.cov_type  # as its contrast is tested
    trials = NewTrials(fitted.packed, truth, units, kinds_of(design, null.matrix))
    randomized = None
    if kind == "groups" or test == "randomization":
        # This also refuses a column that restates the arm, and so would not follow it.
        families = FAMILIES if test == "randomization" else ()
        pair = Pair.of(fitted, arms, treated, np.arange(len(units)), families)
        if kind == "groups":
            trials = trials.with_real_subjects(fitted, arms)
        if test == "randomization":
            nperm = max(999, round(_REJECTED_ASSIGNMENTS / alpha) - 1)
            both = arms.control, treated
            randomized = _Randomized(pair, both, arms.of_group, alternative, nperm)
    refitter = replace(Refitter.from_fit(fitted), params=truth)
    if truth is fitted.fit.params and (kind, test) == ("parametric", "wald"):
        refitter = refitter.with_shortcut(fitted.fit)
    task = partial(_one_trial, trials, refitter, null, str(cov_type), randomized)
    # A size has the same trials whichever other sizes are asked for.
    seed, pvalues = int(np.random.default_rng(rng).integers(2**63)), []
    for size in sizes:
        own, label = partial(task, size), f"Power, {size} groups"
        pvalues.append(replicate(own, nsim, [seed, size], n_jobs, progress, label))
    found = (np.array(pvalues) <= alpha).mean(axis=1)
    error = np.sqrt(found * (1 - found) / nsim)
    failed = np.isnan(pvalues).any(axis=2).sum(axis=1)
    doubts = cautions(fitted)
    if failed.any():
        doubts.append(
            f"A fit failed in {failed.sum()} of the {nsim * len(sizes)} simulated "
            f"trials, most often with {sizes[failed.argmax()]} groups. It counts as "
            "not significant."
        )
    if doubts:
        warn(" ".join(doubts), ConvergenceWarning)
    table = {
        "power": found[:, 0],
        "power_se": error[:, 0],
        "gaussian_power": found[:, 1],
        "gaussian_se": error[:, 1],
        "n_failed": failed,
    }
    sides = "two-sided" if alternative == "two-sided" else "one-sided"
    source = f"come from the {fitted.spec.family} fit, which is taken as the truth"
    if kind == "groups":
        source = "have the fit's own subjects, whose arms are assigned afresh"
    note = (
        f"The share of {nsim:,} simulated trials in which the {sides} "
        f"{'randomization ' * bool(randomized)}test at the level {alpha:g} is "
        f"significant, with its Monte Carlo error. The trials {source}."
    )
    if len(null.matrix) == 1:
        value = (null.matrix @ truth.beta[0]).item() if effect is None else effect
        note += f" In them {tested}{',' * bool(arm)} is {value:.4g}."
    if units.max() + 1 < len(units):
        note += f" n_groups counts the levels of {unit}."
    elif above := [factor.name for factor in design.outer if not factor.crossed]:
        note += (
            f" n_groups counts subjects, who share the fit's levels of {above[0]}. For "
            f"more of those, give unit={above[0]!r}."
        )
    if choice_of(fitted.fit) is not None and randomized is None:
        note += (
            " Each is analysed with the model that auto_mixedlm chose, as if the "
            "protocol named it: the choice is not repeated, and no error is widened."
        )
    return ReportFrame.of(table, pd.Index(sizes, name="n_groups"), [note, *doubts])


def _check_arguments(
    hypothesis: Any, arm: Any, given: list[str], fe_params: Any
) -> None:
    if (hypothesis is None) == (arm is None):
        raise ValueError(
            "power needs either a comparison, as in arm='arm', at={'week': 6}, "
            "effect=-3, or a hypothesis about the coefficients, and not both."
        )
    if arm is None and given:
        raise ValueError(f"{given[0]} needs arm= in place of a hypothesis.")
    if "effect" in given and fe_params is not None:
        raise ValueError("Give effect or fe_params, not both.")


def _sizes(n_groups: Any, fitted: FittedModel, count: int) -> list[int]:
    if n_groups is None:
        return [int(count)]
    listed = n_groups if pd.api.types.is_list_like(n_groups) else [n_groups]
    options.count(len(listed), "The number of sizes in n_groups", 1, _MOST_SIZES)
    most = max(_MOST_ROWS * count // fitted.packed.n_rows, count)
    return [options.count(size, "n_groups", 3, most) for size in listed]


def _truth(fitted: FittedModel, fe_params: Any) -> Parameters:
    """Return the estimates, with the caller's values for some fixed effects."""
    params, names = fitted.fit.params, fitted.design.x_names
    if fe_params is None:
        return params
    if not hasattr(fe_params, "keys"):
        raise ValueError("fe_params must be a dict or a Series of values by name.")
    if unknown := [name for name in dict(fe_params) if name not in names]:
        raise ValueError(
            f"fe_params names {few(unknown)}, but the fixed effects are "
            f"{few(names, 30)}."
        )
    values = dict(zip(names, params.beta[0], strict=True)) | dict(fe_params)
    beta = options.vector(list(values.values()), names, "fe_params")
    if not np.isfinite(beta).all():
        raise ValueError("fe_params must be finite.")
    return params.set(beta=beta[None])


def _one_trial(
    trials: NewTrials,
    refitter: Refitter,
    null: _Hypothesis,
    cov_type: str,
    randomized: _Randomized | None,
    size: int,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """Return the p-values of the test that was asked for, and of the Gaussian one."""
    if (new := trials.draw(size, rng)) is None:
        return np.nan, np.nan
    trial = new.packed
    if trial.layout.normal:
        gaussian = null.pvalue(refitter.fit(trial, cov_type))
    elif (simple := trial.gaussian().shared()).gaussian_rows:
        simple = replace(simple, reml=True)
        gaussian = null.pvalue(refit(simple, (), False, "satterthwaite"))
    else:  # censored rows leave only maximum likelihood
        gaussian = null.pvalue(refit(simple, (), False, "auto"))
    if randomized is not None:
        return randomized.pvalue(trials, new, rng), gaussian
    if trial.layout.normal:
        return gaussian, gaussian
    return null.pvalue(refitter.fit(trial, cov_type)), gaussian
