"""Carries a period's figures over to a later position, when the events in between cannot have changed them."""

import threading
from collections.abc import Callable, Collection
from datetime import date
from typing import Any, TypeVar

from sqlalchemy import select
from sqlmodel import col

from api.reports.period import PeriodView
from ledger.book import Snapshot
from ledger.events import administrative as events
from ledger.events.measurements import KINDS
from ledger.store.schema import EventRow
from reconcile.runs.earliest_affected_day import earliest_affected_day

T = TypeVar("T")

_OF_MEASUREMENTS = (*KINDS, events.MeasurementsImported.kind, events.MeasurementVoided.kind)
# No conversion and no balance reads these. A kind that is not listed is taken to change everything.
_OF_NO_BALANCE = tuple(
    each.kind
    for each in (
        events.DayReconciled,
        events.FindingsReported,
        events.DetectorStateSaved,
        events.FindingAnswered,
        events.PeriodClosed,
        events.CloseApproved,
        events.CheckpointSigned,
        events.AccessGranted,
        events.AccessRevoked,
        events.LayoutSaved,
    )
)
# Beyond this, finding out what new events touch can take longer than working the figures out again.
_MOST_NEW_EVENTS = 50_000
# The parts of a view that rest on the measurements and the site alone.
_FIGURES = frozenset(
    {"quantities", "long", "pooled", "whole", "itemised", "rows", "remarks", "daily", "losses", "months"}
    | {"yields", "blends", "loss statement", "listed", "movements", "stocks", "daily stocks", "routes"}
)
# Those that rest on the findings too. Any other, such as the statement, names its position and is worked out again.
_JUDGED = frozenset({"findings", "flows", "paper losses", "waterfall", "as signed"})


def _only_since(snapshot: Snapshot, position: int, kinds: Collection[str]) -> bool:
    if not 0 <= snapshot.position - position <= _MOST_NEW_EVENTS:
        return False
    at = col(EventRow.position)
    others = select(at).where(at.between(position + 1, snapshot.position), col(EventRow.kind).not_in(kinds))
    return not snapshot.log.rows(others.limit(1))


def only_measurements_since(snapshot: Snapshot, position: int) -> bool:
    """Return whether the snapshot is a later one, to which nothing but measurements and their voids was added."""
    return _only_since(snapshot, position, _OF_MEASUREMENTS)


class KeptView(PeriodView):
    """A view that shares its figures with an `earlier` one of the same days, unless they may have changed since."""

    def __init__(self, snapshot: Snapshot, first: date, last: date, earlier: "KeptView | None") -> None:
        super().__init__(snapshot, first, last)
        self._own: dict[Any, Any] = {}
        self._figures: dict[Any, Any] = {}
        self._judged: dict[Any, Any] = {}
        self._sharing = threading.RLock()
        if earlier and self._is_unchanged_since(earlier.snapshot.position):
            self._figures, self._sharing = earlier._figures, earlier._sharing
            if only_measurements_since(snapshot, earlier.snapshot.position):
                self._judged = earlier._judged

    def _is_unchanged_since(self, position: int) -> bool:
        return (
            _only_since(self.snapshot, position, _OF_MEASUREMENTS + _OF_NO_BALANCE)
            and (earliest_affected_day(self.snapshot, position) or date.max) > self.last
        )

    def once(self, key: Any, work: Callable[[], T]) -> T:
        """Return the result of `work`, which is called only if neither this view nor those it shares with have it."""
        name = key[0] if isinstance(key, tuple) else key
        results = self._figures if name in _FIGURES else self._judged if name in _JUDGED else self._own
        # What is there already does not wait for another part, which may take seconds.
        if key not in results:
            with self._sharing:
                if key not in results:
                    results[key] = work()
        result: T = results[key]
        return result
