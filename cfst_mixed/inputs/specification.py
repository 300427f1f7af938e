"""The model's keywords, checked and turned into a layout of named parameters."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from ..caller import warn
from ..core.data.rows import Rows
from ..core.likelihood.outer.laplace import check_size
from ..core.likelihood.packed import PackedData
from ..core.likelihood.sampled.sampled_blocks import (
    MOST_COMPONENTS,
    MOST_DISTANCES,
    as_correlated,
)
from ..core.numerics.families import FAMILIES, NORMAL_DF
from ..core.numerics.linalg import Array
from ..core.parts.error_model import ErrorModel, Scales
from ..core.parts.errors.components import Components
from ..core.parts.errors.structure import Correlation
from ..core.parts.fixed_effects import Mean
from ..core.parts.layout import Layout
from ..core.parts.part import Part
from ..core.parts.random_effects import Effects, OuterEffects
from ..core.parts.scale import Scale
from ..core.parts.skewness import Skewness
from ..core.parts.tails import ErrorSkewness, ErrorTails, Tails
from .assembly.design import Design
from .checks import covariances
from .checks.times import check_times
from .cost import warn_of_cost
from .options import choice, flag
from .reading.text import few

MAX_SKEW = 4


def check_error_tails(error_tails: Any, nu_error: Any) -> tuple[str, float | None]:
    """Return the two keywords, checked."""
    choice(error_tails, ("shared", "groups", "rows"), "error_tails")
    if nu_error is None:
        return error_tails, None
    if error_tails == "shared":
        raise ValueError(
            "nu_error has no meaning while the errors share the effects' nu. Add "
            "error_tails='rows' or 'groups'."
        )
    number = isinstance(nu_error, Real) and not isinstance(nu_error, bool)
    if not (number and float(nu_error) > 0):
        raise ValueError(
            f"nu_error must be None or a positive number, not {nu_error!r}."
        )
    return error_tails, min(float(nu_error), NORMAL_DF)


def check_error_skew(error_skew: Any, error_tails: str, nu_error: float | None) -> bool:
    """Return the keyword, checked against the two that `check_error_tails` passed."""
    if not flag(error_skew, "error_skew"):
        return False
    if error_tails != "rows":
        raise ValueError(
            "error_skew=True gives each row an independent skew-t error, so it needs "
            f"error_tails='rows', not {error_tails!r}. For skew-normal errors, add "
            "nu_error=np.inf as well."
        )
    if nu_error is not None and nu_error <= 1:
        raise ValueError(
            f"With error_skew=True, nu_error must be above 1, not {nu_error!r}: the "
            "errors are shifted to have mean 0, and have no mean otherwise."
        )
    return True


def check_combination(design: Design, layout: Layout) -> None:
    """Refuse what has no meaning, and the groups whose integral would be too hard."""
    errors, rows = layout.errors, design.require_rows()
    by_row = layout.error_tails is not None and layout.error_tails.by_row
    if by_row and errors.correlation is not None:
        raise ValueError(
            "error_tails='rows' makes the errors independent, so it cannot go with a "
            "cov_struct. Use error_tails='groups', or drop the cov_struct."
        )
    smaller = "Make the nested factor the groups, as in (1 | id) + (1 | centre)"
    if by_row and rows.V.shape[1] > MOST_COMPONENTS:
        raise ValueError(
            f"With error_tails='rows', a group can have at most {MOST_COMPONENTS} "
            "effects of variance components or nested factors, since all are sampled "
            f"together, but one has {rows.V.shape[1]}. {smaller}, or use "
            "error_tails='groups'."
        )
    censored = np.bincount(rows.group, rows.censored != 0).astype(int)
    censored *= as_correlated(layout, censored)
    if censored.max() > MOST_DISTANCES:
        cause = f"more than {MOST_COMPONENTS} effects of variance components in a group"
        advice = smaller
        if errors.correlation is not None:
            cause, advice = "a cov_struct", "Drop the cov_struct, or shorten the series"
        row = int((rows.group == censored.argmax()).argmax())
        raise ValueError(
            f"With limits and {cause}, a group can have at most {MOST_DISTANCES} "
            "censored rows, since their joint probability is one integral. The group "
            f"of {design.where(row)} has {censored.max()}. {advice}."
        )


@dataclass(frozen=True, eq=False)
class Specification:
    """The distribution and the covariance structure."""

    family: str
    skew_mask: Array
    d_mask: Array
    nu: float | str | None  # as the caller gave it
    cov_struct: Correlation | None
    error_tails: str = "shared"
    nu_error: float | None = None
    reml: bool = False
    redundant: tuple[int, ...] = ()  # effects that need no skewness of their own
    error_skew: bool = False

    @classmethod
    def of(
        cls,
        design: Design,
        family: Any = "skew-t",
        skew: Any = None,
        nu: Any = None,
        re_cov: Any = "full",
        cov_struct: Any = None,
        error_tails: Any = "shared",
        nu_error: Any = None,
        error_skew: Any = False,
    ) -> Specification:
        """Check the keywords of a model of these rows."""
        q = len(design.z_names)
        if not isinstance(family, str) or family not in FAMILIES:
            raise ValueError(
                f"Unknown family {family!r}. Choose from {few(list(FAMILIES))}."
            )
        if not isinstance(re_cov, str) or re_cov not in ("full", "diag"):
            raise ValueError(f"re_cov must be 'full' or 'diag', not {re_cov!r}.")
        if cov_struct is not None and not isinstance(cov_struct, Correlation):
            raise ValueError(
                "cov_struct must be cfst_mixed's AR(p), CAR1(), DEC(), "
                "Exchangeable(), Toeplitz() or Unstructured(), with the parentheses, "
                f"not {cov_struct!r}."
            )
        d_mask = np.ones((q, q), bool) if re_cov == "full" else np.eye(q, dtype=bool)
        if design.d_mask is not None:
            d_mask = d_mask & design.d_mask
        if cov_struct is not None and cov_struct.by_visit:
            d_mask = np.zeros((q, q), bool)
        redundant = covariances.redundant_effects(design, d_mask)
        mask = _skew_mask(family, skew, q, redundant)
        covariances.check_covariances(design, d_mask, mask.size > 0, cov_struct)
        return cls(
            *(family, mask, d_mask, _nu(family, nu), cov_struct),
            *check_error_tails(error_tails, nu_error),
            error_skew=check_error_skew(error_skew, error_tails, nu_error),
            redundant=redundant,
        )

    def with_family(self, family: str, skew: Any, nu: Any) -> Specification:
        """Return the same structure under another family."""
        mask = _skew_mask(family, skew, len(self.d_mask), self.redundant)
        return replace(self, family=family, skew_mask=mask, nu=_nu(family, nu))

    @property
    def held_nu(self) -> float | None:
        """The value of ν if it is not estimated."""
        if not FAMILIES[self.family].heavy:
            return NORMAL_DF
        return min(self.nu, NORMAL_DF) if isinstance(self.nu, float) else None

    @property
    def whole_nu(self) -> bool:
        """Whether ν is estimated as a whole number."""
        return self.nu == "integer"

    @property
    def label(self) -> str:
        """The family with its pattern of skewness."""
        mask = self.skew_mask
        if mask.size == 0:
            return self.family.removeprefix("skew-")
        if mask.all():
            return f"{self.family} (r={mask.shape[1]})"
        diagonal = np.array_equal(mask, np.eye(len(mask)))
        return f"{self.family} ({'diag' if diagonal else f'r={mask.shape[1]}, masked'})"

    def with_free(self, free: Any) -> Specification:
        """Apply MixedLM's pattern of free parameters."""
        if not hasattr(free, "cov_re"):
            raise ValueError(
                "free must be a statsmodels MixedLMParams of zeros and ones."
            )
        if not (np.all(free.fe_params) and np.all(getattr(free, "vcomp", 1))):
            raise ValueError(
                "free cannot hold a fixed effect or a variance component. Drop the "
                "term."
            )
        mask = np.asarray(free.cov_re) != 0
        if mask.shape != self.d_mask.shape:
            raise ValueError(
                f"free.cov_re has shape {mask.shape}, not {self.d_mask.shape}."
            )
        mask = np.tril(mask) | np.tril(mask).T
        if not (mask.diagonal().all() and np.array_equal(mask @ mask, mask)):
            raise ValueError(
                "free.cov_re must split the random effects into independent blocks, "
                "with every variance free, as np.eye(q) does."
            )
        return replace(self, d_mask=mask & self.d_mask)


def _skew_mask(family: str, skew: Any, q: int, redundant: tuple[int, ...]) -> Array:
    whole = isinstance(skew, Integral) and not isinstance(skew, bool)
    if not FAMILIES[family].skewed or q == 0:
        if skew is not None and not (whole and skew == 0):
            cause = f"family {family!r} is symmetric"
            if FAMILIES[family].skewed:
                cause = "the model has no re_formula"
            raise ValueError(
                f"skew={skew!r} has no meaning, since {cause}. Leave it out."
            )
        return np.zeros((q, 0), bool)
    if skew is None or whole:
        r = min(q, 2) if skew is None else int(skew)
        _check_r(r)
        mask = np.ones((q, r), bool)
        mask[list(redundant)] = False
        return mask
    if isinstance(skew, str) and skew == "diag":
        _check_r(q)
        return np.eye(q, dtype=bool)
    mask = np.asarray(skew)
    if mask.ndim != 2 or len(mask) != q or not np.isin(mask, [0, 1]).all():
        raise ValueError(
            f"skew must be a number of columns, 'diag', or a boolean array with {q} "
            f"row(s), one for each random effect, not {skew!r}."
        )
    _check_r(mask.shape[1])
    if not mask.any(axis=0).all():
        raise ValueError("A column of skew has no free entry. Drop the column.")
    return mask.astype(bool)


def _check_r(r: int) -> None:
    if not 1 <= r <= MAX_SKEW:
        raise ValueError(
            f"skew asks for r = {r} columns of Delta, but r must be from 1 to "
            f"{MAX_SKEW}." + " For no skewness use family 't' or 'normal'." * (r < 1)
        )


def _nu(family: str, nu: Any) -> float | str | None:
    if nu is None:
        return None
    number = isinstance(nu, Real) and not isinstance(nu, bool)
    if not FAMILIES[family].heavy and not (number and nu == np.inf):
        raise ValueError(
            f"nu={nu!r} has no meaning for family {family!r}. Leave it out, or use a "
            "t family."
        )
    if isinstance(nu, str) and nu == "integer":
        return nu
    if not (number and nu > 1):
        raise ValueError(f"nu must be None, 'integer' or a number above 1, not {nu!r}.")
    return float(nu)


def packed(design: Design, spec: Specification) -> PackedData:
    """Put the rows and the model together, and refuse what cannot be identified."""
    rows = design.timed_rows(spec.cov_struct)
    errors = _errors(design, rows, spec.cov_struct)
    layout = _layout(design, spec, errors)
    check_combination(design, layout)
    _check_levels(design, rows, layout)
    warn_of_cost(rows, layout)
    found = replace(PackedData.of(rows, layout), reml=spec.reml)
    # A group with more rows than effects shows σ², and all pairs of visits show Ω.
    optional = len(errors.stages) + len(layout.error_factors)
    by_visit = design.visits is not None and optional == 1
    if (optional or rows.sizes.max() <= layout.q) and not by_visit:
        pooled = found.pooled() if layout.strata else found
        covariances.check_identified(pooled, bool(optional))
    if layout.stratified:
        if spec.whole_nu:
            raise ValueError(
                "nu='integer' cannot go with strata. Leave nu out, or give a number."
            )
        covariances.check_strata(found)
    return found


def _errors(design: Design, rows: Rows, correlation: Correlation | None) -> ErrorModel:
    if correlation is not None:
        if design.visits is None:
            if rows.sizes.max() == 1:
                raise ValueError(
                    f"Every group has one row, so {correlation!r} has no correlation "
                    "to estimate. Leave out the cov_struct, or use Unstructured()."
                )
            check_times(design, rows, correlation)
        visits = () if design.visits is None else tuple(map(_visit, design.visits))
        correlation = correlation.bind(rows, visits)
    scales = components = None
    if design.levels is not None and len(design.levels) > 1:
        scales = Scales(tuple(map(str, design.levels)))
    if parts := design.components:
        owner = np.repeat(np.arange(len(parts)), [part.width for part in parts])
        labels, slopes = zip(*((p.name, p.slopes) for p in parts), strict=True)
        components = Components.of(labels, owner, slopes, rows, correlation is None)
    return ErrorModel(correlation, scales, components)


def _visit(label: Any) -> str:
    return f"{label:.12g}" if isinstance(label, float) else str(label)


def _check_levels(design: Design, rows: Rows, layout: Layout) -> None:
    """Refuse what one group, or outer factors, cannot go with."""
    if len(rows.sizes) == 1 and not (layout.normal and not rows.censored.any()):
        raise ValueError(
            "groups has only one group, which cannot show a skewed or heavy-tailed "
            "distribution. Use family='normal', or write crossed factors as in "
            "'y ~ x + (1 | subject) + (1 | item)', with the subjects first."
        )
    if layout.outer and (wait := check_size(rows, layout)):
        warn(wait)


def _layout(design: Design, spec: Specification, errors: ErrorModel) -> Layout:
    """List the model's parts, in the order of the vector."""
    terms = tuple("Group" if name == "Group Var" else name for name in design.z_names)
    parts: list[Part] = [
        Mean(tuple(design.x_names)),
        Scale(),
        Effects(terms, spec.d_mask),
        Skewness(terms, spec.skew_mask),
        errors,
    ]
    for j, f in enumerate(design.outer):
        parts.append(OuterEffects(tuple(f.names), f.mask, f.name, j, len(f.labels)))
    factors = (own.part for own in design.columns.values())
    parts += sorted(factors, key=lambda part: (part.errors_only, part.key))
    # With tails of their own for the errors, ν is about the effects, if there are any.
    separate = spec.error_tails != "shared"
    idle = separate and not (spec.d_mask.any() or spec.skew_mask.any())
    parts.append(Tails(NORMAL_DF if idle else spec.held_nu))
    if separate:
        by_row = spec.error_tails == "rows"
        parts.append(ErrorTails(spec.nu_error, by_row, spec.error_skew))
    if spec.error_skew:
        parts.append(ErrorSkewness())
    column = design.sources.get("strata")
    labels = () if design.strata is None else design.strata
    strata = (f"{column}={label}" if column else str(label) for label in labels)
    return Layout(tuple(parts), tuple(strata))
