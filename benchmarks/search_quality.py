"""How often the default search ends at the best of 100 random starts.

    python -m benchmarks.search_quality

Each random start is climbed to its own maximum. The search was tuned on the
problems numbered below 5000, and is measured on those from 5000. The skew-t with
r = 2 is also held against the default fits of the models nested in it.
"""

import warnings

import pandas as pd

import cfst_mixed as cm

from .runner import Runner
from .varied import problem

PLAIN = {"cov_type": "observed"}
NESTED = [{"family": "t"}, {"family": "skew-normal"}, {"skew": 1}]


def one(sample):
    data, keywords, about = problem(5000 + sample)
    model = cm.mixedlm(data=data, **keywords)
    others = NESTED + [{"skew": "diag"}] * (about["q"] == 2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the table counts the failures
        fit = model.fit(**PLAIN)
        best = model.fit(starts=100, rng=sample, **PLAIN).llf
        nested = max(
            cm.mixedlm(data=data, **keywords, **k).fit(**PLAIN).llf for k in others
        )
    return [
        {
            **about,
            "converged": fit.converged,
            "short": best - fit.llf,
            "below_nested": nested - fit.llf,
        }
    ]


def run(runner):
    found = runner.collect("search_quality", one, 300)
    found["missed"], found["lost"] = found.short > 0.01, found.below_nested > 0.005
    table = (
        pd.concat([found, found.assign(q="all")])
        .groupby("q", sort=False)
        .agg(
            problems=("missed", "size"),
            converged=("converged", "sum"),
            missed=("missed", "sum"),
            worst=("short", "max"),
            below_a_nested_model=("lost", "sum"),
        )
    )
    runner.save("search_quality", table.sort_index(key=lambda index: index.astype(str)))


if __name__ == "__main__":
    run(Runner.from_command_line(__doc__))
