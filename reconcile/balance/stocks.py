"""Which dip gives a tank's stock at each boundary, and at each change of its table or its product."""

from bisect import bisect_left, bisect_right
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import polars as pl

from ledger.events.times import MIN_TIME_US
from ledger.projections.movements.bounding_readings import reading_for
from ledger.projections.project import Quantities
from ledger.projections.readings.dips import table_epochs
from reconcile.balance.periods import Periods

col = pl.col


class Stock(NamedTuple):
    """A dip, rolled forward or back from `dipped_us` to `at_us` by the movements between the two.

    `dip` is a row of `Quantities.dips`. A tank that was never dipped is rolled from nothing at the beginning.
    """

    at_us: int
    dipped_us: int
    dip: int | None
    before_first_dip: bool


class StockLine(NamedTuple):
    """A stock as it enters one line of a node's account, such as "opening", with a sign of +1 or -1."""

    period: int
    line: str
    product: str
    stock: Stock
    sign: int


@dataclass(frozen=True)
class TankStocks:
    """The stocks of one tank in all the periods."""

    lines: list[StockLine]
    # For each period, the opening and closing stock of each span of time under one capacity table: mostly just one.
    table_spans: list[list[tuple[Stock, Stock]]]
    # By period: the stock with which the tank left the site.
    removed: dict[int, Stock]


class _StockFinder:
    """Finds the dip that gives one tank's stock at any time."""

    def __init__(self, tank: str, dips: pl.DataFrame, quantities: Quantities) -> None:
        self._history = quantities.history
        self._tables = table_epochs(self._history, tank)
        self._dips: dict[int, tuple[list[int], list[int]]] = {}
        for table, at_us, dip in zip(
            *(dips[name].to_list() for name in ("calibration", "time", "dip")), strict=True
        ):
            times_us, numbers = self._dips.setdefault(table, ([], []))
            times_us.append(at_us)
            numbers.append(dip)
        epochs = range(1, len(self._tables))
        self.table_changes_us = [
            self._history.since_us[n] for n in epochs if self._tables[n] != self._tables[n - 1]
        ]

    def stock(self, at_us: int, just_after: bool = False) -> Stock | None:
        """Return the stock under the table in force at a time, or just after it; None where the site lacks the tank.

        The dip is the nearest within `dip_window`, or else the last before that time, or else the tank's first.
        """
        table = self._tables[bisect_left(self._history.since_us, at_us + just_after) - 1]
        if table is None:
            return None
        times_us, dips = self._dips.get(table, ([], []))
        if not dips:
            return Stock(at_us, MIN_TIME_US, None, True)
        last = reading_for(times_us, at_us, self._history.at(at_us).settings.dip_window_us)
        return Stock(at_us, times_us[max(last, 0)], dips[max(last, 0)], last < 0)


def tank_stocks(tank: str, dips: pl.DataFrame, quantities: Quantities, periods: Periods) -> TankStocks:
    """Return the tank's opening and closing stocks in each period, and the steps at changes of table or product.

    `dips` are the tank's usable ones in time order, each with its row number in `dip`.
    """
    finder = _StockFinder(tank, dips, quantities)
    changes = quantities.tank_products.changes_of(tank)
    times_us = [since_us for since_us, _ in changes]
    events_us = sorted({*finder.table_changes_us, *times_us[1:]})
    result = TankStocks([], [], {})

    def enter(period: int, line: str, product_at_us: int, stock: Stock | None, sign: int = 1) -> None:
        if stock:
            product = changes[bisect_left(times_us, product_at_us) - 1][1]
            result.lines.append(StockLine(period, line, product, stock, sign))

    for period in range(len(periods)):
        start_us, end_us = periods.boundaries_us[period : period + 2]
        ends = [finder.stock(start_us)]
        enter(period, "opening", start_us, ends[0])
        for at_us in events_us[bisect_left(events_us, start_us) : bisect_left(events_us, end_us)]:
            old, new = finder.stock(at_us), finder.stock(at_us, just_after=True)
            if at_us in finder.table_changes_us:
                enter(period, "recalibration", at_us, old, -1)
                enter(period, "recalibration", at_us, new)
                ends += [old, new]
                if old and not new:
                    result.removed[period] = old
            if at_us in times_us:
                # The heel that is left takes the new product's name.
                enter(period, "heel_out", at_us, new)
                enter(period, "heel_in", at_us + 1, new)
        ends.append(finder.stock(end_us))
        enter(period, "closing", end_us, ends[-1])
        pairs = zip(ends[::2], ends[1::2], strict=True)
        result.table_spans.append([(a, b) for a, b in pairs if a and b and a.at_us < b.at_us])
    return result


def hold_up(declared: pl.DataFrame, quantities: Quantities, periods: Periods) -> list[StockLine]:
    """Return the stock lines of a process unit, which holds what was last declared of each product.

    The first declaration is booked as recalibration: a step in the stock, like that of a new table.
    """
    lines = []
    reach_us = [
        at_us + quantities.history.at(at_us).settings.dip_window_us for at_us in periods.boundaries_us
    ]
    for (product,), rows in declared.partition_by("product", as_dict=True).items():
        times_us, dips = rows["time"].to_list(), rows["dip"].to_list()
        latest = [bisect_right(times_us, until_us) - 1 for until_us in reach_us]
        for period, (first, last) in enumerate(pairwise(latest)):
            start_us, end_us = periods.boundaries_us[period : period + 2]
            if last >= 0:
                line = "opening" if first >= 0 else "recalibration"
                lines.append(
                    StockLine(period, line, product, Stock(start_us, start_us, dips[max(first, 0)], False), 1)
                )
                lines.append(
                    StockLine(period, "closing", product, Stock(end_us, end_us, dips[last], False), 1)
                )
    return lines
