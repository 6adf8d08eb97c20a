"""Convert all that was measured in a window: its flows, its ships' gauges, and the dips that bound the flows."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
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
    # By kind, the batches of loads, each with the contributions that its error rows number.
    loads: dict[Kind, list[tuple[pl.DataFrame, Contributions]]]


class WindowRecords:
    """The unconverted records that a window's flows rest on, but for the loads, which are too many to hold."""

    def __init__(self, snapshot: Snapshot, window: Window) -> None:
        self.snapshot, self.window = snapshot, window
        self.selection = select_flows(snapshot, window.after_us, window.until_us)
        self.meters = rates.with_rates_before(totalizers.totalizers(snapshot), snapshot)
        self.rates = rates.summed_rates(snapshot, window.after_us, window.until_us)
        # A totalizer's reading can belong to a movement too, wherever that has its other rows.
        read_us = self.selection.rows[METER_TOTAL]["time"]
        reach_us = [window.after_us, window.until_us, *(read_us - 1), *read_us]
        self.totals_us = min(reach_us), max(reach_us)
        self.totals = (
            totalizers.select_totals(snapshot, self.meters, *self.totals_us) if self.meters.height else None
        )


def measure(
    records: WindowRecords,
    converter: Converter,
    sampled_us: Mapping[str, Sequence[int]],
    total_between_us: Sequence[int],
    earlier: Measured | None = None,
) -> Measured:
    """Return the window's measurements, converted by a fresh copy of the converter.

    `sampled_us` has the tanks to mix, with the times of their samples. With `total_between_us`, loads are added up
    between those times and all others at which the books cut. `earlier` is the result for the same records and other
    densities, whose choice of readings is kept, and so are its loads if no mixture serves them.
    """
    snapshot, window, selection = records.snapshot, records.window, records.selection
    converter, history = converter.for_thread(), snapshot.site_history
    converter.mixed_movements, converter.line_ups = selection.mixed_movements, LineUps(selection.entries)
    converts: dict[Kind, Convert] = {
        WEIGHING: tickets.weighings,
        METER_TICKET: partial(tickets.meter_tickets, totalizers=records.meters),
        DOCUMENT: tickets.documents,
        ADJUSTMENT: partial(estimates.adjustments, snapshot=snapshot),
    }
    # Totalizers and rates come first: they settle which entries of the log are line-ups.
    found = [pl.DataFrame(schema=FLOW)]
    if records.totals is not None:
        found.append(totalizers.meter_totals(records.totals, converter, records.meters, *records.totals_us))
    found.append(rates.meter_rates(records.rates, converter))
    found += (
        convert(selection.rows[kind], converter)
        for kind, convert in converts.items()
        if selection.rows[kind].height
    )
    gauges = pl.DataFrame(schema=SHIP_TANK_GAUGE)
    if selection.rows[SHIP_GAUGE].height:
        converted = ship_gauges(selection.rows[SHIP_GAUGE], converter)
        gauges = ship_parcels.with_weights(converted, history, converter.contributions)

    if earlier:
        readings = earlier.readings.converted_anew(converter)
    else:
        wanted = {*window.anchors, *selection.staged}
        readings = TankReadings(snapshot, converter, window.after_us, window.until_us, wanted)
        if selection.staged:
            readings.convert_now(selection.staged)
    gaugings = spans.staged_gaugings(readings.dips.filter(col("position").is_in(list(selection.staged))))
    if earlier and readings.listed.height == earlier.readings.listed.height:
        bounds, edges = replace(earlier.bounds, dips=readings.dips), earlier.edges
        loads = {
            kind: batches
            for kind, batches in earlier.loads.items()
            if not any(
                converter.would_mix(stacked([pl.DataFrame(schema=FLOW), flows]), False)
                for flows, _ in batches
            )
        }
    else:
        running = _running(stacked(found), gaugings, gauges, converter.line_ups, window)
        changes = converter.tank_products.changes.filter(
            col("since").is_between(window.after_us, window.until_us)
        )
        changes_us = changes.select("tank", "since").rows()
        bounds = choose_bounds(
            readings, history, window.boundaries_us, changes_us, running.filter("to_size"), running
        )
        edges, loads = _edges(snapshot, converter, sampled_us, running, bounds), {}

    cuts_us = None
    if total_between_us:
        changed_us = history.since_us, converter.tank_products.changes["since"]
        read_us = bounds.boundaries_us, bounds.readings.times_us, edges.times_us
        cuts_us = np.unique(np.concatenate([total_between_us, *changed_us, *read_us], dtype=np.int64))
    due = [kind for kind in NUMEROUS if kind not in loads]
    loads |= {kind: [] for kind in due}
    batches = ((kind, batch) for kind in due for batch in selection.loads(snapshot, kind) if batch.height)
    for kind, converted_loads in in_threads(partial(_converted_loads, converts, converter, cuts_us), batches):
        loads[kind].append(converted_loads)
    numbered = [
        flows.with_columns(col("error_row") + converter.contributions.absorb(contributions))
        for kind in NUMEROUS
        for flows, contributions in loads[kind]
    ]
    flows = stacked([*numbered, *found]).with_columns(read_at="time")
    return Measured(converter, flows.select(list(FLOW)), gauges, gaugings, readings, bounds, edges, loads)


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


def _converted_loads(
    converts: Mapping[Kind, Convert],
    converter: Converter,
    cuts_us: Ints | None,
    batch: tuple[Kind, pl.DataFrame],
) -> tuple[Kind, tuple[pl.DataFrame, Contributions]]:
    """Return a batch's kind, and its flows with contributions of their own, so that batches can run in threads."""
    (kind, rows), own = batch, converter.for_thread()
    flows = converts[kind](rows, own)
    return kind, (flows, own.contributions) if cuts_us is None else total_tickets(
        flows, own.contributions, cuts_us
    )
