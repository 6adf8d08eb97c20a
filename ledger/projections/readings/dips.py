"""Tank dips: from a level to the net stock.

Each dip is converted under every capacity table that its tank has had, because the step between two tables is
booked as recalibration. The rows under another table than the dip's own are `restated`.
"""

import numpy as np
import polars as pl

from ledger.events.measurements import SPOT_TEMPERATURES, TANK_DIP
from ledger.frames import Numbers, Rows, floats, groups
from ledger.metrology import shore_tank
from ledger.metrology.arrays import Flags, Floats, Ints, Limit
from ledger.projections.conversion.converter import Converter, WithDensity
from ledger.projections.conversion.vapour import add_vapour_uncertainty, vapour_kg_m3
from ledger.projections.schemas import DIP
from ledger.projections.site_columns import with_epoch
from ledger.site.equipment import Tank
from ledger.site.history import SiteHistory
from ledger.site.types import Table

col = pl.col


def table_epochs(history: SiteHistory, tank: str) -> list[int | None]:
    """Return, for each epoch, the epoch in which the tank's table took effect; None where the site lacks the tank."""
    changes = history.changes("tanks", tank, lambda entry: entry.calibration)
    return [
        max(change for change in changes if change <= epoch) if tank in site.tanks else None
        for epoch, site in enumerate(history.epochs)
    ]


def under_every_table(rows: pl.DataFrame, history: SiteHistory) -> pl.DataFrame:
    """Return a copy of each row for each table that its tank has had, with `calibration` and `restated`.

    Each copy's `epoch` is the one nearest to the dip in which that table was in force.
    """
    last_epochs = {
        (tank, calibration): epoch
        for tank in sorted(rows["tank"].unique())
        for epoch, calibration in enumerate(table_epochs(history, tank))
        if calibration is not None
    }
    schema = {"tank": pl.String, "calibration": pl.Int64, "last_epoch": pl.Int64}
    tables = pl.DataFrame([(*key, last) for key, last in last_epochs.items()], schema=schema, orient="row")
    rows = with_epoch(rows, history).join(tables, on="tank", maintain_order="left_right")
    nearest = col("epoch").clip("calibration", "last_epoch")
    return rows.with_columns(restated=nearest != col("epoch"), epoch=nearest)


def with_mean_temperature(rows: pl.DataFrame) -> pl.DataFrame:
    """Return the rows with a blank `temperature_c` filled in by the mean of the spot temperatures."""
    return rows.with_columns(col("temperature_c").fill_null(pl.mean_horizontal(SPOT_TEMPERATURES)))


def with_water_levels(readings: pl.DataFrame, history: SiteHistory) -> pl.DataFrame:
    """Return the readings with each `water_m3` turned into a `water_mm`, where the tank's table allows."""
    if not readings["water_m3"].count():
        return readings.drop("water_m3")
    water_mm = np.full(readings.height, np.nan)
    for (epoch, name), index in groups(with_epoch(readings, history), "epoch", "tank"):
        if (tank := history.epoch(epoch).tanks.get(name)) and tank.table:
            gauge_mm = tank.table.capacity.gauge_at(floats(readings, "water_m3")[index])
            is_level = tank.table.gauge == "level_mm"
            water_mm[index] = gauge_mm if is_level else (tank.reference_height_mm or np.nan) - gauge_mm
    return readings.with_columns(col("water_mm").fill_null(pl.Series(water_mm, nan_to_null=True))).drop(
        "water_m3"
    )


def gauge_readings(rows: Rows, gauge: str, height_mm: float | None) -> tuple[Floats, Floats, Flags, Limit]:
    """Return the product's gauge and the water's, in mm, as the table is entered: by level or by ullage.

    Also returns which rows have a gauge at all, rather than a volume, and the limit broken by those that cannot be
    turned round for want of the reference height, `height_mm`.
    """
    level_mm, ullage_mm, water_mm = (
        floats(rows, "level_mm"),
        floats(rows, "ullage_mm"),
        floats(rows, "water_mm", 0),
    )
    by_gauge, wet, height_mm = ~(np.isnan(level_mm) & np.isnan(ullage_mm)), water_mm > 0, height_mm or np.nan
    if gauge == "level_mm":
        gauge_mm = np.where(np.isnan(level_mm), height_mm - ullage_mm, level_mm)
    else:
        gauge_mm, water_mm = (
            np.where(np.isnan(ullage_mm), height_mm - level_mm, ullage_mm),
            height_mm - water_mm,
        )
    unreadable = (by_gauge & np.isnan(gauge_mm)) | (wet & np.isnan(water_mm))
    return (
        gauge_mm,
        water_mm,
        by_gauge,
        Limit(unreadable, "the tank needs reference_height_mm to turn an ullage into a level"),
    )


class _TankVolumes:
    """The steps from each dip to its gross observed volume, as arrays with a value for each dip.

    `product_m3` is that volume before a floating roof's weight is deducted, and `roof_kg` is the deduction.
    `space_m3` is the room above the liquid.
    """

    def __init__(self, with_density: WithDensity) -> None:
        self._with_density = with_density
        count = with_density.rows.height
        self.total_m3, self.product_m3, self.space_m3, self.roof_kg = (np.zeros(count) for _ in range(4))
        self.gauge_mm, self.m3_per_mm, self.water_m3_per_mm = (np.zeros(count) for _ in range(3))
        self.water_m3, self.roof_m3, self.shell_factor = np.zeros(count), np.zeros(count), np.ones(count)

    def read(self, tank: Tank, rows: Rows, index: Ints) -> None:
        """Fill in the dips `index`, which are of one tank under one table: volume, then shell, then roof."""
        level_mm = (
            self._read_table(tank.table, tank.reference_height_mm, rows, index)
            if tank.table
            else self._take_volume(rows, index)
        )
        full_m3 = tank.total_volume_m3 or (max(tank.table.volume_m3) if tank.table else np.nan)
        self.space_m3[index] = np.maximum(full_m3 - self.total_m3[index], 0)
        if tank.expansion_per_c:
            liquid_c, ambient_c = floats(rows, "temperature_c"), floats(rows, "ambient_c")
            unknown = np.isnan(ambient_c) & (not tank.insulated)
            self._with_density.notices.add(
                index[unknown], "with no ambient_c, its shell was taken to be as warm as the liquid"
            )
            shell_c = shore_tank.shell_temperature(
                liquid_c, np.where(unknown, liquid_c, ambient_c), tank.insulated
            )
            self.shell_factor[index] = shore_tank.rounded_ctsh(
                shell_c, tank.table_temperature_c, tank.expansion_per_c
            )
            for values in (self.product_m3, self.m3_per_mm, self.water_m3_per_mm):
                values[index] *= self.shell_factor[index]
        if tank.roof:
            self._float_roof(tank.roof.floating, level_mm, index)

    def _take_volume(self, rows: Rows, index: Ints) -> Floats:
        """Take the stated volumes of a tank that has no table. Return any level in mm, for its roof."""
        self.total_m3[index], self.water_m3[index] = floats(rows, "volume_m3"), floats(rows, "water_m3", 0)
        self.product_m3[index] = self.total_m3[index] - self.water_m3[index]
        self._with_density.problems.add(
            index[self.product_m3[index] < 0], "there is more free water than liquid"
        )
        needs_table = np.isnan(self.total_m3[index]) | (floats(rows, "water_mm", 0) > 0)
        self._with_density.problems.add(
            index[needs_table], "the tank has no capacity table to read a level from"
        )
        return floats(rows, "level_mm")

    def _read_table(self, listed: Table, height_mm: float | None, rows: Rows, index: Ints) -> Floats:
        """Look up the volumes of liquid and free water, and the table's slopes. Return the level in mm."""
        table, name, is_level = listed.capacity, listed.name, listed.gauge == "level_mm"
        gauge_mm, water_mm, by_gauge, unreadable = gauge_readings(rows, listed.gauge, height_mm)
        wet = floats(rows, "water_mm", 0) > 0
        total_m3 = np.where(by_gauge, table.volume_m3(gauge_mm), floats(rows, "volume_m3"))
        water_m3 = np.where(wet, table.volume_m3(water_mm), floats(rows, "water_m3", 0))
        span = f"{name}, which runs from {table.gauge_mm[0]:,g} to {table.gauge_mm[-1]:,g} mm"
        for limit in (
            unreadable,
            Limit(np.isnan(total_m3), f"the gauge reading is outside the table {span}"),
            Limit(np.isnan(water_m3), f"the water level is outside the table {span}"),
            Limit(water_m3 > total_m3, "there is more free water than liquid"),
            Limit(total_m3 > table.volumes_m3.max(), f"the volume is more than the table {name} holds"),
        ):
            self._with_density.problems.add(index[limit.broken], limit.text)
        gauge_mm = np.where(by_gauge, gauge_mm, table.gauge_at(total_m3))
        self.total_m3[index], self.product_m3[index], self.gauge_mm[index] = (
            total_m3,
            total_m3 - water_m3,
            gauge_mm,
        )
        self.water_m3[index] = water_m3
        self.m3_per_mm[index] = np.abs(table.slope_m3_per_mm(gauge_mm))
        self.water_m3_per_mm[index] = np.abs(table.slope_m3_per_mm(water_mm)) * wet
        return gauge_mm if is_level else (height_mm or np.nan) - gauge_mm

    def _float_roof(self, roof: shore_tank.FloatingRoof, level_mm: Floats, index: Ints) -> None:
        """Fill in the correction for what a floating roof displaces."""
        conversion = self._with_density.conversion
        for limit in roof.limits(level_mm):
            self._with_density.problems.add(index[limit.broken], f"the floating roof needs {limit.text}")
        state = level_mm, conversion.density15_kg_m3[index], conversion.vcf[index]
        # The roof displaces its own weight whatever the density, so that much is kept apart, as a mass.
        displaced_m3 = shore_tank.FloatingRoof(roof.weight_in_air_kg, roof.critical_zone_mm).term_m3(*state)
        self.roof_m3[index] = roof.term_m3(*state)
        self.product_m3[index] += self.roof_m3[index] - displaced_m3
        self.roof_kg[index] = np.where(displaced_m3 == 0, 0, displaced_m3 * conversion.kg_per_unit[index])


def tank_dips(rows: pl.DataFrame, converter: Converter) -> pl.DataFrame:
    """Return the stock that each dip shows under each of its tank's tables, with the columns of `DIP`."""
    if rows.is_empty():
        return pl.DataFrame(schema=DIP)
    history = converter.history
    rows = rows.with_columns(product=converter.tank_products.of(rows, "tank"), basis=pl.lit("observed"))
    rows = under_every_table(with_mean_temperature(rows), history)
    with_density = converter.find_density(TANK_DIP, rows, "tank")
    tank_volumes = _TankVolumes(with_density)
    numbers = Numbers(rows)
    for (name, calibration), index in groups(rows, "tank", "calibration"):
        tank_volumes.read(history.epoch(calibration).tanks[name], numbers.at(index), index)
    vapour_density = vapour_kg_m3(rows, history, with_density.problems, with_density.notices)
    vapour_kg = np.where(vapour_density > 0, vapour_density * tank_volumes.space_m3, 0)
    with_density.problems.add(
        np.flatnonzero(np.isnan(vapour_kg)), "its vapour needs the tank's total_volume_m3"
    )
    converted = with_density.to_mass(tank_volumes.product_m3, tank_volumes.roof_kg + vapour_kg)

    kg_per_m3 = converted.kg_per_unit
    kg_per_mm = tank_volumes.m3_per_mm * (kg_per_m3 - vapour_density)
    by_table = {"%": tank_volumes.product_m3 * kg_per_m3 + vapour_kg, "m3": kg_per_m3}
    gauge_mm = tank_volumes.gauge_mm
    converted.add_uncertainty("level", {"mm": kg_per_mm, "%": kg_per_mm * gauge_mm}, gauge_mm=gauge_mm)
    converted.add_uncertainty("table", by_table, gauge_mm=gauge_mm)
    converted.add_uncertainty("water", {"mm": -tank_volumes.water_m3_per_mm * kg_per_m3}, part="free")
    by_volume = (rows["level_mm"].is_null() & rows["ullage_mm"].is_null()).to_numpy()
    converted.add_uncertainty(
        "reading",
        {unit: kg * by_volume for unit, kg in (converted.per_absolute_reading() | by_table).items()},
    )
    add_vapour_uncertainty(converted, np.nan_to_num(vapour_kg))
    converted.rows = converted.rows.with_columns(
        factor=pl.Series(tank_volumes.shell_factor, nan_to_null=True)
    )
    volumes = {name: getattr(tank_volumes, name) for name in ("gauge_mm", "total_m3", "water_m3", "roof_m3")}
    steps = {
        name: pl.lit(pl.Series(values, nan_to_null=True))
        for name, values in (volumes | {"vapour_kg": vapour_kg}).items()
    }
    return converted.readings("stage", "calibration", "restated", **steps).select(list(DIP))
