"""How much a tank rose between two readings, beyond what the flows that are known brought in."""

import numpy as np
import polars as pl
from scipy import sparse

from ledger.frames import among, floats, ints, known_sum
from ledger.projections.movements.place_times import PlaceTimes, at_both_ends, overlapping
from ledger.projections.schemas import AMOUNTS
from ledger.uncertainty.contributions import weight_matrix

col = pl.col

OTHER_HAS_NO_FIGURE = "another movement at the tank in the same time has no figure"
# All that `net_rises` reads of a flow.
FLOW_COLUMNS = ("from", "to", "start", "time", "movement", "problem", "error_row", *AMOUNTS)


def no_dip(tank: pl.Expr | str, when: str) -> pl.Expr:
    """Return the problem of a movement that lacks a dip "before" or "after" it."""
    return pl.format(f"there is no dip of {{}} {when} it", tank)


def between_readings(spans: pl.DataFrame) -> pl.DataFrame:
    """Return the spans as `place`, `start` and `time`. One that lacks a reading has no place, and so holds nothing."""
    has_both = col("began").is_not_null() & col("ended").is_not_null()
    return spans.select(pl.when(has_both).then("place"), start="began", time="ended")


def net_rises(
    spans: pl.DataFrame, dips: pl.DataFrame, flows: pl.DataFrame, error_count: int
) -> tuple[pl.DataFrame, sparse.csr_array]:
    """Return the spans with the amounts of each one's rise, or its `problem`; and their weights on the error rows.

    `spans` has `place`, the times `began` and `ended` of two readings, `is_unit`, and a `movement` whose own flows are
    not deducted. A unit has no readings, and is taken not to rise. No flow may run across the end of a span.

    Both readings are taken under the later one's table. Their positions are given too.
    """
    read, places = ("error_row", "problem", "position", *AMOUNTS), spans["place"].unique()
    stocks = (
        dips.select("calibration", "time", "restated", *read, place="instrument")
        .filter(among("place", places))
        .unique(["place", "calibration", "time"], keep="last")
    )
    tables = stocks.filter(~col("restated")).select("place", "calibration", ended="time")
    rows = spans.join(
        tables.unique(["place", "ended"]), on=["place", "ended"], how="left", maintain_order="left"
    )
    for time in ("began", "ended"):
        stock = stocks.select(
            "place", "calibration", col("time").alias(time), col(read).name.prefix(f"{time}_")
        )
        rows = rows.join(stock, on=["place", "calibration", time], how="left", maintain_order="left")

    flows = flows.select(FLOW_COLUMNS).filter(among("from", places) | among("to", places))
    ends = at_both_ends(flows, *FLOW_COLUMNS[2:])
    known = PlaceTimes(ends.filter(col("problem").is_null()))
    bounds = between_readings(rows)

    def of_other_movements(span: np.ndarray, found: pl.DataFrame) -> pl.DataFrame:
        found = found.with_columns(span=pl.Series(span), own=rows["movement"].gather(span))
        return found.filter((col("movement") != col("own")).fill_null(True))

    span, row = known.between(bounds["place"], ints(bounds, "start"), ints(bounds, "time"))
    others = of_other_movements(span, known.rows[row])
    moved = (
        others.with_columns(col(AMOUNTS) * col("inward"))
        .group_by("span")
        .agg(*map(known_sum, AMOUNTS), n=pl.len())
    )
    unknown = ends.filter(col("problem").is_not_null())
    span, row = overlapping(bounds, unknown)
    is_spoilt = col("span").is_in(of_other_movements(span, unknown[row])["span"].implode())

    rows = rows.with_columns(span=pl.int_range(pl.len())).join(
        moved, on="span", how="left", maintain_order="left"
    )
    is_unread = (
        col(f"{time}_problem").is_not_null() | col(f"{time}_position").is_null()
        for time in ("began", "ended")
    )
    problem = pl.coalesce(
        pl.when(col("began").is_null()).then(no_dip("place", "before")),
        pl.when(col("ended").is_null()).then(no_dip("place", "after")),
        pl.when(~col("is_unit"), pl.any_horizontal(is_unread)).then(
            pl.format("a dip of {} cannot be converted", "place")
        ),
        pl.when(is_spoilt).then(pl.lit(OTHER_HAS_NO_FIGURE)),
    )
    rows = rows.with_columns(problem=problem)
    amounts = (
        pl.when(col("problem").is_null())
        .then(
            pl.when("is_unit").then(0).otherwise(col(f"ended_{name}") - col(f"began_{name}"))
            - pl.when(col("n").is_null()).then(0).otherwise(name)
        )
        .alias(name)
        for name in AMOUNTS
    )
    dipped = rows.filter(col("problem").is_null() & ~col("is_unit"))
    weights = weight_matrix(
        np.concatenate([ints(dipped, "span"), ints(dipped, "span"), ints(others, "span")]),
        np.concatenate(
            [ints(dipped, "ended_error_row"), ints(dipped, "began_error_row"), ints(others, "error_row")]
        ),
        np.concatenate([np.ones(dipped.height), -np.ones(dipped.height), -floats(others, "inward")]),
        (rows.height, error_count),
    )
    return rows.select(*spans.columns, *amounts, "problem", "began_position", "ended_position"), weights
