"""Limits with correlated errors, and variance components with limits or row tails."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import cfst_mixed as cm
from cfst_mixed.core.likelihood.sampled.sampled_blocks import (
    MOST_COMPONENTS,
    MOST_DISTANCES,
)
from tests import dense
from tests.cases import Case
from tests.tails.grid import SLOPE, Tails, mixing
from tests.tails.test_likelihood import BOTH, UNEQUAL, assert_exact_score

pytestmark = pytest.mark.filterwarnings("ignore:.*several series")
FEW = {"sizes": (5, 1, 3, 6, 2, 4), "q": 1}
CORRELATED = {
    "normal AR(2)": Tails(Case("normal", corr="AR2", seed=3), limits=(None, 0.0)),
    "every structure": Tails(
        Case(corr="CAR1", components=True, **FEW, **UNEQUAL), limits=BOTH, scaled=True
    ),
    "components": Tails(Case("normal", components=True, seed=1), limits=(0.5, None)),
    "noisy groups": Tails(Case("skew-normal", corr="DEC", **FEW), "groups", 3.0, BOTH),
}


def log_orthant(mean, cov, values, side):
    """Return the log density of a normal vector's entries with no side, times the
    probability that the others lie beyond their values."""
    seen, out = side == 0, 0.0
    gap, rest = (values - mean)[~seen], cov[np.ix_(~seen, ~seen)]
    if seen.any():
        own = cov[np.ix_(seen, seen)]
        out = stats.multivariate_normal.logpdf(values[seen], mean[seen], own)
        slopes = np.linalg.solve(own, cov[np.ix_(seen, ~seen)]).T
        gap, rest = gap - slopes @ (values - mean)[seen], rest - slopes @ own @ slopes.T
    if seen.all():
        return out
    sign = -side[~seen] / np.sqrt(np.diag(rest))
    corr = rest * np.outer(sign, sign)
    normal = stats.multivariate_normal(cov=corr, seed=0, maxpts=4000, abseps=1e-12)
    return out + np.log(max(normal.cdf(sign * gap), 1e-300))


def by_orthants(setting):
    """Return each group's log-likelihood, from SciPy's probabilities of (S, y)."""
    case, (low, high), out = setting.case, setting.limits, []
    p, shared = case.truth, setting.tails == "shared"
    nodes, masses = mixing(p["nu"] if shared else setting.nu_error)
    pairs = zip(case.groups(case.data, p), case.data.groupby("id"), strict=True)
    for group, (_, rows) in pairs:
        y = np.clip(group.y, low, high)
        spread = np.exp(SLOPE * rows["x2"].to_numpy() * setting.scaled)
        Z, r = group.Z * spread[:, None], p["Delta"].shape[1]
        A, errors = Z @ p["Delta"], p["sigma2"] * group.R * np.outer(spread, spread)
        mean = group.X @ p["beta"] + dense.centring(p["nu"]) * A.sum(axis=1)
        effects = np.block([[np.eye(r), A.T], [A, A @ A.T + Z @ p["D"] @ Z.T]])
        errors, side = np.pad(errors, (r, 0)), (y == high).astype(int) - (y == low)
        fixed = np.pad(y, (r, 0)), np.pad(side, (r, 0), constant_values=1)
        each = [
            log_orthant(np.pad(mean, (r, 0)), effects / v**shared + errors / v, *fixed)
            for v in nodes
        ]
        out.append(r * np.log(2) + special.logsumexp(each + masses))
    return out


@pytest.mark.slow
@pytest.mark.parametrize("setting", CORRELATED.values(), ids=CORRELATED)
def test_correlated_censored_rows_against_normal_probabilities(setting):
    assert setting.model._definition.design.rows.censored.astype(bool).sum() > 5
    found = setting.model.loglikeobs(setting.vector)
    assert found == pytest.approx(by_orthants(setting), abs=0.006)


ROWS = Tails(Case(components=True, **FEW, **UNEQUAL), "rows", 3.0, BOTH, True)


@pytest.mark.parametrize(
    "setting",
    [
        *CORRELATED.values(),
        Tails(Case(corr="AR1", seed=2), "groups", 4.0, BOTH),
        Tails(
            Case(q=1, components=True, sizes=(40, 30, 5)), "groups", 4.0, (3.0, None)
        ),
        Tails(Case("t", q=0, components=True), "rows", slant=2.0),
        ROWS,
    ],
)
def test_the_score_is_the_slope_of_the_sampled_value(setting):
    assert_exact_score(setting)


def test_row_tails_with_gaussian_components_against_a_grid():
    case = Case(**FEW)
    setting, p = Tails(case, "rows", 3.0, BOTH), case.truth
    keywords = {"error_tails": "rows", "limits": BOTH}
    model = case.build(vc_formula={"sub": "0 + C(sub)"}, **keywords)
    found = model.loglikeobs(np.insert(setting.vector, -2, 0.6))
    own, step = np.linspace(-4, 4, 41, retstep=True)
    log_mass = stats.norm.logpdf(own, 0, np.sqrt(0.6)) + np.log(step)
    for value, group in zip(found, setting.groups, strict=True):
        e = (group.errors - own[:, None, None] / group.sd)[:, ::4]
        log = stats.t.logpdf(e, 3) - np.log(p["sigma2"]) / 2
        log = np.where(group.side, np.log(special.stdtr(3, -group.side * e)), log)
        in_subgroup = pd.get_dummies(case.data["sub"][group.index]).to_numpy(float)
        each = special.logsumexp(log @ in_subgroup + log_mass[:, None, None], axis=0)
        exact = special.logsumexp(each.sum(axis=1) + setting.prior[2][0, ::4]) + np.log(
            4
        )
        assert value == pytest.approx(exact, abs=0.006)


@pytest.mark.parametrize(
    ("keywords", "sizes"),
    [
        ({"error_tails": "rows", "nu_error": 3, "limits": (0, None)}, (7, 3, 5, 6)),
        ({"limits": (0.5, None)}, (50, 6, 40, 9)),  # both ways to treat the components
    ],
)
def test_a_component_is_a_random_slope_in_the_normal_family(keywords, sizes):
    case = Case("normal", re_cov="diag", sizes=sizes, weights=True)
    as_component = {"re_formula": "0 + one", "vc_formula": {"slope": "0 + x1"}}
    want, found = (
        case.build(**keywords, **own).fit(case.pack(), maxiter=0, cov_type="empirical")
        for own in ({}, as_component)
    )
    assert found.llf == pytest.approx(want.llf, abs=0.01)
    new = case.data[:8].assign(x1=1.5, id=[0, 1, 2, 3, 0, 1, 98, 99])
    for use in (
        lambda r: list(r.random_effects.values()),
        lambda r: r.random_effects_cov[1],
        lambda r: r.resid,
        lambda r: r.row_weights,
        lambda r: r.get_prediction(new, random_effects=True).conf_int(obs=True),
        lambda r: r.mahalanobis()["cutoff"] / want.mahalanobis()["cutoff"],
    ):
        assert_allclose(use(found), use(want), atol=0.05)


def test_simulated_components_are_gaussian_under_row_tails():
    case = Case("normal", q=0, sizes=(2,), repeats=500, fixed=("one",))
    model = case.build(vc_formula={"slope": "0 + x1"}, error_tails="rows", nu_error=1)
    y = model.get_distribution([0.0, 1e-12, 4.0]).rvs(rng=0)
    slopes = (y / case.data["x1"]).groupby(case.data["id"])
    assert slopes.std().median() < 1e-3
    assert stats.kstest(slopes.median(), stats.norm(0, 2).cdf).pvalue > 0.01


def test_imputed_rows_and_forecasts_use_the_serial_correlation():
    case = Case("normal", corr="CAR1", weights=True, **FEW)
    vector, p = case.pack(phi=[0.8]), case.truth | {"phi": [0.8]}
    limit = case.data["y"].median()
    res = case.build(limits=(limit, None)).fit(vector, maxiter=0, cov_type="empirical")
    rows = case.data[case.data["id"] == 3].sort_values("t")
    new = rows[-1:].assign(t=rows["t"].max() + 0.5)
    (group,) = case.groups(pd.concat([rows, new]), p)
    cov = group.Z @ p["D"] @ group.Z.T + p["sigma2"] * group.R
    # Draw the whole series given its observed rows, and keep it if the rest are low.
    seen, rng = np.r_[rows["y"] > limit, False], np.random.default_rng(0)
    y = rng.multivariate_normal(group.X @ p["beta"], cov, 400_000)
    y += (group.y - y)[:, seen] @ np.linalg.solve(cov[np.ix_(seen, seen)], cov[seen])
    y = y[(y[:, :-1] <= limit)[:, ~seen[:-1]].all(axis=1)]
    assert 1 < seen.sum() < 5 < len(y) / 1000
    imputed = (res.resid + res.fittedvalues)[rows.index]
    assert_allclose(imputed, y[:, :-1].mean(axis=0), atol=0.02)
    fitted = res._fitted
    ahead = fitted.packed.rows.take(
        [case.data.index.get_loc(new.index[0])], np.array([3])
    )
    ahead.time[...] += 0.5
    law = fitted.conditional.predictive(ahead)
    assert law.mean == pytest.approx(y[:, -1].mean(), abs=0.02)
    upper = law.quantile(0.9, np.zeros(1), True)
    assert (y[:, -1] < upper).mean() == pytest.approx(0.9, abs=0.01)


def test_the_longest_censored_series_is_accurate_and_a_longer_one_refused():
    """Under a correlation of 1/2, the chance that m rows are all low is 1 / (m + 1)."""

    def model(m):
        y = np.r_[np.zeros(m), 1.0, 2.0, 1.5, 0.5, 0.7]
        data = pd.DataFrame({"y": y, "id": np.r_[np.zeros(m), 1, 1, 1, 2, 2]})
        keywords = {"family": "t", "cov_struct": cm.Exchangeable(), "limits": (0, None)}
        return cm.mixedlm("y ~ 1", data, "0", groups="id", **keywords)

    found = model(MOST_DISTANCES).loglikeobs([0.0, 1.0, 0.5, 4.0])[0]
    assert found == pytest.approx(-np.log(MOST_DISTANCES + 1), abs=0.02)
    with pytest.raises(ValueError, match=r"at most 40 censored rows.*group 0.* has 41"):
        model(MOST_DISTANCES + 1)


@pytest.mark.slow
def test_the_most_components_are_accurate_under_row_tails():
    rng, count = np.random.default_rng(0), MOST_COMPONENTS
    y = rng.normal(size=(2, count, 1)) + 0.5 * rng.standard_t(3, (2, count, 3))
    site, subject, _ = np.indices(y.shape).reshape(3, -1)
    data = pd.DataFrame({"y": y.ravel(), "site": site, "id": subject})
    keywords = {"vc_formula": {"id": "0 + C(id)"}, "error_tails": "rows"}
    model = cm.mixedlm("y ~ 1", data, "1", groups="site", family="normal", **keywords)
    level, step = np.linspace(-6, 6, 241, retstep=True)
    rows = stats.t.pdf(y[..., None], 3, level, 0.5).prod(axis=2)
    subjects = rows @ stats.norm.pdf(level[:, None], level) * step
    exact = np.log(subjects.prod(axis=1) @ stats.norm.pdf(level, 0, 0.7) * step)
    assert_allclose(model.loglikeobs([0, 0.25, 0.49, 1, 3]), exact, atol=0.05)


def test_too_many_components_under_row_tails_are_refused():
    count = 2 * (MOST_COMPONENTS + 1)
    site, place = np.divmod(np.arange(4 * count), count)
    y = np.random.default_rng(0).normal(size=len(site))
    data = pd.DataFrame({"y": y, "site": site, "id": place // 2})
    keywords = {"groups": "site", "vc_formula": {"id": "0 + C(id)"}}
    with pytest.raises(
        ValueError, match=r"at most 30 effects.*nested factor the groups"
    ):
        cm.mixedlm("y ~ 1", data, error_tails="rows", **keywords)
