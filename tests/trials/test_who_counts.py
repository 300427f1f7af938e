"""No randomized subject, and no observed value, is left out in silence."""

import io
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cfst_mixed.saving import state
from tests.trials.data import MMRM, fit, whole_trial

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
NEVER = [104, 111, 118]


def jump(res, **keywords):
    return res.dropout_sensitivity(
        "arm", "week", "placebo", "jump-to-reference", covariates="base", **keywords
    )


def assert_same(found, wanted):
    assert_allclose(found.summary_frame(), wanted.summary_frame(), rtol=1e-6)
    assert_allclose(found.dropouts, wanted.dropouts)


@pytest.fixture(scope="module")
def whole():
    own = whole_trial(22)
    return own.assign(y=own.y.mask(own.id.isin(NEVER)))


@pytest.fixture(scope="module")
def wanted(whole):
    found = jump(fit(whole.dropna()), data=whole)
    assert found.dropouts["never seen"].tolist() == [2, 1]
    return found


def _one_row(whole, week):
    """Give those who were never measured a single row, at no visit of the fit."""
    rows = whole[whole.id.isin(NEVER)][::4].assign(week=week, t=week)
    return pd.concat([rows, whole.dropna(), whole[:0].reindex([0])])


FILES = {
    "every visit": lambda d: fit(d.sample(frac=1, random_state=0)),
    "one row with no visit": lambda d: fit(_one_row(d, np.nan)),
    "the baseline's row": lambda d: fit(_one_row(d, 0)),
    "repeated empty rows": lambda d: fit(pd.concat([d, d[d.y.isna()]])),
    "blank text": lambda d: fit(
        d.assign(arm=d.arm.mask(d.y.isna() & (d.week > 1), ""))
    ),
    "groups as values": lambda d: fit(d, groups=d.id.to_numpy()),
    "an index": lambda d: fit(d.set_index(["id", "week"])),
    "a bar term": lambda d: fit(d, "y ~ base + t * arm + (1 | id)", groups=None),
    "two identifiers": lambda d: fit(
        d, "y ~ base + t * arm + (1 | sex:id)", groups=None
    ),
    "categories": lambda d: fit(
        d.astype(dict.fromkeys(["id", "arm", "week"], "category"))
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("file", FILES)
def test_subjects_who_were_never_measured_count(whole, wanted, file):
    res = FILES[file](whole)
    for own in (res, pickle.loads(pickle.dumps(res))):
        assert_same(jump(own), wanted)


def test_they_count_once_beside_any_data(whole, wanted):
    res = fit(whole)
    for data in (whole, whole.dropna(), whole[whole.id == 111]):
        assert_same(jump(res, data=data), wanted)


def test_a_subset_leaves_them_out(whole):
    found = jump(fit(whole, subset=whole.id != 111))
    assert_same(found, jump(fit(whole[whole.id != 111])))
    assert found.dropouts["subjects"].sum() == 21


def test_a_file_without_the_data_holds_nothing_of_them(whole):
    res = fit(whole.assign(id="patient" + whole.id.astype(str)))
    assert b"patient111" in pickle.dumps(res)
    res.save(file := io.BytesIO(), remove_data=True)
    assert b"patient111" not in file.getvalue()


def test_an_earlier_file_says_that_it_lacks_them(whole, wanted, monkeypatch):
    dump = state.dump_design
    monkeypatch.setattr(state, "dump_design", lambda d: dump(replace(d, dropped=None)))
    res = pickle.loads(pickle.dumps(fit(whole)))
    with pytest.warns(UserWarning, match=f"left out {whole.y.isna().sum()} incomplete"):
        assert jump(res).dropouts["subjects"].sum() == 19
    assert_same(jump(res, data=whole), wanted)


@pytest.mark.parametrize(
    ("name", "value"), [("base", np.nan), ("arm", None), ("arm", "none"), ("site", 9)]
)
def test_those_who_cannot_be_imputed_are_named(whole, name, value):
    data, formula = whole.assign(site=whole.id % 3), "y ~ C(site) + t * arm"
    data.loc[data.id == 111, name] = value
    with pytest.warns(
        UserWarning, match=f"1 subject.* not counted: 111. Their '{name}'"
    ):
        found = jump(fit(data, formula))
    assert_same(found, jump(fit(data[data.id != 111], formula)))
    assert "111" in repr(found)


@pytest.mark.parametrize("groups", ["id", None])
def test_labels_of_another_type_are_matched(whole, wanted, groups):
    text = whole.assign(id="00" + whole.id.astype(str))
    formula = "y ~ base + t * arm" + " + (1 | id)" * (groups is None)
    some = whole.index % 3 > 0
    for fitted, data in ((text, whole), (whole, text.astype({"week": str}))):
        res = fit(fitted, formula, groups=groups)
        assert_same(jump(res, data=data[some]), wanted)
    with pytest.raises(ValueError, match="may stand for '00101'"):
        jump(fit(text), data=text.assign(id=text.id + " "))
    with pytest.raises(ValueError, match=r"No subject of data is in the fit: 'id'"):
        jump(fit(text), data=text.assign(id="P" + text.id), retrieved=True)


def test_observed_values_are_not_replaced_in_silence(whole):
    off = (whole.id % 5 == 0) & (whole.week > 2)
    res, count = fit(whole[~off]), whole.y[off].count()
    with pytest.warns(UserWarning, match=f"^{count} observed .* retrieved=True"):
        found = jump(res, data=whole)
    assert_same(found, jump(res))
    assert_same(jump(res, data=whole, retrieved=False), found)
    retrieved = jump(res, data=whole, retrieved=True).dropouts["retrieved"]
    assert retrieved.sum() == whole[off].dropna().id.nunique()


def test_nor_are_those_of_a_row_that_lacks_a_covariate(whole):
    data = whole.dropna()
    data = data.assign(base=data.base.mask((data.id == 101) & data.week.isin([2, 6])))
    res = fit(data)
    for other in (None, data, whole.drop(columns="y")):
        with pytest.warns(UserWarning, match="^2 observed"):
            jump(res, data=other)
    assert_same(jump(res, retrieved=True), jump(res, data=data, retrieved=True))


def test_retrieved_values_are_transformed_as_the_response_is(whole):
    on = (whole.id % 5 > 0) | (whole.week < 4)
    raw = whole.assign(y=np.exp(whole.y))
    found = jump(fit(raw[on], "np.log(y) ~ base + t * arm"), data=raw, retrieved=True)
    assert_same(found, jump(fit(whole[on]), data=whole, retrieved=True))
    res = fit(raw[on], "np.log(y) ~ base + t * arm")
    with pytest.raises(ValueError, match=r"np.log\(y\)"):
        jump(res, data=raw.assign(y=-raw.y), retrieved=True)


def test_on_a_real_trial(shared):
    data = pd.read_csv(shared / "data" / "antidepressant.csv")
    formula = "change ~ C(week) * (base + arm)"
    text = data.assign(id=data.id.map("{:06}".format))
    found = jump(fit(text, formula, reml=True, **MMRM), data=data)
    assert_allclose(found.summary_frame().estimate.iloc[-1], -2.12553, atol=2e-4)
    data.loc[data.id % 9 == 0, "change"] = np.nan
    found = jump(fit(data, formula, reml=True, **MMRM))
    assert_same(found, jump(fit(data.dropna(), formula, reml=True, **MMRM), data=data))
    assert found.dropouts["subjects"].sum() == 172
