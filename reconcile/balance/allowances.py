"""The evaporation allowance: the loss that a product is expected to suffer in a tank."""

from ledger.site.products import Product


def evaporation_allowance_kg(product: Product, outflow_g: int) -> float:
    """Return the loss, in kg and positive, that is allowed on `outflow_g` grams of the product leaving tanks.

    The caller chooses the outflow. The detector takes one tank's between two dips, so that it matches the
    balance that is tested; the report of paper losses takes all the tanks' within the period.
    """
    # A hundred for the per cent, times a thousand grams to the kilogram.
    return outflow_g * product.loss_allowance_pct / 1e5
