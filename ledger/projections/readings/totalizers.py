"""Totalizers: meter registers that count on and on. A reading books the difference from the reading before it.

The time between two readings is an interval. Time that no interval covers is a gap, which is a flow of kind `GAP`.
"""

from typing import NamedTuple, TypedDict, cast

import numpy as np
import polars as pl

from ledger.book import Snapshot
from ledger.events.measurements import METER_RATE, METER_TICKET, METER_TOTAL
from ledger.events.times import DAY_US, HOUR_US, MAX_TIME_US, MIN_TIME_US
from ledger.frames import among, floats, ints
from ledger.projections.conversion.converter import Converter
from ledger.projections.movements.split_by_time import add_rate_variation
from ledger.projections.readings import meters
from ledger.projections.readings.passing_values import MOST_IN_A_ROW, passing_values
from ledger.projections.schemas import AMOUNTS, BookingRole, ProblemCode
from ledger.projections.site_columns import with_meter
from ledger.site.equipment import BASIS_MEASURED
from ledger.site.history import SiteHistory
from ledger.uncertainty.sources import Source

col = pl.col

GAP = "gap"
# Readings are first looked for within this time of a span.
_MARGIN_US = 4 * DAY_US
_TICKETS_OUTSIDE = """
    SELECT meter, bool_or(coalesce(time <= first_total, true)) AS ticketed_before,
        min(time) FILTER (time > last_total) AS ticketed_after
    FROM meter_ticket JOIN either USING (meter) GROUP BY meter
"""


# A converted interval between two readings, as far as the gaps beside it need it.
_Interval = TypedDict(
    "_Interval",
    {"position": int, "kg_per_us": float | None, "from": str | None, "to": str | None, "product": str | None},
)


class _Gap(NamedTuple):
    """Time outside a meter's record. `beside` is the nearest interval, and `problem` reads on from the meter's id."""

    start_us: int
    end_us: int
    beside: _Interval | None
    problem: str | None = None
    problem_code: ProblemCode | None = None


_UNMETERED = _Gap(
    MIN_TIME_US, MAX_TIME_US, None, "books nothing, so its flow is unknown", ProblemCode.UNMETERED
)


def is_totalizer() -> pl.Expr:
    """Return an expression that is true for the flows of a meter that never stops counting."""
    return among("kind", (METER_TOTAL.name, METER_RATE.name))


def totalizers(snapshot: Snapshot) -> pl.DataFrame:
    """Return a row for each meter that has or should have a totalizer, with its `first_total` and `last_total`.

    Both are times, and null if it was never read. Where the site leaves `unsettled` which to book, tickets serve
    outside those: `ticketed_before` says whether there are any before, and `ticketed_after` is the time of the
    first one after.
    """
    records = snapshot.records
    schema = {"meter": pl.String, "first_total": pl.Int64, "last_total": pl.Int64}
    spans = pl.DataFrame(schema=schema)
    if records.has(METER_TOTAL):
        spans = records.query("SELECT meter, min(time), max(time) FROM meter_total GROUP BY meter")
        spans.columns = list(schema)
    expected = {
        name
        for site in snapshot.site_history.epochs
        for name, meter in site.meters.items()
        if meter.books in ("totals", "nothing") or meter.rollover
    }
    silent = pl.DataFrame({"meter": sorted(expected - set(spans["meter"]))}, schema={"meter": pl.String})
    spans = pl.concat([spans, silent], how="diagonal").sort("meter")
    tickets = pl.DataFrame(
        schema={"meter": pl.String, "ticketed_before": pl.Boolean, "ticketed_after": pl.Int64}
    )
    unsettled = {
        name
        for site in snapshot.site_history.epochs
        for name, meter in site.meters.items()
        if not meter.books
    }
    if (either := spans.filter(among("meter", unsettled))).height and records.has(METER_TICKET):
        tickets = records.query(_TICKETS_OUTSIDE, either=either)
    spans = spans.with_columns(unsettled=among("meter", unsettled))
    return spans.join(tickets, on="meter", how="left", maintain_order="left")


def select_totals(snapshot: Snapshot, spans: pl.DataFrame, after_us: int, until_us: int) -> pl.DataFrame:
    """Return the readings in a span, and enough on either side to tell a passing value from a lasting one.

    `spans` is what `totalizers` returns.
    """
    low_us, high_us = after_us - _MARGIN_US, until_us + _MARGIN_US
    near = snapshot.records.select(METER_TOTAL, "time BETWEEN $low AND $high", low=low_us, high=high_us)
    parts = [near]
    for beside, more_exist, where, edge_us in (
        (col("time") <= after_us, col("first_total") < low_us, "time < $edge", low_us),
        (col("time") >= until_us, col("last_total") > high_us, "time > $edge", high_us),
    ):
        enough = (
            near.filter(beside)
            .group_by("meter")
            .agg(col("total").n_unique())
            .filter(col("total") >= MOST_IN_A_ROW + 2)
        )
        lacking = spans.filter(more_exist).join(enough, on="meter", how="anti").select("meter")
        if lacking.height:
            where += " AND meter IN (FROM lacking)"
            parts.append(snapshot.records.select(METER_TOTAL, where, edge=edge_us, lacking=lacking))
    return pl.concat(parts).sort("time", "meter", "total", "series", descending=[False, False, True, False])


def _differences(rows: pl.DataFrame) -> pl.DataFrame:
    """Return the readings with `counts` since the one before, that one's time and position, and any `problem`."""
    leaves_at = col("reset_to").fill_null(col("total"))
    rows = rows.with_columns(fell_from=leaves_at.shift().over("meter"))
    rows = rows.with_columns(run=col("total").ne_missing(col("fell_from")).cum_sum().over("meter"))
    runs = rows.group_by("meter", "run", maintain_order=True).agg(
        col("total", "time", "rollover").first(),
        leaves_at=leaves_at.last(),
        until=col("time").last(),
        reset=col("reset_to").is_not_null().any(),
        series=col("series").fill_null("").first(),
    )
    runs = runs.select("meter", "run", suspect=passing_values(runs))
    rows = rows.join(runs, on=["meter", "run"], how="left", maintain_order="left")

    def before(value: pl.Expr) -> pl.Expr:
        return pl.when(~col("suspect")).then(value).forward_fill().shift().over("meter")

    rows = rows.with_columns(
        start=before(col("time")),
        earlier=before(col("position")),
        rise=col("total") - before(leaves_at),
        restarted=col("series").fill_null("") != before(col("series").fill_null("")),
    )
    most = col("max_per_hour") * (col("time") - col("start")) / HOUR_US
    no_interval = col("start").is_null() | col("suspect") | (col("restarted") & (col("start") == col("time")))
    rows = rows.with_columns(
        counts=pl.when(no_interval).then(0.0).otherwise(meters.counts_passed(col("rise"), col("start"))),
        start=pl.when(no_interval)
        .then(col("time") - 1)
        .otherwise(pl.min_horizontal("start", col("time") - 1)),
        is_interval=~no_interval,
    )
    fell = pl.format(
        "the register fell by {}, which is no rollover; if it was reset, record that with reset_to",
        (-col("rise")).round(6),
    )
    too_fast = pl.format("the register rose by {}, more than the meter can pass", col("counts").round(6))
    return rows.with_columns(
        problem=pl.when(col("counts").is_null()).then(fell).when(col("counts") > most).then(too_fast)
    )


def meter_totals(
    rows: pl.DataFrame, converter: Converter, spans: pl.DataFrame, after_us: int, until_us: int
) -> pl.DataFrame:
    """Return as flows the intervals that overlap a span, then the gaps before and after each meter's record."""
    rows = _differences(with_meter(rows, converter.history))
    # The intervals at either end of a meter's record say how much may have flowed just beyond it.
    measured = pl.when("is_interval").then("time")
    outermost = (col("time") == measured.min().over("meter")) | (col("time") == measured.max().over("meter"))
    rows = rows.filter(((col("time") > after_us) & (col("start") < until_us)) | outermost).with_columns(
        read=col("counts") * col("per_count"),
        basis=col("measures").replace_strict(BASIS_MEASURED, return_dtype=pl.String),
    )
    converter.line_ups.adopt(rows)
    rows = converter.line_ups.route(rows)
    per_hour = col("counts") * HOUR_US / (col("time") - col("start"))
    converted = meters.convert_metered(METER_TOTAL, rows, converter, per_hour)
    # An absolute error belongs to a reading, so it enters two intervals with opposite signs.
    is_interval = rows["is_interval"].to_numpy()
    absolute = {unit: kg * is_interval for unit, kg in converted.per_absolute_reading().items()}
    converted.add_uncertainty("reading", {**meters.relative_sensitivities(converted), **absolute})
    converted.add_uncertainty(
        "reading", {unit: -kg for unit, kg in absolute.items()}, events=ints(rows, "earlier")
    )

    rate_variation = add_rate_variation(
        converted, converted.mass_kg * floats(rows, "flow_variation_pct") / 100
    )
    only_compared = col("checks").is_not_null() | col("books").is_in(["tickets", "rates", "nothing"])
    intervals = converted.flows(
        "suspect",
        "is_interval",
        rate_variation=pl.lit(pl.Series(rate_variation)),
        method=pl.lit("meter"),
        booking_role=pl.when(only_compared)
        .then(BookingRole.COMPARED.literal)
        .otherwise(BookingRole.CANDIDATE.literal),
    )
    return pl.concat([intervals.drop("is_interval"), _gaps(intervals, converter, spans)], how="diagonal")


def _gaps_around(
    first_us: int | None, last_us: int, first: _Interval | None, last: _Interval | None, history: SiteHistory
) -> list[_Gap]:
    """Return the two gaps before a meter's first reading, then the two after its last; or one, if it has none.

    On each side, the gap next to the record lasts for `dip_window` and has no problem. `first` and `last` are the
    meter's outermost intervals.
    """
    if first_us is None:
        return [
            _Gap(MIN_TIME_US, MAX_TIME_US, None, "has no reading of its totalizer", ProblemCode.NEVER_READ)
        ]
    clock = history.calendar.wall_clock
    early_us = first_us - history.at(first_us).settings.dip_window_us * bool(first)
    late_us = last_us + history.at(last_us).settings.dip_window_us * bool(last)
    return [
        _Gap(
            MIN_TIME_US, early_us, first, f"has no reading before {clock(first_us)}", ProblemCode.NOT_YET_READ
        ),
        _Gap(early_us, first_us, first),
        _Gap(last_us, late_us, last),
        _Gap(
            late_us, MAX_TIME_US, last, f"has no reading after {clock(last_us)}", ProblemCode.NO_LONGER_READ
        ),
    ]


def _gaps(intervals: pl.DataFrame, converter: Converter, spans: pl.DataFrame) -> pl.DataFrame:
    """Return the gaps in each meter's record as flows, because unknown flow is not zero flow.

    A gauger's round takes time, so within `dip_window` of the record's ends the books stay checked: nothing is
    booked, and the neighbouring interval's rate becomes an uncertainty. Beyond that, balances are unchecked.
    """
    history, rows = converter.history, []
    ends = intervals.filter("is_interval").with_columns(
        kg_per_us=col("mass_g") / 1e3 / (col("time") - col("start"))
    )
    first, last = (
        {row["instrument"]: cast(_Interval, row) for row in ends.unique("instrument", keep=keep).to_dicts()}
        for keep in ("first", "last")
    )
    bounds_us = [*history.since_us, MAX_TIME_US]
    for name, first_us, last_us, _, ticketed_before, ticketed_after in spans.iter_rows():
        around = _gaps_around(first_us, last_us, first.get(name), last.get(name), history)
        unticketed = [*(() if ticketed_before else around[:2]), *(() if ticketed_after else around[2:])]
        by_books: dict[str | None, list[_Gap]] = {"nothing": [_UNMETERED], "totals": around, None: unticketed}
        for epoch, site in enumerate(history.epochs):
            if not (meter := site.meters.get(name)) or meter.checks:
                continue
            for start_us, end_us, beside, problem, code in by_books.get(meter.books, ()):
                start_us, end_us = max(start_us, bounds_us[epoch]), min(end_us, bounds_us[epoch + 1])
                if start_us >= end_us:
                    continue
                error_row = converter.contributions.new_rows(1)
                if beside and not problem:
                    source = Source(f"meter:{name}", "flow beyond its readings", "random", str(start_us))
                    kg = np.array([(beside["kg_per_us"] or 0.0) * (end_us - start_us)])
                    converter.contributions.add(source, error_row, kg, np.array([beside["position"]]))
                seen = (beside["from"], beside["to"], beside["product"]) if beside else (None, None, None)
                route = (usual or other for usual, other in zip(site.route(name), seen, strict=True))
                amounts = [None if problem else 0] * len(AMOUNTS)
                rows.append(
                    (
                        int(error_row[0]),
                        name,
                        start_us,
                        end_us,
                        *route,
                        *amounts,
                        problem,
                        code and code.value,
                    )
                )
    columns = ("error_row", "instrument", "start", "time", "from", "to", "product", *AMOUNTS)
    schema = {name: intervals.schema[name] for name in (*columns, "problem", "problem_code")}
    return pl.DataFrame(rows, schema=schema, orient="row").with_columns(
        kind=pl.lit(GAP), ref="instrument", method=pl.lit("meter"), booking_role=BookingRole.CANDIDATE.literal
    )
