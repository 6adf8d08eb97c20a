"""Between weight in air, which a scale shows, and mass in vacuum, which the books keep."""

from typing import Literal

import numpy as np

from ledger.metrology.arrays import Floats

AirCorrection = Literal["oiml", "table56", "closed-vessel", "none"]

CONVENTIONAL_AIR_KG_M3 = 1.2
_REFERENCE_WEIGHTS_KG_M3 = 8000.0
_TABLE56_AIR_KG_M3 = 1.1


def mass_per_weight(
    correction: AirCorrection, density15_kg_m3: Floats, air_kg_m3: float = CONVENTIONAL_AIR_KG_M3
) -> Floats:
    """Return the mass in vacuum per unit of weight in air. A sealed vessel displaces no air, so needs no density."""
    weights = 1 - air_kg_m3 / _REFERENCE_WEIGHTS_KG_M3
    match correction:
        case "oiml":
            return weights / (1 - air_kg_m3 / density15_kg_m3)
        case "table56":
            return density15_kg_m3 / (density15_kg_m3 - _TABLE56_AIR_KG_M3)
        case "closed-vessel":
            return np.full_like(density15_kg_m3, weights)
        case "none":
            return np.ones_like(density15_kg_m3)


def air_density_kg_m3(temperature_c: float, pressure_kpaa: float, humidity_pct: float) -> float:
    """Return the density of moist air, by the approximation of OIML R 111."""
    vapour = 0.009 * humidity_pct * float(np.exp(0.061 * temperature_c))
    return (3.4848 * pressure_kpaa - vapour) / (273.15 + temperature_c)
