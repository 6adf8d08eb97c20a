"""A unit's undeclared contents, on a plant whose instruments are exact."""

import math
from datetime import date

import numpy as np
import pytest

from ledger.book import Book
from ledger.uncertainty.drift import recurs_until_us
from reconcile.balance.balances import balance
from reconcile.balance.periods import Periods

SITE = """
[site]
name = "Plant"
timezone = "UTC"
[products.oil]
family = "refined"
density15_kg_m3 = 800
[parties]
Seller = "supplier"
Buyer = "customer"
[units.U]
{unit}
[meters.IN]
measures = "mass"
from = "Seller"
to = "U"
product = "oil"
budget = "exact"
[meters.OUT]
measures = "mass"
from = "U"
to = "Buyer"
product = "oil"
budget = "exact"
[budgets]
exact = []
"""
TANK = '[tanks.A]\nproduct = "oil"\ntable = "table.csv"\nbudget = "exact"\n'


def plant(desk, unit, out_t=(10_000, 10_000, 10_000)):
    desk.init(SITE.format(unit=unit))
    desk.tickets("IN", **{f"d{day}_1200": 10_000_000 for day in (1, 2, 3)})
    desk.tickets("OUT", **{f"d{day}_1200": 1000 * each for day, each in enumerate(out_t, 1)})
    return desk


@pytest.mark.parametrize(("unit", "u_t"), [("holdup_t = 25", 25), ("", 20), ("holdup_t = 0", 0)])
@pytest.mark.long
def test_any_period_has_the_hold_up_of_its_two_ends_and_no_more(desk, unit, u_t):
    plant(desk, unit)
    for days in ((1, 1), (2, 2), (1, 3)):
        rows = desk.balance(*days)
        assert rows["unit:U"]["u_kg"] == rows["site"]["u_kg"] == pytest.approx(math.sqrt(2) * u_t * 1e3)
        assert rows["unit:U"]["closing_kg"] == rows["unit:U"]["loss_kg"] == rows["product:oil"]["u_kg"] == 0


def test_what_a_unit_keeps_for_a_day_is_no_loss_but_80_t_is(desk):
    plant(desk, "", out_t=(9_970, 10_030, 9_920))
    assert [desk.balance(day)["unit:U"]["verdict"] for day in (1, 2, 3)] == ["ok", "ok", "loss"]


def test_consecutive_days_share_a_boundary_s_error_with_opposite_signs(desk):
    snapshot = Book.open(plant(desk, "holdup_t = 25").book).at()
    periods = Periods.daily(snapshot.site_history.calendar, date(2026, 3, 1), date(2026, 3, 3))
    balances = balance(snapshot, periods)
    matrix = balances.errors.matrix[np.flatnonzero(balances.rows["scope"] == "unit:U")].toarray() / 25e3
    assert matrix @ matrix.T == pytest.approx(np.array([[2, -1, 0], [-1, 2, -1], [0, -1, 2]]))
    ids = balances.errors.source_ids(np.flatnonzero(matrix.any(axis=0)))
    assert sorted(map(recurs_until_us, ids)) == list(periods.boundaries_us)


def test_the_hold_up_of_a_unit_that_sizes_a_flow_shows_where_that_flow_ends(desk):
    site = SITE.format(unit="holdup_t = 25").replace('from = "Seller"\nto = "U"', 'from = "Seller"\nto = "A"')
    desk.init(site + TANK)
    desk.load("transfer,started,time,from,to\nM1,2026-03-01 00:00,2026-03-03 00:00,A,U")
    desk.dips(d1=9000, d3=6500)
    desk.tickets("OUT", d1_1200=1_000_000, d2_1200=1_000_000)
    rows = desk.balance(1, 2)
    assert rows["site"]["u_kg"] == pytest.approx(math.sqrt(2) * 25e3)
    assert math.hypot(rows["unit:U"]["u_kg"], rows["tank:A"]["u_kg"]) >= math.sqrt(2) * 25e3 - 1


def test_explain_and_the_loss_statement_count_it(desk):
    plant(desk, "holdup_t = 25")
    assert (
        "unit U: hold-up" in desk.run("explain", "unit:U", "--from", "2026-03-01", "--to", "2026-03-01").out
    )
    assert desk.over("loss-statement", 1)
