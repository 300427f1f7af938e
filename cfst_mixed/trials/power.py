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
from ..core.conditional.simulate import simulate
from ..core.data.rows import Rows
from ..core.estimation.nearby import renumbered
from ..core.fitter import Fit
from ..core.likelihood.packed import PackedData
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
from ..inference.refitting import Refitter, estimable, refit
from ..inputs import options
from ..inputs.reading.text import few
from ..tables import ReportFrame

_MOST_ROWS = 5_000_000  # of one simulated trial
_MOST_SIZES = 1000
_MOST_DRAWS_OF_DESIGN = 20  # to find groups from which every effect can be estimated


@dataclass(frozen=True, eq=False)
class _Hypothesis:
    """Linear constraints ``matrix @ β = null``, in independent rows."""

    matrix: Array
    null: Array
    alternative: str

    @classmethod
    def of(cls, results: Estimates, hypothesis: Any, alternative: str) -> _Hypothesis:
        options.choice(alternative, ("two-sided", "larger", "smaller"), "alternative")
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


def power(
    self: Estimates,
    hypothesis: Any,
    n_groups: Any = None,
    nsim: int = 1000,
    alpha: float = 0.05,
    rng: Any = None,
    *,
    alternative: str = "two-sided",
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
    hypothesis : str, array_like or tuple
        The null hypothesis about the fixed effects, as for `t_test`: for example
        ``"t:arm = 0"``. Several constraints are tested jointly.
    n_groups : int or list of int, optional
        The numbers of subjects, over all arms. The default is the fit's. Centres stay
        as many as they are, and get more or fewer subjects.
    nsim : int
        The number of trials of each size.
    alpha : float
        The level of the test.
    rng : int or numpy.random.Generator, optional
        The seed.
    alternative : {"two-sided", "larger", "smaller"}
        With a margin in the hypothesis, a one-sided test is one of non-inferiority.
    fe_params : dict or Series, optional
        True values for some fixed effects, by name, such as the smallest effect that
        would matter. The others keep their estimates.
    n_jobs, progress : optional
        The number of joblib workers and whether to show a bar, as for `bootstrap`.

    Returns
    -------
    DataFrame
        A row for each size. ``power`` is the share of significant trials, and
        ``power_se`` its Monte Carlo error. ``gaussian_power`` and ``gaussian_se`` are
        those of the Gaussian model on the same trials, by REML with Satterthwaite's
        test; for a Gaussian fit they repeat the first two. ``n_failed`` counts the
        trials in which a fit failed, which then counts as not significant.
    """
    fitted = self._fitted
    packed, sizes = fitted.packed, _sizes(n_groups, fitted)
    test = _Hypothesis.of(self, hypothesis, alternative)
    nsim, alpha = options.replicates(nsim, "nsim"), options.level(alpha)
    truth = _truth(fitted, fe_params)
    refitter = replace(Refitter.from_fit(fitted), params=truth)
    if fe_params is None:
        refitter = refitter.with_shortcut(fitted.fit)
    cov_type = fitted.fit.cov_type
    if cov_type == automatic(packed) and not fitted.fit.cov_type_named:
        cov_type = "auto"  # which may choose otherwise at another size
    task = partial(_one_trial, refitter, test, str(cov_type), _kinds(packed.rows, test))
    # A size has the same trials whichever other sizes are asked for.
    seed, pvalues = int(np.random.default_rng(rng).integers(2**63)), []
    for size in sizes:
        own, label = partial(task, size), f"Power, {size} groups"
        pvalues.append(replicate(own, nsim, [seed, size], n_jobs, progress, label))
    found = (np.array(pvalues) < alpha).mean(axis=1)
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
    note = (
        f"The share of {nsim:,} simulated trials in which the {sides} test at the "
        f"level {alpha:g} is significant, with its Monte Carlo error. The trials come "
        f"from the {fitted.spec.family} fit, which is taken as the truth."
    )
    if len(test.matrix) == 1:
        effect = (test.matrix @ truth.beta[0]).item()
        note += f" In it the tested effect is {effect:.4g}."
    if choice_of(fitted.fit) is not None:
        note += (
            " Each is analysed with the model that auto_mixedlm chose, as if the "
            "protocol named it: the choice is not repeated, and no error is widened."
        )
    return ReportFrame.of(table, pd.Index(sizes, name="n_groups"), [note, *doubts])


def _sizes(n_groups: Any, fitted: FittedModel) -> list[int]:
    packed = fitted.packed
    if n_groups is None:
        return [packed.n_groups]
    listed = n_groups if pd.api.types.is_list_like(n_groups) else [n_groups]
    options.count(len(listed), "The number of sizes in n_groups", 1, _MOST_SIZES)
    most = max(_MOST_ROWS * packed.n_groups // packed.n_rows, packed.n_groups)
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


def _kinds(rows: Rows, test: _Hypothesis) -> Array:
    """Rank the groups by which columns of X they have, with the tested ones first.

    Groups in one arm, and then groups with the same visits, have neighbouring ranks.
    """
    has = np.add.reduceat(rows.X[rows.order] != 0, rows.first) > 0
    order = np.argsort(~test.matrix.any(axis=0), kind="stable")
    return np.unique(has[:, order], axis=0, return_inverse=True)[1].ravel()


def _design(
    packed: PackedData, kinds: Array, size: int, rng: np.random.Generator
) -> PackedData:
    """Draw groups by systematic sampling, which keeps the proportions of each kind."""
    order = np.lexsort((rng.random(len(kinds)), kinds))
    steps = (rng.random() + np.arange(size)) * len(kinds) / size
    rows = packed.rows.take_groups(order[steps.astype(int)])
    return packed.with_rows(renumbered(rows))


def _one_trial(
    refitter: Refitter,
    test: _Hypothesis,
    cov_type: str,
    kinds: Array,
    size: int,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """Return the p-values of the model's own test and of the Gaussian one."""
    for _ in range(_MOST_DRAWS_OF_DESIGN):
        if estimable(
            trial := _design(refitter.packed, kinds, size, rng), refitter.packed
        ):
            break
    else:
        return np.nan, np.nan
    trial = trial.with_response(simulate(trial, refitter.params, rng))
    own = test.pvalue(refitter.fit(trial, cov_type))
    if trial.layout.normal:
        return own, own
    gaussian = trial.gaussian().shared()
    if not gaussian.gaussian_rows:  # censored rows leave only maximum likelihood
        return own, test.pvalue(refit(gaussian, (), False, "auto"))
    gaussian = replace(gaussian, reml=True)
    return own, test.pvalue(refit(gaussian, (), False, "satterthwaite"))
