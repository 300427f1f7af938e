"""The picture of the random effects."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.path import Path
from scipy import stats

from tests.cases import Case
from tests.plots.drawn import drawn, words


@pytest.mark.parametrize("q", [2, 3])
def test_each_pair_has_its_estimates_and_its_own_contours(q):
    res = Case(q=q).at()
    (ax,) = res.plot_random_effects().axes
    estimates = res.random_effects_frame.to_numpy()
    draws = res.re_distribution.rvs(20_000, rng=1)
    pairs = [[0, 1], [0, 2], [1, 2]][: 2 * q - 3]
    for panel, pair in zip(ax.child_axes or [ax], pairs, strict=True):
        assert drawn(panel, "data")[0] == pytest.approx(estimates[:, pair])
        edges = drawn(panel, "region")
        shares = [Path(edge).contains_points(draws[:, pair]).mean() for edge in edges]
        assert shares == pytest.approx([0.5, 0.8, 0.95], abs=0.015)
        assert panel.viewLim.count_contains(edges[-1]) == len(edges[-1])


def test_one_effect_has_a_density_over_a_histogram():
    case = Case("t", q=1, repeats=5)
    res = case.at()
    (ax,) = res.plot_random_effects().axes
    x, density = drawn(ax, "density")[0].T
    assert density == pytest.approx(stats.t.pdf(x, 5, 0, case.truth["D"][0, 0] ** 0.5))
    heights, edges, _ = ax.patches[0].get_data()
    expected = np.histogram(res.random_effects_frame, edges, density=True)[0]
    assert heights == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("q", "D", "Delta", "said"),
    [
        (1, [[0]], [[0]], "one point"),
        (2, np.zeros((2, 2)), np.zeros((2, 2)), "one point"),
        (2, [[1, 0.3], [0.3, 0.09]], [[2, 0], [0.6, 0]], "on a line"),
        (2, [[0, 0], [0, 1]], [[0, 0], [1, 2]], "on a line"),
        (3, np.diag([1, 0, 0]), np.zeros((3, 2)), "on a line"),
    ],
)
def test_a_law_without_a_density_is_drawn_and_explained(q, D, Delta, said):
    fig = Case(q=q).at(D=D, Delta=Delta).plot_random_effects()
    fig.canvas.draw()
    assert said in words(fig)


@pytest.mark.parametrize("q", [1, 2])
def test_a_far_group_is_counted_and_leaves_the_view_alone(q):
    case = Case(q=q)
    data = case.data.assign(y=case.data["y"] + 1e6 * (case.data["id"] == 0))
    fig = case.build(data).fit(case.pack(), maxiter=0).plot_random_effects()
    assert "1 of 8 groups" in words(fig)
    assert np.abs(fig.axes[0].get_xlim()).max() < 100


def test_shared_axes_hold_both_pictures():
    case, (_, (left, right)) = Case(), plt.subplots(1, 2, sharex=True, sharey=True)
    case.at(D=100 * case.truth["D"]).plot_random_effects(left)
    case.at().plot_random_effects(right)
    widest = drawn(left, "region")[-1]
    assert right.viewLim.count_contains(widest) == len(widest)


def test_variance_components_alone_leave_a_message():
    assert "no effects" in words(Case(q=0, components=True).at().plot_random_effects())
