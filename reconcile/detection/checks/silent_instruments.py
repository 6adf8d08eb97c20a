"""The check for a scale or meter that has sent no tickets, while the tanks that it serves went on moving.

A day without tickets may simply be a day without trade, so silence alone is no finding. It takes a gross imbalance,
of the right sign, where the instrument's tickets would have gone.
"""

from collections.abc import Mapping
from itertools import compress
from typing import NamedTuple

import numpy as np
import polars as pl

from ledger.events.measurements import METER_TICKET, WEIGHING
from reconcile.balance.scopes import SITE
from reconcile.detection.checks.unexplained import FIT_SHARE, FIT_Z, GROSS_Z, Unexplained
from reconcile.detection.findings.formatting import format_mass, join_names, worth_clause
from reconcile.detection.findings.types import CheckResult, Severity
from reconcile.detection.inputs.booked_flows import Imbalance
from reconcile.detection.inputs.day import Day

col = pl.col

# An instrument is missed once it has had tickets on so many days, unless it has been idle for so long.
_MIN_DAYS, _FORGET_DAYS = 3, 30
# The weight of a new day in the usual day's mass: about a week's memory.
_NEW_DAY_WEIGHT = 0.15
# What is missing must be between these shares of its usual day. Less is more likely a theft on a day off.
_LEAST_SHARE, _MOST_SHARE = 0.25, 4.0
# An instrument that has never had a ticket is blamed only where so many places are out in the same direction.
_MIN_PLACES_IF_NEVER_SEEN = 3


class TicketHabit(NamedTuple):
    """What an instrument's days are like. `sources` and `destinations` are all that its flows have named."""

    days: int = 0  # on which it had tickets
    last_day: int = 0  # the ordinal of the last of them, or of the last on which it was missed
    usual_kg: float = 0.0
    sources: tuple[str, ...] = ()
    destinations: tuple[str, ...] = ()
    is_missed: bool = False


class SilentInstrumentCheck:
    """Learns which instruments send tickets for which tanks, and reports those that have stopped.

    Attributes:
        habits: by instrument. One that books totals or rates has a habit of no days.
    """

    def __init__(self, habits: Mapping[str, TicketHabit]) -> None:
        self.habits = dict(habits)

    def check(self, day: Day, unexplained: Unexplained) -> list[CheckResult]:
        """Return one alarm for all the instruments that are missed today, or nothing; and learn from the others."""
        active, today = self._learn(day), day.day.toordinal()
        missed: dict[str, list[Imbalance]] = {}
        for instrument in sorted({*day.site.scales, *day.site.meters} - active):
            if places := self._places_that_miss(instrument, day, unexplained):
                missed[instrument] = places
                habit = self.habits.get(instrument) or _first_habit(places)
                self.habits[instrument] = habit._replace(last_day=today, is_missed=True)
        places = sorted({each for found in missed.values() for each in found})
        for each in places:
            unexplained.explain(each.nodes, each.loss_kg)
        return [_result(day, list(missed), places)] if missed else []

    def _learn(self, day: Day) -> set[str]:
        """Add the day's flows to the habits, and return the instruments that had any."""
        sums = day.booked.flows.filter(col("method").is_in(["meter", "weighing"])).group_by("instrument")
        rows = sums.agg(
            col("mass_g").sum(),
            col("from", "to").drop_nulls().unique(),
            col("kind").is_in([WEIGHING.name, METER_TICKET.name]).all(),
        )
        for instrument, mass_g, sources, destinations, has_tickets in rows.sort("instrument").iter_rows():
            habit = self.habits.get(instrument, TicketHabit())
            weight = max(_NEW_DAY_WEIGHT, 1 / (habit.days + 1))
            self.habits[instrument] = TicketHabit()
            if has_tickets:
                self.habits[instrument] = TicketHabit(
                    habit.days + 1,
                    day.day.toordinal(),
                    round(habit.usual_kg + weight * (mass_g / 1e3 - habit.usual_kg)),
                    tuple(sorted({*habit.sources, *sources})),
                    tuple(sorted({*habit.destinations, *destinations})),
                )
        return set(rows["instrument"])

    def _places_that_miss(self, instrument: str, day: Day, unexplained: Unexplained) -> list[Imbalance]:
        """Return the imbalances that the instrument's missing tickets would explain, if they are enough to blame it."""
        habit = self.habits.get(instrument)
        is_current = habit and day.day.toordinal() - habit.last_day <= _FORGET_DAYS
        out = unexplained.beyond(FIT_Z if habit and habit.is_missed else GROSS_Z)
        out = [each for each in out if not unexplained.undoes_yesterday(each)]
        if not out:
            return []
        if habit is None:
            # A meter with a route of its own is left to the network, which names it among the rivals.
            if instrument in day.site.meters and any(day.site.route(instrument)[:2]):
                return []
            lone = _without_counterparts(out)
            alike = max(([each for each in lone if sign * each.loss_kg > 0] for sign in (1, -1)), key=len)
            return alike if len(alike) >= _MIN_PLACES_IF_NEVER_SEEN else []
        if not (is_current and (habit.is_missed or habit.days >= _MIN_DAYS)):
            return []
        if not day.site.parties.keys().isdisjoint((*habit.sources, *habit.destinations)):
            out = _without_counterparts(out)
        # A rack or a weighbridge serves whichever tank of its products is lined up.
        short, over = (
            [each for each in out if sign * each.loss_kg > 0 and _holds_like(day, each, places)]
            for sign, places in ((1, habit.sources), (-1, habit.destinations))
        )
        missing_kg = max(abs(sum(each.loss_kg for each in side)) for side in (short, over))
        # Its fellows at one rack may be silent too, which is why the upper bound is wide.
        is_usual = _LEAST_SHARE * habit.usual_kg < missing_kg < _MOST_SHARE * habit.usual_kg
        return short + over if is_usual or habit.is_missed else []


def _first_habit(places: list[Imbalance]) -> TicketHabit:
    """Return the habit of an instrument that is known only by where it is missed."""
    short, over = (
        tuple(node for each in places if sign * each.loss_kg > 0 for node in each.nodes) for sign in (1, -1)
    )
    return TicketHabit(sources=short, destinations=over)


def _holds_like(day: Day, imbalance: Imbalance, places: tuple[str, ...]) -> bool:
    """Return whether the imbalance holds one of the places, or a tank of the same product as one."""
    products = {day.products[place] for place in places if place in day.site.tanks}
    return any(
        node in places or (node in day.site.tanks and day.products[node] in products)
        for node in imbalance.nodes
    )


def _without_counterparts(imbalances: list[Imbalance]) -> list[Imbalance]:
    """Return the imbalances that no other one cancels. What one tank lost and another gained never left the site."""
    loss_kg, u_kg = np.array([each[1:] for each in imbalances]).T
    cancels = np.abs(loss_kg + loss_kg[:, None]) < FIT_Z * u_kg + FIT_SHARE * np.abs(loss_kg[:, None])
    return list(compress(imbalances, ~cancels.any(axis=1)))


def _result(day: Day, instruments: list[str], places: list[Imbalance]) -> CheckResult:
    nodes = [node for each in places for node in each.nodes]
    loss_kg = sum(each.loss_kg for each in places)
    values = [day.value_at_node(each.nodes[0], each.loss_kg) for each in places]
    value = None if None in values else round(sum(filter(None, values)), 2)
    text = (
        f"{join_names(instruments)} {'has' if len(instruments) == 1 else 'have'} sent no tickets for {day.day}, yet "
        f"the stock of {join_names(nodes)} moved as if there had been loads: the books are "
        f"{format_mass(loss_kg)} {'short' if loss_kg > 0 else 'over'} there"
        f"{worth_clause(value, day.site.settings.currency)}. Import the missing tickets. If there are none, that "
        "product moved unmeasured."
    )
    return CheckResult("missing_data", "tickets", SITE, (*instruments, *nodes), text, Severity.ALARM)
