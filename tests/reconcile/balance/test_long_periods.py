"""A long period is converted in batches, totalled, and listed in chunks. None of that may change a figure."""

import math

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from api.reports.period import PeriodView
from fixtures.simulation.spread import FIRST, LAST
from fixtures.simulation.terminal import terminal
from fixtures.simulation.tidy_refinery import tidy_refinery
from ledger.projections import chunks, selection
from ledger.projections.caveats import caveats
from reconcile.audit.explain import line_measurements
from reconcile.balance.balances import balance, summary_balance
from reconcile.balance.periods import Periods
from tests.books import DEPOT, Desk, simulated_book


@pytest.mark.parametrize(("site", "periods"), [(tidy_refinery, Periods.daily), (terminal, Periods.spanning)])
@pytest.mark.long
def test_totalled_batches_give_the_balances_of_single_tickets(tmp_path, monkeypatch, site, periods):
    plant = site(FIRST, LAST, 3)
    days = periods(plant.calendar, plant.days[1], plant.days[-2])
    with simulated_book(plant, tmp_path) as book:
        whole = balance(book.at(), days)
        monkeypatch.setattr(selection, "BATCH_ROWS", 40)
        totalled = summary_balance(book.at(), days)
    assert totalled.quantities.flows.height < whole.quantities.flows.height
    assert_frame_equal(totalled.rows, whole.rows, rel_tol=1e-9)
    assert_frame_equal(*(each.rows.select(pl.selectors.integer()) for each in (totalled, whole)))
    assert caveats(totalled.quantities) == caveats(whole.quantities)


def test_totalled_tickets_keep_their_shared_errors_and_their_own(desk):
    site = DEPOT.replace('systematic = "0.1 %"', 'systematic = "0.1 %", random = "0.2 %"')
    site = site.replace('"mass"', '"volume15"').replace(
        "exact = []", 'exact = [{ input = "density", random = "4 kg/m3" }]'
    )
    tickets = (f"{n},2026-03-01 12:{n:02},IN,10" for n in range(25))
    desk.init(site).load(
        "\n".join(["ticket,time,meter,volume15_m3", *tickets]),
        "sample,time,of,lab,density15_kg_m3\nS,2026-03-01 00:00,IN,Lab,800",
    )
    [receipts] = desk.over("deliveries", 1)
    assert (receipts["loads"], receipts["mass_kg"]) == (25, 200_000)
    assert receipts["u_kg"] == pytest.approx(math.hypot(200_000 * 0.001, 5 * 8000 * 0.002, 250 * 4))


@pytest.mark.long
def test_chunks_list_what_the_whole_does(tmp_path, monkeypatch):
    simulated_book(tidy_refinery(FIRST, LAST, 3, simple=True), tmp_path).close()
    desk = Desk(tmp_path)

    def answers():
        daily = desk.json("sql", "SELECT day, scope, loss_kg, u_kg FROM balances")
        listed = [desk.over(command, FIRST, LAST) for command in ("quantities", "movements", "losses")]
        return [pl.DataFrame(rows, infer_schema_length=None) for rows in (daily, *listed)]

    whole = answers()
    monkeypatch.setattr(chunks, "MOST_READINGS", whole[1].height // 2)
    assert desk.run("movements", "--from", FIRST, "--to", LAST).out.count("Movements, ") > 1
    for ours, theirs in zip(answers(), whole, strict=True):
        assert_frame_equal(ours, theirs, rel_tol=1e-9)


@pytest.mark.long
def test_a_long_periods_report_has_the_figures_of_a_short_ones(tmp_path, monkeypatch):
    with simulated_book(tidy_refinery(FIRST, LAST, 3, simple=True), tmp_path) as book:
        short = PeriodView(book.at(), FIRST, LAST)
        assert not short.is_long
        monkeypatch.setattr(chunks, "MOST_READINGS", short.quantities.flows.height // 2)
        long = PeriodView(book.at(), FIRST, LAST)
        assert long.is_long
        assert long.statement.fingerprint == short.statement.fingerprint
        assert_frame_equal(long.daily.rows, short.daily.rows, rel_tol=1e-9)
        assert_frame_equal(*(line_measurements(view.itemised, "site") for view in (long, short)))


@pytest.mark.long
def test_a_long_period_is_explained_and_compared_as_a_short_one_is(depot, monkeypatch):
    depot.dips(d1=1000, d5=980)
    since = depot.tickets(
        "OUT", **{f"d{day}_{hour}00": 1000 for day in (1, 2, 3, 4) for hour in (10, 11, 12, 13)}
    )
    depot.json("void", "meter_ticket", "d4_1000", "--reason", "a test load")
    # Until now, a stock on any day between the two dips was rolled through the tickets.
    depot.dips(d2=995, d3=990, d4=985)

    def answers():
        explained = depot.run("explain", "tank:A", "--from", "2026-03-01", "--to", "2026-03-04").out
        return explained, depot.over("diff", 1, 4, "--since", since["position"])

    short = answers()
    monkeypatch.setattr(chunks, "MOST_READINGS", 5)
    assert answers() == short
    assert "15 measurements" in short[0]
    assert [row["change"] for row in short[1]["measurements"]] == ["added", "added", "added", "removed"]
