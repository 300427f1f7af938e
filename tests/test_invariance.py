"""What must not change a fit: units, origins, the order of rows and names."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.cases import ERRORS, Case
from tests.invariance import CHANGES, OPTIONS, Rewritten, numbers, uses_of

CASES = {
    "r=2": Case(repeats=10),
    "diag": Case("skew-normal", skew="diag", re_cov="diag", repeats=10, seed=3),
    "errors": Case(skew=1, repeats=10, **ERRORS["all"]),
}


@cache
def original(name):
    return CASES[name].model.fit()


def refit(name, **columns):
    res = CASES[name].build(CASES[name].data.assign(**columns)).fit()
    assert res.converged
    assert res.on_boundary == original(name).on_boundary
    return res


def assert_close(found, expected):
    assert_allclose(found, expected, rtol=1e-3, atol=1e-4)


def test_the_same_call_gives_the_same_result():
    assert_array_equal(refit("r=2").params, original("r=2").params)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "factor", "shift"),
    [
        ("r=2", -1e-8, 0.0),
        ("r=2", 1e3, 1e9),
        ("diag", -1e3, 1e9),
        ("errors", 1e-8, 0.0),
    ],
)
def test_the_units_of_the_response(name, factor, shift):
    old, new = original(name), refit(name, y=lambda d: factor * d["y"] + shift)
    assert new.llf + new.nobs * np.log(abs(factor)) == pytest.approx(old.llf, abs=1e-5)
    assert_close((new.fe_params - [shift, 0, 0]) / factor, old.fe_params)
    assert_close(new.bse_fe / abs(factor), old.bse_fe)
    assert_close(new.D / factor**2, old.D)
    assert_close(new.Delta / factor, old.Delta)
    assert_close(new.resid / factor, old.resid)
    assert_close(new.mixing_weights, old.mixing_weights)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "shift"), [("r=2", 2e9), ("diag", 0.0), ("errors", -2e9)]
)
def test_the_units_of_a_covariate_with_a_random_slope(name, shift):
    old, new = original(name), refit(name, x1=lambda d: 1e6 * d["x1"] + shift)
    back = np.array([[1, shift], [0, 1e6]])
    assert new.llf == pytest.approx(old.llf, abs=1e-5)
    assert_close(back @ new.fe_params[:2], old.fe_params[:2])
    assert_close(new.bse_fe[1:] * [1e6, 1], old.bse_fe[1:])
    assert_close(back @ new.D.to_numpy() @ back.T, old.D)
    assert_close(back @ new.Delta, old.Delta)
    assert_close(new.fittedvalues, old.fittedvalues)


@pytest.mark.parametrize("name", CASES)
def test_the_order_of_the_rows_and_the_names_of_the_groups(name):
    case, old = CASES[name], original(name)
    data = case.data.sort_values("x2").assign(id=lambda d: "g" + d["id"].astype(str))
    new = case.build(data).fit()
    assert new.llf == pytest.approx(old.llf, abs=1e-6)
    assert_close(new.params, old.params)
    assert_close(new.bse, old.bse)
    assert_close(new.resid[old.resid.index], old.resid)
    effects = new.random_effects_frame.rename(lambda label: int(label[1:]))
    assert_close(effects.sort_index(), old.random_effects_frame)


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [Case(q=1, repeats=6), Case("t", nu=1.3, repeats=6)],
)
def test_a_whole_nu_is_the_best_of_the_held_ones(case):
    res = case.build(nu="integer").fit()
    held = {nu: case.build(nu=nu).fit().llf for nu in range(2, 10)}
    assert res.converged
    assert res.nu == max(held, key=held.get)
    assert res.llf == pytest.approx(held[res.nu], abs=1e-6)


def tolerance(option, use):
    """Return what a number may change by, as a share of its size plus 0.1."""
    sampled = {"limits", "error_tails"} & set(OPTIONS[option][1])
    if sampled and use in ("predictions", "residuals", "weights"):
        return 0.05  # means over each group's draws, whose points follow its label
    if (option, use) == ("mmrm", "joint df"):
        return 0.01  # as in lmerTest, Satterthwaite's F test depends on the coding
    return 1e-3  # the optimiser's precision


def as_recorded(option):
    own = Rewritten(option)
    return {use: numbers(own, use) for use in uses_of(option)}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("seed", "option"), list(enumerate(OPTIONS)), ids=list(OPTIONS)
)
def test_every_reported_number_survives_a_rewriting_of_the_data(seed, option):
    own = Rewritten(option, CHANGES, seed)
    before = own.data.copy()
    assert own.res.converged
    for use, expected in as_recorded(option).items():
        share = tolerance(option, use)
        assert np.isfinite(expected).any(), use
        assert_allclose(numbers(own, use), expected, share, 0.1 * share, err_msg=use)
    assert own.data.equals(before)
