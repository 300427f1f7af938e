"""Whether one model lies inside another, and whether it lies on its boundary.

A structure of the errors says which others it contains, and a factor of the rows'
spread says which logs it spans. The parts of the paper's model constrain one another,
so their rules are here.

Gaussian covariances are compared by what they span. Each free entry adds a matrix of
all the rows. Applied to one random vector, that matrix becomes a column, and matrices
combine as those columns do.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.data.rows import Rows
from ..core.likelihood.packed import PackedData
from ..core.numerics.families import NORMAL_DF
from ..core.numerics.linalg import Array, triangle, upper_inverse
from ..core.parts.errors.correlation import DEC, Exchangeable
from ..core.parts.errors.unstructured import Unstructured
from ..core.parts.parameters import Parameters
from ..core.parts.row_factors import RowFactor
from ..fitted.estimates import Estimates
from ..fitted.fitted_model import FittedModel


class Span(NamedTuple):
    """A column for each free entry, and how many of the entries are variances."""

    columns: list[Array]
    variances: int

    def __add__(self, other: Span) -> Span:  # type: ignore[override]
        return Span(self.columns + other.columns, self.variances + other.variances)

    def holds(self, other: Span) -> bool:
        """Whether the other's columns are combinations of these."""
        if not (self.columns and other.columns):
            return not other.columns
        own, more = (np.array(a.columns).T for a in (self, other))
        own, more = (a / np.linalg.norm(a, axis=0) for a in (own, more))
        left = more - own @ np.linalg.lstsq(own, more, None)[0]
        return bool(np.abs(left).max() < 1e-9)


def _by_stratum(span: Span, packed: PackedData) -> Span:
    """Give each stratum its own entries. The variances are counted once."""
    if (stratum := packed.rows.stratum) is None:
        return span
    each = (c * (stratum == s) for s in range(stratum.max() + 1) for c in span.columns)
    return Span([column for column in each if column.any()], span.variances)


def _probe(packed: PackedData) -> Array:
    return np.random.default_rng(0).standard_normal(packed.n_rows)


def _factor(code: Array, Z: Array, mask: Array, probe: Array) -> Span:
    sums = [np.bincount(code, z * probe)[code] for z in Z.T]
    pairs = zip(*np.nonzero(np.tril(mask)), strict=True)
    return Span([Z[:, i] * sums[j] + Z[:, j] * sums[i] for i, j in pairs], mask.trace())


def _of_outer(packed: PackedData) -> Span:
    """Return the span of the outer factors."""
    pairs = zip(packed.rows.outer, packed.layout.outer, strict=True)
    each = (_factor(f.code, f.Z, part.mask, _probe(packed)) for f, part in pairs)
    return sum(each, Span([], 0))


def _of_components(packed: PackedData) -> Span:
    """Return the span of the variance components."""
    rows, parts, out = packed.rows, packed.layout.errors.components, Span([], 0)
    if parts is None:
        return out
    probe = _probe(packed)
    for j, terms in enumerate(parts.terms):
        sets = rows.V[:, parts.owner == j].reshape(len(probe), -1, len(terms))
        mask = np.ones((len(terms),) * 2, bool)
        each = [_factor(rows.group, Z, mask, probe) for Z in sets.swapaxes(0, 1)]
        out += Span(list(np.sum([own.columns for own in each], axis=0)), len(terms))
    return _by_stratum(out, packed)


def _of_all(packed: PackedData) -> Span:
    """Return the span of a Gaussian model, leaving out a serial correlation."""
    rows, layout, probe = packed.rows, packed.layout, _probe(packed)
    root = rows.known_weights**-0.5
    out = _factor(rows.group, rows.Z, layout.effects.mask, probe)
    serial = layout.errors.correlation
    if isinstance(serial, Unstructured):
        assert rows.time is not None
        visits = (rows.time[:, None] == np.unique(rows.time)) * root[:, None]
        errors = _factor(rows.group, visits, serial.estimated, probe).columns
    else:
        level = np.zeros(len(probe), int) if rows.level is None else rows.level
        errors = [probe * root**2 * (level == j) for j in range(level.max() + 1)]
    own = _by_stratum(out + Span(errors, 0), packed)
    return own + _of_components(packed) + _of_outer(packed)


def warm_start(
    larger: PackedData, smaller: PackedData, params: Parameters
) -> tuple[Parameters, ...]:
    """Return a smaller model's estimates as a start for a larger one, if they fit."""
    big, small = larger.layout, smaller.layout
    ours, theirs = ((a.errors.names, a.errors.correlation) for a in (big, small))
    on_x = _coefficients(larger.rows.X, smaller.rows.X)
    on_z = _coefficients(larger.rows.Z, smaller.rows.Z)
    if ours != theirs or on_x is None or on_z is None:
        return ()
    if (columns := big.skewness.holds((on_z != 0) @ small.skewness.mask)) is None:
        return ()
    if not _refines(larger.rows.stratum, smaller.rows.stratum):
        return ()
    start = larger.to_user(big.starts()[0])
    names = {part.key: part.names for part in small.parts}
    same = [part.key for part in big.parts if names.get(part.key) == part.names]
    for stratum, fresh in enumerate(start.by_stratum):
        own = params
        if small.stratified:
            row = np.argmax(larger.rows.stratum == stratum)
            own = params.in_stratum(smaller.rows.stratum_codes[row])
        Delta, root = np.zeros((1, big.q, big.r)), np.zeros((1, big.q, big.q))
        Delta[..., columns], root[..., : small.q] = on_z @ own.Delta, on_z @ own.root
        nu = own.nu if big.nu is None else np.array([big.nu])
        more = dict(fresh.more) | {k: a for k, a in own.more.items() if k in same}
        own = replace(own, beta=own.beta @ on_x.T, root=root, Delta=Delta, nu=nu)
        start = start.with_stratum(stratum, replace(own, more=more))
    return (start,)


def _coefficients(big: Array, small: Array) -> Array | None:
    """Return T with ``small = big @ T`` and exact zeros, or None if there is none."""
    k = big.shape[1]
    if np.array_equal(big, small):
        return np.eye(k)
    upper = triangle(np.hstack([big, small]))
    size = np.linalg.norm(upper, axis=0)
    if (np.linalg.norm(upper[k:, k:], axis=0) > 1e-8 * size[k:]).any():
        return None
    found = upper_inverse(upper[:k, :k]) @ upper[:k, k:]
    return found * (np.abs(found) * size[:k, None] > 1e-8 * size[k:])


def _refines(fine: Array | None, coarse: Array | None) -> bool:
    """Whether rows that share a level of ``fine`` share one of ``coarse``."""
    if coarse is None or fine is None:
        return coarse is None or not coarse.any()
    pairs = fine.astype(np.int64) * (int(coarse.max()) + 1) + coarse
    return len(np.unique(pairs)) == len(np.unique(fine))


def _require(holds: object, what: str) -> None:
    if not holds:
        raise ValueError(
            f"restricted is not nested in this model: {what}. Call the method on the "
            "larger model, or use cfst_mixed.compare for models that are not nested."
        )


def irregularities(larger: Estimates, restricted: Estimates) -> list[str]:
    """Say why the likelihood ratio is not chi-squared; refuse what is not nested."""
    full, null = larger._fitted, restricted._fitted
    a, b = full.packed.rows, null.packed.rows
    same = np.allclose(a.response, b.response, rtol=1e-13, atol=0)
    _require(same and (a.censored == b.censored).all(), "its rows are in another order")
    _require(_coefficients(a.X, b.X) is not None, "it has other fixed effects")
    same_groups = _refines(a.group, b.group) and _refines(b.group, a.group)
    _require(_refines(a.stratum, b.stratum), "it has other strata")
    if _linear(full, null, same_groups):
        checks = [_spread, _gaussian]
    else:
        _require(same_groups, "its groups differ")
        levels = _refines(_error_levels(a, a.level), b.level)
        _require(levels or full.layout.error_factors, "it has other var_groups")
        checks = [_spread, _effects, _tails, _error_tails, _components, _correlation]
    found = [check(full, null) for check in (*checks, _strata)]
    reasons = [reason for each in found for reason, holds in each.items() if holds]
    return list(dict.fromkeys(reasons))


_ZERO_VARIANCE = "a variance of 0 is on the boundary"


def _error_levels(rows: Rows, level: Array | None) -> Array | None:
    """Number the sets of rows that have an error variance of their own."""
    if rows.stratum is None or level is None:
        return rows.stratum if level is None else level
    return rows.stratum * (level.max() + 1) + level


def _strata(full: FittedModel, null: FittedModel) -> dict[str, bool]:
    """Equal parameters in the strata are an ordinary hypothesis, except at a limit."""
    more = len(full.strata) > len(null.strata)
    outer = {factor.name for factor in null.design.outer}
    at_limit = bool(set(null.fit.on_boundary) - outer)
    return {"the strata share a value that is on the boundary": more and at_limit}


def _effects(full: FittedModel, null: FittedModel) -> dict[str, bool]:
    big, small = full.layout, null.layout
    on_z = _coefficients(full.packed.rows.Z, null.packed.rows.Z)
    _require(on_z is not None, "it has other random effects")
    reach = np.asarray(on_z) != 0
    columns = big.skewness.holds(reach @ small.skewness.mask)
    _require(columns is not None, "it has other skewness")
    needed = reach @ small.effects.mask @ reach.T
    _require((big.effects.mask >= needed).all(), "it has another D")
    # Freeing an entry is an ordinary test, unless the restricted fit is at a limit.
    freed_skew = small.skewness.mask.sum() < big.skewness.mask.sum()
    freed_d = small.effects.mask.sum() < big.effects.mask.sum()
    at_limit = null.fit.on_boundary
    more_skew = small.r < big.r or (freed_skew and "Delta" in at_limit)
    return {
        "the information about the extra columns of Delta is singular": more_skew,
        _ZERO_VARIANCE: small.q < big.q or (freed_d and "D" in at_limit),
    }


def _tails(full: FittedModel, null: FittedModel) -> dict[str, bool]:
    big, small = full.layout.nu, null.layout.nu
    whole, null_whole = (fit.spec.whole_nu for fit in (full, null))
    _require(big is None or big == small, "its nu is not this model's")
    if whole and not null_whole:
        _require(small is not None and small % 1 == 0, "its nu is not a whole number")
    return {
        "nu = inf is on the boundary": big is None and small == NORMAL_DF,
        "nu is a whole number": whole != null_whole and small != NORMAL_DF,
    }


def _error_tails(full: FittedModel, null: FittedModel) -> dict[str, bool]:
    """Normal errors are a limit of every kind of tails, and no other kind is nested."""
    layouts = full.layout, null.layout
    big, small = (a.error_tails.held if a.error_tails else a.nu for a in layouts)
    kinds = full.spec.error_tails, null.spec.error_tails
    if kinds == ("shared", "shared"):
        return {}
    tied = kinds[0] == "shared" and layouts[1].nu != NORMAL_DF
    _require(
        (kinds[0] == kinds[1] or small == NORMAL_DF) and not tied,
        f"its error_tails={kinds[1]!r} is no special case of {kinds[0]!r}",
    )
    _require(big is None or big == small, "its nu_error is not this model's")
    skewed, null_skewed = full.spec.error_skew, null.spec.error_skew
    _require(skewed or not null_skewed, "it has skewed errors")
    free = big is None and kinds[0] != "shared"
    light = small == NORMAL_DF or "nu_error" in null.fit.on_boundary
    singular = light and skewed and not null_skewed
    return {
        "nu_error = inf is on the boundary": free and small == NORMAL_DF,
        "the information about the skewness of normal errors is singular": singular,
    }


def _spread(full: FittedModel, null: FittedModel) -> dict[str, bool]:
    """Ask each factor of a row's spread whether the larger model can give it."""
    big, small = full.packed, null.packed
    # Each stratum has a spread of its own, as a scale model could give it.
    whole = _log_factors(big, big.layout.spreads, big.rows.stratum)
    for part in small.layout.spreads:
        _require(_gives(big, whole, small, part), f"it has another {part.title}")
    ours, theirs = big.rows.known_weights, small.rows.known_weights
    by_visit = full.design.visits is not None and small.gaussian_rows
    if not (big.layout.error_factors or small.layout.error_factors):
        _require(np.all(ours == theirs), "its weights differ")
    else:
        levels = _error_levels(big.rows, big.rows.time if by_visit else big.rows.level)
        errors = _log_factors(big, big.layout.error_factors, levels)
        ratios = [np.log(ours / theirs)] if (ours != theirs).any() else []
        _require(errors.holds(Span(ratios, 0)), "its weights differ")
        known = _log_factors(small, [], _error_levels(small.rows, small.rows.level))
        _require(errors.holds(known), "it has other var_groups")
        for part in small.layout.error_factors:
            _require(_gives(big, errors, small, part), f"it has another {part.title}")
    # Where a factor is constant, its parameters may be at a limit or not identified.
    return {
        f"the {part.title} is not linear in its parameters": True
        for part in big.layout.factors
        if part.key not in small.layout.at
        and part.span(big.rows.columns[part.key]) is None
    }


def _log_factors(
    packed: PackedData, parts: list[RowFactor], levels: Array | None
) -> Span:
    """Return the logs of the factors that these parts, and free levels, can give."""
    levels = np.zeros(packed.n_rows) if levels is None else levels
    spans = (part.span(packed.rows.columns[part.key]) for part in parts)
    columns = [own - own.mean() for span in spans if span is not None for own in span.T]
    return Span([1.0 * (levels == level) for level in np.unique(levels)] + columns, 0)


def _gives(big: PackedData, logs: Span, small: PackedData, part: RowFactor) -> bool:
    """Whether the larger model, which has these logs of factors, has this part's."""
    columns = small.rows.columns[part.key]
    if (span := part.span(columns)) is not None:
        return logs.holds(Span(list(span.T - span.mean(axis=0)[:, None]), 0))
    has_part = part.key in big.layout.at
    return has_part and np.array_equal(big.rows.columns[part.key], columns)


def _components(full: FittedModel, null: FittedModel) -> dict[str, bool]:
    fewer = freed = False
    for span, what in (
        (_of_components, "a variance component"),
        (_of_outer, "an outer factor's effect"),
    ):
        big, small = span(full.packed), span(null.packed)
        _require(big.holds(small), f"it has {what} that is not in this model")
        fewer |= small.variances < big.variances
        freed |= len(small.columns) < len(big.columns)
    # Freeing a covariance is an ordinary test, unless the restricted fit is singular.
    design = null.design
    factors = [f.name for f in design.outer] + [c.name for c in design.components]
    singular = not set(factors).isdisjoint(null.fit.on_boundary)
    return {_ZERO_VARIANCE: fewer or (freed and singular)}


def _linear(full: FittedModel, null: FittedModel, same_groups: bool) -> bool:
    """Whether two Gaussian models differ in a way that only their spans can tell."""
    big, small = full.packed, null.packed
    if not (big.gaussian_rows and small.gaussian_rows):
        return False
    serial = [packed.layout.errors.correlation for packed in (big, small)]
    if serial[0] is not None and serial[0].by_visit:
        return True
    return not same_groups and serial == [None, None] and not big.layout.spreads


def _gaussian(full: FittedModel, null: FittedModel) -> dict[str, bool]:
    big, small = full.packed, null.packed
    if small.layout.error_factors:  # then it is one of the models with these weights
        small = replace(small, rows=small.weighted(small.rows, null.inner))
        if big.layout.error_factors:
            big = replace(big, rows=replace(big.rows, weights=small.rows.weights))
    own, other = _of_all(big), _of_all(small)
    _require(own.holds(other), "its groups differ, or its random effects")
    if small.layout.errors.correlation is not None:
        assert big.rows.time is not None
        visit = big.rows.time.astype(int)
        time = np.unique(np.asarray(small.rows.time), return_inverse=True)[1]
        timeless = not small.layout.errors.correlation.uses_time
        _require(timeless or _refines(visit, time), "its times are not these visits")
        _require(_refines(big.rows.group, small.rows.group), "its groups differ")
        _require(_refines(small.rows.group, big.rows.group), "its groups differ")
    return {_ZERO_VARIANCE: other.variances < own.variances}


def _correlation(full: FittedModel, null: FittedModel) -> dict[str, bool]:
    big, small = full.layout.errors.correlation, null.layout.errors.correlation
    reason = "the restricted correlation is on the boundary"
    if small is None:
        # With no gap of 1, an autoregression starts like φ², which is not negative.
        skips = big is not None and big.whole_times and big.shortest > 1
        return {reason: big is not None and (skips or not big.signed)}
    _require(big is not None, "it has a correlation")
    if small.uses_time:
        _require(np.allclose(_lags(full), _lags(null), 1e-9, 0), "its times differ")
    assert big is not None
    vector, at = null.fit.vector, null.layout.at["errors"]
    phi = min(vector[stratum.places[at]][0] for stratum in null.strata)
    inside = big.contains(small, phi >= 0)
    _require(inside or big == small, f"its {small!r} is no special case of {big!r}")
    at_limit = isinstance(small, Exchangeable) and isinstance(big, DEC)
    at_limit |= "phi1" in null.fit.on_boundary
    return {reason: big != small and at_limit}


def _lags(fit: FittedModel) -> Array:
    """Return the time of each row since its group's first."""
    rows = fit.packed.rows
    assert rows.time is not None
    return rows.time - rows.time[rows.first_rows][rows.group]
