"""Which periods are closed, and which adjustments are approved, as the ledger's events have it."""

from dataclasses import dataclass, replace
from datetime import date

from ledger.events.administrative import (
    AdjustmentApproved,
    CloseApproved,
    PeriodClosed,
    PeriodEvent,
    PeriodReopened,
)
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
