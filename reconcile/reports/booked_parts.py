"""The booked flows, cut at each day's end."""

import numpy as np
import polars as pl

from ledger.events.times import days_between
from ledger.projections.movements.split_by_time import cut, piece_weights
from ledger.projections.project import Quantities
from ledger.uncertainty.contributions import Errors


def booked_parts(quantities: Quantities) -> tuple[pl.DataFrame, Errors]:
    """Return the parts, and the errors of which each `error_row` is a row."""
    calendar = quantities.history.calendar
    days = days_between(calendar.day_of(quantities.start_us), calendar.day_of(quantities.end_us))
    flows = quantities.flows.filter("booked")
    parts = cut(flows.filter(pl.col("problem").is_null()), np.array([calendar.end_us(day) for day in days]))
    weights = piece_weights(parts, np.arange(parts.height), (parts.height, quantities.errors.count))
    return parts.with_columns(error_row=pl.int_range(pl.len())), quantities.errors.combined(weights)
