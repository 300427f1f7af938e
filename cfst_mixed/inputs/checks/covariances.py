"""Covariances of random effects, and scale models, that the data cannot determine.

These checks need to know which entries of a covariance are free, so they run once the
model's keywords have been read.
"""

from __future__ import annotations

import numpy as np

from ...caller import warn
from ...core.numerics.linalg import Array, upper_inverse
from ...core.parts.errors.correlation import Correlation
from ..aliased.dependence import dependencies, factorise, first_dependent
from ..columns import few
from ..design import Design, term_names
from .rank import check_rank
from .repeats import repeated_scale, warn_of_fixed_groups

# An eigenvalue below this is 0, in information that was scaled to a diagonal of 1.
_NO_INFORMATION = 1e-12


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
            own_rows, what = rows.stratum == code, f"stratum {few([label])}"
            Z, group = rows.Z[own_rows], rows.group[own_rows]
            _check_effects(
                Z, group, d_mask, (names, terms), f"random effects in {what}"
            )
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
    stratum = 0 if rows.stratum is None else rows.stratum
    code = stratum * len(design.visits) + rows.time.astype(int)
    if repeated := repeated_scale(design, rows, code):
        raise ValueError(
            f"The scale model's term {repeated!r} cannot be identified, because with "
            "Unstructured() the visits already have their own variances. Drop that "
            "term."
        )
