"""Cuts a long span of time into chunks, to be projected one at a time.

A projection has a fixed cost, and its memory grows with its readings. So a chunk is as long as it can be with about
`MOST_READINGS` in it.
"""

import gc
from collections.abc import Iterable, Iterator
from datetime import date, timedelta
from itertools import pairwise

from ledger.book import Snapshot
from ledger.events.measurements import READINGS
from ledger.events.times import DAY_US
from ledger.projections.project import Quantities, project

MOST_READINGS = 200_000
_YEAR = timedelta(days=366)
_LONGEST_US = _YEAR.days * DAY_US


def chunk_spans_us(
    snapshot: Snapshot, start_us: int, end_us: int, cuts_us: Iterable[int] = ()
) -> list[tuple[int, int]]:
    """Return the start and end of each chunk. Every cut, those in `cuts_us` too, moves to its accounting day's end."""
    calendar = snapshot.site_history.calendar
    if end_us - start_us > 2 * DAY_US:
        cuts_us = [*cuts_us, *snapshot.records.cuts_us(READINGS, start_us, end_us, MOST_READINGS)]
    ends_us = {calendar.end_us(calendar.day_of(cut_us)) for cut_us in cuts_us}
    return list(pairwise([start_us, *sorted(at_us for at_us in ends_us if at_us < end_us), end_us]))


def chunks_us(
    snapshot: Snapshot, start_us: int, end_us: int, cuts_us: Iterable[int] = ()
) -> Iterator[tuple[int, int]]:
    """Yield the `chunk_spans_us` to work through, and free between them what earlier ones left in cycles.

    The collector counts objects, not bytes, so by itself it lets large frames pile up.
    """
    for number, span_us in enumerate(chunk_spans_us(snapshot, start_us, end_us, cuts_us)):
        if number:
            gc.collect()
        yield span_us


def is_long(snapshot: Snapshot, start_us: int, end_us: int) -> bool:
    """Return whether the span has too many readings for one chunk."""
    return len(chunk_spans_us(snapshot, start_us, end_us)) > 1


def days_near_readings(snapshot: Snapshot, first: date, last: date) -> tuple[date, date]:
    """Return the first and last day of a period. One of over a year is cut to the readings, and the year after them.

    A figure for each of those would say nothing, and a century of them takes minutes. One day is always left.
    """
    if last - first <= _YEAR:
        return first, last
    calendar, span_us = snapshot.site_history.calendar, snapshot.records.span_us(*READINGS)
    if span_us is None:
        return last, last
    first = min(max(first, calendar.day_of(span_us[0])), last)
    return first, max(min(last, calendar.day_of(span_us[1]) + _YEAR), first)


def day_chunks(snapshot: Snapshot, first: date, last: date) -> Iterator[tuple[date, date]]:
    """Yield the first and last day of each chunk, for work that is done day by day.

    That work grows with the days too, so these chunks are cut about once a year as well.
    """
    calendar = snapshot.site_history.calendar
    span_us = calendar.start_us(first), calendar.end_us(last)
    for start_us, end_us in chunks_us(snapshot, *span_us, range(*span_us, _LONGEST_US)[1:]):
        yield calendar.day_of(start_us + 1), calendar.day_of(end_us)


def projections(snapshot: Snapshot, start_us: int, end_us: int) -> Iterator[Quantities]:
    """Return the quantities of each chunk in turn, each projected only when it is asked for."""
    return (project(snapshot, *span_us) for span_us in chunks_us(snapshot, start_us, end_us))
