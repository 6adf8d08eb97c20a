"""Read-only SQL over the books. Each query gets its own DuckDB, with copies of the views that it names.

DuckDB has no privileges of its own, so this is for whoever may run programs on the machine anyway: it is not
offered over HTTP.
"""

import re
from collections.abc import Callable, Collection, Iterator
from datetime import date
from itertools import chain
from tempfile import TemporaryDirectory

import duckdb
import polars as pl
from duckdb.sqltypes import BIGINT, VARCHAR, DuckDBPyType

from ledger.book import Snapshot
from ledger.errors import RefusedError
from ledger.events.measurements import READINGS
from ledger.events.times import from_iso
from ledger.projections.chunks import day_chunks, days_near_readings
from ledger.store.records import ArrowStream, in_memory_duckdb
from ledger.store.spool import Spool
from reconcile.balance.accounts import list_balances
from reconcile.balance.balances import Balances, balance
from reconcile.balance.periods import Periods
from reconcile.reports.blends import blends_between
from reconcile.reports.listings import list_movements, list_quantities
from reconcile.reports.yields import unit_yields
from reconcile.runs.findings import findings

col = pl.col

VIEWS = ("events", "quantities", "movements", "balances", "yields", "blends", "findings")
_DAILY_VIEWS: dict[str, Callable[[Balances], pl.DataFrame]] = {
    "quantities": lambda daily: list_quantities(daily.quantities),
    "movements": lambda daily: list_movements(daily.quantities),
    "balances": lambda daily: list_balances(daily.rows),
    "yields": unit_yields,
}
# Beyond this, DuckDB keeps the views in a temporary folder.
_MOST_MEMORY = "500MB"
# DuckDB's types that a frame, JSON or CSV cannot hold, and those in which it adds up integers.
_AS_TEXT = ("interval", "blob", "bit", "bignum", "variant", "union", "geometry", "time with time zone")
_WIDE_INTEGERS = ("hugeint", "uhugeint")
_FINDING_TEXT_COLUMNS = dict.fromkeys(
    ("id", "kind", "severity", "scope", "status", "text", "raised_on", "first_day"), pl.String()
)


def _with_day(daily: Balances, rows: pl.DataFrame) -> pl.DataFrame:
    """Return the rows with the accounting `day` first, in place of any `period`."""
    calendar, ends_us = daily.quantities.history.calendar, daily.periods.boundaries_us[1:]
    period = (
        rows["period"] if "period" in rows else pl.Series(ends_us).search_sorted(rows["time"].cast(pl.Int64))
    )
    days = pl.Series("day", list(map(calendar.day_of, ends_us)))
    return rows.select(days.gather(period.clip(0, len(days) - 1)), pl.exclude("period"))


def _event_pages(snapshot: Snapshot) -> Iterator[pl.DataFrame]:
    about = pl.Struct(dict.fromkeys(("recorded_at", "author", "reason"), pl.String) | {"replaces": pl.Int64})
    for page in snapshot.log.pages(0, snapshot.position):
        rows = page.with_columns(about=col("body").str.json_decode(about)).unnest("about")
        yield rows.with_columns(from_iso(col("recorded_at")).cast(pl.Datetime("us", "UTC")))


def _findings_view(snapshot: Snapshot) -> pl.DataFrame:
    figures = dict.fromkeys(("loss_kg", "u_kg", "value"), pl.Float64())
    schema = _FINDING_TEXT_COLUMNS | {"suspects": pl.List(pl.String)} | figures
    listed = [
        {
            name: str(getattr(row, name)) if name in _FINDING_TEXT_COLUMNS else getattr(row, name)
            for name in schema
        }
        for row in findings(snapshot)
    ]
    return pl.DataFrame(listed, schema=schema).with_columns(
        col("raised_on", "first_day").str.to_date(strict=False)
    )


def _days(snapshot: Snapshot, first: date | None, last: date | None) -> tuple[date, date]:
    """Return the days given; for one that is not, the first or last that has readings."""
    calendar, span_us = snapshot.site_history.calendar, snapshot.records.span_us(*READINGS) or (1, 1)
    return days_near_readings(
        snapshot, first or calendar.day_of(span_us[0]), last or calendar.day_of(span_us[1])
    )


def _view_parts(
    snapshot: Snapshot, names: Collection[str], first: date | None, last: date | None
) -> Iterator[tuple[str, pl.DataFrame]]:
    """Yield each named view's name with its rows, a part at a time, so that few are in memory at once."""
    if "events" in names:
        yield from (("events", rows) for rows in _event_pages(snapshot))
    if "findings" in names:
        yield "findings", _findings_view(snapshot)
    if "blends" in names:
        yield "blends", blends_between(snapshot, *_days(snapshot, first, last))
    if by_day := [name for name in _DAILY_VIEWS if name in names]:
        calendar = snapshot.site_history.calendar
        for start, end in day_chunks(snapshot, *_days(snapshot, first, last)):
            daily = balance(snapshot, Periods.daily(calendar, start, end))
            yield from ((name, _with_day(daily, _DAILY_VIEWS[name](daily))) for name in by_day)


def _is_one_query(connection: duckdb.DuckDBPyConnection, sql: str) -> bool:
    """Return whether the text is one statement that only reads."""
    types = [statement.type for statement in connection.extract_statements(sql)]
    if [each.name for each in types] != ["MULTI"]:
        return types == [duckdb.StatementType.SELECT]
    # That is the type of any statement with a PIVOT in it. Only a query can also stand after FROM.
    bare = re.sub(r";[;\s]*(--.*\s*)*\Z", "", sql)
    try:
        return len(connection.extract_statements(f"FROM (\n{bare}\n)")) == 1
    except duckdb.ParserException:
        return False


def _portable(given: DuckDBPyType) -> DuckDBPyType:
    """Return the type nearest to the given one that every form of output can hold."""
    if given.id in ("list", "array", "struct", "map"):
        parts = {name: _portable(part) for name, part in given.children if isinstance(part, DuckDBPyType)}
        if given.id == "struct":
            return duckdb.struct_type(parts)
        return (
            duckdb.map_type(VARCHAR, parts["value"])
            if given.id == "map"
            else duckdb.list_type(parts["child"])
        )
    return VARCHAR if given.id in _AS_TEXT else BIGINT if given.id in _WIDE_INTEGERS else given


def _spooled(result: duckdb.DuckDBPyRelation) -> Spool:
    """Return a query's rows. Intervals, blobs and the like become text, and sums of integers stay integers."""
    columns, wide = [], []
    for number, (name, given) in enumerate(zip(result.columns, result.types, strict=True)):
        column = duckdb.SQLExpression(f"#{number + 1}")
        if given.id in _WIDE_INTEGERS:
            wide.append(number)
        elif _portable(given) != given:
            column = column.cast(_portable(given))
        columns.append(column.alias(name))
    stream = pl.scan_arrow_c_stream(result.select(*columns))
    empty = pl.DataFrame(schema=stream.collect_schema())
    exact = Spool(chain([empty], stream.collect_batches()))
    narrow = [
        pl.nth(number).cast(pl.Int64)
        for number in wide
        if all(_fits_64_bits(rows.to_series(number)) for rows in exact.frames())
    ]
    return Spool(rows.with_columns(narrow) for rows in chain([empty], exact.frames())) if narrow else exact


def _fits_64_bits(integers: pl.Series) -> bool:
    return integers.cast(pl.Int64, strict=False).null_count() == integers.null_count()


def query(snapshot: Snapshot, sql: str, first: date | None = None, last: date | None = None) -> pl.DataFrame:
    """Return all the rows of `query_rows` as one frame."""
    return query_rows(snapshot, sql, first, last).frame()


def query_rows(snapshot: Snapshot, sql: str, first: date | None = None, last: date | None = None) -> Spool:
    """Return the result of one SELECT over `VIEWS`. Any other statement, and any access to a file, is refused.

    `first` and `last` bound the days of all views but events and findings.
    """
    names, created = [name for name in VIEWS if re.search(rf"\b{name}\b", sql, re.IGNORECASE)], set()
    with (
        TemporaryDirectory(prefix="gaugebook-sql-") as scratch,
        in_memory_duckdb(temp_directory=scratch, memory_limit=_MOST_MEMORY) as connection,
    ):
        try:
            if not _is_one_query(connection, sql):
                raise RefusedError("Give exactly one SELECT: the books cannot be changed through SQL.")
            for name, rows in _view_parts(snapshot, names, first, last):
                connection.register("given", ArrowStream(rows))
                into = f"INSERT INTO {name}" if name in created else f"CREATE TABLE {name} AS"
                connection.execute(f"{into} FROM given")
                created.add(name)
                connection.unregister("given")
            for setting in (
                "TimeZone = 'UTC'",
                "enable_external_access = false",
                "lock_configuration = true",
            ):
                connection.execute(f"SET {setting}")
            return _spooled(connection.sql(sql))
        except (duckdb.Error, pl.exceptions.PolarsError) as error:
            # Polars prefixes what DuckDB says of a failure among the rows.
            reason = str(error).removeprefix("got external error: ")
            raise RefusedError(f"{reason}\nThe views are {', '.join(VIEWS)}.") from error
