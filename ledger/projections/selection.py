"""Selects the rows that a window's flows rest on, and no more: the cost follows the window, not the history."""

from collections.abc import Iterator, Mapping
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
from ledger.events.times import DAY_US, HOUR_US, MAX_TIME_US
from ledger.projections.site_columns import meters_at, with_meter

col = pl.col

TICKETS = (WEIGHING, METER_TICKET, DOCUMENT, ADJUSTMENT)
# These come by the million, so they are read and converted a batch at a time.
NUMEROUS = (WEIGHING, METER_TICKET)
BATCH_ROWS = 130_000
# A ticket that ran no longer is a load, such as a lorry's. It has no say in which tank readings are used.
LONGEST_LOAD_US = HOUR_US
# A movement that has a dip before it and none after is taken to be still running, for at most this long.
LONGEST_OPEN_GAUGING_US = 7 * DAY_US

# Each movement that has dips taken for it, with the time of the first, and the latest to which it can run.
STAGED_SPANS = f"""
    SELECT movement, min(time) AS began,
        max(time) + CASE WHEN arg_max(stage, time) = 'before' THEN {LONGEST_OPEN_GAUGING_US} ELSE 0 END AS ended
    FROM tank_dip WHERE movement IS NOT NULL GROUP BY movement
"""


@dataclass(frozen=True)
class Selection:
    """The unconverted flows that touch (after_us, until_us], and every row of each movement that does.

    `rows` of totals hold only those that belong to a movement. Those of the numerous kinds leave out the span's loads,
    which `loads` yields. `staged` has the ledger positions of the dips that were taken for the movements.
    `mixed_movements` carry more than one product.
    `entries` are those of the movement log, with the columns of `schemas.ENTRY`.
    """

    rows: dict[Kind, pl.DataFrame]
    entries: pl.DataFrame
    staged: frozenset[int]
    mixed_movements: list[str]
    after_us: int
    until_us: int

    def loads(self, snapshot: Snapshot, kind: Kind) -> Iterator[pl.DataFrame]:
        """Yield the span's loads of a numerous kind, in time order, about `BATCH_ROWS` at a time."""
        cuts_us = snapshot.records.cuts_us([kind], self.after_us, self.until_us, BATCH_ROWS)
        for after_us, until_us in pairwise([self.after_us, *cuts_us, self.until_us]):
            yield snapshot.records.select(kind, is_load(kind), after=after_us, until=until_us)


def began_sql(kind: Kind) -> str:
    """Return SQL for the time at which a row of this kind began."""
    return "least(started, time)" if "started" in kind.schema else "time"


def _touches_span(kind: Kind) -> str:
    """Return the SQL condition for rows of a kind that touch ($after, $until]."""
    return f"time > $after AND {began_sql(kind)} <= $until"


def is_load(kind: Kind) -> str:
    """Return the SQL condition for the loads of a kind that ended in ($after, $until]."""
    return f"time > $after AND time <= $until AND time - {began_sql(kind)} <= {LONGEST_LOAD_US}"


def first_movement_us(snapshot: Snapshot, after_us: Mapping[str, int]) -> int:
    """Return when anything first moved at any of the tanks, after each one's own time; `MAX_TIME_US` if nothing did.

    Flows are needed only from then, so that one idle tank does not make every night read years of tickets.
    """
    kinds = [
        *filter(snapshot.records.has, (*TICKETS, METER_TOTAL, METER_RATE, TANK_DIP, SHIP_GAUGE, TRANSFER))
    ]
    if not (kinds and after_us):
        return MAX_TIME_US
    # A row may name the tank, or only a meter that leads to it.
    names = [
        (column, name, at_us)
        for tank, at_us in after_us.items()
        for column, name in [
            ("place", tank),
            *(("meter", each) for each in meters_at(snapshot.site_history, tank)),
        ]
    ]
    idle = pl.DataFrame(
        names, schema={"named": pl.String, "name": pl.String, "since": pl.Int64}, orient="row"
    )
    firsts = [
        f"SELECT min(greatest({began_sql(kind)}, since + 1)) AS first FROM {kind.name} JOIN idle"
        f" ON name = \"{column}\" AND named = '{named}' WHERE coalesce(time > since, true)"
        for kind in kinds
        for column, named in (("from", "place"), ("to", "place"), ("meter", "meter"))
        if column in kind.schema
    ]
    sql = f"WITH idle AS MATERIALIZED (FROM tanks) SELECT min(first) FROM ({' UNION ALL '.join(firsts)})"
    first_us = snapshot.records.query(sql, tanks=idle).item()
    return MAX_TIME_US if first_us is None else int(first_us)


def select_flows(snapshot: Snapshot, after_us: int, until_us: int) -> Selection:
    """Return the rows that the flows in (after_us, until_us] rest on."""
    records, span = snapshot.records, {"after": after_us, "until": until_us}
    running = "coalesce(time > $after, true) AND started <= $until"
    named = {kind: _movements_named(snapshot, kind, span) for kind in (*TICKETS, METER_TOTAL, SHIP_GAUGE)}
    naming = list(named.values())
    if records.has(TANK_DIP):
        naming.append(
            records.query(f"FROM ({STAGED_SPANS}) WHERE began <= $until AND ended > $after", **span)
        )
    if records.has(TRANSFER):
        sql = f"SELECT coalesce(movement, transfer) AS movement FROM transfer WHERE {running}"
        naming.append(records.query(sql, **span))
    movements = pl.concat(part.select("movement") for part in naming).unique()
    of_movements = "movement IN (FROM movements)" if movements.height else "false"

    rows = {}
    for kind in TICKETS:
        # With OR, every column of all history would be read. Each half on its own skips most of the files.
        halves = (
            f"SELECT position FROM {kind.name} WHERE {each}" for each in (of_movements, _touches_span(kind))
        )
        unloaded = f" AND NOT ({is_load(kind)})" if kind in NUMEROUS else ""
        wanted = f"position IN ({' UNION ALL '.join(half + unloaded for half in halves)})"
        rows[kind] = records.select(kind, wanted, movements=movements, **span)
    for kind in (METER_TOTAL, SHIP_GAUGE):
        rows[kind] = records.select(kind, of_movements, movements=movements)
    staged: frozenset[int] = frozenset()
    if movements.height and records.has(TANK_DIP):
        sql = f"SELECT position FROM tank_dip WHERE {of_movements}"
        staged = frozenset(records.query(sql, movements=movements)["position"])
    wanted = "coalesce(movement, transfer) IN (FROM movements)" if movements.height else "false"
    entries = _as_entries(records.select(TRANSFER, wanted, movements=movements), snapshot)

    metered = pl.concat([named[METER_TICKET], rows[METER_TICKET].select(named[METER_TICKET].columns)])
    carrying = [named[WEIGHING], rows[WEIGHING], rows[DOCUMENT], rows[SHIP_GAUGE]]
    carrying += [with_meter(metered, snapshot.site_history)] if metered.height else []
    products = pl.concat(part.select("movement", "product").drop_nulls() for part in carrying).unique()
    mixed = products.filter(col("movement").is_duplicated())["movement"].to_list()
    return Selection(rows, entries, staged, mixed, after_us, until_us)


def _as_entries(transfers: pl.DataFrame, snapshot: Snapshot) -> pl.DataFrame:
    """Return rows of the movement log as `Selection.entries`."""
    history = snapshot.site_history
    tolerances_us = pl.Series([site.settings.log_tolerance_us for site in history.epochs], dtype=pl.Int64)
    until = col("time").fill_null(MAX_TIME_US)
    return transfers.select(
        *("position", "from", "to", "meter", "point", "owner", "duty_status"),
        ref="transfer",
        movement=pl.coalesce("movement", "transfer"),
        started=pl.min_horizontal("started", until - 1),
        until=until,
        tolerance=tolerances_us.gather(history.epoch_of(transfers["started"].to_numpy())),
    ).sort("started", "ref")


def _movements_named(snapshot: Snapshot, kind: Kind, span: dict[str, int]) -> pl.DataFrame:
    """Return the movements that a kind's rows in the span name, with what is needed to tell their products."""
    columns = ("movement", "product", *(("meter", "time", "from", "to") if kind is METER_TICKET else ()))
    if not snapshot.records.has(kind):
        return pl.DataFrame(schema={name: kind.schema[name] for name in columns})
    listed = ", ".join(f'"{name}"' for name in columns)
    return snapshot.records.query(
        f"SELECT DISTINCT {listed} FROM {kind.name} WHERE {_touches_span(kind)} AND movement IS NOT NULL",
        **span,
    )
