"""Meters that give rates: their readings, summed over time, reach the books as a totalizer's intervals do.

A silence longer than the meter's `max_silence` is a gap, which is a flow of kind `GAP`.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from ledger.book import Snapshot
from ledger.events.measurements import METER_RATE, METER_TICKET, METER_TOTAL
from ledger.events.times import HOUR_US, MAX_TIME_US, MIN_TIME_US
from ledger.frames import among, floats, groups, stacked
from ledger.projections.conversion.converter import Converter
from ledger.projections.movements.split_by_time import add_rate_variation
from ledger.projections.readings import meters
from ledger.projections.readings.rate_sums import hour_ends_us, sum_rates
from ledger.projections.readings.totalizers import GAP
from ledger.projections.schemas import AMOUNTS, FLOW, BookingRole, ProblemCode
from ledger.projections.site_columns import with_meter
from ledger.site.equipment import BASIS_MEASURED
from ledger.site.history import SiteHistory
from ledger.uncertainty.sources import Source

col = pl.col

_RECORDS = """
    SELECT meter, min(time), max(time), max(time) FILTER (time < $low), min(time) FILTER (time > $high)
    FROM meter_rate GROUP BY meter
"""
_ROUTE = ("from", "to", "product")


class RateRecord(NamedTuple):
    """The times of a meter's first and last rate; None if it should have rates and has none.

    `before_us` and `after_us` are those of the nearest readings outside a span. Where the site does not say which
    to book, the rates serve until `yields_us`, when the meter's totals or tickets begin.
    """

    meter: str
    first_us: int | None = None
    last_us: int | None = None
    before_us: int | None = None
    after_us: int | None = None
    yields_us: int = MAX_TIME_US


class _Gap(NamedTuple):
    """Time that a meter's rates do not cover. `problem` reads on from the meter's id."""

    start_us: int
    end_us: int
    problem: str | None = None
    code: ProblemCode | None = None


class SummedRates(NamedTuple):
    """The meters' records and their unconverted intervals, if they have any, for (after_us, until_us]."""

    records: list[RateRecord]
    intervals: pl.DataFrame | None
    after_us: int
    until_us: int


def summed_rates(snapshot: Snapshot, after_us: int, until_us: int) -> SummedRates:
    """Return the rates that a span's flows rest on, summed over time."""
    # Whole hours are needed, and beside a gap the interval that says how much may have flowed in it.
    margin_us = 2 * HOUR_US + max(site.settings.dip_window_us for site in snapshot.site_history.epochs)
    low_us, high_us = after_us - margin_us, until_us + margin_us
    records = rate_records(snapshot, low_us, high_us)
    return SummedRates(
        records, _summed(snapshot, records, low_us, high_us) if records else None, after_us, until_us
    )


def meter_rates(rates: SummedRates, converter: Converter) -> pl.DataFrame:
    """Return as flows the intervals of rates that overlap their span, then the gaps in each meter's record."""
    (records, summed, after_us, until_us), history = rates, converter.history
    if not records:
        return pl.DataFrame(schema=FLOW)
    flows = pl.DataFrame(schema=FLOW)
    silences: dict[str, list[tuple[int, int]]] = {}
    if summed is not None:
        for name, start_us, end_us in summed.filter("silent").select("meter", "start", "time").iter_rows():
            silences.setdefault(name, []).append((start_us, end_us))
        if (intervals := summed.filter(~col("silent"))).height:
            flows = _converted(intervals, converter, records)
    intervals = flows.select("instrument", "start", "time", "position", "mass_g", *_ROUTE)
    gaps = [
        _gap_row(record.meter, gap, intervals, converter)
        for record in records
        for gap in _booked_gaps(record, silences.get(record.meter, []), history)
        if gap.end_us > after_us and gap.start_us < until_us
    ]
    flows = flows.filter(col("time") > after_us, col("start") < until_us)
    return stacked([flows, pl.DataFrame(gaps, schema=FLOW)]) if gaps else flows


def rate_records(
    snapshot: Snapshot, low_us: int = MIN_TIME_US, high_us: int = MAX_TIME_US
) -> list[RateRecord]:
    """Return the record of each meter that has or should have rates, with its readings nearest to a span."""
    records, history = snapshot.records, snapshot.site_history
    found = {
        name: RateRecord(name)
        for site in history.epochs
        for name, meter in site.meters.items()
        if meter.books == "rates"
    }
    if records.has(METER_RATE):
        read = [RateRecord(*row) for row in records.query(_RECORDS, low=low_us, high=high_us).iter_rows()]
        found |= {record.meter: record for record in read}
        rated = pl.DataFrame({"meter": list(found)}, schema={"meter": pl.String})
        for kind, began in ((METER_TOTAL, "time"), (METER_TICKET, "coalesce(started + 1, time)")):
            sql = f"SELECT meter, min({began}) FROM {kind.name} SEMI JOIN rated USING (meter) GROUP BY meter"
            for name, first_us in records.query(sql, rated=rated).iter_rows() if records.has(kind) else ():
                # A load ran for some time before its ticket, so tickets take over for their whole first day.
                day_us = history.calendar.start_us(history.calendar.day_of(first_us))
                yields_us = min(found[name].yields_us, first_us if kind is METER_TOTAL else day_us)
                found[name] = found[name]._replace(yields_us=yields_us)
    return [found[name] for name in sorted(found)]


def with_rates_before(spans: pl.DataFrame, snapshot: Snapshot) -> pl.DataFrame:
    """Return the frame of `totalizers` with `ticketed_before` true also where rates serve before the first total."""
    if not (snapshot.records.has(METER_RATE) and spans["unsettled"].any()):
        return spans
    rated = [each.meter for each in rate_records(snapshot) if _begins_first(each)]
    return spans.with_columns(col("ticketed_before") | among("meter", rated))


def _begins_first(record: RateRecord) -> bool:
    """Return whether the meter's rates began before any totals or tickets."""
    return record.first_us is not None and record.first_us < record.yields_us


def _summed(snapshot: Snapshot, records: list[RateRecord], low_us: int, high_us: int) -> pl.DataFrame | None:
    """Return the intervals and silences from the readings in a span and next to it; None if there are none."""
    history = snapshot.site_history
    readings = snapshot.records.select(METER_RATE, "time BETWEEN $low AND $high", low=low_us, high=high_us)
    nearest = [(each.meter, at_us) for each in records for at_us in (each.before_us, each.after_us) if at_us]
    if nearest:
        beside = pl.DataFrame(nearest, schema={"meter": pl.String, "time": pl.Int64}, orient="row")
        where = "time BETWEEN $low AND $high AND (meter, time) IN (SELECT (meter, time) FROM beside)"
        span = {"low": beside["time"].min(), "high": beside["time"].max()}
        outside = snapshot.records.select(METER_RATE, where, beside=beside, **span)
        readings = stacked(
            [outside.filter(col("time") < low_us), readings, outside.filter(col("time") > high_us)]
        )
    if readings.is_empty():
        return None
    yields_us = {record.meter: record.yields_us for record in records}
    times_us = readings["time"].to_numpy()
    first_us, last_us = np.clip([low_us - HOUR_US, high_us + HOUR_US], times_us[0], times_us[-1]).tolist()
    hours_us = hour_ends_us(history.calendar, first_us, last_us)
    parts = [
        sum_rates(readings[index], history, hours_us, np.unique([*history.since_us, yields_us[name]]))
        for (name,), index in groups(readings, "meter")
        if times_us[index[0]] < times_us[index[-1]]
    ]
    return pl.concat(parts, how="diagonal").sort("time", "meter") if parts else None


def _converted(intervals: pl.DataFrame, converter: Converter, records: list[RateRecord]) -> pl.DataFrame:
    """Return the intervals as flows, with the errors of their readings and of summing them."""
    rows = with_meter(METER_RATE.complete(intervals), converter.history).with_columns(
        basis=col("measures").replace_strict(BASIS_MEASURED, return_dtype=pl.String),
        flow_per_hour=pl.lit(None, pl.Float64),
    )
    converter.line_ups.adopt(rows)
    rows = converter.line_ups.route(rows)
    hours = (col("time") - col("start")) / HOUR_US
    converted = meters.convert_metered(METER_RATE, rows, converter, col("read") / col("per_count") / hours)
    rows = converted.rows
    # An absolute error of a rate is so much an hour, for as long as anything flows.
    flowing_hours = rows.select(hours * (col("read") > 0)).to_series().to_numpy()
    absolute = {unit: kg * flowing_hours for unit, kg in converted.per_absolute_reading().items()}
    converted.add_uncertainty("reading", {**meters.relative_sensitivities(converted), **absolute})

    kg_per_read = converted.kg_per_unit * floats(rows, "factor") * floats(rows, "compensation", 1.0)
    for (device,), index in groups(rows, "device"):
        error_rows, events = converted.error_rows[index], converted.events[index]
        sampling_kg, cut_off_kg = (
            (kg_per_read * floats(rows, name))[index] for name in ("sampling_u", "cut_off")
        )
        converter.contributions.add(
            Source(device, "flow between readings", "random"), error_rows, sampling_kg, events
        )
        # What was counted as no flow may have been real: anything from none of it to all.
        source = Source(device, "flow under the cut-off", "systematic")
        converter.contributions.add(source, error_rows, cut_off_kg / np.sqrt(3))
    converted.notices.add(
        np.flatnonzero(rows["reversed"].to_numpy()), "rates below zero were counted as no flow"
    )
    guessed_kg = converted.mass_kg * floats(rows, "flow_variation_pct") / 100
    seen_kg = kg_per_read * floats(rows, "varies")
    rate_variation = add_rate_variation(converted, np.where(np.isnan(seen_kg), guessed_kg, seen_kg))

    yields_us = col("meter").replace_strict(
        {each.meter: each.yields_us for each in records}, return_dtype=pl.Int64
    )
    is_booked = col("checks").is_null() & (col("books") == "rates").fill_null(col("time") <= yields_us)
    return converted.flows(
        rate_variation=pl.lit(pl.Series(rate_variation)),
        method=pl.lit("meter"),
        booking_role=pl.when(is_booked)
        .then(BookingRole.CANDIDATE.literal)
        .otherwise(BookingRole.COMPARED.literal),
    )


def _gaps(record: RateRecord, silences: list[tuple[int, int]], history: SiteHistory) -> Iterator[_Gap]:
    """Yield the silences in a meter's record, and the time before and after it.

    As beside a totalizer's record, the first `dip_window` on either side has no problem; but never more than the
    meter's `max_silence`.
    """
    if record.first_us is None or record.last_us is None:
        yield _Gap(MIN_TIME_US, MAX_TIME_US, "has no reading of its rate", ProblemCode.NEVER_READ)
        return

    def grace_us(at_us: int) -> int:
        site = history.at(at_us)
        grace_us = min(site.settings.dip_window_us, site.meters[record.meter].max_silence_us)
        return grace_us * (record.first_us != record.last_us)

    clock, first_us, last_us = history.calendar.wall_clock, record.first_us, record.last_us
    early_us, late_us = first_us - grace_us(first_us), last_us + grace_us(last_us)
    yield _Gap(MIN_TIME_US, early_us, f"has no reading before {clock(first_us)}", ProblemCode.NOT_YET_READ)
    yield _Gap(early_us, first_us)
    for start_us, end_us in silences:
        problem = f"has no reading from {clock(start_us)} to {clock(end_us)}"
        yield _Gap(start_us, end_us, problem, ProblemCode.FELL_SILENT)
    yield _Gap(last_us, late_us)
    yield _Gap(late_us, MAX_TIME_US, f"has no reading after {clock(last_us)}", ProblemCode.NO_LONGER_READ)


def _booked_gaps(record: RateRecord, silences: list[tuple[int, int]], history: SiteHistory) -> Iterator[_Gap]:
    """Yield the parts of the meter's gaps in which its rates are what the books take."""
    gaps = list(_gaps(record, silences, history))
    ends_us = [*history.since_us[1:], MAX_TIME_US]
    for site, since_us, end_us in zip(history.epochs, history.since_us, ends_us, strict=True):
        meter = site.meters.get(record.meter)
        if not meter or meter.checks:
            continue
        if meter.books == "rates" or (meter.books is None and _begins_first(record)):
            until_us = end_us if meter.books else min(end_us, record.yields_us)
            for gap in gaps:
                part = gap._replace(start_us=max(gap.start_us, since_us), end_us=min(gap.end_us, until_us))
                if part.start_us < part.end_us:
                    yield part


def _gap_row(name: str, gap: _Gap, flows: pl.DataFrame, converter: Converter) -> dict[str, Any]:
    """Return a gap as a row of flows, on the meter's usual route or else that of the nearest interval.

    One with no problem books nothing, and that interval's rate becomes its uncertainty.
    """
    own = flows.filter(instrument=name)
    earlier = own.filter(col("time") <= gap.start_us)
    beside = next(iter((earlier.tail(1) if earlier.height else own.head(1)).to_dicts()), {})
    error_row, problem, code = converter.contributions.new_rows(1), gap.problem, gap.code
    if not problem and beside.get("mass_g") is not None:
        source = Source(f"meter:{name}", "flow beyond its readings", "random", str(gap.start_us))
        kg = beside["mass_g"] / 1e3 * (gap.end_us - gap.start_us) / (beside["time"] - beside["start"])
        converter.contributions.add(source, error_row, np.array([kg]), np.array([beside["position"]]))
    elif not problem:
        problem, code = "has no reading nearby that gives a mass", ProblemCode.FELL_SILENT
    usual = converter.history.at(gap.start_us + 1).route(name)
    return {
        **{end: given or beside.get(end) for end, given in zip(_ROUTE, usual, strict=True)},
        **dict.fromkeys(AMOUNTS, None if problem else 0),
        "kind": GAP,
        "ref": name,
        "instrument": name,
        "method": "meter",
        "start": gap.start_us,
        "time": gap.end_us,
        "error_row": int(error_row[0]),
        "problem": problem,
        "problem_code": code and code.value,
        "booking_role": BookingRole.CANDIDATE.value,
    }
