"""Write the saved results that every later release must open.

Run ``python -m tests.saving.make_fixtures`` once for each new format, under the
oldest dependencies, which tests/oldest.sh builds. Never rewrite the files of a
format that has been released.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import cfst_mixed as cm
from cfst_mixed.saving.state import FORMAT

from ..trial import trial, with_gaps


def fits():
    """Return fits to simulated data that use every part of the format."""
    data = with_gaps(trial(12), "y").assign(
        wt=lambda d: 1.0 + d.visit % 2,
        day=lambda d: (
            pd.Timestamp("2020-01-01", tz="UTC") + d.visit * pd.Timedelta("1D")
        ),
        band=lambda d: pd.cut(d.w, [-9, 0, 9]),
    )
    formula = "y ~ bs(x, df=3) + C(arm, Sum) + np.exp(w) + band"
    skewed = {"groups": "id", "re_formula": "~center(x)", "nu": 5}
    errors = {"cov_struct": cm.AR(1), "time": "day", "weights": "wt"}
    errors |= {"vc_formula": {"side": "0 + C(side)"}, "var_groups": "side"}
    X = np.column_stack([np.ones(len(data)), data.x])
    named = data.set_index(["arm", "visit"], drop=False).rename_axis(["a", "v"])
    found = {
        "formula": cm.mixedlm(formula, named, **skewed).fit(),
        "errors": cm.mixedlm(
            "y ~ x", data, "1", groups="id", family="t", **errors
        ).fit(),
        "arrays": cm.CFSTMixedLM(np.array(data.y), X, data.id, missing="drop").fit(),
        "no_data": cm.mixedlm(formula, data, **skewed).fit(),
    }
    more = {"scale_formula": "~ flag", "nu": 5}
    levels = "y ~ x + (1 | id) + (x | id:side) + (1 | dose)"
    found["levels"] = cm.mixedlm(levels, data, **more).fit()
    mmrm = {"cov_struct": cm.Unstructured(), "time": "visit", "family": "normal"}
    model = cm.mixedlm("y ~ x", data[data.visit % 3 == 0], groups="id", **mmrm)
    found["mmrm"] = model.fit(reml=True, cov_type="satterthwaite")
    tails = {"error_tails": "rows", "limits": (0.0, None), "family": "t"}
    found["tails"] = cm.mixedlm("y ~ x", data, groups="id", **tails).fit()
    large = with_gaps(trial(40), "y").assign(half=lambda d: d.id % 2, zero=0.0)
    model = cm.mixedlm("y ~ x + zero", large, groups="id", family="t", strata="half")
    found["strata"] = model.fit()
    skewed = {"error_tails": "rows", "error_skew": True, "family": "normal"}
    found["skewed_errors"] = cm.mixedlm("y ~ x", data, groups="id", **skewed).fit()
    mmrm |= {"cov_struct": cm.Toeplitz(), "re_formula": "0"}
    model = cm.mixedlm("y ~ x", large, groups="id", **mmrm)
    found["kenward_roger"] = model.fit(reml=True, cov_type="kenward-roger")
    found["cr2"] = model.fit(reml=True, cov_type="cr2")
    found["automatic"] = cm.auto_mixedlm("y ~ x", large, groups="id")
    spreads = {"var_formula": "~ x", "scale_formula": "~ half", "family": "t"}
    found["variance"] = cm.mixedlm(
        "y ~ I(x - x.mean())", large, groups="id", **spreads
    ).fit()
    model = cm.mixedlm("y ~ x + half", large, groups="id", family="normal")
    found["cr2_no_data"] = model.fit(reml=True, cov_type="cr2")
    found["cr2_no_data"].remove_data()
    found["no_data"].remove_data()
    return found


def outputs(results):
    """Return what a user can ask of results, as plain numbers and names."""
    found = {
        "params": results.params,
        "bse": results.bse,
        "llf": results.llf,
        "effects": results.random_effects_frame,
        "effect covariance": results.random_effects_cov[2],
        "weights": results.mixing_weights,
    }
    if hasattr(results.model, "formula"):
        new = trial(13)[::7].assign(wt=1.0, band=lambda d: pd.cut(d.w, [-9, 0, 9]))
        new["day"] = pd.Timestamp("2020-01-08", tz="UTC")
        new = new.assign(half=new.id % 2, zero=0.0)
        if results.model.cov_struct == cm.Unstructured():
            new = new[new.visit % 3 == 0]
        found["predictions"] = results.predict(new, random_effects=True)
    if results.cov_type != "observed":
        found["pvalues"] = results.pvalues
    if results.resid is not None:
        found["resid"] = results.resid
        found["loglike"] = results.model.loglike(results.params)
    numbers = {name: np.ravel(values).tolist() for name, values in found.items()}
    return {"names": results.model.param_names, "numbers": numbers}


def main():
    folder = Path(__file__).parent / f"format{FORMAT}"
    folder.mkdir()
    for name, results in fits().items():
        results.save(str(folder / f"{name}.pickle"))
        (folder / f"{name}.json").write_text(json.dumps(outputs(results)) + "\n")


if __name__ == "__main__":
    main()
