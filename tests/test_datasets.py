"""The simulators against the paper's numbers and the model's distribution."""

import json
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

from cfst_mixed import datasets
from cfst_mixed.distributions import cfust
from tests import dense

MODELS = ["study1", "study2", "schizophrenia_simulated"]
SIMULATORS = {
    **{name: getattr(datasets, name) for name in MODELS},
    **{f"illustration-{s}": partial(datasets.illustration, s) for s in "abcd"},
}


def errors(name, data):
    beta, x = datasets.true_params(name)["beta"], data.x
    nt = data.get("nt", 0 * x)
    X = np.c_[x**0, x, x**2, nt, x * nt][:, : len(beta)]
    return data.y - X @ beta - data.b0 - data.b1 * x


@pytest.mark.parametrize(
    ("name", "location"), [("study1", [-1.993, -1.898]), ("study2", [-2.278, -2.942])]
)
def test_shapes_imply_the_printed_locations(name, location):
    params = datasets.true_params(name)
    implied = dense.centring(params["nu"]) * params["Delta"].sum(axis=1)
    assert_allclose(implied, location, atol=5e-4)


@pytest.mark.parametrize("name", SIMULATORS)
def test_effects_have_the_skew_t_law(name):
    data = SIMULATORS[name](40_000, rng=1, effects=True)
    b = (data.drop_duplicates("id") if "id" in data else data)[["b0", "b1"]].to_numpy()
    params = datasets.true_params(name)
    nu, Delta = params["nu"], params["Delta"]
    assert (abs(b.mean(axis=0)) < 4 * stats.sem(b)).all()
    centred = b - dense.centring(nu) * Delta.sum(axis=1)
    # Even functions of a skew-t vector are those of a t vector, if r = 1. For r = 2
    # that holds along a direction that one column of Δ does not reach.
    for column in Delta.T[Delta.any(axis=0)]:
        a = np.array([column[1], -column[0]])
        scale = a @ (params["D"] + Delta @ Delta.T) @ a
        assert stats.kstest((centred @ a) ** 2 / scale, "f", (1, nu)).pvalue > 1e-3


@pytest.mark.parametrize("name", MODELS)
def test_one_mixing_variable_stretches_effects_and_errors(name):
    data = SIMULATORS[name](20_000, rng=2, effects=True).groupby("id").head(2)
    params = datasets.true_params(name)
    nu, Delta = params["nu"], params["Delta"]
    squares = (errors(name, data).to_numpy().reshape(-1, 2) ** 2).mean(axis=1)
    squares /= params["sigma2"]
    assert stats.kstest(squares, "f", (2, nu)).pvalue > 1e-3
    a = np.array([Delta[1, 0], -Delta[0, 0]])
    b = data[["b0", "b1"]].to_numpy()[::2] - dense.centring(nu) * Delta.sum(axis=1)
    effect = (b @ a) ** 2 / (a @ (params["D"] + Delta @ Delta.T) @ a)
    # U cancels from the ratio only if it is shared.
    assert stats.kstest(effect / squares, "f", (1, 2)).pvalue > 1e-3


@pytest.mark.parametrize("name", ["study1", "study2"])
def test_studies_fit_the_stored_samples(shared, name):
    stored, data = pd.read_csv(shared / "data" / f"{name}.csv"), SIMULATORS[name](rng=0)
    pd.testing.assert_frame_equal(data.drop(columns="y"), stored.drop(columns="y"))
    # The likelihood ratio of the true parameters to the sample's best fit.
    params, x = datasets.true_params(name), stored.x.to_numpy()
    X = np.vander(x, len(params["beta"]), increasing=True)
    llf = dense.loglikeobs(dense.split(stored.y, X, X[:, :2], stored.id), params).sum()
    cases = json.loads((shared / "reference" / "fits.json").read_text())
    (case,) = (case for case in cases if case["name"] == name)
    ratio = 2 * (max(fit["llf"] for fit in case["fits"]) - llf)
    assert 0 < ratio < stats.chi2.ppf(0.99, len(params["beta"]) + 9)


@pytest.mark.parametrize("name", ["study1", "study2"])
@pytest.mark.parametrize("visit", [1, 4])
def test_responses_have_the_models_marginal_density(name, visit):
    data, params = SIMULATORS[name](50_000, rng=3)[visit::5], datasets.true_params(name)
    x, nu = data.x.iloc[0], params["nu"]
    shape = np.array([[1, x]]) @ params["Delta"]
    loc = np.polyval(params["beta"][::-1], x) + dense.centring(nu) * shape.sum()
    law = cfust(loc, [1, x] @ params["D"] @ [1, x] + params["sigma2"], shape, nu)
    grid = np.linspace(-50, 50, 5001)
    cdf = integrate.cumulative_trapezoid(law.pdf(grid), grid, initial=0)
    assert stats.kstest(data.y, lambda y: np.interp(y, grid, cdf)).pvalue > 1e-3


def test_the_simulated_trial_has_two_arms_and_monotone_dropout():
    data = datasets.schizophrenia_simulated(rng=0)
    assert list(data) == ["id", "week", "x", "nt", "y"]
    assert_allclose(10 * data.x + 3, data.week, atol=1e-14)
    patients = data.groupby("id")
    assert_array_equal(data.week, np.array([0, 1, 2, 3, 4, 6])[patients.cumcount()])
    assert set(patients.size()) == {2, 3, 4, 5, 6}
    assert patients.nt.mean().value_counts().to_dict() == {0: 59, 1: 59}


def test_dropout_has_the_documented_hazard():
    data = datasets.schizophrenia_simulated(30_000, rng=0)
    data["last"] = ~data.id.duplicated(keep="last")
    at_risk = data[data.week.between(1, 4)]
    for _, part in at_risk.groupby(at_risk.y > 3):
        hazard = 1 / (1 + np.exp(2.2 - 0.4 * (part.y - 3)))
        assert abs((part["last"] - hazard).mean()) < 4 * stats.sem(part["last"])


@pytest.mark.parametrize("name", SIMULATORS)
def test_seeds(name):
    simulate = SIMULATORS[name]
    data = simulate(5, rng=7)
    assert data.equals(simulate(5, rng=np.random.default_rng(7)))
    assert not data.equals(simulate(5, rng=8))
    assert not simulate(1).equals(simulate(1))
    with_effects = simulate(5, rng=7, effects=True)
    assert list(with_effects)[-2:] == ["b0", "b1"]
    assert with_effects[list(data)].equals(data)


def test_true_params_are_fresh_copies():
    datasets.true_params("study1")["D"][0, 0] = 99
    assert datasets.true_params("study1")["D"][0, 0] == 0.5
    assert set(datasets.true_params("illustration-c")) == {"D", "Delta", "nu"}


@pytest.mark.parametrize("n_groups", [0, -1, 2.5, "3", None, True])
@pytest.mark.parametrize("name", [*MODELS, "illustration-a"])
def test_a_bad_size_is_refused(name, n_groups):
    with pytest.raises(ValueError, match="n_groups must be a positive integer"):
        SIMULATORS[name](n_groups)


def test_unknown_names_are_refused():
    with pytest.raises(ValueError, match="scenario must be one of"):
        datasets.illustration("e")
    with pytest.raises(ValueError, match="study1"):
        datasets.true_params("study3")
