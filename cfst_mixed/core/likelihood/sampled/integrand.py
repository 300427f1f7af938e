"""From a block and the parameters to integrals, and from their slopes to scores.

Reflections keep the sampled likelihood smooth at the model's symmetries.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...numerics.linalg import Array, each, flip
from ...parts.error_distribution import ErrorDistribution
from ...parts.errors.structure import with_slopes
from ...parts.layout import Layout
from ...parts.parameters import Parameters
from ..packed import PackedData
from ..standardise import Standardised
from .integrals import Form, Integrals, Stacked
from .sampled_blocks import SampledBlock

# A variance may vanish before the next adaptation if it is below this share of the
# noise in a group's own estimate, and ν may become infinite if it is above this value.
_SMALL, _LIGHT = 0.1, 40.0


@dataclass(frozen=True, eq=False)
class Symmetries(Stacked):
    """The reflections of the draws under each parameter set.

    L is the Cholesky factor of D in a fixed basis, with the smallest variance last.
    The draws are symmetric in each variable whose variance may vanish, so that the
    estimate has no term in the root of a variance, or in that of 1 / ν. Where two
    variances of D may vanish, they are symmetric under a swap too, since L then has no
    set direction.
    """

    basis: Array  # (sets, q, q)
    twin: Array  # (sets, unbounded): -1 where a draw's twin is reflected, and else 1
    vanishing: Array  # (sets, unbounded): the N that may vanish, if two or more may
    mirrored: Array  # (sets, 2): whether U and V come in reflected pairs

    @classmethod
    def at(cls, packed: PackedData, form: Form, params: Parameters) -> Symmetries:
        """Return the reflections that suit each parameter set of one stratum."""
        layout, c = packed.layout, form.components
        values, basis = np.linalg.eigh(np.nan_to_num(params.D))
        values, basis = values[:, ::-1], basis[:, :, ::-1]
        # The signs must not hang on rounding.
        signs = np.where(np.pi ** -np.arange(form.q) @ basis < 0, -1, 1)
        noise = params.sigma2 * ErrorDistribution.of(params).spread ** 2
        small = np.zeros((len(params), form.unbounded), bool)
        least = _SMALL * noise[:, None] * packed.n_groups / packed.n_rows
        small[:, c:] = values < least
        vanishing = small & (small.sum(axis=1, keepdims=True) > 1)
        reflected = small & (np.arange(form.unbounded) == form.unbounded - 1)
        if c and (components := layout.errors.components) is not None:
            roots = layout.errors.component_roots(params.psi)
            ratios = (roots**2).sum(axis=2) / components.unit[components.owner]
            reflected[:, :c] = ratios < _SMALL / 3  # A subgroup has a few rows.
        # A reflection of C would leave a term in its root if it took N with it.
        reflected[:, -1:] |= ~reflected[:, :c].any(axis=1, keepdims=True)
        tails = layout.error_tails
        free = [layout.nu is None, bool(tails and tails.size and not tails.by_row)]
        light = np.column_stack([params.nu, ErrorDistribution.of(params).df]) > _LIGHT
        return cls(basis * signs[:, None], 1.0 - 2 * reflected, vanishing, light & free)

    def still(self) -> Symmetries:
        """Return the reflections that are the most accurate at fixed parameters."""
        unused = self.vanishing & False, self.mirrored & False
        return Symmetries(self.basis, -np.abs(self.twin), *unused)


def without_components(layout: Layout) -> Layout:
    """Return the layout in which the variance components are no part of the errors."""
    return layout.swapped(replace(layout.errors, components=None))


class Integrand:
    """One block under a batch of its stratum's parameters.

    ``offset`` (batch, rows, groups) is added to the rows' means.

    Attributes
    ----------
    integrals : Integrals
        They run through the batch for each group in turn.
    loading : (batch, unbounded, k + 1)
        It takes x̃ to the drawn variance components and b, over σ.
    log_jacobian : (batch, groups)
        What takes the integral's log to the log-likelihood in the caller's units.
    """

    def __init__(
        self,
        packed: PackedData,
        sampled: SampledBlock,
        form: Form,
        params: Parameters,
        symmetries: Symmetries,
        offset: Array | None = None,
    ) -> None:
        self.packed, self.sampled, self.form = packed, sampled, form
        self.block, self.params, self.symmetries = sampled.block, params, symmetries
        self.errors = errors = ErrorDistribution.of(params)
        self._sigma = np.sqrt(params.sigma2)[:, None, None]
        self._standardise(offset)
        self._load()
        design = -self._Z @ self.loading
        design[..., -1 - form.distances :] += self._columns.transpose(3, 1, 2, 0)
        groups, batch, rows = design.shape[:3]
        if form.skewed:
            design[..., -1] -= errors.location[:, None] * self.block.present.T[:, None]
            design /= errors.spread[:, None, None]
        # Whitening may have added rows.
        observed = np.zeros((groups, rows), bool)
        side = np.zeros((groups, rows), np.int8)
        side[:, : len(sampled.side)] = sampled.side.T * (not sampled.correlated)
        observed[:, : len(sampled.side)] = self.block.present.T
        with_errors = np.zeros((groups, form.size), bool)
        with_errors[:, : form.components] = True
        with_errors[:, form.effects.stop :] = ~sampled.distances.any(axis=1).T
        group, point = np.divmod(np.arange(groups * batch), batch)
        self.integrals = Integrals(
            design=design.reshape(len(group), rows, -1),
            loaded=self._Z.reshape(len(group), rows, form.unbounded),
            observed=(observed & (side == 0))[group],
            side=side[group],
            with_errors=with_errors[group],
            nu=params.nu[point],
            nu_error=errors.df[point],
            slant=errors.slants[point],
            seed=sampled.seed[group],
            twin=symmetries.twin[point],
            vanishing=symmetries.vanishing[point],
            mirrored=symmetries.mirrored[point],
        )

    def _standardise(self, offset: Array | None) -> None:
        """Take out the mean and the errors' structure, and note the Jacobian."""
        block, form, layout = self.block, self.form, self.packed.layout
        e = block.y - np.tensordot(self.params.beta, block.X, 1)
        self._e = (e if offset is None else e - offset) / self._sigma
        self._seen = block.present & (self.sampled.side == 0)
        log_unit = np.log(self._sigma[:, 0] * self.packed.rescaling.scale)
        of_weights = np.log(np.where(self._seen, block.root_weight, 1)).sum(axis=0)
        self.log_jacobian = of_weights - self._seen.sum(axis=0) * log_unit
        # An independent censored row has a probability, and so no Jacobian. A column of
        # ones shows the factor by which it is standardised, so that this can be undone.
        self._alone = (self.sampled.side != 0) & (not self.sampled.correlated)
        more = self._alone[None] if self._alone.any() else self.sampled.distances
        more = np.broadcast_to(more[:, None], (len(more), *self._e.shape))
        Z = np.concatenate([block.V[: form.components], block.Z])[:, None]
        layout = without_components(layout) if form.components else layout
        self._standardised = found = Standardised(
            layout, block, self.params, np.concatenate([more, self._e[None]]), Z
        )
        self._columns, self._gain = found.e[-1 - form.distances :], np.ones((1, 1, 1))
        if self._alone.any():
            self._gain = np.where(self._alone, found.e[0], 1.0)
        self.log_jacobian -= found.logdet / 2 + np.log(self._gain).sum(axis=1)
        Z = np.broadcast_to(found.Z, (len(Z), *found.e.shape[1:]))
        self._Z = np.ascontiguousarray(Z.transpose(3, 1, 2, 0))

    def _load(self) -> None:
        params, form = self.params, self.form
        basis, c = self.symmetries.basis, form.components
        D = flip(basis) @ params.D @ basis
        # The score in D divides by the root, which must therefore not be quite 0.
        floor = 1e-14 * np.einsum("bii->b", D) + 1e-12 * params.sigma2
        D = D + floor[:, None, None] * np.eye(form.q)
        self._lower = each(np.linalg.cholesky, D)
        self.loading = out = np.zeros((len(params), form.unbounded, form.size + 1))
        out[:, c:, form.effects] = np.dstack([basis @ self._lower, params.Delta])
        out[:, c:, -1] = params.centring[0][:, None] * params.Delta.sum(axis=2)
        out /= self._sigma
        if c:
            out[:, :c, :c] = self.packed.layout.errors.component_roots(params.psi)

    def by_group(self, values: Array) -> Array:
        """Arrange values (integrals, ...) as (..., batch, groups)."""
        return values.reshape(-1, len(self.params), *values.shape[1:]).T

    def beyond_limits(self, by_row: Array, x: Array) -> Array:
        """Return each censored row less its limit in the caller's units, at one point.

        That comes from the standard errors' distances ``by_row`` (groups, rows) if the
        rows are independent, and else from x̃ (groups, k + 1). It is (rows, groups).
        """
        own = by_row.T[: len(self._alone)] * self._alone / self._gain[0]
        distances = x[:, self.form.effects.stop : -1]
        own = own + np.einsum("gm,mng->ng", distances, self.sampled.distances)
        unit = self.packed.rescaling.scale * self._sigma[0] * self.errors.spread
        return own * unit / np.where(self.block.present, self.block.root_weight, 1)

    def scores(
        self, on_design: Array, on_nu: Array, on_shape: Array
    ) -> tuple[Array, dict[str, Array]]:
        """Return `Terms.scores`, given the derivatives of the log integrals."""
        params, layout, form = self.params, self.packed.layout, self.form
        spread, c, q = self.errors.spread[:, None], form.components, form.q
        bar = on_design.reshape(*self._Z.shape[:3], -1) / spread[..., None]
        on_loading = -flip(self._Z) @ bar  # (groups, batch, unbounded, k + 1)
        on_e, out = self._through_parts(bar)
        on_location = on_spread = np.zeros(())
        if form.skewed:
            on_location = -(bar[..., -1] * self.block.present.T[:, None]).sum(axis=2).T
            scaled = (on_design * self.integrals.design).sum(axis=(1, 2))
            on_spread = -self.by_group(scaled) / spread
        out |= self.errors.scores(self.by_group(on_shape), on_location, on_spread)
        if c:
            slopes = with_slopes(layout.errors.component_roots, params.psi)[1]
            on_psi = np.einsum("kbij,gbij->kbg", slopes, on_loading[..., :c, :c])
            if (others := out.get("errors")) is not None:
                on_psi[: len(others)] += others
            out["errors"] = on_psi
        on_b, b = on_loading[:, :, c:], self.loading[:, c:]
        on_sigma = (on_e * self._e + self._seen).sum(axis=1) + (on_b * b).sum((2, 3)).T
        out["sigma2"] = on_sigma[None] / -2
        on_b = on_b / self._sigma
        on_centre, on_b = on_b[..., -1:], on_b[..., form.effects]
        centring, slope = params.centring
        on_Delta = on_b[..., q:] + on_centre * centring[:, None, None]
        out["Delta"] = layout.skewness.free(on_Delta).T
        on_D = layout.effects.free(self._through_cholesky(on_b[..., :q]))
        out["D"] = (on_D * layout.effects.both_sides).T
        moved = (on_centre * params.Delta).sum(axis=(2, 3)) * slope
        out["nu"] = (self.by_group(on_nu) + moved.T)[None]
        return -on_e / self._sigma, out

    def _through_parts(self, bar: Array) -> tuple[Array, dict[str, Array]]:
        """Return the derivative in the residuals, and the acting parts' scores."""
        on_e, on_Z = bar[..., -1 - self.form.distances :].transpose(3, 1, 2, 0), None
        if self._alone.any():
            on_e = np.concatenate([(self._alone / -self._gain)[None], on_e])
        if self._standardised.changes_Z:
            on_Z = -(bar @ flip(self.loading)).transpose(3, 1, 2, 0)
        on_e, scores = self._standardised.pullback(on_e, on_Z)
        return on_e[-1], scores

    def _through_cholesky(self, on_root: Array) -> Array:
        """Take a derivative in L back to one in D."""
        basis, q = self.symmetries.basis, self.form.q
        inner = flip(basis @ self._lower) @ on_root * (np.tri(q) - np.eye(q) / 2)
        back = each(np.linalg.inv, self._lower) @ flip(basis)
        return flip(back) @ (inner + flip(inner)) @ back / 2
