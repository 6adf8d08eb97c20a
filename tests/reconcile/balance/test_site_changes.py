"""An edit of the site file is no measurement, and must neither make a loss nor hide one."""

import math

import pytest

from tests.books import DEPOT, TANK_B


def test_a_new_default_density_shares_no_error_with_the_old(depot):
    depot.apply(DEPOT.replace("density15_kg_m3 = 800", "density15_kg_m3 = 792"), 2)
    depot.dips(density="", d1=1000, d3=1000)
    tank, dips = depot.balance(1, 2)["tank:A"], depot.over("quantities", "2026-02-28", 3)
    assert (tank["loss_kg"], tank["verdict"]) == (8000, "ok")
    assert tank["u_kg"] == pytest.approx(math.hypot(*(dip["u_kg"] for dip in dips)))


@pytest.mark.parametrize(("level_mm", "verdict"), [(500, "unchecked"), (0, "ok")])
def test_a_tank_that_is_taken_out_with_stock_in_it_is_not_ok(desk, level_mm, verdict):
    desk.init(DEPOT + TANK_B).dips(d1=1000, d4=1000)
    desk.dips("B", d1=level_mm, d2=level_mm)
    desk.apply(DEPOT, 3)
    rows = desk.balance(1, 3)
    assert (rows["site"]["verdict"], rows["site"]["recalibration_kg"]) == (verdict, -800 * level_mm)


def test_a_labs_method_is_that_of_the_samples_day(desk):
    desk.init(DEPOT.replace("[labs.Lab]", '[labs.Lab]\ndensity_method = "glass"')).apply(DEPOT, 2)
    samples = (f"S{day},2026-03-0{day} 06:00,IN,Lab,815,50" for day in (1, 2))
    desk.load("\n".join(["sample,time,of,lab,density_kg_m3,density_temperature_c", *samples]))
    desk.tickets("IN", d1_1200=1000, d2_1200=1000)
    glass, digital = (row["density15_kg_m3"] for row in desk.quantities().values())
    # Glass that is 35 °C above its calibration has grown by 23 ppm for each degree.
    assert digital - glass == pytest.approx(815 * 35 * 23e-6, abs=0.02)
