"""Whether one model lies inside another, and whether it lies on the edge."""

from __future__ import annotations

import numpy as np

from ..core.correlation import AR, CAR1, DEC, Exchangeable
from ..core.families import NORMAL_DF
from ..core.linalg import Array, triangle
from ..core.problem import Problem


def same_design(a: Problem, b: Problem) -> bool:
    """Whether two models differ only in D's zeros, Δ and ν."""
    alike = all(
        np.array_equal(getattr(a.rows, n), getattr(b.rows, n)) for n in ("X", "Z", "V")
    )
    ours, theirs = a.layout.errors, b.layout.errors
    return (
        alike and ours.names == theirs.names and ours.correlation == theirs.correlation
    )


def _spans(big: Array, small: Array) -> bool:
    upper = triangle(np.hstack([big, small]))[:, big.shape[1] :]
    left = np.linalg.norm(upper[big.shape[1] :], axis=0)
    return bool((left <= 1e-8 * np.linalg.norm(upper, axis=0)).all())


def _refines(fine: Array | None, coarse: Array | None) -> bool:
    """Whether rows that share a level of ``fine`` share one of ``coarse``."""
    if coarse is None or fine is None:
        return coarse is None or not coarse.any()
    return len(np.unique(fine * (coarse.max() + 1) + coarse)) == len(np.unique(fine))


def _require(holds: bool, what: str) -> None:
    if not holds:
        raise ValueError(
            f"restricted is not nested in this model: {what}. Call the method on the "
            "larger model, or use cfst_mixed.compare for models that are not nested."
        )


def irregularities(larger: Problem, smaller: Problem) -> list[str]:
    """Say why the likelihood ratio is not chi-squared; refuse what is not nested."""
    a, b, big, small = larger.rows, smaller.rows, larger.layout, smaller.layout
    _require(np.allclose(a.y, b.y, rtol=1e-13, atol=0), "its rows are in another order")
    _require(
        _refines(a.group, b.group) and _refines(b.group, a.group), "its groups differ"
    )
    _require(np.array_equal(a.weights, b.weights), "its weights differ")  # type: ignore[arg-type]
    _require(_spans(a.X, b.X), "it has other fixed effects")
    _require(_spans(a.Z, b.Z), "it has other random effects")
    _require(big.nu is None or big.nu == small.nu, "its nu is not this model's")
    _require(_refines(a.level, b.level), "it has other var_groups")
    if np.array_equal(a.Z, b.Z):
        _require(big.holds_skew(small.skew_mask) is not None, "it has other skewness")
        _require(
            bool((big.d_mask >= small.d_mask).all()), "its D has more free entries"
        )
    else:
        _require(small.r <= big.r, "it has more skewness")
    labels = [
        set(e.components.labels if e.components else ())
        for e in (big.errors, small.errors)
    ]
    _require(labels[0] >= labels[1], "it has other variance components")
    found = {
        "the information about the extra columns of Delta is singular": small.r < big.r,
        "nu = inf is on the boundary": big.nu is None and small.nu == NORMAL_DF,
        "a variance of 0 is on the boundary": small.q < big.q or labels[0] > labels[1],
        "the restricted correlation is on the boundary": _on_edge(larger, smaller),
    }
    return [reason for reason, holds in found.items() if holds]


def _on_edge(larger: Problem, smaller: Problem) -> bool:
    big, small = larger.layout.errors.correlation, smaller.layout.errors.correlation
    if small is None:
        return big is not None and not big.signed
    _require(big is not None, "it has a correlation")
    same_time = np.array_equal(larger.rows.time, smaller.rows.time)  # type: ignore[arg-type]
    _require(same_time or not small.uses_time, "its times differ")
    # A positive AR(1) is CAR1 at whole times.
    first_order = isinstance(small, CAR1) or small == AR(1)
    inside = (
        big == small
        or (
            isinstance(big, AR)
            and len(big.names) > len(small.names)
            and (first_order or isinstance(small, AR))
        )
        or (isinstance(big, DEC) and (first_order or isinstance(small, Exchangeable)))
    )
    _require(inside, f"{small!r} is no special case of {big!r}")
    return big != small and isinstance(small, Exchangeable)
