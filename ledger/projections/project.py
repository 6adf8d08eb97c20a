"""Converts all that a period's balances rest on: the one road from events to quantities.

To project is to work out quantities from the ledger's events. Nothing of the result is stored. The steps are:

    window_around   which days must be read
    measure         each reading to a mass
    book            which figure counts, cut into days, and what no instrument measured
    Mixing          what that did to the density and water of each tank

Where a tank turns out to hold a mixture, the readings are measured and booked once more, with its values.
"""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import polars as pl

from ledger.book import Snapshot
from ledger.frames import stacked
from ledger.projections.conversion.converter import Converter
from ledger.projections.measuring import Measured, WindowRecords, measure
from ledger.projections.mixing.lookback import Mixing
from ledger.projections.movements import booked_figure, ship_parcels, spans, tank_figures
from ledger.projections.movements.sizing import size_movements
from ledger.projections.projection import Projection
from ledger.projections.quantities import Booked, Quantities
from ledger.projections.window import window_around

col = pl.col

__all__ = ["Projection", "Quantities", "project", "project_days_of", "projection_of"]


def project(
    snapshot: Snapshot, start_us: int, end_us: int, total_between_us: Sequence[int] = ()
) -> Quantities:
    """Return the quantities on which balances for (start_us, end_us] rest, as the snapshot knows them.

    With `total_between_us`, tickets are added up as they are converted (see `ticket_totals`), and only the dips that
    the books use are converted. That saves time and memory. The result then serves only totals between those times.
    """
    return projection_of(snapshot, start_us, end_us, total_between_us).within(start_us, end_us)


def projection_of(
    snapshot: Snapshot, start_us: int, end_us: int, total_between_us: Sequence[int] = ()
) -> Projection:
    """Return what `project` works out, in a form that can give the quantities of any of the span's days."""
    converter = Converter(snapshot)
    window = window_around(snapshot, converter, start_us, end_us, whole_entries=not total_between_us)
    mixing = Mixing(snapshot, converter, window)
    sampled_us = mixing.sample_times_us()

    def booked_earlier(after_us: int, until_us: int) -> Booked:
        days = window_around(snapshot, converter, after_us, until_us)
        return _book(measure(WindowRecords(snapshot, days), converter, sampled_us, days.boundaries_us))

    if mixing.tanks:
        # Mixing needs every day of the window to be right, not only the period's.
        window = window_around(snapshot, converter, window.after_us, window.until_us).including(window)
    # What the tanks held at first rests on earlier days alone, so those are read on a second core.
    with ThreadPoolExecutor(1) as pool:
        opening = pool.submit(mixing.opening, booked_earlier)
        records = WindowRecords(snapshot, window)
        measured = measure(records, converter, sampled_us, total_between_us)
        booked = _book(measured) if mixing.tanks else None
    mixtures = mixing.mixtures(opening.result(), booked) if booked else {}
    del booked
    converter.mixed_values = measured.converter.mixed_values = {
        name: each.values for name, each in mixtures.items()
    }
    if converter.would_mix(measured.flows, False) or converter.would_mix(measured.readings.dips, True):
        measured = measure(records, converter, sampled_us, total_between_us, measured)
    if not total_between_us:
        measured.readings.convert_between(start_us, end_us)
    for each in mixtures.values():
        each.add_errors(measured.flows, False, measured.converter.contributions)
        each.add_errors(measured.readings.dips, True, measured.converter.contributions)
    return Projection(_book(measured), measured.converter, mixtures, start_us, end_us)


def project_days_of(snapshot: Snapshot, first_us: int, last_us: int) -> Quantities:
    """Return the quantities of the accounting days that hold two times, and of those between."""
    calendar = snapshot.site_history.calendar
    return project(
        snapshot, calendar.start_us(calendar.day_of(first_us)), calendar.end_us(calendar.day_of(last_us))
    )


def _book(measured: Measured) -> Booked:
    """Return the flows with one figure booked for each movement, cut into parts, and those sized."""
    converter, flows, gauges = measured.converter, measured.flows, measured.ship_gauges
    # From here on, every figure is a sum of those that were measured, or a guess.
    errors, line_ups = converter.contributions.errors(), converter.line_ups
    if gauges.height:
        carried, errors = ship_parcels.parcels(gauges, errors)
        flows = stacked([flows, carried])
    entries = line_ups.entries.filter(col("meter").is_null())
    flows = booked_figure.with_points(flows)
    flows = spans.with_running_times(flows, measured.gaugings, entries, spans.ship_spans(gauges))
    stand_ins = pl.DataFrame(schema=tank_figures.STAND_IN)
    if measured.gaugings.height or line_ups.entries.height:
        stand_ins, errors = tank_figures.stand_ins(
            flows, measured.gaugings, line_ups, measured.readings.dips, converter.tank_products, errors
        )
    flows = stacked([flows, stand_ins]).with_columns(flow=pl.int_range(pl.len()))
    sized = size_movements(flows, line_ups, measured.bounds, converter.history, errors)
    return Booked(
        sized.flows,
        sized.cut_parts,
        sized.order,
        gauges,
        measured.readings,
        measured.bounds,
        measured.edges,
        sized.errors,
    )
