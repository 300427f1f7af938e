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
