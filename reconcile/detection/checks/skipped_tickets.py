"""Falls in a tank at rest that the day's skipped ticket numbers account for."""

from collections import defaultdict
from collections.abc import Sequence

import polars as pl

from ledger.events.measurements import METER_TICKET, WEIGHING
from ledger.frames import among
from reconcile.detection.at_rest.steps import Step
from reconcile.detection.findings.formatting import format_mass, join_names
from reconcile.detection.findings.types import CheckResult, Severity
from reconcile.detection.inputs.day import Day

# Loads differ in size, and a day's first and last numbers leave no gap within it. So the skipped tickets may account
# for this many times their usual mass.
_MOST_OF_USUAL = 2.0


def falls_without_tickets(day: Day, steps: Sequence[Step]) -> tuple[list[Step], list[CheckResult]]:
    """Return the falls that are most likely loads whose tickets are missing, and an alarm for each such tank."""
    if not steps:
        return [], []
    taken, results = [], []
    for tank, skipped_kg in sorted(_skipped_kg(day).items()):
        falls, left_kg = [], _MOST_OF_USUAL * sum(skipped_kg.values())
        for step in sorted(steps, key=lambda each: each.loss_kg):
            if step.tank == tank and step.is_confirmed and 0 < step.loss_kg <= left_kg:
                falls.append(step)
                left_kg -= step.loss_kg
        if not falls:
            continue
        taken += falls
        hours = join_names(day.calendar.wall_clock(at_us) for at_us in sorted(each.end_us for each in falls))
        text = (
            f"{tank} gave {format_mass(sum(each.loss_kg for each in falls))} more than its tickets say, in the hours "
            f"up to {hours}, and the ticket numbers of {join_names(skipped_kg)} skip some that day. Import the "
            "missing tickets. If they were cancelled, that product left unrecorded."
        )
        results.append(
            CheckResult("ticket_error", tank, day.scope_of(tank), (tank, *skipped_kg), text, Severity.ALARM)
        )
    return taken, results


def _skipped_kg(day: Day) -> dict[str, dict[str, float]]:
    """Return, by the tanks that each instrument loaded from, the usual mass of the tickets that it skipped."""
    issued: dict[str, set[int]] = defaultdict(set)  # by prefix, since instruments may draw on one series
    for tickets in day.paperwork.ticket_numbers:
        issued[tickets.prefix].update(tickets.numbers)
    skipped = {}
    for instrument, prefix, numbers, _ in day.paperwork.ticket_numbers:
        count = (
            numbers[-1] - numbers[0] + 1 - sum(numbers[0] <= each <= numbers[-1] for each in issued[prefix])
        )
        # Numbers that mostly skip are no series.
        if 0 < count < len(numbers):
            skipped[instrument] = count
    loads = day.booked.flows.filter(
        among("kind", (WEIGHING.name, METER_TICKET.name)),
        among("instrument", skipped),
        among("from", day.site.tanks),
    )
    found: dict[str, dict[str, float]] = defaultdict(dict)
    usual = loads.group_by("from", "instrument").agg(pl.col("mass_g").median())
    for tank, instrument, usual_g in sorted(usual.iter_rows()):
        found[tank][instrument] = skipped[instrument] * usual_g / 1e3
    return found
