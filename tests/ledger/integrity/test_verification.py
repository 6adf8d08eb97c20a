import json
import shutil
import zlib

import polars as pl
import pytest

from ledger.book import Book
from ledger.integrity import rehashing
from ledger.integrity.checkpoints import record_checkpoint
from ledger.store.database import DamagedError
from ledger.store.schema import TABLES
from tests.ledger.rfc9162 import reference_root


@pytest.fixture
def filled(depot, monkeypatch):
    """Transactions end at 1, 302, 603 and 606; the imports are at 2, 303 and 604. Pages end within and at them."""
    monkeypatch.setattr(rehashing, "_PAGE", 151)
    depot.many(300, "a")
    depot.many(300, "b|")
    assert depot.many(2, "c")["position"] == 606
    return depot


def failed(desk, *options):
    result = desk.run("verify", "--json", *options)
    assert result.status == 1, result
    return json.loads(result.out)


def saved_checkpoint(desk, *options):
    return "--checkpoint", desk.write("checkpoint", desk.run("checkpoint", *options).out)


def rehash(desk, position):
    """Changes a mass, and recomputes every hash that the database stores."""
    desk.tamper(
        f"UPDATE events SET body = replace(body, '\"mass_kg\":1', '\"mass_kg\":9') WHERE position = {position}"
    )
    bodies = [body.encode() for (body,) in desk.sql("SELECT body FROM events ORDER BY position")]

    def hashed(after, last):
        return desk.blob(reference_root(bodies[after:last]))

    desk.tamper(
        f"UPDATE events SET leaf_hash = {hashed(position - 1, position)} WHERE position = {position}",
        *(
            f"UPDATE commits SET root_hash = {hashed(0, size)} WHERE position = {size}"
            for (size,) in desk.sql("SELECT position FROM commits")
        ),
        *(
            f"UPDATE tree_nodes SET hash = {hashed(n << level, (n + 1) << level)} "
            f"WHERE level = {level} AND number = {n}"
            for level, n in desk.sql("SELECT level, number FROM tree_nodes")
        ),
    )


@pytest.mark.long
def test_an_edit_to_any_column_or_row_is_named_by_its_position(filled):
    zeros, node = filled.blob(bytes(32)), "level = 8 AND number = 1"
    edits = [
        ("events", "position", "9000", "position = 400", 400),
        ("events", "kind", "'weighing'", "position = 100", 100),
        ("events", "key", "key || 'x'", "position = 151", 151),
        ("events", "key", "replace(key, '\\', '\\\\')", "position = 400", 400),
        ("events", "body", "body || ' '", "position = 606", 606),
        ("events", "leaf_hash", zeros, "position = 1", 1),
        ("commits", "position", "310", "position = 302", 302),
        ("commits", "recorded_at_us", "recorded_at_us + 1", "position = 603", 603),
        ("commits", "root_hash", zeros, "position = 302", 302),
        ("tree_nodes", "level", "30", node, 512),
        ("tree_nodes", "number", "7", node, 512),
        ("tree_nodes", "hash", zeros, node, 512),
        ("files", "sha256", "'0'", "position = 303", 303),
        ("files", "part", "1", "position = 303", 303),
        ("files", "position", "5", "position = 303", 303),
        ("files", "content", filled.blob(zlib.compress(b"other")), "position = 303", 303),
        ("files", "content", zeros, "position = 2", 2),
        ("ledger_format", "version", "2", "version = 1", None),
    ]
    assert {edit[:2] for edit in edits} == {
        (name, c.name) for name, table in TABLES.items() for c in table.columns
    }
    if not filled.url:  # SQLite lets any column hold any type
        edits.append(("events", "key", "CAST(key AS BLOB)", "position = 7", 7))
        edits.append(("events", "body", "CAST(x'ff' AS TEXT)", "position = 8", 8))
    cases = [(t, [f"UPDATE {t} SET {c} = {value} WHERE {row}"], at) for t, c, value, row, at in edits]
    cases += [
        (t, [f"DELETE FROM {t} WHERE {row}"], at) for t, (row, at) in {e[0]: e[3:] for e in edits}.items()
    ]
    swap = [f"UPDATE events SET position = {b} WHERE position = {a}" for a, b in ((20, 0), (30, 20), (0, 30))]
    cases += [("events", swap, 20), ("events", ["DELETE FROM events WHERE position > 604"], 605)]
    cases.append(("tree_nodes", [f"INSERT INTO tree_nodes VALUES (8, 50, {zeros})"], None))
    filled.tamper(*(f"CREATE TABLE old_{table} AS SELECT * FROM {table}" for table in TABLES))
    for table, statements, position in cases:
        filled.tamper(*statements)
        assert failed(filled)["first_bad_position"] == position, statements
        filled.tamper(f"DELETE FROM {table}", f"INSERT INTO {table} SELECT * FROM old_{table}")
    assert filled.json("verify").items() >= {"ok": True, "events": 606, "files": 3}.items()


def test_an_event_rewritten_with_its_own_hash_is_placed_within_its_transaction(filled):
    [(body,)] = filled.sql("SELECT body || ' ' FROM events WHERE position = 400")
    leaf = filled.blob(reference_root([body.encode()]))
    filled.tamper(f"UPDATE events SET body = body || ' ', leaf_hash = {leaf} WHERE position = 400")
    assert "an event from 303 to 512 was rewritten" in failed(filled)["faults"][0]["message"]


def test_only_a_checkpoint_shows_a_cut_tail(filled):
    kept = saved_checkpoint(filled)
    filled.tamper(*(f"DELETE FROM {table} WHERE position > 603" for table in ("events", "commits", "files")))
    assert filled.json("verify")["ok"]
    assert failed(filled, *kept)["first_bad_position"] == 604


def test_only_a_checkpoint_shows_a_wholly_rehashed_ledger(filled):
    early = "--checkpoint", filled.write("early", filled.run("checkpoint", "--as-of", 200).out)
    kept = saved_checkpoint(filled, "--json")
    filled.many(1, "later")
    assert filled.json("verify", *kept)["grew_from"] == 606
    rehash(filled, 400)
    assert filled.json("verify")["ok"]
    assert failed(filled, *kept, *early)["first_bad_position"] == 201


def test_a_recorded_checkpoint_shows_a_rehash_and_stops_further_signing(filled):
    with Book.open(filled.book) as book:
        with book.store.writing("test") as writer:
            assert record_checkpoint(book, writer) is None
            writer.append("note", "note", {"text": "a run"})
            assert record_checkpoint(book, writer).size == 607
        key = filled.json("key")["key"]
        assert filled.json("verify", "--key", key)["signers"] == {key: 1}
        assert "another key" in failed(filled, "--key", key[:-4] + "AAAA")["faults"][0]["message"]
        rehash(filled, 400)
        assert [fault["part"] for fault in failed(filled)["faults"]] == ["checkpoint"]
        assert "contradicts" in filled.refused("checkpoint")
        with book.store.writing("test") as writer:
            writer.append("note", "note", {"text": "another run"})
            with pytest.raises(DamagedError):
                record_checkpoint(book, writer)


def test_a_missing_or_disabled_trigger_fails(depot):
    name = "files_append_only" if depot.url else "files_delete"
    depot.sql(f"ALTER TABLE files DISABLE TRIGGER {name}" if depot.url else f"DROP TRIGGER {name}")
    assert failed(depot)["faults"][0]["message"].endswith(f"altered: {name}")


def test_an_event_hidden_from_the_index_and_a_broken_file_fail(on_sqlite):
    on_sqlite.init().many(5)
    on_sqlite.tamper(
        "DROP INDEX ix_events_key",
        "CREATE INDEX ix_events_key ON events (key) WHERE position != 4",
        "PRAGMA writable_schema = ON",
        "UPDATE sqlite_master SET sql = 'CREATE INDEX ix_events_key ON events (key)' WHERE name = 'ix_events_key'",
    )
    assert failed(on_sqlite)["first_bad_position"] == 4
    (on_sqlite.book / "ledger.sqlite").write_bytes(b"not a ledger" * 100)
    assert failed(on_sqlite)["faults"][0]["part"] == "database"


def double_masses(segment):
    file = segment / "meter_ticket.parquet"
    pl.read_parquet(file.read_bytes()).with_columns(pl.col("mass_kg") * 2).write_parquet(file)


@pytest.mark.long
def test_a_doctored_cache_is_caught_and_rebuilt_and_never_fools_an_audit(depot):
    depot.many(1100)
    depot.json("void", "meter_ticket", "t1", "--reason", "a test load")
    doctorings = [
        double_masses,
        lambda segment: (segment / "tables").write_text("meter_ticket"),
        lambda segment: (segment / "tables").write_text(""),
        lambda segment: (segment / "tables").unlink(),
        lambda segment: (segment / "corrections.parquet").write_bytes(b"PAR1"),
    ]
    shutil.rmtree(depot.book / "cache")
    total = "SELECT sum(mass_kg) FROM meter_ticket"
    with Book.open(depot.book) as book:
        assert book.at().records.query(total).item() == 1099
        [segment] = book.cache.segments()
        for doctor in doctorings:
            doctor(segment.folder)
            if doctor is double_masses:
                assert book.at().records.query(total).item() == 2198
                assert [book.at(at, audit=True).records.query(total).item() for at in (1103, 1102, 12)] == [
                    1099,
                    1100,
                    10,
                ]
            assert [fault["part"] for fault in failed(depot)["faults"]] == ["cache"]
            assert book.at().records.query(total).item() == 1099
    assert depot.json("verify")["cache_segments"] == 1
