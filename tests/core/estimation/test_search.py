"""The search: hard local maxima, large data, and what a fit reports on its way."""

import threading
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import cfst_mixed as cm
from benchmarks.designs import FIRST
from benchmarks.varied import problem
from cfst_mixed.core.estimation import quasi_newton as race
from cfst_mixed.core.estimation import search
from cfst_mixed.core.numerics import threads
from cfst_mixed.inputs import options


def model(data, formula="y ~ x", **keywords):
    return cm.mixedlm(formula, data, groups="id", re_formula="~x", **keywords)


# Weak skewness, where the best maximum has a poor start; and D = 0 beside a
# maximum with a small D.
@pytest.mark.slow
@pytest.mark.parametrize("seed", [1005, 1418, 1321, 1493, 1884])
def test_hard_problems_reach_the_best_of_many_random_starts(seed):
    data, keywords, _ = problem(seed)
    hard = cm.mixedlm(data=data, **keywords)
    fit = hard.fit()
    assert fit.converged
    assert fit.llf > hard.fit(starts=40, rng=seed).llf - 0.01


def test_random_starts_find_what_one_start_misses():
    data, keywords, _ = problem(1418)
    hard = cm.mixedlm(data=data, **keywords)
    assert hard.fit(starts="normal").llf < hard.fit(starts=40).llf - 1


@pytest.mark.slow
@pytest.mark.parametrize("keywords", [{}, {"family": "t", "var_groups": "rare"}])
def test_a_subsample_leads_to_the_same_fit_despite_rare_levels(keywords, monkeypatch):
    data = cm.datasets.study1(1500, rng=1)
    data["rare"] = np.where(data.id < 4, "b", np.where(data.id > 1497, "c", "a"))
    data.loc[77, "y"] += 1e7
    whole = model(data, "y ~ x + rare", **keywords).fit()
    monkeypatch.setattr(search, "SETTINGS", replace(search.SETTINGS, subsample=200))
    part = model(data, "y ~ x + rare", **keywords).fit()
    assert [h["groups"] for h in part.fit_history][:: len(part.fit_history) - 1] == [
        200,
        1500,
    ]
    assert part.converged
    assert part.llf == pytest.approx(whole.llf, abs=1e-6)
    assert_allclose(part.bse, whole.bse, rtol=1e-3)


def test_nu_at_its_lower_limit_converges_and_warns():
    data, keywords, _ = problem(1267)
    with pytest.warns(UserWarning, match="nu is 1.00.*far tail"):
        fit = cm.mixedlm(data=data, **keywords).fit()
    assert fit.converged
    assert "nu" in fit.on_boundary


def test_too_few_steps_are_reported():
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        fit = model(cm.datasets.study1(50, rng=0)).fit(maxiter=2)
    assert not fit.converged


def test_the_history_rises_to_the_result():
    fit = model(cm.datasets.study1(150, rng=0)).fit()
    stages = [entry["stage"] for entry in fit.fit_history]
    assert stages == [
        "ECME, symmetric",
        "quasi-Newton",
        "ECME, skewed",
        "quasi-Newton",
        "Newton",
    ]
    assert (
        fit.fit_history[0]["llf"] < fit.fit_history[-1]["llf"] == pytest.approx(fit.llf)
    )


def test_progress_is_shown_and_an_interrupt_leaves_the_model_sound(capsys, monkeypatch):
    study = model(cm.datasets.study1(50, rng=0))
    expected = study.fit(disp=True)
    assert "log-likelihood" in capsys.readouterr().err

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(race, "climb", interrupt)
        with pytest.raises(KeyboardInterrupt):
            study.fit(disp=True)
    assert capsys.readouterr().err.endswith("\n")
    assert study.fit().params.equals(expected.params)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_variance_ratio_of_1e8_converges_with_standard_errors(seed):
    # The maximum has a singular D, so that a group stands at a wall of width σ.
    rng = np.random.default_rng(seed)
    data = cm.datasets.study1(40, rng=0)
    b = rng.normal(size=(2, 41))[:, data.id]
    data["y"] = b[0] + b[1] * data.x + 1e-4 * rng.normal(size=len(data))
    fit = model(data).fit()
    assert fit.converged
    assert fit.scale == pytest.approx(1e-8, rel=0.4)
    assert_allclose(fit.bse_fe, 40**-0.5, rtol=0.5)


def test_a_maximum_a_hair_from_the_boundary_counts_as_converged():
    data, true = (
        FIRST.data(704),
        FIRST.truth.drop(FIRST.truth.filter(like="Delta").index),
    )
    null = FIRST.model(data, family="t").fit(true.to_numpy(), maxiter=0)
    data["y"] = null.simulate(rng=np.random.default_rng([3, 704]))
    fit = FIRST.model(data).fit()
    assert fit.converged
    assert fit.bse.notna().all()
    assert fit.llf > FIRST.model(data).fit(starts=10).llf - 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("seed", [14, 28])
def test_long_groups_with_mild_tails_end_above_the_nested_models(seed):
    rng = np.random.default_rng(seed)
    g, x = np.repeat(np.arange(150), 40), rng.normal(size=6000)
    y = 0.25 * rng.normal(size=150)[g] + 0.08 * rng.normal(size=150)[g] * x
    y += rng.normal(size=6000) * np.exp(0.05 * rng.normal(size=150))[g]
    data = {"id": g, "x": x, "y": y}
    full, *nested = (
        model(data, **keywords).fit(cov_type="observed").llf
        for keywords in ({}, {"family": "skew-normal"}, {"family": "t"}, {"skew": 1})
    )
    assert full > max(nested) - 0.005


def test_a_maximum_along_a_rotation_of_delta():
    data, keywords, _ = problem(7)
    full, nested = (
        cm.mixedlm(data=data, family=family, **keywords).fit(cov_type="observed").llf
        for family in ("skew-t", "skew-normal")
    )
    assert full > nested - 0.005


def test_threads_change_no_number_and_are_gone_afterward(monkeypatch):
    monkeypatch.setattr(options, "LARGE", 1000)
    own, before = (
        model(cm.datasets.study1(4500, rng=0), skew=1),
        threading.active_count(),
    )
    seen = set()
    monkeypatch.setattr(np, "geterr", lambda: seen.add("pool") or {"all": "ignore"})
    one = own.fit(n_jobs=1)
    assert not seen
    two = own.fit(n_jobs=2)
    assert seen
    assert one.llf == two.llf
    np.testing.assert_array_equal(one.cov_params(), two.cov_params())
    assert threading.active_count() == before


def test_two_threads_can_be_inside_one_cached_property():
    both = threading.Barrier(2, timeout=20)

    class Pass:
        @threads.unlocked_property
        def place(self):
            return both.wait()

    passes = [Pass(), Pass()]
    with threads.using(2):
        assert sorted(threads.mapped(lambda own: own.place, passes)) == [0, 1]
    assert sorted(own.place for own in passes) == [0, 1]
