"""With the data removed, a file holds of a subject only what docs/saving.md lists."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import cfst_mixed as cm
from cfst_mixed.saving.saved_frames import dump_index, load_frame, load_index
from cfst_mixed.saving.state import load_arrays

from ..trials.data import MMRM, fit, trial

# More subjects than any other count, but too few for CR2 to shorten its stacks.
COUNT = 23
DATA = trial(COUNT).assign(w=lambda d: np.exp(d.base / 3), late=lambda d: d.week > 2)
DATA["centre"] = DATA.id % 4
LABELS = ("/sizes", "/labels/", "/unit/", "/grouping/", "/nestings/", "/owner")
EFFECTS = ("/groups/mean", "/groups/weight", "/groups/distance")
LAWS = ("/groups/cov", "/groups/Lambda", "/groups/pvalue", "/groups/cutoff")
SPREAD = [
    {"strata": "arm"},
    {"var_groups": "arm"},
    {"weights": "w"},
    {"var_formula": "base"},
    {"scale_formula": "base"},
]
OTHERS = [
    {},
    MMRM,
    {"cov_struct": cm.CAR1(), "time": DATA.week + DATA.base / 9},
    {"vc_formula": {"late": "0 + C(late)"}, "re_formula": "1"},
    {"formula": "y ~ center(base) + t * arm + (1 | id) + (1 | id:late)"},
    {
        "formula": "y ~ I(base - base.mean()) + t * arm + (1 | centre)",
        "re_formula": None,
    },
]
NOT_NORMAL = [
    {"family": "skew-t"},
    {"family": "skew-normal", "strata": "arm"},
    {"limits": (-3.0, None)},
    {"family": "t", "error_tails": "rows", "var_groups": "arm"},
    {"family": "t", "error_tails": "groups"},
]
COV_TYPES = ["auto", "observed", "satterthwaite", "kenward-roger", "cr2", "jackknife"]


def long_entries(state, path=""):
    """Yield the path of all that is long enough to have an entry for each subject."""
    if isinstance(state, cm.CFSTMixedLM | cm.CFSTMixedLMResults):
        state = load_arrays(state.__getstate__())
    if isinstance(state, np.ndarray):
        if max(state.shape, default=0) >= COUNT and state.size and state.any():
            yield path
    elif isinstance(state, dict | list | tuple):
        if len(state) >= COUNT and path != "/fit/history":  # which lists stages
            yield path
        items = state.items() if isinstance(state, dict) else enumerate(state)
        for key, own in items:
            yield from long_entries(own, f"{path}/{key}")


def assert_only_what_is_listed(res, by_covariates):
    summary = str(res.summary())
    res.remove_data()
    loaded = pickle.loads(pickle.dumps(res))
    assert str(loaded.summary()) == summary
    listed = LABELS + EFFECTS + (() if by_covariates else LAWS)
    found = list(long_entries(loaded))
    assert "/model/design/sizes" in found
    assert [path for path in found if not any(own in path for own in listed)] == []


def fit_with(options, cov_type="auto"):
    options = {"formula": "y ~ base + t * arm", "family": "normal"} | options
    model = cm.mixedlm(data=DATA, groups="id", **options)
    return model.fit(reml=cov_type == "kenward-roger", cov_type=cov_type)


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=8)
@given(st.sampled_from(SPREAD[:3] + OTHERS[:5]), st.sampled_from(COV_TYPES[:5]))
def test_some_options(options, cov_type):
    assert_only_what_is_listed(
        fit_with(options, cov_type), any(options is s for s in SPREAD)
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("options", "cov_type"),
    [(own, kind) for own in SPREAD + OTHERS for kind in COV_TYPES]
    + [(own, "auto") for own in NOT_NORMAL],
)
def test_every_option(options, cov_type):
    by_covariates = any(key in own for own in SPREAD for key in options)
    assert_only_what_is_listed(fit_with(options, cov_type), by_covariates)


def test_cr2_still_tests_one_coefficient():
    res = fit_with(MMRM, "cr2")
    uses = (
        lambda r: r.conf_int(),
        lambda r: r.t_test("2 * t").pvalue,
        lambda r: r.f_test("t").pvalue,
    )
    before = [use(res) for use in uses]
    assert_only_what_is_listed(res, False)
    for use, expected in zip(uses, before, strict=True):
        assert_allclose(use(res), expected)
    for call, what in [(res.t_test, "t + base"), (res.f_test, "t, base")]:
        with pytest.raises(ValueError, match=r"more than one coefficient.*remove_data"):
            call(what)


def test_what_needs_a_subjects_stratum_says_so():
    res = fit(DATA, strata="sex")
    before = res.predict(DATA.drop(columns="sex"), random_effects=True)
    res.remove_data()
    assert_allclose(res.predict(DATA.drop(columns="sex"), random_effects=True), before)
    for call in (res.mahalanobis, lambda: res.random_effects_cov[101]):
        with pytest.raises(ValueError, match="remove_data"):
            call()
    with pytest.raises(ValueError, match="a column 'sex'"):
        res.simulate(data=DATA.drop(columns="sex"))


def test_an_earlier_file_loses_them_when_it_is_saved_again():
    # Both were written without their data by the last version to use format 3.
    for name in ("cr2", "strata"):
        path = Path(__file__).parent / "without_data3" / f"{name}.pickle"
        res = cm.CFSTMixedLMResults.load(str(path))
        assert np.isfinite(res.f_test("t, base").pvalue)
        assert len(res.mahalanobis()) == COUNT
        again = pickle.loads(pickle.dumps(res))
        assert str(again.summary()) == str(res.summary())
        listed = LABELS + EFFECTS + LAWS * (name == "cr2")
        assert all(any(own in path for own in listed) for path in long_entries(again))


@pytest.mark.parametrize(
    "names", [("A-DEC", "Y-DEC"), ("2H", "2h"), ("T", "min"), ("L", "ms"), ("M", "M")]
)
def test_periods_load_under_the_names_of_any_pandas(names):
    state = dump_index(pd.period_range("2020", periods=2, freq="D"))
    found = []
    for name in names:
        state["levels"][0]["dtype"] = f"period[{name}]"
        found.append(load_index(state))
    pd.testing.assert_index_equal(*found)


def test_a_column_that_cannot_be_read_does_not_stop_a_load():
    odd = {"ordinals": np.arange(2), "dtype": "period[fortnight]"}
    state = {"odd": odd, "x": {"values": np.ones(2)}}
    assert list(load_frame(state, pd.RangeIndex(2))) == ["x"]
