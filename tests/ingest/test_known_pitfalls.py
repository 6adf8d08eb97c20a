"""Mistakes that other tools' users have reported, each from a file as they would save it to the books' answer."""

import pytest

from tests.books import DEPOT
from tests.ingest.saving import xlsx

BY_VOLUME = DEPOT.replace('"mass"', '"volume"')
LITRES_PER_GAL = 3.785411784


@pytest.mark.parametrize(("unit", "density"), [("kg/m³", "837,6"), ("kg/L", "0,8376")])
def test_an_observed_density_is_not_taken_for_that_at_15_c(desk, unit, density):
    desk.init(BY_VOLUME.replace("density15_kg_m3 = 800", 'tables = "1980-unrounded"'))
    head = f"Ticket;Date;Meter;Volume (L);Temp (°C);Density ({unit})"
    row = f"1;2026-03-01;IN;39291;23,2;{density}"
    assert "density_temperature_c" in desk.refused("import", desk.csv(f"{head}\n{row}"))
    desk.load(f"{head};Density temp (°C)\n{row};23,2")
    ticket = desk.quantities()["1"]
    assert ticket["density15_kg_m3"] == pytest.approx(843.4, abs=0.05)
    assert ticket["volume15_m3"] == pytest.approx(39.020, abs=0.0005)
    assert ticket["mass_kg"] == pytest.approx(32_910, abs=0.5)


def test_a_chart_on_the_second_sheet_from_b2_with_decimal_commas(desk):
    chart = [["10,5", "420"], ["11,0", "450"], ["11,5", "481"]]
    site = DEPOT.replace('"table.csv"', '{ file = "chart.xlsx", units = ["cm", "L"] }')
    file = desk.write("site.toml", site)
    (desk.folder / "chart.xlsx").write_bytes(xlsx({"Diesel 1": chart, "Diesel 2": chart}, corner=1))
    assert "the sheets Diesel 1, Diesel 2; say which" in desk.refused("init", file)
    (desk.folder / "chart.xlsx").write_bytes(xlsx({"Sheet1": [], "Diesel 2": chart}, corner=1))
    assert "Diesel 2: this sheet was used" in desk.run("init", file).err
    desk.load("Time,Tank,Dip (cm),Temp (°C)\n2026-03-01 06:00,A,10.75,15")
    assert [dip["volume15_m3"] for dip in desk.quantities().values()] == [0.435]


def test_a_new_chart_is_a_recalibration_and_each_dip_names_its_own(desk):
    chart = "Dip (cm),Litres\n0,0\n153.1,{}\n250,36000"
    desk.init(DEPOT.replace("table.csv", "old.csv"), old=chart.format(21_883.5), new=chart.format(21_666.8))
    desk.apply(DEPOT.replace("table.csv", "new.csv"), 2)
    desk.dips(d1=1531, d2=1531, d3=1531)
    tank = desk.balance(1, 2)["tank:A"]
    assert (tank["recalibration_kg"], tank["loss_kg"]) == (pytest.approx(-216.7 * 0.8), 0)
    for time, name in (("2026-03-01T00:00", "old.csv"), ("2026-03-03T00:00", "new.csv")):
        assert name in desk.run("explain", "tank_dip", f"A@{time}").out


def test_a_meter_that_compensates_with_the_wrong_coefficient(desk):
    # 0.00165 per °F, referred to 59 °F in place of 60.
    product = f'family = "special"\nexpansion_rule = "linear"\nexpansion_per_c = {0.00165 * 1.8 / 1.00165}'
    desk.init(BY_VOLUME.replace('family = "refined"', product, 1) + '[files]\ngallon = "US"')
    desk.load("Ticket,Date,Meter,Gross (gal),Temp (°F),Net gal @ 60 °F\n7,2026-03-01,IN,100.15,20,106.16")
    (finding,) = [row for row in desk.findings(1) if row["kind"] == "stated_figure"]
    assert "at 60 °F" in finding["text"]
    assert f"{0.60 * LITRES_PER_GAL:.1f} L more" in finding["text"]
    (ticket,) = desk.over("quantities", 1, 1, "--base", "60F")
    assert ticket["volume60f_bbl"] * 42 == pytest.approx(106.76, abs=0.005)


def test_a_warm_afternoon_in_a_propane_tank_is_no_loss(desk):
    desk.init(DEPOT.replace('"refined"', '"lpg"', 1).replace("= 800", "= 510"), table="cm,m³\n0,0\n200,100")
    desk.load(
        """
        Time,Tank,Volume (m³),Temp (°C),Density at 15 °C (kg/m³),Vapour density (kg/m³)
        2026-03-01 08:00,A,50,15,510,14
        2026-03-01 16:00,A,51,15,495,19.5
        """
    )
    tank = desk.balance("2026-03-01T08:00", "2026-03-01T16:00")["tank:A"]
    assert (tank["opening_kg"], tank["closing_kg"], tank["verdict"]) == (26_200, 26_200.5, "ok")


def test_a_small_delivery_without_its_ticket_is_a_gain(desk):
    desk.init(DEPOT.replace('"mass"', '"volume15"'), table="cm,L\n0,0\n125,2500")
    desk.load(
        "Time,Tank,Volume (L),Temp (°C),density15_kg_m3\n2026-03-01 00:00,A,1000,15,800\n2026-03-02 00:00,A,1480,15,800"
    )
    tickets = "Ticket,Date,Meter,Litres at 15 °C,density15_kg_m3\n"
    desk.load(tickets + "1,2026-03-01,OUT,20,800")
    tank = desk.balance(1)["tank:A"]
    assert (tank["loss_kg"], tank["verdict"]) == (-500 * 0.8, "gain")
    desk.load(tickets + "2,2026-03-01,IN,500,800")
    tank = desk.balance(1)["tank:A"]
    assert (tank["loss_kg"], tank["verdict"]) == (0, "ok")


def test_a_historians_passing_zeros_do_not_book_the_register(depot):
    totals = (40482.83, 0.0, 40482.83, 0.0, 40484.52)
    depot.load("Timestamp,IN.PV\n" + "\n".join(f"2026-03-01 0{n}:00,{t}" for n, t in enumerate(totals, 1)))
    assert sum(row["mass_kg"] or 0 for row in depot.quantities().values()) == 1.69
    assert [row["kind"] for row in depot.findings(1)].count("suspect_reading") == 2


def test_a_historians_error_codes_are_gaps(depot):
    imported = depot.load(
        """
        Timestamp,Tank,Level (mm),Temp (°C),Quality
        2026-03-01 01:00,A,8120,15,Good
        2026-03-01 02:00,A,I/O Timeout,15,
        2026-03-01 03:00,A,246,15,Bad
        2026-03-01 04:00,A,8118,15,Good
        """
    )
    assert [gap["row"] for gap in imported["gaps"]] == [3, 4]
    assert [dip["volume15_m3"] for dip in depot.quantities().values()] == [8120, 8118]


def test_a_tare_that_was_added_and_a_scale_that_did_not_move(depot):
    file = depot.csv(
        """
        Ticket,Date,From,To,Product,First weight (kg),Second weight (kg),Net (kg),density15_kg_m3
        A,2026-03-01,A,Buyer,diesel,14000,38000,,840
        B,2026-03-01,A,Buyer,diesel,14000,38000,52000,840
        C,2026-03-01,A,Buyer,diesel,14000,14000,,840
        """
    )
    refusal = depot.refused("import", file)
    assert [f"row {row}" in refusal for row in (2, 3, 4)] == [False, True, True]
    assert depot.json("import", file, "--skip-bad-rows")["left_out"] == 2
    load = depot.quantities()["A"]
    assert (load["mass_air_kg"], load["mass_kg"]) == (24_000, pytest.approx(24_031, abs=0.5))


def test_a_bunker_sounding_with_each_figure_labelled(desk):
    product = 'tables = "1980"\nair_correction = "table56"'
    desk.init(
        DEPOT.replace("density15_kg_m3 = 800", product), table="Sounding (m),m³\n3.20,157.20\n3.30,163.60"
    )
    desk.load("Time,Tank,Sounding (m),Temp (°C),Density @ 15 °C (kg/L)\n2026-03-01 06:00,A,3.27,34,0.9903")
    (dip,) = desk.quantities().values()
    assert dip["volume15_m3"] == pytest.approx(159.578, abs=0.0005)
    assert (dip["mass_kg"], dip["mass_air_kg"]) == pytest.approx((158_030, 157_850), abs=5)
    shown = desk.run("explain", "tank_dip", "A@2026-03-01T06:00").out
    assert all(text in shown for text in ("161.68", "0.987", "in vacuum", "in air"))


@pytest.mark.parametrize(
    ("chart", "slip"),
    [("40.0,3810\n40.1,382.3\n40.2,3836", "at 40.1"), ("90.0,11200\n90.1,17215\n90.2,11230", "at 90.1")],
)
def test_a_slip_of_the_finger_in_a_chart(desk, chart, slip):
    desk.write("table.csv", f"cm,L\n{chart}")
    refusal = desk.refused("init", desk.write("site.toml", DEPOT))
    assert slip in refusal
    assert refusal.count("table.csv, row") == 1


def test_a_chart_may_start_above_zero_and_end_flat_or_blank(desk):
    desk.init(table="cm,L\n0,80\n10,1000\n20,2000\n30,2000\n40,\n50,")
    desk.dips(d1_0100=0, d1_0200=250)
    assert [dip["volume15_m3"] for dip in desk.quantities().values()] == [0.08, 2]
