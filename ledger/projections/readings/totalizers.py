"""Totalizers. A reading books the difference from the reading before it."""

from typing import Any

import numpy as np
import polars as pl

from ledger.book import Snapshot
from ledger.events.measurements import METER_TICKET, METER_TOTAL
from ledger.events.times import DAY_US, HOUR_US, MAX_TIME_US, MIN_TIME_US
from ledger.frames import among, floats, ints
from ledger.projections.conversion.converter import Converter
from ledger.projections.movements.split_by_time import add_wander
from ledger.projections.readings import meters
from ledger.projections.schemas import AMOUNTS, BookingRole
from ledger.projections.site_columns import with_meter
from ledger.site.history import SiteHistory
from ledger.uncertainty.contributions import Source

col = pl.col

# Outside a meter's record: start, end, the neighbouring interval, and any problem.
_Stretch = tuple[int, int, dict[str, Any], str]

GAP, UNMETERED = "gap", "books nothing, so its flow is unknown"
NOT_YET_READ = "has no reading before"
_MARGIN_US = 4 * DAY_US
_TICKETS_OUTSIDE = """
    SELECT meter, bool_or(coalesce(time <= first_total, true)) AS ticketed_before,
        min(time) FILTER (time > last_total) AS ticketed_after
    FROM meter_ticket JOIN either USING (meter) GROUP BY meter
"""


def totalizers(snapshot: Snapshot) -> pl.DataFrame:
    """For each meter with a totalizer: its first and last reading.

    Where the site leaves `unsettled` which to book, tickets serve outside those: `ticketed_before` says whether there
    are any before, and `ticketed_after` is the time of the first one after.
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
    """The readings in a span, and enough on either side to tell a passing fall from a lasting one."""
    low_us, high_us = after_us - _MARGIN_US, until_us + _MARGIN_US
    near = snapshot.records.select(METER_TOTAL, "time BETWEEN $low AND $high", low=low_us, high=high_us)
    parts = [near]
    for beside, more_exist, where, edge_us in (
        (col("time") <= after_us, col("first_total") < low_us, "time < $edge", low_us),
        (col("time") >= until_us, col("last_total") > high_us, "time > $edge", high_us),
    ):
        enough = near.filter(beside).group_by("meter").agg(col("total").n_unique()).filter(col("total") >= 3)
        lacking = spans.filter(more_exist).join(enough, on="meter", how="anti").select("meter")
        if lacking.height:
            where += " AND meter IN (FROM lacking)"
            parts.append(snapshot.records.select(METER_TOTAL, where, edge=edge_us, lacking=lacking))
    return pl.concat(parts).sort("time", "meter", "total", "series", descending=[False, False, True, False])


def _differences(rows: pl.DataFrame) -> pl.DataFrame:
    """Adds `counts` since the reading before, that reading's time and position, and any `problem`."""
    leaves_at = col("reset_to").fill_null(col("total"))
    rows = rows.with_columns(fell_from=leaves_at.shift().over("meter"))
    rows = rows.with_columns(run=col("total").ne_missing(col("fell_from")).cum_sum().over("meter"))
    runs = rows.group_by("meter", "run", maintain_order=True).agg(
        col("total").first(), col("fell_from").first(), reset=col("reset_to").is_not_null().any()
    )
    # A value that dips and then comes back was never the register's: a passing zero, or a slip in typing.
    passing = (col("total") < col("fell_from")) & (col("total").shift(-1).over("meter") >= col("fell_from"))
    runs = runs.select("meter", "run", suspect=(passing & ~col("reset")).fill_null(False))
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
        counts=pl.when(no_interval).then(0.0).otherwise(meters.counted(col("rise"), col("start"))),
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
    """The intervals that overlap a span, then the gaps before each meter's first reading and after its last."""
    rows = _differences(with_meter(rows, converter.history))
    # The intervals at either end of a meter's record say how much may have flowed just beyond it.
    measured = pl.when("is_interval").then("time")
    outermost = (col("time") == measured.min().over("meter")) | (col("time") == measured.max().over("meter"))
    rows = rows.filter(((col("time") > after_us) & (col("start") < until_us)) | outermost).with_columns(
        read=col("counts") * col("per_count"),
        basis=col("measures").replace_strict(meters.BASIS_MEASURED, return_dtype=pl.String),
    )
    per_hour = col("counts") * HOUR_US / (col("time") - col("start"))
    converted = meters.converted(METER_TOTAL, rows, converter, per_hour)
    # An absolute error belongs to a reading, so it enters two intervals with opposite signs.
    is_interval = rows["is_interval"].to_numpy()
    absolute = {unit: kg * is_interval for unit, kg in converted.per_absolute_reading().items()}
    converted.expose("reading", {**meters.relative_errors(converted), **absolute})
    converted.expose("reading", {unit: -kg for unit, kg in absolute.items()}, events=ints(rows, "earlier"))

    wander = add_wander(converted, converted.mass_kg * floats(rows, "flow_variation_pct") / 100)
    only_compared = col("checks").is_not_null() | col("books").is_in(["tickets", "nothing"])
    intervals = converted.readings(
        "suspect",
        "is_interval",
        rate_variation=pl.lit(pl.Series(wander)),
        method=pl.lit("meter"),
        booking_role=pl.when(only_compared)
        .then(BookingRole.COMPARED.literal)
        .otherwise(BookingRole.CANDIDATE.literal),
    )
    return pl.concat([intervals.drop("is_interval"), _gaps(intervals, converter, spans)], how="diagonal")


def _beyond(
    first_us: int | None, last_us: int, first: dict[str, Any], last: dict[str, Any], history: SiteHistory
) -> list[_Stretch]:
    """Those before a meter's first reading, then those after its last."""
    if first_us is None:
        return [(MIN_TIME_US, MAX_TIME_US, {}, "has no reading of its totalizer")]
    clock = history.calendar.wall_clock
    early_us = first_us - history.at(first_us).settings.dip_window_us * bool(first)
    late_us = last_us + history.at(last_us).settings.dip_window_us * bool(last)
    return [
        (MIN_TIME_US, early_us, first, f"{NOT_YET_READ} {clock(first_us)}"),
        (early_us, first_us, first, ""),
        (last_us, late_us, last, ""),
        (late_us, MAX_TIME_US, last, f"has no reading after {clock(last_us)}"),
    ]


def _gaps(intervals: pl.DataFrame, converter: Converter, spans: pl.DataFrame) -> pl.DataFrame:
    """Unknown flow is not zero flow.

    A gauger's round takes time, so within `dip_window` of the record's ends the books stay checked: nothing is
    booked, and the neighbouring interval's rate becomes an uncertainty. Beyond that, balances are unchecked.
    """
    history, gaps = converter.history, []
    ends = intervals.filter("is_interval").with_columns(
        kg_per_us=col("mass_g") / 1e3 / (col("time") - col("start"))
    )
    first, last = (
        ends.unique("instrument", keep=keep).rows_by_key("instrument", named=True, unique=True)
        for keep in ("first", "last")
    )
    bounds_us = [*history.since_us, MAX_TIME_US]
    for name, first_us, last_us, _, ticketed_before, ticketed_after in spans.iter_rows():
        stretches = _beyond(first_us, last_us, first.get(name, {}), last.get(name, {}), history)
        unticketed = [*(() if ticketed_before else stretches[:2]), *(() if ticketed_after else stretches[2:])]
        by_books: dict[str | None, list[_Stretch]] = {
            "nothing": [(MIN_TIME_US, MAX_TIME_US, {}, UNMETERED)],
            "totals": stretches,
            None: unticketed,
        }
        for epoch, site in enumerate(history.epochs):
            if not (meter := site.meters.get(name)) or meter.checks:
                continue
            for start_us, end_us, beside, problem in by_books.get(meter.books, ()):
                start_us, end_us = max(start_us, bounds_us[epoch]), min(end_us, bounds_us[epoch + 1])
                if start_us >= end_us:
                    continue
                figure = converter.contributions.new_figures(1)
                if not problem:
                    source = Source(f"meter:{name}", "flow beyond its readings", "random", str(start_us))
                    kg = np.array([(beside["kg_per_us"] or 0.0) * (end_us - start_us)])
                    converter.contributions.add(source, figure, kg, np.array([beside["position"]]))
                route = (
                    usual or beside.get(end)
                    for usual, end in zip(site.route(name), ("from", "to", "product"), strict=True)
                )
                amount = None if problem else 0
                gaps.append(
                    (
                        int(figure[0]),
                        name,
                        start_us,
                        end_us,
                        *route,
                        *[amount] * len(AMOUNTS),
                        problem or None,
                    )
                )
    columns = (
        "error_row",
        "instrument",
        "start",
        "time",
        "from",
        "to",
        "product",
        *AMOUNTS,
        "problem",
    )
    return pl.DataFrame(
        gaps, schema={name: intervals.schema[name] for name in columns}, orient="row"
    ).with_columns(
        kind=pl.lit(GAP), ref="instrument", method=pl.lit("meter"), booking_role=BookingRole.CANDIDATE.literal
    )
