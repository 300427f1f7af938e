"""Saved results open whole, here, in a new process and from an earlier release."""

import copy
import dataclasses
import datetime
import json
import os
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cfst_mixed as cm

from ..trial import assert_same_fit, fit, model, trial, with_gaps
from .make_fixtures import fits, outputs

DATA = trial()
FIRST = ("formula", "errors", "arrays", "no_data")
SECOND = (*FIRST, "levels", "mmrm", "tails")
THIRD = (*SECOND, "strata", "skewed_errors", "kenward_roger", "cr2", "automatic")
NAMES = (*THIRD, "variance", "cr2_no_data")
STORED = {"format1": FIRST, "format2": SECOND, "format3": THIRD, "format4": NAMES}
HERE = Path(__file__).parent


def again(value):
    return pickle.loads(pickle.dumps(value))


def assert_plain(value):
    """Check that a pickle names only our two public classes and standard types."""
    # Protocol 3 spells out each class where it is used.
    steps = pickletools.genops(pickle.dumps(value, 3))
    named = {what for step, what, _ in steps if step.name == "GLOBAL"}
    standard = ("builtins", "datetime")
    assert {name for name in named if not name.startswith(standard)} <= {
        "cfst_mixed.model CFSTMixedLM",
        "cfst_mixed.results CFSTMixedLMResults",
    }


def assert_outputs(results, expected, rtol):
    found = outputs(results)
    assert found["names"] == expected["names"]
    assert list(found["numbers"]) == list(expected["numbers"])
    for name, values in expected["numbers"].items():
        assert_allclose(found["numbers"][name], values, rtol, rtol, err_msg=name)


@pytest.fixture(scope="module")
def fitted():
    return fits()


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("route", [again, copy.copy, copy.deepcopy])
def test_a_copy_gives_the_same_answers(fitted, name, route):
    found = route(fitted[name])
    assert_outputs(found, outputs(fitted[name]), 1e-12)
    assert str(found.summary()) == str(fitted[name].summary())
    assert found.fit_history == fitted[name].fit_history


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_the_state_is_plain(fitted, name):
    outputs(fitted[name])  # fills the caches, which must not be saved
    assert_plain(fitted[name])


@pytest.mark.parametrize(
    ("folder", "name"),
    [(folder, name) for folder, names in STORED.items() for name in names],
)
def test_a_stored_format_opens_whole(folder, name):
    found = cm.CFSTMixedLMResults.load(str(HERE / folder / f"{name}.pickle"))
    expected = json.loads((HERE / folder / f"{name}.json").read_text())
    assert_outputs(found, expected, 1e-7)
    assert_outputs(again(found), expected, 1e-7)
    assert "Rows dropped for missing values" in str(found.summary())
    if not name.endswith("no_data"):
        refit = found.model.fit(reml=found.reml)
        assert refit.llf > found.llf - 1e-6 - 3 * found.integration_error


def test_no_field_of_the_fit_is_lost(fitted):
    # The Gaussian fit is left out, and is made again if the check needs it.
    original = dataclasses.replace(fitted["errors"]._fitted.fit, gaussian=None)
    for name, found in vars(again(fitted["errors"])._fitted.fit).items():
        expected = getattr(original, name)
        if name in ("params", "rivals", "freedom"):
            found, expected = map(dataclasses.asdict, (found, expected))
        np.testing.assert_equal(found, expected)


def test_a_later_format_is_refused(fitted):
    state = fitted["arrays"].__getstate__() | {"format": 99}
    with pytest.raises(ValueError, match=r"format 99.*Upgrade"):
        object.__new__(cm.CFSTMixedLMResults).__setstate__(state)


@pytest.mark.parametrize(
    "keywords",
    [
        {"cov_struct": cm.AR(2)},
        {"cov_struct": cm.CAR1(), "time": "x"},
        {"cov_struct": cm.DEC(), "time": "x"},
        {"cov_struct": cm.Exchangeable(), "re_formula": "0 + x"},
        {"family": "skew-t", "skew": "diag", "re_cov": "diag", "re_formula": "x"},
        {"family": "t", "nu": "integer"},
    ],
    ids=range(6),
)
def test_a_model_is_saved_before_its_fit(keywords):
    original = model(DATA, **keywords)
    assert_plain(original)
    assert_same_fit(again(original).fit(), original.fit())


DAYS = pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA.id, unit="D")
LABELS = {
    "text": DATA.id.map("é{}".format),
    "nullable": DATA.id.astype("Int64"),
    "dates": DAYS,
    "zoned": DAYS.dt.tz_localize("Europe/Paris"),
    "offset": DAYS.dt.tz_localize(datetime.timezone(datetime.timedelta(hours=2))),
    "days": DAYS.dt.date,
    "durations": DAYS - DAYS[0],
    "periods": DAYS.dt.to_period("D"),
    "intervals": pd.cut(DATA.id, np.arange(31)),
    "categories": DATA.id.astype(str).astype("category"),
    "tuples": pd.Series(list(zip(DATA.arm, DAYS, strict=True))),
    "mixed": DATA.id.map(lambda i: i if i % 2 else f"p{i}"),
    "arrow": DATA.id.astype(str).astype("string[pyarrow]"),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", LABELS)
def test_labels_of_any_kind(kind):
    labels = LABELS[kind]
    level = labels[DATA.visit % 2 * 6].reset_index(drop=True)
    data = DATA.assign(id=labels, level=level)
    data.index = pd.Index(labels, name="row", tupleize_cols=False)
    keywords = {"var_groups": "level", "vc_formula": {"v": "0 + C(level)"}}
    original = fit(data, "y ~ x + C(level)", **keywords)
    found = again(original)
    assert_plain(original)
    pd.testing.assert_series_equal(found.resid, original.resid)
    pd.testing.assert_series_equal(found.mixing_weights, original.mixing_weights)
    assert_allclose(found.predict(data, random_effects=True), original.fittedvalues)


def test_the_frames_plain_columns_are_kept():
    data = with_gaps(DATA.assign(note=DATA.arm, count=DATA.id.astype("Int64")), "note")
    data = with_gaps(data, "count").assign(when=DAYS, lists=[[1]] * len(DATA))
    data.index = pd.MultiIndex.from_arrays([data.note, DAYS])
    original = fit(data)
    assert_plain(original)
    found = again(original).model.data.frame
    assert list(found) == list(data)[:-1]
    assert list(found.index.get_level_values(1)) == list(DAYS)
    for name in found:
        assert found[name].dropna().tolist() == data[name].dropna().tolist()


def test_remove_data_leaves_nothing_of_a_row(tmp_path):
    data = DATA.assign(note="confidential")
    names = {"age": np.array(DATA.visit + 0.123)}
    found = fit(data, "y ~ center(w) + age", eval_env=names)
    new = data.assign(**names)
    text, predictions = str(found.summary()), found.predict(new, random_effects=True)
    found.save(str(tmp_path / "small.pickle"), remove_data=True)
    saved = (tmp_path / "small.pickle").read_bytes()
    for secret in (
        b"confidential",
        *(a[7].tobytes() for a in (DATA.y, DATA.w, new.age)),
    ):
        assert secret not in saved
    for results in (found, pickle.loads(saved)):
        assert results.resid is results.fittedvalues is results.model.endog is None
        assert str(results.summary()) == text
        assert_allclose(results.predict(new, random_effects=True), predictions, 1e-13)
        for call in (results.predict, results.model.fit, results.simulate):
            with pytest.raises(ValueError, match="remove_data"):
                call()


def test_remove_data_leaves_the_model_to_its_other_results():
    shared = model(DATA)
    first, second = shared.fit(), shared.fit()
    copy.copy(second).remove_data()
    first.remove_data()
    assert_array_equal(second.resid, shared.fit().resid)
    assert len(second.resid) == len(DATA)


WRITER = """
import sys
import numpy as np, patsy
import cfst_mixed as cm
from own_module import squash
from tests.trial import trial

shift, knots = 3.0, np.array([-0.3, 0.4])

def cube(values):
    return (values + shift) ** 3

class Range:
    def memorize_chunk(self, values):
        self.top = values.max()
    def memorize_finish(self):
        pass
    def transform(self, values):
        return values / self.top

share = patsy.stateful_transform(Range)
data = trial()
formula = (
    "np.exp(y / 9) ~ cube(x) + squash(w) + bs(w, knots=knots) + share(visit) "
    "+ C(arm, patsy.Helmert) + standardize(dose) "
    "+ cr(x * w, df=3, constraints='center')"
)
res = cm.mixedlm(
    formula, data, "~center(x)", {"side": "0 + C(side)"}, groups="id", family="t"
).fit()
res.save(sys.argv[1], remove_data=True)
print(res.predict(data[:9], random_effects=True).tolist())
"""


@pytest.mark.slow
def test_own_functions_work_in_another_process(tmp_path):
    (tmp_path / "own_module.py").write_text(
        "def squash(v):\n    return v / (1 + v * v)\n"
    )
    (tmp_path / "writer.py").write_text(WRITER)
    path = os.pathsep.join([str(HERE.parents[1]), os.environ.get("PYTHONPATH", "")])
    printed = subprocess.check_output(
        [sys.executable, "writer.py", "saved.pickle"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": path},
    )
    found = cm.CFSTMixedLMResults.load(str(tmp_path / "saved.pickle"))
    assert_plain(found)
    assert_allclose(found.predict(DATA[:9], random_effects=True), json.loads(printed))


def test_a_function_that_cannot_be_restored_spoils_only_predictions(monkeypatch):
    original = fit(DATA, "y ~ center(w)", eval_env={"center": lambda w: w**3})
    saved = pickle.dumps(original)
    assert_array_equal(pickle.loads(saved).predict(DATA), original.predict(DATA))
    monkeypatch.setattr("cfst_mixed.saving.saved_formulas._PYTHON", (4, 0))
    found = pickle.loads(saved)
    assert str(found.summary()) == str(original.summary())
    with pytest.raises(patsy.PatsyError, match="'center' could not be restored"):
        found.predict(DATA)


def test_patsys_own_names_work_on_any_python(monkeypatch):
    names = {"bs": patsy.bs, "Sum": patsy.Sum, "exp": np.exp}
    original = fit(DATA, "y ~ bs(exp(x), 4) + C(arm, Sum)", eval_env=names)
    saved = pickle.dumps(original)
    monkeypatch.setattr("cfst_mixed.saving.saved_formulas._PYTHON", (4, 0))
    assert_array_equal(pickle.loads(saved).predict(DATA), original.predict(DATA))


def test_a_loaded_model_with_gaps_refits_from_the_same_starts():
    data = cm.datasets.study1(40, rng=0)
    data["visit"] = np.tile([0, 2, 3, 6, 8], 40)
    keywords = {"family": "normal", "cov_struct": cm.AR(1), "time": "visit"}
    model = cm.mixedlm("y ~ x", data, groups="id", **keywords)
    history = model.fit().fit_history
    assert history[0]["starts"] == 3  # one more than without gaps, for a negative φ
    assert pickle.loads(pickle.dumps(model)).fit().fit_history == history
