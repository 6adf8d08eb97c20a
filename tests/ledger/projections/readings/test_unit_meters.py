"""Rates and orifices among a refinery's movements: routed by line-ups, and fed from tanks that mix."""

from math import sqrt

import pytest

from tests.books import DEPOT, TANK_B
from tests.ledger.projections.readings.test_rates import rates

SITE = DEPOT + TANK_B + '[units.CDU]\n[meters.FI]\nmeasures = "mass"\n'
SWING = """
transfer,started,time,from,to,meter
L1,2026-03-01 00:00,2026-03-02 08:00,Seller,A,FI
L2,2026-03-02 08:00,,Seller,B,FI
"""


def swung(desk, minutes, keys=""):
    """Return the desk with 10 t an hour led into A, and from 08:00 on 2 March into B."""
    desk.init(SITE + keys)
    desk.dips("A", d1=1000, d2=1300, d3=1400, d4=1400)
    desk.dips("B", d1=1000, d2=1000, d3=1200, d4=1500)
    desk.load(SWING, rates(minutes, lambda _: 10, "FI"))
    return desk


@pytest.mark.parametrize("every", [1, 7, 60, 90])
@pytest.mark.long
def test_line_ups_route_rates_and_give_them_their_product(desk, every):
    rows = swung(desk, range(0, 4400, every)).balance(2)
    assert [rows[f"tank:{tank}"]["in_kg"] for tank in "AB"] == pytest.approx([80_000, 160_000], abs=1)
    assert rows["product:diesel"]["purchases_kg"] == pytest.approx(240_000, abs=1)
    assert {row["verdict"] for row in rows.values()} == {"ok"}
    assert desk.findings(1, 3) == []


def test_a_gap_leaves_unchecked_the_tank_that_was_lined_up(desk):
    rows = swung(desk, [*range(0, 2200, 10), *range(2600, 4400, 10)]).balance(2)
    assert [rows[scope]["verdict"] for scope in ("tank:A", "tank:B", "site")] == ["ok", *["unchecked"] * 2]


def test_a_routed_record_that_stops_is_a_gap(desk):
    swung(desk, range(0, 2881, 10))
    assert [desk.balance(3)[scope]["verdict"] for scope in ("tank:A", "tank:B")] == ["ok", "unchecked"]


@pytest.mark.parametrize("column", ["rate_kg_h", "total"])
@pytest.mark.parametrize("route", ["site", "log"])
@pytest.mark.long
def test_an_orifice_is_compensated_with_the_density_that_its_tank_has_mixed(desk, column, route):
    keys = 'from = "A"\nto = "CDU"\nproduct = "diesel"\n' if route == "site" else ""
    desk.init(SITE + keys + "orifice = { compensated = [], temperature_c = 15, density15_kg_m3 = 800 }")
    desk.dips("A", "", d1=1000, d2=4000)
    figures = (10_000, 10_000) if column == "rate_kg_h" else (0, 10_000)
    desk.load(
        "sample,time,of,density15_kg_m3\nS1,2026-03-01 00:00,A,800",
        "ticket,time,meter,from,to,volume15_m3,density15_kg_m3\nR1,2026-03-01 12:00,IN,Seller,A,3000,880",
        f"time,meter,{column},temperature_c\n"
        + "".join(f"2026-03-02 0{hour}:00,FI,{figure},15\n" for hour, figure in enumerate(figures, 1)),
    )
    if route == "log":
        desk.load("transfer,started,time,from,to,meter\nL1,2026-03-02 01:00,2026-03-02 02:00,A,CDU,FI")
    # 1,000 m³ at 800 kg/m³ and 3,000 m³ at 880 mix to 860.
    booked_kg = desk.quantities(2, 2)["FI@2026-03-02T02:00:00Z"]["mass_kg"]
    assert booked_kg == pytest.approx(10_000 * sqrt(860 / 800), abs=0.5)


def test_a_meter_at_rest_between_line_ups_needs_no_route_or_product(desk):
    desk.init(SITE + 'rates = "mean-since"')
    desk.dips("A", d1=1000, d2=1100, d3=1100)
    desk.dips("B", d1=1000, d2=1000, d3=1000)
    desk.load(
        "transfer,started,time,from,to,meter\nL1,2026-03-01 04:00,2026-03-01 12:00,Seller,A,FI",
        rates(range(0, 2900, 10), lambda m: 10 * (240 < m <= 720), "FI"),
    )
    rows = desk.balance(1)
    assert (rows["site"]["in_kg"], rows["site"]["verdict"]) == (80_000, "ok")
    assert desk.findings(1, 2) == []
