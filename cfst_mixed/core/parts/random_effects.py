"""The scale matrix of a factor's random effects: D, and those of outer factors."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..data.rescaling import Rescaling
from ..numerics.linalg import Array, flip, masked_power, symmetric_root
from .errors.components import covariance_names
from .parameters import Parameters
from .part import CoordinateScaling, Limit, Loglike, Part, Trials, Values, nearest_first


class Axes(NamedTuple):
    """The map from free coordinates to a scale matrix.

    The matrix is C S² C', where C is fixed and the coordinates are the entries of the
    symmetric S. A singular matrix is then an interior point.
    """

    to_root: Array  # C
    from_root: Array
    roots: Array  # (size, q * q): C S for each coordinate alone
    slopes: Array  # the Jacobian of the free entries is this times the coordinates


@dataclass(frozen=True, eq=False)
class Effects(Part):
    """The free entries of D, by the rows of its lower triangle: the paper's α.

    `Parameters` holds a root of D, so that D may be singular.
    """

    terms: tuple[str, ...]
    mask: Array  # (q, q): the free entries; block diagonal, up to the terms' order
    key, array = "D", "root"
    heading = "D: scale of the random effects"
    has_cm_step = True
    _label = "D"  # in ``on_boundary``

    @cached_property
    def index(self) -> tuple[Array, ...]:
        """Rows and columns of the free entries."""
        return np.nonzero(np.tril(self.mask))

    @cached_property
    def both_sides(self) -> Array:
        """How often each free entry occurs in the matrix: twice if off the diagonal."""
        return np.where(self.index[0] == self.index[1], 1.0, 2.0)

    @cached_property
    def basis(self) -> Array:
        """The derivative of the matrix in each free entry, (size, q, q)."""
        return self.full(np.eye(self.size))

    @property
    def names(self) -> list[str]:
        z = self.terms
        return [f"D[{z[i]},{z[j]}]" for i, j in zip(*self.index, strict=True)]

    @property
    def signed(self) -> Array:
        return self.index[0] != self.index[1]

    @property
    def powers(self) -> Array:
        return np.full(self.size, 2.0)

    def free(self, matrices: Array) -> Array:
        """Return the free entries of (..., q, q) matrices."""
        return matrices[..., self.index[0], self.index[1]]

    def full(self, entries: Array) -> Array:
        """Return the symmetric matrices with these free entries."""
        out = np.zeros((*entries.shape[:-1], *self.mask.shape))
        i, j = self.index
        out[..., i, j] = out[..., j, i] = entries
        return out

    def score(self, on_entries: Array) -> Array:
        """Turn derivatives (q, q, batch, groups) in each entry into the free ones'."""
        return on_entries[self.index] * self.both_sides[:, None, None]

    def pack(self, params: Parameters) -> Array:
        return self.free(params.D)

    def unpack(self, values: Array, before: Values) -> Values:
        D = self.full(values)
        # Through the correlations, since the effects may have very unequal units.
        sd = np.sqrt(np.abs(np.einsum("bii->bi", D)))[:, :, None]
        sd = np.where(sd > 0, sd, 1.0)
        sizes, basis = np.linalg.eigh(D / sd / flip(sd))
        return {
            self.array: sd * basis * np.sqrt(np.abs(sizes))[:, None],
            "sign": np.where(sizes < 0, -1.0, 1.0) if (sizes < 0).any() else None,
        }

    def _columns(self, rescaling: Rescaling) -> tuple[Array, Array]:
        return rescaling.to_z, rescaling.from_z

    def to_user(self, rescaling: Rescaling, params: Parameters) -> Values:
        to_user = rescaling.scale * self._columns(rescaling)[0]
        return {self.array: to_user @ params.get(self.array)}

    def to_inner(self, rescaling: Rescaling, params: Parameters) -> Values:
        to_inner = self._columns(rescaling)[1] / rescaling.scale
        return {self.array: to_inner @ params.get(self.array)}

    def _congruence(self, z: Array) -> Array:
        return self.free(z @ self.basis @ z.T)

    def jacobians(self, rescaling: Rescaling, inner: Parameters) -> tuple[Array, Array]:
        to_z, from_z = self._columns(rescaling)
        return (
            self._congruence(rescaling.scale * to_z).T,
            self._congruence(from_z / rescaling.scale).T,
        )

    def _precision(self, scaling: CoordinateScaling) -> Array:
        return scaling.whitener @ scaling.whitener

    def _axes(self, scaling: CoordinateScaling) -> Axes:
        precision, count = self._precision(scaling), self.size
        to_root = masked_power(precision, self.mask, -0.5)
        roots = to_root @ self.basis
        products = roots[:, None] @ flip(roots)
        slopes = flip(self.free(products + flip(products)))
        return Axes(
            to_root,
            masked_power(precision, self.mask, 0.5),
            roots.reshape(count, self.mask.size),
            slopes.reshape(count, count * count),
        )

    def axes(self, scaling: CoordinateScaling) -> Axes:
        """Return the map from its free coordinates."""
        return scaling.once(self.key, self._axes)

    def from_free(self, scaling: CoordinateScaling, x: Array) -> Values:
        if not self.size:
            return {self.array: np.zeros((len(x), *self.mask.shape))}
        roots = x @ self.axes(scaling).roots
        return {self.array: roots.reshape(len(x), *self.mask.shape)}

    def _squared(self, scaling: CoordinateScaling, params: Parameters) -> Array:
        root = self.axes(scaling).from_root @ params.get(self.array)
        return root @ flip(root) * self.mask

    def coordinates(self, scaling: CoordinateScaling, params: Parameters) -> Array:
        return self.free(symmetric_root(self._squared(scaling, params)))

    def free_gradient(
        self, scaling: CoordinateScaling, x: Array, params: Parameters, scores: Array
    ) -> Array:
        slopes = x @ self.axes(scaling).slopes
        return scores @ slopes.reshape(len(x), self.size, self.size)

    def folded(self, scaling: CoordinateScaling, x: Array, least: float = 0.0) -> Array:
        # Opposite eigenvalues of equal size would make the map singular.
        values, axes = np.linalg.eigh(self.full(np.nan_to_num(x)))
        return self.free(axes * np.maximum(np.abs(values), least)[:, None] @ flip(axes))

    def signature(self, x: Array) -> Array:
        root = self.full(x)
        return self.free(root @ root)

    def directions(self, scaling: CoordinateScaling, params: Parameters) -> Array:
        return self._congruence(self.axes(scaling).to_root)

    def moved(self, params: Parameters, steps: Array) -> Values:
        return self.unpack(self.pack(params) + steps, {})

    def starts(self) -> Values:
        share = np.sqrt(0.5 / max(len(self.mask), 1))
        return {self.array: np.diag(share * self.mask.diagonal())[None]}

    def spectrum(
        self, scaling: CoordinateScaling, params: Parameters
    ) -> tuple[Array, Array]:
        """Return the eigenvalues and eigenvectors of the first point's S²."""
        return np.linalg.eigh(self._squared(scaling, params)[0])

    def along(
        self, scaling: CoordinateScaling, params: Parameters, sizes: Array, axes: Array
    ) -> Parameters:
        """Return one point with an S of these eigenvalues and eigenvectors."""
        root = self.axes(scaling).to_root @ (axes * sizes @ axes.T * self.mask)
        return params.set(**{self.array: root[None]})

    def limits(self, scaling: CoordinateScaling, params: Parameters) -> Trials:
        if self.size:
            values, axes = self.spectrum(scaling, params)
            sizes = np.sqrt(np.maximum(values, 0))
            for gone in nearest_first(sizes):
                yield self.along(scaling, params, sizes * ~gone, axes)

    def at_limit(
        self, scaling: CoordinateScaling, params: Parameters, loglike: Loglike
    ) -> Limit:
        if not self.size:
            return Limit((), np.zeros(0, bool))
        root = params.get(self.array)[0]
        sizes = np.linalg.svd(self.axes(scaling).from_root @ root, compute_uv=False)
        zero = ~(self._columns(scaling.rescaling)[0] @ root != 0).any(axis=1)
        singular = bool(sizes[-1] < 1e-7 * max(sizes[0], 1.0))
        return Limit((self._label,) * singular, self.free(zero | zero[:, None]))


@dataclass(frozen=True, eq=False)
class OuterEffects(Effects):
    """The covariance of the Gaussian effects of a factor above or across the groups."""

    factor: str
    number: int  # its place among the outer factors
    levels: int
    shared = True

    @cached_property
    def key(self) -> str:  # type: ignore[override]
        return f"outer{self.number}"

    @property
    def heading(self) -> str:  # type: ignore[override]
        return f"Covariance of the effects of {self.factor}"

    @property
    def array(self) -> str:  # type: ignore[override]
        return self.key

    @property
    def _label(self) -> str:  # type: ignore[override]
        return self.factor

    @property
    def names(self) -> list[str]:
        return covariance_names(self.factor, self.terms, *self.index)

    @property
    def powers(self) -> Array:
        return np.zeros(self.size)

    def pack(self, params: Parameters) -> Array:
        root = params.get(self.key)
        return self.free(root @ flip(root))

    def unpack(self, values: Array, before: Values) -> Values:
        return {self.key: super().unpack(values, before)[self.key]}

    def out_of_range(self, values: Array) -> Array:
        if not np.isfinite(values).all():
            return ~np.isfinite(values)
        root = self.unpack(values[None], {})[self.key][0]
        size = np.linalg.norm(root, axis=1)
        # The root is that of the nearest semidefinite matrix.
        miss = np.abs(self.free(root @ root.T) - values)
        return miss > 1e-6 * self.free(np.outer(size, size))

    def _columns(self, rescaling: Rescaling) -> tuple[Array, Array]:
        return rescaling.outer[self.number]

    def _precision(self, scaling: CoordinateScaling) -> Array:
        root, centre = scaling.centre.get(self.key)[0], scaling.centre
        # This is roughly the variance of a level's effect, estimated from its rows.
        noise = centre.sigma2[0] * self.levels / scaling.n_rows
        noise += np.trace(centre.D[0]) * min(self.levels / scaling.n_groups, 1)
        return np.linalg.inv(root @ root.T + noise * np.eye(len(root)))

    def starts(self) -> Values:
        return {self.key: 0.5 * super().starts()[self.key]}
