"""Checked designs, made without a model around them."""

import numpy as np
import pandas as pd
import patsy

from cfst_mixed.inputs.checks.responses import check_rows
from cfst_mixed.inputs.from_arrays import from_arrays
from cfst_mixed.inputs.from_formula import from_formula
from cfst_mixed.inputs.specification import Specification
from cfst_mixed.saving.saved_design import dump_design, load_design
from cfst_mixed.saving.state import dump_arrays, load_arrays


def design(data, formula="y ~ x", re_formula=None, vc_formula=None, **given):
    """Return the design of a formula; ``groups`` is "id" unless it has a bar."""
    given = ({} if "|" in formula else {"groups": "id"}) | given
    subset, missing = given.pop("subset", None), given.pop("missing", "drop")
    env = patsy.EvalEnvironment([{"np": np, "pd": pd, **given.pop("names", {})}])
    given = {key: value for key, value in given.items() if value is not None}
    found = from_formula(
        formula, data, re_formula, vc_formula, subset, missing, env, given
    )
    check_rows(found)
    Specification.of(found, "normal")
    return found


def of_arrays(endog, exog, missing="none", **given):
    found = from_arrays(endog, exog, None, None, missing, given)
    check_rows(found)
    return found


def reloaded(found):
    return load_design(load_arrays(dump_arrays(dump_design(found))))
