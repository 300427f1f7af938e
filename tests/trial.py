"""A small simulated trial with columns of every kind, and short ways to fit it."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import cfst_mixed as cm

FAMILIES = ("skew-t", "skew-normal", "t", "normal")


def trial(n_groups=30, seed=0):
    """Return six visits for each group, with skewed effects and a nested side."""
    rng = np.random.default_rng(seed)
    group, visit = np.divmod(np.arange(6 * n_groups), 6)
    b = rng.normal(size=(n_groups, 2)) + rng.exponential(size=(n_groups, 2))
    side = rng.normal(size=(n_groups, 2))[group, visit % 2]
    x, w = (visit - 2.5) / 2, rng.normal(size=len(group))
    noise = 0.5 * (side + rng.standard_t(8, len(group)))
    return pd.DataFrame(
        {
            "id": group + 1,
            "visit": visit,
            "x": x,
            "w": w,
            "arm": np.array(["a", "b", "c"])[group % 3],
            "dose": group % 4,
            "flag": w > 0.3,
            "side": np.array(["left", "right"])[visit % 2],
            "y": b[group, 0] + b[group, 1] * x + 0.5 * w + group % 3 + noise,
        }
    )


def with_gaps(data, name, rows=(3, 50, 51)):
    """Return a copy with a column missing at these positions."""
    return data.assign(**{name: data[name].mask(np.isin(range(len(data)), rows))})


def model(data, formula="y ~ x + w", **keywords):
    """Return a model that is quick to fit: Gaussian, unless told otherwise."""
    defaults = {"groups": "id", "family": "normal", "eval_env": 1}
    return cm.mixedlm(formula, data, **defaults | keywords)


def fit(data, formula="y ~ x + w", cov_type="auto", **keywords):
    """Fit `model`."""
    return model(data, formula, **{"eval_env": 2} | keywords).fit(cov_type=cov_type)


def assert_same_fit(found, expected):
    """Check the numbers of two fits, whatever their labels."""
    assert found.converged
    assert found.nobs == expected.nobs
    assert_allclose(found.llf, expected.llf, rtol=1e-9)
    assert_allclose(found.params, expected.params, rtol=1e-4, atol=1e-5)
    assert_allclose(found.bse_fe, expected.bse_fe, rtol=1e-4)


def assert_same_design(found, expected):
    """Check that two models hold the same rows under the same names."""
    assert found.exog_names == expected.exog_names
    assert found.group_labels == expected.group_labels
    assert found.row_indices == expected.row_indices
    for name in ("endog", "exog", "exog_re"):
        assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-13)
