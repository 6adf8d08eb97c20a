"""The energy and mass that an LNG cargo transfers, following the method of the GIIGNL handbook."""

from typing import Literal

import numpy as np

from ledger.metrology import gas
from ledger.metrology.arrays import Flags, Floats, Limit, outside
from ledger.metrology.composition import MOLAR_MASSES_KG_KMOL, component_index

EnergyUnit = Literal["MJ", "kWh", "MWh", "MMBtu", "MMBtu-60F"]

# Sale agreements take both the returned vapour and the engines' gas to be methane, burnt at 15 °C.
VAPOUR_MJ_M3 = 37.7
ENGINE_GAS_MJ_KG = 55.575
VAPOUR_KG_KMOL = float(MOLAR_MASSES_KG_KMOL[component_index("methane")])

# `MMBtu-60F` also moves the combustion temperature from 15 °C to 60 °F, so suits only megajoules at 15 °C.
MJ_PER_UNIT: dict[EnergyUnit, float] = {
    "MJ": 1.0,
    "kWh": 3.6,
    "MWh": 3600.0,
    "MMBtu": 1055.05585262,
    "MMBtu-60F": 1055.12,
}


def convert_energy(energy: Floats, source: EnergyUnit, target: EnergyUnit) -> Floats:
    """Return an energy given in the unit `source` in the unit `target`."""
    return energy * MJ_PER_UNIT[source] / MJ_PER_UNIT[target]


def vapour_limits(vapour_c: Floats, vapour_kpaa: Floats) -> list[Limit]:
    """Return the limits on the displaced vapour's state.

    The formula has no range of its own; these stop kelvin, millibars and gauge pressures.
    """
    return [
        Limit(outside(vapour_c, -170, 60), "a vapour temperature from -170 to 60 °C"),
        Limit(outside(vapour_kpaa, 80, 800), "a vapour pressure from 80 to 800 kPa absolute"),
    ]


def unchecked_displaced_m3(liquid_m3: Floats, vapour_c: Floats, vapour_kpaa: Floats) -> Floats:
    """Return the volume of vapour that takes the liquid's place, as an ideal gas at 15 °C and one atmosphere."""
    with np.errstate(all="ignore"):
        return liquid_m3 * (15 + gas.ZERO_C_K) / (vapour_c + gas.ZERO_C_K) * vapour_kpaa / gas.ATMOSPHERE_KPA


def net_transferred(liquid: Floats, displaced: Floats, engine: Floats, loading: Flags | bool) -> Floats:
    """Return what crosses the ship's rail, in energy or in mass.

    Gas that the ship burns alongside was loaded but is not in its tanks; on discharge it left the tanks but never
    came ashore.
    """
    return liquid - displaced + np.where(loading, engine, -engine)
