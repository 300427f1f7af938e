"""The result of a sensitivity analysis: its table, tipping point and figure."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import cycle
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import stdtr

from ..caller import warn
from ..core.numerics.linalg import Array
from ..core.uncertainty.freedom import critical
from ..inputs import options
from ..inputs.formulas.matching import place
from ..inputs.reading.text import few
from ..marginal.multiplicity import percent
from ..plots import canvas
from ..tables import ReportFrame

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The lines differ too, for readers in grey.
_STYLES = ((canvas.MODEL, "-"), ("#d55e00", "--"), ("#009e73", "-."), ("#cc79a7", ":"))

_IN_WORDS = {
    "mar": "missing at random",
    "jump-to-reference": "jump to reference",
    "copy-reference": "copy reference",
    "copy-increments": "copy increments in reference",
}
_POINTS = 101  # along a curve, or a side of a map
_LINE = 52  # characters of a note, which fit under one panel
_P_VALUES = (0, 0.001, 0.01, 0.05, 0.1, 0.25, 0.5, 1)  # between the shades of a map


def _shade(x: Array, y: Array, table: dict[str, Array], alpha: float, ax: Any) -> Any:
    """Shade the p-values (y, x), in blue where they are significant."""
    levels = np.union1d(_P_VALUES, alpha)
    count = np.searchsorted(levels, alpha)
    blues = np.linspace([0.25, 0.5, 0.75], [0.75, 0.85, 0.95], count)
    greys = np.linspace([0.97] * 3, [0.8] * 3, len(levels) - 1 - count)
    shades = ax.contourf(x, y, table["pvalue"], levels, colors=[*blues, *greys])
    lines = (("pvalue", alpha, "solid", 1.5), ("estimate", 0, "dashed", 0.8))
    for name, level, style, width in lines:
        if table[name].min() < level < table[name].max():
            look = {"colors": "black", "linestyles": style, "linewidths": width}
            ax.contour(x, y, table[name], [level], **look)
    ax.plot([0], [0], "+", color="black", scalex=False, scaley=False)
    return shades


def read_delta(delta: Any, arms: pd.Index, spans: bool = False) -> Any:
    """Return one finite number or a vector of them, or a dict with one for each arm.

    With ``spans``, an arm may have a vector too.
    """
    labelled = isinstance(delta, pd.Series) and type(delta.index) is not pd.RangeIndex
    if not (isinstance(delta, Mapping) or (labelled and delta.index.isin(arms).all())):
        return _numbers(delta, "delta", True)
    found = dict.fromkeys(arms, 0.0)
    for label, own in delta.items():
        arm = arms[_place(label, arms, "delta", "arm")]
        found[arm] = _numbers(own, f"delta[{label!r}]", spans).tolist()
    return found


def _numbers(values: Any, what: str, several: bool) -> Array:
    try:
        found = np.array(values)
    except ValueError:
        found = np.array(None)
    numbers = found.dtype.kind in "iuf" and found.ndim <= several and found.size > 0
    if not (numbers and np.isfinite(found).all()):
        more = " or a list of them" * several
        raise ValueError(f"{what} must be a finite number{more}, not {values!r}.")
    return found.astype(float)


def _place(label: Any, levels: pd.Index, what: str, kind: str) -> int:
    """Return the place of an arm or a visit, or list those that there are."""
    if (found := place(label, levels)) < 0:
        raise ValueError(
            f"{what} names {label!r}, which is no {kind}. The {kind}s in "
            f"{levels.name!r} are {few(levels, 20)}."
        )
    return found


@dataclass(frozen=True, eq=False, repr=False)
class DropoutSensitivity:
    """Each arm against the reference, under stated assumptions about dropout.

    Attributes
    ----------
    assume : str or Series
        The assumption, or that of each subject.
    delta : ndarray or dict
        What was added to the values after dropout: one number, several, or each arm's.
    reference : label
        The control arm.
    dropouts : DataFrame
        How many subjects left each arm, and after which visit.
    failed : Index
        The subjects without whom a refit of the jackknife failed.
    """

    assume: str | pd.Series
    delta: Any
    reference: Any
    dropouts: pd.DataFrame
    failed: pd.Index
    _arms: pd.Index  # without the reference
    _visits: pd.Index
    _response: str
    # The effects are linear in delta, so their intercepts and slopes serve any value.
    # The first slope is for all the treated arms together, and then each arm has one,
    # except in the pickles of earlier releases.
    _estimate: Array  # (terms, arms, visits)
    _cov: Array  # (terms, terms, arms, visits)
    _df: float
    _notes: tuple[str, ...]
    _leavers: Any = None  # how many left a treated arm, by assumption

    @property
    def n_failed(self) -> int:
        """The number of subjects in `failed`."""
        return len(self.failed)

    def _named(self, arm: Any) -> str:
        """Write an arm's label, with the column's name if the label is a number."""
        return arm if isinstance(arm, str) else f"{self._arms.name} {arm}"

    @property
    def _assumed(self) -> str:
        if isinstance(self.assume, str):
            return f"Assumed: {_IN_WORDS[self.assume]}"
        each = (f"{_IN_WORDS[w]} for {n:,}" for w, n in sorted(self._leavers.items()))
        counts = ", ".join(each) or "none left"
        return f"Assumed of those who left a treated arm: {counts}"

    @property
    def _reference_delta(self) -> float:
        return self.delta[self.reference] if isinstance(self.delta, dict) else 0.0

    def _terms(self, treated: Any, by_arm: Mapping[Any, Any]) -> Array:
        """Return the weights (deltas, terms) for deltas that broadcast together."""
        each = [by_arm.get(arm, 0.0) for arm in self.dropouts.index]
        terms = np.broadcast_arrays(1.0, treated, *each)
        if any(own.any() for own in terms[len(self._estimate) :]):
            raise ValueError(
                "This analysis was saved by an earlier release, which had no delta for "
                "each arm. Run dropout_sensitivity again."
            )
        return np.column_stack([own.ravel() for own in terms[: len(self._estimate)]])

    def _visit(self, visit: Any) -> int:
        return -1 if visit is None else _place(visit, self._visits, "visit", "visit")

    def _at(self, visit: int) -> str:
        return f"{self._visits.name} {self._visits[visit]}"

    def _columns(self, terms: Array, alpha: float) -> dict[str, Array]:
        """Return the columns of the table, each (deltas, arms, visits)."""
        estimate = np.tensordot(terms, self._estimate, 1)
        variance = np.einsum("di,ijav,dj->dav", terms, self._cov, terms)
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
        delta : float, list of float, or dict by arm, optional
            Values in place of the analysis's delta, which need no new jackknife.

        Returns
        -------
        DataFrame
            The columns ``estimate``, ``se``, ``lower``, ``upper`` and ``pvalue``, by
            arm and visit. For a list of values, delta is the index's first level.
        """
        delta = self.delta if delta is None else read_delta(delta, self.dropouts.index)
        levels = [self._arms, self._visits]
        said = f"{self._response}: each arm minus {self._named(self.reference)}. "
        said += self._assumed
        if isinstance(delta, dict):
            terms = self._terms(0.0, delta)
            each = (f"{own:g} in {self._named(arm)}" for arm, own in delta.items())
            said += f". Added after dropout: {', '.join(each)}"
        else:
            terms = self._terms(delta, {})
            if delta.ndim:
                levels.insert(0, pd.Index(delta, name="delta"))
            if delta.any():
                amount = "delta" if delta.ndim else f"{delta:g}"
                said += f", with {amount} added after dropout in the treated arms"
        level = f"The intervals have the level {percent(options.level(alpha))}."
        notes = [f"{said}.", *self._notes, level]
        table = {name: a.ravel() for name, a in self._columns(terms, alpha).items()}
        return ReportFrame.of(table, pd.MultiIndex.from_product(levels), notes)

    def _tipping_points(self, alpha: float, visit: int) -> Array:
        """Solve estimate² = critical² variance, which is a quadratic in delta."""
        size = critical(options.level(alpha), self._df) ** 2
        out = np.full(len(self._arms), np.nan)
        line = self._terms([0.0, 1.0], {self.reference: self._reference_delta})
        line[1] -= line[0]
        for j in range(len(out)):
            effect, slope = own = line @ self._estimate[:, j, visit]
            cov = self._cov[..., j, visit]
            excess = np.outer(own, own) - size * line @ cov @ line.T
            if excess[0, 0] > 0:
                toward_zero = -1.0 if effect * slope > 0 else 1.0
                if slope == 0:
                    toward_zero = -np.sign(effect)
                roots = np.roots([excess[1, 1], 2 * excess[0, 1], excess[0, 0]])
                ahead = toward_zero * roots[np.isreal(roots)].real
                out[j] = toward_zero * ahead[ahead > 0].min(initial=np.inf)
        return out

    def tipping_point(
        self, alpha: float = 0.05, *, visit: Any = None
    ) -> float | pd.Series:
        """Return the treated arms' delta at which the effect stops being significant.

        It is counted from 0, in the direction that shrinks the effect. The reference
        arm keeps any delta that the analysis gave it.

        Parameters
        ----------
        alpha : float
            The level of the two-sided test.
        visit : label, optional
            The default is the last visit.

        Returns
        -------
        float, or Series by arm if there are more than two arms
            NaN, with a warning, if the effect is not significant at a delta of 0, and
            infinite if no delta can change that, as when no treated subject left.
        """
        found = self._tipping_points(alpha, at := self._visit(visit))
        if np.isnan(found).any():
            warn(
                f"For {self._arms.name} {few(self._arms[np.isnan(found)])}, the effect "
                f"at {self._at(at)} is not significant at the level {alpha:g} even "
                "with a delta of 0, so it has no tipping point."
            )
        if len(found) == 1:
            return float(found[0])
        return pd.Series(found, self._arms, name="tipping_point")

    def plot(
        self,
        delta: Any = None,
        alpha: float = 0.05,
        ax: Any = None,
        *,
        visit: Any = None,
        both: bool = False,
    ) -> Figure:
        """Draw the effect against delta and mark the tipping point, or map the p-value.

        Parameters
        ----------
        delta : list of float, or dict of them by arm, optional
            Values that the figure should span. The default is the analysis's list of
            values, or else a range from 0 to beyond the tipping points.
        alpha : float
            The band has the level 1 - alpha, and the map outlines this p-value.
        ax : matplotlib Axes, optional
            Where to draw. The map needs one for each treated arm.
        visit : label, optional
            The default is the last visit.
        both : bool
            Whether to map the p-value over the deltas of the treated arms and of the
            reference arm. Otherwise the reference arm keeps that of the analysis.

        Returns
        -------
        matplotlib.figure.Figure
        """
        at, both = self._visit(visit), options.flag(both, "both")
        tipping = self._tipping_points(alpha, at)
        arms = self.dropouts.index
        span = self.delta if delta is None else read_delta(delta, arms, spans=True)
        other = np.ravel(span)
        if isinstance(span, dict):
            other = np.ravel(span[self.reference])
            span = np.hstack([span[arm] for arm in self._arms])
        elif delta is None or np.ptp(span) == 0:
            other = np.zeros(1)
        if np.ptp(span) == 0 or (delta is None and isinstance(self.delta, dict)):
            span = np.r_[0.0, span, self._default_span(tipping, at)]
            span = np.r_[span, -span / 2] if both else span
        if np.ptp(other) == 0:
            other = np.r_[1.2 * other, span, -span]
        x, y = (np.linspace(a.min(), a.max(), _POINTS) for a in (span, other))
        if both:
            return self._map(x, y, alpha, at, ax)
        return self._curves(x, tipping, alpha, at, canvas.axes(ax))

    def _curves(
        self, x: Array, tipping: Array, alpha: float, visit: int, ax: Any
    ) -> Figure:
        """Draw each arm's effect against delta, with its band and tipping point."""
        held, reference = self._reference_delta, self._named(self.reference)
        table = self._columns(self._terms(x, {self.reference: held}), alpha)
        curves = (table[k][..., visit].T for k in ("estimate", "lower", "upper"))
        ax.axhline(0, color="0.3", lw=0.8, gid="zero")
        each = zip(self._arms, *curves, tipping, cycle(_STYLES), strict=False)
        for arm, estimate, lower, upper, point, (colour, line) in each:
            name = f" {self._named(arm)}"  # a leading '_' would hide it
            ax.fill_between(x, lower, upper, color=colour, alpha=0.16, lw=0, gid="band")
            if x[0] <= point <= x[-1]:
                name += f", tipping point {point:.3g}"
                ax.axvline(point, color=colour, lw=0.8, linestyle=":", ymax=0.85)
                ax.plot([point], [0], "o", color=colour, ms=6, gid="tipping_point")
            else:
                name += ", no tipping point in this range"
            ax.plot(x, estimate, line, color=colour, label=name, gid="estimate")
        ax.set_xlim(x[0], x[-1])
        canvas.label(
            ax,
            f"delta: added to {self._response} after dropout in the treated arms",
            f"{self._response}: difference from {reference} at {self._at(visit)}",
        )
        canvas.legend_on_top(ax)
        note = f"Bands are {percent(alpha)} confidence intervals."
        note += f" In {reference}, delta is {held:g}." * bool(held)
        canvas.note(ax, f"{fill(self._assumed, _LINE)}.\n{note}")
        return canvas.figure_of(ax)

    def _map(self, x: Array, y: Array, alpha: float, visit: int, ax: Any) -> Figure:
        table = self._columns(self._terms(x, {self.reference: y[:, None]}), alpha)
        panels = canvas.panels(ax, len(self._arms), "treated arms", shared=True)
        reference = self._named(self.reference)
        for j, (arm, own) in enumerate(zip(self._arms, panels, strict=True)):
            grid = {k: a[:, j, visit].reshape(len(y), len(x)) for k, a in table.items()}
            shades = _shade(x, y, grid, alpha, own)
            treated = "the treated arms" if len(panels) > 1 else self._named(arm)
            canvas.label(own, f"delta in {treated}", f"delta in {reference}")
            title = f"{self._named(arm)} minus {reference} at {self._at(visit)}"
            own.set_title(title, fontsize="medium", **canvas.VERBATIM)
        own.figure.colorbar(shades, ax=panels, label="p-value", format="%g")
        canvas.note(
            panels[0],
            f"Delta is added to {self._response} after dropout.",
            f"Solid line: p = {alpha:g}. Dashed: no effect. Cross: no delta.",
            f"{fill(self._assumed, _LINE)}.",
        )
        return canvas.figure_of(own)

    def _default_span(self, tipping: Array, visit: int) -> Array:
        """Return deltas past the tipping points, or worth two standard errors."""
        slope, se = self._estimate[1, :, visit], np.sqrt(self._cov[0, 0, :, visit])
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
