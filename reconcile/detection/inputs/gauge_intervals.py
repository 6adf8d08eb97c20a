"""What each tank lost from one gauge reading to the next, where those are hours apart and nothing ran between them.

The change in stock is taken in volume at 15 °C, free water included, and then turned into mass at one density. So
neither a new sample nor water that settles out makes a step. Loads, such as a lorry's, are taken off by their tickets.
"""

from dataclasses import dataclass, fields
from itertools import pairwise
from typing import Any, Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ledger.events.times import HOUR_US
from ledger.frames import among, floats, ints, spread
from ledger.metrology.arrays import Flags, Floats, Ints
from ledger.projections.movements.place_times import overlapping
from ledger.projections.quantities import Quantities
from ledger.projections.readings.totalizers import is_totalizer
from ledger.projections.selection import LONGEST_LOAD_US
from reconcile.balance.balances import Balances

col = pl.col

# A dip each shift or each day says little more than the day's balance does, and is left to that.
LONGEST_INTERVAL_US = 4 * HOUR_US
# A rail wagon holds less. More than this at one instant is a batch whose start was not recorded.
_LARGEST_LOAD_G = 100e6
# A gauge shows a tenth of a millimetre at best, which is this share of a stock ten metres deep.
_RESOLUTION = 1e-5
# Oils expand by 0.07 to 0.13 % a degree. This only sets the scale of priors and allowances.
_EXPANSION_PER_C = 1e-3
# Water was drained if it fell by so many times its own mean step, about twice its scatter, ...
_DRAIN_STEPS = 2.5
# ... or, where the stock clearly fell, by this share of that. A far larger change in the stock is no drain.
_DRAIN_SHARE, _CLEAR_FALL_U = 0.25, 4


@dataclass(frozen=True)
class GaugeIntervals:
    """Intervals between readings, as columns in order of tank and time. Masses are in whole kilograms."""

    tank: NDArray[np.str_]
    start_us: Ints
    end_us: Ints
    loss_kg: Floats  # positive is missing product
    loads_kg: Floats  # all that was loaded, in or out, within it or so near that it may have been
    u_kg: Floats  # the random error of one reading, by its budget
    kg_per_c: Floats  # what an error of 1 °C does to the stock
    temperature_c: Floats  # at its end

    @classmethod
    def of(cls, rows: list[list[Any]]) -> Self:
        """Return the intervals that `rows` listed."""
        types = np.str_, np.int64, np.int64, *[np.float64] * 5
        return cls(*(np.array([row[n] for row in rows], dtype=each) for n, each in enumerate(types)))

    def rows(self) -> list[list[Any]]:
        """Return each interval as a list of plain values."""
        return list(map(list, zip(*(column.tolist() for column in self._columns()), strict=True)))

    def __len__(self) -> int:
        return len(self.tank)

    def __getitem__(self, index: Ints | Flags | slice) -> Self:
        return type(self)(*(column[index] for column in self._columns()))

    def followed_by(self, later: Self) -> Self:
        """Return these intervals and the later ones together, in order."""
        both = type(self)(*map(np.concatenate, zip(self._columns(), later._columns(), strict=True)))
        return both[np.argsort(both.tank, kind="stable")]

    def spells(self) -> list[slice]:
        """Return each run of one tank's intervals in which every one starts where the last ended."""
        breaks = (self.tank[1:] != self.tank[:-1]) | (self.start_us[1:] != self.end_us[:-1])
        ends = [*(np.flatnonzero(breaks) + 1).tolist(), len(self)]
        return [slice(*pair) for pair in zip([0, *ends], ends, strict=False) if len(self)]

    def _columns(self) -> list[NDArray[Any]]:
        return [getattr(self, each.name) for each in fields(self)]


def intervals_by_period(balances: Balances) -> list[GaugeIntervals]:
    """Return, for each period, the intervals that end in it and in which nothing but loads moved."""
    quantities, boundaries_us = balances.quantities, np.array(balances.periods.boundaries_us)
    rows = _intervals(quantities, boundaries_us)
    if rows.is_empty():
        return [GaugeIntervals.of([])] * len(balances.periods)
    rows = _net_of_loads(rows, quantities, boundaries_us)
    rows = rows.filter(~col("is_running"), ~_is_drained()).sort("period", "place", "time")
    loss_kg, loads_kg, u_kg, kg_per_c = (
        floats(rows, name).round() + 0.0 for name in ("loss_kg", "loads_kg", "u_kg", "kg_per_c")
    )
    intervals = GaugeIntervals(
        rows["place"].to_numpy().astype(np.str_),
        ints(rows, "start"),
        ints(rows, "time"),
        loss_kg,
        loads_kg,
        u_kg,
        kg_per_c,
        floats(rows, "temperature_c").round(2),
    )
    firsts = np.searchsorted(ints(rows, "period"), np.arange(len(boundaries_us))).tolist()
    return [intervals[first:end] for first, end in pairwise(firsts)]


def _intervals(quantities: Quantities, boundaries_us: Ints) -> pl.DataFrame:
    """Return the short intervals between each tank's readings, of which the last in each hour is taken."""
    dips = quantities.dips.filter(
        col("problem").is_null(), ~col("restated"), col("time") <= boundaries_us[-1]
    ).drop_nulls(["total_m3", "vcf", "density15_kg_m3", "temperature_c"])
    period = np.searchsorted(boundaries_us, ints(dips, "time")) - 1
    dips = dips.select(
        *("time", "position", "error_row", "calibration", "product", "temperature_c", "vcf", "added_kg"),
        place="instrument",
        density="density15_kg_m3",
        gross_m3=(col("amount") + col("water_m3")) * col("vcf"),
        water_m3="water_m3",
        period=pl.Series(period),
        hour=pl.Series((boundaries_us[period + 1] - ints(dips, "time")) // HOUR_US),
    ).sort("place", "time", maintain_order=True)
    dips = dips.filter(pl.struct("place", "period", "hour").is_last_distinct())
    stock_kg = col("gross_m3") * col("density")
    rows = dips.with_columns(
        start=col("time").shift(),
        is_alike=pl.all_horizontal(
            col(name) == col(name).shift() for name in ("place", "calibration", "product")
        ),
        fall_kg=-col("gross_m3").diff() * col("density") - col("added_kg").fill_null(0).diff(),
        water_fall_kg=-col("water_m3").diff() * col("density"),
        # The expansion coefficient goes with the inverse square of the density, so a new density moves the volume.
        resampled_kg=(2 * col("density").diff() / col("density") * (1 - col("vcf")) * stock_kg).abs(),
        least_u_kg=1 + _RESOLUTION * stock_kg,
        kg_per_c=_EXPANSION_PER_C * stock_kg,
    ).filter("is_alike", col("period") >= 0, col("time") - col("start") <= LONGEST_INTERVAL_US)
    rows = rows.with_columns(u_kg=np.maximum(_random_u_kg(rows, quantities), floats(rows, "least_u_kg")))
    return rows.filter(col("resampled_kg") < col("u_kg"))


def _random_u_kg(dips: pl.DataFrame, quantities: Quantities) -> Floats:
    """Return the standard uncertainty of each dip from the errors that are its own."""
    matrix = quantities.errors.of(ints(dips, "error_row")).matrix
    dip, entry = spread(matrix.indptr[:-1].astype(np.int64), matrix.indptr[1:].astype(np.int64))
    is_own = quantities.errors.event_of[matrix.indices[entry]] == ints(dips, "position")[dip]
    return np.sqrt(np.bincount(dip, is_own * matrix.data[entry] ** 2, dips.height))


def _net_of_loads(rows: pl.DataFrame, quantities: Quantities, boundaries_us: Ints) -> pl.DataFrame:
    """Return the intervals with `loss_kg`, `loads_kg`, and whether anything but loads `is_running`."""
    history = quantities.history
    parts = quantities.parts_with(("from", "to", "start", "time", "mass_g", "volume15_ml", "method", "kind"))
    is_gauged = col("method") == "tank"
    parts = parts.filter(col("mass_g").ne_missing(0) | is_gauged)
    ends = pl.concat(
        parts.with_columns(place=end, inward=pl.lit(inward)).filter(among("place", history.ever("tanks")))
        for end, inward in (("from", -1), ("to", 1))
    )
    is_instant = col("time") - col("start") == 1
    tolerances_us = np.array([site.settings.log_tolerance_us for site in history.epochs])
    ends = ends.with_columns(
        tolerance=pl.Series(tolerances_us[history.epoch_of(ints(ends, "time"))]),
        is_batch=is_instant & (col("mass_g").sum().over("place", "time") > _LARGEST_LOAD_G),
        is_load=(col("time") - col("start") <= LONGEST_LOAD_US)
        & (col("mass_g") <= _LARGEST_LOAD_G).fill_null(False)
        & ~is_gauged
        & ~is_totalizer(),
    )
    loads = ends.filter("is_load", ~col("is_batch"))
    # A batch may have run at any time of its day.
    batches = ends.filter(
        "is_batch", col("time").is_between(int(boundaries_us[0]), int(boundaries_us[-1]), closed="right")
    )
    day = np.searchsorted(boundaries_us, ints(batches, "time"))
    running = pl.concat(
        [
            ends.filter(~col("is_load")).select(
                "place", col("start") - col("tolerance"), col("time") + col("tolerance")
            ),
            batches.select(
                "place", start=pl.Series(boundaries_us[day - 1]), time=pl.Series(boundaries_us[day])
            ),
        ]
    )
    spans = rows.select("place", "start", "time")
    is_running = np.bincount(overlapping(spans, running)[0], minlength=rows.height) > 0

    interval, load = overlapping(spans, loads.select("place", "time", start=col("time") - 1))
    by_volume_kg = floats(loads, "volume15_ml")[load] / 1e6 * floats(rows, "density")[interval]
    load_kg = np.where(np.nan_to_num(by_volume_kg) != 0, by_volume_kg, floats(loads, "mass_g")[load] / 1e3)
    inflow_kg = np.bincount(interval, load_kg * ints(loads, "inward")[load], rows.height)
    # A ticket is printed once its load is done, by a clock of its own.
    near = loads.select("place", start=col("time") - LONGEST_LOAD_US, time=col("time") + col("tolerance"))
    interval, load = overlapping(spans, near)
    return rows.with_columns(
        loss_kg=col("fall_kg") + pl.Series(inflow_kg),
        loads_kg=np.bincount(interval, np.abs(floats(loads, "mass_g"))[load] / 1e3, rows.height),
        is_running=is_running,
    )


def _is_drained() -> pl.Expr:
    """Return an expression for the intervals in which free water may have been let out."""
    fall, loss = col("water_fall_kg"), col("loss_kg")
    usual = fall.abs().median().over("place", "period")
    stands_out = (fall > _DRAIN_STEPS * usual) | (loss > _CLEAR_FALL_U * col("u_kg"))
    return (fall > 0) & stands_out & (fall > _DRAIN_SHARE * loss.abs())
