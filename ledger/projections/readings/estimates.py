"""What no instrument measures: adjustments and declared stocks. Each states its own uncertainty."""

import numpy as np
import polars as pl

from ledger.book import Snapshot
from ledger.closed_periods import approved_adjustments
from ledger.events.measurements import ADJUSTMENT, DECLARED_STOCK, Kind
from ledger.frames import among, floats
from ledger.projections.conversion.apply_budgets import Converted
from ledger.projections.conversion.converter import Converter
from ledger.projections.movements.split_by_time import add_rate_variation
from ledger.projections.readings.dips import under_every_table
from ledger.projections.readings.tickets import stated_amount
from ledger.projections.schemas import DIP, BookingRole, NoticeCode
from ledger.projections.site_columns import with_epoch
from ledger.uncertainty.sources import Source

col = pl.col


def _estimated(kind: Kind, rows: pl.DataFrame, converter: Converter) -> Converted:
    """Return the rows with their mass, and record the uncertainty that each states as its own random error."""
    converted = converter.convert(kind, rows.with_columns(stated_amount()), "estimate")
    u_kg = np.hypot(
        converted.mass_kg * floats(rows, "uncertainty_pct", 0) / 100, floats(rows, "uncertainty_kg", 0)
    )
    converter.contributions.add(
        Source(f"estimate:{kind.name}", "reading", "random"), converted.error_rows, u_kg, converted.events
    )
    return converted


def adjustments(rows: pl.DataFrame, converter: Converter, snapshot: Snapshot) -> pl.DataFrame:
    """Return adjustments as flows. One that awaits approval is listed, with a notice, but not booked.

    An adjustment with no `to` is a known loss, and one with no `from` a known gain. With `started`, it is spread
    over time.
    """
    rows = with_epoch(rows, converter.history).with_columns(
        start=pl.min_horizontal("started", col("time") - 1)
    )
    needs_approval = pl.Series(
        [site.settings.approve_adjustments for site in converter.history.epochs]
    ).gather(rows["epoch"])
    approved = pl.Series(sorted(approved_adjustments(snapshot.log, snapshot.position)), dtype=pl.Int64)
    waits = pl.lit(needs_approval) & ~col("position").is_in(approved.implode())
    rows = rows.with_columns(
        booking_role=pl.when(waits)
        .then(BookingRole.COMPARED.literal)
        .otherwise(BookingRole.CANDIDATE.literal),
        notice=pl.when(waits).then(pl.lit("it is not booked until a second person approves it")),
        notice_code=pl.when(waits).then(NoticeCode.AWAITS_APPROVAL.literal),
    )
    converted = _estimated(ADJUSTMENT, rows, converter)
    rate_variation = add_rate_variation(converted, converted.mass_kg)
    return converted.flows(
        "reason_code",
        "booking_role",
        rate_variation=pl.lit(pl.Series(rate_variation)),
        method=pl.lit("adjustment"),
    )


def declared_stocks(rows: pl.DataFrame, converter: Converter) -> pl.DataFrame:
    """Return declared stocks with the columns of `DIP`.

    At a tank, a declaration stands for a dip. At a unit it is hold-up, which stays until it is declared again.
    """
    if rows.is_empty():
        return pl.DataFrame(schema=DIP)
    history = converter.history
    at_tank = among("place", history.ever("tanks"))
    in_tanks = rows.filter(at_tank).with_columns(tank="place")
    other = col("product") != converter.tank_products.of(in_tanks, "tank")
    in_tanks = in_tanks.with_columns(problem=pl.when(other).then(pl.lit("the tank holds another product")))
    parts = [
        under_every_table(in_tanks, history),
        with_epoch(rows.filter(~at_tank), history).with_columns(restated=False),
    ]
    readings = _estimated(DECLARED_STOCK, pl.concat(parts, how="diagonal"), converter).readings(
        "calibration", "restated"
    )
    return pl.concat([pl.DataFrame(schema=DIP), readings], how="diagonal")
