"""The measurements behind the check of the mean, and the rules that judge them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ..core import fitter
from ..core.conditional.whole_model import conditional_of
from ..core.estimation.boundary import Boundary
from ..core.estimation.information import quadratic_at
from ..core.fitter import Fit
from ..core.likelihood.base import likelihood_of
from ..core.likelihood.packed import PackedData
from ..core.numerics.linalg import Array
from ..core.parts.parameters import Parameters
from ..core.uncertainty import score_tests
from ..core.uncertainty.covariance import Information
from ..fitted.fitted_model import FittedModel
from . import variants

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
COINCIDE = 1e-3  # standard errors; a smaller difference is the optimiser's tolerance
FEWEST_TESTED = 20  # groups; with fewer, a variance from their influences is too rough
_MOST_GROUPS = 20_000  # a random sample of this many is enough for the tests
_MOST_VARIABLES = 10  # whose effect on the shape is tested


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
            quadratic = quadratic_at(packed, params)
            fixed = Boundary.of(quadratic.reparam, params).fixed
            sensitivity = Information(quadratic, params, fixed).sensitivity
        if (count := packed.n_groups) <= _MOST_GROUPS:
            return cls(packed, params, slice(None), sensitivity)
        chosen = np.sort(np.random.default_rng(0).permutation(count)[:_MOST_GROUPS])
        sensitivity = sensitivity * np.sqrt(count / _MOST_GROUPS)
        return cls(packed.with_groups(chosen), params, chosen, sensitivity)

    def scores(self) -> Array:
        likelihood = likelihood_of(self.packed).adapted(self.params)
        return likelihood.unit_scores(self.params)[0]

    def influence(self, scores: Array) -> Array:
        """Return each group's influence on β, (groups, p)."""
        influence = np.nan_to_num(scores) @ self.sensitivity
        return influence - influence.mean(axis=0)


def is_gaussian(fitted: FittedModel) -> bool:
    """Whether the fit estimates the mean whatever the distribution."""
    return fitted.layout.normal and not fitted.design.scale_columns


def is_censored(fitted: FittedModel) -> bool:
    """Whether some row lies at or beyond a limit of detection."""
    return any(fitted.design.censored or ())


class _Gaussian(NamedTuple):
    """What the comparison needs of the Gaussian fit to the same rows."""

    groups: _Groups
    beta: Array
    se: Array
    converged: bool

    @classmethod
    def of(cls, fitted: FittedModel, fit: Fit | None) -> _Gaussian:
        """Take it from that fit, or make one."""
        packed, p = variants.gaussian(fitted.packed), fitted.layout.p
        if fit is None and (quick := cls._from_estimates(fitted, packed)) is not None:
            return quick
        fit = fit or fitter.fit(packed, fitter.Options())
        se = np.sqrt(np.diag(fit.cov)[:p])
        return cls(_Groups.of(packed, fit), fit.vector[:p], se, fit.converged)

    @classmethod
    def _from_estimates(
        cls, fitted: FittedModel, packed: PackedData
    ) -> _Gaussian | None:
        """Start from the robust fit and skip the report, which halves the time."""
        layout, own = packed.layout, fitted.packed
        simple = not (layout.outer or own.sampled or own.reml or own.layout.stratified)
        if not simple or own.layout.spreads or packed.n_groups > _MOST_GROUPS:
            return None
        start = own.to_inner(fitted.fit.params).without_skewness().with_nu()
        quadratic = fitter.simpler_fit(packed, start)
        if not quadratic.is_maximum(1e-6) or quadratic.curvatures[0] < 1:
            return None  # so flat a likelihood may have another maximum
        params = quadratic.reparam.parameters(quadratic.x[None])
        information = Information(quadratic, params, np.zeros(layout.size, bool))
        return cls(
            _Groups(packed, params, slice(None), information.sensitivity),
            packed.to_user(params).beta[0],
            np.sqrt(np.diag(information.covariance())[: layout.p]),
            True,
        )


def _compared(
    fitted: FittedModel, influence: Array, gaussian: Fit | None = None
) -> dict[str, Array]:
    """Return the Gaussian estimates, and the covariance of the differences from them.

    The difference of the two covariances would do only if the robust model were exactly
    right, and it can be negative. This one comes from each group's two influences.
    """
    other = _Gaussian.of(fitted, gaussian)
    gaps = influence - other.groups.influence(other.groups.scores())
    # With censored rows, a Gaussian fit may fail where the robust one does not.
    usable = other.converged or not is_censored(fitted)
    return {
        "gaussian": np.where(usable, [other.beta, other.se], np.nan),
        "difference_cov": gaps.T @ gaps,
    }


def comparison(fitted: FittedModel) -> dict[str, Array]:
    """Return what is stored, with the Gaussian fit in it even if no check needs it."""
    stored, p = fitted.stored, fitted.layout.p
    if "gaussian" in stored:
        return stored
    if is_gaussian(fitted) and not fitted.layout.stratified:
        own = np.array([fitted.fit.vector[:p], np.sqrt(np.diag(fitted.fit.cov)[:p])])
        return {"gaussian": own, "difference_cov": np.zeros((p, p))}
    with np.errstate(all="ignore"):
        groups = _Groups.of(fitted.packed, fitted.fit)
        influence = groups.influence(groups.scores())
        stored.update(_compared(fitted, influence))
    return stored


def _measure(fitted: FittedModel, gaussian: Fit | None) -> dict[str, Array]:
    table, p = np.full((len(TESTS), 4), np.nan), fitted.layout.p
    out = {"mean_tests": table, "by_column": np.zeros(p), "arm": np.array([""])}
    if is_gaussian(fitted) or not (p and np.isfinite(fitted.fit.llf)):
        return out
    groups = _Groups.of(fitted.packed, fitted.fit)
    scores, spreads = score_tests.group_scores(groups.packed, groups.params)
    if not is_censored(fitted):
        influence = groups.influence(scores)
        out |= _compared(fitted, influence, gaussian)
    # Under the normal family, a wrong spread or shape does not move the mean.
    if fitted.layout.normal:
        return out
    table[:2], out["by_column"] = score_tests.spread_tests(
        groups.packed, scores, spreads
    )
    variables = list(variants.group_variables(fitted.design).items())[:_MOST_VARIABLES]
    found = {
        name: score_tests.shape_test(
            groups.packed, scores, variants.as_covariate(code)[groups.chosen]
        )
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
    def of(cls, fitted: FittedModel, gaussian: Fit | None = None) -> Evidence:
        """Measure a fit, once. ``gaussian`` is its Gaussian fit, if that is at hand."""
        stored, p = fitted.stored, fitted.layout.p
        if "mean_tests" not in stored:
            with np.errstate(all="ignore"):
                stored.update(_measure(fitted, gaussian))
        # The file of an earlier release, without its data, holds only three tests.
        table = np.full((len(TESTS), 4), np.nan)
        table[: len(stored["mean_tests"])] = stored["mean_tests"]
        beta, se = fitted.fit.vector[:p], np.sqrt(np.diag(fitted.fit.cov)[:p])
        other, z = np.full((2, p), np.nan), np.full(p, np.nan)
        if (
            p
            and "gaussian" in stored
            and not (is_censored(fitted) or is_gaussian(fitted))
        ):
            other = stored["gaussian"]
            with np.errstate(all="ignore"):
                sizes = np.abs(beta - other[0])
                z = np.nan_to_num(sizes / np.sqrt(np.diag(stored["difference_cov"])))
                # Where the two fits coincide, z is a ratio of rounding errors.
                z[sizes <= COINCIDE * other[1]] = 0
                shift = np.nan_to_num(sizes / se).max()
            if len(fitted.design.sizes) >= FEWEST_TESTED:
                table[CONTRAST] = z.max() ** 2, 1, adjusted(z.max(), p), shift
                table[SHAPE, 3] = shift + 0 * table[SHAPE, 2]
        arm = str(stored.get("arm", [""])[0])
        layout = fitted.layout
        symmetric = not (layout.r or layout.normal or fitted.spec.error_skew)
        return cls(
            table=table,
            by_column=stored["by_column"],
            arm=arm,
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
