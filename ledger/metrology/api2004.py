"""Temperature and pressure correction of liquid volumes, following the method of API MPMS 11.1-2004.

The standard works in °F and psig from a density at 60 °F; every other base passes through that one.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np

from ledger.metrology.arrays import Floats, Ints, Limit, outside, round_half_even, within

Group = Literal["crude", "refined", "lube", "special"]

KPA_PER_PSI = 6.894757
BASE_60F_C = (60 - 32) / 1.8

_DELTA60 = 0.01374979547
_MAX_DENSITY60_KG_M3 = 1163.5
# Lowest density at 60 °F of each band, then K0, K1, K2 and Da.
_BANDS = {
    "crude": np.array([[610.6, 341.0957, 0, 0, 2.0]]),
    "refined": np.array(
        [
            [610.6, 192.4571, 0.2438, 0, 1.5],
            [770.3520, 1489.0670, 0, -0.00186840, 8.5],
            [787.5195, 330.3010, 0, 0, 2.0],
            [838.3127, 103.8720, 0.2701, 0, 1.3],
        ]
    ),
    "lube": np.array([[800.9, 0, 0.34878, 0, 1.0]]),
}
_IPTS68 = (0, -0.148759, -0.267408, 1.080760, 1.269056, -4.089591, -1.871251, 7.438081, -3.536296)


class Factors(NamedTuple):
    """The corrections of a volume for temperature (CTL) and pressure (CPL), unrounded.

    `fp_per_psi` is the compressibility, on the standard's scale of 1e-5.
    """

    ctl: Floats
    fp_per_psi: Floats
    cpl: Floats

    @property
    def ctpl(self) -> Floats:
        """The correction for both: volume at base conditions per observed volume."""
        return self.ctl * self.cpl


def ipts68_f(temperature_c: Floats) -> Floats:
    """Return an ITS-90 temperature in °F on the 1968 scale, to which the correlations were fitted."""
    shift_c: Floats = np.polyval(_IPTS68[::-1], temperature_c / 630)
    return 1.8 * (temperature_c - shift_c) + 32


@dataclass(frozen=True)
class Api2004:
    """The method for one commodity group. `special` needs its expansion coefficient."""

    group: Group
    alpha60_per_f: float = 0.0
    rounded: bool = True

    @property
    def name(self) -> str:
        """The standard and its options, as a report cites them."""
        return f"API MPMS 11.1-2004 ({self.group}{'' if self.rounded else ', unrounded'})"

    def factors(
        self, base_kg_m3: Floats, temperature_c: Floats, pressure_kpag: Floats, base_c: float = 15.0
    ) -> Factors:
        """Return the corrections to `base_c`, from the density at that temperature (11.1.6.1 and 11.1.7.1)."""
        (density60, ctl_base), index = self._from_base(base_kg_m3, base_c)
        alpha, shifted, _ = self._expansion(density60)
        limits = self.condition_limits(temperature_c, pressure_kpag)
        ctl, fp_per_psi, cpl = _factors(
            within(alpha[index], limits), within(shifted[index], limits), temperature_c, pressure_kpag
        )
        return Factors(ctl / ctl_base[index], fp_per_psi, cpl)

    def vcf(self, density15_kg_m3: Floats, temperature_c: Floats, pressure_kpag: Floats) -> Floats:
        """Return the volume correction factor: volume at 15 °C per observed volume, unrounded."""
        return self.factors(density15_kg_m3, temperature_c, pressure_kpag).ctpl

    def rounded_vcf(self, density15_kg_m3: Floats, temperature_c: Floats, pressure_kpag: Floats) -> Floats:
        """Return the factor to book: to five decimals, unless a contract carries it unrounded."""
        vcf = self.vcf(density15_kg_m3, temperature_c, pressure_kpag)
        return round_half_even(vcf, 1e-5) if self.rounded else vcf

    def base_density(
        self, observed_kg_m3: Floats, temperature_c: Floats, pressure_kpag: Floats, base_c: float = 15.0
    ) -> Floats:
        """Return the density in kg/m³ at `base_c`, from one observed at any temperature and pressure (11.1.6.2,
        11.1.7.2).
        """
        density60 = self._solve(observed_kg_m3, temperature_c, pressure_kpag)
        density60 = within(density60, self.condition_limits(temperature_c, pressure_kpag))
        return density60 * self._ctl_at_base(density60, base_c)

    def condition_limits(self, temperature_c: Floats, pressure_kpag: Floats) -> list[Limit]:
        """Return the limits on temperature and pressure, which hold whatever the density."""
        return [
            Limit(outside(temperature_c, -50, 150), "a temperature from -50 to 150 °C"),
            Limit(
                outside(np.maximum(pressure_kpag, 0) / KPA_PER_PSI, 0, 1500), "a pressure up to 10,342 kPa"
            ),
        ]

    def limits(self, density15_kg_m3: Floats, temperature_c: Floats, pressure_kpag: Floats) -> list[Limit]:
        """Return the limits of `vcf`: on temperature, pressure and density, in that order."""
        low, high = self._density60_range
        (density60, _), index = self._from_base(density15_kg_m3, 15.0)
        density = Limit(
            np.isnan(density60)[index],
            f"a density from {low:g} to {high:g} kg/m³ at 60 °F",
        )
        return [*self.condition_limits(temperature_c, pressure_kpag), density]

    @property
    def _density60_range(self) -> tuple[float, float]:
        if self.group == "special":
            # The standard sets no limit here; these only keep the arithmetic finite.
            return 300.0, 3000.0
        return float(_BANDS[self.group][0, 0]), _MAX_DENSITY60_KG_M3

    def _from_base(self, base_kg_m3: Floats, base_c: float) -> tuple[tuple[Floats, Floats], Ints]:
        """Return what `_solve_bases` does for the distinct densities, and each row's index among them.

        Many tickets share one lab density, so each distinct value is solved once.
        """
        distinct = np.unique(base_kg_m3)
        return _solved_bases(self, distinct.astype(float).tobytes(), base_c), np.searchsorted(
            distinct, base_kg_m3
        )

    def _solve_bases(self, base_kg_m3: Floats, base_c: float) -> tuple[Floats, Floats]:
        """Return the densities at 60 °F in kg/m³, and the CTL from the base temperature to 60 °F."""
        if base_c == BASE_60F_C:
            density60 = np.where(outside(base_kg_m3, *self._density60_range), np.nan, base_kg_m3)
        else:
            density60 = self._solve(base_kg_m3, np.array([base_c]), np.zeros(1))
        return density60, self._ctl_at_base(density60, base_c)

    def _ctl_at_base(self, density60: Floats, base_c: float) -> Floats:
        if base_c == BASE_60F_C:
            return np.ones_like(density60)
        return self._at(density60, np.array([base_c]), np.zeros(1))[0].ctl

    def _at(
        self, density60: Floats, temperature_c: Floats, pressure_kpag: Floats
    ) -> tuple[Factors, Floats, Floats]:
        """Return the factors on the 60 °F base, with the α60 and Da behind them."""
        alpha, shifted, da = self._expansion(density60)
        return _factors(alpha, shifted, temperature_c, pressure_kpag), alpha, da

    def _expansion(self, density60: Floats) -> tuple[Floats, Floats, Floats]:
        """Return α60 per °F, the density in kg/m³ on the 1968 temperature scale, and the iteration's coefficient Da."""
        if self.group == "special":
            alpha = np.full_like(density60, self.alpha60_per_f)
            da = np.zeros_like(density60)
            shifted = density60 * np.exp(0.5 * alpha * _DELTA60 * (1 + 0.4 * alpha * _DELTA60))
        else:
            bands = _BANDS[self.group]
            k0, k1, k2, da = bands[np.searchsorted(bands[1:, 0], density60, side="right"), 1:].T
            a = _DELTA60 / 2 * (k0 / density60**2 + k1 / density60 + k2)
            b = (2 * k0 + k1 * density60) / (k0 + k1 * density60 + k2 * density60**2)
            shifted = density60 * (1 + np.expm1(a * (1 + 0.8 * a)) / (1 + a * (1 + 1.6 * a) * b))
            alpha = k0 / shifted**2 + k1 / shifted + k2
        return alpha, shifted, da

    def _solve(self, observed_kg_m3: Floats, temperature_c: Floats, pressure_kpag: Floats) -> Floats:
        """Return the density at 60 °F, by the standard's own iteration; NaN where it finds none in range."""
        low, high = self._density60_range
        temperature_f = 1.8 * temperature_c + 32
        rise_f = temperature_f - 60
        psig = np.maximum(pressure_kpag, 0) / KPA_PER_PSI
        density60 = np.clip(observed_kg_m3, low, high)
        with np.errstate(all="ignore"):
            for _ in range(15):
                factors, alpha, da = self._at(density60, temperature_c, pressure_kpag)
                miss = np.abs(observed_kg_m3 - density60 * factors.ctpl)
                if not (miss >= 1e-6).any():
                    break
                by_heat = da * alpha * rise_f * (1 + 1.6 * alpha * rise_f)
                by_pressure = (
                    -2 * factors.cpl * psig * factors.fp_per_psi * (7.93920 + 0.02326 * temperature_f)
                ) / density60**2
                step = (observed_kg_m3 / factors.ctpl - density60) / (1 + by_heat + by_pressure)
                density60 = np.where(miss < 1e-6, density60, np.clip(density60 + step, low, high))
        solved = np.where(miss < 1e-6, density60, np.nan)
        # The bands do not quite meet, so a valid density can fall in the step between two of them.
        for edge in _BANDS["refined"][1:, 0] if self.group == "refined" else ():
            solved = np.where(np.isnan(solved) & (np.abs(density60 - edge) < 0.01), edge, solved)
        return solved


def _factors(alpha: Floats, shifted: Floats, temperature_c: Floats, pressure_kpag: Floats) -> Factors:
    """Return the corrections to 60 °F, from α60 and the density on the 1968 scale."""
    with np.errstate(all="ignore"):  # rows far out of range overflow; their limits blank them
        t68_f = ipts68_f(temperature_c)
        rise_f = t68_f - 60.0068749
        ctl = np.exp(-alpha * rise_f * (1 + 0.8 * alpha * (rise_f + _DELTA60)))
        fp_per_psi = np.exp(-1.9947 + 0.00013427 * t68_f + (793920 + 2326 * t68_f) / shifted**2)
        cpl = 1 / (1 - 1e-5 * fp_per_psi * np.maximum(pressure_kpag, 0) / KPA_PER_PSI)
    return Factors(ctl, fp_per_psi, cpl)


@lru_cache(maxsize=64)
def _solved_bases(method: Api2004, densities: bytes, base_c: float) -> tuple[Floats, Floats]:
    """Return `_solve_bases` from a cache: each sensitivity to temperature or pressure asks about the same densities."""
    return method._solve_bases(np.frombuffer(densities), base_c)
