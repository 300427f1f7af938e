"""A new row's result does not depend on the rows beside it."""

import copy
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import cfst_mixed as cm
from cfst_mixed.inputs.formulas import across_rows

from ..trial import fit, trial, with_gaps

DATA = trial()
NAMES = {"np": np, "pd": pd, "z": lambda v: (v - v.mean()) / v.std()}
USABLE = [
    "I(w - w.mean())",
    "z(w)",
    "I((w - np.median(w)) ** 2)",
    "I(w / w.max())",
    "center(w - w.min())",
    "w.clip(-1, 1)",
    "C(pd.cut(w, [-9, 0, 9]))",
    "arm.str.upper()",
]
REFUSED = [
    "w.rank()",
    "I(w > w.median())",
    "C(pd.qcut(w, 3, labels=False))",
    "I(w - w.groupby(id).transform('mean'))",
    "w.groupby(id).diff().fillna(0)",
    "np.minimum(w, w.quantile(0.9))",
    "w.cumsum()",
    "arm.astype('category').cat.codes",
]


def bare(res):
    res = copy.copy(res)
    res.remove_data()
    return pickle.loads(pickle.dumps(res))


@cache
def fitted(term):
    res = fit(DATA, f"y ~ x + {term}", eval_env=NAMES)
    return res, bare(res)


@pytest.mark.parametrize("term", USABLE + REFUSED)
@given(rows=st.lists(st.integers(0, len(DATA) - 1), min_size=1, max_size=5))
def test_a_prediction_is_the_fits_own_or_is_refused(term, rows):
    res, loaded = fitted(term)
    for own in (res, loaded):
        if term in USABLE:
            assert_allclose(own.predict(DATA.iloc[rows]), res.predict().iloc[rows])
        else:
            with pytest.raises(ValueError, match=r"depends on the other rows.*center"):
                own.predict(DATA.iloc[rows])


@pytest.mark.parametrize("term", REFUSED)
def test_the_fits_own_rows_can_always_be_predicted(term):
    res, loaded = fitted(term)
    assert_allclose(loaded.predict(DATA), res.predict())


@pytest.mark.slow
@pytest.mark.parametrize(
    "place",
    [
        {"formula": "y ~ {w}"},
        {"formula": "{y} ~ w"},
        {"formula": "y ~ w", "re_formula": "{w}"},
        {"formula": "y ~ w", "var_formula": "{w}"},
        {"formula": "y ~ w", "scale_formula": "{w}"},
        {"formula": "y ~ w", "vc_formula": {"v": "0 + {w}"}},
    ],
    ids=range(6),
)
def test_every_formula_and_every_use(place):
    def written(form):
        terms = {name: form.format(name) for name in "wy"}
        return {
            key: own.format(**terms)
            if key != "vc_formula"
            else {"v": own["v"].format(**terms)}
            for key, own in place.items()
        }

    new = DATA[DATA.w > 0.5]
    found, expected = (
        fit(DATA, **written(form)) for form in ("I({0} - {0}.mean())", "center({0})")
    )
    for use in (
        lambda r: r.get_prediction(new).summary_frame(),
        lambda r: bare(r).simulate(rng=0, data=new),
        lambda r: bare(r).heldout_loglike(new),
    ):
        assert_allclose(use(found), use(expected), rtol=1e-4, atol=1e-5)
    with pytest.raises(ValueError, match="depends on the other rows"):
        bare(fit(DATA, **written("I({0}.rank() / 99)"))).heldout_loglike(new)


def test_a_mean_that_is_taken_from_the_callers_frame():
    res = fit(DATA, "y ~ I(w - data.w.mean())", eval_env={"data": DATA})
    assert_allclose(res.predict(DATA[:2]), res.predict()[:2])


def test_dependence_that_only_the_new_rows_show():
    res = fit(DATA, "y ~ w.fillna(w.mean())")
    with pytest.raises(ValueError, match="depends on the other rows"):
        res.predict(with_gaps(DATA[:9], "w", [2]))


@pytest.mark.parametrize("data", [DATA, with_gaps(DATA, "y")], ids=["whole", "gaps"])
def test_a_file_of_an_earlier_format_is_examined_as_it_loads(data, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(across_rows, "depends_on_others", lambda *_: False)
        res = fit(data, "y ~ I(w - w.mean())")
    state = res.model.__getstate__()
    state["rows"]["scale_design"], state["format"] = None, 3
    model = object.__new__(cm.CFSTMixedLM)
    model.__setstate__(state)
    expected = res.predict()[-1:]
    assert_allclose(model.fit(reml=False).predict(data.loc[expected.index]), expected)


def test_an_ordinary_term_is_not_tried(monkeypatch):
    monkeypatch.delattr(across_rows, "depends_on_others")
    formula = "np.exp(y / 9) ~ bs(w, df=4) + C(arm, Treatment('b')) + I(x**2 > 0.1)"
    res = fit(DATA, formula, eval_env=NAMES)
    assert_allclose(res.predict(DATA), res.predict())


@pytest.mark.parametrize("term", ["np.log(v)", "np.sqrt(v)"])
def test_an_impossible_row_is_not_left_out_in_silence(term):
    data = DATA.assign(v=np.exp(DATA.y / 5))
    odd = data.assign(v=data.v.mask(data.index == 4, -1.0))
    res = fit(data, f"{term} ~ x", eval_env=NAMES)
    with pytest.raises(ValueError, match=r"NaN in row 4.*impossible"):
        res.heldout_loglike(odd)
    missing = res.heldout_loglike(with_gaps(data, "v", [4]))
    assert_allclose(missing, res.heldout_loglike(data.drop(4)))
    with pytest.warns(UserWarning, match=r"1 row\(s\) are left out.*row 4"):
        fit(data, f"x ~ {term}", eval_env=NAMES).heldout_loglike(odd)
