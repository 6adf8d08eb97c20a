"""Single entries of the printed tables, for checking the factor on someone else's ticket."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ledger.errors import RefusedError, one_of
from ledger.metrology import bitumen, gravity, lpg
from ledger.metrology.api2004 import BASE_60F_C, Api2004
from ledger.metrology.arrays import Floats, Limit, round_half_even
from ledger.metrology.tables1980 import Tables1980

_NO_PRESSURE = np.zeros(1)
_AT_15 = np.array([15.0])
_DENSITY15, _OBSERVED, _CELSIUS, _FAHRENHEIT = "kg/m³ at 15 °C", "observed kg/m³", "°C", "°F"


@dataclass(frozen=True)
class PrintedTable:
    """A table of a standard. `value` and `limits` take one array for each quantity in `entered_with`."""

    standard: str
    entered_with: tuple[str, ...]
    gives: str
    decimals: int
    value: Callable[..., Floats]
    limits: Callable[..., list[Limit]]


def _of_group(letter: str, method: Api2004, old: Tables1980) -> dict[str, PrintedTable]:
    """Return the tables of one commodity group by name, such as "54B", with their entries rounded as printed."""

    def in_range(density15: Floats, temperature_c: Floats = _AT_15) -> list[Limit]:
        return method.limits(density15, temperature_c, _NO_PRESSURE)

    def conditions(_: Floats, temperature_c: Floats) -> list[Limit]:
        return [*method.condition_limits(temperature_c, _NO_PRESSURE), in_range(np.array([np.nan]))[-1]]

    def entered(density: Floats, temperature_c: Floats) -> tuple[Floats, Floats, Floats]:
        return round_half_even(density, 0.1), round_half_even(temperature_c, 0.05), _NO_PRESSURE

    def ctl(base_c: float, density: Floats, temperature_c: Floats) -> Floats:
        return round_half_even(method.factors(*entered(density, temperature_c), base_c).ctl, 1e-5)

    def base_density(base_c: float, density: Floats, temperature_c: Floats) -> Floats:
        return round_half_even(method.base_density(*entered(density, temperature_c), base_c), 0.1)

    def ctl60(api_gravity: Floats, temperature_f: Floats) -> Floats:
        density60 = gravity.density_from_api(round_half_even(api_gravity, 0.1))
        temperature_c = (round_half_even(temperature_f, 0.1) - 32) / 1.8
        return round_half_even(method.factors(density60, temperature_c, _NO_PRESSURE, BASE_60F_C).ctl, 1e-5)

    table = partial(PrintedTable, method.name)
    by_api = partial(gravity.density15_from_api, method)
    tables = {
        "3": table(("°API",), _DENSITY15, 1, by_api, lambda api: in_range(by_api(api))),
        "6": table(
            ("°API", _FAHRENHEIT), "VCF to 60 °F", 5, ctl60, lambda a, f: conditions(a, (f - 32) / 1.8)
        ),
        "51": table((_DENSITY15,), "°API", 2, partial(gravity.api_from_density15, method), in_range),
        "52": table(
            (_DENSITY15,), "bbl at 60 °F per m³", 5, partial(gravity.barrels_per_m3, method), in_range
        ),
        "53": table((_OBSERVED, _CELSIUS), _DENSITY15, 1, partial(base_density, 15.0), conditions),
        "54": table((_DENSITY15, _CELSIUS), "VCF to 15 °C", 5, partial(ctl, 15.0), conditions),
        "58": table(
            (_DENSITY15,),
            "bbl at 60 °F per tonne in air",
            3,
            partial(gravity.barrels_per_tonne, method, air_correction="table56"),
            in_range,
        ),
        "59": table((_OBSERVED, _CELSIUS), "kg/m³ at 20 °C", 1, partial(base_density, 20.0), conditions),
        "60": table(("kg/m³ at 20 °C", _CELSIUS), "VCF to 20 °C", 5, partial(ctl, 20.0), conditions),
    }
    return {f"{number}{letter}": each for number, each in tables.items()} | {
        f"54{letter}-1980": _without_pressure(old)
    }


def _without_pressure(method: Tables1980 | bitumen.Bitumen) -> PrintedTable:
    value = partial(method.rounded_vcf, pressure_kpag=_NO_PRESSURE)
    limits = partial(method.limits, pressure_kpag=_NO_PRESSURE)
    return PrintedTable(method.name, (_DENSITY15, _CELSIUS), "VCF to 15 °C", 4, value, limits)


_lpg = partial(PrintedTable, "API MPMS 11.2.4")
TABLES = {
    **_of_group("A", Api2004("crude"), Tables1980("crude")),
    **_of_group("B", Api2004("refined"), Tables1980("refined")),
    **_of_group("D", Api2004("lube"), Tables1980("lube")),
    "23E": _lpg(
        ("observed relative density", _FAHRENHEIT),
        "relative density at 60 °F",
        4,
        lpg.table23e,
        lpg.table23e_limits,
    ),
    "24E": _lpg(
        ("relative density at 60 °F", _FAHRENHEIT), "VCF to 60 °F", 5, lpg.table24e, lpg.table24e_limits
    ),
    "53E": _lpg((_OBSERVED, _CELSIUS), _DENSITY15, 1, lpg.table53e, lpg.table53e_limits),
    "54E": _lpg((_DENSITY15, _CELSIUS), "VCF to 15 °C", 5, lpg.table54e, lpg.table54e_limits),
    "59E": _lpg(
        (_OBSERVED, _CELSIUS), "kg/m³ at 20 °C", 1, partial(lpg.table53e, base_c=20), lpg.table53e_limits
    ),
    "60E": _lpg(
        ("kg/m³ at 20 °C", _CELSIUS),
        "VCF to 20 °C",
        5,
        partial(lpg.table54e, base_c=20),
        partial(lpg.table54e_limits, base_c=20),
    ),
    "D4311": _without_pressure(bitumen.Bitumen()),
    "D4311-60F": PrintedTable(
        "ASTM D4311 (60 °F)",
        ("°API", _FAHRENHEIT),
        "VCF to 60 °F",
        4,
        bitumen.rounded_vcf60,
        bitumen.vcf60_limits,
    ),
}


def look_up(name: str, entries: list[float]) -> tuple[PrintedTable, float]:
    """Return the table of that name and its value at these entries, rounded as printed. Refuses entries beyond it."""
    if (table := TABLES.get(name.upper())) is None:
        raise RefusedError(f"There is no table {name!r}; {one_of(name, TABLES)}")
    if len(entries) != len(table.entered_with) or not all(map(math.isfinite, entries)):
        raise RefusedError(f"Table {name} is entered with {', then '.join(table.entered_with)}.")
    columns = [np.array([entry]) for entry in entries]
    with np.errstate(all="ignore"):
        value = float(table.value(*columns)[0])
        if math.isnan(value):
            needed = next(
                (limit.text for limit in table.limits(*columns) if limit.broken.any()), "other entries"
            )
            raise RefusedError(f"Table {name} needs {needed}.")
    return table, round(value, table.decimals)
