"""Temperature correction of bitumen, following the method of ASTM D4311. Not for emulsions."""

from dataclasses import dataclass

import numpy as np

from ledger.metrology.arrays import Flags, Floats, Limit, outside, round_half_even, within

# Columns A (heavier) and B, as polynomials in the temperature itself, not in its distance from the base.
_COLUMNS_15C = (
    (1.0094684142, -6.33413410744e-4, 1.45710416212e-7),
    (1.0108020095, -7.2343515319e-4, 2.1996598346e-7),
)
_COLUMNS_60F = ((1.02113262, -3.54898812e-4, 4.49881e-8), (1.02413769, -4.0641418e-4, 6.79176e-8))
_COLUMN_A_FROM_KG_M3 = 966.0
# The standard gives column A no ceiling; this one only stops a mistyped density.
_DENSITY15_RANGE_KG_M3 = (850.0, 1200.0)


@dataclass(frozen=True)
class Bitumen:
    """The method on the 15 °C base, called like the other liquids' methods. The standard has no pressure term."""

    @property
    def name(self) -> str:
        """The standard and its base, as a report cites them."""
        return "ASTM D4311 (15 °C)"

    def unchecked_vcf(self, density15_kg_m3: Floats, temperature_c: Floats, pressure_kpag: Floats) -> Floats:
        """Return `vcf` without applying `limits`, for sensitivities only.

        Density just picks the column, so the factor steps at 966 kg/m³.
        """
        return _factor(_COLUMNS_15C, density15_kg_m3 >= _COLUMN_A_FROM_KG_M3, temperature_c)

    def vcf(self, density15_kg_m3: Floats, temperature_c: Floats, pressure_kpag: Floats) -> Floats:
        """Return the volume correction factor: volume at 15 °C per observed volume, unrounded."""
        row = density15_kg_m3, temperature_c, pressure_kpag
        return within(self.unchecked_vcf(*row), self.limits(*row))

    def rounded_vcf(self, density15_kg_m3: Floats, temperature_c: Floats, pressure_kpag: Floats) -> Floats:
        """Return the factor to book: to four decimals."""
        return round_half_even(self.vcf(density15_kg_m3, temperature_c, pressure_kpag), 1e-4)

    def base_density(
        self, observed_kg_m3: Floats, temperature_c: Floats, pressure_kpag: Floats, base_c: float = 15.0
    ) -> Floats:
        """Return the density in kg/m³ at `base_c` from an observed one.

        It is NaN beyond the limits, and also just where the columns part: a hot density can fit neither, and a cold
        one both.
        """
        by_a, by_b = (observed_kg_m3 / _polynomial(column, temperature_c) for column in _COLUMNS_15C)
        # At 15 °C the polynomials miss 1 very slightly, which must not move 966 out of its column.
        at_base = temperature_c == 15
        by_a, by_b = np.where(at_base, observed_kg_m3, by_a), np.where(at_base, observed_kg_m3, by_b)
        fits_a, fits_b = by_a >= _COLUMN_A_FROM_KG_M3, by_b < _COLUMN_A_FROM_KG_M3
        density15 = np.where(fits_a == fits_b, np.nan, np.where(fits_a, by_a, by_b))
        density15 = within(density15, self.limits(density15, temperature_c, pressure_kpag))
        if base_c == 15:
            return density15
        return density15 * self.unchecked_vcf(density15, np.array([base_c]), pressure_kpag)

    def condition_limits(self, temperature_c: Floats, pressure_kpag: Floats) -> list[Limit]:
        """Return the limit on temperature, which holds whatever the density."""
        return [Limit(outside(temperature_c, -25, 275), "a temperature from -25 to 275 °C")]

    def limits(self, density15_kg_m3: Floats, temperature_c: Floats, pressure_kpag: Floats) -> list[Limit]:
        """Return the limits of `vcf`."""
        return [
            *self.condition_limits(temperature_c, pressure_kpag),
            Limit(
                outside(density15_kg_m3, *_DENSITY15_RANGE_KG_M3), "a density from 850 to 1200 kg/m³ at 15 °C"
            ),
        ]

    def notices(self, density15_kg_m3: Floats, temperature_c: Floats, pressure_kpag: Floats) -> list[Limit]:
        """Return the bounds that deserve a word beside the result, but do not refuse it."""
        return [Limit(pressure_kpag > 0, "atmospheric pressure, as bitumen is not corrected for pressure")]


def unchecked_vcf60(api_gravity: Floats, temperature_f: Floats) -> Floats:
    """Return the volume at 60 °F per observed volume, unrounded and without applying `vcf60_limits`."""
    return _factor(_COLUMNS_60F, round_half_even(api_gravity, 0.1) < 15, temperature_f)


def rounded_vcf60(api_gravity: Floats, temperature_f: Floats) -> Floats:
    """Return the volume at 60 °F per observed volume, to four decimals; NaN where a limit is broken."""
    vcf = round_half_even(unchecked_vcf60(api_gravity, temperature_f), 1e-4)
    return within(vcf, vcf60_limits(api_gravity, temperature_f))


def vcf60_limits(api_gravity: Floats, temperature_f: Floats) -> list[Limit]:
    """Return the limits of the table on the 60 °F base."""
    return [
        Limit(outside(temperature_f, 0, 500), "a temperature from 0 to 500 °F"),
        Limit(outside(round_half_even(api_gravity, 0.1), -13.7, 34.9), "an API gravity from -13.7 to 34.9"),
    ]


def _polynomial(column: tuple[float, float, float], temperature: Floats) -> Floats:
    return column[0] + temperature * (column[1] + temperature * column[2])


def _factor(columns: tuple[tuple[float, float, float], ...], heavy: Flags, temperature: Floats) -> Floats:
    return np.where(heavy, _polynomial(columns[0], temperature), _polynomial(columns[1], temperature))
