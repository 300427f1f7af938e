"""Assumptions by subject, retrieved values, and a delta for each arm."""

import pickle
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cfst_mixed as cm
from cfst_mixed.trials import imputation
from cfst_mixed.trials.imputation import ASSUMPTIONS, ByFamily, ByPattern, Imputer
from tests.trials import data as by_hand
from tests.trials.data import MMRM, fit, whole_trial
from tests.trials.test_imputation import FORMULA, Z, of_lines, of_visits, table

pytestmark = pytest.mark.filterwarnings(
    "ignore::statsmodels.tools.sm_exceptions.EstimationWarning"
)
COLUMNS = ("arm", "week", "placebo")
ARMS = ("placebo", "drug", "high")


def with_events(n=36, arms=ARMS):
    """Return a trial in which some go on being measured after they stop treatment."""
    whole = whole_trial(n, arms)
    number = whole.id - 101
    # Each of these has a gap, stops treatment, and is measured once more.
    again = number.isin([4, 7, 10, 13])
    whole.loc[again, "y"] = np.sin(whole.index[again]) - whole.t[again]
    whole.loc[again & whole.week.isin([1, 4]), "y"] = np.nan
    stops = np.select([again, number % 5 == 0, number == 8], [2, 1, 0], 6)
    why = np.array(ASSUMPTIONS)[number // 3 % 4]
    return whole.assign(on=whole.week <= stops, why=why)


def on_treatment(whole):
    return whole[whole.on].dropna()


def completed(res, whole, covariance, formula=FORMULA, offset=0):
    means = [own + offset for own in by_hand.means(res, whole, formula)]
    return by_hand.jointly(whole, *means, covariance)


def kept(res, whole, **keywords):
    return table(res, "why", data=whole, retrieved=True, **keywords)


def test_it_agrees_with_rbmi(shared):
    data = pd.read_csv(shared / "data" / "antidepressant.csv")
    data["why"] = np.where(data.id % 2, "mar", "jump-to-reference")
    formula = "change ~ C(week) * (base + arm)"
    res = fit(data, formula, reml=True, **MMRM)
    part = fit(data[(data.id % 5 > 0) | (data.week < 4)], formula, reml=True, **MMRM)
    for found, *rbmi in [
        (table(res, "why"), -2.11962, 0.94279, -2.50026, 0.99688),
        (
            table(res, delta={"drug": 2, "placebo": -1}),
            *(-1.81412, 0.98950, -2.05669, 1.11406),
        ),
        (
            table(part, "jump-to-reference", data=data, retrieved=True),
            *(-1.90877, 0.86178, -2.12532, 0.86419),
        ),
    ]:
        assert_allclose(np.ravel(found[["estimate", "se"]][-2:]), rbmi, atol=2e-4)


def _of_strata(res, rows):
    return of_lines(res.strata[rows.arm.iloc[0]])


def _of_scale(res, rows):
    sd = np.exp(res.params.filter(like="log_scale").iloc[0] * (rows.arm == "placebo"))
    return of_lines(res) * np.outer(sd, sd)


def _of_variance(res, rows):
    slopes = res.params.iloc[-2:]
    on_arm, on_base = (
        slopes.filter(like="arm").item(),
        slopes.filter(like="base").item(),
    )
    gain = np.exp(on_arm * (rows.arm == "placebo") + on_base * rows.base)
    return Z @ np.asarray(res.D) @ Z.T + res.scale * np.diag(gain)


def _of_halves(res, rows):
    late = rows.week.to_numpy() > 2
    within = res.vcomp[0] * (late == late[:, None])
    return np.asarray(res.D).item() + within + res.scale * np.eye(4)


LINES = {"re_formula": "~t"}
OPTIONS = {
    "MMRM": (MMRM, lambda res, _: of_visits(res.params)),
    "strata": (LINES | {"strata": "arm"}, _of_strata),
    "scale_formula": (LINES | {"scale_formula": "~I(arm == 'placebo')"}, _of_scale),
    "var_formula": (
        LINES | {"var_formula": "~I(arm == 'placebo') + base"},
        _of_variance,
    ),
    "vc_formula": (
        {"re_formula": "1", "vc_formula": {"h": "0 + C(week > 2)"}},
        _of_halves,
    ),
}


@pytest.mark.parametrize(
    "option",
    ["MMRM", *(pytest.param(o, marks=pytest.mark.slow) for o in [*OPTIONS][1:])],
)
def test_they_work_together_as_the_joint_distribution_says(option):
    whole, (keywords, covariance) = with_events(60), OPTIONS[option]
    whole["y"] += np.sin(3.0 * whole.id * (1 + (whole.week > 2)))
    res = fit(on_treatment(whole), **keywords)
    y = completed(res, whole, lambda rows: covariance(res, rows))
    delta = {"placebo": -1, "high": 2.5}
    last = whole.week.where(whole.on & whole.y.notna(), 0).groupby(whole.id)
    shifted = whole.y.isna() & (whole.week > last.transform("max"))
    y += (shifted * whole.arm.map(delta).fillna(0)).to_numpy().reshape(-1, 4)
    found = kept(res, whole[::-1], delta=delta)
    assert_allclose(found.estimate, by_hand.ancova(whole, y), atol=1e-7)


@pytest.mark.slow
def test_the_jackknife_repeats_all_of_it():
    def analysis(whole):
        res = fit(on_treatment(whole))
        cov = np.asarray(res.D).item() + res.scale * np.eye(4)
        y = completed(res, whole, lambda _: cov)
        y[:, -1] += 2 * (whole.y.isna() & (whole.arm == "placebo"))[3::4]
        return res, by_hand.ancova(whole, y, "base + site")[3::4]

    whole = with_events(24)
    # One site has a single subject, and so a column that their refit lacks.
    whole["site"] = np.where(whole.id == 103, "alone", whole.sex)
    each = [analysis(whole[whole.id != i])[1] for i in whole.id.unique()]
    res, more = analysis(whole)[0], {"covariates": ["base", "site"]}
    found = kept(res, whole, delta={"placebo": 2}, **more).xs(6, level="week")
    assert_allclose(found.se, np.sqrt(23 * np.var(each, axis=0)), rtol=1e-4)


@pytest.mark.slow
def test_subjects_who_were_never_seen_are_left_out_with_their_centre():
    def analysis(whole):
        formula = f"{FORMULA} + (1 | centre/id)"
        res = cm.mixedlm(formula, whole[whole.on], family="normal").fit()
        effects = res.outer_effects["centre"].iloc[:, 0]
        offset = effects.reindex(whole.centre[::4], fill_value=0).to_numpy()[:, None]
        cov = np.asarray(res.D).item() + res.scale * np.eye(4)
        y = completed(res, whole, lambda _: cov, offset=offset)
        return res, by_hand.ancova(whole, y)

    whole = with_events(38)
    centre = (whole.id - 101) // 6  # nobody was measured in the last
    y = (whole.y + 2 * np.sin(centre)).mask(whole.id.isin([103, 137, 138]))
    whole = whole.assign(centre=centre, y=y)
    res, wanted = analysis(whole)
    each = [analysis(whole[centre != c])[1] for c in range(7)]
    found = kept(res, whole)
    assert_allclose(found.estimate, wanted, atol=1e-6)
    assert_allclose(found.se, np.sqrt(6 * np.var(each, axis=0)), rtol=1e-3)


@pytest.mark.parametrize(
    "keywords",
    [
        {"family": "skew-t", "nu": 4.0},
        pytest.param({"family": "t", "strata": "sex"}, marks=pytest.mark.slow),
        pytest.param({"limits": (-2.0, None)}, marks=pytest.mark.slow),
    ],
    ids=["skew-t", "strata", "limits"],
)
def test_retrieved_values_are_conditioned_on_in_every_family(keywords):
    """At random, they are as the fit's own rows would be at the same parameters."""
    whole = with_events(24)
    whole.loc[whole.id == 109, "on"] = True
    res = fit(on_treatment(whole), **keywords)
    model = cm.mixedlm(
        FORMULA, whole.dropna(), groups="id", **{"family": "normal"} | keywords
    )
    same = model.fit(start_params=res.params, maxiter=0, reml=False)
    assert_allclose(same.params, res.params, atol=1e-9)
    y = same.predict(whole, random_effects=True)
    y[whole.y.notna()] = same.fittedvalues + same.resid
    wanted = by_hand.ancova(whole, y.to_numpy().reshape(-1, 4))
    found = table(res, data=whole, retrieved=True)
    assert_allclose(found.estimate, wanted, atol=2e-3 if "limits" in keywords else 1e-8)


@pytest.mark.slow
def test_each_subject_gets_their_own_assumption_in_a_skewed_family():
    """The estimate is linear in the completed values, so two halves sum to a whole."""
    whole = with_events(24).drop(columns="why")
    res = fit(on_treatment(whole), family="skew-t", nu=4.0, scale_formula="~arm")
    odd, pair = whole.id % 2 == 1, ("copy-reference", "copy-increments")
    mixed = [kept(res, whole.assign(why=np.where(at, *pair))) for at in (odd, ~odd)]
    plain = [kept(res, whole.assign(why=why)) for why in pair]
    assert_allclose(sum(mixed).estimate, sum(plain).estimate)
    assert not np.allclose(mixed[0].estimate, mixed[1].estimate)


@pytest.mark.parametrize(
    "keywords",
    [
        MMRM,
        *(
            pytest.param(own, marks=pytest.mark.slow)
            for own in (
                MMRM | {"strata": "arm"},
                LINES | {"scale_formula": "~base + arm", "weights": "w"},
                {"var_formula": "~t + arm", "cov_struct": cm.CAR1(), "time": "t"},
                {"cov_struct": cm.Toeplitz(), "time": "week", "re_formula": "0"},
                {"cov_struct": cm.AR(1), "time": "week", "var_groups": "arm"},
                OPTIONS["vc_formula"][0],
            )
        ),
    ],
)
def test_the_gaussian_batches_agree_with_the_general_route(keywords, monkeypatch):
    whole = with_events(48, ARMS[:2]).eval("w = 1 + t")
    # The general route fills a gap before retrieved values with one covariance.
    whole.loc[whole.id.isin([108, 114]), "why"] = "copy-reference"
    res = fit(on_treatment(whole), **keywords)
    monkeypatch.setattr(imputation, "_VALUES_AT_ONCE", 8000)
    monkeypatch.setattr(ByFamily, "__call__", None)
    quick = kept(res, whole)
    monkeypatch.undo()
    monkeypatch.setattr(ByPattern, "precisions", lambda *_: np.nan)
    assert_allclose(quick, kept(res, whole), rtol=1e-6)


def test_a_batch_holds_many_refits_and_bounded_memory(monkeypatch):
    shapes, complete = [], Imputer.complete

    def watched(self, params):
        shapes.append((y := complete(self, params)).shape)
        return y

    monkeypatch.setattr(Imputer, "complete", watched)
    res = fit(whole_trial(1200).dropna())
    res._cache["leave_one_out"] = [res._fitted.fit.params] * 1200
    res.dropout_sensitivity(*COLUMNS)
    assert len(shapes) < 30
    assert max(map(np.prod, shapes)) < 5e6


@pytest.fixture(scope="module")
def whole():
    return with_events().eval("y = y - 3 * t * (arm != 'placebo')").drop(columns="on")


@pytest.fixture(scope="module")
def res(whole):
    return fit(whole.dropna())


@pytest.fixture(scope="module")
def found(res):
    return res.dropout_sensitivity(*COLUMNS, "why", {"placebo": -1, "drug": 2})


def test_assumptions_may_be_a_column_a_series_or_a_dict(res, whole):
    wanted, why = table(res, "why"), whole.groupby("id").why.first()
    left = whole.id[whole.y.isna() & (whole.week == 6) & (whole.arm != "placebo")]
    for assume in (
        why[::-1],
        why.rename(str),
        dict(why[left]),
        whole.set_index("id").why,
    ):
        assert_allclose(table(res, assume), wanted)
    later = whole.assign(reason=whole.why.where(whole.index.isin(left.index), ""))
    assert_allclose(table(res, "reason", data=later), wanted)
    same = dict.fromkeys(why.index, "copy-reference")
    assert_allclose(table(res, same), table(res, "copy-reference"))


def test_the_table_says_what_was_assumed(found, whole):
    assert found.assume.equals(whole.groupby("id").why.first().rename_axis(None))
    assert found.delta == {"drug": 2, "high": 0, "placebo": -1}
    left = whole[whole.y.isna() & (whole.week == 6) & (whole.arm != "placebo")]
    said = " ".join(repr(pickle.loads(pickle.dumps(found))).split())
    assert f"missing at random for {(left.why == 'mar').sum()}" in said
    assert "2 in drug, 0 in high, -1 in placebo" in said


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: {"assume": {102: "j2r"}}, "subject 102 must be one of .*'j2r'"),
        (lambda d: {"assume": {102: "mar"}}, r"no assumption for the subject\(s\) 115"),
        (lambda d: {"assume": d.why}, "names 0, 1.* indexed by the subjects"),
        (lambda d: {"assume": list(d.why)}, "mapping from subject .* not a list"),
        (lambda d: {"assume": "sex"}, "subject 101 must be one of"),
        (
            lambda d: {"assume": "why", "data": d.assign(why="mar")},
            "subject 104 has two assumptions",
        ),
        (lambda d: {"delta": {"low": 1}}, "'low', which is no arm.*'high', 'placebo'"),
        (lambda d: {"delta": {"drug": [1, 2]}}, r"delta\['drug'\] must be a finite"),
        (lambda d: {"retrieved": "yes"}, "retrieved must be"),
        (lambda d: {"retrieved": True}, "needs data= with the values of y"),
        (lambda d: {"retrieved": True, "data": d.drop(columns="y")}, "needs data="),
        (
            lambda d: {"retrieved": True, "data": d.fillna(np.inf)},
            "finite.* subject 102",
        ),
    ],
)
def test_bad_input_is_named(res, whole, change, message):
    with pytest.raises(ValueError, match=message):
        res.dropout_sensitivity(*COLUMNS, **change(whole))


def test_one_delta_is_the_same_for_each_treated_arm(found):
    each = found.summary_frame(delta={"drug": 1.5, "high": 1.5})
    assert_allclose(each, found.summary_frame(delta=1.5))
    assert_allclose(
        found.summary_frame(delta=pd.Series(found.delta)), found.summary_frame()
    )
    assert len(found.summary_frame(delta=pd.Series([1.0, 2.0]))) == 2 * len(each)


@pytest.mark.parametrize("week", [4, 6])
def test_the_tipping_point_at_any_visit_keeps_the_references_delta(found, week):
    for arm, point in found.tipping_point(visit=week).items():
        delta = {"drug": point, "high": point, "placebo": -1}
        assert_allclose(found.summary_frame(delta=delta).pvalue[arm, week], 0.05)
    lines = found.plot(visit=week).axes[0].lines
    marks = [line.get_xdata()[0] for line in lines if line.get_gid() == "tipping_point"]
    assert_allclose(marks, found.tipping_point(visit=week))
    plt.close("all")
    for method in (found.tipping_point, found.plot):
        with pytest.raises(ValueError, match=r"no visit. The visits in .* 1, 2, 4, 6"):
            method(visit=3)


def test_the_map_outlines_where_each_arm_stops_being_significant(found):
    panels = found.plot(alpha=0.02, visit=4, both=True).axes[:2]
    for arm, ax in zip(ARMS[1:], panels, strict=True):
        assert ax.get_title() == f"{arm} minus placebo at week 4"
        (border,) = (own for own in ax.collections if 1.5 in own.get_linewidth())
        for x, y in border.get_paths()[0].vertices[::20]:
            at = found.summary_frame(delta={"drug": x, "high": x, "placebo": y})
            assert_allclose(at.pvalue[arm, 4], 0.02, rtol=0.02)
    ax = found.plot({"drug": [0, 3], "placebo": [-2, 1]}, both=True).axes[0]
    assert (ax.get_xlim(), ax.get_ylim()) == ((0, 3), (-2, 1))
    plt.close("all")


def test_an_earlier_releases_analysis_lacks_only_the_delta_by_arm(res):
    found = res.dropout_sensitivity(*COLUMNS)
    old = replace(found, _estimate=found._estimate[:2], _cov=found._cov[:2, :2])
    assert_allclose(old.tipping_point(visit=4), found.tipping_point(visit=4))
    with pytest.raises(ValueError, match="earlier release"):
        old.plot(both=True)
