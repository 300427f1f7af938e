"""A simulated trial written in many equivalent ways, and the numbers read from its fit.

Each reader undoes the rewriting, so its numbers should be the same for all of them.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

import cfst_mixed as cm

from .levels import centres

CHANGES = ("labels", "origin", "units", "float32", "rows")
FACTORS = ("id", "centre", "rater", "arm", "half")


def _trial():
    """Return 36 subjects, some of whom drop out. A float32 holds every value."""
    data = centres(subjects=6, seed=1).assign(arm=lambda d: d.id % 3)
    data = data[(data.id % 5 > 0) | (data.visit < 2)].assign(
        half=lambda d: d.visit // 2
    )
    rng = np.random.default_rng(0)
    data["y"] += 0.5 * rng.normal(size=(36, 2))[data.id, data.half] + 0.4 * data.arm
    data["base"] = rng.normal(size=36)[data.id]
    return (
        (64 * data[["y", "t", "base", "wt"]])
        .round()
        .div(64)
        .join(data[[*FACTORS, "visit"]])
    )


DATA = _trial()
LIMIT = -0.25
SLOPE, INTERCEPT = " + (t | id)", " + (1 | id)"
NORMAL, HEAVY = {"family": "normal"}, {"family": "t", "nu": 5}
STRAY = NORMAL | {"error_tails": "rows", "nu_error": 4}
MMRM = {"groups": "id", "cov_struct": cm.Unstructured(), "time": "visit"}
# Further terms of the formula, the model's keywords, and those of ``fit``.
OPTIONS = {
    "default": (SLOPE, {}, {}),
    "sandwich": (SLOPE, {"family": "t"}, {"cov_type": "sandwich"}),
    "jackknife": (INTERCEPT, HEAVY, {"cov_type": "jackknife"}),
    "kenward-roger": (SLOPE, NORMAL, {"reml": True, "cov_type": "kenward-roger"}),
    "cr2": (SLOPE, NORMAL, {"reml": True, "cov_type": "cr2"}),
    "mmrm": ("", MMRM | NORMAL, {"reml": True}),
    "scale model": (SLOPE, HEAVY | {"scale_formula": "~ t + C(arm)"}, {}),
    "errors": (
        INTERCEPT,
        {"nu": 5, "cov_struct": cm.CAR1(), "time": "t"}
        | {"var_groups": "arm", "weights": "wt"},
        {},
    ),
    "nested": (INTERCEPT + " + (1 | id:half)", {"nu": 5}, {}),
    "above": (INTERCEPT + " + (t | centre)", {"nu": 5}, {}),
    "across": (INTERCEPT + " + (1 | rater)", NORMAL, {"reml": True}),
    "toeplitz": (
        "",
        MMRM | NORMAL | {"cov_struct": cm.Toeplitz(), "re_formula": "0"},
        {},
    ),
    "strata": (SLOPE, HEAVY | {"strata": "arm"}, {}),
    "skewed errors": (INTERCEPT, STRAY | {"error_skew": True}, {}),
    "censored series": (
        INTERCEPT,
        NORMAL | {"limits": (LIMIT, None), "cov_struct": cm.AR(1), "time": "visit"},
        {},
    ),
    "stray rows": (INTERCEPT, STRAY, {}),
    "limits": (INTERCEPT, HEAVY | {"limits": (LIMIT, None)}, {}),
}


@dataclass
class Rewritten:
    """The trial with some of `CHANGES` made at random, and its fit under an option."""

    option: str
    changes: tuple[str, ...] = ()
    seed: int = 0

    def __post_init__(self):
        rng, data = np.random.default_rng(self.seed), DATA.copy()
        self.labels = {f: {k: k for k in sorted(set(DATA[f]))} for f in FACTORS}
        self.unit = {"t": 1.0, "base": 1.0}
        if "labels" in self.changes:
            for name, old in self.labels.items():
                # Never the same first level, which is the reference of a contrast.
                places = 1 + rng.permutation(len(old) - 1)
                new = [
                    f"L{k:02}" for k in np.insert(places, rng.integers(1, len(old)), 0)
                ]
                self.labels[name] = dict(zip(old, new, strict=True))
                data[name] = data[name].map(self.labels[name])
            order = rng.permutation(data["id"].unique())
            data["id"] = pd.Categorical(data["id"], [*order, "unused"])
        for name in self.unit:
            if "origin" in self.changes:
                data[name] += rng.integers(100, 300)
            if "units" in self.changes:  # powers of 2 keep the values exact
                self.unit[name] = 2.0 ** rng.choice([-3, 4, 9])
                data[name] *= self.unit[name]
        if "float32" in self.changes:
            data = data.astype(dict.fromkeys(["y", "t", "base", "wt"], np.float32))
        self.data = (
            data.sample(frac=1, random_state=rng) if "rows" in self.changes else data
        )

    def model(self, fixed="y ~ t + base + C(arm)", maker=cm.mixedlm):
        terms, keywords, _ = OPTIONS[self.option]
        return maker(fixed + terms, self.data, **keywords)

    @cached_property
    def res(self):
        return self.model().fit(**OPTIONS[self.option][2])

    @property
    def arms(self):
        return list(self.labels["arm"].values())

    def by(self, factor, table):
        """Return a table's rows in the order of the original levels."""
        return table.loc[list(self.labels[factor].values())]

    def by_row(self, values):
        return values.loc[DATA.index]

    def slopes(self, table, columns):
        """Return the rows of the covariates, with these columns in the first units."""
        table = table.loc[list(self.unit)].copy()
        table[columns] = table[columns].mul(pd.Series(self.unit), axis=0)
        return table

    def arm_table(self, means):
        """Return the arms' estimates, and the contrast of the first two."""
        weights = pd.Series([-1, 1, 0], self.arms)
        return self.by("arm", means.summary_frame()), means.contrast(weights)


def _criteria(own):
    res = own.res
    # The restricted likelihood has the determinant of X in it.
    llf = res.llf + res.reml * np.log(list(own.unit.values())).sum()
    strata = [res.strata[arm] for arm in own.arms] if res.strata else [res]
    return llf, res.df_modelwc, [[1 / each.nu, 1 / each.nu_error] for each in strata]


def _coefficients(own):
    res = own.res
    table = res.conf_int().assign(estimate=res.params, se=res.bse)
    table = table.assign(pvalue=res.pvalues, df=res.df_fe)
    return own.slopes(table, [0, 1, "estimate", "se"])


def _variances(own):
    res, table = own.res, own.res.variance_table
    level, term = (table.index.get_level_values(name) for name in ("level", "term"))
    sd = table["sd"] * np.where(term == "t", own.unit["t"], 1)
    # Beside a slope, the intercept is the effect at the origin, wherever that is.
    moves = (term == "Intercept") & level.isin(level[term == "t"])
    return np.sort(sd[~moves]), res.rsquared_marginal, res.rsquared_conditional


def _predictions(own):
    new = own.data.loc[DATA.index[[0, 30, 60]]]
    return [
        own.res.get_prediction(new, random_effects=known).summary_frame()
        for known in (False, True, "id")
    ]


def _residuals(own):
    kinds = ("conditional", "marginal", "standardised")
    return [own.by_row(own.res.residuals(kind)) for kind in kinds]


def _dropout(own):
    res = own.model("y ~ C(visit) + base + C(arm)").fit(**OPTIONS[own.option][2])
    found = res.dropout_sensitivity(
        "arm", "visit", own.arms[0], "jump-to-reference", 1, ["base"]
    )
    return found.summary_frame().sort_values("estimate").select_dtypes(float)


def _beside_gaussian(own):
    table = own.res.compare_gaussian()
    return own.slopes(table, [name for name in table if name != "pvalue"])


def _automatic(own):
    found = []
    for target in ("effects", "prediction"):
        res = own.model(maker=partial(cm.auto_mixedlm, target=target))
        slope = np.array([res.params["t"], res.bse["t"]]) * own.unit["t"]
        found += [res.selection["llf"], res.df_modelwc, slope]
    return found


USES = {
    "criteria": _criteria,
    "coefficients": _coefficients,
    "variances": _variances,
    "predictions": _predictions,
    "residuals": _residuals,
    "weights": lambda own: [
        own.by("id", own.res.mixing_weights),
        own.by_row(own.res.row_weights),
    ],
    "distances": lambda own: [own.by("id", own.res.mahalanobis()).iloc[:, :5]],
    "acf": lambda own: [own.res.residual_acf(time="visit", nrep=1)[["acf", "pairs"]]],
    "means": lambda own: own.arm_table(own.res.marginal_means("arm")),
    "quantiles": lambda own: own.arm_table(own.res.marginal_quantiles("arm", 0.8)),
    "probabilities": lambda own: own.arm_table(
        own.res.marginal_probabilities("arm", above=2.0)
    ),
    "anova": lambda own: [
        own.res.anova()[["F", "df_num"]],
        own.res.wald_test_terms().table["statistic"][1:],
    ],
    "joint df": lambda own: own.res.anova()[["df_denom", "pvalue"]],
    # Its last test is of single coefficients, which change with the reference level.
    "check_mean": lambda own: own.res.check_mean()[["F", "df", "pvalue"]][:2],
    "profile": lambda own: [own.res.conf_int(0.05, "t", "profile") * own.unit["t"]],
    "dropout": _dropout,
    "beside gaussian": _beside_gaussian,
    "held out": lambda own: [own.by("id", own.res.heldout_loglike(own.data))],
    "automatic": _automatic,
}


def uses_of(option):
    """Return the uses that are read under an option."""
    keywords, skipped = OPTIONS[option][1], set()
    if option != "mmrm":
        skipped.add("dropout")
    else:  # the spread depends on the visit, so they would need one
        skipped |= {"quantiles", "probabilities"}
    if keywords.get("family") == "normal" and "error_tails" not in keywords:
        skipped |= {"check_mean", "beside gaussian"}  # which have nothing to test
    if option not in ("default", "scale model", "limits"):
        skipped.add("profile")  # to save time
    if option != "default":
        skipped.add("automatic")
    if option in ("above", "across"):
        skipped.add("held out")  # which is not by group
    return [use for use in USES if use not in skipped]


def numbers(own, use):
    """Return all the numbers of one use of the fit, in one vector."""
    found = USES[use](own)
    found = [found] if isinstance(found, pd.DataFrame) else found
    return np.concatenate([np.asarray(each, float).ravel() for each in found])
