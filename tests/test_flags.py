"""The shared checks of flags, counts of replicates and numbers of jobs."""

from functools import partial

import numpy as np
import pytest

import cfst_mixed as cm
from cfst_mixed.core.data.blocks import LARGE
from cfst_mixed.inputs import options


@pytest.mark.parametrize("value", ["False", "True", "", "Block", [True], 2, np.nan])
def test_only_true_or_false_is_a_flag(value):
    for check in (options.flag, options.optional_flag):
        with pytest.raises(ValueError, match="disp must be True or False"):
            check(value, "disp")


def test_the_usual_spellings_of_a_flag_are_accepted():
    given = [True, np.True_, 1, False, np.False_, 0, None]
    assert [options.flag(v, "disp") for v in given] == [True] * 3 + [False] * 4
    assert options.optional_flag(None, "progress") is None


def test_replicates_have_a_limit():
    assert options.replicates(1e3, "nrep") == 1000
    with pytest.raises(ValueError, match="nrep is 1,000,000,000, and the limit is"):
        options.replicates(10**9, "nrep")


def test_negative_jobs_count_back_from_the_cores(monkeypatch):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(8), raising=False)
    found = [options.workers(n, LARGE) for n in (None, 3, -1, -2, -20)]
    assert found == [4, 3, 8, 7, 1]
    for bad in (0, 1.5, "2", True):
        with pytest.raises(ValueError, match="n_jobs must be a whole number"):
            options.jobs(bad)


def test_text_is_no_flag_in_any_method(tmp_path):
    data = cm.datasets.study1(20, rng=0)
    model = cm.mixedlm("y ~ x", data, groups="id", family="normal")
    res = model.fit()
    calls = {
        "reml": model.fit,
        "disp": model.fit,
        "remove_data": partial(res.save, tmp_path / "fit"),
        "transform": partial(res.predict, data),
        "obs": res.get_prediction().conf_int,
        "use_t": partial(res.t_test, "x"),
        "use_f": partial(res.wald_test, "x"),
        "skip_single": res.wald_test_terms,
        "progress": partial(res.bootstrap, 1),
        "escape": res.anova().to_csv,
    }
    for name, call in calls.items():
        with pytest.raises(ValueError, match=f"{name} must be True or False"):
            call(**{name: "False"})
    assert res.resid is not None
