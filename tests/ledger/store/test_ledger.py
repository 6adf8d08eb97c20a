import json
import sqlite3
from datetime import UTC, datetime

import polars as pl
import psycopg
import pytest

from ledger.book import Book
from ledger.errors import RefusedError
from ledger.store import log
from tests.books import DEPOT, TANK_B
from tests.ledger.rfc9162 import reference_root

HEADER = "ticket,time,meter,mass_kg\n"
FIRST, CHANGED = HEADER + "007,2026-03-01 12:00,IN,1000", HEADER + "007,2026-03-01 12:00,IN,1100"
AMEND = ("--amend", "--reason", "misread")


def test_events_are_plain_json_with_their_author_and_raw_readings(depot):
    depot.load(FIRST, options=("--author", "gauger-1"))
    event = json.loads(depot.sql("SELECT body FROM events WHERE kind = 'meter_ticket'")[0][0])
    assert (
        event.items()
        >= {
            "ticket": "007",
            "mass_kg": 1000,
            "time": "2026-03-01T12:00:00Z",
            "author": "gauger-1",
            "row": 2,
        }.items()
    )
    assert None not in event.values()


def test_the_database_itself_refuses_edits_and_gaps(depot):
    depot.many(300)
    columns = {
        "events": "body",
        "commits": "root_hash",
        "tree_nodes": "hash",
        "files": "part",
        "ledger_format": "version",
    }
    values = f"'k', 'k', '{{}}', {depot.blob(b'0')}"
    statements = [f"INSERT INTO events VALUES (999, {values})"]
    for table, column in columns.items():
        statements += [f"UPDATE {table} SET {column} = {column}", f"DELETE FROM {table}"]
        statements.append(
            f"TRUNCATE {table}" if depot.url else f"INSERT OR REPLACE INTO {table} SELECT * FROM {table}"
        )
    statements.append(
        f"INSERT INTO events VALUES (1, {values}) ON CONFLICT (position) DO UPDATE SET kind = 'k'"
    )
    for statement in statements:
        with pytest.raises((sqlite3.IntegrityError, psycopg.IntegrityError), match="append-only"):
            depot.sql(statement)


def test_every_commit_stores_the_root_of_the_standard_tree(depot, monkeypatch):
    monkeypatch.setattr(log, "_PAGE", 151)
    with Book.open(depot.book) as book:
        for count in (1, 253, 1, 1, 700, 67, 1500):
            with book.store.writing("test") as writer:
                writer.append_many(
                    pl.DataFrame({"key": ["note"] * count}), pl.lit("note"), pl.lit('{"text":"ü"}')
                )
    bodies = [body.encode() for (body,) in depot.sql("SELECT body FROM events ORDER BY position")]
    commits = depot.sql("SELECT position, root_hash FROM commits ORDER BY position")
    assert len(commits) == 8
    assert [root for _, root in commits] == [reference_root(bodies[:size]) for size, _ in commits]


def test_a_failure_in_the_middle_of_a_write_leaves_nothing(depot):
    def failing(book):
        with book.store.writing("test") as writer:
            writer.append("note", "note", {"text": "lost"})
            raise KeyboardInterrupt

    with Book.open(depot.book) as book:
        with pytest.raises(KeyboardInterrupt):
            failing(book)
        assert book.store.head() == 1


def test_a_changed_row_is_refused_showing_both_unless_it_is_amended(depot):
    before = depot.load(FIRST)["position"]
    assert "mass_kg 1100 here, but mass_kg 1000 in the ledger" in depot.refused("import", depot.csv(CHANGED))
    assert "reason" in depot.refused("import", depot.csv(CHANGED), "--amend")
    assert depot.load(CHANGED, options=AMEND).items() >= {"recorded": 0, "amended": 1}.items()
    assert depot.quantities()["007"]["mass_kg"] == 1100
    assert depot.quantities(1, 1, "--as-of", before)["007"]["mass_kg"] == 1000


@pytest.mark.long
def test_an_overlapping_export_undoes_no_correction_unless_told_to(depot):
    depot.load(FIRST)
    depot.load(CHANGED, options=AMEND)
    assert depot.load(FIRST, options=AMEND)["already_recorded"] == 1
    depot.json("void", "meter_ticket", "007", "--reason", "a test load")
    assert depot.load(FIRST, CHANGED)["already_recorded"] == 2
    assert depot.quantities() == {}
    assert "never recorded, or has been voided" in depot.refused(
        "void", "meter_ticket", "007", "--reason", "again"
    )
    depot.load(FIRST, options=(*AMEND, "--reinstate"))
    assert depot.quantities()["007"]["mass_kg"] == 1000


def test_an_amendment_can_move_a_ticket_to_another_day(depot):
    depot.load(FIRST)
    depot.load(FIRST.replace("03-01", "03-20"), options=AMEND)
    assert [depot.balance(day)["site"]["in_kg"] for day in (1, 20)] == [0, 1000]


def test_two_versions_in_one_import_are_refused_whole(depot):
    message = depot.refused(
        "import", depot.csv(HEADER + "1,2026-03-01,IN,5"), depot.csv(FIRST), depot.csv(CHANGED), *AMEND
    )
    assert "file3.csv, row 2" in message
    assert "file2.csv, row 2" in message


def test_identity_is_exact(depot):
    rows = """
        ticket,time,meter,mass_kg,series
        7,2026-03-01,IN,1,
        07,2026-03-01,IN,1,
        7,2026-03-01,OUT,1,
        7,2026-03-01,IN,1,b
        7|b,2026-03-01,IN,1,
        """
    assert depot.load(rows)["recorded"] == 5
    assert "--instrument or --series" in depot.refused("void", "meter_ticket", "7", "--reason", "r")
    depot.json("void", "meter_ticket", "7", "--instrument", "OUT", "--reason", "r")
    assert depot.balance(1)["site"]["out_kg"] == 0


def test_a_dip_is_voided_by_its_tank_and_time(depot):
    depot.dips(d1_0600=1000, d1_0700=1000, d1_0800=1000)
    depot.json("void", "tank_dip", "A@2026-03-01T06:00:00Z", "--reason", "r")
    depot.json("void", "tank_dip", "2026-03-01 07:00", "--instrument", "A", "--reason", "r")
    assert list(depot.quantities()) == ["A@2026-03-01T08:00:00Z"]


def test_as_of_a_time_is_the_last_commit_by_then(depot):
    with Book.open(depot.book, lambda: datetime(2100, 1, 1, tzinfo=UTC)) as book:
        with book.store.writing("test") as writer:
            writer.append("note", "note", {"text": "later"})
        assert [
            book.as_of(text).position for text in ("2099-12-31T23:59", "2100-01-01T00:00Z", "2100-01-01")
        ] == [1, 2, 2]
        for text in ("2001-01-01", "0", "3", "soon"):
            with pytest.raises(RefusedError):
                book.as_of(text)


def test_a_cache_from_another_ledger_is_not_used(depot):
    def many(mass_kg):
        return HEADER + "\n".join(f"{n},2026-03-01,IN,{mass_kg}" for n in range(1200))

    depot.load(many(1))
    assert depot.balance(1)["site"]["in_kg"] == 1200
    for table in ("events", "commits", "tree_nodes", "files", "ledger_format"):
        depot.sql(f"DROP TABLE {table}")
    depot.init().load(many(2))
    assert depot.balance(1)["site"]["in_kg"] == 2400


@pytest.mark.long
def test_segments_are_merged_and_keep_their_corrections(depot):
    for batch in range(4):
        depot.load(HEADER + "\n".join(f"{batch}-{n},2026-03-01,IN,1" for n in range(1000)))
        voided = depot.json("void", "meter_ticket", f"0-{batch}", "--reason", "r")["position"]
    assert depot.balance(1)["site"]["in_kg"] == 3996
    assert depot.balance(1, 1, "--as-of", voided - 1)["site"]["in_kg"] == 3997
    with Book.open(depot.book) as book:
        assert len(book.cache.segments()) <= 2


def test_a_newer_format_is_refused(depot):
    depot.sql("INSERT INTO ledger_format VALUES (2)")
    assert "Install a newer Gaugebook" in depot.refused("findings")


def test_a_book_is_neither_invented_nor_overwritten(desk):
    assert "no book in" in desk.refused("findings")
    assert not desk.book.exists()
    assert "already holds a book" in desk.init().refused("init", desk.folder / "site.toml")


def test_site_changes_record_only_what_differs_and_hold_from_their_day(depot):
    depot.dips(d1=1000, d2=990, d3=980)
    assert depot.apply(DEPOT, 1)["changes"] == []
    [change] = depot.apply(DEPOT.replace("= 500", "= 1000"), 2)["changes"]
    assert change["path"] == ["products", "diesel", "price_per_t"]
    assert depot.apply(DEPOT.replace("= 500", "= 250"), 1)["changes"][0]["until"] == "2026-03-02"
    assert [depot.balance(day)["site"]["value"] for day in (1, 2)] == [2000, 8000]


def test_a_site_change_cannot_orphan_measurements_or_move_the_time_zone(desk):
    desk.init(DEPOT + TANK_B).dips("B", d5=0)
    change = "site", "apply", desk.write("new.toml", DEPOT), "--reason", "demolished", "--from"
    assert "B is named by a tank_dip on 2026-03-04" in desk.refused(*change, "2026-03-01")
    desk.json(*change, "2026-03-05")
    assert "tank:B" not in desk.balance(6)
    desk.write("new.toml", DEPOT.replace("UTC", "Asia/Tokyo"))
    assert "time zone" in desk.refused(*change, "2026-03-09")
