"""What no instrument measures."""

import math

import pytest

from tests.books import DEPOT, TANK_B

LOG = "transfer,started,time,from,to\n"
ADJUSTMENT = "adjustment,time,from,to,product,quantity,unit,basis,reason_code,uncertainty_pct"
DECLARED = "time,place,product,quantity,unit,basis,uncertainty_kg\n"


def test_a_logged_transfer_is_sized_at_the_quieter_end_and_checked_at_the_other(desk):
    desk.init(DEPOT + TANK_B).dips(d1=1000, d2=890, d3=890)
    desk.dips("B", d1=0, d2=100, d3=100)
    desk.tickets("OUT", d1_1200=4000)
    desk.load(LOG + "T1,2026-03-01 08:00,2026-03-01 10:00,A,B")
    assert [(row["point"], row["mass_kg"], row["booked"]) for row in desk.over("movements", 1)] == [
        ("receiving", 80_000, True),
        ("sending", 84_000, False),
    ]
    day = desk.balance(1)
    assert (day["tank:A"]["loss_kg"], day["tank:A"]["u_kg"]) == (4000, pytest.approx(math.hypot(1600, 4)))
    assert [day[scope]["verdict"] for scope in ("tank:A", "tank:B")] == ["loss", "ok"]
    assert desk.balance(2)["site"]["verdict"] == "ok"
    assert desk.quantities()["T1"]["mass_kg"] == 80_000


def test_a_chain_of_transfers_between_the_same_dips_is_solved_from_its_ends(desk):
    desk.init(DEPOT + TANK_B + TANK_B.replace("B]", "C]"))
    for tank, closing in (("A", 1000 + 50 - 30), ("B", 1000 + 30 - 10), ("C", 1010)):
        desk.dips(tank, d1=1000, d2=closing)
    desk.load(
        LOG
        + "\n".join(
            f"{a}{b},2026-03-01 08:00,2026-03-01 10:00,{a},{b}" for a, b in (("Seller", "A"), "AB", "BC")
        )
    )
    sized = {row["movement"]: row["mass_kg"] for row in desk.over("movements", 1) if row["booked"]}
    assert sized == {"SellerA": 40_000, "AB": 24_000, "BC": 8000}


def test_two_transfers_that_only_the_same_dips_could_size_give_no_figure(depot):
    depot.dips(d1=1000, d2=900)
    depot.load(
        LOG + "1,2026-03-01 08:00,2026-03-01 09:00,A,Buyer\n2,2026-03-01 10:00,2026-03-01 11:00,Seller,A"
    )
    assert "cannot be told from another" in depot.balance(1)["tank:A"]["unchecked_because"]


def test_a_blend_changes_the_product_on_the_way(desk):
    desk.init(DEPOT + TANK_B.replace("diesel", "petrol")).dips(d1=1000, d2=900)
    desk.dips("B", d1=0, d2=100)
    desk.load(LOG + "T1,2026-03-01 08:00,2026-03-01 10:00,A,B")
    day = desk.balance(1)
    assert day["product:diesel"]["regraded_out_kg"] == day["product:petrol"]["regraded_in_kg"] == 80_000
    assert day["product:diesel"]["loss_kg"] == day["product:petrol"]["loss_kg"] == 0


def test_a_known_loss_has_its_own_line_and_uncertainty(depot):
    depot.dips(d1=1000, d2=990)
    depot.load(f"{ADJUSTMENT}\nJ1,2026-03-01,A,,diesel,7.5,t,vacuum,spill,10")
    site = depot.balance(1)["site"]
    assert (site["known_losses_kg"], site["sales_kg"], site["loss_kg"], site["verdict"]) == (
        7500,
        0,
        500,
        "ok",
    )
    assert site["u_kg"] == pytest.approx(math.hypot(800, 800, 750))
    assert "Known losses" in depot.run("balance", "--from", "2026-03-01", "--to", "2026-03-01").out


def test_an_estimate_stands_in_for_a_failed_meter(depot):
    depot.dips(d1=0, d2=10, d3=20, d4=30)
    depot.totals("IN", d1=0, d2=8000)
    depot.load(
        f"{ADJUSTMENT},meter,started\n"
        "J1,2026-03-03 00:00,Seller,A,diesel,8,t,vacuum,meter_estimate,5,IN,2026-03-02 00:00"
    )
    assert [depot.balance(day)["tank:A"]["verdict"] for day in (2, 3)] == ["ok", "unchecked"]
    assert depot.balance(2)["site"]["purchases_kg"] == 8000


@pytest.mark.long
def test_a_units_hold_up_stays_until_it_is_declared_again(desk):
    desk.init(DEPOT + "[units.Line]").dips(d1=1000, d2=1000, d3=990, d4=990)
    desk.load(
        DECLARED
        + "2026-03-01 12:00,Line,diesel,2,t,vacuum,100\n2026-03-03 00:00,Line,diesel,10,t,vacuum,100",
        "ticket,time,meter,to,mass_kg\n1,2026-03-02 12:00,OUT,Line,8000",
    )
    lines = ("opening_kg", "in_kg", "recalibration_kg", "closing_kg", "loss_kg", "u_kg")
    days = [[desk.balance(day)["unit:Line"][line] for line in lines] for day in (1, 2, 3)]
    assert days == [
        [0, 0, 2000, 2000, 0, 0],
        # The declarations, the meter, and 0.2 % of the throughput undeclared at each end of the day.
        [2000, 8000, 0, 10_000, 0, pytest.approx(math.hypot(100, 100, 8, 16, 16))],
        [10_000, 0, 0, 10_000, 0, 0],
    ]
    assert desk.balance(1, 3)["site"]["closing_kg"] == 802_000


def test_goods_in_transit_are_a_tank_whose_stock_is_declared(desk):
    desk.init(DEPOT + '[tanks.Transit]\nproduct = "diesel"').load(
        DECLARED
        + "2026-03-01 00:00,Transit,diesel,0,t,vacuum,0\n2026-03-21 00:00,Transit,diesel,70,t,vacuum,100",
        "ticket,time,meter,to,mass_kg\n1,2026-03-02 12:00,IN,Transit,70000",
    )
    assert desk.balance(10)["tank:Transit"]["closing_kg"] == 70_000
    assert [desk.balance(*days)["tank:Transit"]["verdict"] for days in ((10,), (1, 20))] == [
        "unchecked",
        "ok",
    ]


def test_the_daily_stock_report(desk):
    desk.init(DEPOT.replace("[tanks.A]", "[tanks.A]\nheel_m3 = 150\nsafe_fill_m3 = 9000")).dips(
        d1=1000, d2=1000
    )
    desk.tickets("OUT", d2_1200=80_000)
    names = ("day", "mass_kg", "volume15_l", "heel_m3", "available_m3", "free_space_m3")
    rows = [tuple(row[name] for name in names) for row in desk.over("stock", 1, 2)]
    assert rows == [
        ("2026-03-01", 800_000, 1e6, 150, 850, 8000),
        ("2026-03-02", 720_000, 9e5, 150, 750, 8100),
    ]
    assert "Free space" in desk.run("stock", "--from", "2026-03-01", "--to", "2026-03-01").out


def test_receipts_and_deliveries_by_owner_and_duty_status(depot):
    depot.load(
        """
        ticket,time,meter,mass_kg,owner,duty_status,movement
        1,2026-03-01,OUT,1000,North,paid,
        2,2026-03-01,OUT,2000,North,suspended,
        3,2026-03-01,OUT,4000,,paid,
        4,2026-03-01,IN,8000,,,M
        """,
        "document,time,from,to,product,quantity,unit,basis,movement,owner\nB,2026-03-01,Seller,A,diesel,8,t,vacuum,M,South",
    )
    by_owner = [
        (row["owner"], row["direction"], row["mass_kg"], row["u_kg"])
        for row in depot.over("deliveries", 1, 1, "--by", "owner")
    ]
    assert by_owner == [
        ("North", "delivery", 3000, 3),
        ("South", "receipt", 8000, 8),
        (None, "delivery", 4000, 4),
    ]
    assert [row["mass_kg"] for row in depot.over("deliveries", 1, 1, "--by", "duty_status")] == [
        5000,
        2000,
        8000,
    ]
    assert "not stated" in depot.run("deliveries", "--from", "2026-03-01", "--to", "2026-03-01").out
