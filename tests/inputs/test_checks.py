"""Input that cannot be fitted gets a ValueError with the cause and the way out."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm

import cfst_mixed as cm

from ..trial import model, trial, with_gaps

DATA = trial()
AR = {"cov_struct": cm.AR(1), "time": "visit"}


def changed(name, value, row=8):
    values = DATA[name].astype(object if isinstance(value, str) else float)
    return DATA.assign(**{name: values.mask(DATA.index == row, value)})


COMMAS = DATA.assign(y=DATA.y.round(1).astype(str).str.replace(".", ","))
LONG = pd.DataFrame({"id": np.arange(4000) % 2, "y": np.sin(np.arange(4000))})

# The data, the keywords, and what the message must say.
CASES = {
    "decimal comma": (COMMAS, {}, r"response 'y' holds text.*'-?\d,\d'.*decimal=','"),
    "detection limit": (changed("y", "<50"), {}, "'y' holds text, such as '<50'; conv"),
    "text under a log": (
        changed("y", "<50"),
        {"formula": "np.log(y) ~ x"},
        "Column 'y' holds text, such as '<50'",
    ),
    "text in a category": (COMMAS.astype({"y": "category"}), {}, "'y' holds text"),
    "text covariate": (changed("w", "n.d."), {}, "w holds numbers as text.*n.d"),
    "complex": (DATA.assign(w=DATA.w + 1j), {}, "w must be real numbers"),
    "inf in y": (changed("y", np.inf), {}, r"'y' is inf in row 8 \(group 2\).*NaN"),
    "inf in X": (changed("w", -np.inf), {"formula": "y ~ arm * w"}, "'w' is -inf"),
    "inf in Z": (changed("visit", np.inf), {"re_formula": "visit"}, "'visit' is inf"),
    "log of 0": (DATA, {"formula": "y ~ np.log(visit)"}, r"log\(visit\)' is -inf"),
    "inf in a transform": (
        changed("w", np.inf),
        {"formula": "y ~ center(w)"},
        "NaN or infinite",
    ),
    "no rows": (DATA[:0], {}, "no rows"),
    "no rows in the subset": (DATA, {"subset": DATA.id < 0}, "no rows in this subset"),
    "no complete rows": (DATA.assign(w=np.nan), {}, "No rows are left.*'w' has 180"),
    "subset of numbers": (DATA, {"subset": DATA.flag * 1}, r"astype\(bool\)"),
    "short subset": (DATA, {"subset": [True, False]}, "subset must be a mask"),
    "missing": (DATA, {"missing": "omit"}, "missing must be 'drop'"),
    "not a frame": (DATA.to_numpy(), {}, "must be a data frame"),
    "lazy frame": (pl.from_pandas(DATA).lazy(), {}, r"collect\(\)"),
    "ragged dict": ({"y": [1, 2], "id": [1]}, {}, "differ in length"),
    "twin columns": (pd.concat([DATA, DATA.x], axis=1), {}, "more than one column"),
    "no groups": (DATA, {"groups": None}, "groups is required"),
    "unknown groups": (DATA, {"groups": "ID"}, "no column 'ID'.*'id', 'visit'"),
    "short groups": (DATA, {"groups": DATA.id[1:]}, "length 179.*180 rows"),
    "groups as a set": (DATA, {"groups": set(DATA.id)}, "one value for each row"),
    "two names": (DATA, {"groups": ["id", "arm"]}, "one column, not 2.*vc_formula"),
    "two columns": (DATA, {"groups": DATA[["id", "arm"]]}, "one column, not 2"),
    "two Series": (DATA, {"groups": [DATA.id, DATA.arm]}, "one column, not 2"),
    "nesting as text": (DATA, {"groups": "arm/id"}, "one column, not 2"),
    "one group": (DATA, {"groups": np.ones(180)}, "only one group.*Crossed"),
    "groups of one row": (DATA, {"groups": DATA.index}, "Every group has one row"),
    "collinear X": (
        DATA,
        {"formula": "y ~ x + w + visit"},
        "fixed effects are collinear: 'visit' is .* of 'Intercept', 'x'. Drop",
    ),
    "collinear Z": (
        DATA,
        {"re_formula": "~x + visit"},
        "random effects are collinear: 'visit' is .* of 'id', 'x'. Drop",
    ),
    "constant column": (DATA.assign(w=2), {}, "'w' is a linear combination of 'Inter"),
    "zero column": (DATA.assign(w=0), {"re_formula": "w"}, "'w' is zero in every row"),
    "more columns than rows": (DATA[4:8], {"formula": "y ~ x * w * id"}, "collinear"),
    "constant response": (DATA.assign(y=3), {}, r"'y' is constant \(3.0\)"),
    "perfect fit": (DATA.assign(y=DATA.w / 3), {}, "fit the response 'y' perfectly"),
    "perfect far from 0": (DATA.assign(y=1e6 + DATA.w / 3), {}, "perfectly"),
    "perfect in float32": (DATA.assign(y=(DATA.w / 3).astype("f4")), {}, "perfectly"),
    "no response": (DATA, {"formula": "~ x"}, "one response"),
    "two responses": (DATA, {"formula": "y + w ~ x"}, "one response"),
    "response in re_formula": (DATA, {"re_formula": "y ~ x"}, "nothing left of"),
    "unknown name": (DATA, {"formula": "y ~ age"}, "'age' is not defined.*'visit'"),
    "name with a space": (DATA, {"formula": "y ~ my age"}, r"Q\("),
    "unbalanced": (DATA, {"formula": "y ~ (x"}, "Cannot read formula"),
    "nlme": (DATA, {"re_formula": "~ x | id"}, "groups='id'"),
    "unlisted level": (DATA, {"formula": "y ~ C(arm, levels=['a', 'b'])"}, "'c'"),
    "vc_formula as text": (DATA, {"vc_formula": "0 + C(side)"}, "must be a dict"),
    "empty component": (DATA, {"vc_formula": {"v": "0"}}, "'v' is zero in every row"),
    "component for each row": (
        DATA,
        {"vc_formula": {"v": "0 + C(visit)"}},
        "cannot be identified.*'sigma2', 'v Var'",
    ),
    "repeated time": (changed("visit", 1), AR, r"time 1 is repeated in .*group 2"),
    "missing time": (with_gaps(DATA, "visit"), AR, "time is missing.*row 3"),
    "fractional time": (changed("visit", 2.5), AR, r"fractional time 2.5.*CAR1\(\)"),
    "time as text": (DATA, AR | {"time": "side"}, "numbers or dates, not 'left'"),
    "zero weight": (changed("id", 0), {"weights": "visit"}, "must be positive.*row 0"),
    "negative weight": (DATA, {"weights": "x"}, "must be positive"),
    "infinite weight": (DATA, {"weights": np.full(180, np.inf)}, "positive and finite"),
    "continuous var_groups": (DATA, {"var_groups": "w"}, "180 levels.*Merge"),
    "exchangeable": (DATA, {"cov_struct": cm.Exchangeable()}, "beside a random inter"),
    "long group": (LONG, {"formula": "y ~ 1", "cov_struct": cm.DEC()}, "2000 rows"),
    "class for structure": (DATA, {"cov_struct": cm.CAR1}, "with the parentheses"),
    "GEE's structure": (DATA, {"cov_struct": sm.cov_struct.Nested()}, "cfst_mixed's"),
    "family": (DATA, {"family": "gaussian"}, "Unknown family 'gaussian'.*'normal'"),
    "r of 5": (DATA, {"family": "skew-t", "skew": 5}, "r must be from 1 to 4"),
    "r of 0": (DATA, {"family": "skew-t", "skew": 0}, "use family 't'"),
    "mask": (DATA, {"family": "skew-t", "skew": np.eye(2)}, "with 1 row"),
    "empty column": (DATA, {"family": "skew-t", "skew": [[1, 0]]}, "no free entry"),
    "symmetric": (DATA, {"skew": 1}, "'normal' is symmetric"),
    "nu of 1": (DATA, {"family": "t", "nu": 1}, "above 1"),
    "nu of NaN": (DATA, {"family": "t", "nu": np.nan}, "above 1"),
    "nu without tails": (DATA, {"nu": 4}, "no meaning for family 'normal'"),
    "re_cov": (DATA, {"re_cov": "ar"}, "'full' or 'diag'"),
    "keyword": (DATA, {"famly": "t"}, "unknown keyword: 'famly'"),
}


@pytest.mark.parametrize("case", CASES)
def test_refused(case):
    data, keywords, words = CASES[case]
    with pytest.raises(ValueError, match=words) as caught:
        model(data, **keywords)
    assert not isinstance(caught.value, np.linalg.LinAlgError)
