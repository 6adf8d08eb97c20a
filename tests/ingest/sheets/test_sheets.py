"""Containers, encodings, and everything on a sheet that is not a row of data."""

import io
import zipfile
from datetime import date, datetime, time

import pytest

from ingest.files import detect_format
from tests.ingest.saving import SITE, Bench, ods, xls, xlsx

HEAD = "ticket,time,scale,from,to,product,gross_kg,tare_kg"
ONE, TWO = (
    "1,2026-03-01 10:00,WB-1,T-1,Buyer,diesel,39000,14000",
    "2,2026-03-01 11:00,WB-1,T-1,Total,diesel,38000,15000",
)
DIP_HEAD = ["time", "tank", "level_mm", "temperature_c"]


def lines(*texts):
    return "\n".join(texts)


@pytest.mark.parametrize(
    "content",
    [
        lines("Weighbridge report, March", "Printed:,2026-03-02 08:00,By:,Anna", "", HEAD, ONE, TWO),
        lines(HEAD, ONE, "Page 1 of 2", "", HEAD.upper(), TWO, "-----,-----", "End of report"),
        lines(
            HEAD,
            ONE,
            "Subtotal,,,,,,39000,14000",
            TWO,
            "Subtotal,,,,,,38000,15000",
            ",,,,,Grand total:,77000,29000",
        ),
        lines(HEAD, ONE, TWO, ",,,,,,77000,29000"),
        lines(HEAD, ONE, TWO, "Average,,,,,,38500,14500"),
        lines(",,,,,,Weight (kg),", "Ticket,Time,Scale,From,To,Product,Gross,Tare", ONE, TWO),
        lines("Ticket,Time,Scale,From,To,Product,Weight,", ",,,,,,Gross,Tare", ",,,,,,[kg],[kg]", ONE, TWO),
        lines(HEAD, "-,yyyy-mm-dd hh:mm,-,-,-,-,kg,kg", ONE, TWO),
        lines("All weights in kg", HEAD.replace("_kg", ""), ONE, TWO),
        lines(*(f",{line},," for line in (HEAD, ONE, TWO))),
        lines(HEAD, ONE + ",", TWO + ","),
        lines("sep=;", HEAD, ONE, TWO).replace(",", ";"),
        lines(HEAD, ONE, TWO).replace(",", "   "),
        lines(*(f"| {line.replace(',', ' | ')} |" for line in (HEAD, "---," * 7 + "---", ONE, TWO))),
        lines(HEAD + ",Remarks", ONE + ',"two\nlines; a ""quote"""', TWO),
        lines("# exported by the scale, v2", HEAD, ONE, "# 2, was, reprinted, at, 11:05", TWO),
        lines(HEAD, ONE, TWO).replace("scale,", "").replace("WB-1,", ""),
        lines(HEAD, ONE, TWO).encode("utf-16-be"),
        lines(HEAD, ONE, TWO).encode("utf-32"),
    ],
)
def test_two_weighings_however_they_are_laid_out(bench, content):
    rows = bench.read(content)
    assert [(row["ticket"], row["scale"], row["to"], row["gross_kg"], row["tare_kg"]) for row in rows] == [
        ("1", "WB-1", "Buyer", 39_000, 14_000),
        ("2", "WB-1", "Total", 38_000, 15_000),
    ]


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (
            lines(HEAD, ONE, TWO, "Total,,,,,,115000,29000"),
            "row 4, gross_kg: found '115000'; expected the sum of the rows above, 77000",
        ),
        (lines(HEAD, ONE, HEAD.replace("_kg", " (t)"), TWO), "row 3: expected the same header"),
        (lines(HEAD, ONE, TWO + ",5"), "row 3: expected 8 cells"),
        (lines(HEAD + ",water_pct", ONE + ",", TWO + ",5,"), "row 3: expected 9 cells"),
        (lines(HEAD + ",water_pct", ONE + ",1", TWO), "row 3: expected 9 cells"),
        (lines(HEAD, ONE, TWO.replace(",", ";")), "row 3"),
        (lines(HEAD, ONE, "2,2026-03-"), "row 3"),
        (lines(HEAD, ONE, TWO.replace("2026-03-01 11:00", "")), "row 3"),
        (lines(HEAD, '1,"2026-03-01', TWO), "row 2: expected every quote to be closed"),
        (lines(HEAD, ",,,,,,t,t", ONE), "gross_kg"),
        (lines(HEAD + ",Status", ONE + ",Done", TWO + ",Cancelled"), "--unless 'Status=Cancelled'"),
        (lines("Ticket,Date,Tank,Litres,Temp", "1,2026-03-01 10:00,T-1,500,15"), "meter"),
        (lines("ticket,time,meter,Loaded amount,density15_kg_m3", "1,2026-03-01,FM-1,500,830"), "volume_m3"),
        ('[{"ticket": 1, "ticket": 2}]', "'ticket' is given twice"),
        ('{"ticket": 1}\n{"ticket": 2,}', "row 2: expected well-formed JSON"),
        (b"%PDF-1.7", "PDF"),
        (b"<html><table>", "save it as .xlsx"),
        (b"PK\x03\x04broken", "damaged"),
    ],
)
def test_a_sheet_that_cannot_be_trusted(bench, content, said):
    assert said in bench.refusal(content)


def test_the_titles_name_the_tank(bench):
    rows = bench.read(
        lines(
            "Tank: T-1",
            "Time,Level (mm),Temp",
            "2026-03-01 06:00,5000,15",
            "Tank T-2",
            "2026-03-01 06:00,6000,15",
        )
    )
    assert [(row["tank"], row["level_mm"]) for row in rows] == [("T-1", 5000), ("T-2", 6000)]


@pytest.mark.parametrize(
    ("encoding", "head", "product", "owner"),
    [
        ("cp1252", "Date;Citerne;Hauteur (mm);Température (°C);Produit;owner", "diesel", "Société Générale"),
        ("cp1251", "Дата;Резервуар;Уровень (мм);Температура;Продукт;owner", "Дизель", "Иванов"),
        ("gb18030", "日期;油罐号;油位高度/mm;温度;货名;owner", "diesel", "中国石油"),
    ],
)
def test_a_code_page_is_known_by_its_words(bench, encoding, head, product, owner):
    (row,) = bench.read(f"{head}\n2026-03-01 06:00;T-1;5000;15;{product};{owner}".encode(encoding))
    assert (row["level_mm"], row["product"], row["owner"]) == (5000, "diesel", owner)


def test_an_unknown_code_page_matters_only_where_its_letters_are_kept(bench):
    content = lines(HEAD + ",owner", ONE + ",Виго").encode("cp1251")
    assert "--encoding" in bench.refusal(content)
    assert bench.read(content, encoding="cp1251")[0]["owner"] == "Виго"
    assert bench.read(content.replace(b"owner", b"driver"))[0]["gross_kg"] == 39_000


def test_a_countrys_own_code_page_is_not_forced_on_another_script(tmp_path):
    baltic = Bench(tmp_path, SITE.replace("Europe/Berlin", "Europe/Vilnius"))
    with baltic.book:
        assert "--encoding" in baltic.refusal(lines(HEAD + ",owner", ONE + ",Виго").encode("cp1251"))


@pytest.mark.parametrize("save", [xlsx, xls, ods])
def test_a_workbook_with_a_sheet_for_each_tank(bench, save):
    head = ["Date", "Time", "Level (m)", "Temp (°C)"]
    sheets = {
        "Cover": [["Dips of March"], ["Prepared by", "Anna"]],
        "Empty": [],
        "T-1": [head, [date(2026, 3, 1), time(6, 30), 8.125, "15,5"]],
        "Tank T-2": [head, [date(2026, 3, 1), time(0), 1.25, -2]],
    }
    rows = bench.read(save(sheets, corner=1))
    assert [(f"{row['time']:%d %H:%M}", *list(row.values())[1:]) for row in rows] == [
        ("01 05:30", "T-1", 8125, 15.5),
        ("28 23:00", "T-2", 1250, -2),
    ]
    sheets["T-1"][1][2] = "high"
    assert "sheet T-1, row 3, Level (m): found 'high'" in bench.refusal(save(sheets, corner=1))


@pytest.mark.parametrize("save", [xlsx, xls, ods, lambda sheets: xlsx(sheets, date_1904=True)])
def test_a_workbooks_midnight_is_not_a_bare_day(bench, save):
    midnight = datetime.fromisoformat("2026-03-02 00:00")
    (row,) = bench.read(save({"Dips": [DIP_HEAD, [midnight, "T-1", 5000, 15]]}))
    assert row["time"] == datetime.fromisoformat("2026-03-01T23:00Z")
    assert "--day-only" in bench.refusal(save({"Dips": [DIP_HEAD, [midnight.date(), "T-1", 5000, 15]]}))


def test_an_error_cell_is_not_a_blank(bench):
    sheets = {"Dips": [[*DIP_HEAD, "water_mm"], ["2026-03-01 06:00", "T-1", 5000, 15]]}
    for content in (
        xlsx(sheets, edit=lambda _, sheet: sheet.write_formula(1, 4, "=1/0", None, "#DIV/0!")),
        xls(sheets, edit=lambda sheet: sheet.row(1).set_cell_error(4, "#DIV/0!")),
    ):
        assert "row 2, water_mm: found '#DIV/0!'" in bench.refusal(content)


def test_formats_that_change_what_a_cell_says_and_merged_cells(bench):
    def edit(book, sheet):
        sheet.merge_range(1, 1, 2, 1, "2026-03-01")
        for row in (1, 2):
            sheet.write(row, 0, row, book.add_format({"num_format": "0000"}))
            sheet.write(row, 4, 0.0005, book.add_format({"num_format": "0.00%"}))

    sheets = {"Loads": [["ticket", "time", "meter", "mass_kg", "water_pct"], *[["", "", "FM-2", 5]] * 2]}
    rows = bench.read(xlsx(sheets, edit=edit))
    assert [(row["ticket"], row["time"].day, row["water_pct"]) for row in rows] == [
        ("0001", 1, 0.05),
        ("0002", 1, 0.05),
    ]


def test_json_with_nested_units_and_several_kinds(bench):
    rows = bench.read(
        """
        {"exported": "2026-03-02", "data": [
          {"kind": "meter_ticket", "ticket": 7, "time": "2026-03-01T10:00Z", "meter": "FM-2",
           "mass": {"value": 1.250, "unit": "t"}},
          {"kind": "meter_total", "time": "2026-03-01T10:00Z", "meter": "FM-2", "total": 12}]}
        """
    )
    assert (rows[0]["ticket"], rows[0]["mass_kg"], rows[1]["total"]) == ("7", 1250, 12)


def test_past_a_limit_nothing_is_parsed(bench, monkeypatch):
    far = xlsx({"Dips": [DIP_HEAD]}, edit=lambda _, sheet: sheet.write(1_000_000, 1999, "x"))
    assert "20,000,000 cells" in bench.refusal(far)
    assert "2,000 columns" in bench.refusal("," * 2000 + "x")
    assert "2,000 columns" in bench.refusal('"a",' * 2001)
    assert "10,000,000 rows" in bench.refusal(b"\n" * 10_000_001)
    bomb = io.BytesIO()
    with zipfile.ZipFile(bomb, "w") as package:
        package.writestr("xl/workbook.xml", "")
        package.filelist[0].file_size = 1 << 30
    assert "bytes unpacked" in bench.refusal(bomb.getvalue())
    monkeypatch.setattr(detect_format, "MAX_FILE_BYTES", 50)
    assert "50 bytes" in bench.refusal(lines(HEAD, ONE))
