"""Converts all that a period's balances rest on: the one road from events to quantities.

To project is to work out quantities from the ledger's events. Nothing of the result is stored.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from ledger.book import Snapshot
from ledger.events.measurements import (
    ADJUSTMENT,
    DECLARED_STOCK,
    DOCUMENT,
    METER_TICKET,
    METER_TOTAL,
    SHIP_GAUGE,
    TANK_DIP,
    TRANSFER,
    WEIGHING,
    Kind,
)
from ledger.events.times import DAY_US, MIN_TIME_US
from ledger.frames import stacked
from ledger.metrology.arrays import Ints
from ledger.projections.conversion.converter import Converter
from ledger.projections.movements import booked_figure, ship_parcels, tank_gauged
from ledger.projections.readings import estimates, rates, tickets, totalizers
from ledger.projections.readings.dips import table_epochs, tank_dips
from ledger.projections.readings.ship_gauges import ship_gauges
from ledger.projections.schemas import FLOW, SHIP_TANK_GAUGE, ProblemCode
from ledger.projections.selection import NUMEROUS, Selection, first_movement_us, select_flows
from ledger.projections.tank_products import TankProducts
from ledger.projections.ticket_totals import total_tickets
from ledger.site.history import SiteHistory
from ledger.threads import in_threads
from ledger.uncertainty.contributions import Contributions, Errors

col = pl.col

Convert = Callable[[pl.DataFrame, Converter], pl.DataFrame]

# Tanks are mostly dipped daily, so the dips that open and close a period are looked for nearby first.
_NEARBY_US = 3 * DAY_US


@dataclass(frozen=True)
class Quantities:
    """Converted measurements for (start_us, end_us], and those outside it that the period depends on.

    `dips`, `flows` and `ship_gauges` have the columns of `DIP`, `FLOW` and `SHIP_TANK_GAUGE` in `schemas`, and each
    row's `error_row` is a row of `errors`. `dips` holds declared stocks too. `samples` is `Samples.rows`.
    """

    history: SiteHistory
    start_us: int
    end_us: int
    dips: pl.DataFrame
    flows: pl.DataFrame
    ship_gauges: pl.DataFrame
    samples: pl.DataFrame
    errors: Errors
    tank_products: TankProducts


def project(
    snapshot: Snapshot,
    start_us: int,
    end_us: int,
    total_between_us: Sequence[int] = (),
) -> Quantities:
    """Return the quantities on which balances for (start_us, end_us] rest, as the snapshot knows them.

    With `total_between_us`, tickets are added up as they are converted, to save memory (see `ticket_totals`). The
    result then serves only totals between those times, and lists no single ticket.
    """
    history, converter = snapshot.site_history, Converter(snapshot)
    dips = _dips_around(snapshot, converter, start_us, end_us)
    selection = select_flows(snapshot, *_span_of_flows(snapshot, dips, start_us, end_us))
    cuts_us = None
    if total_between_us:
        changes_us = history.since_us, converter.tank_products.changes["since"]
        dipped_us = dips["time"], selection.rows[TANK_DIP]["time"]
        cuts_us = np.unique(np.concatenate([total_between_us, *changes_us, *dipped_us], dtype=np.int64))
    flows = _measured_flows(snapshot, converter, selection, cuts_us)
    further = selection.rows[TANK_DIP].join(dips, on="position", how="anti", maintain_order="left")
    dips = pl.concat([dips, tank_dips(further, converter)]).sort("time", "instrument", maintain_order=True)
    gauges = pl.DataFrame(schema=SHIP_TANK_GAUGE)
    if selection.rows[SHIP_GAUGE].height:
        gauges = ship_parcels.with_weights(
            ship_gauges(selection.rows[SHIP_GAUGE], converter), history, converter.contributions
        )

    # From here on, every figure is a sum of those above.
    errors = converter.contributions.errors()
    if gauges.height:
        carried, errors = ship_parcels.parcels(gauges, errors)
        flows = stacked([flows, carried])
    if selection.rows[TANK_DIP].height or selection.logged.height:
        staged = tank_gauged.staged_gaugings(
            dips.join(selection.rows[TANK_DIP], on="position", how="semi", maintain_order="left")
        )
        # Dips taken for a movement are better than the ordinary ones around its log entry.
        ends = selection.logged.join(staged, on="movement", how="anti")
        logged = tank_gauged.logged_gaugings(selection.rows[TRANSFER], ends, dips, converter.tank_products)
        gauged, errors = tank_gauged.as_flows(pl.concat([staged, logged], how="diagonal"), dips, errors)
        flows = stacked([booked_figure.within_their_dips(flows, staged), gauged])
    flows = booked_figure.mark_booked(booked_figure.with_points(flows), errors, history)
    flows, errors = tank_gauged.net_of_other_flows(flows, errors)
    return Quantities(
        history,
        start_us,
        end_us,
        _with_problem_codes(dips),
        _with_problem_codes(flows),
        _with_problem_codes(gauges),
        converter.samples.rows,
        errors,
        converter.tank_products,
    )


def _with_problem_codes(rows: pl.DataFrame) -> pl.DataFrame:
    """Return the rows with a code for each problem that has none. Only a meter's gaps bring their own."""
    if not rows["problem"].count():
        return rows
    unconvertible = pl.when(col("problem").is_not_null()).then(ProblemCode.UNCONVERTIBLE.literal)
    return rows.with_columns(col("problem_code").fill_null(unconvertible))


def _measured_flows(
    snapshot: Snapshot, converter: Converter, selection: Selection, cuts_us: Ints | None
) -> pl.DataFrame:
    """Return the flows that instruments and papers state outright: tickets, documents, adjustments, totals, rates.

    With `cuts_us`, tickets are added up between those times.
    """
    rows, spans = selection.rows, rates.with_rates_before(totalizers.totalizers(snapshot), snapshot)
    converter.mixed_movements = selection.mixed_movements
    converts: dict[Kind, Convert] = {
        WEIGHING: tickets.weighings,
        METER_TICKET: partial(tickets.meter_tickets, totalizers=spans),
        DOCUMENT: tickets.documents,
        ADJUSTMENT: partial(estimates.adjustments, snapshot=snapshot),
    }
    batches = ((converts[kind], batch) for kind in NUMEROUS for batch in selection.batches(snapshot, kind))
    measured = list(_in_batches(batches, converter, cuts_us))
    measured += (
        converts[kind](rows[kind], converter) for kind in (DOCUMENT, ADJUSTMENT) if rows[kind].height
    )
    if spans.height:
        # A totalizer's reading can belong to a movement too, wherever that has its other rows.
        reach_us = [
            selection.after_us,
            selection.until_us,
            *(rows[METER_TOTAL]["time"] - 1),
            *rows[METER_TOTAL]["time"],
        ]
        readings = totalizers.select_totals(snapshot, spans, min(reach_us), max(reach_us))
        measured.append(totalizers.meter_totals(readings, converter, spans, min(reach_us), max(reach_us)))
    measured.append(rates.meter_rates(snapshot, converter, selection.after_us, selection.until_us))
    return stacked([pl.DataFrame(schema=FLOW), *measured]).with_columns(read_at="time")


def _in_batches(
    batches: Iterable[tuple[Convert, pl.DataFrame]], converter: Converter, cuts_us: Ints | None
) -> Iterator[pl.DataFrame]:
    """Yield each batch converted, in order. Batches run in threads, and their errors join the converter's."""

    def converted(batch: tuple[Convert, pl.DataFrame]) -> tuple[pl.DataFrame, Contributions]:
        (convert, rows), own = batch, converter.for_thread()
        flows = convert(rows, own)
        return (
            (flows, own.contributions)
            if cuts_us is None
            else total_tickets(flows, own.contributions, cuts_us)
        )

    for flows, contributions in in_threads(converted, (batch for batch in batches if batch[1].height)):
        yield flows.with_columns(col("error_row") + converter.contributions.absorb(contributions))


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


def _dips_around(snapshot: Snapshot, converter: Converter, start_us: int, end_us: int) -> pl.DataFrame:
    """Return the converted dips in and near the period, and all declared stocks.

    They include each tank's last usable dip before the period or, failing that, its first after.
    """
    low_us, high_us = start_us - _NEARBY_US, end_us + DAY_US
    dips = tank_dips(
        snapshot.records.select(TANK_DIP, "time BETWEEN $low AND $high", low=low_us, high=high_us), converter
    )
    dips = pl.concat([dips, estimates.declared_stocks(snapshot.records.select(DECLARED_STOCK), converter)])
    tables = _tables_in_force(snapshot.site_history, start_us, end_us)
    for wanted, where, edge_us in (
        (col("time").is_between(low_us, start_us), "time < $edge", low_us),
        (col("time") <= high_us, "time > $edge", high_us),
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
    """Return the span whose flows are needed: the period, widened to the dips from which its stocks are rolled."""
    anchors = (
        dips.filter(col("problem").is_null())
        .group_by("instrument", "calibration")
        .agg(before=col("time").filter(col("time") <= start_us).max(), first=col("time").min())
    )
    tables = _tables_in_force(snapshot.site_history, start_us, end_us)
    after_us, until_us = (
        start_us,
        end_us + max(site.settings.dip_window_us for site in snapshot.site_history.epochs),
    )
    for tank, _, before_us, first_us in tables.join(anchors, on=tables.columns, how="left").iter_rows():
        # A tank that was never dipped is rolled forward from nothing, at the beginning.
        anchor_us = next((time for time in (before_us, first_us) if time is not None), MIN_TIME_US)
        if anchor_us < start_us - _NEARBY_US:
            anchor_us = first_movement_us(snapshot, tank, anchor_us) - 1
            after_us = min(after_us, anchor_us)
        else:
            after_us, until_us = min(after_us, anchor_us), max(until_us, anchor_us)
    return after_us, until_us
