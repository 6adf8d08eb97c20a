"""One transfer, several figures: the books take one measuring point, and compare the others with it.

A movement is a transfer that its measurements name by one id. A measuring point is a place at which the whole of it
was measured, such as the ship, the meter, or the receiving tank.
"""

import numpy as np
import polars as pl

from ledger.frames import ints, known_sum
from ledger.projections.schemas import AMOUNTS, BookingRole
from ledger.projections.site_columns import with_epoch
from ledger.site.history import SiteHistory
from ledger.uncertainty.contributions import Errors, weight_matrix

col = pl.col

# The columns that identify a measuring point.
POINT = ("movement", "method", "point", "booking_role")


def with_points(flows: pl.DataFrame) -> pl.DataFrame:
    """Return the flows with a blank `point` filled in: by the instrument, or for a document its own reference."""
    return flows.with_columns(point=pl.coalesce("point", "instrument", "ref"))


def measuring_points(flows: pl.DataFrame, errors: Errors) -> tuple[pl.DataFrame, Errors]:
    """Return each movement's total at each of its points, and the errors of those totals.

    The frame has the columns of `POINT_TOTAL`.
    """
    rows = flows.lazy().filter(col("movement").is_not_null())
    rows = rows.with_columns(col("energy_mj").fill_null(col("mass_g") / 1e3 * col("gross_mj_kg")))
    points = (
        rows.group_by(POINT)
        .agg(
            *map(known_sum, (*AMOUNTS, "volume_m3", "energy_mj")),
            col("time").max(),
            col("problem").drop_nulls().first(),
            col("from", "to", "product", "instrument").drop_nulls().unique().sort(),
            col("overlaps_another").max(),
            col("chosen").any(),
            rows=pl.len(),
        )
        .sort(POINT)
        .with_row_index("number")
        .collect()
    )
    members = rows.select(*POINT, "error_row").collect().join(points.select(*POINT, "number"), on=POINT)
    shape = points.height, errors.count
    totals = errors.combined(
        weight_matrix(ints(members, "number"), ints(members, "error_row"), np.ones(members.height), shape)
    )
    u_kg = pl.when(col("mass_g").is_not_null()).then(pl.Series(totals.u_kg))
    return points.with_columns(u_kg=u_kg), totals


def mark_booked(flows: pl.DataFrame, errors: Errors, history: SiteHistory) -> pl.DataFrame:
    """Return the flows with `chosen`, for the rows of the point that stands for each movement, and `booked`.

    The point chosen is one that a totalizer has booked; else one that has a mass, by the site's `method_order`,
    then one that overlaps no other movement, then the least uncertain. Points that are only compared are never
    chosen.
    """
    if flows["movement"].count() == 0:
        return flows.with_columns(chosen=True, booked=col("booking_role") == BookingRole.CANDIDATE)
    points, _ = measuring_points(flows.with_columns(chosen=False), errors)
    points = with_epoch(points.with_columns(col("time").max().over("movement")), history)
    order = pl.DataFrame(
        [
            (epoch, method, rank)
            for epoch in points["epoch"].unique()
            for rank, method in enumerate(history.epoch(epoch).settings.method_order)
        ],
        schema={"epoch": pl.Int64, "method": pl.String, "rank": pl.Int64},
        orient="row",
    )
    chosen = (
        points.filter(col("booking_role") != BookingRole.COMPARED)
        .join(order, on=["epoch", "method"], how="left")
        # What a totalizer has booked cannot be booked again by any other point.
        .sort(
            col("booking_role") != BookingRole.TOTALIZED,
            col("mass_g").is_null(),
            "rank",
            col("overlaps_another").fill_null(False),
            col("u_kg").round(6),
            "point",
            nulls_last=True,
        )
        .unique("movement", keep="first")
        .select(*POINT, chosen=True)
    )
    marks = flows.select(POINT).join(chosen, on=POINT, how="left", maintain_order="left")
    flows = flows.with_columns(marks.select(col("chosen").fill_null(col("movement").is_null())))
    return flows.with_columns(booked=col("chosen") & (col("booking_role") == BookingRole.CANDIDATE))
