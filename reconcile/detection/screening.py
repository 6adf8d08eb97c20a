"""What is done with a day before the network is tested: faults of the data, and then tanks at rest.

Each fault is named once, by the first check that accounts for it, and enters the observation as an error of unknown
size. So the network's test does not raise it again.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from itertools import pairwise
from typing import NamedTuple

from reconcile.detection.at_rest.leaks import Leak, leaked_kg
from reconcile.detection.at_rest.rates import RestRate
from reconcile.detection.at_rest.steps import Spike, Step
from reconcile.detection.at_rest.watch import RestState, RestWatch
from reconcile.detection.checks.density_steps import density_steps
from reconcile.detection.checks.misbooked_loads import doubled_loads, loads_on_wrong_tanks, wrong_splits
from reconcile.detection.checks.missing_movements import MovementSearch, routes_of
from reconcile.detection.checks.set_aside import SetAside
from reconcile.detection.checks.silent_instruments import SilentInstrumentCheck, TicketHabit
from reconcile.detection.checks.skipped_tickets import falls_without_tickets
from reconcile.detection.checks.stuck_gauges import StuckGaugeCheck
from reconcile.detection.checks.unexplained import FIT_Z, History, Unexplained, fits
from reconcile.detection.findings.formatting import format_mass
from reconcile.detection.findings.from_movements import MovementFindings, OpenMovement
from reconcile.detection.findings.types import CheckResult
from reconcile.detection.findings.updates import FindingUpdate
from reconcile.detection.inputs.day import Day
from reconcile.statistics.sequential.observation import Observation
from reconcile.statistics.thresholds import DAYS_PER_YEAR, MAX_FALSE_ALARMS_PER_YEAR

# The share of a site's false alarms that goes to tanks at rest, half to steps and half to slopes. A small share costs
# little, since the faults that these tests see stand far beyond their limits.
AT_REST_SHARE = 0.2


@dataclass(frozen=True)
class ScreeningState:
    """What the screening carries from one day to the next."""

    at_rest: RestState = field(default_factory=RestState)
    ticket_habits: Mapping[str, TicketHabit] = field(default_factory=dict)
    routes: Sequence[tuple[str, str]] = ()  # the pairs of products between whose tanks anything has moved
    movements: Sequence[OpenMovement] = ()


class Screened(NamedTuple):
    """A day's observation with an error of unknown size for each fault that has been named, and those faults."""

    observation: Observation
    results: list[CheckResult]
    updates: list[FindingUpdate]
    data_quality: list[CheckResult]  # the day's own, less those that a finding here says better


class Screening:
    """Names the faults that need no test of the network, and keeps them out of it."""

    def __init__(self, stuck_gauges: StuckGaugeCheck, newest_first: Sequence[ScreeningState] = ()) -> None:
        state = newest_first[0] if newest_first else ScreeningState()
        self._stuck_gauges = stuck_gauges
        self._at_rest = RestWatch([each.at_rest for each in newest_first])
        self._silent = SilentInstrumentCheck(state.ticket_habits)
        self._routes = set(state.routes)
        self._movements = MovementFindings(state.movements)

    def save(self) -> ScreeningState:
        """Return the state after the latest day."""
        return ScreeningState(
            self._at_rest.save(),
            dict(self._silent.habits),
            sorted(self._routes),
            list(self._movements.latest),
        )

    def learn(self, day: Day, history: History) -> Observation:
        """Return the screened observation of a day before the first run. What it finds is raised afresh later."""
        observation = self.screen(day, history).observation
        self._movements.latest = []
        self._at_rest.forget_leaks()
        return observation

    def screen(self, day: Day, history: History) -> Screened:
        """Return the next day, screened."""
        per_year = min(day.site.settings.false_alarms_per_year, MAX_FALSE_ALARMS_PER_YEAR)
        chance = AT_REST_SHARE / 2 * per_year / DAYS_PER_YEAR
        steps, spikes = self._at_rest.steps(day, chance)
        stepped, stuck = {each.tank for each in steps}, set(self._stuck_gauges.gauges)
        set_aside = SetAside()
        unexplained = Unexplained(day, set_aside, leaked_kg(day, self._at_rest.followed), history)
        unexplained.explained |= stuck

        results = list(density_steps(day, unexplained))
        results += doubled_loads(day, unexplained)
        results += loads_on_wrong_tanks(day, unexplained, stepped)
        results += wrong_splits(day, unexplained, stepped)
        observation, stuck_results = self._stuck_gauges.check(day, unexplained.explained)
        results += stuck_results
        stuck |= self._stuck_gauges.gauges.keys()
        unexplained.explained |= stuck
        results += self._silent.check(day, unexplained)
        returned = list(_steps_that_return(steps))
        spikes += (
            Spike(out.tank, out.end_us, -out.loss_kg)
            for out, back in returned
            if not out.loads_kg + back.loads_kg
        )
        results += (_spike_result(day, each) for each in spikes if each.tank not in unexplained.explained)
        passing = [step for pair in returned for step in pair]
        open_steps = [
            each for each in steps if each not in passing and each.tank not in unexplained.explained
        ]
        unticketed, skipped = falls_without_tickets(day, open_steps)
        results += skipped
        passing += unticketed
        for step in unticketed:
            set_aside.today(
                [step.tank, *day.booked.shows_at(step.tank, step.start_us, step.end_us)], step.loss_kg
            )

        self._routes |= routes_of(day)
        search = MovementSearch(day, unexplained, set_aside, self._routes)
        found = search.search([each for each in steps if each not in passing])
        updates: list[FindingUpdate] = [*self._movements.update(day, found)]
        updates += self._at_rest.leaks(day, [*search.settled, *passing], stuck, chance, set_aside)
        _set_aside_other_sides(day, self._at_rest.followed, unexplained)
        routed = {("unrouted_flow", each.meter) for each in found}
        data_quality = [each for each in day.data_quality if (each.kind, each.subject) not in routed]
        return Screened(set_aside.applied_to(observation), results, updates, data_quality)

    def rate_at_rest(self, tank: str, since: date) -> RestRate | None:
        """Return the rate of a leak that began on that day, as the tank's hours at rest show it; None without any."""
        return self._at_rest.rate(tank, since)


def _set_aside_other_sides(day: Day, leaks: Sequence[Leak], unexplained: Unexplained) -> None:
    """Explain each imbalance that mirrors a lone leak. It is a valve's other side, to be named once that tank rests."""
    for leak in (each for each in leaks if len(each.sides) == 1):
        [(tank, sign)] = leak.sides
        for each in unexplained.beyond(FIT_Z):
            is_alike = any(day.products.get(node) == day.products.get(tank) for node in each.nodes)
            if is_alike and tank not in each.nodes and fits(each, -sign * leak.scale_kg):
                unexplained.explain(each.nodes, leak.scale_kg)


def _steps_that_return(steps: Sequence[Step]) -> Iterator[tuple[Step, Step]]:
    """Yield each sudden step with the tank's next, if that undoes it: a gauge's hiccup, or a ticket's wrong time."""
    taken = None
    for out, back in pairwise(steps):
        undoes = abs(out.loss_kg + back.loss_kg) < FIT_Z * (out.u_kg + back.u_kg) < abs(out.loss_kg)
        if out is not taken and out.tank == back.tank and undoes and min(out.intervals, back.intervals) == 1:
            taken = back
            yield out, back


def _spike_result(day: Day, spike: Spike) -> CheckResult:
    at = day.calendar.wall_clock(spike.time_us)
    text = (
        f"The reading of {spike.tank} at {at} shows {format_mass(spike.excess_kg)} too "
        f"{'much' if spike.excess_kg > 0 else 'little'}, and the level then comes back. Nothing is missing. "
        "Void the reading, and have the gauge looked at if this recurs."
    )
    return CheckResult("bad_reading", spike.tank, day.scope_of(spike.tank), (spike.tank,), text, refs=(at,))
