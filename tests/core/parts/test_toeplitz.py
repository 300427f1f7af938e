"""Toeplitz errors, ordered labels as times, and visits that are never together."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz

import cfst_mixed as cm
from tests.cases import differences
from tests.levels import centres, gaussian

DATA = centres(subjects=8).assign(week=lambda d: np.array([1, 2, 4, 8])[d.visit])
LABELS = ["Week 2", "Week 4", "Week 10", "Week 12"]  # not in alphabetical order
DATA["label"] = pd.Categorical.from_codes(DATA.visit, LABELS, ordered=True)


def model(structure, data=DATA, **keywords):
    keywords = {"time": "week", "re_formula": "0", "family": "normal"} | keywords
    return cm.mixedlm("y ~ t", data, groups="id", cov_struct=structure, **keywords)


def assert_dense(own, data, vector, matrix):
    """Compare the likelihood and score with those of a covariance over the visits."""
    visit, same = data.visit.values, data.id.values[:, None] == data.id.values
    X = np.c_[np.ones(len(data)), data.t]

    def dense(v):
        return gaussian(data.y, X, v[:2], matrix(v)[np.ix_(visit, visit)] * same, False)

    assert_allclose(own.loglike(vector), dense(vector), rtol=1e-9)
    assert_allclose(own.score(vector), differences(dense, vector), rtol=1e-5, atol=1e-5)


def test_toeplitz_with_a_variance_for_each_visit_is_the_dense_model():
    def matrix(v):
        sd = np.sqrt(v[2] * np.r_[1, v[6:]])
        return toeplitz(np.r_[1, v[3:6]]) * np.outer(sd, sd)

    own = model(cm.Toeplitz(), DATA.sample(frac=1, random_state=0), var_groups="week")
    assert_dense(own, DATA, np.array([1, 0.3, 2, 0.5, -0.1, 0.1, 1.2, 0.8, 2]), matrix)
    with pytest.raises(ValueError, match="out of range"):
        own.loglike([1, 0.3, 2, 0.9, -0.9, 0.1, 1, 1, 1])


def test_toeplitz_agrees_with_mmrm(shared):
    res = cm.mixedlm(
        "change ~ C(week) * (base + arm)",
        pd.read_csv(shared / "data/antidepressant.csv"),
        groups="id",
        time="week",
        cov_struct=cm.Toeplitz(),
        re_formula="0",
        family="normal",
    ).fit(reml=True)
    assert res.llf == pytest.approx(-1768.507, abs=1e-3)


def test_toeplitz_predicts_a_missed_visit_after_saving():
    res = model(cm.Toeplitz(), DATA[(DATA.id > 0) | (DATA.visit != 2)]).fit()
    res, own = pickle.loads(pickle.dumps(res)), DATA[DATA.id == 0]
    corr, seen = toeplitz(np.r_[1, res.params[3:]]), [0, 1, 3]
    mean = np.asarray(res.predict(own))
    gain = np.linalg.solve(corr[np.ix_(seen, seen)], corr[seen, 2])
    found = res.get_prediction(own[2:3], random_effects=True).predicted_mean
    assert_allclose(found, mean[2] + gain @ (own.y.values - mean)[seen])
    with pytest.raises(ValueError, match="time 3 is not one of them"):
        res.get_prediction(own[2:3].assign(week=3), random_effects=True)


def test_what_toeplitz_refuses():
    with pytest.raises(ValueError, match=r"Toeplitz.*random intercept.*re_formula='0'"):
        model(cm.Toeplitz(), re_formula="1")
    with pytest.raises(ValueError, match=r"lags, and the limit is 50.*scheduled visit"):
        model(cm.Toeplitz(), time="w")


@pytest.mark.parametrize("structure", [cm.AR(1), cm.Exchangeable(), cm.Toeplitz()])
def test_ordered_labels_count_in_levels(structure):
    by_label, by_number = (model(structure, time=t).fit() for t in ("label", "visit"))
    assert_allclose(by_label.params, by_number.params, rtol=1e-9)
    new = DATA[:3].assign(label=lambda d: d.label.astype(str), id=DATA.id.max())
    by_label = pickle.loads(pickle.dumps(by_label))
    found = [fit.predict(new, random_effects=True) for fit in (by_label, by_number)]
    assert_allclose(*found, rtol=1e-9)


def test_labels_give_no_distances_and_words_give_no_order():
    with pytest.raises(ValueError, match=r"CAR1.*distances.*'Week 2'"):
        model(cm.CAR1(), time="label")
    with pytest.raises(ValueError, match="ordered=True"):
        model(cm.AR(1), time=DATA.visit.map(dict(enumerate("wxyz"))))
    with pytest.raises(ValueError, match=r"pd\.to_numeric"):
        model(cm.AR(1), time=DATA.week.astype(str))
    with pytest.warns(UserWarning, match="'Week 2', 'Week 4'.*one step apart"):
        model(cm.AR(1), time=DATA.label.astype(str))


@pytest.mark.parametrize("apart", [[(2, 3)], [(0, 3)], [(0, 2), (1, 3)]])
def test_visits_that_are_never_together_have_no_parameter(apart):
    data = DATA
    for j, pair in enumerate(apart):
        data = data[data.visit != np.take(pair, data.id // (j + 1) % 2)]
    with pytest.warns(UserWarning, match="No subject has both.*not estimated"):
        own = model(cm.Unstructured(), data, time="visit")
    pairs = [(i, j) for i in range(4) for j in range(i) if (j, i) not in apart]
    assert own.param_names[6:] == [f"corr[{i},{j}]" for i, j in pairs]

    def matrix(v):
        corr, sd = np.eye(4), np.sqrt(v[2] * np.r_[1, v[3:6]])
        corr[tuple(np.transpose(pairs))] = v[6:]
        return (corr + np.tril(corr, -1).T) * np.outer(sd, sd)

    vector = np.r_[1, 0.3, 2, 1.2, 0.8, 1.5, [0.9, 0.8, 0.85, 0.7, 0.75][: len(pairs)]]
    assert_dense(own, data, vector, matrix)
    res = pickle.loads(pickle.dumps(own.fit(reml=True)))
    assert res.converged
    assert np.isfinite(res.bse).all()
    assert_allclose(res.model.score(res.params), 0, atol=2e-3)
