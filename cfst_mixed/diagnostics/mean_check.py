"""Whether the fixed effects estimate the average response, as a table and in words.

It also finds responses that no model here suits, such as missing-value codes, and sets
a fit's fixed effects beside those of the Gaussian model. The words rest on what
`mean_evidence` has measured, and need no further fit.
"""

from __future__ import annotations

from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr
from scipy.stats import rankdata

from ..core.data.rows import Rows
from ..core.numerics.linalg import Array
from ..core.uncertainty.freedom import critical
from ..fitted.estimates import Estimates
from ..fitted.fitted_model import FittedModel
from ..fitted.model_choice import choice_of
from ..inputs.reading.text import few
from ..tables import ReportFrame, TextSafeFrame
from .mean_evidence import (
    CONTRAST,
    FEWEST_TESTED,
    MATTERS,
    SHAPE,
    TESTS,
    Evidence,
    comparison,
    difference_z,
    fixed_effects,
    is_gaussian,
    no_mean,
)

# Counts have zeros, or else a variance near their mean. A score may also be whole and
# vary more where it is high, but it has neither.
_SHARE_OF_ZEROS = 0.02
_DISPERSION = (0.4, 3.0)

# Usual codes for a missing value: 99, 98, 97, 99.9, 88 and 77, with any more digits.
_CODES = {
    sign * (float(str(digit) * length) + end)
    for sign in (1, -1)
    for digit, end in ((9, 0), (9, -1), (9, -2), (9, 0.9), (8, 0), (7, 0))
    for length in range(2, 11)
} | {-9.0, -1.0}

OFF = "The fixed effects may not be means"
_ASSUMES = "Unlike the Gaussian fit, this one assumes one spread and shape for all rows"
# The last sentence of a warning, by the target for which auto_mixedlm chose the model.
_WAYS_OUT = {
    None: (
        "Give the formula to cfst_mixed.auto_mixedlm and leave the family and the "
        "spread to it, or read about strata and scale_formula in the manual."
    ),
    "effects": (
        "auto_mixedlm found no better model, so leave out any option that you gave it "
        "for the family or the spread."
    ),
    "prediction": (
        "auto_mixedlm chose this model for prediction, so for means use "
        "target='effects'."
    ),
}
_SYMMETRIC = (
    "This family is symmetric, so on skewed data its intercept estimates the centre of "
    "the response and not its mean."
)


class Kind(NamedTuple):
    """What the values of a response look like."""

    code: float  # a likely code for a missing value
    coded_rows: float  # the number of rows that have it
    two_valued: float
    counts: float


def kind_of(fitted: FittedModel) -> Kind:
    """Look at a fit's response. The result is kept when the data are removed."""
    if "response" not in fitted.stored:
        rows = fitted.design.require_rows()
        code = missing_code(rows) or (np.nan, 0)
        two_valued = np.isin(rows.y, [rows.y.min(), rows.y.max()]).all()
        fitted.stored["response"] = np.array([*code, two_valued, count_like(rows)])
    return Kind(*fitted.stored["response"][:4])


def missing_code(rows: Rows) -> tuple[float, int] | None:
    """Return a usual code for "missing" that lies far from all else, and its count."""
    y = rows.y if rows.lower is None else rows.y[rows.censored == 0]
    for end in (float(y.max()), float(y.min())):
        if round(end, 4) not in _CODES:
            continue
        # Files often have several codes, such as 998 beside 999.
        rest = y[np.abs(y - end) > 2.5] if abs(end) > 9 else y[y != end]
        if len(rest) < len(y) / 2 or np.ptp(rest) == 0:
            continue
        low, high = rest.min(), rest.max()
        apart = max(end - high, low - end) > high - low
        if apart or (end < 0 <= low and end < -9 and -end > (high - low) / 4):
            return end, len(y) - len(rest)
    return None


def count_like(rows: Rows) -> bool:
    """Whether the response is whole, starts near 0, and varies as counts do."""
    y = rows.y
    if y.min() < 0 or (y != np.rint(y)).any() or y.min() > np.median(y) / 3:
        return False
    mean = np.bincount(rows.group, y) / rows.sizes
    squares = np.bincount(rows.group, (y - mean[rows.group]) ** 2)
    kept = rows.sizes > 1
    pairs = mean[kept], squares[kept] / (rows.sizes[kept] - 1)
    if kept.sum() < 12 or not all(np.ptp(a) for a in pairs):
        return False
    dispersion = pairs[1].sum() / pairs[0].sum()
    poisson = _DISPERSION[0] < dispersion < _DISPERSION[1]
    if not poisson and np.mean(y == 0) < _SHARE_OF_ZEROS:
        return False
    ranks = rankdata(pairs, axis=1)
    return bool(np.corrcoef(ranks)[0, 1] > max(0.3, 3.1 / np.sqrt(kept.sum())))


class MeanCheck(TextSafeFrame):
    """The table of `check_mean`.

    Attributes
    ----------
    verdict : str
        The outcome in words, with the way out if there is a fault.
    ok : bool
        False if the fixed effects may not estimate the average response.
    """

    _metadata: ClassVar[list[str]] = ["verdict", "ok"]
    verdict: str
    ok: bool

    def _notes(self) -> list[str]:
        return [self.verdict]


def keep(fitted: FittedModel) -> None:
    """Make and store every measurement, so that they outlive the data."""
    kind_of(fitted)
    Evidence.of(fitted)
    comparison(fitted)


def response_fault(fitted: FittedModel, any_family: bool = False) -> str | None:
    """Say what is wrong with the response itself, and the way out.

    A Gaussian fit still estimates the mean of counts or of a binary response, so it is
    told of those only with ``any_family``.
    """
    kind, name = kind_of(fitted), fitted.design.y_name
    if kind.coded_rows:
        return (
            f"The response {name!r} is {kind.code:.12g} in {kind.coded_rows:.0f} "
            "row(s), far from all its other values. If that is a code for a missing "
            "value, replace it with NaN and refit: as it stands, it distorts the "
            "estimates."
        )
    if not (kind.two_valued or kind.counts):
        return None
    what = "has only two values" if kind.two_valued else "looks like counts"
    better = "logistic GLMM or GEE"
    if not kind.two_valued:
        what += ", whose spread grows with their mean"
        better = "Poisson or negative binomial GLMM"
    if not fitted.layout.normal:
        return (
            f"{OFF}: the response {name!r} {what}, which no skewed or heavy-tailed "
            f"distribution describes. Use a {better}, or family='normal' with no "
            "error_tails, which cfst_mixed.auto_mixedlm would choose."
        )
    if not any_family:
        return None
    return (
        f"The response {name!r} {what}. The Gaussian model estimates its mean, but no "
        f"model of this package describes its distribution. Use a {better}."
    )


def _told_apart(first: float, second: float) -> tuple[str, str]:
    """Write two numbers with four digits, or with enough to show their difference."""
    with np.errstate(all="ignore"):
        needed = np.log10(max(abs(first), abs(second)) / np.abs(first - second)) + 3
    digits = int(np.clip(np.nan_to_num(needed), 4, 15))
    return f"{first:.{digits}g}", f"{second:.{digits}g}"


def furthest(
    fitted: FittedModel, found: Evidence, among: Array
) -> tuple[int, str, str]:
    """Find the marked coefficient that is furthest from its Gaussian estimate.

    The result is its position, and the two estimates as text.
    """
    effects = among & (np.array(fitted.design.x_names) != "Intercept")
    among = effects if effects.any() else among
    j = int(np.where(among, np.nan_to_num(found.distance), -1).argmax())
    return j, *_told_apart(found.estimate[j], found.gaussian[j])


def _both_estimates(fitted: FittedModel, found: Evidence, among: Array) -> str:
    """Quote that coefficient from both fits."""
    j, own, other = furthest(fitted, found, among)
    return (
        f"{fitted.design.x_names[j]} is {own} (standard error {found.se[j]:.2g}) in "
        f"this fit, and {other} ({found.gaussian_se[j]:.2g}) in the Gaussian one"
    )


def finding(fitted: FittedModel, found: Evidence, among: Array) -> str | None:
    """Say what the most significant of the marked tests of spread and shape found."""
    pvalues = np.where(among, found.pvalues, np.inf)
    pvalues[CONTRAST] = np.inf
    if np.isinf(pvalues[test := int(pvalues.argmin())]):
        return None
    pvalue = f"(p = {max(pvalues[test], 1e-99):.1g})"
    if test == SHAPE:
        return f"the spread or shape of the response changes with {found.arm} {pvalue}"
    what = "the covariates" if test == 0 else "its mean"
    said = f"the spread of the response changes with {what} {pvalue}"
    if not found.by_column.any():  # the columns were too many to test
        return said
    column = fitted.design.x_names[np.abs(found.by_column).argmax()]
    return f"{said}, most clearly with {column}"


def _far_tail(fitted: FittedModel, nu: float) -> str:
    """Say what is wrong with a ν near 1."""
    weights = fitted.per_group("weight")
    # One or two groups far beyond all the others are outliers, not a tail.
    if 0 < (stray := weights < 1e-4 * np.quantile(weights, 0.1)).sum() <= 2:
        return (
            f"Here group {few(fitted.groups[stray])} is so far out that nu, the "
            f"degrees of freedom, falls to {nu:.2f}, where skewed random effects "
            "hardly have a mean: check its rows for errors, or hold nu, as with nu=4."
        )
    return (
        f"Here nu is {nu:.2f}, and with so few degrees of freedom the mean of skewed "
        "random effects depends on a far tail that the data cannot show."
    )


def _cause(fitted: FittedModel, found: Evidence) -> str:
    """Say what the failed tests found."""
    seen = finding(fitted, found, found.seen | found.failed)
    if found.apart.any() and fitted.design.scale_columns and not found.failed[SHAPE]:
        return (
            "A scale model gives most weight to the rows with the least spread, which "
            "magnifies any mistake in the formula, such as a missing curve."
        )
    if seen is not None:
        return f"{_ASSUMES}, but {seen}."
    if found.apart.any() and not (found.apart & ~found.centre).any():
        return _SYMMETRIC
    return f"{_ASSUMES}, which fails, for example, when only some patients respond."


def fault(fitted: FittedModel) -> str | None:
    """Say why the fixed effects may not be means, and the way out, or return None."""
    choice = choice_of(fitted.fit)
    # Who asked for an automatic choice should hear that no model here is right.
    if (said := response_fault(fitted, choice is not None)) is not None:
        return said
    found, nu = Evidence.of(fitted), no_mean(fitted)
    gaps = np.abs(found.estimate - found.gaussian)
    apart = gaps > MATTERS * np.fmin(found.se, found.gaussian_se)
    # A ν near 1 does no harm if the estimates are known to be the Gaussian ones.
    if nu is not None and (apart.any() or not np.isfinite(gaps).all()):
        cause = _far_tail(fitted, nu)
    elif found.failed.any():
        cause, apart = _cause(fitted, found), found.apart
    else:
        return None
    # With censored rows there is no Gaussian estimate to quote.
    quoted = f": {_both_estimates(fitted, found, apart)}" if apart.any() else ""
    return f"{OFF}{quoted}. {cause} {_WAYS_OUT[choice.target if choice else None]}"


def remark(fitted: FittedModel) -> str | None:
    """Note a departure that is too small for a warning, or that too few were tested."""
    found, p = Evidence.of(fitted), fitted.layout.p
    if is_gaussian(fitted) or not p:
        return None
    if len(fitted.design.sizes) < FEWEST_TESTED or np.isnan(found.pvalues).all():
        if fitted.layout.normal:
            return None
        said = (
            "There are too few groups to test well whether the fixed effects are means."
        )
        # No fault: under heavy tails it is often the Gaussian estimate that is off.
        outside = found.distance > critical(0.05, fitted.df[:p])
        if outside.any():
            said += (
                f" {_both_estimates(fitted, found, outside)}, which lies outside this "
                "fit's interval. The cause is outliers, or an unequal spread."
            )
        return said
    if not found.seen.any():
        return None
    shifted = found.centre & (found.distance > MATTERS)
    if found.seen[CONTRAST] and shifted.any():
        return f"{_both_estimates(fitted, found, shifted)}. {_SYMMETRIC}"
    seen = finding(fitted, found, found.seen)
    said = f"There is evidence that {seen or 'this fit differs from the Gaussian one'}"
    if not (noticeable := found.distance > MATTERS / 2).any():
        return f"{said}, but that hardly moves the fixed effects."
    return (
        f"{said}. It moves the estimates by little more than chance would: "
        f"{_both_estimates(fitted, found, noticeable)}. See compare_gaussian()."
    )


def check_mean(self: Estimates) -> MeanCheck:
    """Test whether the fixed effects estimate the average response.

    The Gaussian fit estimates it whatever the true distribution. The other families do
    so only if the response has the same spread and shape around its mean in all rows.
    ``fit`` runs these tests. It warns when one is significant and some coefficient is
    clearly off its Gaussian estimate: by more than a standard error, and by more than
    the two fits usually differ.

    Returns
    -------
    DataFrame
        A row for each test. Two are score tests for a spread that changes with the
        covariates or with the fitted mean. "Gaussian contrast" is the most significant
        row of `compare_gaussian`. "Shape by arm" is a score test for ``strata``, on
        each predictor that is constant within the groups. These two allow for the
        number of coefficients and predictors, by Bonferroni's rule.

        The columns are ``F``, ``df``, ``pvalue``, ``shift`` (the most that a
        coefficient would move, in standard errors) and ``verdict``. The attribute
        ``verdict`` gives the outcome in words, and ``ok`` gives it as a bool.
    """
    fitted = self._fitted
    found, said = Evidence.of(fitted), fault(fitted)
    out = MeanCheck(found.table, list(TESTS), ["F", "df", "pvalue", "shift"])
    outcomes = [found.failed, found.seen, np.isfinite(found.pvalues)]
    words = np.select(outcomes, ["fails", "seen, but small", "passes"], "not tested")
    out.insert(4, "verdict", words)
    if fitted.layout.normal and fitted.design.is_censored:
        usual = (
            "With censored rows, the mean depends on the assumed normal distribution, "
            "which is not tested."
        )
    elif is_gaussian(fitted):
        usual = "The normal family estimates the mean whatever the true distribution."
    elif np.isnan(found.pvalues).all():
        usual = "No test of whether the fixed effects are means can be made."
    else:
        usual = "Nothing suggests that the fixed effects are not means."
    # Past pandas, which would take the first name for the column's.
    object.__setattr__(out, "verdict", said or remark(fitted) or usual)
    out.ok = said is None
    return out


def compare_gaussian(self: Estimates) -> pd.DataFrame:
    """Set each fixed effect beside its estimate under the Gaussian model.

    The Gaussian model estimates the mean whatever the true distribution. The other
    families are more precise, but estimate the mean only if the response has the same
    spread and shape in all arms. A large and significant difference shows that it has
    not, as when only some patients respond to a treatment.

    Returns
    -------
    DataFrame
        A row for each fixed effect. ``estimate`` and ``se`` are this fit's.
        ``gaussian`` and ``gaussian_se`` are those of ``family="normal"``, with the same
        random effects and error structure, but with no ``scale_formula``, ``strata`` or
        ``error_tails``. ``difference`` is the first estimate minus the second. Its
        standard error, ``difference_se``, comes from each group's influence on the two
        fits, and ``pvalue`` is the two-sided z test that it is 0.
    """
    fitted, p = self._fitted, self.k_fe
    stored = comparison(fitted)
    (beta, se), (other, other_se) = fixed_effects(fitted.fit, p), stored["gaussian"]
    gap, variance = beta - other, np.diag(stored["difference_cov"])
    table = {
        "estimate": beta,
        "se": se,
        "gaussian": other,
        "gaussian_se": other_se,
        "difference": gap,
        "difference_se": np.sqrt(variance),
        "pvalue": 2 * ndtr(-difference_z(gap, variance, other_se)),
    }
    count = len(fitted.design.sizes)
    notes = ["The fit did not converge."] * (not fitted.fit.converged)
    if count < FEWEST_TESTED and gap.any():
        notes.append(f"With {count} groups, difference_se and pvalue are only rough.")
    if fitted.design.is_censored and gap.any():
        notes.append(
            "With censored rows, the Gaussian estimates also depend on their assumed "
            "distribution, so a difference does not show which fit is off."
        )
    return ReportFrame.of(table, pd.Index(fitted.design.x_names), notes)
