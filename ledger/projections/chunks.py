"""A long span, a stretch at a time. A projection has a fixed cost, and its memory grows with its readings."""

from collections.abc import Iterable, Iterator
from datetime import date
from itertools import pairwise

from ledger.book import Snapshot
from ledger.events.measurements import READINGS
from ledger.events.times import DAY_US
from ledger.projections.project import Quantities, project

MOST_READINGS = 200_000
_LONGEST_US = 366 * DAY_US


def stretches_us(
    snapshot: Snapshot, start_us: int, end_us: int, cuts_us: Iterable[int] = ()
) -> Iterator[tuple[int, int]]:
    """Cut at the ends of accounting days."""
    calendar = snapshot.site_history.calendar
    if end_us - start_us > 2 * DAY_US:
        cuts_us = [*cuts_us, *snapshot.records.cuts_us(READINGS, start_us, end_us, MOST_READINGS)]
    ends_us = {calendar.end_us(calendar.day_of(cut_us)) for cut_us in cuts_us}
    return pairwise([start_us, *sorted(at_us for at_us in ends_us if at_us < end_us), end_us])


def is_long(snapshot: Snapshot, start_us: int, end_us: int) -> bool:
    return len(list(stretches_us(snapshot, start_us, end_us))) > 1


def day_stretches(snapshot: Snapshot, first: date, last: date) -> Iterator[tuple[date, date]]:
    """For work day by day, which grows with the days too."""
    calendar = snapshot.site_history.calendar
    span_us = calendar.start_us(first), calendar.end_us(last)
    for start_us, end_us in stretches_us(snapshot, *span_us, range(*span_us, _LONGEST_US)[1:]):
        yield calendar.day_of(start_us + 1), calendar.day_of(end_us)


def projections(snapshot: Snapshot, start_us: int, end_us: int) -> Iterator[Quantities]:
    return (project(snapshot, *span_us) for span_us in stretches_us(snapshot, start_us, end_us))
