"""Close a period, approve a close or an adjustment, and reopen.

Each is an event, and is recorded only if the ledger has not grown since its grounds were checked.
"""

from collections.abc import Callable, Iterator
from datetime import date, timedelta
from typing import Any

from ledger.book import Book, Snapshot
from ledger.closed_periods import (
    approved_adjustments,
    closes,
)
from ledger.errors import ConflictError, NotFoundError, Problem, RefusedError
from ledger.events.administrative import (
    AdjustmentApproved,
    AdministrativeEvent,
    CloseApproved,
    PeriodClosed,
    PeriodReopened,
)
from ledger.events.measurements import ADJUSTMENT
from ledger.events.times import to_us
from ledger.integrity.checkpoints import record_checkpoint
from ledger.recording import required_reason
from reconcile.closing.statements import Statement, statement
from reconcile.runs.daily_runs import METHOD_VERSION, first_day_before_runs, first_due_day
from reconcile.runs.findings import waiting_alarms

_ATTEMPTS = 5


def unapproved_adjustments(snapshot: Snapshot) -> list[dict[str, Any]]:
    """Return the adjustments, as recorded, that wait for a second person and are not booked until then."""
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
    """Yield a sentence for each thing that prevents closing the days from `first` to `last`."""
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


def _signable_statement(book: Book, snapshot: Snapshot, first: date, last: date, seen: str) -> Statement:
    """Return the period's statement, or refuse if it is closed, is not the one `seen`, or has obstacles."""
    found = statement(snapshot, first, last)
    if found.status == "closed":
        raise ConflictError(f"{first} to {last} is closed already.")
    if found.fingerprint != seen:
        raise ConflictError("The figures have changed since you saw them. Look at the statement again.")
    if problems := [Problem(text) for text in obstacles(book, snapshot, first, last)]:
        raise RefusedError(f"{first} to {last} cannot be closed yet.", problems)
    return found


def _record_decision(
    book: Book, author: str, decide: Callable[[Snapshot], AdministrativeEvent], checkpoint: bool = False
) -> int:
    """Record the event that `decide` makes from the present ledger, and return its position.

    `decide` runs outside the write lock, which a long balance would hold for too long, and runs again if the
    ledger grew meanwhile. With `checkpoint`, a signed checkpoint follows the event.
    """
    for _ in range(_ATTEMPTS):
        # What is signed comes from the ledger itself, and never from the cache.
        snapshot = book.at(audit=checkpoint)
        event = decide(snapshot)
        with book.store.writing(author) as writer:
            if writer.position == snapshot.position:
                position = writer.record(event)
                if checkpoint:
                    record_checkpoint(book, writer)
                return position
    raise ConflictError("The ledger kept growing while this was being checked. Try again.")


def close_period(book: Book, first: date, last: date, seen: str, author: str) -> Statement:
    """Sign off the days from `first` to `last`, and return their statement.

    `seen` is the fingerprint of the statement that the accountant looked at. A repeat changes nothing.
    """
    current = statement(book.at(), first, last)
    if current.close and current.close.signed.fingerprint == current.fingerprint == seen:
        return current

    def decide(snapshot: Snapshot) -> AdministrativeEvent:
        found = _signable_statement(book, snapshot, first, last, seen)
        # Either the period's own rule or today's is enough, so that a dated site change cannot slip past it.
        sites = snapshot.site_history.on(last), snapshot.site_history.latest
        return PeriodClosed(
            first=first,
            last=last,
            as_of=found.position,
            method_version=METHOD_VERSION,
            needs_approval=any(site.settings.approve_closes for site in sites),
            site=found.site,
            fingerprint=found.fingerprint,
            currency=found.currency,
            notes=found.notes,
            rows=found.rows,
        )

    return statement(book.at(_record_decision(book, author, decide, checkpoint=True)), first, last)


def _require_second_person(entered_by: str, author: str) -> None:
    if entered_by.casefold() == author.casefold():
        raise RefusedError(f"{entered_by} entered this, so someone else must approve it.")


def approve_close(book: Book, seen: str, author: str) -> Statement:
    """Approve the waiting close as a second person, and return its statement, whose fingerprint must be `seen`."""

    def decide(snapshot: Snapshot) -> AdministrativeEvent:
        waiting = [close for close in closes(snapshot.log, snapshot.position) if not close.in_force]
        if not waiting:
            raise NotFoundError("No close awaits approval.")
        signed = waiting[0].signed
        _require_second_person(signed.envelope.author, author)
        if (
            _signable_statement(book, snapshot, signed.first, signed.last, seen).fingerprint
            != signed.fingerprint
        ):
            raise ConflictError(
                "The figures have changed since they were signed off. They must be closed again."
            )
        return CloseApproved(approves=signed.envelope.position)

    snapshot = book.at(_record_decision(book, author, decide, checkpoint=True))
    close = closes(snapshot.log, snapshot.position)[-1]
    return statement(snapshot, close.first, close.last)


def approve_adjustment(book: Book, position: int, author: str) -> int:
    """Approve the adjustment at `position` as a second person, and return the approval's position."""

    def decide(snapshot: Snapshot) -> AdministrativeEvent:
        if position not in {row["position"] for row in unapproved_adjustments(snapshot)}:
            raise NotFoundError("That adjustment does not await approval.")
        _require_second_person(snapshot.log.event(position)["author"], author)
        return AdjustmentApproved(approves=position)

    return _record_decision(book, author, decide)


def reopen(book: Book, day: date, author: str, reason: str) -> int:
    """Reopen the period that holds `day` and all after it, and return the event's position.

    What was signed can still be read as of an earlier position.
    """

    def decide(snapshot: Snapshot) -> AdministrativeEvent:
        undone = [close for close in closes(snapshot.log, snapshot.position) if close.last >= day]
        if not undone or undone[0].first > day:
            raise NotFoundError(f"{day} is not in a closed period.")
        return PeriodReopened(
            reopens=undone[0].signed.envelope.position,
            first=undone[0].first,
            last=undone[-1].last,
            reason=required_reason(reason),
        )

    return _record_decision(book, author, decide)
