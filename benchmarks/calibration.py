"""Whether intervals and the bootstrap test hold their level, in the first study.

    python -m benchmarks.calibration

Every sample has 200 groups and gets the default fit.
"""

import warnings

import numpy as np
import pandas as pd
from scipy import stats

import cfst_mixed as cm

from .designs import FIRST, SAMPLES
from .runner import Runner

INTERVAL_SAMPLES = 1000
NULL_SAMPLES = 1000
NEW_GROUPS = 1000
NO_INTERVALS = pd.DataFrame(np.nan, FIRST.truth.index, [0, 1])


def intervals(sample):
    res = FIRST.model(FIRST.data(sample)).fit()
    rows = []
    for method in ("wald", "profile"):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            ends = res.conf_int(method=method) if res.converged else NO_INTERVALS
        rows += FIRST.rows(
            res.params,
            method=method,
            lower=ends[0],
            upper=ends[1],
            converged=res.converged,
            warning=" ".join(str(w.message) for w in caught),
        )
    return rows


def coverage_table(found):
    """Return the coverage of each parameter. A missing end does not cover."""
    lower, true, upper = found["lower"], found["true"], found["upper"]
    cells = found.assign(
        covers=(lower <= true) & (true <= upper),
        below=upper < true,
        above=lower > true,
        width=upper - lower,
        missing=lower.isna() | upper.isna(),
        failed=~found["converged"],
        warned=found["warning"] != "",
    )
    return cells.groupby(["method", "parameter"], sort=False).agg(
        samples=("sample", "size"),
        coverage=("covers", "mean"),
        coverage_se=("covers", "sem"),
        too_low=("below", "mean"),
        too_high=("above", "mean"),
        median_width=("width", "median"),
        missing=("missing", "sum"),
        failed_fits=("failed", "sum"),
        warned=("warned", "sum"),
    )


def skewness_test(sample):
    """Test Δ = 0 where it is true, and keep one bootstrap draw of the statistic."""
    rng, data = np.random.default_rng([3, sample]), FIRST.data(sample)
    symmetric = FIRST.truth[~FIRST.truth.index.str.startswith("Delta")].to_numpy()
    true = FIRST.model(data, family="t").fit(symmetric, maxiter=0)
    data["y"] = true.simulate(rng=rng)
    null, full = FIRST.model(data, family="t").fit(), FIRST.model(data).fit()
    test = full.compare_lr_test(null, nrep=1, rng=rng, progress=False)
    return [
        {
            "statistic": test.lr_stat if null.converged and full.converged else np.nan,
            "draw": test.draws[0] if len(test.draws) else np.nan,
            "df": test.df_diff,
        }
    ]


def size_table(found):
    """Compare each statistic with the pooled draws, and with the chi-squared one."""
    pairs = found[["statistic", "draw"]].dropna().to_numpy()
    # The critical value is estimated too, so the error comes from resampling pairs.
    again = np.random.default_rng(0).choice(pairs, (1000, len(pairs)))

    def size(pairs, method, level):
        if method == "bootstrap":
            critical = np.quantile(pairs[..., 1], 1 - level, axis=-1, keepdims=True)
        else:
            critical = stats.chi2.isf(level, found["df"].iloc[0])
        return np.mean(pairs[..., 0] > critical, axis=-1)

    return pd.DataFrame(
        {
            "method": method,
            "level": level,
            "samples": len(found),
            "failed": len(found) - len(pairs),
            "size": size(pairs, method, level),
            "size_se": size(again, method, level).std(),
        }
        for method in ("bootstrap", "chi-squared")
        for level in (0.10, 0.05, 0.01)
    ).set_index(["method", "level"])


def predictions(sample):
    """Fit to four rows of each group; predict the fifth, and new groups."""
    rng, data = np.random.default_rng([4, sample]), FIRST.data(sample)
    held = data.groupby("id").sample(1, random_state=rng)
    new = cm.datasets.study1(NEW_GROUPS, rng)
    rows = []
    for family in ("skew-t", "normal"):
        res = FIRST.model(data.drop(held.index), family=family).fit()
        # All new groups have the same five visits, and so the same five intervals.
        of_new = res.get_prediction(new[new["id"] == 1]).conf_int(obs=True)
        of_held = res.get_prediction(held, random_effects=True).conf_int(obs=True)
        for group, y, ends in [
            ("new", new["y"], np.tile(of_new, (NEW_GROUPS, 1))),
            ("known", held["y"], of_held),
        ]:
            lower, upper = ends.T
            rows.append(
                {
                    "family": family,
                    "group": group,
                    "coverage": np.mean((lower <= y) & (y <= upper)),
                    "below": np.mean(y < lower),
                    "above": np.mean(y > upper),
                    "width": np.mean(upper - lower),
                }
            )
    return rows


def prediction_table(found):
    """Average over samples, which are independent where their rows are not."""
    by_case = found.drop(columns="sample").groupby(["family", "group"], sort=False)
    errors = by_case.sem().drop(columns="width").add_suffix("_se")
    return by_case.mean().join(errors).assign(samples=by_case.size())


def run(runner):
    found = runner.collect("coverage", intervals, INTERVAL_SAMPLES)
    runner.save("coverage", coverage_table(found))
    for name, task, size, table in [
        ("prediction", predictions, SAMPLES, prediction_table),
        ("test_size", skewness_test, NULL_SAMPLES, size_table),
    ]:
        runner.save(name, table(runner.collect(name, task, size)))


if __name__ == "__main__":
    run(Runner.from_command_line(__doc__))
