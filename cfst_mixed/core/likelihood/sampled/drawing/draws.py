"""Weighted draws of a group's latent variables, and their derivatives."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ....numerics.families import log_t_constant
from ....numerics.linalg import Array, flip
from .cells import Cells, Form, Proposal
from .lanes import normalised, products, times
from .latent import Latent, packing
from .mixing import Mixing
from .points import points, quantiles
from .rows import Reweighted

_DRAWS_AT_ONCE = 10_240  # to stay in cache
_ERRORS_AT_ONCE = 160_000  # draws x rows


def _twins(cells: Cells, at: Array) -> Array:
    """Return normal values (q, twins, lanes, points), with their reflections."""
    out = quantiles().normal[at][:, None]
    if (own := cells.faded.any(axis=1)).any():
        swapped = out.copy()
        swapped[-2:, :, own] = out[:-3:-1][:, :, own]
        out = np.concatenate([out, swapped], axis=1)
        out = np.concatenate(
            [out, np.where(cells.faded.T[:, None, :, None], -out, out)], axis=1
        )
    return np.concatenate([out, out * cells.twin.T[:, None, :, None]], axis=1)


class Draws:
    """The draws of some lanes. Their arrays end in (twins, lanes, points).

    Attributes
    ----------
    x : (k + 1, twins, lanes, points)
    u, v : (lanes, points)
        The mixing variables of the effects, and of all a group's errors.
    weight : (twins, lanes, points)
        They add up to 1 in each lane.
    log_mean : (lanes,)
        The log of the mean weight before that, but for `constant`.
    """

    def __init__(
        self,
        form: Form,
        cells: Cells,
        proposal: Proposal,
        run: Array,
        length: int,
        spread_out: bool = False,
    ) -> None:
        self.form, self.cells, self.proposal = form, cells, proposal
        q, r = form.q, form.r
        # With only exact rows the weights do not depend on W, so it is not drawn.
        free = q * (form.kernel or spread_out)
        varies = [not form.exact, form.heavy, form.heavy_errors]
        mirrored = np.zeros((len(run), free + r + 3), bool)
        mirrored[:, -2:] = cells.mirrored
        at = points(cells.seed, run, length, mirrored[:, [True] * (free + r) + varies])
        log_weight = self._mix(iter(at[free + r :]), (len(run), length))
        normal = _twins(cells, at[:q]) if free else np.zeros((q, 1, len(run), length))
        uniform = quantiles().uniform[at[free : free + r]]
        packed = times(self._grams(), self._scales)
        self.latent = Latent(packed, self.u, normal, uniform, proposal.tilt)
        self.x = self.latent.x
        self._plain = log_weight = (log_weight + self.latent.log_weight)[None]
        if form.kernel:
            self._scaled = self.x * np.sqrt(self.v) if form.exact else self.x
            self.rows = Reweighted(
                form, cells, proposal, self._roots[-1], self._scaled, self.slack
            )
            log_weight = log_weight + self.rows.log_weight
        self._log_weight = np.broadcast_to(log_weight, self.x.shape[1:])
        self.weight, self.log_mean = normalised(self._log_weight)

    @property
    def kernel_mass(self) -> Array:
        """What `log_mean` would be if the kernel were the truth."""
        return normalised(self._plain)[1]

    def reweigh(self, log_factor: Array) -> None:
        """Multiply the integrand by a function of the draws. It spoils `slopes`."""
        self.weight, self.log_mean = normalised(self._log_weight + log_factor)

    def _mix(self, at: Iterator[Array], shape: tuple[int, int]) -> Array | float:
        """Draw the mixing variables, and return their log weight."""
        form, cells, proposal = self.form, self.cells, self.proposal
        count = cells.observed.sum(axis=1)
        rank = form.q + form.r + count * (form.tails == "shared")
        self._mixing = mixing = dict[str, Mixing]()
        if not form.exact:
            mixing["w"] = Mixing(proposal.df, proposal.rank, proposal.w, next(at))
        if form.heavy:
            mixing["u"] = Mixing(cells.nu, rank, proposal.u, next(at))
        if form.heavy_errors:
            mixing["v"] = Mixing(cells.nu_error, count, proposal.v, next(at))
        one = np.ones(shape)
        self.u = mixing["u"].value if form.heavy else one
        self.v = mixing["v"].value if form.heavy_errors else one
        if form.tails == "shared":
            self.v = self.u
        self.w = one if form.exact else mixing["w"].value
        self.slack, scales = proposal.slack(self.u, self.v), [self.u]
        scales += [self.v] * form.exact
        if form.kernel:
            scales.append((self.v if form.exact else self.w) * self.slack)
        self._scales = np.array(scales)
        return sum(each.log_weight for each in mixing.values())

    def _grams(self) -> Array:
        """Return what each of the scales multiplies in P, (lanes, entries, scales)."""
        form, cells, proposal = self.form, self.cells, self.proposal
        self._roots = (
            [cells.design * (cells.side == 0)[..., None]] if form.exact else []
        )
        if form.kernel:
            self._roots.append(proposal.kernel(cells))
        i, j = packing(form.q + form.r + 1)
        self._packed = np.empty((len(cells), len(i), len(self._scales)))
        self._packed[..., 0] = (i == j) & (i < form.q + form.r)
        for place, root in enumerate(self._roots, 1):
            self._packed[..., place] = (flip(root) @ root)[:, i, j]
        return self._packed

    def mean(self, values: Array) -> Array:
        """Average (..., twins, lanes, points) in each lane; the lanes come first."""
        values = np.broadcast_to(values, (*values.shape[:-3], *self.weight.shape))
        return np.einsum("...tlm,tlm->l...", values, self.weight)

    def second_moments(self, factor: Array | float = 1.0) -> Array:
        """Return the mean of ``factor`` x̃ x̃' in each lane."""
        return products(self.x * (self.weight * factor), self.x).sum(axis=0)

    def errors(self) -> Array:
        """Return the whitened errors (rows, twins, lanes, points)."""
        return times(self.cells.design, self.x)

    def slopes(self) -> tuple[Array, Array, Array]:
        """Return the derivatives of `log_mean` in the design, ν and the errors' ν."""
        form, cells, weight = self.form, self.cells, self.weight.sum(axis=0)
        rows = self.rows.pullback(self.weight) if form.kernel else None
        x_bar = None if rows is None else rows.x
        u_bar, v_bar = np.zeros((2, *weight.shape))  # in the logs
        if x_bar is not None and form.exact:
            v_bar += np.einsum("ktlm,ktlm->lm", x_bar, self._scaled) / 2
            x_bar *= np.sqrt(self.v)
        packed_bar = self.latent.pullback(weight, x_bar)
        log_bars = times(flip(self._packed), packed_bar) * self._scales
        size = form.q + form.r + 1
        half = np.zeros((len(self._roots), len(cells), size, size))
        i, j = packing(size)
        half[:, :, i, j] = products(packed_bar, self._scales[1:]).transpose(2, 0, 1)
        root_bars = [a @ (h + flip(h)) for a, h in zip(self._roots, half, strict=True)]
        design_bar = root_bars[0] if form.exact else np.zeros(cells.design.shape)
        nu_bar, error_bar = np.zeros((2, len(cells)))
        u_bar += log_bars[0]
        v_bar += log_bars[1:].sum(axis=0)
        if rows is not None:
            design_bar[:, : self.rows.n] += rows.design
            design_bar += flip(self.proposal.gather) @ (rows.kernel + root_bars[-1])
            error_bar += rows.nu_error
            if self.proposal.tether.any():
                moved = 1 - self.slack * (1 - self.proposal.tether[:, None])
                moved *= rows.log_slack + log_bars[-1]
                u_bar += moved
                v_bar -= moved
        if form.heavy:
            u_bar = u_bar + v_bar if form.tails == "shared" else u_bar
            nu_bar = self._mixing["u"].pullback(weight, u_bar)
        if form.heavy_errors:
            error_bar = self._mixing["v"].pullback(weight, v_bar)
        return design_bar, nu_bar, error_bar


def constant(form: Form, cells: Cells, proposal: Proposal) -> tuple[Array, Array]:
    """Return what the log weights leave out, and its derivative in the errors' ν."""
    count, (value, slope) = cells.observed.sum(axis=1), np.zeros((2, len(cells)))
    if not form.exact:
        each, slope = log_t_constant(cells.nu_error, 1.0)
        value = count * each - log_t_constant(proposal.df, proposal.rank)[0]
    return value - count * np.log(2 * np.pi) / 2, count * slope


def sweep(
    form: Form,
    cells: Cells,
    proposal: Proposal,
    cell: Array,
    run: Array,
    length: int,
    spread_out: bool = False,
) -> Iterator[Draws]:
    """Yield the draws of these lanes, a few at a time."""
    rows = cells.design.shape[1] if form.kernel or spread_out else 1
    room = max(min(_DRAWS_AT_ONCE, _ERRORS_AT_ONCE // rows) // length, 1)
    step = -(-len(cell) // -(-len(cell) // room))
    for start in range(0, len(cell), step):
        own, runs = cell[start : start + step], run[start : start + step]
        yield Draws(form, cells[own], proposal[own], runs, length, spread_out)


def by_lane(
    batches: Iterator[Draws], function: Callable[[Draws], Sequence[Array]]
) -> tuple[Array, list[Array]]:
    """Return each lane's log mean weight, and its values of a function."""
    found = [(draws.log_mean, *function(draws)) for draws in batches]
    log_mean, *values = map(np.concatenate, zip(*found, strict=True))
    return log_mean, values
