"""Density of saturated LNG from its composition, following the revised Klosek-McKinley method (ISO 6578)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ledger.metrology.arrays import Floats, Limit, outside, within
from ledger.metrology.composition import (
    COMPONENTS,
    absent_limits,
    component_index,
    composition_contributions,
    composition_limits,
    molar_mass_kg_kmol,
    total_fraction,
)
from ledger.metrology.gas import ZERO_C_K
from ledger.metrology.interpolation import Curve, Grid
from ledger.metrology.tables import read_table

# The method claims 0.1 % with no stated coverage; this reads that as k = 2.
MODEL_RELATIVE_U = 0.0005

_NITROGEN_OF_K2 = 0.0425


class DensitySteps(NamedTuple):
    """The figures that a surveyor's report shows on the way to the density."""

    molar_mass_kg_kmol: Floats
    ideal_m3_kmol: Floats
    k1_m3_kmol: Floats
    k2_m3_kmol: Floats
    density_kg_m3: Floats


@dataclass(frozen=True, eq=False)
class KlosekMcKinley:
    """The method with one edition of its tables. Editions differ by up to 0.16 %, so a contract may bring its own.

    Molar volumes go by kelvin. The shrinkage factors have molar mass down the rows and kelvin across, and are in
    m³/kmol: a thousandth of the figures usually printed.
    """

    edition: str
    molar_volumes_m3_kmol: Mapping[str, Curve]
    k1_m3_kmol: Grid
    k2_m3_kmol: Grid

    def __post_init__(self) -> None:
        for component in self.molar_volumes_m3_kmol:
            component_index(component)
        if any((np.abs(grid.cells) > 0.005).any() for grid in (self.k1_m3_kmol, self.k2_m3_kmol)):
            raise ValueError("k1 and k2 are in m³/kmol: divide the printed figures by 1000.")
        if any(outside(curve.values, 0.02, 0.3).any() for curve in self.molar_volumes_m3_kmol.values()):
            raise ValueError("Molar volumes are in m³/kmol, from 0.02 to 0.3, with none left blank.")

    @property
    def name(self) -> str:
        """The method and its edition, as a report cites them."""
        return f"Revised Klosek-McKinley ({self.edition})"

    def unchecked_steps(self, fractions: Floats, temperature_c: Floats) -> DensitySteps:
        """Return the density and the steps to it, without applying `limits`.

        This is for sensitivities, and to show the working of a row that `limits` accepts.
        """
        kelvin = temperature_c + ZERO_C_K
        molar_mass = molar_mass_kg_kmol(fractions)
        ideal = np.zeros(np.broadcast(molar_mass, kelvin).shape)
        with np.errstate(all="ignore"):
            for i, component in enumerate(COMPONENTS):
                if component in self.molar_volumes_m3_kmol:
                    ideal += fractions[:, i] * self.molar_volumes_m3_kmol[component].unchecked_at(kelvin)
            k1 = self.k1_m3_kmol.unchecked_at(molar_mass, kelvin)
            k2 = self.k2_m3_kmol.unchecked_at(molar_mass, kelvin)
            nitrogen, methane = total_fraction(fractions, "nitrogen"), total_fraction(fractions, "methane")
            shrinkage = (k1 + (k2 - k1) * nitrogen / _NITROGEN_OF_K2) * methane
            return DensitySteps(molar_mass, ideal, k1, k2, molar_mass / (ideal - shrinkage))

    def unchecked_density_kg_m3(self, fractions: Floats, temperature_c: Floats) -> Floats:
        """Return the density without applying `limits`, for sensitivities only."""
        return self.unchecked_steps(fractions, temperature_c).density_kg_m3

    def density_kg_m3(self, fractions: Floats, temperature_c: Floats) -> Floats:
        """Return the density of the saturated liquid; NaN where a limit is broken."""
        density = self.unchecked_density_kg_m3(fractions, temperature_c)
        return within(density, self.limits(fractions, temperature_c))

    def limits(self, fractions: Floats, temperature_c: Floats) -> list[Limit]:
        """Return the limits at which the tables end."""
        grids = self.k1_m3_kmol, self.k2_m3_kmol
        kelvins = [grid.columns for grid in grids] + [c.entries for c in self.molar_volumes_m3_kmol.values()]
        coldest, warmest = _overlap(kelvins)
        lightest, heaviest = _overlap([grid.rows for grid in grids])
        kelvin, molar_mass = temperature_c + ZERO_C_K, molar_mass_kg_kmol(fractions)
        untabulated = [each for each in COMPONENTS if each not in self.molar_volumes_m3_kmol]
        off_temperature = outside(kelvin, coldest, warmest)
        off_mass = outside(molar_mass, lightest, heaviest)
        limits = [
            *composition_limits(fractions),
            *absent_limits(fractions, untabulated, "molar volume"),
            Limit(off_temperature, f"a temperature from {coldest - ZERO_C_K:g} to {warmest - ZERO_C_K:g} °C"),
            Limit(off_mass, f"a molar mass from {lightest:g} to {heaviest:g} kg/kmol"),
        ]
        for grid in grids:
            if np.isnan(grid.cells).any():
                blank = np.isnan(grid.at(molar_mass, kelvin)) & ~off_temperature & ~off_mass
                limits.append(Limit(blank, "a cargo clear of the blank cells in the k1 and k2 tables"))
        return limits

    def notices(self, fractions: Floats, temperature_c: Floats) -> list[Limit]:
        """Return the limits at which the claim of 0.1 % ends (ASTM D4784, ISO 6578). The density is still given."""
        butane = np.maximum(total_fraction(fractions, "n_butane"), total_fraction(fractions, "isobutane"))
        pentanes = total_fraction(fractions, "n_pentane", "isopentane", "n_hexane")
        return [
            Limit(total_fraction(fractions, "methane") < 0.60, "methane of at least 60 mol %"),
            Limit(total_fraction(fractions, "nitrogen") >= 0.04, "nitrogen below 4 mol %"),
            Limit(butane >= 0.04, "each butane below 4 mol %"),
            Limit(pentanes >= 0.02, "pentanes and hexane below 2 mol % together"),
            Limit(molar_mass_kg_kmol(fractions) > 20, "a molar mass up to 20 kg/kmol"),
            Limit(outside(temperature_c + ZERO_C_K, 106, 118), "a temperature from -167.15 to -155.15 °C"),
        ]

    def slope_kg_m3_per_c(self, fractions: Floats, temperature_c: Floats) -> Floats:
        """Return the density's slope against temperature, which is negative; NaN where a limit is broken."""
        step = 1e-4
        warmer = self.unchecked_density_kg_m3(fractions, temperature_c + step)
        colder = self.unchecked_density_kg_m3(fractions, temperature_c - step)
        return within((warmer - colder) / (2 * step), self.limits(fractions, temperature_c))

    def uncertainty_kg_m3(
        self,
        fractions: Floats,
        temperature_c: Floats,
        u_temperature_c: Floats | float,
        u_raw_fractions: Floats | None = None,
        model_relative_u: float = MODEL_RELATIVE_U,
    ) -> Floats:
        """Return the standard uncertainty of one cargo's density.

        The model's part is systematic, and does not average out over many.
        """
        variance = (self.slope_kg_m3_per_c(fractions, temperature_c) * u_temperature_c) ** 2
        variance += (self.unchecked_density_kg_m3(fractions, temperature_c) * model_relative_u) ** 2
        if u_raw_fractions is not None:
            rows = np.broadcast_to(fractions, (len(variance), len(COMPONENTS)))
            parts = composition_contributions(
                lambda nudged: self.unchecked_density_kg_m3(nudged, temperature_c), rows, u_raw_fractions
            )
            variance += (parts**2).sum(axis=1)
        return np.sqrt(variance)


def _overlap(axes: list[Floats]) -> tuple[float, float]:
    """Return the ends of the range that all these rising axes cover."""
    return float(max(axis[0] for axis in axes)), float(min(axis[-1] for axis in axes))


def _shrinkage_grid(name: str) -> Grid:
    molar_masses, columns = read_table(name)
    cells = np.column_stack(list(columns.values())) / 1000
    return Grid(np.array(molar_masses, float), np.array(list(columns), float), cells)


def _molar_volumes() -> dict[str, Curve]:
    kelvins, columns = read_table("km_molar_volumes.csv")
    return {component: Curve(np.array(kelvins, float), column) for component, column in columns.items()}


ISO_6578_2017 = KlosekMcKinley(
    "tables of ISO 6578:2017", _molar_volumes(), _shrinkage_grid("km_k1.csv"), _shrinkage_grid("km_k2.csv")
)
