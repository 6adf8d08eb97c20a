"""Reconcile day by day, and record each day's result as a run. A newer run supersedes an older one.

Runs form one unbroken chain, because each carries on from the detector's state of the day before. So a gap
before the days asked for is filled, and a day that has changed is run again with all that follow it.
"""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from datetime import date, datetime, timedelta
from itertools import islice
from typing import Any, NamedTuple

from ledger.book import Book, Snapshot
from ledger.closed_periods import closed_until
from ledger.errors import RefusedError
from ledger.events.administrative import (
    DayReconciled,
    DetectorStateSaved,
    FindingsReported,
    RunEvent,
    SiteChanged,
)
from ledger.events.measurements import READINGS
from ledger.events.times import DAY_US, to_us
from ledger.integrity.checkpoints import record_checkpoint
from ledger.store.clock import first_stamp_after_us
from ledger.store.log import Log, Writer
from ledger.zone_updates import update_zone_rules
from reconcile.balance.scopes import SITE, Scope
from reconcile.detection.detector import ALARM_LIMIT_MEMBERS, Detector
from reconcile.detection.inputs.day import Day, ProjectedDays
from reconcile.detection.saved_state import STATES_TO_RESUME, DetectorState
from reconcile.runs.earliest_affected_day import earliest_affected_day
from reconcile.runs.recorded_runs import LEARNING, end_of_chain, runs_between
from reconcile.runs.recorded_runs import SCATTER_RATIO as SCATTER_RATIO
from reconcile.runs.recorded_runs import Run as Run
from reconcile.runs.recorded_runs import current_runs as current_runs
from reconcile.runs.recorded_runs import last_run_day as last_run_day
from reconcile.runs.recorded_runs import scatter_ratios as scatter_ratios

# Raise it with any change that can alter a recorded figure, and list what it corrects in `methods.corrections`.
METHOD_VERSION = 2
# A first run learns the instruments' biases from this many days before it, where there are any.
LEAD_IN_DAYS = 60

# New days are recorded so many at a time, so that a reconcile that is stopped loses little.
DAYS_PER_COMMIT = 14
_DAY = timedelta(days=1)
# A job may be stopped over a long weekend.
_WITNESSED_WITHIN_US = 5 * DAY_US


class ComputedRun(NamedTuple):
    """The three events that make up a day's result, before they are recorded."""

    reconciled: DayReconciled
    reported: FindingsReported
    saved: DetectorStateSaved


def last_finished_day(snapshot: Snapshot, now: datetime, wait_us: int) -> date:
    """Return the last accounting day that is ready to be reconciled at `now`.

    A day is finished once its closing dips are due, and their files have had `wait_us` more to come.
    """
    history = snapshot.site_history
    ready_us = to_us(now) - history.at(to_us(now)).settings.dip_window_us - wait_us
    return history.calendar.day_of(ready_us + 1) - _DAY


def last_witnessed_day(snapshot: Snapshot, last: date, now: datetime) -> date:
    """Return the last day, up to `last`, that is known to have passed by more than the clock's word.

    That is a day with readings, or one soon after which something was recorded. A clock that has leapt ahead leaves
    days that have neither, and that may be still to come.
    """
    calendar, span = snapshot.site_history.calendar, days_with_readings(snapshot)
    day = max(span[1], last_run_day(snapshot) or date.min) if span else last
    while day < last:
        ended_us = calendar.end_us(day + _DAY)
        seen_us = min(first_stamp_after_us(snapshot.log, ended_us) or to_us(now), to_us(now))
        if seen_us - ended_us > _WITNESSED_WITHIN_US:
            break
        day += _DAY
    return min(day, last)


def with_alarm_limits(snapshot: Snapshot, day: date, rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return the balance rows, each with the smallest losses in kg for which the day's run would have raised an
    alarm.

    There is one for a single loss and one for a month's leak. Both are None for a scope that the run did not
    test.
    """
    ran = {row["scope"]: row for run in current_runs(snapshot, day, day) for row in run.balances}
    return [row | {name: ran.get(row["scope"], {}).get(name) for name in ALARM_LIMIT_MEMBERS} for row in rows]


def first_due_day(snapshot: Snapshot, last_finished_day: date) -> date | None:
    """Return the earliest open day that has no run or whose data have changed since, or None if none is due."""
    head = end_of_chain(snapshot.log, snapshot.position)
    start = _first_open_day(snapshot)
    if start is not None and head is not None:
        changed = _first_changed_day(snapshot, head, last_finished_day, ProjectedDays(snapshot, date.min))
        start = changed or max(start, head.day + _DAY)
    return start if start is not None and start <= last_finished_day else None


def first_day_before_runs(snapshot: Snapshot, first: date) -> date | None:
    """Return the earliest open day from `first` on that has data and lies before the oldest run, or None."""
    origin = end_of_chain(snapshot.log, snapshot.position, last=False)
    first_open = _first_open_day(snapshot)
    return max(first, first_open) if origin and first_open and max(first, first_open) < origin.day else None


def reconcile(
    book: Book, first: date, last: date, author: str, on_day: Callable[[date], None] | None = None
) -> list[Run]:
    """Bring the runs from `first` to `last` up to date, and return them.

    Days that had runs are replaced all or none. New days are kept as they are finished, `DAYS_PER_COMMIT` at a time.
    Days before the first measurement are not run, nor those after both the last measurement and today.
    `on_day` is called as each day is computed.
    """
    if first > last:
        raise RefusedError(f"The period ends ({last}) before it starts ({first}).")
    update_zone_rules(book)
    while True:
        snapshot = book.at()
        today = book.store.clock().astimezone(snapshot.site_history.calendar.zone).date()
        projected = ProjectedDays(snapshot, min(last, today))
        due = _days_to_compute(snapshot, first, last, today, projected)
        if due is None:
            return current_runs(snapshot, first, last)
        chain = _chain_state(snapshot.log, snapshot.position)
        earlier = stored_detector_states(snapshot.log, snapshot.position, due[0])
        for results in _batches(
            compute_runs(snapshot, *due, earlier, projected), last_run_day(snapshot), due[1], on_day
        ):
            with book.store.writing(author) as writer:
                # If another process has run or closed a day meanwhile, these results rest on a chain that is gone.
                if _chain_state(writer, writer.position) != chain:
                    break
                _record(writer, results)
                record_checkpoint(book, writer)
                chain = _chain_state(writer, writer.position)
                if results[-1].reconciled.day == due[1]:
                    return runs_between(writer, writer.position, first, last)


def _batches(
    results: Iterator[ComputedRun], head: date | None, last: date, on_day: Callable[[date], None] | None
) -> Iterator[list[ComputedRun]]:
    """Yield the results in lists that each leave the chain whole: none ends before `head`, the last day with a run."""
    batch = []
    for result in results:
        batch.append(result)
        day = result.reconciled.day
        if on_day:
            on_day(day)
        if day == last or (len(batch) >= DAYS_PER_COMMIT and day >= (head or day)):
            yield batch
            batch = []


def stored_detector_states(log: Log, position: int, day: date) -> list[DetectorState]:
    """Return the detector's states that the runs before `day` stored, newest first.

    The list is empty where the chain starts afresh on that day: the day before has no run by this method
    version, or its state knows something by an id that has since changed.
    """
    earlier = log.read_days(DetectorStateSaved, position, day - STATES_TO_RESUME * _DAY, day - _DAY)[::-1]
    carries_on = earlier and (earlier[0].day, earlier[0].method_version) == (day - _DAY, METHOD_VERSION)
    if not carries_on or any(
        event.renames and event.envelope.position > earlier[0].as_of
        for event in log.read(SiteChanged, position)
    ):
        return []
    return [DetectorState.from_json(event.members()) for event in earlier]


def compute_runs(
    snapshot: Snapshot,
    first: date,
    last: date,
    earlier: Sequence[DetectorState],
    projected: ProjectedDays | None = None,
) -> Iterator[ComputedRun]:
    """Yield the result of each day from `first` to `last`, and record nothing.

    `earlier` holds the detector's states of the days before, newest first. With none, the detector first
    learns from the lead-in.
    """
    detector = Detector(earlier)
    projected = projected or ProjectedDays(snapshot, last)
    lead_in, rest = _with_lead_in(snapshot, first, last, not earlier, projected)
    for day in lead_in:
        detector.learn(day)
    for day in rest:
        inputs = _inputs_fingerprint([*lead_in, day])
        updates = detector.detect(day)
        stamp: dict[str, Any] = {"day": day.day, "as_of": snapshot.position, "method_version": METHOD_VERSION}
        yield ComputedRun(
            DayReconciled(
                **stamp,
                verdict=str(day.verdict),
                afresh=not earlier and day.day == first,
                inputs=inputs,
                balances=_balance_rows(day, detector),
            ),
            FindingsReported(**stamp, findings=[update.to_json() for update in updates]),
            DetectorStateSaved(**stamp, **detector.save().to_json()),
        )
        lead_in = []


def _balance_rows(day: Day, detector: Detector) -> list[dict[str, Any]]:
    """Return the day's balances as a run stores them, with what the detector knows of each scope."""
    rows = []
    for balance in day.scope_balances:
        scope = Scope.parse(str(balance.scope))
        row = balance.to_json()
        if scope.is_node:
            if limits := detector.alarm_limits.get(scope.id):
                row |= limits.to_json()
            if ratio := detector.scatter_ratios.get(scope.id):
                row[SCATTER_RATIO] = ratio
        elif scope == SITE and detector.is_learning:
            row[LEARNING] = True
        rows.append(row)
    return rows


def _with_lead_in(
    snapshot: Snapshot, first: date, last: date, afresh: bool, projected: ProjectedDays
) -> tuple[list[Day], Iterator[Day]]:
    """Return the days before `first` that a fresh detector learns from, and then the days to be run."""
    span = days_with_readings(snapshot) if afresh else None
    start = min(first, max(span[0], first - LEAD_IN_DAYS * _DAY)) if span else first
    days = projected.between(start, last)
    return list(islice(days, (first - start).days)), days


def _inputs_fingerprint(inputs: Sequence[Day]) -> str:
    return hashlib.sha256("".join(day.fingerprint for day in inputs).encode()).hexdigest()[:16]


def _days_to_compute(
    snapshot: Snapshot, first: date, last: date, today: date, projected: ProjectedDays
) -> tuple[date, date] | None:
    """Return the first and last day to compute so that the chain is whole and current, or None if it is."""
    span, first_open = days_with_readings(snapshot), _first_open_day(snapshot)
    head = end_of_chain(snapshot.log, snapshot.position)
    if span is None or first_open is None:
        return None
    first, last = max(first, first_open), min(last, max(span[1] + _DAY, today))
    if first > last:
        return None
    if head is None:
        return first, last
    origin = end_of_chain(snapshot.log, snapshot.position, last=False) or head
    if first < origin.day:
        return first, max(last, head.day)
    start = _first_changed_day(snapshot, head, last, projected) or max(first_open, head.day + _DAY)
    return (start, max(last, head.day)) if start <= last else None


def _first_changed_day(snapshot: Snapshot, head: Run, last: date, projected: ProjectedDays) -> date | None:
    """Return the earliest open day, up to `last`, whose run is out of date, or None.

    Only events since `head` was computed matter: as the newest run, it was the last to see that all were up
    to date.
    """
    affected = (
        earliest_affected_day(snapshot, head.as_of) if head.method_version == METHOD_VERSION else date.min
    )
    if affected is None:
        return None
    origin = end_of_chain(snapshot.log, snapshot.position, last=False) or head
    closed = closed_until(snapshot.log, snapshot.position)
    first = max(affected, origin.day, closed + _DAY if closed else date.min)
    last = min(last, head.day)
    recorded = {run.day: run for run in current_runs(snapshot, first, last)} if first <= last else {}
    if first > last or first not in recorded:
        return first if first <= last else None
    lead_in, rest = _with_lead_in(snapshot, first, last, recorded[first].afresh, projected)
    for day in rest:
        run = recorded.get(day.day)
        if not run or (run.method_version, run.inputs) != (
            METHOD_VERSION,
            _inputs_fingerprint([*lead_in, day]),
        ):
            return day.day
        lead_in = []
    return None


def days_with_readings(snapshot: Snapshot) -> tuple[date, date] | None:
    """Return the first and last day that have readings. A first reading at a day's very end opens the next day."""
    span_us = snapshot.records.span_us(*READINGS)
    calendar = snapshot.site_history.calendar
    return (calendar.day_of(span_us[0] + 1), calendar.day_of(span_us[1])) if span_us else None


def _first_open_day(snapshot: Snapshot) -> date | None:
    span, closed = days_with_readings(snapshot), closed_until(snapshot.log, snapshot.position)
    return max(span[0], closed + _DAY if closed else date.min) if span else None


def _chain_state(log: Log, position: int) -> tuple[int | None, date | None]:
    """Return what new runs depend on: the position of the last day's run, and the last closed day."""
    head = end_of_chain(log, position)
    return head.position if head else None, closed_until(log, position)


def _record(writer: Writer, results: Sequence[ComputedRun]) -> None:
    """Append each day's events: the detector's state, any finding updates, and the balances."""
    first, last = results[0].reconciled.day, results[-1].reconciled.day
    had_findings = {
        event.day
        for event in writer.read_days(FindingsReported, writer.position, first, last)
        if event.findings
    }
    events: list[RunEvent] = []
    for reconciled, reported, saved in results:
        # An empty list is recorded only to supersede what an earlier run of the day reported.
        needed = reported.findings or reported.day in had_findings
        events += [saved, reported, reconciled] if needed else [saved, reconciled]
    writer.record(*events)
