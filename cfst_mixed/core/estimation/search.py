"""The search among local maxima: starts from ECME, and then a race between them.

The likelihood has local maxima, and in the skew-normal family Δ = 0 is a stationary
point, so one start is not enough. The search fits the symmetric model first. It then
points Δ in many directions, gives each start one ECME step, and races the most
promising.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..likelihood.base import Likelihood, likelihood_of
from ..likelihood.packed import PackedData
from ..parts.parameters import Parameters
from . import ecme, starts
from .quasi_newton import Log, Runs, race
from .reparameterisation import Reparameterisation
from .sampled_starts import sampled_starts
from .settings import SETTINGS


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
            begin = sampled_starts(packed, rough, log, maxiter)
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
    found, values, steps = ecme.accelerated(
        plain,
        plain.layout.starts(),
        SETTINGS.ecme_gain * packed.n_groups,
        SETTINGS.ecme_cycles,
    )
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
    count = (
        int(np.clip(SETTINGS.directions_budget // n_groups, *SETTINGS.directions))
        * wide
    )
    directions = starts.directions(layout, count)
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
