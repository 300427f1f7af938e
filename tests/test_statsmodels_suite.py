"""statsmodels' own tests of MixedLM, run from their installed file on our class."""

import inspect
import itertools
import re

import pytest
import statsmodels.formula.api as smf

import cfst_mixed as cm

suite = pytest.importorskip("statsmodels.regression.tests.test_lme")

# Each pattern matches the cases that differ on purpose, as docs/mixedlm.md says.
LEFT = {
    "numdiff": "the derivatives are in MixedLM's packed coordinates",
    "(?i)regularized": "there are no penalties",
    r"vcomp_1|wrapper|Summary\.test_summary(_xname|$)|summary_col": (
        "params has sigma2, and its own names"
    ),
    "get_distribution": "it needs MixedLM's packed vector, and its random stream",
    "missing_kwarg": "formulas drop incomplete rows by default",
    "test_singular": "a singular fit is an ordinary result, with no warning",
    "unsupported_kwargs": "an unknown cov_type is an error",
    "SMW": "they test MixedLM's private algebra",
}


class Gaussian(cm.CFSTMixedLM):
    """Our model, with MixedLM's defaults."""

    def __init__(self, *args, **keywords):
        super().__init__(*args, family="normal", **keywords)

    @classmethod
    def from_formula(cls, *args, **keywords):
        return super().from_formula(*args, family="normal", eval_env=1, **keywords)

    def fit(self, *args, reml=True, **keywords):
        return super().fit(*args, reml=reml, **keywords)


def cases():
    owners = [c for name, c in vars(suite).items() if name.startswith("Test")]
    for owner in (suite, *owners):
        for name, test in inspect.getmembers(owner, inspect.isfunction):
            label = name if owner is suite else f"{owner.__name__}.{name}"
            if not name.startswith("test") or any(re.search(p, label) for p in LEFT):
                continue
            marks = getattr(test, "pytestmark", [])
            if any(mark.name == "high_memory" for mark in marks):
                continue
            grid = dict(mark.args for mark in marks if mark.name == "parametrize")
            for values in itertools.product(*map(sorted, grid.values())):
                keywords = dict(zip(grid, values, strict=True))
                title = "-".join(map(str, (label, *values)))
                yield pytest.param(owner, name, keywords, id=title)


CASES = list(cases())


def test_the_cases_are_found():
    assert len(CASES) > 50


@pytest.mark.parametrize(("owner", "name", "keywords"), CASES)
def test_case(owner, name, keywords, monkeypatch):
    monkeypatch.setattr(suite, "MixedLM", Gaussian)
    monkeypatch.setattr(smf, "mixedlm", Gaussian.from_formula)
    if owner is not suite:
        owner = type(owner.__name__, (owner,), {})()
        getattr(owner, "setup_class", lambda: None)()
    getattr(owner, name)(**keywords)
