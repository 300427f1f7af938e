"""Whether fits have likelihoods of the same data, and on which scale."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..core.numerics.linalg import Array, triangle
from ..fitted.estimates import Estimates
from ..fitted.transformation import FUNCTIONS, Transformation, find_transformation

# The models of statsmodels whose likelihoods and parameters are counted as ours are.
_FOREIGN = ("MixedLM", "OLS", "WLS")
# What a column that the caller transformed beforehand is recognised as.
_USUAL = [Transformation("identity", ""), *FUNCTIONS.values()]


def check_comparable(fits: Mapping[Any, Any], transformed: bool = False) -> None:
    """Refuse fits whose likelihoods are not of the same data.

    With ``transformed``, the responses may be known transformations of one another.
    """
    for name, fit in fits.items():
        check_kind(name, fit)
    (first, own), *others = fits.items()
    y, sides = _sorted_response(own)
    on_one_scale = transformed and common_scale(fits) is not None
    for name, fit in others:
        other, other_sides = _sorted_response(fit)
        if len(y) != len(other):
            raise ValueError(
                f"{first!r} and {name!r} are fits to different rows ({len(y)} and "
                f"{len(other)} rows). Drop the rows with missing values first."
            )
        if not (on_one_scale or _equal(y, other)):
            raise ValueError(
                f"{first!r} and {name!r} are fits to different rows (the responses "
                "differ). Drop the rows with missing values first, and use one "
                "response. Only cfst_mixed.compare also accepts its logarithm or "
                "square root."
            )
        if not np.array_equal(sides, other_sides):
            raise ValueError(
                f"{first!r} and {name!r} censor different rows, so one likelihood has "
                "probabilities where the other has densities. Give both the same "
                "limits."
            )
        if on_one_scale and getattr(fit, "reml", False):
            raise ValueError(
                f"{name!r} was fitted by REML, whose likelihood cannot be carried from "
                "one scale of the response to another. Refit with reml=False."
            )
        _check_method(first, own, name, fit)


def check_kind(name: Any, fit: Any) -> None:
    """Refuse what is no maximum-likelihood fit with its data."""
    if not hasattr(fit, "llf"):
        raise ValueError(
            f"{name!r} is a {type(fit).__name__}, not a fitted result. Call fit()."
        )
    if not isinstance(fit, Estimates) and label_of(fit) not in _FOREIGN:
        raise ValueError(
            f"{name!r} is a fit of {label_of(fit)}. Only fits of this package, "
            f"{', '.join(_FOREIGN)} can be compared."
        )
    if _penalised(fit):
        raise ValueError(
            f"{name!r} is a penalised fit, so it is not at the maximum of its "
            "likelihood. Refit it without the penalty."
        )
    if fit.model.endog is None:
        raise ValueError(
            f"{name!r} has had its data removed, so its rows cannot be checked."
        )


def _response(fit: Any) -> tuple[Array, Array]:
    """Return the response as the likelihood sees it, and each row's censored side."""
    if not isinstance(fit, Estimates):
        y = np.asarray(fit.model.endog, float)
        return y, np.zeros(len(y))
    rows = fit._fitted.design.require_rows()
    return rows.response, rows.censored


def _sorted_response(fit: Any) -> tuple[Array, Array]:
    y, sides = _response(fit)
    order = np.lexsort((sides, y))
    return y[order], sides[order]


def _equal(a: Array, b: Array) -> bool:
    return len(a) == len(b) and bool(np.allclose(a, b, rtol=1e-13, atol=0))


def common_scale(fits: Mapping[Any, Any]) -> list[Transformation] | None:
    """Return the transformations that give each fit's response from one variable.

    The result is None if the responses are equal already, or if there is no such
    variable. A transformation that a formula writes is tried first.
    """
    responses = [_sorted_response(fit)[0] for fit in fits.values()]
    if all(_equal(responses[0], y) for y in responses):
        return None
    if any(len(y) != len(responses[0]) for y in responses):
        return None
    written = [
        (isinstance(fit, Estimates) and find_transformation(fit._fitted.design))
        or Transformation("identity", str(fit.model.endog_names))
        for fit in fits.values()
    ]
    for own, response in zip(written, responses, strict=True):
        y = own.inverse(response)
        found = [
            next((t for t in (known, *_USUAL) if _gives(t, y, z)), None)
            for known, z in zip(written, responses, strict=True)
        ]
        if all(found):
            return [replace(t, response=own.response) for t in found if t]
    return None


def _gives(transformation: Transformation, y: Array, z: Array) -> bool:
    """Whether z is this transformation of y, to the rounding of single precision."""
    return bool(np.allclose(transformation.apply(y), z, 1e-6, 1e-7 * np.ptp(z)))


def jacobian_terms(name: Any, fit: Any, transformation: Transformation) -> Array:
    """Return what each row adds to the log-likelihood on the untransformed scale."""
    z, sides = _response(fit)
    terms = np.where(sides == 0, transformation.log_jacobian(z), 0.0)
    if not np.isfinite(terms).all():
        raise ValueError(
            f"{name!r} takes the square root of {np.sum(~np.isfinite(terms))} zeros, "
            "where its density on the scale of the response is infinite, so it cannot "
            "be compared. Add a constant, as in np.sqrt(y + 0.5)."
        )
    return terms


def _penalised(fit: Any) -> bool:
    model = fit.model
    if label_of(fit) == "MixedLM":
        # fit_regularized leaves out the attribute that fit sets last.
        penalties = (fit.cov_pen, getattr(model, "fe_pen", None))
        return any(a is not None for a in penalties) or not hasattr(fit, "freepat")
    return bool(getattr(fit, "regularized", False))


def _check_method(first: Any, a: Any, name: Any, b: Any) -> None:
    """Refuse REML beside ML, and beside REML with other fixed effects."""
    reml = [bool(getattr(fit, "reml", False)) for fit in (a, b)]
    if reml[0] != reml[1]:
        raise ValueError(
            f"{(name, first)[reml[0]]!r} was fitted by REML, whose likelihood cannot "
            "be compared with that of a fit by ML. Refit it with "
            "mixedlm(..., family='normal').fit(reml=False)."
        )
    if reml[0] and a is not b and not _same_mean(a.model, b.model):
        raise ValueError(
            f"{first!r} and {name!r} were fitted by REML with different fixed effects, "
            "or another coding of them, so their likelihoods cannot be compared. Refit "
            "both with reml=False."
        )


def _same_mean(a: Any, b: Any) -> bool:
    """Whether two X have one span and one volume, whatever the order of the rows."""
    if a.exog.shape != b.exog.shape:
        return False
    uppers = [triangle(np.column_stack([m.exog, m.endog])) for m in (a, b)]
    # The last entry is what X leaves of y, which tells one span from another.
    sizes = [(np.log(np.diag(R)[:-1]).sum(), np.log(R[-1, -1])) for R in uppers]
    return bool(np.allclose(sizes[0], sizes[1], rtol=0, atol=1e-9))


def label_of(fit: Any) -> str:
    """Name a fit by its family and the options that set it apart."""
    if not isinstance(fit, Estimates):
        return type(fit.model).__name__
    spec = fit._fitted.spec
    more = [repr(spec.cov_struct)] * (spec.cov_struct is not None)
    more += [f"tails by {spec.error_tails}"] * (spec.error_tails != "shared")
    more += ["skewed errors"] * spec.error_skew
    more += ["strata"] * (fit._fitted.design.strata is not None)
    return ", ".join([spec.label, *more])
