"""The study of the randomization test runs, and its trials are what they say."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from benchmarks import cohorts, randomization
from benchmarks.runner import HERE, Runner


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


def test_the_manual_has_the_stored_figures():
    stored = pd.read_csv(Runner.results / "randomization.csv")
    page = (HERE.parent / "docs" / "randomization.md").read_text("utf-8")
    means = stored.groupby(["part", "kind"]).mean(numeric_only=True)
    for (part, kind), row in means.drop([("MMRM", "slowing")]).iterrows():
        columns = ["normal", "skew-t", "combined"]
        if part in ("no mean effect", "not at random"):
            columns = ["combined", "Gaussian t test"]
        cells = " | ".join(f"{row[name]:.0f}" for name in columns)
        assert f"| {cells} |\n" in page, (part, kind)
