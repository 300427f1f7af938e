"""Simulation from a fit, and the bootstrap."""

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import cfst_mixed as cm
from tests import dense
from tests.cases import ERRORS, Case
from tests.levels import centres


@pytest.mark.slow
@pytest.mark.parametrize("errors", ERRORS)
def test_simulated_responses_have_the_models_moments(errors):
    case = Case(nu=12.0, sizes=(5, 1, 3, 6), **ERRORS[errors])
    # Many copies of the design give many draws at once.
    copies = 4000
    data = case.data.iloc[np.tile(np.arange(15), copies)].reset_index(drop=True)
    data["id"] += 4 * (data.index // 15)
    draw = case.build(data).get_distribution(case.pack()).rvs(rng=0)
    y, p = draw.reshape(copies, 15), case.truth
    inflation, total = p["nu"] / (p["nu"] - 2), p["Delta"].sum(axis=1)
    of_b = inflation * (p["D"] + (1 - 2 / np.pi) * p["Delta"] @ p["Delta"].T)
    of_b += (2 / np.pi * inflation - dense.centring(p["nu"]) ** 2) * np.outer(
        total, total
    )
    for label, (_, X, Z, R) in enumerate(case.groups(case.data, p)):
        e = y[:, case.data["id"] == label] - X @ p["beta"]
        cov = Z @ of_b @ Z.T + inflation * p["sigma2"] * R
        white = np.linalg.solve(np.linalg.cholesky(cov), e.T)
        assert_allclose(white.mean(axis=1), 0, atol=4 / np.sqrt(copies))
        assert_allclose(white @ white.T / copies, np.eye(len(R)), atol=0.11)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["skew-t", "skew-normal"])
def test_simulated_responses_have_the_models_law(family):
    case = Case(family, nu=2.5, repeats=60, **ERRORS["all"])
    again = case.build(case.data.assign(y=case.at().simulate(rng=0)))
    scores = again.score_obs(case.pack())
    total = scores.sum(axis=0)
    statistic = total @ np.linalg.solve(scores.T @ scores, total)
    assert stats.chi2(len(total)).sf(statistic) > 0.001
    distances = again.fit(case.pack(), maxiter=0).mahalanobis()
    assert stats.kstest(distances["pvalue"], "uniform").pvalue > 0.001


def test_simulation_is_seeded_and_keeps_the_index():
    case = Case()
    res = case.at()
    one, three = res.simulate(rng=1), res.simulate(3, rng=1)
    assert three.index.equals(case.data.index)
    pd.testing.assert_series_equal(one, three[0], check_names=False)
    assert (three[0] != three[1]).all()
    with pytest.raises(ValueError, match="nsim"):
        res.simulate(0)


@pytest.fixture(scope="module")
def small():
    return Case("t", q=1, repeats=5, corr="AR1").model.fit()


@pytest.fixture(scope="module")
def draws(small):
    return small.bootstrap(7, rng=3).draws


@pytest.mark.slow
def test_the_seed_alone_decides_the_draws(small, draws):
    assert list(draws.columns) == list(small.params.index)
    assert not draws.duplicated().any()
    pd.testing.assert_frame_equal(small.bootstrap(7, n_jobs=2, rng=3).draws, draws)
    pd.testing.assert_frame_equal(small.bootstrap(2, rng=3).draws, draws[:2])
    assert (small.bootstrap(2, rng=4).draws["sigma2"] != draws["sigma2"][:2]).all()


@pytest.mark.slow
def test_it_runs_on_a_dask_cluster(small, draws):
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=False,
            protocol="tcp://",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        with joblib.parallel_config(backend="dask"):
            found = small.bootstrap(7, n_jobs=-1, rng=3)
        tasks = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(tasks.values()) > 0
    pd.testing.assert_frame_equal(found.draws, draws)


@pytest.mark.parametrize("kind", ["parametric", "groups"])
def test_standard_errors_agree_with_the_information(kind):
    res = Case("normal", q=1, repeats=15).model.fit()
    found = res.bootstrap(60, kind, rng=0)
    assert (found.kind, found.nrep, found.n_failed) == (kind, 60, 0)
    assert_allclose(found.bse, res.bse, rtol=0.3)
    assert (abs(found.draws.mean() - res.params) < 0.5 * res.bse).all()
    expected = np.percentile(found.draws, [5, 95], axis=0).T
    assert_allclose(found.conf_int(0.1), expected)
    assert_allclose(found.summary_frame(0.1), np.c_[res.params, found.bse, expected])


def test_the_columns_of_delta_are_aligned():
    # Of equal size, so that the order of a fit's own columns is a toss-up.
    case = Case("skew-normal", sizes=(6,) * 150)
    res = case.at(Delta=[[2.0, -2.0], [2.0, 2.0]], D=0.05 * np.eye(2))
    found = res.bootstrap(8, rng=0).draws.filter(like="Delta")
    assert (np.sign(found) == [1, 1, -1, 1]).all(axis=None)


def test_an_infinite_nu_is_an_ordinary_draw():
    res = Case("t", q=1, repeats=5).at(nu=25.0)
    found = res.bootstrap(12, rng=0)
    assert 2 <= np.isinf(found.draws["nu"]).sum() <= 10
    assert found.n_failed == 0
    assert found.bse["nu"] == found.conf_int().loc["nu", 1] == np.inf
    assert 1 < found.conf_int().loc["nu", 0] < 25
    assert np.isfinite(found.summary_frame().drop("nu")).all(axis=None)


def test_a_whole_nu_stays_whole():
    nu = (
        Case("t", q=1, repeats=8)
        .build(nu="integer")
        .fit()
        .bootstrap(3, rng=0)
        .draws["nu"]
    )
    assert (nu == np.rint(nu)).all()


@pytest.mark.parametrize("role", ["fixed", "var_groups", "vc_formula"])
def test_failed_refits_are_counted(role):
    # About a third of the samples lack the one group that informs a parameter.
    data = Case("normal", q=1, repeats=3).data
    data = data.assign(rare=1.0 * (data["id"] == 0))
    formula = "y ~ x1" + " + rare" * (role == "fixed")
    keywords = {
        "fixed": {},
        "var_groups": {"var_groups": "rare"},
        "vc_formula": {"vc_formula": {"rare": "0 + rare:z"}},
    }[role]
    res = cm.mixedlm(
        formula, data, "~1", groups="id", family="normal", **keywords
    ).fit()
    with pytest.warns(ConvergenceWarning, match=r"\d of 12 bootstrap refits failed"):
        found = res.bootstrap(12, "groups", rng=0)
    assert 0 < found.n_failed == 12 - len(found.draws) < 12
    assert f"12 refits, {found.n_failed} failed" in repr(found)


def test_the_bar_shows_only_when_asked_for(small, capsys):
    small.bootstrap(1, rng=0)
    assert capsys.readouterr() == ("", "")
    small.bootstrap(2, rng=0, progress=True)
    assert "2/2" in capsys.readouterr().err


@pytest.mark.parametrize("keywords", [{"nrep": 0}, {"nrep": 2.5}, {"kind": "rows"}])
def test_bad_keywords_are_refused(small, keywords):
    with pytest.raises(ValueError, match=next(iter(keywords))):
        small.bootstrap(**keywords)


@pytest.mark.filterwarnings("ignore:CAR1.. runs through")
# Exchangeable rows have no order, so they may take the same random numbers in another.
@pytest.mark.parametrize("errors", [name for name in ERRORS if name != "Exchangeable"])
def test_the_fits_own_design_as_new_data_gives_the_same_draws(errors):
    case = Case(**ERRORS[errors])
    res, new = case.at(), case.data.drop(columns="y")
    found = res.simulate(2, 0, data=new.assign(id=new["id"] + 1000))
    pd.testing.assert_frame_equal(found, res.simulate(2, 0))


def test_a_new_design_has_its_own_centres_groups_and_gaps():
    data = centres(seed=1)
    res = cm.mixedlm("y ~ t + (1 | centre/id)", data, family="normal").fit()
    res.remove_data()
    row = np.arange(40_000)
    new = pd.DataFrame({"centre": row // 4, "id": row // 2, "t": 9.0}, index=-row)
    y = res.simulate(rng=0, data=new).to_numpy().reshape(-1, 4)
    assert_allclose(y.mean(), res.fe_params @ [1, 9], atol=4 * y.std() / 100)
    of_centre = res.params.iloc[-1]
    of_subject = np.kron(np.eye(2), np.full((2, 2), res.D.iloc[0, 0]))
    cov = of_centre + of_subject + res.scale * np.eye(4)
    assert_allclose(np.cov(y.T), cov, atol=0.05 * cov[0, 0])
    some = res.simulate(rng=0, data=new[:3].assign(t=[1, np.nan, 2]))
    assert some.isna().to_dict() == {0: False, -1: True, -2: False}
    with pytest.raises(TypeError, match="only for the rows of data="):
        res.simulate(groups=row)


def test_a_bootstrap_with_strata_aligns_each_ones_columns():
    case = Case("skew-normal", sizes=(6,) * 300)
    Delta = np.array([[2.0, -2.0], [2.0, 2.0]])
    one = case.at(Delta=Delta, D=0.05 * np.eye(2))
    model = case.build(strata=case.data["id"].to_numpy() % 2)
    start = [
        one.params[name.removesuffix("[0]").removesuffix("[1]")]
        for name in model.param_names
    ]
    found = model.fit(start, maxiter=0).bootstrap(2, rng=0).draws.filter(like="Delta")
    assert (np.sign(found) == [1, 1, -1, 1] * 2).all(axis=None)
