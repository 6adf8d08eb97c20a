"""A ship's cargo as a surveyor reports it: tank by tank, with its energy, its uncertainty and the ship's record."""

from dataclasses import dataclass
from datetime import datetime
from functools import partial
from typing import Any, TypedDict

import numpy as np
import polars as pl

from ledger.book import Snapshot
from ledger.errors import NotFoundError, one_of
from ledger.events.measurements import SAMPLE, SHIP_GAUGE
from ledger.events.times import as_datetime, to_datetime
from ledger.frames import floats, ints
from ledger.metrology.arrays import Floats
from ledger.metrology.lng_energy import EnergyUnit, convert_energy
from ledger.metrology.ship_tank import cargo_uncertainty
from ledger.metrology.vessel_experience import vessel_experience
from ledger.projections.movements.booked_figure import measuring_points
from ledger.projections.project import Quantities, project
from ledger.projections.quantities import KeptQuantities, none_kept
from ledger.projections.window import day_end_us, day_start_us
from ledger.uncertainty.contributions import weight_matrix
from reconcile.reports.listings import in_users_units, list_movements

col = pl.col

_VOYAGES_FOR_FACTOR = 20
_SHORE_METHODS = ("meter", "weighing", "tank", "document")


@dataclass(frozen=True)
class UncertainValue:
    """A value with its standard uncertainty."""

    value: float
    u: float


class VesselExperience(TypedDict):
    """The vessel experience factor, ship over shore, that a ship's earlier voyages give."""

    # Both are None with too few qualifying voyages. `u` is a standard uncertainty.
    factor: float | None
    u: float | None
    # The factor in the site file, which is the one that the books apply.
    in_use: float
    # For each earlier voyage: its `movement`, `ship` and `shore` figures, their `ratio`, and its `standing`.
    voyages: list[dict[str, Any]]


@dataclass(frozen=True)
class Cargo:
    """What a ship loaded or discharged in one movement.

    `figures` has what could be worked out, by names that carry the unit, and is empty if there is a
    `problem`. `on_board_m3` is before loading, or after discharge. `tanks` has a row for each gauge, and
    `points` one for each measuring point of the movement.
    """

    movement: str
    ship: str
    loading: bool
    time: datetime
    problem: str | None
    figures: dict[str, UncertainValue]
    on_board_m3: float | None
    # The observed volume's standard uncertainty: "shared sources", "tanks independent" and "fully correlated".
    u_volume_m3: dict[str, float]
    tanks: list[dict[str, Any]]
    points: list[dict[str, Any]]
    experience: VesselExperience
    standards: list[str]
    combustion: str | None
    routes: list[str]
    # Each party on the routes, with its role; and each sample that served a gauge, with the results that it gave.
    parties: dict[str, str]
    analyses: list[dict[str, Any]]


def voyages(snapshot: Snapshot) -> pl.DataFrame:
    """Return every ship movement, oldest first, with its ship and the time of its last gauge."""
    if not snapshot.records.has(SHIP_GAUGE):
        return pl.DataFrame(schema={"movement": pl.String, "ship": pl.String, "time": pl.Int64})
    return snapshot.records.query(
        "SELECT movement, min(ship) AS ship, max(time) AS time FROM ship_gauge GROUP BY 1 ORDER BY 3, 1"
    )


def cargo_report(snapshot: Snapshot, movement: str, kept: KeptQuantities = none_kept) -> Cargo:
    """Return the report of one ship movement. Raises `NotFoundError` if no ship was gauged for it."""
    all_voyages = voyages(snapshot)
    if movement not in all_voyages["movement"]:
        raise NotFoundError(
            f"No ship was gauged for {movement!r}; {one_of(movement, all_voyages['movement'])}"
        )
    _, ship, time_us = all_voyages.row(by_predicate=col("movement") == movement)
    calendar = snapshot.site_history.calendar
    day_us = day_start_us(calendar, time_us - 1), day_end_us(calendar, time_us)
    quantities = kept(*day_us) or project(snapshot, *day_us)
    gauges = quantities.ship_gauges.filter(movement=movement).sort("stage", "tank", descending=[True, False])
    loading, points = gauges["loading"][0], list_movements(quantities, movement)
    problem = points.filter(method="ship")["problem"].drop_nulls().first()
    figures, u_volume_m3 = ({}, {}) if problem else _figures(quantities, gauges, points.filter(method="ship"))
    site = snapshot.site_history.at(time_us)
    product = site.products[gauges["product"][0]]
    if "energy_mj" in figures:
        units: list[EnergyUnit] = (
            ["kWh", "MMBtu", "MMBtu-60F"] if product.combustion == "15C" else ["kWh", "MMBtu"]
        )
        for unit in units:
            value, u = convert_energy(
                np.array([figures["energy_mj"].value, figures["energy_mj"].u]), "MJ", unit
            )
            figures[f"energy_{unit.lower().replace('-', '_')}"] = UncertainValue(float(value), float(u))
    tanks = gauges.select(
        "stage",
        "tank",
        as_datetime(col("time")),
        "product",
        "gauge_mm",
        col("amount").alias("volume_m3"),
        "temperature_c",
        "density15_kg_m3",
        "vcf",
        *in_users_units(),
        (col("mass_air_g") / 1e3).alias("mass_air_kg"),
        "problem",
        "notice",
        "position",
    )
    earlier = all_voyages.filter((col("ship") == ship) & (col("time") < time_us))
    return Cargo(
        movement,
        ship,
        loading,
        to_datetime(time_us),
        str(problem) if problem else None,
        figures,
        None if problem else float(gauges.filter(col("weight") < 0)["amount"].sum()),
        u_volume_m3,
        [tank | {"as_read": _as_read(snapshot, tank["position"])} for tank in tanks.to_dicts()],
        points.to_dicts(),
        _vessel_experience(snapshot, ship, time_us, earlier, loading, kept),
        sorted(gauges["standard"].drop_nulls().unique()),
        product.combustion if "energy_mj" in figures else None,
        sorted({f"{source} → {destination}" for source, destination in gauges.select("from", "to").rows()}),
        {
            name: site.parties[name].role
            for name in sorted({*gauges["from"], *gauges["to"]})
            if name in site.parties
        },
        _analyses(snapshot, quantities, gauges),
    )


def _analyses(snapshot: Snapshot, quantities: Quantities, gauges: pl.DataFrame) -> list[dict[str, Any]]:
    """Return the samples that gave the gauges a density, a water content or a composition, as they were recorded."""
    used = (
        pl.concat(gauges[f"{name}_sample"] for name in ("density", "water", "composition"))
        .drop_nulls()
        .unique()
    )
    events = map(snapshot.log.event, sorted(quantities.samples["position"].gather(used).drop_nulls()))
    return [{name: event[name] for name in SAMPLE.schema if event.get(name) is not None} for event in events]


def _as_read(snapshot: Snapshot, position: int) -> dict[str, float]:
    """Return the figures that the surveyor wrote down for one gauge."""
    event = snapshot.log.event(position)
    return {name: event[name] for name in SHIP_GAUGE.schema if isinstance(event.get(name), int | float)}


def _u_of_sum(quantities: Quantities, gauges: pl.DataFrame, **weights: Floats) -> float:
    """Return the standard uncertainty of a weighted sum over the gauges. Each keyword names a column of error rows."""
    error_rows = np.concatenate([ints(gauges, name) for name in weights])
    matrix = weight_matrix(
        np.zeros_like(error_rows),
        error_rows,
        np.concatenate(list(weights.values())),
        (1, quantities.errors.count),
    )
    return float(quantities.errors.combined(matrix).u_kg[0])


def _engine_gas_signs(gauges: pl.DataFrame) -> Floats:
    """Return each gauge's sign for engine gas, which is added on loading (+1) and deducted on discharge (-1)."""
    return np.where(gauges["loading"], 1.0, -1.0)


def _figures(
    quantities: Quantities, gauges: pl.DataFrame, points: pl.DataFrame
) -> tuple[dict[str, UncertainValue], dict[str, float]]:
    """Return `Cargo.figures` and `Cargo.u_volume_m3`, from the ship's gauges and its measuring points."""
    u_of = partial(_u_of_sum, quantities, gauges)
    weight, engine_sign = floats(gauges, "weight"), _engine_gas_signs(gauges)
    volume_m3, liquid_kg = (
        float(weight @ floats(gauges, "amount")),
        float(weight @ floats(gauges, "mass_g")) / 1e3,
    )
    mass = UncertainValue(
        float(points["mass_kg"].sum()),
        u_of(error_row=weight, displaced_error_row=-weight, engine_error_row=engine_sign),
    )
    figures = {"volume_m3": UncertainValue(volume_m3, u_of(volume_error_row=weight)), "mass_kg": mass}
    u_each_m3, after = (
        quantities.errors.of(ints(gauges, "volume_error_row")).u_kg,
        (gauges["stage"] == "after").to_numpy(),
    )
    bounds = cargo_uncertainty(u_each_m3[~after], u_each_m3[after])
    u_volume_m3 = {
        "shared sources": figures["volume_m3"].u,
        "tanks independent": bounds.independent_m3,
        "fully correlated": bounds.fully_correlated_m3,
    }
    if not (liquid_kg and mass.value):
        return figures, u_volume_m3
    alongside = {
        "mass_air_kg": float(weight @ floats(gauges, "mass_air_g")) / 1e3 * mass.value / liquid_kg,
        **{name: float(points[name].sum()) for name in ("volume15_m3", "gas_volume15_m3")},
    }
    # These follow the mass by a factor whose own error is small beside it.
    figures |= {
        name: UncertainValue(value, abs(value) * mass.u / mass.value)
        for name, value in alongside.items()
        if value > 0
    }
    if gauges["lng"].all():
        figures |= _lng_figures(quantities, gauges, points, liquid_kg, volume_m3)
    return figures, u_volume_m3


def _lng_figures(
    quantities: Quantities, gauges: pl.DataFrame, points: pl.DataFrame, liquid_kg: float, volume_m3: float
) -> dict[str, UncertainValue]:
    """Return an LNG cargo's density, displaced vapour and engine gas; and its energy, where that is known."""
    u_of = partial(_u_of_sum, quantities, gauges)
    weight, engine_sign = floats(gauges, "weight"), _engine_gas_signs(gauges)
    figures = {}
    density_kg_m3 = liquid_kg / volume_m3
    figures["density_kg_m3"] = UncertainValue(
        density_kg_m3, u_of(error_row=weight, volume_error_row=-weight * density_kg_m3) / volume_m3
    )
    displaced_kg = float(weight @ floats(gauges, "displaced_kg"))
    figures["displaced_vapour_kg"] = UncertainValue(displaced_kg, u_of(displaced_error_row=weight))
    figures["engine_gas_kg"] = UncertainValue(
        float(gauges["engine_kg"].sum()), u_of(engine_error_row=engine_sign)
    )
    if not points["energy_mj"].has_nulls():
        for name in ("gross_mj_kg", "gross_wobbe_mj_m3"):
            value = float(weight @ (floats(gauges, "mass_g") / 1e3 * floats(gauges, name))) / liquid_kg
            figures[name] = UncertainValue(value, value * u_of(**{f"{name}_error_row": weight}) / liquid_kg)
        weighted_mj_kg = weight * floats(gauges, "gross_mj_kg")
        vapour_mj_kg = float(weight @ floats(gauges, "displaced_mj")) / displaced_kg if displaced_kg else 0.0
        u_mj = u_of(
            error_row=weighted_mj_kg,
            gross_mj_kg_error_row=weighted_mj_kg,
            displaced_error_row=-weight * vapour_mj_kg,
            engine_error_row=engine_sign * floats(gauges, "engine_mj_kg"),
        )
        figures["energy_mj"] = UncertainValue(float(points["energy_mj"].sum()), u_mj)
    return figures


def _vessel_experience(
    snapshot: Snapshot, ship: str, time_us: int, earlier: pl.DataFrame, loading: bool, kept: KeptQuantities
) -> VesselExperience:
    """Return the factor from this ship's earlier loadings, or discharges, under its present tables."""
    history = snapshot.site_history
    new_tables_us = (
        history.since_us[epoch] for epoch in history.changes("ships", ship, lambda entry: entry.calibration)
    )
    earlier = earlier.filter(
        col("time") > max(since_us for since_us in new_tables_us if since_us < time_us)
    ).tail(3 * _VOYAGES_FOR_FACTOR)
    record: VesselExperience = {
        "factor": None,
        "u": None,
        "in_use": history.at(time_us).ships[ship].experience_factor,
        "voyages": [],
    }
    if earlier.is_empty():
        return record
    span_us = (
        day_start_us(history.calendar, earlier["time"][0] - 1),
        day_end_us(history.calendar, earlier["time"][-1]),
    )
    quantities = kept(*span_us) or project(snapshot, *span_us, total_between_us=span_us)
    same_direction = (
        quantities.ship_gauges.filter(instrument=ship, loading=loading)
        .group_by("movement")
        .agg(applied=1 / col("weight").abs().max())
    )
    points, _ = measuring_points(quantities.flows, quantities.errors)
    # Standard volume, as the method asks; mass for LNG, which has none.
    points = points.with_columns(
        size=pl.when(col("volume15_ml") > 0).then(col("volume15_ml") / 1e6).otherwise(col("mass_g") / 1e3)
    )
    by_ship = points.filter(method="ship").group_by("movement").agg(ship=col("size").sum())
    ashore = points.filter(col("method").is_in(_SHORE_METHODS)).drop_nulls("size")
    ashore = ashore.sort(~col("chosen"), col("method").cast(pl.Enum(_SHORE_METHODS)), "u_kg").unique(
        "movement", keep="first"
    )
    rows = earlier.drop("ship").join(same_direction, on="movement").join(by_ship, on="movement").sort("time")
    rows = rows.join(
        ashore.select("movement", shore="size"), on="movement", how="left", maintain_order="left"
    )
    rows = rows.with_columns(col("ship") * col("applied"))
    result = vessel_experience(floats(rows, "ship"), floats(rows, "shore"))
    rows = rows.select(
        "movement",
        "ship",
        "shore",
        ratio=pl.Series(result.ratios, nan_to_null=True),
        standing=pl.Series(result.standings, dtype=pl.String),
    )
    if not np.isnan(result.factor):
        record["factor"], record["u"] = result.factor, result.u
    record["voyages"] = rows.to_dicts()
    return record
