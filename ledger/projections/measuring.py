"""Convert all that was measured in a window: its flows, its ships' gauges, and the dips that bound the flows."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from ledger.book import Snapshot
from ledger.events.measurements import (
    ADJUSTMENT,
    DOCUMENT,
    METER_TICKET,
    METER_TOTAL,
    SHIP_GAUGE,
    WEIGHING,
    Kind,
)
from ledger.events.times import HOUR_US
from ledger.frames import among, stacked
from ledger.metrology.arrays import Ints
from ledger.projections.conversion.converter import Converter
from ledger.projections.movements import ship_parcels, spans
from ledger.projections.movements.bounds import Bounds, choose_bounds
from ledger.projections.movements.line_ups import LineUps
from ledger.projections.movements.place_times import PlaceTimes, at_both_ends
from ledger.projections.readings import estimates, rates, tickets, totalizers
from ledger.projections.readings.ship_gauges import ship_gauges
from ledger.projections.readings.tank_readings import TankReadings
from ledger.projections.schemas import FLOW, SHIP_TANK_GAUGE, BookingRole
from ledger.projections.selection import (
    LONGEST_LOAD_US,
    NUMEROUS,
    Selection,
    began_sql,
    is_load,
    select_flows,
)
from ledger.projections.site_columns import with_meter
from ledger.projections.ticket_totals import total_tickets
from ledger.projections.window import Window
from ledger.threads import in_threads
from ledger.uncertainty.contributions import Contributions

col = pl.col

Convert = Callable[[pl.DataFrame, Converter], pl.DataFrame]
_TIMES = ("earliest", "start", "time", "latest")


@dataclass(frozen=True)
class Measured:
    """A window's converted measurements. Their errors are in `converter.contributions`.

    `gaugings` are the pairs of dips taken for movements. `edges` are as in `Booked`.
    """

    converter: Converter
    flows: pl.DataFrame
    ship_gauges: pl.DataFrame
    gaugings: pl.DataFrame
    readings: TankReadings
    bounds: Bounds
    edges: PlaceTimes


def measure(
    snapshot: Snapshot,
    converter: Converter,
    window: Window,
    sampled_us: Mapping[str, Sequence[int]],
    total_between_us: Sequence[int],
) -> Measured:
    """Return the window's measurements, converted by a fresh copy of the converter.

    `sampled_us` has the tanks to mix, with the times of their samples. With `total_between_us`, loads are added up
    between those times and all others at which the books cut.
    """
    converter, history = converter.for_thread(), snapshot.site_history
    selection = select_flows(snapshot, window.after_us, window.until_us)
    converter.mixed_movements, converter.line_ups = selection.mixed_movements, LineUps(selection.entries)
    meters = rates.with_rates_before(totalizers.totalizers(snapshot), snapshot)
    converts: dict[Kind, Convert] = {
        WEIGHING: tickets.weighings,
        METER_TICKET: partial(tickets.meter_tickets, totalizers=meters),
        DOCUMENT: tickets.documents,
        ADJUSTMENT: partial(estimates.adjustments, snapshot=snapshot),
    }
    # Totalizers and rates come first: they settle which entries of the log are line-ups.
    found = [pl.DataFrame(schema=FLOW), *_meter_totals(snapshot, converter, selection, meters)]
    found.append(rates.meter_rates(snapshot, converter, window.after_us, window.until_us))
    found += (
        convert(selection.rows[kind], converter)
        for kind, convert in converts.items()
        if selection.rows[kind].height
    )
    gauges = pl.DataFrame(schema=SHIP_TANK_GAUGE)
    if selection.rows[SHIP_GAUGE].height:
        converted = ship_gauges(selection.rows[SHIP_GAUGE], converter)
        gauges = ship_parcels.with_weights(converted, history, converter.contributions)

    readings = TankReadings(
        snapshot, converter, window.after_us, window.until_us, window.anchors | selection.staged
    )
    if selection.staged:
        readings.convert_pending()
    gaugings = spans.staged_gaugings(readings.dips.filter(col("position").is_in(list(selection.staged))))
    running = _running(stacked(found), gaugings, gauges, converter.line_ups, window)
    changes = converter.tank_products.changes.filter(
        col("since").is_between(window.after_us, window.until_us)
    )
    changes_us = changes.select("tank", "since").rows()
    bounds = choose_bounds(
        readings, history, window.boundaries_us, changes_us, running.filter("to_size"), running
    )
    edges = _edges(snapshot, converter, sampled_us, running, bounds)

    cuts_us = None
    if total_between_us:
        changed_us = history.since_us, converter.tank_products.changes["since"]
        read_us = bounds.boundaries_us, bounds.readings.times_us, edges.times_us
        cuts_us = np.unique(np.concatenate([total_between_us, *changed_us, *read_us], dtype=np.int64))
    batches = ((converts[kind], batch) for kind in NUMEROUS for batch in selection.loads(snapshot, kind))
    flows = stacked([*_in_batches(batches, converter, cuts_us), *found]).with_columns(read_at="time")
    return Measured(converter, flows.select(list(FLOW)), gauges, gaugings, readings, bounds, edges)


def _meter_totals(
    snapshot: Snapshot, converter: Converter, selection: Selection, meters: pl.DataFrame
) -> Iterator[pl.DataFrame]:
    """Yield the flows that totalizers give, if the site has any."""
    if meters.height:
        # A totalizer's reading can belong to a movement too, wherever that has its other rows.
        read_us = selection.rows[METER_TOTAL]["time"]
        reach_us = [selection.after_us, selection.until_us, *(read_us - 1), *read_us]
        readings = totalizers.select_totals(snapshot, meters, min(reach_us), max(reach_us))
        yield totalizers.meter_totals(readings, converter, meters, min(reach_us), max(reach_us))


def _running(
    flows: pl.DataFrame, gaugings: pl.DataFrame, gauges: pl.DataFrame, line_ups: LineUps, window: Window
) -> pl.DataFrame:
    """Return the spans, within the window, of all that may run for longer than a load.

    They are `to_size` where no instrument gives the figure of each day and route.
    """
    boundaries_us = pl.Series(window.boundaries_us)
    crosses = pl.lit(boundaries_us).search_sorted(col("start"), "right") < pl.lit(
        boundaries_us
    ).search_sorted(col("time"), "left")
    is_long = (col("time") - col("start") > LONGEST_LOAD_US) | totalizers.is_totalizer()
    timed = flows.filter(
        is_long, col("mass_g") != 0, col("booking_role") == BookingRole.CANDIDATE
    ).with_columns(flow=pl.int_range(pl.len()), tolerance=pl.lit(0, pl.Int64), entry=pl.lit(None, pl.Int64))
    measured = spans.measured_spans(timed, line_ups)
    logged = spans.entry_spans(line_ups.entries.filter(col("meter").is_null()))
    gauged = gaugings.drop_nulls("began").with_columns(
        earliest="began", start="began", time="until", latest="until"
    )
    shipped = spans.ship_spans(gauges).with_columns(
        earliest="began", start="began", time="ended", latest="ended"
    )
    parts = (
        (measured, crosses | col("flow").is_duplicated()),
        (logged, pl.lit(True)),
        (gauged, pl.lit(True)),
        (shipped, crosses),
    )
    running = pl.concat(
        part.with_columns(to_size=sized).select("from", "to", *_TIMES, "to_size") for part, sized in parts
    )
    running = running.with_columns(col(_TIMES).clip(window.after_us, window.until_us))
    return running.filter(col("earliest") < col("latest"))


def _edges(
    snapshot: Snapshot,
    converter: Converter,
    sampled_us: Mapping[str, Sequence[int]],
    running: pl.DataFrame,
    bounds: Bounds,
) -> PlaceTimes:
    """Return the times at which the flows or the contents of each tank to mix may change.

    They are known before the loads are converted, so that those can be added up between them. Of the loads that
    enter a tank in one hour, only the first and the last make an edge.
    """
    schema = {"place": pl.String, "time": pl.Int64}
    if not sampled_us:
        return PlaceTimes(pl.DataFrame(schema=schema))
    after_us, until_us = bounds.boundaries_us[[0, -1]].tolist()
    tanks = pl.DataFrame({"place": list(sampled_us)})
    # What leaves at the very time of a sample takes that sample's value.
    sampled = [
        (tank, at_us - before)
        for tank, times_us in sampled_us.items()
        for at_us in times_us
        if after_us < at_us <= until_us
        for before in (0, 1)
    ]
    timed = [running.select("from", "to", "start", "time")]
    for kind in filter(snapshot.records.has, NUMEROUS):
        meter = "meter" if kind is METER_TICKET else "NULL::VARCHAR AS meter"
        hours = snapshot.records.query(
            f'SELECT "from", "to", product, {meter},'
            f" min(least({began_sql(kind)}, time - 1)) AS start, max(time) AS time"
            f' FROM {kind.name} WHERE {is_load(kind)} AND ("to" IS NULL OR "to" IN (FROM tanks))'
            f" GROUP BY 1, 2, 3, 4, time // {HOUR_US}",
            after=after_us,
            until=until_us,
            tanks=tanks,
        )
        if hours.height:
            hours = with_meter(converter.line_ups.route(hours, only_blanks=True), snapshot.site_history)
            timed.append(hours.filter(among("to", sampled_us)).select(timed[0].columns))
    ends = at_both_ends(pl.concat(timed), "start", "time")
    edges = pl.concat(
        [
            pl.DataFrame(sampled, schema=schema, orient="row"),
            ends.select("place", "time"),
            ends.select("place", time="start"),
            bounds.readings.rows.select("place", "time"),
            tanks.join(pl.DataFrame({"time": bounds.boundaries_us}), how="cross"),
        ]
    )
    return PlaceTimes(edges.filter(among("place", sampled_us)).unique())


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
