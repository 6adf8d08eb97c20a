"""Fetch the rows of one read-only query, from any database that SQLAlchemy reaches."""

import math
import re
from collections.abc import Sequence
from datetime import datetime
from decimal import Decimal
from pathlib import Path
from time import monotonic
from typing import Any

from sqlalchemy import Connection, Engine, NullPool, create_engine, make_url, text
from sqlalchemy.exc import ArgumentError, SQLAlchemyError, StatementError

from ingest.feeds.replies import FeedError, Reply, Table, Window
from ingest.feeds.secrets import address_of, from_environment
from ingest.feeds.settings import SqlFeed
from ingest.files.grid import MAX_ROWS
from ingest.layouts.model import Layout
from ingest.layouts.saved import layout_named, saved_layouts
from ledger.book import Snapshot
from ledger.events.times import to_datetime
from ledger.events.zones import Zone

_Result = tuple[list[str], list[Any]]
_WITH_T = re.compile(r"\d{4}-\d\d-\d\dT\d\d")
_TIME_FUNCTION = re.compile(r"\b(date|datetime|julianday|unixepoch)\s*\(", re.IGNORECASE)


def fetch_sql(name: str, feed: SqlFeed, window: Window, snapshot: Snapshot, folder: Path) -> Reply:
    """Return the query's rows as one table. Raises FeedError unless all of them came."""
    layout = feed.layout or Layout()
    if isinstance(layout, str):
        layout = layout_named(layout, saved_layouts(snapshot.log, snapshot.position))
    stated = feed.timezone or layout.timezone
    layout = layout.model_copy(update={"timezone": stated, "decimal_mark": layout.decimal_mark or "."})
    zone = Zone(stated) if stated else snapshot.site_history.calendar.zone
    ends = [to_datetime(us).astimezone(zone).replace(tzinfo=None) for us in window]
    try:
        # Nothing is ever committed.
        with _engine(feed, folder).connect() as connection:
            _restrict(connection, feed.timeout_s, zone.key)
            fetch = _rows_by_text if connection.dialect.name == "sqlite" else _rows
            headings, rows = fetch(connection, feed.query, ends)
    except SQLAlchemyError as error:
        raise FeedError(str(error.orig if isinstance(error, StatementError) else error)) from None
    lines = [[_cell(value, str(layout.decimal_mark)) for value in row] for row in rows]
    return Reply([Table(f"{name}.csv", headings, lines, layout)])


def _engine(feed: SqlFeed, folder: Path) -> Engine:
    try:
        url = make_url(address_of(feed))
    except (ArgumentError, ValueError):
        raise FeedError("expected a URL such as postgresql://USER@HOST/DATABASE") from None
    options: dict[str, Any] = {}
    if feed.password_env:
        url = url.set(password=from_environment(feed.password_env))
    if url.drivername == "postgresql":
        url = url.set(drivername="postgresql+psycopg")
    if url.get_backend_name() == "sqlite":
        options["timeout"] = feed.timeout_s
        if "uri" not in url.query:
            # Opened in the usual way, a mistyped file would be made.
            if not (path := (folder / (url.database or "")).absolute()).is_file():
                raise FeedError(f"there is no database file {path}")
            url = url.set(database=path.as_uri(), query={"mode": "ro", "uri": "true"})
    elif url.drivername.startswith(("postgresql+psycopg", "mysql", "mariadb")):
        options["connect_timeout"] = math.ceil(feed.timeout_s)
    try:
        return create_engine(url, poolclass=NullPool, connect_args=options)
    except ImportError as error:
        raise FeedError(f"the driver for {url.drivername} is not installed ({error})") from None


def _restrict(connection: Connection, timeout_s: float, zone: str) -> None:
    """Forbid writing and limit the query's time, as far as the database can."""
    dialect, driver = connection.dialect, connection.connection.driver_connection
    if dialect.name in ("postgresql", "mysql", "mariadb", "oracle"):
        connection.exec_driver_sql("SET TRANSACTION READ ONLY")
    if dialect.name == "postgresql":
        # A column with a zone is compared with a wall clock in the session's zone.
        settings = "SELECT set_config('TimeZone', :zone, true), set_config('statement_timeout', :ms, true)"
        connection.execute(text(settings), {"zone": zone, "ms": str(round(timeout_s * 1000))})
    elif dialect.name == "sqlite" and driver:
        connection.exec_driver_sql("PRAGMA query_only = ON")
        deadline_s = monotonic() + timeout_s
        driver.set_progress_handler(lambda: monotonic() > deadline_s, 100_000)
    elif dialect.driver == "pyodbc" and driver:
        driver.timeout = math.ceil(timeout_s)


def _rows_by_text(connection: Connection, query: str, ends: Sequence[datetime]) -> _Result:
    """Do as `_rows` does on SQLite, which compares times as text: the ends must be spelt as the rows' times are."""

    def has_t(rows: list[Any]) -> bool:
        return any(isinstance(cell, str) and _WITH_T.match(cell) for row in rows[:100] for cell in row)

    spaced = _rows(connection, query, [end.isoformat(" ") for end in ends])
    if _TIME_FUNCTION.search(query) or (spaced[1] and not has_t(spaced[1])):
        return spaced
    with_t = _rows(connection, query, [end.isoformat() for end in ends])
    return with_t if spaced[1] or has_t(with_t[1]) else spaced


def _rows(connection: Connection, query: str, ends: Sequence[object]) -> _Result:
    """Return the query's headings and rows, with the window's two ends as :from and :to."""
    result = connection.execute(text(query), {"from": ends[0], "to": ends[1]})
    headings, rows = list(result.keys()), list(result.fetchmany(MAX_ROWS))
    if len(rows) >= MAX_ROWS:
        raise FeedError(f"the query gave {MAX_ROWS:,} rows or more; pull fewer days at a time")
    return headings, rows


def _cell(value: object, decimal_mark: str) -> str:
    """Return a database's value as a file would have it."""
    if isinstance(value, float | Decimal):
        # A ticket's number may be stored as a real.
        return format(Decimal(str(value)).normalize(), "f").replace(".", decimal_mark)
    if isinstance(value, datetime):
        return value.isoformat(" ")
    if isinstance(value, bytes | memoryview):
        return value.hex()
    return "" if value is None else " ".join(str(value).splitlines())
