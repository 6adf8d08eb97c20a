"""Whether a database holds a ledger that this version may use, and the steps from each format to the next."""

from collections.abc import Callable

from sqlalchemy import Column, Connection, MetaData, Table, Text, insert, inspect, select
from sqlmodel import SQLModel, col

from ledger.errors import RefusedError
from ledger.store.database import DamagedError, Database
from ledger.store.schema import TABLES, LedgerFormat

# Step n takes format n to n + 1, on either database. A step may add tables, columns, indexes and triggers; it
# never rewrites an event. The models in `schema` always describe the latest format.
MIGRATIONS: list[Callable[[Connection], None]] = []

# Exists only in a database that the ledger has left.
MOVED = Table("ledger_moved", MetaData(), Column("place", Text, nullable=False))


class MovedError(RefusedError):
    """The ledger has left this database for another."""

    code = "moved"


def latest_format() -> int:
    """Return the number of the format that this release writes."""
    return 1 + len(MIGRATIONS)


def format_of(database: Database, connection: Connection) -> int | None:
    """Return the ledger's format, or None where there is no ledger.

    Raises if it is of a later format, or has moved elsewhere.
    """
    present = inspect(connection).get_table_names()
    if MOVED.name in present:
        raise MovedError(
            f"The ledger has moved from {database.name} to {connection.scalar(select(MOVED))}. "
            "Set or unset GAUGEBOOK_DATABASE_URL to match."
        )
    if "ledger_format" not in present:
        if {"events", "tree_nodes"} <= set(present):
            raise DamagedError(f"The ledger in {database.name} is damaged: its table ledger_format is gone.")
        return None
    versions = list(connection.scalars(select(col(LedgerFormat.version)).order_by(col(LedgerFormat.version))))
    if not versions or versions != list(range(1, len(versions) + 1)):
        raise DamagedError(
            f"The ledger in {database.name} is damaged: ledger_format holds {versions}, and should count up from 1."
        )
    if len(versions) > latest_format():
        raise RefusedError(
            f"The ledger in {database.name} has format {len(versions)}, and this Gaugebook reads up to "
            f"format {latest_format()}. Install a newer Gaugebook."
        )
    return len(versions)


def create_tables(database: Database, connection: Connection, guarded: bool = True) -> None:
    """Make an empty ledger of the latest format. Without `guarded`, the caller adds the append-only triggers."""
    if format_of(database, connection):
        raise RefusedError(f"There is a ledger in {database.name}: it already holds a book.")
    if taken := sorted(TABLES.keys() & inspect(connection).get_table_names()):
        raise RefusedError(
            f"A ledger needs a database to itself, and {database.name} has a table {taken[0]}."
        )
    SQLModel.metadata.create_all(connection, list(TABLES.values()))
    if guarded:
        database.guard(connection)
    for version in range(1, latest_format() + 1):
        connection.execute(insert(LedgerFormat).values(version=version))


def migrate(database: Database) -> None:
    """Bring the ledger to the latest format, by every outstanding step or none.

    The format is read under the lock, since another host may get there first.
    """
    with database.writing() as connection:
        for version in range(format_of(database, connection) or latest_format(), latest_format()):
            MIGRATIONS[version - 1](connection)
            connection.execute(insert(LedgerFormat).values(version=version + 1))


def mark_moved(connection: Connection, place: str) -> None:
    """Record that the ledger has left this database for `place`.

    From this commit on, every reader and writer is turned away, a waiting one included.
    """
    MOVED.create(connection)
    connection.execute(insert(MOVED).values(place=place))
