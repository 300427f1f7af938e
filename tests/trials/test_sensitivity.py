"""What dropout_sensitivity reads, refuses and reports."""

import pickle
import warnings

import joblib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import cfst_mixed as cm
from cfst_mixed.inference.refitting import Refitter
from tests.trials.data import fit, trial

COLUMNS = ("arm", "week", "placebo")


@pytest.fixture(scope="module")
def data():
    return trial(22)


@pytest.fixture(scope="module")
def res(data):
    return fit(data)


@pytest.fixture(scope="module")
def found(res):
    return res.dropout_sensitivity(*COLUMNS, covariates="base")


def test_it_counts_who_left_and_when(found, data):
    subjects = data.groupby("id").agg({"arm": "first", "week": "max", "y": "size"})
    counts = pd.crosstab(subjects.arm, subjects.week)
    names = ["left after 1", "left after 2", "left after 4", "completed"]
    assert_allclose(found.dropouts[names], counts)
    assert_allclose(found.dropouts["left"], 11 - counts[6])
    assert found.dropouts["with a gap"].tolist() == [3, 1]
    assert "left after 4" in repr(found)
    assert "left after 4" in found._repr_html_()


def test_one_jackknife_serves_every_delta_and_assumption(res, found, monkeypatch):
    monkeypatch.delattr(Refitter, "without")
    several = res.dropout_sensitivity(*COLUMNS, "mar", [0, 2.5], ["base"])
    table = several.summary_frame()
    assert table.index.names == ["delta", "arm", "week"]
    assert_allclose(table.loc[0], found.summary_frame())
    assert_allclose(table.loc[2.5], found.summary_frame(delta=2.5))
    assert table.loc[2.5].estimate.iloc[0] == table.loc[0].estimate.iloc[0]
    assert table.loc[2.5].estimate.iloc[-1] > table.loc[0].estimate.iloc[-1]


@pytest.mark.parametrize("alpha", [0.05, 0.01])
def test_the_tipping_point_is_where_the_test_turns(found, alpha):
    point = found.tipping_point(alpha)
    table = found.summary_frame(delta=point * np.linspace(0, 1, 9))
    pvalues = table.xs(6, level="week").pvalue.to_numpy()
    assert point > 0
    assert (pvalues[:-1] < alpha).all()
    assert_allclose(pvalues[-1], alpha)


def test_the_tipping_point_follows_the_direction_of_the_effect(found, data):
    other = fit(data.assign(y=-10 * data.y))
    mirrored = other.dropout_sensitivity(*COLUMNS, covariates=["base"])
    assert_allclose(mirrored.tipping_point(), -10 * found.tipping_point(), rtol=1e-5)


def test_an_effect_may_have_no_tipping_point(found, data):
    with pytest.warns(UserWarning, match="not significant .* no tipping point"):
        assert np.isnan(found.tipping_point(1e-30))
    low, high = found.plot(alpha=1e-30).axes[0].get_xlim()
    assert low == -high < 0
    plt.close("all")
    stayed = data[data.groupby("id").week.transform("max") == 6]
    assert fit(stayed).dropout_sensitivity(*COLUMNS).tipping_point() == np.inf


def test_the_figure_shows_each_arm_with_its_tipping_point():
    data = trial(24, ("placebo", "drug", "high"))
    data["y"] -= 3 * data.t * (data.arm != "placebo")
    found = fit(data).dropout_sensitivity(*COLUMNS)
    points, figure = found.tipping_point(), found.plot()
    lines = figure.axes[0].lines
    marks = [line.get_xdata()[0] for line in lines if line.get_gid() == "tipping_point"]
    assert list(points.index) == ["drug", "high"]
    assert_allclose(marks, points)
    x, y = next(line for line in lines if line.get_gid() == "estimate").get_data()
    drawn = found.summary_frame(delta=x).xs(("drug", 6), level=["arm", "week"])
    assert_allclose(y, drawn.estimate)
    assert found.plot([-1, 1]).axes[0].get_xlim() == (-1, 1)
    plt.close("all")


def test_order_labels_workers_and_saving_change_nothing(found, data):
    other = data.sample(frac=1, random_state=0)
    other = other.assign(id=-other.id, week="Week " + (2 * other.week).astype(str))
    before = other.copy()
    res = pickle.loads(pickle.dumps(fit(other)))
    with joblib.parallel_config(backend="threading"):
        again = res.dropout_sensitivity(*COLUMNS, covariates=["base"], n_jobs=2)
    table = pickle.loads(pickle.dumps(again)).summary_frame()
    assert_allclose(table, found.summary_frame(), rtol=1e-5)
    assert table.index[-1] == ("drug", "Week 12")
    pd.testing.assert_frame_equal(other, before)


def test_visits_in_words_need_an_order(found, data):
    words = {1: "Start", 2: "Early", 4: "Mid", 6: "End"}
    named = data.assign(week=data.week.map(words))
    with pytest.raises(ValueError, match="order in time of the visits in 'week'"):
        fit(named).dropout_sensitivity(*COLUMNS)
    by_text = named.sort_values(["id", "week"])
    ordered = by_text.astype({"week": pd.CategoricalDtype(words.values(), True)})
    again = fit(ordered).dropout_sensitivity(*COLUMNS, covariates=["base"])
    assert_allclose(again.summary_frame(), found.summary_frame(), rtol=1e-5)


def test_a_baseline_visit_has_no_test_beside_its_own_covariate(data):
    data = data[data.groupby("id").week.transform("min") == 1]
    data = data.assign(first=data.groupby("id").y.transform("first"))
    found = fit(data).dropout_sensitivity(*COLUMNS, covariates=["first"])
    assert_allclose(found.summary_frame().iloc[0], [0, 0, 0, 0, np.nan])
    assert found.plot(visit=1, both=True).axes[0].get_title().endswith("week 1")
    plt.close("all")


def test_a_failed_refit_is_reported(data, monkeypatch):
    def fails_for_the_first(self, units):
        found = without(self, units)
        return [None if u == 0 else own for u, own in zip(units, found, strict=True)]

    res, without = fit(data), Refitter.without
    monkeypatch.setattr(Refitter, "without", fails_for_the_first)
    with pytest.warns(ConvergenceWarning, match=r"1 of 22 jackknife .* 101\."):
        found = res.dropout_sensitivity(*COLUMNS)
    assert list(found.failed) == [101]
    assert "refits failed" in repr(found)
    assert np.isfinite(found.summary_frame()).all(axis=None)


@pytest.mark.slow
def test_only_a_long_wait_is_announced(monkeypatch):
    def interrupt(*_):
        raise InterruptedError

    large = trial(7000)
    monkeypatch.setattr(Refitter, "without", interrupt)
    for keywords, count in (({}, 0), ({"family": "t", "nu": 5.0}, 1)):
        res = fit(large, **keywords)
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            with pytest.raises(InterruptedError):
                res.dropout_sensitivity(*COLUMNS)
        assert sum("hours on one core" in str(own.message) for own in said) == count


def test_the_bar_shows_only_when_asked_for(data, capsys):
    fit(data).dropout_sensitivity(*COLUMNS)
    assert capsys.readouterr() == ("", "")
    fit(data).dropout_sensitivity(*COLUMNS, progress=True)
    assert "22/22" in capsys.readouterr().err


def test_a_model_without_the_arm_warns(data):
    with pytest.warns(UserWarning, match="do not depend on 'arm'"):
        fit(data, "y ~ t").dropout_sensitivity(*COLUMNS)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"arm": "group"}, "arm must name a column .* not 'group'"),
        ({"visit": 3}, "visit must name a column"),
        ({"visit": "y"}, "planned visits"),
        ({"reference": "Placebo"}, "'Placebo', which is not an arm.*'drug'"),
        ({"assume": "j2r"}, "assume must be one of"),
        ({"delta": np.nan}, "delta must be"),
        ({"delta": "3"}, "delta must be"),
        ({"covariates": ["age"]}, "covariates must name a column .* not 'age'"),
        ({"covariates": ["arm"]}, "'arm', the regression .* cannot tell the arms"),
        ({"covariates": ["y"]}, "'y' is unknown for the subject 102 at week 2"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"progress": "no"}, "progress"),
    ],
)
def test_bad_keywords_are_named(res, keywords, message):
    usual = dict(zip(("arm", "visit", "reference"), COLUMNS, strict=True))
    with pytest.raises(ValueError, match=message):
        res.dropout_sensitivity(**usual | keywords)


@pytest.mark.parametrize(
    ("change", "keywords", "message"),
    [
        (
            lambda d: d.assign(arm=d.arm.mask(d.index == 1, "drug")),
            {},
            "subject 101 changes arm",
        ),
        (
            lambda d: pd.concat([d, d[2:3]]),
            {},
            "subject 101 has more than one row at week 4",
        ),
        (
            lambda d: d.assign(base=np.sin(d.index)),
            {},
            "'base' is unknown for the subject 102 at week 2",
        ),
        (
            lambda d: d.assign(w=2 + np.sin(d.index)),
            {"weights": "w"},
            "'w' is unknown",
        ),
        (
            lambda d: d.assign(week=d.week.mask(d.index == 5)),
            {},
            "visit 'week' is missing in row 5",
        ),
        (
            lambda d: d.assign(arm=d.arm.mask(d.id == 101, "other")),
            {},
            "arm 'other' has only one subject",
        ),
        (
            lambda d: d,
            {"formula": "y ~ t * arm + base.rank()"},
            r"base.rank\(\) cannot be evaluated on other rows",
        ),
        (lambda d: d, {"cov_struct": cm.AR(1)}, "fitted without time="),
    ],
)
def test_data_that_are_no_such_trial_are_named(data, change, keywords, message):
    res = fit(change(data), **keywords)
    with pytest.raises(ValueError, match=message):
        res.dropout_sensitivity(*COLUMNS)


def test_it_needs_a_formula_and_the_data(data):
    res = cm.CFSTMixedLM(data.y, data[["t"]], data.id, family="normal").fit()
    with pytest.raises(ValueError, match="needs a formula"):
        res.dropout_sensitivity(*COLUMNS)
    res = fit(data)
    res.remove_data()
    with pytest.raises(ValueError, match="remove_data"):
        res.dropout_sensitivity(*COLUMNS)


@pytest.fixture(scope="module")
def products():
    """A trial with interactions of the arm that were made into columns."""
    own = trial(60).eval("drug = 1 * (arm == 'drug')").eval("high = 1 * (base > 0)")
    own = own.eval("high_drug = high * drug").eval("base_placebo = base * (1 - drug)")
    return own.assign(cell=own.arm + own.sex)


def _jumped(data, terms):
    res = fit(data, f"y ~ base + high + t * ({terms})")
    return res.dropout_sensitivity(*COLUMNS, "jump-to-reference").summary_frame()


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_column_that_is_zero_in_the_reference_arm_changes_with_the_arm(products):
    written = _jumped(products, "arm + high:drug")
    assert_allclose(_jumped(products, "arm + high_drug"), written, atol=1e-5)


@pytest.mark.parametrize("terms", ["arm + base_placebo", "cell"])
def test_a_column_that_hides_the_arm_is_named(products, terms):
    with pytest.warns(UserWarning, match=f"{terms[-4:]}.*reference arm never has"):
        _jumped(products, terms)


def test_a_dose_in_single_precision_can_be_the_reference(data):
    data = data.assign(dose=np.where(data.arm == "drug", 0.3, 0.1).astype(np.float32))
    found = fit(data, "y ~ t * dose").dropout_sensitivity("dose", "week", 0.1)
    assert found.reference == pytest.approx(0.1)
