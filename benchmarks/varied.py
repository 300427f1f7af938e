"""Varied simulated problems, for testing the search."""

import numpy as np
import pandas as pd


def problem(seed):
    """Return (data, keywords for mixedlm, a description) for one seed."""
    rng = np.random.default_rng([20211, seed])
    q = int(rng.integers(1, 4))
    groups = int(np.exp(rng.uniform(np.log(20), np.log(500))))
    visits = int(rng.integers(q + 2, 10))
    nu = float(rng.choice([1.5, 2.5, 4, 8, 20, np.inf]))
    strength = float(rng.choice([0, 0.5, 1.5, 4]))
    r = int(rng.integers(1, q + 1))
    root = rng.normal(size=(q, q)) * rng.choice([0.2, 0.6, 1.2])
    Delta = strength * rng.normal(size=(q, r))
    stretch = 1.0 if np.isinf(nu) else rng.gamma(nu / 2, 2 / nu, (groups, 1)) ** -0.5
    b = rng.normal(size=(groups, q)) @ root.T
    b = (b + np.abs(rng.normal(size=(groups, r))) @ Delta.T) * stretch
    t = np.linspace(0, 2, visits) + rng.choice([0, 0.1]) * rng.normal(
        size=(groups, visits)
    )
    arm = rng.integers(0, 2, (groups, 1)) + 0 * t
    y = 1 + t + 0.5 * arm + sum(b[:, [j]] * t**j for j in range(q))
    y += rng.choice([0.3, 1.0]) * stretch * rng.normal(size=t.shape)
    last = np.where(
        rng.random(groups) < rng.choice([0, 0.5]),
        rng.integers(0, visits, groups),
        visits,
    )
    seen = np.arange(visits) <= last[:, None]
    data = pd.DataFrame(
        {"id": np.nonzero(seen)[0], "t": t[seen], "arm": arm[seen], "y": y[seen]}
    )
    effects = ["1", "1 + t", "1 + t + I(t**2)"][q - 1]
    formula = "y ~ t + arm" + " + I(t**2)" * (q == 3)
    keywords = {"formula": formula, "groups": "id", "re_formula": effects}
    return data, keywords, {"q": q, "groups": groups, "nu": nu, "skew": strength}
