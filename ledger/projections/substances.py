"""How an amount of each family of product becomes mass. This is where a new family joins the books."""

from dataclasses import dataclass, field
from functools import partial
from typing import Protocol

import numpy as np
import polars as pl

from ledger.events.site import Product, Site
from ledger.frames import floats
from ledger.metrology.api2004 import BASE_60F_C, Api2004
from ledger.metrology.arrays import Floats, Limit
from ledger.metrology.buoyancy import AirCorrection, mass_per_weight
from ledger.metrology.sensitivity import derivative

# What an amount can stand for: "observed" is a volume at the row's temperature and pressure.
BASE_TEMPERATURE_C = {"20C": 20.0, "60F": BASE_60F_C}


class VolumeCorrection(Protocol):
    """Each takes a density, a temperature in °C and a gauge pressure in kPa, and gives NaN out of range."""

    @property
    def name(self) -> str: ...
    def vcf(self, density15: Floats, temperature: Floats, pressure: Floats, /) -> Floats: ...
    def rounded_vcf(self, density15: Floats, temperature: Floats, pressure: Floats, /) -> Floats: ...
    def base_density(self, observed: Floats, temperature: Floats, pressure: Floats, /) -> Floats: ...
    def limits(self, density15: Floats, temperature: Floats, pressure: Floats, /) -> list[Limit]: ...


@dataclass
class Conversion:
    """One value a row. A unit of the amount is a kg or a m³, as its basis says."""

    kg_per_unit: Floats
    density15_kg_m3: Floats
    vcf: Floats
    mass_per_weight: Floats
    # For each input of a budget, and each unit of its size: the relative change in mass per unit of error.
    sensitivities: dict[str, dict[str, Floats]] = field(default_factory=dict)
    # Why there is no figure. These explain a NaN in `kg_per_unit`, and are ignored elsewhere.
    faults: list[Limit] = field(default_factory=list)


class Substance(Protocol):
    @property
    def method(self) -> str: ...
    def convert(self, rows: pl.DataFrame, basis: str) -> Conversion: ...


def substance(product: Product, site: Site) -> Substance:
    return Liquid(Api2004(product.family), product.air_correction or "oiml")


@dataclass(frozen=True)
class Liquid:
    correction: VolumeCorrection
    air: AirCorrection

    @property
    def method(self) -> str:
        return f"{self.correction.name}; air: {self.air}"

    def convert(self, rows: pl.DataFrame, basis: str) -> Conversion:
        given, density15, per_given, faults = self._density(rows)
        per_weight = mass_per_weight(self.air, density15)
        result = Conversion(
            np.ones(rows.height), density15, np.full(rows.height, np.nan), per_weight, faults=faults
        )
        if basis == "vacuum":
            per_density = np.zeros(rows.height)
        elif basis == "air":
            result.kg_per_unit = per_weight
            per_density = (
                derivative(partial(mass_per_weight, self.air), density15, per_weight, 0.01) / per_weight
            )
        elif basis == "15C":
            result.kg_per_unit, per_density = density15, 1 / density15
        else:
            per_density = self._correct_volume(rows, basis, result)
        per_density = per_density * per_given
        result.sensitivities["density"] = {"kg/m3": per_density, "%": per_density * given}
        return result

    def _density(self, rows: pl.DataFrame) -> tuple[Floats, Floats, Floats, list[Limit]]:
        """The density as given, the same at 15 °C, and the slope of the one against the other."""
        density15 = floats(rows, "density15_kg_m3").copy()
        observed = np.isnan(density15) & ~np.isnan(floats(rows, "density_kg_m3"))
        given = np.where(observed, floats(rows, "density_kg_m3"), density15)
        per_given = np.ones(rows.height)
        if observed.any():
            temperature_c = floats(rows, "density_temperature_c")[observed]

            def at_15(density: Floats) -> Floats:
                return self.correction.base_density(density, temperature_c, np.zeros(len(density)))

            density15[observed] = at_15(given[observed])
            per_given[observed] = derivative(at_15, given[observed], density15[observed], 0.01)
        faults = [
            Limit(
                np.isnan(given),
                "there is no density: none on the row, no sample, and no default for the product",
            ),
            Limit(
                np.isnan(density15), f"its observed density is outside the range of {self.correction.name}"
            ),
        ]
        # Even where no volume is corrected, a density that the product cannot have gives no figure.
        for limit in self.correction.limits(density15, np.full(rows.height, 15.0), np.zeros(rows.height)):
            faults.append(Limit(limit.broken, f"{self.correction.name} needs {limit.text}"))
            density15[limit.broken] = np.nan
        return given, density15, per_given, faults

    def _correct_volume(self, rows: pl.DataFrame, basis: str, result: Conversion) -> Floats:
        """Fills in the result for a volume at another temperature. Returns the sensitivity to density."""
        density15, vcf = result.density15_kg_m3, self.correction.vcf
        if basis in BASE_TEMPERATURE_C:
            temperature_c, pressure_kpag = (
                np.full(rows.height, BASE_TEMPERATURE_C[basis]),
                np.zeros(rows.height),
            )
        else:
            temperature_c, pressure_kpag = floats(rows, "temperature_c"), floats(rows, "pressure_kpag", 0.0)
        result.vcf = self.correction.rounded_vcf(density15, temperature_c, pressure_kpag)
        result.kg_per_unit = result.vcf * density15
        if np.isnan(result.vcf).any():
            result.faults.append(Limit(np.isnan(temperature_c), "there is no temperature for its volume"))
            result.faults += [
                Limit(limit.broken, f"{self.correction.name} needs {limit.text}")
                for limit in self.correction.limits(density15, temperature_c, pressure_kpag)
            ]
        exact = vcf(density15, temperature_c, pressure_kpag)
        if basis == "observed":
            # Volume times density, both read at one temperature, is the mass already: the correction cancels.
            corrected = ~(
                (floats(rows, "density_temperature_c") == temperature_c)
                & np.isnan(floats(rows, "density15_kg_m3"))
                & np.isnan(floats(rows, "density_sample"))
            )
            per_c = derivative(lambda t: vcf(density15, t, pressure_kpag), temperature_c, exact, 0.01) / exact
            result.sensitivities["temperature"] = {"C": per_c * corrected}
            result.sensitivities["vcf"] = {"%": 1.0 * corrected}
            if (pressure_kpag > 0).any():
                per_kpa = (
                    derivative(lambda p: vcf(density15, temperature_c, p), pressure_kpag, exact, 1) / exact
                )
                result.sensitivities["pressure"] = {"kPa": per_kpa, "%": per_kpa * pressure_kpag}
        return (
            1 / density15
            + derivative(lambda d: vcf(d, temperature_c, pressure_kpag), density15, exact, 0.01) / exact
        )
