"""Close a period and reopen it, and give the approvals of a second person.

Each is an event, recorded only while its grounds hold. A repeat records nothing, and returns what the first did.
"""

from collections.abc import Callable, Iterator
from datetime import date, timedelta
from typing import Any

from ledger.book import Book, Snapshot
from ledger.closed_periods import (
    Close,
    approved_adjustments,
    back_dating_approvals,
    closes,
    requested_reopening,
)
from ledger.errors import ConflictError, NotFoundError, Problem, RefusedError
from ledger.events.administrative import (
    AdjustmentApproved,
    AdministrativeEvent,
    CloseApproved,
    DayReconciled,
    FindingAnswered,
    PeriodClosed,
    PeriodEvent,
    PeriodReopened,
    SiteChanged,
)
from ledger.events.administrative.signatures import BackDatingApproved, ReopeningRequested
from ledger.events.envelope import StoredEvent
from ledger.events.measurements import ADJUSTMENT
from ledger.events.times import to_us
from ledger.integrity.checkpoints import record_checkpoint
from ledger.recording import required_reason
from reconcile.closing.open_days import days_left_unsigned
from reconcile.closing.prior_entries import back_dated
from reconcile.closing.statements import Statement, statement
from reconcile.runs.daily_runs import METHOD_VERSION, first_day_before_runs, first_due_day
from reconcile.runs.earliest_affected_day import earliest_affected_day
from reconcile.runs.findings import waiting_alarms

# Makes the event to record, or gives the position of the one that has done the same already.
_Decide = Callable[[Snapshot], AdministrativeEvent | int]
# Events that can alter a statement or its obstacles, whatever day they are of.
_GROUNDS = [
    model.kind
    for model in (PeriodClosed, CloseApproved, PeriodReopened, SiteChanged, DayReconciled, FindingAnswered)
]
_ATTEMPTS_WITHOUT_LOCK = 2


def _takes_two(snapshot: Snapshot, closed: list[Close]) -> bool:
    """Return whether a change to these closed periods needs a second person: approvals are on, or were for them."""
    history = snapshot.site_history
    sites = [history.latest, *(history.on(close.last) for close in closed)]
    return any(close.signed.needs_approval for close in closed) or any(
        site.settings.approve_closes or site.settings.approve_adjustments for site in sites
    )


def unapproved_back_dating(snapshot: Snapshot) -> list[StoredEvent]:
    """Return the events dated in closed days that wait for a second person. The next close waits for them."""
    closed = [close for close in closes(snapshot.log, snapshot.position) if close.in_force][-1:]
    if not (closed and _takes_two(snapshot, closed)):
        return []
    approved = {
        *back_dating_approvals(snapshot.log, snapshot.position),
        *approved_adjustments(snapshot.log, snapshot.position),
    }
    return [event for event in back_dated(snapshot, closed[0]) if event["position"] not in approved]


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
    if waiting := unapproved_back_dating(snapshot):
        count = "An entry" if len(waiting) == 1 else f"{len(waiting):,} entries"
        yield f"{count} back-dated into a closed period must be approved by a second person."


def _signable_statement(book: Book, snapshot: Snapshot, first: date, last: date, seen: str) -> Statement:
    """Return the period's statement, or refuse if it is closed, is not the one `seen`, or has obstacles."""
    found = statement(snapshot, first, last)
    if found.status == "closed":
        raise ConflictError(f"{first} to {last} is closed already, on other figures than you saw.")
    if found.fingerprint != seen:
        raise ConflictError("The figures have changed since you saw them. Look at the statement again.")
    if problems := [Problem(text) for text in obstacles(book, snapshot, first, last)]:
        raise RefusedError(f"{first} to {last} cannot be closed yet.", problems)
    return found


def _record_locked(book: Book, author: str, decide: _Decide, checkpoint: bool = False) -> int:
    """Record what `decide` makes of the ledger while no one else can write, and return the event's position.

    With `checkpoint`, a signed checkpoint follows the event.
    """
    with book.store.writing(author) as writer:
        # What is signed comes from the ledger itself, and never from the cache.
        event = decide(book.at(audit=checkpoint))
        if isinstance(event, int):
            writer.discard()
            return event
        position = writer.record(event)
        if checkpoint:
            record_checkpoint(book, writer)
        return position


def _is_touched(now: Snapshot, since: int, last: date) -> bool:
    """Return whether an event after position `since` can bear on the closing of the days up to `last`."""
    if now.position == since:
        return False
    if any(page.height for page in now.log.pages(since, now.position, _GROUNDS)):
        return True
    affected = earliest_affected_day(now, since)
    return affected is not None and affected <= last


def _record_signature(book: Book, author: str, decide: _Decide, last: date) -> int:
    """Record a signature on the days up to `last`, and return its position.

    A long balance would hold up every writer, so `decide` runs before the lock is taken, and again only if those days
    were touched meanwhile. If they keep being touched, it runs under the lock.
    """
    for _ in range(_ATTEMPTS_WITHOUT_LOCK):
        seen = book.at(audit=True)
        event = decide(seen)
        if isinstance(event, int):
            return event
        with book.store.writing(author) as writer:
            if not _is_touched(book.at(audit=True), seen.position, last):
                position = writer.record(event)
                record_checkpoint(book, writer)
                return position
    return _record_locked(book, author, decide, checkpoint=True)


def close_period(book: Book, first: date, last: date, seen: str, author: str) -> Statement:
    """Sign off the days from `first` to `last`, and return their statement.

    `seen` is the fingerprint of the statement that the accountant looked at.
    """

    def decide(snapshot: Snapshot) -> AdministrativeEvent | int:
        for close in closes(snapshot.log, snapshot.position):
            if (close.first, close.last, close.signed.fingerprint) == (first, last, seen) and (
                close.in_force or statement(snapshot, first, last).fingerprint == seen
            ):
                return (close.approved or close.signed).envelope.position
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
            alarms=found.alarms,
            prior_period_entries=found.prior_period_entries,
        )

    skipped = days_left_unsigned(book.at(), first)
    _record_signature(book, author, decide, last)
    if skipped:
        book.store.warn(
            f"The days from {skipped[0]} to {skipped[1]} are locked with this period, but not signed."
        )
    return statement(book.at(), first, last)


def _require_second_person(entered_by: str, author: str) -> None:
    if entered_by.casefold() == author.casefold():
        raise RefusedError(f"{entered_by} entered this, so someone else must approve it.")


def approve_close(book: Book, seen: str, author: str) -> Statement:
    """Approve the waiting close as a second person, and return its statement, whose fingerprint must be `seen`."""
    newest = closes(book.store, book.store.head())[-1:]
    if not newest:
        raise NotFoundError("No close awaits approval.")
    signed = newest[0].signed

    def decide(snapshot: Snapshot) -> AdministrativeEvent | int:
        now = closes(snapshot.log, snapshot.position)[-1:]
        if not now or now[0].signed.envelope.position != signed.envelope.position:
            raise ConflictError(
                "That close has just been withdrawn or replaced. Look at the statement again."
            )
        if now[0].in_force and not (now[0].approved and signed.fingerprint == seen):
            raise NotFoundError("No close awaits approval.")
        _require_second_person(signed.envelope.author, author)
        if now[0].approved:
            return now[0].approved.envelope.position
        if (
            _signable_statement(book, snapshot, signed.first, signed.last, seen).fingerprint
            != signed.fingerprint
        ):
            raise ConflictError(
                "The figures have changed since they were signed off. They must be closed again."
            )
        return CloseApproved(approves=signed.envelope.position)

    return statement(book.at(_record_signature(book, author, decide, signed.last)), signed.first, signed.last)


def approve_adjustment(book: Book, position: int, author: str) -> int:
    """Approve the adjustment at `position` as a second person, and return the approval's position."""

    def decide(snapshot: Snapshot) -> AdministrativeEvent | int:
        given = [
            each
            for each in snapshot.log.read(AdjustmentApproved, snapshot.position)
            if each.approves == position
        ]
        if not given and position not in {row["position"] for row in unapproved_adjustments(snapshot)}:
            raise NotFoundError("That adjustment does not await approval.")
        _require_second_person(snapshot.log.event(position)["author"], author)
        return given[0].envelope.position if given else AdjustmentApproved(approves=position)

    return _record_locked(book, author, decide)


def approve_back_dating(book: Book, seen_position: int, author: str) -> int:
    """Approve what others had back-dated by `seen_position`, and return the approval's position."""

    def decide(snapshot: Snapshot) -> AdministrativeEvent | int:
        waiting = [event for event in unapproved_back_dating(snapshot) if event["position"] <= seen_position]
        if others := [
            event["position"] for event in waiting if event["author"].casefold() != author.casefold()
        ]:
            return BackDatingApproved(entries=others)
        given = snapshot.log.outermost_under(BackDatingApproved.key_prefix(), snapshot.position)
        if given and given["position"] > seen_position and (given["author"] == author or not waiting):
            return int(given["position"])
        if waiting:
            _require_second_person(waiting[0]["author"], author)
        raise NotFoundError("Nothing back-dated awaits approval.")

    return _record_locked(book, author, decide)


def _just_reopened(snapshot: Snapshot) -> PeriodReopened | None:
    """Return the last event about periods, if it is a reopening."""
    latest = snapshot.log.outermost_under(PeriodEvent.key_prefix(), snapshot.position)
    return PeriodReopened.from_stored(latest) if latest and latest["kind"] == PeriodReopened.kind else None


def reopen(book: Book, day: date, author: str, reason: str) -> int:
    """Reopen the period that holds `day` and all after it, and return the event's position.

    Where approvals are on, the event is only a request, for `approve_reopening`. What was signed can still be read as
    of an earlier position.
    """
    reason = required_reason(reason)

    def decide(snapshot: Snapshot) -> AdministrativeEvent | int:
        for earlier in (requested_reopening(snapshot.log, snapshot.position), _just_reopened(snapshot)):
            if (
                earlier
                and earlier.first <= day <= earlier.last
                and (earlier.envelope.author, earlier.reason) == (author, reason)
            ):
                later = [
                    close
                    for close in closes(snapshot.log, snapshot.position)
                    if earlier.first < close.first <= day
                ]
                if not later:
                    return earlier.envelope.position
        undone = [close for close in closes(snapshot.log, snapshot.position) if close.last >= day]
        if not undone or undone[0].first > day:
            raise NotFoundError(f"{day} is not in a closed period.")
        # A close that nobody has approved yet locks nothing, so one person can withdraw it.
        model = ReopeningRequested if undone[0].in_force and _takes_two(snapshot, undone) else PeriodReopened
        return model(
            reopens=undone[0].signed.envelope.position,
            first=undone[0].first,
            last=undone[-1].last,
            reason=reason,
        )

    return _record_locked(book, author, decide)


def approve_reopening(book: Book, day: date, author: str, request: int | None = None) -> int:
    """Reopen, as a second person, the periods that were asked for from `day`, and return the reopening's position.

    `request` is the position of the request that the approver saw.
    """

    def decide(snapshot: Snapshot) -> AdministrativeEvent | int:
        asked, done = requested_reopening(snapshot.log, snapshot.position), _just_reopened(snapshot)
        if asked and asked.first == day and request in (None, asked.envelope.position):
            _require_second_person(asked.envelope.author, author)
            return PeriodReopened(
                reopens=asked.reopens,
                first=asked.first,
                last=asked.last,
                reason=asked.reason,
                approves=asked.envelope.position,
            )
        if done and done.approves and done.first == day and request in (None, done.approves):
            return done.envelope.position
        other = f" The one that waits is from {asked.first}: {asked.reason}" if asked else ""
        raise NotFoundError(f"That reopening from {day} does not await approval.{other}")

    return _record_locked(book, author, decide)
