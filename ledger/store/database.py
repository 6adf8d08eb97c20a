"""Connections and transactions, set up so that an acknowledged write is on the disk.

This holds what SQLite and PostgreSQL have in common. Each has a module for the little that differs.
"""

import sqlite3
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from sqlalchemy import Connection, Engine, Table
from sqlalchemy.exc import DBAPIError
from sqlalchemy.exc import TimeoutError as PoolTimeoutError

from ledger.errors import StorageError
from ledger.remedies import Action, Remedy
from ledger.store.turns import BusyError, Turns

WAIT_FOR_LOCK_S = 600
_MOST_IN_POSTGRES_PROTOCOL = 65_535
APPEND_ONLY = "the ledger is append-only"
RUN_VERIFY = Remedy(Action.RUN, "to find the damage", "verify")


class DamagedError(StorageError):
    """The database answers, but what it holds cannot be read as a ledger."""

    code = "damaged"

    def __init__(self, summary: str, remedies: Iterable[Remedy] = ()) -> None:
        restore = Remedy(Action.RUN, "to make a sound book from a backup, in a new folder", "restore")
        super().__init__(summary, remedies=[*remedies, restore])


class Database(ABC):
    """A place that can hold a ledger. `name` says which, in words fit for a message."""

    # SQL for the bytes of a text column, and of a binary one. NULL where a value is of another type.
    text_bytes: str
    binary_bytes: str
    _begin_snapshot: str

    def __init__(self, name: str, engine: Engine) -> None:
        """Take the engine, and a `name` that is shown to people and so never holds a password."""
        self.name = name
        self._engine = engine
        self.writers = Turns(WAIT_FOR_LOCK_S)

    @contextmanager
    def reading(self) -> Iterator[Connection]:
        """Yield a connection that holds no lock between statements.

        Rows never change, so a position is all the snapshot needed.
        """
        with self.translating(), self._engine.connect() as connection:
            yield connection

    @contextmanager
    def snapshot(self) -> Iterator[Connection]:
        """Yield a connection on which every statement sees the same state.

        Keep it short: it can hold up a writer's commit.
        """
        with self.reading() as connection:
            connection.exec_driver_sql(self._begin_snapshot)
            yield connection

    @contextmanager
    def writing(self) -> Iterator[Connection]:
        """Yield a transaction that holds the write lock, and commit all of it or nothing.

        It is the only writer until it ends, so that positions follow commit order. This process's other
        writers wait in `writers`, and hold no connection meanwhile.
        """
        with self.writers.turn(), self.reading() as connection:
            self._begin_writing(connection)
            yield connection
            try:
                connection.commit()
            except DBAPIError as error:
                if not error.connection_invalidated:
                    raise
                raise StorageError(
                    f"The connection to {self.name} was lost during the commit, so either all of this was "
                    "recorded or none. Repeat the command: it records nothing twice."
                ) from None

    @contextmanager
    def translating(self) -> Iterator[None]:
        """Turn the driver's errors into StorageError.

        Bulk paths use the driver directly, so its errors also come unwrapped.
        """
        try:
            yield
        except PoolTimeoutError:
            raise BusyError(f"Every connection to {self.name} is in use. Try again shortly.") from None
        except DBAPIError as error:
            raise self._failure(error.orig or error) from None
        except self._engine.dialect.loaded_dbapi.Error as error:
            raise self._failure(error) from None

    def close(self) -> None:
        """Close every pooled connection."""
        self._engine.dispose()

    @abstractmethod
    def _failure(self, error: BaseException) -> StorageError:
        """Return the refusal for an error of the driver: DamagedError if it shows that the ledger is damaged."""

    @abstractmethod
    def _begin_writing(self, connection: Connection) -> None:
        """Begin a transaction that holds the write lock, and whose commit is durable."""

    @abstractmethod
    def may_exist(self) -> bool:
        """Return False where merely connecting would create the database."""

    @abstractmethod
    def insert(self, connection: Connection, table: Table, rows: Iterable[Sequence[Any]]) -> None:
        """Insert whole rows of integers, text and bytes, by the fastest way that the database has."""

    @abstractmethod
    def guard(self, connection: Connection) -> None:
        """Add the triggers that keep the ledger's tables append-only."""

    @abstractmethod
    def wrong_guards(self, connection: Connection) -> list[str]:
        """Return the names of triggers on the ledger's tables that are missing, disabled, altered or not ours."""

    @abstractmethod
    def first_unindexed(self, connection: Connection, after: int, last: int) -> int | None:
        """Return the position of the first event in the range that a look-up by its key would miss, if any."""

    @abstractmethod
    def resume_numbering(self, connection: Connection, table: Table) -> None:
        """Make the next automatic id follow those of rows that were copied in."""


def most_variables(connection: Connection) -> int:
    """Return how many values one statement may be given. Some builds of SQLite take only 999."""
    driver = connection.connection.driver_connection
    if isinstance(driver, sqlite3.Connection):
        return driver.getlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER)
    return _MOST_IN_POSTGRES_PROTOCOL


def differing_names(expected: dict[str, Any], found: dict[str, Any]) -> list[str]:
    """Return the keys whose values differ or that only one side has, sorted."""
    return sorted(name for name in expected.keys() | found.keys() if expected.get(name) != found.get(name))
