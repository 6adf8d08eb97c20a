"""Movements that one row measures whole: weighings, meter tickets and documents.

Each result has a `method`, and a `booking_role`: "candidate" rows may be booked, "compared" rows never are, and
"totalized" rows are in the books already, through their meter's totalizer.
"""

from functools import partial

import numpy as np
import polars as pl

from ledger.events.fields import KG_PER_UNIT, M3_PER_UNIT, VOLUME_BASES
from ledger.events.measurements import DOCUMENT, METER_TICKET, WEIGHING
from ledger.events.times import HOUR_US
from ledger.frames import floats
from ledger.metrology import permissible_errors as oiml
from ledger.metrology.arrays import Floats, Ints
from ledger.projections.conversion.apply_budgets import Converted
from ledger.projections.conversion.converter import Converter
from ledger.projections.conversion.device_budgets import Term
from ledger.projections.readings import meters
from ledger.projections.schemas import BookingRole
from ledger.projections.site_columns import with_epoch, with_meter

col = pl.col

# A ticket may print several figures. That which the meter measures is taken, or else the first of these.
_FIGURES = {
    "vacuum": "mass_kg",
    "15C": "volume15_m3",
    "20C": "volume20_m3",
    "60F": "volume60f_m3",
    "observed": "volume_m3",
}


def stated_amount() -> pl.Expr:
    return (
        col("quantity") * col("unit").replace_strict(KG_PER_UNIT | M3_PER_UNIT, return_dtype=pl.Float64)
    ).alias("amount")


def weighings(rows: pl.DataFrame, converter: Converter) -> pl.DataFrame:
    tare_kg = pl.coalesce("tare_kg", col("gross_kg") - col("net_kg"), 0.0)
    rows = with_epoch(rows, converter.history).with_columns(
        tare_kg=tare_kg,
        gross_kg=col("gross_kg").fill_null(tare_kg + col("net_kg")),
        gross_factor=1.0,
        tare_factor=1.0,
    )
    loads = {f"{part}_factor": floats(rows, f"{part}_kg") for part in ("gross", "tare")}
    rows = converter.calibrations.applied(rows, "scale", loads, "kg")
    amount = col("gross_kg") * col("gross_factor") - col("tare_kg") * col("tare_factor")
    rows = rows.with_columns(
        amount=amount, factor=amount / (col("gross_kg") - col("tare_kg")), basis=pl.lit("air")
    )
    converted = converter.convert(WEIGHING, rows, "scale")
    meters.expose_certificates(converted)
    absolute = converted.per_absolute_reading()
    for part, sign in (("gross", 1), ("tare", -1)):
        load_kg = floats(rows, f"{part}_kg")
        per_error = {"%": load_kg * converted.kg_per_unit, **absolute}
        by_class = {unit: partial(_scale_class_kg, converted, load_kg, sign) for unit in ("mpe", "interval")}
        converted.expose("reading", {unit: sign * kg for unit, kg in per_error.items()} | by_class, part=part)
    return converted.readings(method=pl.lit("weighing"), booking_role=BookingRole.CANDIDATE.literal)


def _scale_class_kg(converted: Converted, load_kg: Floats, sign: int, term: Term, index: Ints) -> Floats:
    """One interval, or the error limit in service: of R 106 where a class is named, else of R 76 class III."""
    in_motion = term.oiml_class in oiml.R106_PCT
    interval_kg, load_kg = term.instrument.interval_kg or (50.0 if in_motion else 20.0), load_kg[index]
    if term.size.unit == "interval":
        return sign * interval_kg * converted.kg_per_unit[index]
    if in_motion and term.oiml_class:
        heaviest_kg = term.instrument.max_wagon_kg
        limits = oiml.r106_limits(load_kg, heaviest_kg)
        limit_kg = oiml.r106_kg(
            load_kg, term.oiml_class, max(heaviest_kg, load_kg.max()), interval_kg, in_service=True
        )
    else:
        limits = [*oiml.r76_limits(load_kg, interval_kg), *oiml.r76_notices(load_kg, interval_kg)]
        # Beyond its range a scale has no legal limit; the largest that it has stands in, with a notice.
        limit_kg = oiml.r76_kg(np.minimum(load_kg, 10_000 * interval_kg), interval_kg, in_service=True)
    for limit in limits:
        converted.notices.add(
            index[limit.broken & (load_kg > 0)], f"the scale's class holds for {limit.text}"
        )
    return sign * limit_kg * converted.kg_per_unit[index]


def documents(rows: pl.DataFrame, converter: Converter) -> pl.DataFrame:
    converted = converter.convert(
        DOCUMENT, with_epoch(rows, converter.history).with_columns(stated_amount()), "documents"
    )
    converted.expose("reading", {"%": converted.mass_kg, **converted.per_absolute_reading()})
    return converted.readings(method=pl.lit("document"), booking_role=BookingRole.CANDIDATE.literal)


def meter_tickets(rows: pl.DataFrame, converter: Converter, totalizers: pl.DataFrame) -> pl.DataFrame:
    """`totalizers` gives each meter's first and last totalizer reading."""
    rows = _with_figure(with_meter(rows, converter.history))
    per_hour = col("read") / col("per_count") * HOUR_US / (col("time") - col("started"))
    rows = rows.join(
        totalizers.select("meter", "first_total", "last_total"), on="meter", how="left", maintain_order="left"
    )
    # Where the site does not say which to book, the totalizer serves for the time that it covers.
    covered = col("time").is_between("first_total", "last_total", closed="right")
    standing = (
        pl.when(col("checks").is_not_null() | (col("books") == "nothing"))
        .then(BookingRole.COMPARED.literal)
        .when((col("books") == "totals").fill_null(covered))
        .then(BookingRole.TOTALIZED.literal)
        .otherwise(BookingRole.CANDIDATE.literal)
    )
    converted = meters.converted(METER_TICKET, rows, converter, per_hour)
    converted.expose("reading", {**meters.relative_errors(converted), **converted.per_absolute_reading()})
    observed = col("basis") == "observed"
    return converted.readings(
        method=pl.lit("meter"),
        booking_role=standing,
        stated_m3=pl.when(observed).then(pl.coalesce(_FIGURES[base] for base in VOLUME_BASES)),
        stated_base=pl.coalesce(
            pl.when(observed & col(_FIGURES[base]).is_not_null()).then(pl.lit(base)) for base in VOLUME_BASES
        ),
    )


def _with_figure(rows: pl.DataFrame) -> pl.DataFrame:
    """Adds `read`, in kg or m³, and its `basis`."""
    counted = meters.counted(col("closing") - col("opening"), col("started"))
    rows = rows.with_columns(
        own=col("measures").replace_strict(meters.BASIS_MEASURED, return_dtype=pl.String)
    )
    own_figure = pl.coalesce(pl.when(col("own") == basis).then(column) for basis, column in _FIGURES.items())
    usable = (col("own") != "observed") | col("temperature_c").is_not_null()
    rows = rows.with_columns(
        own_figure=pl.when(usable).then(pl.coalesce(own_figure, counted * col("per_count")))
    )
    others = (pl.when(col(column).is_not_null()).then(pl.lit(basis)) for basis, column in _FIGURES.items())
    rows = rows.with_columns(
        read=pl.coalesce("own_figure", *_FIGURES.values()),
        basis=pl.coalesce(pl.when(col("own_figure").is_not_null()).then("own"), *others, "own"),
    )
    return rows.with_columns(
        problem=pl.when(col("read").is_null()).then(
            pl.lit("its register fell by more than a rollover explains")
        )
    )
