"""The shared checks of flags, counts of replicates and numbers of jobs."""

import numpy as np
import pytest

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
