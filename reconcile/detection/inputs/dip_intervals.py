"""The span of time that each node's balance really tests on each day.

A unit's balance runs from one day's end to the next. A tank's runs from dip to dip, whatever the hour. So a movement
after a tank's closing dip shows only in its next balance, and the two ends of one movement may show it on
different days.
"""

from typing import NamedTuple

import numpy as np
import polars as pl

from ledger.frames import ints
from ledger.metrology.arrays import Ints
from reconcile.balance.balances import Balances


class Dip(NamedTuple):
    """A tank's reading that opens or closes a balance."""

    position: int  # in the ledger
    time_us: int
    error_row: int  # in `Quantities.errors`
    mass_kg: float
    reading: float | None  # the total volume in m³, as gauged; only compared for equality
    calibration: int  # tells apart the tank's capacity tables
    density15_kg_m3: float | None = None
    has_own_density: bool = False


class DipIntervals:
    """How far in time each node has been observed, at each boundary between periods.

    Attributes:
        boundaries_us: period n runs from entry n to entry n + 1.
        tanks: every tank that the site has ever had.
        observed_until_us: nodes by boundaries. The time up to which the node has been observed at that boundary.
            A last row stands for the world outside, which is always up to date.
        dips: by period and tank, the dips that open and close it. They are one dip if there has been no new one.
    """

    def __init__(self, balances: Balances) -> None:
        history = balances.quantities.history
        self.boundaries_us = np.array(balances.periods.boundaries_us)
        self.tanks = history.ever("tanks")
        self._rows = {node: row for row, node in enumerate((*self.tanks, *history.ever("units")))}
        self.observed_until_us: Ints = np.tile(self.boundaries_us, (len(self._rows) + 1, 1))
        self.dips: list[dict[str, tuple[Dip, Dip]]] = [{} for _ in range(len(balances.periods))]
        fields = balances.quantities.dips.select(
            "position",
            "time",
            "error_row",
            pl.col("mass_g") / 1e3,
            "total_m3",
            "calibration",
            "density15_kg_m3",
            pl.col("own_density").fill_null(False),
        )
        all_dips = list(map(Dip._make, fields.iter_rows()))
        for tank, stocks in balances.postings.stocks.items():
            for period, stretches in enumerate(stocks.table_spans):
                if not stretches:
                    continue
                opening, closing = stretches[0][0], stretches[-1][1]
                if period == 0 and not opening.before_first_dip:
                    self.observed_until_us[self._rows[tank], 0] = opening.dipped_us
                if not closing.before_first_dip:
                    self.observed_until_us[self._rows[tank], period + 1] = closing.dipped_us
                    if opening.dip is not None and closing.dip is not None:
                        self.dips[period][tank] = all_dips[opening.dip], all_dips[closing.dip]

    def span_us(self, node: str, period: int) -> tuple[int, int]:
        """Return the times between which the node is observed in the period. They are equal with no new dip."""
        opened_us, closed_us = self.observed_until_us[self._rows[node], period : period + 2].tolist()
        return opened_us, closed_us

    def rows_of_ends(self, flows: pl.DataFrame) -> tuple[Ints, Ints]:
        """Return the rows of `observed_until_us` for each flow's source, and for each flow's destination."""
        rows = flows.select(
            pl.col("from", "to").replace_strict(self._rows, default=len(self._rows), return_dtype=pl.Int64)
        )
        return ints(rows, "from"), ints(rows, "to")

    def with_first_period(self, legs: pl.DataFrame) -> pl.DataFrame:
        """Return the legs with `first_period`, the first whose balance holds each at either end.

        `seen_at_source` and `seen_at_destination` say which ends' balances hold it then. Legs whose first period is
        outside these periods are dropped.
        """
        times_us, ends, period_count = (
            ints(legs, "time"),
            self.rows_of_ends(legs),
            len(self.boundaries_us) - 1,
        )
        period = np.searchsorted(self.boundaries_us, times_us) - 1
        # A dip taken after a day's end brings what moved before it into that day's balance.
        seen_earlier = times_us <= np.maximum(*(self.observed_until_us[end, period.clip(0)] for end in ends))
        first_period = period - seen_earlier
        closing = (first_period + 1).clip(0, period_count)
        at_source, at_destination = (times_us <= self.observed_until_us[end, closing] for end in ends)
        return legs.with_columns(
            first_period=pl.Series(first_period),
            seen_at_source=pl.Series(at_source),
            seen_at_destination=pl.Series(at_destination),
        ).filter(pl.col("first_period").is_between(0, period_count - 1))
