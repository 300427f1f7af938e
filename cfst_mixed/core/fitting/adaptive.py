"""The fit of a sampled likelihood: adapt the proposals, climb, and repeat.

The symmetric model comes first. Its weights and imputed rows give data that the
paper's model suits, whose maxima are the starts of a race with few points. The
leaders go on with more.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..likelihood.choice import likelihood_of
from ..likelihood.packed import PackedData
from ..likelihood.sampled.given import error_scales
from ..likelihood.sampled.likelihood import JUDGE, LAST, POLISH, SEARCH, Effort, Sampled
from ..numerics.climb import Climbers, Objective, climb
from ..numerics.linalg import Array
from ..parts.layout import Layout
from ..parts.parameters import Parameters
from ..parts.tails import Tails
from . import search, starts
from .boundary import snap
from .finish import LocalQuadratic, Reached, finish
from .reparameterisation import Reparameterisation
from .search import Log

_SUBSAMPLE = 1000  # groups
_FEW_GROUPS = 150  # with more, the maxima are few and far apart
_STEPS = 15  # of a race, between adaptations
_NOTICEABLE = 0.04  # in the log-likelihood
_MISLED = 0.15  # a climb's value may be so far from the true one, in 100 groups
_VANISHED = 1e-12  # an inner σ², where rounding takes over
_MOST_STEPS = 150  # of the finish
_RACE = "quasi-Newton, sampled"


@dataclass(frozen=True, eq=False)
class Field:
    """Climbers, each with its own proposals."""

    likelihood: Sampled
    plain: Reparameterisation  # for its coordinates
    state: Climbers

    @property
    def reparam(self) -> Reparameterisation:
        """The chart of the likelihood with these proposals."""
        return replace(self.plain, likelihood=self.likelihood)

    @property
    def params(self) -> Parameters:
        """Where they stand."""
        return self.plain.parameters(self.state.x)

    @property
    def gain(self) -> Array:
        """What each expects of its next step."""
        return (self.state.direction * self.state.gradient).sum(axis=1) / 2

    def __getitem__(self, members: Array | list[int]) -> Field:
        own = self.likelihood.for_members(np.asarray(members))
        return Field(own, self.plain, self.state[members])

    def adapted(self, effort: Effort) -> Field:
        """Fit the proposals to where the climbers stand."""
        return self.using(self.likelihood.planned(self.params, effort))

    def using(self, likelihood: Sampled) -> Field:
        """Return the same points on another estimate of the likelihood."""
        out = replace(self, likelihood=likelihood)
        x, inverse = self.state.x.copy(), self.state.inverse.copy()
        return replace(out, state=Climbers(x, *out.reparam.evaluate(x)[:2], inverse))

    def sorted(self) -> Field:
        """Put Δ's columns in the order that is reported, since the draws follow it."""
        layout, params = self.plain.layout, self.params
        skewness, at = layout.skewness, layout.at["Delta"]
        order = np.tile(np.arange(layout.size), (len(params), 1))
        for j, own in enumerate(order):
            Delta = skewness.sort(params[j], self.plain.packed.units.z_size).Delta[0]
            for columns in skewness.relabellings:
                if (params.Delta[j][:, columns] == Delta).all():
                    own[at] = skewness.free(skewness.full(own[at])[:, columns])
                    break
        x, value, gradient, inverse = vars(self.state).values()
        each = np.arange(len(x))[:, None]
        inverse = inverse[each[..., None], order[..., None], order[:, None]]
        state = Climbers(x[each, order], value, gradient[each, order], inverse)
        return replace(self, state=state)

    def objective(self, log: Log, stage: str) -> Objective:
        """Return the function that `climb` takes."""

        def evaluate(x: Array, members: Array) -> tuple[Array, Array]:
            return search.objective(self[members].reparam, False, log, stage)(
                x, members
            )

        return evaluate


def _collapsed(reparam: Reparameterisation, state: Climbers) -> Array:
    """Mark the climbers whose σ² is on its way to 0, where there is no maximum."""
    return reparam.parameters(state.x).sigma2 < _VANISHED


def race(
    packed: PackedData,
    begin: Parameters,
    log: Log,
    maxiter: int,
    tol: float = 5e-3,
    effort: Effort = SEARCH,
) -> Field:
    """Climb from each start with few points; return the distinct leaders in order."""
    reparam = Reparameterisation.around(Sampled(packed), begin)
    x = reparam.lifted(reparam.coordinates(begin))
    likelihood = Sampled(packed).planned(reparam.parameters(x), effort)
    state = search.set_out(replace(reparam, likelihood=likelihood), x, False)
    field, done = Field(likelihood, reparam, state), 0
    radius = 0.15 * min(1, (200 / packed.n_groups) ** 0.25)

    def give_up(state: Climbers, gain: Array, steps: int) -> Array:
        margin = 0.7 + 3 * 0.85 ** (done + steps)
        behind = state.value + 3 * gain + margin < state.value.max()
        lost = _collapsed(reparam, state)
        return behind | lost | search.shadowed(reparam, state, radius)

    while True:
        state, before = field.state, field.state.value.copy()
        most = min(_STEPS, maxiter - done)
        done += (steps := climb(field.objective(log, _RACE), state, tol, most, give_up))
        hope = state.value + 3 * field.gain
        kept = hope >= state.value.max() - search.RIVAL_MARGIN
        kept &= ~search.shadowed(reparam, state, radius)
        order = np.argsort(-state.value, kind="stable")
        field = field[order[kept[order]] if kept.any() else order[:1]]
        # Proposals made far from here may hide the rest of the way.
        far = (state.value - before)[order[0]] > 0.2 * packed.n_groups
        if done >= maxiter or (steps < _STEPS and not far):
            break
        field = field.adapted(effort)
    log.record(_RACE, packed, np.resize(field.state.value, len(begin)), done)
    return field


def _noise(packed: PackedData) -> Array:
    """Return fixed normal values on the censored rows, and 0 on the others."""
    normal = np.random.default_rng(0).standard_normal(packed.n_rows)
    return normal * (packed.rows.censored != 0)


def _scattered(packed: PackedData) -> PackedData:
    """Spread the censored rows beyond their limits, where σ² = 0 would fit them."""
    rows = packed.rows
    if not rows.censored.any():
        return packed
    seen = np.abs(rows.response - rows.X @ packed.units.origin)[rows.censored == 0]
    beyond = np.median(seen) * rows.censored * np.abs(_noise(packed))
    return packed.uncensored().with_response(rows.response + beyond)


def _symmetric(packed: PackedData, log: Log, maxiter: int) -> Field:
    """Fit the model with no Δ roughly, starting from the paper's."""
    plain = packed.symmetric()
    # Whatever the family, the start must be one that stray rows have not spoilt.
    heavy = plain.shared().with_nu(4.0) if plain.layout.error_tails else plain
    near = search.symmetric_fit(_scattered(heavy), [], log, maxiter).symmetric
    begin = plain.layout.adopt(near)
    nu = np.clip(begin.nu, 3, 30) if plain.layout.nu is None else plain.layout.nu
    begin = begin.set(nu=nu + np.zeros(len(begin)))
    return race(plain, begin, log, maxiter, 0.05 if packed.layout.r else 5e-3)


def _stand_in(packed: PackedData, base: Field) -> PackedData:
    """Return the paper's model of rows whose errors are about normal, and observed."""
    rows, params = packed.rows, base.params
    weight, pulled = np.ones(packed.n_rows), np.zeros(packed.n_rows)
    for given in base.likelihood.given(params):
        found = given.moments(32)
        given.scatter(found.weight, weight)
        given.scatter(found.pulled, pulled)
    scales = error_scales(base.likelihood.packed, params)
    beyond = np.abs(pulled / weight + 0.8 * _noise(packed) / np.sqrt(weight))
    y = rows.response + rows.censored * np.nan_to_num(beyond) * scales
    if packed.layout.error_tails is not None:
        weight = np.clip(np.nan_to_num(weight), 1e-12, 10)
        known = 1.0 if rows.weights is None else rows.weights
        rows = replace(rows, weights=weight * known)
    rows = replace(rows, y=y, lower=None, upper=None)
    return PackedData.of(rows, packed.shared().layout, packed.units)


def _skewed_starts(
    packed: PackedData, base: Field, log: Log, maxiter: int
) -> Parameters:
    """Take β, D and Δ from the maxima of the stand-in, and the rest from ``base``."""
    found = search.search(likelihood_of(_stand_in(packed, base)), [], log, maxiter)
    leaders = found.reparam.parameters(found.leaders.x[:4])
    nu = leaders.nu
    if packed.layout.nu is None:
        nu = np.maximum(np.sqrt(np.minimum(nu, 30) * min(base.params.nu[0], 30)), 2)
    begin = base.params.repeat(len(leaders))
    begin = begin.set(beta=leaders.beta, root=leaders.root, Delta=leaders.Delta, nu=nu)
    own = [starts.same_bulk(found.reparam, begin, leaders)]
    if not packed.layout.effects.size:
        own.append(_from_shared(packed, log, maxiter))
    # With the symmetric fit in the race, the end is never below it.
    return Parameters.join([*own, starts.embed(packed.layout, base.params)])


def _from_shared(packed: PackedData, log: Log, maxiter: int) -> Parameters:
    """Start from the paper's model, since with no D the weights hide the skewness."""
    free = packed.shared().with_nu(None)
    found = search.search(likelihood_of(free), [], log, maxiter)
    leaders = found.reparam.parameters(found.leaders.x[:2])
    layout = packed.layout
    tails = dict.fromkeys(_free_tails(layout), np.clip(leaders.nu, 3, 30))
    if layout.nu is not None:
        tails["nu"] = np.full(len(leaders), layout.nu)
    return starts.same_bulk(found.reparam, layout.adopt(leaders).set(**tails), leaders)


def _free_tails(layout: Layout) -> list[str]:
    return [part.key for part, _ in layout.free if isinstance(part, Tails)]


def _other_tails(reparam: Reparameterisation, first: Parameters) -> list[Parameters]:
    """Return the start with each ν turned from heavy to light, or from light to heavy.

    In few groups, outlying effects and outlying errors can be rival maxima.
    """
    if reparam.layout.error_tails is None or reparam.packed.n_groups >= _FEW_GROUPS:
        return []
    keys = _free_tails(reparam.layout)
    turned = (first.set(**{k: np.where(first.get(k) < 8, 50.0, 2.5)}) for k in keys)
    return [starts.same_bulk(reparam, other, first) for other in turned]


def _search(
    packed: PackedData, given: list[Parameters], log: Log, maxiter: int
) -> Field:
    """Find the leading maxima roughly; on large data, begin with a subsample."""
    if packed.n_groups > 2 * _SUBSAMPLE:
        part = search.subsample(packed, _SUBSAMPLE)
        begin = _search(part, [], log, maxiter).params[:2]
    elif packed.layout.r:
        base = _symmetric(packed, log, maxiter)[[0]]
        begin = _skewed_starts(packed, base, log, maxiter)
    else:
        begin = _symmetric(packed, log, maxiter).params
    more = _other_tails(Reparameterisation.around(Sampled(packed), begin), begin[0])
    return race(packed, Parameters.join([begin, *more, *given]), log, maxiter)


def _judged(field: Field, margin: float, most: int) -> Field:
    """Rank the climbers with more points than they climbed with; keep the close ones.

    Each has made the most of its own error, which may exceed their differences.
    """
    if len(field.state.x) == 1:
        return field
    values = field.likelihood.with_effort(JUDGE).values(field.params)
    order = np.argsort(-np.nan_to_num(values, nan=-np.inf), kind="stable")[:most]
    return field[order[~(values[order] < values[order[0]] - margin)]]


def _polish(field: Field, log: Log, maxiter: int) -> Field:
    """Climb with more points, until the best stands near where it was adapted."""
    close = np.flatnonzero(~(field.state.value < field.state.value[0] - 0.7))[:4]
    field = _judged(field[close].sorted().adapted(POLISH), 0.1, 2)
    for _ in range(6):
        state, before = field.state, field.state.value.copy()
        climb(field.objective(log, "Newton"), state, 1e-3, min(maxiter, 30))
        far = (state.value - before).max() > 0.5
        field = _judged(field, 0.0, 1)
        if not far:
            break
        field = field.sorted().adapted(POLISH)
    # Where four times the points would move the estimate, the fit takes them.
    finer = field.using(field.likelihood.with_effort(JUDGE))
    return finer if finer.gain[0] > _NOTICEABLE else field


def _finish(
    field: Field, log: Log, maxiter: int, tol: float, effort: Effort
) -> LocalQuadratic:
    """Take the last steps, and again if they reach a limit that was not foreseen."""
    maxiter = min(maxiter, _MOST_STEPS)
    quadratic = finish(field.reparam, field.state, log, maxiter, tol)
    if (
        quadratic.is_maximum(tol)
        or not np.isfinite(quadratic.value)
        or maxiter < _STEPS
    ):
        return quadratic
    field.state.x[0] = field.plain.lifted(quadratic.x[None])[0]
    field = field.sorted().adapted(effort)
    return finish(field.reparam, field.state, log, maxiter, tol)


def maximise(
    packed: PackedData,
    given: list[Parameters],
    auto: bool,
    random: tuple[int, np.random.Generator | None],
    log: Log,
    maxiter: int,
    tol: float,
) -> Reached:
    """Fit from the given starts, the default ones if ``auto``, and random ones."""
    limit, tol = min(maxiter, 200), max(tol, Sampled.tolerance)
    if auto:
        field = _search(packed, given, log, limit)
    else:
        field = race(packed, Parameters.join(given), log, limit)
    if random[0]:
        rng = np.random.default_rng(random[1])
        more = starts.random_starts(field.reparam, field.params[0], random[0], rng)
        field = race(packed, Parameters.join([field.params, more]), log, limit)
    rivals = field.params[1:4]
    if _collapsed(field.plain, field.state)[0]:
        quadratic = LocalQuadratic.at(field[[0]].reparam, field.state.x[0])
        return Reached(quadratic, field.params[0], quadratic.value, False, rivals)
    field = _polish(field, log, maxiter)
    return _reached(_finish(field, log, maxiter, tol, POLISH), tol, rivals)


def _reached(quadratic: LocalQuadratic, tol: float, rivals: Parameters) -> Reached:
    reparam, packed = quadratic.reparam, quadratic.reparam.packed
    found, converged = reparam.parameters(quadratic.x[None]), quadratic.is_maximum(tol)
    params, value = snap(reparam, found, quadratic.value)
    order = packed.layout.skewness.sort(params, packed.units.z_size)
    if (order.Delta != params.Delta).any():  # columns of about the same length
        params = order
        found = packed.layout.skewness.align(
            found, order.Delta[0], reparam.geometry.whitener
        )
        quadratic = quadratic.moved_to(reparam.coordinates(found)[0])
    return Reached(quadratic, params, value, converged, rivals)


def reported(packed: PackedData, params: Parameters) -> tuple[float, float]:
    """Return one member's log-likelihood at full accuracy, and its standard error."""
    values, errors = Sampled(packed).precise(params)
    return float(values.sum()), float(np.linalg.norm(errors))


def confirmed(
    end: Reached, log: Log, maxiter: int, tol: float
) -> tuple[Reached, float, float]:
    """Return the end with its `reported` value, after more climbs if it needs them.

    A climb makes the most of a lucky draw, and then claims a value that full accuracy
    does not bear out. If more points do not cure that, the gap is the error.
    """
    packed, tol = end.quadratic.reparam.packed, max(tol, Sampled.tolerance)
    count, (value, error) = packed.n_groups, reported(packed, end.params)
    allowed = _MISLED * np.sqrt(max(count / 100, 1)) + 1e-3 * count
    gap = abs(value - end.value) if end.converged else 0.0
    for effort, most_groups in ((JUDGE, _SUBSAMPLE), (LAST, _FEW_GROUPS)):
        if not gap > allowed or count > most_groups:
            break
        field = race(packed, end.params, log, min(maxiter, 200), 1e-3, effort)
        quadratic = _finish(field.sorted().adapted(effort), log, maxiter, tol, effort)
        other = _reached(quadratic, tol, end.rivals)
        if other.converged:
            own = reported(packed, other.params)
            gap = abs(own[0] - other.value)
            if own[0] > value:
                end, (value, error) = other, own
    return end, value, max(error, gap * (gap > allowed))
