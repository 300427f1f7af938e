"""Effects, weights, imputed rows and residuals, as averages over weighted draws."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...data.rows import Rows
from ...likelihood.packed import PackedData
from ...likelihood.sampled.likelihood import Sampled
from ...likelihood.sampled.moments import GivenData, Moments, by_row
from ...numerics.linalg import Array, flip
from .. import effects
from ..conditional import Conditional
from ..predictive import Predictive
from .imputation import completed
from .predictive import sampled_predictive
from .residuals import effects_on_draws, standardised

# With 4 to 32 runs of so many points, a mean is good to about 1% of its standard
# deviation. Large data take fewer, since users then look at the groups together.
_POINTS, _POINTS_IF_LARGE, _LARGE = 256, 64, 2000


@dataclass(frozen=True, eq=False)
class SampledConditional(Conditional):
    """What a sampled fit says given the data. Groups with a closed form keep it."""

    @cached_property
    def _likelihood(self) -> Sampled:
        return Sampled(self.packed)

    @cached_property
    def _moments(self) -> list[tuple[GivenData, Moments]]:
        length = _POINTS if self.packed.n_groups <= _LARGE else _POINTS_IF_LARGE
        # Saved fits have these points, and must keep their effects and predictions.
        blocks = self._likelihood.seeded_by_code().given(self.params)
        return [(given, given.moments(length, 4, 8)) for given in blocks]

    @cached_property
    def completed(self) -> PackedData:
        """The data with no limits, and a draw given the data for each censored row."""
        if self.packed.rows.lower is None:
            return self.packed
        rows = replace(self.packed.rows, lower=None, upper=None)
        y = completed(self._likelihood, self.params)
        return replace(self.packed, rows=rows).with_response(y)

    def by_group(self) -> dict[str, Array]:
        out = effects.by_group(self.completed.shared(), self.params)
        for given, found in self._moments:
            out["weight"][given.groups] = found.u
        return out

    def effects(self, with_cov: bool = False) -> effects.EffectMoments:
        q = self.packed.layout.q
        out = effects.effects(self._likelihood.closed, self.params, with_cov)
        for given, found in self._moments:
            slopes, kept = effects_on_draws(given.integrand)
            out.mean[given.groups] = (slopes @ found.mean[..., None])[..., 0]
            if with_cov:
                cov = slopes @ found.cov @ flip(slopes)
                cov[:, q:, q:] += kept * found.stretch[:, None, None]
                out.cov[given.groups] = cov
        return out

    def row_weights(self) -> Array:
        closed = effects.by_group(self._likelihood.closed, self.params)
        return by_row(self._moments, closed["weight"][self.packed.rows.group])[0]

    def response(self) -> Array:
        rows = self.packed.rows
        found = self._moments if rows.censored.any() else []
        return rows.response + by_row(found, np.ones(len(rows.y)))[1]

    def standardised_residuals(self) -> Array:
        packed = self.completed
        if not packed.sampled:
            return effects.standardised_residuals(packed, self.params)
        whole = self if packed is self.packed else replace(self, packed=packed)
        mean, weights = whole.effects().mean, whole.row_weights()
        return standardised(packed, self.params, mean, weights)

    def predictive(self, new: Rows) -> Predictive:
        return sampled_predictive(self.packed, self.params, new, self._moments)

    def estimation_variance(self, new: Rows, mean: Array, cov: Array) -> Array:
        wanted, codes = np.unique(new.group, return_inverse=True)
        packed, new = self.packed.with_groups(wanted), replace(new, group=codes)
        likelihood = Sampled(packed).seeded_by_code().adapted(self.params)

        def mean_at(step: Array | float) -> Array:
            # The points and the proposals stay the same, so that their error cancels.
            params = self.params.set(beta=self.params.beta + 0.1 * step)
            found = [(g, g.moments(64)) for g in likelihood.given(params)]
            return sampled_predictive(packed, params, new, found).mean

        to_inner = packed.units.from_x / packed.units.scale
        values, axes = np.linalg.eigh(to_inner @ cov @ to_inner.T)
        steps, here = (axes * np.sqrt(np.maximum(values, 0))).T, mean_at(0.0)
        return np.sum([((mean_at(step) - here) / 0.1) ** 2 for step in steps], axis=0)
