"""Flows that one row measures whole: weighings, meter tickets and documents."""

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
from ledger.projections.conversion.device_budgets import SizedSource
from ledger.projections.readings import meters
from ledger.projections.schemas import BookingRole
from ledger.projections.site_columns import with_epoch, with_meter
from ledger.site.equipment import BASIS_MEASURED

col = pl.col

# A ticket may print several figures. That which the meter measures is taken, or else the first of these.
_COLUMN_OF_BASIS = {
    "vacuum": "mass_kg",
    "15C": "volume15_m3",
    "20C": "volume20_m3",
    "60F": "volume60f_m3",
    "observed": "volume_m3",
}


def stated_amount() -> pl.Expr:
    """Return an expression for `amount`: a row's `quantity`, turned from its `unit` into kg or m³."""
    return (
        col("quantity") * col("unit").replace_strict(KG_PER_UNIT | M3_PER_UNIT, return_dtype=pl.Float64)
    ).alias("amount")


def weighings(rows: pl.DataFrame, converter: Converter) -> pl.DataFrame:
    """Return a flow for each weighbridge ticket, with its mass in vacuum. Its errors go to the converter.

    Its `amount` is the weight in air: gross less tare, each corrected by the scale's certificate.
    """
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
    meters.add_certificate_uncertainty(converted)
    absolute = converted.per_absolute_reading()
    for part, sign in (("gross", 1), ("tare", -1)):
        load_kg = floats(rows, f"{part}_kg")
        per_error = {"%": load_kg * converted.kg_per_unit, **absolute}
        by_class = {unit: partial(_scale_class_kg, converted, load_kg, sign) for unit in ("mpe", "interval")}
        converted.add_uncertainty(
            "reading", {unit: sign * kg for unit, kg in per_error.items()} | by_class, part=part
        )
    return converted.flows(method=pl.lit("weighing"), booking_role=BookingRole.CANDIDATE.literal)


def _scale_class_kg(
    converted: Converted, load_kg: Floats, sign: int, sized: SizedSource, index: Ints
) -> Floats:
    """Return the signed kg in one scale interval, or in the error limit in service at each load.

    The limit is that of OIML R 106 where a class is named, and otherwise of R 76 class III.
    """
    in_motion = sized.oiml_class in oiml.R106_PCT
    interval_kg, load_kg = sized.instrument.interval_kg or (50.0 if in_motion else 20.0), load_kg[index]
    if sized.size.unit == "interval":
        return sign * interval_kg * converted.kg_per_unit[index]
    if in_motion and sized.oiml_class:
        heaviest_kg = sized.instrument.max_wagon_kg
        limits = oiml.r106_limits(load_kg, heaviest_kg)
        limit_kg = oiml.r106_kg(
            load_kg, sized.oiml_class, max(heaviest_kg, load_kg.max()), interval_kg, in_service=True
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
    """Return the quantities that papers state, such as bills of lading, as flows."""
    converted = converter.convert(
        DOCUMENT, with_epoch(rows, converter.history).with_columns(stated_amount()), "documents"
    )
    converted.add_uncertainty("reading", {"%": converted.mass_kg, **converted.per_absolute_reading()})
    return converted.flows(method=pl.lit("document"), booking_role=BookingRole.CANDIDATE.literal)


def meter_tickets(rows: pl.DataFrame, converter: Converter, totalizers: pl.DataFrame) -> pl.DataFrame:
    """Return meter tickets as flows, each with the `booking_role` that its meter's settings give it.

    `totalizers` gives the time of each meter's first and last totalizer reading.
    """
    rows = rows.with_columns(start=pl.min_horizontal("started", col("time") - 1))
    rows = _with_amount_read(with_meter(converter.line_ups.route(rows, only_blanks=True), converter.history))
    per_hour = col("read") / col("per_count") * HOUR_US / (col("time") - col("started"))
    rows = rows.join(
        totalizers.select("meter", "first_total", "last_total"), on="meter", how="left", maintain_order="left"
    )
    # Where the site does not say which to book, the totalizer serves for the time that it covers.
    covered = col("time").is_between("first_total", "last_total", closed="right")
    booking_role = (
        pl.when(col("checks").is_not_null() | (col("books") == "nothing"))
        .then(BookingRole.COMPARED.literal)
        .when(col("books").is_in(["totals", "rates"]).fill_null(covered))
        .then(BookingRole.TOTALIZED.literal)
        .otherwise(BookingRole.CANDIDATE.literal)
    )
    converted = meters.convert_metered(METER_TICKET, rows, converter, per_hour)
    converted.add_uncertainty(
        "reading", {**meters.relative_sensitivities(converted), **converted.per_absolute_reading()}
    )
    observed = col("basis") == "observed"
    return converted.flows(
        method=pl.lit("meter"),
        booking_role=booking_role,
        stated_m3=pl.coalesce(
            "stated_net_m3",
            pl.when(observed).then(pl.coalesce(_COLUMN_OF_BASIS[base] for base in VOLUME_BASES)),
        ),
        stated_base=pl.coalesce(
            pl.when(col("stated_net_m3").is_not_null()).then("stated_net_basis"),
            *(
                pl.when(observed & col(_COLUMN_OF_BASIS[base]).is_not_null()).then(pl.lit(base))
                for base in VOLUME_BASES
            ),
        ),
    )


def _with_amount_read(rows: pl.DataFrame) -> pl.DataFrame:
    """Return the tickets with `read`, the figure to convert in kg or m³, and its `basis`."""
    counted = meters.counts_passed(col("closing") - col("opening"), col("started"))
    rows = rows.with_columns(own=col("measures").replace_strict(BASIS_MEASURED, return_dtype=pl.String))
    own_figure = pl.coalesce(
        pl.when(col("own") == basis).then(column) for basis, column in _COLUMN_OF_BASIS.items()
    )
    usable = (col("own") != "observed") | col("temperature_c").is_not_null()
    # A ticket's own factor is for its register. The volume that it prints may have it already.
    registered = counted * col("per_count")
    for_factor = pl.when(col("meter_factor").is_not_null()).then(registered)
    rows = rows.with_columns(own_figure=pl.when(usable).then(pl.coalesce(for_factor, own_figure, registered)))
    others = (
        pl.when(col(column).is_not_null()).then(pl.lit(basis)) for basis, column in _COLUMN_OF_BASIS.items()
    )
    rows = rows.with_columns(
        read=pl.coalesce("own_figure", *_COLUMN_OF_BASIS.values()),
        basis=pl.coalesce(pl.when(col("own_figure").is_not_null()).then("own"), *others, "own"),
    )
    return rows.with_columns(
        problem=pl.when(col("read").is_null()).then(
            pl.lit("its register fell by more than a rollover explains")
        )
    )
