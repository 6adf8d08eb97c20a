"""Numbers, units, dates and ids, as people write them. Conversions are by the definitions in NIST SP 811."""

from datetime import datetime

import pytest

from tests.ingest.saving import SITE, Bench


def tickets(heading, *cells, more="temperature_c", value="15"):
    rows = [f"{n};2026-03-01 10:00;FM-1;{cell};{value}" for n, cell in enumerate(cells)]
    return "\n".join([f"ticket;time;meter;{heading};{more}", *rows])


def dips(heading, *cells):
    rows = [f"2026-03-01 0{n}:00;T-1;{cell};15" for n, cell in enumerate(cells)]
    return "\n".join([f"time;tank;{heading};temperature_c", *rows])


def timed(heading, *cells):
    return "\n".join(
        [f"ticket;{heading};meter;mass_kg", *(f"{n};{cell};FM-2;5" for n, cell in enumerate(cells))]
    )


def column(rows, name):
    return [row.get(name) for row in rows]


@pytest.mark.parametrize(
    ("cells", "meant"),
    [
        (("1,250", "30,5"), [1.25, 30.5]),
        (("1,250", "30.5"), [1250, 30.5]),
        (("1.250", "1.030,5"), [1250, 1030.5]),
        (("1,250", "1,250,000"), [1250, 1_250_000]),
        (("1,250", "0,125"), [1.25, 0.125]),
        (("1 250,5", "1\xa0250", "1'250"), [1250.5, 1250, 1250]),
        (("12,34,567.5", "1.2E3", "+7", ".5", "１２"), [1_234_567.5, 1200, 7, 0.5, 12]),
        (("15.5", "15,5"), [15.5, 15.5]),
    ],
)
def test_a_column_settles_its_own_marks(bench, cells, meant):
    assert column(bench.read(tickets("volume_m3", *cells)), "volume_m3") == meant


@pytest.mark.parametrize("cells", [("1,250", "950"), ("1.250",), ("1,250", "1.5", "2,5")])
def test_a_mark_that_stays_in_doubt_is_asked_about(bench, cells):
    assert "--decimal-mark" in bench.refusal(tickets("volume_m3", *cells))


def test_what_settles_a_doubtful_mark(bench, tmp_path):
    assert bench.read(tickets("volume_m3", "1,250"), decimal_mark=",")[0]["volume_m3"] == 1.25
    assert bench.read(tickets("volume_m3", "1,250", value="15.5"))[0]["volume_m3"] == 1250
    assert bench.read(tickets("volume_m3", "1.250").replace(";", ","))[0]["volume_m3"] == 1.25
    lorry = (
        "ticket,time,scale,from,to,product,gross_kg,tare_kg\n1,2026-03-01,WB-1,T-1,Buyer,diesel,39.000,14.500"
    )
    assert bench.read(lorry)[0]["gross_kg"] == 39_000
    german = Bench(
        tmp_path, SITE + '[files]\ndecimal_mark = ","\ndate_order = "day-first"\ndefault_units = ["L"]'
    )
    with german.book:
        (row,) = german.read("ticket;time;meter;Volume;temperature_c\n1;03/04/2026 10:00;FM-1;1.250;15")
        assert (row["volume_m3"], row["time"].month) == (1.25, 4)
        assert german.read(tickets("volume_m3", "1.250").replace(";", ","))[0]["volume_m3"] == 1.25


@pytest.mark.parametrize(
    "cell", ["1,25,0", "1.2.3", "12 5", "about 5", "5 or 6", "#DIV/0!", "inf", "5 kg", "1O0", "<5", "5-6"]
)
def test_what_is_no_volume(bench, cell):
    assert f"row 3, volume_m3: found {cell!r}" in bench.refusal(tickets("volume_m3", "7", cell))


@pytest.mark.parametrize(
    ("heading", "cell", "m3"),
    [
        ("Volume (L)", "2500", 2.5),
        ("VOLUME_LITRES", "2500", 2.5),
        ("Volume in m³", "2,5", 2.5),
        ("Gross bbl", "100", 15.8987294928),
        ("Qty [US gal]", "1000", 3.785411784),
        ("Volume, imp. gal", "1000", 4.54609),
        ("Объем ГСМ (л)", "2500", 2.5),
        ("Volume", "2500 L", 2.5),
        ("volume_m3", "2500 ltr", 2.5),
        ("Quantity;UOM", "2500;L", 2.5),
    ],
)
def test_units_of_volume(bench, heading, cell, m3):
    assert bench.read(tickets(heading, cell))[0]["volume_m3"] == m3


@pytest.mark.parametrize(
    ("heading", "cell", "field", "meant"),
    [
        ("Pressure (bar)", "3,5", "pressure_kpag", 350),
        ("Pressure psig", "100", "pressure_kpag", 689.4757),
        ("Pressure (bara)", "4", "pressure_kpaa", 400),
        ("Density @ 15 C (kg/L)", "0,8376", "density15_kg_m3", 837.6),
        ("Dichte bei 15°C", "0,8376", "density15_kg_m3", 837.6),
        ("API Gravity", "35,2", "api_gravity", 35.2),
        ("Density at 23.2 °C (kg/m³)", "837,6", "density_temperature_c", 23.2),
        ("SG 60/60", "0,85", "density_kg_m3", 0.85 * 999.016),
        ("BS&W %", "0,05", "water_pct", 0.05),
        ("GSV (bbl)", "100", "volume60f_m3", 15.8987294928),
        ("Litres @15", "4990", "volume15_m3", 4.99),
    ],
)
def test_other_figures_of_a_ticket(bench, heading, cell, field, meant):
    assert bench.read(tickets(f"volume_m3;{heading}", f"5;{cell}"))[0][field] == pytest.approx(
        meant, rel=1e-7
    )


def test_temperatures(bench):
    for heading, cell, celsius in (
        ("Temp °F", "59", 15),
        ("Temperature", "-40 F", -40),
        ("Температура (С°)", "−3,5", -3.5),
        ("Temp", "18", 18),
    ):
        assert bench.read(tickets("Volume (L)", "5", more=heading, value=cell))[0]["temperature_c"] == celsius
    assert "--unit 'Temp=UNIT'" in bench.refusal(tickets("Volume (bbl)", "5", more="Temp", value="60"))


@pytest.mark.parametrize(
    ("heading", "cell", "mm"),
    [
        ("Dip (cm)", "812,5", 8125),
        ("Level m", "8,125", None),
        ("Level m", "8,12", 8120),
        ("Level (in)", "100", 2540),
        ("Level (in)", "100 1/4", 2546.35),
        ("Gauge", "12' 6 1/2\"", 3822.7),
        ("Gauge", "12 ft 6½ in", 3822.7),
        ("Innage (ft-in)", "12-6-1/2", 3822.7),
        ("Feet;Inches", "12;6,5", 3822.7),
        ("Gauge ft;Gauge in;Fraction", "12;6;1/2", 3822.7),
        ("Level (ft)", "12,5", 3810),
        ("Level (ft-in)", "12.06", None),
        ("Gauge", "12' 13\"", None),
        ("Level", "8120", 8120),
        ("Level", "812", None),
    ],
)
def test_levels(bench, heading, cell, mm):
    content = dips(heading, '"' + cell.replace('"', '""') + '"' if '"' in cell else cell)
    if mm:
        assert bench.read(content)[0]["level_mm"] == mm
    else:
        assert "row 2" in bench.refusal(content)


@pytest.mark.parametrize(
    ("heading", "cell", "said"),
    [
        ("Volume (gal)", "5", "--gallon US or imperial"),
        ("Volume", "5", "--unit 'Volume=UNIT'"),
        ("Weight (tons)", "5", "short_ton"),
        ("Volume (L);Unit", "5;bbl", "the heading says L"),
        ("volume_m3;Density in air", "5;830", "--column 'Density in air=ignore'"),
        ("volume_m3;Density", "5;830", "density_temperature_c={temperature_c}"),
        ("Volume (L);Vol (L)", "5;6", "expected one column"),
    ],
)
def test_a_column_in_doubt_is_asked_about(bench, heading, cell, said):
    assert said in bench.refusal(tickets(heading, cell))


def test_a_column_of_units_may_mix_volumes_and_masses(bench):
    rows = bench.read(
        "ticket,time,meter,Quantity,Unit,Temp (C)\n1,2026-03-01,FM-1,2500,L,15\n2,2026-03-01,FM-2,2.5,t,"
    )
    assert [(row["volume_m3"], row["mass_kg"]) for row in rows] == [(2.5, None), (None, 2500)]


def test_a_register_is_kept_in_its_meters_unit(bench):
    rows = bench.read("time,meter,Reading (L)\n2026-03-01 06:00,FM-1,2500\n2026-03-01 06:00,FM-3,2500")
    assert column(rows, "total") == [2.5, 2500]
    assert "unit of mass" in bench.refusal("time,meter,Reading (L)\n2026-03-01 06:00,FM-2,2500")
    (row,) = bench.read(
        "N° ticket;Date;Compteur;Index avant;Index après;Température (°C)\n7;13/03/2026;FM-1;100,5;130,5;20"
    )
    assert (row["opening"], row["closing"]) == (100.5, 130.5)


def test_a_documents_unit_and_basis(bench):
    head = "B/L No;Date;From;To;Cargo;"
    for heading, cell, meant in (
        ("MT air", "24,5", (24.5, "t", "air")),
        ("Quantity;Unit;Basis", "24,5;Tonnes;In Vacuum", (24.5, "t", "vacuum")),
        ("Volume @15 (imp gal)", "1000", (4.54609, "m3", "15C")),
    ):
        (row,) = bench.read(f"{head}{heading}\n1;2026-03-01;Seller;T-1;diesel;{cell}")
        assert (row["quantity"], row["unit"], row["basis"]) == meant
    assert "--set basis=" in bench.refusal(f"{head}Quantity (t)\n1;2026-03-01;Seller;T-1;diesel;5")


@pytest.mark.parametrize(
    ("heading", "cell"),
    [
        *(
            ("Date/Time", cell)
            for cell in (
                "13/03/2026 14:30",
                "3/13/2026 2:30 PM",
                "3/13/26 2:30:00 p.m.",
                "13.03.2026 14.30",
                "2026/3/13 14:30",
                "13-Mar-26 14:30",
                "Friday, March 13th, 2026 at 2:30pm",
                "13. März 2026, 14:30 Uhr",
                "13 mars 2026 14h30",
                "2026年3月13日 14:30",
                "20260313T143000",
                "2026-03-13 13:30 UTC",
                "2026-03-13 14:30 CET",
                "2026-03-13T08:30:00.000-0500",
                "46094.6041666667",
                "46094,60417",
                "1773408600",
            )
        ),
        ("Time (UTC)", "2026-03-13 13:30"),
        *(
            ("Date;Time", f"13/03/2026;{clock}")
            for clock in ("14:30", "1430", "143000", "2:30 pm", "0.6041666667")
        ),
        ("Uhrzeit;Datum", "14.30;13.03.26"),
        ("Date;Time", "2026-03-13 00:00:00;1899-12-31 14:30:00"),
        ("Date;Time in;Time out", "2026-03-13;930;1430"),
        ("Start;End", "2026-03-12 23:00;2026-03-13 14:30"),
    ],
)
def test_half_past_two_on_13_march(bench, heading, cell):
    assert bench.read(timed(heading, cell))[0]["time"] == datetime.fromisoformat("2026-03-13T13:30Z")


def test_the_order_of_day_and_month_is_the_whole_columns(bench):
    def months(*cells, heading="Date", **told):
        return [row["time"].month for row in bench.read(timed(heading, *cells), **told)]

    assert months("03/04/2026", "13/04/2026") == [4, 4]
    assert months("03/04/2026", "03/14/2026") == [3, 3]
    assert months("03/04/2026", date_order="month-first") == [3]
    assert months("03/04/2026", heading="Date (dd/mm/yyyy)") == [4]
    assert months("03.04.2026", "04.04.2026") == [4, 4]
    assert months("26-03-04", date_format="%y-%m-%d") == [3]


@pytest.mark.parametrize(
    ("heading", "cells", "said"),
    [
        ("Date", ("03/04/2026", "04/04/2026"), "--date-order"),
        ("Date", ("13/04/2026", "04/14/2026"), "some rows put the day first"),
        ("Date", ("26/03/04", "26/03/05"), "--date-format"),
        ("Date", ("44632",), "excel-1904"),
        ("Date", ("31/02/2026",), "row 2"),
        ("Date", ("13/03/2026 14:30 PST",), "row 2"),
        ("Date", ("13/03/2026 25:00",), "row 2"),
        ("Date;Time", ("13/03/2026;14:30", "13/03/2026;"), "row 3"),
        ("Date;In time;Out time", ("13/03/2026;23:50;00:20",), "--overnight"),
        ("Date", ("13/03/2062",), "a time that has passed"),
    ],
)
def test_a_time_in_doubt_is_refused(bench, heading, cells, said):
    assert said in bench.refusal(timed(heading, *cells))


@pytest.mark.parametrize(("overnight", "days"), [("date-in", (13, 14)), ("date-out", (12, 13))])
def test_a_load_across_midnight(bench, overnight, days):
    (row,) = bench.read(timed("Date;In time;Out time", "13/03/2026;22:50;01:20"), overnight=overnight)
    assert (row["started"].day, row["time"].day) == days


def test_ids_by_case_spacing_and_alias_with_leading_zeros_kept(bench):
    rows = bench.read(
        """
        Ticket No.,Date,Weighbridge,From,To,Product,1st Weight (t),2nd Weight (t)
        ="0012",2026-03-01,wb 1, t1 ,MÜLLER & SÖHNE,ago,14.5,39.25
        1E3,2026-03-01,WB_1,seller,lt-101,Дизель,39.25,14.5
        """
    )
    assert [tuple(row.values())[2:] for row in rows] == [
        ("WB-1", "T-1", "Buyer", "diesel", 39_250, 14_500),
        ("WB-1", "Seller", "T-1", "diesel", 39_250, 14_500),
    ]
    assert column(rows, "ticket") == ["0012", "1E3"]


def test_an_id_is_never_matched_by_mere_likeness(bench):
    assert "did you mean T-1?" in bench.refusal(dips("level_mm", "5000").replace("T-1", "T-11"))
    assert "rounded" in bench.refusal(timed("time", "2026-03-01").replace("\n0;", "\n1.23457E+11;"))


def test_weights_with_no_unit_are_kilograms_only_where_nobody_weighs_in_pounds(bench, depot):
    content = "Ticket,Date,From,To,Product,Gross,Tare\n1,2026-03-01,{},Buyer,diesel,39100,14200"
    assert "'Gross' was read in kg" in " ".join(
        map(str, bench.load(content.format("T-1"), dry_run=True).notes)
    )
    assert "expected a unit" in depot.refused("import", depot.csv(content.format("A")))


def test_a_sample_of_nearly_a_tank_is_pointed_out(bench):
    content = "sample,time,of,density15_kg_m3\n1,2026-03-01,T-11,835\n2,2026-03-01,RAIL-7,835"
    (note,) = map(str, bench.load(content, dry_run=True).notes)
    assert "'T-11' was taken as a movement. If T-1 was meant" in note
