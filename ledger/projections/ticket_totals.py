"""Adds up the tickets that no balance can tell apart, so that a long period needs little memory.

A balance parts a tank's flows only at boundaries, dips and changes to the site. Tickets of one route and movement
between two such times always count together, so one row can stand for them all, with the same sums and errors.
"""

import numpy as np
import polars as pl

from ledger.frames import detached, ints, known_sum
from ledger.metrology.arrays import Ints
from ledger.projections.movements.booked_figure import with_points
from ledger.projections.schemas import AMOUNTS
from ledger.uncertainty.contributions import Contributions

col = pl.col

# All that booking, posting, the stock report and the caveats read of a ticket, besides its time and amounts.
_ALIKE = (
    *("kind", "method", "booking_role", "instrument", "from", "to", "product", "movement", "point"),
    *("owner", "duty_status", "notice", "default_density", "built_in_budget", "density_sample", "problem"),
)


def pooled(
    tickets: pl.DataFrame, contributions: Contributions, cuts_us: Ints
) -> tuple[pl.DataFrame, Contributions]:
    """`contributions` has one figure for each of the tickets, in their order, and no other."""
    keys = with_points(tickets).select(
        *_ALIKE,
        # One with no figure stays apart, to be named.
        pl.when(col("problem").is_not_null()).then("position").alias("apart"),
        pl.Series("stretch", np.searchsorted(cuts_us, ints(tickets, "time"))),
    )
    given = [column.name for column in keys if column.null_count() < keys.height]
    pools = (
        keys.hstack(tickets.select("ref", "position", "time", "error_row", *AMOUNTS))
        .group_by(given, maintain_order=True)
        .agg(col("ref", "position").first(), col("time").max(), *map(known_sum, AMOUNTS), members="error_row")
        .with_columns(
            error_row=pl.int_range(pl.len()), start=col("time") - 1, loads=col("members").list.len()
        )
    )
    pool_of = np.empty(tickets.height, dtype=np.int64)
    pool_of[pools["members"].explode().to_numpy()] = np.repeat(ints(pools, "error_row"), ints(pools, "loads"))
    return (
        detached(pools.drop("members", "stretch", "apart", strict=False)),
        contributions.pooled(pool_of, ints(tickets, "position"), ints(pools, "position")),
    )
