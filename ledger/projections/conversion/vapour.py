"""The product above the liquid in a tank of LPG or LNG."""

import numpy as np
import polars as pl

from ledger.frames import Numbers, Reasons, Rows, floats, groups
from ledger.metrology import gas
from ledger.metrology.arrays import Floats, Ints
from ledger.metrology.lng_energy import VAPOUR_KG_KMOL, vapour_limits
from ledger.metrology.lpg import vapour_space_kg
from ledger.projections.conversion.apply_budgets import Converted
from ledger.projections.conversion.notices import Notices
from ledger.projections.schemas import NoticeCode
from ledger.site.history import SiteHistory

_NOT_COUNTED = "its vapour is not counted, for want of vapour_pressure_kpaa or vapour_density_kg_m3"


def vapour_kg_m3(rows: pl.DataFrame, history: SiteHistory, problems: Reasons, notices: Notices) -> Floats:
    """Return the density of each row's vapour in kg/m³: as stated, or else from its pressure by the gas law.

    The density is zero for other products, and, with a notice, where the row says nothing of its vapour. What
    stands in the way of the gas law is added to `problems`.
    """
    density = np.zeros(rows.height)
    for (epoch, name), index in groups(rows, "epoch", "product"):
        product = history.epoch(epoch).products.get(name)
        if not product or product.family not in ("lpg", "lng"):
            continue
        some = Numbers(rows).at(index)
        stated, pressure_kpaa, temperature_c = floats(some, "vapour_density_kg_m3"), *_conditions(some)
        computed = np.isnan(stated) & ~np.isnan(pressure_kpaa)
        notices.add(index[np.isnan(stated) & ~computed], _NOT_COUNTED, NoticeCode.VAPOUR_NOT_COUNTED)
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


def _conditions(rows: Rows) -> tuple[Floats, Floats]:
    """Return the vapour's absolute pressure in kPa, and its temperature in °C: failing its own, the liquid's."""
    temperature_c = floats(rows, "vapour_temperature_c")
    return floats(rows, "vapour_pressure_kpaa"), np.where(
        np.isnan(temperature_c), floats(rows, "temperature_c"), temperature_c
    )


def add_vapour_uncertainty(
    converted: Converted, vapour_kg: Floats, events: Ints | None = None, error_rows: Ints | None = None
) -> None:
    """Record the errors of a mass of vapour, with those of pressure and temperature where it was computed.

    `events` and `error_rows` are as for `Converted.add_uncertainty`.
    """
    if not vapour_kg.any():
        return
    pressure_kpaa, temperature_c = _conditions(converted.rows)
    computed_kg = vapour_kg * np.isnan(floats(converted.rows, "vapour_density_kg_m3"))
    converted.add_uncertainty("vapour", {"%": vapour_kg}, events, error_rows=error_rows)
    converted.add_uncertainty(
        "pressure", {"%": computed_kg, "kPa": computed_kg / pressure_kpaa}, events, "vapour", error_rows
    )
    converted.add_uncertainty(
        "temperature", {"C": -computed_kg / (temperature_c + gas.ZERO_C_K)}, events, "vapour", error_rows
    )
