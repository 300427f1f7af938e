"""Formulas: their names, their subsets and their missing rows."""

import cProfile

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pytest
import statsmodels.formula
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal

import cfst_mixed as cm

from ..trial import assert_same_design, assert_same_fit, fit, model, trial, with_gaps

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DATA = trial()


@pytest.mark.parametrize(
    "terms",
    [
        "0 + arm",
        "x * arm + flag",
        "arm:side + x:w",
        "C(dose, Treatment(2)) + C(arm, Sum)",
        "C(dose, Poly) + C(arm, Helmert)",
        "C(arm, levels=['c', 'a', 'b'])",
        "C(dose * 2) + I(visit ** 2)",
        "bs(w, df=5) + center(x)",
        "cr(w, df=3, constraints='center') + standardize(x)",
        "te(cr(w, df=3), cr(x, df=3), constraints='center')",
        "np.exp(w) + I(w > 0) + I(flag | (x > 0))",
        "np.column_stack([x, w])",
        "Q('a | name')",
    ],
)
def test_designs_are_those_of_patsy(terms):
    data = DATA.assign(**{"a | name": DATA.w})
    expected, found = patsy.dmatrix(terms, data), model(data, f"y ~ {terms}")
    assert found.exog_names == expected.design_info.column_names
    assert_allclose(found.exog, expected, atol=1e-13)


@pytest.mark.parametrize("re_formula", ["0 + x", "~x - 1", "x", "~C(side)", "1"])
def test_random_designs_are_those_of_mixedlm(re_formula):
    expected = smf.mixedlm("y ~ x", DATA, re_formula, groups="id")
    found = cm.mixedlm("y ~ x", DATA, re_formula, groups="id")
    assert_array_equal(found.exog_re, expected.exog_re)
    assert found.data.exog_re_names == expected.data.exog_re_names


def test_design_info_serves_patsy_as_in_statsmodels():
    found = model(DATA, "y ~ center(x) * arm + C(dose, Sum) + np.exp(w) + flag")
    assert_allclose(patsy.dmatrix(found.data.design_info, DATA[:9]), found.exog[:9])


def test_every_formula_sees_the_callers_names():
    def twice(values):
        return 2 * values

    found = cm.mixedlm(
        "np.exp(y) ~ twice(x)", DATA, "0 + twice(x)", {"v": "0 + twice(w)"}, groups="id"
    )
    assert_array_equal(found.endog, np.exp(DATA.y))
    assert_array_equal(found.exog_re[:, 0], twice(DATA.x))
    assert_array_equal(found.exog_vc.mats[0][0][:, 0], twice(DATA.w[:6]))


@pytest.mark.parametrize("kind", [dict, lambda **names: patsy.EvalEnvironment([names])])
def test_eval_env_as_a_namespace(kind):
    found = model(DATA, "y ~ 0 + f(w)", eval_env=kind(f=np.sin))
    assert_array_equal(found.exog[:, 0], np.sin(DATA.w))


def test_eval_env_as_a_depth():
    assert model(DATA, "y ~ np.sin(w)", eval_env=1).k_fe == 2
    with pytest.raises(patsy.PatsyError, match="'np' is not defined"):
        model(DATA, "y ~ np.sin(w)", eval_env=-1)
    with pytest.raises(ValueError, match="deeper than the call stack"):
        model(DATA, eval_env=10_000)


def test_a_column_may_share_a_name_with_a_transform():
    found = model(DATA.assign(center=DATA.w), "y ~ 0 + center + center(visit)")
    assert_allclose(found.exog, np.column_stack([DATA.w, DATA.visit - 2.5]))


def test_formulaic_as_statsmodels_engine_changes_nothing(monkeypatch):
    if not hasattr(statsmodels.formula, "options"):
        pytest.skip("statsmodels has a choice of engine from 0.15")
    formula = "y ~ x * arm + center(w)"
    expected = fit(DATA, formula)
    monkeypatch.setattr(statsmodels.formula.options, "formula_engine", "formulaic")
    found = fit(DATA, formula)
    assert str(found.summary()) == str(expected.summary())
    assert_array_equal(found.predict(DATA), expected.predict(DATA))
    assert found.f_test("x = 1").pvalue == expected.f_test("x = 1").pvalue
    assert found.wald_test_terms().table.equals(expected.wald_test_terms().table)
    pairs = [r.t_test_pairwise("arm").result_frame for r in (found, expected)]
    assert pairs[0].equals(pairs[1])


LATE = DATA.id > 10


@pytest.mark.parametrize(
    "subset",
    [
        LATE,
        LATE[::-1],
        LATE.to_numpy(),
        LATE.tolist(),
        LATE.astype("boolean").mask(DATA.id == 1),
        LATE.astype("bool[pyarrow]"),
        pl.Series(LATE.to_numpy()),
        pl.Series([None, *LATE[1:]]),
        DATA.index[LATE],
        slice(60, None),
        lambda data: data.id > 10,
    ],
    ids=range(11),
)
def test_subsets(subset):
    assert_same_design(model(DATA, subset=subset), model(DATA[LATE]))


@pytest.mark.parametrize("groups", [DATA.id, DATA.id.to_numpy(), DATA.id[LATE]])
def test_groups_beside_a_subset_may_have_either_length(groups):
    assert_same_design(model(DATA, subset=LATE, groups=groups), model(DATA[LATE]))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["y", "w", "x", "id", "side", "wt", "arm"])
def test_missing_rows_are_dropped_and_counted(name):
    data = with_gaps(DATA.assign(wt=1.0 + DATA.visit), name, [3, *range(12, 18)])
    keywords = {"re_formula": "~x", "vc_formula": {"side": "0 + C(side)"}}
    keywords |= {"weights": "wt", "var_groups": "arm"}
    found = fit(data, "y ~ w", **keywords)
    assert_same_fit(found, fit(data.dropna(), "y ~ w", **keywords))
    assert 3 not in found.random_effects
    assert found.resid.index.equals(data.dropna().index)
    assert "Rows dropped for missing values: 7." in str(found.summary())


def test_the_default_family_drops_the_rows_that_ols_drops():
    data = with_gaps(with_gaps(DATA, "y"), "w", [7, 50]).assign(unused=np.nan)
    found = cm.mixedlm("y ~ x + w", data, groups="id", re_formula="~x").fit()
    assert found.resid.index.equals(smf.ols("y ~ x + w", data).fit().resid.index)
    clean = data.dropna(subset=["y", "w"])
    assert_same_fit(found, fit(clean, family="skew-t", re_formula="~x"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("term", "name"),
    [
        ("bs(w, df=4)", "w"),
        ("bs(w, df=4)", "y"),
        ("center(w)", "y"),
        ("I(w > 0)", "w"),
        ("np.where(w > 0, 1, 0)", "w"),
        ("arm.isin(['a'])", "arm"),
        ("arm.eq('a').astype(float)", "arm"),
        ("I(~flag)", "flag"),
        ("dose.astype(int)", "dose"),
        ("C(dose, Treatment(2))", "dose"),
    ],
)
def test_code_does_not_turn_a_gap_into_a_value(term, name):
    data = with_gaps(DATA.convert_dtypes(), name)
    expected = model(DATA.drop([3, 50, 51]), f"y ~ {term}")
    assert_same_design(model(data, f"y ~ {term}"), expected)


@pytest.mark.parametrize("term", ["w.fillna(0)", "np.isnan(w)", "w.shift(1)"])
def test_code_that_deals_with_gaps_gets_them(term):
    data = with_gaps(DATA, "w")
    expected = smf.ols(f"y ~ {term}", data).exog
    assert_array_equal(model(data, f"y ~ {term}").exog, expected)


def test_a_level_that_goes_with_its_rows_leaves_no_column():
    data = DATA.assign(y=DATA.y.mask(DATA.arm == "a"))
    assert model(data, "y ~ arm").exog_names == ["Intercept", "arm[T.c]"]


def test_rows_that_a_formula_makes_nan_are_dropped_with_a_warning():
    count = (DATA.y < 0).sum()
    with pytest.warns(UserWarning, match=rf"np.log\(y\) is NaN in {count} row"):
        assert model(DATA, "np.log(y) ~ x").nobs == len(DATA) - count


@pytest.mark.parametrize("missing", ["none", "raise"])
def test_gaps_can_be_refused(missing):
    with pytest.raises(ValueError, match=r"'w' has 3 missing.*position 3.*'drop'"):
        model(with_gaps(DATA, "w"), missing=missing)


@pytest.mark.parametrize("kind", [np.array, pd.Series, list])
def test_variables_outside_the_frame_lose_the_same_rows(kind):
    names = {"outside": kind(DATA.w), "np": np}
    data = with_gaps(DATA, "y")
    found = model(data, "y ~ center(np.array(outside))", eval_env=names)
    assert_allclose(found.exog, model(data, "y ~ center(w)").exog)


def test_a_variable_in_another_order_is_refused():
    with pytest.raises(ValueError, match="outside in the formula has the data's index"):
        model(DATA[::-1], "y ~ outside", eval_env={"outside": DATA.w})


def test_powers_of_integers_do_not_wrap_round():
    data = DATA.assign(t=1_700_000_000 + 30_000_000 * DATA.visit)
    found = model(data, "y ~ 0 + I(t ** 3)").exog[:, 0]
    assert_allclose(found, [float(t**3) for t in data.t.tolist()])


@pytest.mark.parametrize(
    ("values", "words"),
    [
        (DATA.x.astype(str).str.replace(".", ","), "numbers as text"),
        (DATA.id.astype(str).replace("1", "<2"), "numbers as text"),
        (DATA.id.map("${:,}000".format), "numbers as text"),
        (pd.to_datetime(DATA.id, unit="D"), "dates"),
    ],
    ids=range(4),
)
def test_a_category_that_was_probably_not_meant_warns(values, words):
    data = DATA.assign(v=np.roll(values, 1))  # so that it is not the groups
    with pytest.warns(UserWarning, match=rf"v holds {words}.*C\(v\)"):
        found = model(data, "y ~ v")
    assert_array_equal(found.exog, model(data, "y ~ C(v)").exog)


def test_a_few_numbered_levels_do_not_warn():
    assert model(DATA.astype({"dose": str}), "y ~ dose").k_fe == 4


def test_no_python_call_is_made_for_each_row_or_group():
    def calls(n_groups):
        data = with_gaps(trial(n_groups), "y").astype({"id": str, "side": "category"})
        profile = cProfile.Profile()
        profile.runcall(model, data, "y ~ C(dose) + arm * x + side + flag", eval_env={})
        return sum(entry.callcount for entry in profile.getstats())

    calls(30)  # the first imports
    assert calls(3030) - calls(30) < 1000
