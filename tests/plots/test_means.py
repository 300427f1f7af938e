"""The figure of marginal means shows the numbers of their table."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

from ..trial import fit, trial

DATA = trial().assign(arm=lambda d: d.arm.map({"a": "_a", "b": "$b^$", "c": "c"}))


@pytest.fixture(scope="module")
def res():
    return fit(DATA, "y ~ arm * C(visit) + w")


def test_each_arm_is_a_line_over_the_visits(res):
    means = res.marginal_means("arm", by="visit")
    figure, table = means.plot(alpha=0.1), means.summary_frame(0.1)
    figure.canvas.draw()
    (ax,) = figure.axes
    arms = [text.get_text().strip() for text in ax.get_legend().get_texts()]
    assert arms == ["$b^$", "_a", "c"]
    for arm, line, bars in zip(arms, ax.lines, ax.collections, strict=True):
        own = table.xs(arm, level="arm")
        assert_allclose(line.get_ydata(), own["mean"])
        assert_allclose(line.get_xdata(), own.index, atol=0.25)
        assert_allclose(np.array(bars.get_segments())[..., 1], own[["lower", "upper"]])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("visit", "Mean of y")


@pytest.mark.parametrize("factors", ["arm", None, "w"])
def test_one_series_on_the_callers_axes(res, factors):
    figure, ax = plt.subplots()
    means = res.marginal_means(factors, at={"w": np.linspace(-1, 1, 40)})
    assert means.plot(ax=ax) is figure
    figure.canvas.draw()
    assert_allclose(ax.lines[0].get_ydata(), means.summary_frame()["mean"])
    assert ax.get_legend() is None


def test_too_many_series(res):
    with pytest.raises(ValueError, match="limit is 30"):
        res.marginal_means("w", "arm", {"w": range(40)}).plot()


def part(ax, gid):
    return [artist for artist in ax.get_children() if artist.get_gid() == gid]


def test_a_forest_plot_has_a_line_for_each_contrast(res):
    means = res.marginal_means("arm", by="visit", at={"visit": [1, 5]})
    figure = means.plot_contrasts("control", equivalence=(-1, 2))
    table = means.contrast("control", equivalence=(-1, 2))
    figure.canvas.draw()
    (ax,) = figure.axes
    (points,), (bars,) = part(ax, "estimate"), part(ax, "interval")
    assert_allclose(points.get_xdata(), table.estimate)
    assert_allclose(np.array(bars.get_segments())[..., 0], table[["lower", "upper"]])
    ticks = np.array([tick.get_text() for tick in ax.get_yticklabels()])
    assert list(ticks[points.get_ydata()]) == list(table.index.get_level_values(1))
    assert list(ticks[[0, 3]]) == ["visit = 1", "visit = 5"]
    assert sorted(line.get_xdata()[0] for line in part(ax, "null")) == [-1, 2]


@pytest.mark.slow
def test_one_sided_ratios_have_a_log_axis_and_arrows():
    res = fit(DATA.assign(y=np.exp(DATA.y)), "np.log(y) ~ arm")
    means, (figure, ax) = res.marginal_means("arm", scale="response"), plt.subplots()
    assert means.plot_contrasts(adjust="holm", alternative="smaller", ax=ax) is figure
    figure.canvas.draw()
    assert ax.get_xscale() == "log"
    left, right = part(ax, "open")
    assert_allclose(left.get_xdata(), [ax.get_xlim()[0]] * 3)
    assert len(right.get_xdata()) == 0


def test_quantiles_and_probabilities_share_the_figure(res):
    shares = res.marginal_probabilities("arm", above=1, by="visit")
    (ax,) = shares.plot().axes
    table = shares.summary_frame().xs("c", level="arm")
    assert_allclose(ax.lines[-1].get_ydata(), table.probability)
    assert ax.get_ylabel() == "Probability that y is above 1"
    assert res.marginal_quantiles("arm", [0.1, 0.9]).plot().axes[0].get_xlabel() == "q"


def column(ax, heading):
    """Return the texts that stand below a heading, from the top."""
    (top,) = [own for own in ax.texts if own.get_text().replace("\n", " ") == heading]
    below = [own for own in ax.texts if own.get_transform() is top.get_transform()]
    return [own.get_text() for own in below[1:]]


@pytest.mark.slow
def test_a_subgroup_analysis_shows_counts_figures_and_the_interaction():
    data = DATA[DATA.id > 4].assign(sex=lambda d: np.where(d.id % 5 < 2, "F", "M"))
    res = fit(data, "y ~ arm * sex + x")
    means = res.marginal_means("arm", by="sex")
    (ax,) = means.plot_contrasts("control", control="c").axes
    n = data.groupby(["arm", "sex"]).id.nunique().astype(str)
    assert column(ax, "c n") == [n["c", "F"]] * 2 + [n["c", "M"]] * 2
    assert column(ax, "_a n") == ["", n["_a", "F"], "", n["_a", "M"]]
    table = means.contrast("control", control="c")
    assert column(ax, "Estimate (95% interval)") == [
        f"{row.estimate:.2f} ({row.lower:.2f} to {row.upper:.2f})"
        for row in table.itertuples()
    ]
    assert column(ax, "p for interaction") == [f"{res.anova().pvalue['arm:sex']:.3f}"]


def test_the_interaction_is_on_the_scale_of_the_figure(res):
    at = {"visit": [0, 5], "arm": ["c", "_a"]}
    shares = res.marginal_probabilities("arm", above=[0, 2], by="visit", at=at)
    (ax,) = shares.plot_contrasts(effect="ratio", alternative="larger").axes
    expected = shares.contrast(across="control", effect="ratio").pvalue
    assert column(ax, "p for interaction") == [f"{p:.3f}" for p in expected]
    assert column(ax, "Ratio (one-sided 95% interval)")[0].endswith(" to ∞)")
    (ax,) = (
        fit(DATA, "y ~ arm + side").marginal_means("arm", "side").plot_contrasts().axes
    )
    assert column(ax, "p for interaction") == ["no test"]


def test_many_arms_share_two_columns_of_counts():
    data = DATA.assign(arm=DATA.id % 7)
    (ax,) = (
        fit(data, "y ~ C(arm)")
        .marginal_means("arm")
        .plot_contrasts("consecutive", "none")
        .axes
    )
    n = list(data.groupby("arm").id.nunique().astype(str))
    assert (column(ax, "First n"), column(ax, "Second n")) == (n[1:], n[:-1])


@pytest.mark.slow
@pytest.mark.parametrize("width", [None, 3, 9])
def test_the_columns_neither_overlap_nor_leave_the_figure(width):
    long = {"c": "200 mg twice a day, with the standard of care"} if not width else {}
    res = fit(DATA.replace({"arm": long}), "y ~ arm * side")
    ax = width and plt.subplots(figsize=(width, 4))[1]
    figure = res.marginal_means("arm", "side").plot_contrasts("control", "none", ax=ax)
    figure.canvas.draw()
    (ax,) = figure.axes
    cells = [own for own in ax.texts if own.get_text() and own.get_gid() != "note"]
    assert bool(cells) == (width != 3)
    boxes = [own.get_window_extent() for own in cells + ax.get_yticklabels()]
    for box in boxes * bool(cells):
        assert figure.bbox.containsx(box.x0)
        assert figure.bbox.containsx(box.x1)
        assert box.count_overlaps([*boxes, ax.bbox]) == 1
