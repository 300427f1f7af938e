"""The randomization test: exact, blind, and equal to tests that are known."""

import pickle
from itertools import combinations, product

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cfst_mixed as cm
from cfst_mixed.trials import influence
from cfst_mixed.trials.assignments import Assignments

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SLOPE = "y ~ t * arm + (t | id)"


def cohort(n=40, seed=0, effect=0.0, arms=("control", "drug")):
    """Return four visits of subjects with skewed slopes, in centres of four."""
    rng = np.random.default_rng(seed)
    subject, t = np.divmod(np.arange(4 * n), 4)
    b, arm = rng.exponential(size=(n, 2))[subject], np.arange(n) % len(arms)
    y = b[:, 0] + (b[:, 1] + effect * (arm[subject] > 0)) * t
    y += rng.normal(size=n)[subject // 4] + 0.5 * rng.standard_t(5, 4 * n)
    data = {"id": subject, "t": 1.0 * t, "y": y, "arm": np.array(arms)[arm[subject]]}
    data |= {"centre": subject // 4, "base": rng.normal(size=n)[subject]}
    return pd.DataFrame(data).assign(rater=rng.integers(5, size=4 * n))


def permuted(data, formula=SLOPE, model=None, **keywords):
    res = cm.mixedlm(formula, data, **{"family": "normal"} | (model or {})).fit()
    aim = {} if "at" in keywords else {"trend": "t"}
    return res.randomization_test("arm", **{"rng": 0, "nperm": 999} | aim | keywords)


def assert_uniform(tests, ties):
    """Check that P(p <= a) = a at every value a that p takes."""
    frames = [test.summary_frame()["pvalue"].dropna() for test in tests]
    for pvalues in np.transpose(frames):
        values, counts = np.unique(pvalues.round(12), return_counts=True)
        assert_allclose(values, np.cumsum(counts) / len(tests))
        assert len(values) == len(tests) // ties


def every_assignment(data, column, sets, **keywords):
    return [
        permuted(data.assign(arm=1 * data[column].isin(own)), **keywords)
        for own in sets
    ]


@pytest.mark.parametrize(
    "families", [["normal"], pytest.param(["normal", "skew-t"], marks=pytest.mark.slow)]
)
def test_the_pvalues_of_all_assignments_are_uniform(families):
    data = cohort(7).drop([3, 10, 11])
    sets = combinations(range(7), 3)
    assert_uniform(every_assignment(data, "id", sets, families=families), ties=1)


@pytest.mark.slow
def test_they_are_uniform_within_strata_and_on_one_side():
    data, own = cohort(8), {"within": "centre", "alternative": "larger"}
    halves = product(combinations(range(4), 2), combinations(range(4, 8), 2))
    assert_uniform(every_assignment(data, "id", (a + b for a, b in halves), **own), 1)


@pytest.mark.slow
def test_they_are_uniform_when_centres_are_randomized():
    formula, sets = SLOPE + " + (1 | centre)", combinations(range(7), 3)
    tests = every_assignment(
        cohort(28), "centre", sets, formula=formula, families="normal"
    )
    assert_uniform(tests, ties=1)
    assert "whole levels of centre" in " ".join(str(tests[0]).split())


@pytest.mark.parametrize("alternative", ["two-sided", "larger", "smaller"])
@pytest.mark.parametrize("unit", ["id", "centre"])
def test_the_normal_family_permutes_the_least_squares_slopes(alternative, unit):
    data = cohort(10 if unit == "id" else 40, effect=0.5)
    data["arm"] = data[unit] % 2
    formula = SLOPE + " + (1 | centre)" * (unit == "centre")
    own = permuted(data, formula, families="normal", alternative=alternative)
    slopes = pd.Series({k: np.polyfit(d.t, d.y, 1)[0] for k, d in data.groupby(unit)})
    expected = stats.permutation_test(
        (slopes[1::2], slopes[::2]),
        lambda a, b: np.mean(a) - np.mean(b),
        alternative={"larger": "greater", "smaller": "less"}.get(
            alternative, alternative
        ),
    )
    assert_allclose(own.pvalues[1], expected.pvalue)
    z = expected.statistic / expected.null_distribution.std()
    assert_allclose(own.summary_frame()["z"], z, rtol=1e-6)


def test_the_mmrm_of_complete_data_permutes_the_last_visit():
    data = cohort(60)
    mmrm = {"groups": "id", "time": "t", "cov_struct": cm.Unstructured()}
    own = permuted(data, "y ~ C(t) * arm", mmrm, at={"t": 3}, families="normal")
    last = data[data.t == 3]
    r = np.corrcoef(last.y, last.arm == "drug")[0, 1]
    assert_allclose(own.summary_frame()["z"], r * np.sqrt(59), rtol=1e-5)


def test_the_skew_t_statistic_is_a_newton_step_from_the_blinded_fit():
    data = cohort(60, effect=0.3)
    blind = cm.mixedlm("y ~ t + (t | id)", data).fit()
    scores = blind.model.score_obs(blind.params)[:, :2]
    slope = np.linalg.solve(blind.model.information(blind.params)[:2, :2], scores.T)[1]
    r = np.corrcoef(slope, np.arange(60) % 2)[0, 1]
    z = permuted(data).summary_frame().loc[("drug", "skew-t"), "z"]
    assert_allclose(z, r * np.sqrt(59), rtol=1e-3)


def test_random_assignments_are_those_of_the_randomization():
    treated, stratum = np.arange(19) % 3 == 0, np.arange(19) // 6
    values = np.random.default_rng(0).exponential(size=(19, 1))
    exact = Assignments(treated, stratum, 5000, 0)
    assert (exact.possible, exact.idle) == (15**3, 1)
    every = exact.z(values)[1][:, 0]
    assert_allclose([every.mean(), every.std()], [0, 1], atol=1e-12)
    drawn = Assignments(treated, stratum, 3000, 0).z(values)[1][:, 0]
    assert np.isin(drawn.round(8), every.round(8)).all()
    assert stats.ks_2samp(drawn, every).pvalue > 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "model"),
    [
        (SLOPE, {"family": "skew-t", "skew": 1, "nu": 4}),
        (SLOPE, {"family": "t", "strata": "arm"}),
        (SLOPE, {"var_groups": "arm", "scale_formula": "~ arm"}),
        (SLOPE, {"var_formula": "~ arm"}),
        ("y ~ 0 + arm + arm:t + (t | id)", {}),
        ("y ~ t * C(arm, Sum) + (t | id) + (1 | centre:arm)", {}),
        ("y ~ I(t - t.mean()) * arm + (t | arm:id)", {}),
    ],
)
def test_nothing_that_involves_the_arm_or_the_family_matters(formula, model):
    data = cohort(effect=0.4)
    found, expected = permuted(data, formula, model), permuted(data)
    assert_allclose(*(a.summary_frame()["z"] for a in (found, expected)), rtol=1e-3)


@pytest.mark.slow
def test_an_automatic_choice_is_not_used():
    data = cohort(60).eval("y = y * (1 + t)")
    auto = cm.auto_mixedlm(SLOPE, data, target="prediction")
    assert "scale_formula" in auto.selection.keywords
    found = auto.randomization_test("arm", trend="t", nperm=999, rng=0)
    assert_allclose(found.summary_frame(), permuted(data).summary_frame())
    given = permuted(data, model={"scale_formula": "~ t"})
    assert (
        abs(given.summary_frame()["z"].iloc[0] - found.summary_frame()["z"].iloc[0])
        > 0.01
    )


def test_each_arm_is_tested_with_the_controls_alone():
    data = cohort(45, effect=0.8, arms=("none", "low", "high"))
    three = permuted(data, control="none")
    raw = three.summary_frame().xs("combined", level="family")["pvalue"]
    for arm in ("high", "low"):
        two = permuted(data[data.arm.isin(["none", arm])], control="none")
        assert_allclose(three.summary_frame().loc[arm], two.summary_frame(), 1e-4)
    assert_allclose(three.pvalues.min(), 2 * raw.min())
    assert_allclose(permuted(data, control="none", adjust="none").pvalues, raw)
    figure = three.plot()
    assert len(figure.axes) == 2
    plt.close(figure)


def test_the_interval_holds_what_the_test_does_not_reject():
    data, formula = cohort(effect=0.5), "y ~ t + t:arm + (t | id)"
    test = pickle.loads(pickle.dumps(permuted(data, formula)))
    ends = test.conf_int(0.1).loc["drug"]
    assert_allclose(
        ends.loc["skew-t", "estimate"],
        cm.mixedlm(formula, data).fit().fe_params.iloc[2],
        1e-3,
    )
    for family, (estimate, *bounds) in ends.iterrows():
        for end, share in product(bounds, (0.95, 1.05)):
            value = estimate + share * (end - estimate)
            less = data.assign(y=data.y - value * data.t * (data.arm == "drug"))
            p = permuted(less, formula, families=family).pvalues["drug"]
            assert (p > 0.1) == (share < 1)
    one = permuted(data, formula, families="normal", alternative="larger").conf_int(
        0.05
    )
    assert one["upper"].item() == np.inf
    assert_allclose(one["lower"], ends.loc["normal", "lower"], atol=0.05)


def test_the_estimate_compares_within_the_strata():
    data = cohort(80).assign(site=lambda d: d.id // 40)
    data["arm"] = 1 * ((data.id % 4 == 0) ^ (data.site == 1))
    data["y"] += 3 * data.t * data.site
    ends = permuted(data, within="site", families="normal").conf_int().iloc[0]
    assert ends["lower"] < 0 < ends["upper"] < 1
    assert abs(ends["estimate"]) < 0.6


def test_a_family_whose_fit_fails_is_left_out(monkeypatch):
    data, fit = cohort(), influence.refit
    alone = permuted(data, families="normal")
    monkeypatch.setattr(
        influence, "refit", lambda own, *a: fit(own, *a) if own.layout.normal else None
    )
    found = permuted(data)
    assert found.pvalues.equals(alone.pvalues)
    assert "skew-t is left out" in " ".join(str(found).split())
    assert found.conf_int().loc["drug"].isna().all(axis=1).tolist() == [False, True]
    with pytest.raises(ValueError, match="did not converge in any"):
        permuted(data, families="t")


HIDING = cohort().assign(
    dose=lambda d: 0.1 * (d.arm == "drug"),
    product=lambda d: (d.t * (10 * d.dose - 0.5) / 3).astype("f4"),
    cell=lambda d: d.arm + d.t.astype(str),
    copy=lambda d: d.arm,
    period=lambda d: np.where(d.t < 2, "a", "b"),
    late=lambda d: d.base * d.dose,
)


@pytest.mark.parametrize(
    ("formula", "model", "name"),
    [
        ("y ~ t + t:arm + dose + (t | id)", {}, "dose"),
        ("y ~ t + arm + product + (t | id)", {}, "product"),
        (SLOPE + " + late", {}, "late"),
        ("y ~ arm + cell + (1 | id)", {}, "cell"),
        (SLOPE, {"strata": "copy"}, "strata"),
        (SLOPE, {"scale_formula": "~ dose"}, "dose"),
        (SLOPE, {"weights": HIDING.dose + 1}, "weights"),
        (SLOPE + " + (0 + dose | centre)", {}, "dose"),
        (SLOPE, {"vc_formula": {"given": "0 + dose:C(period)"}}, "given"),
    ],
)
def test_a_column_that_would_unblind_the_fit_is_named(formula, model, name):
    with pytest.raises(ValueError, match=f"without naming arm, through .*{name}"):
        permuted(HIDING, formula, model, at={})


def test_a_small_centre_in_one_arm_by_chance_is_accepted():
    data = cohort().assign(site=lambda d: np.where(d.id.isin([0, 2]), 99, d.centre))
    test = permuted(data, SLOPE + " + C(site)", within="site", families="normal")
    assert "4 lie in strata with one arm" in " ".join(str(test).split())


@pytest.mark.parametrize(
    ("change", "keywords", "message"),
    [
        ({"arm": HIDING.period}, {}, "constant within each subject.*group 0"),
        ({}, {"within": "copy"}, "No level of copy has both"),
        ({}, {"within": "period"}, "one value of period for each subject"),
        ({}, {"within": "site"}, "'site', which is no column"),
        ({}, {"control": "placebo"}, "'control', 'drug'"),
        ({}, {"families": ["gamma"]}, "families"),
        ({}, {"families": []}, "families"),
        ({}, {"nperm": 10}, "nperm"),
        ({}, {"formula": "y ~ t + arm + (t | id)"}, "no difference in the slope"),
        ({"id": HIDING.id.where(HIDING.id < 6)}, {}, "only 20 assignments.*0.1"),
    ],
)
def test_what_cannot_be_tested_is_refused(change, keywords, message):
    with pytest.raises(ValueError, match=message):
        permuted(HIDING.assign(**change), **keywords)
