"""The score and the Hessian against finite differences."""

import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose

from tests.cases import ERRORS, Case, cases, differences


def check(model, x):
    expected = differences(model.loglikeobs, x)
    assert_allclose(model.score_obs(x), expected, rtol=1e-5, atol=1e-6)
    assert_allclose(model.score(x), expected.sum(axis=0), rtol=1e-5, atol=1e-5)
    assert_allclose(model.hessian(x), differences(model.score, x), rtol=1e-4, atol=1e-4)


@settings(max_examples=8)
@given(cases(max_r=3))
def test_random_models(case):
    check(case.model, case.pack())


@pytest.mark.parametrize("errors", ERRORS)
def test_every_error_structure(errors):
    case = Case(**ERRORS[errors])
    check(case.model, case.pack())


def test_four_columns_of_skewness():
    case = Case(q=1, skew=4, sizes=(1, 3, 4), fixed=("one",))
    x = case.pack()
    expected = differences(case.model.loglikeobs, x)
    assert_allclose(case.model.score_obs(x), expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    "changes",
    [
        {"D": np.zeros((2, 2))},
        {"D": np.outer([1, -0.5], [1, -0.5])},
        {"D": np.diag([0.5, 0])},
        {"Delta": np.zeros((2, 2))},
        {"Delta": [[1, 0], [-1, 0]]},
        {"nu": 1.1},
        {"nu": 1e4},
    ],
    ids=str,
)
def test_at_the_limits_of_the_effects(changes):
    case = Case(corr="AR1", fixed=("one",))
    check(case.model, case.pack(**changes))


@pytest.mark.parametrize(
    ("keywords", "changes", "name", "inward"),
    [
        ({"components": True}, {"vcomp": [0, 0.5]}, "slope Var", 1),
        ({"components": True, "corr": "AR1"}, {"vcomp": [0.5, 0]}, "sub Var", 1),
        ({"corr": "DEC"}, {"phi": [0.4, 0]}, "phi2", 1),
        ({"corr": "DEC"}, {"phi": [0.4, 2]}, "phi2", -1),
        ({"corr": "CAR1"}, {"phi": [0]}, "phi1", 1),
        ({"corr": "AR2"}, {"phi": [0, 0]}, "phi1", 1),
    ],
)
def test_at_the_ends_of_an_error_parameter(keywords, changes, name, inward):
    case = Case(**keywords)
    # At φ = 0, CAR1 has a finite slope only if no gap is below 1.
    model, x = case.build(case.data.round({"t": 0})), case.pack(**changes)
    j = model.param_names.index(name)
    step = 1e-5 * inward * np.eye(len(x))[j]

    def one_sided(f):
        return (4 * f(x + step) - f(x + 2 * step) - 3 * f(x)) / (2 * step[j])

    assert model.score(x)[j] == pytest.approx(one_sided(model.loglike), abs=1e-5)
    assert_allclose(model.hessian(x)[j], one_sided(model.score), rtol=1e-3, atol=1e-3)


def test_an_infinite_nu_is_the_skew_normal():
    case = Case()
    x, normal = case.pack(nu=np.inf), case.build(family="skew-normal")
    assert case.model.loglike(x) == pytest.approx(normal.loglike(x[:-1]), abs=1e-12)
    assert_allclose(case.model.score(x), np.r_[normal.score(x[:-1]), 0], atol=1e-9)
    expected = np.pad(normal.hessian(x[:-1]), (0, 1))
    assert_allclose(case.model.information(x), -expected, atol=1e-6)
