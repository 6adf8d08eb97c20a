"""A period's measurements and movements, in the units and names that users see."""

import polars as pl

from ledger.events.measurements import KINDS
from ledger.events.times import as_datetime
from ledger.frames import among, ints
from ledger.projections.conversion.other_bases import Base, on_base
from ledger.projections.movements.period_points import period_points
from ledger.projections.project import Quantities
from ledger.projections.schemas import READING

col = pl.col


def in_users_units() -> list[pl.Expr]:
    """Return expressions for `mass_kg`, `volume15_m3` and `gas_volume15_m3`, from the booked integers.

    A product has at most one of the volumes, and the other is null.
    """
    weighs = col("mass_g") != 0
    return [
        (col("mass_g") / 1e3).alias("mass_kg"),
        pl.when(~weighs | (col("volume15_ml") != 0)).then(col("volume15_ml") / 1e6).alias("volume15_m3"),
        pl.when(col("gas15_l") != 0).then(col("gas15_l") / 1e3).alias("gas_volume15_m3"),
    ]


def measurements(quantities: Quantities) -> pl.DataFrame:
    """Return every reading in the period, booked or not, at the time on its paperwork.

    The frame has at least the columns of `schemas.READING`, and the standard uncertainty `u_kg`.
    """
    flows = quantities.flows.filter(
        among("kind", KINDS) & (col("chosen") | col("sign").is_null())
    ).with_columns(time=pl.coalesce("read_at", "time"))
    rows = pl.concat(
        [flows, quantities.dips.filter(~col("restated")), quantities.ship_gauges.select(*READING, "tank")],
        how="diagonal",
    )
    rows = rows.filter(col("time").is_between(quantities.start_us, quantities.end_us, closed="right"))
    rows = rows.sort("time", "kind", "instrument", "ref", maintain_order=True)
    u_kg = pl.Series(quantities.errors.of(ints(rows, "error_row")).u_kg)
    return rows.with_columns(u_kg=pl.when(col("problem").is_null()).then(u_kg))


def list_quantities(quantities: Quantities, base: Base | None = None) -> pl.DataFrame:
    """Return the rows of `gaugebook quantities`: each reading with its mass and how that was reached.

    With `base`, there are further columns at 20 °C or 60 °F.
    """
    rows = measurements(quantities)
    sample = quantities.samples["sample"].gather(rows["density_sample"].fill_null(rows["composition_sample"]))
    density_from = (
        pl.when("mixed_density")
        .then(pl.lit("mixture"))
        .when("default_density")
        .then(pl.lit("default"))
        .when(sample.is_not_null())
        .then(pl.concat_str(pl.lit("sample "), sample))
        .when(col("density15_kg_m3").is_not_null())
        .then(pl.lit("row"))
    )
    mass_kg, volume15_m3, gas_volume15_m3 = in_users_units()
    return rows.select(
        "kind",
        "ref",
        as_datetime(col("time")),
        "instrument",
        mass_kg,
        (col("mass_air_g") / 1e3).alias("mass_air_kg"),
        volume15_m3,
        "density15_kg_m3",
        "u_kg",
        gas_volume15_m3,
        (col("mass_g") / 1e3 * col("gross_mj_kg")).alias("energy_mj"),
        *("from", "to", "product", "movement", "tank", "booked", "factor", "certificate", "vcf", "water_pct"),
        density_from.alias("density_from"),
        *("built_in_budget", "standard", "problem", "notice", "position"),
        *(on_base(rows, quantities.history, base) if base else ()),
    )


def list_movements(quantities: Quantities, movement: str | None = None) -> pl.DataFrame:
    """Return the rows of `gaugebook movements`: each measuring point of the period's movements, or of one.

    `difference_kg` is a point's mass less the booked one.
    """
    booked_g = col("mass_g").filter("chosen").first().over("movement")
    mass_kg, volume15_m3, gas_volume15_m3 = in_users_units()
    return period_points(quantities, movement).select(
        "movement",
        "method",
        "point",
        col("chosen").alias("booked"),
        mass_kg,
        "u_kg",
        volume15_m3,
        gas_volume15_m3,
        "volume_m3",
        "energy_mj",
        pl.when(~col("chosen")).then((col("mass_g") - booked_g) / 1e3).alias("difference_kg"),
        as_datetime(col("time")),
        col("from", "to", "product").list.join(", "),
        "rows",
        "problem",
    )


def unknown_at_the_fence(quantities: Quantities) -> list[str]:
    """Return the period's receipts and deliveries that have no figure, and so are in no total, as "ref (why)"."""
    parties = quantities.history.ever("parties")
    rows = quantities.parts.filter(
        col("problem").is_not_null() & (among("from", parties) | among("to", parties)),
        (col("time") > quantities.start_us) & (col("start") < quantities.end_us),
    )
    return sorted({f"{ref} ({problem})" for ref, problem in rows.select("ref", "problem").iter_rows()})
