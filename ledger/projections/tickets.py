"""Movements that one row measures whole: weighings, meter tickets and documents.

Each result has a `method`, and a `standing`: "candidate" rows may be booked, "compared" rows never are, and
"totalized" rows are in the books already, through their meter's totalizer.
"""

import polars as pl

from ledger.events.fields import KG_PER_UNIT, M3_PER_UNIT
from ledger.events.measurements import DOCUMENT, METER_TICKET, WEIGHING
from ledger.frames import floats
from ledger.projections.conversion import Converted, Converter
from ledger.projections.routes import with_epoch, with_meter

col = pl.col

CANDIDATE, COMPARED, TOTALIZED = "candidate", "compared", "totalized"


def weighings(rows: pl.DataFrame, converter: Converter) -> pl.DataFrame:
    rows = with_epoch(rows, converter.history)
    tare_kg = pl.coalesce("tare_kg", col("gross_kg") - col("net_kg"), 0.0)
    rows = rows.with_columns(tare_kg=tare_kg, gross_kg=col("gross_kg").fill_null(tare_kg + col("net_kg")))
    rows = rows.with_columns(amount=col("gross_kg") - col("tare_kg"), basis=pl.lit("air"))
    converted = converter.convert(WEIGHING, rows, "scale")
    absolute = converted.per_absolute_reading()
    for part, sign in (("gross", 1), ("tare", -1)):
        per_error = {"%": floats(rows, f"{part}_kg") * converted.kg_per_unit, **absolute}
        converted.expose("reading", {unit: sign * kg for unit, kg in per_error.items()}, part=part)
    return converted.readings(method=pl.lit("weighing"), standing=pl.lit(CANDIDATE))


def documents(rows: pl.DataFrame, converter: Converter) -> pl.DataFrame:
    per_unit = col("unit").replace_strict(KG_PER_UNIT | M3_PER_UNIT, return_dtype=pl.Float64)
    rows = with_epoch(rows, converter.history).with_columns(amount=col("quantity") * per_unit)
    converted = _with_reading_error(converter.convert(DOCUMENT, rows, "documents"))
    return converted.readings(method=pl.lit("document"), standing=pl.lit(CANDIDATE))


def meter_tickets(rows: pl.DataFrame, converter: Converter, totalizers: pl.DataFrame) -> pl.DataFrame:
    """`totalizers` gives each meter's first and last totalizer reading."""
    # A ticket may print several figures. The one that the meter itself measures is taken, if it is there.
    observed = col("volume_m3").is_not_null() & col("temperature_c").is_not_null()
    basis = (
        pl.when((col("measures") == "volume") & observed)
        .then(pl.lit("observed"))
        .when((col("measures") == "volume15") & col("volume15_m3").is_not_null())
        .then(pl.lit("15C"))
        .when(col("mass_kg").is_not_null())
        .then(pl.lit("vacuum"))
        .when(col("volume15_m3").is_not_null())
        .then(pl.lit("15C"))
        .otherwise(pl.lit("observed"))
    )
    read = (
        pl.when(col("basis") == "observed")
        .then("volume_m3")
        .when(col("basis") == "15C")
        .then("volume15_m3")
        .otherwise("mass_kg")
    )
    rows = with_meter(rows, converter.history).with_columns(basis=basis)
    rows = rows.with_columns(amount=read * col("factor")).join(
        totalizers.select("meter", "first_total", "last_total"), on="meter", how="left", maintain_order="left"
    )
    # Where the site does not say which to book, the totalizer serves for the time that it covers.
    covered = col("time").is_between("first_total", "last_total", closed="right")
    standing = (
        pl.when(col("checks").is_not_null())
        .then(pl.lit(COMPARED))
        .when((col("books") == "totals").fill_null(covered))
        .then(pl.lit(TOTALIZED))
        .otherwise(pl.lit(CANDIDATE))
    )
    converted = _with_reading_error(converter.convert(METER_TICKET, rows, "meter"))
    return converted.readings(method=pl.lit("meter"), standing=standing)


def _with_reading_error(converted: Converted) -> Converted:
    converted.expose("reading", {"%": converted.mass_kg, **converted.per_absolute_reading()})
    return converted
