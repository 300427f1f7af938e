"""The rows for which a kernel stands in: their true likelihood over the kernel."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ....numerics.linalg import Array, dot, flip
from .integrals import Form, Integrals, Proposal
from .runs import products, times


class RowSlopes(NamedTuple):
    """The derivatives of Σ weight log_ratio in the arguments of `RowLikelihood`."""

    z: Array
    design: Array
    kernel: Array
    log_factor: Array
    shape: Array  # (2, runs): in the errors' degrees of freedom and slant


class RowLikelihood:
    """The ratio at draws z = √V x̃, where ``factor`` multiplies the kernel's precision.

    Attributes
    ----------
    n : int
        The number of rows up to the last one that takes part.
    log_ratio : (twins, runs, points)
    """

    def __init__(
        self,
        form: Form,
        integrals: Integrals,
        proposal: Proposal,
        kernel: Array,
        z: Array,
        factor: Array,
    ) -> None:
        self._form, self._z, self._factor = form, z, factor
        self.distribution = integrals.distribution(form)
        used = (integrals.side != 0) | (integrals.observed & (not form.normal_rows))
        self.n = n = 1 + int(np.flatnonzero(used.any(axis=0))[-1])
        self._used = used[:, :n, None]
        self._matrix = np.hstack([integrals.design[:, :n] * self._used, kernel])
        errors, self._arguments = np.split(times(self._matrix, z), [n])
        self._squares = dot(self._arguments, self._arguments) * factor
        self._df, self._power = proposal.df[:, None], (proposal.df + proposal.rank) / 2
        if form.normal_rows:
            self.log_ratio = self._squares / 2
        else:
            self.log_ratio = self._power[:, None] * np.log(1 + self._squares / self._df)
        self._run, self._row = run, row = np.nonzero(integrals.side)
        if len(run):
            self._limits = errors[row, :, run].reshape(len(run), -1)
            self._side, errors[row, :, run] = integrals.side[run, row], 0.0
            self._censored = self.distribution[run].log_probability(
                self._limits, self._side
            )
            firsts = np.flatnonzero(np.diff(run, prepend=-1))
            sums = self._by_twin(np.add.reduceat(self._censored.value, firsts))
            self.log_ratio[:, run[firsts]] += sums.swapaxes(0, 1)
        self._errors = errors
        if not form.normal_rows:
            observed = integrals.observed[:, :n].T
            self._observed = self.distribution.log_density(errors, observed)
            self.log_ratio += self._observed.value

    def _by_twin(self, values: Array) -> Array:
        return values.reshape(len(values), self._z.shape[1], -1)

    def _with_censored(self, out: Array, values: Array) -> Array:
        out[self._row, :, self._run] = self._by_twin(values)
        return out

    def errors_and_slopes(self) -> tuple[Array, Array]:
        """Return each row's error or limit times √V, and its log likelihood's slope."""
        errors, normal = self._errors, self._form.normal_rows
        slopes = np.zeros(errors.shape) if normal else self._observed.slope
        if len(self._run) == 0:
            return errors, slopes
        errors = self._with_censored(errors.copy(), self._limits)
        return errors, self._with_censored(slopes, self._censored.slope)

    def beyond(self) -> Array:
        """Return the mean of each censored row's error less its limit, times √V."""
        out = np.zeros(self._errors.shape)
        if len(self._run) == 0:
            return out
        mean = self.distribution[self._run].mean_beyond(self._limits, self._side)
        return self._with_censored(out, mean - self._limits)

    def pullback(self, weight: Array) -> RowSlopes:
        """Return the derivatives of Σ weight log_ratio."""
        n, runs = self.n, weight.shape[1]
        if self._form.normal_rows:
            on_errors, on_shape = np.zeros(self._errors.shape), np.zeros((2, runs))
            twice = weight  # the derivative in the kernel's squares, doubled
        else:
            on_errors, on_shape = self._observed.pullback(weight)
            twice = weight * (2 * self._power[:, None]) / (self._df + self._squares)
        if len(run := self._run):
            own = weight.swapaxes(0, 1)[run].reshape(len(run), -1)
            on_limits, each = self._censored.pullback(own)
            on_errors = self._with_censored(on_errors, on_limits)
            if not self._form.normal_rows:
                on_shape += [np.bincount(run, a, runs) for a in each]
        on_arguments = self._arguments * (twice * self._factor)
        on_z = times(flip(self._matrix[:, :n]), on_errors)
        on_z += times(flip(self._matrix[:, n:]), on_arguments)
        return RowSlopes(
            z=on_z,
            design=products(on_errors, self._z).sum(axis=0) * self._used,
            kernel=products(on_arguments, self._z).sum(axis=0),
            log_factor=dot(twice, self._squares) / 2,
            shape=on_shape,
        )
