"""Does a bootstrap refit that starts from the fit reach the default search's maximum?

    python -m benchmarks.refits

Simulated designs get new data and a new fit every ten samples. Half of the samples are
parametric, and half are resamples of the groups.

Each sample is refitted in both ways. "allowed" says whether the bootstrap takes the
shortcut for that fit and that kind of sample. Here it is forced, so that the other rows
show what the rule guards against. "shortcut" counts the samples whose maximum was sharp
enough to be kept, and "lower" those among them that fell short of the search by more
than 1e-4.
"""

import warnings
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np
import pandas as pd

import cfst_mixed as cm
from cfst_mixed.core.likelihood.base import likelihood_of
from cfst_mixed.inference.refitting import Refitter, refit

from .runner import Runner
from .speed.cases import pbcseq, public
from .trials import Trial


def _trial(groups, effects, seed):
    return Trial(groups, effects, dropout=0.1).draw(np.random.default_rng([9, seed]))


def _first_study(groups, seed):
    return cm.datasets.study1(groups, rng=300 + seed).assign(t=lambda d: d.x)


def _sleepstudy(_):
    return public("lme4", "sleepstudy", y="Reaction", t="Days", id="Subject")


_SERIAL = {"family": "t", "cov_struct": cm.AR(1), "time": "t"}
# Each has the data as a function of a seed, the fixed effects, and other keywords.
DESIGNS = {
    "pbcseq": (lambda _: pbcseq(), "y ~ t * trt", {}),
    "skewed trial, 120, r=1": (partial(_trial, 120, "skewed"), "y ~ t", {"skew": 1}),
    "first study, 300": (partial(_first_study, 300), "y ~ t", {}),
    "skewed trial, 400": (partial(_trial, 400, "skewed"), "y ~ t * arm", {}),
    "t with AR(1), 120": (partial(_trial, 120, "heavy"), "y ~ t * arm", _SERIAL),
    "sleepstudy": (_sleepstudy, "y ~ t", {}),
}
SAMPLES_OF_A_FIT = 10


@lru_cache(maxsize=1)
def _fitted(name, seed):
    load, formula, keywords = DESIGNS[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        res = cm.mixedlm(formula, load(seed), "~t", groups="id", **keywords).fit()
    return res, Refitter.from_fit(res._fitted).with_shortcut(res._fitted.fit)


class _NoSearch(Refitter):
    def _searched(self, sample):
        return None


def one(name, sample):
    res, refitter = _fitted(name, sample // SAMPLES_OF_A_FIT)
    rng = np.random.default_rng([2215, sample])
    packed, forced = refitter.packed, _NoSearch(refitter.packed, refitter.params, False)
    forced = replace(forced, enough_groups=0)
    if sample % 2:
        chosen = rng.integers(packed.n_groups, size=packed.n_groups)
        data, (near,) = packed.with_groups(chosen), forced.to_resamples([chosen])
    else:
        y = res.simulate(rng=rng).to_numpy()
        data, (near,) = packed.with_response(y), forced.to_responses([y])
    short = 0.0
    if near is not None and (best := refit(data, (refitter.params,), False)):
        value = likelihood_of(data).values(data.to_inner(near))[0]
        short = max(best.llf - value, 0.0)
    skewed_resample = sample % 2 and packed.layout.r
    allowed = not (refitter.searches(packed.n_groups) or skewed_resample)
    return [{"allowed": allowed, "shortcut": near is not None, "short": short}]


def run(runner):
    found = pd.concat(
        runner.collect(f"refits_{number}", partial(one, name), 200).assign(design=name)
        for number, name in enumerate(DESIGNS)
    )
    table = found.groupby(["design", "allowed"], sort=False).agg(
        samples=("short", "size"),
        shortcut=("shortcut", "sum"),
        lower=("short", lambda short: (short > 1e-4).sum()),
        largest_shortfall=("short", "max"),
    )
    runner.save("refits", table)


if __name__ == "__main__":
    run(Runner.from_command_line(__doc__))
