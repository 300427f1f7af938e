"""Each integral to a stated error, for the numbers that are reported.

When rows have their own tails and disagree, each way to side with some of them is a
mode, and one kernel can miss the minor ones. So a hard integral gets three proposals:
the adapted kernel, a wider one or that of a second mode, and none at all, which leaves
the effects' own distribution. Each takes the share of the integrand that its kernel has
in their sum, and that bounds the weights. The points double until the error is met.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...numerics.linalg import Array, dot
from .adaptation import Adapted, adapt, find_mode, first_proposal
from .draws import Draws, by_run, draw_runs
from .integrals import MOST_POINTS, Form, Integrals, Proposal, lay_out, pool, times
from .variates import log_proposed, mixing_proposal

# These affect only how many points an integral needs, and not its value.
_LOG_MASSES = np.log([[1.0], [0.2], [0.1]])  # The adapted kernel keeps most of the sum.
_WIDE_DF = 1.5  # The wide kernel reaches as far as the tail of any single row.
_ROUGH = 0.7  # Weights with more relative variance suggest a missed mode.
_ROUNDS = 4  # of adaptation, after which the proposals seldom improve

_REPLICATES = 8  # Their scatter gives the error, to about a quarter of itself.
_LONGEST_RUN = 512  # A longer replicate is split, so that its arrays stay small.
# Beyond so many points in all, an integral's allowed variance grows with its points.
# The few hardest groups would otherwise take most of the time, for little gain.
_AFFORDABLE = 2048


@dataclass(frozen=True, eq=False)
class MixtureProposal:
    """One proposal for each integral, and two more for each hard one."""

    form: Form
    integrals: Integrals
    proposals: Proposal  # all the first ones, then the second ones, then the third
    hard: Array  # the places of the hard integrals
    height: Array  # (3, hard integrals): the log of each kernel's factor in the sum

    @classmethod
    def single(cls, form: Form, integrals: Integrals, own: Proposal) -> MixtureProposal:
        """Return the mixture that has only these proposals."""
        return cls(form, integrals, own, np.zeros(0, int), np.zeros((3, 0)))

    @classmethod
    def of(cls, form: Form, integrals: Integrals) -> MixtureProposal:
        """Adapt the proposals, and balance their kernels."""
        found = adapt(form, integrals, _ROUNDS)
        hard = np.flatnonzero(found.doubtful | (found.major.roughness > _ROUGH))
        if form.normal_rows or len(hard) == 0:
            return cls.single(form, integrals, found.major)
        proposals = Proposal.join([found.major, *_wider(form, integrals, found, hard)])
        out = cls(form, integrals, proposals, hard, np.zeros((3, len(hard))))
        places, every = out.places[:, hard].ravel(), integrals[out.owner]
        draws = draw_runs(form, every, proposals, places, 0 * places, 32)
        mass = by_run(draws, lambda d: [d.log_kernel_mean])[1][0]
        out.height[...] = _LOG_MASSES - mass.reshape(3, -1)
        out._cap()
        wide = np.setdiff1d(places, np.r_[hard, out.places[1, found.bimodal]])
        logs = by_run(out.draws(wide, 0 * wide, 64, seed=1), _mixing_logs)[1]
        proposals[wide] = _with_mixing(every[wide], proposals[wide], *logs)
        out._cap()
        return out

    @property
    def owner(self) -> Array:
        """The integral that each proposal belongs to."""
        return np.r_[np.arange(len(self.integrals)), self.hard, self.hard]

    @property
    def places(self) -> Array:
        """The places (3, integrals) of each integral's proposals, or -1 for none."""
        count = len(self.integrals)
        out = np.vstack([np.arange(count), np.full((2, count), -1)])
        out[1:, self.hard] = count + np.arange(2 * len(self.hard)).reshape(2, -1)
        return out

    def draws(
        self,
        place: Array,
        number: Array,
        length: int,
        seed: int = 0,
        every: bool = True,
    ) -> Iterator[Draws]:
        """Yield runs from the proposals at these places, each weighted by its share."""
        wanted, owner = np.unique(place, return_inverse=True)
        places = self.places[:, self.owner[wanted]]
        kind, integrals = (places == wanted).argmax(axis=0), self.integrals[places[0]]
        integrals = replace(integrals, seed=integrals.seed + ((4 * seed + kind) << 36))
        runs, done = (self.proposals[wanted], owner, number, length, every), 0
        for draws in draw_runs(self.form, integrals, *runs):
            own = owner[done : (done := done + len(draws.integrals))]
            if (places[1, own] >= 0).any():
                draws.reweigh(self._log_share(draws, places[:, own], kind[own]))
            yield draws

    def _kernels(self, draws: Draws, runs: Array, places: Array) -> Array:
        """Return the three log kernels, with their heights, at some runs' draws."""
        integrals, x, u = draws.integrals[runs], draws.x[:, :, runs], draws.u[runs]
        logs = np.empty((3, *x.shape[1:]))
        logs[...] = self.height[:, None, places[1] - len(self.integrals), None]
        for log, place in zip(logs[:2], places[:2], strict=True):
            own = self.proposals[place]
            errors, df = times(own.kernel(integrals), x), own.df[:, None]
            factor = own.precision_factor(u, draws.v[runs]) / df
            squares = dot(errors, errors) * factor
            log -= np.log(1 + squares) * ((df + own.rank[:, None]) / 2)
        if self.form.draws_u:  # A proposal claims only what its draws of U can reach.
            log_u = np.log(u)
            for log, place in zip(logs, places, strict=True):
                log += log_proposed(integrals.nu, self.proposals.u[place], log_u)
        return logs

    def _log_share(self, draws: Draws, places: Array, kind: Array) -> Array:
        """Return the log of the share that each draw's own kernel has."""
        runs, out = np.flatnonzero(places[1] >= 0), np.zeros(draws.weight.shape)
        logs = self._kernels(draws, runs, places[:, runs])
        logs -= logs.max(axis=0)
        mine = logs[kind[runs], :, np.arange(len(runs))].swapaxes(0, 1)
        out[:, runs] = mine - np.log(np.exp(logs).sum(axis=0))
        return out

    def _cap(self) -> None:
        """Lower a wide kernel that would take over where the main draws fall.

        Its height comes from its own draws, which may have missed most of its mass.
        """
        places, done = self.places[:, self.hard], 0
        runs = self.hard, 0 * self.hard, 32
        for draws in draw_runs(self.form, self.integrals, self.proposals, *runs):
            own = slice(done, done := done + len(draws.integrals))
            every = np.arange(len(draws.integrals))
            logs = draws.mean(self._kernels(draws, every, places[:, own])).T
            self.height[:, own] -= np.maximum(logs - logs[0] - _LOG_MASSES, 0)


def _wider(
    form: Form, integrals: Integrals, found: Adapted, hard: Array
) -> list[Proposal]:
    """Return the second and the third proposal of each hard integral."""
    integrals, main, zero = integrals[hard], found.major[hard], np.zeros(len(hard))
    wide = first_proposal(form, integrals, find_mode(form, integrals, zero == 0))
    df, u = zero + _WIDE_DF, main.u * [1, 1, 1.5]
    mixing = mixing_proposal(df, wide.rank, wide.rank, zero + 1)
    wide = replace(wide, df=df, u=u.copy(), kernel_mixing=mixing)
    # A second mode's proposal is widened too, since there may be a third.
    minor = replace(found.minor, kernel_mixing=found.minor.kernel_mixing * [1, 1, 2.5])
    wide[np.searchsorted(hard, found.bimodal)] = minor
    none = replace(
        main,
        gather=0 * main.gather,
        offset=0 * main.offset,
        df=zero + 1e4,
        u=u,
        kernel_mixing=mixing_proposal(zero + 1e4, main.rank, main.rank, zero),
        tilt=0 * main.tilt,
    )
    return [wide, none]


def _mixing_logs(draws: Draws) -> list[Array]:
    own = np.log(np.broadcast_arrays(draws.u, draws.kernel_mixing))[:, None]
    return [draws.mean(own), draws.mean(own * own), draws.mean(draws.weight)]


def _with_mixing(
    integrals: Integrals, own: Proposal, first: Array, second: Array, crowding: Array
) -> Proposal:
    """Keep the kernels, and match these moments of the mixing variables' logs."""
    out, dfs = {}, {"u": integrals.nu, "kernel_mixing": own.df}
    for (name, df), mean, square in zip(dfs.items(), first.T, second.T, strict=True):
        count, _, width = (before := getattr(own, name)).T
        seen = (square - mean * mean) * (df + count) / 2
        # Few draws of any weight say little of the spread, so the old one counts too.
        width = np.sqrt(np.maximum(1.4 * seen + 4 * crowding * width**2, 1.5))
        squares = (df + count) * np.exp(-mean - 1 / (df + count)) - df
        after = np.column_stack([count, np.maximum(squares, -0.5 * df), width])
        out[name] = np.where((df < 1e3)[:, None] & np.isfinite(after), after, before)
    return replace(own, **out)


def _goal(n_groups: int) -> tuple[float, int]:
    """Return the standard error to reach in a group, and a replicate's first points.

    Small data are compared closely, and can afford it. In large data the errors of the
    groups average out, and differences in the log-likelihood are large.
    """
    if n_groups <= 100:
        return 0.001, 128
    return (0.003, 64) if n_groups <= 1000 else (0.008, 32)


def _replicates(mixture: MixtureProposal, at: Array, size: int, first: int) -> Array:
    """Return the log means (proposals, replicates) of this size, from ``first`` on."""
    length = min(size, _LONGEST_RUN)
    each = size // length
    owner, number = lay_out(np.full(len(at), (_REPLICATES - first) * each))
    draws = mixture.draws(at[owner], number + first * each, length, every=False)
    log_mean = by_run(draws, lambda _: [])[0]
    pooled = pool(log_mean, [], np.full(len(log_mean) // each, each))
    return pooled.log_mean.reshape(len(at), -1)


def _summary(logs: Array, owner: Array) -> tuple[Array, Array]:
    """Return each log integral, and what each proposal adds to its variance.

    The replicates are taken as independent. They are parts of one even sequence, whose
    errors tend to cancel, so this errs on the high side.
    """
    top = np.full(owner.max() + 1, -np.inf)
    np.maximum.at(top, owner, logs.max(axis=1))
    scaled = np.exp(logs - top[owner, None])
    total = np.bincount(owner, scaled.mean(axis=1))
    variance = scaled.var(axis=1, ddof=1) / total[owner] ** 2 / _REPLICATES
    return top + np.log(total), variance


def integrate(mixture: MixtureProposal, n_groups: int) -> tuple[Array, Array]:
    """Return the log integrals and their standard errors, doubling points as needed."""
    owner, (error, first) = mixture.owner, _goal(n_groups)
    size = np.where(np.arange(len(owner)) < len(mixture.integrals), first, first // 4)
    logs = np.empty((len(owner), _REPLICATES))
    for own in np.unique(size):
        at = np.flatnonzero(size == own)
        logs[at] = _replicates(mixture, at, int(own), 0)
    while True:
        value, each = _summary(logs, owner)
        variance, used = np.bincount(owner, each), size * _REPLICATES
        allowed = error**2 * np.maximum(used / _AFFORDABLE, 1)
        more = (variance[owner] > allowed) & (each > allowed / 3) & (used < MOST_POINTS)
        if not more.any():
            return value, np.sqrt(variance)
        size[more] *= 2
        for own in np.unique(size[more]):
            at = np.flatnonzero(more & (size == own))
            merged = np.logaddexp(logs[at, ::2], logs[at, 1::2]) - np.log(2)
            fresh = _replicates(mixture, at, int(own), _REPLICATES // 2)
            logs[at] = np.hstack([merged, fresh])
