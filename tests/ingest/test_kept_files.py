"""Files as people and their programs keep them; and doubts, each with the figure that its hint leads to."""

import io
import json
import re
import shlex
import zipfile

import openpyxl
import pytest

from ingest.cells.headings import parse_heading
from ingest.cells.units import UNITS
from tests.books import DEPOT, TANK_B

SITE = (
    DEPOT
    + TANK_B.replace("tanks.B", "tanks.T-2")
    + '[meters.FM-1]\nmeasures = "volume15"\nfrom = "A"\nto = "Buyer"\nproduct = "diesel"\n'
    + '[meters.LACT]\nunit = "bbl"\nfrom = "A"\nto = "Buyer"\nproduct = "diesel"\n'
)
BBL_M3 = 0.158987294928


@pytest.fixture
def depot(desk):
    return desk.init(SITE)


def volumes(desk):
    """Return m³ at 15 °C by instrument and time. A millimetre of a tank is 1 m³."""
    rows = desk.over("quantities", "2026-02-01", "2026-03-31")
    return {f"{row['instrument']} {row['time'][8:16]}": row["volume15_m3"] for row in rows}


def workbook(desk, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path := desk.folder / "book.xlsx")
    return path


DIPS = "Tank,Dip (mm),Temp (C)"
TAGS = "Tag,Time,Value\nT-2 Level (mm),2026-03-02 06:00:01,500\n"
PRINTED = """
    I20100
    MAR  2, 2026  6:00 AM

    TANK PRODUCT        VOLUME(L) TC VOLUME  HEIGHT(MM)  WATER(MM)  TEMP(C)
     T-2  DIESEL           500000    500100      500.00                15.0
       A  DIESEL           400000    400100      400.00      20.00     15.0
"""
PI_VALUES = [
    {"Timestamp": f"2026-03-0{day}T06:00:00Z", "Value": value, "UnitsAbbreviation": "bbl", "Good": good}
    for day, value, good in (
        (2, 7000, True),
        (3, {"Name": "I/O Timeout", "Value": 246}, False),
        (4, 7010, True),
    )
]
READ_UNAIDED = {
    "a date in a title": (
        f"Dips for 2 March 2026 06:00\nPrinted 2026-03-09\n{DIPS}\nA,500,15",
        {"A 02T06:00": 500},
    ),
    "a date over each group": (
        "Tank,Time,Dip (mm),Temp (C)\n2026-03-02,,,\nA,06:00,500,15\n2026-03-03,,,\nA,06:00,490,15",
        {"A 02T06:00": 500, "A 03T06:00": 490},
    ),
    "opening and closing dips": (
        "Day,Tank,Opening Dip (mm),Opening Temp (C),Closing Dip (mm),Closing Temp (C)\n"
        "2026-03-02,A,500,15,490,15\n,T-2,300,15,290,15\n2026-03-03,A,490,15,480,15\n,T-2,290,15,,",
        {"A 02T00:00": 500, "A 03T00:00": 490, "A 04T00:00": 480, "T-2 02T00:00": 300, "T-2 03T00:00": 290},
    ),
    "dates written with midnight": (
        "Ticket,Date,Meter,GSV (m3)\n1,2026-03-02 00:00:00,FM-1,5",
        {"FM-1 02T12:00": 5},
    ),
    "free water as a volume": (
        "Time,Tank,Dip (mm),Temp (C),Free water (L)\n2026-03-02 06:00,A,500,15,20000",
        {"A 02T06:00": 480},
    ),
    "metres and centimetres": (
        "Time,Tank,Dip (m),Dip (cm),Temp (C)\n2026-03-02 06:00,A,2,35,15",
        {"A 02T06:00": 2350},
    ),
    "eighths": (
        "Time,Tank,Feet,Inches,Eighths,Temp (C)\n2026-03-02 06:00,A,10,2,4,15",
        {"A 02T06:00": 3111.5},
    ),
    "tags seconds apart": (TAGS + "T-2 Temp (C),2026-03-02 05:59:58,15", {"T-2 02T06:00": 500}),
    "tag paths": (
        (
            "Tag,Time,Value,Unit\n\\\\PI\\Plant\\Farm\\T-2|Level,2026-03-02 "
            "06:00,5,m\nns=2;s=T-2.Temp,2026-03-02 06:00,59,F"
        ),
        {"T-2 02T06:00": 5000},
    ),
    "blocks side by side": (
        "Time,T-2 Level (mm),,Time,T-2 Temp (C)\n2026-03-02 06:00,500,,2026-03-02 06:02,15\n,,,2026-03-02 09:00,40",
        {"T-2 02T06:00": 500},
    ),
    "instrument and quantity apart": (
        "#datatype,string,dateTime:RFC3339,double,string,string\n,result,_time,_value,_field,tank\n"
        ",,2026-03-02T06:00:00Z,500,level_mm,A\n,,2026-03-02T06:00:00Z,15,temperature_c,A",
        {"A 02T06:00": 500},
    ),
    "nanoseconds, and OPC UA's codes": (
        "name,time,value,status\nFM-1,1772431200000000000,7000,0\nFM-1,1772431260000000000,1,2147483648\n"
        "FM-1,1772517600000000000,7010,0",
        {"FM-1 02T06:00": 0, "FM-1 03T06:00": 10},
    ),
    "nested JSON": (
        json.dumps({"Items": [{"Name": "FM-1.PV", "Items": PI_VALUES}, {"Name": "A Level", "Items": []}]}),
        {"FM-1 02T06:00": 0, "FM-1 04T06:00": 10 * BBL_M3},
    ),
    "a printed report with a blank": (PRINTED, {"T-2 02T06:00": 500, "A 02T06:00": 380}),
}


@pytest.mark.parametrize("name", READ_UNAIDED)
@pytest.mark.long
def test_it_is_read_with_no_option(depot, name):
    text, expected = READ_UNAIDED[name]
    depot.load(text)
    assert volumes(depot) == pytest.approx(expected, abs=1e-3)


def test_a_sheet_a_day_takes_its_date_from_its_name(depot):
    sheets = {f"2026-03-0{day}": [DIPS.split(","), ["A", 500 - day, 15]] for day in (2, 3)}
    depot.json("import", workbook(depot, **sheets), "--day-only", "closes")
    assert volumes(depot) == {"A 03T00:00": 498, "A 04T00:00": 497}


def test_a_layout_asks_for_each_step(depot):
    layout = """
        unpivot = { columns = ["A", "T-2"], names = "tank", values = "level_mm" }
        from_title = { temperature_c = "Temperature" }
        fill_down = ["Day"]
        shifts = { Late = "14:00-22:00", Night = "22:00-06:00" }
        day_only = "closes"
    """
    text = "Temperature:,15\nDay,Shift,A,T-2\n2026-03-02,Late,500,300\n,Night,490,"
    depot.load(text, options=("--layout", depot.write("layout.toml", layout)))
    assert volumes(depot) == {"A 02T22:00": 500, "T-2 02T22:00": 300, "A 03T06:00": 490}


RUN_TICKET = (
    "Ticket,Meter,Time,Opening,Closing,Meter Factor,Avg Temp (F),Observed API,Obs Temp (F),BS&W (%),Net Bbls\n"
    "1,LACT,2026-03-02 10:00,70000,71000,1.0050,60,40.0,60,0.50,{}"
)


@pytest.mark.parametrize(("net_bbl", "findings"), [(999.98, []), (950, ["stated_figure"])])
def test_a_run_ticket_takes_its_own_factor_and_gravity_and_its_net_is_checked(depot, net_bbl, findings):
    depot.load(RUN_TICKET.format(net_bbl))
    # 40 °API is 141.5 / 171.5 of water's 999.016 kg/m³, at 60 °F.
    expected_kg = 1000 * 1.005 * 0.995 * BBL_M3 * 141.5 / 171.5 * 999.016
    assert depot.quantities()["1"]["mass_kg"] == pytest.approx(expected_kg, rel=2e-5)
    assert [row["kind"] for row in depot.findings(2) if row["kind"] == "stated_figure"] == findings


@pytest.mark.parametrize(
    "word", ["Net", "Gross", "Tare", "Weight", "Volume", "Vol", "Dip", "Level", "Temp", "Qty"]
)
def test_no_heading_swallows_its_unit(word):
    for unit in UNITS.values():
        heading = parse_heading(f"{word} ({unit.name})")
        # "Weight (in)" is a lorry's on its way in.
        assert heading.meaning is None or heading.unit is not None or unit.name == "in", unit.name


TICKET = "Ticket,Time,Meter,{}\n1,2026-03-02 10:00,{},{}"
DIP = "Time,Tank,Temp (C),{}\n2026-03-02 06:00,A,15,{}"
# A file and its options; the hint to follow, by how it begins; what only the user knows; and the right figures.
HINTS = [
    (
        "Tag,Time,Value,Status\nFM-1,2026-03-02 06:00,7000,0\nFM-1,2026-03-02 07:00,9,2\nFM-1,2026-03-03 06:00,7010,0",
        *("", "--good", "", {"FM-1 02T06:00": 0, "FM-1 03T06:00": 10}),
    ),
    (TAGS + "T-2 Temp (C),2026-03-02 05:00,15", "", "--nearest", "", {"T-2 02T06:00": 500}),
    (
        f"Date,{DIPS}\n2026-03-02 NIGHT,A,500,15",
        "--day-only closes",
        "--shift",
        "18:00-06:00",
        {"A 03T06:00": 500},
    ),
    (f"Date,{DIPS}\n2026-03-02 00:00:00,A,500,15", "", "--day-only", "", {"A 02T00:00": 500}),
    (
        f"Dipped 2026-03-02 06:00\nChecked 2026-03-05\n{DIPS}\nA,500,15",
        "",
        "--from-title",
        "",
        {"A 02T06:00": 500},
    ),
    (
        f"Time,{DIPS}\n2026-03-02 06:00,A,500,15\n,T-2,300,15",
        *("", "--fill-down", "", {"A 02T06:00": 500, "T-2 02T06:00": 300}),
    ),
    (DIP.format("Feet,Inches,Fraction", "10,2,4"), "", "--unit", "", {"A 02T06:00": 3111.5}),
    (DIP.format("Dip (mm),Dip (in)", "500,40"), "", "--column", "Dip (in)", {"A 02T06:00": 1016}),
    (DIP.format("Sensor C", "500"), "--column 'Sensor C=level_mm'", "--unit", "mm", {"A 02T06:00": 500}),
    (DIP.format("Hgt (ell)", "50"), "--column 'Hgt (ell)=level_mm'", "--unit", "cm", {"A 02T06:00": 500}),
    (
        TICKET.format("Gross Bbls,Line", "LACT", "200,59"),
        *("--column Line=temperature_c", "--unit", "F", {"LACT 02T10:00": 200 * BBL_M3}),
    ),
    (
        TICKET.format("Gross Bbls,Temp (C),Shrinkage allowed factor", "LACT", "200,15,0.98"),
        *("", "--column", "", {"LACT 02T10:00": 196 * BBL_M3}),
    ),
    (TICKET.format("GSV (m3),Meter Factor", "FM-1", "5,1.01"), "", "--column", "", {"FM-1 02T10:00": 5}),
    (TICKET.format("GSV (m3),Net weight (kg)", "FM-1", "5,4000"), "", "--column", "", {"FM-1 02T10:00": 5}),
    (TICKET.format("GSV (m3),Gate", "FM-1", "5,2026-03-03 11:00"), "", "--column", "", {"FM-1 03T11:00": 5}),
    ("Time,Meter,Total,Unit\n2026-03-02 06:00,FM-1,7,ell", "", "--column", "", {"FM-1 02T06:00": 0}),
    (
        DIP.format("Dip (mm)", "500").replace("2026-03-02", "02/03/2026"),
        "",
        "--date-order",
        "",
        {"A 02T06:00": 500},
    ),
    (
        "Time;Tank;Temp (C);Dip (m)\n2026-03-02 06:00;A;15;1.250",
        "",
        "--decimal-mark",
        "",
        {"A 02T06:00": 1250},
    ),
    (TICKET.format("GSV (gal)", "FM-1", "1000"), "", "--gallon", "", {"FM-1 02T10:00": 3.785}),
    (
        "Time,Meter,GSV (m3)\n2026-03-02 10:00,FM-1,5",
        "--kind meter_ticket",
        "--identity",
        "Time",
        {"FM-1 02T10:00": 5},
    ),
    (
        TICKET.format("GSV (m3),Status", "FM-1", "5,Done\n2,2026-03-02 11:00,FM-1,6,Cancelled"),
        *("--unless Status=Canceled", "--unless", "", {"FM-1 02T10:00": 5}),
    ),
]


@pytest.mark.parametrize(("text", "options", "flag", "known", "expected"), HINTS)
@pytest.mark.long
def test_a_doubt_is_a_question_and_its_hint_gives_the_right_figure(
    depot, text, options, flag, known, expected
):
    command = ("import", depot.csv(text), *shlex.split(options))
    hint = re.search(rf"{flag} ('[^']*'|[^\s;]+?)(?:\.?\s|\.$|;)", depot.refused(*command))[1]
    depot.json(*command, flag, re.sub("HEADING|UNIT|START-END", known, hint.strip("'")))
    assert volumes(depot) == pytest.approx(expected, abs=2e-3)


def test_naming_a_column_leaves_its_unit_to_the_site(desk):
    desk.init(SITE + '[files]\ndefault_units = ["bbl", "F"]\n')
    options = ("--column", "Pumped=volume_m3", "--column", "Line=temperature_c")
    desk.load(TICKET.format("Pumped,Line", "LACT", "200,59"), options=options)
    assert volumes(desk) == pytest.approx({"LACT 02T10:00": 200 * BBL_M3})


def test_a_stated_unit_is_not_overruled_by_the_values(depot):
    text = "Ticket,Time,Scale,From,To,Product,Net (t)\n1,2026-03-02 10:00,WB,A,Buyer,diesel,2500"
    assert "looks like kilograms" in depot.refused("import", depot.csv(text))


@pytest.mark.parametrize(
    "options",
    [
        "--sheet Dips",
        "--timezone Asia/Tokyo",
        "--day-only closes",
        "--date-format %d.%m.%y",
        "--unit Driver=kg",
        "--column Driver=gross_kg",
        "--nearest '1 h'",
    ],
)
def test_an_option_that_had_no_effect_is_refused(depot, options):
    path = depot.csv(DIP.format("Dip (mm),Driver", "500,7").replace("06:00", "06:00Z"))
    assert "had no effect" in depot.refused("import", path, *shlex.split(options))


@pytest.mark.parametrize(
    ("cell", "options"), [("Bad", ()), ("x", ("--skip-bad-rows",)), ("5", ("--only", "Tank=Z"))]
)
def test_a_file_with_rows_that_books_nothing_is_refused(depot, cell, options):
    assert "none of its 1 rows" in depot.refused("import", depot.csv(DIP.format("Dip (mm)", cell)), *options)


def _prefixed(xml):
    return re.sub(rb"<(/?)(?![?/])", rb"<\1x:", xml).replace(b"xmlns=", b"xmlns:x=")


@pytest.mark.parametrize(
    "rewritten",
    [
        _prefixed,
        lambda xml: re.sub(rb'<c (r="\w+") (s="\d+")', rb"<c \2 \1", xml),
        lambda xml: re.sub(rb' r="\w+"', b"", xml),
        lambda xml: xml.replace(b'"', b"'"),
    ],
)
def test_a_workbook_reads_alike_however_its_xml_is_written(depot, rewritten):
    path = workbook(depot, Lab=[["sample", "time", "of", "water"], [731, "2026-03-02 10:00", "A", 0.005]])
    book = openpyxl.load_workbook(path)
    book.active["A2"].number_format, book.active["D2"].number_format = "000000", "0.00%"
    book.save(saved := io.BytesIO())
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(name, rewritten(old.read(name)) if "worksheets/" in name else old.read(name))
    depot.json("import", path)
    [version] = depot.json("history", "sample", "000731")
    assert {"field": "water_pct", "before": None, "after": 0.5} in version["changes"]


@pytest.mark.parametrize(
    ("table", "level_mm", "volume_m3", "said"),
    [("0,0\n100,\n200,\n300,30", 150, 15, "row 3, 4"), ("0,\n100,10\n300,30", 200, 20, "row 2")],
)
def test_a_hand_typed_chart_is_interpolated_across_its_blanks_with_a_note(
    desk, table, level_mm, volume_m3, said
):
    desk.write("table.csv", "level_mm,volume_m3\n" + table)
    assert f"is blank in {said}." in desk.run("init", desk.write("site.toml", DEPOT)).err
    desk.dips(d2=level_mm)
    assert volumes(desk) == {"A 02T00:00": volume_m3}


def test_a_correction_tables_headings_may_have_a_word_before_their_number(desk):
    ship = '[ships.S.tanks.1]\ntable = "table.csv"\ntrim_corrections = { file = "trim.csv", units = ["mm", "mm"] }\n'
    desk.init(DEPOT + ship, trim="level,trim_-1.0,trim_0.0,trim_1.0\n0,-20,0,20\n10000,-20,0,20")
    desk.load(
        "movement,stage,time,ship,tank,from,to,product,level_mm,temperature_c,trim_m\n"
        "V,before,2026-03-02 06:00,S,1,Seller,A,diesel,5000,15,1\nV,after,2026-03-02 "
        "16:00,S,1,Seller,A,diesel,1000,15,0"
    )
    assert desk.json("cargo", "V")["figures"]["volume_m3"]["value"] == pytest.approx(4020)
