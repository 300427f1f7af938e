"""Marginal means and slopes over a reference grid."""

from __future__ import annotations

from typing import Any

from ..diagnostics.notes import GaussianEstimates
from ..fitted.estimates import Estimates
from ..fitted.transformation import Transformation, require_transformation
from ..inference.coefficients import Coefficients
from ..inputs import options
from ..inputs.assembly.design import Design
from .contrasts import is_plain_log
from .grid import Grid
from .predictors import Predictors
from .table import MarginalEstimates

# The relative errors of the rows: rounding, and that of a numerical derivative.
_MEAN_NOISE, _SLOPE_NOISE = 1e-13, 1e-8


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
