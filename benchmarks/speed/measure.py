"""One program on one case, in a fresh process on one core."""

import gc
import multiprocessing
import shutil
import subprocess
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import statsmodels.formula.api as smf

import cfst_mixed as cm

from .cases import PEERS

WARM_UP = PEERS[1]
_LME4 = """
a <- commandArgs(TRUE); suppressMessages(library(lme4)); d <- read.csv(a[1])
run <- function(d) { f <- lmer(as.formula(a[2]), d, REML = FALSE); vcov(f); f }
invisible(lmer(Reaction ~ Days + (1 | Subject), sleepstudy))
seconds <- replicate(as.integer(a[3]), sum(system.time(f <<- run(d))[1:2]))
cat(min(seconds), format(as.numeric(logLik(f)), digits = 12))
"""


def ours(case, data, n_jobs=1, **keywords):
    if case.terms:
        model = cm.mixedlm(f"{case.formula} + {case.terms}", data, **keywords)
    else:
        keywords = {"re_formula": case.slopes, **case.ours, **keywords}
        model = cm.mixedlm(case.formula, data, groups="id", **keywords)
    # The release that this is timed against has no such keyword.
    return model.fit(**{"n_jobs": n_jobs} if model.n_groups >= 50_000 else {})


def mixedlm(case, data):
    model = smf.mixedlm(case.formula, data, case.slopes, groups="id", **case.ours)
    return model.fit(reml=False)


def mixedlm_rs(case, data):
    import mixedlm_rs

    model = mixedlm_rs.mixedlm(
        case.formula, data, groups=data.id, re_formula=case.slopes
    )
    return model.fit(reml=False)


def _megabytes(field):
    """Return a figure of this process's memory, where Linux offers it."""
    status = Path("/proc/self/status")
    if not status.exists():
        return np.nan
    return int(status.read_text().split(f"{field}:")[1].split()[0]) / 1000


def _run(program, case, keywords):
    warnings.simplefilter("ignore")  # the tables show whether it converged
    data = case.load()
    if case.repeats == 1:
        program(WARM_UP, WARM_UP.load())
    gc.collect()
    before, seconds, clock = _megabytes("VmRSS"), [], time.perf_counter()
    if np.isfinite(before):
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    for _ in range(case.repeats):
        fit, start = None, time.process_time()
        fit = program(case, data, **keywords)
        errors = np.asarray(fit.bse)[: fit.k_fe]
        seconds.append(time.process_time() - start)
    return {
        "seconds": min(seconds),
        "wall": (time.perf_counter() - clock) / case.repeats,
        "MB": _megabytes("VmHWM") - before,
        "llf": fit.llf,
        "converged": bool(fit.converged and np.isfinite(errors).all()),
    }


def apart(function, *arguments):
    """Call a function in a new process, whose threads the environment sets."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def measure(program, case, **keywords):
    """Return the least CPU time to standard errors, and the peak memory."""
    return apart(_run, program, case, keywords)


def in_r(package, code, data, *arguments):
    """Run code that prints its seconds and its log-likelihood; NaN without R."""
    if shutil.which("Rscript"):
        with tempfile.TemporaryDirectory() as folder:
            script, path = Path(folder, "fit.R"), Path(folder, "data.csv")
            script.write_text(code)
            data.to_csv(path, index=False)
            command = ["Rscript", script, path, *map(str, arguments)]
            done = subprocess.run(command, capture_output=True, text=True, check=False)
        if done.returncode == 0:
            return dict(
                zip(("seconds", "llf"), map(float, done.stdout.split()), strict=True)
            )
        print(f"{package} did not run: {done.stderr.strip()[-200:]}")
    return {"seconds": np.nan, "llf": np.nan}


def lme4(case):
    """Time lme4's Gaussian fit by maximum likelihood."""
    formula = f"{case.formula} + " + (case.terms or f"({case.slopes} | id)")
    return in_r("lme4", _LME4, case.load(), formula, case.repeats)


def bootstrap_seconds(case, nrep):
    """Return the CPU time of parametric refits, and how many failed."""
    fit, start = ours(case, case.load()), time.process_time()
    failed = fit.bootstrap(nrep, rng=0, progress=False).n_failed
    return time.process_time() - start, failed
