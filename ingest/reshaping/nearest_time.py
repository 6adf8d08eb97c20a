"""Join tags that a historian stamped a little apart: each reading takes the nearest temperature, and the like."""

import polars as pl

from ledger.events.fields import FIELDS
from ledger.events.measurements import METER_RATE, METER_TOTAL, RATES, TANK_DIP, Kind

col = pl.col

# A tank's temperature hardly moves in this time.
NEAREST = "15 min"
_READINGS = {TANK_DIP: ("level_mm", "ullage_mm", "volume_m3"), METER_TOTAL: ("total",), METER_RATE: RATES}


def joined_by_nearest_time(kind: Kind, rows: pl.DataFrame, tolerance_us: int) -> pl.DataFrame:
    """Return one instrument's rows that are readings, with their blanks filled from the rows nearest in time.

    If every row is a reading, or none is, the rows are returned as they are.
    """
    is_reading = rows.select(pl.any_horizontal(col(_READINGS[kind]).is_not_null())).to_series()
    if is_reading.all() or not is_reading.any() or rows["time"].has_nulls():
        return rows
    readings = rows.filter(is_reading).with_row_index("order").sort("time")
    for name in kind.schema:
        if FIELDS[name].type == "number" and name not in _READINGS[kind] and rows[name].count():
            offered = rows.select("time", nearest=name).drop_nulls().sort("time")
            readings = readings.join_asof(offered, on="time", strategy="nearest", tolerance=tolerance_us)
            readings = readings.with_columns(col(name).fill_null(col("nearest"))).drop("nearest")
    return readings.sort("order").drop("order")
