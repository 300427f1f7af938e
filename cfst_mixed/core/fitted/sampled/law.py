"""The law of a new observation, as a mixture over draws of its group's variables.

It is the law of the value itself, whatever the limits of detection.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv, ndtri

from ...data.rows import Rows
from ...likelihood.packed import PackedData
from ...likelihood.sampled.drawing.points import points, quantiles
from ...likelihood.sampled.given import Given, Moments
from ...numerics.families import NORMAL_DF
from ...numerics.linalg import Array, dot
from ...numerics.t_table import LogCdf
from ...parts.parameters import Parameters
from .. import predictive
from ..predictive import Law

_KNOWN, _NEW = 64, 2048  # points in a lane of a group with data, and for one without
_AT_ONCE = 64  # rows
_CLOSED, _UNSEEN = -1, -2  # in place of a piece


class Mixture(NamedTuple):
    """For each row, weighted t laws (rows, draws)."""

    weight: Array
    centre: Array
    variance: Array
    df: float

    def quantile(self, level: float) -> Array:
        """Solve by Newton's method in the nearer tail, inside a bracket."""
        side, goal = (1.0, level) if level <= 0.5 else (-1.0, 1 - level)
        weight, centre = self.weight, side * self.centre
        middle = (weight * centre).sum(axis=1, keepdims=True)
        unit = (weight * (np.abs(centre - middle) + np.sqrt(self.variance))).sum(axis=1)
        unit = unit[:, None] + 1e-300
        # A little blur, so that draws with no noise still have a slope.
        centre, sd = (centre - middle) / unit, np.sqrt(self.variance / unit**2 + 1e-3)
        t = np.full(len(weight), ndtri(goal))
        low, high = np.full(len(t), -np.inf), np.full(len(t), np.inf)
        ids = np.arange(len(t))
        for _ in range(100):
            cdf = LogCdf(
                (t[ids, None] - centre[ids]) / sd[ids], np.full(len(ids), self.df)
            )
            each = weight[ids] * np.exp(cdf.value)
            mass = each.sum(axis=1) + 1e-300
            miss, slope = np.log(mass / goal), (each * cdf.slope / sd[ids]).sum(axis=1)
            low[ids] = np.where(miss < 0, t[ids], low[ids])
            high[ids] = np.where(miss < 0, high[ids], t[ids])
            reach = 1 + 2 * np.abs(t[ids])
            new = t[ids] - np.clip(miss * mass / (slope + 1e-300), -reach, reach)
            inside = (new >= low[ids]) & (new <= high[ids])
            t[ids] = np.where(inside, new, (low[ids] + high[ids]) / 2)
            if len(ids := ids[np.abs(miss) > np.where(inside, 1e-2, 1e-4)]) == 0:
                break
        return side * (middle[:, 0] + t * unit[:, 0])


def _gamma(df: float, uniform: Array) -> Array:
    if df > 1e8:
        return np.ones(len(uniform))
    return np.maximum(gammaincinv(df / 2, uniform) / (df / 2), 1e-200)


@dataclass(frozen=True, eq=False)
class SampledLaw(Law):
    """`Law`, but for the rows that have a piece: those are ``slopes`` times x̃.

    Their ``unknown`` holds only what goes with the errors' mixing variable.
    """

    piece: Array
    cell: Array
    slopes: Array  # (k + 1, rows)
    spread: Array  # the variance of the mean given the data
    source: tuple[Parameters, list[Given]]

    def __getitem__(self, rows: Array) -> SampledLaw:
        names = [f.name for f in fields(self) if f.name != "source"]
        return replace(self, **{name: getattr(self, name)[..., rows] for name in names})

    def _closed(self) -> Law:
        return Law(*(getattr(self, f.name) for f in fields(Law)))[self.piece == _CLOSED]

    def variance(self) -> Array:
        out = self.spread.copy()
        if (closed := self.piece == _CLOSED).any():
            out[closed] = self._closed().variance()
        return out

    def quantile(self, level: float, variance: Array, noisy: bool) -> Array:
        out = np.empty(len(self.mean))
        if (closed := self.piece == _CLOSED).any():
            out[closed] = self._closed().quantile(level, variance[closed], noisy)
        scale = self.unknown + noisy * self.noise
        for ids, mixture in self._mixtures(scale, noisy):
            wider = mixture.variance + variance[ids, None]
            out[ids] = mixture._replace(variance=wider).quantile(level)
        return out

    def _mixtures(self, scale: Array, noisy: bool) -> Iterator[tuple[Array, Mixture]]:
        params, pieces = self.source
        if len(unseen := np.flatnonzero(self.piece == _UNSEEN)):
            q, r = params.Delta.shape[1:]
            lane = np.zeros(1, int)
            at = quantiles().uniform[
                points(lane, lane, _NEW, np.zeros((1, r + 2), bool))[:, 0]
            ]
            u, v = _gamma(params.nu[0], at[0]), _gamma(params.get("nu_error")[0], at[1])
            skewing = np.vstack([ndtri((1 + at[2:]) / 2) / np.sqrt(u), np.ones(_NEW)])
            for ids in np.split(unseen, range(_AT_ONCE, len(unseen), _AT_ONCE)):
                slopes = self.slopes[:, ids]
                variance = (
                    dot(slopes[:q], slopes[:q])[:, None] / u + scale[ids, None] / v
                )
                weight = np.full(variance.shape, 1 / _NEW)
                yield ids, Mixture(weight, slopes[q:].T @ skewing, variance, NORMAL_DF)
        for j, given in enumerate(pieces):
            own = np.flatnonzero(self.piece == j)
            own = own[np.argsort(self.cell[own], kind="stable")]
            df = (
                params.get("nu_error")[0]
                if noisy and not given.cover.form.exact
                else NORMAL_DF
            )
            for start in range(0, len(own), _AT_ONCE):
                ids = own[start : start + _AT_ONCE]
                cells, lane = np.unique(self.cell[ids], return_inverse=True)
                weight, v, x = (a[lane] for a in given.sample(cells, _KNOWN))
                centre = np.einsum("kl,lkm->lm", self.slopes[:, ids], x)
                yield ids, Mixture(weight, centre, scale[ids, None] / v, df)


def _serial(given: Given, cell: Array, new: Rows) -> tuple[Array, Array]:
    """Regress each new row's error on its group's, in units of σ.

    Returns the slopes in x̃, and the variance that the regression explains.
    """
    frame = given.frame
    errors, design = frame.packed.layout.errors, frame.cells.design
    slopes, explained = np.zeros((len(cell), design.shape[2])), np.zeros(len(cell))
    if errors.correlation is not None or errors.components is not None:
        step = max(200_000 // int(errors.cells(design.shape[1])), 1)
        for at in np.split(np.arange(len(cell)), range(step, len(cell), step)):
            block, rows = frame.piece.block.take(cell[at]), new.take(at, cell[at])
            cross = predictive.white_cross(errors, frame.params.psi, block, rows)[0]
            slopes[at] = np.einsum("nl,lnk->lk", cross, design[cell[at]])
            explained[at] = (cross * cross).sum(axis=0)
    return slopes, explained


def sampled_law(
    packed: PackedData,
    params: Parameters,
    new: Rows,
    found: list[tuple[Given, Moments]],
) -> Law:
    """Return the law of each new row. A group code of -1 marks a new group."""
    closed, user = (
        predictive.law(packed.shared(), params, new),
        packed.to_user(params),
    )
    errors, count = packed.layout.errors, len(new.X)
    # The last place answers to the code -1.
    piece, cell = np.full((2, packed.n_groups + 1), _CLOSED)
    piece[-1] = _CLOSED if packed.layout.error_tails is None else _UNSEEN
    for j, (given, _) in enumerate(found):
        piece[given.groups], cell[given.groups] = j, np.arange(len(given.groups))
    piece, cell = piece[new.group], cell[new.group]
    unit = (
        np.sqrt(user.sigma2[0])
        * new.spread(user.more.get("log_scale"))
        * np.ones(count)
    )
    slopes = (
        (new.Z @ packed.units.to_z @ found[0][0].frame.loading[0])
        if found
        else np.zeros((count, 1))
    )
    components = ((new.V @ errors.component_root(params.psi)) ** 2).sum(axis=1)
    components, own = (
        np.array([components, errors.row_variance(params.psi, new)]) * unit**2
    )
    mean, unknown, spread = closed.mean.copy(), closed.unknown.copy(), np.zeros(count)
    slopes *= unit[:, None]
    slopes[:, -1] += new.X @ user.beta[0]
    unknown[piece == _UNSEEN] = components[piece == _UNSEEN]
    for j, (given, moments) in enumerate(found):
        if len(ids := np.flatnonzero(piece == j)) == 0:
            continue
        more, explained = _serial(given, cell[ids], new.take(ids, cell[ids]))
        slopes[ids] += more * unit[ids, None]
        left = (
            components[ids] + own[ids] - closed.noise[ids] - explained * unit[ids] ** 2
        )
        unknown[ids] = np.maximum(left, 0) * (errors.components is not None)
        mean[ids] = (slopes[ids] * moments.mean[cell[ids]]).sum(axis=1)
        on_x = slopes[ids, :-1]
        spread[ids] = np.einsum(
            "li,lij,lj->l", on_x, moments.cov[cell[ids], :-1, :-1], on_x
        )
        spread[ids] += unknown[ids] * moments.stretch[cell[ids]]
    kept = vars(closed) | {"mean": mean, "unknown": unknown}
    source = params, [given for given, _ in found]
    return SampledLaw(
        **kept, piece=piece, cell=cell, slopes=slopes.T, spread=spread, source=source
    )
