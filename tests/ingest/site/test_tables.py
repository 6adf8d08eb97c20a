"""Capacity tables as they are printed, and the site file as it is typed."""

import pytest

from ingest.site.site_file import read_site
from ledger.errors import RefusedError
from tests.books import DEPOT, TABLE
from tests.ingest.saving import as_bytes, xlsx

SITE = """
[site]
name = "Depot"
timezone = "UTC"
[products.diesel]
family = "refined"
[tanks.T-1]
product = "diesel"
"""


def table_of(folder, content, keys="", notes=None):
    (folder / "chart").write_bytes(as_bytes(content))
    (folder / "site.toml").write_text(SITE + f'table = {{ file = "chart"{", " * bool(keys)}{keys} }}')
    table = read_site(folder / "site.toml", notes).tanks["T-1"].table
    return dict(zip(table.gauge_mm, table.volume_m3, strict=True))


def refusal(folder, content, keys=""):
    with pytest.raises(RefusedError) as refused:
        table_of(folder, content, keys)
    return refused.value


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        (
            "Tank T-1\nCalibrated:,2020\n\nDip,Volume\ncm,litres\n0,0\n1,100\n2,200\n3,350\n4,500\n5,650\n6,\n7,",
            "",
        ),
        ("hauteur_cm;volume_litres\n5;650\n4;500\n3;350\n2;200\n1;100\n0;0", ""),
        ("m;m³\n0;0\n0,01;0,1\n0,02;0,2\nm;m³\n0,03;0,35\n0,04;0,5\n0,05;0,65\nPage 2", ""),
        ("0 0\n1 100\n2 200\n3 350\n4 500\n5 650", 'units = ["cm", "L"]'),
        ("cm,L,,cm,L\n0,0,,3,350\n1,100,,4,500\n2,200,,5,650", ""),
        ("Volume (L),Level (cm)\n0,0\n100,1\n200,2\n350,3\n500,4\n650,5", ""),
        ("T-0,,T-1,\ncm,L,cm,L\n0,0,0,0\n1,7,1,100\n2,8,2,200\n,,3,350\n,,4,500\n,,5,650", ""),
        ("Level (mm),T-1 (L),T-2 (L)\n0,0,0\n10,100,1\n20,200,2\n30,350,3\n40,500,4\n50,650,5", ""),
        ("Tank,cm,L\nT-0,0,0\nT-0,1,9\nT1,0,0\nT1,1,100\nT1,2,200\nT1,3,350\nT1,4,500\nT1,5,650", ""),
        (
            "cm,Litres,Diff,bbl\n0,0,,0\n1,100,100,0.6\n2,200,100,1.3\n3,350,150,2.2\n4,500,150,3.1\n5,650,150,4.1",
            "",
        ),
        ("Volume in litres\ncm,0,1,2\n0,0,100,200\n3,350,500,650\n6,,,", ""),
        ("Level in m (L)\n,0,1,2,3\n0,0,100,200,350\n0.04,500,650", 'units = ["m", "L"]'),
        ("mm,0,10,20,30\n0,0,100,200,350\n30,350,500,650,", 'units = ["mm", "L"]'),
        ("Level (cm),Increment (L)\n1,100\n2,100\n3,150\n4,150\n5,150", ""),
        ("Level (cm),L/mm\n1,10\n2,10\n3,15\n4,15\n5,15", ""),
        ("cm,L\n0,0\n1,100\n2,100\n3,150\n4,150\n5,150", "increments = true"),
        ("cm,L\n0,0\n1,100\n2,200\n2.5,9999\n3,350\n4,500\n5,650", "skip_rows = [5]"),
    ],
)
def test_one_table_however_it_is_printed(tmp_path, content, keys):
    assert table_of(tmp_path, content, keys) == {0: 0, 10: 0.1, 20: 0.2, 30: 0.35, 40: 0.5, 50: 0.65}


def test_bands_and_feet_and_inches(tmp_path):
    assert table_of(tmp_path, "From (cm),To (cm),Litres per cm\n0,2,100\n2,5,150") == {
        0: 0,
        20: 0.2,
        50: 0.65,
    }
    by_inch = {round(25.4 * inches, 6): inches / 10 for inches in range(24)}
    listed = [f"{'' if inches % 12 else inches // 12},{inches % 12},{inches * 100}" for inches in range(24)]
    matrix = [",".join(map(str, [feet, *range(feet * 1200, feet * 1200 + 1200, 100)])) for feet in (0, 1)]
    for content in (
        ["Ft,In,Litres", *listed],
        ["Capacity in litres", "Feet," + ",".join(map(str, range(12))), *matrix],
        ["Gauge;Litres", *(f"{inches // 12} ft {inches % 12} in;{inches * 100}" for inches in range(24))],
    ):
        assert table_of(tmp_path, "\n".join(content)) == by_inch


@pytest.mark.parametrize(
    ("volumes", "rows"),
    [
        ("100 200 30 400 500 600", [4]),
        ("100 200 3000 400 500 600", [4]),
        ("100 2000 300 400 50 600 700", [3, 6]),
        ("1000 200 300 400", [2]),
        ("100 200 300 40", [5]),
        ("100 200 300 4000", [5]),
        ("102 1100 1200 1300", [2]),
        ("1000 2000 3000 4900 5000 6000 7000", [5]),
        ("100 200 3O0 400", [4]),
    ],
)
def test_a_slip_is_named_by_its_row(tmp_path, volumes, rows):
    content = "\n".join(
        ["cm,L", *(f"{n},{volume.strip('_')}" for n, volume in enumerate(volumes.split(), 10))]
    )
    assert [problem.row for problem in refusal(tmp_path, content).problems] == rows


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ("Dip,Volume\n0,0\n1,100", 'units = ["cm", "L"]'),
        ("in,gallons\n0,0\n1,100", "`gallon` under [files]"),
        ("cm;L\n10;1,250\n20;2,500", "`decimal_mark` under [files]"),
        ("cm,L\n0,0\n10,5,420\n11,450", "row 3: expected 2 cells"),
        ("cm,L\n0,900\n1,500\n2,0", 'gauge = "ullage"'),
        ("cm,old (L),new (L)\n0,0,0\n1,100,101", 'volume = "old (L)"'),
        ("cm,L\n0,0\n1,100\n1,120", "each reading once"),
        ("cm,L\n0,0", "at least two rows"),
    ],
)
def test_a_table_in_doubt_is_asked_about(tmp_path, content, said):
    assert said in str(refusal(tmp_path, content))


def test_the_sheet_that_bears_the_tanks_name_is_its_table(tmp_path):
    sheets = {name: [["cm", "m3"], [0, 0], [100, top]] for name, top in (("T-0", 5), ("Tank T-1", 7.125))}
    assert table_of(tmp_path, xlsx(sheets)) == {0: 0, 1000: 7.125}
    assert table_of(tmp_path, xlsx(sheets), 'sheet = "t-0"') == {0: 0, 1000: 5}


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", "\r").encode("utf-8-sig"),
        lambda text: text.encode("cp1252"),
        lambda text: f"```toml\n{text}\n```".replace(" =", "\xa0=").encode(),
        lambda text: text.replace('"EUR"', "“EUR”").replace("= 800", '= "800"').encode(),
        lambda text: text.replace('"refined"', '"Refined"').replace('"supplier"', '"SUPPLIER"').encode(),
        lambda text: (
            text.replace('product = "diesel"', 'Product = "Diesel "')
            .replace("table.csv", "TABLE.CSV")
            .encode()
        ),
    ],
)
def test_a_site_file_however_it_is_saved(tmp_path, save):
    text = DEPOT.replace("Depot", "Dépôt")
    for name, content in (
        ("table.csv", TABLE.encode()),
        ("clean.toml", text.encode()),
        ("site.toml", save(text)),
    ):
        (tmp_path / name).write_bytes(content)
    assert read_site(tmp_path / "site.toml") == read_site(tmp_path / "clean.toml")


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (DEPOT.replace("= 800", "= 800,5").encode(), "decimal point"),
        (DEPOT.replace("table.csv", "C:\\Charts\\a.csv").encode(), "with / in place"),
        (DEPOT.replace("Depot", "Нефтебаза").encode("cp1251"), "`encoding` under [files]"),
        ((DEPOT + '[files]\ndefault_units = ["stone"]').encode(), "files.default_units"),
        (DEPOT.replace('"table.csv"', '{ file = "table.csv", shet = "A" }').encode(), "did you mean sheet?"),
    ],
)
def test_a_site_file_in_doubt(desk, content, said):
    desk.write("table.csv", TABLE)
    (desk.folder / "site.toml").write_bytes(content)
    assert said in desk.refused("init", desk.folder / "site.toml")


def test_the_commented_site_file_starts_a_book_and_overwrites_nothing(desk):
    site = desk.folder / "site.toml"
    assert desk.run("init", site, "--template").status == 0
    assert not desk.book.exists()
    assert desk.json("init", site) == {"position": 1}
    site.write_text("mine")
    assert "exists already" in desk.refused("init", site, "--template")
