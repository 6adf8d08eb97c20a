"""The energy and mass that an LNG cargo transfers, following the method of the GIIGNL handbook."""

from typing import Literal, NamedTuple

import numpy as np

from ledger.metrology import gas
from ledger.metrology.arrays import Flags, Floats, Limit, outside, within
from ledger.metrology.composition import MOLAR_MASSES_KG_KMOL, position

EnergyUnit = Literal["MJ", "kWh", "MWh", "MMBtu", "MMBtu-60F"]

# Sale agreements take both the returned vapour and the engines' gas to be methane, burnt at 15 °C.
VAPOUR_MJ_M3 = 37.7
ENGINE_GAS_MJ_KG = 55.575
VAPOUR_KG_KMOL = float(MOLAR_MASSES_KG_KMOL[position("methane")])

# `MMBtu-60F` also moves the combustion temperature from 15 °C to 60 °F, so suits only megajoules at 15 °C.
MJ_PER_UNIT: dict[EnergyUnit, float] = {
    "MJ": 1.0,
    "kWh": 3.6,
    "MWh": 3600.0,
    "MMBtu": 1055.05585262,
    "MMBtu-60F": 1055.12,
}


class CargoEnergy(NamedTuple):
    liquid_kg: Floats
    gross_mj: Floats
    displaced_mj: Floats
    engine_mj: Floats
    net_mj: Floats


def convert_energy(energy: Floats, source: EnergyUnit, target: EnergyUnit) -> Floats:
    return energy * MJ_PER_UNIT[source] / MJ_PER_UNIT[target]


def vapour_limits(vapour_c: Floats, vapour_kpaa: Floats) -> list[Limit]:
    """The formula has no range of its own; these stop kelvin, millibars and gauge pressures."""
    return [
        Limit(outside(vapour_c, -170, 60), "a vapour temperature from -170 to 60 °C"),
        Limit(outside(vapour_kpaa, 80, 800), "a vapour pressure from 80 to 800 kPa absolute"),
    ]


def unchecked_displaced_m3(liquid_m3: Floats, vapour_c: Floats, vapour_kpaa: Floats) -> Floats:
    """The vapour that takes the liquid's place, as an ideal gas at 15 °C and one atmosphere."""
    with np.errstate(all="ignore"):
        return liquid_m3 * (15 + gas.ZERO_C_K) / (vapour_c + gas.ZERO_C_K) * vapour_kpaa / gas.ATMOSPHERE_KPA


def displaced_kg(
    liquid_m3: Floats,
    vapour_c: Floats,
    vapour_kpaa: Floats,
    molar_mass_kg_kmol: Floats | float = VAPOUR_KG_KMOL,
    z: Floats | float = 1.0,
) -> Floats:
    """The vapour that goes back against the cargo. Z = 1 matches the energy; cold methane has about 0.976."""
    mass_kg = gas.mass_kg(liquid_m3, vapour_kpaa, vapour_c, np.asarray(molar_mass_kg_kmol), np.asarray(z))
    return within(mass_kg, vapour_limits(vapour_c, vapour_kpaa))


def net_transferred(liquid: Floats, displaced: Floats, engine: Floats, loading: Flags | bool) -> Floats:
    """What crosses the ship's rail, in energy or in mass.

    Gas that the ship burns alongside was loaded but is not in its tanks; on discharge it left the tanks but
    never came ashore.
    """
    return liquid - displaced + np.where(loading, engine, -engine)


def cargo_energy(
    liquid_m3: Floats,
    density_kg_m3: Floats,
    gross_mj_kg: Floats,
    vapour_c: Floats,
    vapour_kpaa: Floats,
    engine_gas_kg: Floats,
    *,
    loading: Flags | bool,
    vapour_mj_m3: Floats | float = VAPOUR_MJ_M3,
    engine_gas_mj_kg: Floats | float = ENGINE_GAS_MJ_KG,
) -> CargoEnergy:
    """`liquid_m3` is the difference between the two gaugings. The vapour is that in the emptier tanks."""
    limits = cargo_limits(liquid_m3, vapour_c, vapour_kpaa, engine_gas_kg)
    liquid_kg = liquid_m3 * density_kg_m3
    gross_mj = liquid_kg * gross_mj_kg
    displaced_mj = within(unchecked_displaced_m3(liquid_m3, vapour_c, vapour_kpaa) * vapour_mj_m3, limits)
    engine_mj = engine_gas_kg * engine_gas_mj_kg
    net_mj = net_transferred(gross_mj, displaced_mj, engine_mj, loading)
    return CargoEnergy(liquid_kg, gross_mj, displaced_mj, engine_mj, net_mj)


def cargo_limits(
    liquid_m3: Floats, vapour_c: Floats, vapour_kpaa: Floats, engine_gas_kg: Floats
) -> list[Limit]:
    return [
        *vapour_limits(vapour_c, vapour_kpaa),
        Limit(~(liquid_m3 >= 0), "a transferred volume that is not negative"),
        Limit(~(engine_gas_kg >= 0), "a mass of engine gas that is not negative"),
    ]


def energy_uncertainty_mj(
    energy: CargoEnergy,
    *,
    volume_relative_u: Floats | float,
    density_relative_u: Floats | float,
    calorific_relative_u: Floats | float,
    density_calorific_correlation: Floats | float = 0.0,
    vapour_relative_u: Floats | float = 0.0,
    u_engine_mj: Floats | float = 0.0,
) -> Floats:
    """Standard, of the net energy.

    One analysis gives both density and calorific value, which correlates them. `vapour_relative_u` is the
    root sum of squares for the vapour's temperature in kelvin, its pressure and its calorific value.
    """
    content_variance = (
        density_relative_u**2
        + calorific_relative_u**2
        + 2 * density_calorific_correlation * density_relative_u * calorific_relative_u
    )
    # The same volume sizes the liquid and the vapour, so its error acts on their difference.
    return np.sqrt(
        ((energy.gross_mj - energy.displaced_mj) * volume_relative_u) ** 2
        + energy.gross_mj**2 * content_variance
        + (energy.displaced_mj * vapour_relative_u) ** 2
        + u_engine_mj**2
    )
