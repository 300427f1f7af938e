"""The order of visits, however they are spelt and stored."""

import io
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import cfst_mixed as cm
from cfst_mixed.inputs.reading.columns import as_frame, column
from cfst_mixed.inputs.reading.visits import visit_codes

from ..trials.data import WEEKS, fit, trial

DAYS = ["Day 7", "Day 14", "Day 28", "Day 42"]
# Each list is in the order of time.
CLEAR = [
    DAYS,
    ["Baseline", "Week 4", "Week 8", "Week 12"],
    ["SCREENING", "Baseline", "day 3", "2 weeks"],
    ["Day 10", "Week 2", "Month 3", "Year 1"],
    ["Day -14", "Day -7", "Day 1", "Day 10"],
    ["D-14", "D-7", "D1", "D10"],
    ["Week-1", "Week-2", "Week-4", "Week-12"],
    ["1 week", "2 Weeks ", "4 weeks", "12 weeks"],
    ["0,25 h", "0,5 h", "2 h", "10 h"],
    ["-1", "0.5", "2", "10"],
    ["C1D8", "C1D15", "C2D1", "C10D1"],
    ["Visit 1 (Screening)", "Visit 2 (Week 0)", "Visit 9", "Visit 10"],
    ["2020-11-15", "2020-12-15", "2021-1-15", "2021-02-15"],
]
UNCLEAR = [
    ["Start", "Early", "Mid", "End"],
    ["15/11/2020", "15/12/2020", "15/01/2021", "15/02/2021"],
    ["15.11.2020", "15.12.2020", "15.01.2021", "15.02.2021"],
    ["11/15", "12/15", "01/15", "02/15"],
    ["Nov 2020", "Dec 2020", "Jan 2021", "Feb 2021"],
    ["Q3 2020", "Q4 2020", "Q1 2021", "Q2 2021"],
    ["22:00", "23:00", "00:00", "01:00"],
    ["4 weeks before", "3 weeks before", "2 weeks before", "1 week before"],
    ["Day -7", "Baseline", "Day 7", "Day 14"],
    ["Visit 1", "Baseline", "Visit 3", "Visit 4"],
    ["Week 4", "Week 8", "Week 12", "Follow-up week 2"],
]


def through_stata(frame):
    file = io.BytesIO()
    frame.astype({"week": "category"}).to_stata(file, write_index=False)
    return pd.read_stata(io.BytesIO(file.getvalue()))


def in_polars(frame):
    pl = pytest.importorskip("polars")
    return pl.DataFrame(frame.to_dict("list")).cast({"week": pl.Categorical})


def in_arrow(frame):
    pa = pytest.importorskip("pyarrow")
    found = frame.to_dict("list")
    return pa.table(found | {"week": pa.array(found["week"]).dictionary_encode()})


CONTAINERS = [
    lambda frame: frame,
    lambda frame: frame.astype({"week": "category"}),
    lambda frame: frame.astype({"week": pd.CategoricalDtype(frame.week.unique())}),
    through_stata,
    in_polars,
    in_arrow,
]


def relabelled(data, labels):
    return data.assign(week=data.week.map(dict(zip(WEEKS, labels, strict=True))))


@pytest.mark.slow
@pytest.mark.parametrize("labels", CLEAR + UNCLEAR, ids=lambda labels: labels[0])
@given(rows=st.permutations([0, 1, 2, 3] * 2), store=st.sampled_from(CONTAINERS))
def test_labels_and_containers_never_change_the_order_in_silence(labels, rows, store):
    values = column(
        as_frame(store(pd.DataFrame({"week": np.take(labels, rows)}))), "week"
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        if labels in CLEAR:
            assert_array_equal(visit_codes(values, "'week'")[0], rows)
        else:
            with pytest.raises((ValueError, UserWarning), match="visits in 'week'"):
                visit_codes(values, "'week'")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("labels", CLEAR + UNCLEAR, ids=lambda labels: labels[0])
def test_an_ordered_categorical_settles_it(labels):
    values = pd.Series(pd.Categorical(labels[::-1], labels, ordered=True))
    assert_array_equal(visit_codes(values, "week")[0], [3, 2, 1, 0])


@pytest.mark.parametrize("labels", [DAYS, WEEKS])
def test_categories_that_contradict_their_labels_are_refused(labels):
    values = pd.Series(pd.Categorical(labels, labels[::-1], ordered=True))
    with pytest.raises(ValueError, match=r"categories of week.*labels suggest"):
        visit_codes(values, "week")


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("store", CONTAINERS[2:5])
def test_structures_tables_and_figures_take_the_order(store):
    data, formula = trial(), "y ~ C(week) * arm"
    options = {"time": "week", "re_formula": "0", "cov_struct": cm.Toeplitz()}
    plain = fit(data, formula, **options)
    res = fit(store(relabelled(data, DAYS)[::-1]), formula, **options)
    assert_allclose(res.llf, plain.llf, rtol=1e-9)
    means, expected = (own.marginal_means("arm", by="week") for own in (res, plain))
    assert_allclose(means.summary_frame(), expected.summary_frame(), rtol=1e-4)
    for figure in (means.plot(), res.plot_trajectories()):
        assert [tick.get_text() for tick in figure.axes[0].get_xticklabels()] == DAYS
    plt.close("all")


def test_tables_reorder_only_visits_and_keep_the_formulas_order():
    data = relabelled(trial(arms=("8 weeks", "12 weeks")), DAYS)
    table = fit(data, "y ~ week + arm").marginal_means("arm", by="week").summary_frame()
    assert list(table.index[:3]) == [
        (DAYS[0], "12 weeks"),
        (DAYS[0], "8 weeks"),
        (DAYS[1], "12 weeks"),
    ]
    by_visit = fit(data, "y ~ arm", var_groups="week").variance_table
    assert list(by_visit.loc["Residual"].index) == DAYS
    res = fit(data, f"y ~ C(week, levels={DAYS[::-1]})")
    assert list(res.marginal_means("week").summary_frame().index) == DAYS[::-1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("labels", "store"), [(DAYS, in_polars), (CLEAR[1], through_stata)]
)
def test_the_antidepressant_trial(shared, labels, store):
    data = pd.read_csv(shared / "data/antidepressant.csv")
    data = store(relabelled(data, labels)[::-1])
    formula, options = "change ~ C(week) * (base + arm)", {"reml": True, "time": "week"}
    res = fit(data, formula, cov_struct=cm.Toeplitz(), re_formula="0", **options)
    assert_allclose(res.llf, -1768.507, atol=1e-3)
    found = fit(
        data, formula, cov_struct=cm.Unstructured(), **options
    ).dropout_sensitivity(
        "arm", "week", "placebo", "jump-to-reference", covariates=["base"]
    )
    assert_allclose(found.summary_frame().estimate.iloc[-1], -2.12553, atol=1e-4)
