"""What is in the tanks at the end of a period, and whose product came and went."""

import polars as pl

from ledger.events.times import as_datetime
from ledger.frames import among, known_sum
from ledger.projections.columns import AMOUNTS
from ledger.projections.intervals import cut, piece_weights
from ledger.projections.listings import in_users_units
from ledger.projections.quantities import Quantities
from reconcile.balances import Balances
from reconcile.postings import summed

col = pl.col


def closing_stocks(balances: Balances) -> pl.DataFrame:
    """For each period and tank. Heel and free space are volumes in the tank, at the temperature of its last dip."""
    postings, history = balances.postings, balances.quantities.history
    closing = postings.entries.filter((col("line") == "closing") & among("node", history.ever("tanks")))
    stocks, errors = summed(closing, postings, ("period", "node", "product"))
    dips = balances.quantities.dips.select("time", "amount", "total_m3", "kg_per_unit", "mass_g")
    facts = []
    for period, name in stocks.select("period", "node").iter_rows():
        tank = history.at(balances.periods.boundaries_us[period + 1]).tanks[name]
        row = postings.stocks[name].stretches[period][-1][1].dip
        full_m3 = tank.safe_fill_m3 or (max(tank.table.volume_m3) if tank.table else tank.total_volume_m3)
        facts.append((tank.heel_m3, full_m3, *(dips.row(row) if row is not None else [None] * dips.width)))
    schema = {
        "heel_m3": pl.Float64(),
        "full_m3": pl.Float64(),
        **{f"dip_{name}": dtype for name, dtype in dips.schema.items()},
    }
    stocks = stocks.hstack(pl.DataFrame(facts, schema=schema, orient="row"))
    moved_m3 = (
        pl.when(col("mass_g") == col("dip_mass_g"))
        .then(0.0)
        .otherwise((col("mass_g") - col("dip_mass_g")) / 1e3 / col("dip_kg_per_unit"))
    )
    observed_m3 = col("dip_total_m3") + moved_m3
    mass_kg, volume15_m3, gas_volume15_m3 = in_users_units()
    return stocks.select(
        "period",
        col("node").alias("tank"),
        "product",
        mass_kg,
        pl.Series("u_kg", errors.u_kg),
        (volume15_m3 * 1e3).round(3).alias("volume15_l"),
        gas_volume15_m3,
        observed_m3.alias("observed_m3"),
        "heel_m3",
        (pl.min_horizontal(col("dip_amount") + moved_m3, observed_m3 - col("heel_m3")))
        .clip(0)
        .alias("available_m3"),
        (col("full_m3") - observed_m3).alias("free_space_m3"),
        as_datetime(col("dip_time")).alias("dipped"),
    ).with_columns(pl.when(col("observed_m3").is_not_null()).then("available_m3").alias("available_m3"))


def receipts_and_deliveries(quantities: Quantities, by: list[str]) -> pl.DataFrame:
    """What crossed the fence, by any of `owner` and `duty_status`, and by product. Blank means not stated."""
    stated = (
        col(name).fill_null(
            pl.when(col("movement").is_not_null()).then(col(name).drop_nulls().min().over("movement"))
        )
        for name in by
    )
    flows = quantities.flows.with_columns(stated).filter(col("booked") & col("problem").is_null())
    bounds_us = quantities.start_us, quantities.end_us
    pieces = cut(flows, pl.Series(bounds_us).to_numpy()).filter(
        col("time").is_between(*bounds_us, closed="right")
    )
    parties = quantities.history.ever("parties")
    pieces = pl.concat(
        pieces.filter(among(end, parties)).with_columns(direction=pl.lit(direction))
        for end, direction in (("from", "receipt"), ("to", "delivery"))
    )
    keys = (*by, "product", "direction")
    rows = pieces.group_by(keys).agg(*map(known_sum, AMOUNTS), loads=pl.len()).sort(keys, nulls_last=True)
    numbered = pieces.select(keys).join(
        rows.with_row_index("n"), on=keys, nulls_equal=True, maintain_order="left"
    )
    weights = piece_weights(
        pieces, numbered["n"].cast(pl.Int64).to_numpy(), (rows.height, quantities.errors.count)
    )
    return rows.select(
        *keys, "loads", *in_users_units(), pl.Series("u_kg", quantities.errors.combined(weights).u_kg)
    )
