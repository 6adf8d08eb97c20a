"""Files as their owners published them, against figures worked out apart from this code."""

import csv
import json
import re

import numpy as np
import pytest

from ingest.cells.headings import parse_heading
from ingest.site.site_file import read_site
from ledger.book import Book
from tests.books import DEPOT
from tests.outside import outside_file, outside_rows

BARE = '[site]\nname = "Site"\ntimezone = "UTC"\n'


def real(name):
    return outside_file(f"real/{name}")


def named(name):
    return json.dumps(str(real(name)))


def load(desk, name, layout, *options):
    return desk.json("import", real(name), "--layout", desk.write("layout.toml", layout), *options)


def events(desk, kind):
    with Book.open(desk.book) as book:
        return book.store.events_under(kind, book.store.head())


STATION = """
sheet = "实际储油罐的采集数据"
set = { density15_kg_m3 = 800 }
[[events]]
kind = "tank_dip"
set.temperature_c = 15
[[events]]
kind = "meter_ticket"
columns = { "进油量/L" = "volume15_m3" }
set.meter = "IN"
unless = { "进油量/L" = [0, ""] }
[[events]]
kind = "meter_ticket"
columns = { "出油量/L" = "volume15_m3" }
set.meter = "OUT"
unless = { "出油量/L" = [0, ""] }
"""


@pytest.mark.parametrize(
    ("column", "residuals_l", "within_l"),
    [("upright_l", (-303.96, 494.05, -400.42), 0.5), ("tilted_fit_l", (1.1, -1.9, 1.0), 1.0)],
)
@pytest.mark.long
def test_the_station_tank_from_its_workbook(desk, column, residuals_l, within_l):
    table = f'{{ file = {named("cumcm2010a/derived_capacity_tables.csv")}, volume = "{column}" }}\naliases = ["02"]'
    desk.init(DEPOT.replace('"table.csv"', table).replace('"mass"', '"volume15"'))
    load(desk, "cumcm2010a/attachment2_station_tank.xls", STATION)
    times = {int(row["serial"]): row["time"] for row in outside_rows("real/cumcm2010a/station_tank.csv")}
    tanks = [
        desk.balance(times[first], times[last])["tank:A"]
        for first, last in ((201, 502), (502, 503), (201, 803))
    ]
    assert [-tank["loss_kg"] / 0.8 for tank in tanks] == pytest.approx(residuals_l, abs=within_l)
    assert (tanks[-1]["in_kg"] / 0.8, tanks[-1]["out_kg"] / 0.8) == pytest.approx(
        (51_124, 106_136.20), abs=0.01
    )


def test_the_small_tank_holds_less_than_its_drawing(desk):
    heights = np.linspace(-1, 1, 1201)
    litres = 2450 * 0.89 * 0.6 * (heights * np.sqrt(1 - heights**2) + np.arcsin(heights) + np.pi / 2)
    site = DEPOT.replace('"mass"', '"volume15"').replace('"table.csv"', '"table.csv"\naliases = ["1"]')
    desk.init(site, table="\n".join(["mm,L", *(f"{mm},{volume:.4f}" for mm, volume in enumerate(litres))]))
    layout = """
        sheet = "无变位进油"
        events = [{ kind = "tank_dip", set.temperature_c = 15 },
                  { kind = "meter_total", set.meter = "IN" }]
        """
    assert load(desk, "cumcm2010a/attachment1_small_tank.xls", layout)["recorded"] == 2 * 78
    tank = desk.balance("2010-08-18 10:32:18", "2010-08-18 13:18:28")["tank:A"]
    assert (tank["closing_kg"] - tank["opening_kg"]) / tank["in_kg"] == pytest.approx(1.0349, abs=1e-4)


def test_a_weighbridge_without_ticket_numbers(desk):
    desk.init(
        BARE + '[products.steel]\nfamily = "solid"\n[parties]\nBuyers = "customer"\n[units.Yard]\n[scales.WB]'
    )
    layout = """
        only = { U_VSPLWBST = "Completed" }
        identity = ["CreateDate", "Out Time", "U_VSPV", "SO No"]
        units = { "Net Weight" = "t" }
        set = { from = "Yard", to = "Buyers", product = "steel" }
        overnight = "date-in"
        """
    assert load(desk, "weighbridge_chennai/dispatches_2026_07.csv", layout)["recorded"] == 531
    weights_kg = [event["net_kg"] for event in events(desk, "weighing")]
    assert (sum(weights_kg), max(weights_kg), sum(kg > 50e3 for kg in weights_kg)) == (6_460_800, 86_150, 8)


def test_invoices_with_holes_in_them(desk):
    stations = {row["Tank Location"] for row in outside_rows("real/canada_stations/Tanks.csv")}
    products = "[products]\nG.family = 'refined'\nD.family = 'refined'\n[parties]\nSupplier = 'supplier'\n"
    desk.init(BARE + products + "".join(f"[units.{station}]\n" for station in sorted(stations)))
    layout = """
        columns = { "Invoice Gas Station Location" = "to" }
        set = { from = "Supplier", unit = "L", basis = "15C" }
        """
    done = load(desk, "canada_stations/Invoices.csv", layout, "--skip-bad-rows", "--left-out", desk.folder)
    assert done["recorded"] + done["left_out"] == 2873
    with (desk.folder / "Invoices.left-out.csv").open(encoding="utf-8-sig") as file:
        rest = list(csv.DictReader(file))
    reasons = [row["why_left_out"] for row in rest]
    assert [
        sum(f"(as {name})" in reason for reason in reasons) for name in ("quantity", "document", "to")
    ] == [42, 41, 5]
    booked = events(desk, "document")
    fuels = [event["product"] for event in booked] + [row["Fuel Type"] for row in rest]
    assert (fuels.count("G"), fuels.count("D")) == (1511, 1320)
    assert (min(e["time"] for e in booked)[:10], max(e["time"] for e in booked)[:10]) == (
        "2017-01-02",
        "2019-08-15",
    )


def test_a_us_tank_chart(desk):
    desk.init(DEPOT.replace('"table.csv"', named("us_tank_chart/20k118_711.xlsx")) + '[files]\ngallon = "US"')
    desk.load("Time,Tank,Stick (in),Temp (F)\n2026-03-01 06:00,A,59 1/2,59\n2026-03-01 07:00,A,118,59")
    litres = [row["volume15_m3"] * 1e3 for row in desk.quantities().values()]
    assert litres == pytest.approx([37_670.5, 19_775 * 3.785411784], abs=0.06)


GAUGING = """
kind = "ship_gauge"
columns = {{ TOV = "ignore", GOV = "ignore", {more} }}
set = {{ movement = "V", stage = "before", time = "2026-03-01 06:00", from = "Seller", to = "A", product = "diesel" }}
"""


def discharged(desk, tanks):
    rows = [f"V,after,2026-03-01 18:00,S,{tank},Seller,A,diesel,0,15,800" for tank in tanks]
    desk.load(
        "\n".join(
            ["movement,stage,time,ship,tank,from,to,product,volume_m3,temperature_c,density15_kg_m3", *rows]
        )
    )
    (movement,) = desk.over("movements", 1)
    return movement


def tanker(desk, tanks, more=""):
    entries = [
        f"[ships.S.tanks.{tank}]\ntable = {named('tanker_ullage/ullage_tables.csv')}\n"
        f"trim_corrections = {{ file = {named('tanker_ullage/trim_corrections.csv')}, units = ['mm', 'mm'] }}\n{more}"
        for tank in tanks
    ]
    site = DEPOT.replace("density15_kg_m3 = 800", 'tables = "1980-unrounded"')
    desk.init(site + '[ships.S]\ntables_stern_trim = "negative"\n' + "\n".join(entries))


@pytest.mark.long
def test_a_tankers_tables_side_by_side_and_its_voyage(desk):
    loaded = [
        row["TANK_ID"] for row in outside_rows("real/tanker_ullage/voyage_2026_01_tanks.csv") if row["ULLAGE"]
    ]
    # Its row for 14 °C has a letter for a digit.
    tanker(
        desk,
        loaded,
        f"shell_factors = {{ file = {named('tanker_ullage/thermal_correction.csv')}, skip_rows = [16] }}",
    )
    layout = (
        GAUGING.format(more='TRIM_CORR = "ignore"')
        + 'units = { ULLAGE = "cm", TEMP = "C" }\nonly.ULLAGE = "*"'
    )
    assert load(desk, "tanker_ullage/voyage_2026_01_tanks.csv", layout)["recorded"] == 17
    movement = discharged(desk, loaded)
    # The workbook's total observed volume, times its factor for steel at 19 °C.
    assert movement["volume_m3"] == pytest.approx(21_102.060 * 0.999967, abs=0.017)
    assert movement["mass_kg"] == pytest.approx(16_166_103, rel=1e-5)


def gauged_m3(desk, heading, cells):
    desk.load(
        "movement,stage,time,from,to,product,Tank,Temp "
        f"(C),density15_kg_m3,{heading}\nV,before,2026-03-01 06:00,Seller,A,diesel,1P,15,800,{cells}"
    )
    return discharged(desk, ["1P"])["volume_m3"]


def test_the_tankers_tank_1p_by_the_stern(desk):
    tanker(desk, ["1P"])
    assert gauged_m3(desk, "Ullage (cm),Trim (m)", "104,0.25") == pytest.approx(778.936, abs=0.0005)


@pytest.mark.parametrize(("heading", "cell"), [("Sounding (cm)", 301), ("Ullage (cm)", 1460)])
@pytest.mark.long
def test_a_sounding_table_by_trim_and_heel(desk, heading, cell):
    table = f"{{ file = {named('ship_sounding/MGO_TK_P.csv')}, units = ['cm', 'm3'] }}"
    keys = f"volumes_by_trim = {table}\nlist_volumes = {table}\nreference_height_mm = 17610"
    desk.init(DEPOT + f'[ships.S]\ntables_stern_trim = "negative"\n[ships.S.tanks.1P]\n{keys}')
    assert gauged_m3(desk, f"{heading},Trim (m),List", f"{cell},0.75,1") == pytest.approx(60.33, abs=0.005)
    other = desk.write(
        "other.toml", (desk.folder / "site.toml").read_text().replace("MGO_TK", "NO1_VLSFO_TK")
    )
    assert read_site(other).ships["S"].tanks["1P"].volumes_by_trim.cells[0][0] == 1.00


def test_three_figures_for_each_parcel(desk):
    desk.init(DEPOT)
    layout = """
        kind = "document"
        events = [
          { columns.bl_loading = "quantity", set = { document = "BL-{id}", point = "bill" } },
          { columns.ship_figure_loading = "quantity", set = { document = "SHIP-{id}", point = "ship" } },
          { columns.outturn_figure = "quantity", set = { document = "OUT-{id}", point = "outturn" } }]
        [set]
        time = "2026-03-01"
        from = "Seller"
        to = "A"
        product = "diesel"
        unit = "t"
        basis = "vacuum"
        movement = "V"
        """
    load(desk, "tanker_ullage/parcels_bl_ship_outturn.csv", layout)
    assert {row["point"]: row["mass_kg"] for row in desk.over("movements", 1)} == {
        "bill": 15_751_000,
        "ship": 15_764_664,
        "outturn": 15_735_000,
    }


PETRINEX = """
date_format = "%Y-%m"
columns = { ProductionMonth = "time" }
only.ProductID = "PRODUCT"
set = { unit = "m3", basis = "15C" }
[[events]]
kind = "document"
only.ActivityID = ["PROD", "REC"]
identity = ["ProductionMonth", "ActivityID", "FromToID"]
set = { from = "Wells", to = "Plant" }
[[events]]
kind = "document"
only.ActivityID = "DISP"
identity = ["ProductionMonth", "ActivityID", "FromToID"]
set = { from = "Plant", to = "Buyers" }
[[events]]
kind = "declared_stock"
only.ActivityID = "INVOP"
day_only = "opens"
set = { place = "Plant", uncertainty_pct = 1 }
[[events]]
kind = "declared_stock"
only.ActivityID = "INVCL"
day_only = "closes"
set = { place = "Plant", uncertainty_pct = 1 }
"""


@pytest.mark.parametrize(
    ("name", "product", "january_m3", "overall_m3"),
    [
        ("ABBT0143349_crude_battery", "OIL", (5.0, 183.9, 6.0, 0), (5.0, 7695.3, 15.0, 0)),
        ("ABGS0145879_water", "WATER", (0, 5629.7, 0, 445.6), (0, 267_039.7, 0, 7766.4)),
    ],
)
def test_monthly_volumetrics(desk, name, product, january_m3, overall_m3):
    places = '[parties]\nWells = "supplier"\nBuyers = "customer"\n[units.Plant]\n'
    desk.init(BARE + places + f'[products.{product}]\nfamily = "crude"\ndensity15_kg_m3 = 1000')
    load(desk, f"petrinex/{name}.csv", PETRINEX.replace('"PRODUCT"', f'"{product}"'))
    for last, expected in (("2021-01-31", january_m3), ("2024-11-30", overall_m3)):
        plant = desk.balance("2021-01-01", last)["unit:Plant"]
        assert [
            plant[key] / 1e3 for key in ("opening_kg", "in_kg", "closing_kg", "loss_kg")
        ] == pytest.approx(expected, abs=0.001)


MEANT = {
    "tank": "tank",
    "ticket": "ticket|document",
    "product": "product",
    "date": "time",
    "timestamp": "time",
    "time": "time",
    "level": "level_mm",
    "ullage": "ullage_mm",
    "temperature": "temperature_c|ambient_c",
    "gross_weight": "gross(_kg)?",
    "tare_weight": "tare_kg",
    "net_weight": "net(_kg)?",
    "density_15_vacuum": "density15_kg_m3",
    "api_60": "api_gravity",
    "density_observed": "density_kg_m3",
    "water_level": "water(_mm)?",
    "sediment_and_water": "water_pct",
    "standard_volume": "standard_volume|volume15_m3",
    "volume": "volume_m3|quantity|total_amount",
    "sample_id": "sample",
    "cost (not a gross quantity)": "None",
    "vehicle": "None",
    "ordered_quantity": "None",
    "trim_correction": "None",
}


def test_headings_as_people_spell_them():
    rows = [row for row in outside_rows("real/headers.csv") if row["field"] in MEANT]
    wrong = [
        row["header_as_seen"]
        for row in rows
        if not re.fullmatch(MEANT[row["field"]], str(parse_heading(row["header_as_seen"]).meaning))
    ]
    # One is a sentence, and under the others stand what their words do not say.
    assert wrong == ["PRODUCT", "Tank Type", "Opening and closing gauges"]
