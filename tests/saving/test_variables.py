"""The caller's code is stored by value, wherever in an object it lies."""

import importlib
import pickle
import sys
import threading

import cloudpickle
import numpy as np
import pytest
from numpy.testing import assert_allclose

from ..trial import model, trial

DATA = trial(6)
HELPERS = """
SECRET = "confidential"
def twice(v):
    return 2 * v
def thrice(v):
    return 3 * v
"""
OWN = """
import functools
import numpy as np
import own_helpers
from own_helpers import twice

def shifted(v, by=1):
    return v + by
def imported(v):
    return twice(v)
def through_a_module(v):
    return own_helpers.twice(v) + deeper(v)
def deeper(v):
    return own_helpers.thrice(v)
@functools.lru_cache
def constant():
    return 4
def cached(v):
    return constant() * v
class Scaler:
    by = 7
    def apply(self, v):
        return self.by * v

partial, vectorized = functools.partial(shifted, by=5), np.vectorize(shifted)
table, scaler, method = {"f": shifted}, Scaler(), Scaler().apply
"""
TERMS = [
    *(f"{name}(w)" for name in ("imported", "through_a_module", "cached", "partial")),
    *("vectorized(w)", "table['f'](w)", "scaler.apply(w)", "method(w)"),
    "own_helpers.twice(w)",
]


@pytest.mark.parametrize("term", TERMS)
def test_own_code_need_not_exist_where_it_is_loaded(term, tmp_path, monkeypatch):
    (folder := tmp_path / "my-packages").mkdir()
    (folder / "own_helpers.py").write_text(HELPERS)
    (folder / "own_code.py").write_text(OWN)
    with monkeypatch.context() as patch:
        patch.syspath_prepend(folder)
        names = vars(importlib.import_module("own_code"))
        original = model(DATA, f"y ~ {term}", eval_env=names).fit()
        saved = pickle.dumps(original)
    del sys.modules["own_code"], sys.modules["own_helpers"]
    assert b"confidential" not in saved
    assert not cloudpickle.list_registry_pickle_by_value()
    loaded = pickle.loads(saved)
    for results in (loaded, pickle.loads(pickle.dumps(loaded))):
        assert_allclose(results.predict(DATA), original.predict(DATA))


def test_installed_code_is_stored_by_name():
    saved = pickle.dumps(model(DATA, "y ~ f(w)", eval_env={"f": np.sinc}))
    assert b"cloudpickle" not in saved


def test_what_cannot_be_stored_warns_and_spoils_only_predictions():
    lock = threading.Lock()
    original = model(DATA, "y ~ f(w)", eval_env={"f": lambda w: lock and w}).fit()
    with pytest.warns(UserWarning, match="'f' in the formula cannot be stored"):
        loaded = pickle.loads(pickle.dumps(original))
    assert_allclose(loaded.fittedvalues, original.fittedvalues)
    with pytest.raises(ValueError, match="'f' could not be restored"):
        loaded.predict(DATA)
