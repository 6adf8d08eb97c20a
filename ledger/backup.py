"""Backup, restore, and moving a ledger between databases: one row-for-row copy, verified before it is committed."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import closing, nullcontext
from itertools import count
from pathlib import Path
from typing import Any

from sqlalchemy import Connection, MetaData, Table, insert, select, tuple_
from sqlmodel import SQLModel

from ledger.book import DATABASE_URL, LEDGER_FILE, database_of, make_folder
from ledger.errors import NotFoundError, RefusedError, StorageError
from ledger.integrity.results import Verification
from ledger.integrity.signed_notes import Checkpoint
from ledger.integrity.verification import verify_ledger
from ledger.store import formats
from ledger.store.atomic_files import new_file
from ledger.store.database import Database
from ledger.store.log import LOWEST_STORED_LEVEL, Log, Store
from ledger.store.postgres import Postgres
from ledger.store.schema import TABLES
from ledger.store.sqlite import Sqlite

_PAGE = 10_000
_FILE_PARTS_A_PAGE = 4


class BadCopyError(Exception):
    """The copy did not verify, and was not kept."""

    def __init__(self, verification: Verification) -> None:
        super().__init__("the copy did not verify")
        self.verification = verification


def backup(source: Database, path: Path) -> Verification:
    """Copy the ledger as it stood when this began to a new SQLite file, and return the copy's verification.

    Writers carry on meanwhile. Raises BadCopyError if the copy does not verify.
    """
    try:
        if path.exists():
            raise RefusedError(f"{path} exists, and a backup never replaces a file.")
        with new_file(path) as draft, closing(Sqlite(draft)) as target:
            return _copy_in_use(source, target)
    except OSError as error:
        raise StorageError(f"Cannot write {path}: {error.strerror}.") from error


def restore(path: Path, folder: Path, checkpoints: Sequence[Checkpoint] = ()) -> Verification:
    """Copy a backup into a book that has no ledger, and return the verification against `checkpoints`.

    The backup is read from a copy, so that a migration leaves it as it was.
    """
    make_folder(folder)
    try:
        with (
            tempfile.TemporaryDirectory(dir=folder, prefix=".unfinished-") as scratch,
            closing(Sqlite(shutil.copyfile(path, Path(scratch, LEDGER_FILE)))) as source,
            closing(database_of(folder)) as target,
        ):
            source.name = str(path)
            _require_ledger(source)
            return _copy_in_use(source, target, checkpoints)
    except OSError as error:
        raise StorageError(f"Cannot restore from {path}: {error.strerror}.") from error


def move(folder: Path, to_postgres: bool) -> tuple[Verification, str]:
    """Move the ledger between the folder's file and the server, and return its verification and its new place.

    The old place turns everybody away from then on.
    """
    if not (url := os.environ.get(DATABASE_URL)):
        raise RefusedError(f"Set {DATABASE_URL} to the PostgreSQL database, whichever way the ledger moves.")
    with closing(Postgres(url)) as server, closing(Sqlite(folder / LEDGER_FILE)) as file:
        source, target = (file, server) if to_postgres else (server, file)
        _require_ledger(source)
        if not to_postgres:
            make_folder(folder)
            _set_aside_if_moved(file)
        # The write lock is held throughout, so that nothing is acknowledged that the copy lacks.
        with source.writing() as connection:
            formats.format_of(source, connection)
            log = Log(lambda: nullcontext(connection))
            verification = _copy(log, log.head(), _other_tables(connection), target)
            formats.mark_moved(connection, target.name)
        return verification, target.name


def _require_ledger(database: Database) -> None:
    if not Store(database).exists():
        raise NotFoundError(f"There is no ledger in {database.name}.")


def _set_aside_if_moved(file: Sqlite) -> None:
    """Rename a file that the ledger once left, so that the ledger can come back to its place."""
    try:
        Store(file).exists()
    except formats.MovedError:
        file.close()
        names = (file.path.with_suffix(f".moved-{n}.sqlite") for n in count(1))
        file.path.rename(next(name for name in names if not name.exists()))


def _copy_in_use(source: Database, target: Database, checkpoints: Sequence[Checkpoint] = ()) -> Verification:
    """Copy a ledger that may be growing, as it stands now, and return the copy's verification."""
    with source.snapshot() as connection:
        head, others = Log(lambda: nullcontext(connection)).head(), _other_tables(connection)
    return _copy(Log(source.reading), head, others, target, checkpoints)


def _other_tables(connection: Connection) -> dict[Table, list[dict[str, Any]]]:
    """Return the small, mutable tables beside the ledger's, parents first, with their rows.

    Each is built from its model where that has been imported, and otherwise from what the database says of it.
    """
    found = MetaData()
    found.reflect(connection, only=lambda name, _: name not in TABLES)
    tables = {}
    for table in (table for table in found.sorted_tables if table.name not in TABLES):
        model = SQLModel.metadata.tables.get(table.name)
        rows = [dict(row) for row in connection.execute(select(table if model is None else model)).mappings()]
        for column in table.columns if model is None else ():
            column.type = column.type.as_generic()
            if column is table.autoincrement_column:
                column.server_default = None  # it names a sequence of the other database
        tables[table if model is None else model] = rows
    return tables


def _copy(
    source: Log,
    head: int,
    others: dict[Table, list[dict[str, Any]]],
    target: Database,
    checkpoints: Sequence[Checkpoint] = (),
) -> Verification:
    """Write the ledger up to `head` and the other tables in one transaction, and return the verification.

    The transaction is committed only if the copy verifies.
    """
    with target.writing() as connection:
        # Unguarded at first, so that a gap in the source is named by its position and not refused by a trigger.
        formats.create_tables(target, connection, guarded=False)
        for table, rows in _ledger_pages(source, head):
            target.insert(connection, table, rows)
        target.guard(connection)
        _write_tables(target, connection, others)
        verification = verify_ledger(target, Log(lambda: nullcontext(connection)), checkpoints)
        if not verification.ok:
            raise BadCopyError(verification)
    return verification


def copy_other_tables(source: Database, target: Database) -> None:
    """Copy the tables beside the ledger's, such as those of users, into a database that lacks them."""
    with source.snapshot() as connection:
        others = _other_tables(connection)
    with target.writing() as connection:
        _write_tables(target, connection, others)


def _write_tables(
    target: Database, connection: Connection, tables: dict[Table, list[dict[str, Any]]]
) -> None:
    for table, mappings in tables.items():
        table.create(connection)
        if mappings:
            connection.execute(insert(table), mappings)
            target.resume_numbering(connection, table)


def _ledger_pages(source: Log, head: int) -> Iterator[tuple[Table, list[Any]]]:
    """Yield the rows that there were at `head`, in pages with their table.

    They never change, so each page can be a short read of its own.
    """
    nodes = TABLES["tree_nodes"]
    parts = [(TABLES[name], TABLES[name].c.position <= head) for name in ("events", "commits", "files")] + [
        (nodes, (nodes.c.level == level) & (nodes.c.number < head >> level))
        for level in range(LOWEST_STORED_LEVEL, head.bit_length())
    ]
    for table, by_then in parts:
        key = list(table.primary_key)
        query = select(table).where(by_then).order_by(*key)
        query = query.limit(_FILE_PARTS_A_PAGE if table.name == "files" else _PAGE)
        rows = source.rows(query)
        while rows:
            yield table, rows
            rows = source.rows(query.where(tuple_(*key) > tuple(rows[-1]._mapping[column] for column in key)))
