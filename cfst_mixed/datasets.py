"""Simulators of the paper's designs. All data made here is simulated."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from .core.numerics.families import centring, draw_mixing
from .core.numerics.linalg import Array

__all__ = ["illustration", "schizophrenia_simulated", "study1", "study2", "true_params"]

Seed = int | np.random.Generator | None

_D = [[0.5, -0.2], [-0.2, 0.5]]
_SCENARIOS = {
    "a": [[0.6, 1.5], [-1.0, 3.0]],
    "b": [[1.7, 0.7], [3.9, -0.8]],
    "c": [[2.0, 0.0], [0.0, -2.0]],
    "d": [[2.0, 0.0], [-2.0, 0.0]],
}
_PARAMS: dict[str, dict[str, Any]] = {
    "study1": {
        "beta": [1.0, 3.0],
        "sigma2": 0.25,
        "D": _D,
        # The paper's text prints the transpose; its table and location imply this.
        "Delta": _SCENARIOS["a"],
        "nu": 5.0,
    },
    "study2": {
        "beta": [2.7, -1.0, 6.8],
        "sigma2": 0.21,
        "D": [[0.1, -0.1], [-0.1, 0.5]],
        "Delta": _SCENARIOS["b"],
        "nu": 5.0,
    },
    "schizophrenia_simulated": {
        "beta": [2.658, -1.316, 6.712, -0.247, -0.099],
        "sigma2": 0.199,
        "D": [[0.061, -0.092], [-0.092, 0.560]],
        "Delta": [[1.562, 0.586], [3.324, -0.852]],
        "nu": 4.0,
    },
    **{
        f"illustration-{scenario}": {"D": _D, "Delta": Delta, "nu": 10.0}
        for scenario, Delta in _SCENARIOS.items()
    },
}


def true_params(name: str) -> dict[str, Any]:
    """Return the parameters that a simulator draws from.

    Parameters
    ----------
    name : str
        ``"study1"``, ``"study2"``, ``"schizophrenia_simulated"``, or
        ``"illustration-a"`` to ``"illustration-d"``.

    Returns
    -------
    dict
        New arrays ``beta``, ``D`` and ``Delta``, and the numbers ``sigma2`` and
        ``nu``. The illustrations have no ``beta`` or ``sigma2``. The order of
        ``beta`` is given with each simulator.
    """
    if not isinstance(name, str) or name not in _PARAMS:
        raise ValueError(f"name must be one of {list(_PARAMS)}, not {name!r}.")
    return {
        key: np.array(value) if isinstance(value, list) else value
        for key, value in _PARAMS[name].items()
    }


def _draw_effects(
    params: dict[str, Any], n_groups: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draw the centred effects b (groups, 2) and their U^(-1/2) (groups, 1)."""
    if isinstance(n_groups, bool) or not isinstance(n_groups, Integral) or n_groups < 1:
        raise ValueError(f"n_groups must be a positive integer, not {n_groups!r}.")
    stretch = draw_mixing(params["nu"], n_groups, rng)[:, None]
    skew = centring(params["nu"])[0] + stretch * abs(rng.standard_normal((n_groups, 2)))
    symmetric = rng.standard_normal((n_groups, 2)) @ np.linalg.cholesky(params["D"]).T
    return skew @ params["Delta"].T + stretch * symmetric, stretch


def _draw_curves(
    params: dict[str, Any], x: Array, n_groups: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draw b0 + b1 x + error (groups, visits), and b. One U stretches both."""
    b, stretch = _draw_effects(params, n_groups, rng)
    errors = np.sqrt(params["sigma2"]) * rng.standard_normal((n_groups, len(x)))
    return b[:, :1] + b[:, 1:] * x + stretch * errors, b


def _long(columns: dict[str, Array], b: Array | None, seen: Array) -> pd.DataFrame:
    """Stack the cells that were seen, of columns that broadcast to (groups, visits)."""
    columns = {"id": np.arange(1, len(seen) + 1)[:, None], **columns}
    if b is not None:
        columns.update(b0=b[:, :1], b1=b[:, 1:])
    cells = {k: np.broadcast_to(v, seen.shape)[seen] for k, v in columns.items()}
    return pd.DataFrame(cells, copy=False)


def _study(
    name: str, x: Array, n_groups: int, rng: Seed, effects: bool
) -> pd.DataFrame:
    params = true_params(name)
    y, b = _draw_curves(params, x, n_groups, np.random.default_rng(rng))
    y += np.polyval(params["beta"][::-1], x)
    return _long({"x": x, "y": y}, b if effects else None, np.ones(y.shape, bool))


def illustration(
    scenario: str, n_groups: int = 200, rng: Seed = None, *, effects: bool = False
) -> pd.DataFrame:
    """Simulate the random effects of the paper's illustrative study.

    They are centred by b(10) = -0.865. The paper prints -0.949, which is b(5).

    Parameters
    ----------
    scenario : {"a", "b", "c", "d"}
        Which shape matrix to use: "c" is diagonal, and "d" has one nonzero column.
    n_groups : int
        The number of draws.
    rng : int, Generator or None
        The source of randomness.
    effects : bool
        Accepted as by the other simulators. Here the effects are the data, so
        they are always returned.

    Returns
    -------
    DataFrame
        Columns ``b0`` and ``b1``, one row a group.
    """
    if not isinstance(scenario, str) or scenario not in _SCENARIOS:
        raise ValueError(
            f"scenario must be one of {list(_SCENARIOS)}, not {scenario!r}."
        )
    params = true_params(f"illustration-{scenario}")
    b, _ = _draw_effects(params, n_groups, np.random.default_rng(rng))
    return pd.DataFrame(b, columns=["b0", "b1"])


def study1(
    n_groups: int = 200, rng: Seed = None, *, effects: bool = False
) -> pd.DataFrame:
    """Simulate the paper's first study: ``y ~ x``, with random ``~x``.

    Parameters
    ----------
    n_groups : int
        The number of groups. Each has five rows, with x from -1 to 1.
    rng : int, Generator or None
        The source of randomness.
    effects : bool
        Whether to add the true random effects as columns ``b0`` and ``b1``.

    Returns
    -------
    DataFrame
        Columns ``id`` (from 1), ``x`` and ``y``.
    """
    x = np.array([-1.0, -0.5, 0.0, 0.5, 1.0])
    return _study("study1", x, n_groups, rng, effects)


def study2(
    n_groups: int = 200, rng: Seed = None, *, effects: bool = False
) -> pd.DataFrame:
    """Simulate the paper's second study: ``y ~ x + I(x**2)``, with random ``~x``.

    Parameters
    ----------
    n_groups : int
        The number of groups. Each has five rows, with x from -0.3 to 0.3.
    rng : int, Generator or None
        The source of randomness.
    effects : bool
        Whether to add the true random effects as columns ``b0`` and ``b1``.

    Returns
    -------
    DataFrame
        Columns ``id`` (from 1), ``x`` and ``y``.
    """
    x = np.array([-0.3, -0.15, 0.0, 0.15, 0.3])
    return _study("study2", x, n_groups, rng, effects)


def schizophrenia_simulated(
    n_groups: int = 118, rng: Seed = None, *, effects: bool = False
) -> pd.DataFrame:
    """Simulate a trial from the paper's r = 2 estimates for its schizophrenia data.

    These are not the trial's patients. The model is
    ``y ~ x + I(x**2) + nt + x:nt``, with random ``~x``.

    Parameters
    ----------
    n_groups : int
        The number of patients. They alternate between the two arms.
    rng : int, Generator or None
        The source of randomness.
    effects : bool
        Whether to add the true random effects as columns ``b0`` and ``b1``.

    Returns
    -------
    DataFrame
        Columns ``id`` (from 1), ``week`` (0, 1, 2, 3, 4, 6), ``x`` = (week - 3) / 10,
        ``nt`` (1 for the new therapy) and ``y`` (the BPRS score / 10, not held to
        the scale's range).

    Notes
    -----
    The paper gives no model for dropout, so this one is invented. Everybody attends
    weeks 0 and 1. From then on a patient whose last score was y leaves for good with
    probability expit(-2.2 + 0.4 (y - 3)) before each visit. That depends only on
    what was observed, so the data are missing at random.
    """
    generator = np.random.default_rng(rng)
    params = true_params("schizophrenia_simulated")
    beta = params["beta"]
    week = np.array([0, 1, 2, 3, 4, 6])
    x = (week - 3) / 10
    y, b = _draw_curves(params, x, n_groups, generator)
    nt = np.arange(n_groups)[:, None] % 2
    y += beta[0] + beta[1] * x + beta[2] * x**2 + nt * (beta[3] + beta[4] * x)
    hazard = expit(-2.2 + 0.4 * (y[:, 1:-1] - 3))
    seen = np.ones(y.shape, bool)
    seen[:, 2:] = np.logical_and.accumulate(generator.random(hazard.shape) > hazard, 1)
    return _long({"week": week, "x": x, "nt": nt, "y": y}, b if effects else None, seen)
