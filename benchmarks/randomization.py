"""The power and the intervals of the randomization test, in trials from real cohorts.

Each trial draws subjects from one of the cohorts of cohorts.py, treats half of them,
and changes the slopes of the treated. The last part adds the family "stray-rows".
"""

import warnings
import zlib
from functools import partial

import numpy as np
import pandas as pd

from . import cohorts
from .runner import Runner

EFFECTS = ("constant", "responders", "slowing")
NO_MEAN_EFFECT = ("none", "spread", "shape", "dropout")
SIZED = ("bilirubin", "PANSS", "young men", "air fares")
FAMILIES = ("normal", "skew-t")


def one_trial(name, kind, sample, n=100, by_visit=False, families=FAMILIES):
    """Return each family's decision, and under a constant effect its interval."""
    rng = np.random.default_rng(
        [2030, zlib.crc32(f"{name} {kind} {n}".encode()), sample]
    )
    warnings.simplefilter("ignore")
    if (drawn := cohorts.trial(name, kind, n, rng, by_visit)) is None:
        return []
    data, effect = drawn
    res, aim = cohorts.fit(data, by_visit)
    test = res.randomization_test("arm", **aim, families=families, nperm=1999, rng=rng)
    pvalues = test.summary_frame().loc[1, "pvalue"]
    row = {"cohort": name, "kind": kind, "left out": float(pvalues.isna().any())}
    row |= (1.0 * (pvalues <= 0.05)).to_dict()
    wald = res.marginal_means("arm", **aim).contrast()["pvalue"].item()
    row["Gaussian t test"] = float(wald <= 0.05)
    if families != FAMILIES:
        default = res.randomization_test("arm", **aim, nperm=1999, rng=rng)
        row["default"] = float(default.pvalues[1] <= 0.05)
    elif (kind, n, by_visit) == ("constant", 100, False):
        ends = test.conf_int().loc[1]
        for family, (_, lower, upper) in ends.iterrows():
            row[f"{family} covers"] = float(lower <= effect <= upper)
            row[f"{family} width"] = (upper - lower) / abs(effect)
    return [row]


def trials(sample, names, kinds, **design):
    return [
        row for n in names for k in kinds for row in one_trial(n, k, sample, **design)
    ]


def table(rows):
    """Return percentages by cohort and kind, with the median ratio of the widths."""
    rows = rows.drop(columns="sample")
    widths = rows.filter(like="width").columns
    by = rows.groupby(["kind", "cohort"], sort=False)
    out = (
        100
        * by[
            list(rows.columns.difference([*widths, "kind", "cohort"], sort=False))
        ].mean()
    )
    if len(widths):
        rows["ratio"] = rows["skew-t width"] / rows["normal width"]
        out["width ratio"] = rows.groupby(["kind", "cohort"], sort=False)[
            "ratio"
        ].median()
        out["mean width ratio"] = (
            rows[np.isfinite(rows.ratio)].groupby(["kind", "cohort"])["ratio"].mean()
        )
    return out.assign(trials=by.size())


def main(runner):
    names = cohorts.available()
    regular = [name for name in names if cohorts.COHORTS[name].visits]
    given = [name for name in names if name in cohorts.GIVEN]
    sized = [name for name in names if name in SIZED]
    more = {"families": (*FAMILIES, "stray-rows")}
    parts = {
        "slope": (names, (*EFFECTS, "Gaussian"), {}),
        "no mean effect": (given, NO_MEAN_EFFECT, {}),
        "not at random": (given, ["informative dropout"], {}),
        "MMRM": (regular, EFFECTS, {"by_visit": True}),
        "40 subjects": (sized, EFFECTS[:2], {"n": 40}),
        "250 subjects": (sized, EFFECTS[:2], {"n": 250}),
        "stray rows": (cohorts.FURTHER, EFFECTS[:1], more),
    }
    tables = {}
    for part, (own, kinds, design) in parts.items():
        task = partial(trials, names=list(own), kinds=kinds, **design)
        label = f"randomization_{part.replace(' ', '_')}"
        tables[part] = table(runner.collect(label, task, 100))
    found = pd.concat(tables, names=["part"])
    runner.save("randomization", found, show=False)
    print(found.groupby(["part", "kind"], sort=False).mean().round(2).to_string())


if __name__ == "__main__":
    main(Runner.from_command_line(__doc__))
