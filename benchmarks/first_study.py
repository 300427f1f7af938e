"""The paper's first study: bias, spread and standard errors as N grows.

    python -m benchmarks.first_study

Besides the default fits, it runs plain ECME from the true values under several
stopping rules, to see whether stopping early explains the paper's table.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy.stats import norm

from .designs import AUTHORS_TOL, FIRST, SAMPLES
from .runner import Runner

SIZES = (100, 200, 400, 600)
TOLERANCES = {200: (1e-4, 1e-5, AUTHORS_TOL, 1e-6), 600: (1e-4, 1e-5, AUTHORS_TOL)}


def root_diagonal(cov):
    """Return the standard errors as the authors' R code computes them.

    It halves the score of D12, and takes the diagonal of the covariance's matrix
    square root where the square roots of its diagonal are meant.
    """
    doubled = np.where(FIRST.truth.index == "D12", 2.0, 1.0)
    cov = np.asarray(cov) * np.outer(doubled, doubled)
    known = np.isfinite(np.diag(cov))
    values, axes = np.linalg.eigh(cov[np.ix_(known, known)])
    out = np.full(len(cov), np.nan)
    out[known] = axes**2 @ np.sqrt(values.clip(0))
    return out


def default_fit(n_groups, sample):
    model = FIRST.model(FIRST.data(sample, n_groups))
    res = model.fit()
    louis = model.fit(res.params, maxiter=0, cov_type="empirical")
    return FIRST.rows(
        res.params,
        N=n_groups,
        se_n=res.bse,
        se_l=louis.bse,
        se_root=root_diagonal(louis.cov_params()),
        llf=res.llf,
        converged=res.converged,
        singular="D" in res.on_boundary,
    )


def ecme_fits(n_groups, sample):
    """Stop one path of ECME at each tolerance in turn."""
    model = FIRST.model(FIRST.data(sample, n_groups), nu="integer")
    params, change, steps, rows = FIRST.truth.to_numpy(), np.inf, 0, []
    for tol in TOLERANCES[n_groups]:
        if change >= tol:
            res = model.fit(params, method="ecme", tol=tol, cov_type="empirical")
            params, trace = res.params, res.fit_history[-1]["trace"]
            change, steps = abs(trace[-1] / trace[-2] - 1), steps + len(trace) - 1
        rows += FIRST.rows(
            params,
            N=n_groups,
            tol=f"{tol:.0e}",
            se_l=res.bse,
            se_root=root_diagonal(res.cov_params()),
            llf=res.llf,
            steps=steps,
        )
    return rows


def summarise(estimates, keys, **more):
    """Return the paper's table: a row for each statistic, in blocks by ``keys``."""
    statistics = {
        "MC-AV": ("estimate", "mean"),
        "MC-SD": ("estimate", "std"),
        "SE-L": ("se_l", "mean"),
        "SE-L, matrix root": ("se_root", "mean"),
        **more,
    }
    blocks = {
        key: block.groupby("parameter", sort=False).agg(**statistics).T
        for key, block in estimates.groupby(keys, sort=False)
    }
    return pd.concat(blocks, names=[*keys, "statistic"])


def default_table(estimates):
    """Add the observed information's errors. A missing interval does not cover."""
    z = (estimates["estimate"] - estimates["true"]).abs() / norm.ppf(0.975)
    estimates = estimates.assign(
        covers_l=(z <= estimates["se_l"]).where(estimates["parameter"] != "nu"),
        covers_n=z <= estimates["se_n"],
        missing=estimates["se_n"].isna(),
    ).astype({"covers_l": float})
    more = {
        "SE-N": ("se_n", "mean"),
        "coverage, SE-L": ("covers_l", "mean"),
        "coverage, SE-N": ("covers_n", "mean"),
        "missing SE-N": ("missing", "sum"),
    }
    return summarise(estimates, ["N"], **more)


def stopping_table(ecme, default):
    """Return how long ECME ran, and how far below the default fit it stopped."""
    tops = default.drop_duplicates(["N", "sample"])[["N", "sample", "llf"]]
    runs = ecme.drop_duplicates(["N", "tol", "sample"])
    runs = runs.merge(tops.rename(columns={"llf": "top"}))
    return (
        runs.assign(short=runs["top"] - runs["llf"])
        .groupby(["N", "tol"], sort=False)
        .agg(
            median_steps=("steps", "median"),
            median_short=("short", "median"),
            least_short=("short", "min"),
        )
    )


def run(runner):
    ecme, default = (
        pd.concat(
            runner.collect(f"first_{part}_{n}", partial(task, n), SAMPLES)
            for n in sizes
        )
        for part, task, sizes in [
            ("ecme", ecme_fits, TOLERANCES),
            ("default", default_fit, SIZES),
        ]
    )
    fits = default.drop_duplicates(["N", "sample"]).groupby("N")
    counts = fits.agg(
        samples=("sample", "size"),
        converged=("converged", "sum"),
        singular_D=("singular", "sum"),
    )
    beta = default.pivot(index=["N", "sample"], columns="parameter", values="estimate")
    runner.save("first_fits", counts)
    runner.save("first_table", default_table(default))
    runner.save("first_ecme", summarise(ecme, ["N", "tol"]))
    runner.save("first_stopping", stopping_table(ecme, default))
    runner.save("first_beta", beta[["beta0", "beta1"]], show=False)


if __name__ == "__main__":
    run(Runner.from_command_line(__doc__))
