"""The family-wise error of marginal means' contrasts, with 24 groups.

    python -m benchmarks.contrasts

Simulated trials have four arms of six subjects and five visits, with a random level
and slope. After each visit a subject leaves with probability 0.08. No arm has any
effect, so each rejection at 5% is an error. The default skew-t fit compares the arms at
the last visit.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import cfst_mixed as cm

from .runner import Runner

SAMPLES = {"skewed": 1000, "Gaussian": 700}
ALPHA = 0.05
ARMS, GROUPS, VISITS = 4, 24, 5
FORMULA = "y ~ arm * t + (t | id)"
# The effects' and the errors' distributions, each with mean 0 and variance 1.
SHAPES = {
    "Gaussian": (
        lambda rng, size: rng.normal(size=size),
        lambda rng, size: rng.normal(size=size),
    ),
    "skewed": (
        lambda rng, size: rng.exponential(size=size) - 1,
        lambda rng, size: rng.standard_t(5, size) * np.sqrt(3 / 5),
    ),
}


def trial(shape, sample):
    rng = np.random.default_rng([15, list(SHAPES).index(shape), sample])
    effects, errors = SHAPES[shape]
    group, visit = np.divmod(np.arange(GROUPS * VISITS), VISITS)
    level, slope = effects(rng, (2, GROUPS))[:, group]
    t = visit / (VISITS - 1)
    y = level + (1 + 0.7 * slope) * t + 0.5 * errors(rng, len(t))
    arm = np.array(list("ABCD"))[group % ARMS]
    data = pd.DataFrame({"id": group, "arm": arm, "t": t, "y": y})
    return data[visit < rng.geometric(0.08, GROUPS)[group]]


def one_sample(shape, sample):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # every fit counts, whatever it says
        res = cm.mixedlm(FORMULA, trial(shape, sample)).fit()
    means = res.marginal_means("arm", at={"t": 1})
    raw = means.contrast(adjust="none").pvalue
    bonferroni = means.contrast(adjust="bonferroni").pvalue
    # Tukey's least p lies between these two, so its integrals seldom decide.
    decided = raw.min() >= ALPHA or bonferroni.min() < ALPHA
    tests = {
        "tukey": bonferroni if decided else means.contrast().pvalue,
        "bonferroni": bonferroni,
        "unadjusted": raw,
        "anova": res.anova().pvalue[["arm:t"]],
    }
    return [
        {"test": k, "rejects": bool(p.min() < ALPHA), "no_test": bool(p.isna().any())}
        for k, p in tests.items()
    ]


def table(found):
    """Return the share of samples with a rejection, and its Monte Carlo error."""
    cells = found.groupby(["shape", "test"], sort=False)
    share, samples = cells["rejects"].mean(), cells.size()
    return pd.DataFrame(
        {
            "rejects": share,
            "error": np.sqrt(share * (1 - share) / samples),
            "samples": samples,
            "no_test": cells["no_test"].sum(),
        }
    )


def run(runner):
    parts = [
        runner.collect(f"contrasts_{shape}", partial(one_sample, shape), size).assign(
            shape=shape
        )
        for shape, size in SAMPLES.items()
    ]
    runner.save("contrasts", table(pd.concat(parts, ignore_index=True)))


if __name__ == "__main__":
    run(Runner.from_command_line(__doc__))
