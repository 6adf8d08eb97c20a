"""All that is shown about one period at one ledger position. Each part is worked out when first asked for."""

import threading
from collections.abc import Callable, Iterable
from datetime import date
from typing import Any, TypeVar

import polars as pl

from api.text.statement import qualifications
from ledger.book import Snapshot
from ledger.errors import RefusedError
from ledger.events.times import days_between
from ledger.projections.caveats import caveats
from ledger.projections.chunks import is_long, projections
from ledger.projections.project import Quantities, project
from reconcile.balance.accounts import list_balances
from reconcile.balance.balances import Balances, balances_of
from reconcile.balance.periods import Periods
from reconcile.closing.alarms import period_alarms, traced_losses, with_alarms
from reconcile.closing.statements import Statement, statement
from reconcile.reports.blends import blends_between
from reconcile.reports.loss_statement import loss_statement
from reconcile.reports.paper_losses import PaperLosses, paper_losses
from reconcile.reports.reconciled_flows import booked_routes
from reconcile.reports.trends import loss_trend
from reconcile.reports.yields import yields_between
from reconcile.runs.findings import Finding, findings, findings_within
from reconcile.runs.period_flows import PeriodFlows, period_flows

T = TypeVar("T")
LONGEST_DAYS = 3 * 366


class PeriodView:
    """A period's figures at one position, each computed once and kept.

    The view never goes stale, since a position's answers never change, and threads may share it.
    """

    def __init__(self, snapshot: Snapshot, first: date, last: date) -> None:
        self.snapshot, self.first, self.last = snapshot, first, last
        self.periods = Periods.spanning(snapshot.site_history.calendar, first, last)
        if (last - first).days >= LONGEST_DAYS:
            raise RefusedError("Pages and reports cover up to three years at a time.")
        self._results: dict[Any, Any] = {}
        self._lock = threading.RLock()

    def once(self, key: Any, work: Callable[[], T]) -> T:
        """Return the result of `work`, which is called only the first time that `key` is asked for."""
        with self._lock:
            if key not in self._results:
                self._results[key] = work()
            result: T = self._results[key]
            return result

    @property
    def quantities(self) -> Quantities:
        """Every measurement of the period, converted."""
        span_us = self.periods.start_us, self.periods.end_us
        return self.once("quantities", lambda: self._kept(*span_us) or project(self.snapshot, *span_us))

    def _kept(self, start_us: int, end_us: int) -> Quantities | None:
        """Return a span's quantities if they are at hand. A plain view has none."""
        return None

    @property
    def is_long(self) -> bool:
        """Whether the period has so many tickets that its balances are worked out from their totals."""
        return self.once("long", lambda: is_long(self.snapshot, *self.periods.boundaries_us))

    @property
    def _totals(self) -> Quantities:
        """Enough for the balances. A short period's tickets serve as they are, so they are converted only once."""
        if not self.is_long:
            return self.quantities
        start_us, end_us = self.periods.boundaries_us
        return self.once("pooled", lambda: project(self.snapshot, start_us, end_us, self._days.boundaries_us))

    @property
    def _days(self) -> Periods:
        return Periods.daily(self.snapshot.site_history.calendar, self.first, self.last)

    @property
    def whole(self) -> Balances:
        """The balances of the period as a whole."""
        return self.once("whole", lambda: balances_of(self._totals, self.periods))

    @property
    def itemised(self) -> Balances:
        """The same balances as `whole`, in which every ticket can be traced."""
        return (
            self.once("itemised", lambda: balances_of(self.quantities, self.periods))
            if self.is_long
            else self.whole
        )

    @property
    def rows(self) -> list[dict[str, Any]]:
        """The balances of `whole` as users see them, the site's first."""
        return self.once("rows", lambda: list_balances(self.whole.rows).drop("period").to_dicts())

    @property
    def remarks(self) -> list[str]:
        """Sentences on what is missing or weak in the data."""
        calendar = self.snapshot.site_history.calendar
        return self.once(
            "remarks", lambda: [*qualifications(self.rows, self.periods, calendar), *caveats(self._totals)]
        )

    @property
    def findings(self) -> list[Finding]:
        """The findings that touch the period and are not cleared, alarms first."""
        return self.once("findings", lambda: findings_within(findings(self.snapshot), self.first, self.last))

    @property
    def alarms(self) -> list[dict[str, Any]]:
        """The alarms that touch the period, as a statement carries them."""
        return self.once(
            "alarms", lambda: period_alarms(self.snapshot, self.first, self.last, self.whole.quantities)
        )

    @property
    def marked_rows(self) -> list[dict[str, Any]]:
        """The `rows`, each with the ids of its alarms."""
        return self.once("marked rows", lambda: with_alarms(self.rows, self.alarms))

    @property
    def daily(self) -> Balances:
        """The balances of each day."""
        return self.once("daily", lambda: balances_of(self._totals, self._days))

    @property
    def statement(self) -> Statement:
        """The period's statement. Raises `RefusedError` if the days overlap a different, closed period."""
        return self.once(
            "statement", lambda: statement(self.snapshot, self.first, self.last, lambda: self.whole)
        )

    @property
    def as_signed(self) -> "PeriodView":
        """The view at its statement's position: this one, unless the period was closed earlier."""
        position = self.statement.position
        if position == self.snapshot.position:
            return self
        return self.once(
            "as signed", lambda: PeriodView(self.snapshot.earlier(position), self.first, self.last)
        )

    @property
    def flows(self) -> PeriodFlows:
        """The streams as measured and as reconciled, with the findings that bear on them."""
        return self.once("flows", lambda: period_flows(self.snapshot, self.whole))

    @property
    def paper_losses(self) -> PaperLosses:
        """The imbalance as invoiced, and its parts."""
        return self.once(
            "paper losses", lambda: paper_losses(self.whole, self._tickets(), traced_losses(self.alarms))
        )

    @property
    def coverage(self) -> float:
        """The coverage factor k at the period's end."""
        return self.snapshot.site_history.at(self.periods.end_us).settings.coverage

    @property
    def yields(self) -> pl.DataFrame:
        """Each unit's feeds and products, with those of the month to date."""
        return self.once(
            "yields", lambda: yields_between(self.snapshot, self.first, self.last, self.whole, self._kept)
        )

    @property
    def blends(self) -> pl.DataFrame:
        """The components of each blend that ended in the period."""
        return self.once("blends", lambda: blends_between(self.snapshot, self.first, self.last, self._kept))

    @property
    def loss_statement(self) -> pl.DataFrame:
        """The site's loss in per cent of intake, identified and not."""
        return self.once("loss statement", lambda: loss_statement(self.whole))

    def _tickets(self) -> Iterable[Quantities]:
        return projections(self.snapshot, *self.periods.boundaries_us) if self.is_long else [self.quantities]

    def chart(self, name: str, scope: str = "site") -> str:
        """Return the SVG of the chart "waterfall", "flows" or "losses". Only the last depends on `scope`."""
        return self.once((name, scope), lambda: self._draw(name, scope))

    def _draw(self, name: str, scope: str) -> str:
        from api.reports import charts, flow_diagram  # the plotting library takes half a second to load

        if name == "waterfall":
            return charts.waterfall(self.rows[0], self.paper_losses.of("site"))
        if name == "flows":
            nodes = self.whole.rows.drop_nulls("node")
            return flow_diagram.flow_diagram(
                booked_routes(self.whole), dict(nodes.select("node", "verdict").rows())
            )
        trend, days = loss_trend(self.daily, scope), days_between(self.first, self.last)
        return charts.losses([days[period] for period in trend["period"]], trend.to_dict(as_series=False))
