"""The keywords of ``fit``, and what a fit leaves alone."""

import subprocess
import sys
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .trial import FAMILIES, model, trial

DATA = trial()
START = [1, 1, 0.5, 0.5, 1, 0.1, 1, 0.5, 0.5, 6]


@pytest.fixture(scope="module")
def skewed():
    return model(DATA, re_formula="~x", family="skew-t", skew=1)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_a_normal_fit_is_silent(family, capfd):
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    with (
        warnings.catch_warnings(),
        np.errstate(divide="warn", over="warn", invalid="warn"),
    ):
        warnings.simplefilter("error")
        found = model(DATA, "y ~ x * arm", re_formula="~x", family=family).fit()
        for name in dir(found):
            getattr(found, name, None)
        found.summary().as_text()
        found.predict(DATA, random_effects=True)
    assert found.converged
    assert capfd.readouterr() == ("", "")
    assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002


@pytest.mark.slow
def test_a_fit_loads_no_heavy_package():
    code = (
        "import sys, cfst_mixed as cm;"
        "cm.mixedlm('y ~ x', cm.datasets.study1(20, 0), groups='id').fit().summary();"
        "print([m for m in ('matplotlib', 'joblib', 'tqdm') if m in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"


def test_parameters_are_named_in_the_papers_order():
    assert model(DATA, "y ~ x", re_formula="~x", family="skew-t").param_names == [
        *("Intercept", "x", "sigma2", "D[id,id]", "D[x,id]", "D[x,x]"),
        *("Delta[id,1]", "Delta[x,1]", "Delta[id,2]", "Delta[x,2]", "nu"),
    ]


def test_results_at_given_parameters(skewed):
    found = skewed.fit(START, maxiter=0)
    assert_array_equal(found.params, START)
    assert_allclose(found.llf, skewed.loglike(START))
    assert not found.converged
    assert_array_equal(skewed.fit(found.params[::-1], maxiter=0).params, START)


def test_a_fit_that_is_cut_short_warns(skewed):
    with pytest.warns(ConvergenceWarning, match="Raise maxiter") as caught:
        found = skewed.fit(method="ecme", maxiter=1)
    assert caught[0].filename == __file__
    assert not found.converged


@pytest.mark.parametrize(
    "D", [[1, 1, 1], [0, 0, 0], [1, 0, -1e-17], [1e6, -1e-3, 1e-12]]
)
def test_a_singular_d_may_start(skewed, D):
    start = [*START[:4], *D, *START[7:]]
    assert np.isfinite(skewed.fit(start, maxiter=0).llf)


@pytest.mark.parametrize(
    "D", [[1, 2, 1], [-1, 0, 1], [0, 2, 0], [0, 1, 1], [1e3, 2, 1e-3]]
)
def test_an_indefinite_d_may_not(skewed, D):
    with pytest.raises(ValueError, match="not positive semidefinite"):
        skewed.fit([*START[:4], *D, *START[7:]])


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"start_params": START[1:]}, "length 9, but the model has 10.*'sigma2'"),
        ({"start_params": [START]}, r"shape \(1, 10\)"),
        ({"start_params": "zeros"}, "must be a vector of numbers"),
        ({"start_params": [np.nan, *START[1:]]}, "Intercept = nan"),
        ({"start_params": [*START[:3], 0, *START[4:]]}, "sigma2 = 0"),
        ({"start_params": [*START[:9], 1]}, "nu = 1"),
        ({"method": "em"}, "Use 'auto' or 'ecme'"),
        ({"starts": "random"}, "starts must be one of"),
        ({"starts": -1}, "starts must be a whole number"),
        ({"starts": "none"}, "need start_params"),
        ({"maxiter": 0}, "need start_params"),
        ({"maxiter": 2.5}, "maxiter must be a whole number"),
        ({"tol": -1}, "tol must be"),
        ({"cov_type": "HC0"}, "cov_type must be one of.*'sandwich'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_keywords_of_fit(skewed, keywords, words):
    with pytest.raises(ValueError, match=words):
        skewed.fit(**keywords)
