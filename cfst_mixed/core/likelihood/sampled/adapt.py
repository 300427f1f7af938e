"""Proposals that suit each cell, from rounds of sampling and matching moments."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...numerics.linalg import Array, dot
from .drawing.cells import Cells, Form, Proposal
from .drawing.draws import Draws, by_lane, constant, sweep
from .drawing.lanes import lay_out, pool
from .drawing.mixing import mixing_proposal
from .guess import guess, kernel_of, mixing_of, settle

_LENGTH = 64
# A censored row is flat on one side, which a normal kernel must not cut off.
_FLATTER = 0.55


class Seen(NamedTuple):
    """Means over a cell's draws. A row's *pull* is minus its log density's slope."""

    logs: Array  # (cells, 2): of log(1 + squares / df), for U and V
    logs2: Array
    counted: Array
    tilt: Array
    by_row: Array  # (cells, 4, rows): of V times error, pull, error² and error pull
    v: Array
    second: Array  # of x̃ x̃'
    crowding: Array  # of a draw's weight over the mean weight


def _seen(draws: Draws) -> Seen:
    form, cells, x = draws.form, draws.cells, draws.x
    on_effects, on_errors = dot(x[:-1], x[:-1]), np.zeros(x.shape[1:])
    by_row, counted = np.zeros((len(cells), 4, cells.side.shape[1])), 0 * cells.nu
    if form.exact:
        errors = draws.errors() * (cells.side == 0).T[:, None, :, None]
        on_errors = dot(errors, errors)
    if form.kernel:
        errors, pulls = draws.rows.pulls()
        root, weighted = np.sqrt(draws.v), errors * draws.weight
        slack = weighted * draws.slack
        own = by_row[..., : len(errors)]
        own[:, 0] = np.einsum("ntlm,lm->ln", slack, root)
        own[:, 1] = np.einsum("ntlm,tlm->ln", pulls, draws.weight * root)
        own[:, 2] = np.einsum("ntlm,ntlm->ln", slack, errors)
        own[:, 3] = np.einsum("ntlm,ntlm->ln", weighted, pulls)
        if form.exact:
            # A row beyond its limit lowers V, and one well inside raises it.
            on_v = pulls * errors
            on_errors += np.maximum(on_v, 0).sum(axis=0) / draws.v
            counted = -draws.mean(np.minimum(on_v, 0).sum(axis=0))
    if form.tails == "shared":
        on_effects += on_errors
    df = np.array([cells.nu, cells.nu_error])[:, None, :, None]
    logs = np.log1p(np.array([on_effects, on_errors]) / df)
    return Seen(
        logs=draws.mean(logs),
        logs2=draws.mean(logs * logs),
        counted=counted,
        tilt=draws.mean(draws.latent.tilts()[:, None]),
        by_row=by_row,
        v=draws.mean((draws.v * draws.slack)[None]),
        second=draws.second_moments(draws.slack),
        crowding=draws.mean(draws.weight) * draws.weight[:, 0].size,
    )


def _as_normal(form: Form, cells: Cells, seen: Seen) -> tuple[Array, Array]:
    """Return each row's precision and shift, by regressing its pull on its error.

    A normal kernel with those slopes matches the mean and the variance. The floors
    keep every precision positive, and the kernel's centre near the draws.
    """
    v = seen.v[:, None]
    error, pull, square, cross = seen.by_row.transpose(1, 0, 2) / v
    variance = np.maximum(square - error * error, 1e-12 * square + 1e-300)
    slope, weight = (cross - error * pull) / variance, cross / (square + 1e-300)
    least = np.where(cells.observed, weight, pull * pull / (1 / v + np.abs(cross)))
    precision = np.clip(slope, 0.2 * least, 2 + 2 * least)
    wanted, had = ((a * variance).sum(axis=1) for a in (slope, precision))
    precision *= np.clip(wanted / (had + 1e-300), 0.1, 1)[:, None]
    if form.exact:
        precision *= _FLATTER
    else:
        floor = np.maximum(0.3 * weight, 0.5 * pull * pull / (cross + 1e-300))
        precision = np.maximum(precision, floor * cells.observed)
    return precision, np.where(precision > 0, pull / (precision + 1e-300) - error, 0.0)


def _matched(form: Form, cells: Cells, seen: Seen, tether: Array) -> Proposal:
    """Return the proposal with these moments."""
    squares = np.c_[cells.nu, cells.nu_error] * np.expm1(seen.logs)
    unrest = np.maximum(seen.logs2 - seen.logs**2, 0)
    u, v = mixing_of(form, cells, seen.counted, squares, unrest)
    kernel = kernel_of(cells, *_as_normal(form, cells, seen))
    out = Proposal(*kernel, tether, u, v, u.copy(), seen.tilt, seen.crowding - 1)
    return out if form.exact else _with_tails(out, out.kernel(cells), seen.second)


def _with_tails(normal: Proposal, kernel: Array, second: Array) -> Proposal:
    """Scale the t kernel so that it has about the slope of the normal one."""
    squares, rank = np.einsum("cqk,cqk->c", kernel @ second, kernel), normal.rank
    df = np.maximum(normal.df, 1.2 * squares - rank)
    gain = df / (df + rank - 0.8 * squares)
    far = ((kernel @ second[..., -1:]) ** 2).sum(axis=(1, 2)) / second[:, -1, -1]
    far = np.minimum(far, squares)
    unrest = 2 * (squares**2 - far**2) / rank / (df / gain + squares) ** 2
    w = mixing_proposal(
        df, rank, gain * squares * np.exp(-unrest / 2), np.log1p(unrest)
    )
    root = np.sqrt(gain)[:, None]
    gather, offset = normal.gather * root[:, None], normal.offset * root
    return replace(normal, gather=gather, offset=offset, df=df, w=w)


def _sampled(
    form: Form, cells: Cells, proposal: Proposal, lanes: Array, seed: int
) -> tuple[Seen, Array]:
    """Return the moments under these proposals, and the log integrals."""
    cell, run = lay_out(lanes)
    cells = replace(cells, seed=cells.seed + (seed << 32))
    draws = sweep(form, cells, proposal, cell, run, _LENGTH, True)
    log_mean, values = by_lane(draws, _seen)
    pooled = pool(log_mean, values, lanes)
    crowding = np.bincount(cell, pooled.share**2 * values[-1]) * lanes
    seen = Seen(*pooled.means)._replace(crowding=crowding)
    return seen, pooled.log_mean + constant(form, cells, proposal)[0]


def _improved(
    form: Form, cells: Cells, start: Proposal, rounds: int
) -> tuple[Proposal, Seen, Array]:
    """Refine every proposal once, and those that stay rough some more times."""
    seen, mass = _sampled(form, cells, start, np.ones(len(cells), int), 1)
    out, left = _matched(form, cells, seen, start.tether), np.arange(len(cells))
    for step in range(rounds):
        if len(left := left[out.roughness[left] > 0.5]) == 0:
            break
        lanes = np.where(out.roughness[left] > 2, 4, 2)
        again, mass[left] = _sampled(form, cells[left], out[left], lanes, step + 2)
        out[left] = _matched(form, cells[left], again, out.tether[left])
        for whole, part in zip(seen, again, strict=True):
            whole[left] = part
    return out, seen, mass


class Modes(NamedTuple):
    """The proposal for each cell's heavier mode, and for a second where it has one."""

    major: Proposal
    split: Array  # the places of the cells that have two
    minor: Proposal
    torn: Array  # whether a cell may have more: it is split, or discounts a row


def adapt(form: Form, cells: Cells, rounds: int) -> Modes:
    """Start EM from both sides, and follow each mode that it finds."""
    count, twice = len(cells), Cells.join([cells, cells])
    found = settle(form, twice, np.arange(2 * count) < count)
    errors = (twice.design @ found.x[..., None])[..., 0]
    apart = np.abs(errors[:count] - errors[count:]).max(axis=1)
    apart *= np.sqrt(np.maximum(found.v[:count], found.v[count:]))
    split = np.flatnonzero(torn := apart > 3)
    torn |= ((found.precision < 0.4) & twice.observed)[:count].any(axis=1)
    tried = np.r_[np.arange(count), count + split]
    first = guess(form, twice, found)[tried]
    out, seen, mass = _improved(form, twice[tried], first, rounds)
    major, minor = np.arange(count), np.arange(count, len(tried))
    if form.exact and len(split):
        # The modes are a small U and a small V, and one wide proposal holds both.
        pairs = np.column_stack([split, minor]).ravel()
        both = pool(mass[pairs] / 2, [a[pairs] for a in seen], np.full(len(split), 2))
        joint = _matched(form, cells[split], Seen(*both.means), out.tether[split])
        joint.roughness[...] += joint.u[:, 2] * joint.v[:, 2] / 2 - 0.5
        out[split] = joint
    else:
        swap = mass[minor] > np.nan_to_num(mass[split], nan=-np.inf)
        major[split[swap]], minor[swap] = minor[swap], split[swap]
        # Sampling may have led both to the same mode.
        x = seen.second[..., -1:] / seen.second[:, -1:, -1:]
        moved = cells.design[split] @ (x[major[split]] - x[minor])
        two = np.abs(moved).max(axis=(1, 2)) > 3
        split, minor = split[two], minor[two]
    return Modes(out[major], split, out[minor], torn)
