"""The log routes a meter's flow, which is then neither dropped nor booked twice."""

import pytest

from tests.books import DEPOT, TANK_B

LOG = "transfer,started,time,from,to,meter\n"
FIRST_SPELL = LOG + "T1,2026-03-01 00:00,2026-03-01 08:00,Seller,A,FM"


@pytest.fixture
def plant(desk):
    desk.init(
        DEPOT
        + TANK_B
        + '[meters.FM]\nmeasures = "mass"\nfrom = "Seller"\nproduct = "diesel"\nbudget = "meter"'
    )
    desk.totals("FM", d1=0, d2=2_400_000)
    return desk


def received_t(day):
    return [day[scope]["in_kg"] / 1e3 for scope in ("tank:A", "tank:B", "site")]


def test_flow_that_no_entry_routes_stays_in_the_sites_books_and_is_a_finding(plant):
    plant.dips("A", d1=0, d2=1000)
    plant.dips("B", d1=0, d2=2000)
    plant.load(FIRST_SPELL)
    day = plant.balance(1)
    assert received_t(day) == [800, 0, 2400]
    assert [day[scope]["loss_kg"] for scope in ("site", "product:diesel", "tank:B")] == [0, 0, -1_600_000]
    [finding] = [row for row in plant.findings(1) if row["kind"] == "unrouted_flow"]
    assert "FM passed 1,600.0 t between 2026-03-01 08:00 and 2026-03-02 00:00" in finding["text"]


def test_a_meter_that_stood_still_between_entries_leaves_nothing_unrouted(plant):
    plant.dips("A", d1=0, d2=2999)
    plant.dips("B", d1=0, d2=0)
    plant.load(FIRST_SPELL)
    day = plant.balance(1)
    assert (received_t(day), day["tank:A"]["loss_kg"]) == ([2400, 0, 2400], 800)


def test_an_entry_that_was_left_open_ends_at_the_meters_next(plant):
    plant.load(LOG + "T1,2026-03-01 00:00,,Seller,A,FM\nT2,2026-03-01 06:00,,Seller,B,FM")
    assert received_t(plant.balance(1)) == [600, 1800, 2400]


def test_the_tanks_overrule_a_meter_that_is_said_to_run_steadily(desk):
    meter = '[meters.FM]\nmeasures = "mass"\nproduct = "diesel"\nflow_variation_pct = 0\nbudget = "exact"'
    desk.init(DEPOT + TANK_B + meter).totals("FM", d1=0, d2=2_400_000)
    desk.dips("A", d1=0, d2=2500)
    desk.dips("B", d1=0, d2=500)
    desk.load(FIRST_SPELL + "\nT2,2026-03-01 08:00,,Seller,B,FM")
    assert received_t(desk.balance(1)) == [2000, 400, 2400]


def test_a_document_for_a_line_up_is_only_compared(plant):
    plant.load(
        LOG + "T1,2026-03-01 00:00,2026-03-02 00:00,Seller,A,FM",
        "document,time,from,to,product,quantity,unit,basis,movement\n"
        "B,2026-03-01 20:00,Seller,A,diesel,2410,t,vacuum,T1",
    )
    assert received_t(plant.balance(1)) == [2400, 0, 2400]
    points = [(row["method"], row["mass_kg"], row["booked"]) for row in plant.over("movements", 1)]
    assert points == [("meter", 2_400_000, True), ("document", 2_410_000, False)]


def test_a_line_up_routes_only_the_tickets_that_name_no_route(plant):
    plant.load(
        LOG + "T1,2026-03-05 00:00,2026-03-06 00:00,Seller,B,IN",
        """
        ticket,time,meter,mass_kg,from,to
        1,2026-03-05 10:00,IN,1000,,
        2,2026-03-05 11:00,IN,20000,Seller,A
        3,2026-03-06 11:00,IN,300000,,
        4,2026-03-05 11:00,OUT,5000,,
        """,
    )
    days = plant.balance(5, 6)
    assert (received_t(days), days["tank:A"]["out_kg"]) == ([320, 1, 321], 5000)


def test_a_silent_meter_leaves_the_tank_that_it_is_lined_up_to_unchecked(plant):
    plant.dips("A", d1=0, d2=3000, d3=3000, d4=3000)
    plant.dips("B", d1=0, d2=0, d3=3000, d4=6000)
    plant.load(LOG + "T1,2026-03-01 00:00,2026-03-02 00:00,Seller,A,FM\nT2,2026-03-02 00:00,,Seller,B,FM")
    day = plant.balance(3)
    assert [day[scope]["verdict"] for scope in ("tank:A", "tank:B", "site")] == [
        "ok",
        "unchecked",
        "unchecked",
    ]


def test_an_internal_movement_with_no_figure_leaves_the_site_checked(desk):
    desk.init(DEPOT + TANK_B).dips("A", d1=1000, d2=900)
    desk.dips("B", d1=1000, d2=1090)
    desk.load(LOG + "1,2026-03-01 02:00,2026-03-01 09:00,A,B,\n2,2026-03-01 12:00,2026-03-01 18:00,B,A,")
    day = desk.balance(1)
    assert [day[scope]["verdict"] for scope in ("tank:A", "tank:B", "site")] == [
        "unchecked",
        "unchecked",
        "loss",
    ]
    assert (day["site"]["loss_kg"], day["site"]["unchecked_parts"]) == (8000, [])


@pytest.mark.long
def test_tanks_dipped_at_different_times_near_the_days_end_check_each_other_every_day(desk):
    # 10 mm an hour runs from A to B. A is dipped half an hour early, and B an hour late. 8 t leaves B on the third day.
    desk.init(DEPOT + TANK_B).dips("A", **{f"d{day}_2330": 5005 - 240 * day for day in range(1, 7)})
    desk.dips("B", **{f"d{day + 1}_0100": 1010 + 240 * day - 10 * (day >= 3) for day in range(1, 7)})
    desk.load(LOG + "T,2026-03-01 00:00,,A,B,")
    days = [desk.balance(day) for day in (3, 4, 5)]
    assert [day["site"]["loss_kg"] for day in days] == pytest.approx([8000, 0, 0], abs=600)
    assert sum(day["tank:A"]["out_kg"] for day in days) == pytest.approx(
        desk.balance(3, 5)["tank:A"]["out_kg"], abs=1e-6
    )
    assert {day[tank]["verdict"] for day in days[1:] for tank in ("tank:A", "tank:B")} == {"ok"}
