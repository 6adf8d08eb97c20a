"""Every step from a reading to what the books would hold."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from ledger.calculator.readings import Reading, convert_or_refuse
from ledger.events.fields import MASS_BASES
from ledger.events.measurements import METER_TICKET, TANK_DIP, WEIGHING
from ledger.frames import floats
from ledger.projections.caveats import caveats
from ledger.projections.conversion.other_bases import on_base
from ledger.projections.conversion.substances import volume_correction
from ledger.projections.conversion.substances.liquids import Liquid
from ledger.projections.schemas import UNIT_OF_BASIS


@dataclass(frozen=True)
class CalculationStep:
    """A figure on the way from a reading to its mass. `name` is for programs, and `label` for people."""

    name: str
    label: str
    value: float
    unit: str
    decimals: int


@dataclass(frozen=True)
class Working:
    """A reading worked out step by step. `mass_kg` is net and in vacuum, and `u_kg` its standard uncertainty."""

    kind: str
    standard: str
    steps: list[CalculationStep]
    mass_kg: float
    u_kg: float
    coverage: float
    notes: list[str]


# The fields of a CalculationStep. One whose value is None does not apply to the reading.
_PossibleStep = tuple[str, str, float | None, str, int]


def work_out(reading: Reading) -> Working:
    """Return every step by which the books would convert the reading. Refuses one that they could not."""
    rows, quantities = convert_or_refuse(reading)
    for base in ("20C", "60F"):
        rows = rows.hstack(on_base(rows, quantities.history, base))
    figures = rows.row(0, named=True)
    amount = _dip_steps(figures) if reading.kind is TANK_DIP else _amount_steps(reading, figures)
    lines = [*amount, *_conversion_steps(reading, figures, rows), *_booked_steps(figures)]
    steps = [
        CalculationStep(name, label, value, unit, places)
        for name, label, value, unit, places in lines
        if value is not None
    ]
    notes = [f"It has a figure, but {figures['notice']}."] if figures["notice"] else []
    u_kg = float(quantities.errors.u_kg[figures["error_row"]])
    coverage = reading.site.settings.coverage
    return Working(
        reading.kind.name,
        figures["standard"],
        steps,
        figures["mass_g"] / 1e3,
        u_kg,
        coverage,
        notes + caveats(quantities),
    )


def _amount_steps(reading: Reading, figures: Mapping[str, Any]) -> Iterator[_PossibleStep]:
    """Yield the steps to the amount of a weighing, a meter ticket or a document, on its own basis."""
    unit, given = UNIT_OF_BASIS[figures["basis"]], reading.row
    if reading.kind is WEIGHING:
        yield "gross_kg", "Gross", given["gross_kg"], unit, 1
        yield "tare_kg", "Tare", given["tare_kg"], unit, 1
    if reading.kind is METER_TICKET:
        corrections = figures["factor"] * (figures["compensation"] or 1)
        yield "indicated", "Indicated", figures["amount"] / corrections, unit, 3
        yield "factor", "Meter factor, with any body correction", figures["factor"], "", 6
        yield "compensation", "Orifice compensation", figures["compensation"], "", 6
    yield "amount", "Net weight" if reading.kind is WEIGHING else "Quantity", figures["amount"], unit, 3


def _dip_steps(figures: Mapping[str, Any]) -> Iterator[_PossibleStep]:
    """Yield the steps from a tank's gauge to its gross observed volume."""
    yield "gauge_mm", "Gauge, as the table is entered", figures["gauge_mm"] or None, "mm", 1
    yield "total_m3", "Total observed volume", figures["total_m3"], "m³", 3
    yield "water_m3", "Less free water", figures["water_m3"] or None, "m³", 3
    yield "shell_factor", "Shell factor (CTSh)", None if figures["factor"] == 1 else figures["factor"], "", 5
    yield "roof_m3", "Floating roof", figures["roof_m3"] or None, "m³", 3
    observed_m3 = (figures["total_m3"] - figures["water_m3"]) * figures["factor"] + figures["roof_m3"]
    yield "observed_m3", "Gross observed volume", observed_m3, "m³", 3


def _conversion_steps(
    reading: Reading, figures: Mapping[str, Any], rows: pl.DataFrame
) -> Iterator[_PossibleStep]:
    """Yield the density and the factors that turn the amount into mass, and what is added or deducted."""
    product, given = reading.product, reading.row
    temperature_c = figures.get("temperature_c", given.get("temperature_c"))
    yield "temperature_c", "Temperature", temperature_c, "°C", 2
    yield "density_kg_m3", "Density as observed", given["density_kg_m3"], "kg/m³", 2
    yield (
        "density15_kg_m3",
        "Density at 15 °C",
        figures["density15_kg_m3"],
        "kg/m³",
        4 if product.family == "gas" else 2,
    )
    correction = volume_correction(product)
    if correction and figures["basis"] == "observed" and figures["vcf"]:
        state = floats(rows, "density15_kg_m3"), np.array([temperature_c])
        excess_kpa = Liquid(product, reading.site.settings, correction).compressing_kpa(
            reading.rows, state[1]
        )
        if excess_kpa[0] > 0:
            ctl, ctpl = (float(correction.vcf(*state, kpa)[0]) for kpa in (np.zeros(1), excess_kpa))
            yield "ctl", "For temperature (CTL)", ctl, "", 6
            yield "cpl", "For pressure (CPL)", ctpl / ctl, "", 6
    yield "vcf", "Volume correction factor to 15 °C", figures["vcf"], "", 5
    if reading.kind is METER_TICKET and figures["vcf"] and figures["factor"] != 1:
        yield "ccf", "Combined with the meter factor (CCF)", figures["vcf"] * figures["factor"], "", 6
    if figures["basis"] == "air":
        yield "air_factor", f"Air correction ({product.air})", figures["kg_per_unit"], "", 6
    elif figures["basis"] not in MASS_BASES:
        yield "kg_per_m3", "Mass in each m³", figures["kg_per_unit"], "kg/m³", 4
    yield "vapour_kg", "Vapour above the liquid", figures.get("vapour_kg") or None, "kg", 1
    if figures["water_pct"]:
        gross_kg = figures["amount"] * (figures["kg_per_unit"] or 0) + figures["added_kg"]
        yield "gross_mass_kg", "Gross mass", gross_kg, "kg", 1
        if correction and figures["density15_kg_m3"]:
            yield (
                "gross_volume15_m3",
                "Gross standard volume",
                gross_kg / figures["density15_kg_m3"],
                "m³ at 15 °C",
                3,
            )
        yield "water_pct", "Less sediment and water", figures["water_pct"], "%", 3


def _booked_steps(figures: Mapping[str, Any]) -> Iterator[_PossibleStep]:
    """Yield the net mass, and the same quantity on every other basis that applies."""

    def scaled(column: str, per_unit: float) -> float | None:
        return figures[column] / per_unit if figures[column] else None

    mass_kg, gross_mj_kg = figures["mass_g"] / 1e3, figures["gross_mj_kg"]
    yield "mass_kg", "Net mass", mass_kg, "kg in vacuum", 1
    yield "mass_air_kg", "Net weight", scaled("mass_air_g", 1e3), "kg in air", 1
    yield "volume15_m3", "Net standard volume", scaled("volume15_ml", 1e6), "m³ at 15 °C", 3
    yield "gas_volume15_m3", "Gas-equivalent volume", scaled("gas15_l", 1e3), "m³ of gas at 15 °C", 1
    yield "gross_mj_kg", "Gross calorific value", gross_mj_kg, "MJ/kg", 4
    yield "energy_mj", "Energy", gross_mj_kg and gross_mj_kg * mass_kg, "MJ", 0
    if figures["volume20_m3"]:
        yield "volume20_m3", "On the 20 °C base", figures["volume20_m3"], "m³ at 20 °C", 3
        yield "volume60f_bbl", "On the 60 °F base", figures["volume60f_bbl"], "bbl at 60 °F", 2
        yield "api_gravity", "API gravity", figures["api_gravity"], "°API", 2
        yield "long_tons_air", "Net weight", figures["long_tons_air"], "long tons in air", 3
