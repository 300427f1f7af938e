"""Whether Xβ can be read as the mean, and what to do if it cannot."""

from __future__ import annotations

import re
from typing import ClassVar

import numpy as np

from ..base.estimates import Estimates
from ..base.fitted_model import FittedModel
from ..core.fitted.moments import mean_tests
from ..core.numerics.linalg import Array
from ..core.uncertainty.freedom import critical
from ..inputs.columns import few
from ..reporting.frames import TextSafeFrame
from . import response

_TESTS = ("spread by covariate", "spread by fitted mean", "Gaussian contrast")
_LEVELS = np.array([0.01, 0.005, 0.005])
_MATTERS = 1.5  # standard errors by which a coefficient must be off
_FEW, _CERTAIN = 100, 1e-4
_LEAST_NU = 1.5
_OFF = "The fixed effects may not be means"


class MeanCheck(TextSafeFrame):
    """The table of `check_mean`.

    Attributes
    ----------
    verdict : str
        The outcome in words, with the way out if there is a fault.
    ok : bool
        False if ``fit`` warns that Xβ may not be the mean.
    """

    _metadata: ClassVar[list[str]] = ["verdict", "ok"]
    verdict: str
    ok: bool

    def _notes(self) -> list[str]:
        return [self.verdict]


def _plain(fitted: FittedModel) -> bool:
    """Whether this is the Gaussian fit with no scale model, the tests' yardstick."""
    return fitted.layout.normal and not fitted.design.w_names


def _gaussian(fitted: FittedModel) -> str:
    """Say how to get the fit that estimates the mean whatever the law."""
    options = {
        "error_tails": fitted.layout.error_tails is not None,
        "scale_formula"
        if fitted.design.formulas
        else "exog_scale": fitted.design.w_names,
    }
    extra = " or ".join(name for name, used in options.items() if used)
    way = "family='normal'" + f" with no {extra}" * bool(extra)
    if any(fitted.design.censored or ()):
        return way  # beyond a limit, every family rests on its law
    return f"{way}, which estimates the mean whatever the law"


def _way_out(fitted: FittedModel) -> str:
    name, way = fitted.design.y_name, f"use {_gaussian(fitted)}"
    if not measured(fitted)["response"][4] or re.search(r"log(2|10|1p)?\(", name):
        return way
    limits = " and of the limits" * (fitted.design.censored is not None)
    return f"fit the log of {name}{limits}, or {way}"


def _measure(fitted: FittedModel) -> dict[str, Array]:
    rows, p = fitted.design.require_rows(), fitted.layout.p
    table, by_column = np.full((3, 4), np.nan), np.zeros(p)
    move = np.full(p, np.nan)
    if not _plain(fitted) and np.isfinite(fitted.fit.llf):
        packed = fitted.packed
        with np.errstate(all="ignore"):
            if fitted.layout.outer:
                y = rows.y - rows.outer_part(fitted.outer_effects())
                packed = packed.one_level().with_response(y)
            found = mean_tests(packed, fitted.inner)
        table, by_column = np.column_stack([found.table, found.shift]), found.by_column
        move = found.move
    kinds = [
        *(response.missing_code(rows) or (np.nan, 0)),
        response.two_valued(rows),
        not fitted.layout.normal and response.count_like(rows),
        rows.response.min() > 0,
    ]
    return {
        "mean_tests": table,
        "by_column": by_column,
        "to_gaussian": move,
        "response": np.array(kinds),
    }


def measured(fitted: FittedModel) -> dict[str, Array]:
    """Return the tests, which are kept when the data are removed."""
    if "mean_tests" not in fitted.stored:
        fitted.stored.update(_measure(fitted))
    return fitted.stored


def _to_gaussian(fitted: FittedModel) -> tuple[Array, Array]:
    """Return the move to the Gaussian estimate, and its size in the fit's errors."""
    p = fitted.layout.p
    move = measured(fitted).get("to_gaussian", np.full(p, np.nan))  # a file may lack it
    with np.errstate(all="ignore"):
        return move, np.abs(move) / np.sqrt(np.diag(fitted.fit.cov)[:p])


def _failed(fitted: FittedModel) -> Array:
    pvalue, shift = measured(fitted)["mean_tests"][:, 2:].T
    # In few groups the score tests reject too often, and overstate the shift. A fit
    # that stays near the Gaussian estimate then needs far stronger evidence.
    near = len(fitted.design.sizes) < _FEW and (_to_gaussian(fitted)[1] < 1).all()
    return (pvalue < (_CERTAIN if near else _LEVELS)) & (shift > _MATTERS)


def _culprit(fitted: FittedModel, z: Array) -> str:
    """Return the keyword that gives the columns with the largest z a spread each."""
    design = fitted.design
    if design.formulas is None:
        return f"exog_scale with the column {design.x_names[np.abs(z).argmax()]!r}"
    sizes = {
        term: np.abs(z[at]).max(initial=0)
        for term, at in design.formulas.fixed.term_slices.items()
    }
    order = sorted(sizes, key=lambda term: -sizes[term])
    main = [term for term in order if len(term.factors) == 1 and sizes[term] > 2.5]
    terms = [term.name() for term in main[:4] or order[:1]]
    if design.formulas.scale is not None:
        terms = [
            n for n in design.formulas.scale.term_names if n != "Intercept"
        ] + terms
    return f'scale_formula="~ {" + ".join(dict.fromkeys(terms))}"'


def response_fault(fitted: FittedModel) -> str | None:
    """Name what is wrong with the response itself, and the way out."""
    code, count, binary, counts, _ = measured(fitted)["response"]
    name = fitted.design.y_name
    if count:
        return (
            f"The response {name!r} is {code:.12g} in {count:.0f} row(s), far from all "
            "its other values. If that is a code for a missing value, replace it with "
            "NaN and refit: as it stands, it distorts the estimates."
        )
    if binary and not fitted.layout.normal:
        return (
            f"The response {name!r} has only two values, so a skewed or heavy-tailed "
            f"law does not estimate its mean. Use {_gaussian(fitted)}, or a logistic "
            "GLMM or GEE."
        )
    if counts:
        return (
            f"{_OFF}: {name!r} looks like counts, whose spread grows with their mean. "
            f"Use a Poisson or negative binomial GLMM, or {_gaussian(fitted)}."
        )
    return None


def fault(fitted: FittedModel) -> str | None:
    """Say why Xβ may not be the mean, and the way out; None if nothing shows."""
    if (found := response_fault(fitted)) is not None:
        return found
    stored, params = measured(fitted), fitted.fit.params
    table, failed = stored["mean_tests"], _failed(fitted)
    way_out = _way_out(fitted)
    if fitted.layout.nu is None and params.nu[0] < _LEAST_NU and params.Delta.any():
        weights = fitted.per_group("weight")
        # One or two groups far beyond all the others are outliers, not a tail.
        if 0 < (stray := weights < 1e-4 * np.quantile(weights, 0.1)).sum() <= 2:
            return (
                f"{_OFF}: group {few(fitted.groups[stray])} is so far out that nu "
                f"falls to {params.nu[0]:.2f}, where skewed random effects have "
                "almost no mean. Check its rows for errors, or hold nu, as with nu=4."
            )
        return (
            f"{_OFF}: nu is {params.nu[0]:.2f}, and near 1 skewed random effects have "
            f"no mean, so the far tail sets the estimates. Instead {way_out}. "
            "family='t' estimates the centre of the bulk."
        )
    if failed[:2].any():
        return (
            f"{_OFF}: the spread of the response changes with the covariates "
            f"(p = {np.nanmin(table[:2, 2]):.1g}), and the fit takes it as one. "
            f"Add {_culprit(fitted, stored['by_column'])}, or {way_out}."
        )
    if failed[2] and fitted.design.w_names:
        return (
            f"{_OFF}: they differ from the Gaussian estimates with no scale model by "
            f"up to {table[2, 3]:.1f} standard errors (p = {table[2, 2]:.1g}). A scale "
            "model favours the rows with the least spread, and so magnifies a fault "
            f"of the formula, such as a missing curve. Add terms, or {way_out}."
        )
    if failed[2]:
        return (
            f"{_OFF}: they differ from the Gaussian estimates by up to "
            f"{table[2, 3]:.1f} standard errors (p = {table[2, 2]:.1g}), so the family "
            f"misses the shape of the data. Instead {way_out}."
        )
    return None


def untested(fitted: FittedModel) -> str | None:
    """Say that the groups are too few for the tests, and where the two fits differ.

    This is no fault: under heavy tails it is often the Gaussian estimate that is off.
    """
    stored, p = measured(fitted), fitted.layout.p
    if fitted.layout.normal or not p or np.isfinite(stored["mean_tests"][:, 2]).any():
        return None
    said = "There are too few groups to test whether the fixed effects are means."
    move, size = _to_gaussian(fitted)
    distance = np.nan_to_num(size / critical(0.05, fitted.df[:p]))
    j = int(distance.argmax())
    return said + bool(distance[j] > 1) * (
        f" A Gaussian estimate of {fitted.names[j]}, {fitted.fit.vector[j] + move[j]:.4g}, "
        "lies outside its interval here, because of outliers or unequal spread. "
        "Compare with family='normal', and with cov_type='jackknife'."
    )


def check_mean(self: Estimates) -> MeanCheck:
    """Test whether Xβ can be read as the mean.

    The Gaussian fit estimates the mean whatever the true law. The other families do
    so only if the law around Xβ is the same for all rows. ``fit`` runs these tests,
    and warns when one fails: that is, when it is significant and a coefficient is
    off by more than 1.5 standard errors.

    Returns
    -------
    DataFrame
        A row for each test, with ``F``, ``df``, ``pvalue``, ``shift`` (the most that
        a coefficient would move, in standard errors) and ``verdict``. Two are score
        tests for a scale model, and one contrasts the fit with the Gaussian estimate.
        Its attribute ``verdict`` gives the outcome in words, and ``ok`` as a bool.
    """
    fitted = self._fitted
    table, found = measured(fitted)["mean_tests"], fault(fitted)
    out = MeanCheck(table.copy(), list(_TESTS), ["F", "df", "pvalue", "shift"])
    tested, seen = np.isfinite(table[:, 2]), table[:, 2] < _LEVELS
    words = np.select(
        [_failed(fitted), seen, tested],
        ["fails", "seen, but small", "passes"],
        "not tested",
    )
    out.insert(4, "verdict", words)
    if found is not None:
        verdict = found
    elif fitted.layout.normal and any(fitted.design.censored or ()):
        verdict = "With censored rows the mean rests on the law, which is not tested."
    elif _plain(fitted):
        verdict = "The normal family estimates the mean whatever the law."
    elif not tested.any():
        verdict = untested(fitted) or "No test of whether Xβ is the mean can be made."
    elif seen.any():
        verdict = "The model misses something, but too little to show in Xβ."
        if seen[:2].any():
            culprit = _culprit(fitted, measured(fitted)["by_column"])
            verdict += f" The spread varies, so {culprit} may fit better."
    else:
        verdict = "Nothing shows that Xβ is not the mean."
    # Past pandas, which would take the first name for the column's.
    object.__setattr__(out, "verdict", verdict)
    out.ok = found is None
    return out
