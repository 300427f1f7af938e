"""Plain ECME against the paper's steps."""

import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import cfst_mixed as cm
from tests import dense
from tests.cases import ERRORS, Case, cases, differences

pytestmark = pytest.mark.filterwarnings("ignore:The fit did not converge")


def iterate(model, start, steps=1):
    return model.fit(start, method="ecme", maxiter=steps, tol=0)


def assert_same_up_to_column_order(found, expected):
    for name in ("beta", "sigma2", "D"):
        assert_allclose(found[name], expected[name], rtol=1e-6, atol=1e-8)
    ours, theirs = (sorted(p["Delta"].T.tolist()) for p in (found, expected))
    assert_allclose(ours, theirs, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(
    "case",
    [
        Case(sizes=(5, 1, 3, 4)),
        Case(skew=1, nu=2.5, weights=True),
        Case(skew="diag", sizes=(5, 1, 3, 4)),
        Case("skew-normal", 3, ((1, 0), (1, 1), (0, 1)), sizes=(5, 1, 3, 4)),
        Case("t"),
        Case("normal", 3),
    ],
)
def test_one_iteration_is_the_papers(case):
    groups, mask = case.groups(case.data, case.truth), case.mask
    found = case.unpack(iterate(case.model, case.pack()).params)
    expected = dense.cm_steps(groups, case.truth, None if mask.all() else mask)
    assert_same_up_to_column_order(found, expected)
    if np.isfinite(expected["nu"]):
        best = minimize_scalar(
            lambda nu: -case.model.loglike(case.pack(**expected | {"nu": nu})),
            bounds=(1.1, 1e3),
        )
        assert case.model.loglike(case.pack(**found)) > -best.fun - 1e-6


def test_a_diagonal_d_takes_the_diagonal_of_the_papers_update():
    case = Case(skew=1, re_cov="diag")
    expected = dense.cm_steps(case.groups(case.data, case.truth), case.truth)
    expected["D"] *= np.eye(2)
    found = case.unpack(iterate(case.model, case.pack()).params)
    assert_same_up_to_column_order(found, expected)


@pytest.mark.slow
@pytest.mark.parametrize("errors", ["AR2", "DEC", "Exchangeable", "all"])
def test_the_step_for_the_errors_maximises_q(errors):
    case = Case(skew=1, repeats=2, **ERRORS[errors])
    old, x = case.truth, iterate(case.model, case.pack()).params.to_numpy()
    groups, new = case.groups(case.data, old), case.unpack(x)
    expected = dense.cm_steps(groups, old) | {"sigma2": new["sigma2"]}
    assert_same_up_to_column_order(new, expected)
    scatters = []  # E[U ε ε'] at the new β
    for group in groups:
        m, e = dense.e_step(group, old), group.y - group.X @ new["beta"]
        cross = np.outer(e, group.Z @ m.ub)
        scatters.append(
            m.u * np.outer(e, e) - cross - cross.T + group.Z @ m.ubb @ group.Z.T
        )
    names = ("sigma2", "phi", "ratios", "vcomp")
    cuts = np.cumsum([np.size(old[name]) for name in names])

    def q(z):
        p = old | dict(zip(names, np.split(z, cuts), strict=False))
        scales = [p["sigma2"] * group.R for group in case.groups(case.data, p)]
        return -sum(
            np.linalg.slogdet(scale)[1] + np.trace(np.linalg.solve(scale, scatter))
            for scale, scatter in zip(scales, scatters, strict=True)
        )

    z = np.hstack([new[name] for name in names])
    assert_allclose(differences(q, z) * z, 0, atol=1e-3)


def check_ascent(model, start, steps=5):
    res = iterate(model, start, steps)
    (stage,) = res.fit_history
    assert stage["iterations"] == steps
    assert stage["trace"][0] == pytest.approx(model.loglike(start))
    assert (np.diff(stage["trace"]) > 0).all()
    assert res.llf == pytest.approx(model.loglike(res.params), abs=1e-8)
    return res


@pytest.mark.slow
@settings(max_examples=8)
@given(cases())
def test_no_iteration_lowers_the_likelihood(case):
    check_ascent(case.model, case.pack(), 4)


@pytest.mark.parametrize("skew", [2, "diag", ((1, 0), (1, 1))], ids=str)
def test_ascent_from_a_singular_d(skew):
    case = Case(skew=skew)
    check_ascent(case.model, case.pack(D=np.ones((2, 2))))


def test_ascent_with_three_columns():
    case = Case(q=3, skew=3)
    check_ascent(case.model, case.pack(), 3)


def test_an_infinite_nu_is_kept_if_it_is_best():
    case = Case("t", nu=np.inf, repeats=20, seed=1)
    data = case.data.assign(y=np.sin(9 * case.data["y"]))
    top = case.build(data).fit()
    res = case.build(data).fit(top.params, method="ecme")
    assert res.converged
    assert res.nu == top.nu == np.inf


@pytest.mark.parametrize("start", [2, 40])
def test_the_step_for_a_whole_nu_takes_the_best(start):
    case = Case(repeats=4)
    res = check_ascent(case.build(nu="integer"), case.pack(nu=start), 2)
    values = {nu: case.model.loglike([*res.params[:-1], nu]) for nu in range(2, 50)}
    assert res.nu == max(values, key=values.get)


def test_it_ends_at_the_maximum_by_the_papers_rule():
    model = Case("t", q=1, repeats=6, corr="AR1").model
    res = model.fit(method="ecme", starts="normal", tol=1e-10)
    trace = np.array(res.fit_history[-1]["trace"])
    change = np.abs(trace[1:] / trace[:-1] - 1)
    assert res.converged
    assert change[-1] < 1e-10 <= change[:-1].min()
    top = model.fit()
    assert res.llf == pytest.approx(top.llf, abs=1e-5)
    assert_allclose(res.bse, top.bse, rtol=1e-2)


def test_the_papers_starts():
    data = cm.datasets.study1(40, rng=0)

    def fit(family="skew-t", **keywords):
        model = cm.mixedlm("y ~ x", data, "~x", groups="id", family=family)
        return model.fit(method="ecme", **keywords)

    res = fit(starts="paper", maxiter=3)
    runs = {s["start"]: s for s in res.fit_history if s["stage"] == "ECME"}
    assert list(runs) == ["normal", "skew-normal", "mixed"]
    assert res.llf == max(run["llf"] for run in runs.values())
    # (c) is up to 100 iterations of the skew-normal model from (b), with ν = 10.
    skewed = fit("skew-normal", starts="normal", maxiter=100).params
    start = res.model.loglike([*skewed, 10])
    assert runs["skew-normal"]["trace"][0] == pytest.approx(start)
    # (d) takes β and σ² from the normal fit instead.
    normal = cm.mixedlm("y ~ x", data, "~x", groups="id", family="normal").fit().params
    start = res.model.loglike([*normal[:3], *skewed[3:], 10])
    assert runs["mixed"]["trace"][0] == pytest.approx(start)
    assert fit(starts="normal", maxiter=3).llf == runs["normal"]["llf"]
