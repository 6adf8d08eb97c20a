"""How far each node's balance reaches on each day. A tank's runs from dip to dip, whatever the hour."""

from typing import NamedTuple

import numpy as np
import polars as pl

from ledger.frames import ints
from ledger.metrology.arrays import Ints
from reconcile.balance.balances import Balances


class Dip(NamedTuple):
    position: int
    time_us: int
    figure: int
    mass_kg: float
    reading: float | None
    calibration: int


class Horizons:
    """`us[node, n]` is the time up to which the node has been observed when period n opens."""

    def __init__(self, balances: Balances) -> None:
        history, dips = balances.quantities.history, balances.quantities.dips
        self.edges_us = np.array(balances.periods.boundaries_us)
        self.tanks = history.ever("tanks")
        self.places = {node: place for place, node in enumerate((*self.tanks, *history.ever("units")))}
        # The last row stands for the world outside.
        self.us: Ints = np.tile(self.edges_us, (len(self.places) + 1, 1))
        # By period and tank: the dips that open and close it.
        self.dips: list[dict[str, tuple[Dip, Dip]]] = [{} for _ in range(len(balances.periods))]
        listed = dips.select(
            "position",
            "time",
            "error_row",
            pl.col("mass_g") / 1e3,
            pl.coalesce("gauge_mm", "total_m3"),
            "calibration",
        )
        rows = list(map(Dip._make, listed.iter_rows()))
        for tank, stocks in balances.postings.stocks.items():
            for period, stretches in enumerate(stocks.stretches):
                ends = (stretches[0][0], stretches[-1][1]) if stretches else ()
                for offset, stock in enumerate(ends):
                    if not stock.before_first_dip and (offset or not period):
                        self.us[self.places[tank], period + offset] = stock.dipped_us
                if (
                    ends
                    and ends[0].dip is not None
                    and ends[1].dip is not None
                    and not ends[1].before_first_dip
                ):
                    self.dips[period][tank] = rows[ends[0].dip], rows[ends[1].dip]

    def of_ends(self, flows: pl.DataFrame) -> tuple[Ints, Ints]:
        """The rows of `us` for each flow's source and destination."""
        places = flows.select(
            pl.col("from", "to").replace_strict(self.places, default=len(self.places), return_dtype=pl.Int64)
        )
        return ints(places, "from"), ints(places, "to")

    def with_nights(self, legs: pl.DataFrame) -> pl.DataFrame:
        """Adds `night`, the first period to hold each leg at either end; and whether each end sees it then."""
        times_us, ends, count = ints(legs, "time"), self.of_ends(legs), len(self.edges_us) - 1
        period = np.searchsorted(self.edges_us, times_us) - 1
        early = times_us <= np.maximum(*(self.us[end, period.clip(0)] for end in ends))
        night = period - early
        seen = (times_us <= self.us[end, (night + 1).clip(0, count)] for end in ends)
        return legs.with_columns(
            night=pl.Series(night), **dict(zip(("from_now", "to_now"), map(pl.Series, seen), strict=True))
        ).filter(pl.col("night").is_between(0, count - 1))
