"""The keyword strata, in the rows of a fit and in new rows."""

import numpy as np
import pandas as pd
import pytest

from cfst_mixed.inputs.new_rows import NewRows

from .built import design, of_arrays, reloaded


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    arm = np.repeat(["placebo", "drug"] * 3, 3)
    x, y = rng.normal(size=(2, 18))
    return pd.DataFrame({"id": np.arange(18) // 3, "arm": arm, "x": x, "y": y})


def labels(found, rows):
    return list(found.strata[rows.stratum])


def test_a_name_values_and_arrays_agree(data):
    for found in (
        design(data, strata="arm"),
        design(data, "y ~ x + (1 | id)", strata=list(data.arm)),
        of_arrays(data.y, data[["x"]], groups=data.id, strata=data.arm),
        reloaded(design(data, strata="arm")),
    ):
        assert list(found.strata) == ["drug", "placebo"]
        assert labels(found, found.rows) == list(data.arm)
    assert design(data).strata is None


def test_labels_keep_their_type_and_categorical_order(data):
    arm = pd.Categorical(data.arm, ["placebo", "unused", "drug"])
    assert list(design(data, strata=arm).strata) == ["placebo", "drug"]
    assert list(design(data, strata=10 - data.id % 2 * 8).strata) == [2, 10]


def test_a_group_in_two_strata_is_named(data):
    data.loc[7, "arm"] = "drug"
    with pytest.raises(ValueError, match="group 2 has the values 'drug', 'placebo'"):
        design(data, strata="arm")


def test_missing_strata(data):
    data.loc[7, "arm"] = None
    assert design(data, strata="arm").n_dropped == 1
    with pytest.raises(ValueError, match="strata has 1 missing"):
        design(data, strata="arm", missing="raise")


def test_new_rows(data):
    found = reloaded(design(data, strata="arm"))

    def read(frame, by_group=True, scales=True, **given):
        rows = NewRows.of(found, frame, True, given).rows(by_group, None, scales)[0]
        return labels(found, rows)

    new = pd.DataFrame({"id": [0, 1, 99], "x": 0.0, "arm": "drug"})
    assert read(new) == ["placebo", "drug", "drug"]
    assert read(new, by_group=False) == ["drug"] * 3
    assert read(new.assign(arm=None)) == ["placebo", "drug"]
    bare = new.drop(columns="arm")
    assert read(bare[:2]) == read(bare[:2], by_group=False) == ["placebo", "drug"]
    assert read(bare, strata="placebo") == ["placebo", "drug", "placebo"]
    assert len(read(bare, scales=False)) == 3
    with pytest.raises(ValueError, match="new rows' strata: give a column 'arm'"):
        read(bare)
    with pytest.raises(ValueError, match="'other', which is not among its levels"):
        read(new.assign(arm="other"))
