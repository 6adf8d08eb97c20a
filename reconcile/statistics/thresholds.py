"""Test limits, and how one site-wide rate of false alarms is shared among all the tests."""

import math
from dataclasses import dataclass
from enum import Enum, auto
from statistics import NormalDist

# A fault this many standard deviations beyond a limit is caught 95 times in 100.
POWER_95 = NormalDist().inv_cdf(0.95)
DAYS_PER_YEAR = 365.25
MAX_FALSE_ALARMS_PER_YEAR = 365.0


class Family(Enum):
    """The families of tests that the sequential monitor makes each day."""

    FAULTS = auto()
    BIASES = auto()


# The share of a site's false alarms that goes to comparing the figures for transfers. The monitors get the rest,
# since they watch every tonne and not only those that are measured twice.
TRANSFERS_SHARE = 0.15
# How a monitor divides its false alarms. Faults are what it is for; a bias that matters also shows as one.
FAMILY_SHARES = {Family.FAULTS: 0.9, Family.BIASES: 0.1}
# A false notice may be this many times as likely as a false alarm: about one a month at the default setting.
NOTICES_PER_ALARM = 10


def sidak_limit(chance: float, test_count: int) -> float:
    """Return the limit on |z| that any of so many N(0, 1) statistics passes with at most this chance.

    Each test gets the chance 1 - (1 - chance)^(1 / test_count). Šidák's bound holds for normal statistics however
    they are correlated.
    """
    if not 0 < chance < 1:
        raise ValueError(f"a false-alarm chance lies between 0 and 1, not {chance}")
    chance_per_test = -math.expm1(math.log1p(-chance) / max(test_count, 1))
    return -NormalDist().inv_cdf(chance_per_test / 2)


@dataclass(frozen=True)
class FalseAlarmRate:
    """The false alarms allowed to a monitor. Each day gets an equal part, and each family its share of that.

    Tests on neighbouring days overlap, so the rate is an upper bound and not a forecast.
    """

    per_year: float = 1.0

    def __post_init__(self) -> None:
        if not 0 < self.per_year <= MAX_FALSE_ALARMS_PER_YEAR:
            raise ValueError("false alarms per year must be above 0 and at most 365")

    def alarm_chance(self, family: Family) -> float:
        """Return the chance allowed for a false alarm from any test of the family on one day."""
        return FAMILY_SHARES[family] * self.per_year / DAYS_PER_YEAR

    def notice_chance(self, family: Family) -> float:
        """Return the chance allowed for a false notice from any test of the family on one day."""
        return min(NOTICES_PER_ALARM * self.alarm_chance(family), FAMILY_SHARES[family])
