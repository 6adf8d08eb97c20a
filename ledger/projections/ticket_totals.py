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
    *("owner", "duty_status", "default_density", "built_in_budget", "density_sample"),
    *("notice", "notice_code", "problem", "water_sample", "line_up", "usual_from", "usual_to"),
    *("own_density", "own_water", "mixed_density", "mixed_water"),
)
_SUMMED = (*AMOUNTS, "water_ml", "kg_per_density", "kg_per_water")


def total_tickets(
    tickets: pl.DataFrame, contributions: Contributions, cuts_us: Ints
) -> tuple[pl.DataFrame, Contributions]:
    """Return one flow for each group of like tickets between two cuts, and the contributions to those totals.

    `contributions` has one row for each of the tickets, in their order, and no other. A total takes its reference
    from its first ticket and its time from its last, and counts them in `loads`.
    """
    next_cut = np.searchsorted(cuts_us, ints(tickets, "time"))
    is_cut = pl.Series(np.searchsorted(cuts_us, ints(tickets, "start"), "right") < next_cut)
    keys = with_points(tickets).select(
        *(name for name in _ALIKE if name in tickets),
        # A ticket with no figure stays apart, to be named; and so does one that has to be cut.
        pl.when(col("problem").is_not_null() | is_cut).then("position").alias("apart"),
        pl.Series("next_cut", next_cut),
    )
    given = [column.name for column in keys if column.null_count() < keys.height]
    totals = (
        keys.hstack(tickets.select("ref", "position", "start", "time", "error_row", *_SUMMED))
        .group_by(given, maintain_order=True)
        .agg(
            col("ref", "position", "start").first(),
            col("time").max(),
            *map(known_sum, _SUMMED),
            members="error_row",
        )
        .with_columns(
            error_row=pl.int_range(pl.len()),
            start=pl.when(col("members").list.len() == 1).then("start").otherwise(col("time") - 1),
            loads=col("members").list.len(),
        )
    )
    total_of = np.empty(tickets.height, dtype=np.int64)
    total_of[totals["members"].explode().to_numpy()] = np.repeat(
        ints(totals, "error_row"), ints(totals, "loads")
    )
    return (
        detached(totals.drop("members", "next_cut", "apart", strict=False)),
        contributions.summed(total_of, ints(tickets, "position"), ints(totals, "position")),
    )
