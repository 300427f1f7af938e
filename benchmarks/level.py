"""The level and the power of the default tests, beside the Gaussian REML t test.

    python -m benchmarks.level

The trials are those of benchmarks.trials. "between" is the arm, "slope" the arm's
difference in slopes, "within" a covariate that varies by row, and "joint" an F test
of the first two. A shift of y moves an estimate and nothing else, so the power at
2.5 standard deviations of the Gaussian estimate comes from the same fits.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import cfst_mixed as cm

from .runner import Runner
from .trials import FORMULA, Trial

EFFECTS = {"between": "arm", "slope": "arm:t", "within": "w"}
SHAPES = ("Gaussian", "skewed", "heavy")
TRIALS = [
    *(Trial(groups, shape) for groups in (12, 16, 24, 50, 100) for shape in SHAPES),
    Trial(24, "skewed", dropout=0.12),
    *(Trial(60, shape, treated=6) for shape in SHAPES),
]


def _tests(fit):
    half = (fit.conf_int()[1] - fit.params)[list(EFFECTS.values())]
    out = {"joint": float(fit.f_test("arm = 0, arm:t = 0").pvalue)}
    for label, name in EFFECTS.items():
        out |= {label: fit.params[name], f"{label} half": half[name]}
    return out


def one(number, sample):
    data = TRIALS[number].draw(np.random.default_rng([1104, number, sample]))
    model = partial(cm.mixedlm, FORMULA, data, groups="id", re_formula="~t")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # benchmarks.choice counts them
        fit = model().fit()
        gaussian = model(family="normal").fit(reml=True, cov_type="satterthwaite")
    return [{"fit": "default", **_tests(fit)}, {"fit": "REML", **_tests(gaussian)}]


def _rates(found):
    """Return percentages for each fit. An interval that is missing rejects."""
    spread = found[found.fit == "REML"][list(EFFECTS)].std()
    for name, own in found.groupby("fit", sort=False):
        out = {"fit": name, "samples": len(own)}
        for label in EFFECTS:
            estimate, half = own[label], own[f"{label} half"]
            moved = (estimate + sign * 2.5 * spread[label] for sign in (1, -1))
            out[label] = 100 * (~(estimate.abs() <= half)).mean()
            out[f"{label} power"] = 50 * sum((a.abs() > half).mean() for a in moved)
        yield out | {"joint": 100 * (~(own.joint >= 0.05)).mean()}


def run(runner):
    rows = [
        {"trial": trial.name, **rates}
        for number, trial in enumerate(TRIALS)
        for rates in _rates(
            runner.collect(f"level_{number}", partial(one, number), 1000)
        )
    ]
    runner.save("level", pd.DataFrame(rows).set_index(["trial", "fit"]).round(1))


if __name__ == "__main__":
    run(Runner.from_command_line(__doc__))
