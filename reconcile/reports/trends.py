"""A scope's loss day by day, and its running total. The total's uncertainty knows which errors the days share."""

import numpy as np
import polars as pl

from ledger.frames import ints
from reconcile.balance.balances import Balances
from reconcile.balance.scopes import scope_row

col = pl.col


def loss_trend(daily: Balances, scope: str) -> pl.DataFrame:
    """Return, for each period in which the scope exists, its loss and its total so far, in kg.

    Positive is missing product. The margins are expanded uncertainties, and `checked` is false if any part
    was not.
    """
    scope_row(daily.rows, scope)  # refuses a scope that does not exist
    rows = daily.rows.filter(scope=scope)
    errors = daily.errors.of(ints(rows, "row")).matrix
    # The variance of a running total is the sum of a leading square of the days' covariance.
    covariance = (errors @ errors.T).toarray()
    total_u_kg = np.sqrt(np.maximum(covariance.cumsum(axis=0).cumsum(axis=1).diagonal(), 0))
    return rows.select(
        "period",
        loss_kg=col("loss_g") / 1e3,
        margin_kg=col("u_kg") * col("coverage"),
        checked=col("unchecked").is_null() & (col("unchecked_parts").list.len() == 0),
        total_kg=col("loss_g").cum_sum() / 1e3,
        total_margin_kg=pl.Series(total_u_kg) * col("coverage"),
    )
