"""The skew-t fit against smf.mixedlm, on simulated trials.

    python -m benchmarks.why_it_matters

Every scenario has the visits, the fixed effects and the variances of
``datasets.schizophrenia_simulated``. Only the shapes of the distributions differ:

skew-t      that simulator itself, so the model is right
lognormal   lognormal effects, and stray rows; outside the model's family
stray rows  normal effects, and stray rows; outside the model's family
Gaussian    normal effects and errors

A row strays with probability 0.05, alone, and its error is then 5 times as large.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from scipy import stats

import cfst_mixed as cm

from .runner import Runner

SAMPLES = 300
FORMULA = "y ~ x + I(x**2) + nt + x:nt"
TRUE = cm.datasets.true_params("schizophrenia_simulated")
TERMS = {"x:nt": "treatment on slope", "nt": "treatment on level", "x": "mean slope"}
BETA = pd.Series(TRUE["beta"], ["Intercept", "x", "I(x ** 2)", "nt", "x:nt"])
# The effects before they are standardised, and the share of stray rows.
SCENARIOS = {
    "skew-t": None,
    "lognormal": (stats.lognorm(0.75), 0.05),
    "stray rows": (stats.norm(), 0.05),
    "Gaussian": (stats.norm(), 0.0),
}
STRAY = 5.0


def trial(scenario, sample, n_groups=118):
    """Return one simulated trial, with its true effects in ``b0`` and ``b1``."""
    rng = np.random.default_rng([5, list(SCENARIOS).index(scenario), sample])
    data = cm.datasets.schizophrenia_simulated(n_groups, rng, effects=True)
    if SCENARIOS[scenario] is None:
        return data
    (distribution, share), nu = SCENARIOS[scenario], TRUE["nu"]
    root = np.linalg.cholesky(cm.cfust([0, 0], TRUE["D"], TRUE["Delta"], nu).cov())
    b = (
        (distribution.rvs((n_groups, 2), random_state=rng) - distribution.mean())
        / distribution.std()
        @ root.T
    )
    b0, b1 = b[data["id"] - 1].T
    size = np.where(rng.random(len(data)) < share, STRAY, 1.0)
    variance = TRUE["sigma2"] * nu / (nu - 2) / (1 + share * (STRAY**2 - 1))
    x, nt = data["x"], data["nt"]
    fixed = np.column_stack([x**0, x, x**2, nt, x * nt]) @ BETA
    errors = rng.normal(0, size * np.sqrt(variance))
    return data.assign(b0=b0, b1=b1, y=fixed + b0 + b1 * x + errors)


def one_fit(mixedlm, scenario, sample):
    data = trial(scenario, sample)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the tables count the fits that fail
        model = mixedlm(FORMULA, data, groups="id", re_formula="~x")
        own = {"cov_type": "observed"} if isinstance(model, cm.CFSTMixedLM) else {}
        res = model.fit(**own)
        ends = res.conf_int()
    rows = [
        {
            "quantity": label,
            "error": res.params[term] - BETA[term],
            "square": (res.params[term] - BETA[term]) ** 2,
            "covers": float(ends.loc[term, 0] <= BETA[term] <= ends.loc[term, 1]),
            "width": ends.loc[term, 1] - ends.loc[term, 0],
        }
        for term, label in TERMS.items()
    ]
    true = data.groupby("id")[["b0", "b1"]].first()
    errors = np.array([res.random_effects[g] for g in true.index]) - true.to_numpy()
    rows += [
        {"quantity": label, "error": error.mean(), "square": np.mean(error**2)}
        for label, error in zip(["own level", "own slope"], errors.T, strict=True)
    ]
    return [row | {"converged": bool(res.converged)} for row in rows]


# Our normal family shows whether a gap comes from the model or from an optimiser.
FITS = {
    "smf.mixedlm": smf.mixedlm,
    "normal": partial(cm.mixedlm, family="normal"),
    "skew-t": cm.mixedlm,
}


def against(own, base):
    """Summarise one fit's errors, and their size beside those of the base fit."""
    ours, theirs = own["square"].to_numpy(), base["square"].to_numpy()
    ratio = np.sqrt(ours.mean() / theirs.mean())
    # The delta method, on pairs: both fits see the same samples.
    ratio_se = ratio / 2 * stats.sem(ours / ours.mean() - theirs / theirs.mean())
    return {
        "samples": len(own),
        "converged": own["converged"].sum(),
        "bias": own["error"].mean(),
        "bias_se": own["error"].sem(),
        "rmse": np.sqrt(ours.mean()),
        "ratio": ratio,
        "ratio_se": ratio_se,
        "coverage": own["covers"].mean(),
        "coverage_se": own["covers"].sem(),
        "width": own["width"].mean(),
    }


def collect(runner, scenario, fit):
    part = f"matters_{fit}_{scenario}".replace(" ", "_")
    return runner.collect(part, partial(one_fit, FITS[fit], scenario), SAMPLES)


def run(runner):
    table = {}
    for scenario in SCENARIOS:
        found = {fit: collect(runner, scenario, fit) for fit in FITS}
        for quantity, base in found["smf.mixedlm"].groupby("quantity", sort=False):
            for fit, rows in found.items():
                own = rows[rows["quantity"] == quantity]
                table[scenario, quantity, fit] = against(own, base)
    table = pd.DataFrame.from_dict(table, orient="index")
    runner.save("why_it_matters", table.rename_axis(["scenario", "quantity", "fit"]))


if __name__ == "__main__":
    run(Runner.from_command_line(__doc__))
