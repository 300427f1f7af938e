"""The canonical fundamental skew-normal and skew-t distributions."""

from __future__ import annotations

from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .core.numerics import families
from .core.numerics.linalg import Array
from .core.numerics.orthant import orthant

__all__ = ["cfusn", "cfust"]

_MAX_COLUMNS = 4
_EPS = np.finfo(float).eps
_ROUNDING = 1e-8  # negligible, once every coordinate is in its own units
_POINTS_AT_ONCE = 4096  # bounds the memory that the quadrature nodes take


def _numbers(value: ArrayLike, name: str, finite: bool = True) -> Array:
    """Return a float copy of an argument."""
    try:
        array = np.asarray(value)
        if array.dtype.kind == "c":
            raise TypeError("it is complex")
        array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold real numbers: {error}") from None
    if finite and not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds NaN or inf.")
    return array


def _factor(scale: Array, shape: Array) -> tuple[Array, Array]:
    """Check Ω. Return it without negative variances, and L (dim, rank): LL' = Ω."""
    void = np.diag(scale) <= 0
    spread = np.maximum(np.diag(scale), 0) + (shape**2).sum(axis=1)
    # A vanishing variance has no units of its own to judge its rounding by.
    unit = np.sqrt(spread + void * 1e-6 * spread.max())
    unit[unit == 0] = np.sqrt(np.abs(scale).max()) or 1.0
    standard = scale / unit / unit[:, None]
    if np.abs(standard - standard.T).max() > _ROUNDING:
        raise ValueError("scale must be symmetric.")
    if np.linalg.eigvalsh(standard)[0] < -_ROUNDING:
        raise ValueError(
            "scale must be positive semidefinite, but has a negative eigenvalue."
        )
    live = np.outer(~void, ~void)
    values, vectors = np.linalg.eigh(standard * live)
    kept = values > 4 * len(scale) * _EPS * values[-1]
    root = (unit * ~void)[:, None] * vectors[:, kept] * np.sqrt(values[kept])
    return (scale + scale.T) / 2 * live, root


def _walls(root: Array) -> Array:
    """Return the rows y such that ``root @ w <= q`` can hold just where y'q >= 0.

    By Farkas' lemma they are the smallest positive sums of rows that vanish.
    """
    r = len(root)
    walls = []
    for size in range(1, r + 1):
        for rows in map(list, combinations(range(r), size)):
            left, values, _ = np.linalg.svd(np.c_[root[rows], np.zeros(size)])
            y = left[:, -1] * np.sign(left[0, -1])
            if (values > 1e-13).sum() == size - 1 and (y > 1e-13).all():
                walls.append(y @ np.eye(r)[rows])
    return np.reshape(walls, (len(walls), r))


class _Density:
    """The log density, through one SVD of [L, Δ].

    Λ comes from the null space of that matrix and not from I - Δ'Σ^-1 Δ, so it
    keeps its digits and its rank when Ω is singular or nearly so.
    """

    def __init__(self, root: Array, shape: Array, df: float) -> None:
        (dim, r), rank = shape.shape, root.shape[1]
        both = np.c_[root, shape, np.zeros((dim, dim))]
        unit = np.linalg.norm(both, axis=1)
        unit[unit == 0] = 1.0
        both /= unit[:, None]
        if np.linalg.svd(both, compute_uv=False)[-1] < _ROUNDING:
            raise ValueError(
                "scale + shape @ shape.T is singular, so the distribution lies in a "
                "subspace and has no density. Take a marginal of fewer dimensions."
            )
        left, values, right = np.linalg.svd(both[:, : rank + r])
        self.df = df
        self.whiten = (left / values).T / unit
        self.to_skew = right[:dim, rank:].T  # whitened x -> the paper's q
        self.constant = (
            r * np.log(2)
            + families.log_t_constant(df, dim)[0]
            - 0.5 * dim * np.log(2 * np.pi)
            - np.log(values).sum()
            - np.log(unit).sum()
        )
        lambda_root = right[dim:, rank:].T
        self.walls = _walls(lambda_root)
        # A skewing variable that x determines is a wall and nothing more.
        sd = np.linalg.norm(lambda_root, axis=1)
        self.free = sd > 1e-13
        self.sd = sd[self.free, None]
        directions = lambda_root[self.free] / self.sd
        self.corr = directions @ directions.T

    def __call__(self, centred: Array) -> Array:
        """Evaluate at x - loc, (points, dim)."""
        m = self.df + len(self.whiten)
        out = np.where(np.isnan(centred).any(axis=1), np.nan, -np.inf)
        z = self.whiten @ centred.T
        distance, q = (z * z).sum(axis=0), self.to_skew @ z
        slack = 8 * _EPS * np.sqrt(distance)  # the support is closed
        inside = np.isfinite(distance) & (self.walls @ q >= -slack).all(axis=0)
        distance = distance[inside]
        limits = q[self.free][:, inside] / self.sd * np.sqrt(m / (self.df + distance))
        out[inside] = (
            self.constant
            - 0.5 * m * np.log1p(distance / self.df)
            + _log_probability(limits, self.corr, m)
        )
        return out


def _log_probability(limits: Array, corr: Array, m: float) -> Array:
    """Return log P(T <= limits) for limits (r, points) and one correlation."""
    points = limits.shape[1]
    if points == 0:
        return np.zeros(0)
    stacked = np.repeat(corr[:, :, None], points, axis=2)
    return orthant(limits, stacked, np.full(points, m)).logp


class cfust:
    """The canonical fundamental skew-t distribution, frozen at its parameters.

    It describes ``loc + (shape @ abs(X0) + X1) / sqrt(U)`` for independent
    X0 ~ N(0, I), X1 ~ N(0, scale) and U ~ Gamma(df/2, rate df/2).

    Parameters
    ----------
    loc : array_like, (dim,)
        The location μ. It is not the mean.
    scale : array_like, (dim, dim)
        The scale matrix Ω, which may be singular. As in SciPy, a vector is its
        diagonal and a number is a multiple of the identity.
    shape : array_like, (dim, r)
        The shape matrix Δ, with 0 to 4 columns. A vector is one column.
    df : float
        The degrees of freedom ν > 0. ``inf`` gives the skew-normal.

    Attributes
    ----------
    loc, scale, shape : ndarray
        Read-only copies of the parameters, at their full shapes.
    df : float
    dim : int

    See Also
    --------
    cfusn : The skew-normal limit.

    Notes
    -----
    With up to three columns in ``shape`` the log density is good to about 1e-8. With
    four it is typically as good, but can be off by a few times 1e-3 where ``scale``
    is singular or small beside ``shape``.

    Examples
    --------
    >>> effects = cfust([0, 0], [[0.5, -0.2], [-0.2, 0.5]], [[0.6, 1.5], [-1, 3]], 5)
    >>> effects.mean().round(3)
    array([1.993, 1.898])
    """

    def __init__(
        self, loc: ArrayLike, scale: ArrayLike, shape: ArrayLike, df: float
    ) -> None:
        self.loc = np.atleast_1d(_numbers(loc, "loc"))
        self.dim = dim = len(self.loc)
        if self.loc.ndim != 1 or dim == 0:
            raise ValueError(f"loc must be a vector, but has shape {self.loc.shape}.")

        self.scale = _numbers(scale, "scale")
        if self.scale.shape in ((), (dim,)):
            self.scale = self.scale * np.eye(dim)
        if self.scale.shape != (dim, dim):
            raise ValueError(
                f"loc has length {dim}, so scale must be {dim} x {dim}, but it has "
                f"shape {self.scale.shape}."
            )

        self.shape = _numbers(shape, "shape")
        if self.shape.ndim < 2:
            self.shape = self.shape.reshape(-1, 1).copy()
        if self.shape.ndim != 2 or len(self.shape) != dim:
            raise ValueError(
                f"loc has length {dim}, so shape must be {dim} x r, but it is "
                f"{self.shape.shape}. A vector counts as one column."
            )
        if self.shape.shape[1] > _MAX_COLUMNS:
            raise ValueError(
                f"shape has {self.shape.shape[1]} columns, but the density can be "
                f"computed for at most {_MAX_COLUMNS}."
            )

        degrees = _numbers(df, "df", finite=False)
        if degrees.ndim or not degrees > 0:
            raise ValueError(f"df must be one positive number or inf, not {df!r}.")
        self.df = float(degrees)

        self._df = min(self.df, families.NORMAL_DF)
        self._scale, self._root = _factor(self.scale, self.shape)
        for array in (self.loc, self.scale, self.shape):
            array.flags.writeable = False

    def __repr__(self) -> str:
        arrays = {"loc": self.loc, "scale": self.scale, "shape": self.shape}
        parts = [f"{name}={array.tolist()}" for name, array in arrays.items()]
        if not isinstance(self, cfusn):
            parts.append(f"df={self.df}")
        return f"{type(self).__name__}({', '.join(parts)})"

    def _like(self, loc: Array, scale: Array, shape: Array) -> cfust:
        return cfust(loc, scale, shape, self.df)

    @cached_property
    def _density(self) -> _Density:
        return _Density(self._root, self.shape, self._df)

    def logpdf(self, x: ArrayLike) -> Any:
        """Return the log density.

        Parameters
        ----------
        x : array_like, (..., dim)
            The points. In one dimension the last axis may be left out.

        Returns
        -------
        float or ndarray
            One value a point, with axes of length one removed. A singular
            ``scale`` can confine it to a cone, outside which the value is -inf.

        Raises
        ------
        ValueError
            If ``scale + shape @ shape.T`` is singular, so that no density exists.
        """
        points = _numbers(x, "x", finite=False)
        if self.dim == 1 and points.shape[-1:] != (1,):
            points = points[..., None]
        if points.shape[-1:] != (self.dim,):
            raise ValueError(
                f"The last axis of x must have length {self.dim}, but x has shape "
                f"{points.shape}."
            )
        density = self._density
        centred = (points - self.loc).reshape(-1, self.dim)
        pieces = np.array_split(centred, len(centred) // _POINTS_AT_ONCE + 1)
        # Infinite points overflow, and so do the unused derivatives at a singular Λ.
        with np.errstate(over="ignore", invalid="ignore"):
            out = np.concatenate([density(piece) for piece in pieces])
        return out.reshape(points.shape[:-1]).squeeze()[()]

    def pdf(self, x: ArrayLike) -> Any:
        """Return the density.

        Parameters
        ----------
        x : array_like, (..., dim)
            The points, as for `logpdf`.

        Returns
        -------
        float or ndarray
        """
        return np.exp(self.logpdf(x))

    def rvs(
        self,
        size: int | tuple[int, ...] = 1,
        random_state: Any = None,
        *,
        rng: Any = None,
    ) -> Any:
        """Draw random vectors.

        Parameters
        ----------
        size : int or tuple of int
            How many to draw.
        random_state, rng : int, Generator, RandomState or None
            The source of randomness, under either name.

        Returns
        -------
        float or ndarray
            Of shape ``(*size, dim)``, with axes of length one removed.
        """
        if rng is None:
            rng = random_state
        elif random_state is not None:
            raise ValueError("Give random_state or rng, not both.")
        if not isinstance(rng, np.random.RandomState):
            rng = np.random.default_rng(rng)
        sizes = np.atleast_1d(1 if size is None or np.size(size) == 0 else size)
        if sizes.ndim != 1 or sizes.dtype.kind not in "iu" or (sizes < 0).any():
            raise ValueError(f"size must be a count or a tuple of counts: {size!r}.")
        n = int(sizes.prod())
        draws = np.abs(rng.standard_normal((n, self.shape.shape[1]))) @ self.shape.T
        draws += rng.standard_normal((n, self._root.shape[1])) @ self._root.T
        draws *= families.draw_mixing(self._df, n, rng)[:, None]
        return (self.loc + draws).reshape(*sizes, self.dim).squeeze()[()]

    def mean(self) -> Array:
        """Return the mean.

        Returns
        -------
        ndarray, (dim,)
            NaN if ``df <= 1``.
        """
        if self.df <= 1:
            return np.full(self.dim, np.nan)
        return self.loc - families.centring(self._df)[0] * self.shape.sum(axis=1)

    def cov(self) -> Array:
        """Return the covariance matrix.

        Returns
        -------
        ndarray, (dim, dim)
            NaN if ``df <= 2``.
        """
        return families.variance(self._scale, self.shape, self._df)

    def marginal(self, dimensions: ArrayLike) -> cfust:
        """Return the distribution of some of the coordinates.

        Parameters
        ----------
        dimensions : int or sequence of int
            The coordinates to keep, in order. Negative ones count from the end.

        Returns
        -------
        cfust or cfusn
        """
        kept = np.atleast_1d(dimensions)
        if kept.ndim != 1 or kept.size == 0 or kept.dtype.kind not in "iu":
            raise ValueError("dimensions must be one or more integers.")
        if kept.min() < -self.dim or kept.max() >= self.dim:
            raise ValueError(
                f"dimensions {kept.tolist()} are out of range for dim = {self.dim}."
            )
        if len(set(kept % self.dim)) < len(kept):
            raise ValueError(f"dimensions {kept.tolist()} repeat a coordinate.")
        scale = self._scale[np.ix_(kept, kept)]
        return self._like(self.loc[kept], scale, self.shape[kept])

    def affine(self, A: ArrayLike, c: ArrayLike | None = None) -> cfust:
        """Return the distribution of ``A @ Y + c``.

        Parameters
        ----------
        A : array_like, (k, dim)
            A matrix of any rank. A vector is one row.
        c : array_like, (k,), optional
            The shift. A number shifts every coordinate.

        Returns
        -------
        cfust or cfusn
        """
        matrix = np.atleast_2d(_numbers(A, "A"))
        if matrix.shape[1:] != (self.dim,) or len(matrix) == 0:
            raise ValueError(f"A must be k x {self.dim}, but has shape {matrix.shape}.")
        shift = _numbers(0.0 if c is None else c, "c")
        if shift.shape not in ((), (len(matrix),)):
            raise ValueError(
                f"c must have length {len(matrix)}, but has shape {shift.shape}."
            )
        # Through L, so that rounding cannot make the new scale indefinite.
        root = matrix @ self._root
        return self._like(matrix @ self.loc + shift, root @ root.T, matrix @ self.shape)


class cfusn(cfust):
    """The canonical fundamental skew-normal distribution, frozen at its parameters.

    It describes ``loc + shape @ abs(X0) + X1`` for independent X0 ~ N(0, I) and
    X1 ~ N(0, scale). It has the attributes and methods of `cfust`, with ``df = inf``.

    Parameters
    ----------
    loc : array_like, (dim,)
        The location μ. It is not the mean.
    scale : array_like, (dim, dim)
        The scale matrix Ω, which may be singular.
    shape : array_like, (dim, r)
        The shape matrix Δ, with 0 to 4 columns. A vector is one column.

    Examples
    --------
    >>> half_normal = cfusn(0, 0, 1)
    >>> half_normal.pdf([-1, 1]).round(3)
    array([0.   , 0.484])
    """

    def __init__(self, loc: ArrayLike, scale: ArrayLike, shape: ArrayLike) -> None:
        super().__init__(loc, scale, shape, np.inf)

    def _like(self, loc: Array, scale: Array, shape: Array) -> cfusn:
        return cfusn(loc, scale, shape)
