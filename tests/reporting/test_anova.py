"""Type II and III tests, against lmerTest and under other codings."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cfst_mixed as cm

from ..trial import fit
from .studies import ALIASED, FORMULAS, oats, reml, study, uneven

# lmerTest's tests of these change with the reference level of another factor.
NOT_INVARIANT = {("nested", "arm"), ("cells", "arm"), ("within", "dose")}


def factors(term):
    plain = term.replace("factor(", "C(").replace("np.", "").replace(" ", "")
    return frozenset(plain.replace("dose:n", "dose:C(nitro)").split(":"))


@pytest.mark.parametrize("typ", [2, 3])
@pytest.mark.parametrize("name", FORMULAS | ALIASED)
def test_agrees_with_lmertest(name, typ):
    res, known = study(name)
    assert_allclose(res.llf, known["llf"], atol=1e-4)
    table = res.anova(typ)
    expected = {factors(term): row for term, row in known[f"anova{typ}"].items()}
    assert set(map(factors, table.index)) == set(expected)
    assert list(table) == ["F", "df_num", "df_denom", "pvalue"]
    for term, row in table.iterrows():
        if (name, term) not in NOT_INVARIANT:
            *numbers, pvalue = expected[factors(term)]
            assert_allclose(row.iloc[:3], numbers, rtol=2e-4, err_msg=term)
            assert_allclose(np.log(row.pvalue), np.log(pvalue), rtol=1e-3)


def test_a_factor_with_another_nested_in_it_is_averaged_over_that():
    crossed = reml("y ~ arm * side + x + (x | id)", uneven())
    for typ in (2, 3):
        expected = crossed.anova(typ).loc["arm"]
        found = study("nested")[0].anova(typ).loc["arm"]
        # Type II adjusts arm for side only where side is a term of its own.
        assert_allclose(found, expected, rtol=1e-5 if typ == 3 else 0.02)


def test_a_factor_with_aliased_levels_nested_in_it_compares_its_means():
    res = study("within")[0]
    contrast = res.marginal_means("dose").contrast().iloc[0]
    assert_allclose(res.anova().loc["dose", "F"], contrast.t**2)


@pytest.mark.filterwarnings("ignore:The fixed effects are rank deficient")
@pytest.mark.parametrize("typ", [2, 3])
def test_aliased_columns_under_other_codings_and_units(typ):
    res = study("sparse")[0]
    data = res.model.data.frame.assign(x=lambda d: 1e6 * d.x)
    fixed = "C(arm, Helmert) * C(side, Treatment('right')) * C(sex, Sum)"
    other = reml(f"y ~ {fixed} + C(arm, Helmert) * x + (1 | id)", data)
    assert_allclose(other.anova(typ), res.anova(typ), rtol=1e-4)
    table = reml("y ~ dose + C(nitro) + Variety + (1 | Block)", oats()).anova(typ)
    assert list(table.df_num) == [0, 2, 2]
    assert "dose has no test" in repr(table)
    assert_allclose(table[1:], study("within")[0].anova(typ)[1:], rtol=1e-4)


def test_a_note_says_where_a_spline_is_0():
    notes = " ".join(study("spline")[0].anova().attrs["notes"])
    assert "arm is tested at x = -1.25, where all the columns of bs(x, df=4)" in notes
    res = fit(uneven(), "y ~ arm * cr(x, df=3, constraints='center')")
    assert "at no value of x" in " ".join(res.anova().attrs["notes"])


def test_with_no_intercept_the_first_factor_tests_its_means():
    res = study("cells")[0]
    rows = res.marginal_means("arm", at={"x": 0})._rows
    mean, cov = rows @ res.fe_params, rows @ res._fitted.table_uncertainty.cov @ rows.T
    table = res.anova()
    assert_allclose(table.F["arm"], mean @ np.linalg.solve(cov, mean) / 3)
    assert "all its means are 0" in repr(table)


@pytest.mark.slow
@pytest.mark.parametrize(
    "fixed",
    [
        "C(Variety, Sum) * C(nitro, Poly)",
        "C(Variety, Treatment('Victory')) * C(nitro, Helmert)",
        "backwards * C(nitro, Diff, levels=[0.4, 0.0, 0.6, 0.2])",
    ],
)
def test_no_coding_or_order_of_rows_matters(fixed):
    data = oats().sample(frac=1, random_state=0)
    order = ["Victory", "Marvellous", "Golden Rain"]
    data["backwards"] = pd.Categorical(data.Variety, order)
    res = reml(f"y ~ {fixed} + (1 | Block/Variety)", data, groups="Block")
    for typ in (2, 3):
        assert_allclose(res.anova(typ), study("oats")[0].anova(typ), rtol=1e-4)


def test_the_order_of_factors_within_a_term_does_not_matter():
    res = reml("y ~ w * side * arm + (x | id)", uneven())
    for typ in (2, 3):
        found, expected = (
            r.anova(typ).rename(lambda term: ":".join(sorted(factors(term))))
            for r in (res, study("three")[0])
        )
        assert_allclose(found.loc[expected.index], expected, rtol=1e-4)


def test_terms_stand_as_they_were_written():
    table = fit(uneven(), "y ~ w + x * arm + side").anova()
    assert list(table.index) == ["w", "x", "arm", "x:arm", "side"]
    assert "arm is tested at x = 0." in table.attrs["notes"]
    assert fit(uneven(), "y ~ 1").anova().shape == (0, 4)


def test_a_few_chosen_contrasts_are_tested_as_a_covariate_is():
    names = {"linear": np.array([[-1.0], [0], [1]])}
    data = uneven().assign(score=lambda d: d.arm.map({"a": -1, "b": 0, "c": 1}))
    found = fit(data, "y ~ C(arm, linear) * side", eval_env=names).anova()
    assert_allclose(found, fit(data, "y ~ score * side").anova(), rtol=1e-4)


def test_a_cov_type_that_the_caller_named_is_used():
    model = cm.mixedlm("y ~ arm + x + (x | id)", uneven(), family="normal")
    res = model.fit(cov_type="sandwich")
    assert_allclose(res.anova().F["x"], res.tvalues["x"] ** 2)
    table = res.marginal_means("arm").contrast("control", "none")
    assert_allclose(table.se, res.bse_fe[1:3])


@pytest.mark.parametrize("cov_type", ["auto", "observed"])
def test_a_robust_fit_follows_its_own_rule(cov_type):
    res = cm.mixedlm("y ~ arm + w + (1 | id)", uneven()).fit(cov_type=cov_type)
    table, joint = res.anova(), res.f_test("arm[T.b] = 0, arm[T.c] = 0")
    assert_allclose(table.F, [joint.fvalue, res.tvalues["w"] ** 2])
    assert_allclose(table.pvalue["w"], res.pvalues["w"])
    assert_allclose(table.df_denom["w"], res.df_fe["w"])
    if cov_type == "auto":  # with z tests, f_test has statsmodels' df_resid
        assert_allclose(table.pvalue["arm"], joint.pvalue)


def test_without_the_data():
    res = reml(FORMULAS["slopes"], uneven())
    small = pickle.loads(pickle.dumps(res))
    small.remove_data()
    assert_allclose(pickle.loads(pickle.dumps(small)).anova(), res.anova(), 1e-6)
    with pytest.raises(ValueError, match="remove_data"):
        small.anova(2)


def test_bad_input():
    res = study("slopes")[0]
    with pytest.raises(ValueError, match="typ must be 2 or 3"):
        res.anova(1)
    arrays = res.model.endog, res.model.exog, res.model.groups
    with pytest.raises(ValueError, match="made from arrays"):
        cm.CFSTMixedLM(*arrays, family="normal").fit().anova()
