"""A totalizer beside tickets, estimates and late corrections. In tank A a millimetre is 800 kg."""

import pytest

from tests.books import DEPOT
from tests.reconcile.depots import alarms

ESTIMATE = (
    "adjustment,started,time,meter,from,to,product,quantity,unit,basis,reason_code,uncertainty_pct\n"
    "E1,2026-03-02 00:00,2026-03-03 00:00,OUT,A,Buyer,diesel,80,t,vacuum,meter_estimate,2"
)


def silent_on_the_second(desk):
    desk.dips(d1=1000, d2=900, d3=800, d4=700)
    desk.totals("OUT", d1=0, d2=80_000)


def test_an_earlier_ticket_does_not_hide_that_the_totalizer_has_stopped(depot):
    silent_on_the_second(depot)
    depot.tickets("OUT", d1_1200=80_000)
    assert [run["verdict"] for run in runs(depot, 1, 3)] == ["ok", "unchecked", "unchecked"]
    depot.tickets("OUT", d3_1200=80_000)
    assert [run["verdict"] for run in runs(depot, 1, 3)] == ["ok", "loss", "ok"]


def runs(desk, first, last):
    """Each day's newest."""
    desk.over("reconcile", first, last)
    newest = "SELECT arg_max(body->>'verdict', position) AS verdict FROM events WHERE kind = 'run'"
    return desk.json("sql", f"{newest} GROUP BY key ORDER BY key")


def test_a_stock_that_is_carried_across_a_silent_totalizer_says_so(depot):
    depot.dips(d1=1000, d2=900)
    depot.totals("OUT", d1=0, d2=80_000)
    first, second = (row["unchecked_because"] for row in depot.over("stock", 1, 2))
    assert (first, second) == (None, "meter OUT has no reading after 2026-03-02 00:00")


@pytest.mark.long
def test_an_estimate_is_named_once_the_totalizer_books_its_time_too(depot):
    silent_on_the_second(depot)
    depot.load(ESTIMATE)
    assert "doubled_estimate" not in [row["kind"] for row in depot.findings(1, 2)]
    depot.totals("OUT", d4=240_000)
    assert "doubled_estimate" in [row["kind"] for row in depot.findings(1, 3)]
    assert "Adjustment E1 stands in" in depot.run("balance", "--from", "2026-03-01", "--to", "2026-03-03").out


def test_a_day_with_flow_and_no_ticket_at_all_is_an_alarm(desk):
    desk.init(DEPOT.replace("[meters.OUT]", '[meters.OUT]\nbooks = "totals"')).dips(d1=1000, d2=900, d3=800)
    desk.totals("OUT", d1=0, d2=80_000, d3=160_000)
    desk.tickets("OUT", d1_1200=80_000)
    assert desk.findings(1) == []
    [alarm] = alarms(desk.findings(2))
    assert (alarm["kind"], alarm["loss_kg"]) == ("transfer_difference", 80_000)


@pytest.mark.long
def test_a_late_certificate_reruns_the_whole_interval_that_it_corrects(desk):
    # A steady flow is cut by time, not by the tank's dips.
    depot = desk.init(DEPOT.replace("[meters.OUT]", "[meters.OUT]\nflow_variation_pct = 0"))
    depot.dips(**{f"d{day}": 1100 - 100 * day for day in range(1, 7)})
    depot.totals("OUT", d1=0, d6=400_000)
    depot.over("reconcile", 1, 5)
    depot.load("certificate,time,instrument,factor\nC1,2026-03-05 12:00,OUT,1.05")
    depot.over("reconcile", 1, 5)
    newest = "SELECT arg_max(body->'balances'->0->>'loss_kg', position)::DOUBLE AS kg FROM events WHERE kind = 'run'"
    assert depot.json("sql", f"{newest} GROUP BY key") == [{"kg": -4000}] * 5
