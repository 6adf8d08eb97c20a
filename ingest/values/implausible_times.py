"""Find times that are most likely mistyped: in the future, or a year away from their file or from the book."""

from collections.abc import Iterator
from datetime import datetime

import numpy as np
import polars as pl

from ledger.book import Snapshot
from ledger.events.measurements import CALIBRATION, READINGS, Kind
from ledger.events.times import DAY_US, to_datetime, to_us

# A day's grace, for a bare date that means the end of today and for a clock in another zone.
_AHEAD_US = DAY_US + DAY_US // 4
# Last year's number in place of this year's leaves a gap of a year, less the time that the file covers.
_GAP_US = 300 * DAY_US
# More rows than this, and than this share of the file, are a period of their own and no slip.
_MOST_STRAYS, _MOST_STRAY_SHARE = 3, 0.05
# Not even a book's first reading is older. A program's blank time is often one in 1970 or 1900.
_OLDEST_US = 40 * 365 * DAY_US


def implausible_times(
    kind: Kind, rows: pl.DataFrame, snapshot: Snapshot, now: datetime
) -> Iterator[tuple[str, pl.Series, str]]:
    """Yield a field, which rows are implausible in it, and what was expected there."""
    if kind is CALIBRATION:
        return
    times_us, is_open = rows.select(kind.placed_at).to_series(), rows["time"].is_null()
    for flagged, expected in _doubts(kind, times_us, snapshot, to_us(now)):
        for field, among in (("time", ~is_open), ("started", is_open)):
            if (found := (flagged & among).fill_null(False)).any():
                yield field, found, expected
    if "started" in rows and (early := (rows["time"] - rows["started"] > _GAP_US).fill_null(False)).any():
        yield "started", early, "a start within months of the end"


def _doubts(
    kind: Kind, times_us: pl.Series, snapshot: Snapshot, now_us: int
) -> Iterator[tuple[pl.Series, str]]:
    yield times_us > now_us + _AHEAD_US, "a time that has passed"
    past_us = times_us.filter(times_us <= now_us + _AHEAD_US).to_numpy()
    if not len(past_us) or past_us.min() > now_us - _GAP_US:
        return
    past_us = np.sort(past_us)
    groups = np.split(past_us, np.flatnonzero(np.diff(past_us) > _GAP_US) + 1)
    main = max(reversed(groups), key=len)
    span_us = snapshot.records.span_us(*READINGS) if kind in READINGS else None
    for group in groups:
        among = times_us.is_between(int(group[0]), int(group[-1]))
        if group is not main and len(group) <= max(_MOST_STRAYS, _MOST_STRAY_SHARE * len(past_us)):
            yield (
                among,
                f"a time near those of the other rows, which start on {to_datetime(main[0]):%Y-%m-%d}",
            )
        elif span_us and group[-1] < span_us[0] - _GAP_US:
            yield among, f"a time near those in the book, which start on {to_datetime(span_us[0]):%Y-%m-%d}"
        elif group[0] < now_us - _OLDEST_US:
            yield among, "a time within the last decades"
