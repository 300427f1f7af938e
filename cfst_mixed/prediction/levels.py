"""The levels of a fit: its grouping factors, and its errors.

A prediction conditions on some of the factors, and each level has a covariance matrix.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..core.data.rows import Outer, Rows
from ..core.numerics.linalg import Array
from ..core.parts.error_distribution import ErrorDistribution
from ..core.parts.errors.unstructured import Unstructured
from ..core.parts.row_variance import RowVariance
from ..fitted.estimates import StratumEstimates
from ..fitted.fitted_model import FittedModel, Stratum
from ..inputs import options
from ..inputs.assembly.design import Design
from ..inputs.assembly.grouping import Component, Subgroups
from ..inputs.reading.text import few
from ..tables import text


def factor_name(part: Component) -> str:
    """Return the name of the factor that a variance component belongs to."""
    return part.grouping.name if isinstance(part, Subgroups) else part.name


def _spelling(name: str) -> frozenset[str]:
    """Return what ``a:b`` has in common with ``b : a``, which is lme4's order."""
    return frozenset(piece.strip() for piece in name.split(":"))


def _resolve(design: Design, name: Any) -> str:
    """Return the model's own name for a factor that the caller named."""
    nested = map(factor_name, design.components)
    names = [design.group_name, *nested, *(factor.name for factor in design.outer)]
    if isinstance(name, str):
        spellings = {_spelling(own): own for own in names}
        if found := name if name in names else spellings.get(_spelling(name)):
            return found
        if name == design.sources.get("groups"):
            return names[0]
    raise ValueError(
        f"random_effects names {name!r}, which is not a grouping factor of the model. "
        f"Give True, False, or one or more of {few(list(dict.fromkeys(names)), 10)}."
    )


@dataclass(frozen=True)
class KnownFactors:
    """The factors whose predicted effects a prediction adds.

    Attributes
    ----------
    groups : bool
        Whether it adds the effects of the groups themselves.
    nested, outer : frozenset of str
        The variance components, and the factors above or across the groups, that it
        adds.
    named : bool
        Whether the caller named some of the factors, and left others out.
    """

    groups: bool
    nested: frozenset[str]
    outer: frozenset[str]
    named: bool = False

    @classmethod
    def of(cls, design: Design, random_effects: Any) -> KnownFactors:
        """Read the keyword ``random_effects``: a flag, a name or a list of names."""
        nested = frozenset(part.name for part in design.components)
        every = cls(True, nested, frozenset(factor.name for factor in design.outer))
        if isinstance(random_effects, str):
            random_effects = [random_effects]
        if not pd.api.types.is_list_like(random_effects):
            if options.flag(random_effects, "random_effects"):
                return every
            random_effects = []
        if isinstance(random_effects, dict):
            raise ValueError("random_effects takes a list of names, and not a dict.")
        names = {_resolve(design, name) for name in random_effects}
        nested = frozenset(p.name for p in design.components if factor_name(p) in names)
        found = cls(design.group_name in names, nested, every.outer & names)
        return replace(found, named=bool(names) and found != every)

    @property
    def by_group(self) -> bool:
        """Whether the prediction needs to know each row's group."""
        return self.groups or bool(self.nested)

    @property
    def others(self) -> frozenset[str]:
        """The names of the known factors, other than the groups."""
        return self.nested | self.outer

    def restrict(self, design: Design, rows: Rows) -> Rows:
        """Return the rows with zeros in the design of each effect that is left out.

        If no row's group is looked up, the groups are new and keep their design.
        """
        if not self.named:
            return rows
        outer = tuple(
            own if factor.name in self.outer else Outer(0 * own.Z, own.code)
            for factor, own in zip(design.outer, rows.outer, strict=True)
        )
        if not self.by_group:
            return replace(rows, outer=outer)
        parts = design.components
        kept = [part.name in self.nested for part in parts for _ in range(part.width)]
        return replace(rows, Z=rows.Z * self.groups, V=rows.V * kept, outer=outer)

    def left_out_subgroups(self, design: Design, rows: Rows) -> Array | float:
        """Return the components that `restrict` drops, in the form of unseen ones.

        That form is the one of `NewRows.rows`: times the entries of the components'
        covariances, it gives the variance that they add to each row.
        """
        if not (self.named and self.by_group and design.components):
            return 0.0
        found = []
        for part, V in design.by_component(rows):
            V = V * (part.name not in self.nested)
            i, j = np.tril_indices(V.shape[2])
            found.append((V[..., i] * V[..., j]).sum(axis=1) * np.where(i == j, 1, 2))
        return np.hstack(found)


@dataclass(frozen=True, eq=False)
class Level:
    """The covariance of one factor's effects, or of the errors."""

    name: str
    terms: list[str]
    cov: Array
    correlated: Array | bool = True  # which entries of ``cov`` the model has

    def rows(self) -> list[dict[str, float]]:
        """Return each term's variance, and its correlations with earlier terms."""
        sd = np.sqrt(np.maximum(np.diag(self.cov), 0))
        with np.errstate(all="ignore"):
            corr = np.clip(self.cov / sd / sd[:, None], -1, 1)
        corr = np.where(np.outer(sd > 0, sd > 0), corr, np.nan)
        earlier = np.tril(np.broadcast_to(self.correlated, corr.shape), -1)
        return [
            {"variance": sd[i] ** 2, "sd": sd[i]}
            | {f"corr[{self.terms[j]}]": corr[i, j] for j in np.flatnonzero(earlier[i])}
            for i in range(len(sd))
        ]


def effect_names(design: Design) -> list[str]:
    """Name the groups' effects. MixedLM names the intercept after the groups."""
    intercept = (design.group_name, design.sources.get("groups"), "Group", "Group Var")
    return ["Intercept" if name in intercept else name for name in design.z_names]


def in_stratum(stratum: Stratum) -> str:
    """Return the words that name a stratum within a sentence, if there are strata."""
    return "" if stratum.label is None else f" in stratum {text(stratum.label)}"


@dataclass(frozen=True, eq=False)
class Covariances:
    """A stratum's covariances, for a row whose scale model has the factor 1."""

    fitted: FittedModel
    stratum: Stratum

    @classmethod
    def of(cls, fitted: FittedModel) -> list[Covariances]:
        """Return those of each stratum."""
        return [cls(fitted, stratum) for stratum in fitted.strata]

    @property
    def estimates(self) -> StratumEstimates:
        """The stratum's parameters under their public names."""
        return StratumEstimates(self.fitted, self.stratum)

    def _values(self, key: str) -> Array:
        """Return the estimates of one part."""
        places = self.stratum.places[self.stratum.layout.at[key]]
        return self.fitted.fit.vector[places]

    def _error_values(self, stage: str) -> Array:
        return self.stratum.layout.errors.of(stage, self._values("errors")[None])[0]

    @property
    def _inflation(self) -> float:
        """The errors' variance over their squared scale."""
        return ErrorDistribution.of(self.stratum.params).variance

    def groups(self) -> list[Level]:
        """Return the level of the groups, if they have effects."""
        design, layout = self.fitted.design, self.stratum.layout
        if not (layout.effects.size or layout.skewness.size):
            return []
        cov = np.asarray(self.estimates.cov_re)
        correlated = layout.effects.mask | (layout.r > 0)
        return [Level(design.group_name, effect_names(design), cov, correlated)]

    def nested(self) -> list[Level]:
        """Return the variance components, which share a group's error tails."""
        components, out = self.stratum.layout.errors.components, []
        if components is None:
            return []
        # They are Gaussian if each row has its own tails.
        factor = 1.0 if self.fitted.spec.error_tails == "rows" else self._inflation
        matrices = components.matrices(self._error_values("components"))
        parts = self.fitted.design.components
        for part, (*_, scale) in zip(parts, matrices, strict=True):
            terms = [""]  # vc_formula gives one variance to effects of any kind
            if isinstance(part, Subgroups):
                terms = [part.info.column_names[j] for j in part.picked]
            out.append(Level(factor_name(part), terms, scale * factor))
        return out

    def outer(self) -> list[Level]:
        """Return the factors above or across the groups."""
        return [
            Level(f.factor, list(f.terms), f.full(self._values(f.key)), f.mask)
            for f in self.stratum.layout.outer
        ]

    def errors(self) -> list[Level]:
        """Return the errors, by level of var_groups and by visit if they differ."""
        errors, psi = self.stratum.layout.errors, self.stratum.params.psi
        levels = self.fitted.design.levels
        names = [""] if levels is None else list(map(text, levels))
        ratios = np.square(errors.row_sd(psi, np.arange(len(names))))
        variances = self.estimates.scale * self._inflation * np.atleast_1d(ratios)
        if not isinstance(serial := errors.correlation, Unstructured):
            return [Level("Residual", names, np.diag(variances), False)]
        matrix = serial.matrix(errors.of("correlation", psi))
        visits, known = list(serial.visits), serial.estimated
        return [
            Level(f"Residual {name}".strip(), visits, variance * matrix, known)
            for name, variance in zip(names, variances, strict=True)
        ]

    def levels(self, spread: float) -> list[Level]:
        """Return every level, for a row whose scale model has the factor ``spread``."""

        def scaled(levels: list[Level]) -> list[Level]:
            return [replace(own, cov=own.cov * spread * spread) for own in levels]

        inside = scaled(self.nested() + self.groups())
        return inside + self.outer() + scaled(self.errors())

    def error_variance(self, rows: Rows) -> Array:
        """Return the variance of each row's error, before any scale model."""
        own = RowVariance(self.stratum.layout, self.stratum.params, rows)
        return own.error * self._inflation

    def why_missing(self) -> list[str]:
        """Say which variances do not exist."""
        tails = {"nu": "the effects and errors"}
        if self.stratum.layout.error_tails is not None:
            tails = {"nu_error": "the errors"}
            tails |= {"nu": "the effects"} if self.groups() else {}
        return [
            f"{name} is {df:.3g}{in_stratum(self.stratum)}, and at 2 or less {what} "
            f"have no variance. Report the scale parameters, or hold {name} above 2."
            for name, what in tails.items()
            if (df := getattr(self.estimates, name)) <= 2
        ]

    def serial_note(self) -> list[str]:
        """Give the parameters of a correlation that has no place in the table."""
        serial = self.stratum.layout.errors.correlation
        if serial is None or isinstance(serial, Unstructured):
            return []
        pairs = zip(serial.names, self._error_values("correlation"), strict=True)
        said = ", ".join(f"{name} = {value:.4g}" for name, value in pairs)
        where = in_stratum(self.stratum)
        return [f"The errors{where} are correlated as {serial!r}, with {said}."]
