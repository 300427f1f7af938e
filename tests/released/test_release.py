"""Programs and files of every release keep working."""

import json
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cfst_mixed as cm

from .record import HERE, KINDS, MODELS, fit_kind, interface, model, numbers, reported

FIRST, SECOND, THIRD = RELEASES = ["ad1cddd", "9ee8ea7", "5724814"]
NUMBERS = {r: json.loads((HERE / r / "numbers.json").read_text()) for r in RELEASES}
CORRECTED = {
    # It gave wrong tests in small samples. "observed" still gives its numbers.
    ("model.fit", "cov_type"): "'auto'",
    ("results.power", "hypothesis"): "None",  # which was required
}


@cache
def saved(release):
    return pickle.loads((HERE / release / "fits.pickle").read_bytes())


@pytest.fixture(scope="module")
def now():
    return interface()


@pytest.mark.parametrize("release", RELEASES)
def test_no_name_or_argument_is_lost_or_changed(release, now):
    released = json.loads((HERE / release / "interface.json").read_text())
    for name, before in released.items():
        assert name in now
        if before is None:
            continue
        before = [[n, kind, CORRECTED.get((name, n), d)] for n, kind, d in before]
        by_position = [a for a in before if a[1].startswith("POSITIONAL")]
        assert now[name][: len(by_position)] == by_position, name
        assert all(argument in now[name] for argument in before), name
        added = [a for a in now[name] if a not in before]
        assert all(a[2] is not None or a[1].startswith("VAR") for a in added), name


@pytest.mark.slow
@pytest.mark.parametrize(("family", "errors"), MODELS)
def test_a_saved_fit_opens_whole_and_refits(family, errors):
    name = f"{family}, {errors}"
    results, expected = saved(FIRST)[name], NUMBERS[FIRST][name]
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


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("release", "kind"), [(r, kind) for r in RELEASES[1:] for kind in NUMBERS[r]]
)
def test_a_fit_of_a_later_release_opens_whole_and_refits(release, kind):
    results, expected = saved(release)[kind], NUMBERS[release][kind]
    for again in (results, pickle.loads(pickle.dumps(results))):
        for name, values in numbers(again).items():
            # These intervals depended slightly on the origin of the scale model.
            corrected = (release, kind, name) == (SECOND, "scale model", "obs")
            rtol = 1e-3 if corrected else 1e-6
            assert_allclose(values, expected[name], rtol, atol=1e-9, err_msg=name)
    assert "Log-Likelihood" in str(results.summary())
    if kind in KINDS and release == RELEASES[-1]:
        refit = fit_kind(kind)
        assert refit.model.param_names == results.model.param_names
        assert refit.llf > results.llf - 1e-6 - 4 * results.integration_error
        assert_allclose(refit.bse_fe, results.bse_fe, rtol=0.02)


@pytest.mark.skipif(np.__version__ < "2", reason="it holds NumPy 2's own pickles")
@pytest.mark.parametrize("release", RELEASES)
def test_other_pickles_open(release):
    found = pickle.loads((HERE / release / "others.pickle").read_bytes())
    assert found["structures"] == [cm.AR(2), cm.CAR1(), cm.DEC(), cm.Exchangeable()]
    assert_allclose(found["law"].mean(), 0, atol=1e-9)
    assert found["test"].df_diff == 1
    ends = found["prediction"].conf_int(obs=True)[:3].ravel()
    assert_allclose(ends, NUMBERS[release]["skew-t, plain"]["obs"], rtol=1e-6)


@pytest.mark.skipif(pd.__version__ < "3", reason="it holds pandas 3's own pickles")
def test_pickled_tables_and_analyses_open_and_still_compute():
    found = pickle.loads((HERE / THIRD / "reports.pickle").read_bytes())
    expected = json.loads((HERE / THIRD / "reports.json").read_text())
    for name, values in reported(found).items():
        assert_allclose(values, expected[name], rtol=1e-6, err_msg=name)


@pytest.mark.parametrize(
    "name",
    [
        "cfst_mixed.summary:Summary",
        "cfst_mixed.selection:Selection",
        "cfst_mixed.selection.paper:Selection",
        "cfst_mixed.diagnostics.mean:MeanCheck",
        "cfst_mixed.core.correlation:Correlation",
        "cfst_mixed.core.parts.errors.correlation:Correlation",
        *json.loads((HERE / THIRD / "pickled_names.json").read_text()),
    ],
)
def test_a_class_that_pickles_name_is_still_there(name):
    module, _, own = name.partition(":")
    named = pickle.loads(f"c{module}\n{own}\n.".encode())  # protocol 0 for a class
    assert isinstance(named, type)
