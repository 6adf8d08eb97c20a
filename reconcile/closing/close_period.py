"""Closing a period, approving, and reopening. Each is an event, and each checks its grounds under the write lock."""

from collections.abc import Callable, Iterator
from datetime import date, timedelta
from typing import Any

from ledger.book import Book, Snapshot
from ledger.closed_periods import (
    ADJUSTMENT_APPROVAL,
    CLOSE,
    CLOSE_APPROVAL,
    PERIOD_KEY,
    REOPENING,
    approved_adjustments,
    closes,
)
from ledger.errors import ConflictError, NotFoundError, Problem, RefusedError
from ledger.events.measurements import ADJUSTMENT
from ledger.events.times import to_us
from ledger.integrity.checkpoints import record_checkpoint
from ledger.recording import stated
from reconcile.closing.statements import Statement, statement
from reconcile.runs.daily_runs import METHOD_VERSION, first_day_before_runs, first_due_day
from reconcile.runs.findings import waiting_alarms

_ATTEMPTS = 5
Event = tuple[str, dict[str, Any]]


def unapproved_adjustments(snapshot: Snapshot) -> list[dict[str, Any]]:
    """Those that wait for a second person, and are not booked until then."""
    if not any(site.settings.approve_adjustments for site in snapshot.site_history.epochs):
        return []
    approved = approved_adjustments(snapshot.log, snapshot.position)
    return [
        row
        for row in snapshot.records.select(ADJUSTMENT).to_dicts()
        if row["position"] not in approved
        and snapshot.site_history.at(row["time"]).settings.approve_adjustments
    ]


def obstacles(book: Book, snapshot: Snapshot, first: date, last: date) -> Iterator[str]:
    """All that stands in the way of closing these days."""
    calendar = snapshot.site_history.calendar
    closed = [close for close in closes(snapshot.log, snapshot.position) if close.in_force]
    if closed and first != closed[-1].last + timedelta(days=1):
        yield f"The books are closed to {closed[-1].last}; the next period starts on the day after."
    if calendar.end_us(last) > to_us(book.store.clock()):
        yield f"{last} has not ended yet."
    if due := first_day_before_runs(snapshot, first) or first_due_day(snapshot, last):
        yield f"The days from {due} have not been reconciled on their present data. Reconcile from that day."
    for finding in waiting_alarms(snapshot, last):
        yield f"Alarm {finding.id} needs an explanation: {finding.text}"
    for row in unapproved_adjustments(snapshot):
        if row["time"] <= calendar.end_us(last):
            yield f"Adjustment {row['adjustment']} awaits approval."


def _signable(book: Book, snapshot: Snapshot, first: date, last: date, seen: str) -> Statement:
    found = statement(snapshot, first, last)
    if found.status == "closed":
        raise ConflictError(f"{first} to {last} is closed already.")
    if found.fingerprint != seen:
        raise ConflictError("The figures have changed since you saw them. Look at the statement again.")
    if problems := [Problem(text) for text in obstacles(book, snapshot, first, last)]:
        raise RefusedError(f"{first} to {last} cannot be closed yet.", problems)
    return found


def _append(
    book: Book, author: str, key: str, decide: Callable[[Snapshot], Event], checkpoint: bool = False
) -> int:
    """Decides outside the lock, which a long balance would hold for too long, and again if the ledger moved."""
    for _ in range(_ATTEMPTS):
        # What is signed comes from the ledger itself, and never from the cache.
        snapshot = book.at(audit=checkpoint)
        kind, fields = decide(snapshot)
        with book.store.writing(author) as writer:
            if writer.position == snapshot.position:
                position = writer.append(kind, key, fields)
                if checkpoint:
                    record_checkpoint(book, writer)
                return position
    raise ConflictError("The ledger kept growing while this was being checked. Try again.")


def close_period(book: Book, first: date, last: date, seen: str, author: str) -> Statement:
    """`seen` is the fingerprint of the statement that the accountant looked at. A repeat changes nothing."""
    current = statement(book.at(), first, last)
    if current.close and current.close.event["fingerprint"] == current.fingerprint == seen:
        return current

    def decide(snapshot: Snapshot) -> Event:
        found = _signable(book, snapshot, first, last, seen)
        # Either the period's own rule or today's is enough, so that a dated site change cannot slip past it.
        sites = snapshot.site_history.on(last), snapshot.site_history.latest
        return CLOSE, {
            "first": str(first),
            "last": str(last),
            "as_of": found.position,
            "method_version": METHOD_VERSION,
            "needs_approval": any(site.settings.approve_closes for site in sites),
            **{name: getattr(found, name) for name in ("site", "fingerprint", "currency", "notes", "rows")},
        }

    return statement(book.at(_append(book, author, f"{PERIOD_KEY}|", decide, checkpoint=True)), first, last)


def _by_another(entered_by: str, author: str) -> None:
    if entered_by.casefold() == author.casefold():
        raise RefusedError(f"{entered_by} entered this, so someone else must approve it.")


def approve_close(book: Book, seen: str, author: str) -> Statement:
    def decide(snapshot: Snapshot) -> Event:
        waiting = [close for close in closes(snapshot.log, snapshot.position) if not close.in_force]
        if not waiting:
            raise NotFoundError("No close awaits approval.")
        _by_another(waiting[0].event["author"], author)
        if (
            _signable(book, snapshot, waiting[0].first, waiting[0].last, seen).fingerprint
            != waiting[0].event["fingerprint"]
        ):
            raise ConflictError(
                "The figures have changed since they were signed off. They must be closed again."
            )
        return CLOSE_APPROVAL, {"approves": waiting[0].event["position"]}

    snapshot = book.at(_append(book, author, f"{PERIOD_KEY}|", decide, checkpoint=True))
    close = closes(snapshot.log, snapshot.position)[-1]
    return statement(snapshot, close.first, close.last)


def approve_adjustment(book: Book, position: int, author: str) -> int:
    def decide(snapshot: Snapshot) -> Event:
        if position not in {row["position"] for row in unapproved_adjustments(snapshot)}:
            raise NotFoundError("That adjustment does not await approval.")
        _by_another(snapshot.log.event(position)["author"], author)
        return ADJUSTMENT_APPROVAL, {"approves": position}

    return _append(book, author, f"{ADJUSTMENT_APPROVAL}|", decide)


def reopen(book: Book, day: date, author: str, reason: str) -> int:
    """Reopens the period that holds `day`, and all after it. `--as-of` still shows what was signed."""

    def decide(snapshot: Snapshot) -> Event:
        known = [close for close in closes(snapshot.log, snapshot.position) if close.last >= day]
        if not known or known[0].first > day:
            raise NotFoundError(f"{day} is not in a closed period.")
        period = {"first": str(known[0].first), "last": str(known[-1].last)}
        return REOPENING, {"reopens": known[0].event["position"], **period, "reason": stated(reason)}

    return _append(book, author, f"{PERIOD_KEY}|", decide)
