"""The measuring points of the movements that count in a period."""

import polars as pl

from ledger.projections.movements.booked_figure import measuring_points
from ledger.projections.project import Quantities

col = pl.col


def period_points(quantities: Quantities, movement: str | None = None) -> pl.DataFrame:
    """Return every point of each movement that counts in the period, or of one movement wherever it counts.

    The frame has the columns of `POINT_TOTAL`, and `counts_at`: the time of the movement's chosen point, or if it
    has none, of its latest.
    """
    points, _ = measuring_points(quantities.flows, quantities.errors)
    counts_at = pl.coalesce(col("time").filter("chosen").max(), col("time").max()).over("movement")
    points = points.with_columns(counts_at=counts_at)
    in_period = col("counts_at").is_between(quantities.start_us, quantities.end_us, closed="right")
    points = points.filter(in_period if movement is None else col("movement") == movement)
    return points.sort("counts_at", "movement", ~col("chosen"), "method", "point")
