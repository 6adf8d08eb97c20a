"""The product above the liquid in a tank of LPG or LNG."""

import numpy as np
import polars as pl

from ledger.frames import Reasons, floats, groups
from ledger.metrology import gas
from ledger.metrology.arrays import Floats, Ints
from ledger.metrology.lng_energy import VAPOUR_KG_KMOL, vapour_limits
from ledger.metrology.lpg import vapour_space_kg
from ledger.projections.conversion.apply_budgets import Converted
from ledger.site.history import SiteHistory

NOT_COUNTED = "its vapour is not counted, for want of vapour_pressure_kpaa or vapour_density_kg_m3"


def vapour_kg_m3(rows: pl.DataFrame, history: SiteHistory, problems: Reasons, notices: Reasons) -> Floats:
    """Zero for other products, and where the row says nothing of its vapour."""
    density = np.zeros(rows.height)
    for (epoch, name), index in groups(rows, "epoch", "product"):
        product = history.epoch(epoch).products.get(name)
        if not product or product.family not in ("lpg", "lng"):
            continue
        some = rows[index]
        stated, pressure_kpaa, temperature_c = floats(some, "vapour_density_kg_m3"), *_conditions(some)
        computed = np.isnan(stated) & ~np.isnan(pressure_kpaa)
        notices.add(index[np.isnan(stated) & ~computed], NOT_COUNTED)
        molar_mass, z = product.vapour_molar_mass_kg_kmol, product.vapour_z
        if product.family == "lng":
            # Sale agreements take boil-off to be methane, and an ideal gas.
            molar_mass, z = molar_mass or VAPOUR_KG_KMOL, z or 1.0
            for limit in vapour_limits(temperature_c, pressure_kpaa):
                problems.add(index[computed & limit.broken], f"LNG vapour needs {limit.text}")
        if not (molar_mass and z):
            problems.add(
                index[computed], "its vapour needs the product's vapour_molar_mass_kg_kmol and vapour_z"
            )
        state = (
            pressure_kpaa,
            temperature_c,
            np.full(len(index), molar_mass or np.nan),
            np.full(len(index), z or np.nan),
        )
        for limit in gas.limits(*state):
            problems.add(index[computed & limit.broken], f"its vapour needs {limit.text}")
        density[index] = np.where(computed, vapour_space_kg(np.ones(1), *state), np.nan_to_num(stated))
    return density


def _conditions(rows: pl.DataFrame) -> tuple[Floats, Floats]:
    """Vapour with no thermometer of its own is taken to be as warm as the liquid."""
    temperature_c = floats(rows, "vapour_temperature_c")
    return floats(rows, "vapour_pressure_kpaa"), np.where(
        np.isnan(temperature_c), floats(rows, "temperature_c"), temperature_c
    )


def expose_vapour(
    converted: Converted, vapour_kg: Floats, events: Ints | None = None, figures: Ints | None = None
) -> None:
    if not vapour_kg.any():
        return
    pressure_kpaa, temperature_c = _conditions(converted.rows)
    computed_kg = vapour_kg * np.isnan(floats(converted.rows, "vapour_density_kg_m3"))
    converted.expose("vapour", {"%": vapour_kg}, events, figures=figures)
    converted.expose(
        "pressure", {"%": computed_kg, "kPa": computed_kg / pressure_kpaa}, events, "vapour", figures
    )
    converted.expose(
        "temperature", {"C": -computed_kg / (temperature_c + gas.ZERO_C_K)}, events, "vapour", figures
    )
