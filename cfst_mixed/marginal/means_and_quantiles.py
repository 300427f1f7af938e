"""Marginal means and slopes, and a new subject's quantiles and probabilities."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from ..core.conditional.new_response import Mixtures
from ..core.numerics.linalg import Array
from ..core.uncertainty.shape import ShapeUncertainty
from ..diagnostics.notes import GaussianEstimates
from ..fitted.estimates import Estimates
from ..fitted.fitted_model import FittedModel
from ..fitted.transformation import Transformation, require_transformation
from ..inference.coefficients import Coefficients
from ..inputs import options
from ..inputs.assembly.design import Design
from ..inputs.reading.sizes import Limit
from ..tables import number
from .contrasts import Probit, Scale, is_plain_log
from .grid import Grid
from .population import Population
from .predictors import Predictors
from .table import MarginalEstimates

# The relative errors of the rows: rounding, and that of a numerical derivative.
_MEAN_NOISE, _SLOPE_NOISE = 1e-13, 1e-8

_WORK = Limit(
    20_000_000,
    "points of integration",
    "Hold some of the factors at one level with at=, or ask for fewer values.",
)
_NOISE = 1e-6  # the relative error of a numerical derivative of the integrals
# The predicted effects are shrunk toward the fitted distribution, so they understate
# the bias. In simulated trials of 120 subjects they showed 60% to 90% of it.
_HIDDEN_MISFIT = 1.4
# Beyond so many subjects' rows, a robust fit's integrals are slow. Rows whose means and
# spreads agree to this share of a standard deviation are then merged. That changes a
# probability by about 0.01 times its square, which is the error of the integrals, and
# a standard error by up to a thousandth of itself.
_MANY_ROWS, _BIN = 2000, 0.03
_SANDWICHES = ("sandwich", "cr2", "jackknife")
_SHAPES: WeakKeyDictionary[FittedModel, ShapeUncertainty] = WeakKeyDictionary()
_Table = TypeVar("_Table", bound=MarginalEstimates)


class MarginalMeans(MarginalEstimates):
    """The means or slopes that `CFSTMixedLMResults.marginal_means` gives."""

    _column = "mean"
    _effect = "link"


def undone(design: Design, scale: Any, use: str) -> Transformation:
    """Return the transformation that ``scale`` asks to undo, which may be none."""
    if options.choice(scale, ("link", "response"), "scale") == "link":
        return Transformation("identity", design.y_name)
    way_out = f"With scale='link' the results are those of {design.y_name} itself."
    return require_transformation(design, f"{use} with scale='response'", way_out)


def limit_notes(design: Design) -> list[str]:
    """Say that estimates ignore the limits of detection, if there are any."""
    note = "These describe the response as it would be without its limits."
    return [note] * (design.censored is not None)


def _kind_of_mean(design: Design, found: Transformation) -> tuple[str, list[str]]:
    """Return the name of the means, and a note that says what they are."""
    if found.kind == "identity":
        return f"Mean of {design.y_name}", []
    name = "Geometric mean" if is_plain_log(found) else "Back-transformed mean"
    return f"{name} of {found.response}", [
        f"The means of {design.y_name} and their intervals are transformed back, so "
        f"they are typical values that lie below the average of {found.response}."
    ]


def marginal_means(
    self: Estimates,
    factors: Any,
    by: Any = None,
    at: Any = None,
    weights: str = "equal",
    trend: str | None = None,
    *,
    scale: str = "link",
) -> MarginalMeans:
    """Estimate the means of some factors' levels, adjusted for the other predictors.

    The fitted mean is averaged over the levels of every other factor, with each
    covariate at its mean. A column with only two values counts as a factor.

    Parameters
    ----------
    factors : str, list of str or None
        The columns of the data whose means are wanted. None gives one overall mean.
    by : str or list of str, optional
        Columns within whose levels the means are compared.
    at : dict, optional
        For any column, a value or a list of values to use instead.
    weights : {"equal", "proportional", "outer", "cells", "subjects"}
        The weights of the levels that are averaged over: equal; their joint
        frequencies; the products of each factor's frequencies; or their frequencies
        among the rows of each mean. "subjects" standardises instead: see the notes.
    trend : str, optional
        A covariate. The slopes in it take the place of the means.
    scale : {"link", "response"}
        "link" gives means of the response as the formula writes it. "response" undoes
        a log, ``log1p`` or square root there. After a log, the means are then geometric
        means and their contrasts are ratios.

    Returns
    -------
    MarginalMeans
        With ``summary_frame``, ``contrast``, ``joint_test``, ``plot`` and
        ``plot_contrasts``.

    Notes
    -----
    With ``weights="subjects"``, every subject (group) of the fit is set to each level
    of ``factors`` and ``by``, and to the values of ``at``, and keeps all their other
    values. Their fitted means or slopes are averaged, each subject once.

    - Subgroups in ``by`` are thus compared in one population, and not each in its own.
    - A column that changes within a subject is averaged over that subject's rows. For
      a time or a visit this depends on dropout, so set it with ``by`` or ``at``. A
      column that is derived from another must be set too.
    - Splines, logs and interactions are evaluated for each subject. The average is on
      the model's scale, so after a log ``scale="response"`` gives a geometric mean.
    - If columns were aliased, a mean that needs an effect which was dropped is NaN.
    - The errors take the covariates as fixed. They leave out the variation of the
      average from one sample of subjects to another, which for a contrast matters only
      as far as the contrast depends on the covariates.

    Examples
    --------
    >>> import cfst_mixed as cm
    >>> data = cm.datasets.study1(rng=0)
    >>> res = cm.mixedlm("y ~ x", data, groups="id", re_formula="~x").fit()
    >>> change = res.marginal_means("x", at={"x": [1, -1]}).contrast()
    """
    design = self._fitted.design
    predictors = Predictors(design, "marginal_means")
    found = undone(design, scale, "marginal_means")
    grid = Grid.of(predictors, factors, by, at, weights)
    if trend is None:
        rows, noise = grid.means(), _MEAN_NOISE
        subject, notes = _kind_of_mean(design, found)
    elif found.kind == "identity":
        rows, noise = grid.slopes(predictors.known(trend, "trend")), _SLOPE_NOISE
        subject, notes = f"Slope of {design.y_name} in {trend}", []
    else:
        raise ValueError(
            "trend cannot be combined with scale='response', since a slope of "
            f"{design.y_name} does not transform back. Compare the means at two values "
            f"instead, as in at={{{trend!r}: [0, 1]}}."
        )
    return MarginalMeans(
        Coefficients.of(self._fitted),
        rows,
        *grid.levels(),
        subject,
        noise,
        notes + grid.notes() + limit_notes(design),
        found,
        None,
        *grid.counts(),
        _gaussian=GaussianEstimates.of(self._fitted),
    )


class MarginalQuantiles(MarginalEstimates):
    """The quantiles that `CFSTMixedLMResults.marginal_quantiles` gives."""

    _column = "quantile"


class MarginalProbabilities(MarginalEstimates):
    """The probabilities that `CFSTMixedLMResults.marginal_probabilities` gives."""

    _column = "probability"


def marginal_quantiles(
    self: Estimates,
    factors: Any,
    q: Any = 0.5,
    by: Any = None,
    at: Any = None,
    weights: str = "equal",
    *,
    scale: str = "response",
) -> MarginalQuantiles:
    """Estimate quantiles of a new subject's response, at some factors' levels.

    The subject has new random effects at every level, and a new error. By default the
    covariates are at their means. Each other factor takes a level at random, so a
    quantile is that of the mixture over those levels. With ``weights="subjects"`` it is
    that of the mixture over the subjects' own covariates, and describes the population.

    The intervals allow for the uncertainty of the distribution's spread and shape, but
    not for that of the covariates' distribution.

    Parameters
    ----------
    factors, by, at, weights
        As for `marginal_means`. They may also name the columns that only the spread
        depends on, such as those of ``strata``, ``var_groups``, ``scale_formula`` or
        ``var_formula``. Setting a column sets the spread that goes with it, and with
        "subjects" the others keep each subject's values. A row's weight in the model's
        own ``weights`` is 1, unless ``at`` gives it.
    q : float or list of float
        The share of subjects below the quantile. The default gives the median. A list
        adds the level ``q`` to the front of the index.
    scale : {"response", "link"}
        "response" undoes a log, ``log1p`` or square root in the formula, and contrasts
        after a log are ratios. "link" describes the response as the formula writes it.

    Returns
    -------
    MarginalQuantiles
        With the methods of marginal means.

    Examples
    --------
    >>> import cfst_mixed as cm
    >>> data = cm.datasets.study1(rng=0)
    >>> res = cm.mixedlm("y ~ x", data, groups="id", re_formula="~x").fit()
    >>> table = res.marginal_quantiles("x", q=[0.5, 0.9], at={"x": [-1, 1]})
    """
    fitted, use, (levels, front) = self._fitted, "marginal_quantiles", _numbers(q, "q")
    if not ((levels > 0) & (levels < 1)).all():
        raise ValueError(f"q must lie between 0 and 1, as in q=0.9, but it is {q!r}.")
    population = Population.of(fitted.design, use, factors, by, at, weights)
    found = undone(fitted.design, scale, use)
    mixtures, each = _mixtures(fitted, population, len(levels)), []
    for y in map(mixtures.quantile, levels):
        _, slope, errors = _normal_scores(fitted, mixtures, y)
        # The quantile moves so as to keep the probability below it.
        each.append((y, errors / -slope[:, None]))
    name = "Median" if levels[0] == 0.5 else f"{number(levels[0])} quantile"
    subject = f"{'Quantiles' if front else name} of {found.response}"
    return _table(MarginalQuantiles, fitted, population, front, subject, found, each)


def marginal_probabilities(
    self: Estimates,
    factors: Any,
    below: Any = None,
    above: Any = None,
    by: Any = None,
    at: Any = None,
    weights: str = "equal",
    *,
    scale: str = "response",
) -> MarginalProbabilities:
    """Estimate the share of new subjects whose response is below or above a value.

    For a responder rate, give ``weights="subjects"``, which averages the probability
    over the subjects' own covariates. The default describes a subject with average
    covariates, whose probability can be much nearer 0 or 1. The subjects and the
    intervals are otherwise those of `marginal_quantiles`. The intervals are built
    on the probit scale, so they stay between 0 and 1.

    Parameters
    ----------
    factors, by, at, weights
        As for `marginal_quantiles`.
    below, above : float or list of float
        The value; give one of the two. A list adds a level to the front of the index.
    scale : {"response", "link"}
        With "response", the value is one of y even if the formula has ``np.log(y)``.
        With "link", it is one of the response as the formula writes it.

    Returns
    -------
    MarginalProbabilities
        With the methods of marginal means. The contrasts are differences, or ratios
        with ``effect="ratio"``.

    Examples
    --------
    >>> import cfst_mixed as cm
    >>> data = cm.datasets.study1(rng=0)
    >>> res = cm.mixedlm("y ~ x", data, groups="id", re_formula="~x").fit()
    >>> table = res.marginal_probabilities("x", above=2, at={"x": [-1, 1]})
    """
    fitted, use = self._fitted, "marginal_probabilities"
    if (below is None) == (above is None):
        raise ValueError(f"{use} needs one of below and above, as in below=10.")
    word, given, side = ("below", below, 1) if above is None else ("above", above, -1)
    limits, front = _numbers(given, word)
    population = Population.of(fitted.design, use, factors, by, at, weights)
    found = undone(fitted.design, scale, use)
    if not np.isfinite(found.apply(limits)).all():
        raise ValueError(
            f"{word}={given!r} is read as a value of {found.response}, for which "
            f"{fitted.design.y_name} is not defined. To give a value of "
            f"{fitted.design.y_name} itself, use scale='link'."
        )
    mixtures, each = _mixtures(fitted, population, len(limits)), []
    for limit in found.apply(limits):
        y = np.full(population.size, limit)
        score, _, errors = _normal_scores(fitted, mixtures, y)
        each.append((side * score, side * errors))
    value = "each value" if front else number(limits[0])
    subject = f"Probability that {found.response} is {word} {value}"
    return _table(
        MarginalProbabilities, fitted, population, front, subject, Probit(), each
    )


def _numbers(given: Any, what: str) -> tuple[Array, list[pd.Index]]:
    """Return one or more numbers, and the level that a list adds to the index."""
    values = np.atleast_1d(list(given) if isinstance(given, range | set) else given)
    usable = values.dtype.kind in "iuf" and values.ndim == 1 and len(values)
    if not (usable and np.isfinite(values).all() and len(set(values)) == len(values)):
        raise ValueError(
            f"{what} must be a finite number or a list of distinct ones, not {given!r}."
        )
    listed = pd.api.types.is_list_like(given)
    return values.astype(float), [pd.Index(values, name=what)] * listed


def _mixtures(fitted: FittedModel, population: Population, repeats: int) -> Mixtures:
    def mixed(own: Population) -> Mixtures:
        arrays = own.rows, own.unseen, own.estimate, own.share
        return Mixtures(fitted.layout.within, fitted.fit.params, *arrays, own.size)

    found = mixed(population)
    slow = len(found.share) > _MANY_ROWS and not fitted.layout.normal
    if slow and population.grid.own:
        found = mixed(population.merged(np.round(found.coordinates / _BIN)))
    _WORK.check(found.points * repeats, "The table")
    return found


def _shape(fitted: FittedModel) -> ShapeUncertainty:
    """Return the uncertainty of the fit's shape, which is measured only once."""
    if fitted not in _SHAPES:
        wanted = not fitted.layout.normal or fitted.fit.cov_type in _SANDWICHES
        # Outer factors leave few independent units, or only one.
        sandwich = wanted and not fitted.layout.outer
        with np.errstate(all="ignore"):
            _SHAPES[fitted] = ShapeUncertainty.of(fitted.packed, fitted.inner, sandwich)
    return _SHAPES[fitted]


def _normal_scores(
    fitted: FittedModel, mixtures: Mixtures, y: Array
) -> tuple[Array, Array, Array]:
    """Return the probits of the probabilities below y, their slopes and their errors.

    The errors are rows for `Coefficients`. Their last column is the bias to expect if
    the effects are not of the fitted family. Like the errors of its fixed effects, the
    intervals of a Gaussian fit take its family for granted.
    """
    shape, bias = _shape(fitted), np.zeros(len(y))
    score, slope, on_beta, changes = mixtures.normal_scores(y, shape.points)
    if (q := fitted.layout.q) and not fitted.layout.normal:
        mean, cov = fitted.per_group("mean")[:, :q], fitted.per_group("cov")[:, :q, :q]
        misfit = mixtures.misfit(y, mean, cov, fitted.design.group_strata)
        bias = _HIDDEN_MISFIT * misfit
    return score, slope, np.column_stack([shape.rows(on_beta, changes), bias])


def _table(
    kind: type[_Table],
    fitted: FittedModel,
    population: Population,
    front: list[pd.Index],
    subject: str,
    scale: Scale,
    each: list[tuple[Array, Array]],  # the values and rows for each quantile or limit
) -> _Table:
    layout, (values, rows) = fitted.layout, map(np.concatenate, zip(*each, strict=True))
    grid, df = population.grid, max(len(fitted.design.labels) - 1, 1)
    (by, factors), (counts, counted) = grid.levels(), grid.counts()
    about = "They describe a new group (subject) under the fitted distribution."
    if grid.weights != "subjects":
        about = (
            "They describe a new group (subject) with average covariates, unless at= "
            "gives others, under the fitted distribution. For the population of "
            "subjects, such as its responder rate, use weights='subjects'."
        )
    about += " The intervals allow for the uncertainty of the spread and shape."
    if not (layout.stratified or layout.factors or fitted.design.levels is not None):
        about += (
            " The model gives all arms one spread and shape, so they differ only by a "
            "shift at given covariates. Use strata to let them differ more."
        )
    return kind(
        replace(Coefficients.of(fitted), aliasing=None, shape_df=df),
        rows,
        front + by,
        factors,
        subject,
        _NOISE,
        [about, *population.notes, *limit_notes(fitted.design)],
        scale,
        values,
        np.tile(counts, len(each)),
        counted,
        _shape(fitted).skewness(rows[:, :-1]),
        _repeats=len(front),
    )
