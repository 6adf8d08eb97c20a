"""A ship's cargo as a surveyor reports it: tank by tank, with its energy, its uncertainty and the ship's record."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np
import polars as pl

from ledger.book import Snapshot
from ledger.errors import NotFoundError, one_of
from ledger.events.measurements import SHIP_GAUGE
from ledger.events.times import as_datetime, to_datetime
from ledger.frames import floats, ints
from ledger.metrology.arrays import Floats
from ledger.metrology.lng_energy import EnergyUnit, convert_energy
from ledger.metrology.ship_tank import cargo_uncertainty
from ledger.metrology.vessel_experience import vessel_experience
from ledger.projections.movements.booked_figure import measuring_points
from ledger.projections.project import Quantities, project
from ledger.uncertainty.contributions import weight_matrix
from reconcile.reports.listings import in_users_units, list_movements

col = pl.col

_VOYAGES = 20
_SHORE = ("meter", "weighing", "tank", "document")


@dataclass(frozen=True)
class Estimate:
    """A value with its standard uncertainty."""

    value: float
    u: float


@dataclass(frozen=True)
class Cargo:
    """`figures` has what could be worked out. `on_board_m3` is before loading, or after discharge."""

    movement: str
    ship: str
    loading: bool
    time: datetime
    problem: str | None
    figures: dict[str, Estimate]
    on_board_m3: float | None
    # The observed volume's standard uncertainty: "shared sources", "tanks independent" and "fully correlated".
    u_volume_m3: dict[str, float]
    tanks: list[dict[str, Any]]
    points: list[dict[str, Any]]
    experience: dict[str, Any]
    standards: list[str]
    combustion: str | None
    routes: list[str]


def voyages(snapshot: Snapshot) -> pl.DataFrame:
    """Every ship movement, oldest first, with its ship and the time of its last gauge."""
    if not snapshot.records.has(SHIP_GAUGE):
        return pl.DataFrame(schema={"movement": pl.String, "ship": pl.String, "time": pl.Int64})
    return snapshot.records.query(
        "SELECT movement, min(ship) AS ship, max(time) AS time FROM ship_gauge GROUP BY 1 ORDER BY 3, 1"
    )


def cargo_report(snapshot: Snapshot, movement: str) -> Cargo:
    known = voyages(snapshot)
    if movement not in known["movement"]:
        raise NotFoundError(f"No ship was gauged for {movement!r}; {one_of(movement, known['movement'])}")
    _, ship, time_us = known.row(by_predicate=col("movement") == movement)
    quantities = project(snapshot, time_us - 1, time_us)
    gauges = quantities.ship_gauges.filter(movement=movement).sort("stage", "tank", descending=[True, False])
    loading, points = gauges["loading"][0], list_movements(quantities, movement)
    problem = points.filter(method="ship")["problem"].drop_nulls().first()
    figures, u_volume_m3 = ({}, {}) if problem else _figures(quantities, gauges, points.filter(method="ship"))
    product = snapshot.site_history.at(time_us).products[gauges["product"][0]]
    if "energy_mj" in figures:
        units: list[EnergyUnit] = (
            ["kWh", "MMBtu", "MMBtu-60F"] if product.combustion == "15C" else ["kWh", "MMBtu"]
        )
        for unit in units:
            value, u = convert_energy(
                np.array([figures["energy_mj"].value, figures["energy_mj"].u]), "MJ", unit
            )
            figures[f"energy_{unit.lower().replace('-', '_')}"] = Estimate(float(value), float(u))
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
    earlier = known.filter((col("ship") == ship) & (col("time") < time_us))
    return Cargo(
        movement,
        ship,
        loading,
        to_datetime(time_us),
        str(problem) if problem else None,
        figures,
        None if problem else float(gauges.filter(col("weight") < 0)["amount"].sum()),
        u_volume_m3,
        tanks.to_dicts(),
        points.to_dicts(),
        _experience(snapshot, ship, time_us, earlier, loading),
        sorted(gauges["standard"].drop_nulls().unique()),
        product.combustion if "energy_mj" in figures else None,
        sorted({f"{source} → {destination}" for source, destination in gauges.select("from", "to").rows()}),
    )


def _figures(
    quantities: Quantities, gauges: pl.DataFrame, points: pl.DataFrame
) -> tuple[dict[str, Estimate], dict[str, float]]:
    def u_of(**weights: Floats) -> float:
        """Of a weighted sum of the gauges' figures, each named by its column."""
        figures = np.concatenate([ints(gauges, name) for name in weights])
        matrix = weight_matrix(
            np.zeros_like(figures),
            figures,
            np.concatenate(list(weights.values())),
            (1, quantities.errors.count),
        )
        return float(quantities.errors.combined(matrix).u_kg[0])

    weight, burnt = floats(gauges, "weight"), np.where(gauges["loading"], 1.0, -1.0)
    volume_m3, liquid_kg = (
        float(weight @ floats(gauges, "amount")),
        float(weight @ floats(gauges, "mass_g")) / 1e3,
    )
    mass = Estimate(
        float(points["mass_kg"].sum()),
        u_of(error_row=weight, displaced_error_row=-weight, engine_error_row=burnt),
    )
    figures = {"volume_m3": Estimate(volume_m3, u_of(volume_error_row=weight)), "mass_kg": mass}
    each_m3, after = (
        quantities.errors.of(ints(gauges, "volume_error_row")).u_kg,
        (gauges["stage"] == "after").to_numpy(),
    )
    bounds = cargo_uncertainty(each_m3[~after], each_m3[after])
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
        name: Estimate(value, abs(value) * mass.u / mass.value)
        for name, value in alongside.items()
        if value > 0
    }
    if not gauges["lng"].all():
        return figures, u_volume_m3
    density = liquid_kg / volume_m3
    figures["density_kg_m3"] = Estimate(
        density, u_of(error_row=weight, volume_error_row=-weight * density) / volume_m3
    )
    displaced_kg = float(weight @ floats(gauges, "displaced_kg"))
    figures["displaced_vapour_kg"] = Estimate(displaced_kg, u_of(displaced_error_row=weight))
    figures["engine_gas_kg"] = Estimate(float(gauges["engine_kg"].sum()), u_of(engine_error_row=burnt))
    if not points["energy_mj"].has_nulls():
        for name in ("gross_mj_kg", "gross_wobbe_mj_m3"):
            value = float(weight @ (floats(gauges, "mass_g") / 1e3 * floats(gauges, name))) / liquid_kg
            figures[name] = Estimate(value, value * u_of(**{f"{name}_error_row": weight}) / liquid_kg)
        per_kg = weight * floats(gauges, "gross_mj_kg")
        vapour_mj_kg = float(weight @ floats(gauges, "displaced_mj")) / displaced_kg if displaced_kg else 0.0
        u_mj = u_of(
            error_row=per_kg,
            gross_mj_kg_error_row=per_kg,
            displaced_error_row=-weight * vapour_mj_kg,
            engine_error_row=burnt * floats(gauges, "engine_mj_kg"),
        )
        figures["energy_mj"] = Estimate(float(points["energy_mj"].sum()), u_mj)
    return figures, u_volume_m3


def _experience(
    snapshot: Snapshot, ship: str, time_us: int, earlier: pl.DataFrame, loading: bool
) -> dict[str, Any]:
    """The vessel experience factor, from this ship's earlier loadings or discharges under its present tables."""
    history = snapshot.site_history
    retabled = (
        history.since_us[epoch] for epoch in history.changes("ships", ship, lambda entry: entry.calibration)
    )
    earlier = earlier.filter(col("time") > max(since_us for since_us in retabled if since_us < time_us)).tail(
        3 * _VOYAGES
    )
    record: dict[str, Any] = {
        "factor": None,
        "u": None,
        "in_use": history.at(time_us).ships[ship].experience_factor,
        "voyages": [],
    }
    if earlier.is_empty():
        return record
    span_us = earlier["time"][0] - 1, earlier["time"][-1]
    quantities = project(snapshot, *span_us, pool_between_us=span_us)
    alike = (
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
    ashore = points.filter(col("method").is_in(_SHORE)).drop_nulls("size")
    ashore = ashore.sort(~col("chosen"), col("method").cast(pl.Enum(_SHORE)), "u_kg").unique(
        "movement", keep="first"
    )
    rows = earlier.drop("ship").join(alike, on="movement").join(by_ship, on="movement").sort("time")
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
    found = {} if np.isnan(result.factor) else {"factor": result.factor, "u": result.u}
    return record | found | {"voyages": rows.to_dicts()}
