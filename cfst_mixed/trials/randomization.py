"""A test of a randomized treatment whose level is exact, with a model's power.

If the treatment does nothing, each subject's data would have been the same in any arm.
The randomization alone then gives the distribution of any statistic, so a model can
supply the statistic without having to be true.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.data.rows import Rows
from ..core.numerics.linalg import Array
from ..core.parts.layout import Layout
from ..fitted.estimates import Estimates
from ..fitted.fitted_model import FittedModel
from ..inputs import options
from ..inputs.assembly.collinearity import dependencies, factorise
from ..inputs.reading import columns
from ..inputs.reading.text import few
from ..marginal.multiplicity import ALTERNATIVES
from ..tables import text
from .arms import Arms
from .assignments import Assignments
from .blinding import blinded
from .influence import TEST_FAMILIES, BlindedTrial, layout_in
from .randomization_results import ArmTest, RandomizationTest

FAMILIES = ("normal", "skew-t")
_MOST_ASSIGNMENTS = 10_000_000


def randomization_test(
    self: Estimates,
    arm: str,
    at: Any = None,
    trend: str | None = None,
    *,
    control: Any = None,
    within: Any = None,
    families: str | Sequence[str] = FAMILIES,
    alternative: str = "two-sided",
    adjust: str = "holm",
    nperm: int = 9999,
    rng: Any = None,
) -> RandomizationTest:
    """Test that a randomized treatment has no effect on anyone.

    The model is fitted again in each family, without the arm. Each subject's influence
    on the comparison is then summed over the treated, for the observed assignment and
    for the others that the randomization could have made. The level is exact whether
    or not the model is true. The combined test takes the family with the strongest
    evidence, and allows for that.

    Nothing is taken from this fit's estimates, family, tails or ``cov_type``, or from
    an automatic choice. So every fit of the same model gives the same answer.

    Parameters
    ----------
    arm : str
        The column that was randomized. If it is constant within each level of a factor
        above the subjects, such as the centre, those levels are permuted whole.
    at, trend, control : optional
        The comparison that the test aims at. It is the contrast with this control of
        ``marginal_means(arm, at=at, trend=trend)``.
    within : str or list of str, optional
        The columns by which the randomization was stratified.
    families : list of str
        Any of ``"normal"``, ``"t"``, ``"skew-normal"``, ``"skew-t"`` and
        ``"stray-rows"``, which is the skew-t with ``error_tails="rows"``. One whose
        blinded fit fails is left out.
    alternative : {"two-sided", "larger", "smaller"}
        The direction of the treated arm minus the control.
    adjust : {"holm", "bonferroni", "none"}
        The adjustment of ``pvalues`` for several treated arms. Each is tested on its
        own subjects and the controls.
    nperm : int
        The number of random assignments. If there are no more, all are used.
    rng : int or numpy.random.Generator, optional
        The seed of the assignments.

    Returns
    -------
    RandomizationTest
        With ``pvalues``, ``summary_frame``, ``conf_int`` and ``plot``.

    Examples
    --------
    >>> import cfst_mixed as cm
    >>> data = cm.datasets.study1(rng=0).eval("arm = id % 2")
    >>> res = cm.mixedlm("y ~ x * arm", data, groups="id", re_formula="~x").fit()
    >>> test = res.randomization_test("arm", trend="x", rng=0)
    """
    fitted = self._fitted
    arms = Arms.of(fitted.design, "randomization_test", arm, at, trend, control)
    options.choice(alternative, ALTERNATIVES, "alternative")
    options.choice(adjust, ("holm", "bonferroni", "none"), "adjust")
    nperm = options.count(nperm, "nperm", 19, _MOST_ASSIGNMENTS)
    families = [families] if isinstance(families, str) else list(families)
    for family in families or [""]:
        options.choice(family, tuple(TEST_FAMILIES), "Each of families")
    within = [] if within is None else [within] if isinstance(within, str) else within
    stratum = _strata(arms, list(within))
    seed = int(np.random.default_rng(rng).integers(2**63))
    factors, tests = arms.randomized[0], {}
    unit = f"whole levels of {' and '.join(factors)}" if factors else "subjects"
    for k in arms.comparisons:
        groups = np.flatnonzero(np.isin(arms.of_group, [arms.control, k]))
        pair = Pair.of(fitted, arms, k, groups, families)
        own = np.unique(pair.by_cluster(stratum), return_inverse=True)[1]
        assignments = Assignments(pair.by_cluster(arms.of_group == k), own, nperm, seed)
        _refuse_too_few(assignments, alternative, text(arms.levels[k]), unit, within)
        if (found := ArmTest.of(pair.trial, pair.layouts, assignments)) is None:
            raise ValueError(
                f"The blinded fit did not converge in any of the families {families}, "
                "so there is no test. Simplify the model's covariance."
            )
        tests[arms.levels[k]] = found
    permuted = unit + f", within the levels of {' and '.join(within)}" * bool(within)
    aim = [f"It aims at {arms.describe(arms.comparisons)}.", *_averages(arms)]
    return RandomizationTest(arm, tests, alternative, adjust, " ".join(aim), permuted)


def _averages(arms: Arms) -> list[str]:
    """Say over which factors the comparison is averaged."""
    return [note for note in arms.grid.notes() if note.startswith("Averaged")]


@dataclass(frozen=True, eq=False)
class Pair:
    """A treated arm and the control, made blind."""

    groups: Array  # the codes of their groups in the fit
    trial: BlindedTrial
    layouts: dict[str, Layout]  # of each family's model

    @classmethod
    def of(
        cls, fitted: FittedModel, arms: Arms, arm: int, groups: Array, families: Any
    ) -> Pair:
        """Take the arm out of the model of these groups."""
        rows, treated = (
            arms.rows_in(k).take_groups(groups) for k in (arms.control, arm)
        )
        cluster = np.unique(arms.randomized[1][groups], return_inverse=True)[1]
        in_arm = np.bincount(cluster, arms.of_group[groups] == arm) > 0
        design = blinded(fitted, arms, rows, cluster, in_arm)
        structure = fitted.spec.cov_struct
        trial = BlindedTrial(
            design.timed_rows(structure), *_effect(arms, arm, rows, treated), cluster
        )
        return cls(
            groups, trial, {f: layout_in(design, f, structure) for f in families}
        )

    def by_cluster(self, values: Array) -> Array:
        """Turn a value for each of the fit's groups into one for each cluster."""
        first = np.unique(self.trial.cluster, return_index=True)[1]
        return values[self.groups][first]


def _effect(arms: Arms, arm: int, control: Rows, treated: Rows) -> tuple[Array, Array]:
    """Return the columns that treatment adds, and the comparison's weights on them."""
    added, weights = treated.X - control.X, arms.comparisons[arm]
    kept, shares = dependencies(factorise(added))
    implied = weights[kept] @ shares
    size = np.abs(weights[kept]) @ np.abs(shares) + np.abs(weights[~kept])
    if (np.abs(implied - weights[~kept]) > 1e-6 * size).any():
        raise ValueError(
            f"The data of these two arms cannot estimate {arms.describe([arm])}: it "
            "involves a combination of levels with no rows. Choose others with at=."
        )
    return added[:, kept], weights[kept]


def _strata(arms: Arms, within: list[str]) -> Array:
    """Number the strata of the randomization, for each of the fit's groups."""
    table, rows = arms.grid.predictors.table, arms.design.require_rows()
    factors, cluster = arms.randomized
    cluster, out = cluster[rows.group], np.zeros(len(rows.y), int)
    for name in within:
        if not isinstance(name, str) or name not in table:
            raise ValueError(f"within names {name!r}, which is no column of the data.")
        code = columns.codes(table[name])[0]
        first = code[np.unique(cluster, return_index=True)[1]]
        if (wrong := (code < 0) | (code != first[cluster])).any():
            unit = f"level of {few(factors)}" if factors else "subject"
            raise ValueError(
                f"within needs one value of {name} for each {unit}, but it is missing "
                f"or changes at {arms.design.where(int(wrong.argmax()))}."
            )
        out = np.unique(out * (code.max() + 1) + code, return_inverse=True)[1]
    return out[rows.first_rows]


def _refuse_too_few(
    assignments: Assignments, alternative: str, arm: str, unit: str, within: Any
) -> None:
    if within and assignments.possible == 1:
        raise ValueError(
            f"No level of {' and '.join(within)} has both {arm} and the control, so "
            "nothing can be permuted within them. If those levels were themselves "
            "randomized, give them a random effect, and leave them out of within."
        )
    if (least := assignments.least_pvalue(alternative == "two-sided")) > 0.05:
        raise ValueError(
            f"For {arm} there are only {assignments.possible} assignments of {unit}, "
            f"so the p-value could never be below {least:.2g}. Use a test that rests "
            "on the model, such as that of marginal_means."
        )
