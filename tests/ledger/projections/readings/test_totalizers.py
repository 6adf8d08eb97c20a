import math

import pytest

from tests.books import DEPOT


def with_meter(keys):
    return DEPOT.replace("[meters.IN]", f"[meters.IN]\n{keys}")


def booked(desk):
    return [row["mass_kg"] for row in desk.quantities().values() if row["kind"] == "meter_total"]


def test_a_reading_books_the_difference_and_its_relative_error_applies_to_that(depot):
    depot.totals("IN", d1_0600=5_000_000, d1_1200=5_001_000)
    first, second = depot.quantities().values()
    assert (first["mass_kg"], second["mass_kg"], second["u_kg"]) == (0, 1000, pytest.approx(1))


def test_an_absolute_error_belongs_to_readings_so_only_the_two_ends_count(desk):
    desk.init(
        DEPOT.replace('systematic = "0.1 %"', 'systematic = "50 kg", random = "10 kg"').replace(
            '"1 mm"', '"0 mm"'
        )
    )
    desk.dips(d1=0, d2=10)
    desk.totals("IN", d1=0, d1_0600=1000, d1_1200=5000, d2=8000)
    assert desk.balance(1)["tank:A"]["u_kg"] == pytest.approx(10 * math.sqrt(2))


@pytest.mark.parametrize(
    ("keys", "after", "expected"),
    [
        ("rollover = 1000", 50, 150),
        ("", 50, None),
        ("rollover = 1000", 450, None),
        ("rollover = 1000\nmax_per_hour = 100", 50, None),
    ],
)
def test_a_fall_is_a_rollover_only_where_declared_and_plausible(desk, keys, after, expected):
    desk.init(with_meter(keys)).totals("IN", d1_0100=900, d1_0200=after, d1_0300=after + 7)
    assert booked(desk) == [0, expected, 7]


def test_an_unexplained_fall_is_a_finding_until_a_reset_is_recorded(depot):
    depot.dips(d1=1000, d2=1010)
    depot.totals("IN", d1=50_000, d2=3000)
    assert depot.balance(1)["tank:A"]["verdict"] == "unchecked"
    assert any("fell by 47000" in row["text"] for row in depot.findings(1))
    depot.load("time,meter,total,reset_to\n2026-03-01 12:00,IN,55000,0")
    tank = depot.balance(1)["tank:A"]
    assert (tank["in_kg"], tank["verdict"]) == (8000, "ok")


def test_a_passing_zero_does_not_book_the_whole_register(depot):
    depot.totals("IN", d1_0100=40482.83, d1_0200=0, d1_0300=40482.83, d1_0400=0, d1_0500=40484.52)
    assert sum(booked(depot)) == 1.69
    assert sum(row["kind"] == "suspect_reading" for row in depot.findings(1)) == 2


@pytest.mark.long
def test_an_interval_is_split_by_time_and_the_guess_is_uncertain(depot):
    depot.dips(d1=0, d4=30)
    depot.totals("IN", d1=0, d4=24_000.001)
    days = [depot.balance(day)["tank:A"] for day in (1, 2, 3)]
    whole = depot.balance(1, 3)["tank:A"]
    assert sum(round(day["in_kg"] * 1000) for day in days) == 24_000_001
    assert [day["in_kg"] for day in days] == [8000, 8000.001, 8000]
    assert whole["u_kg"] == pytest.approx(math.hypot(800, 800, 24))
    assert all(row["u_kg"] > 2 * whole["u_kg"] for day in (1, 2, 3) for row in depot.over("deliveries", day))


def test_a_tanks_readings_split_an_interval_better_than_time_does(depot):
    depot.dips(d1=0, d2=25, d3=27, d4=30)
    depot.totals("IN", d1=0, d4=24_000)
    assert [depot.balance(day)["tank:A"]["in_kg"] for day in (1, 2, 3)] == [20_000, 1600, 2400]


def test_a_long_interval_is_found_from_the_middle_of_it(depot):
    depot.totals("IN", d1=0, d31=30_000)
    assert depot.balance(15)["site"]["in_kg"] == 1000


def test_a_silent_totalizer_is_a_gap_but_a_day_without_tickets_is_no_flow(depot):
    depot.dips(d1=0, d2=10, d3=10, d20=10, d21=10)
    depot.tickets("OUT", d1_1200=800)
    depot.totals("IN", d1=0, d2=8800)
    assert depot.balance(1)["tank:A"]["verdict"] == "ok"
    for day in (2, 20):
        assert "IN has no reading after 2026-03-02 00:00" in depot.balance(day)["tank:A"]["unchecked_because"]
    depot.totals("IN", d21=8800)
    assert depot.balance(20)["tank:A"]["verdict"] == "ok"


def test_a_dip_just_after_the_last_reading_widens_the_uncertainty(depot):
    depot.dips(d1=0, d2_0100=300)
    depot.totals("IN", d1=0, d2=240_000)
    tank = depot.balance(1)["tank:A"]
    assert (tank["verdict"], tank["u_kg"]) == ("ok", pytest.approx(math.hypot(800, 800, 240, 10_000)))


@pytest.mark.parametrize(
    ("keys", "expected"), [('books = "totals"', 8000), ('books = "tickets"', 7990), ("", 8000)]
)
@pytest.mark.long
def test_a_meter_with_tickets_and_a_totalizer_is_booked_once(desk, keys, expected):
    desk.init(with_meter(keys)).totals("IN", d1=0, d2=8000)
    desk.load(
        "ticket,time,meter,mass_kg,movement\n1,2026-03-01 12:00,IN,7990,M",
        "document,time,from,to,product,quantity,unit,basis,movement\nB,2026-03-01,Seller,A,diesel,8.1,t,vacuum,M",
    )
    assert desk.balance(1)["site"]["in_kg"] == expected
    assert any(row["kind"] == "meter_books_unset" for row in desk.findings(1)) == (not keys)


def test_a_new_factor_starts_a_new_systematic_error(depot):
    depot.dips(d1=0, d3=2000)
    depot.totals("IN", d1=0, d2=800_000, d3=1_600_000)
    assert depot.balance(1, 2)["tank:A"]["u_kg"] == pytest.approx(math.hypot(800, 800, 1600))
    depot.apply(with_meter("factor = 1.001"), 2)
    tank = depot.balance(1, 2)["tank:A"]
    assert (tank["in_kg"], tank["u_kg"]) == (1_600_800, pytest.approx(math.hypot(800, 800, 800, 800.8)))


def test_a_register_in_another_unit(desk):
    desk.init(with_meter('unit = "t"')).totals("IN", d1_0100=1, d1_0200=3.5)
    assert booked(desk) == [0, 2500]
