"""Programs and files of the first release keep working."""

import importlib
import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cfst_mixed as cm

from .record import HERE, MODELS, interface, model, numbers

NUMBERS = json.loads((HERE / "numbers.json").read_text())
# A default that gave wrong tests in small samples. "observed" still gives its numbers.
CORRECTED = {("model.fit", "cov_type"): "'auto'"}


@pytest.fixture(scope="module")
def saved():
    return pickle.loads((HERE / "fits.pickle").read_bytes())


def test_no_name_or_argument_is_lost_or_changed():
    now = interface()
    for name, before in json.loads((HERE / "interface.json").read_text()).items():
        assert name in now
        if before is None:
            continue
        before = [[n, kind, CORRECTED.get((name, n), d)] for n, kind, d in before]
        by_position = [a for a in before if a[1].startswith("POSITIONAL")]
        assert now[name][: len(by_position)] == by_position, name
        assert all(argument in now[name] for argument in before), name
        added = [a for a in now[name] if a not in before]
        assert all(a[2] is not None or a[1].startswith("VAR") for a in added), name


@pytest.mark.parametrize(("family", "errors"), MODELS)
def test_a_saved_fit_opens_whole_and_refits(saved, family, errors):
    results, expected = saved[f"{family}, {errors}"], NUMBERS[f"{family}, {errors}"]
    # The z tests of Δ were not valid, and are gone.
    skew = results.params.index.str.startswith("Delta")
    expected = expected | {"pvalues": np.where(skew, np.nan, expected["pvalues"])}
    for again in (results, pickle.loads(pickle.dumps(results))):
        for name, values in numbers(again).items():
            assert_allclose(values, expected[name], rtol=1e-6, atol=1e-9, err_msg=name)
    assert results.cov_type == "observed"
    assert np.isinf(results.df_fe).all()
    assert "Log-Likelihood" in str(results.summary())
    assert results.model.param_names == model(family, errors).param_names
    refit = numbers(results.model.fit(cov_type="observed"))
    assert_allclose(refit["llf"], expected["llf"], rtol=0, atol=1e-6)
    for name in ("params", "bse"):
        assert_allclose(refit[name][:3], expected[name][:3], rtol=1e-3, err_msg=name)


@pytest.mark.skipif(np.__version__ < "2", reason="it holds NumPy 2's own pickles")
def test_other_pickles_open():
    found = pickle.loads((HERE / "others.pickle").read_bytes())
    assert found["structures"] == [cm.AR(2), cm.CAR1(), cm.DEC(), cm.Exchangeable()]
    assert_allclose(found["law"].mean(), 0, atol=1e-9)
    assert found["test"].df_diff == 1
    ends = found["prediction"].conf_int(obs=True)[:3].ravel()
    assert_allclose(ends, NUMBERS["skew-t, plain"]["obs"], rtol=1e-6)


@pytest.mark.parametrize(
    "path",
    [
        "summary.Summary",
        "selection.Selection",
        "inference.resampling.BootstrapResults",
        "core.correlation.Correlation",
    ],
)
def test_a_class_that_pickles_name_is_still_there(path):
    module, _, name = path.rpartition(".")
    assert isinstance(
        getattr(importlib.import_module(f"cfst_mixed.{module}"), name), type
    )
