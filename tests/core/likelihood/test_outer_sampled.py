"""Limits and separate tails with outer factors, against sums over grids."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

import cfst_mixed as cm
from cfst_mixed.core.likelihood.base import likelihood_of
from tests.cases import differences
from tests.levels import centres, given_offsets, over_levels

NESTED = "y ~ t + (1 | id) + (1 | centre)"
CROSSED = "y ~ t + (1 | id) + (1 | rater)"
DATA = centres(count=4, subjects=3, seed=2)
LIMIT = DATA.y.quantile(0.3)
VALUES = {
    **{"Intercept": 1.2, "t": 0.4, "sigma2": 0.5, "D[id,id]": 0.4},
    **{"Delta[id,1]": 1.5, "centre Var": 1.5, "rater Var": 0.8},
    **{"nu": 4.0, "nu_error": 3.0},
}


def _at(model):
    return {name: VALUES[name] for name in model.param_names}


@pytest.mark.parametrize(
    "keywords",
    [
        {"limits": (LIMIT, None)},
        {"limits": (LIMIT, None), "family": "normal"},
        {"error_tails": "rows", "family": "skew-normal"},
    ],
    ids=["limits", "normal", "rows"],
)
def test_each_centre_agrees_with_quadrature(keywords):
    model = cm.mixedlm(NESTED, DATA, **keywords)
    at, limit = _at(model), keywords.get("limits", [-np.inf])[0]
    expected = [
        over_levels(given_offsets(own, at, limit), 0 * own.id.values, 1.5**0.5, 15)
        for _, own in DATA.groupby("centre")
    ]
    assert_allclose(model.loglikeobs(list(at.values())), expected, atol=0.015)


@pytest.mark.slow
@pytest.mark.parametrize("raters", [2, 4], ids=["by quadrature", "by sampling"])
def test_crossed_raters_agree_with_quadrature(raters):
    data = centres(count=2, subjects=4, seed=3, raters=raters)
    model = cm.mixedlm(CROSSED, data, family="normal", error_tails="rows")
    at = _at(model)
    expected = over_levels(given_offsets(data, at), data.rater.values, 0.8**0.5, 4)
    res = model.fit(list(at.values()), maxiter=0, cov_type="observed")
    assert 0 < res.integration_error < 0.1
    assert res.llf == pytest.approx(expected, abs=0.02 + 2 * res.integration_error)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "keywords"),
    [
        (NESTED, {"limits": (LIMIT, None), "scale_formula": "w", "weights": "wt"}),
        ("y ~ t + (1 | id) + (t | rater)", {"error_tails": "rows", "family": "t"}),
        (NESTED, {"error_tails": "groups", "strata": "arm", "family": "t"}),
    ],
)
def test_the_score_is_the_slope_while_the_proposals_are_held(formula, keywords):
    packed = cm.mixedlm(formula, DATA, **keywords)._definition.packed
    start = packed.layout.starts()[0]
    likelihood = likelihood_of(packed).adapted(start)

    def inner(vector):
        return packed.to_inner(packed.layout.unpack(vector[None]))

    x = packed.layout.pack(packed.to_user(start))[0]
    score = likelihood.evaluate(inner(x)).score[:, None]
    expected = differences(lambda v: likelihood.values(inner(v))[0], x, 1e-4)
    assert_allclose(packed.user_scores(inner(x), score)[0, 0], expected, 1e-3, 1e-3)


@pytest.mark.slow
def test_a_fit_with_limits_predicts_as_quadrature_does():
    model = cm.mixedlm(NESTED, DATA, family="normal", limits=(LIMIT, None))
    res = model.fit()
    assert res.converged
    assert res.llf == model.fit().llf
    assert res.llf == pytest.approx(model.loglike(res.params), abs=1e-6)
    assert "corrected by numerical" in " ".join(res.summary().extra_txt)
    hidden = (DATA.y <= LIMIT).to_numpy()
    imputed = res.resid + res.fittedvalues
    assert (imputed[hidden] < LIMIT).all()
    assert_allclose(imputed[~hidden], DATA.y[~hidden])
    # A new subject of a known centre has that centre's effect, and its uncertainty.
    sd, own = np.sqrt(res.params["centre Var"]), DATA[DATA.centre == 1]
    u, loglike = np.linspace(-4, 4, 41) * sd, given_offsets(own, res.params, LIMIT)
    mass = softmax([loglike(a) - (a / sd) ** 2 / 2 for a in u])
    mean, variance = mass @ u, mass @ u**2 - (mass @ u) ** 2
    assert res.outer_effects["centre"].iloc[1, 0] == pytest.approx(mean, abs=0.03)
    fitted = res._fitted
    new = fitted.packed.rows.take(np.flatnonzero(DATA.centre == 1)[:1], np.array([-1]))
    assert_allclose(
        fitted.conditional.outer_variance(new, np.zeros(1))[0], variance, 0.05
    )


def test_nearly_normal_errors_give_the_exact_gaussian_intervals():
    sampled = {"error_tails": "rows", "nu_error": 1e4}
    found, expected = (
        cm.mixedlm(NESTED, DATA, family="normal", **keywords).fit(cov_type="observed")
        for keywords in (sampled, {})
    )
    assert_allclose(found.bse, expected.bse, rtol=0.02)
    assert_allclose(found.random_effects_cov[0], expected.random_effects_cov[0], 0.03)
    each = [r.get_prediction(DATA[:9], random_effects=True) for r in (found, expected)]
    assert_allclose(each[0].se_mean, each[1].se_mean, rtol=0.05)
    assert_allclose(each[0].conf_int(obs=True), each[1].conf_int(obs=True), atol=0.05)
