"""Fits at a limit of the model, and likelihoods with no maximum."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import cfst_mixed as cm
from tests.cases import Case, differences

SLOPE = {"re_formula": "~t"}
NESTED = {"re_formula": "~1", "vc_formula": {"sub": "0 + C(sub)"}}


def parts(seed=0, groups=40):
    """Return normal intercepts b, slopes s, subgroup effects u and errors e."""
    rng, n = np.random.default_rng(seed), 6 * groups
    group, t = np.divmod(np.arange(n), 6)
    return pd.DataFrame(
        {
            "id": group,
            "t": t,
            "sub": t // 2,
            "b": rng.normal(size=groups)[group],
            "s": rng.normal(size=groups)[group] * 0.3,
            "u": rng.normal(size=n)[6 * group + t // 2],
            "e": rng.normal(size=n),
            "x": rng.normal(size=n),
        }
    )


def model(response, data=None, formula="y ~ t", **keywords):
    data = parts() if data is None else data
    data = data.assign(y=data.eval(response))
    return cm.mixedlm(formula, data, groups="id", **keywords)


def lacking(res):
    return list(res.bse.index[res.bse.isna()])


def test_an_interior_maximum_has_every_standard_error():
    res = Case(skew=1, repeats=25).model.fit()
    assert res.converged
    assert res.on_boundary == ()
    assert lacking(res) == []


def test_a_singular_scale_matrix_keeps_its_standard_errors():
    data = parts(1)
    res = model("b * (1 + t) + e", data, family="normal", **SLOPE).fit()
    assert res.converged
    assert res.on_boundary == ("D",)
    assert lacking(res) == []
    assert "random effects, is singular" in " ".join(str(res.summary()).split())

    # They are those of the model D = l l', by the delta method.
    def natural(z):
        return np.r_[z[:3], z[3] ** 2, z[3] * z[4], z[4] ** 2]

    def gradient(z):
        return res.model.score(natural(z)) @ differences(natural, z)

    D = np.asarray(res.D)
    z = np.r_[res.params[:3], D[0] / np.sqrt(D[0, 0])]
    assert_allclose(natural(z), res.params, rtol=1e-9)
    slopes = differences(natural, z)
    cov = slopes @ np.linalg.inv(-differences(gradient, z)) @ slopes.T
    assert_allclose(res.cov_params(), cov, rtol=1e-3, atol=1e-7)


def test_no_group_effect_gives_least_squares():
    data = parts()
    data["e"] -= 0.7 * data.groupby("id")["e"].transform("mean")
    res = model("e", data, "y ~ 1", family="normal").fit()
    assert res.on_boundary == ("D",)
    assert res.params.iloc[2] == 0
    assert lacking(res) == [res.params.index[2]]
    assert res.bse.iloc[0] == pytest.approx(data["e"].std(ddof=0) / np.sqrt(len(data)))


def test_light_tails_give_an_infinite_nu():
    res, normal = (
        model("b + sin(9 * e)", family=f).fit(cov_type="observed")
        for f in ("t", "normal")
    )
    assert res.converged
    assert res.on_boundary == ("nu",)
    assert res.nu == res.params["nu"] == np.inf
    assert lacking(res) == ["nu"]
    assert res.llf == pytest.approx(normal.llf, abs=1e-8)
    assert_allclose(res.bse[:-1], normal.bse, rtol=1e-4)


def test_mirrored_groups_give_a_vanishing_column():
    half = parts().assign(b=lambda d: np.sin(9 * d["b"]))
    mirror = half.assign(id=half["id"] + 40, b=-half["b"], e=-half["e"])
    data = pd.concat([half, mirror], ignore_index=True)
    res, normal = (
        model("b + e", data, family=f).fit(cov_type="observed")
        for f in ("skew-normal", "normal")
    )
    assert res.converged
    assert res.on_boundary == ("Delta",)
    assert res.params.iloc[-1] == 0
    assert lacking(res) == [res.params.index[-1]]
    assert_allclose(res.bse[:-1], normal.bse, rtol=1e-3)


@pytest.mark.parametrize("gap", [1.0, 30.0])
def test_a_vanishing_correlation_is_zero_in_any_unit_of_time(gap):
    data = parts().assign(e=lambda d: d["e"] - 0.5 * d["e"].shift(fill_value=0))
    serial = {"cov_struct": cm.CAR1(), "time": gap * data["t"]}
    res = model("b + e", data, family="normal", **serial).fit()
    plain = model("b + e", data, family="normal").fit()
    assert res.on_boundary == ("phi1",)
    assert res.params["phi1"] == 0
    assert lacking(res) == ["phi1"]
    assert res.model.loglike(res.params) == pytest.approx(plain.llf, abs=1e-8)
    assert_allclose(res.bse[:-1], plain.bse, rtol=1e-4)


def test_a_vanishing_variance_component_is_zero():
    res = model("b + 0.3 * e + u * (-1) ** t", family="t", **NESTED).fit()
    assert "sub Var" in res.on_boundary
    assert res.vcomp[0] == 0
    assert "sub Var" in lacking(res)
    assert np.isfinite(res.bse[:4]).all()


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "level"), [(4, 5), (7, 5), (11, 5), (11, 0)])
def test_a_level_whose_scale_vanishes(seed, level):
    response = f"b + s * t + (t != {level}) * e"
    res = model(response, parts(seed), family="t", var_groups="t", **SLOPE).fit()
    name = f"var_ratio[{level}]" if level else "sigma2"
    assert res.converged
    assert name in res.on_boundary
    assert name in lacking(res)
    assert np.isfinite(res.bse_fe).all()


def test_a_small_scale_that_the_data_determine_is_no_boundary():
    response = "b + e * (1 - 0.9999 * (t > 2))"
    res = model(response, family="normal", var_groups=parts()["t"] > 2).fit()
    assert res.on_boundary == ()
    assert res.params.iloc[-1] == pytest.approx(1e-8, rel=0.5)
    assert lacking(res) == []


# Each response is exact in the first k of 40 groups of 6 rows. With ν free, those
# outweigh the others from the given k on.
EXACT = {
    "zeros": ("(id >= {k}) * (b + e + t)", SLOPE, 6),
    "one value": ("7 + (id >= {k}) * (b + e + t)", SLOPE, 6),
    "flat": ("b + (id >= {k}) * (e + s * t)", SLOPE, 12),
    "lines": ("b + s * t + (id >= {k}) * e", SLOPE, 18),
    "subgroups": ("b + u + (id >= {k}) * e", NESTED, 23),
    "serial": ("b + (id >= {k}) * e", {"cov_struct": cm.AR(1)}, 12),
}


@pytest.mark.slow
@pytest.mark.parametrize("way", EXACT)
def test_the_least_number_of_exact_groups_is_reported(way):
    response, keywords, k = EXACT[way]
    with pytest.warns(ConvergenceWarning, match=f"unbounded, because {k} groups"):
        res = model(response.format(k=k), family="t", **keywords).fit()
    assert not res.converged


@pytest.mark.slow
@pytest.mark.parametrize("way", EXACT)
def test_fewer_exact_groups_raise_no_alarm(way):
    response, keywords, k = EXACT[way]
    assert model(response.format(k=k - 2), family="t", **keywords).fit().converged
    assert model(response.format(k=35), family="normal", **keywords).fit().converged


@pytest.mark.slow
@pytest.mark.parametrize(
    ("response", "formula", "keywords"),
    [
        ("b + s * t", "y ~ t", {"family": "normal", **SLOPE}),
        ("b + u", "y ~ t", {"family": "normal", **NESTED}),
        ("b + 2 * x", "y ~ x", {"family": "skew-normal"}),
        ("b + 2 * x + (id >= 24) * e", "y ~ x", {"family": "skew-t"}),
        ("b + (id >= 30) * e", "y ~ t", {"family": "t", "nu": 4}),
    ],
)
def test_unbounded_likelihoods_of_every_family(response, formula, keywords):
    with pytest.warns(ConvergenceWarning, match="unbounded"):
        res = model(response, formula=formula, **keywords).fit()
    assert not res.converged
    assert "unbounded" in str(res.summary())


@pytest.mark.parametrize("nu", [2.0, "integer"])
def test_a_larger_nu_bounds_the_likelihood(nu):
    res = model("b + (id >= 13) * e", family="t", nu=nu).fit()
    assert res.converged
    assert res.nu == 2


def test_a_level_that_is_fitted_exactly_is_not_converged():
    # Changes from baseline, with the baseline's zeros left in.
    changes = model("(t > 0) * (b + e)", family="normal", var_groups=parts()["t"] > 0)
    with pytest.warns(ConvergenceWarning):
        assert not changes.fit().converged


@pytest.mark.parametrize(
    ("signal", "keywords"),
    [
        ("b + s * t", SLOPE),
        ("b + s * t", {**SLOPE, "cov_struct": cm.AR(1)}),
        ("b + u", NESTED),
        ("b + u", {"vc_formula": {"one": "1", **NESTED["vc_formula"]}}),
    ],
)
def test_a_variance_ratio_of_1e8_raises_no_alarm(signal, keywords):
    res = model(f"{signal} + 1e-4 * e", family="t", **keywords).fit()
    assert res.converged
    assert res.scale / 1e-8 == pytest.approx(1, rel=0.3)


def test_stopping_early_with_tiny_errors_is_not_called_unbounded():
    tiny = model("b + 1e-6 * e", family="normal")
    with pytest.warns(ConvergenceWarning, match="ECME ran out"):
        tiny.fit([0, 0, 1e-12, 5], method="ecme", maxiter=1)
