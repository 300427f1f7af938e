"""Conditional mean imputation, and the regression of the completed response.

The method is that of Wolbers et al. (2022), Pharmaceutical Statistics 21, 1246-1257.
Both steps take a batch of refits, which the last axis of their arrays counts.

`ByFamily` asks the fitted family, one refit at a time. If the rows are Gaussian, the
means are linear in the given residuals, and subjects who have the same covariance and
the same missed visits share the coefficients. `ByPattern` finds those for a whole batch
of refits at once.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..core.conditional.whole_model import conditional_of
from ..core.data.rows import Rows
from ..core.likelihood.packed import PackedData
from ..core.likelihood.posterior import posteriors
from ..core.numerics.linalg import Array, each, flip, triangle
from ..core.parts.layout import Layout
from ..core.parts.parameters import Parameters
from ..inputs.reading import columns, sizes
from ..inputs.reading.labels import check_numeric_category
from ..inputs.reading.text import few
from .missed_rows import CompletedColumn
from .schedule import Schedule

ASSUMPTIONS = ("mar", "jump-to-reference", "copy-reference", "copy-increments")
_ROUNDING = 1e-7  # relative to the size of a column, which may be in single precision
_NEGLIGIBLE = 1e-10  # of a singular value, against the largest
_VALUES_AT_ONCE = 2_000_000  # in an array of one batch, which bounds the memory
_FEWEST_REFITS = 10  # in a batch that repays the loop over subjects' own covariances


class Visits(NamedTuple):
    """Which visits to predict from which, as masks (subjects, visits).

    A censored visit may be both given and wanted.
    """

    given: Array
    wanted: Array
    switch: Array  # each subject's first visit with the reference arm's covariance


def spread_of(rows: Rows) -> Array:
    """Return all that the rows' covariance depends on, (rows, columns)."""
    own = (rows.Z, rows.V, rows.time, rows.weights, rows.level, rows.stratum)
    return np.column_stack([a for a in (*own, *rows.columns.values()) if a is not None])


class ByFamily:
    """Conditional means in any family.

    ``rows`` holds every visit in the subjects' own arms, and then in the reference arm.
    A subject who switches between the two covariances keeps their own throughout.
    """

    def __init__(self, model: PackedData, rows: Rows, visits: Visits) -> None:
        given, wanted, switch = visits
        place = np.arange(given.size).reshape(given.shape)
        place += given.size * (switch == 0)[:, None]
        stratum = rows.stratum_codes[place[:, 0]]
        model = replace(model, layout=model.layout.within)
        rows = replace(rows, y=np.nan_to_num(rows.y), X=0 * rows.X, stratum=None)
        self._wanted, self._strata = wanted, []
        for code in np.unique(stratum[active := given.any(axis=1)]):
            inside = (active & (stratum == code))[:, None]
            masks = given & inside, wanted & ~given & inside
            group = np.broadcast_to(inside.cumsum(axis=0) - 1, given.shape)
            old, new = (rows.take(place[at], group[at]) for at in masks)
            self._strata.append((code, model.with_rows(old), new, *masks))

    def __call__(self, y: Array, mean: Array, inner: Parameters) -> Array:
        """Return the wanted residuals, from arrays (subjects, visits, refits)."""
        out = np.zeros(y.shape)
        for code, packed, new, given, missed in self._strata:
            for j in range(len(inner)):
                rows = replace(packed.rows, y=y[given, j]).shifted(mean[given, j])
                own = replace(packed, rows=rows).with_response(rows.y)
                conditional = conditional_of(own, inner[j].in_stratum(code))
                out[given, j] = conditional.response()
                if missed.any():
                    out[missed, j] = conditional.predictive(new).mean
        return out[self._wanted]


class ByPattern:
    """Conditional means of Gaussian rows. It takes the arguments of `ByFamily`."""

    def __init__(self, model: PackedData, rows: Rows, visits: Visits) -> None:
        given, wanted, switch = visits
        subjects, count = np.flatnonzero(wanted.any(axis=1)), given.shape[1]
        switch = switch[subjects]
        # The rows that give each subject's covariance before and after their switch
        in_reference = np.append(switch == 0, switch < count)
        sides = in_reference * len(given) + np.tile(subjects, 2)
        spread = spread_of(rows).reshape(2 * len(given), -1)[sides]
        first, covariance = _distinct(spread)
        at = (count * sides[first, None] + np.arange(count)).ravel()
        whole = rows.take(at, np.arange(len(at)) // count)
        self._packed = model.with_rows(replace(whole, y=np.zeros(len(at))))
        keys = np.column_stack([*covariance.reshape(2, -1), switch])
        first, pattern = _distinct(np.c_[keys, given[subjects], wanted[subjects]])
        place = wanted.cumsum().reshape(wanted.shape) - 1
        self._size, self._patterns = wanted.sum(), []
        for code, j in enumerate(first):
            members, one = subjects[pattern == code, None], subjects[j]
            seen, unseen = np.flatnonzero(given[one]), np.flatnonzero(~given[one])
            asked = wanted[one, unseen]
            places = place[members, np.flatnonzero(wanted[one])]
            self._patterns.append((keys[j], members, seen, unseen, asked, places))

    @property
    def memory(self) -> int:
        """How many numbers the precision matrices of one refit hold."""
        return int((self._packed.rows.sizes**2).sum())

    def precisions(self, inner: Parameters) -> Array:
        """Return the covariances' inverses, (covariances, refits, visits, visits)."""
        count = self._packed.rows.sizes[0]
        out = np.empty((self._packed.n_groups, len(inner), count, count))
        for refits, post in posteriors(self._packed, inner):
            block = post.block
            identity = block.index % count == np.arange(count)[:, None, None, None]
            rest, along = post.split(post.whitened(identity * block.root_weight).e)
            root = np.concatenate([rest, np.moveaxis(along, 0, 2)], axis=2)
            root = root.transpose(3, 1, 0, 2).copy()
            out[block.groups, refits] = root @ flip(root)
        return out

    def __call__(self, y: Array, mean: Array, inner: Parameters) -> Array:
        """Return the wanted residuals, from arrays (subjects, visits, refits)."""
        precisions, out = self.precisions(inner), np.empty((self._size, len(inner)))
        for (own, other, switch), members, seen, unseen, asked, at in self._patterns:
            K = precisions[own]
            if own != other:
                K = _joined(K, precisions[other], switch)
            K = K[:, unseen]
            slopes = each(np.linalg.inv, K[..., unseen])[:, asked] @ -K[..., seen]
            slopes = np.ascontiguousarray(slopes.transpose(1, 2, 0))
            residuals = y[members, seen] - mean[members, seen]
            out[at] = np.einsum("wvr,svr->swr", slopes, residuals)
        return out


def _distinct(keys: Array) -> tuple[Array, Array]:
    """Return one place of each distinct row, and each row's number among those."""
    _, first, code = np.unique(keys, return_index=True, return_inverse=True, axis=0)
    return first, code.ravel()


def _joined(own: Array, reference: Array, switch: int) -> Array:
    """Return the precision of the covariance of Carpenter, Roger and Kenward (2013).

    The visits before ``switch`` have the subject's own covariance, and the later ones
    have the reference arm's regression on them.
    """
    out = reference.copy()
    for sign, K in ((1, own), (-1, reference)):
        cov = each(np.linalg.inv, K)[:, :switch, :switch]
        out[:, :switch, :switch] += sign * each(np.linalg.inv, cov)
    return out


@dataclass(frozen=True, eq=False)
class Imputer:
    """Completes the response under each subject's assumption, at any parameters."""

    packed: PackedData  # the fit's rows
    params: Parameters  # and its estimates
    schedule: Schedule
    # Every visit in the subject's own arm, and then in the reference arm. The response
    # is NaN where it is to be imputed.
    rows: Rows
    layout: Layout  # for those rows
    assume: Array  # each subject's, as text

    def complete(self, params: Parameters) -> Array:
        """Return the response (subjects, visits, refits), from the caller's units."""
        inner = self.packed.to_inner(params)
        y = self._own(self.rows.y)[..., None].repeat(len(params), axis=2)
        with np.errstate(all="ignore"):
            of_centres = self._of_centres(inner) if self.layout.outer else None
            for switched, X, wanted, predict in self._steps:
                mean = (X @ params.beta.T).reshape(y.shape)
                if of_centres is not None:
                    mean += self._assumed(of_centres, switched)
                y[wanted] = mean[wanted] + predict(y, mean, inner)
        return y

    @property
    def batch(self) -> int:
        """How many refits to complete in one call."""
        ways = [predict for *_, predict in self._steps]
        most = _VALUES_AT_ONCE // self.schedule.row.size
        if self.layout.outer or any(isinstance(way, ByFamily) for way in ways):
            return int(np.clip(most, 1, _FEWEST_REFITS))  # so that the bar moves
        return max(min([most, *(_VALUES_AT_ONCE // way.memory for way in ways)]), 1)

    @cached_property
    def missing(self) -> Array:
        """Which visits (subjects, visits) have no response to keep."""
        return np.isnan(self._own(self.rows.y))

    @cached_property
    def switches(self) -> Array:
        """Which subjects take anything from the reference arm."""
        return self.schedule.left_treatment & (self.assume != "mar")

    @property
    def mean_depends_on_arm(self) -> bool:
        """Whether any subject would have another mean in the reference arm."""
        own, in_reference = np.split(self.rows.X, 2)
        return not np.array_equal(own, in_reference)

    @cached_property
    def spread_depends_on_arm(self) -> bool:
        """Whether any subject would have another covariance in the reference arm."""
        own, in_reference = np.split(spread_of(self.rows), 2)
        return not np.array_equal(own, in_reference)

    def columns_beyond_the_reference(self) -> Array:
        """Mark the fixed effects that give leavers a mean unlike any control's.

        A leaver's row in the reference arm should be a combination of that arm's own
        rows. If it is not, some column still holds the effect of the leaver's own arm.
        """
        schedule, p = self.schedule, self.rows.X.shape[1]
        X = self.rows.X.reshape(2, *schedule.row.shape, p)[1]
        X = X / np.maximum(np.abs(X).max(axis=(0, 1)), np.finfo(float).tiny)
        left = self.switches if self.switches.any() else schedule.left_treatment
        control, leavers = (X[at].reshape(-1, p) for at in (~schedule.treated, left))
        _, sizes, axes = np.linalg.svd(triangle(control))
        unseen = axes[sizes <= _ROUNDING * sizes.max(initial=0)]
        return (np.abs(leavers @ unseen.T @ unseen) > 100 * _ROUNDING).any(axis=0)

    def _own(self, values: Array) -> Array:
        """Return the rows' values in the subjects' own arms, (subjects, visits)."""
        return values.reshape(2, *self.schedule.row.shape)[0]

    def _of_centres(self, inner: Parameters) -> Array:
        """Return what the outer effects add to the rows, given the fit's own rows."""
        fits = (conditional_of(self.packed, inner[j]) for j in range(len(inner)))
        return np.column_stack([self.rows.outer_part(own.outer) for own in fits])

    def _assumed(self, values: Array, switched: Array) -> Array:
        """Combine the two halves of means, or of their design, as `assume` says."""
        schedule = self.schedule
        own, reference = values.reshape(2, *schedule.row.shape, -1)
        keeps_lead = (self.assume == "copy-increments") & (schedule.last >= 0)
        lead = (own - reference)[np.arange(len(own)), schedule.last]
        reference = reference + (lead * keeps_lead[:, None])[:, None]
        return np.where(switched[..., None], reference, own)

    @cached_property
    def _steps(self) -> list[tuple[Array, Array, Array, Any]]:
        """Each step's visits with the reference's mean, design, targets and method.

        The first step uses the subjects' own covariances. The second predicts the
        visits after dropout as the reference arm would, where that differs. Under a
        jump or copied increments, that regression applies to all the earlier visits,
        with their gaps as the first step filled them.
        """
        schedule, known = self.schedule, ~self.missing
        unknown = self.missing | (self._own(self.rows.censored) != 0)
        after = schedule.after_dropout & self.switches[:, None]
        copies = (self.switches & (self.assume == "copy-reference"))[:, None]
        second = after & (copies | self.spread_depends_on_arm)
        # Values after the switch tell of a gap before it, through both covariances.
        mixed = (second & known & ~copies).any(axis=1) & (schedule.last >= 0)
        switch = np.where(mixed, schedule.last + 1, len(schedule.visits))
        steps = [
            (after & ~copies, known & ~(after & copies), unknown & ~second, switch),
            (after | copies, known | ~(after | copies), unknown & second, 0 * switch),
        ]
        found = []
        for switched, given, wanted, at in steps:
            if wanted.any():
                X = self._assumed(self.rows.X, switched).reshape(known.size, -1)
                visits = Visits(given & wanted.any(axis=1)[:, None], wanted, at)
                found.append((switched, X, wanted, self._method(visits)))
        return found

    def _method(self, visits: Visits) -> ByFamily | ByPattern:
        model = replace(self.packed, layout=self.layout).one_level()
        if model.layout.normal and not self.rows.censored.any():
            quick = ByPattern(model, self.rows, visits)
            inner = self.packed.to_inner(self.params)
            pays = quick.memory * _FEWEST_REFITS <= _VALUES_AT_ONCE
            # Only it can join two covariances, so size must not decide against it then.
            pays |= bool((visits.switch % visits.given.shape[1]).any())
            # If no subject has every visit, there may be no covariance over them all.
            if pays and np.isfinite(quick.precisions(inner)).all():
                return quick
        return ByFamily(model, self.rows, visits)


@dataclass(frozen=True, eq=False)
class Ancova:
    """One regression for each visit, with all the arms in it.

    The visits share one design, unless a covariate changes between them.
    """

    basis: Array  # (visits or 1, subjects, columns): orthonormal, or columns of 0
    to_effects: Array  # (visits or 1, treated arms, columns), from the basis
    # (visits, subjects, 1 + arms): 1 where delta is added, if it is for all the treated
    # arms, and if it is for each arm alone
    shifted: Array

    @classmethod
    def of(cls, schedule: Schedule, covariates: list[Any], missing: Array) -> Ancova:
        """Code the arms and the covariates, and refuse those that hide an arm."""
        arms, count = np.eye(len(schedule.arms))[schedule.arm], len(schedule.arms) - 1
        design = np.c_[np.delete(arms, schedule.reference, 1), arms.sum(axis=1)][None]
        for name in covariates:
            both = design, _coded(schedule, name)
            visits = max(map(len, both))
            design = np.dstack([a.repeat(visits // len(a), 0) for a in both])
            ranks = [
                np.linalg.matrix_rank(own, _NEGLIGIBLE * len(arms))
                for own in (design, design[..., count:])
            ]
            if (ranks[0] - ranks[1] < count).any() or ranks[0].max() >= len(arms):
                raise ValueError(
                    f"With the covariate {name!r}, the regression at a visit cannot "
                    "tell the arms apart. Leave it out of covariates."
                )
        basis, sizes, axes = np.linalg.svd(design, full_matrices=False)
        used = (sizes > _NEGLIGIBLE * sizes[:, :1])[:, None]
        to_effects = flip(axes)[:, :count] / np.where(used, sizes[:, None], np.inf)
        shifted = (schedule.after_dropout & missing).T[..., None]
        return cls(basis * used, to_effects, shifted * np.c_[schedule.treated, arms])

    @cached_property
    def _of_shifts(self) -> Array:
        return flip(self.basis) @ self.shifted

    def effects(self, y: Array, left_out: Sequence[Array]) -> Array:
        """Return (refits, 2 + arms, treated arms, visits), without some subjects each.

        The effects come first, and then what a delta of 1 adds to them.
        """
        y, basis = y.transpose(1, 0, 2), self.basis
        of_y, grams, sums = flip(basis) @ y, [], []
        for j, subjects in enumerate(left_out):
            own = basis[:, subjects]
            values = np.dstack([y[:, subjects, j], self.shifted[:, subjects]])
            grams.append(np.eye(own.shape[2]) - flip(own) @ own)
            sums.append(np.dstack([of_y[..., j], self._of_shifts]) - flip(own) @ values)
        inverse = np.linalg.pinv(np.array(grams), _NEGLIGIBLE, hermitian=True)
        out = (self.to_effects @ inverse @ np.array(sums)).transpose(0, 3, 2, 1)
        # At baseline, the baseline as a covariate leaves only rounding error.
        size = np.c_[np.abs(y[..., 0]).max(axis=1), self.shifted.max(axis=1)].T
        return np.where(np.abs(out) < 1e-13 * size[:, None], 0.0, out)


def _coded(schedule: Schedule, name: Any) -> Array:
    """Return a covariate's columns (visits or 1, subjects, k), or its indicators."""
    values = schedule.column(name, "Each of covariates")
    what = f"The covariate {name!r}"
    rows = CompletedColumn.of(schedule, values, what).own.T
    code, levels = columns.codes(values)
    if (code[rows] == code[rows[0]]).all():
        rows = rows[:1]
    if values.dtype.kind in "mM":
        numbers = columns.times(values)[rows]
    elif columns.is_numeric(values):
        numbers = columns.numbers(values, what)[rows]
    else:
        sizes.COLUMNS.check(len(levels), what)
        check_numeric_category(what, levels, in_formula=False)
        return code[rows][..., None] == np.arange(1, len(levels))
    if not (finite := np.isfinite(numbers).all(axis=0)).all():
        subject = few(schedule.subjects[~finite][:1])
        raise ValueError(f"{what} is infinite for the subject {subject}.")
    numbers = numbers - numbers.mean()
    return numbers[..., None] / (numbers.std() or 1.0)
