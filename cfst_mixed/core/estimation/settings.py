"""The optimiser's settings, with the reason for each.

A fit has three stages. ECME brings the symmetric model near its maximum. In the
*race*, quasi-Newton runs from several starts maximise a *rough* (low-accuracy)
likelihood, and those that fall behind are dropped. The *finish* continues the best at
full accuracy, restarting from the measured Hessian. Distances and steps are in the free
coordinates, where each group gives about one unit of information. Gains and margins
are in units of log-likelihood.

`benchmarks.search_quality` measures how often these settings find the highest maximum.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """What the search and the finish are tuned by."""

    # The defaults of ``fit``

    # The gain that a Newton step may still expect at a converged fit.
    tol: float = 1e-8
    # The most steps in a stage.
    maxiter: int = 1000
    # The same two for plain ECME, which stops on the relative change, as in the paper.
    ecme_tol: float = 1e-6
    ecme_maxiter: int = 5000

    # ECME before the race

    # It stops at this gain for each group, where quasi-Newton steps become faster.
    ecme_gain: float = 0.1
    ecme_cycles: int = 40

    # The starts

    # Δ starts with this share of the variance, since a small Δ is nearly a stationary
    # point unless the tails are heavy.
    skew_share: float = 0.85
    # Few groups often have a maximum with a nearly singular D, which this share finds.
    extreme_skew_share: float = 0.98
    # Below this number of groups, local maxima are many and more starts are tried.
    few_groups: int = 100
    # Divided by the number of groups, these are the numbers of directions of Δ that
    # are tried, and that then race.
    # Both keep the cost about the same on small data as on a few hundred groups.
    directions_budget: int = 4000
    race_budget: int = 1200
    # Whatever the budgets, so many directions are tried, and at least so many race.
    directions: tuple[int, int] = (16, 32)
    fewest_racing: int = 4
    # Δ can gain this much on symmetric data by chance, and so much more for each
    # group. A smaller gain leaves many near-equal maxima, so every start then races.
    chance_gain: float = 10.0
    chance_gain_a_group: float = 0.005
    # So many groups tell the maxima apart. Larger data are first searched on a sample.
    subsample: int = 3000
    # That sample has at least one in so many groups, so that its maxima lie near
    # those of the whole. Data this many times its size are never searched in full.
    subsample_one_in: int = 12
    too_large_to_search: int = 10

    # The race

    race_steps: int = 200
    # It ranks the maxima and leaves the last digits to the finish.
    race_tol: float = 1e-3
    # A symmetric fit that only serves as the start for Δ may stop sooner.
    start_tol: float = 0.05
    # A run is dropped when it can no longer hope to come this close to the leader.
    hopeless_margin: float = 0.5
    # The first steps say little of how far a run will get. So that margin starts wider
    # by the first number, and the excess shrinks by the second at each step.
    early_margin: tuple[float, float] = (3.0, 0.85)
    # A run may hope for this many times the gain that its next step expects.
    optimism: float = 3.0
    # Runs this close are taken to lead to one maximum. It shrinks beyond 200 groups.
    same_maximum: float = 0.15
    # A lower maximum is kept as a rival if it comes this close, since a profile
    # likelihood may pass through it.
    rival_margin: float = 4.0

    # The finish

    # The rough likelihood may rank maxima wrongly if they are this close.
    tie_margin: float = 0.05
    finalists: int = 3
    # The Hessian is measured afresh after so many steps, and at most so many times.
    steps_between_hessians: int = 60
    hessians: int = 12
    # To leave a saddle, these distances are tried along the flattest directions.
    escape_lengths: tuple[float, ...] = (0.01, 0.05, 0.15, 0.4)

    # Sampled likelihoods, whose numbers of points stand in `Effort`

    # Their passes are slow, so the search begins on a smaller sample of the groups.
    sampled_subsample: int = 1000
    # In fewer groups, heavy-tailed effects and heavy-tailed errors are rival maxima.
    rival_tails_groups: int = 150
    # The proposals are renewed after so many steps, or after this gain for each group.
    steps_between_adaptations: int = 15
    stale_gain: float = 0.2
    # The points of the race can misjudge a difference between two runs by this much.
    sampling_margin: float = 0.2
    # The last steps take more points if those would raise the maximum by this much.
    noticeable_gain: float = 0.04
    # In 100 groups, the value that was climbed may differ by this much from the one at
    # full accuracy. A larger gap shows that a lucky draw misled the climb.
    misled_gap: float = 0.15


SETTINGS = Settings()
