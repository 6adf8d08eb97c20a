"""Calorific value, density and Wobbe index of a real gas, following the method of ISO 6976:2016."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from ledger.metrology.arrays import Floats, Limit, within
from ledger.metrology.composition import (
    COMPONENT_TABLE,
    COMPONENTS,
    MOLAR_MASSES_KG_KMOL,
    absent_limits,
    composition_limits,
    molar_mass_kg_kmol,
    weighted_sum,
)
from ledger.metrology.gas import ATMOSPHERE_KPA, ZERO_C_K
from ledger.metrology.tables import read_table

Metering = Literal["0C", "15C", "60F", "20C"]
Combustion = Literal["0C", "15C", "60F", "20C", "25C"]
Property = Literal[
    "molar_mass_kg_kmol",
    "z",
    "gross_kj_mol",
    "net_kj_mol",
    "gross_mj_kg",
    "net_mj_kg",
    "gross_mj_m3",
    "net_mj_m3",
    "density_kg_m3",
    "relative_density",
    "gross_wobbe_mj_m3",
    "net_wobbe_mj_m3",
]

# The standard's "15.55 °C" is exactly 60 °F.
_METERING_C = {"0C": 0.0, "15C": 15.0, "60F": (60 - 32) / 1.8, "20C": 20.0}
_NAMES, _COLUMNS = read_table("constants.csv")
_VALUE = dict(zip(_NAMES, _COLUMNS["value"].tolist(), strict=True))
_U = dict(zip(_NAMES, _COLUMNS["standard_uncertainty"].tolist(), strict=True))
_UNTABULATED = [name for name, u in zip(COMPONENTS, COMPONENT_TABLE["u_Hc"], strict=True) if np.isnan(u)]
_WATER_FORMED = COMPONENT_TABLE["nH"] / 2


class _Form(NamedTuple):
    """A property as a molar heat (or 1) times powers of M, Z, the ideal molar volume and M_air / Z_air."""

    heat: Literal["gross", "net"] | None
    molar_mass: float = 0
    z: float = 0
    ideal_volume: float = 0
    air: float = 0


_FORMS: dict[Property, _Form] = {
    "molar_mass_kg_kmol": _Form(None, molar_mass=1),
    "z": _Form(None, z=1),
    "gross_kj_mol": _Form("gross"),
    "net_kj_mol": _Form("net"),
    "gross_mj_kg": _Form("gross", molar_mass=-1),
    "net_mj_kg": _Form("net", molar_mass=-1),
    "gross_mj_m3": _Form("gross", z=-1, ideal_volume=-1),
    "net_mj_m3": _Form("net", z=-1, ideal_volume=-1),
    "density_kg_m3": _Form(None, molar_mass=1, z=-1, ideal_volume=-1),
    "relative_density": _Form(None, molar_mass=1, z=-1, air=-1),
    "gross_wobbe_mj_m3": _Form("gross", molar_mass=-0.5, z=-0.5, ideal_volume=-1, air=0.5),
    "net_wobbe_mj_m3": _Form("net", molar_mass=-0.5, z=-0.5, ideal_volume=-1, air=0.5),
}


@dataclass(frozen=True)
class Iso6976:
    """The method at one set of reference conditions.

    Raises ValueError for any that the standard does not tabulate.
    """

    combustion: Combustion = "15C"
    metering: Metering = "15C"
    pressure_kpaa: float = ATMOSPHERE_KPA

    def __post_init__(self) -> None:
        if f"Hc_{self.combustion}" not in COMPONENT_TABLE:
            raise ValueError("ISO 6976 needs a combustion temperature of 0, 15, 20 or 25 °C, or 60 °F.")
        if self.metering not in _METERING_C:
            raise ValueError("ISO 6976 needs a metering temperature of 0, 15 or 20 °C, or 60 °F.")
        if not 90 <= self.pressure_kpaa <= 110:
            raise ValueError("ISO 6976 needs a metering pressure from 90 to 110 kPa absolute.")

    @property
    def name(self) -> str:
        """The standard and its reference conditions, as a report cites them."""
        burnt, metered = (f"{each[:-1]} °{each[-1]}" for each in (self.combustion, self.metering))
        return f"ISO 6976:2016 (combustion at {burnt}, metering at {metered} and {self.pressure_kpaa:g} kPa)"

    def unchecked(self, wanted: Property, fractions: Floats) -> Floats:
        """Return a property without applying `limits`, for sensitivities only."""
        form = _FORMS[wanted]
        factor = self._factor(form, fractions)
        with np.errstate(invalid="ignore"):  # an empty analysis has no molar mass to divide by
            return factor * weighted_sum(fractions, self._heats_kj_mol(form)) if form.heat else factor

    def value(self, wanted: Property, fractions: Floats) -> Floats:
        """Return a property of each analysis, in the unit that its name gives; NaN where a limit is broken."""
        return within(self.unchecked(wanted, fractions), self.limits(fractions))

    def limits(self, fractions: Floats) -> list[Limit]:
        """Return the limits that an analysis must keep."""
        return [
            *composition_limits(fractions),
            *absent_limits(fractions, _UNTABULATED, "calorific value"),
            Limit(self._z(fractions) <= 0.9, "a gas whose compression factor Z is above 0.9"),
        ]

    def uncertainty(
        self, wanted: Property, fractions: Floats, u_fractions: Floats, correlation: Floats | None = None
    ) -> Floats:
        """Return a property's standard uncertainty in its own unit, from the analysis and the standard's constants.

        `correlation` is components × components. Normalised fractions are correlated, and leaving that out usually
        overstates the result. With only the raw analysis' uncertainties at hand, combine
        `composition_contributions` with `constants_uncertainty` instead.
        """
        form = _FORMS[wanted]
        value = self.value(wanted, fractions)
        with np.errstate(all="ignore"):
            z_slopes = (
                -2 * self._pressure_ratio * np.outer(self._summation(fractions), self._summation_factors)
            )
            slopes = value[:, None] * (
                form.molar_mass * MOLAR_MASSES_KG_KMOL / molar_mass_kg_kmol(fractions)[:, None]
                + form.z * z_slopes / self._z(fractions)[:, None]
            )
            if form.heat:
                slopes += np.outer(self._factor(form, fractions), self._heats_kj_mol(form))
            parts = np.where(np.isnan(self._summation_factors), 0, slopes * u_fractions)
        linked = parts if correlation is None else np.einsum("ri,ij->rj", parts, correlation)
        variance = np.maximum((parts * linked).sum(axis=1), 0)
        u: Floats = np.sqrt(variance + self.constants_uncertainty(wanted, fractions) ** 2)
        return u

    def constants_uncertainty(self, wanted: Property, fractions: Floats) -> Floats:
        """Return the standard uncertainty left with a perfect analysis. It is systematic: every sample shares it."""
        form = _FORMS[wanted]
        squares = fractions**2
        # Molar masses are correlated through the atomic weights, so those are the independent inputs.
        mass_variance = sum(
            (weighted_sum(fractions, COMPONENT_TABLE[f"n{atom}"]) * _U[f"A_{atom}"]) ** 2 for atom in "CHNOS"
        )
        z_variance = (2 * self._pressure_ratio * self._summation(fractions)) ** 2 * weighted_sum(
            squares, COMPONENT_TABLE["u_s"] ** 2
        )
        u_z_air = self._pressure_ratio * _U[f"Z_air_{self.metering}"]
        with np.errstate(all="ignore"):
            relative_variance = (
                form.molar_mass**2 * mass_variance / molar_mass_kg_kmol(fractions) ** 2
                + form.z**2 * z_variance / self._z(fractions) ** 2
                + (form.ideal_volume * _U["R"] / _VALUE["R"]) ** 2
                + form.air**2 * ((_U["M_air"] / _VALUE["M_air"]) ** 2 + (u_z_air / self._z_air) ** 2)
            )
            variance = self.value(wanted, fractions) ** 2 * relative_variance
            if form.heat:
                heat_variance = weighted_sum(squares, COMPONENT_TABLE["u_Hc"] ** 2)
                if form.heat == "net":
                    heat_variance += (weighted_sum(fractions, _WATER_FORMED) * _U[self._latent_heat]) ** 2
                variance += self._factor(form, fractions) ** 2 * heat_variance
        u: Floats = np.sqrt(variance)
        return u

    @property
    def _latent_heat(self) -> str:
        return f"L_water_{self.combustion}"

    @property
    def _pressure_ratio(self) -> float:
        return self.pressure_kpaa / ATMOSPHERE_KPA

    @property
    def _summation_factors(self) -> Floats:
        return COMPONENT_TABLE[f"s_{self.metering}"]

    @property
    def _z_air(self) -> float:
        return 1 - self._pressure_ratio * (1 - float(_VALUE[f"Z_air_{self.metering}"]))

    def _summation(self, fractions: Floats) -> Floats:
        return weighted_sum(fractions, self._summation_factors)

    def _z(self, fractions: Floats) -> Floats:
        return 1 - self._pressure_ratio * self._summation(fractions) ** 2

    def _heats_kj_mol(self, form: _Form) -> Floats:
        gross = COMPONENT_TABLE[f"Hc_{self.combustion}"]
        return gross - float(_VALUE[self._latent_heat]) * _WATER_FORMED if form.heat == "net" else gross

    def _factor(self, form: _Form, fractions: Floats) -> Floats:
        """Return the property without its molar heat: the product of the powers in its form."""
        ideal_m3_kmol = _VALUE["R"] * (_METERING_C[self.metering] + ZERO_C_K) / self.pressure_kpaa
        constant: float = ideal_m3_kmol**form.ideal_volume * (_VALUE["M_air"] / self._z_air) ** form.air
        with np.errstate(all="ignore"):
            return constant * molar_mass_kg_kmol(fractions) ** form.molar_mass * self._z(fractions) ** form.z
