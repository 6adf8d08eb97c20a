"""How each database is connected to: permissions, limits, journals, poolers and standbys."""

import os
import select
import socket
import socketserver
import sqlite3
import threading
from contextlib import closing, contextmanager

import psycopg
import pytest

from api.nightly.outbox import Outbox
from api.nightly.settings import ServiceSettings
from ledger.book import Book
from ledger.errors import RefusedError
from ledger.events.times import DAY_US
from ledger.store import sqlite
from ledger.store.postgres import Postgres


@pytest.mark.skipif(os.name != "posix", reason="Windows has no such modes")
def test_only_its_owner_can_read_a_new_ledger(on_sqlite):
    before = os.umask(0o022)
    try:
        on_sqlite.init()
    finally:
        os.umask(before)
    assert (on_sqlite.book / "ledger.sqlite").stat().st_mode & 0o777 == 0o600


def test_a_build_of_sqlite_that_takes_999_values_imports_thousands_of_rows(on_sqlite, monkeypatch):
    configure = sqlite._configure

    def limited(connection, record):
        connection.setlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER, 999)
        configure(connection, record)

    monkeypatch.setattr(sqlite, "_configure", limited)
    assert on_sqlite.init().many(1500)["recorded"] == 1500
    assert on_sqlite.many(1501)["already_recorded"] == 1500


def test_commits_reach_the_platter(on_sqlite):
    with Book.open(on_sqlite.init().book) as book, book.store.connect() as connection:
        assert connection.exec_driver_sql("PRAGMA fullfsync").scalar() == 1


def test_a_library_that_can_lose_commits_never_writes_through_a_write_ahead_log(on_sqlite, monkeypatch):
    on_sqlite.init().sql("PRAGMA journal_mode = WAL")
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 45, 1))
    monkeypatch.setattr(sqlite, "WAIT_FOR_LOCK_S", 0.1)
    with closing(sqlite3.connect(on_sqlite.book / "ledger.sqlite")) as other:
        other.execute("SELECT * FROM events").fetchall()
        file = on_sqlite.csv("ticket,time,meter,mass_kg\n1,2026-03-01 12:00,IN,5")
        assert "write-ahead log" in on_sqlite.run("import", file).err
        assert on_sqlite.json("verify")["events"] == 1
    assert on_sqlite.json("import", file)["recorded"] == 1
    assert on_sqlite.sql("PRAGMA journal_mode") == [("delete",)]


def test_no_statement_is_prepared_and_keepalives_are_set_unless_the_url_sets_them(postgres_url):
    with closing(Postgres(f"{postgres_url}&keepalives_idle=7")) as database, database.reading() as connection:
        counts = {
            connection.exec_driver_sql("SELECT count(*) FROM pg_prepared_statements").scalar()
            for _ in range(9)
        }
        given = connection.connection.driver_connection.info.get_parameters()
    assert counts == {0}
    assert (given["keepalives_idle"], given["keepalives_interval"]) == ("7", "10")


@contextmanager
def port_to(server):
    """Yield a port on loopback that leads to the server's socket."""

    class Forward(socketserver.BaseRequestHandler):
        def handle(self):
            with socket.socket(socket.AF_UNIX) as inner:
                inner.connect(f"{server.socket_folder}/.s.PGSQL.5432")
                other = {inner: self.request, self.request: inner}
                while data := (source := select.select(list(other), [], [])[0][0]).recv(65536):
                    other[source].sendall(data)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Forward) as forwarder:
        threading.Thread(target=forwarder.serve_forever, args=(0.01,)).start()
        try:
            yield forwarder.server_address[1]
        finally:
            forwarder.shutdown()


def test_a_url_with_two_hosts_reaches_the_one_that_is_up(on_sqlite, server, postgres_url, monkeypatch):
    name = psycopg.conninfo.conninfo_to_dict(postgres_url)["dbname"]
    with socket.socket() as down, port_to(server) as port:
        down.bind(("127.0.0.1", 0))
        hosts = f"127.0.0.1:{down.getsockname()[1]},127.0.0.1:{port}"
        monkeypatch.setenv("GAUGEBOOK_DATABASE_URL", f"postgresql://postgres:a,b@{hosts}/{name}")
        on_sqlite.init()
    on_sqlite.url = postgres_url
    assert on_sqlite.sql("SELECT count(*) FROM events") == [(1,)]


@pytest.mark.parametrize("hosts", ["a,", "a:x,b", "SECRET@a,b"])
def test_a_faulty_list_of_hosts_is_refused_without_the_password(hosts):
    with pytest.raises(RefusedError, match="is not of the form") as refusal:
        Postgres(f"postgresql://me:SECRET@{hosts}/books")
    assert "SECRET" not in str(refusal.value)


def test_the_outbox_knows_what_is_due_on_either_database(desk):
    with Book.open(desk.init().book) as book, socket.socket() as down:
        down.bind(("127.0.0.1", 0))
        outbox = Outbox(book, ServiceSettings(webhook={"url": f"http://127.0.0.1:{down.getsockname()[1]}/"}))
        outbox.queue("alarm:1", "a", "b", now_us := 20_000 * DAY_US)
        for at_us in (now_us, now_us + 1, now_us - DAY_US):
            assert outbox.deliver(at_us) == (0, 1)
    assert desk.sql("SELECT attempts FROM outbox") == [(2,)]
