"""One fit from start to end: the choice of method, and the record of the result."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from .estimation import ecme, starts
from .estimation.boundary import Boundary, exact_groups, snap
from .estimation.finish import Reached, confirmed, finish, maximum, reported
from .estimation.information import Information, LocalQuadratic, quadratic_at
from .estimation.quasi_newton import Log, race
from .estimation.reparameterisation import Reparameterisation
from .estimation.search import search
from .estimation.settings import SETTINGS
from .likelihood.base import likelihood_of
from .likelihood.packed import PackedData
from .numerics.families import NORMAL_DF
from .numerics.linalg import Array
from .parts.parameters import Parameters
from .uncertainty.freedom import Freedom
from .uncertainty.rules import automatic, errors

TOL = {"auto": SETTINGS.tol, "ecme": SETTINGS.ecme_tol}
MAXITER = {"auto": SETTINGS.maxiter, "ecme": SETTINGS.ecme_maxiter}


@dataclass(frozen=True, eq=False)
class Options:
    """What the caller asked of one fit."""

    method: str = "auto"
    starts: str = "auto"  # or "none", or one of `ecme.PAPER_STARTS`
    given: tuple[Parameters, ...] = ()  # more starts, in the caller's units
    given_unless_solved: bool = False  # whether Newton's maximum makes them needless
    random: int = 0  # the number of random starts
    rng: np.random.Generator | None = None
    integer: bool = False  # whether ν is a whole number
    cov_type: str | None = "auto"  # None skips the standard errors
    maxiter: int = MAXITER["auto"]
    tol: float = TOL["auto"]


# Floats reach 1e308 and 1e-308. A scale model may move σ² by this many powers of ten,
# which leaves room for the units of the data.
_MOST_DIGITS = 250
# Variance components are held as ratios to σ², and a ratio below 1e-20 counts as 0.
_MOST_RELATIVE_DIGITS = 12
# For a fit that only serves another one, as its start or in its standard errors.
_AUXILIARY = Options(cov_type=None, maxiter=SETTINGS.race_steps, tol=1e-6)
_GAUSSIAN_PARTS = ("beta", "sigma2", "D", "Delta", "errors", "nu")


@dataclass(frozen=True, eq=False)
class Fit:
    """The outcome, in the caller's units."""

    params: Parameters
    vector: Array
    cov: Array
    llf: float
    converged: bool
    on_boundary: tuple[str, ...]
    exact_groups: int  # above 0 if the likelihood is unbounded
    gain: float  # what a Newton step would still add
    rivals: Parameters  # lower local maxima
    method: str
    cov_type: str | None
    history: list[dict[str, object]] = field(default_factory=list)
    freedom: Freedom | None = None  # of the tests of β; None for z tests
    integration_error: float = 0.0  # the standard error of ``llf``, if it is sampled
    # (size, p): a unit's inner score times this is its influence on the caller's β.
    sensitivity: Array | None = None
    cov_type_named: bool = False  # whether the caller chose it, rather than "auto"
    # The fit of `gaussian_model`, if the standard errors needed it. It is not saved.
    gaussian: Fit | None = None


def fit(packed: PackedData, options: Options, log: Log | None = None) -> Fit:
    """Maximise the likelihood, or evaluate the first start if ``maxiter`` is 0."""
    log = log or Log()
    with np.errstate(all="ignore"):
        given = [packed.to_inner(params) for params in options.given]
        if options.maxiter == 0:
            end = _stay(packed, given[0], log)
        elif options.method == "ecme":
            end = _by_ecme(packed, given, options, log)
        else:
            end = _by_search(packed, given, options, log)
            if options.integer and end.params.nu[0] < NORMAL_DF:
                end = _round_nu(packed, end, options, log)
        llf, error = end.value, 0.0
        if packed.sampled and (options.maxiter == 0 or options.integer):
            llf, error = reported(packed, end.params)
        elif packed.sampled:
            end, llf, error = confirmed(end, log, options.maxiter, options.tol)
        found = _report(packed, end, options, log)
    return replace(found, llf=llf, integration_error=error)


def gaussian_model(packed: PackedData) -> PackedData:
    """Return the Gaussian model that estimates the mean whatever the distribution.

    It keeps the random effects and the error structure. It has no strata, and no scale
    model, whose weights can magnify a mistake in the formula for the mean.
    """
    own = packed.gaussian()
    layout = own.layout.within
    extra = [part for part in layout.parts if part.key not in _GAUSSIAN_PARTS]
    kept = (*layout.outer, *layout.error_factors)
    layout = layout.without(part for part in extra if part not in kept)
    if not (packed.layout.spreads or packed.layout.strata):
        return replace(own, layout=layout)
    rows = replace(packed.rows, stratum=None)
    return replace(PackedData.of(rows, layout), reml=packed.reml)


def _shared_gaussian(packed: PackedData) -> tuple[LocalQuadratic | None, Fit | None]:
    """Fit `gaussian_model` if the small-sample rule and the check of the mean share it.

    The rule needs another model when there are strata, a scale model or censored rows.
    """
    normal = packed.gaussian().shared()
    if normal.sampled or gaussian_model(normal).layout.names != normal.layout.names:
        return None, None
    options, log = Options(), Log()
    end = _by_search(normal, [], options, log)
    return end.quadratic, _report(normal, end, options, log)


def _in_callers_units(packed: PackedData, inner: Parameters) -> Parameters:
    """Return the estimates in the caller's units, if floats can hold them there."""
    user, layout = packed.to_user(inner), packed.layout
    for ours, theirs in zip(inner.by_stratum, user.by_stratum, strict=True):
        moved = np.log10(theirs.sigma2 / ours.sigma2 / packed.rescaling.scale**2)
        relative = layout.error_factors and layout.errors.components
        if abs(moved[0]) > (_MOST_RELATIVE_DIGITS if relative else _MOST_DIGITS):
            keywords = " and ".join(part.keyword for part in layout.centred)
            names = [name for part in layout.centred for name in part.names]
            raise ValueError(
                f"sigma2 and D describe a row whose covariates in {keywords} are 0. "
                "That is so far from the data that they are too small or too large "
                f"to be stored. Centre the covariates of {', '.join(names)}, as by "
                "subtracting the first year from a calendar year."
            )
    return user


def _report(packed: PackedData, end: Reached, options: Options, log: Log) -> Fit:
    """Add the boundary and the standard errors, and go to the caller's units."""
    layout, params, quadratic = packed.layout, end.params, end.quadratic
    user = _in_callers_units(packed, params)
    # A whole ν was held during the last steps, but it is a parameter of the model.
    whole = replace(quadratic.reparam.likelihood, packed=packed)
    boundary = Boundary.of(replace(quadratic.reparam, likelihood=whole), params)
    cov = np.full((layout.size, layout.size), np.nan)
    heaviest = packed.with_nu(2.0) if options.integer else packed
    exact = sum(
        exact_groups(heaviest.in_stratum(stratum), own, end.converged)
        for stratum, own in enumerate(params.by_stratum)
    )
    cov_type, freedom, sensitivity = options.cov_type, None, None
    by_ml, gaussian = None, None
    if cov_type == "auto" and options.maxiter == 0 and not end.converged:
        cov_type = "observed"  # the other rules are about estimates, not any point
    if cov_type is not None and np.isfinite(end.value):
        free = np.ones(layout.size, bool)
        if options.integer:
            free[layout.at["nu"]] = False
            if not quadratic.reparam.layout.nu:
                quadratic = quadratic_at(packed.with_nu(params.nu[0]), params)
        cov_type = automatic(packed) if cov_type == "auto" else cov_type
        if cov_type == "small-sample":
            by_ml, gaussian = _shared_gaussian(packed)
        fixed, empirical = boundary.fixed[free], cov_type == "empirical"
        information = Information(quadratic, params, fixed, empirical)
        cov_type, found, freedom = errors(information, cov_type, _simpler_fit, by_ml)
        cov[np.ix_(free, free)] = found
        if end.converged:
            sensitivity = np.zeros((layout.size, layout.p))
            if empirical:  # the influences need the observed information
                information = Information(quadratic, params, fixed)
            sensitivity[free] = information.sensitivity
    return Fit(
        params=user,
        vector=layout.pack(user)[0],
        cov=cov,
        llf=end.value,
        converged=end.converged and not exact,
        on_boundary=boundary.kinds,
        exact_groups=exact,
        gain=quadratic.gain,
        rivals=packed.to_user(end.rivals),
        method=options.method,
        cov_type=cov_type,
        cov_type_named=options.cov_type != "auto",
        freedom=freedom,
        history=log.stages,
        sensitivity=sensitivity,
        gaussian=gaussian,
    )


def _simpler_fit(packed: PackedData, start: Parameters) -> LocalQuadratic:
    """Fit a simpler model from one start, unless its maximum has a formula."""
    likelihood, log = likelihood_of(packed), Log()
    options = replace(_AUXILIARY, starts="none")
    if likelihood.solved:
        reparam, leaders, *_ = search(likelihood, [], log, options.maxiter)
        return finish(reparam, leaders, log, options.maxiter, options.tol)
    return _by_search(packed, [start], options, log).quadratic


def _stay(packed: PackedData, params: Parameters, log: Log) -> Reached:
    """Take the given point as the estimates."""
    params = params.semidefinite()  # the caller's D is so, up to rounding
    quadratic = quadratic_at(packed, params)
    value = quadratic.reparam.likelihood.values(params)
    log.record("start", packed, value, 0)
    converged = quadratic.is_maximum(1e-6)
    return Reached(quadratic, params, float(value[0]), converged, params[:0])


def _by_search(
    packed: PackedData, given: list[Parameters], options: Options, log: Log
) -> Reached:
    """Fit by the default method: search among the maxima, and finish the best."""
    if packed.layout.stratified and options.starts == "auto":
        begin = starts.stratified_starts(
            packed, lambda own: _by_search(own, [], _AUXILIARY, log).params
        )
        given, options = [begin, *given], replace(options, starts="none")
    limit = min(options.maxiter, SETTINGS.race_steps)
    if options.starts == "auto":
        likelihood = likelihood_of(packed)
        given = [] if options.given_unless_solved and likelihood.solved else given
        reparam, leaders, *_ = search(likelihood, given, log, limit)
    else:
        named = _paper_starts(packed, options.starts, log)
        begin = Parameters.join([*given, *(start for _, start in named)])
        reparam = Reparameterisation.around(likelihood_of(packed), begin)
        leaders = race(reparam, begin, log, limit, prune=False)
    if options.random:
        best = reparam.parameters(leaders.x[:1])
        more = starts.random_starts(reparam, best, options.random, options.rng)
        leaders = race(reparam, more, log, limit, ahead=leaders, prune=False)
    if packed.sampled:
        return maximum(reparam, leaders, log, options.maxiter, options.tol)
    quadratic = finish(reparam, leaders, log, options.maxiter, options.tol)
    params, value = snap(quadratic.reparam, quadratic.params, quadratic.value)
    params = packed.layout.skewness.sort(params, packed.rescaling.z_size)
    converged = quadratic.is_maximum(options.tol)
    if options.cov_type is not None:
        quadratic = quadratic.moved_to(quadratic.reparam.coordinates(params)[0])
    rivals = reparam.parameters(leaders.x)[1:4]
    return Reached(quadratic, params, value, converged, rivals)


def _round_nu(packed: PackedData, real: Reached, options: Options, log: Log) -> Reached:
    """Refit at the whole numbers on both sides of the best real ν."""
    nu, ends = real.params.nu[0], []
    which = "auto" if options.starts == "auto" else "none"
    again = replace(options, random=0, starts=which)
    for whole in sorted({max(np.floor(nu), 2.0), max(np.ceil(nu), 2.0)}):
        start = replace(real.params, nu=np.array([whole]))
        ends.append(_by_search(packed.with_nu(float(whole)), [start], again, log))
    return max(ends, key=lambda end: end.value)


def _paper_starts(packed: PackedData, which: str, log: Log) -> ecme.Named:
    if which == "none":
        return []
    normal = _by_search(packed.gaussian(), [], Options(cov_type=None), Log()).params
    return ecme.paper_starts(packed, which, normal, log)


def _by_ecme(
    packed: PackedData, given: list[Parameters], options: Options, log: Log
) -> Reached:
    """Fit by the paper's plain ECME, from its starts unless the caller gave one."""
    which = options.starts
    if which == "auto":
        which = "none" if given else "paper"
    begin = [("given", start) for start in given] + _paper_starts(packed, which, log)
    if options.random:
        first = begin[0][1]
        reparam = Reparameterisation.around(likelihood_of(packed), first)
        more = starts.random_starts(reparam, first, options.random, options.rng)
        begin += [("random", more[j]) for j in range(len(more))]
    limits = options.maxiter, options.tol
    return ecme.best_of_ecme(packed, begin, options.integer, *limits, log)
