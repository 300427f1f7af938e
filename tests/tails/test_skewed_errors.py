"""Skew-t errors against a grid and a density that is written independently."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cfst_mixed as cm
from cfst_mixed.core.parts.error_distribution import ErrorDistribution
from tests.cases import Case, differences
from tests.tails import test_conditional
from tests.tails.grid import SkewT, Tails
from tests.tails.test_likelihood import BOTH, UNEQUAL, assert_exact_score

pytestmark = pytest.mark.filterwarnings("ignore:.*several series")
CENSORED = Tails(Case(q=1, seed=2, weights=True), "rows", 4.0, BOTH, True, slant=-2.0)
SETTINGS = {
    "two effects": Tails(Case(sizes=(7, 1, 2, 5)), "rows", 5.0, slant=1.5),
    "limits": CENSORED,
    "sharp": Tails(Case("normal", q=1, **UNEQUAL), "rows", 300.0, slant=12.0),
    "heavy": Tails(Case("t", q=1, seed=4), "rows", 1.3, (0.0, None), slant=3.0),
}


@pytest.mark.slow
@pytest.mark.parametrize("setting", SETTINGS.values(), ids=SETTINGS)
def test_each_group_against_the_grid_and_the_score_against_differences(setting):
    found = setting.model.loglikeobs(setting.vector)
    assert found == pytest.approx([g.loglike for g in setting.groups], abs=0.005)
    assert_exact_score(setting)


@pytest.mark.parametrize(("df", "slant"), [(3, 3.0), (6, -20.0), (np.inf, 1.0), (4, 0)])
def test_the_distribution_of_an_error(df, slant):
    own = ErrorDistribution(np.array([min(df, 1e50)]), np.array([slant], float))
    exact, y = SkewT(df, slant), np.linspace(-4, 4, 17)[None]
    e = own.location + own.spread * y
    same = cm.cfust(exact.loc, 1.0, [[slant]], df).logpdf(e.T).ravel()
    found = own.log_density(y[None, None], np.ones((1, 1), bool)).value.ravel()
    assert_allclose(found, same, rtol=1e-5, atol=1e-5)
    for side, beyond in ((1, exact.below), (-1, exact.above)):
        sides = np.array([side])
        assert_allclose(
            np.exp(own.log_probability(y, sides).value), beyond(e), rtol=1e-4
        )
        mean = own.location + own.spread * own.mean_beyond(y, sides)
        assert_allclose(mean, beyond(e, exact.grid) / beyond(e), rtol=1e-3, atol=2e-3)
        drawn = own.draw_beyond(y[0], sides.repeat(17), np.full(17, 0.3))
        assert_allclose(
            beyond(own.location + own.spread * drawn), 0.3 * beyond(e[0]), rtol=2e-3
        )
    assert_allclose(stats.norm.cdf(own.normal_scores(e[0])), exact.cdf(e[0]), atol=1e-5)
    assert own.variance == pytest.approx(exact.mass @ exact.grid**2, rel=2e-3)


def test_effects_weights_imputed_rows_and_predictions():
    test_conditional.test_effects(CENSORED)
    test_conditional.test_predictive_quantiles_hold_their_probability(CENSORED)
    res, exact, df = CENSORED.res, CENSORED.errors, CENSORED.nu_error
    # Weighting by V adds 2 to the degrees of freedom, and rescales the error.
    tilted, scale = SkewT(df + 2, CENSORED.slant), np.sqrt(1 + 2 / df)
    weight = tilted.logpdf((exact.grid - exact.loc) * scale + tilted.loc)
    weight = scale * np.exp(weight - exact.logpdf(exact.grid))
    y = res.resid + res.fittedvalues
    for group in CENSORED.groups:
        e, side = group.errors, group.side

        def given(values, e=e, side=side):
            low, high = (f(e, values) / f(e) for f in (exact.below, exact.above))
            return np.choose(side + 1, [low, np.interp(e, exact.grid, values), high])

        mean = group.mass[0] @ (group.fitted + group.sd * given(exact.grid))
        assert_allclose(y[group.index], mean, atol=0.03)
        assert_allclose(
            res.row_weights[group.index], group.mass[0] @ given(weight), atol=0.01
        )


def test_simulated_errors_have_the_fitted_distribution_and_uniform_distances():
    case = Case("normal", q=1, sizes=(4,), repeats=250, fixed=("one",))
    setting = Tails(case, "rows", 4.0, slant=3.0)
    y = setting.model.get_distribution(setting.vector).rvs(rng=0)
    model = case.build(case.data.assign(y=y), error_tails="rows", error_skew=True)
    res = model.fit(setting.vector, maxiter=0, cov_type="empirical")
    assert stats.kstest(res.mahalanobis()["pvalue"], "uniform").pvalue > 0.01
    alone = np.r_[case.pack(D=[[0.0]]), setting.vector[-2:]]
    errors = model.get_distribution(alone).rvs(rng=1) - case.truth["beta"]
    errors = errors / np.sqrt(case.truth["sigma2"])
    assert stats.kstest(errors, setting.errors.cdf).pvalue > 0.01


def test_with_no_random_effects_it_is_a_skew_t_regression():
    """The exact likelihood checks the score and the errors in the caller's units."""
    rng = np.random.default_rng(0)
    x, stretch = rng.normal(size=400), np.sqrt(5 / rng.chisquare(5, 400))
    y = 50 * (rng.normal(size=400) - 3 * np.abs(rng.normal(size=400))) * stretch
    data = pd.DataFrame(
        {"x": x + 3, "y": x + y * np.exp(0.3 * x), "id": np.arange(400) // 4}
    )
    keywords = {"error_tails": "rows", "error_skew": True, "scale_formula": "~x"}
    res = cm.mixedlm("y ~ x", data, "0", groups="id", **keywords).fit(
        cov_type="observed"
    )

    def exact(vector):
        a, b, sigma2, gamma, df, delta = vector
        scale = np.sqrt(sigma2) * np.exp(gamma * data["x"])
        errors = SkewT(df, delta / np.sqrt(sigma2))
        return np.sum(
            errors.logpdf((data["y"] - a - b * data["x"]) / scale) - np.log(scale)
        )

    at = res.params.to_numpy()
    assert list(res.params.index[-2:]) == ["nu_error", "delta_error"]
    assert res.converged
    assert res.llf == pytest.approx(exact(at), abs=0.01)
    hessian = differences(lambda v: differences(exact, v, 1e-4), at, 1e-3)
    assert_allclose(res.bse, np.sqrt(np.diag(np.linalg.inv(-hessian))), rtol=0.02)
    assert_allclose(
        res.model.score(1.05 * at), differences(exact, 1.05 * at), rtol=0.02
    )
    again = pickle.loads(pickle.dumps(res))
    assert again.model.loglike(again.params) == pytest.approx(res.llf)


def test_errors_with_no_short_tail_end_at_the_largest_slant():
    y = np.abs(stats.norm.ppf((np.arange(60) + 0.5) / 60))
    data = pd.DataFrame({"y": y, "id": np.arange(60) % 20})
    keywords = {"error_tails": "rows", "error_skew": True, "nu_error": np.inf}
    res = cm.mixedlm("y ~ 1", data, "0", groups="id", **keywords).fit(
        cov_type="observed"
    )
    assert res.converged
    assert res.on_boundary == ("delta_error",)
    # Little is lost against the limit itself, which is the half-normal distribution.
    assert res.llf > stats.halfnorm.logpdf(y, *stats.halfnorm.fit(y)).sum() - 3
    assert res.params["Intercept"] == pytest.approx(y.mean(), abs=0.02)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({}, "needs error_tails='rows', not 'shared'"),
        ({"error_tails": "groups"}, "needs error_tails='rows'"),
        ({"error_tails": "rows", "nu_error": 1}, "must be above 1"),
        ({"error_tails": "rows", "error_skew": "yes"}, "error_skew"),
    ],
)
def test_refusals(keywords, cause):
    with pytest.raises(ValueError, match=cause):
        Case().build(**{"error_skew": True} | keywords)
