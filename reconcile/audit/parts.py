"""Which readings sized each part of a flow."""

from typing import Any

import polars as pl

from ledger.events.measurements import TANK_DIP
from ledger.events.times import as_datetime
from ledger.frames import ints
from ledger.projections.project import Quantities
from ledger.projections.schemas import Sizing

col = pl.col

# All that `sizing_columns` reads of a part.
SIZING_COLUMNS = ("sizing", "sized_at", "began", "ended", "began_position", "ended_position")


def sizing_columns() -> list[pl.Expr]:
    """Return expressions for how a part was sized, and for the times and positions of the readings that did it."""
    is_sized = col("sized_at").is_not_null()
    return [
        col("sizing", "sized_at"),
        *(
            column
            for when, end in (("before", "began"), ("after", "ended"))
            for column in (
                as_datetime(pl.when(is_sized).then(end)).alias(f"reading_{when}"),
                pl.when(is_sized).then(f"{end}_position").alias(f"reading_{when}_position"),
            )
        ),
    ]


def parts_of(quantities: Quantities, measurement: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the parts into which the books cut a row of flows, in time order; none if it is booked whole.

    A line-up has the parts of the meter's flow that it routes, and a dip taken for a movement has that movement's.
    """
    position = measurement["position"]
    is_its = (col("line_up") == position) | ((col("position") == position) & col("sizing").is_not_null())
    if measurement["kind"] == TANK_DIP.name:
        is_its = (col("method") == "tank") & (col("movement") == pl.lit(measurement["movement"], pl.String))
    parts = quantities.parts.filter(
        is_its, col("sizing").ne_missing(Sizing.LOGGED_TIME), col("start") < quantities.end_us
    )
    parts = parts.sort("time", "from", "to")
    u_kg = pl.Series(quantities.errors.of(ints(parts, "error_row")).u_kg)
    return parts.select(
        *("ref", "from", "to"),
        as_datetime(col("start")).alias("started"),
        as_datetime(col("time")),
        (col("mass_g") / 1e3).alias("mass_kg"),
        pl.when(col("problem").is_null()).then(u_kg).alias("u_kg"),
        "problem",
        *sizing_columns(),
    ).to_dicts()
