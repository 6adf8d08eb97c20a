"""The linear rule that German metrology law uses for fuels and biofuels: V15 = V (1 - k (t - 15))."""

from dataclasses import dataclass

import numpy as np

from ledger.metrology.arrays import Floats, Limit, outside, round_half_even, within


@dataclass(frozen=True)
class LinearExpansion:
    """The rule for one liquid, called like the other liquids' methods.

    Without a coefficient it serves only at 15 °C.
    """

    expansion_per_c: float | None

    @property
    def name(self) -> str:
        """The rule and its coefficient, as a report cites them."""
        return (
            f"the linear rule (k = {self.expansion_per_c:g} per °C)"
            if self.expansion_per_c
            else "a special liquid"
        )

    def vcf(self, density15_kg_m3: Floats, temperature_c: Floats, pressure_kpag: Floats) -> Floats:
        """Return the volume correction factor: volume at 15 °C per observed volume, unrounded."""
        factor = 1 - (self.expansion_per_c or 0) * (temperature_c - 15)
        return within(factor, self.limits(density15_kg_m3, temperature_c, pressure_kpag))

    def rounded_vcf(self, density15_kg_m3: Floats, temperature_c: Floats, pressure_kpag: Floats) -> Floats:
        """Return the factor to book: to five decimals."""
        return round_half_even(self.vcf(density15_kg_m3, temperature_c, pressure_kpag), 1e-5)

    def base_density(self, observed_kg_m3: Floats, temperature_c: Floats, pressure_kpag: Floats) -> Floats:
        """Return the density in kg/m³ at 15 °C from an observed one."""
        return observed_kg_m3 / self.vcf(observed_kg_m3, temperature_c, pressure_kpag)

    def limits(self, density15_kg_m3: Floats, temperature_c: Floats, pressure_kpag: Floats) -> list[Limit]:
        """Return the limits of `vcf`."""
        unknown = (np.abs(temperature_c - 15) > 0.05) & (self.expansion_per_c is None)
        return [
            Limit(unknown, "the product's expansion_per_c in the site file"),
            Limit(outside(temperature_c, -20, 50), "a temperature from -20 to 50 °C"),
            Limit(outside(density15_kg_m3, 300, 3000), "a density from 300 to 3,000 kg/m³"),
        ]

    def notices(self, density15_kg_m3: Floats, temperature_c: Floats, pressure_kpag: Floats) -> list[Limit]:
        """Return the bounds that deserve a word beside the result, but do not refuse it."""
        return [Limit(pressure_kpag > 0, "atmospheric pressure, as it has no pressure term")]
