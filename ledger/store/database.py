"""Connections and transactions, set up so that an acknowledged write is on the disk."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from sqlalchemy import URL, Connection, create_engine, event
from sqlalchemy.exc import DBAPIError

from ledger.errors import StorageError

_WAIT_FOR_LOCK_S = 600


def _wal_is_safe(version: tuple[int, int, int]) -> bool:
    """Older libraries have a race that can lose commits when a write meets a checkpoint."""
    return version >= (3, 51, 3) or (3, 50, 7) <= version < (3, 51) or (3, 44, 6) <= version < (3, 45)


class Database:
    def __init__(self, path: Path) -> None:
        self.name = str(path)
        self._engine = create_engine(
            URL.create("sqlite", database=str(path)), connect_args={"timeout": _WAIT_FOR_LOCK_S}
        )
        event.listen(self._engine, "connect", _configure_sqlite)

    @contextmanager
    def reading(self) -> Iterator[Connection]:
        """Holds no lock between statements. Rows never change, so a position is all the snapshot needed."""
        try:
            with self._engine.connect() as connection:
                yield connection
        except DBAPIError as error:
            raise StorageError(f"The ledger in {self.name} failed: {error.orig}") from error

    @contextmanager
    def writing(self) -> Iterator[Connection]:
        """The only writer until it ends, so that positions follow commit order. All or nothing."""
        with self.reading() as connection:
            connection.exec_driver_sql("BEGIN IMMEDIATE")
            yield connection
            connection.commit()

    def close(self) -> None:
        self._engine.dispose()


def _configure_sqlite(connection: sqlite3.Connection, _: Any) -> None:
    connection.isolation_level = None
    connection.execute("PRAGMA synchronous = EXTRA")
    connection.execute("PRAGMA cache_size = -65536")
    if connection.execute("PRAGMA page_count").fetchone()[0] == 0:
        connection.execute("PRAGMA page_size = 16384")
        if _wal_is_safe(sqlite3.sqlite_version_info):
            connection.execute("PRAGMA journal_mode = WAL")
