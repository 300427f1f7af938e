"""A trial's file, spelt and ordered otherwise, gives the same result or an error."""

import io

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from .data import MMRM, WEEKS, fit, whole_trial

CLEAN = whole_trial(24)
DATES = pd.Timestamp("2020-12-12") + pd.to_timedelta(WEEKS * 7, "D")
VISITS = {
    "numbers": [f"{week:.1f}" for week in WEEKS],
    "capitals": [f"WEEK {2 * week}" for week in WEEKS],
    "days": [f"d{7 * week}" for week in WEEKS],
    "baseline": ["Baseline", "Week 4", "Week 8", "Month 3"],
    "ISO dates": DATES.strftime("%Y-%m-%d"),
}
UNCLEAR = {
    "day first": DATES.strftime("%d/%m/%Y"),
    "month first": DATES.strftime("%m/%d/%y"),
    "months in words": DATES.strftime("%d-%b-%Y"),
    "words": ["start", "early", "late", "end"],
}


def analysed(data, everyone, reference="placebo"):
    res = fit(data, "y ~ base + C(week) * arm", reml=True, **MMRM)
    found = res.dropout_sensitivity(
        "arm",
        "week",
        reference,
        "jump-to-reference",
        covariates=["base"],
        data=everyone,
    )
    return found.summary_frame().to_numpy()


@pytest.fixture(scope="module")
def clean():
    return analysed(CLEAN, None)


def saved(visits, seed, case=str):
    data = CLEAN.assign(
        week=CLEAN.week.map(dict(zip(WEEKS, visits, strict=True))),
        id=CLEAN.id.map("{:06}".format),
        arm=CLEAN.arm.map(case),
    )
    return data.sample(frac=1, random_state=seed).to_csv(index=False)


@pytest.mark.parametrize("visits", VISITS)
@settings(max_examples=2)
@given(seed=st.integers(0, 99), case=st.sampled_from([str.upper, str.title]))
def test_the_clean_result(clean, visits, seed, case):
    text = saved(VISITS[visits], seed, case)
    # The second reading drops the identifiers' zeros.
    data, again = (
        pd.read_csv(io.StringIO(text), dtype=own) for own in ({"id": str}, None)
    )
    assert_allclose(analysed(data, again, case("placebo")), clean, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("visits", UNCLEAR)
def test_an_error_that_names_the_cause(visits):
    data = pd.read_csv(io.StringIO(saved(UNCLEAR[visits], 0)))
    with pytest.raises(ValueError, match=r"visits in 'week'.*pd\.to_datetime"):
        analysed(data, None)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_one_visit_in_two_spellings():
    data = pd.read_csv(io.StringIO(saved(VISITS["capitals"], 0)))
    data["week"] = data.week.mask(data.id % 4 < 2, data.week.str.title())
    res = fit(data, "y ~ t * arm")
    with pytest.raises(ValueError, match=r"'WEEK 2'.*'Week 2'"):
        res.dropout_sensitivity("arm", "week", "placebo")


def test_a_covariate_that_came_as_a_category():
    res = fit(CLEAN.assign(base=CLEAN.base.round(1).astype("category")), "y ~ t * arm")
    with pytest.warns(UserWarning, match="covariate 'base' holds numbers"):
        res.dropout_sensitivity("arm", "week", "placebo", covariates=["base"])
