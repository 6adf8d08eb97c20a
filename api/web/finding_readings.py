"""Finds the readings that a finding is about: those that its evidence names, or else its suspects' at its time."""

from collections.abc import Mapping
from datetime import date, datetime, timedelta
from typing import Any

import polars as pl

from ledger.book import Snapshot
from ledger.events.measurements import KINDS, METER_TICKET, METER_TOTAL, TANK_DIP
from ledger.events.times import DAY_US, as_datetime, to_us
from reconcile.runs.findings import Finding

col = pl.col

# A sample is named on the days that use it, which may be weeks after it was taken.
_LOOK_BACK = timedelta(days=42)
_MOST_SUSPECTS, _MOST_TICKETS = 3, 8


def readings_named(snapshot: Snapshot, found: Finding, first: date, last: date) -> dict[str, int]:
    """Return the position of each reading that the evidence names, where only one reading can be meant."""
    refs, calendar = found.evidence.get("refs", []), snapshot.site_history.calendar
    if not refs:
        return {}
    span = {"start": calendar.start_us(first - _LOOK_BACK), "end": calendar.end_us(last + timedelta(days=1))}
    rows = pl.concat(
        snapshot.records.select(kind, f"{kind.placed_at_sql} BETWEEN $start AND $end", **span)
        .select(kind.ref, "position")
        .filter(col("ref").is_in(refs))
        for kind in KINDS.values()
    )
    return dict(rows.filter(col("ref").is_unique()).iter_rows())


def readings_around(snapshot: Snapshot, found: Finding, first: date, last: date) -> list[dict[str, Any]]:
    """Return the suspects' dips and totals nearest to when the finding begins and ends, and their tickets between.

    Each has its `kind`, `name`, `time` and `position`. Tickets are left out if they are more than a few, and so is
    everything if the finding names many suspects.
    """
    if len(found.suspects) > _MOST_SUSPECTS:
        return []
    calendar = snapshot.site_history.calendar
    entry: Mapping[str, Any] = found.evidence.get("entry") or {}
    start_us, end_us = (
        to_us(datetime.fromisoformat(entry[name])) if entry.get(name) else day_us
        for name, day_us in (("started", calendar.start_us(first)), ("time", calendar.end_us(last)))
    )
    suspects, frames = pl.DataFrame({"name": found.suspects}, {"name": pl.String}), []
    for kind, instrument in ((TANK_DIP, "tank"), (METER_TOTAL, "meter"), (METER_TICKET, "meter")):
        where = f"{instrument} IN (FROM suspects) AND time BETWEEN $start AND $end"
        rows = snapshot.records.select(
            kind, where, suspects=suspects, start=start_us - DAY_US, end=end_us + DAY_US
        )
        if kind is METER_TICKET:
            rows = rows.filter(col("time").is_between(start_us, end_us, closed="right"))
            rows = rows.filter(pl.len().over(instrument) <= _MOST_TICKETS)
        else:
            aways = [(col("time") - at_us).abs() for at_us in (start_us, end_us)]
            rows = rows.filter(pl.any_horizontal(away == away.min().over(instrument) for away in aways))
        name = "ticket" if kind is METER_TICKET else instrument
        frames.append(rows.select("position", "time", kind=pl.lit(kind.name), name=name, of=instrument))
    in_order = col("of").replace_strict({name: n for n, name in enumerate(found.suspects)}, default=0)
    return pl.concat(frames).sort(in_order, "time").with_columns(as_datetime(col("time"))).to_dicts()
