"""Checks of the keywords of ``fit``, of flags and counts, and of parameter vectors."""

from __future__ import annotations

import os
from itertools import product
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..caller import UnknownKeyword, warn
from ..core.data.blocks import LARGE
from ..core.estimation.ecme import PAPER_STARTS
from ..core.fitter import MAXITER, TOL, Options
from ..core.likelihood.base import Likelihood
from ..core.likelihood.packed import PackedData
from ..core.numerics.linalg import Array
from ..core.parts.layout import Layout
from ..core.parts.parameters import Parameters
from ..core.uncertainty.rules import COV_TYPES, check_cov_type, decided_by_one_unit
from .reading.text import few

DEFAULT_THREADS = 4  # at most; more than this gain little
MAX_THREADS = 1024
MAX_STARTS = 10_000
MAX_REFITS = 1_000_000  # replicates of a bootstrap or of any other simulation
MAX_DRAWN = 500_000_000  # simulated values, counted as rows times draws
MAX_POINTS = 1_000  # on each side of the estimate, in a profile

# These names only steer MixedLM's optimiser, so they are accepted and have no effect.
_OPTIMISERS = {
    *("bfgs", "lbfgs", "cg", "powell", "nm"),
    *("newton", "ncg", "basinhopping", "minimize"),
}
_FROM_R = {
    "reml": "fit(reml=...)",
    "method": "fit(reml=...) to choose REML or ML",
    "random": "groups= and re_formula=, or a term such as (1 | id)",
    "correlation": "cov_struct=",
    "ddf": "fit(cov_type='satterthwaite') or 'kenward-roger'",
}
_STEERING = {
    *("gtol", "ftol", "xtol", "pgtol", "factr", "eps", "epsilon", "norm"),
    *("m", "maxcor", "maxls", "maxfun", "retall", "skip_hessian"),
}


def in_order(values: Any, names: list[str]) -> Any:
    """Put a Series that has all these labels in their order, before its others."""
    if isinstance(values, pd.Series) and set(names) <= set(values.index):
        return values[[*names, *values.index.drop(names)]]
    return values


def vector(values: Any, names: list[str], what: str) -> Array:
    """Return one value for each parameter; a Series is matched by its labels."""
    try:
        found = np.array(in_order(values, names), float)
    except (TypeError, ValueError):
        raise ValueError(
            f"{what} must be a vector of numbers, in the order {few(names, 30)}."
        ) from None
    if found.shape != (len(names),):
        length = f"length {len(found)}" if found.ndim == 1 else f"shape {found.shape}"
        raise ValueError(
            f"{what} has {length}, but the model has {len(names)} parameters: "
            f"{few(names, 30)}."
        )
    return found


def parameters(
    values: Array, layout: Layout, names: list[str], what: str
) -> Parameters:
    """Unpack a vector, and name any entry that is out of its range."""
    if not (bad := layout.out_of_range(values)).any():
        return layout.unpack(values[None])
    j = int(bad.argmax())
    raise ValueError(
        f"{what} has {names[j]} = {values[j]}, which is out of range. sigma2 must be "
        "positive, nu above 1, and the errors' correlation valid."
    )


def start(values: Array, layout: Layout, names: list[str]) -> Parameters:
    """Unpack start values, whose D must be positive semidefinite."""
    params = parameters(values, layout, names, "start_params")
    for places, own in zip(layout.places, params.by_stratum, strict=True):
        D = layout.effects.full(values[places[layout.at["D"]]])
        _check_semidefinite(D, own.sigma2[0])
    return params


def _check_semidefinite(D: Array, sigma2: float) -> None:
    # As correlations, since the effects may have very unequal units. The floor is
    # for rounding, which can leave a singular D with a tiny negative variance.
    floor = 1e-14 * max(np.abs(D).max(initial=0), sigma2)
    sd = np.sqrt(np.abs(np.diag(D)) + floor)
    scaled = (D + floor * np.eye(len(D))) / sd / sd[:, None]
    if np.linalg.eigvalsh(scaled).min(initial=0) < -1e-6:
        raise ValueError(
            f"start_params has a D that is not positive semidefinite: {D.tolist()}. "
            "The vector holds D's lower triangle by rows, after sigma2."
        )


def count(value: Any, what: str, least: int = 1, most: float = np.inf) -> int:
    """Return a whole number from ``least`` to ``most``."""
    whole = isinstance(value, Real) and float(value).is_integer()
    if isinstance(value, bool) or not whole or value < least:
        raise ValueError(
            f"{what} must be a whole number of at least {least}, not {value!r}."
        )
    if value > most:
        raise ValueError(f"{what} is {int(value):,}, and the limit is {most:,}.")
    return int(value)


def replicates(value: Any, what: str, least: int = 1, most: int = MAX_REFITS) -> int:
    """Return a number of replicates, which always has an upper limit."""
    return count(value, what, least, most)


def by_name(values: Any, names: list[str], what: str) -> Any:
    """Put weights that are labelled by parameters in their order, with 0 for the rest.

    Anything that has none of those names among its labels is returned as it is.
    """
    if not isinstance(values, pd.Series | pd.DataFrame):
        return values
    labels = values.axes[-1]
    if not (known := labels.isin(names)).any():
        return values
    if not known.all() or labels.has_duplicates:
        odd = labels[~known | labels.duplicated()][0]
        raise ValueError(
            f"{what} has the label {odd!r}, which is repeated or is no parameter. The "
            f"names are {names}."
        )
    return values.reindex(names, axis=values.ndim - 1, fill_value=0.0)


def flag(value: Any, what: str) -> bool:
    """Return a keyword that is true or false; 1, 0 and None are accepted too.

    Python would take any text as true, even "False", so text is refused.
    """
    if value is None or (isinstance(value, Real | np.bool_) and value in (0, 1)):
        return bool(value)
    kind = "the text " if isinstance(value, str) else ""
    raise ValueError(f"{what} must be True or False, not {kind}{value!r}.")


def optional_flag(value: Any, what: str) -> bool | None:
    """Return a `flag` for which None means that the package chooses."""
    return None if value is None else flag(value, what)


def jobs(n_jobs: Any) -> int | None:
    """Return ``n_jobs`` for joblib, where -1 is every core and -2 all but one."""
    if n_jobs is None:
        return None
    whole = isinstance(n_jobs, Real) and float(n_jobs).is_integer()
    if isinstance(n_jobs, bool) or not whole or n_jobs == 0:
        raise ValueError(
            "n_jobs must be a whole number of at least 1, or -1 for every core, -2 for "
            f"all but one, and so on, not {n_jobs!r}."
        )
    return int(n_jobs) if n_jobs < 0 else count(n_jobs, "n_jobs", 1, MAX_THREADS)


def level(alpha: Any) -> float:
    """Return a significance level."""
    if not (isinstance(alpha, Real) and 0 < float(alpha) < 1):
        raise ValueError(f"alpha must lie between 0 and 1, not {alpha!r}.")
    return float(alpha)


def choice(value: Any, allowed: tuple[str, ...], what: str) -> str:
    """Return one of the allowed words."""
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{what} must be one of {few(allowed, 10)}, not {value!r}.")
    return value


def _method(method: Any) -> str:
    listed = method if isinstance(method, list | tuple) else [method or "auto"]
    words = {str(word).lower() for word in listed}
    if not (words == {"ecme"} or words <= _OPTIMISERS | {"auto"}):
        hint = " To choose REML or ML, use reml=." * bool(words & {"reml", "ml"})
        raise ValueError(f"Unknown method {method!r}. Use 'auto' or 'ecme'.{hint}")
    return "ecme" if words == {"ecme"} else "auto"


def refuse_unknown(function: str, unknown: set[str]) -> None:
    """Refuse keywords that do not exist, and say what stands for those of R."""
    if unknown:
        names = sorted(unknown)
        hints = [f" Use {_FROM_R[n.lower()]}." for n in names if n.lower() in _FROM_R]
        raise UnknownKeyword(
            f"{function}() got an unknown keyword: {few(names)}.{''.join(hints)}"
        )


def accept_mixedlm(fe_pen: Any, cov_pen: Any, others: dict[str, Any]) -> None:
    """Accept MixedLM's optimiser settings, and refuse its penalties."""
    refuse_unknown("fit", set(others) - _STEERING)
    if fe_pen is not None or cov_pen is not None:
        raise NotImplementedError("Penalties (fe_pen, cov_pen) are not offered.")


def use_reml(reml: Any, packed: PackedData) -> bool:
    """Return whether to fit by REML, which only the uncensored normal family has."""
    reml = flag(reml, "reml")
    if reml and not packed.gaussian_rows:
        warn(
            "REML is not defined for this model, so the fit is by maximum likelihood. "
            "Pass reml=False to silence this."
        )
    return reml and packed.gaussian_rows


def workers(n_jobs: Any, n_groups: int) -> int:
    """Return the number of threads; small data gain nothing from more than one."""
    own = getattr(os, "sched_getaffinity", None)
    cores = len(own(0)) if own else os.cpu_count() or 1
    wanted = jobs(n_jobs) or min(cores, DEFAULT_THREADS)
    if wanted < 0:
        wanted = max(cores + 1 + wanted, 1)
    return wanted if n_groups >= LARGE else 1


def check_suits(chosen: Options, likelihood: Likelihood) -> None:
    """Refuse, by name, a keyword of ``fit`` that does not apply to this model."""
    packed = likelihood.packed
    layout, rows = packed.layout, packed.rows
    check_cov_type(chosen.cov_type, likelihood)
    if chosen.cov_type == "cr2" and (alone := decided_by_one_unit(likelihood)).any():
        warn(
            f"The estimate of {few(np.array(layout.names[: layout.p])[alone])} rests "
            "on a single group or cluster, whose residuals cannot show its variance, "
            "so CR2's error for it is too small. Use cov_type='kenward-roger' for it."
        )
    beyond = {
        "reml=True": packed.reml,
        **{part.keyword: True for part in layout.factors},
        "strata": layout.stratified,
        "error_tails": layout.error_tails is not None,
        "limits": rows.censored.any(),
        "factors above or across the groups": layout.outer,
        "Unstructured()": layout.q and not layout.effects.size,
    }
    paper = {"method='ecme'": chosen.method == "ecme"}
    paper[f"starts={chosen.starts!r}"] = chosen.starts in PAPER_STARTS
    for keyword, option in product(paper, beyond):
        if paper[keyword] and beyond[option]:
            raise ValueError(
                f"{keyword} is for the paper's model, and does not cover {option}. "
                "Leave it out."
            )


def fit_options(
    given: tuple[Parameters, ...],
    method: Any,
    starts: Any,
    rng: Any,
    cov_type: Any,
    maxiter: Any,
    tol: Any,
    integer: bool,
) -> Options:
    """Check the keywords that choose how to fit."""
    method, random = _method(method), 0
    if isinstance(starts, str):
        choice(starts, ("auto", *PAPER_STARTS, "none"), "starts")
    else:
        starts, random = "auto", count(starts, "starts", 0, MAX_STARTS)
    maxiter = MAXITER[method] if maxiter is None else count(maxiter, "maxiter", 0)
    if not given and (maxiter == 0 or starts == "none"):
        raise ValueError(
            "maxiter=0 and starts='none' need start_params, with a value for every "
            "parameter."
        )
    if tol is not None and not (isinstance(tol, Real) and float(tol) >= 0):
        raise ValueError(f"tol must be a number that is not negative, not {tol!r}.")
    cov_type = "observed" if cov_type == "nonrobust" else cov_type
    return Options(
        method=method,
        starts=starts,
        given=given,
        random=random,
        # Seeded by default, so that the same call gives the same result.
        rng=np.random.default_rng(0 if rng is None else rng),
        integer=integer,
        cov_type=choice(cov_type, COV_TYPES, "cov_type"),
        maxiter=maxiter,
        tol=TOL[method] if tol is None else float(tol),
    )
