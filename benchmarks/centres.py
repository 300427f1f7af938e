"""The level of a test of a treatment that whole centres get, and Laplace's error.

    python -m benchmarks.centres

Twelve centres have eight subjects with four visits each. The subjects' intercepts are
exponential with standard deviation 2, and the errors have 1.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import cfst_mixed as cm
from tests.levels import over_one_effect

from .runner import Runner

FORMULA = "y ~ arm + t + (1 | centre/id)"
CENTRE_SD = (0.5, 1.5)


def draw(sd, rng, subjects=8):
    subject, t = np.divmod(np.arange(12 * subjects * 4), 4)
    centre = subject // subjects
    y = sd * rng.standard_normal(12)[centre] + rng.standard_normal(len(t))
    y += 2 * rng.standard_exponential(12 * subjects)[subject]
    return pd.DataFrame(dict(centre=centre, id=subject, arm=centre % 2, t=t, y=y))  # noqa: C408


def one(number, sample):
    data = draw(CENTRE_SD[number], np.random.default_rng([3311, number, sample]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the table counts the failures
        fits = {
            "default": cm.mixedlm(FORMULA, data).fit(),
            "REML": cm.mixedlm(FORMULA, data, family="normal").fit(reml=True),
        }
    return [
        {
            "fit": name,
            "rejected": not fit.pvalues["arm"] >= 0.05,
            "converged": fit.converged,
        }
        for name, fit in fits.items()
    ]


def laplace_errors(subjects):
    """Return each centre's Laplace value less its value by quadrature."""
    data = draw(1.0, np.random.default_rng(subjects), subjects)
    fit = cm.mixedlm("y ~ t + (1 | centre/id)", data, nu=5).fit(cov_type="observed")
    # A centre's variance at its true value, so that there is an integral to take.
    params = fit.params.mask(fit.params.index == "centre Var", 1.0)
    inner = params.drop("centre Var").to_numpy()
    for label, value in enumerate(fit.model.loglikeobs(params)):
        own = cm.mixedlm("y ~ t", data[data.centre == label], groups="id", nu=5)
        shifted = partial(_shifted, own, inner)
        yield value - over_one_effect(shifted, 1.0, 41)[0]


def _shifted(model, params, u):
    return model.loglike(params + u * np.eye(len(params))[0])


def run(runner):
    errors = {n: np.array(list(laplace_errors(n))) for n in (3, 8, 30)}
    table = {n: {"mean": e.mean(), "worst": np.abs(e).max()} for n, e in errors.items()}
    runner.save("laplace_error", pd.DataFrame(table).T.rename_axis("subjects"))
    found = pd.concat(
        runner.collect(f"centres_{number}", partial(one, number), 1000).assign(sd=sd)
        for number, sd in enumerate(CENTRE_SD)
    )
    table = found.groupby(["sd", "fit"]).agg(
        samples=("sample", "size"),
        converged=("converged", "sum"),
        rejected=("rejected", lambda a: 100 * a.mean()),
    )
    runner.save("centres", table.round(1))


if __name__ == "__main__":
    run(Runner.from_command_line(__doc__))
