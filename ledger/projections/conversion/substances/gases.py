"""Fuel and flare gas, and LNG. Neither is a liquid at 15 °C, so their standard volume is that of the gas."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ledger.events.fields import MASS_BASES
from ledger.frames import Rows, floats
from ledger.metrology import composition, gas
from ledger.metrology.arrays import Flags, Floats, Limit, outside, within
from ledger.metrology.iso6976 import Iso6976
from ledger.projections.conversion.substances.base import (
    BASE_TEMPERATURE_C,
    NO_DENSITY,
    Conversion,
    Weighable,
    gauge_pressure_kpa,
)
from ledger.uncertainty.sources import Source

# How LNG's density falls as it warms, for carrying a measured density a few degrees.
_LNG_KG_M3_PER_C = -1.4
_LNG_CARRIED_C = 5.0


def by_component(function: Callable[[Floats], Floats], fractions: Floats) -> dict[str, Floats]:
    """Return, by component, the relative change in a property for a relative error in that component.

    The error is one of the raw analysis, before it is normalised. `function` gives the property from mole
    fractions.
    """
    with np.errstate(all="ignore"):
        changes = (
            composition.composition_contributions(function, fractions, fractions)
            / function(fractions)[:, None]
        )
    present = np.flatnonzero(fractions.any(axis=0))
    return {composition.COMPONENTS[n]: np.nan_to_num(changes[:, n]) for n in present}


@dataclass(frozen=True)
class Analysed(Weighable):
    """The part that gas and LNG share: properties that follow from an analysis of the composition."""

    analyses: Floats

    @property
    def calorimetry(self) -> Iso6976:
        """ISO 6976 at the product's reference conditions."""
        return Iso6976(self.product.combustion)

    def fractions(self, rows: Rows) -> tuple[Floats, Flags]:
        """Return each row's mole fractions after the product's own rules, and whether the row has an analysis."""
        samples, index = np.unique(floats(rows, "composition_sample", -1).astype(int), return_inverse=True)
        analysed = samples >= 0
        fractions = np.zeros((len(samples), len(composition.COMPONENTS)))
        fractions[analysed] = self.analyses[samples[analysed]]
        near = analysed & (
            np.abs(fractions.sum(axis=1) - 1) <= self.product.normalise_within_pct / 100 + 1e-12
        )
        fractions[near] = composition.normalise(fractions[near])
        return composition.fold(fractions, self.product.count_as)[index], analysed[index]

    def _as_gas(self, rows: Rows, result: Conversion, base_c: float = 15.0) -> tuple[Floats, Floats]:
        """Fill in the gas's volume and calorific value. Return its molar mass, and its kg/m³ at `base_c`."""
        fractions, analysed = self.fractions(rows)
        unsound = analysed & np.isnan(
            within(np.zeros(rows.height), composition.composition_limits(fractions))
        )
        result.problems.append(
            Limit(
                unsound,
                "its analysis does not add up to 100 mol %; the product's normalise_within_pct can allow for that",
            )
        )
        by_analysis = np.where(analysed & ~unsound, composition.molar_mass_kg_kmol(fractions), np.nan)
        z_base = self.calorimetry.value("z", fractions)
        z_base = np.where(np.isnan(z_base), self.product.z_base, z_base)
        m3_per_kmol = gas.base_volume_m3(np.full(1, 2.0), np.full(1, 2.0), z_base)
        molar_mass = floats(rows, "molar_mass_kg_kmol")
        molar_mass = np.where(np.isnan(molar_mass), by_analysis, molar_mass)
        if self.product.family == "gas":
            stated = floats(rows, "density15_kg_m3") * m3_per_kmol
            molar_mass = np.where(np.isnan(molar_mass) & ~unsound, stated, molar_mass)
        result.gas_m3_per_kg = gas.base_volume_m3(np.ones(1), molar_mass, z_base)
        result.gross_mj_kg = self.calorimetry.value("gross_mj_kg", fractions)
        return molar_mass, 1 / gas.base_volume_m3(np.ones(1), molar_mass, z_base, base_c)

    def _add_molar_mass_sensitivities(self, rows: Rows, result: Conversion) -> None:
        """Fill in the sensitivities of a mass that is proportional to the molar mass, whichever input gave that."""
        fractions, analysed = self.fractions(rows)
        stated = ~np.isnan(floats(rows, "molar_mass_kg_kmol"))
        result.sensitivities["molar_mass", ""] = {"%": stated.astype(float)}
        for name, change in by_component(composition.molar_mass_kg_kmol, fractions).items():
            result.sensitivities["composition", name] = {"%": change * ~stated}
        # A lab's error in kg/m³ is a liquid's, and would swamp a gas.
        result.sensitivities["density", ""] = {"%": (~stated & ~analysed).astype(float)}


class Gas(Analysed):
    """Fuel or flare gas, whose volume becomes mass by the real gas law."""

    @property
    def method(self) -> str:
        """The standards that it applies, in words."""
        return f"real gas law; Z by {self.product.z_equation}"

    def convert(self, rows: Rows, basis: str) -> Conversion:
        """Return the conversion of a mass, a standard volume, or a volume at line conditions."""
        result = Conversion(rows.height)
        molar_mass, base_kg_m3 = self._as_gas(rows, result, BASE_TEMPERATURE_C.get(basis, 15.0))
        result.density15_kg_m3 = 1 / result.gas_m3_per_kg
        self.weigh(result, result.density15_kg_m3, basis)
        every = np.ones(rows.height, dtype=bool)
        if basis != "observed":
            result.methods.append(Limit(every, "real gas law, at base conditions"))
        result.methods.append(Limit(~np.isnan(floats(rows, "z")), "real gas law; Z as supplied"))
        if basis in MASS_BASES:
            return result
        result.problems.append(
            Limit(
                np.isnan(molar_mass),
                "there is no molar mass, analysis or density: on the row, in a sample, or for the product",
            )
        )
        self._add_molar_mass_sensitivities(rows, result)
        if basis != "observed":
            result.kg_per_unit = base_kg_m3
            result.needs("the gas law", gas.limits(np.ones(1), np.zeros(1), molar_mass, np.ones(1))[2:3])
            return result
        temperature_c, pressure_kpag = floats(rows, "temperature_c"), gauge_pressure_kpa(rows, self.settings)
        pressure_kpaa = pressure_kpag + self.settings.atmosphere_kpaa
        result.problems.append(
            Limit(
                np.isnan(temperature_c + pressure_kpaa), "a volume of gas needs its temperature and pressure"
            )
        )
        state = pressure_kpaa, temperature_c, molar_mass, self._z(rows, pressure_kpaa, temperature_c, result)
        result.kg_per_unit = gas.mass_kg(np.ones(1), *state)
        result.vcf = result.kg_per_unit * result.gas_m3_per_kg
        result.needs("the gas law", gas.limits(*state))
        as_gauge = ~np.isnan(floats(rows, "pressure_kpag"))
        z_per_kpa, z_per_c = self._z_slopes(rows, pressure_kpaa, temperature_c, state[3])
        per_kpa = 1 / pressure_kpaa - z_per_kpa
        result.sensitivities["temperature", ""] = {"C": -1 / (temperature_c + gas.ZERO_C_K) - z_per_c}
        result.sensitivities["pressure", ""] = {
            "kPa": per_kpa,
            "%": per_kpa * np.where(as_gauge, pressure_kpag, pressure_kpaa),
        }
        result.sensitivities["z", ""] = {"%": -np.ones(rows.height)}
        # The barometer wanders by about 1 kPa, and a gauge reading does not see it.
        result.model_errors[Source("site:", "atmospheric pressure", "systematic")] = as_gauge * per_kpa
        return result

    def _z(self, rows: Rows, pressure_kpaa: Floats, temperature_c: Floats, result: Conversion) -> Floats:
        """Return the compression factor Z at line conditions: as supplied, or else from the analysis."""
        z = floats(rows, "z").copy()
        fractions, analysed = self.fractions(rows)
        result.problems.append(
            Limit(np.isnan(z) & ~analysed, "there is no z, and no analysis to work it out from")
        )
        wanted = np.isnan(z) & analysed
        if wanted.any():
            try:
                z[wanted] = gas.real_gas(
                    fractions[wanted], pressure_kpaa[wanted], temperature_c[wanted], self.product.z_equation
                ).z
            except gas.Aga8MissingError as missing:
                result.problems.append(Limit(wanted, str(missing)))
            limits = gas.real_gas_limits(fractions, pressure_kpaa, temperature_c, z)
            result.needs(
                self.product.z_equation, (Limit(limit.broken & wanted, limit.text) for limit in limits)
            )
        return z

    def _z_slopes(
        self, rows: Rows, pressure_kpaa: Floats, temperature_c: Floats, z: Floats
    ) -> tuple[Floats, Floats]:
        """Return the relative change in Z per kPa and per °C; zero where Z was supplied.

        A Z worked out from the line's readings shares their errors.
        """
        worked_out = np.isnan(floats(rows, "z")) & ~np.isnan(z)
        slopes = np.zeros((2, rows.height))
        if worked_out.any():
            fractions = self.fractions(rows)[0][worked_out]
            at_kpaa, at_c = pressure_kpaa[worked_out], temperature_c[worked_out]
            for slope, state in zip(slopes, ((at_kpaa + 0.1, at_c), (at_kpaa, at_c + 0.1)), strict=True):
                nudged = gas.real_gas(fractions, *state, self.product.z_equation).z
                slope[worked_out] = np.nan_to_num(nudged / z[worked_out] - 1) / 0.1
        return slopes[0], slopes[1]


class Lng(Analysed):
    """Liquefied natural gas. An observed volume is of the liquid; one at a base temperature is of its gas."""

    @property
    def method(self) -> str:
        """The standards that it applies, in words."""
        return f"{self.product.lng_density.name}; {self.calorimetry.name}; air: {self.product.air}"

    def convert(self, rows: Rows, basis: str) -> Conversion:
        """Return the conversion of a mass, a volume of the liquid, or a standard volume of its gas."""
        result = Conversion(rows.height)
        molar_mass, base_kg_m3 = self._as_gas(rows, result, BASE_TEMPERATURE_C.get(basis, 15.0))
        has_analysis = self.fractions(rows)[1]
        result.methods.append(Limit(~has_analysis, f"the density as given; air: {self.product.air}"))
        if basis in BASE_TEMPERATURE_C:
            result.methods = [
                Limit(has_analysis, self.calorimetry.name),
                Limit(~has_analysis, "real gas law"),
            ]
            result.kg_per_unit = base_kg_m3
            result.problems.append(
                Limit(np.isnan(molar_mass), "a volume of gas needs an analysis or a molar mass")
            )
            self._add_molar_mass_sensitivities(rows, result)
            return result
        density = self._liquid_density(rows, result, basis == "observed")
        self.weigh(result, density, basis)
        if basis == "observed":
            result.kg_per_unit = density
        return result

    def _liquid_density(self, rows: Rows, result: Conversion, sizes_the_mass: bool) -> Floats:
        """Return the liquid's kg/m³: the row's own; else that of its analysis; else a sample's, or the default.

        With `sizes_the_mass`, the mass is volume times this density, and its sensitivities are filled in too.
        """
        method, temperature_c = self.product.lng_density, floats(rows, "temperature_c")
        fractions, analysed = self.fractions(rows)
        warmer_c = np.nan_to_num(temperature_c - floats(rows, "density_temperature_c"))
        measured = floats(rows, "density_kg_m3") + _LNG_KG_M3_PER_C * warmer_c
        analysed &= np.isnan(measured) | ~np.isnan(floats(rows, "density_sample"))
        result.methods.append(
            Limit(~analysed, f"the density as given; {self.calorimetry.name}; air: {self.product.air}")
        )
        given = np.where(floats(rows, "default_density") > 0, floats(rows, "density15_kg_m3"), measured)
        limits = [
            Limit(
                np.abs(warmer_c) > _LNG_CARRIED_C,
                f"a density measured within {_LNG_CARRIED_C:g} °C of the liquid",
            ),
            Limit(
                outside(given, 380, 520),
                "a liquid density from 380 to 520 kg/m³, as density_kg_m3 with its temperature",
            ),
        ]
        density = np.where(analysed, method.density_kg_m3(fractions, temperature_c), within(given, limits))
        result.problems.append(
            Limit(~analysed & np.isnan(given) & np.isnan(floats(rows, "density15_kg_m3")), NO_DENSITY)
        )
        result.needs(
            "LNG without an analysis", (Limit(limit.broken & ~analysed, limit.text) for limit in limits)
        )
        result.needs(method.name, method.limits(fractions, temperature_c))
        if sizes_the_mass:
            result.prefers(
                method.name,
                (Limit(n.broken & analysed, n.text) for n in method.notices(fractions, temperature_c)),
            )
            carried = np.where(warmer_c == 0, 0, _LNG_KG_M3_PER_C)
            per_c = np.where(analysed, method.slope_kg_m3_per_c(fractions, temperature_c), carried)
            result.sensitivities["temperature", ""] = {"C": per_c / density}
            result.sensitivities["density", ""] = {
                "kg/m3": ~analysed / density,
                "%": (~analysed).astype(float),
            }
            for name, change in by_component(
                lambda x: method.unchecked_density_kg_m3(x, temperature_c), fractions
            ).items():
                result.sensitivities["composition", name] = {"%": change * analysed}
            model = Source("method:Klosek-McKinley", "density", "systematic")
            result.model_errors[model] = analysed * self.product.density_model_pct / 100
        return density
