"""Find the earliest day that new events can have changed. Too early costs time; too late is wrong."""

import json
from collections.abc import Collection, Iterator, Mapping
from datetime import date

import polars as pl

from ledger.book import Snapshot
from ledger.events.administrative import AdjustmentApproved, PeriodReopened, SiteChanged, read_administrative
from ledger.events.measurements import (
    CALIBRATION,
    KINDS,
    METER_RATE,
    METER_TICKET,
    METER_TOTAL,
    SAMPLE,
    TANK_DIP,
    TRANSFER,
    Kind,
)
from ledger.events.times import DAY_US, MAX_TIME_US, MIN_TIME_US
from ledger.frames import among
from ledger.projections.readings.passing_values import MOST_IN_A_ROW
from ledger.projections.readings.rates import rate_records
from ledger.projections.readings.totalizers import totalizers
from ledger.projections.window import sized_with_us
from ledger.store.cache import CORRECTIONS, decode_range

col = pl.col


def earliest_affected_day(snapshot: Snapshot, after: int) -> date | None:
    """Return the earliest day whose figures the events after position `after` can have changed, or None.

    `date.min` means any day. Runs and statements use this to pass over the days that cannot have changed.
    """
    log, calendar = snapshot.log, snapshot.site_history.calendar
    days, replaced = [], []
    kinds = SiteChanged.kind, PeriodReopened.kind, AdjustmentApproved.kind
    for page in log.pages(after, snapshot.position, kinds):
        for event in map(read_administrative, map(json.loads, page["body"])):
            if isinstance(event, AdjustmentApproved):
                replaced.append(event.approves)
                continue
            day = event.holds_from if isinstance(event, SiteChanged) else date.min
            # A change of the hour at which days start moves the end of the day before.
            days.append(date.fromordinal(max(day.toordinal() - 1, 1)))
            if day > date.min:
                start_us = _interval_start_us(snapshot, calendar.start_us(day))
                days.append(calendar.day_of(sized_with_us(snapshot, start_us)))
    tables = decode_range(log, after, snapshot.position)
    replaced += tables.pop(CORRECTIONS)["replaces"].to_list() if CORRECTIONS in tables else []
    changed = [(KINDS[name], rows) for name, rows in tables.items()]
    if replaced:
        gone, earlier = pl.DataFrame({"position": replaced}), snapshot.earlier(after).records
        for records in (earlier, snapshot.records):
            changed += [
                (kind, records.select(kind, "position IN (FROM gone)", gone=gone)) for kind in KINDS.values()
            ]
    changed = [(kind, rows) for kind, rows in changed if rows.height]
    began_us = _movements_began_us(snapshot, {name for _, rows in changed for name in _movements_of(rows)})
    times_us = [
        time_us for kind, rows in changed for time_us in _affected_times_us(snapshot, kind, rows, began_us)
    ]
    if times_us:
        # A dip or a sample shortly after a boundary serves the day before it.
        earliest_us = (
            min(times_us) - max(site.settings.dip_window_us for site in snapshot.site_history.epochs) * 2
        )
        days.append(
            date.min
            if earliest_us < MIN_TIME_US + DAY_US
            else calendar.day_of(sized_with_us(snapshot, earliest_us))
        )
    return min(days, default=None)


def _movements_of(rows: pl.DataFrame) -> list[str]:
    """Return the names in the rows that may be those of movements."""
    names = pl.concat(rows[name] for name in ("movement", "of", "transfer") if name in rows)
    return names.drop_nulls().unique().to_list()


def _movements_began_us(snapshot: Snapshot, movements: Collection[str]) -> dict[str, int]:
    """Return the time of each movement's first measurement. It searches all history, so it is asked only once."""
    selects = [
        f"SELECT {name}, {kind.placed_at_sql} FROM {kind.name} WHERE {name} IN (FROM movements)"
        for kind in filter(snapshot.records.has, KINDS.values())
        for name in ["coalesce(movement, transfer)" if kind is TRANSFER else "movement"]
    ]
    if not (movements and selects):
        return {}
    named = " UNION ALL ".join(selects)
    sql = (
        f"SELECT name, min(at_us) FROM ({named}) AS named(name, at_us) WHERE at_us IS NOT NULL GROUP BY name"
    )
    return dict(
        snapshot.records.query(sql, movements=pl.DataFrame({"movement": list(movements)})).iter_rows()
    )


def _affected_times_us(
    snapshot: Snapshot, kind: Kind, rows: pl.DataFrame, began_us: Mapping[str, int]
) -> Iterator[int]:
    """Yield the times back to which these new, amended or voided measurements can alter a figure."""
    records = snapshot.records
    earliest_us = rows.select(
        pl.min_horizontal(name for name in ("time", "started") if name in rows).min()
    ).item()
    earliest_us = min([earliest_us, *(began_us[name] for name in _movements_of(rows) if name in began_us)])
    yield earliest_us
    if kind in (SAMPLE, CALIBRATION):
        yield _interval_start_us(snapshot, earliest_us)
    if kind is METER_TICKET and records.has(METER_TOTAL):
        # Where tickets may stand in for a totalizer, the first one after its last reading ends the gap there.
        ends_gap = col("unsettled") & (col("ticketed_after").fill_null(MAX_TIME_US) >= earliest_us)
        spans = totalizers(snapshot).filter(among("meter", rows["meter"].unique()), ends_gap)
        yield from spans["last_total"].drop_nulls()
    if kind is METER_TICKET and records.has(METER_RATE):
        # Rates may serve until a meter's first ticket.
        rated = rows.filter(among("meter", (each.meter for each in rate_records(snapshot))))
        if rated.height:
            yield _earlier_reading_us(snapshot, kind, rated.group_by(name="meter").agg(col("time").min()))
    if kind in (METER_TOTAL, METER_RATE, TANK_DIP) and kind.instrument:
        # A first reading changes all that came before it. A totalizer's settles whether the last ones hold.
        yield _earlier_reading_us(
            snapshot, kind, rows.group_by(name=kind.instrument[0]).agg(col("time").min())
        )


def _interval_start_us(snapshot: Snapshot, at_us: int) -> int:
    """Return the earliest start of a meter's interval that holds `at_us`, or `at_us` if there is none.

    An interval is converted as of its end, so what changes within it changes the whole.
    """
    starts_us = [at_us]
    for kind in filter(snapshot.records.has, (METER_TOTAL, METER_RATE)):
        sql = f"SELECT max(time) FILTER (time < $at) FROM {kind.name} GROUP BY meter HAVING max(time) >= $at"
        starts_us.extend(snapshot.records.query(sql, at=at_us).to_series().drop_nulls())
    return min(starts_us)


def _earlier_reading_us(snapshot: Snapshot, kind: Kind, firsts: pl.DataFrame) -> int:
    """Return the earliest time among each instrument's few readings before its first changed one.

    `firsts` has each instrument's `name` and the `time` of that change. An instrument with no earlier reading
    gives `MIN_TIME_US`.
    """
    if not (snapshot.records.has(kind) and kind.instrument):
        return MIN_TIME_US
    sql = f"""
        SELECT list_min(max(old.time, {2 + MOST_IN_A_ROW * (kind is METER_TOTAL)})) FROM firsts
        JOIN {kind.name} old ON old.{kind.instrument[0]} = firsts.name AND old.time < firsts.time GROUP BY name
    """
    found = snapshot.records.query(sql, firsts=firsts).to_series()
    return min(found.to_list()) if len(found) == firsts.height else MIN_TIME_US
