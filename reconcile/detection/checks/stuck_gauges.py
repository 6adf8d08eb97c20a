"""The check for a gauge that shows the very same level while product moves.

A stuck gauge's dip gets an error source so large that the monitor ignores it. The same source enters the next
balance with the opposite sign, so the balance from the last good dip to the next good one is still tested.
"""

from collections.abc import Container, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ledger.uncertainty.sources import Source, SourceId
from reconcile.detection.findings.formatting import format_mass
from reconcile.detection.findings.types import CheckResult, Severity
from reconcile.detection.inputs.day import Day
from reconcile.detection.inputs.observations import ErrorTerm, with_error_terms
from reconcile.detection.inputs.shared_error_sources import RecurringSources
from reconcile.statistics.sequential.observation import Observation

# The loss must pass this z. That is so far beyond any limit that the check spends none of the false alarms.
_MIN_Z = 6.0
# A stuck dip's uncertainty is this many times the sum of the imbalance and its uncertainty.
_UNCERTAINTY_FACTOR = 30


class StuckGauge(NamedTuple):
    """A gauge that was stuck at its tank's latest dip."""

    source: SourceId  # the error of that dip
    u_kg: float  # its standard uncertainty
    loss_kg: float  # the tank's imbalance since it stuck; positive where the books have more in than out


class StuckGaugeCheck:
    """Finds stuck gauges, and follows each until it moves again.

    Attributes:
        gauges: those that are stuck, by tank.
    """

    def __init__(self, gauges: Mapping[str, StuckGauge]) -> None:
        self.gauges = dict(gauges)

    def check(self, day: Day, explained: Container[str] = ()) -> tuple[Observation, list[CheckResult]]:
        """Return the day's observation with stuck dips set aside, and an alarm for each gauge that is stuck.

        The tanks that are `explained` stood still because the movements booked there happened elsewhere.
        """
        observation, terms, results = day.observation, list[ErrorTerm](), []
        u_kg = np.sqrt(observation.errors.power(2).sum(axis=1))
        by_density_kg = {each.tank: each.loss_kg for each in day.density_steps}
        for tank in self.gauges.keys() - {*observation.dip_pairs, *observation.deferred}:
            del self.gauges[tank]
        for row, tank in enumerate(observation.nodes):
            if tank not in observation.dip_pairs:
                continue
            (opening, closing), earlier = day.dips[tank], self.gauges.pop(tank, None)
            loss_kg = float(observation.losses[row]) - by_density_kg.get(tank, 0.0)
            if earlier:
                terms.append(ErrorTerm(tank, earlier.source, earlier.u_kg))
            is_out = abs(loss_kg) > _MIN_Z * u_kg[row] and tank not in explained
            if closing.reading == opening.reading and (earlier or is_out):
                total_kg = loss_kg + (earlier.loss_kg if earlier else 0.0)
                source = SourceId(Source(f"tank:{tank}", "stuck", "random"), closing.position)
                dip_u_kg = float(_UNCERTAINTY_FACTOR * (abs(total_kg) + u_kg[row]))
                self.gauges[tank] = StuckGauge(source, dip_u_kg, total_kg)
                terms.append(ErrorTerm(tank, source, -dip_u_kg))
                results.append(_stuck_gauge_result(day, tank, closing.time_us, total_kg))
        if terms or self.gauges:
            observation = self._with_dips_set_aside(observation, terms)
        return observation, results

    def _with_dips_set_aside(self, observation: Observation, terms: list[ErrorTerm]) -> Observation:
        """Return the observation with the stuck dips' errors added, and those dips kept from the test of tables."""
        if not isinstance(observation.recurring, RecurringSources):
            raise TypeError("a day's observation must say which sources recur by a RecurringSources")
        stuck_tanks = {term.node for term in terms}
        return replace(
            with_error_terms(observation, terms),
            recurring=observation.recurring.including(gauge.source for gauge in self.gauges.values()),
            dip_pairs={tank: dips for tank, dips in observation.dip_pairs.items() if tank not in stuck_tanks},
        )


def _stuck_gauge_result(day: Day, tank: str, dipped_us: int, loss_kg: float) -> CheckResult:
    text = (
        f"The gauge of {tank} shows exactly the same level as before, up to "
        f"{day.calendar.wall_clock(dipped_us)}, while the books have {format_mass(loss_kg)} more going "
        f"{'in than out' if loss_kg > 0 else 'out than in'}. Dip the tank by hand: either the gauge is "
        "stuck, or those movements did not happen at this tank."
    )
    return CheckResult("stuck_gauge", tank, day.scope_of(tank), (tank,), text, Severity.ALARM)
