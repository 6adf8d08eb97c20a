"""Liquids that have a density at 15 °C: crude, refined products, lubricants, bitumen, LPG and biofuels."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ledger.events.fields import MASS_BASES
from ledger.frames import Rows, floats
from ledger.metrology.api2004 import BASE_60F_C
from ledger.metrology.arrays import Floats, Limit
from ledger.metrology.gravity import density_from_api
from ledger.metrology.interpolation import Curve
from ledger.metrology.lpg import Lpg
from ledger.metrology.sensitivity import derivative
from ledger.metrology.tables1980 import hydrometer_factor
from ledger.projections.conversion.substances.base import (
    BASE_TEMPERATURE_C,
    NO_DENSITY,
    Conversion,
    Weighable,
    gauge_pressure_kpa,
)


class VolumeCorrection(Protocol):
    """A standard's tables for correcting a liquid's volume to 15 °C.

    Each method takes a density in kg/m³, a temperature in °C and a gauge pressure in kPa, and gives NaN out of
    range. A correction may also have `notices`, like `limits`, for bounds that deserve a word but refuse nothing.
    """

    @property
    def name(self) -> str:
        """The standard's name, as reports give it."""

    def vcf(self, density15: Floats, temperature: Floats, pressure: Floats, /) -> Floats:
        """Return the volume at 15 °C over the observed volume, unrounded."""

    def rounded_vcf(self, density15: Floats, temperature: Floats, pressure: Floats, /) -> Floats:
        """Return that factor as the standard rounds it."""

    def base_density(self, observed: Floats, temperature: Floats, pressure: Floats, /) -> Floats:
        """Return the density at 15 °C of a liquid whose density was observed at these conditions."""

    def limits(self, density15: Floats, temperature: Floats, pressure: Floats, /) -> list[Limit]:
        """Return the bounds of the tables, each with the rows that break it."""


class LpgAboveEquilibrium:
    """The LPG tables as a `VolumeCorrection`. `excess` is the kPa above the liquid's own vapour pressure."""

    name = Lpg().name

    def vcf(self, density15: Floats, temperature: Floats, excess: Floats) -> Floats:
        """Return the volume at 15 °C over the observed volume, unrounded."""
        return Lpg().vcf(density15, temperature, excess, np.zeros(1))

    def rounded_vcf(self, density15: Floats, temperature: Floats, excess: Floats) -> Floats:
        """Return that factor as the standard rounds it."""
        return Lpg().rounded_vcf(density15, temperature, excess, np.zeros(1))

    def base_density(self, observed: Floats, temperature: Floats, excess: Floats) -> Floats:
        """Return the density at 15 °C, in kg/m³, from an observed one."""
        return Lpg().base_density(observed, temperature, excess, equilibrium_kpag=np.zeros(1))

    def limits(self, density15: Floats, temperature: Floats, excess: Floats) -> list[Limit]:
        """Return the bounds of the tables, and the need to know the vapour pressure."""
        unknown = Limit(
            np.isnan(excess), "equilibrium_kpag, on the row or for the product, beside a line pressure"
        )
        return [unknown, *Lpg().limits(density15, temperature, excess, np.zeros(1))]


@dataclass(frozen=True)
class Liquid(Weighable):
    """A liquid whose mass is its volume at 15 °C times its density at 15 °C."""

    correction: VolumeCorrection

    @property
    def method(self) -> str:
        """The standards that it applies, in words."""
        return f"{self.correction.name}; air: {self.product.air}"

    def convert(self, rows: Rows, basis: str) -> Conversion:
        """Return the conversion of a mass, a weight, or a volume at any temperature."""
        result = Conversion(rows.height)
        given, per_given = self._density(rows, result)
        density15 = result.density15_kg_m3
        result.m3_per_kg = 1 / density15
        per_density = self.weigh(result, density15, basis)
        if basis == "15C":
            result.kg_per_unit, per_density = density15, 1 / density15
        elif basis not in MASS_BASES:
            per_density = self._correct_volume(rows, basis, result)
        per_density = per_density * per_given
        result.sensitivities["density", ""] = {"kg/m3": per_density, "%": per_density * given}
        return result

    def _density(self, rows: Rows, result: Conversion) -> tuple[Floats, Floats]:
        """Fill in the density at 15 °C. Return the density as given, and the slope of the first against it."""
        given, at_c = floats(rows, "density15_kg_m3"), np.full(rows.height, 15.0)
        read_c = floats(rows, "density_temperature_c")
        glass = np.where(floats(rows, "glass", 0) > 0, hydrometer_factor(read_c), 1)
        for density, temperature_c in (
            (floats(rows, "density_kg_m3") * glass, read_c),
            (floats(rows, "density20_kg_m3"), 20.0),
            (density_from_api(floats(rows, "api_gravity")), BASE_60F_C),
        ):
            given, at_c = (
                np.where(np.isnan(given), density, given),
                np.where(np.isnan(given), temperature_c, at_c),
            )
        density15, per_given = given.copy(), np.ones(rows.height)
        if (elsewhere := ~np.isnan(given) & (at_c != 15)).any():

            def at_15(density: Floats) -> Floats:
                return self.correction.base_density(density, at_c[elsewhere], np.zeros(len(density)))

            density15[elsewhere] = at_15(given[elsewhere])
            per_given[elsewhere] = derivative(at_15, given[elsewhere], density15[elsewhere], 0.01)
        result.problems.append(Limit(np.isnan(given), NO_DENSITY))
        if (unsolved := np.isnan(density15) & elsewhere).any():
            limits = self.correction.limits(given, at_c, np.zeros(rows.height))
            result.needs(
                self.correction.name, (Limit(limit.broken & unsolved, limit.text) for limit in limits)
            )
            result.needs(
                self.correction.name, [Limit(unsolved, "an observed density that is in its range at 15 °C")]
            )
        # Even where no volume is corrected, a density that the product cannot have gives no figure.
        distinct, index = np.unique(density15, return_inverse=True)
        for limit in self.correction.limits(distinct, np.full(len(distinct), 15.0), np.zeros(len(distinct))):
            if limit.broken.any():
                result.needs(self.correction.name, [Limit(limit.broken[index], limit.text)])
                density15[limit.broken[index]] = np.nan
        result.density15_kg_m3 = density15
        return given, per_given

    def compressing_kpa(self, rows: Rows, temperature_c: Floats) -> Floats:
        """Return the pressure above equilibrium, in kPa. With none given, the liquid is taken to be saturated."""
        pressure_kpag = np.nan_to_num(gauge_pressure_kpa(rows, self.settings))
        equilibrium_kpag = floats(rows, "equilibrium_kpag")
        if self.product.family != "lpg":
            return pressure_kpag - np.fmax(equilibrium_kpag, 0)
        if self.product.equilibrium_kpag:
            usual_kpag = Curve(*np.array(self.product.equilibrium_kpag).T).at(temperature_c)
            equilibrium_kpag = np.where(np.isnan(equilibrium_kpag), usual_kpag, equilibrium_kpag)
        return np.where(pressure_kpag == 0, 0, pressure_kpag - equilibrium_kpag)

    def _correct_volume(self, rows: Rows, basis: str, result: Conversion) -> Floats:
        """Fill in the result for a volume that is not at 15 °C. Return the relative change in mass per kg/m³."""
        density15, vcf = result.density15_kg_m3, self.correction.vcf
        if basis == "observed":
            temperature_c = floats(rows, "temperature_c")
            pressure_kpa = self.compressing_kpa(rows, temperature_c)
        else:
            temperature_c, pressure_kpa = (
                np.full(rows.height, BASE_TEMPERATURE_C[basis]),
                np.zeros(rows.height),
            )
        state = density15, temperature_c, pressure_kpa
        exact = vcf(*state)
        # Between two base temperatures, no table's rounding applies.
        result.vcf = self.correction.rounded_vcf(*state) if basis == "observed" else exact
        result.kg_per_unit = result.vcf * density15
        if np.isnan(result.vcf).any():
            result.problems.append(Limit(np.isnan(temperature_c), "there is no temperature for its volume"))
            result.needs(self.correction.name, self.correction.limits(*state))
        if notices := getattr(self.correction, "notices", None):
            result.prefers(self.correction.name, notices(*state))
        if basis == "observed":
            # Volume times density, both read at one temperature, is the mass already: the correction cancels.
            corrected = ~(
                (floats(rows, "density_temperature_c") == temperature_c)
                & np.isnan(floats(rows, "density15_kg_m3"))
                & np.isnan(floats(rows, "density_sample"))
            )
            per_c = derivative(lambda t: vcf(density15, t, pressure_kpa), temperature_c, exact, 0.01) / exact
            result.sensitivities["temperature", ""] = {"C": per_c * corrected}
            result.sensitivities["vcf", ""] = {"%": 1.0 * corrected}
            if (pressure_kpa > 0).any():
                per_kpa = (
                    derivative(lambda p: vcf(density15, temperature_c, p), pressure_kpa, exact, 1) / exact
                )
                result.sensitivities["pressure", ""] = {
                    "kPa": per_kpa,
                    "%": per_kpa * gauge_pressure_kpa(rows, self.settings),
                }
        per_density = (
            derivative(lambda d: vcf(d, temperature_c, pressure_kpa), density15, exact, 0.01) / exact
        )
        return np.asarray(1 / density15 + per_density)
