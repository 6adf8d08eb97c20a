"""Fuel and flare gas: from a volume at line conditions to mass, and to a volume at base conditions."""

from typing import Literal, NamedTuple

import numpy as np

from ledger.metrology.arrays import Flags, Floats, Limit, outside, within
from ledger.metrology.composition import COMPONENTS, composition_limits, fold, molar_mass_kg_kmol

Equation = Literal["GERG-2008", "DETAIL"]

ZERO_C_K = 273.15
ATMOSPHERE_KPA = 101.325
GAS_CONSTANT_KJ_KMOL_K = 8.3144621

# AGA 8 knows no olefins and no neopentane. The nearest paraffin stands in for Z, never for the molar mass.
_STAND_INS = {
    "ethylene": "ethane",
    "propylene": "propane",
    "butene_1": "n_butane",
    "neopentane": "isopentane",
}
_PYAGA8_NAMES = {
    "n_hexane": "hexane",
    "n_heptane": "heptane",
    "n_octane": "octane",
    "n_nonane": "nonane",
    "n_decane": "decane",
    "hydrogen_sulphide": "hydrogen_sulfide",
}
_LOWEST_GAS_Z = 0.5


class Aga8MissingError(ImportError):
    """The optional library for the equations of AGA 8 is not installed."""

    def __init__(self) -> None:
        super().__init__("Z from a composition needs pyaga8: install gaugebook[gas], or supply Z.")


class RealGas(NamedTuple):
    """A gas at line conditions, by an equation of state. `z` is its compressibility factor."""

    molar_mass_kg_kmol: Floats
    z: Floats
    kmol_per_m3: Floats


def unchecked_density_kg_m3(
    pressure_kpaa: Floats, temperature_c: Floats, molar_mass_kg_kmol: Floats, z: Floats
) -> Floats:
    """Return the density by the real gas law, pM / ZRT, without applying `limits`."""
    with np.errstate(all="ignore"):
        return pressure_kpaa * molar_mass_kg_kmol / (z * GAS_CONSTANT_KJ_KMOL_K * (temperature_c + ZERO_C_K))


def mass_kg(
    volume_m3: Floats, pressure_kpaa: Floats, temperature_c: Floats, molar_mass_kg_kmol: Floats, z: Floats
) -> Floats:
    """Return the mass of a volume at the stated conditions, which may be the line's or a base's.

    Z is at the same ones.
    """
    state = pressure_kpaa, temperature_c, molar_mass_kg_kmol, z
    return volume_m3 * within(unchecked_density_kg_m3(*state), limits(*state))


def base_volume_m3(
    mass_kg: Floats,
    molar_mass_kg_kmol: Floats,
    z_base: Floats,
    base_c: float = 15.0,
    base_kpaa: float = ATMOSPHERE_KPA,
) -> Floats:
    """Return the gas volume of a mass at base conditions; for LNG, its gas-equivalent volume."""
    state = np.array([base_kpaa]), np.array([base_c]), molar_mass_kg_kmol, z_base
    return mass_kg / within(unchecked_density_kg_m3(*state), limits(*state))


def limits(
    pressure_kpaa: Floats, temperature_c: Floats, molar_mass_kg_kmol: Floats, z: Floats
) -> list[Limit]:
    """Return the limits on a gas's state.

    The gas law has no range of its own; these stop impossible values and slips of the unit.
    """
    return [
        Limit(_not_positive(pressure_kpaa), "an absolute pressure above zero"),
        Limit(_not_positive(temperature_c + ZERO_C_K), "a temperature above absolute zero"),
        Limit(outside(molar_mass_kg_kmol, 2, 200), "a molar mass from 2 to 200 kg/kmol"),
        Limit(outside(z, 0.2, 3), "a compressibility factor Z from 0.2 to 3"),
    ]


def real_gas(
    fractions: Floats, pressure_kpaa: Floats, temperature_c: Floats, equation: Equation = "GERG-2008"
) -> RealGas:
    """Return molar mass and Z by AGA 8, for a stream that is all gas: the equations do not look for a dew point.

    Raises Aga8MissingError without the optional library. That library takes one state at a time, so the cost grows
    with the number of distinct rows.
    """
    paraffins = fold(fractions, _STAND_INS)
    states = np.empty((np.broadcast(fractions[:, 0], pressure_kpaa, temperature_c).size, len(COMPONENTS) + 2))
    states[:, :-2], states[:, -2], states[:, -1] = paraffins, pressure_kpaa, temperature_c
    valid = ~np.isnan(within(states[:, -1], _aga8_ranges(fractions, pressure_kpaa, temperature_c)))
    distinct, index = np.unique(states[valid], axis=0, return_inverse=True)
    results = np.full((len(states), 3), np.nan)
    results[valid] = _aga8(distinct, equation)[index.ravel()]
    results[~(results[:, 1] >= _LOWEST_GAS_Z)] = np.nan
    molar_mass, z, kmol_per_m3 = results.T
    return RealGas(molar_mass + molar_mass_kg_kmol(fractions - paraffins), z, kmol_per_m3)


def real_gas_limits(
    fractions: Floats, pressure_kpaa: Floats, temperature_c: Floats, z: Floats
) -> list[Limit]:
    """Return the limits of `real_gas`. This takes the Z that it gave, so as not to solve the equation twice."""
    ranges = _aga8_ranges(fractions, pressure_kpaa, temperature_c)
    in_range = ~np.isnan(within(np.zeros_like(z), ranges))
    return [*ranges, Limit(in_range & np.isnan(z), "a stream that is all gas, with Z of at least 0.5")]


def _not_positive(values: Floats) -> Flags:
    return ~((values > 0) & np.isfinite(values))


def _aga8_ranges(fractions: Floats, pressure_kpaa: Floats, temperature_c: Floats) -> list[Limit]:
    # The floor keeps LNG out: at its temperatures the library returns a vapour's density without complaint.
    return [
        *composition_limits(fractions),
        Limit(outside(pressure_kpaa, 1, 70_000), "an absolute pressure from 1 to 70,000 kPa"),
        Limit(outside(temperature_c, -100, 400), "a gas temperature from -100 to 400 °C"),
    ]


def _aga8(states: Floats, equation: Equation) -> Floats:
    """Return molar mass, Z and molar density for each row of fractions, pressure and temperature."""
    try:
        import pyaga8
    except ImportError as error:
        raise Aga8MissingError from error
    results = np.full((len(states), 3), np.nan)
    model = pyaga8.Gerg2008() if equation == "GERG-2008" else pyaga8.Detail()
    solver_flags = (0,) if equation == "GERG-2008" else ()
    loaded = None
    for row, state in enumerate(states):
        *fractions, pressure_kpaa, temperature_c = state.tolist()
        if fractions != loaded:
            mixture = pyaga8.Composition()
            for component, fraction in zip(COMPONENTS, fractions, strict=True):
                if fraction:
                    setattr(mixture, _PYAGA8_NAMES.get(component, component), fraction)
            model.set_composition(mixture)
            loaded = fractions
        # A zero density makes the solver start afresh, so that no row's digits depend on its neighbour.
        model.pressure, model.temperature, model.d = pressure_kpaa, temperature_c + ZERO_C_K, 0.0
        try:
            model.calc_density(*solver_flags)
        except (RuntimeError, ValueError):
            continue  # no root: the row stays NaN
        model.calc_properties()
        results[row] = model.mm, model.z, model.d
    return results
