"""Limits of detection and stray rows in a simulated trial with several centres.

    python -m benchmarks.centres_sampled

Eight centres, whose effects have standard deviation 1, each have eight subjects with
four visits. The subjects' intercepts are t or skew-t with 5 degrees of freedom, and the
fit has the same family. In one design the errors share their tails, and a lower limit
censors a quarter of the rows. In the other, each error is an independent t with 3
degrees of freedom.

The second table gives the time and memory of larger trials, with and without centres.
"""

import time
import tracemalloc
import warnings
from functools import partial

import numpy as np
import pandas as pd

import cfst_mixed as cm
from tests.dense import centring

from .runner import Runner

ONE_LEVEL = "y ~ t * arm + (1 | id)"
CENTRES = ONE_LEVEL + " + (1 | centre)"
TRUTH = pd.Series({"Intercept": 2.0, "t": -0.5, "arm": 0.3, "t:arm": -0.3})
DESIGNS = {"limits": {"limits": (-0.1, None)}, "rows": {"error_tails": "rows"}}
SAMPLES = {"t": 300, "skew-t": 60}  # a skewed fit takes three times as long


def draw(design, family, rng, subjects=64, centres=8):
    subject, t = np.divmod(np.arange(4 * subjects), 4)
    centre, arm = subject % centres, subject // centres % 2
    stretch = rng.gamma(2.5, 1 / 2.5, subjects) ** -0.5
    skewing, symmetric = rng.standard_normal((2, subjects))
    b = symmetric * stretch
    if family == "skew-t":
        b = 0.6 * b + 1.5 * (np.abs(skewing) * stretch + centring(5.0))
    errors = rng.standard_normal(len(t)) * stretch[subject]
    if design == "rows":
        errors = rng.standard_t(3, len(t))
    y = np.column_stack([t**0, t, arm, t * arm]) @ TRUTH + b[subject] + 0.6 * errors
    y += rng.standard_normal(centres)[centre]
    return pd.DataFrame({"centre": centre, "id": subject, "arm": arm, "t": t, "y": y})


def _fit(formula, data, design, family="skew-t"):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the table counts the failures
        return cm.mixedlm(formula, data, family=family, **DESIGNS[design]).fit()


def one(design, family, sample):
    rng = np.random.default_rng([7412, len(design), len(family), sample])
    res = _fit(CENTRES, draw(design, family, rng), design, family)
    ends = res.conf_int()
    return [
        {
            "effect": name,
            "error": res.params[name] - value,
            "covered": bool(ends.loc[name, 0] <= value <= ends.loc[name, 1]),
            "converged": res.converged,
        }
        for name, value in TRUTH.items()
    ]


def cost(design, subjects, centres):
    """Return the CPU seconds with and without centres, and the peak memory with."""
    data = draw(design, "skew-t", np.random.default_rng(subjects), subjects, centres)
    out = {}
    for name, formula in [("one_level", ONE_LEVEL), ("centres", CENTRES)]:
        start = time.process_time()
        _fit(formula, data, design)
        out[f"seconds_{name}"] = time.process_time() - start
    tracemalloc.start()
    _fit(CENTRES, data, design)
    out["megabytes"] = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return out


def coverage(runner):
    found = pd.concat(
        runner.collect(
            f"centres_{design}_{family}", partial(one, design, family), samples
        ).assign(design=design, family=family)
        for family, samples in SAMPLES.items()
        for design in DESIGNS
    )
    table = found.groupby(["family", "design", "effect"], sort=False).agg(
        samples=("sample", "size"),
        converged=("converged", "sum"),
        bias=("error", "mean"),
        bias_se=("error", "sem"),
        coverage=("covered", lambda a: 100 * a.mean()),
    )
    runner.save("centres_sampled", table)


def speed(runner):
    sizes = [(100, 8), (1000, 80)]
    table = {
        (name, n): cost(name, n, centres) for name in DESIGNS for n, centres in sizes
    }
    runner.save(
        "centres_speed", pd.DataFrame(table).T.rename_axis(["design", "subjects"])
    )


if __name__ == "__main__":
    runner = Runner.from_command_line(__doc__)
    coverage(runner)
    speed(runner)
