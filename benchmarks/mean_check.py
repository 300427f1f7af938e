"""How often a wrong mean goes without a warning, and a right one gets one.

    python -m benchmarks.mean_check

"silent" counts samples whose 95% interval misses the truth with no warning.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import cfst_mixed as cm

from .runner import Runner
from .trials import FORMULA, Trial, counts


def _trial(trial, rng, **keywords):
    data = trial.draw(rng)
    return cm.mixedlm(FORMULA, data, "~t", groups="id", **keywords), "arm", 0.0


def _counts(groups, rng, **rates):
    data, truth = counts(groups, rng, **rates)
    return cm.mixedlm("y ~ arm + t", data, groups="id"), "arm", truth


def _true(groups, rng):
    data = cm.datasets.study1(groups, rng=rng).eval("arm = id % 2")
    return cm.mixedlm("y ~ arm + x", data, "~x", groups="id"), "arm", 0.0


TWICE = Trial(100, "skewed", spread=2)
CASES = {
    "twice the spread": partial(_trial, TWICE),
    "twice the spread, scale_formula": partial(_trial, TWICE, scale_formula="~ arm"),
    "1.4 times the spread": partial(_trial, Trial(100, "skewed", spread=1.4)),
    "counts, mean 5": partial(_counts, 100),
    "counts, mean 30": partial(_counts, 100, base=3.0, effect=0.4, sd=0.6),
    "true skew-t, 40 groups": partial(_true, 40),
    "true skew-t, 200 groups": partial(_true, 200),
    "Gaussian, 24 groups": partial(_trial, Trial(24)),
    "Gaussian, 50 groups": partial(_trial, Trial(50)),
    "Gaussian, 100 groups": partial(_trial, Trial(100)),
}


def one(number, sample):
    model, name, truth = list(CASES.values())[number](
        np.random.default_rng([2207, number, sample])
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        low, high = model.fit().conf_int().loc[name]
    covered = bool(low < truth < high)
    return [
        {"covered": covered, "warned": bool(caught), "silent": not (covered or caught)}
    ]


def run(runner):
    rows = {}
    for number, name in enumerate(CASES):
        found = runner.collect(f"mean_check_{number}", partial(one, number), 300)
        rows[name] = {
            "samples": len(found),
            **100 * found.drop(columns="sample").mean(),
        }
    runner.save("mean_check", pd.DataFrame(rows).T.rename_axis("case").round(1))


if __name__ == "__main__":
    run(Runner.from_command_line(__doc__))
