"""The readings of the tanks in a window. Their times are cheap to know; only those that are needed get converted."""

from collections.abc import Iterable, Mapping
from copy import copy

import numpy as np
import polars as pl

from ledger.book import Snapshot
from ledger.events.measurements import DECLARED_STOCK, TANK_DIP
from ledger.events.times import DAY_US
from ledger.frames import among, ints
from ledger.metrology.arrays import Ints
from ledger.projections.conversion.converter import Converter
from ledger.projections.readings.dips import tank_dips, with_water_levels
from ledger.projections.readings.estimates import declared_stocks

col = pl.col

_LISTED = {
    "tank": pl.String,
    "time": pl.Int64,
    "position": pl.Int64,
    "level_mm": pl.Float64,
    "water_mm": pl.Float64,
}


class TankReadings:
    """The dips and declared stocks of a span of time, and a few from beyond it.

    `listed` has the tank, time, position, level and free water of each that is not known to be unusable, in order of
    tank and time. `dips` has those that have been converted so far, and all declared stocks.
    """

    def __init__(
        self, snapshot: Snapshot, converter: Converter, after_us: int, until_us: int, positions: Iterable[int]
    ) -> None:
        """The dips at `positions`, whenever they were taken, are converted with the first that are asked for."""
        self._records, self._converter = snapshot.records, converter
        self.dips = declared_stocks(snapshot.records.select(DECLARED_STOCK), converter)
        wanted = _as_positions(positions)
        listed = pl.DataFrame(schema=_LISTED)
        if self._records.has(TANK_DIP):
            sql = f"SELECT {', '.join(_LISTED)}, water_m3 FROM tank_dip WHERE"
            span = {"low": after_us - DAY_US, "high": until_us + DAY_US}
            listed = self._records.query(
                f"{sql} time BETWEEN $low AND $high UNION ALL"
                f" {sql} time NOT BETWEEN $low AND $high AND position IN (FROM wanted)",
                wanted=wanted,
                **span,
            )
            listed = with_water_levels(listed, snapshot.site_history)
        declared = self.dips.filter(
            among("instrument", snapshot.site_history.ever("tanks")), ~col("restated")
        )
        stocks = declared.filter(col("problem").is_null()).select("time", "position", tank="instrument")
        self.listed = pl.concat([listed, stocks], how="diagonal").sort("tank", "time", maintain_order=True)
        self._pending = wanted

    def converted_anew(self, converter: Converter) -> "TankReadings":
        """Return the same readings, with all that have been converted so far converted by another converter."""
        other = copy(self)
        other._converter, other.dips = (
            converter,
            declared_stocks(self._records.select(DECLARED_STOCK), converter),
        )
        other._convert(self.dips)
        return other

    def times_us(self) -> dict[str, Ints]:
        """Return the times of each tank's readings, in order."""
        # Each tank's readings are one run of the rows, already in order.
        runs = self.listed["tank"].rle().struct.unnest()
        times_us = np.split(ints(self.listed, "time"), runs["len"].cum_sum().to_list())
        return {
            tank: each[np.append(True, each[1:] != each[:-1])]
            for tank, each in zip(runs["value"], times_us, strict=False)
        }

    def convert_at(self, times_us: Mapping[str, Iterable[int]]) -> bool:
        """Convert each tank's readings at those times, and return whether that left `listed` as it was."""
        wanted = pl.DataFrame(
            {"tank": list(times_us), "time": [list(each) for each in times_us.values()]},
            schema={"tank": pl.String, "time": pl.List(pl.Int64)},
        )
        count = self.listed.height
        self._convert(self.listed.join(wanted.explode("time"), on=["tank", "time"], how="semi"))
        return self.listed.height == count

    def convert_now(self, positions: Iterable[int]) -> None:
        """Convert the dips at these ledger positions, and leave the rest of those named at the start for later."""
        self._convert(_as_positions(positions), with_pending=False)

    def convert_between(self, start_us: int, end_us: int) -> None:
        """Convert every reading from `start_us` to `end_us`."""
        self._convert(self.listed.filter(col("time").is_between(start_us, end_us)))

    def _convert(self, readings: pl.DataFrame, with_pending: bool = True) -> None:
        asked = [readings.select("position"), *[self._pending] * with_pending]
        wanted = pl.concat(asked).join(self.dips.select("position"), on="position", how="anti")
        if wanted.is_empty():
            return
        rows = self._records.select(TANK_DIP, "position IN (FROM wanted)", wanted=wanted)
        dips = tank_dips(rows, self._converter)
        self.dips = pl.concat([self.dips, dips])
        failed = dips.filter(col("problem").is_not_null())
        if failed.height:
            unusable = failed.filter(~col("restated")).select("position")
            self.listed = self.listed.join(unusable, on="position", how="anti", maintain_order="left")
            # Any of the tank's other readings may have to stand in, and may fail too.
            self._convert(self.listed.filter(among("tank", failed["instrument"].unique())))


def _as_positions(positions: Iterable[int]) -> pl.DataFrame:
    return pl.DataFrame({"position": sorted(positions)}, schema={"position": pl.Int64})
