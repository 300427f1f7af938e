"""The measurements behind the check of the mean, and the rules that judge them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ..core import fitter
from ..core.conditional.whole_model import conditional_of
from ..core.estimation.information import Information, quadratic_at
from ..core.fitter import Fit
from ..core.likelihood.base import likelihood_of
from ..core.likelihood.packed import PackedData
from ..core.numerics.linalg import Array
from ..core.parts.parameters import Parameters
from ..core.uncertainty import score_tests
from ..fitted.fitted_model import FittedModel

TESTS = (
    "spread by covariate",
    "spread by fitted mean",
    "Gaussian contrast",
    "shape by arm",
)
CONTRAST, SHAPE = 2, 3
# Together these warn in about 5% of trials whose arms do share a shape.
LEVELS = np.array([0.01, 0.02, 0.05, 0.02])
# The level of the contrast once a scale model or strata allow for unequal arms. A false
# alarm would then send the reader away from the remedy that was just advised.
_LEVEL_AFTER_REMEDY = 0.01
# A coefficient matters if it lies this many standard errors from the Gaussian one, and
# the z statistic of that difference is above the second number.
MATTERS, _USUAL_Z = 1.0, 1.25
# The test of all covariates at once finds something in most large real data sets, often
# in a column that has no bearing on that coefficient. So it needs a larger difference.
_MATTERS_BY_COVARIATE = 1.6
# With censored rows the Gaussian fit is no standard of comparison. A scale model must
# then be expected to move a coefficient by this many standard errors, which the score
# test overstates.
_SHIFT = 1.5
# Even a difference that is not significant must be shown when it is this large, in the
# errors of both fits: the two then lead to different conclusions.
_GROSS = 4.0
# With few groups the tests of spread are weak. This level is then enough for them, if a
# coefficient lies so many standard errors from the Gaussian one.
_WITH_FEW_GROUPS = (0.1, 2.5)
_LEAST_NU = 1.5  # below it, the mean of skewed effects rests on a tail that is unseen
_COINCIDE = 1e-3  # standard errors; a smaller difference is the optimiser's tolerance
FEWEST_TESTED = 20  # groups; with fewer, a variance from their influences is too rough
_MOST_GROUPS = 20_000  # a random sample of this many is enough for the tests
_MOST_VARIABLES = 10  # whose effect on the shape is tested
MOST_LEVELS = 8  # a variable with more values is tested for a trend instead


class _Groups(NamedTuple):
    """A fit's independent groups, with the outer effects taken as known."""

    packed: PackedData
    params: Parameters  # inner
    chosen: Array | slice  # which of the fit's groups these are
    sensitivity: Array  # (size, p), from their scores to their influence on β

    @classmethod
    def of(cls, packed: PackedData, fit: Fit) -> _Groups:
        params, sensitivity = packed.to_inner(fit.params), fit.sensitivity
        if packed.layout.outer:
            offset = packed.rows.outer_part(conditional_of(packed, params).outer)
            packed = packed.one_level().with_rows(packed.rows.shifted(offset))
            params, sensitivity = packed.layout.adopt(params), None
        if sensitivity is None:
            sensitivity = Information(quadratic_at(packed, params), params).sensitivity
        if (count := packed.n_groups) <= _MOST_GROUPS:
            return cls(packed, params, slice(None), sensitivity)
        chosen = np.sort(np.random.default_rng(0).permutation(count)[:_MOST_GROUPS])
        sensitivity = sensitivity * np.sqrt(count / _MOST_GROUPS)
        return cls(packed.with_groups(chosen), params, chosen, sensitivity)

    def influence(self, scores: Array | None = None) -> Array:
        """Return each group's influence on β, (groups, p), from its inner scores."""
        if scores is None:
            likelihood = likelihood_of(self.packed).adapted(self.params)
            scores = likelihood.unit_scores(self.params)[0]
        influence = np.nan_to_num(scores) @ self.sensitivity
        return influence - influence.mean(axis=0)


def is_gaussian(fitted: FittedModel) -> bool:
    """Whether the fit estimates the mean whatever the distribution."""
    return fitted.layout.normal and not fitted.design.scale_columns


def no_mean(fitted: FittedModel) -> float | None:
    """Return ν if it is so near 1 that skewed random effects hardly have a mean."""
    own = [s.params for s in fitted.strata if s.params.Delta.any()]
    nu = min((float(params.nu[0]) for params in own), default=np.inf)
    return nu if fitted.layout.nu is None and nu < _LEAST_NU else None


def _compared(fitted: FittedModel, influence: Array) -> dict[str, Array]:
    """Return the Gaussian estimates, and the covariance of the differences from them.

    The difference of the two covariances would do only if the robust model were exactly
    right, and it can be negative. This one comes from each group's two influences.
    """
    packed, p = fitter.gaussian_model(fitted.packed), fitted.layout.p
    fit = fitted.fit.gaussian or fitter.fit(packed, fitter.Options())
    gaps = influence - _Groups.of(packed, fit).influence()
    # With censored rows, a Gaussian fit may fail where the robust one does not.
    usable = fit.converged or not fitted.design.is_censored
    return {
        "gaussian": np.where(usable, fixed_effects(fit, p), np.nan),
        "difference_cov": gaps.T @ gaps,
    }


def fixed_effects(fit: Fit, p: int) -> Array:
    """Return a fit's p fixed effects and their standard errors, in two rows."""
    return np.array([fit.vector[:p], np.sqrt(np.diag(fit.cov)[:p])])


def difference_z(gap: Array, variance: Array, se: Array) -> Array:
    """Return the size of each difference between two fits, over its standard error.

    It is 0 where the fits coincide, judged by the standard errors ``se`` of one of
    them, since the ratio would then be one of rounding errors.
    """
    with np.errstate(all="ignore"):
        size = np.abs(gap)
        return np.where(size <= _COINCIDE * se, 0, size / np.sqrt(variance))


def comparison(fitted: FittedModel) -> dict[str, Array]:
    """Return what is stored, with the Gaussian fit in it even if no check needs it."""
    stored, p = fitted.stored, fitted.layout.p
    if "gaussian" in stored:
        return stored
    if is_gaussian(fitted) and not fitted.layout.stratified:
        own = fixed_effects(fitted.fit, p)
        return {"gaussian": own, "difference_cov": np.zeros((p, p))}
    with np.errstate(all="ignore"):
        influence = _Groups.of(fitted.packed, fitted.fit).influence()
        stored.update(_compared(fitted, influence))
    return stored


def _as_covariate(code: Array) -> Array:
    """Return a variable's indicators, or its ranks if it has many values."""
    if code.max() < MOST_LEVELS:
        return np.eye(code.max() + 1)[code, 1:]
    counts = np.bincount(code)
    return (np.cumsum(counts) - counts / 2)[code, None]


def _measure(fitted: FittedModel) -> dict[str, Array]:
    table, p = np.full((len(TESTS), 4), np.nan), fitted.layout.p
    out = {"mean_tests": table, "by_column": np.zeros(p), "arm": np.array([""])}
    if is_gaussian(fitted) or not (p and np.isfinite(fitted.fit.llf)):
        return out
    groups = _Groups.of(fitted.packed, fitted.fit)
    scores, spreads = score_tests.group_scores(groups.packed, groups.params)
    if not fitted.design.is_censored:
        out |= _compared(fitted, groups.influence(scores))
    # Under the normal family, a wrong spread or shape does not move the mean.
    if fitted.layout.normal:
        return out
    packed, chosen = groups.packed, groups.chosen
    table[:2], out["by_column"] = score_tests.spread_tests(packed, scores, spreads)
    variables = list(fitted.design.group_variables.items())[:_MOST_VARIABLES]
    found = {
        name: score_tests.shape_test(packed, scores, _as_covariate(code)[chosen])
        for name, code in variables * (len(scores) >= FEWEST_TESTED)
    }
    if tested := [name for name, row in found.items() if np.isfinite(row[2])]:
        arm = min(tested, key=lambda name: found[name][2])
        table[SHAPE, :3], out["arm"] = found[arm], np.array([str(arm)])
        table[SHAPE, 2] = min(table[SHAPE, 2] * len(tested), 1.0)
    return out


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a fit's data say about the assumption of one spread and shape."""

    table: Array  # (tests, 4): F, df, p-value, and the shift in standard errors
    by_column: Array  # (p,): the z of each column's effect on the spread
    arm: str  # the variable of whole groups whose test of shape is most significant
    estimate: Array  # (p,), as are the following. They are NaN if unknown.
    se: Array
    gaussian: Array
    gaussian_se: Array
    z: Array  # the size of each difference, over its own standard error
    # Marks the intercept of a symmetric family. On skewed data it estimates the centre
    # and not the mean, which is what that family is for, and spares the other effects.
    centre: Array
    remedied: bool  # whether it is a robust fit with a scale model or strata

    @classmethod
    def of(cls, fitted: FittedModel) -> Evidence:
        """Measure a fit, once."""
        stored, p = fitted.stored, fitted.layout.p
        if "mean_tests" not in stored:
            with np.errstate(all="ignore"):
                stored.update(_measure(fitted))
        # The file of an earlier release, without its data, holds only three tests.
        table = np.full((len(TESTS), 4), np.nan)
        table[: len(stored["mean_tests"])] = stored["mean_tests"]
        beta, se = fixed_effects(fitted.fit, p)
        other, z = np.full((2, p), np.nan), np.full(p, np.nan)
        comparable = p and not (fitted.design.is_censored or is_gaussian(fitted))
        if comparable and "gaussian" in stored:
            other, variance = stored["gaussian"], np.diag(stored["difference_cov"])
            z = np.nan_to_num(difference_z(beta - other[0], variance, other[1]))
            with np.errstate(all="ignore"):
                shift = np.nan_to_num(np.abs(beta - other[0]) / se).max()
            if len(fitted.design.sizes) >= FEWEST_TESTED:
                table[CONTRAST] = z.max() ** 2, 1, adjusted(z.max(), p), shift
                table[SHAPE, 3] = shift + 0 * table[SHAPE, 2]
        layout = fitted.layout
        symmetric = not (layout.r or layout.normal or fitted.spec.error_skew)
        return cls(
            table=table,
            by_column=stored["by_column"],
            arm=str(stored.get("arm", [""])[0]),
            estimate=beta,
            se=se,
            gaussian=other[0],
            gaussian_se=other[1],
            z=z,
            centre=symmetric & (np.array(fitted.design.x_names, str) == "Intercept"),
            remedied=not layout.normal and bool(layout.spreads or layout.stratified),
        )

    @property
    def pvalues(self) -> Array:
        """The p-value of each test, or NaN."""
        return self.table[:, 2]

    @property
    def distance(self) -> Array:
        """How far each coefficient is from the Gaussian one, in standard errors."""
        with np.errstate(all="ignore"):
            return np.abs(self.estimate - self.gaussian) / self.se

    @property
    def seen(self) -> Array:
        """Which tests are significant."""
        return self.pvalues < LEVELS

    @property
    def gross(self) -> Array:
        """Which coefficients lie far outside each other's interval in the two fits."""
        with np.errstate(all="ignore"):
            return self.distance * np.minimum(self.se / self.gaussian_se, 1) > _GROSS

    @property
    def apart(self) -> Array:
        """Which coefficients differ enough to matter, and by more than is usual."""
        unusual = (self.distance > MATTERS) & (self.z > _USUAL_Z)
        return self.gross | (unusual & ~self.centre)

    @property
    def failed(self) -> Array:
        """Which tests are significant, and show in a coefficient."""
        if np.isnan(self.z).all():
            return (self.pvalues < LEVELS.min()) & (self.table[:, 3] > _SHIFT)
        failed = self.seen & self.apart.any()
        if np.isnan(self.pvalues[CONTRAST]):  # there are few groups
            level, distance = _WITH_FEW_GROUPS
            far = (self.distance[self.apart] > distance).any()
            failed[:2] |= (self.pvalues[:2] < level) & far
        failed[0] &= (self.distance[self.apart] > _MATTERS_BY_COVARIATE).any()
        pvalue = adjusted(self.z[self.apart].max(initial=0), len(self.z))
        level = _LEVEL_AFTER_REMEDY if self.remedied else LEVELS[CONTRAST]
        clear = pvalue < level or self.gross.any()
        failed[CONTRAST] = clear and np.isfinite(self.pvalues[CONTRAST])
        return failed


def adjusted(z: float, count: int) -> float:
    """Return the p-value of the largest of so many z statistics, by Bonferroni."""
    return min(2 * count * float(ndtr(-z)), 1.0)
