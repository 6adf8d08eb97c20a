"""What the user tells: layouts and options, dry runs, rows to leave out, and templates."""

import json

import pytest

from ledger.book import Book
from ledger.events.measurements import KINDS

EXPORT = """
Dat,Plate,Art,Wt,State
03/04/2026 10:00,AB 123,D,24.5,Completed
03/04/2026 11:00,CD 456,D,0,Pending
03/04/2026 12:00,AB 123,P,20,Completed
"""
LAYOUT = """
kind = "weighing"
date_order = "day-first"
identity = ["Dat", "Plate"]
columns = { Dat = "time", Art = "product", Wt = "net_kg" }
units = { Wt = "t" }
values.Art = { D = "diesel", P = "petrol" }
set = { from = "A", to = "Buyer" }
only = { State = "completed" }
"""


def events(desk, prefix):
    with Book.open(desk.book) as book:
        return book.store.events_under(prefix, book.store.head())


def test_a_saved_layout_applies_by_its_headings_until_it_is_dropped(depot):
    export = depot.write("export.csv", EXPORT)
    depot.refused("import", export)
    depot.json("layout", "save", depot.write("bridge.toml", LAYOUT))
    assert depot.json("import", export)["recorded"] == 2
    assert [(e["ticket"], e["time"], e["product"], e["net_kg"]) for e in events(depot, "weighing")] == [
        ("03/04/2026 10:00/AB 123", "2026-04-03T10:00:00Z", "diesel", 24_500),
        ("03/04/2026 12:00/AB 123", "2026-04-03T12:00:00Z", "petrol", 20_000),
    ]
    assert events(depot, "import")[0]["layout"]["name"] == "bridge"
    assert depot.load("ticket,time,meter,mass_kg\n1,2026-03-01,IN,5")["recorded"] == 1
    shown = depot.write("again.toml", depot.run("layout", "show", "bridge").out)
    assert depot.json("layout", "save", shown)["position"] == depot.json("import", export)["position"]
    depot.json("layout", "drop", "bridge")
    assert depot.json("layout", "list") == []
    assert [each["name"] for each in depot.json("layout", "list", "--as-of", 2)] == ["bridge"]
    assert "no saved layout" in depot.refused("import", export, "--layout", "bridge")
    assert depot.run("verify").status == 0


def test_the_files_name_chooses_between_layouts(depot):
    for meter in ("IN", "OUT"):
        keys = f'files = "{meter}-*.csv"\nheadings = ["No", "Date", "kg"]\nset.meter = "{meter}"'
        depot.json("layout", "save", depot.write(f"{meter}.toml", keys))
    text = "No,Date,kg\n1,2026-03-01,5"
    assert "To say which, give --layout IN or OUT." in depot.refused("import", depot.csv(text))
    depot.json("import", depot.write("out-march.CSV", text))
    assert depot.quantities()["1"]["instrument"] == "OUT"


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ('colums = { Wt = "net_kg" }', "did you mean columns?"),
        ('columns = { Wt = "net_kgg" }', "did you mean net_kg?"),
        ('columns = { Platte = "ticket" }', "did you mean Plate?"),
        ('units = { Wt = "stone" }', "expected a unit"),
        ('kind = "weighings"', "did you mean weighing?"),
    ],
)
def test_a_layout_with_a_mistake(depot, keys, said):
    assert said in depot.refused("import", depot.csv(EXPORT), "--layout", depot.write("bad.toml", keys))


def test_a_dry_run_tells_how_columns_were_read_and_offers_a_layout_that_works(depot):
    file = depot.csv("Slip;Date;Meter;Weight;Driver\n1;03/04/2026;in;2,5;Anna")
    told = ("--unit", "Weight=t", "--date-order", "month-first")
    dry = depot.json("import", file, "--dry-run", *told)
    assert (dry["recorded"], dry["position"]) == (1, 1)
    (understood,) = dry["understood"]
    assert [tuple(column.values()) for column in understood["columns"]] == [
        ("Slip", "ticket", "as written"),
        ("Date", "time", "month first"),
        ("Meter", "meter", "with ids as the site spells them"),
        ("Weight", "mass_kg", "with a decimal comma, in t"),
        ("Driver", None, "left out"),
    ]
    assert understood["layout"] in depot.run("import", file, "--dry-run", *told).out
    assert "mass_kg" in depot.run("import", file, "--dry-run").out
    depot.json("layout", "save", depot.write("offered.toml", understood["layout"]))
    depot.json("import", file)
    assert depot.quantities(4, 4)["1"]["mass_kg"] == 2500


def test_options_can_be_saved_with_the_import(depot):
    depot.load(
        "No,Day,Qty\n1,2026-03-01,2",
        options=("--set", "meter=IN", "--unit", "Qty=t", "--save-layout", "rack"),
    )
    depot.load("No,Day,Qty\n2,2026-03-02,3")
    assert [row["mass_kg"] for row in depot.quantities().values()] == [2000, 3000]


def test_a_run_ticket_gives_two_dips(depot):
    layout = """
        kind = "tank_dip"
        set = { movement = "RUN-{Run}", from = "{Tank}", to = "Buyer", temperature_c = 15 }
        [[events]]
        columns = { On = "time", "Open (cm)" = "level_mm" }
        set.stage = "before"
        [[events]]
        columns = { Off = "time", "Close (cm)" = "level_mm" }
        set.stage = "after"
        """
    text = "Run,Tank,On,Open (cm),Off,Close (cm)\n7,A,2026-03-01 08:00,500,2026-03-01 09:00,490"
    depot.load(text, options=("--layout", depot.write("runs.toml", layout)))
    (movement,) = depot.over("movements", 1)
    assert (movement["movement"], movement["mass_kg"]) == ("RUN-7", 100 * 800)


def test_bad_rows_are_written_out_to_mend_and_the_ledger_says_so(depot):
    depot.load("ticket,time,meter,mass_kg\n4,2026-03-01,IN,4000")
    rows = ["1;2026-03-01;IN;1,5", "2;2026-03-01;INN;2,5", "3;2026-03-01;IN;heavy", "4;2026-03-01;IN;4,5"]
    file = depot.write("loads.csv", "\n".join(["Ticket;Date;Meter;Mass (t)", *rows]))
    depot.json("import", file, "--skip-bad-rows", "--dry-run")
    assert not list(depot.folder.glob("*left-out*"))
    done = depot.json("import", file, "--skip-bad-rows")
    assert (done["recorded"], done["left_out"]) == (1, 3)
    assert depot.json("import", file, "--skip-bad-rows")["position"] == done["position"]
    (event,) = events(depot, "left_out")
    assert (event["file"], event["rows"]) == ("loads.csv", [3, 4, 5])
    rest = depot.folder / "loads.left-out.csv"
    text = rest.read_text(encoding="utf-8-sig")
    assert "did you mean IN?" in text
    rest.write_text(
        text.replace(";INN;", ";IN;").replace(";heavy", ";3,5").replace(";4,5", ";4"), encoding="utf-8"
    )
    depot.json("import", rest)
    assert {ref: row["mass_kg"] for ref, row in depot.quantities().items()} == {
        "1": 1500,
        "2": 2500,
        "3": 3500,
        "4": 4000,
    }


def test_skipping_gets_past_thousands_of_bad_rows_but_not_past_a_question(depot):
    rows = [f"{n},2026-03-01,{'IN' if n % 1000 == 0 else 'X'},5" for n in range(3000)]
    assert (
        depot.load("\n".join(["ticket,time,meter,mass_kg", *rows]), options=["--skip-bad-rows"])["left_out"]
        == 2997
    )
    assert "--date-order" in depot.refused(
        "import", depot.csv("ticket,time,meter,mass_kg\n1,03/04/2026,IN,5"), "--skip-bad-rows"
    )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("options", [(), ("--all",)])
def test_a_template_is_read_as_its_kind(depot, kind, options):
    path = depot.folder / "blank.csv"
    depot.json("template", kind, path, *options)
    assert json.loads(depot.run("import", path, "--dry-run", "--json").out)["understood"][0]["kind"] == kind
