"""Every field of a measurement, with its rule. Files, the ledger's encoding and the cache all read this."""

from dataclasses import dataclass
from typing import Literal

import polars as pl

KG_PER_UNIT = {"kg": 1.0, "t": 1000.0, "lb": 0.45359237, "long_ton": 2240 * 0.45359237}
M3_PER_UNIT = {"m3": 1.0, "L": 0.001, "bbl": 0.158987294928, "gal": 0.158987294928 / 42}
MASS_BASES = ("vacuum", "air")
VOLUME_BASES = ("15C", "20C", "60F")
LONGEST_TEXT = 200


@dataclass(frozen=True)
class Field:
    """`low` and `high` are what is physically possible. A method's narrower range is not a refusal."""

    meaning: str
    type: Literal["text", "number", "time"] = "text"
    low: float = 0.0
    high: float = 0.0
    choices: tuple[str, ...] = ()

    @property
    def dtype(self) -> pl.DataType:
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
    "reset_to": _number("the value from which the register restarted, just after this reading", 0, 1e15),
    "quantity": _number("the document's figure", 0, 1e10),
    "unit": Field("the unit of the quantity", choices=(*KG_PER_UNIT, *M3_PER_UNIT)),
    "basis": Field("what the quantity stands for", choices=MASS_BASES + VOLUME_BASES),
    "level_mm": _number("the product's level", 0, 200_000),
    "ullage_mm": _number("the distance from the reference point down to the product", 0, 200_000),
    "water_mm": _number("the level of free water", 0, 200_000),
    "temperature_c": _temperature("the product's temperature"),
    "ambient_c": _number("the air's temperature", -90, 70),
    "pressure_kpag": _number("gauge pressure", -102, 1e6),
    "density15_kg_m3": _number("density in vacuum at 15 °C", 0.01, 25_000),
    "density_kg_m3": _number("density in vacuum as observed", 0.01, 25_000),
    "density_temperature_c": _temperature("the temperature at which that density was observed"),
    "water_pct": _number("sediment and water", 0, 100),
}
