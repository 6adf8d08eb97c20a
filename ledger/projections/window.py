"""The days that must be read to get a period's figures right: the period, and what its edges rest on.

A stock is rolled from a dip, which may be older than the period. A flow that runs across an edge is sized from readings
beyond it. The window takes all that in, so a day's figures are the same in every period that holds the day.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import polars as pl

from ledger.book import Snapshot
from ledger.events.measurements import (
    ADJUSTMENT,
    DECLARED_STOCK,
    DOCUMENT,
    METER_RATE,
    METER_TICKET,
    METER_TOTAL,
    SHIP_GAUGE,
    TANK_DIP,
    TRANSFER,
    WEIGHING,
)
from ledger.events.times import DAY_US, MAX_TIME_US, MIN_TIME_US, Calendar, days_between
from ledger.frames import among
from ledger.projections.conversion.converter import Converter
from ledger.projections.movements.solver import READINGS_REACH_US
from ledger.projections.readings.dips import table_epochs, tank_dips
from ledger.projections.readings.estimates import declared_stocks
from ledger.projections.selection import STAGED_SPANS, first_movement_us
from ledger.site.history import SiteHistory

col = pl.col

# Tanks are mostly dipped daily, so the dips that open a period are looked for nearby first.
_NEARBY_US = 3 * DAY_US
# A day's figures can rest on a flow that began before it, and on one that began before that (see `solver`).
_STEPS_BACK = 2
# Where tanks are dipped at different hours, their intervals overlap like tiles. So many are followed, and no more.
_MOST_TILES = 4

# The intervals between dips that hold $edge, at tanks that have no dip near it but an unmetered movement.
_UNDIPPED_EDGE = """
    WITH ends AS (
        SELECT unnest(["from", "to"]) AS tank, started, time FROM transfer
        WHERE meter IS NULL AND started < $edge + $reach AND coalesce(time, $edge) > $edge - $reach
    ), around AS (
        SELECT tank, max(time) FILTER (time <= $edge + $near) AS opens, min(time) FILTER (time > $edge) AS closes
        FROM tank_dip WHERE tank IN (FROM undipped) AND time BETWEEN $edge - 2 * $reach AND $edge + 2 * $reach
        GROUP BY tank
    )
    SELECT min(opens), max(closes) FROM around JOIN ends USING (tank)
    WHERE opens < $edge - $near AND started < closes AND coalesce(time, closes) > opens
"""


@dataclass(frozen=True)
class Window:
    """The whole accounting days that are read for a period.

    `boundaries_us` are their ends, in order, from the start of the first; and the period's own ends, if those are not
    among them. `anchors` has the tank and the time of each dip that a stock is rolled from, by its ledger position.
    """

    boundaries_us: tuple[int, ...]
    anchors: Mapping[int, tuple[str, int]]

    @property
    def after_us(self) -> int:
        """When the first day starts."""
        return self.boundaries_us[0]

    @property
    def until_us(self) -> int:
        """When the last day ends."""
        return self.boundaries_us[-1]

    def including(self, other: "Window") -> "Window":
        """Return the window that has the boundaries and the anchors of both. They must overlap."""
        return Window(
            tuple(sorted({*self.boundaries_us, *other.boundaries_us})), {**self.anchors, **other.anchors}
        )


def day_start_us(calendar: Calendar, at_us: int) -> int:
    """Return the last boundary between accounting days at or before a time."""
    return calendar.start_us(calendar.day_of(at_us + 1))


def day_end_us(calendar: Calendar, at_us: int) -> int:
    """Return the first boundary between accounting days at or after a time."""
    return calendar.end_us(calendar.day_of(at_us))


def window_around(
    snapshot: Snapshot, converter: Converter, start_us: int, end_us: int, whole_entries: bool = False
) -> Window:
    """Return the window for (start_us, end_us].

    With `whole_entries`, it reaches back to the start of every entry of the movement log that ends in the period.
    """
    history, records = snapshot.site_history, snapshot.records
    calendar = history.calendar
    anchors = _anchors(snapshot, converter.without_errors(), start_us, end_us)
    after_us, until_us = _span_of_rolls(snapshot, anchors, start_us, end_us)
    if whole_entries and records.has(TRANSFER):
        sql = "SELECT min(started) FROM transfer WHERE time > $start AND time <= $end"
        after_us = min([after_us, *records.query(sql, start=start_us, end=end_us).to_series().drop_nulls()])
    after_us, until_us = day_start_us(calendar, after_us), day_end_us(calendar, until_us)
    until_us = day_end_us(calendar, _running_across(snapshot, until_us)[1])
    for _ in range(_STEPS_BACK):
        earlier_us = day_start_us(calendar, _running_across(snapshot, after_us)[0])
        after_us, has_moved = earlier_us, earlier_us < after_us
        if not has_moved:
            break
    for _ in range(_MOST_TILES if records.has(TRANSFER) and records.has(TANK_DIP) else 0):
        wider = (
            day_start_us(calendar, _undipped_across(snapshot, after_us)[0]),
            day_end_us(calendar, _undipped_across(snapshot, until_us)[1]),
        )
        if wider == (after_us, until_us):
            break
        after_us, until_us = wider
    # One more day at either end: a day may close on a reading taken in the next.
    days = days_between(calendar.day_of(after_us), calendar.day_of(until_us + 1))
    boundaries_us = {*map(calendar.start_us, days), calendar.end_us(days[-1]), start_us, end_us}
    listed = anchors.select("position", "instrument", "time").iter_rows()
    return Window(tuple(sorted(boundaries_us)), {position: (tank, at_us) for position, tank, at_us in listed})


def sized_with_us(snapshot: Snapshot, at_us: int) -> int:
    """Return the earliest time whose flows can be sized differently when something changes at `at_us`."""
    records, calendar = snapshot.records, snapshot.site_history.calendar
    edge_us = day_start_us(calendar, at_us - 1)
    earliest_us = _running_across(snapshot, edge_us)[0]
    if records.has(TRANSFER) and records.has(TANK_DIP):
        # The day before may take a rate from this one, or be checked by it.
        earliest_us = min(earliest_us, edge_us - 1)
        for _ in range(_MOST_TILES):
            earliest_us = min(
                earliest_us, _undipped_across(snapshot, day_start_us(calendar, earliest_us))[0] + 1
            )
    return at_us if earliest_us == edge_us else earliest_us


def _running_across(snapshot: Snapshot, edge_us: int) -> tuple[int, int]:
    """Return the earliest start and the latest end of the measured flows that run across a time."""
    records = snapshot.records
    spans = [
        f"SELECT started AS began, time AS ended FROM {kind.name}"
        for kind in (METER_TICKET, ADJUSTMENT)
        if records.has(kind)
    ]
    spans += (
        "SELECT max(time) FILTER (time <= $edge) AS began, min(time) FILTER (time > $edge) AS ended"
        f" FROM {kind.name} GROUP BY meter"
        for kind in (METER_TOTAL, METER_RATE)
        if records.has(kind)
    )
    found = [_movement_spans(snapshot).filter(col("began") < edge_us, col("ended") > edge_us)]
    if spans:
        sql = f"FROM ({' UNION ALL '.join(spans)}) WHERE began < $edge AND ended > $edge"
        found.append(records.query(sql, edge=edge_us))
    across = pl.concat(found)
    return min([edge_us, *across["began"]]), max([edge_us, *across["ended"]])


def _movement_spans(snapshot: Snapshot) -> pl.DataFrame:
    """Return when the movements `began` and `ended` that tanks or ships gauge, or that are logged and measured."""
    records, spans = snapshot.records, []
    if records.has(TANK_DIP):
        spans.append(f"SELECT began, ended FROM ({STAGED_SPANS})")
    if records.has(SHIP_GAUGE):
        spans.append("SELECT min(time) AS began, max(time) AS ended FROM ship_gauge GROUP BY movement")
    measuring = [
        f"SELECT movement FROM {kind.name} WHERE movement IS NOT NULL"
        for kind in (WEIGHING, METER_TICKET, DOCUMENT, SHIP_GAUGE)
        if records.has(kind)
    ]
    if records.has(TRANSFER) and measuring:
        spans.append(
            "SELECT started AS began, time AS ended FROM transfer"
            f" WHERE coalesce(movement, transfer) IN ({' UNION ALL '.join(measuring)})"
        )
    if not spans:
        return pl.DataFrame(schema={"began": pl.Int64, "ended": pl.Int64})
    return records.query(" UNION ALL ".join(spans))


def _undipped_across(snapshot: Snapshot, edge_us: int) -> tuple[int, int]:
    """Return the earliest and the latest dip between which an unmetered movement is sized across a day's end."""
    near_us = snapshot.site_history.at(edge_us).settings.dip_window_us
    sql = "SELECT DISTINCT tank FROM tank_dip WHERE time BETWEEN $low AND $high"
    dipped = snapshot.records.query(sql, low=edge_us - near_us, high=edge_us + near_us)
    if not (undipped := sorted(_ever_dipped(snapshot).difference(dipped["tank"]))):
        return edge_us, edge_us
    opens_us, closes_us = snapshot.records.query(
        _UNDIPPED_EDGE,
        edge=edge_us,
        near=near_us,
        reach=READINGS_REACH_US,
        undipped=pl.DataFrame({"tank": undipped}),
    ).row(0)
    return (edge_us, edge_us) if opens_us is None else (opens_us, closes_us)


def _ever_dipped(snapshot: Snapshot) -> set[str]:
    """Return the tanks that have any dip."""
    records = snapshot.records
    return (
        set(records.query("SELECT DISTINCT tank FROM tank_dip")["tank"]) if records.has(TANK_DIP) else set()
    )


def _tables_in_force(history: SiteHistory, start_us: int, end_us: int) -> pl.DataFrame:
    """Return each tank (`instrument`) with each capacity table (`calibration`) that it had during the span."""
    first, last = (int(epoch) for epoch in history.epoch_of(pl.Series([start_us, end_us]).to_numpy()))
    pairs = {
        (tank, table)
        for tank in history.ever("tanks")
        for table in table_epochs(history, tank)[first : last + 1]
    }
    schema = {"instrument": pl.String, "calibration": pl.Int64}
    return pl.DataFrame(sorted(pair for pair in pairs if pair[1] is not None), schema=schema, orient="row")


def _anchors(snapshot: Snapshot, converter: Converter, start_us: int, end_us: int) -> pl.DataFrame:
    """Return each tank's last usable stock at or before the start or, failing that, its first after.

    There is one for each of the tank's tables. The last dip that has no figure is there too, to say why.
    """
    records, tables = snapshot.records, _tables_in_force(snapshot.site_history, start_us, end_us)
    columns = ("instrument", "calibration", "time", "position", "problem")
    found = tank_dips(records.select(TANK_DIP, "false"), converter).select(columns)
    dipped = tables.filter(among("instrument", _ever_dipped(snapshot)))
    of_lacking = "tank IN (FROM lacking)"
    nearest = (
        f"position IN (SELECT arg_min(position, abs(time - $start)) FROM tank_dip WHERE {of_lacking} AND {{}}"
    )
    for where in (
        nearest.format(f"time BETWEEN $start - {_NEARBY_US} AND $start") + " GROUP BY tank)",
        nearest.format("time <= $start") + " GROUP BY tank)",
        f"{of_lacking} AND time <= $start",
        nearest.format("time > $start") + " GROUP BY tank)",
        f"{of_lacking} AND time > $start",
    ):
        usable = found.filter(col("problem").is_null())
        lacking = dipped.join(usable, on=tables.columns, how="anti").select("instrument")
        if lacking.is_empty():
            break
        rows = records.select(TANK_DIP, where, start=start_us, lacking=lacking)
        found = pl.concat([found, tank_dips(rows, converter).select(columns)])
    declared = declared_stocks(records.select(DECLARED_STOCK), converter).select(columns)
    found = pl.concat([found, declared]).join(tables, on=tables.columns, how="semi")
    return found.sort(col("time") > start_us, (col("time") - start_us).abs()).unique(
        [*tables.columns, "problem"], keep="first"
    )


def _span_of_rolls(snapshot: Snapshot, anchors: pl.DataFrame, start_us: int, end_us: int) -> tuple[int, int]:
    """Return the period, widened to the dips from which its stocks are rolled."""
    tables = _tables_in_force(snapshot.site_history, start_us, end_us)
    usable = anchors.filter(col("problem").is_null()).select(*tables.columns, "time")
    after_us, until_us = start_us, end_us
    far_us: dict[str, int] = {}
    for tank, _, anchor_us in tables.join(usable, on=tables.columns, how="left").iter_rows():
        # A tank that was never dipped is rolled forward from nothing, at the beginning.
        if anchor_us is None or anchor_us < start_us - _NEARBY_US:
            far_us[tank] = min(far_us.get(tank, MAX_TIME_US), MIN_TIME_US if anchor_us is None else anchor_us)
        else:
            after_us, until_us = min(after_us, anchor_us), max(until_us, anchor_us)
    return min(after_us, first_movement_us(snapshot, far_us) - 1), until_us
