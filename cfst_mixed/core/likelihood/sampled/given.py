"""The moments of a group's latent variables given its data."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...numerics.linalg import Array
from ...parts.parameters import Parameters
from ..packed import PackedData
from .cover import Cover
from .drawing.draws import Draws, by_lane
from .drawing.lanes import lay_out, pool
from .frame import Frame


def error_scales(packed: PackedData, params: Parameters) -> Array:
    """Return the scale of each row's own error, in the caller's units."""
    rows, user = packed.rows, packed.to_user(params)
    scale = np.sqrt(
        user.sigma2[0]
        / (np.ones(len(rows.y)) if rows.weights is None else rows.weights)
    )
    scale *= packed.layout.errors.row_sd(params.psi, rows.level)
    return scale * rows.spread(user.more.get("log_scale"))


class Moments(NamedTuple):
    """Means for each cell. Errors are whitened, and in units of σ."""

    second: Array  # (cells, k + 1, k + 1): of x̃ x̃', whose last column is that of x̃
    u: Array
    stretch: Array  # of 1 / V, for a group's V
    weight: Array  # (cells, rows): of each row's V
    beyond: Array  # (cells, rows): of a censored row's distance from its limit
    pulled: Array  # and of V times that

    @property
    def mean(self) -> Array:
        """The mean of x̃."""
        return self.second[..., -1]

    @property
    def cov(self) -> Array:
        """Its covariance."""
        return self.second - self.mean[:, None] * self.mean[..., None]


def _moments(draws: Draws) -> Moments:
    cells, v = draws.cells, draws.v
    weight, beyond, pulled = np.zeros((3, *cells.observed.shape))
    weight += draws.mean(v[None])[:, None]
    if draws.form.kernel:
        errors, pulls = draws.rows.pulls()
        n, df = len(errors), cells.nu_error[:, None]
        own, mean = v, pulls
        if not draws.form.exact:
            hidden = (cells.side != 0).T[:n, None, :, None]
            spread = df + errors * errors
            own = np.where(hidden, 1 - errors * pulls / df, (df + 1) / spread)
            weight[:, :n] = draws.mean(own)
            # With no variance the mean is far out or infinite, so V weights it.
            mean = pulls * np.where(df > 2, spread / (df - 1), 1 / own)
        beyond[:, :n] = draws.mean((mean - errors) / np.sqrt(v))
        pulled[:, :n] = draws.mean((pulls * v - errors * own) / np.sqrt(v))
    hidden = cells.side != 0
    return Moments(
        draws.second_moments(),
        draws.mean(draws.u[None]),
        draws.mean(1 / v[None]),
        weight,
        beyond * hidden,
        pulled * hidden,
    )


class Given(NamedTuple):
    """One piece under one member, with proposals that suit it."""

    frame: Frame
    cover: Cover

    @property
    def groups(self) -> Array:
        """Each cell's group."""
        return self.frame.piece.block.groups

    def _lanes(self, cell: Array, main: Array | int) -> tuple[Array, Array, Array]:
        """Return each lane's slot and run, and the lanes (cells, 3) of each slot."""
        slots = self.cover.slots.T[cell]
        lanes = (slots >= 0).astype(int)
        lanes[:, 0] = main
        place, run = lay_out(lanes.ravel())
        return slots.ravel()[place], run, lanes

    def moments(self, length: int, least: int = 1, most: int = 1) -> Moments:
        """Average over ``least`` lanes, or up to ``most`` times more if it is rough."""
        cell = np.arange(len(self.groups))
        main = self.cover.proposal[cell].lanes(most, least)
        # With so few observed rows, the moments hang on the effects' far tail.
        cells, q = self.frame.cells, self.cover.form.q
        main[cells.side.any(axis=1) & (cells.observed.sum(axis=1) <= q)] = least * most
        slot, run, lanes = self._lanes(cell, main)
        log_mean, values = by_lane(self.cover.draws(slot, run, length), _moments)
        log_mean -= np.log(lanes.repeat(lanes.ravel()))
        return Moments(*pool(log_mean, values, lanes.sum(axis=1)).means)

    def sample(self, cell: Array, length: int) -> tuple[Array, Array, Array]:
        """Return weights and V (cells, draws), and x̃ (cells, k + 1, draws)."""

        def flat(draws: Draws) -> list[Array]:
            v = np.broadcast_to(draws.v, draws.weight.shape)
            stacked = np.concatenate([[draws.weight, v], draws.x])
            return [stacked.transpose(2, 0, 1, 3).reshape(len(v[0]), len(stacked), -1)]

        slot, run, lanes = self._lanes(
            cell, np.where(np.isin(cell, self.cover.hard), 6, 8)
        )
        log_mean, (found,) = by_lane(self.cover.draws(slot, run, length), flat)
        log_mean -= np.log(lanes.repeat(lanes.ravel()))
        found[:, 0] *= pool(log_mean, [], lanes.sum(axis=1)).share[:, None]
        found = found.reshape(len(cell), -1, *found.shape[1:]).swapaxes(1, 2)
        found = found.reshape(*found.shape[:2], -1)
        return found[:, 0], found[:, 1], found[:, 2:]

    def scatter(self, values: Array, out: Array) -> None:
        """Write values (cells, rows) back to the caller's rows."""
        block = self.frame.piece.block
        block.scatter(values.T[: len(block.y)], out)
