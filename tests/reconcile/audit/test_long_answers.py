"""A long answer is made a chunk at a time, and sent a few rows at a time. It must be the short one's to the row."""

import json

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from api.cli import table_layout
from fixtures.simulation.spread import FIRST, LAST
from fixtures.simulation.terminal import terminal
from fixtures.simulation.tidy_refinery import tidy_refinery
from ledger.projections import chunks
from ledger.store import spool
from reconcile.audit.lines import every_measurement, line_measurements
from reconcile.balance.accounts import EQUATION, LINES
from reconcile.balance.balances import balance, summary_balance
from reconcile.balance.periods import Periods
from tests.api.serving import serving
from tests.books import simulated_book

DAYS = ("--from", "2026-03-02", "--to", "2026-03-04")


def as_if_long(monkeypatch):
    monkeypatch.setattr(chunks, "MOST_READINGS", 5)
    monkeypatch.setattr(spool, "_ROWS_AT_ONCE", 3)
    monkeypatch.setattr(spool, "_MOST_IN_MEMORY_BYTES", 1)
    monkeypatch.setattr(table_layout, "_ROWS_AT_ONCE", 3)


@pytest.fixture
def busy(depot):
    """Four tickets out a day, and stocks that are rolled through tickets from outside the period."""
    depot.dips(d1=1000, d5=980)
    depot.tickets(
        "OUT", **{f"d{day}_{hour}00": 10**day for day in (1, 2, 3, 4, 5) for hour in (10, 11, 12, 13)}
    )
    return depot


@pytest.mark.long
def test_a_long_periods_tickets_are_explained_as_a_short_ones(busy, monkeypatch):
    def answers():
        lines = [busy.run("explain", "tank:A", *DAYS, "--line", line).out for line in ("out", "closing")]
        return lines, busy.json("explain", "tank:A", *DAYS)["measurements"]

    short = answers()
    as_if_long(monkeypatch)
    assert answers() == short
    assert [row["counted_kg"] for row in short[1] if row["line"] == "out"] == [100] * 4 + [1000] * 4 + [
        10_000
    ] * 4


@pytest.mark.long
def test_the_api_lists_a_long_period_as_a_short_one(busy, monkeypatch):
    def answers(server):
        client, pages, days = server.client("auditor"), [], "from=2026-03-02&to=2026-03-04"
        address = f"/api/v1/quantities?{days}&limit=5"
        while address:
            pages.append(client.get(address).json())
            address = pages[-1]["next"]
        assert client.get(f"/api/v1/explanations/balance?{days}&line=sails").status_code == 404
        explained = client.get(f"/api/v1/explanations/balance?{days}&scope=tank:A").json()
        return [page["items"] for page in pages], explained["measurements"]

    with serving(busy) as server:
        short = answers(server)
        as_if_long(monkeypatch)
        # So that the server keeps no figures from before.
        busy.tickets("OUT", d2_0900=1)
        busy.json("void", "meter_ticket", "d2_0900", "--reason", "a test load")
        assert answers(server) == short
    assert list(map(len, short[0])) == [5, 5, 3]  # twelve tickets, and the closing dip
    assert short[1] == busy.json("explain", "tank:A", *DAYS)["measurements"]


def test_a_long_result_comes_out_whole_in_every_form(depot, monkeypatch):
    as_if_long(monkeypatch)
    select = "SELECT n, n::HUGEINT AS wide, n::HUGEINT << 60 AS huge FROM range(11) AS t(n) ORDER BY n DESC"
    rows = [{"n": n, "wide": n, "huge": str(n << 60)} for n in range(10, -1, -1)]
    assert depot.json("sql", select) == rows
    table = depot.run("sql", select).out.splitlines()
    assert [line.split() for line in table[4:]] == [list(map(str, row.values())) for row in rows]
    assert len(set(map(len, table[2:]))) == 1
    for name, read in (("a.csv", pl.read_csv), ("a.parquet", pl.read_parquet)):
        depot.run("sql", "FROM range(11)", "--output", depot.folder / name)
        assert read(depot.folder / name)["range"].to_list() == list(range(11))
        depot.run("sql", "FROM range(0)", "--output", depot.folder / name)
        assert read(depot.folder / name).shape == (0, 1)


def test_a_query_that_fails_late_prints_only_its_refusal(depot):
    select = "SELECT CASE WHEN range < 3000000 THEN range ELSE error('too far') END FROM range(3000001)"
    result = depot.run("sql", select, "--json")
    assert result.status == 2
    assert json.loads(result.out)["message"].startswith("Invalid Input Error: too far")


@pytest.mark.long
@pytest.mark.parametrize("site", [tidy_refinery, terminal])
def test_chunks_give_every_line_of_a_simulated_site(tmp_path, monkeypatch, site):
    plant = site(FIRST, LAST, 3)
    period = Periods.spanning(plant.calendar, plant.days[1], plant.days[-2])
    with simulated_book(plant, tmp_path) as book:
        snapshot = book.at()
        whole, summary = balance(snapshot, period), summary_balance(snapshot, period)
        assert summary.quantities.flows["loads"].max() > 1
        monkeypatch.setattr(chunks, "MOST_READINGS", whole.quantities.flows.height // 3)
        for scope, node in whole.rows.select("scope", "node").rows()[::3]:
            lines = EQUATION if node else LINES
            found = every_measurement(snapshot, summary, scope, lines).frame()
            assert_frame_equal(found, line_measurements(whole, scope, lines), rel_tol=1e-9)
