"""The uncertainty of a quantity that depends on the shape as well as on β.

The delta method runs in the optimiser's coordinates, where the information is valid on
the boundary too. The error is split in two. The part that goes with the error of β is
written as a combination of β, so that it can take the covariance and the degrees of
freedom that the fit's tables use. The rest is independent of it.

At a limit, such as a singular D or an infinite ν, the derivative is 0 although the
truth may lie off the limit. There the profile likelihood says how far off it may lie.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from ..estimation.boundary import Boundary
from ..estimation.information import STEP, LocalQuadratic, quadratic_at
from ..estimation.quasi_newton import Runs, climb
from ..likelihood.packed import PackedData
from ..numerics.linalg import Array
from ..parts.parameters import Parameters

_FALL = chdtri(1, 0.05) / 2  # of the log-likelihood, at a 95% interval's end
_FARTHEST = 1.2  # from a limit, in coordinates whose whole range is about π / 2
_ROUNDS = 4  # of the search for that end, each with a few steps along the profile


@dataclass(frozen=True, eq=False)
class ShapeUncertainty:
    """Parameters near the estimates, and what turns changes there into errors."""

    points: Parameters  # in the caller's units
    from_beta: Array  # (p, columns): the weights of derivatives in the caller's β
    from_changes: Array  # (points, columns): and of the changes at the points
    influence: Array  # (groups, columns): each group's share of the errors, if known

    @classmethod
    def of(
        cls, packed: PackedData, params: Parameters, sandwich: bool
    ) -> ShapeUncertainty:
        """Measure the likelihood around estimates in inner units.

        With ``sandwich``, the covariance is raised to the sandwich estimate in the
        directions where that is the larger.
        """
        quadratic = quadratic_at(packed, params)
        reparam, x, p = quadratic.reparam, quadratic.x, packed.layout.p
        moves = STEP * np.eye(len(x))
        ahead, behind = (reparam.parameters(x + s * moves).beta for s in (1, -1))
        slopes = (ahead - behind) / (2 * STEP)  # of the inner β, (coordinates, p)
        least = np.maximum(np.abs(quadratic.curvatures), 10 * quadratic.flat)
        root = quadratic.axes / np.sqrt(least)
        influence = np.zeros((0, len(x)))
        if sandwich:
            scores = np.nan_to_num(quadratic.unit_gradients) @ root
            influence = scores @ root.T
            ratios, axes = np.linalg.eigh(scores.T @ scores)
            root = root @ axes * np.sqrt(np.maximum(ratios, 1))
        # Turn the root of the covariance so that only its first p columns move β.
        turn, upper = np.linalg.qr(root.T @ slopes, mode="complete")
        with_beta, rest = np.hsplit(root @ turn, [p])
        to_user = packed.rescaling.scale * packed.rescaling.to_x
        on_inner = np.linalg.solve(upper[:p], with_beta.T)
        with_beta = np.linalg.solve(to_user.T, on_inner).T
        off, shares = _off_limits(quadratic)
        on_rest = influence @ np.linalg.pinv(root @ turn).T[:, p:]
        weights = np.hstack([with_beta, rest, np.zeros((len(x), len(off)))])
        unknown = np.zeros((len(influence), len(off)))  # the share in leaving a limit
        influence = np.hstack([influence @ slopes @ to_user.T, on_rest, unknown])
        central = weights[p:] / (2 * STEP)
        one_sided = np.pad(np.diag(shares), [(0, 0), (len(x), 0)])
        points = reparam.parameters(np.vstack([x + moves[p:], x - moves[p:], off]))
        return cls(
            packed.to_user(points),
            to_user @ slopes[:p].T @ weights[:p],
            np.vstack([central, -central, one_sided]),
            influence,
        )

    def rows(self, on_beta: Array, changes: Array) -> Array:
        """Return the errors of some quantities, one in each row.

        ``on_beta`` holds their derivatives in β, and ``changes`` how far each moves
        from its estimate at each of `points`. The first p columns of the result
        multiply the error of β, and the others independent errors of variance 1.
        """
        return on_beta @ self.from_beta + changes @ self.from_changes

    def skewness(self, rows: Array) -> Array:
        """Return the skewness of those errors, or 0 without the groups' influences."""
        out = np.zeros(len(rows))
        for j, row in enumerate(rows):
            shares = self.influence @ row
            if (size := np.linalg.norm(shares)) > 0:
                out[j] = ((shares / size) ** 3).sum()
        return out


def _away_from_limits(quadratic: LocalQuadratic) -> Array:
    """Return a direction of length 1 for each part that stands at a limit."""
    reparam, x = quadratic.reparam, quadratic.x
    lift = (reparam.lifted(x[None]) - reparam.folded(x[None]))[0]
    fixed, found = Boundary.of(reparam, quadratic.params).fixed, []
    for part, at in reparam.layout.free:
        direction = np.zeros(len(x))
        direction[at] = lift[at]
        if part.size == 1 and fixed[at][0]:
            direction[at] = 1  # the coordinate turns round here, so either way will do
        if (length := np.linalg.norm(direction)) > 1e-6:
            found.append(direction / length)
    return np.reshape(found, (-1, len(x)))


def _off_limits(quadratic: LocalQuadratic) -> tuple[Array, Array]:
    """Follow the profile likelihood away from each limit until it falls by `_FALL`.

    Returns the points reached, and the share of the way that is one standard error.
    """
    away, reparam = _away_from_limits(quadratic), quadratic.reparam
    x = np.tile(quadratic.x, (len(away), 1))
    if not len(away):
        return x, np.zeros(0)
    # With these inverse curvatures, a climb keeps its distance from the limit.
    along = away @ (inverse := quadratic.floored_inverse(1.0))
    variance = (along * away).sum(axis=1)
    across = inverse - along[:, :, None] * along[:, None] / variance[:, None, None]
    distance, wanted = 0.0, np.minimum(np.sqrt(2 * _FALL * variance), _FARTHEST / 3)
    for _ in range(_ROUNDS):
        x, distance = x + away * (wanted - distance)[:, None], wanted
        state = Runs(x, *reparam.evaluate(x)[:2], across.copy())
        climb(lambda at, _: reparam.evaluate(at)[:2], state, 0.01, 8)
        x, fall = state.x, np.maximum(quadratic.value - state.value, 1e-6)
        # The fall grows as the second to the fourth power of the distance.
        growth = np.clip((_FALL / fall) ** (1 / 3), 0.3, 2)
        wanted = np.minimum(distance * growth, _FARTHEST)
    failed = ~np.isfinite(fall)
    x[failed] = quadratic.x
    return x, 1 / np.sqrt(2 * np.maximum(fall, _FALL))
