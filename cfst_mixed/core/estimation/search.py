"""The search among local maxima: starts from ECME, and then a race between them.

The likelihood has local maxima, and in the skew-normal family Δ = 0 is a stationary
point, so one start is not enough. The search fits the symmetric model first. It then
points Δ in many directions, gives each start one ECME step, and races the most
promising.

A sampled likelihood also begins with the model that has no Δ. Its weights and imputed
rows give data that the paper's model suits, and whose likelihood has the closed form.
The wide search for Δ runs on those data, and its maxima become the starts.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..likelihood.base import Likelihood, Rough, likelihood_of
from ..likelihood.packed import PackedData
from ..likelihood.sampled.given_data import by_row
from ..likelihood.sampled.importance import SEARCH, Sampled
from ..likelihood.sampled.sampled_blocks import row_ranks
from ..numerics.linalg import Array
from ..parts.error_distribution import ErrorDistribution
from ..parts.layout import Layout
from ..parts.parameters import Parameters
from ..parts.tails import Tails
from . import ecme, starts
from .quasi_newton import Log, Runs, race
from .reparameterisation import Reparameterisation
from .settings import SETTINGS

_USUAL_NU = (3.0, 30.0)  # Outside this range, the likelihood is too steep or too flat.
_HEAVY, _LIGHT = 2.5, 50.0  # the degrees of freedom to which `_other_tails` turns


class Found(NamedTuple):
    """What a search leaves for the finish."""

    reparam: Reparameterisation
    leaders: Runs  # the distinct maxima, best first
    symmetric: Parameters  # the maxima of the model with no Δ
    weak: bool  # whether chance alone may explain the skewness

    @property
    def params(self) -> Parameters:
        """The maxima as inner parameters, best first."""
        return self.reparam.parameters(self.leaders.x)


def search(
    likelihood: Likelihood, given: list[Parameters], log: Log, maxiter: int
) -> Found:
    """Find the leading maxima roughly, from ECME or from the likelihood's starts."""

    def rough(packed: PackedData, more: list[Parameters]) -> Parameters:
        return search(likelihood_of(packed), more, log, maxiter).params

    packed, begin = likelihood.packed, likelihood.starts(rough)
    if begin is None and packed.sampled:
        if packed.n_groups > 2 * SETTINGS.sampled_subsample:
            begin = rough(subsample(packed, SETTINGS.sampled_subsample), [])[:2]
        else:
            begin = _sampled_starts(packed, rough, log, maxiter)
    if begin is None:
        return _from_ecme(likelihood, given, log, maxiter)
    begin = Parameters.join([begin, *given]) if given else begin
    reparam = Reparameterisation.around(likelihood, begin)
    if likelihood.solved and not given:
        x = reparam.coordinates(begin)
        guess = np.eye(x.shape[1])[None] / likelihood.packed.n_groups
        leader = Runs(x, np.zeros(len(x)), np.zeros(x.shape), guess)
        return Found(reparam, leader, begin, False)
    return Found(reparam, race(reparam, begin, log, maxiter), begin[:0], False)


def _from_ecme(
    likelihood: Likelihood, given: list[Parameters], log: Log, maxiter: int
) -> Found:
    """Search the paper's model. On large data, begin with a sample of the groups."""
    packed = likelihood.packed
    # With many columns of X, a smaller sample would miss whole levels of a factor.
    least = max(SETTINGS.subsample, 20 * packed.layout.p)
    if packed.n_groups > 2 * least:
        part = search(likelihood_of(subsample(packed, least)), [], log, maxiter)
        # Maxima that arise by chance differ from sample to sample.
        if not part.weak or packed.n_groups > SETTINGS.too_large_to_search * least:
            begin = [part.params[:4], *given, *[part.symmetric] * part.weak]
            reparam = Reparameterisation.around(likelihood, begin[0])
            leaders = race(reparam, Parameters.join(begin), log, maxiter)
            return part._replace(reparam=reparam, leaders=leaders)
    if not packed.layout.r:
        return symmetric_fit(packed, given, log, maxiter)
    plain = symmetric_fit(packed, [], log, maxiter)
    base = starts.embed(packed.layout, plain.symmetric)
    reparam = Reparameterisation.around(likelihood, base)
    return _skewed_race(reparam, base, given, log, maxiter)


def symmetric_fit(
    packed: PackedData, given: list[Parameters], log: Log, maxiter: int
) -> Found:
    """Bring the symmetric model near its maximum by ECME, and race from there."""
    plain = packed.symmetric()
    gain, cycles = SETTINGS.ecme_gain * packed.n_groups, SETTINGS.ecme_cycles
    found, values, steps = ecme.accelerated(plain, plain.layout.starts(), gain, cycles)
    log.record("ECME, symmetric", packed, values, steps)
    found = found[np.argsort(-values)]
    reparam = Reparameterisation.around(likelihood_of(plain), found)
    tol = SETTINGS.start_tol if packed.layout.r else SETTINGS.race_tol
    leaders = race(reparam, Parameters.join([found, *given]), log, maxiter, tol=tol)
    return Found(reparam, leaders, reparam.parameters(leaders.x), False)


def _skewed_race(
    reparam: Reparameterisation,
    base: Parameters,
    given: list[Parameters],
    log: Log,
    maxiter: int,
) -> Found:
    """Try Δ in many directions from the symmetric maxima ``base``, and race."""
    packed, layout, n_groups = reparam.packed, reparam.layout, reparam.packed.n_groups
    wide, few = max(layout.q - 1, 1), n_groups < SETTINGS.few_groups
    count = int(np.clip(SETTINGS.directions_budget // n_groups, *SETTINGS.directions))
    directions = starts.directions(layout, count * wide)
    begin = [base[0], starts.with_skew(reparam, base[0], directions)]
    if few:
        opposite, share = -directions[: 8 * wide], SETTINGS.extreme_skew_share
        begin.append(starts.with_skew(reparam, base[0], opposite, share))
    values, stepped = ecme.quick_step(packed, Parameters.join(begin))
    log.record("ECME, skewed", packed, values, 1)
    keep = max(SETTINGS.race_budget // n_groups, SETTINGS.fewest_racing) * wide
    order = 1 + np.argsort(-values[1 : 1 + len(directions)], kind="stable")
    first = [stepped[order[:keep]], base, *given, stepped[1 + len(directions) :]]
    leaders = race(reparam, Parameters.join(first), log, maxiter)
    chance = SETTINGS.chance_gain + SETTINGS.chance_gain_a_group * n_groups
    weak = leaders.value[0] < values[0] + chance
    if weak and len(order) > keep:
        # Chance alone makes many maxima, and a start's value says little of which.
        leaders = race(reparam, stepped[order[keep:]], log, maxiter, leaders)
    if weak or few:
        near = starts.neighbours(reparam, reparam.parameters(leaders.x[:1]))
        leaders = race(reparam, near, log, maxiter, leaders, merge=False)
    return Found(reparam, leaders, base, bool(weak))


def subsample(packed: PackedData, least: int) -> PackedData:
    """Draw groups, favouring those that alone inform a rare column or level."""
    rows, share = packed.rows, np.zeros(packed.n_groups)
    for block in packed.blocks:
        for columns in (block.X, block.Z):
            share[block.groups] += np.einsum("png,png->g", columns, columns)
    share /= share.sum() or 1.0
    if rows.level is not None:
        share += np.bincount(rows.group, 1 / np.bincount(rows.level)[rows.level])
    # The smallest exponential draws are a weighted sample without replacement.
    draws = np.random.default_rng(0).exponential(1 / (share + 1 / len(share)))
    size = max(least, packed.n_groups // SETTINGS.subsample_one_in)
    return packed.with_groups(np.sort(np.argpartition(draws, size)[:size]))


def _sampled_starts(
    packed: PackedData, rough: Rough, log: Log, maxiter: int
) -> Parameters:
    """Return the starts of a sampled likelihood, the most promising first."""
    begin = _sampled_symmetric(packed, rough, log, maxiter)
    if packed.layout.r:
        begin = _with_skewness(packed, begin[0], rough)
    if packed.layout.error_tails and packed.n_groups < SETTINGS.rival_tails_groups:
        return Parameters.join([begin, *_other_tails(packed, begin[0])])
    return begin


def _noise(packed: PackedData) -> Array:
    """Return a fixed normal value for each row."""
    return np.random.default_rng(0).standard_normal(packed.n_rows)[row_ranks(packed)]


def _scattered(packed: PackedData) -> PackedData:
    """Spread the censored rows beyond their limits, where σ² = 0 would fit them."""
    rows = packed.rows
    if not rows.censored.any():
        return packed
    seen = np.abs(rows.response - rows.X @ packed.rescaling.origin)[rows.censored == 0]
    beyond = np.median(seen) * rows.censored * np.abs(_noise(packed))
    return packed.uncensored().with_response(rows.response + beyond)


def _sampled_symmetric(
    packed: PackedData, rough: Rough, log: Log, maxiter: int
) -> Parameters:
    """Fit the model with no Δ roughly, starting from the paper's."""
    plain, layout = packed.symmetric(), packed.symmetric().layout
    # Whatever the family, the start must be one that stray rows have not spoilt.
    heavy = plain.shared().with_nu(4.0) if layout.error_tails else plain
    begin = layout.adopt(rough(_scattered(heavy), []))
    begin = begin.set(nu=np.clip(begin.nu, *_USUAL_NU))
    begin = begin if layout.nu is None else begin.with_nu(layout.nu)
    if layout.error_tails and layout.error_tails.skewed:
        slants = layout.starts().get("slant")[:2]
        begin = begin[0].repeat(len(slants)).set(slant=slants)
        begin = begin.set(sigma2=begin.sigma2 / ErrorDistribution.of(begin).spread ** 2)
    reparam = Reparameterisation.around(Sampled(plain), begin)
    tol = SETTINGS.start_tol if packed.layout.r else SETTINGS.race_tol
    return reparam.parameters(race(reparam, begin, log, maxiter, tol=tol).x)


def _stand_in(packed: PackedData, base: Parameters) -> PackedData:
    """Return the paper's model of data whose errors are about normal, and observed."""
    rows, likelihood = packed.rows, Sampled(packed.symmetric()).planned(base, SEARCH)
    found = [(given, given.moments(SEARCH.length)) for given in likelihood.given(base)]
    weight, beyond = np.nan_to_num(by_row(found, np.ones(packed.n_rows)))
    weight = np.clip(weight, 1e-12, 10)
    # Imputed means alone would understate the spread of the censored rows.
    scale = packed.rescaling.scale * np.sqrt(base.sigma2[0] / weight)
    y = rows.response + rows.censored * np.abs(beyond + 0.8 * scale * _noise(packed))
    if packed.layout.error_tails is not None:
        rows = replace(rows, weights=weight * rows.known_weights)
    rows = replace(rows, y=y, lower=None, upper=None)
    return PackedData.of(rows, packed.shared().layout, packed.rescaling)


def _with_skewness(packed: PackedData, base: Parameters, rough: Rough) -> Parameters:
    """Take β, D and Δ from the maxima of the stand-in, and the rest from ``base``."""
    layout, leaders = packed.layout, rough(_stand_in(packed, base), [])[:4]
    nu, most = leaders.nu, _USUAL_NU[1]
    if layout.nu is None:
        nu = np.maximum(np.sqrt(np.minimum(nu, most) * min(base.nu[0], most)), 2)
    begin = base.repeat(len(leaders))
    begin = begin.set(beta=leaders.beta, root=leaders.root, Delta=leaders.Delta, nu=nu)
    own = [starts.same_bulk(packed, begin, leaders)]
    if not layout.effects.size and layout.error_tails:
        own.append(_from_shared_tails(packed, rough))
    # With the symmetric fit in the race, the end is never below it.
    return Parameters.join([*own, starts.embed(layout, base)])


def _from_shared_tails(packed: PackedData, rough: Rough) -> Parameters:
    """Start from the paper's model, since with no D the weights hide the skewness."""
    layout, leaders = packed.layout, rough(packed.shared().with_nu(None), [])[:2]
    tails = dict.fromkeys(_free_tails(layout), np.clip(leaders.nu, *_USUAL_NU))
    begin = layout.adopt(leaders).set(**tails)
    begin = begin if layout.nu is None else begin.with_nu(layout.nu)
    return starts.same_bulk(packed, begin, leaders)


def _free_tails(layout: Layout) -> list[str]:
    return [part.key for part, _ in layout.free if isinstance(part, Tails)]


def _other_tails(packed: PackedData, first: Parameters) -> list[Parameters]:
    """Return the start with each ν in turn switched between heavy and light."""
    turned = (
        first.set(**{key: np.where(first.get(key) < 8, _LIGHT, _HEAVY)})
        for key in _free_tails(packed.layout)
    )
    return [starts.same_bulk(packed, other, first) for other in turned]
