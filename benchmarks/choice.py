"""The default fit, its warning and auto_mixedlm, when the arms may differ in shape.

    python -m benchmarks.choice

Each sample of each design in shapes.py is fitted by mixedlm, by auto_mixedlm, and by
the Gaussian model with REML and Satterthwaite's test. Shares are in per cent. "silent"
counts samples whose default 95% interval misses the truth with no warning. "error" is
the root mean squared error of the effect, over that of the Gaussian fit, and "width" is
the same ratio for the mean width of the interval. The checkpoints hold each sample's
estimates and test statistics.
"""

import warnings
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd

import cfst_mixed as cm
from cfst_mixed.core import fitter

from .runner import Runner
from .shapes import DESIGNS

SIZES = {120: len(DESIGNS), 40: 5, 400: 5}  # subjects, and how many of the designs


def _remembering(fit, done):
    """Let mixedlm and auto_mixedlm share the fits that both make of one sample."""

    def remembered(packed, options, log=None):
        if options.given or options.cov_type != "auto":
            return fit(packed, options, log)
        key = (*packed.layout.names, packed.reml)
        if key not in done:
            done[key] = fit(packed, options, log)
        return done[key]

    return remembered


def _row(prefix, res, design):
    low, high = res.conf_int().loc[design.effect]
    return {
        f"{prefix}_error": res.params[design.effect] - design.truth,
        f"{prefix}_width": high - low,
        f"{prefix}_covers": bool(low < design.truth < high),
    }


def one(number, size, sample):
    design = list(DESIGNS.values())[number]
    data = design.sample(size, np.random.default_rng([2612, number, size, sample]))
    model = {
        "formula": design.formula,
        "data": data,
        "re_formula": "~t",
        "groups": "id",
    }
    with (
        mock.patch.object(fitter, "fit", _remembering(fitter.fit, {})),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always")
        default, warned = cm.mixedlm(**model).fit(), len(caught)
        auto, auto_warned = cm.auto_mixedlm(**model), len(caught) > warned
    gaussian = cm.mixedlm(**model, family="normal")
    gaussian = gaussian.fit(reml=True, cov_type="satterthwaite")
    compared = default.compare_gaussian().loc[design.effect]
    return [
        {
            **_row("default", default, design),
            **_row("auto", auto, design),
            **_row("gaussian", gaussian, design),
            "warned": bool(warned),
            "auto_warned": auto_warned,
            "family": auto.family,
            "difference": compared.difference,
            "difference_se": compared.difference_se,
            **default.check_mean().pvalue,
        }
    ]


def _error_ratio(errors, gaussian):
    """Return the ratio of root mean squares, and its Monte Carlo error."""
    own, other = errors**2, gaussian**2
    ratio = np.sqrt(own.mean() / other.mean())
    return ratio, ratio * (own / own.mean() - other / other.mean()).sem() / 2


def summarise(found):
    shares = {
        "gaussian_covers": found.gaussian_covers,
        "default_covers": found.default_covers,
        "default_warns": found.warned,
        "default_silent": ~(found.default_covers | found.warned),
        "auto_covers": found.auto_covers,
        "auto_robust": found.family != "normal",
        "auto_warns": found.auto_warned,
    }
    out = {"samples": len(found)} | {n: 100 * a.mean() for n, a in shares.items()}
    for name in ("default", "auto"):
        out[f"{name}_error"], out[f"{name}_error_mc"] = _error_ratio(
            found[f"{name}_error"], found.gaussian_error
        )
    return out | {"auto_width": found.auto_width.mean() / found.gaussian_width.mean()}


def run(runner):
    rows = {
        (size, name): summarise(
            runner.collect(f"choice_{size}_{number}", partial(one, number, size), 500)
        )
        for size, count in SIZES.items()
        for number, name in enumerate(list(DESIGNS)[:count])
    }
    table = pd.DataFrame(rows).T.rename_axis(["groups", "design"])
    runner.save("choice", table.round(3))


if __name__ == "__main__":
    run(Runner.from_command_line(__doc__))
