"""Bias and coverage when limits and separate tails combine with other options.

    python -m benchmarks.tails_combined [options]

A simulated trial has 80 subjects in two arms, with four visits from t = -1 to 1. Each
design is drawn here from its own model, and fitted with the default standard errors.
Where there is a limit of detection, it censors about a quarter of the rows.

limits, AR(1)         Skew-t intercepts and AR(1) errors with a correlation of 0.6.
limits, unstructured  A multivariate t whose scale grows with the visit.
limits, nested        The t family, with an effect for each half of a subject's visits.
rows, nested          The same effects, but Gaussian, and independent t errors.
error_skew            Gaussian intercepts, and skew-t errors with delta_error = 2 σ.
"""

import time
import warnings

import numpy as np
import pandas as pd

import cfst_mixed as cm

from .runner import Runner
from .tails import BETA, FORMULA, record, summarise

SUBJECTS, VISITS, NU, LIMIT = 80, 4, 6.0, 2.2
LIMITS, ROWS = {"limits": (LIMIT, None)}, {"error_tails": "rows", "family": "normal"}
INTERCEPT, NESTED = " + (1 | id)", " + (1 | id) + (1 | id:half)"
VISIT = {"time": "visit", **LIMITS}
DESIGNS = {
    "limits, AR(1)": (INTERCEPT, {"cov_struct": cm.AR(1), **VISIT}),
    "limits, unstructured": (
        "",
        {"cov_struct": cm.Unstructured(), "family": "t", "groups": "id", **VISIT},
    ),
    "limits, nested": (NESTED, {"family": "t", **LIMITS}),
    "rows, nested": (NESTED, ROWS),
    "error_skew": (INTERCEPT, {"error_skew": True, **ROWS}),
}


def deviations(rng):
    """Return each design's responses (subjects, visits) less their means."""
    shape, visit = (SUBJECTS, VISITS), np.arange(VISITS)
    of_subject, of_row = (
        np.sqrt(NU / rng.chisquare(NU, size)) for size in ((SUBJECTS, 1), shape)
    )
    intercept, skewing = rng.normal(size=(2, SUBJECTS, 1))
    noise, row_skewing = rng.normal(size=(2, *shape))
    halves = 0.7 * rng.normal(size=(SUBJECTS, 2)).repeat(2, axis=1)
    serial = noise @ np.linalg.cholesky(0.6 ** np.abs(visit - visit[:, None])).T
    half_t_mean = cm.cfust(0.0, 1.0, [[1.0]], NU).mean().item()
    skewed = of_subject * (0.5 * intercept + 1.5 * np.abs(skewing) + 0.8 * serial)
    errors = of_row * (noise + 2 * np.abs(row_skewing)) - 2 * half_t_mean
    found = [
        skewed - 1.5 * half_t_mean,
        of_subject * (0.6 * intercept + serial * (0.8 + 0.2 * visit)),
        of_subject * (intercept + halves + 0.7 * noise),
        intercept + halves + 0.7 * of_row * noise,
        intercept + 0.5 * errors,
    ]
    return dict(zip(DESIGNS, found, strict=True))


def sample(number):
    subject, visit = np.divmod(np.arange(SUBJECTS * VISITS), VISITS)
    t, arm = np.linspace(-1, 1, VISITS)[visit], subject % 2
    data = pd.DataFrame(
        {"id": subject, "visit": visit, "half": visit // 2, "t": t, "arm": arm}
    )
    mean, rows = np.column_stack([t**0, t, arm, t * arm]) @ BETA, []
    for name, own in deviations(np.random.default_rng([24, number])).items():
        (terms, keywords), start = DESIGNS[name], time.process_time()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The table counts the fits that fail.
            frame = data.assign(y=mean + own.ravel())
            res = cm.mixedlm(FORMULA + terms, frame, **keywords).fit()
        rows += record(res, design=name, seconds=time.process_time() - start)
    return rows


def main(runner):
    rows = runner.collect("tails_combined", sample, 300)
    table = summarise(rows, ["design"])
    table["seconds"] = rows.groupby(["design", "term"])["seconds"].mean()
    runner.save("tails_combined", table)


if __name__ == "__main__":
    main(Runner.from_command_line(__doc__))
