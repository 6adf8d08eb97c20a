"""Selects the rows that a period's balances rest on, and no more: the cost follows the period, not the history."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import polars as pl

from ledger.book import Snapshot
from ledger.events.measurements import (
    ADJUSTMENT,
    DOCUMENT,
    METER_RATE,
    METER_TICKET,
    METER_TOTAL,
    SHIP_GAUGE,
    TANK_DIP,
    TRANSFER,
    WEIGHING,
    Kind,
)
from ledger.events.times import DAY_US, MAX_TIME_US
from ledger.projections.site_columns import meters_at, with_meter

col = pl.col

TICKETS = (WEIGHING, METER_TICKET, DOCUMENT, ADJUSTMENT)
# These come by the million, so they are read and converted a batch at a time.
NUMEROUS = (WEIGHING, METER_TICKET)
BATCH_ROWS = 130_000
# A logged transfer is sized only from dips within this time of it.
DIPS_REACH_US = 31 * DAY_US

# Each end of each entry in the movement log, with the times of the dips before (began) and after (ended).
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
# The same for a ledger that has no dips.
_LOGGED_UNDIPPED = """
    SELECT position, coalesce(movement, transfer) AS movement, unnest(["from", "to"]) AS tank, started, time,
        NULL::BIGINT AS began, NULL::BIGINT AS ended
    FROM transfer WHERE time > $after - 3 * $reach AND started <= $until + 3 * $reach
"""
# Each movement that has dips taken for it, with the times of the first and the last.
_STAGED = """
    SELECT movement, min(time) AS began, max(time) AS ended FROM tank_dip WHERE movement IS NOT NULL
    GROUP BY movement HAVING began <= $until AND ended > $after
"""


@dataclass(frozen=True)
class Selection:
    """The unconverted flows in (after_us, until_us], and every row of each movement that touches that span.

    `rows` of dips and totals hold only those that belong to a movement, and those of the numerous kinds only the
    ones outside the span: see `batches`. `logged` has the times of the dips around each end of a transfer from the
    movement log. `mixed_movements` carry more than one product.
    """

    rows: dict[Kind, pl.DataFrame]
    logged: pl.DataFrame
    mixed_movements: list[str]
    after_us: int
    until_us: int

    def batches(self, snapshot: Snapshot, kind: Kind) -> Iterator[pl.DataFrame]:
        """Yield all the selected rows of a numerous kind, in time order, about `BATCH_ROWS` at a time."""
        records, outside = snapshot.records, self.rows[kind]
        cuts_us = records.cuts_us([kind], self.after_us, self.until_us, BATCH_ROWS)
        yield outside.filter(col("time") <= self.after_us)
        for after_us, until_us in pairwise([self.after_us, *cuts_us, self.until_us]):
            yield records.select(kind, _in_span(kind), after=after_us, until=until_us)
        yield outside.filter(col("time") > self.until_us)


def _in_span(kind: Kind) -> str:
    """Return the SQL condition for rows of a kind that touch ($after, $until]."""
    began = "least(coalesce(started, time), time)" if kind is ADJUSTMENT else "time"
    return f"time > $after AND {began} <= $until"


def first_movement_us(snapshot: Snapshot, tank: str, after_us: int) -> int:
    """Return when anything first moved at the tank after a time; `MAX_TIME_US` if nothing did.

    Flows are needed only from then, so that one idle tank does not make every night read years of tickets.
    """
    meters = pl.DataFrame({"meter": meters_at(snapshot.site_history, tank)}, schema={"meter": pl.String})
    first_us = MAX_TIME_US
    for kind in filter(
        snapshot.records.has, (*TICKETS, METER_TOTAL, METER_RATE, TANK_DIP, SHIP_GAUGE, TRANSFER)
    ):
        metered = " OR meter IN (FROM meters)" if "meter" in kind.schema else ""
        sql = f'SELECT min(time) FROM {kind.name} WHERE time > $after AND ("from" = $tank OR "to" = $tank{metered})'
        found_us = snapshot.records.query(sql, after=after_us, tank=tank, meters=meters).item()
        first_us = first_us if found_us is None else min(first_us, found_us)
    return first_us


def _gauged_by_tanks(
    snapshot: Snapshot, after_us: int, until_us: int
) -> tuple[pl.DataFrame, pl.DataFrame, int, int]:
    """Return the movements that tanks gauge in a span, `Selection.logged`, and the span widened to hold them."""
    records, tanks = snapshot.records, snapshot.site_history.ever("tanks")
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
    """Return the rows that the flows in (after_us, until_us] rest on. The selection's own span may be wider."""
    records = snapshot.records
    gauged, logged, after_us, until_us = _gauged_by_tanks(snapshot, after_us, until_us)
    span = {"after": after_us, "until": until_us}

    rows = {kind: records.select(kind, _in_span(kind), **span) for kind in (DOCUMENT, ADJUSTMENT)}
    named = {kind: _movements_named(snapshot, kind, span) for kind in (*NUMEROUS, METER_TOTAL, SHIP_GAUGE)}
    movements = pl.concat(
        part.select("movement").drop_nulls() for part in (*rows.values(), *named.values(), gauged)
    ).unique()
    of_movements = "movement IN (FROM movements)" if movements.height else "false"
    for kind in TICKETS:
        wanted = f"{of_movements} AND NOT ({_in_span(kind)})" if movements.height else "false"
        outside = records.select(kind, wanted, movements=movements, **span)
        inside = rows.get(kind, outside.clear())
        rows[kind] = (
            pl.concat([outside, inside]).sort("time", maintain_order=True) if outside.height else inside
        )
    for kind in (METER_TOTAL, SHIP_GAUGE):
        rows[kind] = records.select(kind, of_movements, movements=movements)
    around = "EXISTS (FROM logged WHERE logged.tank = tank_dip.tank AND tank_dip.time IN (logged.began, logged.ended))"
    wanted = f"{of_movements} OR {around}" if logged.height else of_movements
    rows[TANK_DIP] = records.select(TANK_DIP, wanted, movements=movements, logged=logged)
    wanted = "position IN (SELECT position FROM logged)" if logged.height else "false"
    rows[TRANSFER] = records.select(TRANSFER, wanted, logged=logged)
    metered = pl.concat([named[METER_TICKET], rows[METER_TICKET].select(named[METER_TICKET].columns)])
    carrying = [named[WEIGHING], rows[WEIGHING], rows[DOCUMENT], rows[SHIP_GAUGE]]
    carrying += [with_meter(metered, snapshot.site_history)] if metered.height else []
    products = pl.concat(part.select("movement", "product").drop_nulls() for part in carrying).unique()
    mixed = products.filter(col("movement").is_duplicated())["movement"].to_list()
    return Selection(rows, logged, mixed, after_us, until_us)


def _movements_named(snapshot: Snapshot, kind: Kind, span: dict[str, int]) -> pl.DataFrame:
    """Return the movements that a kind's rows in the span name, with what is needed to tell their products."""
    columns = ("movement", "product", *(("meter", "time", "from", "to") if kind is METER_TICKET else ()))
    if not snapshot.records.has(kind):
        return pl.DataFrame(schema={name: kind.schema[name] for name in columns})
    listed = ", ".join(f'"{name}"' for name in columns)
    return snapshot.records.query(
        f"SELECT DISTINCT {listed} FROM {kind.name} WHERE {_in_span(kind)} AND movement IS NOT NULL", **span
    )
