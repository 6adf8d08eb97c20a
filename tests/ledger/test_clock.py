"""A clock that jumps is noticed and spoils nothing; so is a signing key that has gone."""

from datetime import UTC, datetime, timedelta

import pytest

from api.nightly.job import run_nightly
from ingest.import_files import import_files
from ledger.book import Book
from reconcile.runs.daily_runs import last_run_day


def import_at(depot, days_ahead, number):
    path, warnings = depot.csv(f"ticket,time,meter,mass_kg\n{number},2026-03-02 1{number}:00,OUT,500"), []
    with Book.open(depot.book, lambda: datetime.now(UTC) + timedelta(days=days_ahead)) as book:
        book.store.warn = warnings.append
        import_files(book, [path], "test")
    return " ".join(warnings)


def test_a_leap_ahead_is_told_and_the_next_entry_puts_the_times_right(depot):
    assert "365 days after" in import_at(depot, 365, 1)
    assert "One of them is wrong" in depot.run("imports").err
    assert "clock that was ahead" in import_at(depot, 0, 2)
    then = datetime.now(UTC).isoformat()
    assert import_at(depot, 0, 3) == ""
    assert list(depot.quantities(1, 31, "--as-of", then)) == ["1", "2"]
    assert depot.run("imports").err == ""
    assert depot.json("verify")["clock_corrections"] == [6]


def test_a_clock_that_is_behind_back_dates_nothing(depot):
    import_at(depot, -30, 1)
    first, second = (
        row["recorded_at"] for row in depot.json("sql", "SELECT recorded_at FROM events LIMIT 2")
    )
    assert first < second


def test_a_leap_ahead_leaves_no_run_for_a_day_to_come(depot):
    today = datetime.now(UTC).date()
    dips = (f"{today - timedelta(days=ago)} 00:00,A,5000,15" for ago in (2, 1))
    depot.load("\n".join(["time,tank,level_mm,temperature_c", *dips]))
    with Book.open(depot.book, lambda: datetime.now(UTC) + timedelta(days=60)) as book:
        for _ in range(2):
            assert run_nightly(book, book.store.clock()).failures == []
        assert today - timedelta(days=2) <= last_run_day(book.at()) < today


@pytest.mark.parametrize("command", ["checkpoint", "key"])
def test_a_lost_signing_key_is_announced(depot, command):
    depot.dips(d1=5000, d2=5000)
    depot.findings(1)
    old = depot.json("key")["key"]
    (depot.book / "signing-key.pem").unlink()
    said = depot.run(command).err
    assert "was missing, so a new one has been made" in said
    assert old in said


def test_a_damaged_ledger_names_restore(depot):
    (depot.book / "ledger.sqlite").write_bytes(b"no database" * 1000)
    assert "`gaugebook restore`" in depot.refused("imports")
