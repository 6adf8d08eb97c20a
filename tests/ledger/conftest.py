import sqlite3
from contextlib import ExitStack, closing

import psycopg
import pytest

from benchmarks.scratch import NoPostgresError, postgres_server
from tests.books import Desk


class Vault(Desk):
    """A desk that also reaches its database directly, as an administrator can."""

    url = None

    def sql(self, statement):
        if self.url:
            with psycopg.connect(self.url) as connection:
                cursor = connection.execute(statement)
                return cursor.fetchall() if cursor.description else []
        with closing(sqlite3.connect(self.book / "ledger.sqlite")) as connection, connection:
            return connection.execute(statement).fetchall()

    def tamper(self, *statements):
        """Gets past the triggers, and leaves them as they were."""
        if self.url:
            self.sql(";".join(["SET session_replication_role = replica", *statements]))
            return
        triggers = self.sql("SELECT name, sql FROM sqlite_master WHERE type = 'trigger'")
        script = [
            *(f"DROP TRIGGER {name}" for name, _ in triggers),
            *statements,
            *(sql for _, sql in triggers),
        ]
        with closing(sqlite3.connect(self.book / "ledger.sqlite")) as connection:
            connection.executescript(";".join(["BEGIN", *script, "COMMIT"]))

    def blob(self, raw):
        return f"'\\x{raw.hex()}'::bytea" if self.url else f"x'{raw.hex()}'"

    def many(self, count, prefix="t", mass_kg=1):
        rows = (f"{prefix}{n},2026-03-01 12:00,IN,{mass_kg}" for n in range(count))
        return self.load("\n".join(["ticket,time,meter,mass_kg", *rows]))


@pytest.fixture(scope="session")
def server():
    with ExitStack() as stack:
        try:
            started = stack.enter_context(postgres_server())
        except NoPostgresError as error:
            pytest.skip(str(error))
        yield started


@pytest.fixture
def postgres_url(server):
    with server.database() as url:
        yield url


@pytest.fixture
def on_sqlite(tmp_path):
    return Vault(tmp_path)


@pytest.fixture(params=["sqlite", "postgresql"])
def on_each_database(request, tmp_path, monkeypatch):
    """A desk on SQLite, and then one on PostgreSQL."""
    vault = Vault(tmp_path)
    if request.param == "postgresql":
        vault.url = request.getfixturevalue("postgres_url")
        monkeypatch.setenv("GAUGEBOOK_DATABASE_URL", vault.url)
    return vault
