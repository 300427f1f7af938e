"""Two parts of a model that describe the same thing, so the data cannot split it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ...caller import warn
from ...core.data.rows import Rows
from ...core.numerics.linalg import Array, upper_inverse
from ...core.parts.errors.correlation import Correlation, Exchangeable
from ...core.parts.errors.toeplitz import Toeplitz
from ...core.parts.errors.unstructured import Unstructured
from ..aliased.dependence import dependencies, factorise, tied_columns
from ..columns import few
from ..design import Design

_ABSORBED = 1e-7  # the share of a column that rounding leaves when X explains it


def warn_of_fixed_and_random(design: Design, rows: Rows) -> None:
    """Warn of random effects that the fixed effects fit level by level.

    The restricted likelihood does not depend on their variance, and the likelihood is
    highest where it is 0, whatever the data are.
    """
    for factor, names, values in _random_parts(design, rows):
        if not (absorbed := _absorbed(rows.X, design.fixed_triangle, values, names)):
            continue
        effects = " and ".join(
            "intercept" if name in (factor, "Intercept") else f"effect of {name}"
            for name in absorbed
        )
        warn(
            f"{factor!r} is both fixed and random: the fixed effects already give each "
            f"of its levels its own {effects}. The data cannot determine that "
            "random effect's variance, so the reported one means nothing, and nor do "
            "the standard errors of comparisons between the levels. Drop the factor "
            "from the fixed effects (or the covariates that are constant within its "
            "levels), or drop the random effect."
        )


def warn_of_fixed_groups(design: Design, structure: Correlation | None) -> None:
    """Warn of a correlation that holds a random intercept, if the groups are fixed."""
    if not isinstance(structure, Exchangeable | Toeplitz | Unstructured):
        return
    rows, name = design.require_rows(), _groups_name(design)
    # A random intercept has had its own warning.
    if len(rows.sizes) > rows.X.shape[1] or (rows.Z == 1).all(axis=0).any():
        return
    values = np.random.default_rng(0).normal(size=(len(rows.sizes), 1))[rows.group]
    if _absorbed(rows.X, design.fixed_triangle, values, [name]):
        warn(
            f"{name!r} is both fixed and random: the fixed effects give each of its "
            f"levels its own intercept, so the correlation of {structure!r} cannot be "
            "determined, and the reported one means nothing. Drop the factor from the "
            "fixed effects, or leave out the cov_struct."
        )


def _groups_name(design: Design) -> str:
    return design.unit or str(design.sources.get("groups", "Group"))


def _random_parts(design: Design, rows: Rows) -> Iterator[tuple[str, list[str], Array]]:
    """Yield what arbitrary effects of each factor add to the rows, effect by effect.

    The fixed effects can fit those only by fitting every level. A factor with more
    levels than they have columns is passed over.
    """
    rng, p = np.random.default_rng(0), rows.X.shape[1]
    unit = _groups_name(design)
    z_names = [unit if name == "Group Var" else name for name in design.z_names]
    factors = [(unit, z_names, rows.Z, rows.group)]
    pairs = zip(design.outer, rows.outer, strict=True)
    factors += [(factor.name, factor.names, own.Z, own.code) for factor, own in pairs]
    for name, names, Z, code in factors:
        if Z.size and _fewest_levels(Z, code) <= p:
            yield name, names, Z * rng.normal(size=(code.max() + 1, 1))[code]
    start = 0
    for part in design.components:
        names = list(part.slopes) or [part.name]
        V, start = rows.V[:, start : start + part.width], start + part.width
        if _fewest_levels(np.abs(V).sum(axis=1, keepdims=True), rows.group) <= p:
            V = V.reshape(len(V), -1, len(names))
            drawn = rng.normal(size=(len(rows.sizes), V.shape[1]))[rows.group]
            yield part.name, names, np.einsum("nsk,ns->nk", V, drawn)


def _fewest_levels(Z: Array, code: Array) -> int:
    """Count the levels in which an effect is not zero, for the effect with fewest."""
    return min(int(np.count_nonzero(np.bincount(code, z != 0))) for z in Z.T)


def _absorbed(X: Array, upper: Array, values: Array, names: list[str]) -> list[str]:
    """Name the columns of ``values`` in a combination of them that X explains."""
    kept = dependencies(factorise(values))[0]  # independent effects may be collinear
    if not (kept.any() and X.shape[1]):
        return []
    values = values[:, kept] / np.linalg.norm(values[:, kept], axis=0)
    to_unit, to_x = upper_inverse(factorise(values)), upper_inverse(upper)
    left = values @ to_unit
    for _ in range(2):  # the second time takes out the rounding
        left = left - X @ (to_x @ (to_x.T @ (X.T @ left)))
    _, sizes, axes = np.linalg.svd(left, full_matrices=False)
    shares = np.abs(to_unit @ axes[sizes < _ABSORBED].T)
    involved = (shares > 1e-4 * shares.max(axis=0)).any(axis=1)
    return [names[j] for j in np.flatnonzero(kept)[involved]]


def check_strata(design: Design, rows: Rows) -> None:
    """Refuse a scale model or ``var_groups`` that gives what the strata give."""
    if design.strata is None or rows.stratum is None or len(design.strata) < 2:
        return
    if repeated := repeated_scale(design, rows, rows.stratum):
        raise ValueError(
            f"The scale model's term {repeated!r} cannot be identified, because the "
            "strata already have their own variances. Drop that term, or strata."
        )
    if design.levels is None or len(design.levels) < 2:
        return
    seen = np.zeros((len(design.strata), len(design.levels)), bool)
    seen[rows.stratum, rows.level] = True
    if (seen.sum(axis=1) == 1).all():
        raise ValueError(
            "var_groups cannot be identified, because it is constant within each "
            "stratum, and the strata already have their own variances. Leave out one "
            "of the two."
        )
    if not seen.all():
        stratum, level = np.argwhere(~seen)[0]
        raise ValueError(
            f"The stratum {few(design.strata[[stratum]])} has no rows at the level "
            f"{few(design.levels[[level]])} of var_groups, so that variance cannot be "
            "identified. Merge levels, or use scale_formula, which the strata share."
        )


def repeated_scale(design: Design, rows: Rows, code: Array) -> str | None:
    """Name a term of the scale model that a variance for each code makes redundant."""
    if rows.scale_design is None:
        return None
    code = np.unique(code, return_inverse=True)[1]
    indicators = code[:, None] == np.arange(code.max() + 1)
    tied = tied_columns(factorise(np.hstack([indicators, rows.scale_design])))
    return design.scale_terms[tied[0] - indicators.shape[1]] if tied else None
