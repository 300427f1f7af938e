"""Contrasts among marginal estimates: their weights, scale, tests and intervals.

Intervals are built on a working scale, where an estimate is nearly normal, and mapped
to the reported one. The working scale is the model's for means and quantiles, and
the probit for probabilities.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import linalg, sparse, stats

from ..core.numerics.linalg import Array
from ..fitted.transformation import Transformation
from ..inference.coefficients import Coefficients, f_table
from ..inputs import options
from ..inputs.formulas.matching import place
from ..inputs.reading.text import few
from ..tables import text
from . import multiplicity
from .grid import CELLS
from .multiplicity import Alternative

# The methods that have a name, each with its default adjustment.
_METHODS = {
    "pairwise": "tukey",
    "control": "dunnett",
    "consecutive": "dunnett",
    "poly": "none",
}
_DEGREES = ("linear", "quadratic", "cubic", "quartic", "degree 5", "degree 6")
# A contrast is held fixed if its error is within this many times the rounding of the
# estimates' own. Else a ratio of two rounding errors would pass for a statistic.
_MARGIN = 100

_COLUMNS = ("estimate", "se", "df", "t", "pvalue", "lower", "upper")


class Probit:
    """The working scale of probabilities, on which no interval can leave 0 to 1."""

    kind = "probit"

    def inverse(self, z: ArrayLike) -> Array:
        """Return the probabilities."""
        return stats.norm.cdf(z)

    def inverse_derivative(self, z: ArrayLike) -> Array:
        """Return their derivatives."""
        return stats.norm.pdf(z)


Scale = Transformation | Probit

UNTRANSFORMED = Transformation("identity", "")


def is_plain_log(scale: Scale) -> bool:
    """Whether a difference on this scale is a ratio of the reported values."""
    return isinstance(scale, Transformation) and scale.kind == "log" and not scale.shift


def chosen_effect(effect: Any, scale: Scale, otherwise: str) -> str:
    """Return "difference", "ratio", or "link" for differences on the working scale."""
    if effect is None:
        effect = "ratio" if is_plain_log(scale) else otherwise
    else:
        options.choice(effect, ("difference", "ratio"), "effect")
    return "difference" if effect == "link" and scale.kind == "identity" else effect


def is_linear(effect: str, scale: Scale) -> bool:
    """Whether the contrast is linear in the working values."""
    if effect == "ratio":
        return is_plain_log(scale)
    return effect == "link" or scale.kind == "identity"


def to_compare(effect: str, scale: Scale, z: Array) -> tuple[Array, Array]:
    """Return the values whose differences are taken, and their derivatives in z."""
    if is_linear(effect, scale):
        slope = 1 / getattr(scale, "multiplier", 1.0) if effect == "ratio" else 1.0
        return slope * z, np.full(len(z), slope)
    values, slopes = scale.inverse(z), scale.inverse_derivative(z)
    if effect == "difference":
        return values, slopes
    if (values <= 0).any():
        raise ValueError(
            "effect='ratio' needs positive estimates, and one is "
            f"{np.nanmin(values):.4g}. Use effect='difference'."
        )
    return np.log(values), slopes / values


@dataclass(frozen=True, eq=False)
class Contrasts:
    """Named combinations of some estimates, and how their tests are adjusted."""

    labels: list[pd.Index]  # each contrast is one combination of these
    weights: Any  # a sparse matrix (contrasts, estimates)
    adjust: str
    pairs: bool  # whether each compares two levels, and is named for them
    notes: tuple[str, ...] = ()

    @property
    def names(self) -> list[Any]:
        """The name of each contrast."""
        return list(crossed(self.labels))

    @classmethod
    def of(
        cls,
        method: Any,
        adjust: Any,
        control: Any,
        levels: pd.Index,
        width: int,
        sign: str,
        role: str = "method",
    ) -> Contrasts:
        """Check the arguments of ``contrast``.

        ``width`` counts the numbers that one contrast takes in memory, and ``sign``
        stands between the two levels in the name of a pair. ``role`` is the argument
        that held ``method``.
        """
        kind = "matrix"
        if isinstance(method, str):
            kind = options.choice(method, tuple(_METHODS), role)
        adjust = _METHODS.get(kind, "none") if adjust is None else adjust
        options.choice(adjust, tuple(multiplicity.NAMES), "adjust")
        if adjust == "tukey" and kind != "pairwise":
            raise ValueError(
                "adjust='tukey' holds only for all pairs. Use 'dunnett', which suits "
                "any contrasts, or 'holm'."
            )
        if control is not None and kind != "control":
            raise ValueError(
                "control= has a meaning only with method='control'. The control of "
                "across is the first level of by, which at= can choose."
            )
        if kind == "matrix":
            names, weights = _given(method, levels, role)
            return cls(_named(names), weights, adjust, pairs=False)
        if (count := len(levels)) < 2:
            raise ValueError(
                "There is only one mean, quantile or probability, and so nothing to "
                "compare. Name a factor, or give a covariate several values with at=."
            )
        if kind == "poly":
            weights, note = _polynomials(levels)
            names = list(_DEGREES[: weights.shape[0]])
            return cls(_named(names), weights, adjust, False, (note,))
        if kind == "consecutive":
            first, second = np.arange(1, count), np.arange(count - 1)
        elif kind == "pairwise":
            CELLS.check(count * (count - 1) // 2 * width, "The table of contrasts")
            first, second = np.triu_indices(count, 1)
        else:
            base = 0 if control is None else _place(control, levels, "control")
            first = np.delete(np.arange(count), base)
            second = np.full(count - 1, base)
        labels, unit = list(map(text, levels)), sparse.identity(count, format="csr")
        labels = [f"({own})" if f" {sign} " in own else own for own in labels]
        pairs = zip(first, second, strict=True)
        names = [f"{labels[i]} {sign} {labels[j]}" for i, j in pairs]
        return cls(_named(names), unit[first] - unit[second], adjust, pairs=True)

    def across(self, other: Contrasts, by: str, adjust: Any, width: int) -> Contrasts:
        """Compare each contrast between the levels of ``by``, as ``other`` does."""
        if adjust == "tukey":
            raise ValueError(
                "adjust='tukey' does not hold with across. Use 'dunnett', which suits "
                "any contrasts, or 'holm'."
            )
        count = other.weights.shape[0] * self.weights.shape[0]
        CELLS.check(count * width, "The table of contrasts")
        labels = [other.labels[0].rename(by), *self.labels]
        weights = sparse.kron(other.weights, self.weights, format="csr")
        notes = (*self.notes, *other.notes, f"Each contrast is compared across {by}.")
        return Contrasts(labels, weights, adjust or "none", pairs=False, notes=notes)

    def rows(self, of_levels: Array, noise: float) -> Array:
        """Combine the levels' rows, which have the relative error ``noise``."""
        rows = self.weights @ of_levels
        # Else the rounding left of a difference of 0 would get a t statistic.
        rows[np.abs(rows) <= noise * (abs(self.weights) @ np.abs(of_levels))] = 0
        return rows


def crossed(levels: list[pd.Index]) -> pd.Index:
    """Return every combination of some levels, with the last varying fastest."""
    if len(levels) > 1:
        return pd.MultiIndex.from_product(levels)
    return levels[0] if levels else pd.Index(["overall"])


def names_of(levels: list[pd.Index]) -> str:
    """Write the names of the columns that some levels belong to."""
    return text(tuple(own.name for own in levels))


def _named(names: list[Any]) -> list[pd.Index]:
    return [pd.Index(names, name="contrast", tupleize_cols=False)]


def _polynomials(levels: pd.Index) -> tuple[Any, str]:
    """Return orthonormal polynomials in the levels, and a note on their spacing."""
    if levels.nlevels > 1:
        raise ValueError(
            f"'poly' needs the levels of one column, and these combine "
            f"{few(levels.names)}. Name only one, or give weights of your own."
        )
    values = pd.Index(list(levels))
    x, spacing = np.arange(len(levels), dtype=float), "equally spaced, in the order"
    if values.dtype.kind in "iufmM":
        x = np.asarray((values - values.min()) / (values.max() - values.min()), float)
        spacing = "at the values"
    # One degree at a time, since the powers of doses such as 1 to 1000 are collinear.
    basis = np.ones((len(x), 1))
    for _ in _DEGREES[: len(x) - 1]:
        basis, upper = np.linalg.qr(np.column_stack([basis, x * basis[:, -1]]))
        basis *= np.sign(np.diag(upper))
    basis[np.abs(basis) < 1e-14] = 0  # so that a level with no weight may be unknown
    return sparse.csr_matrix(basis.T[1:]), (
        f"The polynomials take {levels.name} {spacing} {few(levels, 12)}. The squares "
        "of each one's weights sum to 1."
    )


def _place(label: Any, levels: pd.Index, what: str) -> int:
    if (found := place(label, levels)) < 0:
        raise ValueError(
            f"{what} names {label!r}, which is not among the levels: {few(levels, 12)}."
        )
    return found


def _all_levels(labels: Any, levels: pd.Index) -> bool:
    return all(place(label, levels) >= 0 for label in labels)


def _unlabelled(labels: pd.Index, levels: pd.Index) -> bool:
    """Whether these are only pandas' default numbers, which name no set of levels."""
    default = labels.equals(pd.RangeIndex(len(levels)))
    numbered = default and isinstance(labels, pd.RangeIndex)
    return numbered and not _all_levels(labels, levels)


def _split(method: Any, levels: pd.Index) -> tuple[list[Any] | None, Any]:
    """Return the names of the caller's contrasts, and the weights of each."""
    if isinstance(method, pd.Series):
        return [0 if method.name is None else method.name], [method]
    if isinstance(method, pd.DataFrame):
        across = method.columns
        by_row = _all_levels(across, levels) or _unlabelled(across, levels)
        if not by_row and _all_levels(method.index, levels):
            method = method.T  # a column for each contrast, as R has it
        return list(method.index), [own for _, own in method.iterrows()]
    if isinstance(method, Mapping):
        numbers = not any(map(pd.api.types.is_list_like, method.values()))
        if numbers and (len(levels) > 1 or _all_levels(method, levels)):
            return None, [method]
        return list(method), list(method.values())
    return None, method


def _given(method: Any, levels: pd.Index, role: str) -> tuple[list[Any], Any]:
    """Return the names and the matrix of the caller's own contrasts."""
    names, rows = _split(method, levels)
    if isinstance(rows, list | tuple):
        rows = [_in_order(own, levels) for own in rows]
    try:
        weights = np.atleast_2d(np.array(rows, float))
    except (TypeError, ValueError):
        weights = np.zeros((0, 0))
    if weights.shape[1:] != (len(levels),) or not np.isfinite(weights).all():
        raise ValueError(
            f"{role} must be {few(list(_METHODS))}, a dict of levels and their "
            "weights, or a matrix of finite numbers with a column for each of the "
            f"{len(levels)} means: {few(levels, 12)}."
        )
    if not (len(weights) and weights.any(axis=1).all()):
        raise ValueError("Each contrast needs a weight that is not 0.")
    names = names or [f"c{j + 1}" for j in range(len(weights))]
    return names, sparse.csr_matrix(weights)


def _in_order(weights: Any, levels: pd.Index) -> Any:
    """Put labelled weights in the order of the levels; a level left out gets 0."""
    if isinstance(weights, pd.Series):
        if _unlabelled(weights.index, levels):
            return weights.to_numpy()
        # The same factors may have been listed in another order.
        own, wanted = list(weights.index.names), list(levels.names)
        if own != wanted and len(own) == len(wanted) and set(own) == set(wanted):
            weights = weights.reorder_levels(wanted)
    elif not isinstance(weights, Mapping):
        return weights
    out, taken = np.zeros(len(levels), object), set()
    for label, weight in weights.items():
        if (place := _place(label, levels, "A contrast")) in taken:
            raise ValueError(f"A contrast gives the level {label!r} two weights.")
        out[place] = weight
        taken.add(place)
    return out


@dataclass(frozen=True, eq=False)
class Comparison:
    """Some estimates, and how the caller has asked ``contrast`` to compare them."""

    contrasts: Contrasts
    against: Alternative
    effect: str
    scale: Scale
    alpha: float
    within: list[pd.Index]  # the contrasts are made in each combination of these levels
    of: Coefficients
    z: Array  # the estimates, on their working scale
    rows: Array  # their derivatives
    noise: float  # the relative error of both

    def __post_init__(self) -> None:
        if self.against.kind == "equivalence" and self.alpha >= 0.5:
            raise ValueError(f"equivalence needs an alpha below 0.5, not {self.alpha}.")
        count, limit = len(self.contrasts.names), multiplicity.LIMITS.get(self.adjust)
        if count > 1 and limit is not None:  # a single test needs no integral
            limit.check(count * self.families, "The table")

    @property
    def families(self) -> int:
        """The number of times that the contrasts are made."""
        return prod(map(len, self.within))

    @property
    def adjust(self) -> str:
        """The adjustment that is used."""
        return self.against.adjustment(self.contrasts.adjust)

    def columns(self) -> dict[str, Array]:
        """Return the table's columns."""
        table = [self._family(*block) for block in self._blocks()]
        return dict(zip(_COLUMNS, np.hstack(table), strict=True))

    def joint_tests(self) -> dict[str, Array]:
        """Test that all of a family's contrasts are 0."""
        return f_table([self._joint(*block) for block in self._blocks()])

    def _blocks(self) -> Any:
        """Return each family's values to be compared, with their derivatives."""
        z, rows = self.z, self.rows
        if not is_linear(self.effect, self.scale):
            # Only a linear contrast can be estimable where its parts are not.
            z = np.where(self.of.estimable(rows), z, np.nan)
        values, slopes = to_compare(self.effect, self.scale, z)
        blocks = (np.split(a, self.families) for a in (values, slopes[:, None] * rows))
        return zip(*blocks, strict=True)

    def _joint(self, values: Array, slopes: Array) -> tuple[float, ...]:
        """Test as many independent combinations of the contrasts as are estimable."""
        of, noise = self.of, self.noise
        unknown = np.isnan(slopes).any(axis=1) | np.isnan(values)
        slopes = np.where(unknown[:, None], 0, slopes)
        rows = self.contrasts.rows(slopes, noise)
        estimate = self.contrasts.weights @ np.where(unknown, 0, values)
        # An estimable combination leaves out the unknown values and aliased effects.
        gaps = self.contrasts.weights[:, unknown].toarray()
        if (aliasing := of.aliasing) is not None and not of.estimable(rows).all():
            aliased = rows @ aliasing.null / aliasing.sizes[~aliasing.kept]
            gaps = np.hstack([gaps, aliased])
        mix = linalg.null_space(gaps.T, 1e-8).T if gaps.any() else np.eye(len(rows))
        rows, estimate = mix @ rows, mix @ estimate
        # Three means on a straight line, for example, differ in only one way.
        upper, order = linalg.qr(of.in_errors(rows).T, mode="r", pivoting=True)
        least = _MARGIN * noise * np.abs(of.in_errors(slopes)).max()
        kept = np.sort(order[: np.sum(np.abs(np.diag(upper)) > least)])
        # A test of equality follows emmeans, and one of an interaction follows anova.
        return of.f_test(rows[kept], estimate[kept], self.contrasts.pairs)

    def _family(self, values: Array, slopes: Array) -> Array:
        of, noise, weights = self.of, self.noise, self.contrasts.weights
        rows, estimate = self.contrasts.rows(slopes, noise), weights @ values
        own, whole = (np.abs(of.in_errors(a)).sum(axis=1) for a in (rows, slopes))
        rows[(own <= _MARGIN * noise * (abs(weights) @ whole)) & of.estimable(rows)] = 0
        rounding = np.abs(estimate) <= noise * (abs(weights) @ np.abs(values))
        estimate[rounding & ~rows.any(axis=1)] = 0
        estimate[~of.estimable(rows)] = np.nan
        (se, df), tests = of.errors(rows), np.full((4, len(rows)), np.nan)
        if (tested := se > 0).any():
            tail = None
            if self.adjust == "tukey":
                tail = multiplicity.tukey(len(np.unique(weights[tested].indices)))
            elif self.adjust == "dunnett":
                tail = multiplicity.dunnett(of.cov(rows[tested]), self.against.sides)
            family = multiplicity.Family(self.adjust, df[tested], tail)
            tests[:, tested] = self.against.test(
                estimate[tested], se[tested], family, self.alpha
            )
        if self.effect == "ratio":
            estimate, tests[2:] = np.exp(estimate), np.exp(tests[2:])
            se = se * estimate
        elif self.scale.kind == "probit":  # no contrast of probabilities passes these
            ones = np.ones(len(values))
            ends = weights.minimum(0) @ ones, weights.maximum(0) @ ones
            tests[2:] = np.clip(tests[2:], *ends)
        return np.vstack([estimate, se, df, tests])

    def notes(self) -> list[str]:
        """Say on what scale the contrasts are, and what their p-values test."""
        notes = list(self.contrasts.notes)
        if self.effect == "link":
            notes.append(
                "The contrasts are still on the model's transformed scale. For the "
                "response's own scale, give effect='difference' or effect='ratio'."
            )
        elif self.effect == "ratio":
            powers = " Each weight is the power to which its estimate is raised."
            powers *= not self.contrasts.pairs
            notes.append(f"The ratios are tested on the log scale.{powers}")
        return notes + self.against.notes(self.alpha)

    def adjustment(self) -> list[str]:
        """Say how the tests are adjusted."""
        count, by = len(self.contrasts.names), names_of(self.within)
        if self.adjust == "none" or count == 1:
            several = count * self.families > 1
            return ["Not adjusted for multiple comparisons."] * several
        method = multiplicity.NAMES[self.adjust]
        within = f" within each {by}" * bool(by)
        return [f"Adjusted by {method} for {count} contrasts{within}."]
