"""The rows that are censored or have their own tails, given the draws."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ....numerics.families import NORMAL_DF
from ....numerics.linalg import Array, dot, flip
from ....numerics.t_table import LogCdf
from .cells import Cells, Form, Proposal
from .lanes import products, times


class Slopes(NamedTuple):
    """Derivatives in the arguments of `Reweighted`."""

    x: Array
    design: Array
    kernel: Array
    log_slack: Array
    nu_error: Array


class Reweighted:
    """The true density of the rows that are not exact, over the kernel's."""

    def __init__(
        self,
        form: Form,
        cells: Cells,
        proposal: Proposal,
        kernel: Array,
        x: Array,
        slack: Array | float,
    ) -> None:
        self._form, self._cells, self._x = form, cells, x
        used = cells.side != 0 if form.exact else cells.observed | (cells.side != 0)
        self.n = n = 1 + int(np.flatnonzero(used.any(axis=0))[-1])
        self._factor = cells.side[:, :n].astype(float)
        if not form.exact:
            self._factor += cells.observed[:, :n] / np.sqrt(cells.nu_error)[:, None]
        own = cells.design[:, :n] * self._factor[..., None]
        self._matrix = np.concatenate([own, kernel], axis=1)
        self._errors = errors = times(self._matrix, x)
        self._df, self._power = proposal.df[:, None], (proposal.df + proposal.rank) / 2
        self._slack, self.squares = slack, dot(errors[n:], errors[n:]) * slack
        if form.exact:
            self.log_weight = self.squares / 2
        else:
            self.log_weight = self._power[:, None] * np.log(1 + self.squares / self._df)
        self._censored()
        if not form.exact:
            self._observed()

    def _censored(self) -> None:
        cells = self._cells
        self._lane, self._row = lane, row = np.nonzero(cells.side)
        if len(lane) == 0:
            return
        df = np.full(len(lane), NORMAL_DF) if self._form.exact else cells.nu_error[lane]
        self._gaps = self._errors[row, :, lane]
        self._cdf = LogCdf(self._gaps.reshape(len(lane), -1), df)
        self._errors[row, :, lane] = 0.0
        firsts = np.flatnonzero(np.diff(lane, prepend=-1))
        sums = np.add.reduceat(self._cdf.value, firsts).reshape(
            -1, *self._gaps.shape[1:]
        )
        self.log_weight[:, lane[firsts]] += sums.swapaxes(0, 1)

    def _observed(self) -> None:
        df, errors = self._cells.nu_error, self._errors[: self.n]
        self._spread = errors * errors
        self._spread += 1
        # One log for many rows, where that neither overflows nor loses the digits.
        self._logs = np.log(self._spread[:12].prod(axis=0))
        for start in range(12, self.n, 12):
            self._logs += np.log(self._spread[start : start + 12].prod(axis=0))
        if (careful := (df > 1e3) | ~np.isfinite(self._logs).all(axis=(0, 2))).any():
            self._logs[:, careful] = np.log1p(errors[:, :, careful] ** 2).sum(axis=0)
        self.log_weight -= self._logs * ((df + 1) / 2)[:, None]

    def pulls(self) -> tuple[Array, Array]:
        """Return each row's error, times √V, and minus its log density's slope."""
        errors = self._errors[: self.n]
        if self._form.exact:
            errors, pulls = np.zeros((2, *errors.shape))
        else:
            df = self._cells.nu_error[:, None]
            pulls = errors / self._spread * ((df + 1) / np.sqrt(df))
            errors = errors * np.sqrt(df)
        if len(lane := self._lane):
            side = self._cells.side[lane, self._row][:, None, None]
            errors[self._row, :, lane] = side * self._gaps
            pulls[self._row, :, lane] = -side * self._cdf.slope.reshape(
                self._gaps.shape
            )
        return errors, pulls

    def pullback(self, weight: Array) -> Slopes:
        """Return the derivatives of Σ weight log_weight."""
        n, errors, df = self.n, self._errors, self._cells.nu_error
        bar, df_bar = np.zeros(errors.shape), np.zeros(len(df))
        twice = weight  # the derivative in the squares
        if not self._form.exact:
            twice = weight * (2 * self._power[:, None]) / (self._df + self.squares)
            np.divide(errors[:n], self._spread, out=bar[:n])
            bar[:n] *= weight * -(df + 1)[:, None]
            df_bar -= np.einsum("tlm,tlm->l", weight, self._logs) / 2
        np.multiply(errors[n:], twice * self._slack, out=bar[n:])
        if len(lane := self._lane):
            own = weight.swapaxes(0, 1)[lane]
            bar[self._row, :, lane] = own * self._cdf.slope.reshape(own.shape)
            if not self._form.exact:
                each = np.einsum("cm,cm->c", own.reshape(len(lane), -1), self._cdf.d_df)
                df_bar += np.bincount(lane, each, len(df))
        matrix_bar = products(bar, self._x).sum(axis=0)
        if not self._form.exact:
            along = np.einsum("lnk,lnk->ln", matrix_bar[:, :n], self._matrix[:, :n])
            df_bar -= (along * self._cells.observed[:, :n]).sum(axis=1) / (2 * df)
        design_bar = matrix_bar[:, :n] * self._factor[..., None]
        x_bar, slack_bar = times(flip(self._matrix), bar), dot(twice, self.squares) / 2
        return Slopes(x_bar, design_bar, matrix_bar[:, n:], slack_bar, df_bar)
