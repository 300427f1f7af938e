"""Models that the data cannot identify, and ordinary ones that they can."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cfst_mixed as cm

from .test_aliased import GROWTH, OATS

pytestmark = pytest.mark.filterwarnings("error")
VISITS = {"groups": "Subject", "time": "age", "cov_struct": cm.Unstructured()}


def model(formula, data, **keywords):
    return cm.mixedlm(formula, data, **{"family": "normal"} | keywords)


@pytest.mark.parametrize(
    ("terms", "keywords", "message"),
    [
        ("Block + (1 | Block)", {}, "'Block' is both fixed and random.*own intercept"),
        ("0 + Block", {"groups": "id"}, "'id' is both"),
        (
            "Block",
            {"groups": "id", "re_formula": "0", "cov_struct": cm.Exchangeable()},
            "'id' is both.*correlation of Exchangeable",
        ),
        ("Block + (1 | Block/Variety)", {}, "'Block' is both"),
        ("Variety + (1 | Block) + (1 | Variety)", {}, "'Variety' is both"),
        ("Block:nitro + (nitro | Block)", {}, "own effect of nitro[.]"),
        ("Block:I(nitro - 3) + (nitro | Block)", {}, "intercept and effect of nitro"),
        ("(1 | Block) + Block:Variety:nitro + (0 + nitro | Block:Variety)", {}, "both"),
        ("x + I(x**2) + (1 | Variety)", {}, "'Variety' is both"),
    ],
)
def test_a_factor_that_is_fixed_and_random(terms, keywords, message):
    data = OATS.assign(x=2000 + OATS.Variety.str.len())
    with pytest.warns(UserWarning, match=message):
        model(f"y ~ {terms}", data, **keywords)


@pytest.mark.parametrize(
    "terms",
    [
        "Block + (0 + nitro | Block)",
        "Variety * C(nitro) + (1 | Block/Variety)",
        "Block + Variety + (1 | Block:Variety)",
    ],
)
def test_fixed_effects_that_leave_a_variance_to_estimate(terms):
    res = model(f"y ~ {terms}", OATS).fit(reml=True)
    assert res.converged


@pytest.mark.parametrize("origin", [0, 2000])
@pytest.mark.parametrize(
    ("effects", "message"),
    [
        ("Sex", r"covariance of 'Intercept' and 'Sex\[T.Male\]', the variance of"),
        ("0 + Sex + t", r"determine the covariance of 'Sex\[Female\]' and \S*, so"),
    ],
)
def test_a_covariance_that_no_group_shows(effects, message, origin):
    data = GROWTH.assign(t=GROWTH.age + origin)
    with pytest.warns(UserWarning, match=message):
        model(f"distance ~ t + ({effects} | Subject)", data)
    model("distance ~ t", data, groups="Subject", re_formula="0 + Sex", re_cov="diag")


def test_a_covariate_of_the_groups_with_many_values_identifies_its_slope():
    data = GROWTH.assign(x=2000 + GROWTH.Subject.str[1:].astype(int))
    assert model("distance ~ x + (x | Subject)", data).k_re2 == 3


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        (VISITS | {"scale_formula": "C(age)"}, r"'C\(age\)'.*visits already have"),
        (VISITS | {"scale_formula": "Sex + age"}, "'age'.*visits already have"),
        (VISITS | {"scale_formula": "Sex:age", "strata": "Sex"}, "already have"),
        (VISITS | {"exog_scale": GROWTH[["age"]]}, "'age'.*visits already have"),
        ({"strata": "Sex", "scale_formula": "age + Sex"}, "'Sex'.*strata already"),
        ({"strata": "Sex", "var_groups": "Sex"}, "constant within each stratum"),
        ({"strata": "Sex", "var_groups": "on"}, "'Female' has no rows at the level 1"),
        ({"strata": "Sex", "re_formula": "on"}, "stratum 'Female' are collinear: 'on'"),
        (
            {"re_formula": "0", "var_groups": "age", "scale_formula": "age"},
            "cannot be identified",
        ),
    ],
)
def test_variances_that_are_given_twice(keywords, message):
    with pytest.raises(ValueError, match=message):
        model("distance ~ age", GROWTH, **{"groups": "Subject"} | keywords)


def test_scale_models_that_add_something():
    plain = model("distance ~ age", GROWTH, **VISITS)
    by_sex = model("distance ~ age", GROWTH, scale_formula="Sex", **VISITS)
    assert by_sex.fit().llf > plain.fit().llf + 1
    # Here the scale model gives each visit its own skewness.
    model("distance ~ age", GROWTH, family="skew-t", scale_formula="age", **VISITS)


@pytest.fixture
def sites():
    r = np.random.default_rng(4)
    n, x = r.integers(1, 40, 50), np.arange(50) // 10
    y = 1 + 5 * x + r.normal(0, 0.3, 50) + r.normal(0, 1, 50) / np.sqrt(n)
    return pd.DataFrame({"site": range(50), "x": x, "n": n, "y": y})


@pytest.mark.parametrize(
    ("formula", "groups"), [("y ~ x + (1 | site)", None), ("y ~ x", "site")]
)
def test_unequal_weights_identify_levels_of_one_row(sites, formula, groups):
    res = model(formula, sites, groups=groups, weights="n").fit(reml=True)
    assert_allclose(res.params[["x", "sigma2"]], [5.10556, 1.95299], 2e-5)
    with pytest.raises(ValueError, match="give its count as weights"):
        model(formula, sites.assign(n=3), groups=groups, weights="n")


def test_independent_effects_may_have_collinear_columns():
    formula = "y ~ nitro + (1 | Block) + (0 + Variety || Block)"
    with pytest.warns(UserWarning, match="differs from that of lme4"):
        res, skewed = model(formula, OATS).fit(), model(formula, OATS, family="skew-t")
    Z, same = res.model.exog_re, np.equal.outer(*[np.array(OATS.Block)] * 2)
    V = same * (Z @ np.asarray(res.cov_re) @ Z.T) + res.scale * np.eye(72)
    assert_allclose(res.llf, stats.multivariate_normal.logpdf(OATS.y, res.predict(), V))
    # Three columns span all four, so a fourth row of Delta would be arbitrary.
    assert sum(name.startswith("Delta") for name in skewed.param_names) == 3 * 2


@pytest.mark.parametrize(
    "terms", ["(1 | Block) + (0 + Variety | Block)", "(1 + two || Block)"]
)
def test_collinear_effects_that_cannot_be_told_apart(terms):
    with pytest.raises(ValueError, match=r"collinear.* '(Variety|two)' "):
        model(f"y ~ nitro + {terms}", OATS.assign(two=2.5))


@pytest.mark.parametrize("effects", ["Variety", "0 + dose", "bs(nitro, df=3)"])
def test_a_double_bar_that_lme4_reads_otherwise(effects):
    with pytest.warns(UserWarning, match="differs from that of lme4"):
        res = model(f"y ~ nitro + ({effects} || Block)", OATS)
    same = model("y ~ nitro", OATS, groups="Block", re_formula=effects, re_cov="diag")
    assert res.param_names == same.param_names
    model("y ~ nitro + (nitro || Block)", OATS)


@pytest.mark.parametrize("keywords", [VISITS, {"groups": "Subject", "re_formula": "0"}])
def test_one_visit_gives_least_squares(keywords):
    first = GROWTH[GROWTH.age == 8]
    res = model("distance ~ C(age) * Sex", first, **keywords).fit(reml=True)
    boys = first.Sex == "Male"
    test = stats.ttest_ind(first.distance[~boys], first.distance[boys])
    row = res.marginal_means("Sex", by="age").contrast().iloc[0]
    assert_allclose([row.estimate / row.se, row.pvalue], test[:2], rtol=1e-5)
    with pytest.raises(ValueError, match="no correlation to estimate"):
        model(
            "distance ~ Sex",
            first,
            **VISITS | {"cov_struct": cm.AR(1), "re_formula": "0"},
        )


REPLICATE = "np.log(PK) ~ sequence + C(period) + treatment + (0 + treatment | subject)"


@pytest.mark.parametrize("keyword", ["var_groups", "var_formula"])
def test_the_fdas_model_of_a_partial_replicate(shared, keyword):
    data = pd.read_csv(shared / "data/replicate.csv")
    with pytest.warns(
        UserWarning, match=r"D\[treatment\[T\],treatment\[T\]\]', '.*var"
    ):
        found = model(REPLICATE, data, **{keyword: "treatment"})
    res, name = found.fit(reml=True, cov_type="satterthwaite"), "treatment[T.T]"
    ratio = np.exp([res.params[name], *res.conf_int(0.1).loc[name]])
    assert_allclose(ratio, [1.0226, 0.9705, 1.0776], atol=5e-5)
    assert_allclose(res.df_fe[name], 19.89, atol=5e-3)


def test_only_the_total_of_two_tied_variances_matters():
    rng, subject = np.random.default_rng(0), np.arange(120) // 3
    once = np.tile([0, 0, 1], 40)
    y = rng.normal(size=(40, 2))[subject, once] + 0.5 * rng.normal(size=120)
    data = pd.DataFrame({"y": y, "once": once, "subject": subject})
    formula = "y ~ once + (0 + C(once) | subject)"
    with pytest.warns(UserWarning, match=r"'var_ratio\[1\]' separately.*total"):
        res = model(formula, data, var_groups="once").fit(reml=True)
    # With one error variance, the free D takes up the difference.
    same = model(formula, data).fit(reml=True)
    assert not same.on_boundary
    assert_allclose([res.llf, *res.bse_fe], [same.llf, *same.bse_fe], rtol=1e-4)
