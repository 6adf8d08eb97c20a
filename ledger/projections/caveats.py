"""What a period's readings leave to be said: those with no figure, and doubts about those that have one."""

from collections.abc import Iterator
from typing import NamedTuple

import polars as pl

from ledger.events.measurements import ADJUSTMENT, KINDS, METER_TOTAL
from ledger.events.times import DAY_US
from ledger.frames import among
from ledger.projections.conversion.calibrations import RAN_OUT
from ledger.projections.project import Quantities
from ledger.projections.readings.totalizers import GAP
from ledger.projections.schemas import BookingRole
from ledger.site.types import duration_us

col = pl.col


class Remark(NamedTuple):
    """Remarks of one `kind` and `subject` are about one matter. `suspect` is the instrument or tank to look at."""

    time_us: int
    kind: str
    subject: str
    suspect: str | None
    text: str


def remarks(quantities: Quantities) -> list[Remark]:
    in_period = col("time").is_between(quantities.start_us, quantities.end_us, closed="right")
    flows = quantities.flows.filter(in_period & (col("kind") != GAP))
    dips = quantities.dips.filter(in_period & ~col("restated"))
    readings = pl.concat(
        [flows, dips, quantities.ship_gauges.filter(in_period & col("problem").is_null())], how="diagonal"
    )
    return sorted(
        [
            *_without_figures(readings),
            *_notices(readings, quantities),
            *_passing_falls(flows),
            *_old_samples(readings, quantities),
            *_samples_before_receipts(readings, flows, quantities),
            *_unsettled_meters(flows, quantities),
            *doubled_estimates(quantities),
            *_odd_routes(flows, quantities),
        ],
        key=lambda remark: remark[:3],
    )


def _without_figures(readings: pl.DataFrame) -> Iterator[Remark]:
    # A log entry is sized at either end, so only the end that the books took needs a figure.
    failed = readings.filter(col("problem").is_not_null() & (col("chosen") | (col("kind") != "transfer")))
    for time_us, kind, ref, instrument, problem in failed.select(
        "time", "kind", "ref", "instrument", "problem"
    ).iter_rows():
        effect = "It counts as not taken." if kind == "tank_dip" else "It books nothing until that is mended."
        text = f"The {kind.replace('_', ' ')} {ref} has no figure: {problem}. {effect}"
        yield Remark(time_us, "unconvertible", f"{kind}|{instrument or ''}|{ref}", instrument, text)


def _notices(readings: pl.DataFrame, quantities: Quantities) -> Iterator[Remark]:
    noted = readings.filter(col("notice").is_not_null() & col("problem").is_null() & (col("mass_g") != 0))
    for row in _first_each_day(noted, quantities, "instrument", "notice").iter_rows(named=True):
        text = f"The {row['kind'].replace('_', ' ')} {row['ref']} has a figure, but {row['notice']}."
        kind = "calibration_overdue" if f" {RAN_OUT} " in row["notice"] else "method_limit"
        yield Remark(row["time"], kind, f"{row['instrument']}|{row['notice']}", row["instrument"], text)


def _passing_falls(flows: pl.DataFrame) -> Iterator[Remark]:
    for time_us, ref, meter in flows.filter("suspect").select("time", "ref", "instrument").iter_rows():
        text = f"The totalizer reading {ref} fell and came back, so it was passed over. Void it, or record a reset."
        yield Remark(time_us, "suspect_reading", ref, meter, text)


def _first_each_day(rows: pl.DataFrame, quantities: Quantities, *keys: str) -> pl.DataFrame:
    """One row for each key and accounting day, so that a run of many days says what single days would."""
    calendar = quantities.history.calendar
    day, ends_us = calendar.day_of(quantities.start_us + 1), [quantities.start_us]
    while ends_us[-1] < quantities.end_us:
        ends_us.append(calendar.end_us(day))
        day = calendar.day_of(ends_us[-1] + 1)
    rows = rows.sort("time", *keys)
    return rows.with_columns(day=pl.Series(ends_us).search_sorted(rows["time"])).unique(
        ["day", *keys], keep="first", maintain_order=True
    )


def _with_sample(readings: pl.DataFrame, quantities: Quantities) -> pl.DataFrame:
    served = readings.drop_nulls("density_sample").select("time", "movement", "mass_g", "density_sample")
    sample = quantities.samples.select("sample", "of", sampled="time")[served["density_sample"]]
    return served.hstack(sample).filter(col("of").ne_missing(col("movement")) & (col("mass_g") != 0))


def _old_samples(readings: pl.DataFrame, quantities: Quantities) -> Iterator[Remark]:
    history = quantities.history
    served = _with_sample(readings, quantities)
    lives_us = pl.Series([duration_us(site.settings.sample_life) for site in history.epochs])
    old = served.filter(
        col("time") - col("sampled") > lives_us.gather(history.epoch_of(served["time"].to_numpy()))
    )
    for row in _first_each_day(old, quantities, "of").iter_rows(named=True):
        days = (row["time"] - row["sampled"]) // DAY_US
        text = f"The density of {row['of']} still comes from sample {row['sample']}, {days} days old. Sample it again."
        yield Remark(row["time"], "old_sample", row["of"], row["of"], text)


def _samples_before_receipts(
    readings: pl.DataFrame, flows: pl.DataFrame, quantities: Quantities
) -> Iterator[Remark]:
    served = _with_sample(readings, quantities).filter(among("of", quantities.history.ever("tanks")))
    receipts = flows.filter(col("booked") & (col("mass_g") > 0)).select(
        of="to", received="time", receipt="ref"
    )
    served = served.sort("time").join_asof(
        receipts.sort("received", "receipt"),
        left_on="time",
        right_on="received",
        by="of",
        allow_exact_matches=False,
        check_sortedness=False,
    )
    for row in _first_each_day(served.filter(col("received") > col("sampled")), quantities, "of").iter_rows(
        named=True
    ):
        text = (
            f"{row['of']} received product ({row['receipt']}) after sample {row['sample']}, "
            "which still gives its density. Sample it after each receipt."
        )
        yield Remark(row["time"], "sample_before_receipt", row["of"], row["of"], text)


def _unsettled_meters(flows: pl.DataFrame, quantities: Quantities) -> Iterator[Remark]:
    totalized = flows.filter(col("booking_role") == BookingRole.TOTALIZED)
    for time_us, meter in (
        _first_each_day(totalized, quantities, "instrument").select("time", "instrument").iter_rows()
    ):
        if quantities.history.at(time_us).meters[meter].books is None:
            text = (
                f"{meter} has both tickets and a totalizer, and the site file does not say which to book. "
                'The totalizer is booked; set books = "totals" or "tickets".'
            )
            yield Remark(time_us, "meter_books_unset", meter, meter, text)


def doubled_estimates(quantities: Quantities) -> Iterator[Remark]:
    """A totalizer that was only left unread has counted all along, which shows once it is read again."""
    flows = quantities.flows.lazy().filter(
        (col("mass_g") > 0) & col("booked") & (col("time") > quantities.start_us)
    )
    estimates = flows.filter(col("time") <= quantities.end_us, kind=ADJUSTMENT.name).select(
        "ref", "instrument", "time"
    )
    intervals = flows.filter(kind=METER_TOTAL.name).select("instrument", "start", read="time")
    both = estimates.join(intervals, on="instrument").filter(
        col("time").is_between("start", "read", closed="right")
    )
    for ref, meter, time_us in (
        both.select("ref", "instrument", "time").sort("time", "ref").collect().iter_rows()
    ):
        text = (
            f"Adjustment {ref} stands in for {meter}, whose totalizer books that time too. "
            "If its register kept counting, the flow is booked twice: void the adjustment."
        )
        yield Remark(time_us, "doubled_estimate", ref, meter, text)


def _odd_routes(flows: pl.DataFrame, quantities: Quantities) -> Iterator[Remark]:
    measured = flows.filter(among("kind", KINDS) & (col("mass_g") > 0))
    booked = measured.filter("booked").select("time", "ref", "instrument", "from", "to", "product")
    booked = booked.with_columns(held=quantities.tank_products.of(booked, "from"))
    parties = quantities.history.at(quantities.end_us).parties
    suppliers = [name for name, party in parties.items() if party.role == "supplier"]
    takers = [name for name, party in parties.items() if party.role in ("customer", "own_use", "flare")]
    returns = booked.filter(among("from", takers) | among("to", suppliers))
    for row in _first_each_day(returns, quantities, "from", "to").iter_rows(named=True):
        text = f"{row['ref']} runs from {row['from']} to {row['to']}, and is booked as a return. Are its ends swapped?"
        yield Remark(row["time"], "return", f"{row['from']}|{row['to']}", row["instrument"], text)
    misnamed = booked.filter((col("held") != col("product")) & among("to", parties))
    for row in _first_each_day(misnamed, quantities, "from", "product").iter_rows(named=True):
        text = f"{row['ref']} took {row['product']} from {row['from']}, which held {row['held']}: a regrade?"
        yield Remark(row["time"], "wrong_product", f"{row['from']}|{row['product']}", row["from"], text)
    carried = quantities.flows.filter("chosen").select("movement", "product").drop_nulls()
    unbooked = measured.drop_nulls("movement").join(carried, on=["movement", "product"], how="anti")
    unbooked = unbooked.join(carried, on="movement", how="semi")
    for row in _first_each_day(unbooked, quantities, "movement", "product").iter_rows(named=True):
        text = (
            f"{row['ref']} gives {row['product']} for movement {row['movement']}, whose booked figure holds none. "
            "If that is a separate parcel, give it a movement of its own."
        )
        yield Remark(
            row["time"], "mixed_movement", f"{row['movement']}|{row['product']}", row["instrument"], text
        )
