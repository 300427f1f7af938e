"""The level of dropout_sensitivity's test at the last visit, when the arms are alike.

    python -m benchmarks.dropout

Each simulated trial has 60 subjects in two arms, a baseline and four later visits. The
random intercepts and slopes are Gaussian or exponential, and the errors Gaussian. A
subject is more likely to leave after a high value, and about 30% leave. With no effect
of treatment, every assumption about them holds. "se / sd" is the root mean square of
the standard errors over the standard deviation of the estimates.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import cfst_mixed as cm

from .runner import Runner
from .trials import Trial

MODELS = {
    "normal MMRM": {
        "formula": "y ~ C(t) * (base + arm)",
        "family": "normal",
        "cov_struct": cm.Unstructured(),
        "time": "t",
    },
    "skew-t": {"formula": "y ~ t * (base + arm)", "re_formula": "~t"},
}
DESIGNS = [("Gaussian", "normal MMRM"), ("skewed", "normal MMRM"), ("skewed", "skew-t")]
ASSUMPTIONS = ("mar", "jump-to-reference")


def one(number, sample):
    effects, model = DESIGNS[number]
    rng = np.random.default_rng([2212, number, sample])
    data = Trial(60, effects, dropout=0.11).draw(rng)
    data = data.assign(base=data.groupby("id").y.transform("first"))[data.t > 0]
    rows = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the table counts the failures
        fit = cm.mixedlm(data=data, groups="id", **MODELS[model])
        fit = fit.fit(reml=fit.family == "normal", cov_type="observed")
        for assume in ASSUMPTIONS:
            found = fit.dropout_sensitivity(
                "arm", "t", 0, assume, covariates=["base"], n_jobs=1, progress=False
            )
            failed = found.n_failed > 0 or not fit.converged
            last = found.summary_frame().iloc[-1].to_dict()
            rows.append({"assume": assume, "failed": failed, **last})
    return rows


def run(runner):
    rows = []
    for number, (effects, model) in enumerate(DESIGNS):
        found = runner.collect(f"dropout_{number}", partial(one, number), 500)
        for assume, own in found.groupby("assume", sort=False):
            rejects = (~(own.pvalue >= 0.05)).mean()
            rows.append(
                {
                    "effects": effects,
                    "model": model,
                    "assume": assume,
                    "samples": len(own),
                    "failed": own.failed.sum(),
                    "rejects": rejects,
                    "error": np.sqrt(rejects * (1 - rejects) / len(own)),
                    "se / sd": np.sqrt((own.se**2).mean()) / own.estimate.std(),
                }
            )
    runner.save("dropout", pd.DataFrame(rows).set_index(["effects", "model", "assume"]))


if __name__ == "__main__":
    run(Runner.from_command_line(__doc__))
