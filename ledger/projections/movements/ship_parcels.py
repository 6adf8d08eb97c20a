"""What a ship moved: the difference between its two gaugings. Each product and route of it is a parcel."""

import numpy as np
import polars as pl

from ledger.frames import floats, ints, known_sum
from ledger.metrology.lng_energy import net_transferred, unchecked_displaced_m3
from ledger.projections.schemas import AMOUNTS, BookingRole
from ledger.site.history import SiteHistory
from ledger.uncertainty.contributions import Contributions, Errors, weight_matrix
from ledger.uncertainty.sources import Source

col = pl.col

PARCEL = "ship_parcel"
_KEYS = ("movement", "instrument", "product", "from", "to", "point")
# Ships count their engines' gas by a meter of about 1 %, or estimate it.
_ENGINE_GAS_RELATIVE_U = 0.01


def with_weights(gauges: pl.DataFrame, history: SiteHistory, contributions: Contributions) -> pl.DataFrame:
    """Return the gauges with each one's `weight` in its parcel, its displaced energy, and any `parcel_problem`.

    One gauge of each movement also gets the movement's engine gas, whose uncertainty is recorded.
    """
    constants = [
        (history.epoch(epoch).ships[ship].experience_factor, product.vapour_mj_m3, product.engine_gas_mj_kg)
        for epoch, ship, name in gauges.select("epoch", "instrument", "product").iter_rows()
        for product in [history.epoch(epoch).products[name]]
    ]
    experience, vapour_mj_m3, engine_mj_kg = np.array(constants).T
    stated = col("engine_gas_kg").filter(col("engine_gas_kg") > 0)
    first = (col("position") == col("position").min().over("movement")) & col("lng")
    unpaired = col("stage").n_unique().over("movement", "tank", "series") != 2
    gauges = gauges.with_columns(
        weight=pl.when((col("stage") == "after") == col("loading")).then(1.0).otherwise(-1.0)
        / pl.Series(experience),
        engine_kg=pl.when(first).then(stated.max().over("movement")).fill_null(0.0),
        engine_error_row=pl.Series(contributions.new_rows(gauges.height)),
        engine_mj_kg=pl.Series(engine_mj_kg),
        parcel_problem=pl.coalesce(
            pl.when(unpaired).then(pl.format("tank {} was gauged only {}", "tank", "stage")),
            pl.when(stated.n_unique().over("movement") > 1).then(
                pl.lit("its rows give different engine_gas_kg")
            ),
            pl.format("the gauge of tank {} {} has no figure: {}", "tank", "stage", "problem"),
        ),
    )
    vapour_c = floats(gauges.select(pl.coalesce("vapour_temperature_c", "temperature_c").alias("c")), "c")
    ideal_m3 = unchecked_displaced_m3(
        floats(gauges, "amount"), vapour_c, floats(gauges, "vapour_pressure_kpaa")
    )
    # Where only the vapour's density is known, it is burnt like the engines' gas.
    displaced_mj = np.where(
        np.isnan(ideal_m3), floats(gauges, "displaced_kg") * engine_mj_kg, ideal_m3 * vapour_mj_m3
    )
    source = Source("ship:", "engine gas", "random")
    engine_u_kg = floats(gauges, "engine_kg") * _ENGINE_GAS_RELATIVE_U
    contributions.add(source, ints(gauges, "engine_error_row"), engine_u_kg, ints(gauges, "position"))
    return gauges.with_columns(displaced_mj=pl.Series(displaced_mj, nan_to_null=True))


def parcels(gauges: pl.DataFrame, errors: Errors) -> tuple[pl.DataFrame, Errors]:
    """Return each parcel as a flow, and the errors extended by a row for each.

    `gauges` come from `with_weights`. What a tank held before loading, or kept after discharge, is left out. LNG is
    net of the vapour that it displaced and the gas that the engines burnt.
    """
    # A heel belongs to the parcel that fills its tank.
    fuller = (col(key).sort_by("weight").last().over("movement", "tank", "series") for key in _KEYS[3:])
    gauges = gauges.with_columns(*fuller, mass_kg=col("mass_g") / 1e3)
    gauges = gauges.with_columns(
        liquid_mj=col("mass_kg") * col("gross_mj_kg"), time=col("time").max().over("movement")
    )
    weighted = ("amount", "displaced_kg", "displaced_mj", "liquid_mj", *AMOUNTS)
    rows = (
        gauges.with_columns(col(weighted) * col("weight"))
        .group_by(_KEYS)
        .agg(
            *map(known_sum, weighted),
            col("position", "time", "owner", "duty_status", "loading", "lng").drop_nulls().last(),
            col("engine_kg").sum(),
            engine_mj=(col("engine_kg") * col("engine_mj_kg")).sum(),
            problem=col("parcel_problem").drop_nulls().first(),
        )
        .sort(_KEYS)
        .with_row_index("parcel")
    )
    loading = rows["loading"].to_numpy()
    liquid_kg = floats(rows, "mass_g") / 1e3
    net_kg = net_transferred(liquid_kg, floats(rows, "displaced_kg"), floats(rows, "engine_kg"), loading)
    energy_mj = net_transferred(
        floats(rows, "liquid_mj"), floats(rows, "displaced_mj"), floats(rows, "engine_mj"), loading
    )
    share = pl.Series(
        np.divide(net_kg, liquid_kg, out=np.ones(rows.height), where=liquid_kg != 0), nan_to_null=True
    )

    members = gauges.join(rows.select(*_KEYS, "parcel"), on=_KEYS, nulls_equal=True)
    weight, burnt = floats(members, "weight"), np.where(members["loading"], 1.0, -1.0)
    weights = weight_matrix(
        np.tile(ints(members, "parcel"), 3),
        np.concatenate(
            [ints(members, name) for name in ("error_row", "displaced_error_row", "engine_error_row")]
        ),
        np.concatenate([weight, -weight, burnt]),
        (rows.height, errors.count),
    )
    # A tank that was left alone can read a little lower by chance.
    backwards = pl.when(col("mass_g") < pl.Series(-4e3 * errors.combined(weights).u_kg)).then(
        pl.format("the ship's {} moved against the rest of its cargo", "product")
    )
    sound = col("problem").is_null()
    flows = rows.with_columns(problem=pl.coalesce("problem", backwards)).select(
        *_KEYS,
        *("position", "time", "owner", "duty_status", "problem"),
        *(pl.when(sound).then((col(name) * share).round().cast(pl.Int64)).alias(name) for name in AMOUNTS),
        volume_m3=pl.when(sound).then("amount"),
        energy_mj=pl.when(sound).then(pl.Series(energy_mj, nan_to_null=True)),
        error_row=col("parcel").cast(pl.Int64) + errors.count,
        start=col("time") - 1,
        kind=pl.lit(PARCEL),
        ref="movement",
        method=pl.lit("ship"),
        booking_role=BookingRole.CANDIDATE.literal,
    )
    return flows, errors.extended(weights)
