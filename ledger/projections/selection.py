"""Selects the rows that a period's balances rest on, and no more: the cost follows the period, not the history."""

from dataclasses import dataclass

import polars as pl

from ledger.book import Snapshot
from ledger.events.measurements import (
    ADJUSTMENT,
    DOCUMENT,
    METER_TICKET,
    METER_TOTAL,
    SHIP_GAUGE,
    TANK_DIP,
    TRANSFER,
    WEIGHING,
    Kind,
)
from ledger.events.times import DAY_US, NEVER_US
from ledger.projections.routes import meters_at

col = pl.col

TICKETS = (WEIGHING, METER_TICKET, DOCUMENT, ADJUSTMENT)
# A logged transfer is sized only from dips within this time of it.
DIPS_REACH_US = 31 * DAY_US

_LOGGED = """
    WITH ends AS (
        SELECT position, coalesce(movement, transfer) AS movement, started, time, unnest(["from", "to"]) AS tank
        FROM transfer WHERE time > $after - 3 * $reach AND started <= $until + 3 * $reach
    ), dips AS (SELECT tank, time FROM tank_dip WHERE time BETWEEN $after - 5 * $reach AND $until + 5 * $reach)
    SELECT position, movement, ends.tank, started, ends.time,
        CASE WHEN earlier.time >= started - $reach THEN earlier.time END AS began,
        CASE WHEN later.time <= ends.time + $reach THEN later.time END AS ended
    FROM ends
    ASOF LEFT JOIN dips earlier ON ends.tank = earlier.tank AND least(started, ends.time - 1) >= earlier.time
    ASOF LEFT JOIN dips later ON ends.tank = later.tank AND ends.time <= later.time
"""
_LOGGED_UNDIPPED = """
    SELECT position, coalesce(movement, transfer) AS movement, unnest(["from", "to"]) AS tank, started, time,
        NULL::BIGINT AS began, NULL::BIGINT AS ended
    FROM transfer WHERE time > $after - 3 * $reach AND started <= $until + 3 * $reach
"""
_STAGED = """
    SELECT movement, min(time) AS began, max(time) AS ended FROM tank_dip WHERE movement IS NOT NULL
    GROUP BY movement HAVING began <= $until AND ended > $after
"""


@dataclass(frozen=True)
class Selection:
    """The flows in (after_us, until_us], and every row of each movement that touches that span.

    `rows` of dips and totals hold only those that belong to a movement. `logged` has the dips around each
    end of a transfer from the movement log.
    """

    rows: dict[Kind, pl.DataFrame]
    logged: pl.DataFrame
    after_us: int
    until_us: int


def first_movement_us(snapshot: Snapshot, tank: str, after_us: int) -> int:
    """So that one idle tank does not make every night read years of tickets."""
    meters = pl.DataFrame({"meter": meters_at(snapshot.site, tank)}, schema={"meter": pl.String})
    first_us = NEVER_US
    for kind in filter(snapshot.records.has, (*TICKETS, METER_TOTAL, TANK_DIP, SHIP_GAUGE, TRANSFER)):
        metered = " OR meter IN (FROM meters)" if "meter" in kind.schema else ""
        sql = f'SELECT min(time) FROM {kind.name} WHERE time > $after AND ("from" = $tank OR "to" = $tank{metered})'
        found_us = snapshot.records.query(sql, after=after_us, tank=tank, meters=meters).item()
        first_us = first_us if found_us is None else min(first_us, found_us)
    return first_us


def _gauged_by_tanks(
    snapshot: Snapshot, after_us: int, until_us: int
) -> tuple[pl.DataFrame, pl.DataFrame, int, int]:
    """Widens the span until it holds whole each movement that a tank gauges."""
    records, tanks = snapshot.records, snapshot.site.ever("tanks")
    spans = {"movement": pl.String, "began": pl.Int64, "ended": pl.Int64}
    staged = pl.DataFrame(schema=spans)
    ends = logged = pl.DataFrame(schema=spans | {"position": pl.Int64, "tank": pl.String})
    while True:
        if records.has(TANK_DIP):
            staged = records.query(_STAGED, after=after_us, until=until_us)
        if records.has(TRANSFER):
            sql = _LOGGED if records.has(TANK_DIP) else _LOGGED_UNDIPPED
            ends = records.query(sql, after=after_us, until=until_us, reach=DIPS_REACH_US).filter(
                col("tank").is_in(tanks)
            )
            touches = (pl.coalesce("began", "started") < until_us) & (pl.coalesce("ended", "time") > after_us)
            logged = ends.filter(touches.any().over("movement"))
        dipped = pl.concat(part.select(list(spans)) for part in (staged, logged))
        wider = min([after_us, *dipped["began"].drop_nulls()]), max([until_us, *dipped["ended"].drop_nulls()])
        if wider == (after_us, until_us):
            return dipped.select("movement"), logged, after_us, until_us
        after_us, until_us = wider


def select_flows(snapshot: Snapshot, after_us: int, until_us: int) -> Selection:
    records = snapshot.records
    gauged, logged, after_us, until_us = _gauged_by_tanks(snapshot, after_us, until_us)
    span = {"after": after_us, "until": until_us}

    def in_span(kind: Kind) -> str:
        began = "least(coalesce(started, time), time)" if kind is ADJUSTMENT else "time"
        return f"time > $after AND {began} <= $until"

    rows = {kind: records.select(kind, in_span(kind), **span) for kind in TICKETS}
    named = (
        records.select(kind, f"{in_span(kind)} AND movement IS NOT NULL", **span)
        for kind in (METER_TOTAL, SHIP_GAUGE)
    )
    movements = pl.concat(
        part.select("movement").drop_nulls() for part in (*rows.values(), *named, gauged)
    ).unique()
    of_movements = "movement IN (FROM movements)" if movements.height else "false"
    for kind in TICKETS if movements.height else ():
        outside = records.select(
            kind, f"{of_movements} AND NOT ({in_span(kind)})", movements=movements, **span
        )
        rows[kind] = (
            pl.concat([outside, rows[kind]]).sort("time", maintain_order=True)
            if outside.height
            else rows[kind]
        )
    for kind in (METER_TOTAL, SHIP_GAUGE):
        rows[kind] = records.select(kind, of_movements, movements=movements)
    around = "EXISTS (FROM logged WHERE logged.tank = tank_dip.tank AND tank_dip.time IN (logged.began, logged.ended))"
    wanted = f"{of_movements} OR {around}" if logged.height else of_movements
    rows[TANK_DIP] = records.select(TANK_DIP, wanted, movements=movements, logged=logged)
    rows[TRANSFER] = records.select(TRANSFER, "position IN (SELECT position FROM logged)", logged=logged)
    return Selection(rows, logged, after_us, until_us)
