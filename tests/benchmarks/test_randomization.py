"""The study of the randomization test runs, and its trials are what they say."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks import cohorts, randomization


def test_an_effect_changes_only_the_slopes_of_the_treated():
    plain, _ = cohorts.trial("cognition", "none", 40, np.random.default_rng(0))
    data, effect = cohorts.trial("cognition", "constant", 40, np.random.default_rng(0))
    assert data.groupby("arm").id.nunique().tolist() == [20, 20]
    assert_allclose(data.y - plain.y, effect * data.t * data.arm, atol=1e-10)
    assert_allclose(effect, 2.5 * cohorts.fit(plain, False)[0].bse["t:arm"], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_sample_of_the_study_runs():
    (found,) = randomization.one_trial("autism", "constant", 0)
    assert found["skew-t width"] < found["normal width"]
    (found,) = randomization.one_trial("air fares", "responders", 0, by_visit=True)
    assert found["left out"] == 0
