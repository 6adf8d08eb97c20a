"""What a projection returns, and the stage before that."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import polars as pl

from ledger.frames import selected, stacked
from ledger.projections.mixing.assays import Property
from ledger.projections.mixing.mixtures import Mixtures
from ledger.projections.movements.bounds import Bounds
from ledger.projections.movements.network import Part
from ledger.projections.movements.place_times import PlaceTimes
from ledger.projections.readings.tank_readings import TankReadings
from ledger.projections.schemas import PART
from ledger.projections.tank_products import TankProducts
from ledger.site.history import SiteHistory
from ledger.uncertainty.contributions import Errors

col = pl.col


def booked_parts(flows: pl.DataFrame, cut_parts: pl.DataFrame, columns: Sequence[str]) -> pl.DataFrame:
    """Return these columns of `PART` for all that is booked: the flows that are whole, then the parts of the others."""
    flows = flows.with_columns(
        flow=pl.int_range(pl.len()), sizing=pl.lit(None, pl.String), sized_at=pl.lit(None, pl.String)
    )
    # What no instrument measures is booked only through its parts, unless it is known to have no figure.
    is_whole = (col("method") != "tank") | col("problem").is_not_null()
    is_whole &= col("booked") & ~col("flow").is_in(cut_parts["flow"].unique().implode())
    return stacked([selected(flows, is_whole, columns), cut_parts.select(columns)])


@dataclass(frozen=True)
class Booked:
    """A window's flows once they are booked and sized. Those that tanks measure are still stand-ins.

    `order` is as in `Sized`. `edges` are the times between which each tank to mix has steady flows.
    """

    flows: pl.DataFrame
    cut_parts: pl.DataFrame
    order: list[Part]
    ship_gauges: pl.DataFrame
    readings: TankReadings
    bounds: Bounds
    edges: PlaceTimes
    errors: Errors

    def parts(self, columns: Sequence[str]) -> pl.DataFrame:
        """Return these columns of all that is booked."""
        return booked_parts(self.flows, self.cut_parts, columns)


@dataclass(frozen=True)
class Quantities:
    """Converted measurements for (start_us, end_us], and those outside it that the period depends on.

    `schemas` gives the columns of the frames, and each row's `error_row` is a row of `errors`. `flows` has every figure
    for every flow, whole; what the books take of them is `parts`. `dips` holds declared stocks too. `samples` is
    `Samples.rows`. `mixtures` says what the tanks held, for each property that any of them mixes.
    """

    history: SiteHistory
    start_us: int
    end_us: int
    dips: pl.DataFrame
    flows: pl.DataFrame
    cut_parts: pl.DataFrame
    sizing_spans: pl.DataFrame
    ship_gauges: pl.DataFrame
    samples: pl.DataFrame
    errors: Errors
    tank_products: TankProducts
    mixtures: Mapping[Property, Mixtures]

    @cached_property
    def parts(self) -> pl.DataFrame:
        """The booked flows, cut at each day's end and at the tank readings that bound movements."""
        return self.parts_with(list(PART))

    def parts_with(self, columns: Sequence[str]) -> pl.DataFrame:
        """Return only these columns of `parts`, which saves memory."""
        return booked_parts(self.flows, self.cut_parts, columns)


# Gives the quantities for (start_us, end_us] where they are at hand without projecting, or else None.
KeptQuantities = Callable[[int, int], Quantities | None]


def none_kept(start_us: int, end_us: int) -> None:
    """Return None for any span: the `KeptQuantities` of a caller that keeps nothing."""
