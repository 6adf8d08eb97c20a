"""Where the next close should start, so that no day is locked without being signed."""

from datetime import date, timedelta

from ledger.book import Snapshot
from ledger.closed_periods import closed_until
from ledger.events.measurements import DECLARED_STOCK, METER_RATE, METER_TOTAL, READINGS, TANK_DIP, TRANSFER

# The first reading of each instrument of these kinds only opens its account.
_OPENING = {TANK_DIP: "tank", METER_TOTAL: "meter", METER_RATE: "meter"}


def first_day_with_business(snapshot: Snapshot) -> date | None:
    """Return the first day on which something moved, or an instrument was read again; None if there is none."""
    records, times_us = snapshot.records, []
    window_us = snapshot.site_history.latest.settings.dip_window_us
    tickets = (kind for kind in READINGS if kind not in (*_OPENING, DECLARED_STOCK, TRANSFER))
    if span_us := records.span_us(*tickets):
        times_us.append(span_us[0])
    if records.has(TRANSFER):
        # An open entry that starts as a day ends has moved nothing on that day.
        times_us += (
            records.query(f"SELECT min(coalesce(time, started + 1)) FROM {TRANSFER.name}")
            .to_series()
            .drop_nulls()
            .to_list()
        )
    for kind in filter(records.has, _OPENING):
        # Readings just before a day starts serve as its opening ones, however many there are.
        sql = f"""
            SELECT min(time) FROM {kind.name}
            JOIN (SELECT {_OPENING[kind]}, min(time) AS opened FROM {kind.name} GROUP BY 1) USING ({_OPENING[kind]})
            WHERE time > opened + $window
        """
        times_us += records.query(sql, window=window_us).to_series().drop_nulls().to_list()
    return snapshot.site_history.calendar.day_of(min(times_us)) if times_us else None


def first_day_to_close(snapshot: Snapshot) -> date | None:
    """Return the day after the last close, or else the books' first day; None while there is nothing to sign."""
    if closed := closed_until(snapshot.log, snapshot.position):
        return closed + timedelta(days=1)
    busy, span_us = first_day_with_business(snapshot), snapshot.records.span_us(*READINGS)
    if not (busy and span_us):
        return None
    history = snapshot.site_history
    opened = history.calendar.day_of(span_us[0] + history.latest.settings.dip_window_us + 1)
    return min(busy, max(opened, busy.replace(day=1)))


def days_left_unsigned(snapshot: Snapshot, first: date) -> tuple[date, date] | None:
    """Return the first and last day that a close from `first` would lock without signing them, or None.

    Only a book's first close can do that. It suits history that was loaded for the nightly test to learn from.
    """
    if closed_until(snapshot.log, snapshot.position):
        return None
    busy = first_day_with_business(snapshot)
    return (
        (first_day_to_close(snapshot) or busy, first - timedelta(days=1)) if busy and busy < first else None
    )
