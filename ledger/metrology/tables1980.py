"""Tables 53 and 54 (A, B and D), following the method of ASTM D1250-80, for contracts that still name them.

The constants are per °C on a 15 °C base, and must not be mixed with those of the 2004 edition.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ledger.metrology.api2004 import Api2004
from ledger.metrology.arrays import Flags, Floats, Limit, outside, round_half_even, within
from ledger.metrology.roots import invert

Group1980 = Literal["crude", "refined", "lube"]

_LETTERS = {"crude": "A", "refined": "B", "lube": "D"}
_DENSITY15_RANGES_KG_M3 = {"crude": (610.5, 1075.0), "refined": (653.0, 1075.0), "lube": (800.0, 1164.0)}
# Lowest density of each band, then K0, K1 and K2. Bands part halfway between two printed columns.
_BANDS = {
    "crude": np.array([[610.5, 613.9723, 0, 0]]),
    "refined": np.array(
        [
            [653.0, 346.4228, 0.4388, 0],
            [770.25, 2680.3206, 0, -0.00336312],
            [787.75, 594.5418, 0, 0],
            [838.75, 186.9696, 0.4862, 0],
        ]
    ),
    "lube": np.array([[800.0, 0, 0.6278, 0]]),
}
# The books of tables start at -18 °C; Measurement Canada publishes the same formula down to -40 °C.
_COLDEST_PRINTED_C = -18.0
_COLDEST_C = -40.0


def hydrometer_factor(temperature_c: Floats) -> Floats:
    """Return the true density per reading of a glass hydrometer made for 15 °C. Not for a digital density meter."""
    rise = temperature_c - 15
    return 1 - 0.000023 * rise - 0.00000002 * rise**2


@dataclass(frozen=True)
class Tables1980:
    """The tables of one commodity group.

    `printed` books the figure in the printed table, otherwise the bare formula's.

    These tables have no pressure term. A row under pressure takes its CPL from API MPMS 11.1-2004, since leaving it
    out would understate the volume.
    """

    group: Group1980
    printed: bool = True

    @property
    def name(self) -> str:
        """The standard, its table and its rounding, as a report cites them."""
        mode = "as printed" if self.printed else "unrounded"
        return f"ASTM D1250-80 Table 54{_LETTERS[self.group]} ({mode})"

    def unchecked_vcf(self, density15_kg_m3: Floats, temperature_c: Floats, pressure_kpag: Floats) -> Floats:
        """Return `vcf` carried past the ends of the range, for sensitivities only."""
        ctl = self._ctl(density15_kg_m3, temperature_c)
        return ctl * self._cpl(density15_kg_m3, temperature_c, pressure_kpag)

    def vcf(self, density15_kg_m3: Floats, temperature_c: Floats, pressure_kpag: Floats) -> Floats:
        """Return the volume correction factor: volume at 15 °C per observed volume, unrounded."""
        row = density15_kg_m3, temperature_c, pressure_kpag
        return within(self.unchecked_vcf(*row), self.limits(*row))

    def rounded_vcf(self, density15_kg_m3: Floats, temperature_c: Floats, pressure_kpag: Floats) -> Floats:
        """Return the factor to book, which is rounded only if the tables are taken as printed."""
        row = density15_kg_m3, temperature_c, pressure_kpag
        if not self.printed:
            return self.vcf(*row)
        with np.errstate(all="ignore"):
            alpha = round_half_even(self._alpha_per_c(round_half_even(density15_kg_m3, 0.5)), 1e-7)
            ctl = round_half_even(_shrinkage(alpha, round_half_even(temperature_c, 0.05)), 1e-4)
            return within(round_half_even(ctl * self._cpl(*row), 1e-4), self.limits(*row))

    def base_density(
        self, observed_kg_m3: Floats, temperature_c: Floats, pressure_kpag: Floats, base_c: float = 15.0
    ) -> Floats:
        """Return the density in kg/m³ at `base_c` from an observed one: Table 53, unrounded.

        Multiply a glass hydrometer's reading by `hydrometer_factor` first.
        """
        low, high = _DENSITY15_RANGES_KG_M3[self.group]

        def solve(density_kg_m3: Floats) -> Floats:
            # A wider bracket lets a first guess that still includes the pressure lie beyond the table.
            return invert(lambda d, t: d * self._ctl(d, t), density_kg_m3, temperature_c, low - 30, high + 30)

        density15 = solve(observed_kg_m3)
        # CPL hardly depends on density, so each pass gains more than a digit.
        for _ in range(8 if (pressure_kpag > 0).any() else 0):
            density15 = solve(observed_kg_m3 / self._cpl(density15, temperature_c, pressure_kpag))
        density15 = within(density15, self.limits(density15, temperature_c, pressure_kpag))
        return density15 * self._ctl(density15, np.array([base_c]))

    def condition_limits(self, temperature_c: Floats, pressure_kpag: Floats) -> list[Limit]:
        """Return the limits on temperature and pressure that hold whatever the density."""
        return [
            Limit(outside(temperature_c, _COLDEST_C, 150), "a temperature from -40 to 150 °C"),
            Api2004(self.group).condition_limits(temperature_c, pressure_kpag)[1],
        ]

    def limits(self, density15_kg_m3: Floats, temperature_c: Floats, pressure_kpag: Floats) -> list[Limit]:
        """Return the limits of `vcf`. Lighter liquids have a lower highest temperature."""
        low, high = _DENSITY15_RANGES_KG_M3[self.group]

        def too_hot(densest_kg_m3: float, hottest_c: float) -> Flags:
            return (density15_kg_m3 <= densest_kg_m3) & (temperature_c > hottest_c + 1e-9)

        return [
            *self.condition_limits(temperature_c, pressure_kpag),
            Limit(outside(density15_kg_m3, low, high), f"a density from {low:g} to {high:g} kg/m³ at 15 °C"),
            Limit(too_hot(778.5, 95), "a temperature up to 95 °C, for a density up to 778.5 kg/m³"),
            Limit(too_hot(824.0, 125), "a temperature up to 125 °C, for a density up to 824 kg/m³"),
            Limit(
                (pressure_kpag > 0) & outside(density15_kg_m3, *self._cpl_range_kg_m3),
                "a density from {:g} to {:g} kg/m³, to correct for pressure".format(*self._cpl_range_kg_m3),
            ),
        ]

    def notices(self, density15_kg_m3: Floats, temperature_c: Floats, pressure_kpag: Floats) -> list[Limit]:
        """Return the bounds that deserve a word beside the result, but do not refuse it."""
        return [
            Limit(temperature_c < _COLDEST_PRINTED_C, "a temperature from -18 °C, where the tables start")
        ]

    @property
    def _cpl_range_kg_m3(self) -> tuple[float, float]:
        return (801.4 if self.group == "lube" else 611.3), 1163.7

    def _alpha_per_c(self, density15_kg_m3: Floats) -> Floats:
        bands = _BANDS[self.group]
        k0, k1, k2 = bands[:, 1:].T[:, np.searchsorted(bands[1:, 0], density15_kg_m3, side="right")]
        alpha: Floats = k0 / density15_kg_m3**2 + k1 / density15_kg_m3 + k2
        return alpha

    def _ctl(self, density15_kg_m3: Floats, temperature_c: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return _shrinkage(self._alpha_per_c(density15_kg_m3), temperature_c)

    def _cpl(self, density15_kg_m3: Floats, temperature_c: Floats, pressure_kpag: Floats) -> Floats:
        if not (pressure_kpag > 0).any():
            return np.ones_like(pressure_kpag, dtype=float)
        # Held at the edge only so that the unchecked form stays finite; `limits` refuses such rows.
        density15 = np.clip(density15_kg_m3, *self._cpl_range_kg_m3)
        return Api2004(self.group).factors(density15, np.clip(temperature_c, -50, 150), pressure_kpag).cpl


def _shrinkage(alpha_per_c: Floats, temperature_c: Floats) -> Floats:
    """Return the CTL: volume at 15 °C per volume at that temperature."""
    x = alpha_per_c * (temperature_c - 15)
    return np.exp(-x * (1 + 0.8 * x))
