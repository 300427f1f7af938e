"""The visits of an unstructured covariance."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from cfst_mixed.inputs.new_rows import NewRows

from ..trial import trial, with_gaps
from .built import design, of_arrays, reloaded

DATA = trial().sample(frac=0.9, random_state=0)
WORDS = ["screening", "baseline", "week 2", "week 10", "month 6", "end"]
TIMES = {
    "numbers": DATA.visit**2 / 4,
    "dates": pd.to_datetime(DATA.visit * 7, unit="D"),
    "text": DATA.visit.map("V{}".format),
    "categories": pd.Categorical.from_codes(DATA.visit, [*WORDS, "unused"]),
}


@pytest.mark.parametrize("kind", TIMES)
def test_times_of_any_kind_become_places(kind):
    data = DATA.assign(t=TIMES[kind])
    found = reloaded(design(data, time="t", visits=True))
    assert_array_equal(found.rows.time, DATA.visit)
    assert list(found.visits[DATA.visit]) == list(data.t)
    new = with_gaps(data[:9], "t", [2])
    rows, complete, _ = NewRows.of(found, new, True, {}).rows(False, None, True)
    assert list(np.flatnonzero(~complete)) == [2]
    assert_array_equal(rows.time, DATA.visit[:9][complete])
    arrays = of_arrays(data.y, data.x, groups=data.id, time=data.t, visits=True)
    assert_array_equal(arrays.rows.time, DATA.visit)


def test_a_new_row_at_an_unknown_visit_is_refused():
    found = design(DATA, time="visit", visits=True)
    with pytest.raises(ValueError, match="time has the value 9"):
        NewRows.of(found, DATA.assign(visit=9), True, {}).rows(True, None, True)


@pytest.mark.parametrize(
    ("data", "time", "words"),
    [
        (DATA, None, "needs time"),
        (DATA, "w", "162 visits, and the limit is 20"),
        (with_gaps(DATA, "visit"), "visit", "time is missing"),
        (pd.concat([DATA, DATA[:1]]), "visit", r"visit \d is repeated.*duplicate"),
    ],
    ids=range(4),
)
def test_refused(data, time, words):
    with pytest.raises(ValueError, match=words):
        design(data, time=time, visits=True)
