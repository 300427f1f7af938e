"""Proposals that suit each integral, from rounds of sampling and matching moments.

The numbers in this file affect only how many points an integral needs, not its value.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...numerics.linalg import Array, dot
from .drawing.draws import Draws, by_run, draw_runs
from .drawing.integrals import Form, Integrals, Proposal
from .drawing.mixing import mixing_proposal
from .drawing.runs import lay_out, pool, times
from .first_proposal import find_mode, first_proposal, kernel_of, mixing_of

_POINTS = 64  # in a run; enough for means and variances to about 10%
# A censored row is flat on one side, which a normal kernel must not cut off.
_FLATTER = 0.55
_ROUGH, _VERY_ROUGH = 0.5, 2.0  # Such weights earn another round, of 2 and of 4 runs.
_APART = 3.0  # Two modes are distinct if some row's error differs by so many scales.
_DISCOUNTED = 0.4  # A row with less weight may be sided with at another mode.


class Matched(NamedTuple):
    """The means over an integral's draws that its next proposal should match."""

    logs: Array  # (integrals, 2): of log(1 + squares / df), for U and for V
    squared_logs: Array
    counted: Array  # as in `mixing_of`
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
    """Return the proposal with these moments, and with this `effects_share`."""
    squares = np.c_[integrals.nu, integrals.nu_error] * np.expm1(means.logs)
    variance = np.maximum(means.squared_logs - means.logs**2, 0)
    u, v = mixing_of(form, integrals, means.counted, squares, variance)
    kernel = kernel_of(form, integrals, *_as_normal(form, integrals, means))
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
