"""Checks that the movement log routes all of each meter's flow, and says which meter it routes."""

from collections.abc import Iterator
from typing import Any

import polars as pl

from ledger.projections.schemas import NoticeCode
from reconcile.balance.postings import is_unrouted
from reconcile.detection.checks.period_readings import PeriodReadings, TimedResult

col = pl.col


def unnamed_line_ups(readings: PeriodReadings) -> Iterator[TimedResult]:
    """Yield a daily result for each meter that is routed by entries which do not name it."""
    adopted = readings.quantities.flows.filter(notice_code=NoticeCode.TAKEN_AS_LINE_UP)
    routed = readings.parts.select("time", "instrument", "line_up").join(
        adopted.select(line_up="position", entry="ref"), on="line_up"
    )
    for time_us, meter, entries in _by_meter_and_day(readings, routed, col("entry").unique().sort()):
        which = f"entry {entries[0]} looks" if len(entries) == 1 else f"entries {', '.join(entries)} look"
        text = (
            f"In the movement log, {which} like {meter}'s line-up, so the flow is booked once, by the meter. "
            f"Name the meter on the entries: give them meter {meter}."
        )
        yield time_us, readings.result("unnamed_line_up", meter, meter, text, refs=tuple(entries))


def unrouted_flows(readings: PeriodReadings) -> Iterator[TimedResult]:
    """Yield a daily result for each meter that passed flow of which nothing says where it went or came from."""
    unrouted = readings.parts.filter(is_unrouted("from") | is_unrouted("to"), col("mass_g") > 0)
    clock = readings.quantities.history.calendar.wall_clock
    sums = col("mass_g").sum(), col("start").min(), col("from", "to").min(), col("time").max().alias("until")
    for time_us, meter, mass_g, start_us, source, destination, until_us in _by_meter_and_day(
        readings, unrouted, *sums
    ):
        lacking = "went" if source else "came from" if destination else "came from or went"
        text = (
            f"{meter} passed {mass_g / 1e6:,.1f} t between {clock(start_us)} and {clock(until_us)}, and nothing "
            f"says where that {lacking}. It is in the site's books, but in no tank's. "
            "Add the line-up to the movement log."
        )
        yield time_us, readings.result("unrouted_flow", meter, meter, text, places=(source, destination))


def _by_meter_and_day(
    readings: PeriodReadings, parts: pl.DataFrame, *summaries: pl.Expr
) -> list[tuple[Any, ...]]:
    """Return the time of the first of each meter's parts on each day, the meter, and these summaries of them."""
    days = (
        readings.with_day(parts, "time")
        .group_by("day", "instrument")
        .agg(*summaries, first=col("time").min())
    )
    return days.select("first", pl.exclude("first", "day")).sort("first", "instrument").rows()
