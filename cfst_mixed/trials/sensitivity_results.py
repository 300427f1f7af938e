"""The result of a sensitivity analysis: its table, tipping point and figure."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import stdtr

from ..caller import warn
from ..core.numerics.linalg import Array
from ..core.uncertainty.freedom import critical
from ..inputs import options
from ..inputs.reading.text import few
from ..plots import canvas
from ..tables import ReportFrame

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The lines differ too, for readers in grey.
_STYLES = ((canvas.MODEL, "-"), ("#d55e00", "--"), ("#009e73", "-."), ("#cc79a7", ":"))

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_IN_WORDS = {
    "mar": "missing at random",
    "jump-to-reference": "jump to reference",
    "copy-reference": "copy reference",
    "copy-increments": "copy increments in reference",
}
_POINTS = 101  # along a curve


def plot_against_delta(
    delta: Array,
    curves: Array,
    tipping: Array,
    arms: list[str],
    labels: tuple[str, str],
    note: str,
    ax: Any,
) -> Figure:
    """Draw ``curves`` (3, arms, deltas): the estimates, and the intervals' ends."""
    ax = canvas.axes(ax)
    ax.axhline(0, color="0.3", lw=0.8, gid="zero")
    each = zip(arms, *curves, tipping, cycle(_STYLES), strict=False)
    for arm, estimate, lower, upper, point, (colour, line) in each:
        name = f" {arm}"  # a leading '_' would hide it
        ax.fill_between(delta, lower, upper, color=colour, alpha=0.16, lw=0, gid="band")
        if delta[0] <= point <= delta[-1]:
            name += f", tipping point {point:.3g}"
            ax.axvline(point, color=colour, lw=0.8, linestyle=":", ymax=0.85)
            ax.plot([point], [0], "o", color=colour, ms=6, gid="tipping_point")
        else:
            name += ", no tipping point in this range"
        ax.plot(delta, estimate, line, color=colour, label=name, gid="estimate")
    ax.set_xlim(delta[0], delta[-1])
    canvas.label(ax, *labels)
    canvas.legend_on_top(ax)
    canvas.note(ax, note)
    return canvas.figure_of(ax)


def read_delta(delta: Any) -> Array:
    """Return one finite number, or a vector of them."""
    try:
        found = np.array(delta)
    except ValueError:
        found = np.array(None)
    numbers = found.dtype.kind in "iuf" and found.ndim <= 1 and found.size > 0
    if not (numbers and np.isfinite(found).all()):
        raise ValueError(
            f"delta must be a finite number or a list of them, not {delta!r}."
        )
    return found.astype(float)


@dataclass(frozen=True, eq=False, repr=False)
class DropoutSensitivity:
    """Each arm against the reference, under one assumption about dropout.

    Attributes
    ----------
    assume : str
        The assumption.
    delta : ndarray
        What was added to the values after dropout: one number, or several.
    reference : label
        The control arm.
    dropouts : DataFrame
        How many subjects left each arm, and after which visit.
    failed : Index
        The subjects without whom a refit of the jackknife failed.
    """

    assume: str
    delta: Array
    reference: Any
    dropouts: pd.DataFrame
    failed: pd.Index
    _arms: pd.Index  # without the reference
    _visits: pd.Index
    _response: str
    # The effects are linear in delta, so their intercepts and slopes serve any value.
    _estimate: Array  # (2, arms, visits)
    _cov: Array  # (2, 2, arms, visits)
    _df: float
    _notes: tuple[str, ...]

    @property
    def n_failed(self) -> int:
        """The number of subjects in `failed`."""
        return len(self.failed)

    def _named(self, arm: Any) -> str:
        """Write an arm's label, with the column's name if the label is a number."""
        return arm if isinstance(arm, str) else f"{self._arms.name} {arm}"

    def _columns(self, delta: Array, alpha: float) -> dict[str, Array]:
        """Return the columns of the table, each (deltas, arms, visits)."""
        powers = np.vander(np.atleast_1d(delta), 2, increasing=True)
        estimate = np.tensordot(powers, self._estimate, 1)
        variance = np.einsum("di,ijav,dj->dav", powers, self._cov, powers)
        se = np.sqrt(variance.clip(0))
        half = critical(options.level(alpha), self._df) * se
        with np.errstate(all="ignore"):
            pvalue = 2 * stdtr(self._df, -np.abs(estimate / se))
        return {
            "estimate": estimate,
            "se": se,
            "lower": estimate - half,
            "upper": estimate + half,
            "pvalue": pvalue,
        }

    def summary_frame(self, alpha: float = 0.05, delta: Any = None) -> pd.DataFrame:
        """Return each arm minus the reference, at each visit in order.

        Parameters
        ----------
        alpha : float
            The intervals have the level 1 - alpha.
        delta : float or list of float, optional
            Other values of delta, which need no new jackknife.

        Returns
        -------
        DataFrame
            The columns ``estimate``, ``se``, ``lower``, ``upper`` and ``pvalue``, by
            arm and visit. For a list of values, delta is the index's first level.
        """
        delta = self.delta if delta is None else read_delta(delta)
        levels = [self._arms, self._visits]
        said = f"{self._response}: each arm minus {self._named(self.reference)}. "
        said += f"Assumed: {_IN_WORDS[self.assume]}"
        if delta.ndim:
            levels.insert(0, pd.Index(delta, name="delta"))
        if delta.any():
            amount = "delta" if delta.ndim else f"{delta:g}"
            said += f", with {amount} added after dropout in the treated arms"
        notes = [f"{said}.", *self._notes]
        notes.append(
            f"The intervals have the level {100 * (1 - options.level(alpha)):g}%."
        )
        table = {name: a.ravel() for name, a in self._columns(delta, alpha).items()}
        return ReportFrame.of(table, pd.MultiIndex.from_product(levels), notes)

    def _tipping_points(self, alpha: float) -> Array:
        """Solve estimate² = critical² variance, which is a quadratic in delta."""
        size = critical(options.level(alpha), self._df) ** 2
        out = np.full(len(self._arms), np.nan)
        for j in range(len(out)):
            effect, slope = own = self._estimate[:, j, -1]
            excess = np.outer(own, own) - size * self._cov[:, :, j, -1]
            if excess[0, 0] > 0:
                toward_zero = -1.0 if effect * slope > 0 else 1.0
                if slope == 0:
                    toward_zero = -np.sign(effect)
                roots = np.roots([excess[1, 1], 2 * excess[0, 1], excess[0, 0]])
                ahead = toward_zero * roots[np.isreal(roots)].real
                out[j] = toward_zero * ahead[ahead > 0].min(initial=np.inf)
        return out

    def tipping_point(self, alpha: float = 0.05) -> float | pd.Series:
        """Return the delta at which the last visit's effect stops being significant.

        It is counted from a delta of 0, in the direction that shrinks the effect.

        Parameters
        ----------
        alpha : float
            The level of the two-sided test.

        Returns
        -------
        float, or Series by arm if there are more than two arms
            NaN, with a warning, if the effect is not significant at a delta of 0, and
            infinite if no delta can change that, as when no treated subject left.
        """
        found = self._tipping_points(alpha)
        if np.isnan(found).any():
            warn(
                f"For {self._arms.name} {few(self._arms[np.isnan(found)])}, the last "
                f"visit's effect is not significant at the level {alpha:g} even with a "
                "delta of 0, so it has no tipping point."
            )
        if len(found) == 1:
            return float(found[0])
        return pd.Series(found, self._arms, name="tipping_point")

    def plot(self, delta: Any = None, alpha: float = 0.05, ax: Any = None) -> Figure:
        """Draw the last visit's effect against delta, and mark the tipping point.

        Parameters
        ----------
        delta : list of float, optional
            Values that the figure should span. The default is the analysis's list of
            values, or else a range from 0 to beyond the tipping points.
        alpha : float
            The band has the level 1 - alpha.
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        tipping = self._tipping_points(alpha)
        span = self.delta if delta is None else read_delta(delta)
        if np.ptp(span) == 0:
            span = np.r_[0.0, span, self._default_span(tipping)]
        grid = np.linspace(span.min(), span.max(), _POINTS)
        table = self._columns(grid, alpha)
        curves = np.array([table[k][..., -1].T for k in ("estimate", "lower", "upper")])
        last = f"{self._visits.name} {self._visits[-1]}"
        reference = self._named(self.reference)
        labels = (
            f"delta: added to {self._response} after dropout in the treated arms",
            f"{self._response}: difference from {reference} at {last}",
        )
        note = (
            f"Assumed: {_IN_WORDS[self.assume]}. Bands are {100 * (1 - alpha):g}% "
            "confidence intervals."
        )
        names = list(map(self._named, self._arms))
        return plot_against_delta(grid, curves, tipping, names, labels, note, ax)

    def _default_span(self, tipping: Array) -> Array:
        """Return deltas past the tipping points, or worth two standard errors."""
        slope, se = self._estimate[1, :, -1], np.sqrt(self._cov[0, 0, :, -1])
        if np.isfinite(tipping).all():
            return 1.6 * tipping
        steepest = np.abs(slope).argmax()
        reach = 2 * np.nan_to_num(se[steepest] / (slope[steepest] or 1.0)) or 1.0
        return np.r_[1.6 * tipping[np.isfinite(tipping)], reach, -reach]

    def __repr__(self) -> str:
        return f"{self.summary_frame()!r}\n\n{self.dropouts!r}"

    def _repr_html_(self) -> str | None:
        parts = [table._repr_html_() for table in (self.summary_frame(), self.dropouts)]
        return None if None in parts else "".join(parts)
