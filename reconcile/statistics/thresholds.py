"""Test limits, and how one site-wide rate of false alarms is shared among all the tests."""

import math
from dataclasses import dataclass
from statistics import NormalDist

# A fault this many standard deviations beyond a limit is caught 95 times in 100.
POWER_95 = NormalDist().inv_cdf(0.95)
NOTICES_PER_ALARM = 10
SHARES = {"faults": 0.9, "biases": 0.05, "scatter": 0.05}


def z_limit(chance: float, tests: int) -> float:
    """The two-sided limit that any of `tests` sound statistics passes with at most this chance (Šidák).

    The bound holds for normal statistics however they are correlated.
    """
    if not 0 < chance < 1:
        raise ValueError(f"a false-alarm chance lies between 0 and 1, not {chance}")
    each = -math.expm1(math.log1p(-chance) / max(tests, 1))
    return -NormalDist().inv_cdf(each / 2)


@dataclass(frozen=True)
class AlarmBudget:
    """Each night gets an equal part of the year's allowance, and each family of tests its share of that.

    Tests on neighbouring nights overlap, so the rate is an upper bound and not a forecast.
    """

    false_alarms_per_year: float = 1.0

    def __post_init__(self) -> None:
        if not 0 < self.false_alarms_per_year <= 365:
            raise ValueError("false alarms per year must be above 0 and at most 365")

    def alarm_chance(self, family: str) -> float:
        return SHARES[family] * self.false_alarms_per_year / 365.25

    def notice_chance(self, family: str) -> float:
        return min(NOTICES_PER_ALARM * self.alarm_chance(family), SHARES[family])
