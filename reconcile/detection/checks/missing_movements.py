"""Find both ends of what moved without a record.

The evidence is of three sorts, best first: a step in a tank at rest, which gives its hours; a meter's flow that no
line-up routes; and two gross imbalances that cancel. A step with no other end is a loss.
"""

from collections.abc import Iterator, Sequence
from math import hypot
from typing import NamedTuple

import polars as pl

from ledger.events.times import HOUR_US
from ledger.frames import among
from reconcile.detection.at_rest.steps import Step
from reconcile.detection.checks.set_aside import SetAside
from reconcile.detection.checks.unexplained import FIT_Z, GROSS_Z, Unexplained, fits
from reconcile.detection.inputs.booked_flows import Imbalance
from reconcile.detection.inputs.day import Day

col = pl.col

# Two steps are one movement if their masses differ by less than this share, beyond their uncertainties. Where a logged
# movement hides part of one, their rates may differ by the second share, since its first and last hour are partial.
_MASS_SHARE, _RATE_SHARE = 0.03, 0.35
# Times that are read off hourly gauges agree if they are this near.
SAME_TIME_US = 3 * HOUR_US // 2
# The evidence that a busy tank is a step's other end: an imbalance of that size, or a logged movement in the very same
# hours (a blend's other components), counts double; the same product, or a route that is in use, counts once.
_STRONG, _WEAK, _ENOUGH = 2, 1, 3
# A step in loading hours that is below this share of the loads is more likely their meter's.
_METER_SHARE = 0.1


class Unrecorded(NamedTuple):
    """Product that moved with no record. An end that is not known is ""."""

    source: str
    destination: str
    start_us: int
    end_us: int
    mass_kg: float
    u_kg: float
    is_running: bool = False  # at the latest reading
    meter: str = ""  # that measured it, if only its line-up is missing
    at_rest: tuple[str, ...] = ()  # the tanks whose hours at rest show it
    among_loads: bool = False


class _Unrouted(NamedTuple):
    """A meter's flow on one day, of which one end is not known."""

    meter: str
    source: str
    destination: str
    product: str
    start_us: int
    end_us: int
    mass_kg: float


class MovementSearch:
    """Explains one day's steps, unrouted flows and pairs of imbalances.

    Attributes:
        settled: the steps that have been dealt with. Any other waits for tomorrow's readings.
    """

    def __init__(
        self, day: Day, unexplained: Unexplained, set_aside: SetAside, routes: set[tuple[str, str]]
    ) -> None:
        """`routes` are the pairs of products between whose tanks the site has moved anything."""
        self._day, self._unexplained, self._set_aside, self._routes = day, unexplained, set_aside, routes
        self.settled: list[Step] = []

    def search(self, steps: Sequence[Step]) -> list[Unrecorded]:
        """Return all that moved without a record, in order of start."""
        day, unexplained = self._day, self._unexplained
        self.settled = [each for each in steps if each.is_confirmed or not self._is_running(each)]
        lone = [each for each in steps if each.tank not in unexplained.explained]
        found = [*self._line_ups(lone), *self._pairs(lone)]
        for step in lone:
            if other := self._busy_end(step):
                found.append(self._from_steps([step], other))
            elif step.is_confirmed and not _may_be_tickets(step):
                found.append(self._from_steps([step], ""))
        for each in found:
            ends = {each.source, each.destination} - {""}
            if len(ends) == 2:
                unexplained.explain(ends, each.mass_kg)
            else:
                shown_at = day.booked.shows_at(
                    min(ends), max(each.start_us, day.span_us[0] - 1), each.end_us + 1
                )
                self._set_aside.today({*ends, *shown_at}, each.mass_kg)
                unexplained.explained |= ends
        return sorted([*found, *self._cancelling_imbalances()], key=lambda each: (each.start_us, each))

    def _is_running(self, step: Step) -> bool:
        return step.is_latest and self._day.span_us[1] - step.end_us < HOUR_US

    def _from_steps(self, steps: list[Step], other: str) -> Unrecorded:
        """Return the movement that one step, or one at either end, shows. `other` is the end that has no step."""
        self.settled += [each for each in steps if each not in self.settled]
        source, destination = (
            next((each.tank for each in steps if sign * each.loss_kg > 0), other) for sign in (1, -1)
        )
        longest = max(steps, key=lambda each: (each.intervals, -each.u_kg))
        return Unrecorded(
            source,
            destination,
            longest.start_us,
            longest.end_us,
            abs(longest.loss_kg),
            longest.u_kg,
            self._is_running(longest),
            at_rest=tuple(each.tank for each in steps),
            among_loads=longest.loads_kg > 0,
        )

    def _pairs(self, steps: list[Step]) -> Iterator[Unrecorded]:
        """Yield a movement for each fall that a rise in another tank matches, and take both out of `steps`."""
        products = self._day.products
        matches = [
            (
                products[fall.tank] != products[rise.tank],
                abs(fall.loss_kg + rise.loss_kg) / fall.loss_kg,
                fall,
                rise,
            )
            for fall in steps
            for rise in steps
            if fall.loss_kg > 0 > rise.loss_kg and fall.tank != rise.tank and _is_one_movement(fall, rise)
        ]
        for *_, fall, rise in sorted(matches):
            if fall in steps and rise in steps:
                steps[:] = [each for each in steps if each not in (fall, rise)]
                yield self._from_steps([fall, rise], "")

    def _line_ups(self, steps: list[Step]) -> Iterator[Unrecorded]:
        """Yield a line-up for each unrouted flow whose tank can be told, and take that tank's steps out of `steps`."""
        day = self._day
        for flow in _unrouted(day):
            sign = 1 if flow.destination else -1
            tanks = [tank for tank in day.site.tanks if day.products[tank] == flow.product]
            shown = [
                each
                for each in steps
                if each.tank in tanks and sign * each.loss_kg > 0
                if each.start_us < flow.end_us and each.end_us > flow.start_us
            ]
            if shown:
                tank = max(shown, key=lambda each: abs(each.loss_kg)).tank
                shown = [each for each in shown if each.tank == tank]
                steps[:] = [each for each in steps if each not in shown]
                self.settled += [each for each in shown if each not in self.settled]
            elif not (tank := self._only_end(tanks, sign * flow.mass_kg, flow.start_us, flow.end_us)):
                continue
            yield Unrecorded(
                flow.source or tank,
                flow.destination or tank,
                flow.start_us,
                flow.end_us,
                flow.mass_kg,
                0.0,
                flow.end_us >= day.span_us[1],
                flow.meter,
                (tank,) if shown else (),
            )

    def _only_end(self, tanks: list[str], loss_kg: float, start_us: int, end_us: int) -> str:
        """Return the one tank that can have lost so much in that time, or "" if none or several can."""
        busy = [tank for tank in tanks if not self._was_at_rest(tank, start_us, end_us)]
        is_gauged = len(busy) < len(tanks)
        if is_gauged and len(busy) == 1:
            return busy[0]
        out = [tank for tank in busy if (each := self._unexplained.at(tank)) and _shows(each, loss_kg)]
        return out[0] if is_gauged and len(out) == 1 else ""

    def _was_at_rest(self, tank: str, start_us: int, end_us: int) -> bool:
        """Return whether the tank was watched at rest for most of that time, so that it would show a step."""
        intervals, start_us = self._day.gauge_intervals, max(start_us, self._day.span_us[0])
        here = intervals[intervals.tank == tank]
        watched_us = (here.end_us.clip(start_us, end_us) - here.start_us.clip(start_us, end_us)).sum()
        return bool(2 * watched_us > end_us - start_us)

    def _busy_end(self, step: Step) -> str:
        """Return the tank, busy with other movements, that is most likely the step's other end; or ""."""
        day, products = self._day, self._day.products
        start_us = max(step.start_us, day.span_us[0])
        today_kg = step.loss_kg * (step.end_us - start_us) / (step.end_us - step.start_us)
        is_alongside = ((col("start") - start_us).abs() < SAME_TIME_US) & (
            (col("time") - step.end_us).abs() < SAME_TIME_US
        )
        spans = day.booked.flows.group_by("ref", "from", "to").agg(col("start").min(), col("time").max())
        inside = spans.filter(is_alongside, among("from", day.site.tanks), among("to", day.site.tanks))
        alongside = set(inside["to" if step.loss_kg > 0 else "from"]) if step.intervals > 1 else set()
        own, scored = self._unexplained.at(step.tank), []
        for tank in day.site.tanks.keys() - {step.tank}:
            route = (products[step.tank], products[tank])[:: 1 if step.loss_kg > 0 else -1]
            theirs = self._unexplained.at(tank)
            # Within one envelope the two ends cancel.
            is_out = theirs is not None and _shows(theirs, -today_kg, theirs == own)
            score = _STRONG * (is_out + (tank in alongside)) + _WEAK * (
                route[0] == route[1] or route in self._routes
            )
            if score >= _ENOUGH and not self._was_at_rest(tank, start_us, step.end_us):
                scored.append((score, route[0] == route[1], tank))
        return max(scored)[2] if scored else ""

    def _cancelling_imbalances(self) -> Iterator[Unrecorded]:
        """Yield a movement for each two places that are grossly out by the same mass, with no flow between them."""
        day, unexplained = self._day, self._unexplained
        gross = unexplained.beyond(GROSS_Z)
        joined = set(day.booked.flows.select("from", "to").unique().iter_rows()) if gross else set()
        for short in (each for each in gross if each.loss_kg > 0):
            for over in (each for each in gross if each.loss_kg < 0):
                u_kg = hypot(short.u_kg, over.u_kg)
                if not fits(short._replace(u_kg=u_kg), -over.loss_kg):
                    continue
                pairs = [(source, destination) for source in short.nodes for destination in over.nodes]
                if any(pair in joined or pair[::-1] in joined for pair in pairs):
                    continue
                likely = [
                    pair
                    for pair in pairs
                    if all(unexplained.at(end) and end in day.site.tanks for end in pair)
                    if (route := (day.products[pair[0]], day.products[pair[1]])) in self._routes
                    or route[0] == route[1]
                    # Hours at rest would have shown a step, or will soon show a slope.
                    if not any(self._was_at_rest(end, *day.span_us) for end in pair)
                ]
                if likely:
                    ends = max(likely, key=lambda pair: day.products[pair[0]] == day.products[pair[1]])
                    better = min(short, over, key=lambda each: each.u_kg)
                    unexplained.explain(ends, short.loss_kg)
                    yield Unrecorded(*ends, *day.span_us, round(abs(better.loss_kg)), better.u_kg)


def routes_of(day: Day) -> set[tuple[str, str]]:
    """Return the pairs of products between whose tanks something moved on the day."""
    tanks = day.site.tanks
    ends = day.booked.flows.select("from", "to").unique().iter_rows()
    return {
        (day.products[one], day.products[other]) for one, other in ends if one in tanks and other in tanks
    }


def _unrouted(day: Day) -> list[_Unrouted]:
    """Return the meters' flows of which just one end is known."""
    flows = day.booked.flows.filter(col("method") == "meter", col("from").is_null() != col("to").is_null())
    sums = flows.group_by("instrument", col("from", "to", "product").fill_null("")).agg(
        col("start").min(), col("time").max(), col("mass_g").sum() / 1e3
    )
    return sorted(map(_Unrouted._make, sums.iter_rows()))


def _shows(imbalance: Imbalance, loss_kg: float, cancels: bool = False) -> bool:
    """Return whether such a loss would stand out in the imbalance, and is there; or, if it `cancels`, is not."""
    misfit_kg = abs(imbalance.loss_kg - (0 if cancels else loss_kg))
    return misfit_kg - _MASS_SHARE * abs(loss_kg) < FIT_Z * imbalance.u_kg < abs(loss_kg) - misfit_kg


def _is_one_movement(fall: Step, rise: Step) -> bool:
    """Return whether the two steps share their hours, and either their mass or their rate."""
    if max(fall.start_us, rise.start_us) >= min(fall.end_us, rise.end_us):
        return False
    if abs(fall.loss_kg + rise.loss_kg) < FIT_Z * hypot(fall.u_kg, rise.u_kg) + _MASS_SHARE * fall.loss_kg:
        return True
    rates = [abs(each.loss_kg) / (each.end_us - each.start_us) for each in (fall, rise)]
    return fall.intervals != rise.intervals and min(rates) > (1 - _RATE_SHARE) * max(rates)


def _may_be_tickets(step: Step) -> bool:
    """Return whether the step is better left to the network, which weighs the meter and the tickets of its hours."""
    return step.loads_kg > 0 and step.loss_kg < _METER_SHARE * step.loads_kg
