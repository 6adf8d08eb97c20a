"""Reconciles day by day, and records each day's result. A newer run supersedes an older one.

Runs form one unbroken chain, because each carries on from the memory of the day before. So a gap before the days
asked for is filled, and a day that has changed is run again with all that follow it.
"""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from datetime import date, timedelta
from itertools import islice
from typing import Any, NamedTuple

from ledger.book import Book, Snapshot
from ledger.closed_periods import closed_until
from ledger.errors import RefusedError
from ledger.events.measurements import READINGS
from ledger.integrity.checkpoints import record_checkpoint
from ledger.store.log import Log, Writer
from reconcile.detection.detector import ALARM_LIMITS, Detector, DetectorState
from reconcile.detection.findings.types import FindingUpdate
from reconcile.detection.inputs.day import Day, days
from reconcile.runs.earliest_affected_day import first_touched_day
from reconcile.runs.findings import SIGHTINGS
from reconcile.statistics.sequential.monitor import MOST_PAGES

# Three events make a day's result, so that reading one part does not mean reading the others.
RUN, MEMORY = "run", "run_memory"
# Raise it with any change that can alter a recorded figure, and say below what was corrected: `replay` shows that.
METHOD_VERSION = 1
METHOD_CORRECTIONS: dict[int, str] = {}
# A first run learns the instruments' biases from this many days before it, where there are any.
LEAD_IN_DAYS = 60

_DAY = timedelta(days=1)
Run = dict[str, Any]


class Result(NamedTuple):
    run: Run
    sightings: list[FindingUpdate]
    memory: DetectorState


def current_runs(snapshot: Snapshot, first: date = date.min, last: date = date.max) -> list[Run]:
    return current(snapshot.log, snapshot.position, RUN, first, last)


def current(log: Log, position: int, kind: str, first: date, last: date) -> list[dict[str, Any]]:
    """Each day's newest event of a kind, by day."""
    events = log.events_between(f"{kind}|{first}", f"{kind}|{last}", position)
    return [event for _, event in sorted({event["day"]: event for event in events}.items())]


def last_run_day(snapshot: Snapshot) -> date | None:
    head = snapshot.log.outermost_under(f"{RUN}|", snapshot.position)
    return _day_of(head) if head else None


def with_alarm_limits(snapshot: Snapshot, day: date, rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Adds to balances the smallest losses that the day's run would have raised, once or as a month's leak."""
    ran = {row["scope"]: row for run in current_runs(snapshot, day, day) for row in run["balances"]}
    return [
        row | {name: ran.get(row["scope"], {}).get(name) for name in ALARM_LIMITS.values()} for row in rows
    ]


def first_due_day(snapshot: Snapshot, last_finished_day: date) -> date | None:
    """The earliest open day that has no run, or whose data have changed since its run."""
    head = snapshot.log.outermost_under(f"{RUN}|", snapshot.position)
    start = _first_open_day(snapshot)
    if start is not None and head is not None:
        changed = _first_changed_day(snapshot, head, last_finished_day)
        start = changed or max(start, _day_of(head) + _DAY)
    return start if start is not None and start <= last_finished_day else None


def first_day_before_runs(snapshot: Snapshot, first: date) -> date | None:
    """The earliest day from `first` on that has data, and lies before the oldest run."""
    origin = snapshot.log.outermost_under(f"{RUN}|", snapshot.position, last=False)
    opens = _first_open_day(snapshot)
    return max(first, opens) if origin and opens and max(first, opens) < _day_of(origin) else None


def reconcile(
    book: Book, first: date, last: date, author: str, on_day: Callable[[date], None] | None = None
) -> list[Run]:
    """Brings those days' runs up to date, all or none, and returns them.

    Days before the first measurement are not run, nor those after both the last measurement and today.
    """
    if first > last:
        raise RefusedError(f"The period ends ({last}) before it starts ({first}).")
    while True:
        snapshot = book.at()
        today = book.store.clock().astimezone(snapshot.site_history.calendar.zone).date()
        results = []
        if due := _due(snapshot, first, last, today):
            for result in compute(snapshot, *due, stored_memory(snapshot.log, snapshot.position, due[0])):
                results.append(result)
                if on_day:
                    on_day(_day_of(result.run))
        if not results:
            return current_runs(snapshot, first, last)
        with book.store.writing(author) as writer:
            # If another process has run or closed a day meanwhile, these results rest on a chain that is gone.
            if _standing(writer, writer.position) == _standing(snapshot.log, snapshot.position):
                _record(writer, results, snapshot.position)
                record_checkpoint(book, writer)
                return current(writer, writer.position, RUN, first, last)


def stored_memory(log: Log, position: int, day: date) -> list[DetectorState]:
    """What the runs before a day remember, newest first. Empty where the chain starts afresh on that day."""
    earlier = current(log, position, MEMORY, day - MOST_PAGES * _DAY, day - _DAY)[::-1]
    carries_on = (
        earlier and _day_of(earlier[0]) == day - _DAY and earlier[0]["method_version"] == METHOD_VERSION
    )
    return earlier if carries_on else []


def compute(
    snapshot: Snapshot, first: date, last: date, earlier: Sequence[DetectorState]
) -> Iterator[Result]:
    watch = Detector(earlier)
    lead_in, rest = _with_lead_in(snapshot, first, last, afresh=not earlier)
    for day in lead_in:
        watch.learn(day)
    for day in rest:
        run: Run = {"day": str(day.day), "verdict": day.verdict}
        run |= {"afresh": not earlier and day.day == first, "inputs": _fingerprint([*lead_in, day])}
        sightings = watch.observe(day)
        run["balances"] = [row | watch.detectable.get(_node_of(row["scope"]), {}) for row in day.balances]
        yield Result(run, sightings, watch.memory())
        lead_in = []


def _node_of(scope: str) -> str:
    kind, _, name = scope.partition(":")
    return "" if kind == "product" else name


def _with_lead_in(
    snapshot: Snapshot, first: date, last: date, afresh: bool
) -> tuple[list[Day], Iterator[Day]]:
    span = _span_of_data(snapshot) if afresh else None
    start = min(first, max(span[0], first - LEAD_IN_DAYS * _DAY)) if span else first
    projected = days(snapshot, start, last)
    return list(islice(projected, (first - start).days)), projected


def _fingerprint(inputs: Sequence[Day]) -> str:
    return hashlib.sha256("".join(day.fingerprint for day in inputs).encode()).hexdigest()[:16]


def _due(snapshot: Snapshot, first: date, last: date, today: date) -> tuple[date, date] | None:
    """The days to compute."""
    span, opens = _span_of_data(snapshot), _first_open_day(snapshot)
    head = snapshot.log.outermost_under(f"{RUN}|", snapshot.position)
    if span is None or opens is None:
        return None
    first, last = max(first, opens), min(last, max(span[1] + _DAY, today))
    if first > last:
        return None
    if head is None:
        return first, last
    origin = snapshot.log.outermost_under(f"{RUN}|", snapshot.position, last=False) or head
    if first < _day_of(origin):
        return first, max(last, _day_of(head))
    start = _first_changed_day(snapshot, head, last) or max(opens, _day_of(head) + _DAY)
    return (start, max(last, _day_of(head))) if start <= last else None


def _first_changed_day(snapshot: Snapshot, head: Run, last: date) -> date | None:
    """Among the days that have been run. The newest run was the last to see that they were all up to date."""
    touched = (
        first_touched_day(snapshot, head["as_of"]) if head["method_version"] == METHOD_VERSION else date.min
    )
    if touched is None:
        return None
    origin = snapshot.log.outermost_under(f"{RUN}|", snapshot.position, last=False) or head
    closed = closed_until(snapshot.log, snapshot.position)
    first = max(touched, _day_of(origin), closed + _DAY if closed else date.min)
    last = min(last, _day_of(head))
    recorded = {_day_of(run): run for run in current_runs(snapshot, first, last)} if first <= last else {}
    if first > last or first not in recorded:
        return first if first <= last else None
    lead_in, rest = _with_lead_in(snapshot, first, last, recorded[first].get("afresh", False))
    for day in rest:
        run = recorded.get(day.day, {})
        if (run.get("method_version"), run.get("inputs")) != (METHOD_VERSION, _fingerprint([*lead_in, day])):
            return day.day
        lead_in = []
    return None


def _span_of_data(snapshot: Snapshot) -> tuple[date, date] | None:
    """A reading at the very end of a day opens the next one."""
    span_us = snapshot.records.span_us(*READINGS)
    calendar = snapshot.site_history.calendar
    return (calendar.day_of(span_us[0] + 1), calendar.day_of(span_us[1])) if span_us else None


def _first_open_day(snapshot: Snapshot) -> date | None:
    span, closed = _span_of_data(snapshot), closed_until(snapshot.log, snapshot.position)
    return max(span[0], closed + _DAY if closed else date.min) if span else None


def _day_of(event: dict[str, Any]) -> date:
    return date.fromisoformat(event["day"])


def _standing(log: Log, position: int) -> tuple[int | None, date | None]:
    head = log.outermost_under(f"{RUN}|", position)
    return head["position"] if head else None, closed_until(log, position)


def _record(writer: Writer, results: Sequence[Result], as_of: int) -> None:
    first, last = _day_of(results[0].run), _day_of(results[-1].run)
    reported = {
        event["day"]
        for event in current(writer, writer.position, SIGHTINGS, first, last)
        if event["findings"]
    }
    events = []
    for run, sightings, memory in results:
        day = run["day"]
        stamp = {"day": day, "as_of": as_of, "method_version": METHOD_VERSION}
        events.append((MEMORY, f"{MEMORY}|{day}", stamp | memory))
        if sightings or day in reported:
            events.append((SIGHTINGS, f"{SIGHTINGS}|{day}", stamp | {"findings": sightings}))
        events.append((RUN, f"{RUN}|{day}", stamp | run))
    writer.append_all(events)
