"""Tables that the service keeps in the ledger's database, outside the event log. Their rows may change."""

from collections.abc import Iterator
from contextlib import contextmanager

from sqlalchemy import inspect
from sqlmodel import Session, SQLModel

from ledger.book import Book


class SideTables:
    """Access to the models' tables, which are made on first use."""

    def __init__(self, book: Book, *models: type[SQLModel]) -> None:
        self._database = book.store.database
        tables = [SQLModel.metadata.tables[str(model.__tablename__)] for model in models]
        with self._database.reading() as connection:
            present = all(inspect(connection).has_table(table.name) for table in tables)
        if not present:
            with self._database.writing() as connection:
                SQLModel.metadata.create_all(connection, tables)

    @contextmanager
    def reading(self) -> Iterator[Session]:
        """Yield a session for queries."""
        with self._database.reading() as connection, Session(connection) as session:
            yield session

    @contextmanager
    def writing(self) -> Iterator[Session]:
        """Yield a session whose changes are committed together at the end of the block.

        It holds the ledger's own lock, so that nothing comes between a check and a write, even from another host.
        """
        with self._database.writing() as connection, Session(connection, expire_on_commit=False) as session:
            yield session
            session.flush()
            session.expunge_all()
