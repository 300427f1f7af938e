"""Wald tests, with statsmodels' arguments and result classes."""

from __future__ import annotations

from typing import Any

import numpy as np
import patsy
from statsmodels.stats import contrast
from statsmodels.tools.sm_exceptions import ValueWarning

from ..caller import warn
from ..core.numerics.linalg import Array
from ..core.uncertainty.freedom import JointTest
from ..fitted.estimates import Estimates
from ..fitted.fitted_model import FittedModel
from ..inputs import options
from ..inputs.reading.text import few
from ..tables import TextSafeFrame

# At this many degrees of freedom, a 5% test that ignores them rejects 6% of true nulls.
_ENOUGH_DF = 30


def warn_if_few(fitted: FittedModel, places: Array, what: str, advice: str) -> None:
    """Warn that a likelihood ratio of these parameters has no small-sample rule."""
    if (df := fitted.df[places].min(initial=np.inf)) < _ENOUGH_DF:
        warn(
            f"{what} takes the sample to be large, but a fixed effect has only "
            f"{df:.0f} degrees of freedom, so it overstates the evidence. {advice}"
        )


def _constraints(self: Estimates, r_matrix: Any) -> tuple[Array, Array, Array]:
    """Return the hypothesis matrix, and each row's estimate and null value."""
    names, listed = self._fitted.names, isinstance(r_matrix, list | tuple)
    words = listed and all(isinstance(r, str) for r in r_matrix)
    values: Any = 0.0
    if words or isinstance(r_matrix, str | dict | patsy.LinearConstraint):
        hypothesis = list(r_matrix) if words else r_matrix
        try:
            found = patsy.DesignInfo(names).linear_constraint(hypothesis)
        except patsy.PatsyError as error:
            raise ValueError(
                f"Cannot read the hypothesis: {error}\nThe names are {names}."
            ) from error
        r_matrix, values = found.coefs, found.constants
    elif isinstance(r_matrix, tuple) and len(r_matrix) == 2 and np.ndim(r_matrix[0]):
        r_matrix, values = r_matrix
    R = self._fitted.widen(r_matrix)
    if not R.any():
        raise ValueError("The hypothesis involves no parameter: r_matrix is all zeros.")
    if np.size(values) not in (1, len(R)):
        raise ValueError(
            f"The hypothesis has {len(R)} rows but {np.size(values)} values."
        )
    effect = (R * np.where(R != 0, self._fitted.fit.vector, 0.0)).sum(axis=1)
    return R, effect, np.ravel(values) + np.zeros(len(R))


def _contrast_df(fitted: FittedModel, R: Array) -> Array:
    """Return each row's degrees of freedom; inf unless it has only fixed effects."""
    p = fitted.layout.p
    return np.where(R[:, p:].any(axis=1), np.inf, fitted.uncertainty.df(R[:, :p]))


def _joint_test(fitted: FittedModel, R: Array) -> JointTest:
    """Return the F test of all the rows; chi-squared unless of fixed effects only."""
    p = fitted.layout.p
    if R[:, p:].any():
        return JointTest(1.0, np.inf)
    if np.isnan((found := fitted.uncertainty.joint(R[:, :p])).df):
        warn(
            f"The groups are too few for a joint test of {len(R)} constraints with "
            f"cov_type={fitted.fit.cov_type!r}, so it is NaN. Test fewer at a time."
        )
    return found


def t_test(
    self: Estimates, r_matrix: Any, use_t: bool | None = None, cov_p: Any = None
) -> Any:
    """Test each linear hypothesis on its own.

    Parameters
    ----------
    r_matrix : str, array_like or tuple
        Hypotheses such as ``"x = 0, z = 1"``; a matrix as wide as the fixed
        effects or as all parameters; or that matrix with its null values.
    use_t : bool, optional
        Whether to use a t distribution instead of the normal. The default follows
        the fit's degrees of freedom, `df_fe`.
    cov_p : array_like, optional
        A covariance to use instead of the fit's.

    Returns
    -------
    statsmodels.stats.contrast.ContrastResults
    """
    use_t = options.optional_flag(use_t, "use_t")
    R, effect, null = _constraints(self, r_matrix)
    cov = self.cov_params(R, cov_p=cov_p)
    sd = np.sqrt(np.diag(cov) if len(R) > 1 else cov)
    with np.errstate(all="ignore"):
        z = (effect - null) / sd
    df = _contrast_df(self._fitted, R)
    own = bool(np.isfinite(df).any())
    if (own or self.use_t) if use_t is None else use_t:
        denominator = (df if len(R) > 1 else float(df[0])) if own else self.df_resid
        # SciPy's t distribution gives NaN quantiles at infinity in some releases.
        denominator = np.minimum(denominator, 1e10) if own else denominator
        return contrast.ContrastResults(effect=effect, t=z, sd=sd, df_denom=denominator)
    return contrast.ContrastResults(
        effect=effect, statistic=z, sd=sd, df_denom=self.df_resid, distribution="norm"
    )


def wald_test(
    self: Estimates,
    r_matrix: Any,
    cov_p: Any = None,
    invcov: Any = None,
    use_f: bool | None = None,
    df_constraints: int | None = None,
    scalar: bool | None = True,
) -> Any:
    """Test linear hypotheses jointly.

    Parameters
    ----------
    r_matrix : str, array_like or tuple
        As for `t_test`.
    cov_p, invcov, use_f, df_constraints, scalar
        As in statsmodels. The default is an F test where `df_fe` is finite.

    Returns
    -------
    statsmodels.stats.contrast.ContrastResults
    """
    use_f = options.optional_flag(use_f, "use_f")
    scalar = options.optional_flag(scalar, "scalar")
    R, effect, null = _constraints(self, r_matrix)
    miss, df, given = effect - null, len(R), invcov is not None
    if invcov is None:
        cov = self.cov_params(R, cov_p=cov_p)
        if np.isnan(cov).any():
            unknown = np.isnan(self._fitted.fit.cov.diagonal())
            lacking = np.array(self._fitted.names)[R.any(axis=0) & unknown]
            raise ValueError(
                f"{few(lacking)} has no standard error, so no Wald test. Use "
                "compare_lr_test."
            )
        # As correlations, so that the rank does not depend on the units.
        sd = np.sqrt(np.diag(cov)) + 1e-300
        miss, cov = miss / sd, cov / sd / sd[:, None]
        invcov = np.linalg.pinv(cov, 1e-14)
        df = int(np.linalg.matrix_rank(cov, 1e-14 * np.linalg.norm(cov, 2)))
        if df < len(R):
            warn(f"The {len(R)} constraints have rank {df}.", ValueWarning)
    df = df if df_constraints is None else df_constraints
    value: Any = float(miss @ invcov @ miss)
    value = np.array([[value]]) if scalar is False else value
    scale, denominator = _joint_test(self._fitted, R)
    if cov_p is not None or given:
        scale = 1.0  # it belongs to the fit's own covariance
    own = not np.isinf(denominator)
    if (own or self.use_t) if use_f is None else use_f:
        denominator = denominator if own else self.df_resid
        F = scale * value / df
        return contrast.ContrastResults(F=F, df_denom=denominator, df_num=df)
    return contrast.ContrastResults(
        chi2=value, df_denom=df, statistic=value, distribution="chi2", distargs=(df,)
    )


def wald_test_terms(
    self: Estimates,
    skip_single: bool = False,
    extra_constraints: Any = None,
    combine_terms: Any = None,
    scalar: bool | None = True,
) -> Any:
    """Test each term of the fixed effects.

    Parameters
    ----------
    skip_single : bool
        Whether to leave out terms with one column.
    extra_constraints : list of (name, hypothesis), optional
        More rows for the table.
    combine_terms : list of str, optional
        For each, test together all terms whose names contain it.
    scalar : bool
        As for `wald_test`.

    Returns
    -------
    statsmodels.stats.contrast.WaldTestResults
    """
    skip_single = options.flag(skip_single, "skip_single")
    design, unit = self._fitted.design, np.eye(self.k_fe)
    slices = {name: slice(j, j + 1) for j, name in enumerate(design.x_names)}
    if design.formulas is not None:
        slices = {term.name(): at for term, at in design.term_slices.items()}
        slices = {name: at for name, at in slices.items() if len(unit[at])}
    tests = [(n, unit[at]) for n, at in slices.items() if len(unit[at]) > skip_single]
    for word in combine_terms or []:
        if not (parts := [unit[at] for name, at in slices.items() if word in name]):
            raise ValueError(
                f"No term contains {word!r}. The terms are {list(slices)}."
            )
        tests.append((word, np.vstack(parts)))
    tests += list(extra_constraints or [])
    use_f = self._fitted.fit.freedom is not None
    done = [wald_test(self, R, use_f=use_f, scalar=scalar) for _, R in tests]
    table = {
        "statistic": [test.statistic for test in done],
        "pvalue": [float(test.pvalue) for test in done],
        "df_constraint": [int(t.df_num if use_f else t.df_denom) for t in done],
    }
    if use_f:
        table["df_denom"] = [test.df_denom for test in done]
    frame = TextSafeFrame(table, [name for name, _ in tests])
    return contrast.WaldTestResults(None, "F" if use_f else "chi2", None, table=frame)


def t_test_pairwise(
    self: Estimates,
    term_name: str,
    method: Any = "hs",
    alpha: float = 0.05,
    factor_labels: Any = None,
) -> Any:
    """Compare all pairs of levels of a categorical term.

    Parameters
    ----------
    term_name : str
        The term, as in the formula.
    method : str or list of str
        The correction for many tests, as in statsmodels' ``multipletests``.
    alpha : float
        The level of the corrected tests.
    factor_labels : list of str, optional
        Names for the levels.

    Returns
    -------
    statsmodels.stats.contrast.MultiCompResult
    """
    design = self._fitted.design
    info = design.formulas.fixed if design.formulas else None
    coded = {
        term.name(): (term, parts[0])
        for term, parts in (info.term_codings.items() if info else ())
        if len(term.factors) == 1 and parts and parts[0].contrast_matrices
    }
    if info is None or term_name not in coded:
        raise ValueError(
            f"{term_name!r} is not a categorical main effect. Those are {list(coded)}."
        )
    term, coding = coded[term_name]
    encoding = coding.contrast_matrices[term.factors[0]].matrix
    levels = info.factor_infos[term.factors[0]].categories
    labels = levels if factor_labels is None else list(factor_labels)
    if len(labels) != len(encoding):
        raise ValueError(
            f"factor_labels must have length {len(encoding)}, not {len(labels)}."
        )
    first, second = np.triu_indices(len(encoding), 1)
    R = np.zeros((len(first), len(info.column_names)))
    R[:, info.term_slices[term]] = encoding[second] - encoding[first]
    names = [f"{labels[b]}-{labels[a]}" for a, b in zip(first, second, strict=True)]
    if not (estimable := design.estimable(R)).all():
        raise ValueError(
            f"The differences {few(np.array(names)[~estimable])} cannot be estimated, "
            f"because {few(design.aliased)} had to be dropped from the model. "
            "marginal_means(...).contrast() gives the differences that can be."
        )
    R = self._fitted.widen(design.reduced(R))
    frame = contrast.t_test_multi(self, R, method, alpha, contrast_names=names)
    return contrast.MultiCompResult(
        result_frame=TextSafeFrame(frame),
        contrasts=R,
        term=term,
        contrast_labels=names,
        term_encoding_matrix=encoding,
    )
