"""Solids, such as coke and sulphur, which are sold by weight."""

import numpy as np

from ledger.events.fields import MASS_BASES
from ledger.frames import Rows, floats
from ledger.metrology.arrays import Limit, outside
from ledger.projections.conversion.substances.base import Conversion, Weighable

# Of the particles, not the heap. Coke and sulphur are both near it, and 10 % off moves the mass by 0.006 %.
_USUAL_DENSITY_KG_M3 = 2000.0


class Solid(Weighable):
    """A solid, whose density matters only for the air correction."""

    @property
    def method(self) -> str:
        """The standards that it applies, in words."""
        return f"by weight; air: {self.product.air}"

    def convert(self, rows: Rows, basis: str) -> Conversion:
        """Return the conversion of a mass or a weight. A volume gets a problem, and no mass."""
        result = Conversion(rows.height)
        if basis not in MASS_BASES:
            result.problems.append(
                Limit(np.ones(rows.height, dtype=bool), "a solid is booked by weight, not by volume")
            )
            return result
        given = floats(rows, "density15_kg_m3")
        density = np.where(np.isnan(given), floats(rows, "density_kg_m3", _USUAL_DENSITY_KG_M3), given)
        implausible = outside(density, 300, 25_000)
        result.needs("the air correction", [Limit(implausible, "a solid's density from 300 kg/m³")])
        per_density = self.weigh(result, np.where(implausible, np.nan, density), basis)
        result.sensitivities["density", ""] = {"kg/m3": per_density, "%": per_density * density}
        return result
