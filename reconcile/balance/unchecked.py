"""Where a balance proves nothing, and why. Such a scope is `unchecked`, never `ok`."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import polars as pl

from ledger.events.measurements import ADJUSTMENT
from ledger.events.times import Calendar
from ledger.projections.project import Quantities
from ledger.projections.readings.totalizers import GAP
from reconcile.balance.periods import Periods
from reconcile.balance.stocks import TankStocks

col = pl.col

Row = dict[str, Any]
NO_USABLE_DIP = "it has no usable dip"


class Coverage:
    def __init__(self, quantities: Quantities, periods: Periods, stocks: dict[str, TankStocks]) -> None:
        self._periods = periods
        self._stocks = stocks
        self._dips = quantities.dips.select("instrument", "time", "mass_g", "problem")
        self._calendar: Calendar = quantities.history.calendar
        # By place and by product: the booked flows that have no figure.
        self._unknown: dict[str, list[Row]] = defaultdict(list)
        unknown = quantities.flows.filter(col("booked") & col("problem").is_not_null())
        for flow in unknown.select(
            "kind", "ref", "method", "instrument", "from", "to", "product", "start", "time", "problem"
        ).to_dicts():
            for name in (
                f"place:{flow['from']}",
                f"place:{flow['to']}",
                f"product:{flow['product']}",
                "site",
            ):
                self._unknown[name].append(flow)
        estimates = quantities.flows.filter(
            col("booked") & (col("kind") == ADJUSTMENT.name) & col("problem").is_null()
        )
        self._estimates = (
            estimates.drop_nulls("instrument")
            .select("instrument", began="start", ended="time")
            .sort("began")
            .to_dicts()
        )
        self._gauged: dict[str, list[Row]] = defaultdict(list)
        gauged = quantities.flows.drop_nulls(["began", "ended"]).sort("began")
        for flow in gauged.select("instrument", "movement", "kind", "began", "ended", "booked").to_dicts():
            self._gauged[flow["instrument"]].append(flow)

    def of_tank(self, tank: str, period: int) -> str | None:
        unknown = map(_without_figure, self.unknown_at(tank, period))
        return (
            self._written_off(tank, period)
            or self._undipped(tank, period)
            or next(unknown, None)
            or self._gauged_away(tank, period)
        )

    def of_closing_stock(self, tank: str, period: int) -> str | None:
        """Why the stock cannot be carried from its dip to the period's end."""
        closing = self._stocks[tank].stretches[period][-1][1]
        unknown = self._unknown_flows(f"place:{tank}", *sorted((closing.at_us, closing.dipped_us)))
        return _without_figure(unknown[0]) if unknown else None

    def _written_off(self, tank: str, period: int) -> str | None:
        last = self._stocks[tank].removed.get(period)
        if last and last.dip is not None and (mass_g := self._dips["mass_g"][last.dip]):
            return f"it was taken out of the site file while its last dip showed {mass_g / 1e6:,.3f} t"
        return None

    def of_dips(self, tank: str, period: int) -> str | None:
        """Why the tank's own dips cannot check it, whatever is known of its flows."""
        return self._undipped(tank, period) or self._gauged_away(tank, period)

    def _undipped(self, tank: str, period: int) -> str | None:
        stretches = self._stocks[tank].stretches[period]
        if not stretches:
            return None
        opening = stretches[0][0]
        if opening.dip is None:
            return NO_USABLE_DIP
        if any(first.before_first_dip for first, _ in stretches):
            first_us = max(first.dipped_us for first, _ in stretches)
            failed = self._dips.filter(col("time") < first_us, instrument=tank)["problem"].drop_nulls()
            why = f" (the one before has no figure: {failed[-1]})" if len(failed) else ""
            return (
                f"its first {'usable ' * bool(why)}dip was only at {self._calendar.wall_clock(first_us)}{why}"
            )
        if all(first.dipped_us == last.dipped_us for first, last in stretches):
            return f"it was not dipped again after {self._calendar.wall_clock(opening.dipped_us)}"
        return None

    def of_flows(self, name: str, period: int) -> str | None:
        unknown = self.unknown_in(name, period)
        return _without_figure(unknown[0]) if unknown else None

    def unknown_in(self, name: str, period: int) -> list[Row]:
        """The flows that have no figure. `name` is "site", "place:ID" or "product:ID"."""
        return self._unknown_flows(name, *self._periods.boundaries_us[period : period + 2])

    def unknown_at(self, tank: str, period: int) -> list[Row]:
        """Those too by which its stocks are rolled."""
        stretches = self._stocks[tank].stretches[period]
        if not stretches:
            return []
        opening, closing = stretches[0][0], stretches[-1][1]
        span_us = min(opening.at_us, opening.dipped_us), max(closing.at_us, closing.dipped_us)
        return self._unknown_flows(f"place:{tank}", *span_us)

    def _unknown_flows(self, name: str, start_us: int, end_us: int) -> list[Row]:
        found = []
        for flow in self._unknown.get(name, ()):
            span_us = max(flow["start"], start_us), min(flow["time"], end_us)
            # An adjustment that names a failed meter stands in for it.
            estimates = (each for each in self._estimates if each["instrument"] == flow["instrument"])
            if span_us[0] < span_us[1] and not _covers(estimates, *span_us):
                found.append(flow)
        return found

    def _gauged_away(self, tank: str, period: int) -> str | None:
        if not (stretches := self._stocks[tank].stretches[period]):
            return None
        opening, closing = stretches[0][0], stretches[-1][1]
        gauged = self._gauged.get(tank, [])
        for flow in gauged:
            if any(flow["began"] < stock.dipped_us < flow["ended"] for stock in (opening, closing)):
                return f"it was dipped while {flow['movement']} was moving"
        if _covers((flow for flow in gauged if flow["booked"]), opening.dipped_us, closing.dipped_us):
            return "its own dips size its movements, so it closes by construction"
        return None


def _without_figure(flow: Row) -> str:
    if flow["kind"] == GAP:
        return f"meter {flow['ref']} {flow['problem']}"
    return f"{flow['kind'].replace('_', ' ')} {flow['ref']} has no figure: {flow['problem']}"


def _covers(flows: Iterable[Row], start_us: int, end_us: int) -> bool:
    for flow in flows:
        if flow["began"] <= start_us:
            start_us = max(start_us, flow["ended"])
    return start_us >= end_us
