"""Every field of a measurement, with its rule. Files, the ledger's encoding and the cache all read this."""

from dataclasses import dataclass
from typing import Literal

import polars as pl

from ledger.metrology.composition import COMPONENTS
from ledger.metrology.gravity import KG_PER_LONG_TON, KG_PER_POUND, M3_PER_BARREL

KG_PER_UNIT = {"kg": 1.0, "t": 1000.0, "lb": KG_PER_POUND, "long_ton": KG_PER_LONG_TON}
M3_PER_UNIT = {"m3": 1.0, "L": 0.001, "bbl": M3_PER_BARREL, "gal": M3_PER_BARREL / 42}
MASS_BASES = ("vacuum", "air")
VOLUME_BASES = ("15C", "20C", "60F")
LONGEST_TEXT = 200
MOL_PCT = tuple(f"{component}_mol_pct" for component in COMPONENTS)
REASON_CODES = ("drain", "spill", "slops", "evaporation", "sampling", "cleaning", "meter_estimate", "other")


@dataclass(frozen=True)
class Field:
    """A column of measurements: its meaning for users, its type, and the values allowed.

    `low` and `high` are what is physically possible. A method's narrower range is not a refusal.
    """

    meaning: str
    type: Literal["text", "number", "time"] = "text"
    low: float = 0.0
    high: float = 0.0
    choices: tuple[str, ...] = ()

    @property
    def dtype(self) -> pl.DataType:
        """The column's type in a frame, where a time is microseconds since 1970."""
        return {"text": pl.String(), "number": pl.Float64(), "time": pl.Int64()}[self.type]


def _number(meaning: str, low: float, high: float) -> Field:
    return Field(meaning, "number", low, high)


def _temperature(meaning: str) -> Field:
    return _number(meaning, -273, 1000)


FIELDS: dict[str, Field] = {
    "time": Field("when it was read; for a movement, when it ended", "time"),
    "ticket": Field("the ticket's number"),
    "sample": Field("the sample's number"),
    "document": Field("the document's number"),
    "series": Field("part of the identity, for counters that restart"),
    "scale": Field("a scale of the site"),
    "meter": Field("a meter of the site"),
    "tank": Field("the tank"),
    "lab": Field("a lab of the site"),
    "of": Field("what was sampled: a movement, instrument, tank or product"),
    "from": Field("the party, tank or unit that the product left"),
    "to": Field("the party, tank or unit that the product entered"),
    "product": Field("a product of the site"),
    "movement": Field("names one transfer, for all the rows that measure it"),
    "point": Field("rows of a movement at one measuring point add up"),
    "stage": Field("whether the gauge was taken before or after the movement", choices=("before", "after")),
    "owner": Field("whose product it is"),
    "duty_status": Field("its customs or excise status"),
    "gross_kg": _number("the loaded weight", 0, 1e9),
    "tare_kg": _number("the empty weight", 0, 1e9),
    "mass_kg": _number("mass in vacuum", 0, 1e10),
    "volume_m3": _number("volume at the observed temperature and pressure", 0, 1e9),
    "volume15_m3": _number("volume already corrected to 15 °C", 0, 1e9),
    "total": _number("the totalizer's register, in the meter's unit", 0, 1e15),
    "rate_m3_h": _number("the rate of a meter of volume, on the basis that it measures", -1e9, 1e9),
    "rate_kg_h": _number("the rate of a meter of mass", -1e10, 1e10),
    "reset_to": _number("the value from which the register restarted, just after this reading", 0, 1e15),
    "quantity": _number("the document's figure", 0, 1e10),
    "unit": Field("the unit of the quantity", choices=(*KG_PER_UNIT, *M3_PER_UNIT)),
    "basis": Field("what the quantity stands for", choices=MASS_BASES + VOLUME_BASES),
    "level_mm": _number("the product's level", 0, 200_000),
    "ullage_mm": _number("the distance from the reference point down to the product", 0, 200_000),
    "water_mm": _number("the level of free water", 0, 200_000),
    "water_m3": _number("the volume of free water, where its level is not given", 0, 1e9),
    "meter_factor": _number("the ticket's own factor, which takes the place of the meter's", 0.5, 2),
    "stated_net_m3": _number(
        "the net standard volume that the ticket prints; it is checked, not booked", 0, 1e9
    ),
    "stated_net_basis": Field("the temperature of that volume", choices=VOLUME_BASES),
    "temperature_c": _temperature("the product's temperature"),
    "ambient_c": _number("the air's temperature", -90, 70),
    "pressure_kpag": _number("gauge pressure", -102, 1e6),
    "density15_kg_m3": _number("density in vacuum at 15 °C", 0.01, 25_000),
    "density_kg_m3": _number("density in vacuum as observed", 0.01, 25_000),
    "density_temperature_c": _temperature("the temperature at which that density was observed"),
    "density20_kg_m3": _number("density in vacuum at 20 °C", 0.01, 25_000),
    "api_gravity": _number("API gravity at 60 °F", -50, 300),
    "density_method": Field("how density_kg_m3 was read", choices=("glass", "digital")),
    "water_pct": _number("sediment and water", 0, 100),
    "started": Field("when the movement began", "time"),
    "net_kg": _number("the load's weight in air", 0, 1e9),
    "volume20_m3": _number("volume already corrected to 20 °C", 0, 1e9),
    "volume60f_m3": _number("volume already corrected to 60 °F", 0, 1e9),
    "opening": _number("the register before the load, in the meter's unit", 0, 1e15),
    "closing": _number("the register after the load, in the meter's unit", 0, 1e15),
    "flow_per_hour": _number("the flow rate, in the meter's unit", 0, 1e12),
    "pressure_kpaa": _number("absolute pressure", 0, 1e6),
    "equilibrium_kpag": _number("the liquid's vapour pressure at its temperature", -102, 1e5),
    "molar_mass_kg_kmol": _number("the gas's molar mass", 1, 500),
    "z": _number("the gas's compressibility factor at line conditions", 0.01, 10),
    "temperature_upper_c": _temperature("a spot temperature in the upper third of the liquid"),
    "temperature_middle_c": _temperature("a spot temperature in the middle third"),
    "temperature_lower_c": _temperature("a spot temperature in the lower third"),
    "vapour_temperature_c": _temperature("the temperature above the liquid"),
    "vapour_pressure_kpaa": _number("absolute pressure above the liquid", 0, 1e5),
    "vapour_density_kg_m3": _number("the density of the vapour above the liquid", 0, 200),
    "ship": Field("a ship of the site"),
    "trim_m": _number("aft draught less forward draught", -20, 20),
    "list_deg": _number("list, positive to starboard", -45, 45),
    "engine_gas_kg": _number("the gas that the ship burnt between its two gaugings", 0, 1e7),
    "transfer": Field("the entry's number in the movement log"),
    "adjustment": Field("the adjustment's number"),
    "reason_code": Field("why no instrument measured it", choices=REASON_CODES),
    "note": Field("anything more to say"),
    "place": Field("the unit or tank that holds the stock"),
    "uncertainty_pct": _number("standard uncertainty, relative", 0, 100),
    "uncertainty_kg": _number("standard uncertainty", 0, 1e10),
    "certificate": Field("the calibration certificate's number"),
    "instrument": Field("the meter or scale that was calibrated"),
    "until": Field("when the certificate runs out", "time"),
    "factor": _number("true quantity over the meter's reading", 0.5, 2),
    "error_pct": _number("by how much the instrument reads high", -30, 30),
    "load_kg": _number("the weight shown", 0, 1e9),
    "error_kg": _number("by how much the scale reads high at that load", -1e5, 1e5),
    **{
        name: _number(f"the share of {name.removesuffix('_mol_pct').replace('_', ' ')}", 0, 100)
        for name in MOL_PCT
    },
}
