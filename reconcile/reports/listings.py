"""A period's measurements and movements, in the units and names that users see."""

import polars as pl

from ledger.events.measurements import KINDS
from ledger.events.times import as_datetime
from ledger.frames import among, ints, selected
from ledger.projections.caveats import doubled_estimates
from ledger.projections.conversion.other_bases import Base, on_base
from ledger.projections.conversion.vapour import NOT_COUNTED
from ledger.projections.movements.booked_figure import measuring_points
from ledger.projections.project import Quantities
from ledger.projections.schemas import READING

col = pl.col


def in_users_units() -> list[pl.Expr]:
    """Mass, liquid volume and gas volume. A product has at most one of the volumes."""
    weighs = col("mass_g") != 0
    return [
        (col("mass_g") / 1e3).alias("mass_kg"),
        pl.when(~weighs | (col("volume15_ml") != 0)).then(col("volume15_ml") / 1e6).alias("volume15_m3"),
        pl.when(col("gas15_l") != 0).then(col("gas15_l") / 1e3).alias("gas_volume15_m3"),
    ]


def measurements(quantities: Quantities) -> pl.DataFrame:
    """Every reading in the period, booked or not, with the columns of `columns.READING`."""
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
    rows = measurements(quantities)
    sample = quantities.samples["sample"].gather(rows["density_sample"].fill_null(rows["composition_sample"]))
    density_from = (
        pl.when("default_density")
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


def period_points(quantities: Quantities, movement: str | None = None) -> pl.DataFrame:
    """Every point of each movement that counts in the period, or of one movement wherever it counts.

    `number` is the point's row in the errors that `measuring_points` gives.
    """
    points, _ = measuring_points(quantities.flows, quantities.errors)
    counts_at = pl.coalesce(col("time").filter("chosen").max(), col("time").max()).over("movement")
    points = points.with_columns(counts_at=counts_at)
    in_period = col("counts_at").is_between(quantities.start_us, quantities.end_us, closed="right")
    points = points.filter(in_period if movement is None else col("movement") == movement)
    return points.sort("counts_at", "movement", ~col("chosen"), "method", "point")


def list_movements(quantities: Quantities, movement: str | None = None) -> pl.DataFrame:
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
    """The period's receipts and deliveries that have no figure, and so are in no total."""
    parties = quantities.history.ever("parties")
    rows = quantities.flows.filter(
        col("booked") & col("problem").is_not_null() & (among("from", parties) | among("to", parties)),
        (col("time") > quantities.start_us) & (col("start") < quantities.end_us),
    )
    return sorted(f"{ref} ({problem})" for ref, problem in rows.select("ref", "problem").iter_rows())


def caveats(quantities: Quantities) -> list[str]:
    """What the period's figures assume."""
    in_period = col("time").is_between(quantities.start_us, quantities.end_us)
    columns = ("instrument", "product", "default_density", "built_in_budget", "density_sample", "notice")
    rows = pl.concat(
        selected(part, in_period & (col("mass_g") != 0), columns).unique()
        for part in (quantities.flows, quantities.dips, quantities.ship_gauges)
    )
    labs = quantities.samples[rows["density_sample"].drop_nulls().unique()]
    unbudgeted = {*rows.filter("built_in_budget")["instrument"].fill_null("documents")} | {
        f"lab {lab}" if lab else "samples that name no lab"
        for lab, epoch in labs.select("lab", "epoch").unique().iter_rows()
        if not lab or not quantities.history.epoch(epoch).labs[lab].budget
    }
    notes = [remark.text for remark in doubled_estimates(quantities)]
    if guessed := sorted(rows.filter("default_density")["product"].unique()):
        notes.append(f"With no sample to go by, the default density was used for {', '.join(guessed)}.")
    if vapourless := sorted(rows.filter(col("notice") == NOT_COUNTED)["instrument"].unique()):
        notes.append(
            f"Vapour is not counted at {', '.join(vapourless)}: the readings give no vapour pressure or density."
        )
    if unbudgeted:
        notes.append(f"Built-in error budgets were used for {', '.join(sorted(unbudgeted))}.")
    return notes
