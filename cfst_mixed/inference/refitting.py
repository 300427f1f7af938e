"""Fitting a model again to many data sets that resemble the one it was fitted to.

The bootstrap, the jackknife and the simulation of power all come through here. A refit
that starts at the estimates finds the nearest maximum. Where another maximum could be
higher, or that refit fails, the data set gets the default search.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..core import fitter
from ..core.estimation import nearby
from ..core.estimation.information import quadratic_at
from ..core.estimation.nearby import Nearby
from ..core.estimation.reparameterisation import Reparameterisation
from ..core.estimation.settings import SETTINGS
from ..core.likelihood.base import likelihood_of
from ..core.likelihood.packed import PackedData
from ..core.numerics.linalg import Array, triangle
from ..core.parts.parameters import Parameters
from ..fitted.fitted_model import FittedModel
from ..inputs.assembly.collinearity import first_dependent

_BATCH = 20  # data sets that are optimised together; more are no faster
_ROWS_IN_A_BATCH = 1_000_000  # which bounds the memory

# Makes one function of the likelihoods of several samples.
Together = Callable[[Reparameterisation, Sequence[PackedData]], nearby.Evaluate]


def refit(
    packed: PackedData,
    starts: tuple[Parameters, ...],
    integer: bool,
    cov_type: str | None = None,
    unless_solved: bool = False,
) -> fitter.Fit | None:
    """Run the default search with these starts too; None if it fails."""
    options = fitter.Options(given=starts, integer=integer, cov_type=cov_type)
    return converged_fit(packed, replace(options, given_unless_solved=unless_solved))


def converged_fit(packed: PackedData, options: fitter.Options) -> fitter.Fit | None:
    """Return the fit, or None if it fails."""
    try:
        found = fitter.fit(packed, options)
    except np.linalg.LinAlgError:
        return None
    return found if found.converged else None


def estimable(sample: PackedData, original: PackedData) -> bool:
    """Whether a sample of groups still has every column, level and component."""
    rows, parts = sample.rows, original.layout.errors.components
    if parts is not None and not np.bincount(parts.owner, rows.V.any(axis=0)).all():
        return False
    for name in ("level", "stratum"):
        codes = getattr(original.rows, name)
        if codes is not None and not np.isin(codes, getattr(rows, name)).all():
            return False
    return all(first_dependent(triangle(a)) is None for a in (rows.X, rows.Z))


def _with_one_column_fewer(packed: PackedData) -> list[PackedData]:
    """Return the distinct models that lack one column of the skewness matrix Δ."""
    skewness = packed.layout.skewness
    masks = (np.delete(skewness.mask, j, axis=1) for j in range(packed.layout.r))
    return [
        replace(packed, layout=packed.layout.swapped(replace(skewness, mask=mask)))
        for mask in {mask.tobytes(): mask for mask in masks}.values()
    ]


@dataclass(frozen=True, eq=False)
class Refitter:
    """A fit from which others start. All parameters are in the caller's units."""

    packed: PackedData
    params: Parameters
    integer: bool  # whether ν is a whole number
    # From this many groups on, the nearest maximum may stand for the highest.
    enough_groups: float = np.inf

    @classmethod
    def from_fit(cls, fitted: FittedModel) -> Refitter:
        """Start from a fit, and give every new sample the default search."""
        return cls(fitted.packed, fitted.fit.params, fitted.spec.whole_nu)

    def with_shortcut(self, fit: fitter.Fit) -> Refitter:
        """Judge from the fit how large a sample must be to need no search.

        benchmarks/refits.py compares both ways of refitting, on both sides of the rule.
        """
        packed, likelihood = self.packed, likelihood_of(self.packed)
        if self.integer or not fit.converged or len(fit.rivals):
            return self
        if likelihood.solved or not likelihood.smooth_when_rough:
            return self
        # A column of Δ that chance could have given has maxima in other directions.
        enough: float = SETTINGS.few_groups
        for simpler in _with_one_column_fewer(packed):
            found = refit(simpler, (), False)
            if found is None or (gain := fit.llf - found.llf) <= 0:
                return self
            enough = max(enough, packed.n_groups * SETTINGS.chance_gain / gain)
        return replace(self, enough_groups=enough)

    def searches(self, n_groups: int) -> bool:
        """Whether every sample of this many groups gets the default search."""
        return n_groups < self.enough_groups

    @property
    def batch(self) -> int:
        """How many data sets to refit in one call."""
        return int(np.clip(_ROWS_IN_A_BATCH // self.packed.n_rows, 1, _BATCH))

    def fit(self, sample: PackedData, cov_type: str) -> fitter.Fit | None:
        """Fit any rows in the same units, with standard errors; None on failure."""
        (near,) = self._nearest(nearby.one_by_one, [sample], sample.n_groups)
        if near is not None:
            options = fitter.Options(given=(near,), maxiter=0, cov_type=cov_type)
            if (found := converged_fit(sample, options)) is not None:
                return found
        return self._refit(sample, cov_type)

    def to_responses(self, responses: Sequence[Array]) -> list[Parameters | None]:
        """Return the estimates for other responses; None where a fit fails."""
        samples = [self.packed.with_response(y) for y in responses]
        return self._highest(nearby.with_responses, samples)

    def to_resamples(self, draws: Sequence[Array]) -> list[Parameters | None]:
        """Return the estimates for lists of independent units, which may repeat."""
        samples = {j: self._of_units(chosen) for j, chosen in enumerate(draws)}
        samples = {j: own for j, own in samples.items() if estimable(own, self.packed)}
        count = self._unit_of_group.max() + 1
        weights = np.array([np.bincount(draws[j], minlength=count) for j in samples])
        found = self._highest(
            lambda reparam, _: nearby.reweighted(reparam, weights),
            list(samples.values()),
        )
        return list(map(dict(zip(samples, found, strict=True)).get, range(len(draws))))

    def without(self, units: Sequence[int]) -> list[Parameters | None]:
        """Return the estimates without each of these units; None where a fit fails.

        They follow the fit's own maximum, as a jackknife needs.
        """
        with np.errstate(all="ignore"):
            inner, converged = self._nearby.without(np.array(units))
            found = self.packed.to_user(inner)
        every = np.arange(self._unit_of_group.max() + 1)
        return [
            found[j]
            if converged[j]
            else self._searched(self._of_units(every[every != u]))
            for j, u in enumerate(units)
        ]

    @cached_property
    def _nearby(self) -> Nearby:
        """The runs that start at the estimates. A whole ν is held at its value."""
        packed = self.packed
        if self.integer:
            packed = packed.with_nu(float(self.params.nu[0]))
        return Nearby(quadratic_at(packed, packed.to_inner(self.params)))

    @cached_property
    def _unit_of_group(self) -> Array:
        return likelihood_of(self.packed).unit_of_group

    def _of_units(self, chosen: Array) -> PackedData:
        rows = self.packed.rows.take_units(self._unit_of_group, chosen)
        return self.packed.with_rows(rows)

    def _searched(self, sample: PackedData) -> Parameters | None:
        if not estimable(sample, self.packed):
            return None
        found = self._refit(sample)
        return None if found is None else found.params

    def _refit(
        self, sample: PackedData, cov_type: str | None = None
    ) -> fitter.Fit | None:
        """Run the default search, with the estimates as one more start.

        Newton's method needs none in many groups, or in the MMRM, where it gives up
        at any sign of a second maximum.
        """
        sure = sample.n_groups >= SETTINGS.few_groups or sample.layout.errors.size > 0
        return refit(sample, (self.params,), self.integer, cov_type, sure)

    def _nearest(
        self, together: Together, samples: Sequence[PackedData], n_groups: int
    ) -> list[Parameters | None]:
        """Return the nearest maxima that may stand for the highest, and else None."""
        if self.searches(n_groups) or not samples:
            return [None] * len(samples)
        with np.errstate(all="ignore"):
            evaluate = together(self._nearby.quadratic.reparam, samples)
            found = self._nearby.sharp_maxima(evaluate, samples)
        return [None if own is None else self.packed.to_user(own) for own in found]

    def _highest(
        self, together: Together, samples: Sequence[PackedData]
    ) -> list[Parameters | None]:
        found = self._nearest(together, samples, self.packed.n_groups)
        pairs = zip(found, samples, strict=True)
        return [self._searched(own) if near is None else near for near, own in pairs]
