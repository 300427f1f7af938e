"""Covariances, scale models and strata that the data cannot estimate.

Most often two parts of the model describe the same thing.

These checks need to know which entries of a covariance are free, so they run once the
model's keywords have been read.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...caller import warn
from ...core.data.rows import Rows
from ...core.estimation.boundary import confounded
from ...core.likelihood.packed import PackedData
from ...core.numerics.linalg import Array, upper_inverse
from ...core.parts.errors.correlation import Exchangeable, Toeplitz
from ...core.parts.errors.structure import Correlation
from ...core.parts.errors.unstructured import Unstructured
from ..assembly.collinearity import (
    check_rank,
    dependencies,
    factorise,
    first_dependent,
    tied_columns,
)
from ..assembly.design import Design, term_names
from ..reading.text import few

_ABSORBED = 1e-7  # the share of a column that rounding leaves when X explains it

# An eigenvalue below this is 0, in information that was scaled to a diagonal of 1.
_NO_INFORMATION = 1e-12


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
    rows, name = design.require_rows(), design.group_name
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


def _random_parts(design: Design, rows: Rows) -> Iterator[tuple[str, list[str], Array]]:
    """Yield what arbitrary effects of each factor add to the rows, effect by effect.

    The fixed effects can fit those only by fitting every level. A factor with more
    levels than they have columns is passed over.
    """
    rng, p, unit = np.random.default_rng(0), rows.X.shape[1], design.group_name
    z_names = [unit if name == "Group Var" else name for name in design.z_names]
    factors = [(unit, z_names, rows.Z, rows.group)]
    pairs = zip(design.outer, rows.outer, strict=True)
    factors += [(factor.name, factor.names, own.Z, own.code) for factor, own in pairs]
    for name, names, Z, code in factors:
        if Z.size and _fewest_levels(Z, code) <= p:
            yield name, names, Z * rng.normal(size=(code.max() + 1, 1))[code]
    for part, V in design.by_component(rows):
        names = list(part.slopes) or [part.name]
        if _fewest_levels(np.abs(V).sum(axis=(1, 2))[:, None], rows.group) <= p:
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


def check_beside_strata(design: Design, rows: Rows) -> None:
    """Refuse a scale model or ``var_groups`` that gives what the strata give."""
    if design.strata is None or rows.stratum is None or len(design.strata) < 2:
        return
    if repeated := repeated_scale(design, rows, rows.stratum):
        raise ValueError(
            f"{repeated} cannot be identified, because the "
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
    """Name a part's term that a variance for each code makes redundant."""
    for key, own in design.columns.items():
        indicators = code[:, None] == np.unique(code)
        if tied := tied_columns(factorise(np.hstack([indicators, rows.columns[key]]))):
            term = own.terms[tied[0] - indicators.shape[1]]
            return f"The {own.part.title}'s term {term!r}"
    return None


def check_covariances(
    design: Design, d_mask: Array, skewed: bool, structure: Correlation | None = None
) -> None:
    """Check each factor's effects, and the scale model; ``d_mask`` is the groups'."""
    rows = design.require_rows()
    names = ["Intercept" if name == design.unit else name for name in design.z_names]
    terms = design.z_names
    if design.formulas is not None:
        own = zip(term_names(design.formulas.random), terms, strict=True)
        terms = [name if term == "Intercept" else term for term, name in own]
    _check_effects(rows.Z, rows.group, d_mask, (names, terms), "random effects")
    if design.strata is not None and len(design.strata) > 1:
        for code, label in enumerate(design.strata):
            at, what = rows.stratum == code, f"random effects in stratum {few([label])}"
            _check_effects(rows.Z[at], rows.group[at], d_mask, (names, terms), what)
    for factor, outer in zip(design.outer, rows.outer, strict=True):
        labels = factor.names, term_names(factor.infos) or factor.names
        what = f"random effects of {factor.name}"
        _check_effects(outer.Z, outer.code, factor.mask, labels, what)
    _check_visits(design, skewed)
    warn_of_fixed_groups(design, structure)


def redundant_effects(design: Design, d_mask: Array) -> tuple[int, ...]:
    """Return the places of independent effects whose columns the earlier ones span.

    Such an effect can have its own variance, but the others already give it every
    skewness that it could have.
    """
    if d_mask.all():
        return ()
    kept = dependencies(factorise(design.require_rows().Z))[0]
    return tuple(np.flatnonzero(~kept).tolist())


def _check_effects(
    Z: Array, code: Array, mask: Array, labels: tuple[list[str], list[str]], what: str
) -> None:
    """Refuse collinear effects, unless they are independent and can be told apart."""
    names, terms = labels
    upper = factorise(Z)
    collinear = first_dependent(upper) is not None
    if collinear:
        blocks = np.unique(mask, axis=0) if mask.any() else [np.ones(len(mask), bool)]
        for block in blocks:
            check_rank(Z[:, block], [terms[j] for j in np.flatnonzero(block)], what)
    if len(mask) < 2 or not len(lost := _undetermined(Z, code, mask, upper)):
        return
    if collinear:
        check_rank(Z, terms, what)
    entries = [
        f"the variance of {names[i]!r}"
        if i == j
        else f"the covariance of {names[j]!r} and {names[i]!r}"
        for i, j in lost[:4]
    ]
    warn(
        f"The covariance of the {what} cannot be identified: the data do not determine "
        f"{', '.join(entries)}{' and more' * (len(lost) > 4)}, so the reported values "
        "mean nothing. The fixed effects' estimates do not depend on them. This "
        "happens when an effect's covariate does not vary within groups. Drop that "
        "effect, or give each of its levels an independent one, with "
        "re_formula='0 + C(f)' and re_cov='diag'."
    )


def _undetermined(Z: Array, code: Array, mask: Array, upper: Array) -> Array:
    """Return the entries (row, column) of D that can change while no Z D Z' does."""
    largest = np.flatnonzero(code == np.bincount(code).argmax())
    if not mask.any() or first_dependent(factorise(Z[largest])) is None:
        return np.zeros((0, 2), int)
    # Orthogonal columns keep the digits of a covariate that is far from 0. Each block
    # of correlated effects is turned by itself, so that the zeros of D stay in place.
    turn = np.zeros(mask.shape)
    for block in np.unique(mask, axis=0):
        turn[np.ix_(block, block)] = upper_inverse(factorise(upper[:, block]))
    Z, (i, j), q = Z @ turn, np.nonzero(np.tril(mask)), len(mask)
    grams = np.array([np.bincount(code, a * b) for a in Z.T for b in Z.T])
    products = (grams @ grams.T).reshape(q, q, q, q)
    i, j, k, m = i[:, None], j[:, None], i, j
    information = products[i, k, j, m] + products[i, m, j, k]
    size = np.sqrt(np.diag(information))
    size[size < _NO_INFORMATION * size.max()] = size.max()
    values, axes = np.linalg.eigh(information / size / size[:, None])
    changes = np.zeros((np.count_nonzero(values < _NO_INFORMATION), q, q))
    changes[:, k, m] = (axes[:, values < _NO_INFORMATION] / size[:, None]).T
    turn *= np.linalg.norm(upper, axis=0)[:, None]
    changes = np.abs(turn @ (changes + changes.transpose(0, 2, 1)) @ turn.T)
    moved = changes > 1e-6 * changes.max(axis=(1, 2), keepdims=True)
    return np.argwhere(np.tril(moved.any(axis=0)))


def _check_visits(design: Design, skewed: bool) -> None:
    """Refuse a scale model that repeats the variances of ``Unstructured()``.

    It also scales skewed effects and variance components, and so is identified if the
    model has any that the visits do not already have their own of.
    """
    rows = design.require_rows()
    if design.visits is None or rows.time is None or design.components:
        return
    if skewed and rows.Z.shape[1] < len(design.visits):
        return
    code = rows.stratum_codes * len(design.visits) + rows.time.astype(int)
    if repeated := repeated_scale(design, rows, code):
        raise ValueError(
            f"{repeated} cannot be identified, because with "
            "Unstructured() the visits already have their own variances. Drop that "
            "term."
        )


def check_identified(packed: PackedData, structured: bool) -> None:
    """Refuse parameters that can change together while no covariance does.

    A design may leave only a level's own error variance tied to its random effect, as
    when each subject has one treatment once and the other twice. Such a model is the
    FDA's for bioequivalence, and gets a warning.
    """
    layout = packed.layout
    with np.errstate(all="ignore"):
        marked = confounded(packed)
    if not len(tied := np.array(layout.names, object)[marked]):
        return
    errors = layout.errors
    stages = filter(None, [errors.correlation, errors.components])
    others = {name for stage in stages for name in stage.names} & set(tied)
    by_level = errors.scales is not None or layout.error_factors
    if by_level and marked[layout.marked("D")].any() and not others:
        warn(
            f"The data cannot determine {few(tied, 8)} separately, but only the total "
            "variance that they give a row. Their reported values mean nothing, and "
            "nor do the predicted random effects. The fixed effects and their tests "
            "depend only on the total."
        )
        return
    simpler = "a random effect or variance component, or use a simpler error structure"
    advice = f"Drop {simpler if structured else 'a term of re_formula'}."
    raise ValueError(
        f"The model cannot be identified: the data cannot determine {few(tied, 8)} "
        f"separately, so they cannot be told apart. {advice}"
    )


def check_strata(packed: PackedData) -> None:
    """Refuse, by name, a stratum that is too small for its parameters."""
    # The other strata may inform the shared parts, so only β is kept of them.
    layout = packed.layout.within
    layout = layout.without(part for part in layout.parts[1:] if part.shared)
    own = layout.size - layout.p
    # Only differences between groups show the distribution of the random effects.
    between = layout.effects.size + layout.skewness.size + (layout.nu is None)
    least = max(between + 1, 3) if between else 1
    serial = layout.errors.correlation
    way_out = "Merge it with another level, or fit a simpler model."
    for stratum, name in enumerate(packed.layout.strata):
        alone = replace(packed.in_stratum(stratum), layout=layout)
        if serial is not None and serial.by_visit:
            least = max(least, len(np.unique(np.asarray(alone.rows.time))) + 1)
        if alone.n_groups < least or alone.n_rows <= own + 1:
            raise ValueError(
                f"The stratum {name} is too small to estimate its own {own} "
                f"parameter(s). It has {alone.n_groups} group(s) and {alone.n_rows} "
                f"row(s), and needs at least {least} and {own + 2}. {way_out}"
            )
        with np.errstate(all="ignore"):
            tied = np.array(layout.names, object)[confounded(alone)]
        if len(tied):
            raise ValueError(
                f"The rows of the stratum {name} cannot determine its own "
                f"{few(tied, 8)}. {way_out}"
            )
