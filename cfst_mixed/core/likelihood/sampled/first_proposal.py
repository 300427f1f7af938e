"""A first proposal for each integral, from EM on a model in which x is normal."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...numerics.families import HALF_NORMAL_VARIANCE
from ...numerics.linalg import Array, each, flip, group_qr
from ...numerics.t_table import Interpolated, t_probability
from ...parts.errors.distribution import ErrorDistribution
from .drawing.integrals import Form, Integrals, Proposal
from .drawing.mixing import mixing_proposal

# These affect only how many points an integral needs, and not its value.
_EM_STEPS = 8  # Sampling refines the result, so EM need not converge.
_CAUTION = 0.7  # A kernel takes this share of the rows' precision, and of their df.
# A kernel's tails stay heavier than the normal's. Under skewed errors they are heavier
# still, since the effects' distribution given the data then has one long tail.
_MOST_DF = {False: 60.0, True: 8.0}


def kernel_of(
    form: Form, integrals: Integrals, precision: Array, shift: Array
) -> tuple[Array, Array, Array, Array]:
    """Return the kernel of rows that act as normal errors, each after a shift.

    The arrays are the first four of a `Proposal`. Its tails are heavier than those
    of the product of the rows' t densities.
    """
    root = np.sqrt(precision)
    columns = (integrals.loaded * root[..., None]).transpose(2, 1, 0)[:, None]
    gather = group_qr(columns)[0][:, 0].transpose(2, 0, 1) * root[:, None]
    rank = np.maximum(gather.any(axis=2).sum(axis=1), 1)
    rows = (integrals.observed | (integrals.side != 0)).sum(axis=1)
    df = (integrals.nu_error + 1) * (1 + _CAUTION * np.maximum(rows / rank - 1, 0)) - 1
    df = np.minimum(df, _MOST_DF[form.skewed])
    if form.components:  # Each subgroup strays alone, which a joint t would overstate.
        df *= np.maximum(rank / 2, 1)
    return gather, (gather @ shift[..., None])[..., 0], df, rank


def mixing_of(
    form: Form, integrals: Integrals, counted: Array, squares: Array, variance: Array
) -> tuple[Array, Array]:
    """Return the proposals of U and V. The last two arguments have a column for each.

    ``counted`` is the number of observed rows that the censored ones are worth.
    """
    of_v = integrals.normal_terms + counted
    of_u = form.q + form.r + of_v * (form.tails == "shared")
    return (
        mixing_proposal(integrals.nu, of_u, squares[:, 0], variance[:, 0]),
        mixing_proposal(integrals.nu_error, of_v, squares[:, 1], variance[:, 1]),
    )


class Mode(NamedTuple):
    """The point at which EM stops."""

    x: Array  # (integrals, k + 1)
    v: Array
    precision: Array  # (integrals, rows): each row acts as a normal error,
    shift: Array  # to which this is added
    counted: Array  # as in `mixing_of`
    squares: Array  # (integrals, 2): the sums of squares whose precisions are U and V


def _censored_as_normal(gap: Array, variance: Array, df: Array) -> tuple[Array, Array]:
    """Return the precision and the error of an observed row with the same slope."""
    blur = np.sqrt(1 + variance)
    gap = gap / blur
    slope = Interpolated(t_probability, gap[:, None], df).slope[:, 0] / blur
    root = np.sqrt(gap * gap + 6)
    error = blur * np.where(gap > 0, 3 / (root + np.abs(gap)), (root - gap) / 2)
    return np.maximum(slope / error, 1e-12), error


def _observed_as_normal(
    own: ErrorDistribution, errors: Array, variance: Array
) -> tuple[Array, Array]:
    """Return the precision and shift of normal rows with about the same slopes."""
    if own.slant is None:
        df = own.df[:, None]
        return (df + 1) / (df + errors * errors + variance), np.zeros(errors.shape)
    sides = errors + np.array([-1, 1])[:, None, None] * np.sqrt(variance + 1e-3)
    slopes = own.log_density(sides[None], np.ones((1, len(errors)))).slope[0]
    away = sides - own.mode[:, None]
    precision = np.maximum(-(slopes * away).sum(axis=0) / (away**2).sum(axis=0), 1e-12)
    return precision, -slopes.mean(axis=0) / precision - errors


def find_mode(form: Form, integrals: Integrals, trust_rows: Array) -> Mode:
    """Find a mode of x, with the weights of the effects and the rows, by EM.

    An integral that ``trust_rows`` marks starts as if its effects were the outliers,
    and any other as if its errors were. Either can lead to a mode.
    """
    k, nu, df = form.size, integrals.nu, integrals.nu_error
    own, count = integrals.distribution(form), integrals.normal_terms
    # S takes the moments of a half-normal variable, and T is treated as missing.
    centre, prior = np.zeros((2, k))
    prior[form.effects], skewing = 1.0, slice(form.unbounded, form.effects.stop)
    centre[skewing], prior[skewing] = np.sqrt(2 / np.pi), 1 / HALF_NORMAL_VARIANCE
    slopes, censored = integrals.design[..., :k], integrals.side != 0
    owner, side = np.nonzero(censored)[0], integrals.side[censored]
    errors = base = integrals.design[..., k] + slopes @ centre
    variance = (slopes * slopes) @ (1 / np.where(prior > 0, prior, 1))
    size = 1 + (base * base).sum(axis=1) / (1e-3 + variance.sum(axis=1))
    u, v, counted = np.where(trust_rows, 0.1 / size, 1.0), np.ones(len(nu)), 0 * size
    precision, shift, other = np.ones(base.shape), np.zeros(base.shape), count * 0.0
    for step in range(_EM_STEPS):
        judged = ~trust_rows | (step > 0)  # whether the errors so far count
        if not form.normal_rows:
            so_far = errors * judged[:, None], variance * judged[:, None]
            precision, shift = _observed_as_normal(own, *so_far)
        if len(owner):
            root = np.sqrt(v[owner])
            gap = side * errors[censored] * root * judged[owner]
            blur = variance[censored] * v[owner] * (step > 0)
            precision[censored], error = _censored_as_normal(gap, blur, own.df[owner])
            shift[censored] = -side * (error + gap) / root
            counted = np.bincount(owner, precision[censored], len(nu))
        if form.tails == "groups":
            of_v = other + (precision * ((errors + shift) ** 2 + variance)).sum(axis=1)
            v = np.where(judged, (df + count + counted) / (df + of_v), 1.0)
        weighted = flip(slopes) * (precision * v[:, None])[:, None]
        matrix = weighted @ slopes
        rounding = 1e-12 * np.einsum("cii->c", matrix)[:, None]
        ridge = (u[:, None] + rounding) * prior + v[:, None] * integrals.with_errors
        cov = each(np.linalg.inv, matrix + ridge[:, None] * np.eye(k))
        x = -cov @ (weighted @ (base + shift)[..., None])
        errors, x = base + (slopes @ x)[..., 0], x[..., 0] + centre
        variance = np.einsum("cnk,cnk->cn", slopes @ cov, slopes)
        squares = x * x + np.einsum("cii->ci", cov)
        of_u = squares[:, form.effects].sum(axis=1)
        other = (squares * integrals.with_errors).sum(axis=1)
        of_v = other + (precision * ((errors + shift) ** 2 + variance)).sum(axis=1)
        if form.tails == "shared":
            of_u += of_v
            u = v = (nu + form.q + form.r + count + counted) / (nu + of_u)
        else:
            u = (nu + form.q + form.r) / (nu + of_u)
    x = np.column_stack([x, np.ones(len(x))])
    return Mode(x, v, precision, shift, counted, np.column_stack([of_u, of_v]))


def _effects_share(form: Form, integrals: Integrals) -> Array:
    """Return the effects' share in the variance of the censored rows, given the rest.

    It is taken as 0 once there are as many observed rows as effects.
    """
    censored = integrals.side != 0
    if form.tails == "shared" or not (form.q and censored.any()):
        return np.zeros(len(integrals))
    ratio = ((integrals.design[..., form.effects] ** 2).sum(axis=2) * censored).sum(1)
    unseen = np.maximum(1 - integrals.observed.sum(axis=1) / form.q, 0)
    return unseen * ratio / (ratio + np.maximum(censored.sum(axis=1), 1))


def first_proposal(form: Form, integrals: Integrals, mode: Mode) -> Proposal:
    """Return wide proposals about the point at which EM stopped."""
    censored, dfs = integrals.side != 0, np.c_[integrals.nu, integrals.nu_error]
    variance = 2 * (mode.squares / (mode.squares + dfs)) ** 2 / (form.q + form.r + 1)
    # EM knows least about the groups with a censored row.
    doubtful = censored.any(axis=1) | (form.distances > 0)
    variance += doubtful[:, None] / (dfs * dfs / 10 + 10)
    u, v = mixing_of(form, integrals, mode.counted, mode.squares, variance)
    stood_for = censored | integrals.observed & (not form.normal_rows)
    precision = _CAUTION * mode.precision * stood_for
    gather, offset, df, rank = kernel_of(form, integrals, precision, mode.shift)
    at_mode = (gather @ integrals.design @ mode.x[..., None])[..., 0] + offset
    own = mixing_proposal(df, rank, (at_mode * at_mode).sum(axis=1) + rank, 2 / df)
    # EM's precisions hold at the means of U and V, so undo `precision_factor` there.
    means = [(d + a[:, 0]) / (d + a[:, 1]) for a, d in zip((u, v), dfs.T, strict=True)]
    share, ratio = (
        _effects_share(form, integrals),
        means[1] ** form.normal_rows / means[0],
    )
    root = np.sqrt(1 + share * (ratio - 1))[:, None]
    kernel = gather * root[:, None], offset * root, df, rank
    tilt = np.zeros((len(integrals), form.r + form.distances))
    return Proposal(*kernel, share, u, v, own, tilt, np.ones(len(integrals)))
