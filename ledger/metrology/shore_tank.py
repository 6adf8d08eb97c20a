"""Shell and floating-roof corrections of an upright tank, following the method of API MPMS 12.1.1.

Gross observed volume = (total observed volume - free water) × CTSh + roof term.
"""

from dataclasses import dataclass

import numpy as np

from ledger.metrology.arrays import Flags, Floats, Limit, round_half_even, within
from ledger.metrology.buoyancy import mass_per_weight
from ledger.metrology.gravity import api_from_density

LINEAR_EXPANSION_PER_C = {"mild-steel": 11.2e-6, "stainless-304": 17.3e-6, "stainless-316": 15.9e-6}


def shell_temperature(liquid: Floats, ambient: Floats, insulated: bool = False) -> Floats:
    """Return the shell's temperature, unrounded and in the scale of its inputs.

    An insulated shell needs no ambient temperature.
    """
    return liquid if insulated else (7 * liquid + ambient) / 8


def ctsh(shell: Floats, table_shell: float, expansion_per_degree: float) -> Floats:
    """Return the shell factor CTSh, unrounded: the cross-section over that at the temperature on the tank's table.

    Temperatures and the coefficient are all in °C, or all in °F.
    """
    return (1 + expansion_per_degree * (shell - table_shell)) ** 2


def rounded_ctsh(shell: Floats, table_shell: float, expansion_per_degree: float) -> Floats:
    """Return the factor to book: from the shell's temperature in whole degrees, to five decimals."""
    return round_half_even(ctsh(round_half_even(shell, 1), table_shell, expansion_per_degree), 1e-5)


@dataclass(frozen=True)
class FloatingRoof:
    """A roof that rests on its legs below `critical_zone_mm`, and floats freely above it.

    Without a reference density, the capacity table makes no allowance for the roof, and all that it
    displaces is deducted. Otherwise the table already deducts it for a liquid of `reference_kg_m3` (in
    vacuum), and only the difference is booked: from the weight, or by the table's own `m3_per_api`.
    """

    weight_in_air_kg: float
    critical_zone_mm: tuple[float, float]
    reference_kg_m3: float | None = None
    m3_per_api: float | None = None

    def __post_init__(self) -> None:
        if self.m3_per_api is not None and self.reference_kg_m3 is None:
            raise ValueError("A roof adjustment per degree API needs the table's reference gravity.")
        if not self.critical_zone_mm[0] <= self.critical_zone_mm[1]:
            raise ValueError("A roof's critical zone runs from its lower level to its upper one.")

    def term_m3(self, level_mm: Floats, base_kg_m3: Floats, ctl: Floats) -> Floats:
        """Return the roof's correction, signed to be added to the observed volume; zero while the roof is on its legs.

        `ctl` takes the density to the tank's temperature.
        """
        term = np.where(self._afloat(level_mm), self._floating_m3(base_kg_m3, ctl), 0)
        return within(term, self.limits(level_mm))

    def limits(self, level_mm: Floats) -> list[Limit]:
        """Return the limit that keeps the level out of the critical zone, where the roof's displacement is unknown."""
        low, high = self.critical_zone_mm
        clear = (level_mm <= low) | (level_mm >= high)
        return [Limit(~clear, f"a level outside the roof's critical zone, {low:g} to {high:g} mm")]

    def _afloat(self, level_mm: Floats) -> Flags:
        return level_mm >= self.critical_zone_mm[1]

    def _floating_m3(self, base_kg_m3: Floats, ctl: Floats) -> Floats:
        # The roof was weighed in air, so it is set against the liquid's density in air.
        displaced_m3 = self.weight_in_air_kg / (_in_air(base_kg_m3) * ctl)
        if self.reference_kg_m3 is None:
            return -displaced_m3
        reference = np.array([self.reference_kg_m3])
        if self.m3_per_api is None:
            return self.weight_in_air_kg / _in_air(reference) - displaced_m3
        observed_api = round_half_even(api_from_density(base_kg_m3 * ctl), 0.1)
        return (api_from_density(reference) - observed_api) * self.m3_per_api


def _in_air(density_kg_m3: Floats) -> Floats:
    """Return a density in vacuum as weight in air, in kg/m³."""
    return density_kg_m3 / mass_per_weight("oiml", density_kg_m3)
