"""The loss statement, against figures worked by hand and against the balance."""

from math import hypot

import pytest

from tests.books import DEPOT

SITE = DEPOT.replace('Buyer = "customer"', 'Buyer = "customer"\nBoiler = "own_use"\nStack = "flare"').replace(
    "price_per_t = 500", "price_per_t = 500\nloss_allowance_pct = 0.1"
)
ADJUSTMENTS = "adjustment,started,time,from,to,product,quantity,unit,basis,reason_code,uncertainty_pct\n"


def lines(desk, first, last=None):
    return {row["reason_code"] or row["line"]: row for row in desk.over("loss-statement", first, last)}


@pytest.fixture
def month(desk):
    """1,000 t net are bought and 790 t net sold. The stock rises by 160 t, and 13 t are not accounted for."""
    desk.init(SITE).dips(d1=1000, d2=1200)
    desk.load(
        """
        ticket,time,meter,from,to,mass_kg
        1,2026-03-01 02:00,IN,,,1020000
        2,2026-03-01 03:00,IN,A,Seller,20000
        3,2026-03-01 04:00,OUT,,,800000
        4,2026-03-01 05:00,OUT,Buyer,A,10000
        5,2026-03-01 06:00,OUT,A,Boiler,25000
        6,2026-03-01 07:00,OUT,A,Stack,6000
        7,2026-03-01 08:00,OUT,Stack,A,1000
        """,
        ADJUSTMENTS
        + "S1,,2026-03-01 09:00,A,,diesel,3,t,vacuum,spill,10\n"
        + "S2,,2026-03-01 10:00,A,,diesel,4,t,vacuum,spill,10\n"
        + "D1,2026-03-01 12:00,2026-03-02 12:00,A,,diesel,4,t,vacuum,drain,10\n"
        + "R1,,2026-03-01 11:00,,A,diesel,2,t,vacuum,slops,10\n",
    )
    return desk


def test_each_line_is_in_per_cent_of_intake_with_known_losses_by_reason(month):
    found = lines(month, 1)
    # 860 t left the tank, of which 0.1 % is allowed for. Half of the drain ran on this day.
    expected_t = {
        "intake": 1000,
        "output": 790,
        "own_fuel": 25,
        "stock_change": 160,
        "total_loss": 25,
        "flare": 5,
    }
    expected_t |= {
        "drain": 2,
        "slops": -2,
        "spill": 7,
        "evaporation": 0.86,
        "identified": 12.86,
        "unidentified": 12.14,
    }
    assert list(found) == list(expected_t)
    assert {name: row["mass_kg"] / 1e3 for name, row in found.items()} == pytest.approx(expected_t, abs=1e-9)
    assert found["unidentified"]["pct_of_intake"] == pytest.approx(1.214)
    assert found["spill"]["u_kg"] == pytest.approx(hypot(300, 400))
    assert found["evaporation"]["u_kg"] is None
    # The intake's own error is in the loss too: a loss of 2.5 % keeps 97.5 % of it.
    assert found["total_loss"]["u_kg"] == pytest.approx(hypot(1000, 815, 800, 800))
    assert found["total_loss"]["u_pct"] == pytest.approx(hypot(975, 815, 800, 800) / 1e4)


@pytest.mark.parametrize("days", [(1, 1), (2, 2), (1, 2)])
@pytest.mark.long
def test_it_ties_to_the_balance_to_the_gram(month, days):
    month.dips(d3=1191.2345)
    site, found = month.balance(*days)["site"], lines(month, *days)
    grams = {name: round(1e3 * row["mass_kg"]) for name, row in found.items()}
    assert grams["unidentified"] + grams["evaporation"] == round(1e3 * site["loss_kg"])
    assert (
        grams["intake"] - grams["output"] - grams["own_fuel"] - grams["stock_change"] == grams["total_loss"]
    )
    assert grams["identified"] + grams["unidentified"] == grams["total_loss"]
    known_kg = sum(row["mass_kg"] for row in found.values() if row["line"] == "known_loss")
    assert known_kg == pytest.approx(site["known_losses_kg"] - site["known_gains_kg"], abs=1e-4)
    assert found["unidentified"]["u_kg"] == pytest.approx(site["u_kg"])
    assert (found["intake"]["pct_of_intake"] is None) == (days == (2, 2))


def test_an_unchecked_site_is_said_to_prove_nothing(month):
    assert lines(month, 1)["unidentified"]["unchecked_because"] is None
    assert "prove nothing" in month.run("loss-statement", "--from", "2026-03-02", "--to", "2026-03-02").out
