"""Which periods are closed, and which adjustments are approved, as the ledger's events have it."""

from dataclasses import dataclass, replace
from datetime import date
from typing import Any

from ledger.store.log import Log

CLOSE, CLOSE_APPROVAL, REOPENING = "close", "close_approval", "reopening"
ADJUSTMENT_APPROVAL = "adjustment_approval"
# The three kinds of event about a period are filed together, so that one read gives them in order.
PERIOD_KEY = "period"


@dataclass(frozen=True)
class Close:
    """A signed-off period. One that awaits a second person is not `in_force` yet."""

    first: date
    last: date
    event: dict[str, Any]
    approval: dict[str, Any] | None = None

    @property
    def in_force(self) -> bool:
        return self.approval is not None or not self.event["needs_approval"]


def closes(log: Log, position: int) -> list[Close]:
    """Oldest first, without those that were reopened. Only the last can await approval."""
    found: list[Close] = []
    for event in log.events_under(f"{PERIOD_KEY}|", position):
        if event["kind"] == CLOSE:
            found = [close for close in found if close.in_force]
            found.append(Close(date.fromisoformat(event["first"]), date.fromisoformat(event["last"]), event))
        elif event["kind"] == CLOSE_APPROVAL:
            found[-1] = replace(found[-1], approval=event)
        else:
            found = [close for close in found if close.event["position"] < event["reopens"]]
    return found


def closed_until(log: Log, position: int) -> date | None:
    """The last closed day."""
    return max((close.last for close in closes(log, position) if close.in_force), default=None)


def approved_adjustments(log: Log, position: int) -> set[int]:
    """By position, so that an amended adjustment needs approving again."""
    return {event["approves"] for event in log.events_under(f"{ADJUSTMENT_APPROVAL}|", position)}
