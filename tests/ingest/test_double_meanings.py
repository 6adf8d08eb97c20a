"""Well-formed files that could be booked wrongly without a word."""

import pytest

from tests.books import DEPOT

BY_VOLUME = DEPOT.replace('"mass"', '"volume"')
HEAD = "ticket,time,scale,from,to,product,gross_kg,tare_kg"


def load(ticket, ends="A,Buyer"):
    return f"{ticket},2026-03-02 09:30,WB,{ends},diesel,39000,14000"


def test_rows_above_a_second_header_are_not_taken_for_titles(depot):
    file = depot.csv(f"{HEAD}\n{load(1)}\n{load(2)}\n{HEAD},movement\n{load(3)},RAIL-7")
    assert "row 2 looks like a measurement, but the header is in row 4" in depot.refused("import", file)
    assert depot.json("import", file, "--header-row", 4)["recorded"] == 1


def test_a_first_row_that_is_taken_for_a_remark_is_named(depot):
    assert "remarks, left out: row 2" in depot.load(f"{HEAD}\n{load('# 17')}\n{load(18)}")["notes"][0]


def test_a_layout_that_applies_by_itself_does_not_turn_a_purchase_into_a_sale(depot):
    sales = "ticket,time,scale,product,gross_kg,tare_kg\n1,2026-03-02 09:30,WB,diesel,39000,14000"
    depot.load(sales, options=("--set", "from=A", "--set", "to=Buyer", "--save-layout", "sales"))
    purchase = depot.csv(f"{HEAD}\n{load(2, 'Seller,A')}")
    assert "sets from, but the column 'from' says otherwise" in depot.refused("import", purchase)
    depot.json("import", purchase, "--layout", "none")
    depot.load(f"{HEAD}\n{load(3)}")
    assert [row["to"] for row in depot.quantities().values()] == ["Buyer", "A", "Buyer"]


@pytest.mark.parametrize(
    ("zone", "in_utc"),
    [("UTC+2", "03:00"), ("GMT+1", "04:00"), ("UTC-05:00", "10:00"), ("UTC +0330", "01:30")],
)
def test_an_offset_in_a_heading_is_applied(depot, zone, in_utc):
    depot.load(f"Ticket,Time ({zone}),Meter,mass_kg\n1,2026-03-03 05:00,IN,5")
    assert depot.quantities()["1"]["time"] == f"2026-03-03T{in_utc}:00Z"


@pytest.mark.parametrize("status", ["Cancelled by operator", "*VOID*", "Duplicate", "Code 7"])
def test_a_status_other_than_finished_is_not_booked_unasked(depot, status):
    file = depot.csv(f"{HEAD},Status\n{load(1)},Completed\n{load(2)},{status}\n{load(3)},Invoiced")
    assert f"--unless 'Status={status}'" in depot.refused("import", file)
    assert depot.json("import", file, "--unless", f"Status={status}")["recorded"] == 2


def test_one_status_throughout_is_booked_with_a_note_unless_it_says_otherwise(depot):
    assert "a finished entry" in depot.refused("import", depot.csv(f"{HEAD},Status\n{load(1)},Not completed"))
    assert "every entry is finished: Code 7" in depot.load(f"{HEAD},Status\n{load(1)},Code 7")["notes"][0]


@pytest.mark.parametrize(
    ("head", "row"), [("Ticket,Meter", "1,IN"), ("Document,From,To,Product", "1,Seller,A,diesel")]
)
def test_water_is_deducted_once(desk, head, row):
    desk.init(BY_VOLUME).load("sample,time,of,water_pct\nS,2026-03-01 00:00,diesel,2")
    file = desk.csv(f"{head},Time,NSV at 15 C (m3),BS&W (%)\n{row},2026-03-02 09:30,98,2")
    assert "water deducted twice" in desk.refused("import", file)
    desk.json("import", file, "--column", "BS&W (%)=ignore")
    desk.load(f"{head},Time,NSV at 15 C (m3),GSV at 15 C (m3),BS&W (%)\n2{row[1:]},2026-03-02 09:30,98,100,2")
    assert [each["volume15_m3"] for each in desk.quantities().values()] == [98, 98]


def test_a_corrected_register_is_not_corrected_again(desk):
    rows = "Time,Meter,Totalizer at 15 C (m3),Temperature (C)\n2026-03-02 06:00,IN,1000,35\n2026-03-02 18:00,IN,2000,35"
    assert "must not be corrected twice" in desk.init(BY_VOLUME).refused("import", desk.csv(rows))
    desk.apply(DEPOT.replace('"mass"', '"volume15"'), 1)
    desk.load(rows)
    assert desk.balance(2)["site"]["in_volume15_m3"] == 1000


@pytest.mark.parametrize("sign", ["°F", "ºF", "oF"])
def test_fahrenheit_however_its_degree_is_typed(depot, sign):
    depot.load(f"Time,Tank,Level (mm),Temp ({sign})\n2026-03-02 06:00,A,5000,59")
    assert [dip["volume15_m3"] for dip in depot.quantities().values()] == [5000]


@pytest.mark.parametrize(
    ("rows", "note"),
    [
        ("Time,IN Quantity (kg)\n2026-03-05 06:00,400\n2026-03-06 06:00,420", "running total"),
        ("Invoice,Date,From,To,Product,Mass (kg)\n1,2026-03-02,A,Buyer,diesel,24800", "mass in vacuum"),
    ],
)
def test_what_a_heading_leaves_open_is_said(depot, rows, note):
    assert note in " ".join(depot.load(rows)["notes"])
