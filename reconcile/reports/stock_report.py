"""What is in the tanks at the end of each day."""

import polars as pl

from ledger.events.times import as_datetime
from ledger.frames import among
from reconcile.balance.balances import Balances
from reconcile.balance.postings import summed
from reconcile.reports.listings import in_users_units

col = pl.col


def daily_stocks(balances: Balances) -> pl.DataFrame:
    """Return each tank's closing stock of each product for each day of daily balances.

    Heel, available volume and free space are volumes in the tank, at the temperature of its last dip.
    `unchecked_because` says why a stock is in doubt.
    """
    postings, history = balances.postings, balances.quantities.history
    closing = postings.entries.filter((col("line") == "closing") & among("node", history.ever("tanks")))
    stocks, errors = summed(closing, postings, ("period", "node", "product"))
    dips = balances.quantities.dips.select("time", "amount", "total_m3", "kg_per_unit", "mass_g")
    tank_rows, unchecked_reasons = [], []
    for period, name in stocks.select("period", "node").iter_rows():
        tank = history.at(balances.periods.boundaries_us[period + 1]).tanks[name]
        row = postings.stocks[name].table_spans[period][-1][1].dip
        full_m3 = tank.safe_fill_m3 or (max(tank.table.volume_m3) if tank.table else tank.total_volume_m3)
        unchecked_reasons.append(balances.unchecked_reasons.of_closing_stock(name, period))
        tank_rows.append(
            (tank.heel_m3, full_m3, *(dips.row(row) if row is not None else [None] * dips.width))
        )
    schema = {
        "heel_m3": pl.Float64(),
        "full_m3": pl.Float64(),
        **{f"dip_{name}": dtype for name, dtype in dips.schema.items()},
    }
    stocks = stocks.hstack(pl.DataFrame(tank_rows, schema=schema, orient="row"))
    moved_m3 = (
        pl.when(col("mass_g") == col("dip_mass_g"))
        .then(0.0)
        .otherwise((col("mass_g") - col("dip_mass_g")) / 1e3 / col("dip_kg_per_unit"))
    )
    observed_m3 = col("dip_total_m3") + moved_m3
    mass_kg, volume15_m3, gas_volume15_m3 = in_users_units()
    days = pl.Series(
        "day", [history.calendar.day_of(end_us) for end_us in balances.periods.boundaries_us[1:]]
    )
    return stocks.select(
        days.gather(stocks["period"]),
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
        pl.Series("unchecked_because", unchecked_reasons, pl.String),
    ).with_columns(pl.when(col("observed_m3").is_not_null()).then("available_m3").alias("available_m3"))
