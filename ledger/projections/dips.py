"""Tank dips: from a level to the net stock.

Each dip is converted under every table that its tank has had, because the step between two tables is booked as
recalibration. The rows under another table than the dip's own are `restated`.
"""

import numpy as np
import polars as pl

from ledger.events.equipment import Tank
from ledger.events.measurements import TANK_DIP
from ledger.events.site_history import SiteHistory
from ledger.frames import Faults, floats, groups
from ledger.metrology.arrays import Floats, Limit
from ledger.projections.conversion import DIP, Converter
from ledger.projections.routes import with_epoch

col = pl.col


def calibrations(history: SiteHistory, tank: str) -> list[int | None]:
    """For each epoch, the epoch in which the tank's table took effect; None where the site lacks the tank."""
    changes = history.changes("tanks", tank, lambda entry: entry.calibration)
    return [
        max(change for change in changes if change <= epoch) if tank in site.tanks else None
        for epoch, site in enumerate(history.epochs)
    ]


def _under_every_table(rows: pl.DataFrame, history: SiteHistory) -> pl.DataFrame:
    held = pl.DataFrame(
        [
            (tank, calibration, epoch)
            for tank in rows["tank"].unique()
            for epoch, calibration in enumerate(calibrations(history, tank))
            if calibration is not None
        ],
        schema={"tank": pl.String, "calibration": pl.Int64, "epoch": pl.Int64},
        orient="row",
    )
    tables = (
        held.group_by("tank", "calibration").agg(last_epoch=col("epoch").max()).sort("tank", "calibration")
    )
    rows = with_epoch(rows, history).join(tables, on="tank", maintain_order="left_right")
    nearest = col("epoch").clip("calibration", "last_epoch")
    return rows.with_columns(restated=nearest != col("epoch"), epoch=nearest)


def tank_dips(rows: pl.DataFrame, converter: Converter) -> pl.DataFrame:
    if rows.is_empty():
        return pl.DataFrame(schema=DIP)
    history = converter.history
    rows = _under_every_table(rows.with_columns(product=converter.tank_products.of(rows, "tank")), history)
    faults = Faults(rows)
    gauged = {name: np.zeros(rows.height) for name in ("amount", "gauge_mm", "m3_per_mm", "water_m3_per_mm")}
    for (name, calibration), index in groups(rows, "tank", "calibration"):
        tank = history.epoch(calibration).tanks[name]
        values, limits = _gauge(tank, rows[index])
        for column, array in gauged.items():
            array[index] = values[column]
        for limit in limits:
            faults.add(index[limit.broken], limit.text)
    rows = rows.with_columns(
        amount=pl.Series(gauged["amount"]), basis=pl.lit("observed"), problem=faults.reasons
    )
    converted = converter.convert(TANK_DIP, rows, "tank")
    kg_per_m3 = converted.kg_per_unit
    kg_per_mm = gauged["m3_per_mm"] * kg_per_m3
    converted.expose("level", {"mm": kg_per_mm, "%": kg_per_mm * gauged["gauge_mm"]})
    converted.expose("table", {"%": converted.mass_kg, "m3": kg_per_m3})
    converted.expose("water", {"mm": -gauged["water_m3_per_mm"] * kg_per_m3}, part="free")
    by_volume = (rows["level_mm"].is_null() & rows["ullage_mm"].is_null()).to_numpy()
    per_reading = {"%": converted.mass_kg, **converted.per_absolute_reading()}
    converted.expose("reading", {unit: kg * by_volume for unit, kg in per_reading.items()})
    return converted.readings(
        "stage", "calibration", "restated", gauge_mm=pl.lit(pl.Series(gauged["gauge_mm"]))
    )


def _gauge(tank: Tank, rows: pl.DataFrame) -> tuple[dict[str, Floats], list[Limit]]:
    """The observed volume of product, the gauge reading and the table's slopes; and why any row has none."""
    level_mm, ullage_mm, water_mm = (
        floats(rows, "level_mm"),
        floats(rows, "ullage_mm"),
        floats(rows, "water_mm", 0),
    )
    by_gauge, wet, zero = ~(np.isnan(level_mm) & np.isnan(ullage_mm)), water_mm > 0, np.zeros(rows.height)
    total_m3 = floats(rows, "volume_m3")
    if tank.table is None:
        values = {"amount": total_m3, "gauge_mm": zero, "m3_per_mm": zero, "water_m3_per_mm": zero}
        return values, [
            Limit(np.isnan(total_m3) | wet, "the tank has no capacity table to read a level from")
        ]
    table, height_mm = tank.table.capacity, tank.reference_height_mm or np.nan
    if tank.table.gauge == "level_mm":
        gauge_mm, water_at_mm, sign = (
            np.where(np.isnan(level_mm), height_mm - ullage_mm, level_mm),
            water_mm,
            1,
        )
    else:
        gauge_mm, water_at_mm, sign = (
            np.where(np.isnan(ullage_mm), height_mm - level_mm, ullage_mm),
            height_mm - water_mm,
            -1,
        )
    total_m3 = np.where(by_gauge, table.volume_m3(gauge_mm), total_m3)
    water_m3 = np.where(wet, table.volume_m3(water_at_mm), 0.0)
    span = f"{tank.table.name}, which runs from {table.gauge_mm[0]:,g} to {table.gauge_mm[-1]:,g} mm"
    limits = [
        Limit(
            (by_gauge & np.isnan(gauge_mm)) | (wet & np.isnan(water_at_mm)),
            "the tank needs reference_height_mm to turn an ullage into a level",
        ),
        Limit(np.isnan(total_m3), f"the gauge reading is outside the table {span}"),
        Limit(np.isnan(water_m3), f"the water level is outside the table {span}"),
        Limit(water_m3 > total_m3, "there is more free water than liquid"),
        Limit(
            total_m3 > table.volumes_m3.max(), f"the volume is more than the table {tank.table.name} holds"
        ),
    ]
    gauge_mm = np.where(by_gauge, gauge_mm, table.gauge_at(total_m3))
    values = {
        "amount": total_m3 - water_m3,
        "gauge_mm": np.where(
            np.isnan(level_mm), np.where(np.isnan(ullage_mm), gauge_mm, ullage_mm), level_mm
        ),
        "m3_per_mm": sign * table.slope_m3_per_mm(gauge_mm),
        "water_m3_per_mm": sign * table.slope_m3_per_mm(water_at_mm) * wet,
    }
    return values, limits
