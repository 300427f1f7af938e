"""Proposals that suit each integral.

The first comes from EM on a model in which x is normal. Rounds of sampling and matching
moments then improve it.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...numerics.families import HALF_NORMAL_VARIANCE
from ...numerics.linalg import Array, dot, each, flip, group_qr
from ...numerics.t_table import Interpolated, t_probability
from ...parts.error_distribution import ErrorDistribution
from .draws import Draws, by_run, draw_runs
from .integrals import Form, Integrals, Proposal, lay_out, pool, times
from .variates import mixing_proposal

# The numbers in this file affect only how many points an integral needs, not its value.
_EM_STEPS = 8  # Sampling refines the result, so EM need not converge.
_CAUTION = 0.7  # A kernel takes this share of the rows' precision, and of their df.
# A kernel's tails stay heavier than the normal's. Under skewed errors they are heavier
# still, since the effects' distribution given the data then has one long tail.
_MOST_DF = {False: 60.0, True: 8.0}

_POINTS = 64  # in a run; enough for means and variances to about 10%
# A censored row is flat on one side, which a normal kernel must not cut off.
_FLATTER = 0.55
_ROUGH, _VERY_ROUGH = 0.5, 2.0  # Such weights earn another round, of 2 and of 4 runs.
_APART = 3.0  # Two modes are distinct if some row's error differs by so many scales.
_DISCOUNTED = 0.4  # A row with less weight may be sided with at another mode.


def _kernel_of(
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


def _mixing_of(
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
    counted: Array  # as in `_mixing_of`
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
    u, v = _mixing_of(form, integrals, mode.counted, mode.squares, variance)
    stood_for = censored | integrals.observed & (not form.normal_rows)
    precision = _CAUTION * mode.precision * stood_for
    gather, offset, df, rank = _kernel_of(form, integrals, precision, mode.shift)
    at_mode = (gather @ integrals.design @ mode.x[..., None])[..., 0] + offset
    own = mixing_proposal(df, rank, (at_mode * at_mode).sum(axis=1) + rank, 2 / df)
    # EM's precisions hold at the means of U and V, so undo `precision_factor` there.
    means = [(d + a[:, 0]) / (d + a[:, 1]) for a, d in zip((u, v), dfs.T, strict=True)]
    share = _effects_share(form, integrals)
    ratio = means[1] ** form.normal_rows / means[0]
    root = np.sqrt(1 + share * (ratio - 1))[:, None]
    kernel = gather * root[:, None], offset * root, df, rank
    tilt = np.zeros((len(integrals), form.r + form.distances))
    return Proposal(*kernel, share, u, v, own, tilt, np.ones(len(integrals)))


class Matched(NamedTuple):
    """The means over an integral's draws that its next proposal should match."""

    logs: Array  # (integrals, 2): of log(1 + squares / df), for U and for V
    squared_logs: Array
    counted: Array  # as in `_mixing_of`
    tilt: Array
    # (integrals, 4, rows): of a row's error from its mode, its pull (minus the slope of
    # its log likelihood), the error squared and their product, all weighted by V.
    by_row: Array
    v: Array
    second: Array  # of x̃ x̃'
    crowding: Array  # of a draw's weight over the mean weight


def _means(draws: Draws) -> Matched:
    form, integrals, x = draws.form, draws.integrals, draws.x
    of_u, of_v = dot(x[form.effects], x[form.effects]), np.zeros(x.shape[1:])
    by_row = np.zeros((len(integrals), 4, integrals.side.shape[1]))
    counted = np.zeros(len(integrals))
    if form.normal_rows:
        errors = times(integrals.design * (integrals.side == 0)[..., None], x)
        own = x[:-1] * integrals.with_errors.T[:, None, :, None]
        of_v = dot(errors, errors) + dot(own, own)
    if form.kernel:
        errors, slopes = draws.rows.errors_and_slopes()
        if form.skewed:
            errors = errors - draws.rows.distribution.mode[:, None]
        root = np.broadcast_to(np.sqrt(draws.v), x.shape[2:])
        weighted = errors * draws.weight
        scaled, own = weighted * draws.factor, by_row[..., : len(errors)]
        own[:, 0] = np.einsum("ntlm,lm->ln", scaled, root)
        own[:, 1] = -np.einsum("ntlm,tlm->ln", slopes, draws.weight * root)
        own[:, 2] = np.einsum("ntlm,ntlm->ln", scaled, errors)
        own[:, 3] = -np.einsum("ntlm,ntlm->ln", weighted, slopes)
        if form.normal_rows:
            # A row beyond its limit lowers V, and one well inside raises it.
            on_v = slopes * errors
            of_v -= np.minimum(on_v, 0).sum(axis=0) / draws.v
            counted = draws.mean(np.maximum(on_v, 0).sum(axis=0))
    if form.tails == "shared":
        of_u += of_v
    df = np.array([integrals.nu, integrals.nu_error])[:, None, :, None]
    logs = np.log1p(np.array([of_u, of_v]) / df)
    return Matched(
        logs=draws.mean(logs),
        squared_logs=draws.mean(logs * logs),
        counted=counted,
        tilt=draws.mean(draws.latent.tilts()[:, None]),
        by_row=by_row,
        v=draws.mean((draws.v * draws.factor)[None]),
        second=draws.second_moments(draws.factor),
        crowding=draws.mean(draws.weight) * draws.weight[:, 0].size,
    )


def _as_normal(form: Form, integrals: Integrals, means: Matched) -> tuple[Array, Array]:
    """Return each row's precision and shift, by regressing its pull on its error.

    A normal kernel with those slopes matches the mean and the variance. The floors
    keep every precision positive, and the kernel's centre near the draws.
    """
    v, observed = means.v[:, None], integrals.observed
    error, pull, square, cross = means.by_row.transpose(1, 0, 2) / v
    variance = np.maximum(square - error * error, 1e-12 * square + 1e-300)
    slope, cross = (cross - error * pull) / variance, np.abs(cross)
    weight = cross / (square + 1e-300)
    least = np.where(observed, weight, pull * pull / (1 / v + cross))
    own = integrals.distribution(form)
    steepest = 2 * own.spread[:, None] ** 2  # as on the short side of a skewed error
    precision = np.clip(slope, 0.2 * least, steepest + 2 * least)
    wanted, had = ((a * variance).sum(axis=1) for a in (slope, precision))
    precision *= np.clip(wanted / (had + 1e-300), 0.1, 1)[:, None]
    if form.normal_rows:
        precision *= _FLATTER
    else:
        floor = np.maximum(0.3 * weight, 0.5 * pull * pull / (cross + 1e-300))
        precision = np.maximum(precision, floor * observed)
    shift = pull / (precision + 1e-300) - error - own.mode[:, None]
    return precision, np.where(precision > 0, shift, 0.0)


def _matching(
    form: Form, integrals: Integrals, means: Matched, share: Array
) -> Proposal:
    """Return the proposal with these moments, and with this `_effects_share`."""
    squares = np.c_[integrals.nu, integrals.nu_error] * np.expm1(means.logs)
    variance = np.maximum(means.squared_logs - means.logs**2, 0)
    u, v = _mixing_of(form, integrals, means.counted, squares, variance)
    kernel = _kernel_of(form, integrals, *_as_normal(form, integrals, means))
    out = Proposal(*kernel, share, u, v, u.copy(), means.tilt, means.crowding - 1)
    if form.normal_rows:
        return out
    return _with_tails(out, out.kernel(integrals), means.second)


def _with_tails(normal: Proposal, kernel: Array, second: Array) -> Proposal:
    """Scale the t kernel so that it has about the slope of the normal one."""
    squares, rank = np.einsum("cqk,cqk->c", kernel @ second, kernel), normal.rank
    df = np.maximum(normal.df, 1.2 * squares - rank)
    gain = df / (df + rank - 0.8 * squares)
    of_mean = ((kernel @ second[..., -1:]) ** 2).sum(axis=(1, 2)) / second[:, -1, -1]
    variance = 2 * (squares**2 - np.minimum(of_mean, squares) ** 2) / rank
    variance /= (df / gain + squares) ** 2
    squares = gain * squares * np.exp(-variance / 2)
    own = mixing_proposal(df, rank, squares, np.log1p(variance))
    root = np.sqrt(gain)[:, None]
    gather, offset = normal.gather * root[:, None], normal.offset * root
    return replace(normal, gather=gather, offset=offset, df=df, kernel_mixing=own)


def _sampled(
    form: Form, integrals: Integrals, proposal: Proposal, counts: Array, seed: int
) -> tuple[Matched, Array]:
    """Return the means from so many runs of fresh points, and the log integrals."""
    owner, number = lay_out(counts)
    integrals = replace(integrals, seed=integrals.seed + (seed << 32))
    draws = draw_runs(form, integrals, proposal, owner, number, _POINTS, every=True)
    log_mean, values = by_run(draws, _means)
    pooled = pool(log_mean, values, counts)
    crowding = np.bincount(owner, pooled.share**2 * values[-1]) * counts
    return Matched(*pooled.means)._replace(crowding=crowding), pooled.log_mean


def _improved(
    form: Form, integrals: Integrals, start: Proposal, rounds: int
) -> tuple[Proposal, Matched, Array]:
    """Refine every proposal once, and those that stay rough some more times."""
    left = np.arange(len(integrals))
    means, mass = _sampled(form, integrals, start, np.ones(len(left), int), 1)
    out = _matching(form, integrals, means, start.effects_share)
    for step in range(rounds):
        if len(left := left[out.roughness[left] > _ROUGH]) == 0:
            break
        counts = np.where(out.roughness[left] > _VERY_ROUGH, 4, 2)
        again, mass[left] = _sampled(form, integrals[left], out[left], counts, step + 2)
        out[left] = _matching(form, integrals[left], again, out.effects_share[left])
        for whole, part in zip(means, again, strict=True):
            whole[left] = part
    return out, means, mass


class Adapted(NamedTuple):
    """The proposal for each integral's heavier mode, and for a second if it has one."""

    major: Proposal
    bimodal: Array  # the places of the integrals that have two modes
    minor: Proposal
    doubtful: Array  # whether an integral may have more modes than were found


def adapt(form: Form, integrals: Integrals, rounds: int) -> Adapted:
    """Start EM once from the rows and once from the effects, and follow each mode."""
    count, twice = len(integrals), Integrals.join([integrals, integrals])
    found = find_mode(form, twice, np.arange(2 * count) < count)
    errors = (twice.design @ found.x[..., None])[..., 0]
    apart = np.abs(errors[:count] - errors[count:]).max(axis=1)
    apart *= np.sqrt(np.maximum(found.v[:count], found.v[count:]))
    bimodal = np.flatnonzero(doubtful := apart > _APART)
    doubtful |= ((found.precision < _DISCOUNTED) & twice.observed)[:count].any(axis=1)
    tried = np.r_[np.arange(count), count + bimodal]
    first = first_proposal(form, twice, found)[tried]
    out, means, mass = _improved(form, twice[tried], first, rounds)
    major, minor = np.arange(count), np.arange(count, len(tried))
    if form.normal_rows and len(bimodal):
        # The modes are a small U and a small V, and one wide proposal holds both.
        pairs = np.column_stack([bimodal, minor]).ravel()
        both = pool(mass[pairs] / 2, [a[pairs] for a in means], np.full(len(minor), 2))
        share = out.effects_share[bimodal]
        joint = _matching(form, integrals[bimodal], Matched(*both.means), share)
        joint.roughness[...] += joint.u[:, 2] * joint.v[:, 2] / 2 - 0.5
        out[bimodal] = joint
    else:
        swap = mass[minor] > np.nan_to_num(mass[bimodal], nan=-np.inf)
        major[bimodal[swap]], minor[swap] = minor[swap], bimodal[swap]
        # Sampling may have led both to the same mode.
        x = means.second[..., -1:] / means.second[:, -1:, -1:]
        moved = integrals.design[bimodal] @ (x[major[bimodal]] - x[minor])
        two = np.abs(moved).max(axis=(1, 2)) > _APART
        bimodal, minor = bimodal[two], minor[two]
    return Adapted(out[major], bimodal, out[minor], doubtful)
