"""How an amount of each family of product becomes mass. This is where a new family joins the books."""

from ledger.metrology.api2004 import Api2004
from ledger.metrology.arrays import Floats
from ledger.metrology.bitumen import Bitumen
from ledger.metrology.linear import LinearExpansion
from ledger.metrology.tables1980 import Tables1980
from ledger.projections.conversion.substances.base import Substance
from ledger.projections.conversion.substances.gases import Gas, Lng
from ledger.projections.conversion.substances.liquids import Liquid, LpgAboveEquilibrium, VolumeCorrection
from ledger.projections.conversion.substances.solids import Solid
from ledger.site.products import Product
from ledger.site.site import Settings


def substance(product: Product, settings: Settings, analyses: Floats) -> Substance:
    """Return the converter for a product's family.

    `analyses` has the mole fractions of every sample, which a row names by `composition_sample`.
    """
    if correction := volume_correction(product):
        return Liquid(product, settings, correction)
    match product.family:
        case "solid":
            return Solid(product, settings)
        case "lng":
            return Lng(product, settings, analyses)
        case "gas":
            return Gas(product, settings, analyses)
    raise ValueError(f"No substance is given for the family {product.family}.")


def volume_correction(product: Product) -> VolumeCorrection | None:
    """Return the tables that correct the product's volume to 15 °C; None if it is no liquid at 15 °C."""
    match product.family:
        case "crude" | "refined" | "lube" if product.tables.startswith("2004"):
            return Api2004(product.family, rounded=product.tables == "2004")
        case "crude" | "refined" | "lube":
            return Tables1980(product.family, printed=product.tables == "1980")
        case "bitumen":
            return Bitumen()
        case "special" if product.expansion_per_c and product.expansion_rule == "api":
            return Api2004("special", product.expansion_per_c / 1.8)
        case "special":
            return LinearExpansion(product.expansion_per_c)
        case "lpg":
            return LpgAboveEquilibrium()
    return None
