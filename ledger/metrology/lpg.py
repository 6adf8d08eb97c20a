"""LPG and NGL, following the method of API MPMS 11.2.4 (GPA TP-27).

The liquid is placed between two reference fluids by its relative density at 60 °F. The tables round their
inputs before they check the range, and send ties away from zero.
"""

from dataclasses import dataclass

import numpy as np

from ledger.metrology import gas
from ledger.metrology.api2004 import BASE_60F_C
from ledger.metrology.arrays import Floats, Limit, outside, within
from ledger.metrology.gravity import WATER_60F_KG_M3
from ledger.metrology.lpg_pressure import cpl_limits, unchecked_cpl
from ledger.metrology.roots import invert
from ledger.metrology.rounding import round_half_away

# Relative density at 60 °F; critical temperature (K), compressibility and density; then k1 to k4.
_FLUIDS = np.array(
    [
        [0.325022, 298.11, 0.27998, 6.250, 2.54616855327, -0.058244177754, 0.803398090807, -0.745720314137],
        [0.355994, 305.33, 0.28220, 6.870, 1.89113042610, -0.370305782347, -0.544867288720, 0.337876634952],
        [0.429277, 333.67, 0.28060, 5.615, 2.20970078464, -0.294253708172, -0.405754420098, 0.319443433421],
        [0.470381, 352.46, 0.27930, 5.110, 2.25341981320, -0.266542138024, -0.372756711655, 0.384734185665],
        [0.507025, 369.78, 0.27626, 5.000, 1.96568366933, -0.327662435541, -0.417979702538, 0.303271602831],
        [0.562827, 407.85, 0.28326, 3.860, 2.04748034410, -0.289734363425, -0.330345036434, 0.291757103132],
        [0.584127, 425.16, 0.27536, 3.920, 2.03734743118, -0.299059145695, -0.418883095671, 0.380367738748],
        [0.624285, 460.44, 0.27026, 3.247, 2.06541640707, -0.238366208840, -0.161440492247, 0.258681568613],
        [0.631054, 469.65, 0.27235, 3.200, 2.11263474494, -0.261269413560, -0.291923445075, 0.308344290017],
        [0.657167, 498.05, 0.26706, 2.727, 2.02382197871, -0.423550090067, -1.152810982570, 0.950139001678],
        [0.664064, 507.35, 0.26762, 2.704, 2.17134547773, -0.232997313405, -0.267019794036, 0.378629524102],
        [0.688039, 540.15, 0.26312, 2.315, 2.19773533433, -0.275056764147, -0.447144095029, 0.493770995799],
    ]
)
_RELATIVE60, _CRITICAL_K, _CRITICAL_Z, _CRITICAL_DENSITY, _K1, _K2, _K3, _K4 = _FLUIDS.T.copy()
# The standard quotes 331.7 at 20 °C, but that is a relative density of 0.349997, and its example refuses it.
_BASE_RANGES_KG_M3 = {15.0: (351.7, 687.8), 20.0: (331.8, 683.6)}
_SUPERCRITICAL = "a temperature below the liquid's critical temperature"


def ctl60(relative_density60: Floats, temperature_c: Floats) -> Floats:
    """Return the volume at 60 °F per saturated volume: unchecked and unrounded, NaN above the critical temperature."""
    lighter = np.searchsorted(_RELATIVE60[1:-1], relative_density60)
    heavier = lighter + 1
    share = (relative_density60 - _RELATIVE60[lighter]) / np.diff(_RELATIVE60)[lighter]
    critical_k = _CRITICAL_K[lighter] + share * np.diff(_CRITICAL_K)[lighter]
    scale = _CRITICAL_Z * _CRITICAL_DENSITY

    def saturated_density(at_c: Floats | float) -> Floats:
        tau = 1 - (at_c + gas.ZERO_C_K) / critical_k
        tau = np.where(np.abs(tau) < 1e-14, 0, tau)  # the solver's bracket ends at the critical point itself
        root = tau**0.35
        light, heavy = (
            _CRITICAL_DENSITY[i]
            * (1 + (_K1[i] * root + tau * tau * (_K3[i] + _K4[i] * tau)) / (1 + _K2[i] * tau**0.65))
            for i in (lighter, heavier)
        )
        density: Floats = light / (1 + share * (light * scale[heavier] / (scale[lighter] * heavy) - 1))
        return density

    with np.errstate(all="ignore"):
        return saturated_density(temperature_c) / saturated_density(BASE_60F_C)


def table24e(relative_density60: Floats, temperature_f: Floats) -> Floats:
    """Return the volume at 60 °F per saturated volume, as printed."""
    ctl = ctl60(round_half_away(relative_density60, 1e-4), _rounded_f_as_c(temperature_f))
    return within(round_half_away(ctl, 1e-5), table24e_limits(relative_density60, temperature_f))


def table24e_limits(relative_density60: Floats, temperature_f: Floats) -> list[Limit]:
    """Return the limits of Table 24E."""
    relative60, temperature_c = round_half_away(relative_density60, 1e-4), _rounded_f_as_c(temperature_f)
    return [
        _temperature_limit(temperature_c),
        Limit(outside(relative60, 0.35, 0.688), "a relative density from 0.350 to 0.688 at 60 °F"),
        Limit(temperature_c > _critical_c(relative60), _SUPERCRITICAL),
    ]


def table23e(observed_relative_density: Floats, temperature_f: Floats) -> Floats:
    """Return the relative density at 60 °F from that of the saturated liquid, as printed."""
    observed = round_half_away(observed_relative_density, 1e-4)
    return round_half_away(_from_observed(observed, _rounded_f_as_c(temperature_f)), 1e-4)


def table23e_limits(observed_relative_density: Floats, temperature_f: Floats) -> list[Limit]:
    """Return the limits of Table 23E."""
    observed = round_half_away(observed_relative_density, 1e-4)
    return _observed_limits(observed, _rounded_f_as_c(temperature_f))


def table54e(base_kg_m3: Floats, temperature_c: Floats, base_c: float = 15.0) -> Floats:
    """Return the volume at the base temperature per saturated volume, as printed. A base of 20 °C is Table 60E."""
    ctl = _ctl(round_half_away(base_kg_m3, 0.1), round_half_away(temperature_c, 0.05), base_c)
    return within(round_half_away(ctl, 1e-5), table54e_limits(base_kg_m3, temperature_c, base_c))


def table54e_limits(base_kg_m3: Floats, temperature_c: Floats, base_c: float = 15.0) -> list[Limit]:
    """Return the limits of Table 54E or 60E. Raises ValueError for a base other than 15 or 20 °C."""
    if base_c not in _BASE_RANGES_KG_M3:
        raise ValueError(f"The metric LPG tables have a base of 15 or 20 °C, not {base_c:g} °C.")
    low, high = _BASE_RANGES_KG_M3[base_c]
    density, temperature = round_half_away(base_kg_m3, 0.1), round_half_away(temperature_c, 0.05)
    return [
        _temperature_limit(temperature),
        Limit(outside(density, low, high), f"a density from {low:g} to {high:g} kg/m³ at {base_c:g} °C"),
        Limit(temperature > _critical_c(_from_base(density, base_c)), _SUPERCRITICAL),
    ]


def table53e(observed_kg_m3: Floats, temperature_c: Floats, base_c: float = 15.0) -> Floats:
    """Return the density in kg/m³ at the base temperature from that of the saturated liquid, as printed.

    A base of 20 °C is Table 59E.
    """
    observed = round_half_away(observed_kg_m3, 0.1) / WATER_60F_KG_M3
    relative60 = _from_observed(observed, round_half_away(temperature_c, 0.05))
    return round_half_away(_density_kg_m3(relative60, base_c), 0.1)


def table53e_limits(observed_kg_m3: Floats, temperature_c: Floats) -> list[Limit]:
    """Return the limits of Tables 53E and 59E."""
    observed = round_half_away(observed_kg_m3, 0.1) / WATER_60F_KG_M3
    return _observed_limits(observed, round_half_away(temperature_c, 0.05))


def vapour_space_kg(
    vapour_m3: Floats, pressure_kpaa: Floats, temperature_c: Floats, molar_mass_kg_kmol: Floats, z: Floats
) -> Floats:
    """Return the mass of product above the liquid in a pressure tank.

    Its limits are `gas.limits`, and no negative space.
    """
    mass_kg = gas.mass_kg(vapour_m3, pressure_kpaa, temperature_c, molar_mass_kg_kmol, z)
    return np.where(vapour_m3 < 0, np.nan, mass_kg)


@dataclass(frozen=True)
class Lpg:
    """The tables on the books' 15 °C base, called like the other liquids' methods.

    A pressure of zero means saturated. Any other needs the equilibrium vapour pressure beside it, because
    only the excess compresses the liquid.
    """

    @property
    def name(self) -> str:
        """The standards, as a report cites them."""
        return "API MPMS 11.2.4 Table 54E, with 11.2.2 for pressure"

    def unchecked_vcf(
        self,
        density15_kg_m3: Floats,
        temperature_c: Floats,
        pressure_kpag: Floats,
        equilibrium_kpag: Floats | None = None,
    ) -> Floats:
        """Return `vcf` carried a little past the ends of the range, for sensitivities only."""
        cpl = _cpl(density15_kg_m3, temperature_c, _excess_kpa(pressure_kpag, equilibrium_kpag))
        return _ctl(density15_kg_m3, temperature_c, 15.0) * cpl

    def vcf(
        self,
        density15_kg_m3: Floats,
        temperature_c: Floats,
        pressure_kpag: Floats,
        equilibrium_kpag: Floats | None = None,
    ) -> Floats:
        """Return the volume correction factor: saturated volume at 15 °C per observed volume, unrounded."""
        row = density15_kg_m3, temperature_c, pressure_kpag, equilibrium_kpag
        return within(self.unchecked_vcf(*row), self.limits(*row))

    def rounded_vcf(
        self,
        density15_kg_m3: Floats,
        temperature_c: Floats,
        pressure_kpag: Floats,
        equilibrium_kpag: Floats | None = None,
    ) -> Floats:
        """Return the factor to book: Table 54E as printed, times the CPL to four decimals, rounded to five."""
        cpl = _cpl(density15_kg_m3, temperature_c, _excess_kpa(pressure_kpag, equilibrium_kpag))
        vcf = round_half_away(table54e(density15_kg_m3, temperature_c) * round_half_away(cpl, 1e-4), 1e-5)
        return within(vcf, self.limits(density15_kg_m3, temperature_c, pressure_kpag, equilibrium_kpag))

    def base_density(
        self,
        observed_kg_m3: Floats,
        temperature_c: Floats,
        pressure_kpag: Floats,
        base_c: float = 15.0,
        equilibrium_kpag: Floats | None = None,
    ) -> Floats:
        """Return the density in kg/m³ at `base_c`, from one observed at or above the equilibrium pressure.

        This is Table 53E, unrounded.
        """
        excess_kpa = _excess_kpa(pressure_kpag, equilibrium_kpag)
        observed = observed_kg_m3 / WATER_60F_KG_M3
        relative60 = _from_observed(observed, temperature_c)
        for _ in range(60 if (excess_kpa > 0).any() else 0):
            previous = relative60
            saturated = observed / unchecked_cpl(previous, temperature_c, excess_kpa)
            relative60 = _from_observed(saturated, temperature_c)
            if not (np.abs(relative60 - previous) > 1e-10).any():
                break
        cpl = unchecked_cpl(relative60, temperature_c, excess_kpa)
        settled = np.abs(relative60 * ctl60(relative60, temperature_c) * cpl - observed) < 1e-6
        relative60 = within(relative60, cpl_limits(relative60, temperature_c, excess_kpa))
        return np.where(settled, _density_kg_m3(relative60, base_c), np.nan)

    def limits(
        self,
        density15_kg_m3: Floats,
        temperature_c: Floats,
        pressure_kpag: Floats,
        equilibrium_kpag: Floats | None = None,
    ) -> list[Limit]:
        """Return the limits of `vcf` and `rounded_vcf`."""
        relative60 = _from_base(density15_kg_m3, 15.0)
        *ranges, critical = table54e_limits(density15_kg_m3, temperature_c)
        # Rounding can carry a reading to either side of the critical point; both forms must exist.
        critical = Limit(critical.broken | (temperature_c > _critical_c(relative60)), critical.text)
        excess_kpa = _excess_kpa(pressure_kpag, equilibrium_kpag)
        return [*ranges, critical, *cpl_limits(relative60, temperature_c, excess_kpa)]


def _excess_kpa(pressure_kpag: Floats, equilibrium_kpag: Floats | None) -> Floats:
    """Return the pressure above equilibrium: zero if saturated, and NaN if the equilibrium is needed and unknown."""
    return np.where(
        pressure_kpag == 0, 0, pressure_kpag - (np.nan if equilibrium_kpag is None else equilibrium_kpag)
    )


def _temperature_limit(temperature_c: Floats) -> Limit:
    return Limit(outside(temperature_c, -46, 93), "a temperature from -46 to 93 °C")


def _rounded_f_as_c(temperature_f: Floats) -> Floats:
    return (round_half_away(temperature_f, 0.1) - 32) / 1.8


def _critical_c(relative_density60: Floats) -> Floats:
    return np.interp(relative_density60, _RELATIVE60, _CRITICAL_K) - gas.ZERO_C_K


def _density_kg_m3(relative_density60: Floats, temperature_c: float) -> Floats:
    return WATER_60F_KG_M3 * relative_density60 * ctl60(relative_density60, np.array([temperature_c]))


def _solve(observed: Floats, temperature_c: Floats, low: float, high: float) -> Floats:
    """Return the relative density at 60 °F, from `low` to `high`, that gives the observed one; NaN if none does."""
    lightest_liquid = np.interp(temperature_c + gas.ZERO_C_K, _CRITICAL_K, _RELATIVE60)
    return invert(
        lambda g, t: g * ctl60(g, t), observed, temperature_c, np.maximum(low, lightest_liquid), high
    )


def _from_observed(observed: Floats, temperature_c: Floats) -> Floats:
    """Return the relative density at 60 °F from an observed one; NaN beyond the tables."""
    relative60 = _solve(observed, temperature_c, 0.35, float(_RELATIVE60[-1]))
    return within(relative60, _observed_ranges(observed, temperature_c))


def _observed_ranges(observed: Floats, temperature_c: Floats) -> list[Limit]:
    return [
        _temperature_limit(temperature_c),
        Limit(
            outside(round_half_away(observed, 1e-4), 0.21, 0.74),
            "an observed density from 209.8 to 739.3 kg/m³ (relative density 0.21 to 0.74)",
        ),
    ]


def _observed_limits(observed: Floats, temperature_c: Floats) -> list[Limit]:
    unsolved = np.isnan(_from_observed(observed, temperature_c))
    return [
        *_observed_ranges(observed, temperature_c),
        Limit(unsolved, "a liquid whose relative density at 60 °F is from 0.350 to 0.688"),
    ]


def _from_base(base_kg_m3: Floats, base_c: float) -> Floats:
    """Return the relative density at 60 °F from a density at a metric base temperature."""
    # Many tickets share one lab density, so each distinct value is solved once.
    distinct, index = np.unique(base_kg_m3, return_inverse=True)
    return _solve(distinct / WATER_60F_KG_M3, np.array([base_c]), 0.34, 0.70)[index]


def _ctl(base_kg_m3: Floats, temperature_c: Floats, base_c: float) -> Floats:
    relative60 = _from_base(base_kg_m3, base_c)
    return ctl60(relative60, temperature_c) * relative60 * WATER_60F_KG_M3 / base_kg_m3


def _cpl(density15_kg_m3: Floats, temperature_c: Floats, excess_kpa: Floats) -> Floats:
    if not excess_kpa.any():
        return np.ones(excess_kpa.shape)
    return unchecked_cpl(_from_base(density15_kg_m3, 15.0), temperature_c, excess_kpa)
