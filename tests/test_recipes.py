"""Each recipe of docs/architecture.md gives a whole model, with no other edit."""

import pickle
import sys
from dataclasses import dataclass
from types import ModuleType

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cfst_mixed as cm
from cfst_mixed.core.likelihood.base import Likelihood
from cfst_mixed.core.parts.part import Part, Step

from .cases import differences
from .test_docs import ROOT, blocks

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def recipes():
    """The names that the page defines. Its classes are forgotten afterwards."""
    module = ModuleType("recipes")
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "recipes", module)
        patch.setattr(Likelihood, "kinds", list(Likelihood.kinds))
        patch.setattr(Part, "kinds", dict(Part.kinds))
        exec("\n".join(blocks(ROOT / "docs" / "architecture.md")), vars(module))
        yield module


@pytest.mark.parametrize(
    ("fit", "name"),
    [("serial", "range"), ("narrow", "log_baseline"), ("by_hand", "log_baseline")],
)
def test_it_is_fitted_summarised_and_saved(recipes, fit, name):
    res = getattr(recipes, fit)
    assert res.converged
    assert res.bse[name] > 0
    assert name in str(res.summary())
    again = pickle.loads(pickle.dumps(res))
    assert_allclose(again.model.loglike(again.params), res.llf)
    x = np.where(np.isfinite(res.params), 1.1 * res.params, 5)
    assert_allclose(res.model.score(x), differences(res.model.loglike, x), 1e-4, 1e-4)


@pytest.mark.parametrize(
    ("fit", "family"), [("narrow", "skew-t"), ("by_hand", "normal")]
)
def test_the_new_parameter_is_a_scale_model_of_one_column(recipes, fit, family):
    res, data = getattr(recipes, fit), recipes.data.eval("first = 1.0 * (visit == 0)")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Likelihood, "kinds", Likelihood.kinds[:-1])
        model = cm.mixedlm(
            "y ~ x", data, groups="id", family=family, scale_formula="~first"
        )
        built_in = model.fit()
    assert_allclose(res.llf, built_in.llf, atol=1e-6)
    assert_allclose(res.params, built_in.params, rtol=1e-3, atol=1e-5)
    assert_allclose(res.bse, built_in.bse, rtol=1e-2)
    ours, theirs = (f.get_prediction().conf_int(obs=True) for f in (res, built_in))
    # The allowance for an estimated Δ is that of a reference row, and the built-in part
    # centres its design. The intervals are over 10 wide.
    assert_allclose(ours, theirs, atol=0.01)
    assert_allclose(res.simulate(rng=0), built_in.simulate(rng=0), atol=1e-2)


def test_the_new_likelihood_is_the_one_that_is_used(recipes):
    likelihood = recipes.by_hand.model._definition.likelihood
    assert isinstance(likelihood, recipes.OneIntercept)


@pytest.fixture
def own_parts(monkeypatch):
    """Define a part that is no scale model, and one that breaks the contract."""
    monkeypatch.setattr(Part, "kinds", dict(Part.kinds))

    @dataclass(frozen=True, eq=False)
    class CarryOver(Part):
        keyword = key = heading = "carry"
        names = ("carry",)

        def act(self, params, block, e, Z):
            share = params.get(self.key)[..., None]
            before = np.roll(e, 1, axis=2) * block.present
            before[:, :, 0] = 0

            def pullback(on_e, on_Z):
                on_e, later = on_e * block.present, np.zeros(on_e.shape)
                later[:, :, :-1] = on_e[:, :, 1:]
                return on_e - share * later, on_Z, -(on_e * before).sum((0, 2))[None]

            return Step(e - share * before, Z, np.zeros((1, 1)), pullback)

    @dataclass(frozen=True, eq=False)
    class Shift(CarryOver):
        keyword = key = "shift"

        def act(self, params, block, e, Z):
            return Step(e - params.get(self.key)[..., None], Z, np.zeros((1, 1)), None)


def test_any_linear_part_is_fitted_and_other_uses_refuse_it(own_parts):
    data = cm.datasets.study1(60, rng=0)
    res = cm.mixedlm("y ~ x", data, groups="id", family="t", carry=True).fit()
    assert res.converged
    x = 1.1 * res.params
    assert_allclose(res.model.score(x), differences(res.model.loglike, x), 1e-4, 1e-4)
    for use in (
        res.simulate,
        res.get_prediction,
        lambda: res.residuals("standardised"),
    ):
        with pytest.raises(ValueError, match="does not know how carry acts"):
            use()


def test_a_part_that_shifts_the_mean_is_refused(own_parts):
    with pytest.raises(TypeError, match=r"Shift\.act must be linear"):
        cm.mixedlm("y ~ x", cm.datasets.study1(20, rng=0), groups="id", shift=True)
