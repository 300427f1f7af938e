"""Effects, weights, imputed rows and residuals under separate tails or limits.

They are averages over weighted draws of each group's latent variables.

For checks of the fit, each censored row is completed by one such draw. The completed
rows have the model's own distribution, so a check that is calibrated without limits is
calibrated on them too. The random numbers are fixed, and are handed out by the ranks of
the residuals, so that labels and the order of rows do not matter.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..data.rows import Rows
from ..likelihood.packed import PackedData
from ..likelihood.sampled.adaptation import find_mode
from ..likelihood.sampled.given_data import BlockMoments, GivenData, by_row
from ..likelihood.sampled.importance import Sampled
from ..likelihood.sampled.integrand import Integrand, without_components
from ..likelihood.sampled.sampled_blocks import group_ranks, row_ranks
from ..likelihood.standardise import Standardised
from ..numerics.linalg import Array, flip
from ..parts.error_distribution import ErrorDistribution
from ..parts.parameters import Parameters
from .closed_form import STEP, Conditional, EffectMoments, group_part
from .predictive import Predictive
from .sampled_predictive import sampled_predictive

_POINTS_TO_IMPUTE = 32  # in each run of the sample from which one draw is picked
_AT_ONCE = 256  # groups, to bound the memory

# With 4 to 32 runs of so many points, a mean is good to about 1% of its standard
# deviation. Large data take fewer, since users then look at the groups together.
_POINTS, _POINTS_IF_LARGE, _LARGE = 256, 64, 2000


def _draw(
    given: GivenData, chosen: Array, of_group: Array, of_row: Array
) -> tuple[Array, Array]:
    """Return some groups' arguments of `Integrand.beyond_limits`, at these uniforms."""
    integrals, block = given.integrand.integrals[chosen], given.integrand.block
    weight, v, x = given.sample(chosen, _POINTS_TO_IMPUTE)
    before = weight.cumsum(axis=1)[:, :-1] < of_group[block.groups[chosen], None]
    every, pick = np.arange(len(chosen)), before.sum(axis=1)
    x, root = x[every, :, pick], np.sqrt(v[every, pick])[:, None]
    limits = (integrals.design @ x[..., None])[..., 0] * root
    at = group, row = np.nonzero(integrals.side)
    drawn, own = limits.copy(), integrals.distribution(given.mixture.form)
    uniform = of_row[block.index[row, chosen[group]]]
    drawn[at] = own.draw_beyond(limits[at], integrals.side[at], uniform)
    return (drawn - limits) / root, x


def _completed(likelihood: Sampled, params: Parameters) -> Array:
    """Return the response with a draw for each censored row."""
    packed, rng = likelihood.packed, np.random.default_rng(20_211)
    rows, beyond = packed.rows, np.zeros(packed.n_rows)
    uniforms = [
        1 - rng.random(len(a))[a] for a in (group_ranks(packed), row_ranks(packed))
    ]
    for given in likelihood.given(params):
        integrand = given.integrand
        groups, length, columns = integrand.integrals.design.shape
        by_row, x = np.zeros((groups, length)), np.zeros((groups, columns))
        censored = np.flatnonzero(integrand.sampled.side.any(axis=0))
        for start in range(0, len(censored), _AT_ONCE):
            chosen = censored[start : start + _AT_ONCE]
            by_row[chosen], x[chosen] = _draw(given, chosen, *uniforms)
        integrand.block.scatter(integrand.beyond_limits(by_row, x), beyond)
    return rows.response + beyond


def _effects_on_draws(integrand: Integrand) -> tuple[Array, Array]:
    """Regress b and the variance components, in the caller's units, on x̃.

    Returns the slopes (groups, q + c, k + 1), and the scale matrix (groups, c, c) that
    the components keep given x̃. They keep none if they are drawn themselves.
    """
    packed, params, block = integrand.packed, integrand.params, integrand.block
    errors, sigma2 = packed.layout.errors, packed.to_user(params).sigma2[0]
    drawn, b = np.split(integrand.loading[0], [integrand.form.components])
    common = np.vstack([packed.rescaling.to_z @ b, drawn])
    slopes = np.tile(common, (len(block.size), 1, 1))
    kept = np.zeros((len(slopes), len(drawn), len(drawn)))
    if errors.components is not None and not len(drawn):
        root = errors.component_root(params.psi)
        cross = np.tensordot(root @ root.T, block.V, 1)[:, None]
        white = errors.whiten(params.psi, block, cross).columns[:, 0].transpose(2, 0, 1)
        slopes = np.concatenate([slopes, white @ integrand.integrals.design], axis=1)
        kept = root @ root.T - white @ flip(white)
    return np.sqrt(sigma2) * slopes, sigma2 * kept


def _standardised(
    packed: PackedData, params: Parameters, mean: Array, weights: Array
) -> Array:
    """Whiten what the effects ``mean`` leave of complete rows, and take out the tails.

    A group's residuals are multiplied by the root of its weight. A row that has its
    own tails gets the normal score of its probability.
    """
    rows, layout, user = packed.rows, packed.layout, packed.to_user(params)
    fitted = rows.X @ user.beta[0] + layout.spread(user, rows) * group_part(rows, mean)
    resid = (rows.y - fitted) / (packed.rescaling.scale * np.sqrt(params.sigma2[0]))
    out, plain = np.empty(len(resid)), without_components(layout)
    for block in packed.blocks:
        own = Standardised(plain, block, params, block.gather(resid)[None, None])
        block.scatter(own.e[0, 0], out)
    if layout.error_tails is None or not layout.error_tails.by_row:
        return out * np.sqrt(weights)
    return ErrorDistribution.of(params).normal_scores(out)


def quick_effects(packed: PackedData, params: Parameters) -> tuple[Array, Array]:
    """Return each group's approximate effects and weight, by EM and not by sampling."""
    size = packed.layout.q + packed.rows.V.shape[1]
    mean, v = np.empty((packed.n_groups, size)), np.empty(packed.n_groups)
    for own in Sampled(packed).integrands(params):
        found = find_mode(own.form, own.integrals, np.ones(len(own.integrals), bool))
        mean[own.block.groups] = (_effects_on_draws(own)[0] @ found.x[..., None])[
            ..., 0
        ]
        v[own.block.groups] = found.v
    return mean, v


def quick_residuals(packed: PackedData, params: Parameters) -> Array:
    """Return about the standardised residuals, from `quick_effects`."""
    mean, v = quick_effects(packed, params)
    return _standardised(packed, params, mean, v[packed.rows.group])


@dataclass(frozen=True, eq=False)
class SampledConditional(Conditional):
    """What a sampled fit says given the data. Groups with a closed form keep it."""

    @cached_property
    def _likelihood(self) -> Sampled:
        return Sampled(self.packed)

    @cached_property
    def _moments(self) -> BlockMoments:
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
        y = _completed(self._likelihood, self.params)
        return replace(self.packed, rows=rows).with_response(y)

    def by_group(self) -> dict[str, Array]:
        out = Conditional(self.completed.shared(), self.params).by_group()
        for given, found in self._moments:
            out["weight"][given.groups] = found.u
        return out

    def effects(self, with_cov: bool = False) -> EffectMoments:
        q = self.packed.layout.q
        out = Conditional(self._likelihood.closed, self.params).effects(with_cov)
        for given, found in self._moments:
            slopes, kept = _effects_on_draws(given.integrand)
            out.mean[given.groups] = (slopes @ found.mean[..., None])[..., 0]
            if with_cov:
                cov = slopes @ found.cov @ flip(slopes)
                cov[:, q:, q:] += kept * found.stretch[:, None, None]
                out.cov[given.groups] = cov
        return out

    def row_weights(self) -> Array:
        closed = Conditional(self._likelihood.closed, self.params).by_group()
        return by_row(self._moments, closed["weight"][self.packed.rows.group])[0]

    def response(self) -> Array:
        rows = self.packed.rows
        found = self._moments if rows.censored.any() else []
        return rows.response + by_row(found, np.ones(len(rows.y)))[1]

    def standardised_residuals(self) -> Array:
        packed = self.completed
        if not packed.sampled:
            return Conditional(packed, self.params).standardised_residuals()
        whole = self if packed is self.packed else replace(self, packed=packed)
        mean, weights = whole.effects().mean, whole.row_weights()
        return _standardised(packed, self.params, mean, weights)

    def predictive(self, new: Rows) -> Predictive:
        return sampled_predictive(self.packed, self.params, new, self._moments)

    def estimation_variance(self, new: Rows, mean: Array, cov: Array) -> Array:
        wanted, codes = np.unique(new.group, return_inverse=True)
        packed, new = self.packed.with_groups(wanted), replace(new, group=codes)
        likelihood = Sampled(packed).seeded_by_code().adapted(self.params)

        def mean_at(params: Parameters) -> Array:
            # The points and the proposals stay the same, so that their error cancels.
            found = [(g, g.moments(64)) for g in likelihood.given(params)]
            return sampled_predictive(packed, params, new, found).mean

        here, points = mean_at(self.params), self._along_axes(cov)
        return np.sum([((mean_at(own) - here) / STEP) ** 2 for own in points], axis=0)
