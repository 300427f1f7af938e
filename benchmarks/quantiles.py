"""Marginal quantiles and probabilities, against a Gaussian fit and the raw sample.

    python -m benchmarks.quantiles

Simulated trials have 120 subjects in two arms and five visits, with a random level and
slope. About 30% leave before the end, more often after a high value. The targets are
the deciles, the median and the share of responders in each arm at the last visit, and
the difference between the arms' shares. The effects are not skew-t, except when they
are Gaussian, where the fit is often at a limit of its shape.
"""

import warnings
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.stats.proportion import confint_proportions_2indep, proportion_confint

import cfst_mixed as cm

from .runner import Runner
from .trials import Trial

SAMPLES = {"skewed": 400, "lognormal": 400, "Gaussian": 200}
LEVELS = [0.1, 0.5, 0.9]
EFFECT, RESPONSE, LAST = -2.0, 11.0, 4.0  # a responder ends below RESPONSE
TARGETS = [*np.repeat([*(f"{q} quantile" for q in LEVELS), "share"], 2), "difference"]


def trial(shape, rng, groups=120, dropout=0.09):
    data = Trial(groups, shape, dropout=dropout).draw(rng)
    return data.assign(y=data.y + EFFECT * data.arm * data.t / LAST)


def last_visit(data):
    return [data.y[(data.t == LAST) & (data.arm == arm)].to_numpy() for arm in (0, 1)]


@cache
def truth(shape):
    """Return the targets, from two million subjects who all stay."""
    rngs = (np.random.default_rng([24, part]) for part in range(10))
    parts = zip(
        *(last_visit(trial(shape, rng, 200_000, 0)) for rng in rngs), strict=True
    )
    arms = [np.concatenate(own) for own in parts]
    shares = [(y < RESPONSE).mean() for y in arms]
    quantiles = [np.quantile(y, q) for q in LEVELS for y in arms]
    return np.array([*quantiles, *shares, shares[1] - shares[0]])


def by_model(data, family):
    """Return each target's estimate, with the ends of its interval."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # every fit counts, whatever it says
        res = cm.mixedlm("y ~ arm * t + (t | id)", data, family=family).fit()
    quantiles = res.marginal_quantiles("arm", LEVELS, at={"t": LAST})
    shares = res.marginal_probabilities("arm", below=RESPONSE, at={"t": LAST})
    tables = (
        quantiles.summary_frame(),
        shares.summary_frame(),
        shares.contrast("control"),
    )
    return np.vstack([own[[own.columns[0], "lower", "upper"]] for own in tables])


def by_sample(data):
    """Use those who stayed: order statistics, and Wilson's and Newcombe's intervals."""
    arms, rows = last_visit(data), []
    for q in LEVELS:
        for y in arms:
            ends = np.r_[-np.inf, np.sort(y), np.inf]
            low, high = map(int, stats.binom.interval(0.95, len(y), q))
            rows.append([np.quantile(y, q), ends[low], ends[high + 1]])
    counts = [((y < RESPONSE).sum(), len(y)) for y in arms]
    rows += [[k / n, *proportion_confint(k, n, method="wilson")] for k, n in counts]
    ends = confint_proportions_2indep(*counts[1], *counts[0], method="newcomb")
    return np.array([*rows, [rows[-1][0] - rows[-2][0], *ends]])


def one_sample(shape, sample):
    data = trial(shape, np.random.default_rng([23, list(SAMPLES).index(shape), sample]))
    found = {family: by_model(data, family) for family in ("skew-t", "normal")}
    return [
        {"method": method, "target": str(target), "place": j, "found": row.tolist()}
        for method, table in (found | {"sample": by_sample(data)}).items()
        for j, (target, row) in enumerate(zip(TARGETS, table, strict=True))
    ]


def table(found, true):
    """Return the bias, the error and the coverage, with the two arms pooled."""
    estimate, lower, upper = np.array(found["found"].tolist()).T
    true = true[found["place"]]
    found = found.assign(
        bias=estimate - true,
        square=(estimate - true) ** 2,
        coverage=(lower <= true) & (true <= upper),
        width=upper - lower,
    )
    groups = found.groupby(["target", "method"], sort=False)
    out = groups[["bias", "coverage"]].mean()
    samples = groups["sample"].nunique()
    return out.assign(
        coverage_error=np.sqrt(out.coverage * (1 - out.coverage) / samples),
        rmse=np.sqrt(groups["square"].mean()),
        median_width=groups["width"].median(),
        samples=samples,
    )


def run(runner):
    parts = {
        shape: table(
            runner.collect(f"quantiles_{shape}", partial(one_sample, shape), size),
            truth(shape),
        )
        for shape, size in SAMPLES.items()
    }
    runner.save("quantiles", pd.concat(parts, names=["effects"]))


if __name__ == "__main__":
    run(Runner.from_command_line(__doc__))
