"""Several proposals that cover a cell together, for the numbers that are reported.

When rows have their own tails and disagree, each way to side with some of them is a
mode, and one kernel can miss the minor ones. So a wider kernel joins it, and the
effects' own law. Each takes the share of the integrand that its kernel has in their
sum, and that bounds the weights.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...numerics.families import log_t_constant
from ...numerics.linalg import Array, dot
from .adapt import Modes, adapt
from .drawing.cells import Cells, Form, Proposal
from .drawing.draws import Draws, by_lane, constant, sweep
from .drawing.lanes import times
from .drawing.mixing import log_proposed, mixing_proposal
from .guess import guess, settle

_MASSES = (1.0, 0.2, 0.1)  # of the three kernels
_WIDE_DF = 1.5


@dataclass(frozen=True, eq=False)
class Cover:
    """Proposals in *slots*: one for each cell, then two *layers* for the hard ones."""

    form: Form
    cells: Cells
    proposal: Proposal  # by slot
    hard: Array  # their places among the cells
    height: Array  # (3, hard cells): the log of each kernel's factor in the sum

    @classmethod
    def single(cls, form: Form, cells: Cells, proposal: Proposal) -> Cover:
        """Return the cover by one proposal."""
        return cls(form, cells, proposal, np.zeros(0, int), np.zeros((3, 0)))

    @classmethod
    def of(cls, form: Form, cells: Cells) -> Cover:
        """Adapt all the layers."""
        modes = adapt(form, cells, 4)
        hard = np.flatnonzero(modes.torn | (modes.major.roughness > 0.7))
        if form.exact or len(hard) == 0:
            return cls.single(form, cells, modes.major)
        proposal = Proposal.join([modes.major, *_wider(form, cells, modes, hard)])
        out = cls(form, cells, proposal, hard, np.zeros((3, len(hard))))
        slots, every = out.slots[:, hard].ravel(), cells[out.cell]
        draws = sweep(form, every, proposal, slots, 0 * slots, 32)
        mass = by_lane(draws, lambda d: [d.kernel_mass])[1][0]
        mass -= log_t_constant(proposal.df[slots], proposal.rank[slots])[0]
        out.height[...] = np.log(_MASSES)[:, None] - mass.reshape(3, -1)
        out._cap()
        adapted = np.r_[hard, out.slots[1, modes.split]]
        wide = np.setdiff1d(slots, adapted)
        seen = by_lane(out.draws(wide, 0 * wide, 64, seed=1), _logs)[1]
        proposal[wide] = _remixed(every[wide], proposal[wide], *seen)
        out._cap()
        return out

    @property
    def cell(self) -> Array:
        """Each slot's cell."""
        return np.r_[np.arange(len(self.cells)), self.hard, self.hard]

    @property
    def slots(self) -> Array:
        """Each cell's slots (3, cells); -1 where it has none."""
        count = len(self.cells)
        out = np.vstack([np.arange(count), np.full((2, count), -1)])
        out[1:, self.hard] = count + np.arange(2 * len(self.hard)).reshape(2, -1)
        return out

    def draws(
        self, slot: Array, run: Array, length: int, seed: int = 0, every: bool = True
    ) -> Iterator[Draws]:
        """Yield lanes whose weights and `log_mean` are those of the slots' shares.

        With ``every``, variables that the weights do not need are drawn too.
        """
        wanted, lane = np.unique(slot, return_inverse=True)
        slots = self.slots[:, self.cell[wanted]]
        layer = (slots == wanted).argmax(axis=0)
        cells, proposal = self.cells[slots[0]], self.proposal[wanted]
        cells = replace(cells, seed=cells.seed + ((4 * seed + layer) << 36))
        known, done = constant(self.form, cells, proposal)[0], 0
        for draws in sweep(self.form, cells, proposal, lane, run, length, every):
            own = lane[done : (done := done + len(draws.cells))]
            if (slots[1, own] >= 0).any():
                draws.reweigh(self._share(draws, slots[:, own], layer[own]))
            draws.log_mean += known[own]
            yield draws

    def _kernels(self, draws: Draws, at: Array, slots: Array) -> Array:
        """Return the three log kernels, with their heights, at some lanes' draws."""
        cells, x = draws.cells[at], draws.x[:, :, at]
        logs = np.empty((3, *x.shape[1:]))
        logs[...] = self.height[:, None, slots[1] - len(self.cells), None]
        for log, slot in zip(logs[:2], slots[:2], strict=True):
            own = self.proposal[slot]
            errors, df = times(own.kernel(cells), x), own.df[:, None]
            squares = dot(errors, errors) * own.slack(draws.u[at], draws.v[at])
            log -= np.log(1 + squares / df) * ((df + own.rank[:, None]) / 2)
        if self.form.heavy:  # a layer claims only what its draws of U can reach
            u = np.log(draws.u[at])
            for log, slot in zip(logs, slots, strict=True):
                log += log_proposed(cells.nu, self.proposal.u[slot], u)
        return logs

    def _share(self, draws: Draws, slots: Array, layer: Array) -> Array:
        """Return the log of the share that each draw's own kernel has."""
        at, out = np.flatnonzero(slots[1] >= 0), np.zeros(draws.weight.shape)
        logs = self._kernels(draws, at, slots[:, at])
        logs -= logs.max(axis=0)
        mine = logs[layer[at], :, np.arange(len(at))].swapaxes(0, 1)
        out[:, at] = mine - np.log(np.exp(logs).sum(axis=0))
        return out

    def _cap(self) -> None:
        """Lower a wide kernel that would take over where the main draws fall.

        Its height comes from its own draws, which may have missed most of its mass.
        """
        slots, done = self.slots[:, self.hard], 0
        lanes = self.hard, 0 * self.hard, 32
        for draws in sweep(self.form, self.cells, self.proposal, *lanes):
            own = slice(done, done := done + len(draws.cells))
            at = np.arange(len(draws.cells))
            logs = draws.mean(self._kernels(draws, at, slots[:, own])).T
            excess = logs - logs[0] - np.log(_MASSES)[:, None]
            self.height[:, own] -= np.maximum(excess, 0)


def _wider(form: Form, cells: Cells, modes: Modes, hard: Array) -> list[Proposal]:
    """Return a wide kernel or that of the second mode, and then none."""
    cells, main, zero = cells[hard], modes.major[hard], np.zeros(len(hard))
    wide, df = guess(form, cells, settle(form, cells, zero == 0)), zero + _WIDE_DF
    wide = replace(wide, df=df, w=mixing_proposal(df, wide.rank, wide.rank, zero + 1))
    wide = replace(wide, u=main.u * [1, 1, 1.5])
    minor = replace(modes.minor, w=modes.minor.w * [1, 1, 2.5])  # there may be a third
    wide[np.searchsorted(hard, modes.split)] = minor
    none = replace(
        main,
        gather=0 * main.gather,
        offset=0 * main.offset,
        df=zero + 1e4,
        u=main.u * [1, 1, 1.5],
        w=mixing_proposal(zero + 1e4, main.rank, main.rank, zero),
        tilt=0 * main.tilt,
    )
    return [wide, none]


def _logs(draws: Draws) -> list[Array]:
    own = np.log([draws.u, draws.w])[:, None]
    return [draws.mean(own), draws.mean(own * own), draws.mean(draws.weight)]


def _remixed(
    cells: Cells, proposal: Proposal, first: Array, second: Array, crowding: Array
) -> Proposal:
    """Keep the kernels, and match these moments of the mixing variables' logs."""
    out, dfs = {}, {"u": cells.nu, "w": proposal.df}
    for (name, df), mean, square in zip(dfs.items(), first.T, second.T, strict=True):
        count, _, width = (before := getattr(proposal, name)).T
        seen = (square - mean * mean) * (df + count) / 2
        # Few draws of any weight say little of the spread.
        width = np.sqrt(np.maximum(1.4 * seen + 4 * crowding * width**2, 1.5))
        squares = (df + count) * np.exp(-mean - 1 / (df + count)) - df
        after = np.column_stack([count, np.maximum(squares, -0.5 * df), width])
        out[name] = np.where((df < 1e3)[:, None] & np.isfinite(after), after, before)
    return replace(proposal, **out)
