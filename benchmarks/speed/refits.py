"""The long waits: jobs that fit many times, and sampled likelihoods."""

import time
from dataclasses import replace

import numpy as np
import pandas as pd

import cfst_mixed as cm

from . import cases
from .measure import WARM_UP, apart, bootstrap_seconds, in_r, measure, mixedlm, ours

_ANTIDEPRESSANT = cases.folder() / "antidepressant.csv"
_BOOT_MER = """
suppressMessages(library(lme4)); d <- read.csv(commandArgs(TRUE)[1])
f <- lmer(y ~ t * trt + (t | id), d, REML = FALSE); invisible(bootMer(f, fixef, 2))
cat(sum(system.time(bootMer(f, fixef, 100))[1:2]), logLik(f))
"""


def boot_mer_seconds():
    """Time 100 Gaussian refits of pbcseq by lme4; NaN without R or lme4."""
    return in_r("lme4", _BOOT_MER, cases.pbcseq())["seconds"]


def dropout_seconds():
    """Return the CPU time of one analysis with its jackknife, and its failed refits."""
    formula, data = "change ~ C(week) * (base + arm)", pd.read_csv(_ANTIDEPRESSANT)
    keywords = {"time": "week", "cov_struct": cm.Unstructured(), "family": "normal"}
    fit = cm.mixedlm(formula, data, groups="id", **keywords).fit(reml=True)
    start = time.process_time()
    found = fit.dropout_sensitivity(
        "arm", "week", "placebo", "jump-to-reference", 0, ["base"], progress=False
    )
    return time.process_time() - start, found.n_failed


def automatic_seconds(target):
    """Return the CPU time of auto_mixedlm on pbcseq, and whether it failed."""
    case, data = cases.PBCSEQ, cases.pbcseq()
    ours(WARM_UP, WARM_UP.load())
    start = time.process_time()
    fit = cm.auto_mixedlm(case.formula, data, case.slopes, groups="id", target=target)
    return time.process_time() - start, int(not fit.converged)


def refits():
    """Yield each job's time, also as a multiple of one MixedLM fit of pbcseq."""
    unit = measure(mixedlm, cases.PBCSEQ)["seconds"]
    jobs = {"bootstrap(100), pbcseq": apart(bootstrap_seconds, cases.PBCSEQ, 100)}
    if _ANTIDEPRESSANT.exists():
        jobs["dropout_sensitivity, antidepressant"] = apart(dropout_seconds)
    for target in ("effects", "prediction"):
        jobs[f"auto_mixedlm for {target}, pbcseq"] = apart(automatic_seconds, target)
    for case in (replace(cases.PBCSEQ, repeats=3), cases.STUDY_5000):
        own = measure(ours, case, error_tails="rows")
        jobs[f"row tails, {case.name}"] = own["seconds"], int(not own["converged"])
    for name, (seconds, failed) in jobs.items():
        peer = boot_mer_seconds() if name.startswith("bootstrap") else np.nan
        yield {
            "job": name,
            "failed": failed,
            "seconds": seconds,
            "MixedLM fits": seconds / unit,
            "/ bootMer": seconds / peer,
        }
