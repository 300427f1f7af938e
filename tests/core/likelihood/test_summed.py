"""The normal family from its sums, against the general route and dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cfst_mixed as cm
from cfst_mixed.core.estimation.information import observed_information
from cfst_mixed.core.estimation.reparameterisation import Reparameterisation
from cfst_mixed.core.likelihood.base import likelihood_of
from cfst_mixed.core.likelihood.normal import Normal
from cfst_mixed.core.likelihood.summed import visits
from cfst_mixed.core.likelihood.summed.summed_normal import SummedNormal
from cfst_mixed.core.uncertainty.freedom import satterthwaite
from tests import dense
from tests.cases import differences
from tests.trials.data import MMRM, trial

pytestmark = pytest.mark.filterwarnings("ignore:No subject has both")
DATA = trial(48).sample(frac=1, random_state=0)
DATA = DATA.assign(w=1 + DATA.base**2, x=np.sin(np.arange(len(DATA))))
TIMED = {"time": "week", "re_formula": "0"}
MODELS = {
    "slopes": {"re_formula": "~t"},
    "weighted diagonal": {"re_formula": "~t", "re_cov": "diag", "weights": "w"},
    "slopes by arm": {"re_formula": "~t", "strata": "arm"},
    "unstructured": MMRM,
    "unstructured, weighted": {**MMRM, "weights": "w"},
    "unstructured by arm": {**MMRM, "strata": "arm"},
    "unstructured, scaled by arm": {**MMRM, "var_groups": "arm"},
    "visits apart": {**MMRM, "data": DATA[DATA.week != np.where(DATA.id % 3, 1, 6)]},
    "Toeplitz": {**TIMED, "cov_struct": cm.Toeplitz(), "var_groups": "week"},
    "AR": {**TIMED, "cov_struct": cm.AR(2)},
    "CAR1 and slopes": {**TIMED, "cov_struct": cm.CAR1(), "re_formula": "~t"},
    "DEC by arm": {**TIMED, "cov_struct": cm.DEC(), "strata": "arm"},
    "exchangeable": {"re_formula": "0", "cov_struct": cm.Exchangeable()},
    "var_groups": {"var_groups": "week"},
    "var_groups by subject": {"var_groups": "sex", "re_formula": "~t"},
}


@pytest.fixture
def small_data_too(monkeypatch):
    monkeypatch.setattr(visits, "_OVERHEAD", -np.inf)


def packed_of(reml=False, formula="y ~ x + t * arm", data=DATA, **keywords):
    model = cm.mixedlm(formula, data, groups="id", family="normal", **keywords)
    return replace(model._definition.packed, reml=reml)


def both_routes(packed):
    """Return the two likelihoods in the same coordinates, and three points."""
    start = packed.layout.starts()
    general = Reparameterisation.around(Normal(packed), start)
    x = general.coordinates(start)[0]
    x = x + 0.1 * np.random.default_rng(0).normal(size=(3, len(x)))
    return replace(general, likelihood=likelihood_of(packed)), general, x


def forbid_the_general_route(monkeypatch):
    monkeypatch.setattr(Normal, "evaluate", None)
    monkeypatch.setattr(Normal, "beta_information", None)


@pytest.mark.slow
@pytest.mark.parametrize("reml", [False, True], ids=["ML", "REML"])
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.usefixtures("small_data_too")
def test_the_sums_give_the_numbers_of_the_general_route(name, reml, monkeypatch):
    summed, general, x = both_routes(packed_of(reml, **MODELS[name]))

    def numbers(reparam):
        quadratic = observed_information(reparam, x[0])
        shares = satterthwaite(
            replace(
                quadratic,
                curvatures=np.arange(x.shape[1]) + 1.0,
                axes=np.eye(x.shape[1]),
            )
        ).shares
        return {
            "value": reparam.evaluate(x).value,
            "score": reparam.evaluate(x).score,
            "of beta": reparam.likelihood.beta_information(reparam.parameters(x)),
            "expanded": np.append(quadratic.gradient, quadratic.value),
            "information": quadratic.axes * quadratic.curvatures @ quadratic.axes.T,
            "shares": shares,
        }

    monkeypatch.setattr(Normal, "forward", None)  # central differences
    expected = numbers(general)
    forbid_the_general_route(monkeypatch)
    for key, found in numbers(summed).items():
        tol = 1e-6 if key in ("information", "shares") else 1e-11
        size = np.abs(expected[key]).max()
        assert_allclose(found, expected[key], 0, tol * size, err_msg=key)


@pytest.mark.parametrize("reml", [False, True], ids=["ML", "REML"])
@pytest.mark.parametrize("name", ["slopes", "unstructured, weighted", "DEC by arm"])
@pytest.mark.usefixtures("small_data_too")
def test_leaving_out_a_group_subtracts_its_term(name, reml, monkeypatch):
    packed = packed_of(reml, **MODELS[name])
    summed, general, x = both_routes(packed)
    groups, left_out = np.arange(packed.n_groups), np.array([0, 7, 6])
    expected = [
        replace(
            general, likelihood=Normal(packed.with_groups(groups[groups != g]))
        ).evaluate(own[None])
        for g, own in zip(left_out, x, strict=True)
    ]
    twice = np.where(groups == left_out[:, None], 2.0, 1.0)
    assert_allclose(*(r.evaluate(x, weights=twice).score for r in (summed, general)))
    forbid_the_general_route(monkeypatch)
    found = summed.evaluate(x, weights=2 - twice)
    assert_allclose(found.value, [own.value[0] for own in expected], rtol=1e-12)
    assert_allclose(found.score, [own.score[0] for own in expected], atol=1e-9)


def test_the_mmrm_is_the_dense_model_and_newton_finds_its_maximum():
    model = cm.mixedlm("y ~ t", DATA, groups="id", family="normal", **MMRM)
    res = model.fit(cov_type="observed")
    assert [stage["iterations"] for stage in res.fit_history] == [0]
    visit = DATA.week.rank(method="dense").astype(int) - 1
    subjects = [
        (own.y.to_numpy(), np.c_[np.ones(len(own)), own.t], visit[own.index])
        for _, own in DATA.groupby("id")
    ]

    def loglike(v):
        corr, sd = np.zeros((4, 4)), np.sqrt(np.r_[1, v[3:6]])
        corr[np.tril_indices(4, -1)] = v[6:]
        R = (corr + corr.T + np.eye(4)) * np.outer(sd, sd)
        groups = [dense.Group(y, X, X[:, :0], R[at][:, at]) for y, X, at in subjects]
        p = {"beta": v[:2], "sigma2": v[2], "nu": np.inf}
        p |= {"D": np.zeros((0, 0)), "Delta": np.zeros((0, 0))}
        return dense.loglikeobs(groups, p).sum()

    v = res.params.to_numpy()
    assert res.llf == pytest.approx(loglike(v), abs=1e-9)
    assert_allclose(differences(loglike, v) * res.bse, 0, atol=1e-5)


@pytest.mark.parametrize("gap", [1e-2, 1e-3, 1e-5])
@pytest.mark.usefixtures("small_data_too")
def test_a_nearly_singular_covariance_keeps_its_digits(gap):
    packed = packed_of(re_formula="1", var_groups="week")
    params = packed.layout.starts().set(sigma2=np.array([gap**2]))
    found, expected = (kind(packed).values(params) for kind in (SummedNormal, Normal))
    assert_allclose(found, expected, rtol=1e-11)


def test_the_units_of_each_visit_do_not_change_the_mmrm():
    unit = DATA.week.map({1: 1e-3, 2: 1.0, 4: 1e3, 6: 30.0})
    one, other = (
        cm.mixedlm("y ~ C(week) * arm", own, groups="id", family="normal", **MMRM).fit()
        for own in (DATA, DATA.assign(y=DATA.y * unit))
    )
    assert other.converged
    assert other.llf + np.log(unit).sum() == pytest.approx(one.llf, abs=1e-7)


def test_other_models_and_other_data_take_the_general_route(monkeypatch):
    class Own(cm.Exchangeable):
        pass

    for keywords in (
        {"scale_formula": "~t"},
        {"var_formula": "~t"},
        {"vc_formula": {"slope": "0 + t"}},
        {"cov_struct": Own(), "re_formula": "0"},
    ):
        assert type(likelihood_of(packed_of(**keywords))) is Normal
    irregular = packed_of(cov_struct=cm.CAR1(), time="x")
    monkeypatch.setattr(visits, "_MOST_PRODUCTS", 10)
    for packed in (irregular, packed_of(**MMRM)):
        summed, general, x = both_routes(packed)
        assert (summed.evaluate(x).score == general.evaluate(x).score).all()


def test_an_mmrm_that_may_have_other_maxima_is_left_to_the_search():
    def solved(data):
        return likelihood_of(packed_of(True, "y ~ t", data, **MMRM)).solved

    assert solved(DATA)
    assert not solved(DATA[DATA.id < 115])
    assert not solved(DATA.assign(y=DATA.y + 300 * (DATA.id == 104) * DATA.t**2))


def test_sums_are_formed_for_few_patterns_of_many_groups():
    def summed(groups, length, missed):
        rng = np.random.default_rng(0)
        group, week = np.nonzero(rng.random((groups, length)) > missed)
        data = {"id": group, "week": week, "y": rng.normal(size=len(week))}
        packed = packed_of(False, "y ~ 1", data, cov_struct=cm.AR(1), **TIMED)
        return bool(likelihood_of(packed).strata)

    assert summed(1000, 5, 0.1)
    assert not summed(1000, 12, 0.3)  # most groups have a pattern of their own
    assert not summed(30, 5, 0.1)


@pytest.mark.parametrize("reml", [False, True], ids=["ML", "REML"])
def test_no_fixed_effects(reml):
    res = cm.mixedlm("y ~ 0", DATA, groups="id", family="normal", **MMRM).fit(reml=reml)
    general = Normal(res._fitted.packed)
    found = general.evaluate(general.packed.to_inner(res._fitted.fit.params))
    assert res.llf == pytest.approx(found.value[0], abs=1e-9)
    assert_allclose(found.score, 0, atol=1e-5)
