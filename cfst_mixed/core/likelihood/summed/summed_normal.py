"""The likelihood that is computed from the sums, and its maximum by Newton's method.

That method needs Γ to be itself a free covariance matrix, as it is with independent
errors and in the MMRM. It keeps β and σ² at their best.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.linalg import LinAlgError

from ...numerics.linalg import Array, flip, mm, mv, symmetric_root, transpose
from ...parts.errors.structure import Correlation
from ...parts.errors.unstructured import Unstructured
from ...parts.parameters import Parameters
from ..base import Evaluation, Likelihood, Rough
from ..normal import Normal
from ..packed import PackedData
from .sums import Expansion, Strata, Sums, Terms, first_order, of_beta
from .visits import VisitSums

_ENTRIES_AT_ONCE = 30_000  # of an array, so that it stays in the cache
_KNOWN = ("beta", "sigma2", "D", "errors")  # the parts that Γ and σ² can stand for

# With missed visits, the MMRM can have several maxima or none. It is left to the search
# if its likelihood curves upward on the way, as it can with outliers, or if some pair
# of visits has fewer groups than this for each visit.
_GROUPS_A_VISIT = 3
_Point = tuple[Array, Array, Expansion]  # β, σ², and the expansion there


class _Points:
    """Parameters, with the Γ that they give in each stratum."""

    def __init__(self, strata: list[Sums], params: Parameters) -> None:
        self.params = params
        pairs = zip(strata, params.by_stratum, strict=True)
        self.strata = [(sums, own, *sums.covariance(own)) for sums, own in pairs]

    @property
    def vectors(self) -> Array:
        """The points in the order of `Expansion`."""
        pieces = [self.params.beta]
        for sums, own, gamma, _ in self.strata:
            pieces += [np.log(own.sigma2)[:, None], sums.entries.free(gamma)]
        return np.concatenate(pieces, axis=1)

    def terms(self, left_out: Array | None = None, by_group: bool = False) -> Strata:
        out = []
        for sums, own, gamma, _ in self.strata:
            factor = sums.factor(own, gamma)
            terms = Terms(sums, factor) if by_group else sums.terms(factor, left_out)
            out.append((terms, own.sigma2))
        return out

    def evaluation(self, whole: SummedNormal, value: Array, on: Array) -> Evaluation:
        """Add the constant, and turn gradients in the `vectors` into scores."""
        layout, start = whole.packed.layout, whole.packed.layout.p
        score = np.zeros((len(value), layout.size))
        score[:, :start] = on[:, :start]
        for stratum, (sums, own, _, pullback) in enumerate(self.strata):
            at = on[:, start : (start := start + 1 + sums.entries.size)]
            on_gamma = sums.entries.full(at[:, 1:] / sums.entries.both_sides)
            on_D = sums.Z.T @ on_gamma @ sums.Z / own.sigma2[:, None, None]
            by_key = {
                "sigma2": (at[:, 0] - (on_D * own.D).sum(axis=(1, 2)))[None],
                "D": (layout.effects.free(on_D) * layout.effects.both_sides).T,
                "errors": pullback(on_gamma).T,
            }
            score[:, layout.p :] += layout.stacked(by_key, stratum).T
        value = value + whole.constants.sum()
        return Evaluation(value, score, np.zeros((len(value), 0, 0)))


class SummedNormal(Normal):
    """Independent errors, or the package's own structures on a common schedule.

    `Normal` takes over if the data have no such schedule, and wherever the sums raise
    LinAlgError, as they do at a nearly singular covariance.
    """

    @classmethod
    def suits(cls, packed: PackedData) -> bool:
        errors, serial = packed.layout.errors, packed.layout.errors.correlation
        return (
            super().suits(packed)
            and all(part.key in _KNOWN for part in packed.layout.parts if part.size)
            and set(errors.stages) <= {"correlation", "scales"}
            and (serial is None or type(serial) in Correlation.kinds.values())
        )

    def _reduced(self, kind: type[Sums]) -> list[Sums]:
        packed, strata = self.packed, range(len(self.packed.layout.places))
        blocks = [[b for b in packed.blocks if b.stratum == s] for s in strata]
        found = [sums for own in blocks if own and (sums := kind.of(packed, own))]
        return found if len(found) == len(strata) else []

    @cached_property
    def _by_visits(self) -> list[Sums]:
        return self._reduced(VisitSums)

    @cached_property
    def strata(self) -> list[Sums]:
        """Each stratum's sums; empty if the data cannot be reduced."""
        structured = self.packed.layout.errors.size
        return self._by_visits if structured else self._reduced(Sums)

    @cached_property
    def constants(self) -> Array:
        """The part of each group's log-likelihood that has no parameter."""
        packed = self.packed
        out = -packed.rows.sizes * np.log(np.sqrt(2 * np.pi) * packed.rescaling.scale)
        for block in packed.blocks if packed.rows.weights is not None else ():
            out[block.groups] += block.log_jacobian
        return out

    @staticmethod
    def _pieces(
        strata: list[Sums], params: Parameters, columns: int
    ) -> Iterator[tuple[slice, _Points]]:
        """Divide a batch, given the number of columns of A that are worked on."""
        memory = sum(sums.memory(columns) for sums in strata)
        step = max(_ENTRIES_AT_ONCE // max(memory, 1), 1)
        for at in (slice(j, j + step) for j in range(0, len(params), step)):
            yield at, _Points(strata, params if step >= len(params) else params[at])

    def beta_information(self, params: Parameters) -> Array:
        p = self.packed.layout.p
        if known := self._known(params):
            return known.expansion.information[None, :p, :p]
        with suppress(LinAlgError):
            if self.strata and len(params) == 1:
                return of_beta(_Points(self.strata, params).terms(by_group=True))
            if self.strata:
                pieces = self._pieces(self.strata, params, p)
                return np.concatenate([of_beta(own.terms()) for _, own in pieces])
        return super().beta_information(params)

    def values(self, params: Parameters) -> Array:
        return self.evaluate(params).value if self.strata else super().values(params)

    def evaluate(
        self,
        params: Parameters,
        rough: bool = False,
        products: bool = False,
        weights: Array | None = None,
    ) -> Evaluation:
        packed, left_out = self.packed, _left_out(weights)
        with suppress(LinAlgError):
            if not products and (weights is None or left_out is not None):
                strata = self.strata if weights is None else self._by_visits
                found, columns = [], 1 + packed.reml * packed.layout.p
                for at, own in self._pieces(strata, params, columns) if strata else ():
                    terms = own.terms(None if left_out is None else left_out[at])
                    value, gradient, _ = first_order(packed, own.params.beta, terms)
                    if left_out is not None:
                        value -= self.constants[left_out[at]]
                    found.append(own.evaluation(self, value, gradient))
                if len(found) == 1:
                    return found[0]
                if found:
                    return Evaluation(*map(np.concatenate, zip(*found, strict=True)))
        return super().evaluate(params, rough, products, weights)

    def near(self, params: Parameters) -> Likelihood:
        packed, layout = self.packed, self.packed.layout
        if known := self._known(params):
            return known
        # With fewer parameters than visits, differences of the score cost less.
        count = layout.within.size - layout.p
        with suppress(LinAlgError):
            if self.strata and all(0 < len(sums.Z) <= count for sums in self.strata):
                terms = _Points(self.strata, params).terms(by_group=True)
                expansion = Expansion.at(packed, params.beta, terms)
                return _Expanded(packed, self, params, expansion)
        return self

    def _known(self, params: Parameters) -> _Expanded | None:
        """Return the expansion that Newton's method left, if it is at this point."""
        if (found := vars(self).get("_maximum")) is None or len(params) > 1:
            return None
        one, other = (
            np.concatenate([a.beta, np.log([a.sigma2]), a.psi, a.D / a.sigma2], None)
            for a in (params, found[0])
        )
        same = np.abs(one - other).max() < 1e-11
        return _Expanded(self.packed, self, *found) if same else None

    def starts(self, rough: Rough) -> Parameters | None:
        return self._maximum[0] if self._maximum else super().starts(rough)

    @property
    def solved(self) -> bool:
        return self._maximum is not None

    @cached_property
    def _maximum(self) -> tuple[Parameters, Expansion] | None:
        with suppress(LinAlgError), np.errstate(all="ignore"):
            if len(self.strata) == 1:
                return newton_maximum(self.packed, self.strata[0])
        return None


def _left_out(weights: Array | None) -> Array | None:
    """Return the one group that each point leaves out, if the weights say just that."""
    if weights is None:
        return None
    others = np.arange(weights.shape[1]) != weights.argmin(axis=1)[:, None]
    return weights.argmin(axis=1) if (weights == others).all() else None


@dataclass(frozen=True, eq=False)
class _Expanded(Normal):
    """An `Expansion` as a likelihood, whose evaluations do not touch the data."""

    whole: SummedNormal
    centre: Parameters
    expansion: Expansion

    @cached_property
    def _origin(self) -> Array:
        return _Points(self.whole.strata, self.centre).vectors

    def beta_curvature(self, params: Parameters) -> None:
        return None  # differences cost less

    def beta_information(self, params: Parameters) -> Array:
        (*_, information, slopes), p = self.expansion, self.packed.layout.p
        if slopes is None:
            return self.whole.beta_information(params)
        steps = _Points(self.whole.strata, params).vectors - self._origin
        return information[:p, :p] - np.tensordot(steps[:, p:], slopes, 1)

    def evaluate(self, params: Parameters, *_: object) -> Evaluation:  # type: ignore[override]
        own, points = self.expansion, _Points(self.whole.strata, params)
        steps = points.vectors - self._origin
        gradient = own.gradient - steps @ own.information
        value = own.value + (steps * (own.gradient + gradient)).sum(axis=1) / 2
        return points.evaluation(self.whole, value, gradient)


def newton_maximum(
    packed: PackedData, sums: Sums
) -> tuple[Parameters, Expansion] | None:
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
