"""One draw of the censored rows, given the data.

The completed rows have the model's own law, so a check that is calibrated without
limits is calibrated on them too.
"""

from __future__ import annotations

import numpy as np
from scipy.special import log_ndtr, ndtri_exp, stdtr, stdtrit

from ...likelihood.packed import PackedData
from ...likelihood.sampled.given import Given, error_scales
from ...numerics.linalg import Array
from ...parts.parameters import Parameters

_POINTS = 32  # in each of the lanes from which a draw is picked by its weight
_AT_ONCE = 256  # groups
_NORMAL_FROM = 1e4  # degrees of freedom


def _below(gap: Array, df: float, uniform: Array) -> Array:
    """Return quantiles of a t law that is cut off above ``gap``."""
    out = ndtri_exp(log_ndtr(gap) + np.log(uniform))
    if df < _NORMAL_FROM:
        level = uniform * stdtr(df, gap)
        out = np.where(level > 1e-100, stdtrit(df, level), out)
    return np.minimum(out, gap)


def _beyond(given: Given, cell: Array, rng: np.random.Generator) -> Array:
    """Return each row's whitened distance from its limit, (cells, rows)."""
    cells, (weight, v, x) = given.frame.cells[cell], given.sample(cell, _POINTS)
    before = weight.cumsum(axis=1)[:, :-1] < rng.random((len(cell), 1))
    own, pick = np.arange(len(cell)), before.sum(axis=1)
    root = np.sqrt(v[own, pick])[:, None]
    gap = (cells.design @ x[own, :, pick, None])[..., 0] * cells.side * root
    df = np.inf if given.cover.form.exact else float(cells.nu_error[0])
    return cells.side * (_below(gap, df, 1 - rng.random(gap.shape)) - gap) / root


def completed(packed: PackedData, params: Parameters, pieces: list[Given]) -> Array:
    """Return the response with a draw for each censored row; the seed is fixed."""
    rng, beyond = np.random.default_rng(20_211), np.zeros(packed.n_rows)
    for given in pieces:
        side = given.frame.cells.side
        own, hidden = np.zeros(side.shape), np.flatnonzero(side.any(axis=1))
        for start in range(0, len(hidden), _AT_ONCE):
            cell = hidden[start : start + _AT_ONCE]
            own[cell] = _beyond(given, cell, rng)
        given.scatter(own, beyond)
    return packed.rows.response + beyond * error_scales(packed, params)
