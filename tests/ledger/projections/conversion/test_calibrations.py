import math

import pytest

from tests.books import DEPOT

WEIGHING = "ticket,time,scale,from,to,product,gross_kg,tare_kg\n1,2026-03-02,WB,A,Buyer,diesel,44000,14000"
NO_AIR = DEPOT.replace("price_per_t = 500", 'air_correction = "none"')


def test_a_certificate_corrects_from_its_day_and_starts_a_new_systematic_error(depot):
    depot.dips(d1=0, d3=2000)
    depot.tickets("IN", d1_1200=800_000, d2_1200=800_000)
    depot.load(
        "certificate,time,until,instrument,error_pct,uncertainty_pct\nC1,2026-03-02,2026-09-01,IN,0.25,0.05"
    )
    tank, second_kg = depot.balance(1, 2)["tank:A"], 800_000 / 1.0025
    assert tank["in_kg"] == pytest.approx(800_000 + second_kg, abs=1e-3)
    assert tank["u_kg"] == pytest.approx(math.hypot(800, 800, 800, 1e-3 * second_kg, 5e-4 * second_kg))
    assert depot.quantities()["d2_1200"]["certificate"] == "C1"
    depot.apply(DEPOT.replace("[meters.IN]", "[meters.IN]\nfactor = 1.001"), 3)
    depot.tickets("IN", d3_1200=1000)
    assert depot.quantities()["d3_1200"]["mass_kg"] == 1001


def test_a_curve_is_entered_by_flow_rate_and_never_extrapolated(depot):
    depot.load(
        "certificate,time,instrument,flow_per_hour,factor\nC1,2026-03-01,IN,1000,1.004\nC1,2026-03-01,IN,3000,1.000",
        """
        ticket,started,time,meter,mass_kg,flow_per_hour
        timed,2026-03-02 10:00,2026-03-02 12:00,IN,3000,
        stated,,2026-03-02 13:00,IN,3000,3000
        fast,,2026-03-02 14:00,IN,3000,9000
        """,
    )
    rows = depot.quantities()
    assert [row["mass_kg"] for row in rows.values()] == [3009, 3000, 3006]
    assert "1,000 to 3,000 per hour" in rows["fast"]["notice"]
    assert rows["fast"]["u_kg"] > 2 * rows["stated"]["u_kg"]


def test_an_overdue_certificate_still_corrects_and_raises_a_notice(depot):
    depot.load("certificate,time,until,instrument,factor\nC1,2025-03-01,2026-03-01,IN,1.002")
    depot.tickets("IN", d1_1200=1000, d2_1200=1000)
    [notice] = [row for row in depot.findings(1, 2) if row["kind"] == "calibration_overdue"]
    assert (notice["raised_on"], notice["suspects"]) == ("2026-03-02", ["IN"])
    assert depot.quantities()["d2_1200"]["mass_kg"] == 1002


def test_a_scales_errors_by_load_correct_gross_and_tare(desk):
    desk.init(NO_AIR).load(
        WEIGHING,
        "certificate,time,instrument,load_kg,error_kg\nC,2026-03-01,WB,10000,10\nC,2026-03-01,WB,50000,50",
    )
    assert desk.quantities()["1"]["mass_kg"] == (44_000 - 44) - (14_000 - 14)


@pytest.mark.parametrize(
    ("keys", "u_kg"),
    [
        # In service: three intervals at 44 t and two at 14 t, and the rounding of each reading.
        ('budget = "oiml-r76"\ninterval_kg = 20', math.hypot(60, 40, 10, 10) / math.sqrt(3)),
        # In service, 0.5 % of each mass or of 35 t, to the nearest 50 kg at verification.
        ('budget = "oiml-r106-0.5"', math.hypot(200, 200) * math.hypot(1, 0.5) / math.sqrt(3)),
    ],
)
def test_a_scale_by_its_class(desk, keys, u_kg):
    desk.init(NO_AIR.replace("[scales.WB]", f"[scales.WB]\n{keys}")).load(WEIGHING)
    assert desk.quantities()["1"]["u_kg"] == pytest.approx(u_kg)


def test_a_meter_by_its_class_has_a_floor_for_small_deliveries(desk):
    desk.init(DEPOT.replace('budget = "meter"', 'budget = "oiml-r117-0.5"\nminimum_quantity = 500'))
    desk.tickets("IN", d1_0100=30_000, d1_0200=600)
    assert [row["u_kg"] for row in desk.quantities().values()] == pytest.approx(
        [limit * math.hypot(1, 0.2) / math.sqrt(3) for limit in (150, 5)]
    )


def test_a_survey_gives_the_tables_uncertainty(desk):
    survey = "survey = { tapes_m = [[10.001, 10], [9.999, 10], [10, 10]], systematic_pct = [0.03] }"
    desk.init(DEPOT.replace("[tanks.A]", f"[tanks.A]\n{survey}")).dips(d1_1200=5000)
    # The tapes scatter by 1e-4. Student's t is 4.303, and a volume errs by three times a length.
    table_pct = math.hypot(300 * 4.303 * 1e-4 / math.sqrt(3) / 2, 0.03 / math.sqrt(3))
    [row] = desk.quantities().values()
    assert row["u_kg"] == pytest.approx(math.hypot(800, 4e6 * table_pct / 100), rel=1e-3)


def test_an_ultrasonic_meters_body_grows_with_heat_and_pressure(desk):
    plain = DEPOT.replace('"mass"', '"volume"')
    desk.init(plain.replace("[meters.IN]", "[meters.IN]\nbody = { expansion_per_c = 1.5e-5 }"))
    desk.load(
        "ticket,time,meter,volume_m3,temperature_c,pressure_kpag\n1,2026-03-01,IN,100,80,1000\n2,2026-03-01,OUT,100,80,1000"
    )
    rows = desk.quantities()
    assert rows["1"]["mass_kg"] / rows["2"]["mass_kg"] == pytest.approx((1 + 1.5e-5 * 60) ** 3 * 1.0004)
