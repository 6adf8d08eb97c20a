"""The readings of a projected span, as the checks of data quality and of sample age look at them."""

import polars as pl

from ledger.projections.project import Quantities
from ledger.projections.readings.totalizers import GAP
from reconcile.balance.scopes import SITE, Scope
from reconcile.detection.findings.types import CheckResult

col = pl.col

# A check's result, after the time of the reading that gave it. The time decides which day reports it.
TimedResult = tuple[int, CheckResult]


class PeriodReadings:
    """What was measured within the span itself.

    `flows` has the flows that ended in it, and `rows` the dips and ship gauges too. `parts` has what is booked in it.
    """

    def __init__(self, quantities: Quantities) -> None:
        self.quantities = quantities
        in_period = col("time").is_between(quantities.start_us, quantities.end_us, closed="right")
        # A movement that has no end yet counts on no one day, so the checks look at its parts.
        self.flows = quantities.flows.filter(in_period, col("kind") != GAP, col("is_open").ne_missing(True))
        self.parts = quantities.parts.filter(in_period, col("kind") != GAP)
        dips = quantities.dips.filter(in_period & ~col("restated"))
        gauges = quantities.ship_gauges.filter(in_period & col("problem").is_null())
        self.rows = pl.concat([self.flows, dips, gauges], how="diagonal")
        history = quantities.history
        nodes = (*map(Scope.tank, history.ever("tanks")), *map(Scope.unit, history.ever("units")))
        self._nodes = {scope.id: scope for scope in nodes}

    def with_day(self, rows: pl.DataFrame, time: str) -> pl.DataFrame:
        """Return the rows with `day`, a number for the accounting day of each one's time."""
        calendar = self.quantities.history.calendar
        ends_us = [self.quantities.start_us]
        while ends_us[-1] < self.quantities.end_us:
            ends_us.append(calendar.end_us(calendar.day_of(ends_us[-1] + 1)))
        return rows.with_columns(day=pl.Series(ends_us).search_sorted(rows[time]))

    def first_each_day(self, rows: pl.DataFrame, *keys: str) -> pl.DataFrame:
        """Return the first row for each key and accounting day, so that many days say what single days would."""
        return self.with_day(rows.sort("time", *keys), "time").unique(
            ["day", *keys], keep="first", maintain_order=True
        )

    def result(
        self,
        kind: str,
        subject: str,
        suspect: str | None,
        text: str,
        refs: tuple[str, ...] = (),
        places: tuple[str | None, ...] = (),
    ) -> CheckResult:
        """Return a result that names `suspect` as the instrument or tank to look at.

        Its scope is the first tank or unit among `places`, which default to the suspect; failing that, the site.
        """
        scope = next((self._nodes[place] for place in places or (suspect,) if place in self._nodes), SITE)
        return CheckResult(kind, subject, scope, (suspect,) if suspect else (), text, refs=refs)
