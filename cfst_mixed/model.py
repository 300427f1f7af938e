"""CFSTMixedLM, the statsmodels face of the package."""

from __future__ import annotations

from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel

from . import saving
from .caller import environment
from .core import fitter
from .core.conditional.simulate import simulate
from .core.estimation import information
from .core.numerics import threads
from .core.numerics.linalg import Array
from .core.parts.parameters import Parameters
from .core.parts.row_factors import RowFactor
from .diagnostics.notes import warn_about
from .fitted.compatibility import ModelNames, Template, admissible
from .fitted.definition import ModelDefinition
from .fitted.progress import fit_log
from .inputs import options
from .inputs.assembly import design
from .inputs.checks.responses import check_rows
from .inputs.from_arrays import from_arrays
from .inputs.from_formula import from_formula
from .inputs.specification import Specification
from .results import CFSTMixedLMResults

_SPEC_KEYS = (
    *("family", "skew", "nu", "re_cov", "cov_struct"),
    *("error_tails", "nu_error", "error_skew"),
)


class CFSTMixedLM(ModelNames, LikelihoodModel):
    """A linear mixed model with canonical fundamental skew-t random effects.

    For group i, y = Xβ + Zb + ε. The effects b have mean 0, scale matrix D and
    skewness matrix Δ. The errors are symmetric, and share ν with b. Use
    `from_formula`, which is ``cfst_mixed.mixedlm``, for data frames.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like
        The fixed effects' design, X. No intercept is added.
    groups : array_like
        Each row's group. Groups are independent.
    exog_re : array_like, optional
        The random effects' design, Z. The default is an intercept, or nothing
        if there are variance components.
    exog_vc : VCSpec, optional
        Symmetric variance components nested in the groups, as for MixedLM.
    use_sqrt : bool
        Accepted for MixedLM's sake. It has no effect.
    missing : {"none", "drop", "raise"}
        ``"drop"`` leaves out rows with a missing value; the others refuse them.
    family : {"skew-t", "skew-normal", "t", "normal"}
        The joint distribution of the random effects and the errors.
    skew : int, "diag" or array_like of bool, optional
        The number r of columns of Δ, from 1 to 4 (default ``min(q, 2)``);
        ``"diag"`` for a diagonal Δ; or a q x r mask of its free entries.
    nu : None, "integer" or float
        Estimate a real ν, estimate a whole ν, or hold ν at a value above 1.
    re_cov : {"full", "diag"}
        The structure of D.
    cov_struct : AR, CAR1, DEC, Exchangeable, Toeplitz or Unstructured, optional
        The correlation of the errors within a group.
    time : array_like, optional
        Numbers or dates, which count in days. The default is the order of a
        group's rows.
    weights : array_like, optional
        Known positive weights: a row's error scale is σ² / weight.
    var_groups : array_like, optional
        Labels. Each level gets its own error scale.
    strata : array_like, optional
        Labels that are constant within a group, such as its arm. Each level gets its
        own variances, skewness, tails and error parameters, and shares the fixed
        effects with the others.
    exog_scale : array_like, optional
        The design of the log of each row's spread, without an intercept.
    error_tails : {"shared", "groups", "rows"}
        Whether the errors share the effects' mixing variable, or have their own for
        each group or for each row. With their own, ``family`` describes the effects.
    nu_error : float, optional
        Hold the errors' own degrees of freedom. The default is to estimate them.
    error_skew : bool
        With ``error_tails="rows"``, make each error skew-t with mean 0. Its skewness
        is the parameter ``delta_error``.
    limits : (lower, upper), optional
        Limits of detection: each is None, a number, or a value for each row, where
        NaN means no limit. A row at or beyond a limit is known only to lie there.
    formula : str, optional
        Accepted for statsmodels' tools that rebuild a model. It has no effect.

    Attributes
    ----------
    param_names : list of str
        The order of every parameter vector: β, ``sigma2``, D's lower triangle by
        rows, Δ by columns, the error structure's parameters, the outer factors'
        covariances, ``log_scale``, ``log_var``, ``nu``, ``nu_error`` and
        ``delta_error``.
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        groups: Any,
        exog_re: Any = None,
        exog_vc: Any = None,
        use_sqrt: bool = True,
        missing: str = "none",
        *,
        family: str = "skew-t",
        skew: Any = None,
        nu: float | str | None = None,
        re_cov: str = "full",
        cov_struct: Any = None,
        time: Any = None,
        weights: Any = None,
        var_groups: Any = None,
        exog_scale: Any = None,
        error_tails: str = "shared",
        nu_error: float | None = None,
        limits: Any = None,
        formula: str | None = None,
        strata: Any = None,
        error_skew: bool = False,
    ) -> None:
        if isinstance(groups, Template):
            self._set_up(groups.with_arrays(endog, exog))
            return
        if groups is None:
            raise ValueError("groups is required: give a label for each row.")
        given = _given(
            cov_struct,
            groups=groups,
            time=time,
            weights=weights,
            var_groups=var_groups,
            strata=strata,
            exog_scale=exog_scale,
            limits=limits,
        )
        found = from_arrays(endog, exog, exog_re, exog_vc, missing, given)
        check_rows(found)
        keywords = (family, skew, nu, re_cov, cov_struct, error_tails, nu_error)
        spec = Specification.of(found, *keywords, error_skew)
        self._set_up(ModelDefinition.of(found, spec))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        re_formula: str | None = None,
        vc_formula: dict[str, str] | None = None,
        subset: Any = None,
        use_sparse: bool = False,
        missing: str = "drop",
        *,
        groups: Any = None,
        eval_env: Any = None,
        **keywords: Any,
    ) -> CFSTMixedLM:
        """Build the model from formulas, with the arguments of ``smf.mixedlm``.

        Parameters
        ----------
        formula : str
            The response and the fixed effects, in patsy's language, and any of
            lme4's terms, such as ``(1 + t | id)``. A formula runs as Python code, so
            it must be trusted.
        data : DataFrame
            A pandas or polars frame, a pyarrow table, or a dict of columns.
        re_formula : str, optional
            The random effects. The default is an intercept, or nothing if there
            are variance components.
        vc_formula : dict, optional
            A formula for each variance component nested in the groups.
        subset : array_like, optional
            A mask of the rows to use, or their index labels.
        use_sparse : bool
            Accepted for MixedLM's sake. It has no effect.
        missing : {"drop", "none", "raise"}
            ``"drop"`` leaves out rows with a missing value; the others refuse them.
        groups : str or array_like
            Each row's group, whose effects may be skewed. With lme4's terms the
            default is the factor of the first.
        eval_env : int, dict or patsy.EvalEnvironment, optional
            Where names that are not columns are found: the caller's frame, one
            further up, or -1 for none.
        **keywords
            ``scale_formula``, such as ``"~ arm"``, for the log of each row's spread;
            ``var_formula``, such as ``"~ np.log(dose)"``, for the log of the variance
            of its error alone; and the other keywords of `CFSTMixedLM`.
            ``time``, ``weights``, ``var_groups``, ``strata`` and each of ``limits`` may
            be column names.

        Returns
        -------
        CFSTMixedLM

        Examples
        --------
        >>> import cfst_mixed as cm
        >>> data = cm.datasets.study1(rng=0)
        >>> res = cm.mixedlm("y ~ x", data, groups="id", re_formula="~x").fit()
        """
        if isinstance(groups, Template):
            return groups.with_frame(data)
        keywords.pop("use_sqrt", None)
        options.refuse_unknown("mixedlm", set(keywords) - {*_SPEC_KEYS, *_row_keys()})
        given = _given(keywords.get("cov_struct"), groups=groups, **keywords)
        env = environment(eval_env)
        found = from_formula(
            formula, data, re_formula, vc_formula, subset, missing, env, given
        )
        check_rows(found)
        chosen = {key: keywords[key] for key in _SPEC_KEYS if key in keywords}
        return cls._of(ModelDefinition.of(found, Specification.of(found, **chosen)))

    @classmethod
    def _of(cls, definition: ModelDefinition) -> CFSTMixedLM:
        model = cls.__new__(cls)
        model._set_up(definition)
        return model

    def _set_up(self, definition: ModelDefinition) -> None:
        self._definition = definition
        found, spec, layout = definition.design, definition.spec, definition.layout
        self._attach_data(found)
        self.param_names = self.data.param_names = list(definition.names)
        self.reml, self.error_tails = spec.reml, spec.error_tails
        self.family, self.cov_struct = spec.family, spec.cov_struct
        self.nobs = self.n_totobs = int(found.sizes.sum())
        self.n_groups, self.k_params = len(found.sizes), layout.size
        self.k_fe, self.k_re = layout.p, layout.q
        self.k_re2, self.k_vc = layout.effects.size, len(found.components)

    def _attach_data(self, found: design.Design) -> None:
        """Fill the attributes that statsmodels and its neighbours read."""
        rows = found.rows
        y, X = np.zeros(0), np.zeros((0, len(found.x_names)))
        if rows is not None:
            y, X = rows.y, rows.X
        if found.labelled:
            y = pd.Series(y, found.index, name=found.y_name, copy=False)
            X = pd.DataFrame(X, found.index, found.x_names, copy=False)
        LikelihoodModel.__init__(self, y, X, hasconst=False)
        self.data.ynames, self.data.xnames = found.y_name, list(found.x_names)
        self.data.exog_re_names, self.data.frame = list(found.z_names), found.frame
        self.data.vcomp_names = [part.name for part in found.components]
        self.exog_re = None if rows is None or not found.z_names else rows.Z
        if rows is None:
            self.endog = self.exog = self.data.endog = self.data.exog = None
        self._describe_data(found)

    def _variant(self, spec: Specification) -> CFSTMixedLM:
        """Return the model of the same rows with another specification."""
        return self._of(ModelDefinition.of(self._definition.design, spec))

    def __getstate__(self) -> dict[str, Any]:
        return saving.dump_model(self._definition)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set_up(saving.load_model(state))

    def fit(
        self,
        start_params: Any = None,
        reml: bool = False,
        niter_sa: int = 0,
        do_cg: bool = True,
        fe_pen: Any = None,
        cov_pen: Any = None,
        free: Any = None,
        full_output: bool = False,
        method: Any = "auto",
        *,
        starts: str | int = "auto",
        rng: Any = None,
        cov_type: str = "auto",
        maxiter: int | None = None,
        tol: float | None = None,
        disp: bool = False,
        n_jobs: int | None = None,
        **steering: Any,
    ) -> CFSTMixedLMResults:
        """Fit the model by maximum likelihood, or by REML.

        Parameters
        ----------
        start_params : array_like, optional
            A value for each of `param_names`. With ``method="auto"`` it joins the
            other starts, and with ``method="ecme"`` it replaces the default ones.
        reml : bool
            Whether to fit the normal family by REML, as MixedLM does by default. The
            other families have none, and warn.
        niter_sa, do_cg, full_output, **steering
            MixedLM's optimiser settings. They have no effect.
        fe_pen, cov_pen : None
            Penalties are not offered.
        free : MixedLMParams, optional
            MixedLM's pattern of zeros in D. It must be block diagonal.
        method : {"auto", "ecme"}
            Accelerated ECME finished by Newton-type steps, or the paper's plain
            ECME. The names of MixedLM's optimisers mean ``"auto"``.
        starts : str or int
            ``"auto"``; the paper's ``"normal"`` (b), ``"skew-normal"`` (c),
            ``"mixed"`` (d) or ``"paper"`` (e); ``"none"`` for ``start_params``
            alone; or a number of random starts to add to the default ones.
        rng : int or numpy.random.Generator, optional
            The seed of the random starts.
        cov_type : str
            ``"auto"`` keeps the level of tests of β: `df_fe` may then be finite, and
            the result's ``cov_type`` names what was used. ``"observed"`` is the
            observed information, ``"empirical"`` the paper's sum of outer products
            (which leaves out ν), and ``"sandwich"`` combines the two; these give z
            tests. ``"small-sample"`` allows for a shape that was learned from few
            groups. ``"jackknife"`` leaves out one independent unit at a time.
            The normal family also has lmerTest's ``"satterthwaite"``,
            ``"kenward-roger"`` (with ``reml=True``), and the bias-reduced sandwich
            ``"cr2"``. Marginal means and ANOVA use a method that is named here.
        maxiter : int, optional
            The most steps in a stage. 0 gives results at ``start_params``.
        tol : float, optional
            For ``"auto"``, the gain that a Newton step may still expect (1e-8).
            For ``"ecme"``, the relative change in the log-likelihood (1e-6).
        disp : bool
            Whether to show progress.
        n_jobs : int, optional
            Threads, from 50,000 groups up; -1 is one for each core, and the default
            is up to 4. They do not change the numbers.

        Returns
        -------
        CFSTMixedLMResults
            If ``converged`` is false, a ConvergenceWarning gives the cause. An
            EstimationWarning names an estimate that cannot be taken as it is.
        """
        options.accept_mixedlm(fe_pen, cov_pen, steering)
        model = self
        if free is not None:
            model = self._variant(self._definition.spec.with_free(free))
        reml = options.use_reml(reml, self._definition.packed)
        if reml != model._definition.spec.reml:
            model = self._of(model._definition.restricted(reml))
        definition, given = model._definition, tuple[Parameters, ...]()
        # A MixedLMParams has no sigma2, and the search needs no such hint.
        if start_params is not None and not hasattr(start_params, "get_packed"):
            vector = options.vector(start_params, model.param_names, "start_params")
            given = (options.start(vector, definition.layout, model.param_names),)
        chosen = options.fit_options(
            given, method, starts, rng, cov_type, maxiter, tol, definition.spec.whole_nu
        )
        options.check_suits(chosen, definition.likelihood)
        with (
            fit_log(options.flag(disp, "disp")) as log,
            threads.using(options.workers(n_jobs, self.n_groups)),
        ):
            found = fitter.fit(definition.packed, chosen, log)
        if chosen.maxiter == 0:
            return CFSTMixedLMResults(model, replace(found, vector=vector))
        results = CFSTMixedLMResults(model, found)
        warn_about(results._fitted)
        return results

    def _evaluate(self, params: Any, function: Any) -> Any:
        """Apply ``function(likelihood, inner parameters)`` at the caller's vector."""
        definition = self._definition
        vector = options.vector(params, definition.names, "params")
        user = options.parameters(vector, definition.layout, definition.names, "params")
        with np.errstate(all="ignore"):
            inner = definition.packed.to_inner(user)
            out = function(definition.likelihood.adapted(inner), inner)
        if user.sign is not None and np.isnan(out).any():
            raise ValueError("params has a D that is not positive semidefinite.")
        return out

    def loglikeobs(self, params: Any) -> Array:
        """Return each group's log-likelihood, in the order of `group_labels`.

        With factors above or across the groups, there is one entry for each set of
        groups that they link.
        """
        return self._evaluate(params, lambda of, at: of.unit_values(at)[0])

    def loglike(self, params: Any, profile_fe: bool = False) -> float:
        """Return the log-likelihood at a vector in the order of `param_names`."""
        _refuse_profile(profile_fe)
        if hasattr(params, "get_packed"):
            return self._profiled_loglike(params)
        return float(self.loglikeobs(params).sum())

    def score_obs(self, params: Any) -> Array:
        """Return each group's score, with a row for each of `group_labels`."""
        return self._scores(params, lambda of, at: of.unit_scores(at))

    def score(self, params: Any, profile_fe: bool = False) -> Array:
        """Return the gradient of the log-likelihood."""
        _refuse_profile(profile_fe)
        return self._scores(params, lambda of, at: of.evaluate(at).score[:, None])[0]

    def _scores(self, params: Any, inner: Any) -> Array:
        """Take the scores that ``inner`` computes to the caller's units."""
        return self._evaluate(
            params, lambda of, at: of.packed.user_scores(at, inner(of, at))[0]
        )

    def hessian(self, params: Any) -> Array:
        """Return the Hessian, from central differences of the analytic score."""
        return self._evaluate(params, information.hessian)

    def information(self, params: Any) -> Array:
        """Return the observed information, which is minus the Hessian."""
        return -self.hessian(params)

    def predict(self, params: Any, exog: Any = None) -> Array:
        """Return ``exog @ β``; ``params`` is β, a whole vector or MixedLMParams."""
        params, p = getattr(params, "fe_params", params), self.k_fe
        beta = np.asarray(options.in_order(params, self.param_names[:p]), float)[:p]
        X = self._definition.design.require_rows().X if exog is None else exog
        return np.dot(X, beta)

    def get_distribution(self, params: Any, scale: Any = None, exog: Any = None) -> Any:
        """Return an object whose ``rvs(n=None, rng=None)`` draws one response.

        ``exog`` replaces the fixed effects' design. ``params`` holds σ², so
        ``scale`` only marks it as one of Mediation's draws from the estimates' normal
        distribution, whose entries are moved into their range.
        """
        vector = options.vector(params, self.param_names, "params")
        if scale is not None:
            vector = admissible(self._definition, vector, scale)
        user = options.start(vector, self._definition.layout, self.param_names)
        packed = self._definition.packed
        if exog is not None:
            packed = replace(packed, rows=replace(packed.rows, X=np.asarray(exog)))

        def rvs(n: Any = None, rng: Any = None) -> Array:
            return simulate(packed, user, np.random.default_rng(rng))

        return SimpleNamespace(rvs=rvs)


def _refuse_profile(profile_fe: bool) -> None:
    if profile_fe:
        raise NotImplementedError(
            "MixedLM's profile_fe is not offered. Give every parameter."
        )


def _row_keys() -> tuple[str, ...]:
    return (*design.ROLES, *RowFactor.by_keyword(), "exog_scale", "limits")


def _given(structure: Any, /, **keywords: Any) -> dict[str, Any]:
    """Return the keywords that describe the rows."""
    given = {key: keywords[key] for key in _row_keys() if keywords.get(key) is not None}
    return given | {"visits": True} if getattr(structure, "by_visit", False) else given
