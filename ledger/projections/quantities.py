"""Converts all that a period's balances rest on, and no more: the cost follows the period, not the history."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import polars as pl

from ledger.book import Snapshot
from ledger.events.measurements import DOCUMENT, METER_TICKET, METER_TOTAL, TANK_DIP, WEIGHING, Kind
from ledger.events.site_history import SiteHistory
from ledger.events.times import DAWN_US, DAY_US, NEVER_US
from ledger.projections import booking, tickets, totals, transfers
from ledger.projections.conversion import FLOW, Converter
from ledger.projections.dips import calibrations, tank_dips
from ledger.projections.routes import meters_at, with_meter
from ledger.projections.sources import Errors
from ledger.projections.tank_products import TankProducts

col = pl.col

# Tanks are mostly dipped daily, so the dips that open and close a period are looked for nearby first.
_NEARBY_US = 3 * DAY_US
_TICKETS = (WEIGHING, METER_TICKET, DOCUMENT)


@dataclass(frozen=True)
class Quantities:
    """Converted measurements for (start_us, end_us], and those outside it that the period depends on.

    `dips` and `flows` have the columns of `conversion.READING`. A flow counts at `time`; the time on its own
    paperwork is `read_at`.
    """

    history: SiteHistory
    start_us: int
    end_us: int
    dips: pl.DataFrame
    flows: pl.DataFrame
    samples: pl.DataFrame
    errors: Errors
    tank_products: TankProducts


def project(snapshot: Snapshot, start_us: int, end_us: int) -> Quantities:
    converter = Converter(snapshot)
    dips = _dips_around(snapshot, converter, start_us, end_us)
    after_us, until_us = _span_of_flows(snapshot, dips, start_us, end_us)
    rows, after_us, until_us = _rows_of_flows(snapshot, after_us, until_us)

    named = [
        rows[WEIGHING],
        rows[DOCUMENT],
        with_meter(rows[METER_TICKET].drop_nulls("movement"), snapshot.site),
    ]
    products = pl.concat(part.select("movement", "product").drop_nulls() for part in named).unique()
    converter.mixed_movements = products.filter(col("movement").is_duplicated())["movement"].to_list()

    spans = totals.totalizers(snapshot)
    converts: dict[Kind, Callable[[pl.DataFrame, Converter], pl.DataFrame]] = {
        WEIGHING: tickets.weighings,
        METER_TICKET: partial(tickets.meter_tickets, totalizers=spans),
        DOCUMENT: tickets.documents,
    }
    measured = [convert(rows[kind], converter) for kind, convert in converts.items() if rows[kind].height]
    if spans.height:
        # A totalizer's reading can belong to a movement too, wherever that has its other rows.
        reach_us = [after_us, until_us, *(rows[METER_TOTAL]["time"] - 1), *rows[METER_TOTAL]["time"]]
        readings = totals.select_totals(snapshot, spans, min(reach_us), max(reach_us))
        measured.append(totals.meter_totals(readings, converter, spans, min(reach_us), max(reach_us)))
    flows = pl.concat([pl.DataFrame(schema=FLOW), *measured], how="diagonal").with_columns(read_at="time")
    further = rows[TANK_DIP].join(dips, on="position", how="anti", maintain_order="left")
    dips = pl.concat([dips, tank_dips(further, converter)]).sort("time", "instrument", maintain_order=True)
    errors = converter.contributions.errors()
    if rows[TANK_DIP].height:
        staged = dips.join(rows[TANK_DIP], on="position", how="semi", maintain_order="left")
        gaugings = transfers.staged_gaugings(staged)
        gauged, errors = transfers.as_flows(gaugings, dips, errors)
        flows = pl.concat([booking.within_their_dips(flows, gaugings), gauged], how="diagonal")
    flows = booking.choose(booking.with_points(flows), errors, snapshot.site)
    flows, errors = transfers.net_of_other_flows(flows, errors)
    return Quantities(
        snapshot.site, start_us, end_us, dips, flows, converter.samples.rows, errors, converter.tank_products
    )


def _tables_in_force(history: SiteHistory, start_us: int, end_us: int) -> pl.DataFrame:
    first, last = (int(epoch) for epoch in history.epoch_of(pl.Series([start_us, end_us]).to_numpy()))
    pairs = {
        (tank, table)
        for tank in history.ever("tanks")
        for table in calibrations(history, tank)[first : last + 1]
    }
    schema = {"instrument": pl.String, "calibration": pl.Int64}
    return pl.DataFrame(sorted(pair for pair in pairs if pair[1] is not None), schema=schema, orient="row")


def _dips_around(snapshot: Snapshot, converter: Converter, start_us: int, end_us: int) -> pl.DataFrame:
    """With each tank's last usable dip before the period or, failing that, its first after."""
    low_us, high_us = start_us - _NEARBY_US, end_us + DAY_US
    dips = tank_dips(
        snapshot.records.select(TANK_DIP, "time BETWEEN $low AND $high", low=low_us, high=high_us), converter
    )
    tables = _tables_in_force(snapshot.site, start_us, end_us)
    for wanted, where, edge_us in (
        (col("time") <= start_us, "time < $edge", low_us),
        (pl.lit(True), "time > $edge", high_us),
    ):
        usable = dips.filter(wanted & col("problem").is_null())
        lacking = tables.join(usable, on=tables.columns, how="anti").select("instrument")
        if lacking.height:
            rows = snapshot.records.select(
                TANK_DIP, f"{where} AND tank IN (FROM lacking)", edge=edge_us, lacking=lacking
            )
            dips = pl.concat([dips, tank_dips(rows, converter)]) if rows.height else dips
    return dips


def _span_of_flows(snapshot: Snapshot, dips: pl.DataFrame, start_us: int, end_us: int) -> tuple[int, int]:
    """The period, widened to the dips from which its stocks are rolled."""
    anchors = (
        dips.filter(col("problem").is_null())
        .group_by("instrument", "calibration")
        .agg(before=col("time").filter(col("time") <= start_us).max(), first=col("time").min())
    )
    tables = _tables_in_force(snapshot.site, start_us, end_us)
    after_us, until_us = start_us, end_us + max(site.settings.dip_window_us for site in snapshot.site.epochs)
    for tank, _, before_us, first_us in tables.join(anchors, on=tables.columns, how="left").iter_rows():
        # A tank that was never dipped is rolled forward from nothing, at the beginning.
        anchor_us = next((time for time in (before_us, first_us) if time is not None), DAWN_US)
        if anchor_us < start_us - _NEARBY_US:
            anchor_us = _first_movement_us(snapshot, tank, anchor_us) - 1
            after_us = min(after_us, anchor_us)
        else:
            after_us, until_us = min(after_us, anchor_us), max(until_us, anchor_us)
    return after_us, until_us


def _first_movement_us(snapshot: Snapshot, tank: str, after_us: int) -> int:
    """So that one idle tank does not make every night read years of tickets."""
    meters = pl.DataFrame({"meter": meters_at(snapshot.site, tank)}, schema={"meter": pl.String})
    first_us = NEVER_US
    for kind in filter(snapshot.records.has, (*_TICKETS, METER_TOTAL, TANK_DIP)):
        metered = " OR meter IN (FROM meters)" if "meter" in kind.schema else ""
        sql = f'SELECT min(time) FROM {kind.name} WHERE time > $after AND ("from" = $tank OR "to" = $tank{metered})'
        found_us = snapshot.records.query(sql, after=after_us, tank=tank, meters=meters).item()
        first_us = first_us if found_us is None else min(first_us, found_us)
    return first_us


def _rows_of_flows(
    snapshot: Snapshot, after_us: int, until_us: int
) -> tuple[dict[Kind, pl.DataFrame], int, int]:
    """The tickets in a span, and every row of each movement that touches it, wherever that lies.

    The span is first widened to hold whole each transfer that a tank gauges.
    """
    records = snapshot.records
    movements = pl.DataFrame(schema={"movement": pl.String})
    while records.has(TANK_DIP):
        gauged = records.query(
            "SELECT movement, min(time) AS began, max(time) AS ended FROM tank_dip WHERE movement IS NOT NULL "
            "GROUP BY movement HAVING began <= $until AND ended > $after",
            after=after_us,
            until=until_us,
        )
        movements = gauged.select("movement")
        wider = min([after_us, *gauged["began"]]), max([until_us, *gauged["ended"]])
        if wider == (after_us, until_us):
            break
        after_us, until_us = wider
    in_span = "time > $after AND time <= $until"
    span = {"after": after_us, "until": until_us}
    rows = {kind: records.select(kind, in_span, **span) for kind in _TICKETS}
    named = [
        *rows.values(),
        records.select(METER_TOTAL, f"{in_span} AND movement IS NOT NULL", **span),
        movements,
    ]
    movements = pl.concat(part.select("movement").drop_nulls() for part in named).unique()
    of_movements = "movement IN (FROM movements)" if movements.height else "false"
    for kind in _TICKETS if movements.height else ():
        outside = records.select(kind, f"{of_movements} AND NOT ({in_span})", movements=movements, **span)
        rows[kind] = pl.concat([outside, rows[kind]]).sort("time", maintain_order=True)
    for kind in (METER_TOTAL, TANK_DIP):
        rows[kind] = records.select(kind, of_movements, movements=movements)
    return rows, after_us, until_us
