import pytest

from tests.books import DEPOT

TICKET = "ticket,time,meter,volume15_m3,movement\n1,2026-03-10 12:00,OUT,10,M"
SAMPLES = "sample,time,of,lab,density15_kg_m3\n"


def test_the_order_in_which_densities_are_taken(depot):
    depot.load(TICKET)
    assert depot.quantities()["1"]["density_from"] == "default"
    for n, of in enumerate(("diesel", "A", "OUT"), 1):
        depot.load(
            f"{SAMPLES}S{n},2026-03-0{9 - n} 00:00,{of},Lab,80{n}\nlate{n},2026-03-10 12:01,{of},Lab,899"
        )
        assert depot.quantities()["1"]["mass_kg"] == 8000 + 10 * n
    depot.load(f"{SAMPLES}S4,2026-06-01 00:00,M,Lab,804")
    assert depot.quantities()["1"]["mass_kg"] == 8040
    own = TICKET.replace("movement", "movement,density15_kg_m3") + ",805"
    depot.load(own, options=("--amend", "--reason", "density added"))
    assert depot.quantities()["1"]["mass_kg"] == 8050


def test_the_default_density_is_said_and_carries_a_wide_uncertainty(depot):
    depot.load(TICKET)
    assert depot.quantities()["1"]["u_kg"] > 0.01 * 8000
    assert (
        "default density was used for diesel"
        in depot.run("balance", "--from", "2026-03-10", "--to", "2026-03-10").out
    )


def test_with_no_density_at_all_a_mass_meter_still_gives_mass(desk):
    desk.init(DEPOT.replace("density15_kg_m3 = 800", "")).load(TICKET)
    desk.tickets("IN", d10_1200=500)
    rows = desk.quantities()
    assert "no density" in rows["1"]["problem"]
    assert (rows["d10_1200"]["mass_kg"], rows["d10_1200"]["volume15_m3"]) == (500, None)
    assert desk.balance(10)["site"]["in_volume15_m3"] is None


def test_a_tanks_sample_serves_a_dip_up_to_the_window_before_it(depot):
    depot.dips(density="", d1_0359=1000, d1_0400=1000)
    depot.load(f"{SAMPLES}S,2026-03-01 06:00,A,Lab,810")
    assert [row["density15_kg_m3"] for row in depot.quantities().values()] == [800, 810]


def test_a_sample_never_serves_another_product(depot):
    depot.load(
        f"{SAMPLES}diesel,2026-03-01 08:00,A,Lab,810\npetrol,2026-03-03 14:00,A,Lab,740",
        """
        time,tank,level_mm,temperature_c,product
        2026-03-02 00:00,A,0,15,diesel
        2026-03-04 00:00,A,1000,15,petrol
        """,
        """
        ticket,time,meter,volume15_m3,product
        before,2026-03-03 12:00,IN,500,petrol
        after,2026-03-03 16:00,IN,500,petrol
        """,
    )
    rows = depot.quantities()
    assert [rows[ref]["density15_kg_m3"] for ref in ("before", "after", "A@2026-03-04T00:00:00Z")] == [
        750,
        740,
        740,
    ]


def test_a_sample_at_a_scale_is_of_the_product_being_weighed(depot):
    depot.load(
        f"{SAMPLES}S,2026-03-01 09:55,WB,Lab,741",
        """
        ticket,time,scale,from,to,product,gross_kg,tare_kg
        1,2026-03-01 10:00,WB,Seller,Buyer,petrol,30000,10000
        2,2026-03-01 11:00,WB,A,Buyer,diesel,30000,10000
        """,
    )
    assert [row["density15_kg_m3"] for row in depot.quantities().values()] == [741, 800]


def test_density_and_water_may_come_from_different_samples(depot):
    depot.load(TICKET, "sample,time,of,density15_kg_m3,water_pct\nD,2026-03-01,A,810,\nW,2026-03-02,A,,1")
    assert depot.quantities()["1"]["mass_kg"] == 8019


def test_an_observed_density_is_brought_to_15_degrees(depot):
    # A gasoil receipt, with the figures of the depot's own field calculator.
    depot.load(
        "ticket,time,meter,volume_m3,temperature_c,density_kg_m3,density_temperature_c\n1,2026-03-01,IN,39.291,23.2,837.6,23.2"
    )
    row = depot.quantities()["1"]
    assert row["density15_kg_m3"] == pytest.approx(843.4, abs=0.05)
    assert row["volume15_m3"] == pytest.approx(39.020, abs=0.001)
    assert row["mass_kg"] == pytest.approx(32_910, abs=1)


def test_old_samples_and_samples_from_before_a_receipt_raise_notices(depot):
    depot.load(f"{SAMPLES}S,2026-01-01 00:00,A,Lab,800")
    depot.dips(density="", d1=1000, d2=1010)
    depot.tickets("IN", d1_1200=8000)
    assert {(row["kind"], row["severity"]) for row in depot.findings(1)} == {
        ("old_sample", "notice"),
        ("sample_before_receipt", "notice"),
    }
