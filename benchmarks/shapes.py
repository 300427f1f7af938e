"""Simulated trials in which the arms do, or do not, share the shape of the response.

Each has five visits at times from 0 to 1, a random intercept and a random slope. The
rules of ``check_mean`` and ``auto_mixedlm`` were tuned on other samples of the first
five designs, and one threshold on other samples of the next five. The last three played
no part in the tuning.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import norm

TIMES = np.arange(5) / 4


class Design(NamedTuple):
    """A way to simulate a trial, and the true value of the effect of interest."""

    draw: Callable  # (rng, subjects) -> the response, (subjects, visits)
    truth: float
    shared: bool  # whether the arms differ only by a shift
    formula: str = "y ~ t * arm"
    effect: str = "t:arm"

    def sample(self, size, rng):
        number = np.arange(size)[:, None]
        subjects = {"id": number, "arm": number % 2, "sex": 1 * (number // 2 % 3 == 0)}
        subjects["dose"] = rng.random((size, 1))
        y = self.draw(rng, pd.Series(subjects))
        columns = {"y": y, "t": TIMES, **subjects}
        long = {
            name: np.broadcast_to(a, y.shape).ravel() for name, a in columns.items()
        }
        return pd.DataFrame(long).dropna()


def _lines(rng, intercepts, slopes):
    return intercepts + slopes * TIMES + 0.6 * rng.normal(size=(len(slopes), 5))


def _normal(rng, s):
    return rng.normal(size=s.id.shape)


def _skewed(rng, s):
    return rng.exponential(size=s.id.shape) - 1


def _some(rng, s, share):
    return rng.random(s.id.shape) < share


def gaussian(rng, s):
    return _lines(rng, 1.5 * _normal(rng, s), 1.5 * _normal(rng, s) - s.arm)


def skewed(rng, s):
    return _lines(rng, 1.5 * _skewed(rng, s), 1.5 * _skewed(rng, s) - s.arm)


def heavy(rng, s):
    """The effects and the errors are independent t variables with 3 df."""
    b, e = (rng.standard_t(3, (len(s.id), k)) / np.sqrt(3) for k in (2, 5))
    return 1.5 * b[:, :1] + (1.5 * b[:, 1:] - s.arm) * TIMES + 0.6 * e


def responders(rng, s):
    """A quarter of the treated respond."""
    slopes = 0.5 * _normal(rng, s) - 4 * _some(rng, s, 0.25) * s.arm
    return _lines(rng, 1.5 * _normal(rng, s), slopes)


def proportional(rng, s):
    """The treatment lowers a lognormal response by up to a quarter."""
    log = 0.4 * _normal(rng, s) + 0.15 * _normal(rng, s) * TIMES
    log += 0.15 * rng.normal(size=log.shape) - 0.09125 - 0.01125 * TIMES**2
    return 10 * np.exp(log) * (1 - 0.25 * s.arm * TIMES)


def harmed(rng, s):
    """The treatment helps most patients, and harms 15% of them."""
    effect = 4 * _some(rng, s, 0.15) - 1.6
    return _lines(rng, 1.5 * _normal(rng, s), 0.8 * _normal(rng, s) + effect * s.arm)


def ceiling(rng, s):
    """The scale ends at 2, and the treatment moves patients toward its end."""
    y = _lines(rng, 1.5 * _normal(rng, s), _normal(rng, s) + 1.5 * s.arm)
    return np.minimum(y, 2)


def _ceiling_effect():
    """Return the slope of the line through the differences of the arms' true means."""
    sd = np.sqrt(1.5**2 + TIMES**2 + 0.6**2)
    room = (2 - 1.5 * np.outer([0, 1], TIMES)) / sd
    means = 2 - sd * (room * norm.cdf(room) + norm.pdf(room))
    return np.polyfit(TIMES, means[1] - means[0], 1)[0]


def covariate(rng, s):
    """The skewed effects are 1.7 times as spread in one sex, a third of the trial."""
    spread = 1.2 * 1.7**s.sex
    slopes = spread * _skewed(rng, s) - s.arm + 0.5 * s.sex
    return _lines(rng, spread * _skewed(rng, s), slopes)


def dose(rng, s):
    """The chance of a response grows with a continuous dose, up to a half."""
    slopes = 0.5 * _normal(rng, s) - 4 * _some(rng, s, 0.5 * s.dose)
    return _lines(rng, 1.5 * _normal(rng, s), slopes)


def dropout(rng, s):
    """Lognormal effects and a shift; at each visit, a tenth leave at random."""
    b = (rng.lognormal(0, 0.8, (len(s.id), 2)) - 1.37713) / 1.30390
    y = _lines(rng, 1.5 * b[:, :1], 1.5 * b[:, 1:] - s.arm)
    left = ((rng.random(y.shape) < 0.1) & (TIMES > 0)).cumsum(axis=1) > 0
    return np.where(left, np.nan, y)


def non_responders(rng, s):
    """The effects are skewed, and 30% of the treated get no benefit."""
    slopes = 1.2 * _skewed(rng, s) - 2 * _some(rng, s, 0.7) * s.arm
    return _lines(rng, 1.5 * _skewed(rng, s), slopes)


def wider_arm(rng, s):
    """The skewed slopes are 1.5 times as spread among the treated."""
    slopes = 1.2 * 1.5**s.arm * _skewed(rng, s) - s.arm
    return _lines(rng, 1.5 * _skewed(rng, s), slopes)


def skewed_and_harmed(rng, s):
    """The effects are skewed, and the treatment only harms 15% of the patients."""
    slopes = 0.8 * _skewed(rng, s) + 5 * _some(rng, s, 0.15) * s.arm
    return _lines(rng, 1.5 * _skewed(rng, s), slopes)


DESIGNS = {
    "Gaussian": Design(gaussian, -1.0, True),
    "skewed": Design(skewed, -1.0, True),
    "heavy tails": Design(heavy, -1.0, True),
    "responders": Design(responders, -1.0, False),
    "proportional": Design(proportional, -2.5, False),
    "harmed subgroup": Design(harmed, -1.0, False),
    "ceiling": Design(ceiling, _ceiling_effect(), False),
    "spread by sex": Design(covariate, 0.5, False, "y ~ t * (arm + sex)", "t:sex"),
    "dose": Design(dose, -2.0, False, "y ~ t * dose", "t:dose"),
    "lognormal, dropout": Design(dropout, -1.0, True),
    "non-responders": Design(non_responders, -1.4, False),
    "wider arm": Design(wider_arm, -1.0, False),
    "skewed, some harmed": Design(skewed_and_harmed, 0.75, False),
}
