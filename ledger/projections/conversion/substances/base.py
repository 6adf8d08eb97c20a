"""What every family of product gives the books."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ledger.frames import Rows, floats
from ledger.metrology.api2004 import BASE_60F_C
from ledger.metrology.arrays import Floats, Limit
from ledger.metrology.buoyancy import mass_per_weight
from ledger.metrology.sensitivity import derivative
from ledger.site.products import Product
from ledger.site.site import Settings
from ledger.uncertainty.budget_lines import Input
from ledger.uncertainty.sources import Source

# An amount's basis is one of these, "vacuum", "air", or "observed": a volume at the row's own conditions.
BASE_TEMPERATURE_C = {"0C": 0.0, "15C": 15.0, "20C": 20.0, "60F": BASE_60F_C}
# The arrays of a conversion, each with one value a row.
ARRAYS = (
    "kg_per_unit",
    "density15_kg_m3",
    "vcf",
    "mass_per_weight",
    "m3_per_kg",
    "gas_m3_per_kg",
    "gross_mj_kg",
)

NO_DENSITY = "there is no density: none on the row, no sample, and no default for the product"


class Conversion:
    """What one unit of each row's amount comes to, with the sensitivities of that. NaN is unknown.

    A unit of the amount is a kg or a m³, as its basis says. `m3_per_kg` is of liquid at 15 °C, and `gas_m3_per_kg`
    of gas at 15 °C; a product has one, and the other is 0. `mass_per_weight` is mass in vacuum over weight in air.
    """

    def __init__(self, rows: int) -> None:
        self.kg_per_unit = np.full(rows, np.nan)
        self.density15_kg_m3 = np.full(rows, np.nan)
        self.vcf = np.full(rows, np.nan)
        self.mass_per_weight = np.full(rows, np.nan)
        self.m3_per_kg = np.zeros(rows)
        self.gas_m3_per_kg = np.zeros(rows)
        self.gross_mj_kg = np.full(rows, np.nan)
        # By a budget's input and part, then by the unit of its size: relative change in mass per unit of error.
        self.sensitivities: dict[tuple[Input, str], dict[str, Floats]] = {}
        # Relative errors of the method itself.
        self.model_errors: dict[Source, Floats] = {}
        # Why there is no figure. These explain a NaN in `kg_per_unit`, and are ignored elsewhere.
        self.problems: list[Limit] = []
        self.notices: list[Limit] = []
        # For rows to which not all of the substance's `method` was applied: what was. The first for a row stands.
        self.methods: list[Limit] = []

    def needs(self, method: str, limits: Iterable[Limit]) -> None:
        """Record limits of a method beyond which a row has no mass."""
        self.problems += [Limit(limit.broken, f"{method} needs {limit.text}") for limit in limits]

    def prefers(self, method: str, limits: Iterable[Limit]) -> None:
        """Record limits of a method beyond which a row keeps its mass, with a notice."""
        self.notices += [Limit(limit.broken, f"{method} is meant for {limit.text}") for limit in limits]


class Substance(Protocol):
    """Says what one unit of a product's amount comes to in kg."""

    @property
    def method(self) -> str:
        """The standards that it applies, in words."""

    def convert(self, rows: Rows, basis: str) -> Conversion:
        """Return the conversion of rows whose amounts are all on one basis."""


@dataclass(frozen=True)
class Weighable:
    """The part that all substances share: the correction from weight in air to mass in vacuum."""

    product: Product
    settings: Settings

    def weigh(self, result: Conversion, density_kg_m3: Floats, basis: str) -> Floats:
        """Fill in the air correction, and `kg_per_unit` for an amount that is a mass or a weight.

        Returns the relative change in mass for each kg/m³ of density.
        """

        def factor(density: Floats) -> Floats:
            return mass_per_weight(self.product.air, density, self.settings.air_kg_m3)

        result.mass_per_weight = factor(density_kg_m3)
        result.kg_per_unit = result.mass_per_weight if basis == "air" else np.ones(len(density_kg_m3))
        if basis != "air":
            return np.zeros(len(density_kg_m3))
        return derivative(factor, density_kg_m3, result.mass_per_weight, 0.01) / result.mass_per_weight


def gauge_pressure_kpa(rows: Rows, settings: Settings) -> Floats:
    """Return each row's pressure above the atmosphere in kPa, however it was stated; NaN if it was not."""
    gauge = floats(rows, "pressure_kpag")
    return np.where(np.isnan(gauge), floats(rows, "pressure_kpaa") - settings.atmosphere_kpaa, gauge)
