"""Rates summed over time: spot values and means, the cut-off, gaps, and a meter's other records."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from tests.books import DEPOT

START = datetime(2026, 3, 1, tzinfo=UTC)
GAS = """
[products.gas]
family = "gas"
z = 1
[parties.Fuel]
role = "own_use"
[units.CDU]
[meters.G]
from = "CDU"
to = "Fuel"
product = "gas"
"""


def site(keys="", meter="IN"):
    return DEPOT.replace(f"[meters.{meter}]\n", f"[meters.{meter}]\n{keys}\n")


def rates(minutes, rate, meter="IN", heading="rate_t_h"):
    """Return a file of rates at those minutes after 1 March began. `rate` gives the cells from the minute."""
    lines = (f"{START + timedelta(minutes=float(m)):%F %T},{meter},{rate(m)}" for m in minutes)
    return "\n".join([f"time,meter,{heading}", *lines])


def received(desk, first, last=None):
    return desk.balance(first, last)["tank:A"]["in_kg"]


def with_steady_dips(desk):
    """Dip the tank as 10 t an hour would fill it."""
    desk.dips(d1=1000, d2=1300, d3=1600, d4=1900)
    return desk


@pytest.mark.parametrize("offset", [0, 0.5])
@pytest.mark.long
def test_spot_rates_of_a_ramp_sum_to_its_integral_on_each_day(depot, offset):
    depot.load(rates(np.arange(-1, 2882) + offset, lambda m: 10 + m / 100))
    # The integral of 10 + m / 100 t/h over the first 1,440 minutes, and over the next.
    assert received(depot, 1) == pytest.approx(412_800, abs=0.02)
    assert received(depot, 2) == pytest.approx(758_400, abs=0.02)
    assert round(1e3 * received(depot, 1, 2)) == round(1e3 * (received(depot, 1) + received(depot, 2)))
    assert len(depot.quantities(1, 1)) == 24


@pytest.mark.parametrize(
    ("rates_are", "kg"), [("spot", 60_000), ("mean-since", 90_000), ("mean-until", 30_000)]
)
def test_the_site_says_what_time_a_reading_stands_for(desk, rates_are, kg):
    desk.init(site(f'rates = "{rates_are}"')).load(rates([60, 120, 180], {60: 0, 120: 30, 180: 60}.get))
    assert received(desk, 1) == kg


def test_hours_follow_the_accounting_day_through_a_change_of_clocks(desk):
    desk.init(DEPOT.replace('"UTC"', '"Europe/Vilnius"\nday_starts = "06:30"'))
    desk.load(rates(range(26 * 1440, 30 * 1440, 7), lambda _: 10).replace(",IN", "Z,IN"))
    assert [received(desk, day) for day in (28, 29)] == pytest.approx([230_000, 240_000], abs=0.02)


def test_a_change_between_spot_values_is_uncertain_and_one_between_means_is_not(desk):
    exact = site('rates = "mean-since"', "OUT").replace('systematic = "0.1 %"', 'systematic = "0 %"')
    desk.init(exact).load(*(rates([0, 60], {0: 0, 60: 12}.get, meter) for meter in ("IN", "OUT")))
    u_kg = {row["instrument"]: row["u_kg"] for row in desk.quantities().values()}
    # A step of 12 t/h at any moment of the hour gives from 0 to 12 t.
    assert u_kg == pytest.approx({"IN": 12_000 / 12**0.5, "OUT": 0}, abs=0.01)


def test_a_rate_under_the_cut_off_is_no_flow_but_widens_the_uncertainty(desk):
    desk.init(site('unit = "t"\ncutoff_per_hour = 0.5'))
    desk.load(rates(range(61), lambda m: (0.3, -0.3)[m % 2]))
    (row,) = desk.quantities().values()
    assert (row["mass_kg"], row["u_kg"]) == (0, pytest.approx(300 / 3**0.5, abs=0.01))


def test_a_rate_that_the_meter_cannot_pass_books_nothing(desk):
    with_steady_dips(desk.init(site("max_per_hour = 50_000")))
    desk.load(rates(range(0, 4321, 10), lambda m: 9999 if m == 2000 else 10))
    assert [desk.balance(day)["tank:A"]["verdict"] for day in (1, 2, 3)] == ["ok", "unchecked", "ok"]
    assert received(desk, 2) == pytest.approx(240_000 - 10_000 / 3, abs=0.02)


@pytest.mark.long
def test_a_silence_is_a_gap_until_an_adjustment_or_the_readings_fill_it(depot):
    with_steady_dips(depot).load(rates([*range(0, 1801, 10), *range(2100, 4321, 10)], lambda _: 10))
    assert [depot.balance(day)["tank:A"]["verdict"] for day in (1, 2, 3)] == ["ok", "unchecked", "ok"]
    assert received(depot, 2) == pytest.approx(190_000, abs=0.02)
    (finding,) = depot.findings(1, 3)
    assert "IN has no reading from 2026-03-02 06:00 to 2026-03-02 11:00" in finding["text"]
    depot.load(
        "adjustment,started,time,meter,from,to,product,quantity,unit,basis,reason_code,uncertainty_pct\n"
        "E1,2026-03-02 06:00,2026-03-02 11:00,IN,Seller,A,diesel,50,t,vacuum,meter_estimate,5"
    )
    assert depot.balance(2)["tank:A"]["verdict"] == "ok"
    depot.load(rates(range(1810, 2100, 10), lambda _: 10))
    assert "booked twice" in depot.run("balance", "--from", "2026-03-02", "--to", "2026-03-02").out


def test_a_silence_is_a_gap_on_days_far_from_any_reading(depot):
    depot.dips(d10=1000, d11=1000)
    depot.load(rates([0, 10, 30 * 1440, 30 * 1440 + 10], lambda _: 10))
    assert depot.balance(10)["tank:A"]["verdict"] == "unchecked"


def test_a_record_that_stops_leaves_later_days_unchecked(depot):
    with_steady_dips(depot).load(rates(range(1440), lambda _: 10))
    assert [depot.balance(day)["tank:A"]["verdict"] for day in (1, 2)] == ["ok", "unchecked"]


def test_a_meter_that_books_rates_and_has_none_is_a_gap(desk):
    assert with_steady_dips(desk.init(site('books = "rates"'))).balance(1)["tank:A"]["verdict"] == "unchecked"


@pytest.mark.parametrize("other", ["totals", "tickets"])
@pytest.mark.parametrize(("books", "kg"), [("rates", 264_000), ("other", 240_000), (None, 240_000)])
@pytest.mark.long
def test_one_record_is_booked_and_the_other_compared(desk, other, books, kg):
    with_steady_dips(desk.init(site(f'books = "{other if books == "other" else books}"' if books else "")))
    if other == "totals":
        desk.totals("IN", d1=0, d2=240_000, d3=480_000, d4=720_000)
    else:
        desk.tickets("IN", d1_2300=240_000, d2_2300=240_000, d3_2300=240_000)
    desk.load(rates(range(0, 4321, 30), lambda _: 11))
    assert received(desk, 2) == kg
    texts = " ".join(finding["text"] for finding in desk.findings(1, 3))
    assert "the rates of in" in texts.lower()
    assert ("does not say which to book" in texts) == (books is None)


def test_rates_serve_until_the_totalizer_is_first_read(depot):
    with_steady_dips(depot).load(rates(range(0, 4321, 30), lambda _: 10))
    depot.totals("IN", d2_0610=0, d3=178_333.333, d4=418_333.333)
    rows = [depot.balance(day)["tank:A"] for day in (1, 2, 3)]
    assert [row["in_kg"] for row in rows] == pytest.approx([240_000] * 3, abs=0.02)
    assert {row["verdict"] for row in rows} == {"ok"}


def test_each_reading_of_a_gas_counts_at_its_own_conditions(desk):
    rng = np.random.default_rng(1)
    flow, kpaa, celsius, molar = rng.uniform([0, 200, 0, 8], [900, 800, 90, 40], (61, 4)).round(2).T
    heading = "rate_m3_h,pressure_kpaa,temperature_c,molar_mass_kg_kmol"
    desk.init(DEPOT + GAS + 'rates = "mean-since"')
    desk.load(rates(range(61), lambda m: f"{flow[m]},{kpaa[m]},{celsius[m]},{molar[m]}", "G", heading))
    each_kg = flow / 60 * kpaa * molar / (8.3144621 * (celsius + 273.15))
    (row,) = desk.quantities().values()
    assert row["mass_kg"] == pytest.approx(each_kg[1:].sum(), abs=0.002)


def test_normal_cubic_metres_are_at_0_c(desk):
    desk.init(DEPOT + GAS + 'measures = "volume0"')
    desk.load(rates([0, 60], lambda _: "1000,20", "G", "Flow (Nm3/h),Molecular weight"))
    (row,) = desk.quantities().values()
    assert row["mass_kg"] == pytest.approx(1000 * 20 / 22.41397, rel=1e-6)


def test_any_reading_is_explained_by_its_hour_and_its_correction_is_traced(depot):
    before = depot.load(rates(range(121), lambda _: 6))["position"]
    depot.load(rates([30], lambda _: 66), options=("--amend", "--reason", "a slip"))
    explained = depot.json("explain", "meter_rate", "IN@2026-03-01T00:30")
    assert explained["quantity"]["mass_kg"] == 7000
    assert "2026-03-01 00:00 to 2026-03-01 01:00" in explained["in_force"][0]["which"]
    (event,) = depot.over("diff", 1, 1, "--since", before)["events"]
    assert event["reason"] == "a slip"


@pytest.mark.long
def test_late_rates_rerun_the_day_that_they_complete(depot):
    with_steady_dips(depot).load(rates(range(0, 1801, 30), lambda _: 10))
    assert [finding["status"] for finding in depot.findings(1, 3)] == ["open"]
    depot.load(rates(range(1830, 4321, 30), lambda _: 10))
    assert "open" not in [finding["status"] for finding in depot.findings(3)]
    assert depot.run("replay").status == 0


def test_a_liquids_hour_is_near_the_sum_of_its_readings_at_their_own_temperatures(desk):
    desk.init(DEPOT + '[meters.V]\nfrom = "Seller"\nto = "A"\nproduct = "diesel"\nrates = "mean-since"')
    flow, celsius = np.random.default_rng(3).uniform([0, 30], [200, 70], (61, 2)).round(2).T
    desk.load(rates(range(61), lambda m: f"{flow[m]},{celsius[m]}", "V", "rate_m3_h,temperature_c"))
    # The equation of API MPMS 11.1, with its constant for 800 kg/m³.
    growth = 594.5418 / 800**2 * (celsius - 15)
    each_kg = flow / 60 * 800 * np.exp(-growth * (1 + 0.8 * growth))
    (row,) = desk.quantities().values()
    assert row["mass_kg"] == pytest.approx(each_kg[1:].sum(), rel=1e-4)


def test_a_check_meters_rates_are_compared_with_a_totalizer_and_never_booked(desk):
    with_steady_dips(desk.init(DEPOT + '[meters.CHK]\nmeasures = "mass"\nchecks = "IN"'))
    desk.totals("IN", d1=0, d2=240_000, d3=480_000, d4=720_000)
    desk.load(rates(range(0, 4321, 30), lambda _: 11, "CHK"))
    assert received(desk, 2) == 240_000
    assert any("CHK" in finding["suspects"] for finding in desk.findings(1, 3))
