"""Read-only SQL over the books. Each query gets its own DuckDB, with copies of the views that it names.

DuckDB has no privileges of its own, so this is for whoever may run programs on the machine anyway: it is not
offered over HTTP.
"""

import re
from collections.abc import Callable
from datetime import date

import duckdb
import polars as pl

from ledger.book import Snapshot
from ledger.errors import RefusedError
from ledger.events.measurements import KINDS, METER_TICKET, METER_TOTAL, TANK_DIP, WEIGHING
from ledger.events.times import days_between, from_iso
from ledger.projections.listings import list_movements, list_quantities
from ledger.store.records import ArrowStream, in_memory_duckdb
from reconcile.accounts import list_balances
from reconcile.balances import Balances, balance
from reconcile.findings import findings
from reconcile.periods import Periods

col = pl.col

VIEWS = ("events", "quantities", "movements", "balances", "findings")
_FINDING = dict.fromkeys(
    ("id", "kind", "severity", "scope", "status", "text", "raised_on", "first_day"), pl.String()
)


class _Views:
    def __init__(self, snapshot: Snapshot, first: date | None, last: date | None) -> None:
        self._snapshot = snapshot
        self._span = first, last
        self._days: list[date] = []
        self._balances: Balances | None = None

    def _daily(self) -> Balances:
        if self._balances is None:
            calendar, (first, last) = self._snapshot.site.calendar, self._span
            records = self._snapshot.records
            span_us = (
                records.span_us(WEIGHING, METER_TICKET, METER_TOTAL, TANK_DIP)
                or records.span_us(*KINDS.values())
                or (1, 1)
            )
            first, last = first or calendar.day_of(span_us[0]), last or calendar.day_of(span_us[1])
            self._balances, self._days = (
                balance(self._snapshot, Periods.daily(calendar, first, last)),
                days_between(first, last),
            )
        return self._balances

    def _with_day(self, rows: pl.DataFrame) -> pl.DataFrame:
        period = (
            pl.Series(self._daily().periods.boundaries_us)
            .search_sorted(rows["time"].cast(pl.Int64))
            .cast(pl.Int64)
            - 1
        )
        return rows.select(pl.Series("day", self._days).gather(period.clip(0, len(self._days) - 1)), pl.all())

    def events(self) -> pl.DataFrame:
        about = pl.Struct(
            dict.fromkeys(("recorded_at", "author", "reason"), pl.String) | {"replaces": pl.Int64}
        )
        rows = pl.concat(self._snapshot.log.pages(0, self._snapshot.position))
        rows = rows.with_columns(about=col("body").str.json_decode(about)).unnest("about")
        return rows.with_columns(from_iso(col("recorded_at")).cast(pl.Datetime("us", "UTC")))

    def quantities(self) -> pl.DataFrame:
        return self._with_day(list_quantities(self._daily().quantities))

    def movements(self) -> pl.DataFrame:
        return self._with_day(list_movements(self._daily().quantities))

    def balances(self) -> pl.DataFrame:
        rows = list_balances(self._daily().rows)
        return rows.select(pl.Series("day", self._days).gather(rows["period"]), pl.exclude("period"))

    def findings(self) -> pl.DataFrame:
        schema = (
            _FINDING
            | {"suspects": pl.List(pl.String)}
            | dict.fromkeys(("loss_kg", "u_kg", "value"), pl.Float64())
        )
        listed = [
            {name: str(row[name]) if name in _FINDING else row[name] for name in schema}
            for row in findings(self._snapshot)
        ]
        return pl.DataFrame(listed, schema=schema).with_columns(
            col("raised_on", "first_day").str.to_date(strict=False)
        )


def query(snapshot: Snapshot, sql: str, first: date | None = None, last: date | None = None) -> pl.DataFrame:
    """`first` and `last` bound the days of quantities, movements and balances."""
    views = _Views(snapshot, first, last)
    with in_memory_duckdb() as connection:
        try:
            statements = connection.extract_statements(sql)
            if [statement.type for statement in statements] != [duckdb.StatementType.SELECT]:
                raise RefusedError("Give exactly one SELECT: the books cannot be changed through SQL.")
            for name in (name for name in VIEWS if re.search(rf"\b{name}\b", sql, re.IGNORECASE)):
                view: Callable[[], pl.DataFrame] = getattr(views, name)
                connection.register("given", ArrowStream(view()))
                connection.execute(f"CREATE TABLE {name} AS FROM given")
                connection.unregister("given")
            for setting in (
                "TimeZone = 'UTC'",
                "enable_external_access = false",
                "lock_configuration = true",
            ):
                connection.execute(f"SET {setting}")
            return pl.DataFrame(connection.sql(sql))
        except (duckdb.Error, pl.exceptions.PolarsError) as error:
            raise RefusedError(f"{error}\nThe views are {', '.join(VIEWS)}.") from error
