"""The paper's second study: how the start changes the fit.

    python -m benchmarks.second_study

Starts (a) to (d) run plain ECME with a whole ν, and (e) is the best of (b) to (d).
Each end is then climbed to the maximum above it, which tells a run that stopped
early from one that went to a lower maximum.
"""

import numpy as np
import pandas as pd

from .designs import AUTHORS_TOL, SAMPLES, SECOND
from .runner import Runner

STARTS = {"b": "normal", "c": "skew-normal", "d": "mixed"}
NEAR = 0.01  # in log-likelihood


def near_truth(sample):
    """Return start (a). The paper's "small error" is taken as 5% of each value."""
    truth, rng = SECOND.truth, np.random.default_rng([20, sample])
    start = truth * rng.normal(1, 0.05, len(truth))
    start["nu"] = 10
    return start.to_numpy()


def _rows(start, res, maximum):
    return SECOND.rows(
        res.params,
        start=start,
        llf=res.llf,
        maximum=maximum,
        converged=res.converged,
    )


def ecme_fits(sample):
    data = SECOND.data(sample)
    whole, real = SECOND.model(data, nu="integer"), SECOND.model(data)
    starts = {"a": {"start_params": near_truth(sample)}}
    starts |= {letter: {"starts": name} for letter, name in STARTS.items()}
    rows = []
    for letter, keywords in starts.items():
        res = whole.fit(method="ecme", tol=AUTHORS_TOL, **keywords)
        rows += _rows(letter, res, real.fit(res.params, starts="none").llf)
    return rows


def default_fit(sample):
    res = SECOND.model(SECOND.data(sample)).fit()
    return _rows("default", res, res.llf)


def with_best_of_three(estimates):
    """Add start (e): in each sample, the rows of the best of (b), (c) and (d)."""
    three = estimates[estimates["start"].isin(list(STARTS))]
    chosen = three.loc[three.groupby("sample")["llf"].idxmax(), ["sample", "start"]]
    best = three.merge(chosen).assign(start="e")
    return pd.concat([estimates, best], ignore_index=True), chosen["start"]


def maxima_table(estimates, chosen):
    """Count how often each start ends at, or below, the best maximum of a sample."""
    fits = estimates.drop_duplicates(["sample", "start"])
    best = fits.groupby("sample")["maximum"].transform("max")
    by_start = fits.assign(
        short=best - fits["llf"],
        at_best=best - fits["llf"] <= NEAR,
        below_best=best - fits["maximum"] <= NEAR,
    ).groupby("start", sort=False)
    table = by_start.agg(
        samples=("sample", "size"),
        converged=("converged", "sum"),
        at_best=("at_best", "sum"),
        climbs_to_best=("below_best", "sum"),
        median_short=("short", "median"),
        most_short=("short", "max"),
    )
    wins = chosen.value_counts().reindex(list(STARTS), fill_value=0)
    return table.assign(chosen_by_e=wins.astype("Int64"))


def bias_table(estimates):
    error = estimates.assign(error=estimates["estimate"] - estimates["true"])
    by_cell = error.groupby(["parameter", "start"], sort=False)["error"]
    return by_cell.agg(["mean", "std", "median"])


def run(runner):
    estimates, chosen = with_best_of_three(
        runner.collect("second_ecme", ecme_fits, SAMPLES)
    )
    default = runner.collect("second_default", default_fit, SAMPLES)
    estimates = pd.concat([estimates, default], ignore_index=True)
    runner.save("second_maxima", maxima_table(estimates, chosen))
    runner.save("second_bias", bias_table(estimates), show=False)


if __name__ == "__main__":
    run(Runner.from_command_line(__doc__))
