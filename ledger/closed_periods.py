"""Which periods are closed, and what has been approved, as the ledger's events have it."""

from dataclasses import dataclass, replace
from datetime import date

from ledger.events.administrative import (
    AdjustmentApproved,
    CloseApproved,
    PeriodClosed,
    PeriodEvent,
    PeriodReopened,
)
from ledger.events.administrative.signatures import BackDatingApproved, ReopeningRequested
from ledger.store.log import Log


@dataclass(frozen=True)
class Close:
    """A signed-off period, with its approval by a second person if it has one."""

    signed: PeriodClosed
    approved: CloseApproved | None = None

    @property
    def first(self) -> date:
        """The period's first accounting day."""
        return self.signed.first

    @property
    def last(self) -> date:
        """The period's last accounting day, included."""
        return self.signed.last

    @property
    def in_force(self) -> bool:
        """False while the close awaits a second person."""
        return self.approved is not None or not self.signed.needs_approval


def closes(log: Log, position: int) -> list[Close]:
    """Return the closes that had not been reopened by `position`, oldest first. Only the last can await approval."""
    found: list[Close] = []
    for event in log.read(PeriodEvent, position):
        if isinstance(event, PeriodClosed):
            found = [*(close for close in found if close.in_force), Close(event)]
        elif isinstance(event, CloseApproved):
            found[-1] = replace(found[-1], approved=event)
        elif isinstance(event, PeriodReopened):
            found = [close for close in found if close.signed.envelope.position < event.reopens]
    return found


def closed_until(log: Log, position: int) -> date | None:
    """Return the last day of the last close in force, or None if no period is closed."""
    return max((close.last for close in closes(log, position) if close.in_force), default=None)


def approved_adjustments(log: Log, position: int) -> set[int]:
    """Return the positions of the approved adjustments, so that an amended one needs approving again."""
    return {event.approves for event in log.read(AdjustmentApproved, position)}


def back_dating_approvals(log: Log, position: int) -> dict[int, str]:
    """Return, by the position of each approved back-dated event, who approved it."""
    events = map(BackDatingApproved.from_stored, log.events_under(BackDatingApproved.key_prefix(), position))
    return {at: event.envelope.author for event in events for at in event.entries}


def requested_reopening(log: Log, position: int) -> ReopeningRequested | None:
    """Return the reopening that awaits a second person, or None. Any later close or reopening ends the request."""
    stored = log.outermost_under(ReopeningRequested.key_prefix(), position)
    latest = log.outermost_under(PeriodEvent.key_prefix(), position)
    return (
        ReopeningRequested.from_stored(stored)
        if stored and latest and stored["position"] > latest["position"]
        else None
    )
