"""The log-likelihood of groups that a fit has not seen, and cross-validation."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..caller import warn
from ..core.data.rows import Rows
from ..core.likelihood.base import likelihood_of
from ..core.likelihood.packed import PackedData
from ..core.numerics.linalg import Array, triangle
from ..core.parts.parameters import Parameters
from ..fitted.estimates import Estimates
from ..fitted.fitted_model import FittedModel
from ..fitted.progress import progress_bar
from ..inputs import options
from ..inputs.assembly.collinearity import first_dependent
from ..prediction.simulation import pack_groups
from .refitting import refit

# A rare level of a factor can fall wholly into one fold. Another shuffle then helps.
_SHUFFLES = 25


def _unit_loglikes(packed: PackedData, params: Parameters) -> tuple[Array, Array]:
    """Return each independent unit's log-likelihood, and each group's unit."""
    likelihood, inner = likelihood_of(packed.by_ml()), packed.to_inner(params)
    with np.errstate(all="ignore"):
        return likelihood.unit_values(inner)[0], likelihood.unit_of_group


def heldout_loglike(self: Estimates, data: Any, **keywords: Any) -> pd.Series:
    """Return the log-likelihood of each group of new data, at these estimates.

    A higher sum means that the model predicts new groups better. Every group counts
    as new, with random effects of its own, even if the fit has a group with its label.

    Parameters
    ----------
    data : DataFrame
        The response and the other columns that the model uses. Rows with a missing
        value are left out.
    **keywords
        ``groups``, ``time``, ``weights``, ``var_groups``, ``strata``, ``exog_scale``
        or ``limits``, if the model was given them as values and not as column names.

    Returns
    -------
    Series
        The log-likelihoods, by group. They are of the response as the formula writes
        it, so of ``log(y)`` if it takes the logarithm. On the fit's own data they sum
        to `llf`, except after REML, whose `llf` is not a density of the response.

        Groups that share a centre, or another outer factor, are not independent.
        There is then one value for each set of linked groups, under the label of its
        first level of the outer factor that has the fewest.
    """
    fitted = self._fitted
    packed, new = pack_groups(fitted, data, keywords, response=True)
    values, unit = _unit_loglikes(packed, fitted.fit.params)
    index = new.labels.rename(fitted.groups.name)
    if new.outer_labels:
        j = int(np.argmin([len(labels) for labels in new.outer_labels]))
        first = np.full(len(values), len(new.outer_labels[j]))
        np.minimum.at(first, unit[new.rows.group], new.rows.outer[j].code)
        index = new.outer_labels[j][np.sort(first)].rename(fitted.design.outer[j].name)
        values = values[np.argsort(first)]
    return pd.Series(values, index, name="loglike")


def _shared_units(fits: Mapping[Any, FittedModel]) -> list[Array]:
    """Return, for each fit, its groups' units: sets that all models keep apart."""
    every = [fitted.packed.rows for fitted in fits.values()]
    anchor = every[0]
    codes = [c for rows in every for c in (rows.group, *(f.code for f in rows.outer))]
    starts = np.cumsum([0, *(code.max() + 1 for code in codes)])
    ends = np.concatenate([c + at for c, at in zip(codes, starts, strict=False)])
    links = (np.ones(len(ends), bool), (np.tile(anchor.group, len(codes)), ends))
    unit = connected_components(coo_matrix(links, (starts[-1],) * 2), directed=False)[1]
    return [unit[anchor.group[rows.first_rows]] for rows in every]


def _can_be_fitted(rows: Rows, kept: Array) -> bool:
    """Whether the kept rows still have every column, level and stratum."""
    designs = [rows.X[kept], rows.Z[kept]]
    designs += [np.insert(own[kept], 0, 1.0, axis=1) for own in rows.columns.values()]
    codes = [code for code in (rows.level, rows.stratum) if code is not None]
    return all(np.isin(code, code[kept]).all() for code in codes) and all(
        len(own) > own.shape[1] and first_dependent(triangle(own)) is None
        for own in designs
    )


def _deal(
    fits: Mapping[Any, FittedModel], units: list[Array], folds: int, rng: Any
) -> Array:
    """Return each unit's fold, so that every model can be fitted without any one."""
    rng, count = np.random.default_rng(rng), units[0].max() + 1
    for _ in range(_SHUFFLES):
        fold = rng.permutation(count) % folds
        failing = []
        for (name, fitted), unit in zip(fits.items(), units, strict=True):
            rows = fitted.packed.rows
            of_row = fold[unit[rows.group]]
            if not all(_can_be_fitted(rows, of_row != k) for k in range(folds)):
                failing.append(name)
        if not failing:
            return fold
    raise ValueError(
        f"{failing[0]!r} cannot be cross-validated, because one of its coefficients, "
        "levels or strata rests on so few groups that it is lost when a fold is left "
        "out. Merge the rare level with another, or use more folds."
    )


def _fold_loglikes(fitted: FittedModel, unit: Array, held: Array) -> Array:
    """Refit without the units ``held``, and return their log-likelihoods."""
    packed = fitted.packed
    train = packed.with_rows(packed.rows.take_units(unit, np.setdiff1d(unit, held)))
    test = packed.with_rows(packed.rows.take_units(unit, held))
    found = refit(train, (fitted.fit.params,), fitted.spec.whole_nu)
    if found is None:
        return np.full(len(held), np.nan)
    values, piece = _unit_loglikes(test, found.params)
    # The model's own independent pieces may be smaller than the shared units.
    place = np.empty(len(values), int)
    place[piece] = np.repeat(np.arange(len(held)), np.bincount(unit)[held])
    return np.bincount(place, values, len(held))


def cross_validate(
    fits: Mapping[Any, FittedModel],
    offsets: list[Array],
    folds: Any,
    rng: Any,
    progress: bool | None,
) -> dict[str, Array]:
    """Return the columns that cross-validation adds to a table of fits.

    ``offsets`` holds what each row of each fit adds to its log-likelihood.
    """
    units = _shared_units(fits)
    if (count := int(units[0].max()) + 1) < 3:
        raise ValueError(
            "Cross-validation leaves out whole independent sets of groups, and these "
            f"models have only {count}, as happens with crossed factors. Leave out "
            "folds, and compare by AIC or BIC."
        )
    folds = options.count(folds, "folds", 2, count)
    fold, values = _deal(fits, units, folds, rng), np.empty((len(fits), count))
    each = zip(values, fits.values(), units, offsets, strict=True)
    refits = folds * len(fits)
    with progress_bar(progress, total=refits, desc="Cross-validation") as bar:
        for own, fitted, unit, offset in each:
            for held in (np.flatnonzero(fold == k) for k in range(folds)):
                own[held] = _fold_loglikes(fitted, unit, held)
                bar.update()
            own += np.bincount(unit[fitted.packed.rows.group], offset)
    totals = values.sum(axis=1)
    if failed := [repr(n) for n, t in zip(fits, totals, strict=True) if np.isnan(t)]:
        warn(
            f"A refit of {', '.join(failed)} did not converge, so its cross-validated "
            "log-likelihood is NaN. Use more folds, or a simpler model.",
            ConvergenceWarning,
        )
    gaps = values - values[np.nan_to_num(totals, nan=-np.inf).argmax()]
    return {
        "cv_llf": totals,
        "cv_diff": gaps.sum(axis=1),
        "cv_se": np.sqrt(count) * gaps.std(axis=1, ddof=1),
    }
