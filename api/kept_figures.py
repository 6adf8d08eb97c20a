"""Carries a period's figures over to a later position, when the readings in between cannot have changed them."""

import threading
from collections.abc import Callable
from datetime import date
from typing import Any, TypeVar

from sqlalchemy import select
from sqlmodel import col

from api.reports.period import PeriodView
from ledger.book import Snapshot
from ledger.events.administrative import MeasurementsImported, MeasurementVoided
from ledger.events.measurements import KINDS
from ledger.store.schema import EventRow
from reconcile.runs.earliest_affected_day import earliest_affected_day

T = TypeVar("T")

_OF_MEASUREMENTS = (*KINDS, MeasurementsImported.kind, MeasurementVoided.kind)
# Beyond this, finding out what new events touch can take longer than working the figures out again.
_MOST_NEW_EVENTS = 50_000
# The parts of a view that do not name its position. Any other, such as the statement, is worked out again.
_PARTS = frozenset(
    {"quantities", "long", "pooled", "whole", "itemised", "rows", "remarks", "findings", "daily", "flows"}
    | {
        "paper losses",
        "yields",
        "blends",
        "loss statement",
        "listed",
        "movements",
        "stocks",
        "daily stocks",
        "as signed",
    }
)
_CHARTS = ("waterfall", "flows", "losses")


def only_measurements_since(snapshot: Snapshot, position: int) -> bool:
    """Return whether the snapshot is a later one, to which nothing but measurements and their voids was added."""
    if not 0 <= snapshot.position - position <= _MOST_NEW_EVENTS:
        return False
    at = col(EventRow.position)
    others = select(at).where(
        at.between(position + 1, snapshot.position), col(EventRow.kind).not_in(_OF_MEASUREMENTS)
    )
    return not snapshot.log.rows(others.limit(1))


class KeptView(PeriodView):
    """A view that shares its figures with an `earlier` one of the same days, unless they may have changed since."""

    def __init__(self, snapshot: Snapshot, first: date, last: date, earlier: "KeptView | None") -> None:
        super().__init__(snapshot, first, last)
        self._own: dict[Any, Any] = {}
        self._shared: dict[Any, Any] = {}
        self._sharing = threading.RLock()
        if earlier and self._is_unchanged_since(earlier.snapshot.position):
            self._shared, self._sharing = earlier._shared, earlier._sharing

    def _is_unchanged_since(self, position: int) -> bool:
        return (
            only_measurements_since(self.snapshot, position)
            and (earliest_affected_day(self.snapshot, position) or date.max) > self.last
        )

    def once(self, key: Any, work: Callable[[], T]) -> T:
        """Return the result of `work`, which is called only if neither this view nor those it shares with have it."""
        is_shared = key in _PARTS or (isinstance(key, tuple) and key[0] in _CHARTS)
        results = self._shared if is_shared else self._own
        with self._sharing:
            if key not in results:
                results[key] = work()
            result: T = results[key]
            return result
