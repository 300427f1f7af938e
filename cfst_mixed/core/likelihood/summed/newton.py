"""The maximum by Newton's method, where Γ is itself a free covariance matrix.

That is so with independent errors, and in the MMRM. β and σ² are kept at their best.
"""

from __future__ import annotations

import numpy as np

from ...numerics.linalg import Array, flip, mm, mv, symmetric_root, transpose
from ...parts.errors.unstructured import Unstructured
from ...parts.parameters import Parameters
from ..packed import PackedData
from .expansion import Expansion
from .sums import Sums, Terms

# With missed visits, the MMRM can have several maxima or none. It is left to the search
# if its likelihood curves upward on the way, as it can with outliers, or if some pair
# of visits has fewer groups than this for each visit.
_GROUPS_A_VISIT = 3
_Point = tuple[Array, Array, Expansion]  # β, σ², and the expansion there


def maximum(packed: PackedData, sums: Sums) -> tuple[Parameters, Expansion] | None:
    """Return the maximum; None if the model is another, or that is in doubt."""
    layout, serial, found = packed.layout, packed.layout.errors.correlation, None
    if not isinstance(serial, Unstructured):
        if layout.effects.size and not layout.errors.size:
            noise = packed.n_groups / packed.n_rows
            found = _climb(packed, sums, _first(packed, sums), noise)
    elif layout.size - layout.p == sums.entries.size == np.tri(len(serial.base)).sum():
        seen = sums.T.sum(axis=0)
        if (seen * sums.count @ seen.T).min() >= _GROUPS_A_VISIT * len(seen):
            found = _climb(packed, sums, serial.base, 0.0)
    if found is None:
        return None
    root, (beta, sigma2, expansion) = found
    params = layout.starts().set(beta=beta, sigma2=sigma2)
    if not isinstance(serial, Unstructured):
        return params.set(root=root[None] * np.sqrt(sigma2)), expansion
    psi = serial.working(serial.of_matrices((root @ root.T)[None]))
    return params.set(psi=psi), expansion


def _first(packed: PackedData, sums: Sums) -> Array:
    """Return a root of D / σ², from one step of EM that starts at a wide D."""
    R, mask = sums.T, sums.entries.mask
    spare = packed.n_rows - packed.reml * packed.layout.p
    spare -= int(np.count_nonzero(np.einsum("iig->ig", R)))
    noise = sums.within[-1, -1] ** 2 / spare if spare > 0 else 0.1
    wide = max(1 / noise, 1.0) if noise > 0 else 1.0
    C_inverse = sums.factor_of_root(np.sqrt(wide) * np.eye(len(R)))[0][:, :, 0]
    b = wide * mv(transpose(mm(C_inverse, R)), mv(C_inverse, sums.columns[:, -1]))
    spread = np.clip(b, -5, 5)
    guess = spread @ spread.T / (packed.n_groups * max(noise, 1e-30)) * 0.7
    guess += 0.05 * packed.n_groups / packed.n_rows * np.eye(len(R))
    return symmetric_root(guess * mask) * mask


def _profiled(packed: PackedData, sums: Sums, root: Array) -> _Point:
    """Expand the likelihood at Γ = root root', with the best β and σ²."""
    terms, p = Terms(sums, sums.factor_of_root(root)), packed.layout.p
    lower = np.linalg.cholesky(terms.gram[0])
    beta = np.linalg.solve(lower[:p, :p].T, lower[p, :p])[None]
    sigma2 = lower[p, p:] ** 2 / (packed.n_rows - packed.reml * p)
    return beta, sigma2, Expansion.at(packed, beta, [(terms, sigma2)])


def _climb(
    packed: PackedData, sums: Sums, root: Array, noise: float
) -> tuple[Array, _Point] | None:
    """Step in S, where Γ = C S² C', so that a singular Γ is an ordinary point.

    ``noise`` is the variance that the errors add to a group's own estimate of an
    effect. It is 0 if Γ includes the errors. σ² then only repeats the scale of Γ, and
    the steps are in log S, since Γ cannot be singular.
    """
    entries, p, identity = sums.entries, packed.layout.p, np.eye(len(root))
    point, best, own = _profiled(packed, sums, root), slice(p + (noise > 0)), p + 1
    for _ in range(40):
        value, gradient, information, _slopes = point[2]
        if not np.isfinite(value):
            break
        gradient, links = gradient[own:], information[best, own:]
        lost = links.T @ np.linalg.solve(information[best, best], links)
        C, S = root, identity
        if noise:
            axes, sd, _ = np.linalg.svd(root)
            wide = np.sqrt(sd * sd + noise)
            C, S = axes * wide @ axes.T, axes * (sd / wide) @ axes.T
        moves = C @ entries.basis
        slopes = entries.free((half := moves @ (C @ S).T) + flip(half))
        bent = entries.full(gradient / entries.both_sides) @ moves
        bend = bent.reshape(len(moves), -1) @ moves.reshape(len(moves), -1).T
        curvature = slopes @ (information[own:, own:] - lost) @ slopes.T
        sizes, axes = np.linalg.eigh(curvature - (2 if noise else 4) * bend)
        if not (noise or sizes[0] > 0):
            break
        along = slopes @ gradient @ axes
        step = along / np.maximum(np.abs(sizes), 5e-7)
        if (gain := step @ along / 2) < 3e-12:
            return root, point
        move = entries.full(axes @ step * min(1, 0.7 / np.abs(step).max()))
        for _ in range(12):
            if noise:
                root = C @ (S + move) * entries.mask
            else:
                root = C @ (S + move + move @ move / 2)
                root /= np.sqrt(root[0] @ root[0])  # σ² is the first visit's variance
            point = _profiled(packed, sums, root)
            if point[2].value > value - 1e-12 * (abs(value) + packed.n_rows):
                break
            move /= 3
        else:
            break
        if gain < 2.5e-7 and sizes[0] > 5e-4:
            return root, point  # the step has squared the error
    return None
