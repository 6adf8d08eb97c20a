import pytest
from sqlalchemy import Boolean, Column, Integer, MetaData, Table, Text, insert, inspect, select

from ledger import backup
from ledger.book import Book
from ledger.errors import RefusedError
from ledger.store import formats
from tests.books import run

URL = "GAUGEBOOK_DATABASE_URL"
SECRETS = Table(
    "secrets",
    MetaData(),
    Column("id", Integer, primary_key=True),
    Column("name", Text),
    Column("live", Boolean),
)


def add_secret(folder, name):
    """Returns all of them."""
    with Book.open(folder) as book, book.store.database.writing() as connection:
        SECRETS.create(connection, checkfirst=True)
        connection.execute(insert(SECRETS).values(name=name, live=True))
        return list(map(tuple, connection.execute(select(SECRETS).order_by("id"))))


def test_a_backup_is_of_one_moment_while_writers_carry_on(depot, server, monkeypatch):
    depot.many(300)
    add_secret(depot.book, "first")
    then, pages = depot.json("checkpoint"), backup._ledger_pages

    def busy(source, head):
        for n, page in enumerate(pages(source, head)):
            if n < 2:
                depot.many(300, f"meanwhile{n}-")
            yield page

    file, restored = depot.folder / "backup", depot.folder / "restored"
    with monkeypatch.context() as patched:
        patched.setattr(backup, "_PAGE", 100)
        patched.setattr(backup, "_ledger_pages", busy)
        assert depot.json("backup", file)["root"] == then["root"]
    assert "never replaces" in depot.refused("backup", file)
    assert "already holds a book" in depot.refused("restore", file)
    later = depot.write("later", depot.run("checkpoint").out)
    with server.database() as url:
        monkeypatch.setenv(URL, url if depot.url else "")
        assert "older copy" in run("restore", file, "--checkpoint", later, "--book", restored).out
        assert run("restore", file, "--book", restored).status == 0
        assert (
            run("verify", "--checkpoint", depot.write("then", then["note"]), "--book", restored).status == 0
        )
        assert add_secret(restored, "second") == [(1, "first", True), (2, "second", True)]


def test_a_damaged_ledger_makes_no_backup_and_a_stray_file_no_book(depot):
    depot.many(5)
    depot.tamper("DELETE FROM events WHERE position = 4")
    result = depot.run("backup", depot.folder / "backup")
    assert (result.status, "first bad position is 4" in result.out) == (1, True)
    assert not (depot.folder / "backup").exists()
    for name in ("site.toml", "absent"):
        assert run("restore", depot.folder / name, "--book", depot.folder / "new").status == 2


def test_moving_there_and_back_keeps_every_row_and_closes_the_old_place(on_sqlite, postgres_url, monkeypatch):
    depot = on_sqlite.init()
    depot.many(600, "ü|")
    add_secret(depot.book, "first")

    def everything():
        return [
            depot.sql(f"SELECT * FROM {t} ORDER BY 1, 2")
            for t in ("events", "commits", "tree_nodes", "files")
        ]

    before = everything()
    with Book.open(depot.book) as left_open:
        monkeypatch.setenv(URL, postgres_url)
        depot.json("move", "postgresql")
        with pytest.raises(formats.MovedError), left_open.store.writing("late"):
            pass
    depot.url = postgres_url
    assert everything() == before
    depot.many(1, "on the server")
    add_secret(depot.book, "second")
    before = everything()
    depot.json("move", "sqlite")
    assert "has moved" in depot.refused("findings")
    monkeypatch.delenv(URL)
    depot.url = None
    assert everything() == before
    assert depot.json("verify")["events"] == 604
    assert [row[:2] for row in add_secret(depot.book, "third")] == [(1, "first"), (2, "second"), (3, "third")]


def test_migrations_run_once_all_or_none_and_shut_out_older_versions(depot, monkeypatch):
    def add_table(connection):
        SECRETS.create(connection)

    def fail(connection):
        connection.exec_driver_sql("SELECT 1 +")

    root = depot.json("verify")["root"]
    with Book.open(depot.book) as old:
        with monkeypatch.context() as newer:
            newer.setattr(formats, "MIGRATIONS", [add_table, fail])
            assert depot.run("verify").status == 2
            with old.store.connect() as connection:
                assert not inspect(connection).has_table("secrets")
            newer.setattr(formats, "MIGRATIONS", [add_table])
            assert [depot.json("verify")["root"] for _ in range(2)] == [root, root]
        assert depot.sql("SELECT version FROM ledger_format ORDER BY 1") == [(1,), (2,)]
        assert depot.sql("SELECT * FROM secrets") == []
        with pytest.raises(RefusedError, match="has format 2"), old.store.writing("test"):
            pass


def test_a_password_is_never_printed(on_sqlite, server, monkeypatch):
    socket = f"host={server.socket_folder}"
    for url in (
        f"postgresql://nobody:hunter2@/absent?{socket}",
        f"postgresql://nobody@/absent?password=hunter2&{socket}",
        f"postgresql://nobody:x@hunter2@/absent?{socket}",
        "nobody:hunter2",
    ):
        monkeypatch.setenv(URL, url)
        result = on_sqlite.run("verify", "--json")
        assert result.status == 2
        assert "hunter2" not in result.out + result.err
