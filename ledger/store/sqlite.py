"""The ledger in one SQLite file."""

import sqlite3
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any

from sqlalchemy import URL, Connection, Table, create_engine, event
from sqlalchemy.exc import OperationalError

from ledger.errors import StorageError
from ledger.store.database import (
    APPEND_ONLY,
    WAIT_FOR_LOCK_S,
    DamagedError,
    Database,
    differing_names,
    most_variables,
)

# For each table, when a new row would overwrite an old one or leave a gap.
_MISPLACED = {
    "events": "NEW.position != COALESCE((SELECT MAX(position) FROM events), 0) + 1",
    "commits": "NEW.position <= (SELECT MAX(position) FROM commits)",
    "tree_nodes": "EXISTS (SELECT 1 FROM tree_nodes WHERE level = NEW.level AND number = NEW.number)",
    "files": "EXISTS (SELECT 1 FROM files WHERE sha256 = NEW.sha256 AND part = NEW.part)",
    "ledger_format": "NEW.version <= (SELECT MAX(version) FROM ledger_format)",
}
_TRIGGERS = {
    f"{table}_{action.lower()}": f"CREATE TRIGGER {table}_{action.lower()} BEFORE {action} ON {table} "
    f"WHEN {condition} BEGIN SELECT RAISE(ABORT, '{APPEND_ONLY}'); END"
    for table, misplaced in _MISPLACED.items()
    # INSERT OR REPLACE slips past a delete trigger, so inserts are guarded too.
    for action, condition in (("UPDATE", "1"), ("DELETE", "1"), ("INSERT", misplaced))
}
_ROWS_PER_STATEMENT = 5000
# By the driver's own words, because a missing table and text that is not UTF-8 have no error code of their own.
_SIGNS_OF_DAMAGE = ("malformed", "not a database", "no such", "Could not decode")


class Sqlite(Database):
    """A database in one file, which is made at the first connection."""

    text_bytes = "CASE typeof({0}) WHEN 'text' THEN CAST({0} AS BLOB) END"
    binary_bytes = "CASE typeof({0}) WHEN 'blob' THEN {0} END"
    _begin_snapshot = "BEGIN"

    def __init__(self, path: Path) -> None:
        self.path = path
        url = URL.create("sqlite", database=str(path))
        # A file has no limit on connections, so no reader needs to wait for one.
        engine = create_engine(url, connect_args={"timeout": WAIT_FOR_LOCK_S}, max_overflow=-1)
        super().__init__(str(path), engine)
        event.listen(self._engine, "do_connect", self._create_privately)
        event.listen(self._engine, "connect", _configure)

    def _create_privately(self, *_: Any) -> None:
        """Make the file, if there is none, for its owner alone. It holds hashes of passwords; journals follow it."""
        # SQLite itself reports whatever is wrong with the place.
        with suppress(OSError):
            self.path.touch(mode=0o600, exist_ok=False)

    def _failure(self, error: BaseException) -> StorageError:
        if any(sign in str(error) for sign in _SIGNS_OF_DAMAGE):
            return DamagedError(f"The ledger in {self.name} is damaged: {error}")
        return StorageError(f"The ledger in {self.name} failed: {error}")

    def _begin_writing(self, connection: Connection) -> None:
        """Take the lock. Refuses to write through a write-ahead log with a library that can lose commits there."""
        if not _wal_is_safe(sqlite3.sqlite_version_info) and not _leave_wal(connection):
            raise StorageError(
                f"The ledger in {self.name} has a write-ahead log, with which SQLite {sqlite3.sqlite_version} can "
                "lose commits. Stop the other programs that have it open and try again, or use SQLite 3.51.3 or later."
            )
        connection.exec_driver_sql("BEGIN IMMEDIATE")

    def may_exist(self) -> bool:
        """Return whether the file is there."""
        return self.path.is_file()

    def insert(self, connection: Connection, table: Table, rows: Iterable[Sequence[Any]]) -> None:
        """Insert rows by statements of thousands each, or as many as this build of SQLite takes."""
        # Many rows to a statement, because a trigger makes each one keep a journal of the pages that it touches.
        values, width = list(chain.from_iterable(rows)), len(table.columns)
        marks = f"({', '.join('?' * width)})"
        step = min(_ROWS_PER_STATEMENT, most_variables(connection) // width) * width
        for start in range(0, len(values), step):
            some = tuple(values[start : start + step])
            connection.exec_driver_sql(
                f"INSERT INTO {table.name} VALUES {', '.join([marks] * (len(some) // width))}", some
            )

    def guard(self, connection: Connection) -> None:
        """Add triggers against updates, deletions, and insertions anywhere but at the end."""
        for statement in _TRIGGERS.values():
            connection.exec_driver_sql(statement)

    def wrong_guards(self, connection: Connection) -> list[str]:
        """Return the names of triggers whose SQL is not exactly what `guard` wrote."""
        rows = connection.exec_driver_sql(
            "SELECT tbl_name, name, sql FROM sqlite_master WHERE type = 'trigger'"
        )
        return differing_names(
            _TRIGGERS, {name: sql for table, name, sql in rows if table.lower() in _MISPLACED}
        )

    def first_unindexed(self, connection: Connection, after: int, last: int) -> int | None:
        """Return the first position in the range that is in the table and not in its index of keys, if any."""
        position: int | None = connection.exec_driver_sql(
            "SELECT min(position) FROM events AS e NOT INDEXED WHERE position > ? AND position <= ? AND NOT EXISTS "
            "(SELECT 1 FROM events INDEXED BY ix_events_key WHERE key = e.key AND position = e.position)",
            (after, last),
        ).scalar()
        return position

    def resume_numbering(self, connection: Connection, table: Table) -> None:
        """Do nothing: SQLite numbers from the highest id by itself."""


def _wal_is_safe(version: tuple[int, int, int]) -> bool:
    """Return whether this SQLite may use a write-ahead log.

    Older libraries have a race that can lose commits when a write meets a checkpoint.
    """
    return version >= (3, 51, 3) or (3, 50, 7) <= version < (3, 51) or (3, 44, 6) <= version < (3, 45)


def _configure(connection: sqlite3.Connection, _: Any) -> None:
    """Make a new connection's commits durable, and leave it to us to begin transactions."""
    connection.isolation_level = None
    connection.execute("PRAGMA synchronous = EXTRA")
    # On macOS, a plain fsync leaves the data in the drive's own cache.
    connection.execute("PRAGMA fullfsync = ON")
    connection.execute("PRAGMA cache_size = -65536")
    connection.execute("PRAGMA temp_store = MEMORY")
    if connection.execute("PRAGMA page_count").fetchone()[0] == 0:
        connection.execute("PRAGMA page_size = 16384")
        if _wal_is_safe(sqlite3.sqlite_version_info):
            connection.execute("PRAGMA journal_mode = WAL")


def _leave_wal(connection: Connection) -> bool:
    """Put a file that a newer library made back to a rollback journal, and return whether it now has one."""
    mode = connection.exec_driver_sql("PRAGMA journal_mode").scalar()
    if mode == "wal":
        # SQLite allows it only to the file's sole connection.
        connection.engine.pool.dispose()
        with suppress(OperationalError):
            mode = connection.exec_driver_sql("PRAGMA journal_mode = DELETE").scalar()
    return mode != "wal"
