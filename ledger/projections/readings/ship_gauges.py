"""Ship gauges: each tank's volume through the ship's own tables, and its mass."""

from functools import partial

import numpy as np
import polars as pl

from ledger.events.measurements import SHIP_GAUGE
from ledger.frames import Reasons, among, floats, groups, ints
from ledger.metrology.arrays import Floats, Ints
from ledger.metrology.interpolation import Grid
from ledger.metrology.iso6976 import Property
from ledger.metrology.sensitivity import derivative
from ledger.metrology.ship_tank import Gauging, ShipTank, Sphere, Wedge
from ledger.projections.conversion.apply_budgets import Converted
from ledger.projections.conversion.converter import Converter
from ledger.projections.conversion.notices import Notices
from ledger.projections.conversion.substances.gases import Lng, by_component
from ledger.projections.conversion.vapour import add_vapour_uncertainty, vapour_kg_m3
from ledger.projections.readings.dips import gauge_readings, with_mean_temperature
from ledger.projections.site_columns import with_epoch
from ledger.site.equipment import CargoTank
from ledger.site.history import SiteHistory
from ledger.uncertainty.sources import Source

col = pl.col

_VAPOUR = ("vapour_temperature_c", "vapour_pressure_kpaa", "vapour_density_kg_m3")
# Properties of LNG whose errors, times the mass, are kept in error rows of their own.
GAS_PROPERTIES: tuple[Property, ...] = ("gross_mj_kg", "gross_wobbe_mj_m3")


class _Volumes:
    """The observed volume of product at each gauge, in m³, with its slope and the room above it.

    A float gauge's correction needs the liquid's density. Without `density_kg_m3` the volumes are only approximate.
    """

    def __init__(self, rows: pl.DataFrame, history: SiteHistory, density_kg_m3: Floats | None = None) -> None:
        self.problems, self.notices = Reasons(rows, ""), Notices(rows)
        self.m3, self.m3_per_mm, self.gauge_mm, self.empty_m3 = (
            np.full(rows.height, np.nan) for _ in range(4)
        )
        for (epoch, ship_name, name), index in groups(rows, "epoch", "ship", "tank"):
            ship = history.epoch(epoch).ships[ship_name]
            if name not in ship.tanks:
                self.problems.add(index, f"the site gives the ship no tank {name} on that day")
                continue
            tables = ship.tables[name]
            # Until the density is known, any on the table will do to tell full from empty.
            any_kg_m3 = np.full(len(index), tables.density_mm.entries[0] if tables.density_mm else np.nan)
            self._read(
                ship.tanks[name],
                tables,
                rows[index],
                index,
                any_kg_m3 if density_kg_m3 is None else density_kg_m3[index],
            )

    def _read(
        self, tank: CargoTank, tables: ShipTank, rows: pl.DataFrame, index: Ints, density_kg_m3: Floats
    ) -> None:
        """Fill in the gauges `index`, which are of one tank: by the wedge formula where it applies, else the tables."""
        gauge_mm, water_mm, by_gauge, unreadable = gauge_readings(rows, tank.gauge, tank.reference_height_mm)
        self.problems.add(index[unreadable.broken], unreadable.text)
        trim_m, level_mm = floats(rows, "trim_m", 0), floats(rows, "level_mm")
        conditions = (
            trim_m,
            floats(rows, "list_deg", 0),
            floats(rows, "liquid_c"),
            floats(rows, "own_vapour_c"),
            density_kg_m3,
        )
        liquid, water = (tables.volume(Gauging(mm, *conditions)) for mm in (gauge_mm, water_mm))
        total_m3, slope, wet = liquid.volume_m3, liquid.slope_m3_per_mm, floats(rows, "water_mm", 0) > 0
        from_tables = by_gauge
        if tank.wedge:
            wedge = Wedge(**tank.wedge.model_dump())
            wedge_m3 = wedge.volume_m3(level_mm / 1e3, trim_m)
            wedge_slope = derivative(lambda mm: wedge.volume_m3(mm / 1e3, trim_m), level_mm, wedge_m3, 0.1)
            from_tables = by_gauge & np.isnan(wedge_m3)
            total_m3, slope = (
                np.where(from_tables, total_m3, wedge_m3),
                np.where(from_tables, slope, wedge_slope),
            )
        for gauged, limits in ((from_tables, liquid.limits), (wet, water.limits)):
            for limit in limits:
                self.problems.add(
                    index[limit.broken & gauged], f"the tables of {rows['tank'][0]} need {limit.text}"
                )
        for limit in tables.notices(Gauging(gauge_mm, *conditions)):
            self.notices.add(index[limit.broken & from_tables], f"it was read as for {limit.text}")
        total_m3 = np.where(by_gauge, total_m3, floats(rows, "volume_m3"))
        self.m3[index] = total_m3 - np.where(wet, water.volume_m3, 0)
        self.m3_per_mm[index], self.gauge_mm[index] = np.where(by_gauge, slope, 0), gauge_mm
        self.empty_m3[index] = np.maximum(
            _capacity_m3(tables) * np.nan_to_num(liquid.shell_factor, nan=1) - total_m3, 0
        )


def _capacity_m3(tables: ShipTank) -> float:
    """Return the volume of the tank when it is full."""
    table = tables.capacity
    if isinstance(table, Sphere):
        return float(table.volume_m3(np.array([2000 * table.radius_m]))[0])
    return float(np.nanmax(table.cells if isinstance(table, Grid) else table.volumes_m3))


def _as_lng_is_sold(rows: pl.DataFrame, volumes_m3: Floats) -> pl.DataFrame:
    """Return the gauges with `loading`, and with LNG's conditions shared between both gaugings of a movement.

    As in sale agreements, the liquid's temperature is the full ship's mean, and the vapour is the empty ship's.
    """
    rows = rows.with_columns(m3=pl.Series(volumes_m3).fill_nan(0))
    after = col("stage") == "after"
    rows = rows.with_columns(
        loading=(col("m3").filter(after).sum() > col("m3").filter(~after).sum()).over("movement")
    )
    full = (after == col("loading")) & col("lng")
    mean_c = ((col("temperature_c") * col("m3")).filter(full).sum() / col("m3").filter(full).sum()).fill_nan(
        None
    )
    shared = {
        "temperature_c": pl.coalesce(mean_c.over("movement"), "temperature_c"),
        "temperature_event": col("position").min().over("movement"),
        **{name: col(name).filter(~full & col("lng")).mean().over("movement") for name in _VAPOUR},
    }
    rows = rows.with_columns(temperature_event="position")
    return rows.with_columns(
        pl.when("lng").then(value).otherwise(name).alias(name) for name, value in shared.items()
    )


def ship_gauges(rows: pl.DataFrame, converter: Converter) -> pl.DataFrame:
    """Return what each of a ship's tanks held at each gauging.

    Besides that of its mass, each gauge has error rows for its volume, and for LNG its vapour and gas properties.
    `ship_parcels.with_weights` adds the remaining columns of `SHIP_TANK_GAUGE`.
    """
    history = converter.history
    lng = {
        name for site in history.epochs for name, product in site.products.items() if product.family == "lng"
    }
    rows = with_mean_temperature(with_epoch(rows, history)).with_columns(
        liquid_c="temperature_c",
        own_vapour_c="vapour_temperature_c",
        lng=among("product", lng),
        basis=pl.lit("observed"),
    )
    rows = _as_lng_is_sold(rows, _Volumes(rows, history).m3)
    with_density = converter.find_density(SHIP_GAUGE, rows, "ship")
    volumes = _Volumes(rows, history, with_density.conversion.kg_per_unit)
    with_density.problems.take(volumes.problems)
    with_density.notices.take(volumes.notices)
    vapour = vapour_kg_m3(rows, history, with_density.problems, with_density.notices)
    # LPG's vapour is cargo, and is counted at each gauging. LNG's goes back ashore, in place of the liquid.
    is_lng = rows["lng"].to_numpy()
    above_kg, displaced_kg = np.where(is_lng, 0, vapour * volumes.empty_m3), vapour * volumes.m3 * is_lng
    converted = with_density.to_mass(volumes.m3, np.where(vapour > 0, above_kg, 0))

    error_rows = {
        name: converter.contributions.new_rows(rows.height)
        for name in ("volume", "displaced", *GAS_PROPERTIES)
    }
    by_volume = np.isnan(volumes.gauge_mm)
    for per_m3, targets in (
        (converted.kg_per_unit - vapour * ~is_lng, None),
        (1.0, error_rows["volume"]),
        (vapour * is_lng, error_rows["displaced"]),
    ):
        per_mm = volumes.m3_per_mm * per_m3
        whole = {"%": volumes.m3 * per_m3, "m3": np.ones(rows.height) * per_m3}
        by_level = {"mm": per_mm, "%": per_mm * volumes.gauge_mm}
        converted.add_uncertainty("level", by_level, error_rows=targets, gauge_mm=volumes.gauge_mm)
        converted.add_uncertainty("table", whole, error_rows=targets, gauge_mm=volumes.gauge_mm)
        converted.add_uncertainty(
            "reading", {unit: values * by_volume for unit, values in whole.items()}, error_rows=targets
        )
    add_vapour_uncertainty(converted, np.nan_to_num(above_kg))
    add_vapour_uncertainty(
        converted, np.nan_to_num(displaced_kg), ints(rows, "temperature_event"), error_rows["displaced"]
    )
    properties = _gas_properties(converted, converter, error_rows)
    return converted.readings(
        *("tank", "series", "stage", "loading", "lng", "epoch", "engine_gas_kg", *_VAPOUR),
        gauge_mm=pl.lit(pl.Series(volumes.gauge_mm, nan_to_null=True)),
        displaced_kg=pl.lit(pl.Series(displaced_kg, nan_to_null=True)),
        gross_wobbe_mj_m3=pl.lit(pl.Series(properties["gross_wobbe_mj_m3"], nan_to_null=True)),
        **{f"{name}_error_row": pl.lit(pl.Series(numbers)) for name, numbers in error_rows.items()},
    )


def _gas_properties(
    converted: Converted, converter: Converter, error_rows: dict[str, Ints]
) -> dict[Property, Floats]:
    """Return the `GAS_PROPERTIES` of each gauge of LNG, and record their errors.

    One analysis gives the density too, so these share its sources, and energy gets their correlation.
    """
    rows = converted.rows
    values = {name: np.full(rows.height, np.nan) for name in GAS_PROPERTIES}
    for (epoch, name, is_lng), index in groups(rows, "epoch", "product", "lng"):
        if not is_lng:
            continue
        site = converter.history.epoch(epoch)
        lng = Lng(site.products[name], site.settings, converter.samples.analyses)
        fractions, _ = lng.fractions(rows)
        mass_kg = converted.mass_kg * np.isin(np.arange(rows.height), index)
        for wanted in GAS_PROPERTIES:
            value = lng.calorimetry.value(wanted, fractions)
            values[wanted][index] = value[index]
            for component, change in by_component(
                partial(lng.calorimetry.unchecked, wanted), fractions
            ).items():
                converted.add_uncertainty(
                    "composition", {"%": mass_kg * change}, part=component, error_rows=error_rows[wanted]
                )
            constants = lng.calorimetry.constants_uncertainty(wanted, fractions) / value
            converter.contributions.add(
                Source("method:ISO 6976", wanted, "systematic"), error_rows[wanted], mass_kg * constants
            )
    return values
