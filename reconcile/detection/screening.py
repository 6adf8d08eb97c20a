"""What is done with a day before the network is tested: faults of the data, and tanks at rest."""

from datetime import date
from typing import NamedTuple

from reconcile.detection.at_rest.rates import RestRate
from reconcile.detection.checks.stuck_gauges import StuckGaugeCheck
from reconcile.detection.findings.types import CheckResult
from reconcile.detection.inputs.day import Day
from reconcile.statistics.sequential.observation import Observation


class Screened(NamedTuple):
    """A day's observation with an error of unknown size for each fault that has been named, and those faults."""

    observation: Observation
    results: list[CheckResult]


class Screening:
    """Names the faults that need no test of the network, and keeps them out of it."""

    def __init__(self, stuck_gauges: StuckGaugeCheck) -> None:
        self._stuck_gauges = stuck_gauges

    def screen(self, day: Day) -> Screened:
        """Return the next day, screened."""
        return Screened(*self._stuck_gauges.check(day))

    def rate_at_rest(self, tank: str, since: date) -> RestRate | None:
        """Return the rate of a leak that began on that day, as the tank's hours at rest show it; None without any."""
        return None
