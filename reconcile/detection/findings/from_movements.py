"""Make one finding of each unrecorded movement or sudden loss, however many days it runs."""

from collections.abc import Sequence
from datetime import date
from math import hypot
from typing import NamedTuple

from ledger.events.times import iso, to_datetime
from reconcile.detection.checks.missing_movements import SAME_TIME_US, Unrecorded
from reconcile.detection.findings.formatting import format_mass, join_names, worth_clause
from reconcile.detection.findings.types import Evidence, ProposedEntry, Severity
from reconcile.detection.findings.updates import FindingDescribed
from reconcile.detection.inputs.day import Day

MISSING_MOVEMENT = "missing_movement"


class OpenMovement(NamedTuple):
    """All that has been seen of an unrecorded movement, and the key of its finding."""

    key: str
    moved: Unrecorded


class MovementFindings:
    """The findings of unrecorded movements.

    Attributes:
        latest: those of the latest day, which the next may continue.
    """

    def __init__(self, latest: Sequence[OpenMovement]) -> None:
        self.latest = list(latest)

    def update(self, day: Day, found: Sequence[Unrecorded]) -> list[FindingDescribed]:
        """Return the findings that the day opens, extends or ends. `found` is in order of start."""
        known = {key: moved._replace(is_running=False) for key, moved in self.latest}
        changed = dict.fromkeys(key for key, moved in self.latest if moved.is_running)
        for moved in found:
            key = next((key for key, earlier in known.items() if _continues(earlier, moved)), None)
            if key is None:
                key = f"unrecorded|{moved.source}|{moved.destination}|{iso(to_datetime(moved.start_us))}"
            known[key] = _joined(known[key], moved) if key in known else moved
            changed[key] = None
        self.latest = [OpenMovement(key, known[key]) for key in changed]
        return [_described(day, *each) for each in self.latest]


def _continues(earlier: Unrecorded, later: Unrecorded) -> bool:
    """Return whether the later starts as the earlier ends, on a route that shares an end and contradicts none."""
    ends = (earlier.source, later.source), (earlier.destination, later.destination)
    return (
        abs(later.start_us - earlier.end_us) < SAME_TIME_US
        and any(one and one == other for one, other in ends)
        and not any(one and other and one != other for one, other in ends)
    )


def _joined(earlier: Unrecorded, later: Unrecorded) -> Unrecorded:
    return Unrecorded(
        earlier.source or later.source,
        earlier.destination or later.destination,
        earlier.start_us,
        later.end_us,
        earlier.mass_kg + later.mass_kg,
        round(hypot(earlier.u_kg, later.u_kg)),
        later.is_running,
        earlier.meter or later.meter,
        tuple(dict.fromkeys((*earlier.at_rest, *later.at_rest))),
        earlier.among_loads or later.among_loads,
    )


def _described(day: Day, key: str, moved: Unrecorded) -> FindingDescribed:
    """Return the finding. What left a tank for nowhere known is a loss, and all else a missing movement."""
    settings, calendar = day.site.settings, day.calendar
    ends = tuple(filter(None, (moved.source, moved.destination)))
    loss_kg = None if len(ends) == 2 else moved.mass_kg if moved.source else -moved.mass_kg
    value = None if loss_kg is None else day.value_at_node(ends[0], loss_kg)
    mass = format_mass(moved.mass_kg, moved.u_kg or None, settings.coverage)
    hours = f"between {calendar.wall_clock(moved.start_us)} and {calendar.wall_clock(moved.end_us)}"
    if moved.is_running:
        hours += ", and had not stopped then"
    worth = worth_clause(value, settings.currency)
    first_day: date = calendar.day_of(moved.start_us + 1)
    entry: ProposedEntry = {
        "from": moved.source or None,
        "to": moved.destination or None,
        "started": iso(to_datetime(moved.start_us)),
        "time": None if moved.is_running else iso(to_datetime(moved.end_us)),
        "meter": moved.meter or None,
        "mass_kg": round(moved.mass_kg),
    }
    evidence: Evidence = {"nodes": list(ends), "entry": entry}
    return FindingDescribed(
        key=key,
        kind=MISSING_MOVEMENT if moved.destination else "loss",
        # With both ends inside the site, nothing is missing but the entry.
        severity=Severity.NOTICE if len(ends) == 2 else Severity.ALARM,
        scope=day.scope_of(next((end for end in ends if end in day.site.tanks), ends[0])),
        suspects=(*ends, *filter(None, [moved.meter])),
        first_day=first_day,
        last_day=None if moved.is_running else max(first_day, calendar.day_of(moved.end_us)),
        loss_kg=loss_kg,
        u_kg=None if loss_kg is None else moved.u_kg,
        value=value,
        text=_text(moved, mass, worth, hours),
        evidence=evidence,
    )


def _text(moved: Unrecorded, mass: str, worth: str, hours: str) -> str:
    source, destination = moved.source, moved.destination
    if not (source and destination):
        rival = (
            "That is net of its tickets, so a load with no ticket, or a wrong one, would look the same."
            if moved.among_loads
            else "Nothing was booked in or out then, so no meter or table is the cause, and the level has stayed."
        )
        if source:
            return (
                f"{source} lost {mass}{worth}{',' * bool(worth)} {hours}. {rival} No other tank shows it arriving. "
                "Find out who was at the tank then, and whether a movement was left out of the log."
            )
        return (
            f"{destination} gained {mass}{worth}{',' * bool(worth)} {hours}, from nowhere that the books know. "
            f"{rival} Find the receipt or the movement, and record it."
        )
    shown = (
        f"The gauge readings of {join_names(moved.at_rest)} show it, with no movement logged there."
        if moved.at_rest
        else "No other tank of that product can have taken part."
        if moved.meter
        else "The one is short by what the other is over, which a valve that passes would also do."
    )
    lacks = f"a line-up of {moved.meter}" if moved.meter else "a movement"
    return (
        f"The log lacks {lacks}: {mass} went from {source} to {destination} {hours}. {shown} "
        "Check that with the operators, and accept it as an entry."
    )
