"""Effects, weights, imputed rows, predictions and distances."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from cfst_mixed.core.conditional.sampled_effects import SampledConditional
from tests.cases import Case
from tests.tails.grid import SLOPE, Tails
from tests.tails.test_likelihood import SETTINGS

pytestmark = pytest.mark.filterwarnings("ignore:.*several series")
NAMES = ["rows", "groups, every structure", "shared, limits", "groups, limits"]
ROWS = Tails(Case(q=1, seed=2, weights=True), "rows", 3.0, (-1.0, 2.0), True)


@pytest.mark.slow
@pytest.mark.parametrize("setting", [*map(SETTINGS.get, NAMES), ROWS])
def test_effects(setting):
    q = setting.case.q
    for label, group in enumerate(setting.groups):
        mean, cov = group.moments
        sd = np.sqrt(np.diag(cov))
        assert setting.res.random_effects[label][:q].to_numpy() / sd == pytest.approx(
            mean / sd, abs=0.02
        )
        found = setting.res.random_effects_cov[label].to_numpy()[:q, :q]
        assert found / np.outer(sd, sd) == pytest.approx(
            cov / np.outer(sd, sd), abs=0.06
        )


def test_weights_and_imputed_rows_under_row_tails():
    res, df, hidden = ROWS.res, ROWS.nu_error, 0
    y = res.resid + res.fittedvalues
    for group in ROWS.groups:
        mass, gap = group.mass[0], -group.side * group.errors
        # Weighting by V adds 2 to the degrees of freedom.
        beyond = stats.t.cdf(gap * np.sqrt(1 + 2 / df), df + 2) / group.law.cdf(gap)
        weight = np.where(group.side, beyond, (df + 1) / (df + group.errors**2))
        assert res.row_weights[group.index].to_numpy() == pytest.approx(
            mass @ weight, abs=0.005
        )
        tail = (df + gap**2) / (df - 1) * group.law.pdf(gap) / group.law.cdf(gap)
        mean = group.fitted + group.sd * np.where(
            group.side, group.side * tail, group.errors
        )
        assert y[group.index].to_numpy() == pytest.approx(mass @ mean, abs=0.03)
        hidden += np.count_nonzero(group.side)
    assert hidden > 8


@pytest.mark.parametrize("name", ["shared, limits", "groups, limits"])
def test_weights_and_imputed_rows_under_group_tails(name):
    res = SETTINGS[name].res
    y = res.residuals("marginal") + res.predict()
    for group in SETTINGS[name].groups:
        weight = group.mass.sum(axis=1) @ group.v
        assert res.row_weights[group.index].to_numpy() == pytest.approx(
            weight, rel=0.01
        )
        root = np.sqrt(group.v)[:, None, None]
        gap = -group.side * group.errors * root
        tail = np.exp(stats.norm.logpdf(gap) - stats.norm.logcdf(gap)) / root
        mean = group.fitted + group.sd * np.where(
            group.side, group.side * tail, group.errors
        )
        assert y[group.index].to_numpy() == pytest.approx(
            np.tensordot(group.mass, mean), abs=0.03
        )


@pytest.mark.parametrize(
    "setting", [ROWS, SETTINGS["groups, limits"], SETTINGS["shared, limits"]]
)
def test_predictive_quantiles_hold_their_probability(setting):
    p, fitted = setting.case.truth, setting.res._fitted
    new = fitted.packed.rows.take(np.arange(12), fitted.packed.rows.group[:12].copy())
    new.group[-2:] = -1
    law, (b, v, prior) = fitted.conditional.predictive(new), setting.prior
    spread = (
        np.exp(SLOPE * new.columns["log_scale"][:, 0])
        if setting.scaled
        else np.ones(12)
    )
    ratio = 1.0 if new.level is None else np.r_[1, p["ratios"]][new.level]
    sd = spread * np.sqrt(
        p["sigma2"] * ratio / (1 if new.weights is None else new.weights)
    )
    for level in (0.025, 0.9):
        ends = law.quantile(level, np.zeros(12), True)
        for j, code in enumerate(new.group):
            mass = setting.groups[code].mass if code >= 0 else np.exp(prior)
            centre = new.X[j] @ p["beta"] + spread[j] * b @ new.Z[j]
            below = setting.groups[0].law.cdf(
                np.outer(np.sqrt(v), ends[j] - centre) / sd[j]
            )
            assert (mass * below).sum() == pytest.approx(level, abs=0.004)
            assert law.mean[j] == pytest.approx(mass.sum(axis=0) @ centre, abs=0.02)


def test_nearly_normal_tails_predict_as_the_closed_form():
    case = Case("skew-normal", corr="CAR1", components=True, weights=True, repeats=3)
    new = case.data[:20].assign(t=lambda d: d["t"] + 0.45, sub=["p", "s"] * 10)
    new.loc[new.index[:3], "id"] = 99
    exact = case.model.fit(case.pack(), maxiter=0, cov_type="observed")
    model = case.build(error_tails="groups", nu_error=1e7)
    res = model.fit(case.pack(), maxiter=0, cov_type="observed")
    want, found = (r.get_prediction(new, random_effects=True) for r in (exact, res))
    assert found.summary_frame().to_numpy() == pytest.approx(
        want.summary_frame().to_numpy(), abs=0.06
    )
    for name in ("random_effects", "random_effects_cov"):
        want, found = (getattr(r, name)[0].to_numpy() for r in (exact, res))
        assert found == pytest.approx(want, abs=0.01)
    assert res.residuals("standardised").to_numpy() == pytest.approx(
        exact.residuals("standardised").to_numpy(), abs=0.01
    )


@pytest.mark.slow
@pytest.mark.parametrize("tails", ["shared", "groups", "rows"])
def test_distances_are_uniform_with_a_third_of_the_rows_censored(tails):
    case = Case(sizes=(1, 3, 6), repeats=100, fixed=("one", "x1"), nu=4.0, seed=7)
    times = case.data.groupby("id").cumcount() - 2.0
    data, vector = case.data.assign(x1=times), Tails(case, tails, 2.5).vector
    y = case.build(data, error_tails=tails).get_distribution(vector).rvs(rng=1)
    model = case.build(
        data.assign(y=y), error_tails=tails, limits=(np.quantile(y, 1 / 3), None)
    )
    table = model.fit(vector, maxiter=0, cov_type="empirical").mahalanobis(0.05)
    assert table["censored"].sum() == pytest.approx(len(y) / 3, abs=1)
    for own in (table, table[table["censored"] > 0]):
        assert stats.kstest(own["pvalue"], "uniform").pvalue > 0.01
    assert ((table["distance"] > table["cutoff"]) == (table["pvalue"] < 0.05)).all()


def test_far_cutoffs_match_the_exact_law_where_there_is_one():
    case = Case("skew-normal")
    model = case.build(error_tails="groups", nu_error=np.inf)
    res, exact = model.fit(case.pack(), maxiter=0), case.at()
    for alpha in (0.05, 1e-4):
        found, want = (r.mahalanobis(alpha)["cutoff"].to_numpy() for r in (res, exact))
        assert found == pytest.approx(want, rel=0.03)
    with pytest.raises(ValueError, match="at least 1e-06"):
        res.mahalanobis(1e-9)


def test_a_censored_value_is_drawn_beyond_its_limit_and_never_read():
    setting = SETTINGS["groups, limits"]
    data, given = setting.case.data, setting.res._fitted.conditional
    assert isinstance(given, SampledConditional)
    drawn = given.completed.rows.y
    assert np.clip(drawn, -1, 2) == pytest.approx(data["y"].clip(-1, 2).to_numpy())
    assert not np.isin(drawn, [-1, 2]).any()
    other = data.assign(y=data["y"].where(data["y"] > -1, -np.inf))
    model = setting.case.build(other, error_tails="groups", limits=setting.limits)
    res = model.fit(setting.vector, maxiter=0, cov_type="observed")
    pd.testing.assert_frame_equal(res.mahalanobis(), setting.res.mahalanobis())
    for kind in ("conditional", "marginal", "standardised"):
        pd.testing.assert_series_equal(res.residuals(kind), setting.res.residuals(kind))
