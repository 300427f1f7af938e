"""A trial's jobs: the MMRM beside R's mmrm, and the analyses that repeat it."""

import time

import numpy as np
import pandas as pd

import cfst_mixed as cm

from . import cases
from .measure import apart, in_r, mixedlm

FORMULAS = {
    "fev": "FEV1 ~ RACE + SEX + ARMCD * AVISIT",
    "bcva": "BCVA_CHG ~ RACE + BCVA_BL + ARMCD * AVISIT",
}
_MMRM = """
a <- commandArgs(TRUE); suppressMessages(library(mmrm))
d <- read.csv(a[1], stringsAsFactors = TRUE); d$USUBJID <- factor(d$USUBJID)
formula <- as.formula(paste(a[2], "+ us(AVISIT | USUBJID)"))
run <- function() { s <- summary(mmrm(formula, d)); capture.output(print(s)); s }
invisible(run())
seconds <- replicate(as.integer(a[3]), sum(system.time(s <<- run())[1:2]))
cat(min(seconds), format(as.numeric(s$aic_list$logLik), digits = 12))
"""


def _read(name):
    return pd.read_csv(cases.folder() / f"{name}.csv")


def _fit(name, data):
    keywords = {"time": "AVISIT", "cov_struct": cm.Unstructured(), "family": "normal"}
    return cm.mixedlm(FORMULAS[name], data, groups="USUBJID", **keywords).fit(reml=True)


def summary(name, data):
    str((fit := _fit(name, data)).summary())
    return {"failed": int(not fit.converged), "llf": fit.llf}


def power(name, data):
    found = _fit(name, data).power("ARMCD[T.TRT]", 200, 100, rng=0, progress=False)
    return {"failed": found.n_failed.sum()}


def dropout(name, data):
    found = _fit(name, data).dropout_sensitivity(
        "ARMCD", "AVISIT", "CTL", "jump-to-reference", 0, ["BCVA_BL"], progress=False
    )
    return {"failed": found.n_failed}


def _subjects(data, count):
    """Draw so many subjects, with replacement."""
    chosen = np.random.default_rng(0).choice(data.USUBJID.unique(), count)
    drawn = pd.DataFrame({"USUBJID": chosen, "new": range(count)}).merge(data)
    return drawn.assign(USUBJID=drawn.new)


def _timed(job, name, data, repeats):
    """Alternate the job with a MixedLM fit of pbcseq, so that both meet one load."""
    pbcseq, seconds, units = cases.pbcseq(), [], []
    summary("fev", _read("fev"))
    for run in range(repeats):
        if run % 5 == 0 or repeats < 5:
            start = time.process_time()
            mixedlm(cases.PBCSEQ, pbcseq).bse  # noqa: B018
            units.append(time.process_time() - start)
        start = time.process_time()
        found = job(name, data)
        seconds.append(time.process_time() - start)
    return found | {"seconds": min(seconds), "MixedLM fits": min(seconds) / min(units)}


def trials():
    """Yield each job's time, the fit included."""
    if not cases.folder().is_dir():
        return
    for name, repeats in (("fev", 20), ("bcva", 4)):
        own = apart(_timed, summary, name, _read(name), repeats)
        peer = in_r("mmrm", _MMRM, _read(name), FORMULAS[name], repeats)
        yield {
            "job": f"MMRM and summary, {name}",
            "llf - mmrm's": own.pop("llf") - peer["llf"],
            **own,
            "/ mmrm": own["seconds"] / peer["seconds"],
        }
    yield {"job": "power, fev"} | apart(_timed, power, "fev", _read("fev"), 4)
    bcva = _read("bcva")
    yield {"job": "dropout_sensitivity, bcva"} | apart(_timed, dropout, "bcva", bcva, 2)
    for count in (200, 2000):
        own = apart(_timed, dropout, "bcva", _subjects(bcva, count), 2)
        yield {"job": f"the same, {count:,} resampled subjects"} | own
