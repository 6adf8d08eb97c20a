"""Where a balance proves nothing, and why. Such a scope is `unchecked`, never `ok`."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple, TypedDict, cast

import polars as pl

from ledger.events.measurements import ADJUSTMENT
from ledger.events.times import MIN_TIME_US, Calendar
from ledger.frames import among
from ledger.projections.project import Quantities
from ledger.projections.readings.dips import table_epochs
from ledger.projections.readings.totalizers import GAP
from ledger.projections.schemas import Code
from reconcile.balance.periods import Periods
from reconcile.balance.postings import is_unrouted
from reconcile.balance.scopes import SITE, Scope, ScopeKind
from reconcile.balance.stocks import TankStocks

col = pl.col

UNDER_NEW_TABLE = " under its new table"


class UncheckedCode(Code):
    """Why a balance is unchecked. The column `unchecked` says it in words."""

    # A flow has no mass.
    UNMEASURED_FLOW = "unmeasured_flow"
    # The tank has no dip at all; none before the period; or none since the one that opens it.
    NO_USABLE_DIP = "no_usable_dip"
    BEFORE_FIRST_DIP = "before_first_dip"
    NOT_DIPPED_AGAIN = "not_dipped_again"
    # Nothing says where a meter's flow went, or came from, so it may have crossed the fence.
    UNROUTED_FLOW = "unrouted_flow"
    # Its own balance sizes its movements and no other checks them, so it is zero whatever was lost.
    CLOSES_BY_CONSTRUCTION = "closes_by_construction"
    REMOVED_WITH_STOCK = "removed_with_stock"


class Unchecked(NamedTuple):
    """A reason why a balance is unchecked. The text reads on from "because"."""

    code: UncheckedCode
    text: str


# A booked flow that has no mass, with these of the columns of `schemas.FLOW`.
UnmeasuredFlow = TypedDict(
    "UnmeasuredFlow",
    {
        "kind": str,
        "ref": str,
        "method": str,
        "instrument": str | None,
        "from": str | None,
        "to": str | None,
        "product": str | None,
        "start": int,
        "time": int,
        "problem": str,
    },
)


class _Span(NamedTuple):
    """The time that an adjustment covers, or in which a balance sizes a movement."""

    began_us: int
    ended_us: int


def _spans_by(rows: pl.DataFrame, key: str) -> dict[str, list[_Span]]:
    """Return the spans of the rows that have each value of a column, in order of their start."""
    spans: dict[str, list[_Span]] = defaultdict(list)
    for name, *span in rows.sort("start").select(key, "start", "time").rows():
        spans[name].append(_Span(*span))
    return spans


class UncheckedReasons:
    """Answers, for any scope and period, why its balance cannot be checked. None means that it can."""

    def __init__(self, quantities: Quantities, periods: Periods, stocks: dict[str, TankStocks]) -> None:
        self._periods = periods
        self._stocks = stocks
        self._history = quantities.history
        self._dips = quantities.dips.select("instrument", "time", "mass_g", "problem")
        self._calendar: Calendar = quantities.history.calendar
        self._unmeasured: dict[Scope, list[UnmeasuredFlow]] = defaultdict(list)
        self._tanks, self._products = set(quantities.history.ever("tanks")), quantities.tank_products
        self._nodes = {*self._tanks, *quantities.history.ever("units")}
        parts = quantities.parts_with((*UnmeasuredFlow.__annotations__, "mass_g"))
        self._unrouted = parts.filter(
            col("mass_g") != 0,
            pl.any_horizontal(
                is_unrouted(end) & among(other, self._tanks).fill_null(True)
                for end, other in (("from", "to"), ("to", "from"))
            ),
        )
        unmeasured = parts.drop_nulls("problem").drop("mass_g").sort("time", maintain_order=True)
        for flow in cast(list[UnmeasuredFlow], unmeasured.to_dicts()):
            # A flow's ends are bare ids, so each is filed both as a tank and as a unit.
            ends = (
                Scope(kind, end)
                for end in (flow["from"], flow["to"])
                if end
                for kind in (ScopeKind.TANK, ScopeKind.UNIT)
            )
            for scope in (*ends, Scope.product(flow["product"] or ""), SITE):
                self._unmeasured[scope].append(flow)
        estimates = quantities.flows.filter(
            col("booked") & (col("kind") == ADJUSTMENT.name) & col("problem").is_null()
        )
        self._estimates = _spans_by(estimates.drop_nulls("instrument"), "instrument")
        self._sizing_unchecked = _spans_by(quantities.sizing_spans.filter(~col("checked")), "place")

    def of_tank(self, tank: str, period: int) -> Unchecked | None:
        """Return the first reason why the tank's balance proves nothing."""
        unmeasured = map(_without_figure, self.unmeasured_flows_of_tank(tank, period))
        return (
            self._written_off(tank, period)
            or self._undipped(tank, period)
            or next(unmeasured, None)
            or self._not_independent(tank, period)
        )

    def of_closing_stock(self, tank: str, period: int) -> str | None:
        """Return, in words, why the tank's stock cannot be carried from its dip to the period's end."""
        closing = self._stocks[tank].table_spans[period][-1][1]
        unmeasured = self._unmeasured_between(Scope.tank(tank), *sorted((closing.at_us, closing.dipped_us)))
        return _without_figure(unmeasured[0]).text if unmeasured else None

    def _written_off(self, tank: str, period: int) -> Unchecked | None:
        """Return a reason if the tank left the site in the period while it still held product."""
        last = self._stocks[tank].removed.get(period)
        if last and last.dip is not None and (mass_g := self._dips["mass_g"][last.dip]):
            text = f"it was taken out of the site file while its last dip showed {mass_g / 1e6:,.3f} t"
            return Unchecked(UncheckedCode.REMOVED_WITH_STOCK, text)
        return None

    def of_dips(self, tank: str, period: int) -> Unchecked | None:
        """Return why the tank's own dips cannot check it, whatever is known of its flows."""
        return self._undipped(tank, period) or self._not_independent(tank, period)

    def _undipped(self, tank: str, period: int) -> Unchecked | None:
        """Return a reason if the tank lacks a dip to open the period, or a later one to close it."""
        table_spans = self._stocks[tank].table_spans[period]
        if not table_spans:
            return None
        opening = table_spans[0][0]
        if opening.dip is None:
            return Unchecked(
                UncheckedCode.NO_USABLE_DIP, f"it has no usable dip{self._which_table(tank, opening.at_us)}"
            )
        if any(first.before_first_dip for first, _ in table_spans):
            first_us = max(first.dipped_us for first, _ in table_spans)
            if first_us == MIN_TIME_US:
                return Unchecked(UncheckedCode.NO_USABLE_DIP, f"it has no usable dip{UNDER_NEW_TABLE}")
            since_us = max(first.at_us for first, _ in table_spans if first.dipped_us == first_us)
            failed = self._dips.filter(col("time") < first_us, instrument=tank)["problem"].drop_nulls()
            why = f" (the one before has no figure: {failed[-1]})" if len(failed) else ""
            text = (
                f"its first {'usable ' * bool(why)}dip{self._which_table(tank, since_us)} was only at "
                f"{self._calendar.wall_clock(first_us)}{why}"
            )
            return Unchecked(UncheckedCode.BEFORE_FIRST_DIP, text)
        if all(first.dipped_us == last.dipped_us for first, last in table_spans):
            text = f"it was not dipped again after {self._calendar.wall_clock(opening.dipped_us)}"
            return Unchecked(UncheckedCode.NOT_DIPPED_AGAIN, text)
        return None

    def _which_table(self, tank: str, at_us: int) -> str:
        """Return the words that limit a claim about dips to the table in force just after a time, if it had another."""
        tables = table_epochs(self._history, tank)[: bisect_left(self._history.since_us, at_us + 1)]
        return UNDER_NEW_TABLE if len(set(tables) - {None}) > 1 else ""

    def of_unit(self, unit: str, period: int) -> Unchecked | None:
        """Return the first reason why the unit's balance proves nothing."""
        if unmeasured := self.unmeasured_flows(Scope.unit(unit), period):
            return _without_figure(unmeasured[0])
        if _covers(self._sizing_unchecked.get(unit, ()), *self._periods.boundaries_us[period : period + 2]):
            text = "its own balance sizes its movements, so it closes by construction"
            return Unchecked(UncheckedCode.CLOSES_BY_CONSTRUCTION, text)
        return None

    def of_sum(self, scope: Scope, period: int) -> Unchecked | None:
        """Return a reason if a flow into or out of the site or a product has no mass, or no route.

        A flow that stays inside cancels in the sum, whatever its size.
        """
        for flow in self.unmeasured_flows(scope, period):
            if not self._stays_inside(flow, scope):
                return _without_figure(flow)
        if self._unrouted.is_empty():
            return None
        start_us, end_us = self._periods.boundaries_us[period : period + 2]
        unrouted = self._unrouted.filter(
            col("time").is_between(start_us, end_us, closed="right"),
            (col("product") == scope.id) | (scope == SITE),
        )
        if unrouted.is_empty():
            return None
        text = f"no entry in the movement log routes all the flow of meter {unrouted['instrument'][0]}"
        return Unchecked(UncheckedCode.UNROUTED_FLOW, text)

    def _stays_inside(self, flow: UnmeasuredFlow, scope: Scope) -> bool:
        ends = flow["from"], flow["to"]
        if scope == SITE:
            return self._nodes.issuperset(ends)
        held = (name for end in ends if end in self._tanks for _, name in self._products.changes_of(str(end)))
        return self._tanks.issuperset(ends) and set(held) == {scope.id}

    def lacks_stock(self, tank: str, period: int) -> bool:
        """Return whether the tank's opening or closing stock is unknown, which no sum that holds it can make up for."""
        if self._written_off(tank, period) or self._undipped(tank, period):
            return True
        ends = (stock for span in self._stocks[tank].table_spans[period] for stock in span)
        return any(
            self._unmeasured_between(Scope.tank(tank), *sorted((each.at_us, each.dipped_us))) for each in ends
        )

    def _observed_us(self, node: str, period: int) -> tuple[int, int]:
        """Return the times of the dips that open and close a tank's period, or else the period's own ends."""
        if node in self._stocks and (table_spans := self._stocks[node].table_spans[period]):
            return table_spans[0][0].dipped_us, table_spans[-1][1].dipped_us
        return self._periods.boundaries_us[period], self._periods.boundaries_us[period + 1]

    def unmeasured_flows(self, scope: Scope, period: int) -> list[UnmeasuredFlow]:
        """Return the scope's booked flows in the period that have no mass."""
        return self._unmeasured_between(scope, *self._periods.boundaries_us[period : period + 2])

    def unmeasured_flows_of_tank(self, tank: str, period: int) -> list[UnmeasuredFlow]:
        """Return the booked flows into or out of the tank that have no mass.

        The search covers the period, widened to the opening and closing dips. Stock at a boundary is a dip plus the
        flows in between, so a gap there also spoils the balance.
        """
        table_spans = self._stocks[tank].table_spans[period]
        if not table_spans:
            return []
        opening, closing = table_spans[0][0], table_spans[-1][1]
        span_us = min(opening.at_us, opening.dipped_us), max(closing.at_us, closing.dipped_us)
        return self._unmeasured_between(Scope.tank(tank), *span_us)

    def _unmeasured_between(self, scope: Scope, start_us: int, end_us: int) -> list[UnmeasuredFlow]:
        """Return the scope's flows without a mass that overlap a span, unless adjustments cover the overlap."""
        found = []
        for flow in self._unmeasured.get(scope, ()):
            span_us = max(flow["start"], start_us), min(flow["time"], end_us)
            # An adjustment that names a failed meter stands in for it.
            estimates = self._estimates.get(flow["instrument"] or "", [])
            if span_us[0] < span_us[1] and not _covers(estimates, *span_us):
                found.append(flow)
        return found

    def _not_independent(self, tank: str, period: int) -> Unchecked | None:
        """Return a reason if the tank's dips size a movement all through the period, and nothing checks that."""
        if _covers(self._sizing_unchecked.get(tank, ()), *self._observed_us(tank, period)):
            text = "its own dips size its movements, so it closes by construction"
            return Unchecked(UncheckedCode.CLOSES_BY_CONSTRUCTION, text)
        return None


def _without_figure(flow: UnmeasuredFlow) -> Unchecked:
    """Return the reason that a flow without a mass gives."""
    if flow["kind"] == GAP:
        text = f"meter {flow['ref']} {flow['problem']}"
    else:
        text = f"{flow['kind'].replace('_', ' ')} {flow['ref']} has no figure: {flow['problem']}"
    return Unchecked(UncheckedCode.UNMEASURED_FLOW, text)


def _covers(spans: Iterable[_Span], start_us: int, end_us: int) -> bool:
    """Return whether the spans, in order of their start, leave no gap between `start_us` and `end_us`."""
    for span in spans:
        if span.began_us <= start_us:
            start_us = max(start_us, span.ended_us)
    return start_us >= end_us
