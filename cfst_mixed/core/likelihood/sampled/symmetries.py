"""The reflections that keep the sampled likelihood smooth at the model's limits."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...numerics.linalg import Array
from ...parts.errors.distribution import ErrorDistribution
from ...parts.parameters import Parameters
from ..packed import PackedData
from .drawing.integrals import Form, Stacked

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
    twin: (
        Array  # (sets, unbounded): -1 for a variable that a draw's twin reflects, or 1
    )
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
        small[:, c:] = (
            values < _SMALL * noise[:, None] * packed.n_groups / packed.n_rows
        )
        vanishing = small & (small.sum(axis=1, keepdims=True) > 1)
        reflected = small & (np.arange(form.unbounded) == form.unbounded - 1)
        if c and (components := layout.errors.components) is not None:
            roots = np.array(
                [layout.errors.component_root(a[None]) for a in params.psi]
            )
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
