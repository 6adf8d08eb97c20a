"""The check for missing paper: a load with no document, a document with no load, a gap in ticket numbers.

Only a habit can be broken. A party's loads, or an instrument's numbers, are checked once most of them have been
seen to be in order.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import NamedTuple

from reconcile.balance.scopes import SITE
from reconcile.detection.findings.formatting import format_mass, join_names
from reconcile.detection.findings.types import CheckResult
from reconcile.detection.inputs.paperwork import Load, Paperwork, TicketNumbers

# A habit takes so many loads with both a measurement and a document, or so many tickets numbered in turn; and
# those must be this share of them all.
_MIN_MATCHED_LOADS, _MIN_CONSECUTIVE_TICKETS, _HABIT_SHARE = 3, 5, 0.8
# A jump in the numbers of more than this is not reported.
_MAX_JUMP = 20
# Instruments with one prefix are taken to draw on one series, unless this share of an instrument's steps, less a
# few, are consecutive.
_OWN_SERIES_SHARE, _OWN_SERIES_SPARE_STEPS = 0.98, 2


class DocumentHabit(NamedTuple):
    """How often one party's loads have had both a measurement and a document."""

    matched_loads: int = 0
    loads: int = 0


class TicketSequence(NamedTuple):
    """Where one instrument's ticket numbers have got to, and how regular they have been."""

    prefix: str | None = None
    last_number: int = 0
    consecutive_steps: int = 0  # the steps that were of exactly 1
    steps: int = 0  # from one ticket's number to the next's


class PaperworkCheck:
    """Learns the habits of the site's paperwork, and reports where a day breaks them.

    Attributes:
        habits: by party.
        sequences: by instrument.
    """

    def __init__(self, habits: Mapping[str, DocumentHabit], sequences: Mapping[str, TicketSequence]) -> None:
        self.habits = dict(habits)
        self.sequences = dict(sequences)

    def check(self, paperwork: Paperwork, parties: set[str]) -> list[CheckResult]:
        """Return a notice for each break of a habit in the day's paperwork, and add the day to the habits."""
        return [
            *self._unmatched_loads(paperwork.loads, parties),
            *self._ticket_gaps(paperwork.ticket_numbers),
        ]

    def _unmatched_loads(self, loads: list[Load], parties: set[str]) -> Iterator[CheckResult]:
        """Yield the loads that lack a measurement or a document. The day's matched loads count first."""
        for load in sorted(loads, key=lambda load: not load.is_matched):
            for party in sorted(parties & {load.source, load.destination}):
                habit = self.habits.get(party, DocumentHabit())
                self.habits[party] = DocumentHabit(habit.matched_loads + load.is_matched, habit.loads + 1)
                is_habit = habit.matched_loads >= max(_MIN_MATCHED_LOADS, _HABIT_SHARE * habit.loads)
                if is_habit and not load.is_matched:
                    yield _unmatched_load_result(load, party)

    def _ticket_gaps(self, all_tickets: list[TicketNumbers]) -> Iterator[CheckResult]:
        """Yield the numbers that each instrument has skipped, within the day or since its last ticket."""
        issued: dict[str, set[int]] = defaultdict(set)  # by prefix, since instruments may draw on one series
        for tickets in all_tickets:
            issued[tickets.prefix].update(tickets.numbers)
        for instrument, prefix, numbers, digits in all_tickets:
            earlier = self.sequences.get(instrument, TicketSequence())
            if earlier.prefix == prefix and numbers[-1] > earlier.last_number:
                numbers = [earlier.last_number, *(each for each in numbers if each > earlier.last_number)]
            pairs = list(pairwise(numbers))
            consecutive = earlier.consecutive_steps + sum(after == before + 1 for before, after in pairs)
            steps = earlier.steps + len(pairs)
            self.sequences[instrument] = TicketSequence(prefix, numbers[-1], consecutive, steps)
            skipped = [
                n for before, after in pairs if after - before <= _MAX_JUMP for n in range(before + 1, after)
            ]
            shares_prefix = sum(each.prefix == prefix for each in all_tickets) > 1
            if shares_prefix and consecutive < _OWN_SERIES_SHARE * steps - _OWN_SERIES_SPARE_STEPS:
                skipped = [number for number in skipped if number not in issued[prefix]]
            if skipped and consecutive >= max(_MIN_CONSECUTIVE_TICKETS, _HABIT_SHARE * steps):
                missing = tuple(f"{prefix}{number:0{digits}}" for number in skipped)
                text = (
                    f"The ticket numbers of {instrument} skip {join_names(missing)}. "
                    "Import what is missing, or confirm that it was cancelled."
                )
                yield CheckResult("ticket_gap", instrument, SITE, (instrument,), text, refs=missing)


def _unmatched_load_result(load: Load, party: str) -> CheckResult:
    what = f"{format_mass(load.mass_kg)} from {load.source} to {load.destination}"
    if load.is_documented:
        kind = "document_without_load"
        text = (
            f"{load.name}, {what}, is booked on its document alone, though loads of {party} are "
            "usually measured. Find its ticket and give both one movement, or it may be booked twice."
        )
    else:
        kind = "load_without_document"
        text = (
            f"Movement {load.name}, {what}, has no document, though those of {party} usually do. "
            "Find its invoice or bill of lading, and import it with that movement."
        )
    return CheckResult(kind, party, SITE, (party,), text, refs=(load.name,))
