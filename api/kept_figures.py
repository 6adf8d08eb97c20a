"""Carries figures over to a later position or a shorter period, when nothing in between can have changed them."""

import threading
from collections.abc import Callable, Collection
from datetime import date, timedelta
from typing import Any, TypeVar

from sqlalchemy import select
from sqlmodel import col

from api.reports.period import PeriodView
from ledger.book import Snapshot
from ledger.events import administrative as events
from ledger.events.measurements import KINDS
from ledger.projections.chunks import is_long
from ledger.projections.project import Projection, Quantities, projection_of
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
# Three months, two or one: the most that is not too long to hold.
_RECENT_DAYS = (92, 62, 31)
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


def _is_unchanged_since(snapshot: Snapshot, position: int, last: date) -> bool:
    """Return whether the figures of the days up to `last` are still those of an earlier position."""
    return (
        _only_since(snapshot, position, _OF_MEASUREMENTS + _OF_NO_BALANCE)
        and (earliest_affected_day(snapshot, position) or date.max) > last
    )


class RecentDays:
    """One projection of the latest months, so that no period within them need be converted again."""

    def __init__(self) -> None:
        self._kept: tuple[int, Projection] | None = None

    def keep(self, snapshot: Snapshot, last: date) -> None:
        """Project as many days up to `last` as fit in one chunk, unless that has been done and still holds."""
        calendar = snapshot.site_history.calendar
        for count in _RECENT_DAYS:
            # The day after `last` is there for the blends and the movements that run on into it.
            span_us = (
                calendar.start_us(last - timedelta(days=count - 1)),
                calendar.end_us(last + timedelta(days=1)),
            )
            if not is_long(snapshot, *span_us):
                if self._serving(snapshot, span_us[0], calendar.end_us(last)) is None:
                    self._kept = snapshot.position, projection_of(snapshot, *span_us)
                return

    def quantities(self, snapshot: Snapshot, start_us: int, end_us: int) -> Quantities | None:
        """Return the quantities of some accounting days; None if they are not all kept, or may have changed."""
        kept = self._serving(snapshot, start_us, end_us)
        return kept.within(start_us, end_us) if kept else None

    def _serving(self, snapshot: Snapshot, start_us: int, end_us: int) -> Projection | None:
        if self._kept is None:
            return None
        (position, kept), last = self._kept, snapshot.site_history.calendar.day_of(end_us)
        return (
            kept if kept.covers(start_us, end_us) and _is_unchanged_since(snapshot, position, last) else None
        )


class KeptView(PeriodView):
    """A view that shares its figures with an `earlier` one of the same days, unless they may have changed since."""

    def __init__(
        self, snapshot: Snapshot, first: date, last: date, earlier: "KeptView | None", recent: RecentDays
    ) -> None:
        super().__init__(snapshot, first, last)
        self._recent = recent
        self._own: dict[Any, Any] = {}
        self._figures: dict[Any, Any] = {}
        self._judged: dict[Any, Any] = {}
        self._sharing = threading.RLock()
        if earlier and _is_unchanged_since(snapshot, earlier.snapshot.position, last):
            self._figures, self._sharing = earlier._figures, earlier._sharing
            if only_measurements_since(snapshot, earlier.snapshot.position):
                self._judged = earlier._judged

    def _kept(self, start_us: int, end_us: int) -> Quantities | None:
        return self._recent.quantities(self.snapshot, start_us, end_us)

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
