"""The transformation of the response is read from the formula."""

import numpy as np
import pytest
from numpy import log, sqrt  # noqa: F401 (the formulas use them)

import cfst_mixed as cm
from cfst_mixed.fitted.transformation import find_transformation, require_transformation

DATA = cm.datasets.study1(rng=0).iloc[:60]
DATA = DATA.assign(y=np.exp(DATA.y / 10) + 1, base=2 + np.arange(60) % 3)
DATA["yield"] = DATA["a b"] = DATA.y
power = 0.3


def log2(y):
    return np.log(y)


def design_of(response):
    return cm.mixedlm(f"{response} ~ x", DATA, groups="id")._definition.design


@pytest.mark.parametrize(
    ("written", "kind", "response"),
    [
        ("y", "identity", "y"),
        ("np.log(y)", "log", "y"),
        ("log(y)", "log", "y"),
        ("np.log2(y)", "log", "y"),
        ("np.log10(yield)", "log", "yield"),
        ("np.log1p(Q('a b'))", "log", "a b"),
        ("np.log(y + 0.5)", "log", "y"),
        ("np.log(1 + y.astype(float))", "log", "y"),
        ("I(np.log(y - 1) / np.log(3))", "log", "y"),
        ("I(100 * np.log(y))", "log", "y"),
        ("np.emath.logn(3, y)", "log", "y"),
        ("np.log(y / base)", "log", "y / base"),
        ("sqrt(y)", "sqrt", "y"),
        ("I(2 * np.sqrt(y + 3 / 8))", "sqrt", "y"),
        ("I(y ** 0.5)", "sqrt", "y"),
        ("np.power(y, 1 / 2)", "sqrt", "y"),
    ],
)
def test_a_known_transformation_is_undone(written, kind, response):
    design = design_of(written)
    found, z = find_transformation(design), design.rows.y
    assert (found.kind, found.response) == (kind, response)
    y = DATA.y / (DATA.base if "base" in written else 1)
    np.testing.assert_allclose(found.inverse(z), y)
    np.testing.assert_allclose(found.apply(y), z)
    slope = (found.apply(y + 1e-6) - found.apply(y - 1e-6)) / 2e-6
    np.testing.assert_allclose(found.log_jacobian(z), np.log(slope), atol=1e-6)
    np.testing.assert_allclose(found.inverse_derivative(z), 1 / slope, rtol=1e-6)


@pytest.mark.parametrize("written", ["I(y - base)", "I(y / 10)", "I(y / base ** 2)"])
def test_arithmetic_on_columns_is_the_response_itself(written):
    found = find_transformation(design_of(written))
    assert (found.kind, found.response) == ("identity", written)


@pytest.mark.parametrize(
    "written",
    [
        *("I(1 / y)", "I(y**2)", "I(y * y)", "np.exp(y)", "np.cbrt(y)", "scale(y)"),
        *("np.log(np.log(y))", "np.log(y / (1 + y))", "I(-np.log(y))", "I(y**power)"),
        *("np.log(y + power)", "log2(y)", "I(np.log(y) - np.log(base))"),
    ],
)
def test_any_other_transformation_is_refused_by_name(written):
    with pytest.raises(ValueError, match="cannot undo") as caught:
        require_transformation(design_of(written), "This", "Do without.")
    assert written.replace(" ", "") in str(caught.value).replace(" ", "")
