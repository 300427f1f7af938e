"""The regions hold what they say, and are the smallest that do."""

import numpy as np
import pytest
from matplotlib.path import Path
from scipy import stats

import cfst_mixed as cm
from cfst_mixed.plots.effect_density import PROBABILITIES, regions

D, DELTA = np.array([[0.5, -0.2], [-0.2, 0.5]]), np.array([[0.6, 1.5], [-1.0, 3.0]])
ERROR = 0.012  # three standard errors of the two samples together


@pytest.mark.slow
@pytest.mark.parametrize(
    "law",
    [
        cm.cfust([1, -2], D, DELTA, 5),
        cm.cfust([1, -2], D, DELTA, 1.1),
        cm.cfusn([1, -2], D, DELTA[:, 0]),
        cm.cfust([0, 0], [[1, 2], [2, 4]], DELTA[:, 0], 2),
        cm.cfust([0, 0], 0, DELTA, 4),
        cm.cfust([0, 0], D, DELTA, 4).affine(np.diag([1e8, 1e-8])),
        cm.cfust([0, 0], D, DELTA, 4).affine([[1, -2020], [0, 1]]),
    ],
    ids=["plain", "no variance", "normal", "singular D", "no D", "units", "years"],
)
def test_contours_enclose_their_probabilities(law):
    draws = law.rvs(60_000, rng=1)
    unit = np.abs(draws).mean(axis=0)
    shares = [Path(e / unit).contains_points(draws / unit).mean() for e in regions(law)]
    assert shares == pytest.approx(PROBABILITIES, abs=ERROR)


def test_normal_contours_are_the_known_ellipses():
    edges = regions(cm.cfusn([1, -2], D, [0, 0])) - [1, -2]
    distance = np.einsum("kni,ij,knj->kn", edges, np.linalg.inv(D), edges)
    assert np.ptp(distance, axis=1).max() < 0.01
    assert stats.chi2.cdf(distance[:, 0], 2) == pytest.approx(PROBABILITIES, abs=ERROR)


def test_without_d_the_contours_follow_the_walls_of_the_cone():
    along = np.linalg.solve(DELTA, regions(cm.cfust([0, 0], 0, DELTA, 4))[0].T)
    assert along.min() > -1e-12
    assert ((along < 1e-3).sum(axis=1) > 50).all()
    assert np.abs(along).sum(axis=0).min() < 0.02  # the apex


@pytest.mark.parametrize("direction", [[1.0], [1, -3], [0, 2], [1e-8, 1e8]])
def test_a_law_on_a_line_gets_intervals(direction):
    half_t = cm.cfust(0, 0, 1, 3).affine(np.c_[direction])
    for ends, share in zip(regions(half_t), PROBABILITIES, strict=True):
        along = ends[:, -1] / direction[-1]
        assert ends == pytest.approx(np.outer(along, direction))
        assert along.min() == pytest.approx(0, abs=1e-3)
        assert 2 * stats.t.cdf(along.max(), 3) - 1 == pytest.approx(share, abs=ERROR)


def test_a_point_is_its_own_region():
    assert regions(cm.cfusn([1, 2], 0, [0, 0])).tolist() == [[[1, 2]]] * 3
