"""Write down what a release offers and returns, for later releases to be held to.

Run ``python -m tests.released.record COMMIT`` with that release installed. It makes a
folder with the signatures of the public interface, and a saved fit to simulated data
for each kind of model, with its numbers. Never rewrite the files of a release.
"""

import contextlib
import inspect
import io
import json
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import cfst_mixed as cm

from ..levels import centres
from ..trial import FAMILIES, trial

HERE = Path(__file__).parent
SLOPE = {"re_formula": "~x"}
ERRORS = {
    "plain": SLOPE,
    "AR1": {"cov_struct": cm.AR(1), "time": "visit"},
    "AR2": {"cov_struct": cm.AR(2)},
    "CAR1": {"cov_struct": cm.CAR1(), "time": "x"},
    "DEC": {"cov_struct": cm.DEC(), "time": "x"},
    "Exchangeable": {"cov_struct": cm.Exchangeable(), "re_formula": "0 + x"},
    "weights": {"weights": "wt", "re_cov": "diag", **SLOPE},
    "var_groups": {"var_groups": "side", **SLOPE},
    "components": {"vc_formula": {"side": "0 + C(side)"}, **SLOPE},
}
# Every structure under the default family, and under one of the others in turn.
MODELS = sorted(
    {("skew-t", name) for name in ERRORS}
    | {(family, "plain") for family in FAMILIES}
    | {(FAMILIES[1 + j % 3], name) for j, name in enumerate(ERRORS)}
)

# The kinds of model that came after the first release: more terms of the formula, the
# model's keywords, and those of ``fit``.
REML = {"reml": True, "cov_type": "satterthwaite"}
MMRM = {"cov_struct": cm.Unstructured(), "time": "visit", "re_formula": "0"}
NORMAL, STRAY = {"family": "normal"}, {"error_tails": "rows", "family": "t"}
SERIAL = {"cov_struct": cm.AR(1), "time": "visit"}
TOEPLITZ = {"groups": "id", **NORMAL, **MMRM, "cov_struct": cm.Toeplitz()}
KINDS = {
    "default": ("+ (t | id)", {}, {}),
    "integer nu": ("+ (1 | id)", {"nu": "integer"}, {}),
    "diagonal skewness": ("+ (t | id)", {"skew": "diag"}, {"cov_type": "sandwich"}),
    "REML": ("+ (t | id)", {"family": "normal"}, REML),
    "MMRM": ("", {"groups": "id", "family": "normal", **MMRM}, REML),
    "t MMRM": ("", {"groups": "id", "family": "t", **MMRM}, {}),
    "scale model": ("+ (1 | id)", {"scale_formula": "~ arm + t"}, {}),
    "jackknife": ("+ (1 | id)", {"family": "t"}, {"cov_type": "jackknife"}),
    "stray rows": ("+ (1 | id)", {"error_tails": "rows"}, {}),
    "noisy groups": ("+ (1 | id)", {"error_tails": "groups", "family": "t"}, {}),
    "limits": ("+ (1 | id)", {"limits": (-0.5, None)}, {}),
    "centres": ("+ (1 | id) + (1 | centre)", {}, {}),
    "crossed": ("+ (1 | id) + (1 | rater)", {"family": "normal"}, REML),
    "nested": ("+ (1 | id) + (1 | id:half)", {"family": "t"}, {}),
    "strata": ("+ (1 | id)", {"strata": "arm", "family": "t"}, {}),
    "skewed errors": ("+ (1 | id)", {"error_tails": "rows", "error_skew": True}, {}),
    "Toeplitz, CR2": ("", TOEPLITZ, {"reml": True, "cov_type": "cr2"}),
    "Kenward-Roger": ("+ (t | id)", NORMAL, REML | {"cov_type": "kenward-roger"}),
    "serial limits": ("+ (1 | id)", {"limits": (-0.5, None), **SERIAL, **NORMAL}, {}),
    "stray centres": ("+ (1 | id) + (1 | centre)", STRAY, {"cov_type": "observed"}),
    "aliased": ("+ C(centre) + (1 | id)", {"family": "t"}, {}),
    "automatic": ("+ (1 | id)", {}, None),
}


def fit_kind(name):
    terms, keywords, how = KINDS[name]
    data = centres(subjects=4, seed=1).assign(half=lambda d: d.visit // 2)
    if how is None:
        return cm.auto_mixedlm(f"y ~ t + C(arm) {terms}", data, **keywords)
    return cm.mixedlm(f"y ~ t + C(arm) {terms}", data, **keywords).fit(**how)


def model(family, errors):
    data = trial(20)[["id", "visit", "x", "side", "y"]].eval("wt = 1.0 + visit % 2")
    return cm.mixedlm("y ~ x", data, groups="id", family=family, **ERRORS[errors])


def numbers(results):
    found = {
        "llf": results.llf,
        "params": results.params,
        "bse": results.bse,
        "pvalues": results.pvalues,
        "effects": results.random_effects_frame[:3],
        "obs": results.get_prediction(random_effects=True).conf_int(obs=True)[:3],
    }
    return {name: np.ravel(values).tolist() for name, values in found.items()}


def others(results):
    """Return the other objects that users get from a fit, and may have pickled."""
    smaller = cm.mixedlm("y ~ 1", results.model.data.frame, groups="id", family="t")
    larger = cm.mixedlm("y ~ x", results.model.data.frame, groups="id", family="t")
    return {
        "structures": [cm.AR(2), cm.CAR1(), cm.DEC(), cm.Exchangeable()],
        "law": results.re_distribution,
        "prediction": results.get_prediction(random_effects=True),
        "test": larger.fit().compare_lr_test(smaller.fit()),
        "summary": results.summary(),
        "bootstrap": results.bootstrap(2, rng=0, progress=False),
    }


def reports():
    """Return the tables and analyses of a trial, which users may have pickled too."""
    results, last = fit_kind("MMRM"), {"t": [1.5]}
    means, robust = results.marginal_means("arm"), fit_kind("default")
    stray, seen = fit_kind("stray rows"), results.model.data.frame[:3]
    return {
        "means": means,
        "contrast": means.contrast(),
        "quantiles": robust.marginal_quantiles("arm", at=last),
        "probabilities": robust.marginal_probabilities("arm", at=last, below=1.0),
        "dropout": results.dropout_sensitivity("arm", "visit", 0, progress=False),
        "power": results.power("t = 0", nsim=2, rng=0, progress=False),
        "anova": results.anova(),
        "variances": robust.variance_table,
        "choice": fit_kind("automatic").selection,
        "stratum": fit_kind("strata").strata[0],
        "table": cm.model_table([robust]),
        "comparison": cm.compare(robust, fit_kind("strata")),
        "gaussian": robust.compare_gaussian(),
        "mean check": robust.check_mean(),
        "sampled prediction": stray.get_prediction(seen, random_effects=True),
    }


def reported(found):
    """Return numbers that the objects of `reports` compute when they are asked."""
    frames = {
        "means": found["means"].contrast("control", alpha=0.1)[["estimate", "lower"]],
        "quantiles": found["quantiles"].contrast()[["estimate", "lower"]],
        "probabilities": found["probabilities"].summary_frame(alpha=0.1)["lower"],
        "dropout": found["dropout"].summary_frame(delta=[1.0])[["estimate", "se"]],
        "sampled prediction": found["sampled prediction"].conf_int(obs=True)[:3],
    }
    return {name: np.ravel(values).tolist() for name, values in frames.items()}


def named_in_pickles(objects):
    """Return the package's own classes and functions that pickles of these name."""
    found = set()

    class Noting(pickle.Unpickler):
        def find_class(self, module, name):
            found.add(f"{module}:{name}")
            return super().find_class(module, name)

    for own in objects:
        with contextlib.suppress(NotImplementedError):  # patsy's codings refuse
            Noting(io.BytesIO(pickle.dumps(own))).load()
    return sorted(name for name in found if name.startswith("cfst_mixed"))


def _signature(function):
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in found
    ]


def interface():
    """Return the signature of every public callable, and None for other names."""
    results = model("skew-t", "plain").fit()
    owners = {"results": results, "model": results.model, "datasets": cm.datasets}
    owners |= others(results)
    del owners["structures"]
    owners |= reports() | {"check": results.check_mean()}
    owners["selection"] = cm.select("y ~ x", results.model.data.frame, groups="id")
    found = {name: _signature(getattr(cm, name)) for name in cm.__all__}
    for label, owner in owners.items():
        for name in getattr(owner, "__all__", None) or dir(owner):
            inherited = isinstance(owner, pd.DataFrame) and hasattr(pd.DataFrame, name)
            if not name.startswith("_") and not inherited:
                member = inspect.getattr_static(owner, name, None)
                ours = getattr(member, "__module__", "") or ""
                known = inspect.isfunction(member) and ours.startswith("cfst_mixed")
                found[f"{label}.{name}"] = _signature(member) if known else None
    return found


def main(commit):
    folder = HERE / commit
    folder.mkdir()
    warnings.simplefilter("ignore")
    fits = {
        f"{family}, {errors}": model(family, errors).fit() for family, errors in MODELS
    }
    fits |= {name: fit_kind(name) for name in KINDS}
    lines = (f"{json.dumps(k)}: {json.dumps(v)}" for k, v in interface().items())
    (folder / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    lines = (f"{json.dumps(k)}: {json.dumps(numbers(v))}" for k, v in fits.items())
    (folder / "numbers.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    (folder / "fits.pickle").write_bytes(pickle.dumps(fits, 4))
    found = others(fits["skew-t, plain"])
    tables = reports()
    names = named_in_pickles([*found.values(), *tables.values()])
    numbered = reported(tables)
    (folder / "reports.json").write_text(json.dumps(numbered) + "\n")
    tables = {name: tables[name] for name in numbered}
    (folder / "reports.pickle").write_bytes(pickle.dumps(tables, 4))
    (folder / "pickled_names.json").write_text(json.dumps(names, indent=0) + "\n")
    # These hold pandas objects, whose own pickles are not stable between releases.
    del found["summary"], found["bootstrap"]
    object.__setattr__(found["prediction"], "row_labels", None)
    (folder / "others.pickle").write_bytes(pickle.dumps(found, 4))


if __name__ == "__main__":
    main(sys.argv[1])
