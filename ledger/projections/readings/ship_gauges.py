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
from ledger.projections.conversion.substances.gases import Lng, by_component
from ledger.projections.conversion.vapour import expose_vapour, vapour_kg_m3
from ledger.projections.readings.dips import gauge_readings, with_mean_temperature
from ledger.projections.site_columns import with_epoch
from ledger.site.equipment import CargoTank
from ledger.site.history import SiteHistory
from ledger.uncertainty.contributions import Source

col = pl.col

_VAPOUR = ("vapour_temperature_c", "vapour_pressure_kpaa", "vapour_density_kg_m3")
# Properties of LNG whose errors, times the mass, are kept as figures of their own.
GAS_PROPERTIES: tuple[Property, ...] = ("gross_mj_kg", "gross_wobbe_mj_m3")


class _Volumes:
    """The observed volume of product at each gauge. A float gauge's correction needs the liquid's density."""

    def __init__(self, rows: pl.DataFrame, history: SiteHistory, density_kg_m3: Floats | None = None) -> None:
        self.problems, self.notices = Reasons(rows, ""), Reasons(rows, "")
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
    table = tables.capacity
    if isinstance(table, Sphere):
        return float(table.volume_m3(np.array([2000 * table.radius_m]))[0])
    return float(np.nanmax(table.cells if isinstance(table, Grid) else table.volumes_m3))


def _as_lng_is_sold(rows: pl.DataFrame, volumes_m3: Floats) -> pl.DataFrame:
    """Both gaugings of LNG take the liquid's temperature from the full ship, and the vapour from the empty one."""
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
    """Besides its mass, each gauge has figures for its volume, and for LNG its vapour and gas properties."""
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
    assayed = converter.assay(SHIP_GAUGE, rows, "ship")
    volumes = _Volumes(rows, history, assayed.conversion.kg_per_unit)
    assayed.problems.take(volumes.problems)
    assayed.notices.take(volumes.notices)
    vapour = vapour_kg_m3(rows, history, assayed.problems, assayed.notices)
    # LPG's vapour is cargo, and is counted at each gauging. LNG's goes back ashore, in place of the liquid.
    is_lng = rows["lng"].to_numpy()
    above_kg, displaced_kg = np.where(is_lng, 0, vapour * volumes.empty_m3), vapour * volumes.m3 * is_lng
    converted = assayed.book(volumes.m3, np.where(vapour > 0, above_kg, 0))

    figures = {
        name: converter.contributions.new_figures(rows.height)
        for name in ("volume", "displaced", *GAS_PROPERTIES)
    }
    by_volume = np.isnan(volumes.gauge_mm)
    for per_m3, targets in (
        (converted.kg_per_unit - vapour * ~is_lng, None),
        (1.0, figures["volume"]),
        (vapour * is_lng, figures["displaced"]),
    ):
        per_mm = volumes.m3_per_mm * per_m3
        whole = {"%": volumes.m3 * per_m3, "m3": np.ones(rows.height) * per_m3}
        converted.expose("level", {"mm": per_mm, "%": per_mm * volumes.gauge_mm}, figures=targets)
        converted.expose("table", whole, figures=targets)
        converted.expose(
            "reading", {unit: values * by_volume for unit, values in whole.items()}, figures=targets
        )
    expose_vapour(converted, np.nan_to_num(above_kg))
    expose_vapour(
        converted, np.nan_to_num(displaced_kg), ints(rows, "temperature_event"), figures["displaced"]
    )
    properties = _gas_properties(converted, converter, figures)
    return converted.readings(
        *("tank", "series", "stage", "loading", "lng", "epoch", "engine_gas_kg", *_VAPOUR),
        gauge_mm=pl.lit(pl.Series(volumes.gauge_mm, nan_to_null=True)),
        displaced_kg=pl.lit(pl.Series(displaced_kg, nan_to_null=True)),
        gross_wobbe_mj_m3=pl.lit(pl.Series(properties["gross_wobbe_mj_m3"], nan_to_null=True)),
        **{f"{name}_error_row": pl.lit(pl.Series(numbers)) for name, numbers in figures.items()},
    )


def _gas_properties(
    converted: Converted, converter: Converter, figures: dict[str, Ints]
) -> dict[Property, Floats]:
    """One analysis gives the density too, so these share its sources, and energy gets their correlation."""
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
                converted.expose(
                    "composition", {"%": mass_kg * change}, part=component, figures=figures[wanted]
                )
            constants = lng.calorimetry.constants_uncertainty(wanted, fractions) / value
            converter.contributions.add(
                Source("method:ISO 6976", wanted, "systematic"), figures[wanted], mass_kg * constants
            )
    return values
