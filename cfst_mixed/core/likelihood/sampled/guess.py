"""A first proposal for each cell, from EM on a model in which S is normal."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...numerics.families import HALF_NORMAL_VARIANCE, NORMAL_DF
from ...numerics.linalg import Array, each, flip, group_qr
from ...numerics.t_table import LogCdf
from .drawing.cells import Cells, Form, Proposal
from .drawing.mixing import mixing_proposal

_STEPS = 8
_MOST_DF = 60.0  # of a kernel


def kernel_of(
    cells: Cells, precision: Array, shift: Array
) -> tuple[Array, Array, Array, Array]:
    """Return the kernel of rows that act as normal errors, each after a shift.

    The arrays are the first four of a `Proposal`. Its tails are heavier than those
    of the product of the rows' t densities.
    """
    root = np.sqrt(precision)
    columns = (cells.effects * root[..., None]).transpose(2, 1, 0)[:, None]
    gather = group_qr(columns)[0][:, 0].transpose(2, 0, 1) * root[:, None]
    rank = np.maximum(gather.any(axis=2).sum(axis=1), 1)
    spare = np.maximum((cells.observed | (cells.side != 0)).sum(axis=1) / rank - 1, 0)
    df = np.minimum((cells.nu_error + 1) * (1 + 0.7 * spare) - 1, _MOST_DF)
    return gather, (gather @ shift[..., None])[..., 0], df, rank


def mixing_of(
    form: Form, cells: Cells, counted: Array, squares: Array, unrest: Array
) -> tuple[Array, Array]:
    """Return the proposals of U and V; the last two arguments are (cells, 2).

    ``counted`` is how many observed rows the censored ones are worth.
    """
    count = cells.observed.sum(axis=1) + counted
    own = form.q + form.r + count * (form.tails == "shared")
    return (
        mixing_proposal(cells.nu, own, squares[:, 0], unrest[:, 0]),
        mixing_proposal(cells.nu_error, count, squares[:, 1], unrest[:, 1]),
    )


class Settled(NamedTuple):
    """Where EM stops."""

    x: Array  # (cells, k + 1)
    v: Array
    precision: Array  # (cells, rows): each row acts as a normal error, after a shift
    shift: Array
    counted: Array
    squares: Array  # (cells, 2): what U and V divide


def _as_observed(gap: Array, variance: Array, df: Array) -> tuple[Array, Array]:
    """Return the precision and the error of a row with a censored row's slope."""
    blur = np.sqrt(1 + variance)
    gap = gap / blur
    pull = LogCdf(gap[:, None], df).slope[:, 0] / blur
    root = np.sqrt(gap * gap + 6)
    reach = blur * np.where(gap > 0, 3 / (root + np.abs(gap)), (root - gap) / 2)
    return np.maximum(pull / reach, 1e-12), reach


def settle(form: Form, cells: Cells, trust: Array) -> Settled:
    """Find the weights by EM.

    A cell that ``trust`` marks starts as if its effects were the outliers, and any
    other as if its errors were. Either can be a mode.
    """
    k, count = form.q + form.r, cells.observed.sum(axis=1)
    nu, df, skewing = cells.nu, cells.nu_error, np.arange(k) >= form.q
    centre = np.sqrt(2 / np.pi) * skewing
    prior = np.where(skewing, 1 / HALF_NORMAL_VARIANCE, 1.0)
    slopes, hidden = cells.design[..., :k], cells.side != 0
    cell, side = np.nonzero(hidden)[0], cells.side[hidden]
    errors = base = cells.design[..., k] + slopes @ centre
    variance = np.einsum("cnk,cnk->cn", slopes, slopes / prior)
    size = 1 + (base * base).sum(axis=1) / (1e-3 + variance.sum(axis=1))
    u, v, counted = np.where(trust, 0.1 / size, 1.0), np.ones(len(nu)), 0 * size
    precision, shift = np.ones(base.shape), np.zeros(base.shape)
    for step in range(_STEPS):
        judged = ~trust | (step > 0)  # whether the errors so far count
        if not form.exact:
            squares = (errors * errors + variance) * judged[:, None]
            precision = (df[:, None] + 1) / (df[:, None] + squares)
        if len(cell):
            root = np.sqrt(v[cell])
            gap = side * errors[hidden] * root * judged[cell]
            blur = variance[hidden] * v[cell] * (step > 0)
            tails = np.full(len(cell), NORMAL_DF) if form.exact else df[cell]
            precision[hidden], reach = _as_observed(gap, blur, tails)
            shift[hidden] = -side * (reach + gap) / root
            counted = np.bincount(cell, precision[hidden], len(nu))
        if form.tails == "groups":
            on_errors = (precision * ((errors + shift) ** 2 + variance)).sum(axis=1)
            v = np.where(judged, (df + count + counted) / (df + on_errors), 1.0)
        weighted = flip(slopes) * (precision * v[:, None])[:, None]
        matrix = weighted @ slopes
        ridge = u + 1e-12 * np.einsum("cii->c", matrix)
        cov = each(np.linalg.inv, matrix + ridge[:, None, None] * np.diag(prior))
        x = -cov @ (weighted @ (base + shift)[..., None])
        errors, x = base + (slopes @ x)[..., 0], x[..., 0] + centre
        variance = np.einsum("cnk,cnk->cn", slopes @ cov, slopes)
        on_effects = (x * x + np.einsum("cii->ci", cov)).sum(axis=1)
        on_errors = (precision * ((errors + shift) ** 2 + variance)).sum(axis=1)
        if form.tails == "shared":
            on_effects += on_errors
            u = v = (nu + k + count + counted) / (nu + on_effects)
        else:
            u = (nu + k) / (nu + on_effects)
    x, both = np.column_stack([x, np.ones(len(x))]), np.c_[on_effects, on_errors]
    return Settled(x, v, precision, shift, counted, both)


def _tether(form: Form, cells: Cells) -> Array:
    """Return the effects' share in the variance of the censored rows, given the rest.

    It is taken as 0 once there are as many observed rows as effects.
    """
    hidden = cells.side != 0
    if form.tails == "shared" or not (form.q and hidden.any()):
        return np.zeros(len(cells))
    ratio = ((cells.design[..., :-1] ** 2).sum(axis=2) * hidden).sum(axis=1)
    unseen = np.maximum(1 - cells.observed.sum(axis=1) / form.q, 0)
    return unseen * ratio / (ratio + np.maximum(hidden.sum(axis=1), 1))


def guess(form: Form, cells: Cells, settled: Settled) -> Proposal:
    """Return wide proposals about the point where EM settles."""
    x, _, precision, shift, counted, squares = settled
    hidden, df = cells.side != 0, np.c_[cells.nu, cells.nu_error]
    unrest = 2 * (squares / (squares + df)) ** 2 / x.shape[1]
    unrest += hidden.any(axis=1)[:, None] / (df * df / 10 + 10)
    precision = 0.7 * precision * (hidden | cells.observed & (not form.exact))
    gather, offset, own, rank = kernel_of(cells, precision, shift)
    seen = (gather @ cells.design @ x[..., None])[..., 0] + offset
    w = mixing_proposal(own, rank, (seen * seen).sum(axis=1) + rank, 2 / own)
    u, v = mixing_of(form, cells, counted, squares, unrest)
    tilt = np.zeros((len(cells), form.r))
    tether = _tether(form, cells)
    # EM's precision is for the mixing variables at their own weights.
    rates = [(d + a[:, 0]) / (d + a[:, 1]) for a, d in zip((u, v), df.T, strict=True)]
    root = np.sqrt(1 + tether * ((rates[1] if form.exact else 1) / rates[0] - 1))[
        :, None
    ]
    gather, offset = gather * root[:, None], offset * root
    return Proposal(
        gather, offset, own, rank, tether, u, v, w, tilt, np.ones(len(cells))
    )
