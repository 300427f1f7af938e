"""Weighted draws of a group's latent variables, and the derivatives of the weights.

Where a kernel stands in for some rows, the weight has their true likelihood over the
kernel.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...numerics.families import log_t_constant
from ...numerics.linalg import Array, dot, flip
from .integrals import Form, Integrals, Proposal, points, products, quantiles, times
from .variates import Mixing, TruncatedNormal, packing

# The arrays of one pass stay in the cache if they have at most so many draws, and so
# many entries in all.
_DRAWS_AT_ONCE, _ENTRIES_AT_ONCE = 10_240, 160_000
_FEWEST_DRAWS = 1024  # With fewer in a pass, the interpreter takes most of the time.
_LEAST_PIVOT = 1e-14  # The variables T have no prior precision to keep it positive.


class RowSlopes(NamedTuple):
    """The derivatives of Σ weight log_ratio in the arguments of `RowLikelihood`."""

    z: Array
    design: Array
    kernel: Array
    log_factor: Array
    shape: Array  # (2, runs): in the errors' degrees of freedom and slant


class RowLikelihood:
    """The rows' true likelihood over the kernel, at draws z = √V x̃.

    Attributes
    ----------
    n : int
        The number of rows up to the last one that takes part.
    log_ratio : (twins, runs, points)
    """

    def __init__(self, draws: Draws, kernel: Array) -> None:
        form, integrals, proposal = draws.form, draws.integrals, draws.proposal
        self._form, self._z, self._factor = form, draws.latent.z, draws.factor
        self.distribution = integrals.distribution(form)
        used = (integrals.side != 0) | (integrals.observed & (not form.normal_rows))
        self.n = n = 1 + int(np.flatnonzero(used.any(axis=0))[-1])
        self._used = used[:, :n, None]
        self._matrix = np.hstack([integrals.design[:, :n] * self._used, kernel])
        errors, self._arguments = np.split(times(self._matrix, self._z), [n])
        self._squares = dot(self._arguments, self._arguments) * self._factor
        self._df, self._power = proposal.df[:, None], (proposal.df + proposal.rank) / 2
        if form.normal_rows:
            self.log_ratio = self._squares / 2
        else:
            self.log_ratio = self._power[:, None] * np.log(1 + self._squares / self._df)
        self._run, self._row = run, row = np.nonzero(integrals.side)
        if len(run):
            self._limits = errors[row, :, run].reshape(len(run), -1)
            self._side, errors[row, :, run] = integrals.side[run, row], 0.0
            own = self.distribution[run]
            self._censored = own.log_probability(self._limits, self._side)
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


def _normalised(log_weight: Array) -> tuple[Array, Array]:
    """Return weights that add up to 1 in each run, and the log of their mean."""
    top = log_weight.max(axis=(0, 2))
    weight = np.exp(log_weight - top[:, None])
    total = weight.sum(axis=(0, 2))
    weight /= total[:, None]
    return weight, top + np.log(total / weight[:, 0].size)


def _with_twins(integrals: Integrals, normal: Array) -> Array:
    """Add reflections to normal values (variables, runs, points), as a second axis."""
    out = normal[:, None]
    if (own := integrals.vanishing.any(axis=1)).any():
        swapped = out.copy()
        swapped[-2:, :, own] = out[:-3:-1][:, :, own]
        out = np.concatenate([out, swapped], axis=1)
        reflected = np.where(integrals.vanishing.T[:, None, :, None], -out, out)
        out = np.concatenate([out, reflected], axis=1)
    return np.concatenate([out, out * integrals.twin.T[:, None, :, None]], axis=1)


class Draws:
    """The draws of some runs. Their arrays end in (twins, runs, points).

    The precision of z = √V x̃ is a sum of up to three fixed matrices, each times a
    number that the mixing variables set: the effects' prior, the normal rows and the
    kernel. In the paper's model those numbers are all 1.

    Parameters
    ----------
    number : (runs,)
        Which stretch of the sequence of points each run takes.
    every : bool
        Whether to draw C and N even if the weights do not depend on them.

    Attributes
    ----------
    u, v : (runs, points or 1)
        The mixing variables of the effects, and of all a group's errors.
    factor : (runs, points or 1)
        What multiplies the kernel's precision.
    weight : (twins, runs, points)
        They add up to 1 in each run.
    log_mean : (runs,)
        The log of each run's estimate of its integral.
    """

    def __init__(
        self,
        form: Form,
        integrals: Integrals,
        proposal: Proposal,
        number: Array,
        length: int,
        every: bool = False,
    ) -> None:
        self.form, self.integrals, self.proposal = form, integrals, proposal
        q, positive = form.unbounded, form.r + form.distances
        drawn = q * (form.kernel or every)
        varies = [not form.normal_rows, form.draws_u, form.draws_v]
        mirrored = np.zeros((len(number), drawn + positive + 3), bool)
        mirrored[:, -2:] = integrals.mirrored
        mirrored = mirrored[:, [True] * (drawn + positive) + varies]
        at = points(integrals.seed, number, length, mirrored)
        log_weight = self._mix(iter(at[drawn + positive :]))
        normal = np.zeros((q, 1, len(number), length))
        if drawn:
            normal = _with_twins(integrals, quantiles().normal[at[:q]])
        uniform = quantiles().uniform[at[drawn : drawn + positive]]
        floors: list[Array | float] = [_LEAST_PIVOT] * form.size
        floors[form.effects] = [self._scales[0]] * (form.q + form.r)
        packed = times(self._fixed_matrices(), self._scales)
        self._root_v = np.sqrt(self.v)
        self.latent = TruncatedNormal(
            packed, floors, self._root_v, normal, uniform, proposal.tilt
        )
        log_weight = log_weight + self.latent.log_weight + self._constant()[:, None]
        self._with_kernel = log_weight = log_weight[None]
        if form.kernel:
            self.rows = RowLikelihood(self, self._kernel)
            log_weight = log_weight + self.rows.log_ratio
        self._log_weight = np.broadcast_to(log_weight, self.latent.z.shape[1:])
        self.weight, self.log_mean = _normalised(self._log_weight)

    def _mix(self, at: Iterator[Array]) -> Array | float:
        """Draw the mixing variables, and return their log weight."""
        form, integrals, proposal = self.form, self.integrals, self.proposal
        # The powers of √U and √V in the integrand, where the draws are z and not x.
        of_v = integrals.normal_terms - form.size
        of_u = form.q + form.r + of_v * (form.tails == "shared")
        self._mixing = mixing = dict[str, Mixing]()
        if not form.normal_rows:
            own = proposal.df, proposal.rank, proposal.kernel_mixing
            mixing["kernel"] = Mixing(*own, next(at))
        if form.draws_u:
            mixing["u"] = Mixing(integrals.nu, of_u, proposal.u, next(at))
        if form.draws_v:
            mixing["v"] = Mixing(integrals.nu_error, of_v, proposal.v, next(at))
        one = np.ones((len(integrals), 1))
        self.u, self.v, self.kernel_mixing = (
            mixing[name].value if name in mixing else one
            for name in ("u", "v", "kernel")
        )
        if form.tails == "shared":
            self.v, scales = self.u, [one]
        else:
            scales = [self.u / self.v]
        self.factor = proposal.precision_factor(self.u, self.v)
        scales += [one] * (form.normal_rows or form.components > 0)
        scales += [self.kernel_mixing * self.factor] * form.kernel
        self._scales = np.array(np.broadcast_arrays(*scales))
        return sum(each.log_weight for each in mixing.values())

    def _fixed_matrices(self) -> Array:
        """Return the lower triangles of those matrices, (runs, entries, matrices)."""
        form, integrals = self.form, self.integrals
        i, j = packing(form.size + 1)
        diagonal = np.flatnonzero(i == j)[:-1]
        self._fixed = out = np.zeros((len(integrals), len(i), len(self._scales)))
        out[:, diagonal[form.effects], 0] = 1.0
        if form.normal_rows:
            self._normal = integrals.design * (integrals.side == 0)[..., None]
            out[..., 1] = (flip(self._normal) @ self._normal)[:, i, j]
        if form.normal_rows or form.components:
            out[:, diagonal, 1] += integrals.with_errors
        if form.kernel:
            self._kernel = self.proposal.kernel(integrals)
            out[..., -1] = (flip(self._kernel) @ self._kernel)[:, i, j]
        return out

    def _constant(self) -> Array:
        """Return the log of the normalising constants that the weights still lack."""
        form, integrals = self.form, self.integrals
        padding = integrals.with_errors.sum(axis=1) - form.components
        half_normal = np.log(2) * (form.r + padding)
        if not form.normal_rows:
            return half_normal - log_t_constant(self.proposal.df, self.proposal.rank)[0]
        observed = integrals.observed.sum(axis=1) - (form.distances - padding)
        return half_normal - observed * np.log(2 * np.pi) / 2

    @cached_property
    def x(self) -> Array:
        """The draws of x̃, (k + 1, twins, runs, points)."""
        return self.latent.z / self._root_v if self.form.normal_rows else self.latent.z

    @property
    def log_kernel_mean(self) -> Array:
        """What `log_mean` would be if the kernel were the rows' true likelihood."""
        return _normalised(self._with_kernel)[1]

    def reweigh(self, log_factor: Array) -> None:
        """Multiply the integrand by a function of the draws. It spoils `slopes`."""
        self.weight, self.log_mean = _normalised(self._log_weight + log_factor)

    def mean(self, values: Array) -> Array:
        """Average (..., twins, runs, points) in each run. The runs then come first."""
        values = np.broadcast_to(values, (*values.shape[:-3], *self.weight.shape))
        return np.einsum("...tlm,tlm->l...", values, self.weight)

    def second_moments(self, factor: Array | float = 1.0) -> Array:
        """Return the mean of ``factor`` x̃ x̃' in each run."""
        return products(self.x * (self.weight * factor), self.x).sum(axis=0)

    def slopes(self) -> tuple[Array, Array, Array]:
        """Return the slopes of `log_mean` in the design, ν and the errors' shape."""
        form, proposal, weight = self.form, self.proposal, self.weight.sum(axis=0)
        rows = self.rows.pullback(self.weight) if form.kernel else None
        on_packed, on_root_v = self.latent.pullback(weight, rows.z if rows else None)
        size, (i, j) = form.size + 1, packing(form.size + 1)
        half = np.zeros((len(self._scales) - 1, len(weight), size, size))
        half[:, :, i, j] = products(on_packed, self._scales[1:]).transpose(2, 0, 1)
        on_design = np.zeros(self.integrals.design.shape)
        on_nu, on_shape = np.zeros(len(weight)), np.zeros((2, len(weight)))
        if form.normal_rows:
            on_design += self._normal @ (half[0] + flip(half[0]))
        if rows is not None:
            on_kernel = rows.kernel + self._kernel @ (half[-1] + flip(half[-1]))
            on_design += flip(proposal.gather) @ on_kernel
            on_design[:, : self.rows.n] += rows.design
            on_shape += rows.shape
        on_log_u = on_log_v = on_root_v * self._root_v / 2
        if form.tails != "shared" and (form.draws_u or form.draws_v):
            on_logs = times(flip(self._fixed), on_packed) * self._scales
            on_log_u = on_logs[0]  # U acts only through U / V.
            if rows is not None and proposal.effects_share.any():
                moved = 1 - self.factor * (1 - proposal.effects_share[:, None])
                on_log_u = on_log_u + moved * (rows.log_factor + on_logs[-1])
            on_log_v = on_log_v - on_log_u
        if form.draws_u:
            on_nu = self._mixing["u"].pullback(weight, on_log_u)
        if form.draws_v:
            on_shape[0] = self._mixing["v"].pullback(weight, on_log_v)
        return on_design, on_nu, on_shape.T


def draw_runs(
    form: Form,
    integrals: Integrals,
    proposal: Proposal,
    owner: Array,
    number: Array,
    length: int,
    every: bool = False,
) -> Iterator[Draws]:
    """Yield the draws of these runs, a few at a time. `lay_out` lists the runs."""
    rows = integrals.design.shape[1] if form.kernel or every else 1
    entries = max(rows, form.size**2 // 4 if form.tails != "shared" else form.size)
    fewest = _FEWEST_DRAWS if entries > rows else 1
    draws = np.clip(_ENTRIES_AT_ONCE // entries, fewest, _DRAWS_AT_ONCE)
    room = max(draws // length, 1)
    step = -(-len(owner) // -(-len(owner) // room))
    for start in range(0, len(owner), step):
        own, numbers = owner[start : start + step], number[start : start + step]
        yield Draws(form, integrals[own], proposal[own], numbers, length, every)


def by_run(
    batches: Iterator[Draws], function: Callable[[Draws], Sequence[Array]]
) -> tuple[Array, list[Array]]:
    """Return each run's `log_mean`, and its values of a function of the draws."""
    found = [(draws.log_mean, *function(draws)) for draws in batches]
    log_mean, *values = map(np.concatenate, zip(*found, strict=True))
    return log_mean, values
