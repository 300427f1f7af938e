"""The batched algebra against NumPy, one matrix at a time."""

from fractions import Fraction
from math import log

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import sqrtm

from cfst_mixed.core.numerics import linalg
from cfst_mixed.core.numerics.linalg import triangle


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_products(rng):
    a, b = rng.normal(size=(2, 3, 5)), rng.normal(size=(3, 4, 5))
    u, v = rng.normal(size=(2, 3, 5))
    for g in range(5):
        assert_allclose(linalg.mm(a, b)[..., g], a[..., g] @ b[..., g])
        assert_allclose(linalg.mm(a[..., :1], b)[..., g], a[..., 0] @ b[..., g])
        assert_allclose(linalg.mv(a, v)[:, g], a[..., g] @ v[:, g])
        assert_allclose(linalg.dot(u, v)[g], u[:, g] @ v[:, g])
        assert_allclose(linalg.outer(u, v)[..., g], np.outer(u[:, g], v[:, g]))
        assert_allclose(linalg.over_rows(a, v)[:, g], a[..., g] @ v[:, g])
        assert_array_equal(linalg.transpose(a)[..., g], a[..., g].T)
    assert_array_equal(linalg.flip(a)[1], a[1].T)


def test_diagonal_writes_through():
    a = np.zeros((3, 3, 2))
    linalg.diagonal(a)[...] = [1, 2]
    assert_array_equal(a[..., 1], 2 * np.eye(3))


@pytest.mark.parametrize(("k", "j"), [(1, 1), (2, 4), (4, 2), (3, 0), (0, 2)])
@pytest.mark.parametrize("signed", [False, True])
def test_ridge_factor_is_the_cholesky_factor(rng, k, j, signed):
    a = rng.uniform(-1, 1, (k, j, 3)) * (0.4 if signed else 3)
    sign = (-1.0) ** np.arange(1, j + 1) if signed else np.ones(j)
    inverse, solved, logdet = linalg.ridge_factor(a, sign[:, None] if signed else None)
    for g in range(3):
        root = np.linalg.cholesky(np.eye(k) + a[..., g] * sign @ a[..., g].T)
        assert_allclose(inverse[..., g] @ root, np.eye(k), atol=1e-13)
        assert_allclose(root @ solved[..., g], a[..., g], atol=1e-13)
        assert logdet[g] == pytest.approx(np.log(np.diag(root)).sum(), abs=1e-13)


def test_ridge_factor_keeps_its_digits_where_the_product_loses_the_identity():
    a = np.array([3e8, 7e8])
    exact = log(1 + sum(Fraction(v) ** 2 for v in a)) / 2
    assert linalg.ridge_factor(a[:, None, None])[2][0] == pytest.approx(exact, abs=1e-9)


def test_group_qr_matches_numpy(rng):
    columns = rng.normal(size=(3, 2, 6, 4))
    before = columns.copy()
    basis, upper = linalg.group_qr(columns)
    assert_array_equal(columns, before)
    for b, g in np.ndindex(2, 4):
        q, r = np.linalg.qr(columns[:, b, :, g].T)
        sign = np.sign(np.diag(r))
        assert_allclose(basis[:, b, :, g].T, q * sign, atol=1e-13)
        assert_allclose(upper[:, :, b, g], r * sign[:, None], atol=1e-13)


@pytest.mark.parametrize(
    ("matrix", "kept"),
    [
        ([[1, 0.3, 2], [1, 0.3, 5], [1, 0.3, 4]], [1, 0, 1]),
        ([[1, 0.7, 0.49]], [1, 0, 0]),
        ([[0, 1], [0, 2]], [0, 1]),
    ],
    ids=["collinear", "one row", "zero column"],
)
def test_group_qr_drops_columns_that_add_nothing(matrix, kept):
    matrix = np.array(matrix, float)
    basis, upper = linalg.group_qr(matrix.T[:, None, :, None])
    q, r = basis[:, 0, :, 0].T, upper[:, :, 0, 0]
    assert_allclose(q @ r, matrix, atol=1e-14)
    assert_allclose(q.T @ q, np.diag(kept), atol=1e-14)
    assert not r[np.equal(kept, 0)].any()


def test_symmetric_root(rng):
    a = rng.normal(size=(3, 5))
    roots = linalg.symmetric_root(np.array([a @ a.T, np.diag([4, 0, -1e-17])]))
    assert_allclose(roots, [sqrtm(a @ a.T), np.diag([2, 0, 0])], atol=1e-13)


def test_each_marks_only_the_members_that_fail():
    roots = linalg.each(np.linalg.cholesky, np.multiply.outer([4, -1, 9], np.eye(2)))
    assert_array_equal(roots, np.multiply.outer([2, np.nan, 3], np.eye(2)))


@pytest.mark.parametrize("collinear", [False, True])
def test_the_triangle_of_a_wide_matrix_is_that_of_its_qr(collinear):
    matrix = np.random.default_rng(0).normal(size=(400, 120)) * np.logspace(-5, 5, 120)
    if collinear:
        matrix[:, -1] = 1e5 * matrix[:, 60] + 1e-9 * matrix[:, -1]
    expected = np.abs(np.diag(np.linalg.qr(matrix, "r")))
    np.testing.assert_allclose(np.diag(triangle(matrix)), expected, rtol=1e-5)
