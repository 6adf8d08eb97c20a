"""The mechanism that all feeds share, through SQL feeds on real databases."""

import json
import random
import signal
import subprocess
import sys
import time
import tomllib
from pathlib import Path

import psycopg
import pytest

from api.nightly.settings import ServiceSettings
from benchmarks.scratch import NoPostgresError, postgres_server
from ingest.feeds.booking import compare_table
from tests.books import DEPOT
from tests.ingest.feeds.sources import QUERY, Bridge, counts, grosses, in_force, pull, settings, sql_feed
from tests.reconcile.depots import trade

BY_HAND = "ticket,time,scale,from,to,product,gross_kg,tare_kg\n{},2026-03-01 08:00,WB,A,Buyer,diesel,{},10000"


def test_a_changed_value_is_an_amendment_even_when_it_changes_back(depot, bridge):
    bridge.weigh(3)
    assert counts(first := pull(depot)) == (3, 0, 0)
    again = pull(depot)
    assert (counts(again), again["position"]) == ((0, 0, 3), first["position"])
    for gross_kg in (31_000, 30_002):
        bridge.execute(f"UPDATE loads SET gross = {gross_kg} WHERE no = 'W2'")
        assert counts(pull(depot)) == (0, 1, 2)
        assert grosses(depot) == {"W1": 30_001, "W2": gross_kg, "W3": 30_003}
    assert depot.run("verify").status == 0


def test_what_was_fetched_is_kept_once_and_explain_reaches_its_row(depot, bridge):
    bridge.weigh(3)
    pull(depot)
    bridge.weigh(1, day=2, first=4)
    pull(depot)
    kept = depot.json("imports")[-1]
    assert kept["sha256"] in json.dumps(depot.json("explain", "weighing", "W4"))
    assert depot.run("source", kept["sha256"], "--output", depot.folder / "kept.csv").status == 0
    lines = (depot.folder / "kept.csv").read_text().splitlines()
    assert lines[1:] == ["W4,2026-03-02 08:00:00,WB,A,Buyer,diesel,30004,10000"]
    assert in_force(depot, "weighing")["row"].to_list() == [2, 3, 4, 2]


def test_a_dry_run_shows_the_rows_and_records_nothing(depot, bridge):
    bridge.weigh(1)
    position = pull(depot)["position"]
    bridge.execute("UPDATE loads SET gross = 31000")
    bridge.weigh(1, day=2, first=2)
    tried = pull(depot, "--dry-run")
    assert (counts(tried), tried["position"]) == ((1, 1, 0), position)
    assert [(row["ref"], row["was"]) for row in tried["would_book"]] == [
        ("W1", {"gross_kg": 30_001}),
        ("W2", {}),
    ]
    shown = depot.run("pull", "--from", "2026-03-01", "--to", "2026-03-03", "--dry-run").out
    assert "would record 1 measurement and amend 1" in shown
    assert "31000" in shown


def test_a_persons_correction_or_void_stands_whatever_the_source_says(depot, bridge):
    bridge.weigh(3)
    pull(depot)
    depot.load(BY_HAND.format("W1", 29_000), options=("--amend", "--reason", "reweighed"))
    depot.json("void", "weighing", "W2", "--reason", "a test load")
    assert counts(pull(depot)) == (0, 0, 3)
    bridge.execute("UPDATE loads SET gross = 35000")
    pulled = pull(depot, "--reason", "insisting changes nothing", status=1)
    assert grosses(depot) == {"W1": 29_000, "W3": 35_000}
    assert "W1 (gross_kg 35000.0 where the ledger has 29000.0)" in pulled["held_back"][0]
    assert len(pulled["held_back"]) == 2


def test_a_correction_made_during_a_pull_stands_too(depot, bridge, monkeypatch):
    def compare_and_be_overtaken(*arguments):
        compared = compare_table(*arguments)
        depot.load(BY_HAND.format("W1", 29_000), options=("--amend", "--reason", "reweighed"))
        return compared

    bridge.weigh(1)
    pull(depot)
    bridge.execute("UPDATE loads SET gross = 35000")
    monkeypatch.setattr("ingest.feeds.pull.compare_table", compare_and_be_overtaken)
    assert counts(pull(depot, status=1)) == (0, 0, 0)
    assert grosses(depot) == {"W1": 29_000}


def test_a_running_transfer_is_ended_and_not_amended(depot, bridge):
    query = """SELECT no AS transfer, weighed AS started, ended AS time, 'A' AS "from", 'Buyer' AS "to" FROM loads"""
    settings(depot, sql_feed(bridge.url, query=query))
    bridge.weigh(1)
    bridge.execute("ALTER TABLE loads ADD ended")
    assert counts(pull(depot)) == (1, 0, 0)
    bridge.execute("UPDATE loads SET ended = '2026-03-01 12:00'")
    assert [counts(pull(depot)) for _ in range(2)] == [(1, 0, 0), (0, 0, 1)]


def test_a_voided_import_comes_back_only_when_a_person_says(depot, bridge):
    bridge.weigh(2)
    pull(depot)
    depot.json("void", "import", "bridge.csv", "--reason", "the wrong scale")
    bridge.execute("UPDATE loads SET gross = 35000 WHERE no = 'W2'")
    assert "its import was voided" in pull(depot, status=1)["held_back"][0]
    assert grosses(depot) == {"W2": 35_000}
    assert counts(pull(depot, "--reason", "it was right")) == (1, 0, 1)


def test_a_vanished_row_is_a_proposed_void_but_one_entered_by_hand_is_not(depot, bridge):
    depot.load(BY_HAND.format("H1", 29_000))
    bridge.weigh(3)
    pull(depot)
    bridge.execute("DELETE FROM loads WHERE no = 'W2'")
    assert [row["ref"] for row in pull(depot)["proposed_voids"]] == ["W2"]
    assert "W2" in grosses(depot)
    depot.json("void", "weighing", "W2", "--reason", "cancelled")
    assert pull(depot)["proposed_voids"] == []


@pytest.mark.parametrize(
    "gone",
    ["true", "gross <= 30005", "gross > 30055", "gross % 3 = 0"],
    ids=["empty", "purged", "cut", "partial"],
)
def test_rows_that_go_in_bulk_propose_no_void(depot, bridge, gone):
    bridge.weigh(60)
    position = pull(depot)["position"]
    bridge.execute(f"DELETE FROM loads WHERE {gone}")
    pulled = pull(depot)
    assert (pulled["proposed_voids"], pulled["position"]) == ([], position)
    assert "looks like a purge" in pulled["warnings"][0]


def test_bad_doubled_and_renumbered_rows_hold_up_no_other(depot, bridge):
    bridge.weigh(4)
    pull(depot)
    bridge.execute("UPDATE loads SET gross = 'heavy' WHERE no = 'W1'")
    bridge.execute("INSERT INTO loads VALUES ('W2', '2026-03-01 08:01:00', 33000)")
    bridge.execute("UPDATE loads SET weighed = '2026-03-20 11:11:00', gross = 34000 WHERE no = 'W3'")
    bridge.weigh(1, day=2, first=5)
    pulled = pull(depot, last=31, status=1)
    assert grosses(depot) == {f"W{n}": 30_000 + n for n in range(1, 6)}
    assert pulled["proposed_voids"] == []
    for cause in ("'heavy'", "more than once", "another load"):
        assert cause in str(pulled["held_back"])


def test_a_closed_period_changes_only_with_a_reason(desk):
    trade(desk, 3)
    desk.findings(1, 2)
    desk.over("close", 1, 1, "--seen", desk.over("statement", 1)["fingerprint"])
    bridge = Bridge(desk)
    bridge.weigh(1)
    bridge.weigh(1, day=2, first=2)
    assert "closed period" in pull(desk, status=1)["held_back"][0]
    assert list(grosses(desk)) == ["W2"]
    assert counts(pull(desk, "--reason", "found late")) == (1, 0, 1)


@pytest.mark.parametrize(("zone", "utc"), [("", "06:00"), ("timezone = 'America/New_York'", "13:00")])
def test_the_window_and_the_rows_are_on_the_sites_clock_or_the_feeds(desk, zone, utc):
    desk.init(DEPOT.replace('"UTC"', '"Europe/Vilnius"\nday_starts = "06:00"'))
    bridge = Bridge(desk)
    settings(desk, sql_feed(bridge.url, more=zone))
    bridge.weigh(1, day=2)
    # The day runs from 06:00 in Vilnius, which is 23:00 the night before in New York.
    bridge.execute("INSERT INTO loads VALUES ('early', '2026-03-02 05:00:00', 31000)")
    assert pull(desk, first=2, last=2)["recorded"] == (2 if zone else 1)
    assert desk.quantities()["W1"]["time"] == f"2026-03-02T{utc}:00Z"


@pytest.mark.parametrize("compared", ["weighed", "datetime(weighed)"])
def test_sqlite_times_written_with_a_t_fall_in_their_own_day(desk, compared):
    desk.init(DEPOT.replace('"UTC"', '"UTC"\nday_starts = "06:00"'))
    bridge = Bridge(desk)
    query = QUERY.replace("weighed >", f"{compared} >").replace("weighed <", f"{compared} <")
    settings(desk, sql_feed(bridge.url, query=query))
    rows = [("W1", "2026-03-02T05:00:00", 31_000), ("W2", "2026-03-02T07:00:00", 32_000)]
    bridge.execute("INSERT INTO loads VALUES (?, ?, ?)", rows)
    assert [counts(pull(desk, first=day, last=day)) for day in (1, 2)] == [(1, 0, 0), (1, 0, 0)]


def test_a_layout_names_the_columns_and_leaves_out_cancelled_loads(depot, bridge):
    layout = """[feeds.bridge.layout]
        kind = "weighing"
        columns = { no = "ticket", weighed = "time", gross = "gross_kg" }
        set = { scale = "WB", from = "A", to = "Buyer", product = "diesel", tare_kg = 10000 }
        unless = { state = "cancelled" }"""
    bridge.weigh(2)
    bridge.execute("ALTER TABLE loads ADD state DEFAULT 'billed'")
    settings(depot, sql_feed(bridge.url, more=layout, query="SELECT * FROM loads"))
    assert counts(pull(depot)) == (2, 0, 0)
    bridge.execute("UPDATE loads SET state = 'cancelled' WHERE no = 'W1'")
    assert [row["ref"] for row in pull(depot)["proposed_voids"]] == ["W1"]


def test_a_feed_that_is_down_blocks_no_other_and_makes_no_file(depot, bridge):
    bridge.weigh(2)
    settings(depot, sql_feed("sqlite:///missing.db", "lab") + sql_feed(bridge.url))
    pulled = pull(depot, status=1)
    assert "no database file" in pulled["failures"][0]
    assert counts(pulled) == (2, 0, 0)
    assert not (depot.book / "missing.db").exists()


@pytest.mark.parametrize(
    "query", ["DELETE FROM loads", "SELECT 1; DROP TABLE loads", "WITH a AS (SELECT 1) DELETE FROM loads"]
)
def test_a_query_that_writes_is_refused(depot, bridge, query):
    settings(depot, sql_feed(bridge.url, query=query))
    assert "expected one SELECT" in depot.refused("pull", "--from", "2026-03-01", "--to", "2026-03-01")


def test_an_unknown_feed_and_reversed_days_are_refused(depot, bridge):
    assert "did you mean bridge" in depot.refused(
        "pull", "brige", "--from", "2026-03-01", "--to", "2026-03-01"
    )
    assert "is after" in depot.refused("pull", "--from", "2026-03-02", "--to", "2026-03-01")


@pytest.fixture(scope="module")
def postgres():
    try:
        with postgres_server() as server:
            yield server
    except NoPostgresError as error:
        pytest.skip(str(error))


@pytest.mark.long
def test_postgresql_is_read_on_the_sites_clock_and_cannot_be_written_to(desk, postgres, monkeypatch):
    desk.init(DEPOT.replace('"UTC"', '"Europe/Vilnius"'))
    with postgres.database() as url, psycopg.connect(url, autocommit=True) as source:
        source.execute(
            "CREATE TABLE loads (no int, weighed timestamptz, gross numeric(9, 3)); CREATE SEQUENCE s"
        )
        source.execute(
            "INSERT INTO loads VALUES (1, '2026-02-28 22:30Z', 30000.5), (2, '2026-03-01 22:30Z', 31000)"
        )
        monkeypatch.setenv("BRIDGE_URL", url)
        settings(desk, f"[feeds.bridge]\nkind = 'sql'\nurl_env = 'BRIDGE_URL'\nquery = '''{QUERY}'''")
        assert counts(pull(desk, last=1)) == (1, 0, 0)
        assert grosses(desk) == {"1": 30_000.5}
        assert desk.quantities()["1"]["time"] == "2026-02-28T22:30:00Z"
        for query, cause in (("SELECT nextval($$s$$)", "read-only"), ("SELECT pg_sleep(9)", "timeout")):
            settings(desk, sql_feed(url, more="timeout = '1 s'", query=query))
            assert cause in pull(desk, status=1)["failures"][0]


def test_a_password_reaches_no_output_and_no_file(depot, postgres, monkeypatch):
    # The server quotes the name of the database that it lacks, which here is the password too.
    monkeypatch.setenv("URL", postgres.url("hunter2x").replace("postgres@", "postgres:hunter2x@"))
    settings(depot, f"[feeds.bridge]\nkind = 'sql'\nurl_env = 'URL'\nquery = '''{QUERY}'''")
    result = depot.run("pull", "--from", "2026-03-01", "--to", "2026-03-01", "--json")
    assert 'database "***" does not exist' in result.err
    assert "hunter2x" not in result.out + result.err
    assert not any(b"hunter2x" in path.read_bytes() for path in depot.book.rglob("*") if path.is_file())


# Kills its own process when the named function has returned.
_DYING = """
import os, pkgutil, signal, sys
owner, name = pkgutil.resolve_name(sys.argv[1]), sys.argv[2]
real = getattr(owner, name)
setattr(owner, name, lambda *a, **k: (real(*a, **k), os.kill(os.getpid(), signal.SIGKILL)))
from api.cli import main
main(sys.argv[3:])
"""


@pytest.mark.long
def test_kills_in_the_middle_of_a_pull_lose_and_double_nothing(depot, bridge):
    command = ["pull", "--from", "2026-03-01", "--to", "2026-03-31", "--book", str(depot.book)]
    steps = [
        ("ingest.feeds.pull", "fetch_sql"),
        ("ledger.recording", "keep"),
        ("ingest.feeds.pull", "book_table"),
        ("ledger.store.log:Writer", "seal"),
        ("ingest.feeds.pull", "booked_by"),
        *[None] * 5,
    ]
    expected, chance, took_s = {}, random.Random(1), 0
    for day, step in enumerate(steps, 1):
        before = dict(expected)
        bridge.weigh(500, day, first=len(expected) + 1)
        bridge.execute(f"UPDATE loads SET gross = 20000 WHERE no = 'W{day}'")
        expected |= {f"W{n}": 30_000 + n for n in range(len(before) + 1, len(before) + 501)} | {
            f"W{day}": 20_000
        }
        started_s = time.monotonic()
        if step:
            assert (
                subprocess.run([sys.executable, "-c", _DYING, *step, *command]).returncode == -signal.SIGKILL
            )
            took_s = time.monotonic() - started_s
        else:
            with subprocess.Popen([sys.executable, "-m", "api", *command]) as process:
                time.sleep(took_s * chance.uniform(0.7, 1))
                process.kill()
        assert grosses(depot) in (before, expected)
        pull(depot, last=31)
        assert grosses(depot) == expected
    stored = depot.json("sql", "SELECT count(*) AS n FROM events WHERE kind = 'weighing'")
    assert stored == [{"n": len(expected) + len(steps) - 1}]
    assert depot.run("verify").status == 0


def test_the_manuals_example_is_valid_and_it_names_every_key():
    manual = (Path(__file__).parents[3] / "docs" / "feeds.md").read_text("utf-8")
    example = tomllib.loads(manual.split("```toml")[1].split("```")[0])
    feeds = ServiceSettings.model_validate(example).feeds.values()
    assert [feed.kind for feed in feeds] == ["sql", "opcua", "pi"]
    assert [key for feed in feeds for key, _ in feed if f"`{key}`" not in manual] == []
