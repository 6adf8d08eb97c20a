"""Units as people write them, and conversion to the ledger's own."""

from dataclasses import dataclass, replace
from functools import cache, lru_cache
from itertools import product

import polars as pl

from ingest.cells.words import match_key
from ledger.metrology.gravity import KG_PER_LONG_TON, KG_PER_POUND, M3_PER_BARREL

M3_PER_US_GALLON = M3_PER_BARREL / 42
M3_PER_IMPERIAL_GALLON = 0.00454609
M3_PER_CUBIC_FOOT = 0.3048**3
KPA_PER_PSI = 6.894757293168361
WATER_60F_KG_M3 = 999.016
MASS_RATE, VOLUME_RATE = "mass_rate", "volume_rate"


@dataclass(frozen=True)
class Unit:
    """A unit: a value times `factor`, plus `offset`, is in kg, m³, mm, °C, kPa, kg/m³, kg/h, m³/h or %.

    `basis` is what the unit says besides, such as 60F or gauge. `could_be` lists the units that share an ambiguous
    name, such as gal. API gravity is not linear, and `converted` treats it apart.
    """

    name: str
    dimension: str
    factor: float = 1.0
    offset: float = 0.0
    basis: str | None = None
    could_be: tuple[str, ...] = ()

    @property
    def is_customary(self) -> bool:
        """Return whether the unit is a sign of US customary or imperial measures."""
        return self.name in ("lb", "bbl", "BB6", "UG6", "in", "ft", "API") or self.name.endswith(
            ("gal", "psi", "psig", "bbl/d", "bbl/h", "lb/h", "gal/min", "scf/h", "scf/d")
        )


def _pressures() -> dict[Unit, str]:
    """Return the spellings of each unit of pressure: plain, gauge and absolute."""
    sizes = {"kPa": 1.0, "bar": 100.0, "mbar": 0.1, "MPa": 1e3, "psi": KPA_PER_PSI, "kgf/cm2": 98.0665}
    other = {"kPa": "кпа", "bar": "бар", "MPa": "мпа", "kgf/cm2": "kg/cm2"}
    return {
        Unit(name + letter, "pressure", kpa, basis=basis): f"{other.get(name, name)}{letter}, {name}{word}"
        for name, kpa in sizes.items()
        for letter, word, basis in (("", "", None), ("g", "gauge", "gauge"), ("a", "abs", "absolute"))
    }


def _rates() -> dict[Unit, str]:
    """Return the spellings of each unit of flow rate, such as t/h, t/hr and tonnes per hour."""
    periods = {
        "h": (1.0, "h, hr, hour"),
        "d": (1 / 24, "d, day"),
        "min": (60.0, "min"),
        "s": (3600.0, "s, sec"),
    }
    amounts = [
        (Unit("kg", MASS_RATE), "h d min", "kg"),
        (Unit("t", MASS_RATE, 1e3), "h d", "t, tonne, tonnes"),
        (Unit("lb", MASS_RATE, KG_PER_POUND), "h", "lb, lbs"),
        (Unit("klb", MASS_RATE, 1e3 * KG_PER_POUND), "h", "klb"),
        (Unit("m3", VOLUME_RATE), "h d min s", "m3, am3, kl"),
        (Unit("L", VOLUME_RATE, 1e-3), "h min s", "l, litres, liters"),
        (Unit("bbl", VOLUME_RATE, M3_PER_BARREL), "h d", "bbl, bbls, barrels"),
        (Unit("US gal", VOLUME_RATE, M3_PER_US_GALLON), "min", "us gal, usg"),
        (Unit("Sm3", VOLUME_RATE, basis="15C"), "h d", "sm3"),
        (Unit("Nm3", VOLUME_RATE, basis="0C"), "h d", "nm3"),
        (Unit("scf", VOLUME_RATE, M3_PER_CUBIC_FOOT, basis="60F"), "h d", "scf"),
        (Unit("MMscf", VOLUME_RATE, 1e6 * M3_PER_CUBIC_FOOT, basis="60F"), "d", "mmscf"),
    ]
    other = {"t/h": "tph, mt/h, mt/hr, т/ч", "t/d": "tpd, mt/day", "kg/h": "кг/ч", "m3/h": "м3/ч"}
    other |= {"bbl/d": "bpd, bopd, b/d", "bbl/h": "bph"}
    spellings = {Unit("kg/s", MASS_RATE, 3600.0): "kg/sec"}
    for amount, listed, words in amounts:
        for period in listed.split():
            (per_hour, spelt), name = periods[period], f"{amount.name}/{period}"
            spelled = map(" ".join, product(words.split(","), ("", "per"), spelt.split(",")))
            unit = replace(amount, name=name, factor=amount.factor * per_hour)
            spellings[unit] = ",".join([*spelled, other.get(name, "")])
    return spellings


_SPELLINGS = {
    Unit("kg", "mass"): "kgs, kilo, kilos, kilogram, kilograms, kilogramme, kilogrammes, кг, 千克, 公斤",
    Unit(
        "t", "mass", 1e3
    ): "mt, te, tonne, tonnes, tonnen, metric ton, metric tons, metric tonne, metric tonnes, "
    "toneladas, т, тонн, 吨, 톤",
    Unit("lb", "mass", KG_PER_POUND): "lbs, lbm, pound, pounds",
    Unit("long_ton", "mass", KG_PER_LONG_TON): "long tons",
    Unit("short_ton", "mass", 2000 * KG_PER_POUND): "short tons, us ton, us tons",
    Unit("ton", "mass", could_be=("t", "short_ton", "long_ton")): "tons",
    Unit(
        "m3", "volume"
    ): "cu m, cbm, kl, cubic meter, cubic meters, cubic metre, cubic metres, kilolitres, м3, 立方米",
    Unit(
        "L", "volume", 1e-3
    ): "lt, lts, ltr, ltrs, litre, litres, liter, liters, litros, litri, dm3, л, литры, 升",
    Unit("hL", "volume", 0.1): "hectolitres",
    Unit("bbl", "volume", M3_PER_BARREL): "bbls, barrel, barrels, us bbl, us barrels",
    Unit(
        "US gal", "volume", M3_PER_US_GALLON
    ): "usg, ugl, gal us, us gals, us gallon, us gallons, gallons us",
    Unit(
        "imp gal", "volume", M3_PER_IMPERIAL_GALLON
    ): "ig, igal, uk gal, gal uk, gal imp, imp gallons, uk gallons, "
    "imperial gal, imperial gallon, imperial gallons, gal imperial, gallons imperial",
    Unit("gal", "volume", could_be=("US gal", "imp gal")): "gals, gallon, gallons",
    Unit("ft3", "volume", M3_PER_CUBIC_FOOT): "cu ft, cubic feet",
    Unit("Sm3", "volume", basis="15C"): "",
    Unit("Nm3", "volume", basis="0C"): "",
    Unit("L15", "volume", 1e-3, basis="15C"): "",
    Unit("BB6", "volume", M3_PER_BARREL, basis="60F"): "stb",
    Unit("UG6", "volume", M3_PER_US_GALLON, basis="60F"): "",
    Unit("mm", "length"): "millimetre, millimetres, millimeter, millimeters, мм, 毫米",
    Unit("cm", "length", 10.0): "cms, centimetre, centimetres, centimeter, centimeters, см, 厘米",
    Unit("m", "length", 1e3): "metre, metres, meters, mtr, mtrs, м, 米",
    Unit("in", "length", 25.4): "ins, inch, inches",
    Unit("eighths", "length", 25.4 / 8): "8ths, eighth, eighths of an inch",
    Unit("sixteenths", "length", 25.4 / 16): "16ths, sixteenth, sixteenths of an inch",
    Unit("ft", "length", 304.8): "foot, feet",
    Unit(
        "ft-in", "length", 304.8
    ): "feet inches, feet and inches, ft in frac, ft in fraction, ft in 16, ft in 8, "
    "feet inches fractions, feet inches fraction, ft ins, ft inch, feet inch, ft inches",
    Unit("°C", "temperature"): "oc, deg c, degrees c, celsius, cel, с, ос, grad c",
    Unit("°F", "temperature", 5 / 9, -160 / 9): "deg f, degrees f, fahrenheit, fah",
    Unit("K", "temperature", offset=-273.15): "kelvin",
    Unit("kg/m3", "density"): "kg per m3, kg/cbm, kg/cu m, g/l, кг/м3",
    Unit(
        "kg/L", "density", 1e3
    ): "kg/lt, kg/ltr, kg/litre, kg/dm3, g/ml, g/cm3, g/cc, t/m3, mt/m3, кг/л, г/см3, т/м3",
    Unit("lb/ft3", "density", KG_PER_POUND / M3_PER_CUBIC_FOOT): "lbs/ft3",
    Unit("lb/US gal", "density", KG_PER_POUND / M3_PER_US_GALLON): "lb/usg, ppg",
    Unit("API", "density"): "deg api, degrees api",
    Unit("SG", "density", WATER_60F_KG_M3): "",
    Unit(
        "%", "percent"
    ): "percent, % vol, vol %, % v/v, % m/m, % peso, % wt, wt %, % mass, mass %, mol %, % mol, mole %",
    Unit("ppm", "percent", 1e-4): "mg/kg",
    Unit("deg", "angle"): "degrees",
    **_pressures(),
    **_rates(),
}
UNITS = {unit.name: unit for unit in _SPELLINGS}
_SIGNS = {'"': "in", "″": "in", "'": "ft", "′": "ft", "°": "deg"}
# The end of a field's name says its unit.
_SUFFIXES = {
    "_kg_m3": "kg/m3",
    "_kg_h": "kg/h",
    "_m3_h": "m3/h",
    "_kg": "kg",
    "_m3": "m3",
    "_mm": "mm",
    "_m": "m",
    "_c": "°C",
    "_kpag": "kPag",
    "_kpaa": "kPaa",
    "_mol_pct": "%",
    "_pct": "%",
    "_deg": "deg",
}


@cache
def units_by_spelling() -> dict[str, Unit]:
    """Return the units by the `match_key` of each way to write them."""
    spelt = {word: unit for unit, words in _SPELLINGS.items() for word in (unit.name, *words.split(","))}
    return {match_key(word): unit for word, unit in spelt.items() if word}


@lru_cache(maxsize=4096)
def unit_named(text: str) -> Unit | None:
    """Return the unit that the text spells, or None."""
    return UNITS.get(_SIGNS.get(text.strip(), "")) or units_by_spelling().get(match_key(text))


def stem_and_unit(field: str) -> tuple[str, Unit | None]:
    """Return a field's name less its unit, and that unit if it has one: level_mm gives "level" and mm."""
    for suffix, name in _SUFFIXES.items():
        if field.endswith(suffix):
            return field.removesuffix(suffix), UNITS[name]
    return field, UNITS["API"] if field == "api_gravity" else None


def converted(values: pl.Series, unit: Unit, to: Unit, atmosphere_kpa: float = 0.0) -> pl.Series:
    """Return the values in the unit `to`.

    They are rounded to 13 digits, so that 39.694 t is the very number that 39694 kg is. `atmosphere_kpa` is what
    lies between gauge and absolute pressure.
    """
    lift_kpa = {("gauge", "absolute"): atmosphere_kpa, ("absolute", "gauge"): -atmosphere_kpa}
    offset = unit.offset - to.offset + lift_kpa.get((unit.basis or "", to.basis or ""), 0.0)
    if (unit.factor, offset, unit.name == "API") == (to.factor, 0, to.name == "API"):
        return values
    if unit.name == "API":
        values = 141.5 * WATER_60F_KG_M3 / (values + 131.5)
    values = (values * unit.factor + offset) / to.factor
    if to.name == "API":
        values = 141.5 * WATER_60F_KG_M3 / values - 131.5
    return (values.round(9) if offset else values).round_sig_figs(13) + 0.0
