"""The law of the Mahalanobis distance, against closed forms and simulation."""

import numpy as np
import pytest
from scipy import integrate, stats

from cfst_mixed.core.conditional.distance import survival, upper_point


def groups(A, nu, count):
    """Return the arguments for groups with y = A |X0| + X1."""
    n, r = A.shape
    return (
        np.full(count, n),
        nu,
        np.tile(np.linalg.inv(np.eye(r) + A.T @ A), (count, 1, 1)),
    )


@pytest.mark.slow
@pytest.mark.parametrize("nu", [1.1, 4.0, np.inf])
@pytest.mark.parametrize(("n", "r"), [(1, 2), (2, 2), (2, 3), (1, 4), (3, 4), (9, 2)])
def test_simulated_distances_pass_each_point_as_often_as_it_says(n, r, nu):
    rng, count = np.random.default_rng(n + r), 100_000
    A = 3 * (rng.normal(size=(n, 1)) + 0.4 * rng.normal(size=(n, r)))
    A[:, -1] *= (-1) ** n
    y = np.abs(rng.normal(size=(count, r))) @ A.T + rng.normal(size=(count, n))
    d = (y @ np.linalg.inv(np.eye(n) + A @ A.T) * y).sum(axis=1)
    d *= 1 if np.isinf(nu) else nu / rng.chisquare(nu, count)
    for alpha in (0.9, 0.5, 0.05, 0.002):
        share = (d > upper_point(alpha, *groups(A, nu, 1))).mean()
        assert share == pytest.approx(
            alpha, abs=4 * np.sqrt(alpha * (1 - alpha) / count)
        )


@pytest.mark.parametrize("nu", [1.5, 6.0, np.inf])
def test_the_sum_of_two_half_normals_has_its_closed_form(nu):
    # Turned by 45 degrees, (|X1| + |X2|) / √2 is the larger of two half-normals.
    def normal(x):
        tail = 2 * stats.norm.sf(np.sqrt(x))
        return tail * (2 - tail)

    def mixed(x):
        density = stats.gamma(nu / 2, scale=2 / nu).pdf
        return integrate.quad(lambda v: normal(v) * density(v / x) / x, 0, 200)[0]

    x = np.array([0.5, 1.0, 4.0, 30.0, 400.0])
    expected = normal(x) if np.isinf(nu) else [mixed(each) for each in x]
    found = survival(x, *groups(np.full((1, 2), 1e5), nu, len(x)))
    np.testing.assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.parametrize("r", [0, 1, 2, 3, 4])
def test_orthogonal_columns_leave_the_f_law(r):
    x, A = np.array([0.1, 5.0, 300.0]), 2 * np.eye(5, r)
    assert survival(x, *groups(A, 3.0, 3)) == pytest.approx(stats.f.sf(x / 5, 5, 3))


@pytest.mark.slow
@pytest.mark.parametrize("nu", [1.01, 5.0, 9e6, np.inf])
def test_upper_points_invert_the_tail_for_each_group(nu):
    rng = np.random.default_rng(0)
    n = rng.choice([1, 2, 7, 20_000], 2500)
    A = rng.normal(size=(len(n), 2, 2)) * 10 ** rng.uniform(-2, 2, (len(n), 1, 1))
    A[n == 1, 1] = 0
    Lambda = np.linalg.inv(np.eye(2) + A.transpose(0, 2, 1) @ A)
    for alpha in (0.99, 1e-6):
        x = upper_point(alpha, n, nu, Lambda)
        np.testing.assert_allclose(survival(x, n, nu, Lambda), alpha, rtol=1e-4)


@pytest.mark.parametrize("nu", [2.0, np.inf])
def test_the_ends_of_the_range(nu):
    found = survival(np.array([0, 1e-30, 1e30, 1e300]), *groups(np.ones((1, 2)), nu, 4))
    assert found == pytest.approx([1, 1, 0, 0])
