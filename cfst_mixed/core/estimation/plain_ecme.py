"""The paper's own way to fit: its starting values (Section 4.3), and plain ECME."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..likelihood.packed import PackedData
from ..likelihood.posterior import loglike
from ..numerics.families import NORMAL_DF
from ..parts.parameters import Parameters
from . import ecme, starts
from .finish import Reached
from .information import quadratic_at
from .quasi_newton import Log
from .settings import SETTINGS

# The paper's starts (b), (c) and (d), and (e), which is the best of the three.
PAPER_STARTS = ("normal", "skew-normal", "mixed", "paper")
_SKEW_NORMAL_ITERATIONS = 100  # the paper's number, for its start (c)
Named = list[tuple[str, Parameters]]


def _on_a_grid(packed: PackedData, normal: Parameters) -> Parameters:
    """Return the paper's start (b): a normal fit, with the best Δ on a small grid.

    The paper leaves the grid open. Here each free entry in turn takes the best of
    ±0.25, ±0.5, ±1 and ±2 standard deviations of its effect, in two sweeps.
    """
    layout = packed.layout
    start = replace(starts.embed(layout, normal), nu=np.array([layout.nu or 10.0]))
    start = packed.to_user(start)
    sd = np.sqrt(np.diag(start.D[0]))
    grid = np.outer([1, -1], [0.25, 0.5, 1, 2]).ravel()
    for i, j in 2 * list(zip(*layout.skewness.index, strict=True)):
        trial = start.repeat(len(grid))
        trial.Delta[:, i, j] = grid * sd[i]
        values = loglike(packed, packed.to_inner(trial))
        start = trial[int(np.nan_to_num(values, nan=-np.inf).argmax())]
    return packed.to_inner(start)


def paper_starts(packed: PackedData, which: str, normal: Parameters, log: Log) -> Named:
    """Return the starts that ``which`` names, given the normal family's estimates."""
    found = {"normal": _on_a_grid(packed, normal)}
    if which != "normal":
        light, stage = packed.with_nu(NORMAL_DF), "ECME, skew-normal"
        skewed, trace, _ = ecme.run(
            light,
            _on_a_grid(light, normal),
            False,
            _SKEW_NORMAL_ITERATIONS,
            SETTINGS.ecme_tol,
            lambda value: log.tick(stage, value),
        )
        log.record(stage, packed, np.array(trace[-1:]), len(trace) - 1)
        found["skew-normal"] = replace(skewed, nu=found["normal"].nu)
        found["mixed"] = replace(found["normal"], root=skewed.root, Delta=skewed.Delta)
    return list(found.items()) if which == "paper" else [(which, found[which])]


def best_of_ecme(
    packed: PackedData, begin: Named, integer: bool, maxiter: int, tol: float, log: Log
) -> Reached:
    """Run plain ECME from each start, and return the fit of highest likelihood."""
    runs = []
    for name, start in begin:
        nu = np.clip(np.rint(start.nu), 2, ecme.MAX_INTEGER_DF) if integer else start.nu
        params, trace, met = ecme.run(
            packed,
            start.semidefinite().set(nu=nu),
            integer,
            maxiter,
            tol,
            lambda value: log.tick("ECME", value),
        )
        steps = len(trace) - 1
        log.record("ECME", packed, np.array(trace[-1:]), steps, start=name, trace=trace)
        runs.append((trace[-1], met, params))
    value, met, params = max(runs, key=lambda run: np.nan_to_num(run[0], nan=-np.inf))
    if packed.layout.nu is None and params.nu[0] >= ecme.MAX_INTEGER_DF:
        limit = params.with_nu(NORMAL_DF)
        if (at_limit := float(loglike(packed, limit)[0])) >= value:
            params, value = limit, at_limit
    params = packed.layout.skewness.sort(params, packed.rescaling.z_size)
    return Reached(quadratic_at(packed, params), params, value, met, params[:0])
