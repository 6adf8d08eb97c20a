"""A measurement restated for a contract at 20 °C, or at 60 °F in barrels, API gravity and long tons."""

from typing import Literal

import numpy as np
import polars as pl

from ledger.frames import floats, groups
from ledger.metrology.arrays import Floats
from ledger.metrology.gravity import M3_PER_BARREL, api_from_density, long_tons
from ledger.projections.conversion.substances import volume_correction
from ledger.projections.conversion.substances.base import BASE_TEMPERATURE_C
from ledger.projections.site_columns import with_epoch
from ledger.site.history import SiteHistory

Base = Literal["20C", "60F"]


def density_at_base(rows: pl.DataFrame, history: SiteHistory, base: pl.Expr) -> Floats:
    """Return each converted reading's density in kg/m³ at the base temperature; NaN for what is no liquid."""
    base_c = rows.with_columns(base_c=base.replace_strict(BASE_TEMPERATURE_C))["base_c"].to_numpy()
    density15, density = floats(rows, "density15_kg_m3"), np.full(rows.height, np.nan)
    for (epoch, name), index in groups(with_epoch(rows, history), "epoch", "product"):
        product = history.epoch(epoch).products.get(name)
        if correction := product and volume_correction(product):
            vcf = correction.vcf(density15[index], base_c[index], np.zeros(len(index)))
            density[index] = density15[index] * vcf
    return density


def on_base(rows: pl.DataFrame, history: SiteHistory, base: Base) -> pl.DataFrame:
    """Return columns that restate converted readings at the base. They are null for what is no liquid."""
    density = density_at_base(rows, history, pl.lit(base))
    volume_m3 = floats(rows, "mass_g") / 1e3 / density
    columns = {"volume20_m3": volume_m3, "density20_kg_m3": density}
    if base == "60F":
        columns = {
            "volume60f_bbl": volume_m3 / M3_PER_BARREL,
            "api_gravity": api_from_density(density),
            "long_tons_air": long_tons(floats(rows, "mass_air_g") / 1e3),
        }
    return pl.DataFrame(columns, nan_to_null=True)
