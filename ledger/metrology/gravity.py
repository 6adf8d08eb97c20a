"""API gravity, barrels and long tons.

Gravity and barrels are at 60 °F, not 15 °C, so each conversion passes through the liquid's own method. Where
that method has no answer the result is NaN, and the method's `limits` say why.
"""

from typing import Protocol

import numpy as np

from ledger.metrology.api2004 import BASE_60F_C
from ledger.metrology.arrays import Floats
from ledger.metrology.buoyancy import AirCorrection, mass_per_weight

WATER_60F_KG_M3 = 999.016
M3_PER_BARREL = 0.158987294928
KG_PER_POUND = 0.45359237
KG_PER_LONG_TON = 2240 * KG_PER_POUND


class Liquid(Protocol):
    """Any of the liquids' methods."""

    def base_density(
        self, observed_kg_m3: Floats, temperature_c: Floats, pressure_kpag: Floats, base_c: float = 15.0
    ) -> Floats:
        """Return the density in kg/m³ at `base_c` from an observed one; NaN beyond the method's range."""


def density_from_api(api_gravity: Floats) -> Floats:
    """Return the density in kg/m³ at the temperature of the gravity: 60 °F, unless it is an observed one."""
    return 141.5 * WATER_60F_KG_M3 / np.where(api_gravity > -131.5, api_gravity + 131.5, np.nan)


def api_from_density(density_kg_m3: Floats) -> Floats:
    """Return the API gravity at the temperature of the density. For a density at 15 °C, use `api_from_density15`."""
    return 141.5 * WATER_60F_KG_M3 / np.where(density_kg_m3 > 0, density_kg_m3, np.nan) - 131.5


def density15_from_api(liquid: Liquid, api_gravity: Floats) -> Floats:
    """Return the density in kg/m³ at 15 °C of a liquid with this API gravity at 60 °F."""
    return liquid.base_density(density_from_api(api_gravity), np.array([BASE_60F_C]), np.zeros(1))


def api_from_density15(liquid: Liquid, density15_kg_m3: Floats) -> Floats:
    """Return the API gravity at 60 °F of a liquid with this density at 15 °C."""
    return api_from_density(_density60_kg_m3(liquid, density15_kg_m3))


def barrels_per_m3(liquid: Liquid, density15_kg_m3: Floats) -> Floats:
    """Return the barrels at 60 °F in a cubic metre at 15 °C: about 6.293, where the bare units give 6.2898."""
    return density15_kg_m3 / _density60_kg_m3(liquid, density15_kg_m3) / M3_PER_BARREL


def barrels_per_tonne(
    liquid: Liquid, density15_kg_m3: Floats, air_correction: AirCorrection = "none"
) -> Floats:
    """Return the barrels at 60 °F per tonne in vacuum, or in air by the named correction (`table56` gives Table 58)."""
    in_vacuum = 1000 / _density60_kg_m3(liquid, density15_kg_m3) / M3_PER_BARREL
    return in_vacuum * mass_per_weight(air_correction, density15_kg_m3)


def long_tons(kg: Floats) -> Floats:
    """Return kilograms as long tons, on the same basis, air or vacuum."""
    return kg / KG_PER_LONG_TON


def _density60_kg_m3(liquid: Liquid, density15_kg_m3: Floats) -> Floats:
    return liquid.base_density(density15_kg_m3, np.array([15.0]), np.zeros(1), BASE_60F_C)
