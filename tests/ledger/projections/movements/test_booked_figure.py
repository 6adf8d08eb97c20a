"""One transfer, several figures."""

import math

import pytest

from tests.books import DEPOT, TANK_B

BILL = "document,time,from,to,product,quantity,unit,basis,movement\nBOL,2026-02-10 12:00,Seller,A,diesel,81,t,vacuum,M"
METER = "ticket,time,meter,mass_kg,movement\n1,2026-03-01 12:00,IN,80500,M"
GAUGED = "time,tank,level_mm,temperature_c,movement,stage,from,to\n"
DIPS = GAUGED + "2026-03-01 08:00,A,1000,15,M,before,Seller,A\n2026-03-01 12:00,A,1100,15,M,after,Seller,A"


def points(desk, first=1):
    return [(row["method"], row["mass_kg"], row["booked"]) for row in desk.over("movements", first)]


def test_the_books_take_one_point_by_the_order_of_methods(depot):
    depot.load(BILL)
    assert depot.balance("2026-02-10")["site"]["in_kg"] == 81_000
    depot.load(DIPS)
    assert points(depot) == [("tank", 80_000, True), ("document", 81_000, False)]
    depot.load(METER)
    assert points(depot) == [("meter", 80_500, True), ("document", 81_000, False), ("tank", 80_000, False)]
    assert [depot.balance(day)["site"]["in_kg"] for day in ("2026-02-10", 1)] == [0, 80_500]


def test_a_site_may_state_its_own_order(desk):
    desk.init(DEPOT.replace("[site]", '[site]\nmethods = ["tank"]')).load(DIPS, METER)
    assert points(desk) == [("tank", 80_000, True), ("meter", 80_500, False)]


def test_of_two_meters_the_better_is_booked_unless_they_are_one_point(desk):
    site = (
        DEPOT
        + '[meters.FINE]\nmeasures = "mass"\nfrom = "Seller"\nto = "A"\nproduct = "diesel"\nbudget = "exact"'
    )
    desk.init(site).load(METER + "\n1,2026-03-01 12:00,FINE,80400,M")
    assert points(desk) == [("meter", 80_400, True), ("meter", 80_500, False)]
    desk.load(
        "ticket,time,meter,mass_kg,movement,point\n2,2026-03-02 12:00,IN,10,N,jetty\n2,2026-03-02 12:00,FINE,20,N,jetty"
    )
    assert points(desk, 2) == [("meter", 30, True)]


def test_a_check_meter_only_checks(desk):
    desk.init(DEPOT + '[meters.CHECK]\nmeasures = "mass"\nchecks = "IN"\nbudget = "exact"')
    desk.load(METER + "\n1,2026-03-01 12:00,CHECK,80400,M\n2,2026-03-01 13:00,CHECK,999,")
    assert desk.balance(1)["site"]["in_kg"] == 80_500


def test_a_gauged_transfer_is_net_of_other_movements_and_shares_its_dips_errors(depot):
    depot.load(
        DIPS, "sample,time,of,lab,density15_kg_m3\nS,2026-03-01 07:00,A,Lab,800\nP,2026-03-01 09:00,M,Lab,800"
    )
    depot.dips(d1=1000, d2=1100)
    depot.tickets("OUT", d1_1000=4000)
    [transfer] = depot.over("movements", 1)
    assert (transfer["mass_kg"], transfer["u_kg"]) == (84_000, pytest.approx(math.hypot(800, 800, 4)))
    tank = depot.balance(1)["tank:A"]
    assert (tank["loss_kg"], tank["u_kg"], tank["verdict"]) == (0, pytest.approx(1600), "ok")


def test_a_tank_whose_dips_size_all_its_flow_is_judged_with_the_other_end(desk):
    desk.init(DEPOT + TANK_B).load(
        GAUGED + "2026-03-01 00:00,A,1000,15,M,before,A,B\n2026-03-02 00:00,A,900,15,M,after,A,B"
    )
    desk.dips("B", d1=0, d2=90)
    day = desk.balance(1)
    assert [day[scope]["verdict"] for scope in ("tank:A", "tank:B", "site")] == ["ok", "loss", "loss"]
    assert [day["tank:A"][name] for name in ("checked_with", "envelope_loss_kg", "envelope_verdict")] == [
        ["tank:B"],
        8000,
        "loss",
    ]
    assert day["site"]["in_kg"] == 0


def test_a_tank_that_nothing_checks_is_unchecked(depot):
    depot.load(
        GAUGED + "2026-03-01 00:00,A,1000,15,M,before,A,Buyer\n2026-03-02 00:00,A,900,15,M,after,A,Buyer"
    )
    day = depot.balance(1)
    assert [day[scope]["verdict"] for scope in ("tank:A", "site")] == ["unchecked", "unchecked"]
    assert "closes by construction" in day["tank:A"]["unchecked_because"]


def test_shore_tanks_that_receive_add_up(desk):
    desk.init(DEPOT + TANK_B).load(
        DIPS + "\n2026-03-01 12:00,B,0,15,M,before,Seller,B\n2026-03-01 15:00,B,50,15,M,after,Seller,B"
    )
    assert points(desk) == [("tank", 120_000, True)]


def test_a_dip_in_the_middle_of_a_transfer_raises_no_false_alarm(depot):
    depot.load(
        GAUGED + "2026-03-01 20:00,A,1000,15,M,before,Seller,A\n2026-03-02 04:00,A,1200,15,M,after,Seller,A"
    )
    depot.dips(d1=1000, d2=1100, d3=1200)
    tanks = [depot.balance(*days)["tank:A"] for days in ((1,), (2,), (1, 2))]
    assert [(tank["in_kg"], tank["verdict"]) for tank in tanks] == [
        (80_000, "ok"),
        (80_000, "ok"),
        (160_000, "ok"),
    ]


def test_a_ticket_printed_after_the_closing_dip_is_not_counted_on_top_of_it(depot):
    depot.load(DIPS, METER.replace("12:00", "12:30").replace("80500", "80000"))
    depot.dips(d1=1000)
    assert depot.balance(1)["tank:A"]["closing_kg"] == 880_000


@pytest.mark.parametrize(
    ("dips", "problem"),
    [
        (GAUGED + DIPS.rpartition("\n")[2], "no dip of A before it"),
        (DIPS.replace("1100", "900"), "the other way"),
    ],
)
def test_a_transfer_whose_dips_give_no_figure(depot, dips, problem):
    depot.load(dips)
    depot.dips(d1=1000, d2=1100)
    assert problem in depot.balance(1)["tank:A"]["unchecked_because"]


def test_a_cargo_with_no_closing_dip_yet_books_what_has_run_until_another_figure_ends_it(depot):
    depot.load(DIPS.rpartition("\n")[0])
    depot.dips(d1=1000, d2=1100)
    assert depot.balance(1)["site"]["purchases_kg"] == 80_000
    depot.load(
        "document,time,from,to,product,quantity,unit,basis,movement\nB,2026-03-01 15:00,Seller,A,diesel,81,t,vacuum,M"
    )
    assert depot.balance(1)["site"]["purchases_kg"] == 81_000


@pytest.mark.parametrize(
    ("figure", "mass_kg"),
    [
        ("10,t,vacuum", 10_000),
        ("10,t,air", 10_000 * 0.99985 / (1 - 1.2 / 865.6)),
        ("1000,L,15C", 865.6),
        ("1,long_ton,vacuum", 1016.047),
        ("10,m3,20C", 8656 * 0.99593),  # 1980 Table 54B: α = 8.112e-4 per °C
    ],
)
def test_documents_on_each_basis(depot, figure, mass_kg):
    depot.load(
        f"document,time,from,to,product,quantity,unit,basis,density15_kg_m3\nD,2026-03-01,A,Buyer,diesel,{figure},865.6"
    )
    assert depot.quantities()["D"]["mass_kg"] == pytest.approx(mass_kg, rel=2e-5)


def test_a_meter_ticket_under_pressure(desk):
    # API MPMS 11.1-2004, 11.1.7.1 example 1: 9,885 m³ is 10,380.73275 m³ at 15 °C.
    desk.init(
        DEPOT.replace('"refined"', '"crude"').replace(
            'measures = "mass"', 'measures = "volume"\nfactor = 1.0012'
        )
    )
    desk.load(
        "ticket,time,meter,volume_m3,temperature_c,pressure_kpag,density15_kg_m3,water_pct\n1,2026-03-01,IN,9885,-32.8,2460,772.3,0.15"
    )
    assert desk.quantities()["1"]["volume15_m3"] == pytest.approx(10_380.73275 * 1.0012 * 0.9985, abs=1e-6)
