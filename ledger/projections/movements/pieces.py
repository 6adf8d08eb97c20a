"""Cut the spans of flows at each day's end and at their tanks' readings, and make a network of the pieces."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import polars as pl

from ledger.frames import floats, ints, spread
from ledger.metrology.arrays import Ints
from ledger.projections.movements.bounds import Bounds
from ledger.projections.movements.guesses import BATCH_VARIATION, Guesses
from ledger.projections.movements.network import Figure, Interval, Part, RateVariation, Total
from ledger.projections.movements.rises import net_rises
from ledger.projections.movements.split_by_time import RATE_VARIATION_SHARES
from ledger.projections.schemas import AMOUNTS
from ledger.uncertainty.contributions import Errors

col = pl.col


def cut_spans(spans: pl.DataFrame, bounds: Bounds) -> pl.DataFrame:
    """Return the pieces of the spans, in order. Each covers (opens, closes], and its flow runs in (start, time].

    A piece that lies outside the span's stated times has no `running` time, and `start` and `time` are its own ends.
    """
    earliest_us, latest_us = ints(spans, "earliest"), ints(spans, "latest")
    boundaries_us, readings = bounds.boundaries_us, bounds.readings
    span, cut = spread(
        np.searchsorted(boundaries_us, earliest_us, "right"), np.searchsorted(boundaries_us, latest_us)
    )
    cuts = [(np.arange(spans.height), latest_us), (span, boundaries_us[cut])]
    for end in ("from", "to"):
        span, cut = readings.between(spans[end], earliest_us, latest_us)
        cuts.append((span, readings.times_us[cut]))
    span, closes_us = map(np.concatenate, zip(*cuts, strict=True))
    ends = pl.DataFrame({"span": span, "closes": closes_us}).unique().sort("span", "closes")
    pieces = spans[ends["span"]].hstack(ends)
    follows = col("span") == col("span").shift()
    pieces = pieces.with_columns(opens=pl.when(follows).then(col("closes").shift()).otherwise("earliest"))
    pieces = pieces.with_columns(col("start", "time").clip("opens", "closes"))
    pieces = pieces.with_columns(running=col("time") - col("start")).filter(col("opens") < col("closes"))
    return pieces.with_columns(
        start=pl.when(col("running") > 0).then("start").otherwise("opens"),
        time=pl.when(col("running") > 0).then("time").otherwise("closes"),
    )


def network(
    pieces: pl.DataFrame, flows: pl.DataFrame, whole: pl.DataFrame, bounds: Bounds, errors: Errors
) -> tuple[list[Part], Guesses, Errors]:
    """Return a part for each piece, the guesses that go with them, and the errors extended by a row for each interval.

    `pieces` also have `is_measured` and `gauged_at`. `whole` are the booked flows that are not cut.
    """
    closes_us, readings = ints(pieces, "closes"), bounds.readings
    closing = {}
    for end in ("from", "to"):
        places = readings.number_of(pieces[end])
        found = readings.search(places, closes_us, "left")
        closing[end] = np.where(readings.is_of(found, places) & readings.is_of(found - 1, places), found, -1)
    intervals, errors = _intervals(
        np.setdiff1d(np.concatenate([*closing.values()]), [-1]), whole, bounds, errors
    )
    pieces = pieces.with_columns(
        day=pl.Series(np.searchsorted(bounds.boundaries_us, closes_us)),
        source=pl.Series(closing["from"]),
        destination=pl.Series(closing["to"]),
        rolls=pl.Series(
            bounds.rolls_stock(pieces["from"], closes_us) | bounds.rolls_stock(pieces["to"], closes_us)
        ),
    ).sort("flow", "day", "start", maintain_order=True)

    parts = []
    measured = defaultdict(list)
    columns = (
        "flow",
        "entry",
        "from",
        "to",
        "start",
        "time",
        "running",
        "day",
        "source",
        "destination",
        "rolls",
    )
    for row in pieces.select(*columns, "gauged_at", "is_measured").iter_rows():
        flow, entry, source, destination, start_us, end_us, running_us, day, left, reached, rolls = row[:-2]
        ends, (gauged_at, is_measured) = (intervals.get(left), intervals.get(reached)), row[-2:]
        part = Part(flow, entry, (source, destination), start_us, end_us, running_us, day, *ends, rolls)
        part.gauged_at = gauged_at
        for interval, inward in zip(ends, (-1, 1), strict=True):
            if interval:
                interval.parts.append((part, inward))
        parts.append(part)
        if is_measured:
            measured[flow].append(part)
    for interval in intervals.values():
        interval.parts.sort(key=lambda member: (member[0].start_us, member[0].entry or 0))

    guesses = Guesses(errors.count)
    rows = flows[list(measured)]
    for figure, variation, is_totalizer, of_flow in zip(
        _figures(rows, errors),
        _variations(rows, errors, guesses),
        rows["is_totalizer"],
        measured.values(),
        strict=True,
    ):
        _join(Total(figure, variation, is_totalizer, of_flow))
    return parts, guesses, errors


def _figures(rows: pl.DataFrame, errors: Errors) -> list[Figure]:
    """Return each row's amounts and error row as a figure."""
    amounts = zip(*(floats(rows, name).tolist() for name in AMOUNTS), strict=True)
    variances_kg2 = (errors.of(ints(rows, "error_row")).u_kg ** 2).tolist()
    listed = zip(amounts, rows["error_row"], variances_kg2, strict=True)
    return [Figure(each, {error_row: 1.0}, variance_kg2) for each, error_row, variance_kg2 in listed]


def _variations(flows: pl.DataFrame, errors: Errors, guesses: Guesses) -> list[RateVariation]:
    """Return how far each flow's rate may stray: as its meter's settings say, or else as a batch's does."""
    stated_kg = errors.of(ints(flows, "rate_variation")).u_kg / RATE_VARIATION_SHARES[0]
    device = pl.concat_str("method", pl.lit(":"), col("instrument").fill_null(""))
    listed = flows.select("rate_variation", device, "position", "mass_g", pl.Series(stated_kg))
    return [
        guesses.rate_variation(name, event, BATCH_VARIATION * abs(mass_g) / 1e3)
        if first_row is None
        else RateVariation(first_row, size_kg)
        for first_row, name, event, mass_g, size_kg in listed.iter_rows()
    ]


def _join(total: Total) -> None:
    """Give the total's parts their fractions of it, and choose its main part."""
    whole_us, elapsed_us = sum(part.running_us for part in total.parts), 0
    for part in total.parts:
        part.total, part.opens = total, elapsed_us / whole_us
        elapsed_us += part.running_us
        part.closes = elapsed_us / whole_us
    running: Sequence[Part] = [part for part in total.parts if part.running_us]
    # What no entry routes has no tank to size it, so it takes what is left.
    total.main = max(
        running, key=lambda part: (part.day, None in part.route, not part.rolls_stock, part.running_us)
    )
    for part in total.parts:
        part.is_cut = part.day < total.main.day


def _intervals(
    closing: Ints, whole: pl.DataFrame, bounds: Bounds, errors: Errors
) -> tuple[dict[int, Interval], Errors]:
    """Return the intervals that end at these rows of `bounds.readings`, and the errors extended by a row for each."""
    readings = bounds.readings
    began_us, ended_us = readings.times_us[closing - 1], readings.times_us[closing]
    spans = readings.rows[closing].select(
        "place",
        "is_unit",
        began=pl.Series(began_us),
        ended="time",
        movement=pl.lit(None, pl.String),
        within_day=pl.Series(bounds.is_within_day(began_us, ended_us)),
    )
    rises, weights = net_rises(spans, bounds.dips, whole, errors.count)
    rises = rises.with_columns(error_row=pl.int_range(pl.len()) + errors.count)
    errors = errors.extended(weights)
    listed = rises.select(
        "place", "began", "ended", "is_unit", "within_day", "began_position", "ended_position", "problem"
    )
    intervals = {
        number: Interval(
            place, opens_us, closes_us, is_unit, within_day, (first, last), None if problem else figure
        )
        for number, figure, (place, opens_us, closes_us, is_unit, within_day, first, last, problem) in zip(
            closing.tolist(), _figures(rises, errors), listed.iter_rows(), strict=True
        )
    }
    return intervals, errors
