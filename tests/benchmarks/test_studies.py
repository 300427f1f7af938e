"""The studies run, and their tables count what they say they count."""

import nbformat
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

from benchmarks import calibration, first_study, paper, second_study, why_it_matters
from benchmarks.designs import FIRST, SECOND
from benchmarks.runner import Runner


@pytest.mark.slow
@pytest.mark.parametrize("study", paper.STUDIES, ids=lambda study: study.__name__)
def test_a_tiny_run_writes_tables_like_the_stored_ones(study, tmp_path):
    study.run(Runner(2, 1, tmp_path / "checkpoints", tmp_path))
    written = list(tmp_path.glob("*.csv"))
    assert written
    for path in written:
        ours, stored = pd.read_csv(path), pd.read_csv(Runner.results / path.name)
        assert list(ours) == list(stored)
        if "sample" in ours:
            # The stored results come from these seeds and from today's fits.
            first = stored[stored["sample"] < 2]
            np.testing.assert_allclose(ours, first, atol=1e-3)
        else:
            assert len(ours) == len(stored)


@pytest.mark.parametrize("design", [FIRST, SECOND])
def test_swapped_columns_of_delta_are_put_back(design):
    truth = design.truth
    swapped = truth.copy()
    swapped.iloc[-5:-1] = truth[["Delta12", "Delta22", "Delta11", "Delta21"]].to_numpy()
    model = design.model(design.data(0, 20))
    assert model.loglike(swapped) == pytest.approx(model.loglike(truth))
    for params in (truth, swapped):
        rows = pd.DataFrame(design.rows(params, double=2 * params))
        np.testing.assert_array_equal(rows["estimate"], truth)
        np.testing.assert_array_equal(rows["double"], 2 * truth)


@pytest.mark.slow
def test_ecme_stops_where_a_single_run_would():
    rows = pd.DataFrame(first_study.ecme_fits(200, 0)).groupby("tol").first()
    model = FIRST.model(FIRST.data(0), nu="integer")
    res = model.fit(FIRST.truth.to_numpy(), method="ecme", tol=1e-5)
    assert rows.loc["1e-05", "llf"] == pytest.approx(res.llf, abs=1e-7)
    assert rows.loc["1e-05", "steps"] == res.fit_history[-1]["iterations"]


def test_the_root_diagonal_is_that_of_the_matrix_square_root():
    scores = np.random.default_rng(0).normal(size=(40, 10))
    cov = np.full((11, 11), np.nan)
    cov[:10, :10] = np.linalg.inv(scores.T @ scores)
    scores[:, 4] /= 2
    expected = np.diag(linalg.sqrtm(np.linalg.inv(scores.T @ scores)))
    np.testing.assert_allclose(first_study.root_diagonal(cov), [*expected, np.nan])


def test_maxima_are_counted_against_the_best_maximum():
    fits = pd.DataFrame(
        {
            "sample": [0, 0, 0, 1, 1, 1],
            "start": list("bcdbcd"),
            "llf": [-3.0, -1.0, -2.0, -5.005, -7.0, -6.0],
            "maximum": [0.0, -0.5, 0.0, -5.0, -5.0, -5.5],
            "converged": True,
        }
    )
    table = second_study.maxima_table(*second_study.with_best_of_three(fits))
    assert table["at_best"].to_dict() == {"b": 1, "c": 0, "d": 0, "e": 1}
    assert table["climbs_to_best"].to_dict() == {"b": 2, "c": 1, "d": 1, "e": 1}
    assert table["chosen_by_e"].dropna().to_dict() == {"b": 1, "c": 1, "d": 0}


def test_an_interval_with_a_missing_end_does_not_cover():
    found = pd.DataFrame(
        {"sample": range(4), "lower": [0, 0, 2, 0], "upper": [2, np.inf, 3, np.nan]}
    ).assign(method="m", parameter="p", true=1, converged=True, warning="")
    row = calibration.coverage_table(found).iloc[0]
    assert row[["coverage", "too_low", "too_high", "missing"]].tolist() == [
        0.5,
        0,
        0.25,
        1,
    ]


def test_the_size_of_a_test_whose_law_is_known():
    statistic, draw = stats.chi2.rvs(6, size=(2, 2000), random_state=0)
    found = pd.DataFrame({"statistic": statistic, "draw": draw, "df": 4})
    table = calibration.size_table(found).xs(0.05, level="level")
    true = [0.05, stats.chi2.sf(stats.chi2.isf(0.05, 4), 6)]
    assert (abs(table["size"] - true) < 3 * table["size_se"]).all()
    # Estimating the critical value from as many draws doubles the variance.
    doubled = np.sqrt(2 * 0.05 * 0.95 / 2000)
    assert table.loc["bootstrap", "size_se"] == pytest.approx(doubled, rel=0.3)


@pytest.mark.parametrize("scenario", ["lognormal", "stray rows", "Gaussian"])
def test_the_scenarios_share_the_variances_of_the_skew_t(scenario):
    data = why_it_matters.trial(scenario, 0, 100_000)
    b = data.groupby("id")[["b0", "b1"]].first()
    true = why_it_matters.TRUE
    # At ν = 4, E[1/U] = 2 and b(ν) = -1.
    mixed = 2 * np.eye(2) + 4 / np.pi * (1 - np.eye(2)) - 1
    variance = 2 * true["D"] + true["Delta"] @ mixed @ true["Delta"].T
    np.testing.assert_allclose(b.cov(), variance, rtol=0.05)
    np.testing.assert_allclose(b.mean(), 0, atol=0.04)
    mean = "2.658 - 1.316 * x + 6.712 * x**2 - 0.247 * nt - 0.099 * x * nt"
    errors = data.eval(f"y - b0 - b1 * x - ({mean})")
    assert np.mean(errors**2) == pytest.approx(2 * 0.199, rel=0.03)


@pytest.mark.slow
def test_a_notebook_is_executed_in_its_folder_and_stored(tmp_path):
    (tmp_path / "number.txt").write_text("42")
    cell = nbformat.v4.new_code_cell("print(open('number.txt').read())")
    path = tmp_path / "one.ipynb"
    nbformat.write(nbformat.v4.new_notebook(cells=[cell]), path)
    paper.execute(path)
    assert nbformat.read(path, 4).cells[0].outputs[0].text == "42\n"
