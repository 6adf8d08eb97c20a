"""Density and water through tanks. In the depot, a millimetre is a cubic metre, and all is at 15 °C."""

import math
from datetime import date, timedelta

import pytest

from ledger.projections import project as projecting
from tests.books import DEPOT, TANK_B

SITE = (DEPOT + TANK_B).replace("exact = []", 'exact = [{ input = "density", random = "0.5 kg/m3" }]')
VOLUME_METERS = SITE.replace('"mass"', '"volume15"')
SAMPLES = "sample,time,of,lab,density15_kg_m3\n"
CARGO = "ticket,time,meter,volume15_m3,movement\n1,2026-03-01 12:00,IN,3000,M"


def density(desk, day, tank="A"):
    [dip] = [row for row in desk.over("quantities", day) if row["instrument"] == tank][-1:]
    return dip["density15_kg_m3"]


@pytest.mark.long
def test_a_late_sample_and_its_correction_reach_the_tanks_downstream(desk):
    desk.init(VOLUME_METERS).dips("A", "", d1=1000, d2=4000, d3=3000)
    desk.dips("B", "", d1=1000, d2=1000, d3=2000)
    desk.load(
        SAMPLES + "A,2026-03-01 00:00,A,Lab,800\nB,2026-03-01 00:00,B,Lab,790",
        CARGO,
        "transfer,started,time,from,to\nT,2026-03-02 08:00,2026-03-02 12:00,A,B",
    )
    assert density(desk, 2, "B") == pytest.approx(795)
    desk.load(SAMPLES + "M,2026-03-09 00:00,M,Lab,840")
    assert density(desk, 2, "B") == pytest.approx((790 + (800 + 3 * 840) / 4) / 2)
    amended = desk.load(SAMPLES + "M,2026-03-09 00:00,M,Lab,820", options=("--amend", "--reason", "retested"))
    causes = desk.over("diff", 2, 2, "--since", amended["position"] - 2)["events"]
    assert [row["reason"] for row in causes] == ["retested"]
    assert density(desk, 2, "B") == pytest.approx((790 + (800 + 3 * 820) / 4) / 2)
    assert [row["loss_kg"] for row in desk.balance(1, 2).values()] == pytest.approx([0] * 5, abs=0.01)


def test_a_mixture_shares_the_errors_of_its_samples(desk):
    desk.init(VOLUME_METERS).dips("A", "", d1=1000, d2=4000)
    desk.load(SAMPLES + "A,2026-03-01 00:00,A,Lab,800\nM,2026-03-01 12:00,M,Lab,840", CARGO)
    # The stock rests on both samples, by volume. In the balance they cancel, and the levels and the meter remain.
    assert desk.quantities()["A@2026-03-02T00:00:00Z"]["u_kg"] == pytest.approx(math.hypot(830, 500, 1500))
    assert desk.balance(1)["tank:A"]["u_kg"] == pytest.approx(math.hypot(800, 830, 2520))


def test_an_inflow_of_unknown_density_widens_the_stock_until_the_next_sample(desk):
    desk.init(VOLUME_METERS).dips("A", "", d1=1000, d2=4000, d3=4000)
    desk.load(SAMPLES + "A,2026-03-01 00:00,A,Lab,800\nN,2026-03-02 12:00,A,Lab,815", CARGO)
    found, unknown_kg = desk.quantities(), 3000 * 800 * 0.02 / math.sqrt(3)
    assert found["A@2026-03-02T00:00:00Z"]["u_kg"] == pytest.approx(math.hypot(800, 2000, unknown_kg))
    assert found["A@2026-03-03T00:00:00Z"]["u_kg"] == pytest.approx(math.hypot(815, 2000))
    # The ticket's mass rests on the same guess, so the day of the receipt is as well checked as ever.
    assert desk.balance(1)["tank:A"]["u_kg"] == pytest.approx(math.hypot(800, 800, 2400))
    assert desk.balance(2)["tank:A"]["u_kg"] > unknown_kg


def test_a_tank_that_fills_and_empties_at_once_is_stirred(desk):
    desk.init(VOLUME_METERS).dips("A", "", d1=5000, d2=5000)
    desk.load(
        SAMPLES + "A,2026-03-01 00:00,A,Lab,800",
        """
        ticket,started,time,meter,volume15_m3,density15_kg_m3
        1,2026-03-01 02:00,2026-03-01 22:00,IN,5000,850
        2,2026-03-01 02:00,2026-03-01 22:00,OUT,5000,
        """,
    )
    assert density(desk, 1) == pytest.approx(850 - 50 / math.e)
    assert desk.balance(1)["tank:A"]["loss_kg"] == pytest.approx(0, abs=0.01)


def test_a_volume_meter_that_swings_between_tanks_takes_each_ones_density(desk):
    desk.init(VOLUME_METERS).dips("A", "", d1=5000, d2=4000)
    desk.dips("B", "", d1=5000, d2=2000)
    desk.totals("OUT", d1=0, d2=4000)
    desk.load(
        SAMPLES + "A,2026-03-01 00:00,A,Lab,800\nB,2026-03-01 00:00,B,Lab,860",
        "transfer,started,time,from,to,meter\n"
        "1,2026-03-01 00:00,2026-03-01 12:00,A,Buyer,OUT\n2,2026-03-01 12:00,,B,Buyer,OUT",
    )
    site = desk.balance(1)["site"]
    assert (site["sales_kg"], site["loss_kg"]) == pytest.approx((1000 * 800 + 3000 * 860, 0), abs=0.01)


def test_a_sample_does_not_serve_a_dip_before_a_receipt(desk):
    desk.init(VOLUME_METERS).dips("A", "", d1=1000, d2=1000, d3=4000)
    desk.load(
        SAMPLES + "A,2026-03-01 00:00,A,Lab,800\nM,2026-03-02 01:00,M,Lab,840\nN,2026-03-02 01:30,A,Lab,830",
        CARGO.replace("01 12:00", "02 01:00"),
    )
    assert [desk.balance(day)["tank:A"]["loss_kg"] for day in (1, 2)] == [0, 0]


def test_a_receipt_long_ago_in_an_idle_tank_is_remembered(desk):
    desk.init(VOLUME_METERS).dips("A", "", d1=1000, d2=4000)
    desk.load(
        SAMPLES + "A,2026-03-01 00:00,A,Lab,800\nM,2026-03-01 12:00,M,Lab,840",
        CARGO,
        "time,tank,level_mm,temperature_c\n2026-11-02 00:00,A,4000,15",
    )
    tank = desk.balance("2026-11-01")["tank:A"]
    assert (tank["opening_kg"], tank["closing_kg"]) == (4000 * 830, 4000 * 830)


def test_a_tank_that_is_never_sampled_is_followed_back_only_until_it_is_flushed(desk, monkeypatch):
    days = [date(2026, 1, 1) + timedelta(days=n) for n in range(300)]
    densities = [800 + n * 7 % 40 for n in range(len(days))]
    desk.init(VOLUME_METERS).load(
        "time,tank,level_mm,temperature_c\n" + "\n".join(f"{day} 00:00,A,1000,15" for day in days),
        "ticket,time,meter,volume15_m3,density15_kg_m3\n"
        + "\n".join(
            f"{day},{day} 08:00,IN,1000,{each}\n{day},{day} 16:00,OUT,1000,"
            for day, each in zip(days, densities, strict=True)
        ),
    )
    held = 800
    for each in densities[:281]:
        held = (held + each) / 2
    windows = []
    measure = projecting.measure
    monkeypatch.setattr(
        projecting, "measure", lambda *given: windows.append(given[0].window) or measure(*given)
    )
    closing_kg = desk.balance(days[280])["tank:A"]["closing_kg"]
    assert closing_kg == pytest.approx(1000 * held, abs=1)
    assert (windows[0].until_us - min(each.after_us for each in windows)) / 86_400e6 < 50
    assert desk.balance(days[0], days[280])["tank:A"]["closing_kg"] == closing_kg


def test_free_water_under_dry_oil_settles_nothing(desk):
    desk.init(SITE).load(
        "time,tank,level_mm,water_mm,temperature_c\n"
        "2026-03-01 00:00,A,1000,30,15\n2026-03-02 00:00,A,1020,50,15\n2026-03-03 00:00,A,1015,45,15",
        "sample,time,of,water_pct\nS,2026-03-01 00:00,A,0",
    )
    assert [desk.balance(day)["tank:A"]["closing_kg"] for day in (1, 2)] == [776_000, 776_000]


def test_nothing_is_looked_for_before_a_totalizers_first_reading(desk):
    desk.init(VOLUME_METERS).dips("A", "", d1=1000, d2=2000)
    desk.load(
        SAMPLES + "A,2026-03-01 00:00,A,Lab,800",
        "time,meter,total,density15_kg_m3\n2026-03-01 00:00,IN,0,\n2026-03-02 00:00,IN,1000,820",
    )
    assert density(desk, 1) == pytest.approx(810)
